"""The penicillin batch against independently computed values, and the `simulator` option that it relies on."""

import numpy as np
import pyomo.environ as pyo
import pytest
import small_process
from scipy.integrate import solve_ivp

import pyomo_ma as ma
from pyomo_ma.campaign.campaign import loop_of
from pyomo_ma.cases.catalog import load_case, prepare
from pyomo_ma.models import penicillin
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.optimality import kkt_report, reduced_eigenvalues
from pyomo_ma.problem.solve.optimum import optimize_model

FINAL = "P_sample[192]"
START, BEST, MODEL_BEST = [0.11, 6.0], [0.1724896, 54.64], [0.1724896, 56.1836]
NOMINAL = np.array([0.092, 0.15, 0.1])


def final(inputs, parameters=penicillin.PLANT):
    return penicillin.plant(dict(zip(("F", "S_0"), inputs)), parameters)[FINAL]


@pytest.fixture(scope="module")
def campaign():
    """One model serves both cases, which differ in an uncertain parameter."""
    setup = prepare(load_case("penicillin-inadequate"), "may", {"scale_inputs": False, "trust_region": 2.0})
    return ma.Campaign(setup.model, setup.scheme, start=penicillin.PLANT_OPTIMAL_INPUTS)


@pytest.fixture
def problem(campaign):
    return loop_of(campaign).problem


@pytest.mark.parametrize(
    ("inputs", "plant", "model"),
    [(START, 1.78325, 6.71085), (BEST, 4.93023, 22.39036), (MODEL_BEST, 4.89512, 22.87498)],
)
def test_yields(problem, inputs, plant, model):
    assert final(inputs) == pytest.approx(plant, abs=2e-5)
    assert final(inputs, penicillin.MODEL) == pytest.approx(model, abs=5e-5)
    assert problem.at(np.array(inputs), NOMINAL).outputs[problem.outputs.index(FINAL)] == pytest.approx(
        model, abs=1e-4
    )


def test_the_plant_agrees_with_another_integrator_on_the_four_balances():
    F, S_0 = BEST

    def balances(_, x):
        X, P, S, V = x
        g, q, D = 0.092 * S * X / (0.15 * X + S), 0.005 * S * X / (2e-4 + S + S**2 / 0.1), F / V - 6.2e-4
        return g - D * X, q - (D + 0.04) * P, -g / 0.45 - q / 0.9 - 0.014 * X + 600 * F / V - D * S, D * V

    x = solve_ivp(
        balances, (0, 192), [0.1, 0, S_0, 100], "Radau", penicillin.SAMPLE_TIMES, rtol=1e-7, atol=1e-10
    ).y
    np.testing.assert_allclose(
        list(penicillin.plant({"F": F, "S_0": S_0}).values()), x[:3].ravel(), rtol=1e-4
    )
    assert x[3, -1] == pytest.approx(120, abs=1e-4)


def test_the_plants_optimum_is_one():
    assert max(final([BEST[0], BEST[1] + h]) for h in (-0.05, 0.05)) < final(BEST)
    assert final([BEST[0] - 1e-4, BEST[1]]) < final(BEST)


@pytest.mark.parametrize("inputs", [[0.1, 1], [0.1, 60], [0.2, 1], [0.2, 60], [0.14, 38], [0.17, 47]])
def test_collocation_agrees_with_integration_over_the_bounds(problem, inputs):
    exact = penicillin.plant(dict(zip(problem.inputs, inputs)), penicillin.INADEQUATE_MODEL)
    point = problem.at(np.array(inputs, dtype=float))
    np.testing.assert_allclose(point.outputs, [exact[name] for name in problem.outputs], rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize(
    ("inputs", "parameters", "full", "reduced"),
    [
        (START, NOMINAL, [-0.00974, 183.0], None),
        (BEST, NOMINAL, [0.00571, 6623], 0.0802),
        (MODEL_BEST, NOMINAL, [0.00535, 35549], 0.389),
        (BEST, [0.092, 0.10, 0.1], [0.0068, 30192], None),
        (BEST, [0.092, 0.15, 30], [0.0066, 7501], None),
        (BEST, None, None, -0.0083),
    ],
)
def test_hessians(problem, inputs, parameters, full, reduced):
    point = problem.at(np.array(inputs), parameters)
    none = problem.no_modifiers(point.inputs)
    if full:
        assert np.linalg.eigvalsh(problem.hessian(point, none, np.ones(1))[:2, :2]) == pytest.approx(
            full, rel=0.03
        )
    if reduced:  # with the plant's gradient, by which the volume limit binds
        plant = [(final(inputs + h) - final(inputs - h)) / (2 * h.sum()) for h in np.diag([1e-6, 1e-3])]
        none.first_order[problem.outputs.index(FINAL)] = (
            plant - point.outputs_by_free[problem.outputs.index(FINAL), :2]
        )
        found = kkt_report(problem, point, none)
        assert found.active == ["max_volume (upper)"]
        assert reduced_eigenvalues(problem, point, none, found) == pytest.approx([reduced], rel=0.04)
        if inputs is BEST:
            assert found.known_multipliers == pytest.approx([0.09593], rel=2e-3)


def test_the_models_optimum(problem):
    assert optimize_model(problem, problem.at(np.array(BEST), NOMINAL)).inputs == pytest.approx(
        MODEL_BEST, rel=1e-4
    )


def test_plain_adaptation_leaves_the_plants_optimum_and_says_why(campaign, caplog):
    last = campaign.run(penicillin.plant, 4).iloc[-1]
    assert abs(last["S_0"] - BEST[1]) > 0.5
    assert "The model is inadequate" in caplog.text


def cubic(simulator):
    """x^3 - 3x = u has three roots, and Newton's method stays on the one nearest its guess."""
    m = pyo.ConcreteModel()
    m.u, m.x, m.k = (
        pyo.Var(bounds=(-1, 1), initialize=0),
        pyo.Var([0, 1], initialize=2),
        pyo.Param(initialize=3, mutable=True),
    )
    m.x[0].fix(1)
    m.root = pyo.Constraint(expr=m.x[1] ** 3 - m.k * m.x[1] * m.x[0] == m.u)
    m.cost = pyo.Objective(expr=m.x[1])
    small_process.declare(m, inputs=["u"], outputs=["x[1]"], uncertain=[("k", 2, 4)], simulator=simulator)
    return Evaluator.of(m)


def test_a_simulator_gives_the_guess_and_the_equations_the_answer():
    calls = []
    problem = cubic(lambda *given: calls.append(given) or {"x": [99, -2]})
    assert problem.at(np.array([0.5]), np.array([2.5])).outputs == pytest.approx(
        [min(np.roots([1, 0, -2.5, -0.5]))]
    )
    assert calls == [({"u": 0.5}, {"k": 2.5})]


@pytest.mark.parametrize("simulator", [lambda *_: {"x[1]": np.nan}, lambda *_: 1 / 0])
def test_a_simulator_that_fails_is_done_without(simulator):
    assert cubic(simulator).at(np.array([0.5])).outputs == pytest.approx([max(np.roots([1, 0, -3, -0.5]))])


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ([1], "must return"),
        ({"z": 1}, "no component named 'z'"),
        ({"x": 1}, "Give 2"),
        ({"k": 1}, "not a Var"),
    ],
)
def test_a_wrong_simulator_is_explained(answer, message):
    with pytest.raises(ValueError, match=message):
        cubic(lambda *_: answer).at(np.array([0.5]))
