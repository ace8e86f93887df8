"""What `ma.directional` adds to a model, and that it can be undone."""

import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from small_process import DIRECTIONAL, UNCERTAIN, basis, build, declare, plant_optimum, printed, solve
from small_process import plant as small_plant

from pyomo_ma.errors import SolveError
from pyomo_ma.models import williams_otto
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.recompiling import with_edits
from pyomo_ma.problem.solve.optimum import anchored_at_optimum
from pyomo_ma.problem.solve.step import solve_step
from pyomo_ma.problem.start import new_problem

FORMULATIONS = ["output", "standard", "lagrangian"]


def flowsheet(**options):
    case = williams_otto.case()
    DIRECTIONAL.apply_to(case.model, **{**case.options, **options})
    return case.model


def inputs_of(m):
    return np.array([m.find_component(name).value for name in m.ma.center])


def test_one_block_is_added_and_the_originals_are_only_deactivated():
    m = build()
    before = {c.name for c in m.component_objects(descend_into=False)}
    cost, limit = str(m.cost.expr), str(m.waste_limit.expr)
    declare(m, uncertain=UNCERTAIN, directions=1)

    assert {c.name for c in m.component_objects(descend_into=False)} - before == {"ma"}
    assert (str(m.cost.expr), str(m.waste_limit.expr)) == (cost, limit)
    assert not m.cost.active and not m.waste_limit.active and m.balance.active
    for name in ("zeroth_order", "first_order", "center", "radius", "basis", "null_space"):
        assert m.ma.component(name).ctype is pyo.Param and m.ma.component(name).mutable
    assert m.ma.zeroth_order.extract_values() == {"product": 0, "waste": 0}
    assert m.ma.first_order.extract_values() == {(y, u): 0 for y in ("product", "waste") for u in m.ma.center}
    assert list(m.ma.basis) == [("feed", 0), ("heat", 0)]
    assert np.linalg.norm(basis(m)) == pytest.approx(1)
    assert m.ma.radius.value == 0.25 and not m.ma.trust_region.active


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_a_plain_solve_still_gives_the_models_optimum(formulation):
    m = flowsheet(formulation=formulation, active_set=["production_limit"])
    solve(m)
    assert inputs_of(m) == pytest.approx(list(williams_otto.MODEL_OPTIMUM.values()), rel=1e-5)
    assert pyo.value(m.ma.objective) == pytest.approx(1082.67, abs=0.01)


def test_without_outputs_the_objective_and_inequalities_are_measured():
    assert list(declare(build(), outputs=None).ma.zeroth_order) == ["cost", "waste_limit"]


def test_fixed_inputs_are_freed_and_given_their_bounds():
    m = build()
    m.feed.fix(2)
    declare(m, inputs=[(m.feed, 1.5, 4), (m.heat, None, 0.9)])
    assert not m.feed.fixed
    assert (m.feed.bounds, m.heat.bounds) == ((1.5, 4), (0.1, 0.9))


def test_create_using_leaves_the_original_and_matches_apply_to():
    m = build()
    before = printed(m)
    copy = DIRECTIONAL.create_using(
        m,
        inputs=[m.feed, m.heat],
        outputs=[m.product, m.waste],
        uncertain=[(m.rate, 2, 4), (m.fouling, 0.3, 0.6)],
        active_set=[m.waste_limit],
        directions=1,
    )
    assert printed(m) == before
    twin = declare(build(), uncertain=UNCERTAIN, active_set=["waste_limit"], directions=1)
    assert printed(copy) == printed(twin)


@pytest.mark.parametrize("by_token", [True, False])
def test_reverse_restores_everything(by_token):
    m = build()
    m.feed.fix(2)
    m.product.domain, m.product.upper = pyo.NonNegativeReals, m.price
    before = printed(m)
    options = {"inputs": [(m.feed, 1.5, 4), m.heat], "outputs": [m.product, m.waste]}
    token = DIRECTIONAL.apply_to(m, **options, uncertain=UNCERTAIN, directions=1, active_set=m.waste_limit)
    m.ma.update(center={"feed": 2, "heat": 0.5}, zeroth_order={"waste": 0.1})
    DIRECTIONAL.apply_to(m, reverse=token if by_token else True)
    assert printed(m) == before
    DIRECTIONAL.apply_to(m, **options)
    assert m.ma.objective.active


def test_reverse_needs_a_transformed_model_and_its_own_token():
    with pytest.raises(ValueError, match="has not been transformed"):
        DIRECTIONAL.apply_to(build(), reverse=True)
    token, other = DIRECTIONAL.apply_to(build(), inputs=["feed", "heat"]), declare(build())
    with pytest.raises(ValueError, match="token"):
        DIRECTIONAL.apply_to(other, reverse=token)


