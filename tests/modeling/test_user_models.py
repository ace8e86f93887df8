"""However a model is written, it gives the plant runs of the plainly written one."""

import logging
import shutil
import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.environ import units
from pyomo.network import Port
from pyomo.util.check_units import assert_units_consistent
from small_process import (
    DIRECTIONAL,
    LIMIT,
    UNCERTAIN,
    basis,
    build,
    campaign,
    declare,
    economics,
    expenses,
    measure,
    physics,
    plant,
    plant_optimum,
    printed,
    settled,
    solve,
    trials,
)

import pyomo_ma as ma
from pyomo_ma.nlp import program
from pyomo_ma.nlp.square import SquareSystem

FORMULATIONS = ["output", "standard", "lagrangian"]
ONE_DIRECTION = {"uncertain": UNCERTAIN, "directions": 1}


def same(expected):
    return pytest.approx(expected, rel=2e-5)


@pytest.fixture(scope="module")
def plain():
    return trials(declare(build()))


@pytest.fixture(scope="module")
def plain_basis():
    return basis(declare(build(), **ONE_DIRECTION))


def renamed(m):
    """The plant, under the names of the model's first two inputs and its outputs."""
    inputs, outputs = list(m.ma.center), list(m.ma.corrected)
    return lambda u: dict(zip(outputs, measure(u[inputs[0]], u[inputs[1]])))


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_the_plain_model_reaches_the_plant_optimum(formulation):
    assert settled(declare(build(), formulation=formulation)) == pytest.approx(plant_optimum(), rel=1e-3)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_maximising_gives_the_directions_and_runs_of_the_negated_twin(formulation):
    m, twin = build(), build()
    m.cost.set_value(-m.cost.expr)
    m.cost.sense = pyo.maximize
    for model in (m, twin):
        declare(model, formulation=formulation, **ONE_DIRECTION)
    assert basis(m) == same(basis(twin))
    assert trials(m) == same(trials(twin))


LIMITS = {
    "at least": lambda m: -m.waste >= -LIMIT,
    "turned round": lambda m: LIMIT - m.waste >= 0,
    "upper side of a range": lambda m: (0.01, m.waste, LIMIT),
    "lower side of a range": lambda m: (1 - LIMIT, 1 - m.waste, 5),
    "variables on both sides": lambda m: m.waste + m.product <= LIMIT + m.product,
    "a nonlinear body": lambda m: m.waste * m.feed <= LIMIT * m.feed,
}


@pytest.mark.parametrize("form", LIMITS)
def test_any_form_of_a_limit(form, plain, plain_basis):
    m = build()
    m.waste_limit.set_value(LIMITS[form](m))
    if form != "a nonlinear body":  # which has another Lagrangian and, in the model, another normal
        assert basis(declare(m.clone(), **ONE_DIRECTION)) == same(plain_basis)
        held = declare(m.clone(), active_set=["waste_limit"])
        assert settled(held) == pytest.approx(plant_optimum(), rel=1e-3)
    assert trials(declare(m)) == same(plain)


@pytest.mark.parametrize(
    "form", ["upper side of a range", "lower side of a range", "variables on both sides"]
)
@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_measuring_the_objective_and_a_limits_body(form, formulation):
    m, truth = build(), build()
    truth.balance.set_value(truth.product == measure(truth.feed, truth.heat)[0])
    truth.fouling = 0.55
    for model in (m, truth):
        model.waste_limit.set_value(LIMITS[form](model))
    declare(m, outputs=None, formulation=formulation)
    assert settled(m, ma.ModelPlant(truth)) == pytest.approx(plant_optimum(), rel=1e-3)


@pytest.mark.parametrize("place", ["measured", "copy upstream", "accounting"])
def test_a_bound_on_a_measured_var_holds_for_the_plant_and_not_for_the_model(place, plain):
    m = build()
    m.del_component(m.waste_limit)
    if place == "measured":
        m.waste.setub(LIMIT)
    elif place == "copy upstream":
        m.made = pyo.Var(bounds=(None, LIMIT), initialize=0.2)
        m.side_reaction.set_value(m.made == m.fouling * m.feed * m.heat**2)
        m.pipe = pyo.Constraint(expr=m.made == m.waste)
    else:
        m.per_day = pyo.Var(bounds=(0, 24 * LIMIT))
        m.total = pyo.Constraint(expr=m.per_day == 24 * m.waste)
    cleaner = declare(m.clone())
    assert trials(declare(m)) == same(plain)

    # This plant makes less waste than the model, whose raw value must be free to pass the bound.
    feed, heat = settled(cleaner, lambda u: {**plant(u), "waste": 0.35 * u["feed"] * u["heat"] ** 2})
    assert 0.35 * feed * heat**2 == pytest.approx(LIMIT, rel=1e-4)


