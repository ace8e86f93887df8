"""The simulation keeps to the physical root, and an ask's work is bounded where the solution ends."""

import numpy as np
import pyomo.environ as pyo
import pytest
from small_process import DIRECTIONAL

import pyomo_ma as ma
from pyomo_ma.campaign.campaign import loop_of
from pyomo_ma.nlp.compiled import Compiled
from pyomo_ma.nlp.square import SquareSystem
from pyomo_ma.problem import effort
from pyomo_ma.problem.start import new_problem


def monod(saturation=0.2, form="quotient", **declared):
    m = pyo.ConcreteModel()
    m.air = pyo.Var(bounds=(0.3, 9), initialize=0.5)
    m.s = pyo.Var(initialize=15, **declared)
    if form == "quotient":
        m.balance = pyo.Constraint(expr=30 - m.s == 30 * m.air * m.s / (saturation + m.s))
    else:
        m.balance = pyo.Constraint(expr=(30 - m.s) * (saturation + m.s) == 30 * m.air * m.s)
    m.cost = pyo.Objective(expr=m.air + 2 * m.s)
    return m


def substrate(air, saturation=0.2):
    return max(np.roots([1, 30 * air + saturation - 30, -30 * saturation]))


@pytest.mark.parametrize("form", ["quotient", "product"])
@pytest.mark.parametrize("saturation", [1e-4, 0.2, 3])
@pytest.mark.parametrize(
    "declared", [{"bounds": (0, None)}, {"domain": pyo.NonNegativeReals}, {}], ids=["bound", "domain", "free"]
)
def test_no_simulation_jumps_to_the_negative_root(form, saturation, declared):
    plant = ma.ModelPlant(monod(saturation, form, **declared), "air", "s")
    m = monod(saturation, form, **declared)
    DIRECTIONAL.apply_to(m, inputs=m.air, outputs=m.s)
    problem = new_problem(m, {"air": 0.5})
    for air in (2.0, 9.0, 0.3, 1.1):
        point = problem.at(np.array([air]))
        expected = pytest.approx(substrate(air, saturation), rel=1e-7)
        assert point.outputs[0] == expected
        assert plant({"air": air})["s"] == expected
        problem = problem.with_anchor(point)


@pytest.mark.parametrize("size", [7, 120])
def test_the_orientation_is_the_sign_of_the_determinant(size):
    rng = np.random.default_rng(size)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size))
    for _ in range(4):
        matrix = rng.standard_normal((size, size)) * (rng.random((size, size)) < 3 / size)
        matrix += np.eye(size)[rng.permutation(size)]
        rows = [sum(float(row[j]) * m.x[j] for j in np.flatnonzero(row).tolist()) for row in matrix]
        system = SquareSystem(Compiled(list(m.x.values()), rows), np.arange(size), np.arange(size))
        assert system.factor(np.ones(size)).orientation == np.linalg.slogdet(matrix)[0]


def test_a_path_may_lead_beyond_a_bound_but_the_anchor_stays_inside():
    m = pyo.ConcreteModel()
    m.u = pyo.Var(bounds=(0, 3), initialize=0.1)
    m.y = pyo.Var(bounds=(0, None), initialize=1)
    m.law = pyo.Constraint(expr=m.y + m.y**3 == 2 - m.u**2)
    m.cost = pyo.Objective(expr=m.y)
    DIRECTIONAL.apply_to(m, inputs=m.u, outputs=m.y)
    problem = new_problem(m, {"u": 0.0})
    beyond = problem.at(np.array([2.0]))
    problem = problem.with_anchor(beyond)
    assert beyond.outputs == pytest.approx([-1])
    assert problem.anchor.outputs == pytest.approx([1])


def chemostat():
    m = pyo.ConcreteModel()
    m.dilution = pyo.Var(bounds=(0.1, 0.95), initialize=0.5)
    m.s, m.x = pyo.Var(bounds=(0, None), initialize=1), pyo.Var(bounds=(0, None), initialize=1.5)
    growth = m.s / (1 + m.s)
    m.cells = pyo.Constraint(expr=growth * m.x == m.dilution * m.x)
    m.food = pyo.Constraint(expr=m.dilution * (4 - m.s) == 2 * growth * m.x)
    m.harvest = pyo.Objective(expr=m.dilution * m.x, sense=pyo.maximize)
    return m