def test_create_using_can_reverse_a_copy():
    m = declare(build())
    assert printed(DIRECTIONAL.create_using(m, reverse=True)) == printed(build())
    assert not m.cost.active


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction": 1}, "no option direction"),
        ({"inputs": None}, "name the plant's set points"),
        ({"inputs": ["feed", "haet"]}, "no component named 'haet'"),
        ({"inputs": [("feed", 3, 2), "heat"]}, "feed has the bounds"),
        ({"inputs": ["feed", "price"]}, "price needs finite bounds"),
        ({"outputs": []}, "name what the plant measures"),
        ({"outputs": ["feed"]}, "feed is an input too"),
        ({"outputs": ["balance"]}, "balance is an equality"),
        ({"uncertain": ["rate"]}, r"\(rate, low, high\)"),
        ({"uncertain": [("product", 0, 1)]}, "product must be a mutable Param or a fixed Var"),
        ({"formulation": "outputs"}, "formulation must be"),
        ({"trust_region": -1}, "trust_region must be"),
        ({"trust_region": math.nan}, "trust_region must be"),
        ({"directions": 3}, "a number from 0 to 2"),
        ({"directions": 1}, "needs uncertain"),
        ({"directions": [[1, 2], [2, 4]]}, "linearly dependent"),
        ({"directions": [1, 0, 0]}, "one row of finite numbers per input"),
        ({"solver": "no_such_solver"}, "not available"),
        # These fail only after the block has been added.
        ({"active_set": ["balance"]}, "balance is not an active inequality"),
        ({"active_set": [("waste_limit", "lower")]}, "with a lower bound"),
        ({"uncertain": UNCERTAIN, "directions": 1, "sipopt": "no_such_program"}, "not an executable"),
        ({"uncertain": UNCERTAIN, "directions": 1, "solver_options": {"no_such": 1}}, "no_such"),
    ],
)
def test_a_refusal_names_the_cause_and_leaves_the_model_as_it_was(options, message):
    m = build()
    m.heat.fix(0.5)
    m.product.setlb(0)
    before = printed(m)
    with pytest.raises(ValueError, match=message):
        declare(m, **options)
    assert printed(m) == before


def test_three_params_without_ranges_are_not_read_as_one_range():
    m = build()
    with pytest.raises(ValueError, match=r"\(rate, low, high\)"):
        declare(m, uncertain=[m.rate, m.fouling, m.price])


@pytest.mark.parametrize("solver", [None, "pounce"])
def test_a_failed_solve_leaves_the_model_as_it_was(solver):
    m = build()
    m.impossible = pyo.Constraint(expr=m.product >= 10)
    before = printed(m)
    with pytest.raises(SolveError, match="optimum was not found"):
        declare(m, uncertain=UNCERTAIN, directions=1, solver=solver)
    assert printed(m) == before


@pytest.mark.parametrize("formulation", FORMULATIONS)
@pytest.mark.parametrize("active_set", [None, ["production_limit"]])
def test_update_and_a_plain_solve_give_the_step_of_the_in_process_solve(formulation, active_set):
    m = flowsheet(formulation=formulation, active_set=active_set, trust_region=0.1)
    problem = new_problem(m)
    rng, gradients = np.random.default_rng(0), problem.model_gradients(problem.anchor)[:, :4]
    slopes = 0.1 * gradients * rng.standard_normal(gradients.shape)
    if formulation == "lagrangian":
        slopes[1:] = 0
    modifiers = Modifiers(problem.start, np.array([-0.03, -0.02]), slopes)
    step = solve_step(problem, modifiers, 0.1)
    assert problem.region.distance(step.inputs, problem.start) > 0.01

    m.ma.update(
        center=dict(zip(problem.inputs, problem.start)),
        zeroth_order=dict(zip(problem.modified, modifiers.zeroth_order)),
        first_order=dict(zip(m.ma.first_order, slopes.flat)),
    )
    solve(m)
    assert inputs_of(m) == pytest.approx(step.inputs, rel=1e-6)
    assert -pyo.value(m.ma.objective) == pytest.approx(
        problem.evaluate(step.point, modifiers)[0][0], rel=1e-7
    )


def test_a_loop_of_ones_own_reaches_the_plant_optimum():
    m = declare(build())

    def mismatch(u):
        conversion = 3 * u["heat"] / (1 + 3 * u["heat"])
        model = {"product": u["feed"] * conversion, "waste": 0.4 * u["feed"] * u["heat"] ** 2}
        return {name: value - model[name] for name, value in small_plant(u).items()}

    u = {"feed": 2.0, "heat": 0.5}
    for _ in range(12):
        offset, probes = mismatch(u), {name: mismatch({**u, name: u[name] + 1e-6}) for name in u}
        slopes = {(y, name): (probes[name][y] - offset[y]) / 1e-6 for y in offset for name in u}
        m.ma.update(center=u, zeroth_order=offset, first_order=slopes)
        solve(m)
        u = {"feed": m.feed.value, "heat": m.heat.value}
    assert list(u.values()) == pytest.approx(plant_optimum(), rel=1e-3)