@pytest.mark.parametrize(
    ("bounds", "limits"), [((0, 1), ["waste_limit"]), ((0, 0.2), ["waste_limit", "share"])]
)
def test_of_a_partly_measured_var_a_specification_is_a_limit_but_being_a_fraction_is_not(bounds, limits):
    m = build()
    m.share = pyo.Var(bounds=bounds)
    m.definition = pyo.Constraint(expr=m.share * m.product == m.waste)
    assert list(declare(m, outputs="waste").ma.limits) == limits


def with_accounting(m):
    m.revenue, m.fee, m.net = pyo.Var(), pyo.Var(), pyo.Var()
    m.sales = pyo.Constraint(expr=m.revenue == m.price * m.product)
    # The fee is charged on the net revenue, so these two must be solved together.
    m.charge = pyo.Constraint(expr=m.fee == 0.25 * m.net)
    m.books = pyo.Constraint(expr=m.net + m.fee == m.revenue)
    m.cost.set_value(expenses(m.feed, m.heat) - 1.25 * m.net)
    return m


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("measured", ["product", "gauge"])
def test_the_correction_is_carried_through_accounting_equalities(formulation, measured):
    m = with_accounting(build())
    m.gauge = pyo.Expression(expr=m.product)
    options = {"formulation": formulation, **ONE_DIRECTION}
    declare(m, outputs=[measured, "waste"], **options)
    assert set(m.ma.carried) == {"revenue", "fee", "net"}
    assert trials(m, renamed(m)) == same(trials(declare(build(), **options)))


def test_a_measured_expression_is_corrected_wherever_it_is_nested(plain):
    m = build()
    m.twice = pyo.Expression(expr=2 * m.product)
    m.output = pyo.Expression(expr=m.twice / 2)
    m.worth = pyo.Expression(expr=m.price * m.output)
    m.revenue = pyo.Var()
    m.sales = pyo.Constraint(expr=m.revenue == m.worth)
    m.cost.set_value(expenses(m.feed, m.heat) - m.revenue / 2 - m.worth / 2)
    assert trials(declare(m, outputs=[m.output, m.waste]), renamed(m)) == same(plain)


@pytest.mark.parametrize("solver", [None, "pounce"])
@pytest.mark.parametrize("scaled", [lambda x: 4 * x, lambda x: x / 0.25, lambda x: -(-4 * x)])
def test_a_shared_expression_with_a_zero_offset_keeps_its_factor(scaled, solver, plain):
    m = build()
    m.offset = pyo.Param(initialize=0.0, mutable=True)
    m.steam = pyo.Expression(expr=scaled(m.heat + m.offset))
    m.balance.set_value(m.product == m.rate * m.steam / 4 * (m.feed - m.product))
    m.side_reaction.set_value(m.waste == m.fouling * m.feed * m.steam**2 / 16)
    assert trials(declare(m, solver=solver), runs=4) == pytest.approx(plain[:4], rel=1e-4)


@pytest.mark.parametrize(
    ("measured", "message"),
    [("product", "waste_limit depends on waste"), ("waste", "cost depends on product")],
)
def test_what_no_measurement_reaches_is_named(measured, message, caplog):
    declare(build(), outputs=measured)
    assert message in caplog.text and "which no measured output reaches" in caplog.text


def test_a_model_that_is_fully_reached_draws_no_warning(caplog):
    declare(with_accounting(build()), **ONE_DIRECTION)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_constraints_on_the_inputs_alone_hold_in_every_trial(formulation):
    m = build()
    m.steam = pyo.Var(bounds=(0, 4), initialize=1)
    m.steam_balance = pyo.Constraint(expr=m.steam == m.feed * m.heat)
    m.boiler = pyo.Constraint(expr=m.feed**2 + 4 * m.heat <= 6.5)
    declare(m, inputs=["feed", "heat", "steam"], formulation=formulation)
    feed, heat, steam = trials(m, runs=24).T
    assert steam == pytest.approx(feed * heat, abs=1e-9)
    assert (feed**2 + 4 * heat).max() == pytest.approx(6.5, abs=1e-8)
    assert np.ptp(heat) > 0.005


