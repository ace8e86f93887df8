"""What a user's own scheme may call, against the toy's closed forms."""

from dataclasses import make_dataclass

import numpy as np
import pytest
from paths import ROOT
from toy import RADIUS, START, Toy

import pyomo_ma as ma
from pyomo_ma.cases.catalog import import_file, prepare
from pyomo_ma.problem.start import new_problem
from pyomo_ma.problem.status import Status

TOY = Toy()
MODEL_OPTIMUM = np.array([0.5, 0.5, 0.4])


@pytest.fixture(scope="module")
def problem():
    return new_problem(TOY.model(), TOY.start)


def test_simulate_gives_the_model_and_its_corrected_functions(problem):
    found = problem.simulate(START, [0.1, 0.2])
    slopes = [[-0.4, -0.2, -0.4], [0.9, 0.4, 0]]
    np.testing.assert_allclose(found.outputs, [1.09, 0.58])
    np.testing.assert_allclose(found.values, [1.19, 0.78 - 1])
    np.testing.assert_allclose(found.by_inputs, slopes, atol=1e-9)
    np.testing.assert_allclose(found.gradients, slopes, atol=1e-9)
    np.testing.assert_allclose(found.by_parameters, [[0.4, 0], [0, 0.3]], atol=1e-9)
    np.testing.assert_allclose(found.by_mismatch, np.eye(2), atol=1e-9)


@pytest.mark.parametrize(("radius", "length"), [(0.1, 0.1), (None, RADIUS), (9, RADIUS)])
def test_solve_steps_toward_the_optimum_as_far_as_the_radius_allows(problem, radius, length):
    distance = np.linalg.norm(MODEL_OPTIMUM - START)
    found = problem.solve(START, [0, 0], radius=radius)
    assert found.status == "optimal"
    np.testing.assert_allclose(found.inputs, START + length / distance * (MODEL_OPTIMUM - START), atol=1e-5)
    assert found.predicted_change == pytest.approx((distance - length) ** 2 - distance**2, abs=1e-5)


def test_solve_takes_slopes_and_reports_a_limit_that_cannot_be_met(problem):
    tilted = problem.solve(MODEL_OPTIMUM, [0, 0], [[0, 0, 0.2], [0, 0, 0]])
    np.testing.assert_allclose(tilted.inputs, [0.5, 0.5, 0.3], atol=1e-5)
    infeasible = problem.solve(START, [0, 5], radius=0.1)
    assert infeasible.status.startswith("infeasible")
    assert (infeasible.inputs - START) @ [0.9, 0.4, 0] == pytest.approx(-0.1 * np.hypot(0.9, 0.4), abs=1e-3)


def test_wrong_arguments_are_named(problem):
    with pytest.raises(ValueError, match="first_order has the shape"):
        problem.solve(START, [0, 0], np.zeros((3, 2)))
    with pytest.raises(ValueError, match="radius must be"):
        problem.solve(START, [0, 0], radius=0)
    with pytest.raises(ValueError, match="mismatch has the shape"):
        problem.simulate(START, [0])


def test_the_examples_trust_region_grows_with_success_and_shrinks_after_a_failure():
    example = import_file(ROOT / "examples" / "own_scheme.py")
    setup = prepare(example.case())
    campaign = ma.Campaign(setup.model, example.Broyden(), start=setup.start)
    campaign.run(example.plant, 3)
    campaign.fail(campaign.ask())
    history = campaign.run(example.plant, 1)
    assert history["radius"][1:].tolist() == pytest.approx([0.1, 0.2, 0.25, 0.125])


def steady(self, problem, runs, state, rng):
    return ma.Proposal(problem.start)


@pytest.mark.parametrize("name", ["review", "surrogate", "check"])
@pytest.mark.parametrize("value", [5, "quadratic", lambda self: 1 / 0], ids=["number", "text", "method"])
def test_a_name_of_the_schemes_own_is_not_taken_for_an_optional_method(name, value):
    campaign = ma.Campaign(TOY.model(), type("Mine", (), {"propose": steady, name: value})(), start=TOY.start)
    campaign.run(TOY.plant, 4)
    assert campaign.best == TOY.start and campaign.recommend()


def test_a_setting_that_is_a_function_is_no_optional_method(caplog):
    def review(*arguments):
        yield "topic", "reviewed"

    ma.Campaign(TOY.model(), make_dataclass("Mine", ["review"], namespace={"propose": steady})(review)).ask()
    assert "reviewed" not in caplog.text
    ma.Campaign(TOY.model(), type("Mine", (), {"propose": steady, "review": review})()).ask()
    assert "reviewed" in caplog.text


@pytest.mark.parametrize(
    ("note", "purpose"), [(Status.INFEASIBLE, "recover"), ("infeasible ideas are worth exploring", "earn")]
)
def test_a_trials_purpose_follows_from_its_status_and_not_from_words(note, purpose):
    scheme = type("Mine", (), {"propose": lambda *_: ma.Proposal(np.full(3, 0.3), notes={"status": note})})()
    campaign = ma.Campaign(TOY.model(), scheme, start=TOY.start)
    assert campaign.ask().explanation.purpose == purpose
    assert campaign.run(TOY.plant, 1)["status"].tolist() == [str(note)]
