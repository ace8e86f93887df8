"""A result that is corrected, or a value that comes late, is learned from however many runs have passed."""

import numpy as np
import pytest
from heater import heater, plant
from inside import estimate_of
from toy import NAMES, Toy

import pyomo_ma as ma

TOY = Toy()


def still(inputs):
    return plant(inputs, 0.5)


def opened(**arguments):
    return ma.Campaign(heater(), start={"heat": 1.0}, noise={"T": 0.003}, **arguments)


def advance(campaign, runs):
    for _ in range(runs):
        trial = campaign.ask()
        campaign.tell(trial, TOY.measure(trial))


@pytest.mark.parametrize("later", [1, 2, 70])
def test_a_corrected_run_is_no_longer_set_aside(later, tmp_path):
    with opened(store=tmp_path / "plant.db") as campaign:
        campaign.run(still, 8)
        trial = campaign.ask()
        campaign.tell(trial, {"T": 10 * still(trial.inputs)["T"]})
        assert campaign.run(still, later)["set_aside"].sum() == 1
    with opened(store=tmp_path / "plant.db") as campaign:
        campaign.withdraw(trial)
        campaign.tell(trial, still(trial.inputs))
        assert not campaign.history["set_aside"].any()
        assert trial.id in [run.trial for run in estimate_of(campaign).runs]
        assert not campaign.run(still, 2)["set_aside"].any()


def test_a_correction_that_is_wild_too_is_set_aside():
    campaign = opened()
    campaign.run(still, 12)
    campaign.withdraw(6)
    campaign.tell(6, {"T": 1.0})
    history = campaign.run(still, 3)
    assert history["trial"][history["set_aside"]].tolist() == [6]
    assert history["T"].iloc[-3:].to_numpy() == pytest.approx(3, abs=0.01)


def test_a_value_that_comes_after_seventy_runs_is_learned_from():
    far, campaign = {"heat": 0.2}, opened()
    campaign.tell(campaign.ask(), {"T": None}, inputs=far)
    for _ in range(70):
        campaign.tell(campaign.ask(), {"T": 3.0}, inputs={"heat": 2.5})
    assert campaign.predict(far).loc["T", "std"] > 0.3
    campaign.amend(1, {"T": 0.9})
    campaign.tell(campaign.ask(), {"T": 3.0}, inputs={"heat": 2.5})
    assert campaign.predict(far).loc["T"].tolist() == pytest.approx([0.9, 0], abs=0.05)


@pytest.mark.parametrize("corrected", [True, False], ids=["corrected", "only withdrawn"])
@pytest.mark.parametrize("later", [1, 4])
def test_a_step_change_that_rested_on_mistyped_runs_goes_with_them(later, corrected):
    campaign = opened()
    campaign.run(still, 10)
    history = campaign.run(lambda inputs: {"T": still(inputs)["T"] + 1}, 2)
    assert campaign.run(still, later)["set_aside"][:10].all()
    for row in history.iloc[-2:].itertuples():
        campaign.withdraw(row.trial)
        if corrected:
            campaign.tell(row.trial, {"T": row.T - 1})
    history = campaign.run(still, 3)
    assert not history["set_aside"].any() and history["T"].iloc[-1] == pytest.approx(3, abs=0.01)


def test_a_real_step_change_outlasts_a_correction():
    campaign = opened()
    campaign.run(still, 10)
    history = campaign.run(lambda inputs: {"T": still(inputs)["T"] + 0.3}, 5)
    campaign.withdraw(12)
    campaign.tell(12, {"T": history["T"][11] + 0.001})
    history = campaign.run(lambda inputs: {"T": still(inputs)["T"] + 0.3}, 2)
    assert history["set_aside"].tolist() == [True] * 10 + [False] * 7