@pytest.mark.parametrize("kind", ["constraint", "bound", "fixed Var"])
def test_prices_and_limits_may_change_between_two_asks(kind):
    m = build()
    m.permit = pyo.Var(initialize=LIMIT) if kind == "fixed Var" else pyo.Param(initialize=LIMIT, mutable=True)
    m.waste_limit.set_value(m.waste <= m.permit)
    if kind == "fixed Var":
        m.permit.fix()
    elif kind == "bound":
        m.waste_limit.deactivate()
        m.waste.setub(m.permit)
    running = campaign(declare(with_accounting(m)))
    running.run(plant, 15)
    m.price, m.permit = 7.0, 0.4
    history = running.run(plant, 45)
    last = history[history["kind"] == "operate"].iloc[-1]
    assert [last["feed"], last["heat"]] == pytest.approx(plant_optimum(price=7, limit=0.4), rel=1e-3)


def test_an_inputs_bound_may_change_between_two_asks():
    m = build()
    m.pump = pyo.Param(initialize=5.0, mutable=True)
    running = campaign(declare(m, inputs=[(m.feed, 1, m.pump), m.heat]))
    assert running.run(plant, 6)["feed"].min() > 2
    m.pump = 1.8
    later = running.run(plant, 15)["feed"][6:]
    assert later.max() <= 1.8 and later.iloc[-3:].max() == pytest.approx(1.8)


def with_units():
    m, flow = pyo.ConcreteModel(), units.kg / units.s
    m.feed = pyo.Var(bounds=(1, 5), initialize=2, units=flow)
    m.heat = pyo.Var(initialize=0.5, units=units.MW)
    m.rate = pyo.Param(initialize=3.0, mutable=True, units=1 / units.MW)
    m.fouling = pyo.Var(initialize=0.4, units=units.MW**-2)
    m.fouling.fix()
    m.product = pyo.Var(initialize=1, units=flow)
    m.waste = pyo.Var(initialize=0.2, bounds=(None, LIMIT), units=flow)
    m.revenue = pyo.Var(units=1 / units.s)
    m.balance = pyo.Constraint(expr=m.product == m.rate * m.heat * (m.feed - m.product))
    m.side_reaction = pyo.Constraint(expr=m.waste - m.fouling * m.feed * m.heat**2 == 0)
    m.sales = pyo.Constraint(expr=m.revenue == 6 / units.kg * m.product)
    m.cost = pyo.Objective(expr=expenses(m.feed / flow, m.heat / units.MW) / units.s - m.revenue)
    m.demand = pyo.Constraint(expr=(0 * flow, m.product, 9 * flow))
    return m


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("outputs", [["product", "waste"], ["cost", "demand", "waste"]])
def test_units_stay_consistent(formulation, outputs):
    original = with_units()
    assert_units_consistent(original)
    inputs = [original.feed, (original.heat, 100 * units.kW, 1 * units.MW)]
    options = {"formulation": formulation, "active_set": ["waste"], **ONE_DIRECTION}
    m = DIRECTIONAL.create_using(original, inputs=inputs, outputs=outputs, **options)
    assert m.heat.bounds == pytest.approx((0.1, 1))
    assert str(units.get_units(m.ma.zeroth_order["waste"])) == "kg/s"
    assert str(units.get_units(m.ma.center["heat"])) == "MW"
    if formulation == "output":
        assert str(units.get_units(m.ma.first_order["waste", "heat"])) == "kg/MW/s"
    if outputs[0] == "product":
        twin = declare(build(), **{**options, "active_set": ["waste_limit"]})
        assert trials(m) == same(trials(twin))
    m.ma.update(center={"feed": 2, "heat": 0.6}, zeroth_order={"waste": 0.1})
    assert_units_consistent(m)
    solve(m)
    assert m.waste.value + sum(  # the campaign may have left slopes on the block
        m.ma.first_order[key].value * pyo.value(m.ma.step[key[1]])
        for key in m.ma.first_order
        if key[0] == "waste"
    ) == pytest.approx(LIMIT - 0.1)


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("solver", [None, "pounce"])
def test_other_units_and_a_scaling_suffix_give_the_same_runs(formulation, solver):
    m, factors = pyo.ConcreteModel(), np.array([1e5, 1e-3])
    m.pressure = pyo.Var(bounds=(1e5, 5e5), initialize=2e5)
    m.fraction = pyo.Var(bounds=(1e-4, 1e-3), initialize=5e-4)
    m.rate = pyo.Param(initialize=3e13, mutable=True)
    m.fouling = pyo.Param(initialize=0.4e-9, mutable=True)
    m.product, m.waste = pyo.Var(initialize=1e6), pyo.Var(initialize=2e-5)
    feed, heat, product = m.pressure / 1e5, m.fraction * 1e3, m.product / 1e6
    m.balance = pyo.Constraint(expr=m.product == m.rate * 1e-7 * heat * (feed - product))
    m.side_reaction = pyo.Constraint(expr=m.waste == m.fouling * 1e5 * feed * heat**2)
    m.cost = pyo.Objective(expr=1e7 * (expenses(feed, heat) - 6 * product))
    m.waste_limit = pyo.Constraint(expr=m.waste <= LIMIT * 1e-4)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for component, factor in [(m.pressure, 1e-5), (m.product, 1e-6), (m.cost, 1e-7), (m.waste_limit, 1e4)]:
        m.scaling_factor[component] = factor
    uncertain = [(m.rate, 2e13, 4e13), (m.fouling, 0.3e-9, 0.6e-9)]
    options = {"formulation": formulation, "directions": 1}
    declare(m, inputs=[m.pressure, m.fraction], uncertain=uncertain, solver=solver, **options)

    def scaled_plant(u):
        product, waste = measure(*np.array([u["pressure"], u["fraction"]]) / factors)
        return {"product": 1e6 * product, "waste": 1e-4 * waste}

    expected = trials(declare(build(), uncertain=UNCERTAIN, **options), runs=8)
    assert trials(m, scaled_plant, runs=8) / factors == pytest.approx(expected, rel=1e-3 if solver else 2e-5)


