"""The reduced Hessian, the warnings that rest on it, and the convexifying term."""

from dataclasses import replace

import concave
import numpy as np
import pyomo.environ as pyo
import pytest
import small_process
from concave import distance, model, noisy, run
from toy import Toy, true_optimum

import pyomo_ma as ma
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.optimality import kkt_report, lagrangian_hessian, reduced_eigenvalues
from pyomo_ma.problem.solve.optimum import anchored_at_optimum
from pyomo_ma.problem.start import new_problem
from pyomo_ma.schemes.fitting.model_adaptation import PRESETS

PLAIN, CONVEX = ma.ModifierAdaptation(), ma.ModifierAdaptation(convexify=True)


def at_optimum(m):
    problem = anchored_at_optimum(Evaluator.of(m))
    point = problem.anchor
    none = problem.no_modifiers(point.inputs)
    found = kkt_report(problem, point, none)
    return found, reduced_eigenvalues(problem, point, none, found)


def disc(kind, maximize=False, **options):
    """The least of 3u + 4v on a disc of radius 2: the multiplier is 5/4, and all curvature is the constraint's."""
    m = pyo.ConcreteModel()
    m.u, m.v = pyo.Var(bounds=(-3, 3), initialize=-1), pyo.Var(bounds=(-5, 5), initialize=-1)
    m.y, m.r = pyo.Var(initialize=0), pyo.Var(initialize=2)
    m.slope = pyo.Constraint(expr=m.y == 3 * m.u + 4 * m.v)
    m.radius = pyo.Constraint(expr=m.r == m.u**2 + m.v**2)
    m.disc = pyo.Constraint(
        expr={
            "measured": m.r <= 4,
            "lower": -m.r >= -4,
            "known": m.u**2 + m.v**2 <= 4,
            "equality": 4 - m.u**2 - m.v**2 == 0,
        }[kind]
    )
    m.cost = pyo.Objective(expr=-m.y, sense=pyo.maximize) if maximize else pyo.Objective(expr=m.y)
    small_process.DIRECTIONAL.apply_to(m, inputs=["u", "v"], outputs=["y", "r"], **options)
    return m


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("kind", ["measured", "lower", "known", "equality"])
def test_a_constraint_lends_its_curvature(kind, maximize):
    found, eigenvalues = at_optimum(disc(kind, maximize, scale_inputs=False))
    assert np.abs(np.append(found.multipliers, found.known_multipliers)) == pytest.approx([1.25], rel=1e-6)
    assert eigenvalues == pytest.approx([2.5], rel=1e-6)
    assert found.reduced_gradient == pytest.approx([0, 0], abs=1e-5)


def test_eigenvalues_are_in_scaled_inputs():
    tangent = np.array([4, -3]) / 5
    assert at_optimum(disc("measured"))[1] == pytest.approx(
        [2.5 / np.sum((tangent / [6, 10]) ** 2)], rel=1e-6
    )


def test_bounds_remove_directions():
    found, eigenvalues = at_optimum(model(scale_inputs=False))
    assert found.active == ["u (upper)"]
    assert eigenvalues == pytest.approx([2.0])


@pytest.mark.parametrize("formulation", ["output", "standard"])
def test_the_hessian_agrees_with_differences_of_the_modified_lagrangian(formulation):
    m = small_process.physics()
    m.cost = pyo.Objective(expr=m.feed**2 - 9 * pyo.log(m.product) + m.waste * m.product)
    m.limit = pyo.Constraint(expr=m.waste**2 * m.feed <= 0.1)
    problem = new_problem(small_process.declare(m, formulation=formulation), {"feed": 2.5, "heat": 0.6})
    u, rng = np.array([2.5, 0.6]), np.random.default_rng(0)
    modifiers = Modifiers(u + 0.1, *(0.1 * rng.standard_normal(shape) for shape in [2, (2, 2)]))
    found = replace(kkt_report(problem, problem.anchor, modifiers), multipliers=np.array([0.7]))

    def lagrangian(step):
        return found.weights @ problem.evaluate(problem.at(u + step * problem.region.span), modifiers)[0]

    steps = 1e-4 * np.eye(2)
    differences = [
        [lagrangian(a + b) - lagrangian(a - b) - lagrangian(b - a) + lagrangian(-a - b) for a in steps]
        for b in steps
    ]
    exact = lagrangian_hessian(problem, problem.anchor, modifiers, found)
    np.testing.assert_allclose(exact, np.array(differences) / 4e-8, rtol=1e-4)


def test_plain_adaptation_does_not_settle_and_says_why(caplog):
    history = run(model(), PLAIN)
    assert distance(history)[-6:].max() > 0.2
    assert history["min_eigenvalue"].iloc[-1] == pytest.approx(2 * -0.5 * 2**2)
    assert history["max_eigenvalue"].iloc[-1] == pytest.approx(2 * 2**2)
    (message,) = [text for text in caplog.messages if "cycle" in text]
    assert all(words in message for words in ["inadequate", "eigenvalue -4", "convexify=True", "ema-pf-ps"])