@pytest.mark.parametrize("factor", [0.8, -9999])
@pytest.mark.parametrize("trial", [1, 2, 3])
def test_a_typing_error_that_was_learned_from_is_forgotten(trial, factor):
    mistyped = ma.Campaign(TOY.model(), start=TOY.start)
    advance(mistyped, trial - 1)
    asked = mistyped.ask()
    mistyped.tell(asked, TOY.measure(asked) | {"y": factor * TOY.measure(asked)["y"]})
    advance(mistyped, 8)
    mistyped.withdraw(asked)
    mistyped.tell(asked, TOY.measure(asked))
    clean = ma.Campaign(TOY.model(), start=TOY.start)
    for row in mistyped.history.to_dict("records"):
        clean.tell(
            clean.ask(), {name: row[name] for name in "yg"}, inputs={name: row[name] for name in NAMES}
        )
    estimates = [estimate_of(campaign) for campaign in (mistyped, clean)]
    (mean, std), (clean_mean, clean_std) = (
        each.expect(each.problem.at(np.full(3, 0.5))) for each in estimates
    )
    # The two may be linearized at other parameters, or have settled on another kind of error.
    assert (np.abs(mean - clean_mean) < 2 * clean_std).all() and std == pytest.approx(clean_std, rel=0.5)
    assert not mistyped.run(TOY.plant, 1)["set_aside"].any()


def test_a_withdrawn_run_is_not_taken_for_a_failure():
    campaign = ma.Campaign(TOY.model(), start=TOY.start)
    advance(campaign, 2)
    campaign.tell(campaign.ask(), TOY.plant(TOY.start), inputs=TOY.start)
    campaign.withdraw(2)
    assert campaign.run(TOY.plant, 1)["radius"].iloc[-1] == 0.25


def test_the_verdict_of_any_scheme_ends_with_the_result_that_it_was_about():
    class Judge:
        def propose(self, problem, runs, state, rng):
            return ma.Proposal(problem.start, set_aside=[1] if len(runs) == 1 else None)

    campaign = ma.Campaign(heater(), Judge(), start={"heat": 1.0})
    assert campaign.run(still, 3)["set_aside"].tolist() == [True, False, False]
    campaign.withdraw(1)
    campaign.tell(1, {"T": 1.5})
    assert not campaign.run(still, 1)["set_aside"].any()


def test_a_slip_is_still_doubted_after_the_run_is_amended():
    campaign = ma.Campaign(TOY.model(), start=TOY.start, noise=TOY.noise)
    trial = campaign.ask()
    true = TOY.plant(trial.inputs)
    campaign.tell(trial, {"g": true["g"] / 10, "y": None})
    campaign.amend(trial, {"y": true["y"]})
    assert campaign.ask().inputs == trial.inputs


def test_the_advice_under_any_scheme_learns_from_a_value_that_comes_very_late():
    class Holding:
        accepts_missing = True

        def propose(self, problem, runs, state, rng):
            return ma.Proposal(np.array([2.5]))

    campaign = opened(scheme=Holding())
    campaign.tell(campaign.ask(), {"T": None}, inputs={"heat": 0.2})
    campaign.run(still, 120)
    campaign.amend(1, {"T": 0.9})
    assert campaign.predict({"heat": 0.2}).loc["T"].iloc[0] == pytest.approx(0.9, abs=0.01)


def test_a_scheme_that_wraps_the_default_keeps_its_own_state():
    class Counting:
        def check(self, problem):
            ma.Auto().check(problem)

        def propose(self, problem, runs, state, rng):
            state["seen"] = state.get("seen", 0) + 1
            proposal = ma.Auto().propose(problem, runs, state, rng)
            return ma.Proposal(proposal.inputs, notes={"calls": state["seen"]})

    assert opened(scheme=Counting()).run(still, 4)["calls"].tolist() == [1, 2, 3, 4]


def test_a_run_that_is_set_aside_is_not_the_point_that_is_held():
    class Failing:
        def propose(self, problem, runs, state, rng):
            if len(runs) == 3:
                raise ma.SolveError("no step")
            return ma.Proposal(problem.start + 0.1 * len(runs), set_aside=[run.trial for run in runs[1:]])

    campaign = opened(scheme=Failing())
    campaign.run(still, 2)
    campaign.fail(campaign.ask())
    assert campaign.ask().inputs == {"heat": 1.0}