def site():
    m = pyo.ConcreteModel()
    m.unit = pyo.Block([0], rule=lambda b, _: economics(physics(b)))
    m.feeds = pyo.Reference(m.unit[:].feed)
    m.inlet = Port(initialize={"flow": m.feeds, "duty": pyo.Reference(m.unit[:].heat)})
    m.outlet = Port(initialize={"good": m.unit[0].product, "bad": m.unit[0].waste})
    return m


SPELLINGS = {
    "port members": lambda m: [m.inlet.flow[0], m.inlet.duty],
    "port": lambda m: m.inlet,
    "reference": lambda m: [m.feeds, pyo.Reference(m.unit[:].heat)],
    "slice": lambda m: [(m.unit[:].feed, 1, 5), m.unit[:].heat],
    "string": lambda m: ["unit[0].feed", "unit[*].heat"],
    "string of a port member": lambda m: ["inlet.flow[0]", "inlet.duty"],
    "string of a reference": lambda m: ["feeds[0]", pyo.ComponentUID("unit[0].heat")],
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("route", ["apply_to", "create_using", "clone before", "clone after"])
def test_any_spelling_names_the_variable_behind_it(spelling, route, plain):
    m = site().clone() if route == "clone before" else site()
    options = {"inputs": SPELLINGS[spelling](m), "outputs": m.outlet}
    if route == "create_using":
        m = DIRECTIONAL.create_using(m, **options)
    else:
        DIRECTIONAL.apply_to(m, **options)
    m = m.clone() if route == "clone after" else m
    assert list(m.ma.center) == ["unit[0].feed", "unit[0].heat"]
    assert trials(m, renamed(m), runs=4) == same(plain[:4])


@pytest.mark.parametrize("route", ["apply_to", "create_using", "clone"])
@pytest.mark.parametrize("solver", [None, "pounce"])
def test_a_sub_block_leaves_everything_outside_alone(route, solver):
    m = pyo.ConcreteModel()
    m.unit = economics(physics(pyo.Block(concrete=True)))
    m.catalyst = pyo.Var(initialize=3.0)
    m.catalyst.fix()
    m.unit.balance.set_value(m.unit.product == m.catalyst * m.unit.heat * (m.unit.feed - m.unit.product))
    m.other = pyo.Block()
    m.other.x = pyo.Var(within=pyo.Integers, initialize=7)
    m.other.link = pyo.Constraint(expr=m.other.x >= m.unit.feed)
    m.other.goal = pyo.Objective(expr=m.other.x)
    before = printed(m)

    unit = m.unit.clone() if route == "clone" else m.unit
    options = {"inputs": [unit.feed, unit.heat], "outputs": [unit.product, unit.waste], "solver": solver}
    options |= {"uncertain": [(m.catalyst, 2, 4), (unit.fouling, 0.3, 0.6)], "directions": 1}
    if route == "create_using":
        unit = DIRECTIONAL.create_using(unit, **options)
    else:
        DIRECTIONAL.apply_to(unit, **options)
    expected = trials(declare(build(), **ONE_DIRECTION), runs=6)
    assert trials(unit, renamed(unit), runs=6) == pytest.approx(expected, rel=1e-4)
    if route == "apply_to":
        DIRECTIONAL.apply_to(unit, reverse=True)
    assert printed(m) == before


def tank(discretized_by):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.leak = pyo.Param(initialize=0.5, mutable=True)
    m.inflow, m.level = pyo.Var(m.t, bounds=(0, 3), initialize=1), pyo.Var(m.t, initialize=0)
    m.rise = DerivativeVar(m.level)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.inflow[t] - m.leak * m.level[t])
    m.level[0].fix(0)
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.inflow[t] ** 2)
    m.cost = pyo.Objective(expr=m.effort - 4 * m.level[1])
    m.brim = pyo.Constraint(m.t, rule=lambda m, t: m.level[t] <= 1)
    if discretized_by == "differences":
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    else:
        collocation = pyo.TransformationFactory("dae.collocation")
        collocation.apply_to(m, nfe=3, ncp=2)
        if discretized_by == "reduced collocation":  # equalities that keep the inflow constant in an element
            collocation.reduce_collocation_points(m, var=m.inflow, ncp=1, contset=m.t)
    return m