def test_past_washout_the_biomass_is_zero_and_below_it_the_culture_lives():
    plant = ma.ModelPlant(chemostat(), "dilution", ["x", "s"])
    assert plant({"dilution": 0.9}) == pytest.approx({"x": 0, "s": 4}, abs=1e-9)
    m = chemostat()
    DIRECTIONAL.apply_to(m, inputs=m.dilution, outputs=[m.x, m.s])
    problem = new_problem(m, {"dilution": 0.5})
    dead = problem.at(np.array([0.9]))
    problem = problem.with_anchor(dead)
    assert dead.outputs == pytest.approx([0, 4], abs=1e-9)
    for dilution in np.linspace(0.1, 0.79, 24):
        assert plant({"dilution": dilution})["s"] == pytest.approx(dilution / (1 - dilution))
    for near in (None, dead):
        assert problem.at(np.array([0.6]), near=near).outputs == pytest.approx([1.25, 1.5])


@pytest.mark.parametrize("shut_stream", [False, True])
def test_a_state_at_zero_in_large_units_is_not_taken_for_undetermined(shut_stream):
    m = monod(bounds=(0, None))
    m.discharge, m.work, m.bill = pyo.Var(initialize=1e7), pyo.Var(initialize=0), pyo.Var(initialize=0)
    m.idle = pyo.Constraint(expr=m.discharge == 1e7)
    m.pump = pyo.Constraint(expr=m.work == 100 * m.air * (m.discharge - 1e7))
    m.billing = pyo.Constraint(expr=m.bill == 3 * m.work)
    if shut_stream:
        m.flow, m.fraction = pyo.Var(initialize=0), pyo.Var(initialize=0.5)
        m.shut = pyo.Constraint(expr=m.flow == 0)
        m.carried = pyo.Constraint(expr=m.flow * m.fraction == m.flow * m.s)
    DIRECTIONAL.apply_to(m, inputs=m.air, outputs=m.s)
    point = new_problem(m, {"air": 0.5}).at(np.array([2.0]))
    assert point.factor.singular == shut_stream
    assert point.outputs == pytest.approx([substrate(2.0)])


def pinched(order=(0, 1)):
    """No solution below area = 1. The two approaches are the two roots of one equation."""
    m = pyo.ConcreteModel()
    m.area = pyo.Var(bounds=(0.2, 4), initialize=3)
    m.approach = pyo.Var(order, initialize={0: 1.4, 1: -1.4})
    m.pinch = pyo.Constraint(order, rule=lambda m, i: m.approach[i] ** 2 == m.area - 1)
    m.spread = pyo.Expression(expr=m.approach[0] - m.approach[1])
    m.limit = pyo.Constraint(expr=m.spread <= 2)
    m.gain = pyo.Objective(expr=m.area, sense=pyo.maximize)
    m.ends = pyo.Constraint(order, rule=lambda m, i: m.approach[i] <= 5 + i)
    DIRECTIONAL.apply_to(m, inputs=m.area, outputs=[m.spread])
    return m


def spread(offset):
    return lambda inputs: {"spread": 2 * max(inputs["area"] - 1, 0) ** 0.5 + offset}


@pytest.mark.parametrize("scheme", [ma.Auto(), ma.ModifierAdaptation()], ids=["auto", "ma"])
def test_an_ask_at_the_end_of_the_solution_does_bounded_work_and_resumes_exactly(scheme, tmp_path):
    campaign = ma.Campaign(pinched(), scheme)
    system = loop_of(campaign).problem.layout.model
    for _ in range(5):
        before = system.evaluations
        history = campaign.run(spread(3), 1)
        assert system.evaluations - before < 2 * effort.EVALUATIONS
    assert 1 - 2e-2 <= history["area"].min() < 1.3
    for runs in (2, 3):
        with ma.Campaign(pinched(), scheme, store=tmp_path / "plant.db") as resumed:
            again = resumed.run(spread(3), runs)
    assert list(again["area"]) == list(history["area"])


def test_a_search_does_not_simulate_again_behind_an_edge_it_has_met():
    problem = new_problem(pinched()).with_bounded_effort()
    counts = []
    for area in (0.3, 0.7):
        with pytest.raises(ma.SolveError):
            problem.at(np.array([area]), near=problem.anchor)
        counts.append(problem.effort.evaluations)
    assert counts[0] == counts[1] > 0
    assert problem.at(np.array([1.25]), near=problem.anchor).outputs == pytest.approx([1])


def test_a_store_gives_each_state_its_own_value_whatever_the_order_of_the_sets(tmp_path):
    uninterrupted = ma.Campaign(pinched()).run(spread(0.4), 6)
    for order in [(0, 1), (1, 0)]:
        with ma.Campaign(pinched(order), store=tmp_path / "plant.db") as campaign:
            history = campaign.run(spread(0.4), 3)
    assert history["area"].iloc[-1] == pytest.approx(uninterrupted["area"].iloc[-1], rel=0.02)
    approach = 0.5 * (history["spread"].to_numpy() - 0.4)
    assert history["excess[ends[0]]"].to_numpy() == pytest.approx(approach - 5)
    assert history["excess[ends[1]]"].to_numpy() == pytest.approx(-approach - 6)
