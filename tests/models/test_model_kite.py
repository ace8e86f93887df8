"""The kite against its recomputed figures, its equations of motion, and through a campaign."""

import runpy

import numpy as np
import pyomo.environ as pyo
import pytest
from paths import ROOT
from scipy.interpolate import CubicSpline

import pyomo_ma as ma
from pyomo_ma.cases.catalog import prepare
from pyomo_ma.models import kite
from pyomo_ma.problem.directions import mixed_by_adjoint
from pyomo_ma.problem.start import new_problem
from pyomo_ma.studies.simulation import simulate

NAMES = list(kite.MODEL_OPTIMAL_INPUTS)


@pytest.fixture(scope="module")
def flown():
    case = kite.case()
    setup = prepare(case, "dual-dma")
    return setup.model, simulate(case, setup, seed=0, runs=5)[1]


def test_the_models_optimum_and_its_loss_on_the_plant(flown):
    start = flown[1].iloc[0][NAMES].to_dict()
    assert start == pytest.approx(kite.MODEL_OPTIMAL_INPUTS, abs=1e-4)
    assert kite.plant(start, kite.MODEL)["J"] == pytest.approx(-21.3244, abs=1e-4)
    assert kite.plant(start)["J"] == pytest.approx(-34.9765, abs=1e-4)
    assert 1 - kite.plant(start)["J"] / kite.PLANT_OPTIMUM == pytest.approx(0.295, abs=5e-4)


def test_the_plants_optimum_by_a_plain_solve():
    m = kite.build_model(kite.PLANT)
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    found = {name: m.find_component(name).value for name in NAMES}
    assert found == pytest.approx(kite.PLANT_OPTIMAL_INPUTS, abs=1e-4)
    assert [m.J.value, kite.plant(found)["J"]] == pytest.approx([-49.6134] * 2, abs=1e-4)
    assert np.mean([tau.value for tau in m.tau.values()]) == pytest.approx(14.7, abs=0.05)


def test_the_singular_values(flown):
    """The reference scales parameters by their whole ranges, and `spectrum` by half of them."""
    model, history = flown
    assert 2 * model.ma.spectrum()["singular_value"].to_numpy() == pytest.approx(
        [14.52, 2.32, 0.67, 0], abs=0.006
    )
    problem, start = new_problem(model), history[NAMES].to_numpy()[0]
    point = problem.at(start, near=problem.from_guess())
    whole = mixed_by_adjoint(problem, point, problem.no_modifiers(start), np.zeros(len(problem.limits)))
    assert 2 * np.linalg.svd(whole)[1] == pytest.approx([26.85, 6.63, 2.48, 0], abs=0.006)


def test_the_algebraic_form_obeys_the_equations_of_motion():
    """Equations 5.1 to 5.3, with the glide ratio constant as the algebraic form takes it in the turn rate."""
    p = kite.PLANT._replace(c=0.0)
    flight, along = kite._fly(kite.PLANT_OPTIMAL_INPUTS, p), np.arange(kite.POINTS) / kite.POINTS
    knots = np.reshape(list(kite.PLANT_OPTIMAL_INPUTS.values()), (2, -1)).T
    path = CubicSpline(np.linspace(0, 1, 21), np.vstack([knots, knots[:1]]), bc_type="periodic")

    def motion(where):
        """The heading at which the kite moves along the path, and the time that it takes per unit of path."""
        (theta, phi), (d_theta, d_phi) = path(where).T, path(where, 1).T
        course = np.arctan2(-d_phi * np.sin(theta), d_theta)
        psi = course - np.arcsin(np.tan(theta) * np.sin(course) / p.E_0)
        wind = 8 * (25 * np.sin(theta) * np.cos(phi)) ** 0.15 * np.cos(theta)
        velocity = (
            wind / 250 * np.array([p.E_0 * np.cos(psi) - np.tan(theta), -p.E_0 * np.sin(psi) / np.sin(theta)])
        )
        tau = np.hypot(d_theta, d_phi) / np.hypot(*velocity)
        assert velocity * tau == pytest.approx(np.array([d_theta, d_phi]), abs=1e-9)
        return psi, tau, wind * p.E_0 * p.g_s, np.cos(theta) * velocity[1]

    _, tau, by_steering, by_rotation = motion(along)
    turn_rate = np.angle(np.exp(1j * (motion(along + 1e-8)[0] - motion(along - 1e-8)[0]))) / 2e-8 / tau
    assert flight["tau"] == pytest.approx(tau)
    assert by_steering * flight["delta"] + by_rotation == pytest.approx(turn_rate, abs=1e-4)


def test_the_library_keeps_every_run_on_the_equalities(flown):
    history = flown[1]
    theta, phi = np.split(history[NAMES].to_numpy(), 2, axis=1)
    assert theta[:, 10:] == pytest.approx(theta[:, :10], abs=1e-9)
    assert phi[:, 10:] == pytest.approx(-phi[:, :10], abs=1e-9)
    points = np.array([np.cos(theta), np.sin(theta) * np.sin(phi), np.sin(theta) * np.cos(phi)])
    assert np.ptp(np.linalg.norm(np.diff(points), axis=0), axis=1).max() < 1e-8
    assert 250 * points[2].min() >= 12.5 - 1e-6
    assert np.linalg.norm(np.diff(history[NAMES], axis=0), axis=1) == pytest.approx([0.03] * 4, rel=1e-4)


def test_every_step_raises_the_tension(flown):
    assert (np.diff(flown[1]["true_objective"]) < -0.5).all()
    assert not flown[1]["violation"].any()


def test_a_path_that_cannot_be_flown_is_a_failed_trial():
    with pytest.raises(ma.TrialFailed, match="too tight"):
        kite.plant({name: u / 4 if "theta" in name else u for name, u in kite.MODEL_OPTIMAL_INPUTS.items()})
    with pytest.raises(ma.TrialFailed, match="ground"):
        kite.plant(kite.MODEL_OPTIMAL_INPUTS | {"phi[7]": 1.7})


def test_the_example_draws_the_paths_and_the_derivatives(tmp_path):
    losses = runpy.run_path(str(ROOT / "examples" / "kite.py"))["main"](2, tmp_path)
    assert losses[1] < losses[0]
    assert {file.name for file in tmp_path.iterdir()} == {"kite_paths.png", "kite_derivatives.png"}