@pytest.mark.parametrize("discretized_by", ["differences", "collocation", "reduced collocation"])
def test_a_whole_input_profile_as_one_slice(discretized_by):
    m, truth = tank(discretized_by), tank(discretized_by)
    truth.leak = 0.8
    outputs = ["level[*]"]
    DIRECTIONAL.apply_to(m, inputs=m.inflow[:], outputs=outputs, trust_region=None)
    reached = settled(m, ma.ModelPlant(truth, outputs=outputs), runs=60)
    solve(truth)
    assert reached == pytest.approx([var.value for var in truth.inflow.values()], abs=2e-3)


def test_a_property_that_is_built_later_does_no_harm(plain):
    m = declare(build())
    m.conversion = pyo.Var()
    m.definition = pyo.Constraint(expr=m.conversion * m.feed == m.product)
    assert trials(m) == same(plain)
    m.specification = pyo.Constraint(expr=m.product == 1)
    with pytest.raises(ValueError, match="specification: added"):
        trials(m)


# The leading members of the two structures through which AMPL and its solvers call a function library.
LIBRARY = """
typedef struct { int n, nr, *at; double *ra; const char **sa; double *derivs, *hes; } Arguments;
typedef struct Exports {
    void *errors;
    void (*add)(const char *, double (*)(Arguments *), int, int, void *, struct Exports *);
} Exports;

static double saturation(Arguments *a) {
    double x = a->ra[0], d = 1 + x;
    if (a->derivs) a->derivs[0] = 1 / (d * d);
    if (a->derivs && a->hes) a->hes[0] = -2 / (d * d * d);
    return x / d;
}

void funcadd_ASL(Exports *e) { e->add("saturation", saturation, 1, -2, 0, e); }
"""


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    if shutil.which("cc") is None:
        pytest.skip("needs a C compiler")
    folder = tmp_path_factory.mktemp("library")
    (folder / "functions.c").write_text(LIBRARY)
    subprocess.run(["cc", "-shared", "-fPIC", "functions.c", "-o", "functions.so"], cwd=folder, check=True)
    return str(folder / "functions.so")


@pytest.mark.parametrize("solver", [None, "pounce"])
@pytest.mark.parametrize("name", [(), ("benzene",)], ids=["numbers", "with a string"])
def test_a_compiled_external_function(library, solver, name):
    m = build()
    m.saturation = pyo.ExternalFunction(library=library, function="saturation")
    m.output = pyo.Expression(expr=m.feed * m.saturation(*name, m.rate * m.heat))
    m.balance.set_value(m.product == m.output)
    m.cost.set_value(expenses(m.feed, m.heat) - m.price * m.output)
    assert ma.ModelPlant(m, outputs="output")({"feed": 4, "heat": 1}) == pytest.approx({"output": 3})
    declare(m, outputs=["output", "waste"], solver=solver, **ONE_DIRECTION)
    expected = trials(declare(build(), **ONE_DIRECTION), runs=6)
    assert trials(m, renamed(m), runs=6) == pytest.approx(expected, rel=1e-4)


