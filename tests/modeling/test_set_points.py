"""Inputs as users declare them: as Params, with units and domains, on a grid, and with bounds that change."""

import pickle

import bowl
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.util.check_units import assert_units_consistent
from small_process import (
    DIRECTIONAL,
    UNCERTAIN,
    build,
    declare,
    expenses,
    measure,
    plant,
    printed,
    solve,
    trials,
)

import pyomo_ma as ma
from pyomo_ma.problem.solve.grid import on_grid
from pyomo_ma.problem.solve.step import scaled_functions
from pyomo_ma.problem.start import new_problem


def with_params():
    """The small process, with its heat as one member of a Param."""
    m = pyo.ConcreteModel()
    m.feed = pyo.Var(bounds=(1, 5), initialize=2)
    m.setting = pyo.Param(["heat", "rate"], initialize={"heat": 0.5, "rate": 3}, mutable=True)
    heat = m.setting["heat"]
    m.speed = pyo.Expression(expr=m.setting["rate"] * heat)
    m.product = pyo.Var(initialize=1)
    m.waste = pyo.Expression(expr=0.4 * m.feed * heat**2)
    m.balance = pyo.Constraint(expr=m.product == m.speed * (m.feed - m.product))
    m.cost = pyo.Objective(expr=expenses(m.feed, heat) - 6 * m.product)
    m.waste_limit = pyo.Constraint(expr=m.waste <= 0.5)
    return m


INPUTS = ["feed", ("setting[heat]", 0.1, 1)]


