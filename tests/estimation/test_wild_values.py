"""Each value is judged on its own, and a wild one moves neither the noise nor the set points."""

import numpy as np
import pytest
from designs import all_pairs
from inside import estimate_of
from toy import Toy

import pyomo_ma as ma

TOY = Toy()


def told_once(changed, at, noise=TOY.noise, runs=None, toy=TOY):
    campaign = ma.Campaign(toy.model(), start=toy.start, noise=noise)
    for k in range(1, (runs or at) + 1):
        trial = campaign.ask()
        campaign.tell(trial, toy.measure(trial) | (changed if k == at else {}))
    return campaign


@pytest.mark.parametrize(("noise", "at", "name"), all_pairs([TOY.noise, 0.003, None], [4, 7, 13], ["y", "g"]))
def test_a_code_for_a_failed_sensor_is_as_good_as_no_value(name, at, noise):
    wild, missing = (told_once({name: value}, at, noise) for value in (-9999.0, None))
    assert wild.ask().inputs == pytest.approx(missing.ask().inputs, abs=2e-3)
    assert wild.sensors()["noise"].tolist() == pytest.approx(missing.sensors()["noise"].tolist(), rel=0.02)
    assert wild.history["set_aside"].tolist() == [False] * (at - 1) + [True]


def test_a_code_that_persists_is_no_change_of_the_plant(caplog):
    campaign = told_once({"g": -9999.0}, 12)
    before = campaign.recommend()
    for _ in range(3):
        trial = campaign.ask()
        campaign.tell(trial, TOY.measure(trial) | {"g": -9999.0})
    assert campaign.recommend() == pytest.approx(before, abs=0.03) and "has changed" not in caplog.text


def test_the_other_values_of_a_run_with_a_wild_one_count():
    estimate = estimate_of(told_once({"g": 1.5}, 10, runs=13))
    site = [run.trial for run in estimate.runs].index(10)
    assert estimate.posterior.observed[:, site].tolist() == [True, False]
    assert estimate.posterior.observed.sum() == 2 * 13 - 1


def test_a_late_value_counts_although_its_run_has_a_wild_one():
    campaign = told_once({"g": 1.5, "y": None}, 10, runs=12)
    inputs = campaign.history[list(TOY.start)].iloc[9]
    campaign.amend(10, {"y": campaign.predict(inputs.to_dict()).loc["y", "mean"]})
    estimate = estimate_of(campaign)
    assert estimate.posterior.observed[:, 9].tolist() == [True, False]


def test_wild_values_of_two_sensors_in_a_row_are_no_step_change(caplog):
    campaign = told_once({"g": 1.5}, 12)
    trial = campaign.ask()
    campaign.tell(trial, TOY.measure(trial) | {"y": 2.0})
    campaign.ask()
    assert np.flatnonzero(campaign.history["set_aside"]).tolist() == [11, 12]
    assert "has changed" not in caplog.text