def test_a_parameter_without_effect_is_named_and_gives_no_direction(caplog):
    m = build()
    m.idle = pyo.Param(initialize=1.0, mutable=True)
    with pytest.raises(ValueError, match="idle have no effect"):
        declare(m, uncertain=[(m.idle, 0, 2)], directions=1)
    caplog.clear()
    declare(m, uncertain=[(m.idle, 0, 2), (m.rate, 2, 4)], directions=2)
    assert "idle has no effect" in caplog.text and "give only 1" in caplog.text
    assert np.linalg.norm(basis(m), axis=0) == pytest.approx([1])


def test_a_limit_that_is_active_with_a_zero_multiplier_draws_a_warning(caplog):
    m = build()
    m.waste_limit.deactivate()
    solve(m)
    m.touching = pyo.Constraint(expr=m.waste <= m.waste.value)
    declare(m, **ONE_DIRECTION)
    assert "degenerate: touching (upper)" in caplog.text


def test_a_flat_optimum_draws_a_warning(caplog):
    m = build()
    m.stirring = pyo.Var(bounds=(0, 1), initialize=0.5)
    declare(m, inputs=["feed", "heat", "stirring"], **ONE_DIRECTION)
    assert "the cost is flat" in caplog.text


def break_the_solver(patch, answer):
    real = program.pounce.Solver

    class Broken:
        def __init__(self, problem):
            self.solver = real(problem)

        def solve(self, x0):
            step, info = self.solver.solve(x0=x0)
            if answer == "failure":
                return step + 0.2, {**info, "status": -2, "status_msg": "Restoration_Failed"}
            return step * np.nan, info

    patch.setattr(program.pounce, "Solver", Broken)
    patch.setattr("pyomo_ma.problem.solve.full_space.refine", lambda *_: None)


@pytest.mark.parametrize("answer", ["failure", "not a number"])
def test_a_failed_solve_never_becomes_a_set_point(answer, monkeypatch, plain):
    running = campaign(declare(build()))
    break_the_solver(monkeypatch, answer)
    runs = running.run(plant, 7)[["feed", "heat"]].to_numpy()
    assert runs == pytest.approx(plain[:7], rel=1e-3)  # found by the search over the inputs


def test_when_nothing_solves_the_last_point_is_held_and_the_next_iteration_recovers(monkeypatch, plain):
    def no_solution(*_, **__):
        raise ma.SolveError("no solution")

    running = campaign(declare(build()))
    running.run(plant, 3)
    with monkeypatch.context() as patch:
        break_the_solver(patch, "failure")
        patch.setattr(SquareSystem, "newton", no_solution)
        held = running.ask()
    assert list(held.inputs.values()) == pytest.approx(plain[0])
    history = running.run(plant, 46)
    assert history["status"][3] != "optimal"
    last = history[history["kind"] == "operate"].iloc[-1]
    assert [last["feed"], last["heat"]] == pytest.approx(plant_optimum(), rel=1e-3)


@pytest.mark.parametrize("route", ["apply_to", "create_using"])
def test_ranges_may_be_written_with_fixed_vars_and_with_params_without_units(route):
    m = build()
    m.pressure, m.area = pyo.Var(units=pyo.units.Pa), pyo.Var(units=pyo.units.m**2)
    m.rating = pyo.Param(initialize=3e5, mutable=True)
    m.area.fix(10)
    m.feed.fix(2)
    result = getattr(DIRECTIONAL, route)(
        m,
        inputs=[(m.feed, 0.5 * m.feed, 2 * m.feed), m.heat, (m.pressure, 1e5, m.rating)],
        uncertain=[(m.area, 0.8 * m.area, 1.2 * m.area)],
    )
    m = m if route == "apply_to" else result
    m.rating = 2e5
    assert m.feed.bounds == (1, 4) and m.pressure.bounds == (1e5, 2e5)
    (area,) = m.ma.declaration.structure.uncertain
    assert (area.low, area.high) == pytest.approx((8, 12))


def test_a_set_of_names_has_the_same_order_in_every_process():
    m = build()
    m.extra = pyo.Var(range(8), bounds=(0, 1))
    names = [*(f"extra[{j}]" for j in range(8)), "feed", "heat"]
    assert list(declare(m, inputs=set(names)).ma.center) == names