@pytest.mark.parametrize("copy", [lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_param_as_an_input_gives_the_runs_of_a_var(copy):
    m = copy(declare(with_params(), inputs=INPUTS))
    found = trials(m, lambda inputs: plant({"feed": inputs["feed"], "heat": inputs["setting[heat]"]}), runs=7)
    assert found == pytest.approx(trials(declare(build()), runs=7), rel=1e-6)


def test_any_solver_can_move_it_and_the_reversal_puts_it_back():
    m, twin = with_params(), build()
    before = printed(m)
    copy = DIRECTIONAL.create_using(
        m, inputs=INPUTS, active_set=[("setting[heat]", "upper")], resolution={"setting[heat]": 0.1}
    )
    assert list(copy.ma.held) == ["setting[heat]"]
    DIRECTIONAL.apply_to(copy, reverse=True)
    with pytest.raises(ValueError, match="degree"):
        declare(m, inputs=INPUTS[1:])
    assert printed(copy) == printed(m) == before
    solve(declare(m, inputs=INPUTS))
    solve(twin)
    assert m.ma.set_point["setting[heat]"].value == pytest.approx(twin.heat.value, rel=1e-5)


def test_a_bound_that_holds_it_is_refused():
    m = with_params()
    m.product.setub(9 * m.setting["heat"])
    with pytest.raises(ValueError, match="product: a bound holds a Param that is an input"):
        declare(m, inputs=INPUTS)


def test_a_simulated_plant_takes_params_as_inputs():
    m = with_params()
    simulate = ma.ModelPlant(m, outputs=["product", "waste"])
    for heat, rate in [(0.25, 4), (1, 3)]:
        found = simulate({"feed": 2, "setting[heat]": heat, "setting[rate]": rate})
        assert found == pytest.approx(
            {"product": 2 * heat * rate / (1 + heat * rate), "waste": 0.8 * heat**2}
        )
    assert m.setting["heat"].value == 0.5


@pytest.mark.parametrize("bound", ["number", "quantity", "param"])
def test_vars_with_units_a_domain_and_a_bound(bound):
    flow = pyo.units.kg / pyo.units.s
    m = pyo.ConcreteModel()
    m.least = pyo.Param(initialize=1500, mutable=True, units=pyo.units.g / pyo.units.s)
    least = {"number": 1.5, "quantity": 1.5 * flow, "param": m.least}[bound]
    m.feed = pyo.Var(domain=pyo.NonNegativeReals, bounds=(0.5, 9), initialize=4, units=flow)
    m.product = pyo.Var(domain=pyo.NonNegativeReals, bounds=(least, 10), initialize=2, units=flow)
    m.rest = pyo.Var(domain=pyo.NonNegativeReals, bounds=(0, None), initialize=2, units=flow)
    m.reaction = pyo.Constraint(expr=m.product == m.feed / 2)
    m.bypass = pyo.Var(initialize=1, units=flow)
    m.splitter = pyo.Constraint(expr=m.bypass == m.feed / 4)
    m.balance = pyo.Constraint(expr=m.rest == m.feed - m.product - m.bypass)
    m.cost = pyo.Objective(expr=m.rest / flow)
    DIRECTIONAL.apply_to(m, inputs=m.feed, outputs=m.product, active_set=[(m.product, "lower")])
    assert_units_consistent(m)
    assert ma.Campaign(m).ask().inputs["feed"] == pytest.approx(3)


@pytest.mark.parametrize("scheme", [ma.Auto(), ma.ModifierAdaptation()], ids=["auto", "ma"])
def test_widened_bounds_act_alike_in_an_open_and_a_reopened_campaign(scheme, tmp_path):
    def narrow(high=1.2):
        return declare(build(), inputs=[("feed", 1, high), "heat"], uncertain=UNCERTAIN, directions=1)

    m = narrow()
    with ma.Campaign(m, scheme) as campaign:
        campaign.run(plant, 4)
        campaign.backup(tmp_path / "copy.db")
        m.feed.setub(5)
        kept_open = campaign.run(plant, 5)
    with ma.Campaign(narrow(5), store=tmp_path / "copy.db") as campaign:
        reopened = campaign.run(plant, 5)
    assert list(kept_open["feed"]) == pytest.approx(list(reopened["feed"]), rel=1e-3)
    assert kept_open["feed"].max() > 1.6


GRID = {"feed": 0.1, "heat": 0.02}


def best_on_grid():
    feed, heat = np.meshgrid(np.arange(10, 51) / 10, np.arange(5, 51) / 50)
    product, waste = measure(feed, heat)
    return (expenses(feed, heat) - 6 * product)[waste <= 0.5].min()


@pytest.mark.parametrize(
    "scheme",
    [ma.Auto(), ma.ModifierAdaptation(), ma.DualModifierAdaptation()],
    ids=lambda s: type(s).__name__,
)
def test_every_trial_lies_on_the_grid_and_the_last_step_keeps_the_limit(scheme):
    history = ma.Campaign(declare(build(), resolution=GRID), scheme).run(plant, 22)
    for name in GRID:
        assert list(history[name]) == [
            round(round(value / GRID[name]) * GRID[name], 2) for value in history[name]
        ]
    assert history[history["feasible"]]["objective"].min() == pytest.approx(best_on_grid(), rel=0.02)
    if isinstance(scheme, ma.ModifierAdaptation):
        assert history[history["kind"] == "operate"]["feasible"].iloc[-1]
        centers = history.set_index("trial").loc[history["center"][1:], list(GRID)].to_numpy()
        moved = (history[list(GRID)].to_numpy()[1:] != centers).any(axis=1)
        assert moved[history["kind"][1:] == "probe"].all()


def test_the_grid_point_is_the_nearest_that_keeps_the_limit():
    problem = new_problem(bowl.model(most=0.7, resolution={"u": 0.05}))
    grid = np.stack(np.meshgrid(np.arange(21) / 20, np.arange(21) / 20), axis=-1).reshape(-1, 2)
    allowed = grid[grid[:, 0] + grid[:, 1] ** 2 <= 0.7 + 1e-9]
    for second in np.linspace(0.11, 0.79, 9):
        wish = np.array([0.7 - second**2, second])
        found = on_grid(problem, wish, scaled_functions(problem, problem.no_modifiers(wish)))
        assert found[0] + found[1] ** 2 <= 0.7 + 1e-9
        assert np.abs(found - wish).sum() == pytest.approx(np.abs(allowed - wish).sum(axis=1).min())


@pytest.mark.parametrize("resolution", [{"a": 0.1, "b": 0.1, "c": 0.1}, {"a": 0.1, "b": 0.1}])
def test_a_constraint_on_the_inputs_holds_on_the_grid(resolution):
    m = pyo.ConcreteModel()
    m.a, m.b, m.c = (pyo.Var(bounds=(0, 1), initialize=0.3) for _ in range(3))
    m.blend = pyo.Constraint(expr=m.a + m.b + m.c == 1)
    m.cost = pyo.Objective(expr=(m.a - 0.34) ** 2 + (m.b - 0.33) ** 2 + (m.c - 0.33) ** 2)
    DIRECTIONAL.apply_to(m, inputs=["a", "b", "c"], resolution=resolution)
    inputs = ma.Campaign(m).ask().inputs
    assert sum(inputs.values()) == pytest.approx(1, abs=1e-10)
    assert all(inputs[name] in (0.3, 0.4) for name in resolution)


@pytest.mark.parametrize(
    ("resolution", "message"),
    [
        (0.1, "give {input name: step}"),
        ({"waste": 0.1}, "waste is not an input"),
        ({"feed": 0}, "must be a positive number"),
        ({"feed": "0.1"}, "must be a positive number"),
        ({"feed": 4}, "fewer than two multiples"),
        ({"feed": 2}, "trust_region of at least 0.5"),
    ],
)
def test_a_wrong_resolution_is_refused(resolution, message):
    with pytest.raises(ValueError, match=message):
        declare(build(), resolution=resolution)


def test_probes_that_an_undeclared_grid_rounds_away_are_lengthened(caplog):
    campaign = ma.Campaign(bowl.model(), ma.ModifierAdaptation())
    for _ in range(16):
        trial = campaign.ask()
        applied = {name: round(value, 2) for name, value in trial.inputs.items()}
        campaign.tell(trial, bowl.plant()(applied), inputs=applied)
    assert list(campaign.best.values()) == pytest.approx(bowl.OPTIMUM, abs=0.021)
    assert "was applied at its centre" in caplog.text and "resolution=" in caplog.text