@pytest.mark.parametrize(("scale_inputs", "unit"), [(True, [4, 0.9]), (False, [1, 1])])
def test_the_trust_region_bounds_the_step(scale_inputs, unit):
    m = declare(build(), scale_inputs=scale_inputs, trust_region=0.05)
    m.ma.update(center={"feed": 1.5, "heat": 0.3})
    solve(m)
    assert np.linalg.norm((inputs_of(m) - [1.5, 0.3]) / unit) == pytest.approx(0.05, rel=1e-4)
    m.ma.update(radius=math.inf)
    solve(m)
    assert inputs_of(m) == pytest.approx(
        anchored_at_optimum(Evaluator.of(declare(build()))).anchor.inputs, rel=1e-6
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"center": {"feed": 2}}, "heat missing"),
        ({"zeroth_order": {"product": 1, "wast": 1}}, "no entry 'wast'"),
        ({"zeroth_order": {"product": 1, "waste": math.nan}}, "finite number"),
        ({"first_order": {("waste", "feed"): 1}}, "Give `center` too"),
        ({"zeroth_order": {"product": 1}, "radius": 0}, "radius must be positive"),
    ],
)
def test_a_bad_update_changes_nothing(arguments, message):
    m = declare(build())
    before = printed(m)
    with pytest.raises(ValueError, match=message):
        m.ma.update(**arguments)
    assert printed(m) == before


def test_the_active_set_gives_a_null_space_and_is_held_once_there_is_a_center():
    m = declare(build(), active_set=["waste_limit"])
    solve(m)
    feed, heat = inputs_of(m)
    normal = np.array([heat**2, 2 * feed * heat]) * [4, 0.9]
    assert normal @ basis(m, "null_space") == pytest.approx([0], abs=1e-6)
    m.ma.update(center={"feed": feed, "heat": heat}, zeroth_order={"waste": -0.4}, radius=math.inf)
    solve(m)
    assert m.waste.value == pytest.approx(0.9)


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_of_a_transformed_model_stands_alone(copy):
    m = declare(build(), uncertain=UNCERTAIN, directions=1, active_set=["waste_limit"])
    twin, before = copy(m), printed(m)
    twin.price = 5
    expected = build()
    expected.price = 5
    solve(expected)
    assert anchored_at_optimum(Evaluator.of(twin)).anchor.inputs == pytest.approx(
        [expected.feed.value, expected.heat.value]
    )
    DIRECTIONAL.apply_to(twin, reverse=True)
    assert printed(m) == before


def test_a_named_solver_gives_the_same_directions_and_step():
    steps, bases = [], []
    for solver in (None, "pounce"):
        m = flowsheet(directions=2, solver=solver, solver_options={"tol": 1e-10})
        before, problem = printed(m), new_problem(m)
        modifiers = Modifiers(problem.start, np.array([-0.08, 0.1]), np.full((2, 4), 1e-3))
        steps.append(solve_step(problem, modifiers, 0.1).inputs)
        bases.append(basis(m))
        assert printed(m) == before
    assert steps[1] == pytest.approx(steps[0], rel=1e-6)
    assert bases[1] == pytest.approx(bases[0], abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.feed.fix(2), "feed: fixed after"),
        (lambda m: m.waste.setub(0.3), "waste: bounded after"),
        (lambda m: m.balance.deactivate(), "balance: deactivated or deleted"),
        (lambda m: m.del_component(m.balance), "balance: deactivated or deleted"),
        (lambda m: m.add_component("late", pyo.Constraint(expr=m.waste <= 0.3)), "late: added"),
        (lambda m: m.waste_limit.activate(), "waste_limit: added or activated"),
        (lambda m: m.waste_limit.set_value(m.waste <= 0.3), "waste_limit: rewritten"),
        (lambda m: m.balance.set_value(m.product == m.feed), "balance: rewritten"),
        (lambda m: m.cost.set_value(m.feed - m.product), "cost: rewritten"),
        (lambda m: m.cost.set_sense(pyo.maximize), "cost: rewritten"),
        (lambda m: m.feed.setub(None), "feed: an input needs bounds"),
    ],
)
def test_an_edit_that_would_bypass_the_corrections_is_refused(change, message):
    m = declare(build())
    problem = new_problem(m)
    change(m)
    with pytest.raises(ValueError, match=message):
        with_edits(problem, thorough=True)