def test_it_says_so_at_once_when_it_is_about_to_leave_the_optimum(caplog):
    history = run(model(), PLAIN, runs=4, start=dict(zip("uv", concave.OPTIMUM)))
    assert distance(history)[-1] > 0.3
    assert "inadequate at trial 1" in caplog.text


def test_a_noisy_cycle_is_reported_too(caplog):
    run(model(), ma.ModifierAdaptation(gain=0.9), plant=noisy(1e-3, 0), noise={"y": 1e-3})
    assert "The model is inadequate" in caplog.text


def test_a_convex_model_that_is_too_flat_cycles_until_the_advice_is_taken(caplog):
    run(model(a=0.4), PLAIN)
    assert "Lower `gain`" in caplog.text and "inadequate" not in caplog.text
    caplog.clear()
    for scheme in (ma.ModifierAdaptation(gain=0.3), CONVEX):
        assert distance(run(model(a=0.4), scheme, runs=60))[-1] < 5e-3
    assert not caplog.messages


def test_refitting_that_does_not_help_is_reported(caplog):
    run(model(uncertain=[("b", 0.5, 2)]), PRESETS["ema-pf"].scheme, runs=60)
    assert "Refitting has not repaired it" in caplog.text


def test_an_oscillation_that_dies_down_is_no_cycle(caplog):
    assert distance(run(model(a=0.75), PLAIN, runs=75))[-1] < 0.01  # each step overshoots by 80 %
    assert not caplog.messages


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("noise", "step"),
    [({"y": 0.01}, None), ({"y": 0.01}, 0.01), (None, 0.05)],
    ids=["told", "short", "untold"],
)
def test_noise_is_no_cycle(caplog, noise, step, seed):
    scheme = ma.ModifierAdaptation(gain=0.5, gradient=ma.FiniteDifference(step))
    history = run(model(a=1.2), scheme, runs=75, plant=noisy(0.01, seed), noise=noise)
    assert np.median(distance(history)[-10:]) < 0.35
    assert not caplog.messages


def test_changing_prices_are_no_cycle(caplog):
    m = model(a=1.5)
    campaign = ma.Campaign(m, PLAIN, start=concave.START)
    for k in range(14):
        m.price = (-1) ** k
        campaign.run(concave.plant, 3)
    assert np.ptp(campaign.history["u"].iloc[-9:]) > 0.3
    assert not caplog.messages


def test_a_scheme_that_explores_is_left_alone(caplog):
    run(model(), ma.GaussianProcess(), runs=18)
    assert "inadequate" not in caplog.text and "cycle" not in caplog.text


@pytest.mark.parametrize("formulation", ["output", "standard", "lagrangian"])
def test_convexification_settles_and_learns_the_missing_curvature(caplog, formulation):
    history = run(model(formulation=formulation, scale_inputs=False, trust_region=0.5), CONVEX, runs=30)
    assert distance(history)[-3:].max() < 2e-3
    assert history["min_eigenvalue"].iloc[-1] == pytest.approx(-1)  # the history still tells of the model
    assert history["added_curvature"].iloc[-1] == pytest.approx(2 * (1.5 + 0.5), rel=0.3)
    assert not caplog.messages


@pytest.mark.parametrize("seed", range(3))
def test_convexification_settles_under_noise(caplog, seed):
    history = run(model(), CONVEX, runs=75, plant=noisy(1e-3, seed), noise={"y": 1e-3})
    assert distance(history)[-10:].max() < 0.1
    assert not caplog.messages


def test_convexification_adds_nothing_to_a_model_that_is_curved_enough():
    plain, convex = (run(model(a=1.8), scheme, runs=21) for scheme in (PLAIN, CONVEX))
    np.testing.assert_allclose(convex[["u", "v"]], plain[["u", "v"]], atol=0.01)


def test_convexification_follows_new_prices():
    m = model()
    campaign = ma.Campaign(m, CONVEX, start=concave.START)
    campaign.run(concave.plant, 30)
    m.price = 1.5
    assert campaign.run(concave.plant, 19)["u"].iloc[-1] == pytest.approx(0.3 - 1.5 / 3, abs=5e-3)


def test_convexification_keeps_a_constrained_optimum():
    toy = Toy()
    history = ma.Campaign(toy.model(), CONVEX, start=toy.start).run(toy.plant, 41)
    assert toy.scaled(history)[-1] == pytest.approx(true_optimum()[0], abs=2e-3)


def test_the_block_holds_the_term():
    m = model()
    campaign = ma.Campaign(m, replace(CONVEX, gain=1), start=concave.START)
    campaign.run(concave.plant, 9)
    trial = campaign.ask()
    small_process.solve(m)
    assert [m.u.value, m.v.value] == pytest.approx(list(trial.inputs.values()), abs=1e-5)
    assert pyo.value(m.ma.curvature) > 0


def test_convexify_is_true_or_false():
    with pytest.raises(ValueError, match="convexify must be True or False"):
        ma.ModifierAdaptation(convexify="yes")
