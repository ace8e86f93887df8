"""A campaign goes on safely when its scheme raises an error, or a sensor flickers or gives a code for no value."""

from dataclasses import dataclass

import pandas as pd
import pyomo.environ as pyo
import pytest

import pyomo_ma as ma
from pyomo_ma.problem.status import Status


def heater(**options):
    m = pyo.ConcreteModel()
    m.heat, m.T = pyo.Var(bounds=(0, 4), initialize=1), pyo.Var(bounds=(None, 3), initialize=1)
    m.ambient = pyo.Param(initialize=0.5, mutable=True)
    m.balance = pyo.Constraint(expr=m.T == m.heat + m.ambient)
    m.gain = pyo.Objective(expr=m.heat, sense=pyo.maximize)
    pyo.TransformationFactory("ma.directional").apply_to(
        m, inputs="heat", outputs="T", disturbances=[("ambient", 0, 1)], **options
    )
    return m


def plant(inputs):
    return {"T": inputs["heat"] + 0.5}


def at_its_limit(model=None):
    campaign = ma.Campaign(model or heater(trust_region=0.05), start={"heat": 2.4}, noise={"T": 0.003})
    campaign.run(plant, 6)
    return campaign


@dataclass(frozen=True)
class Fickle:
    """It steps up by 0.1 and counts its calls, but raises an error at its third and fourth."""

    def propose(self, problem, runs, state, rng):
        state["calls"] = state.get("calls", 0) + 1
        if len(runs) in (2, 3):
            raise KeyError("gone")
        return ma.Proposal(problem.start + 0.1 * (state["calls"] - 1))

    def review(self, problem, runs, notes):
        raise IndexError("no review")


@pytest.mark.scheme_raises
def test_an_error_in_a_scheme_holds_the_plant_and_says_why(tmp_path, caplog):
    with ma.Campaign(heater(), Fickle(), start={"heat": 1}, store=tmp_path / "plant.db") as campaign:
        campaign.run(plant, 2)
        assert "The cause: KeyError: 'gone'" in str(campaign.ask())
        history = campaign.run(plant, 4)
    assert history["heat"].tolist() == pytest.approx([1, 1.1, 1.1, 1.1, 1.2, 1.3])
    assert (history["status"] == Status.SCHEME_FAILED).tolist() == [False, False, True, True, False, False]
    assert 'raise KeyError("gone")' in caplog.text and "review raised IndexError" in caplog.text


def test_a_study_counts_that_error_as_a_failure():
    table = ma.study("quadratic", {"fickle": Fickle(), "auto": "auto"}, seeds=1, workers=1, progress=False)
    assert table["error"].tolist() == ["KeyError: 'gone'", ""]


@pytest.mark.parametrize("change, longest", [(0, 0.2), (1e-9, 0.2), (0.002, 0.2), (0.1, 0.2), (0.5, 0.55)])
def test_after_a_wrong_reading_a_disturbance_forces_no_more_than_its_own_effect(change, longest):
    campaign = ma.Campaign(heater(trust_region=0.05), start={"heat": 2.4}, noise={"T": 0.003})
    campaign.tell(campaign.ask(), {"T": 5.0})
    step = 2.4 - campaign.ask(disturbances={"ambient": 0.5 + change}).inputs["heat"]
    assert step <= longest + 1e-9 + 2 * change * (longest > 0.2)


@pytest.mark.parametrize("flicker", [0, 1e-9, 1e-3])
def test_a_surprise_is_checked_although_a_disturbance_flickers(flicker):
    campaign = at_its_limit()
    campaign.tell(campaign.ask(), {"T": 2.0})
    assert Status.CHECKING in str(campaign.ask(disturbances={"ambient": 0.5 + flicker}))


def test_a_real_change_forces_a_move_beyond_the_trust_region():
    assert at_its_limit().ask(disturbances={"ambient": 1.0}).inputs["heat"] < 2.0


@pytest.mark.parametrize("flicker, longest", [(1e-9, 0.2), (0.3, 1.0)])
def test_the_guard_lets_a_scheme_force_a_move_only_after_a_real_change(flicker, longest):
    @dataclass(frozen=True)
    class Forceful:
        def propose(self, problem, runs, state, rng):
            return ma.Proposal(problem.start - len(runs), forced=True)

    campaign = ma.Campaign(heater(trust_region=0.05), Forceful(), start={"heat": 2.4})
    campaign.run(plant, 1)
    assert campaign.ask(disturbances={"ambient": 0.5 + flicker}).inputs["heat"] == pytest.approx(
        2.4 - longest
    )


@pytest.mark.parametrize("code", [-9999.0, 9999.0, 1e38])
@pytest.mark.parametrize("way", ["ask", "model", "tell", "import"])
def test_a_wild_disturbance_is_not_obeyed_however_it_arrives(way, code, caplog):
    model = heater(trust_region=0.05)
    campaign = at_its_limit(model)
    if way == "model":
        model.ambient = code
    elif way == "tell":
        trial = campaign.ask()
        campaign.tell(trial, plant(trial.inputs), disturbances={"ambient": code})
    elif way == "import":
        assert campaign.add_runs(pd.DataFrame([{"heat": 1.0, "T": 1.5, "ambient": code}])) == 1
    trial = campaign.ask(disturbances={"ambient": code} if way == "ask" else None)
    assert trial.inputs["heat"] == pytest.approx(2.5, abs=0.01)
    assert "far outside its declared range" in caplog.text
    campaign.tell(trial, plant(trial.inputs))
    assert campaign.history["ambient"].iloc[-1] == 0.5
    assert campaign.recommend({"ambient": code})["heat"] == pytest.approx(2.5, abs=0.01)


def test_a_doubtful_disturbance_is_followed_within_the_trust_region(caplog):
    assert at_its_limit().ask(disturbances={"ambient": 2.5}).inputs["heat"] == pytest.approx(2.3, abs=0.01)
    assert "followed with care" in caplog.text


def test_a_doubtful_disturbance_that_loosens_a_limit_holds_the_plant_until_it_has_run_with_it():
    campaign = at_its_limit()
    trial = campaign.ask(disturbances={"ambient": -2.0})
    assert trial.inputs["heat"] == pytest.approx(2.5, abs=0.01)
    campaign.tell(trial, {"T": trial.inputs["heat"] - 2.0})
    assert campaign.ask().inputs["heat"] > 2.6


def test_a_range_that_lies_far_from_the_models_own_value_still_only_gives_the_scale():
    model = heater()
    model.ambient = -50.0
    history = ma.Campaign(model, start={"heat": 1}).run(lambda inputs: {"T": inputs["heat"] - 50}, 6)
    assert history["ambient"].eq(-50).all() and history["heat"].iloc[-1] == pytest.approx(4)


@pytest.mark.parametrize("code", [1e30, -1e200])
def test_a_reading_too_large_for_any_unit_is_a_missing_value_that_can_be_amended(code, caplog):
    campaign = at_its_limit()
    trial = campaign.ask()
    campaign.tell(trial, {"T": code})
    assert "taken for a missing value" in caplog.text
    assert campaign.ask().inputs["heat"] == pytest.approx(2.5, abs=0.01)
    campaign.amend(trial, plant(trial.inputs))
    assert campaign.history["T"].dropna().iloc[-1] == pytest.approx(3, abs=0.01)
