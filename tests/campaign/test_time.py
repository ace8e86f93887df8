"""Time means what it says: equal, bunched, mistyped and repeated stamps, and the time of a second ask."""

import time as system_time
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from heater import heater, plant
from inside import context_of

import pyomo_ma as ma

START = {"heat": 2.0}
CREEP = 0.01  # of the temperature, in each run


def opened(scheme=None, **arguments):
    return ma.Campaign(heater(), scheme, start=START, noise={"T": 0.003}, **arguments)


def reading(inputs, k, seed=0):
    noise = 0.003 * np.random.default_rng([seed, k]).standard_normal()
    return plant(inputs, 0.5, offset=CREEP * k + noise)


def other_warnings(caplog):
    """The creep opens the heater's balance, which is rightly pointed out."""
    return [message for message in caplog.messages if "close the balance" not in message]


def operate(campaign, times, first=0, seed=0):
    """Returns the true temperatures."""
    true = []
    for k, time in enumerate(times, first):
        trial = campaign.ask(time=time)
        campaign.tell(trial, reading(trial.inputs, k, seed))
        true.append(plant(trial.inputs, 0.5, offset=CREEP * k)["T"])
    return np.array(true)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("per_day", [4, 100])
def test_a_creeping_limit_is_kept_with_dates_alone(per_day, seed):
    days = [date(2026, 3, 1) + timedelta(days=k // per_day) for k in range(24)]
    assert np.abs(operate(opened(), days, seed=seed)[12:] - 3).max() < 1.5 * CREEP


@pytest.mark.parametrize("seed", range(3))
def test_bunched_runs_stay_near_the_limit_of_a_still_plant(seed):
    campaign, rng = opened(), np.random.default_rng(seed)
    for k in range(21):
        trial = campaign.ask(time=datetime(2026, 3, 1, 8) + timedelta(days=k // 3, minutes=k % 3))
        campaign.tell(trial, plant(trial.inputs, 0.5, offset=0.003 * rng.standard_normal()))
    assert campaign.history["heat"][6:].to_numpy() == pytest.approx(2.5, abs=0.02)


@pytest.mark.parametrize("wrong", [1e6, -1e6])
@pytest.mark.parametrize("later", [0, 3])
@pytest.mark.parametrize("given_again", [True, False])
def test_a_mistyped_time_is_pointed_out_and_leaves_no_trace(wrong, later, given_again, caplog):
    clean, mistyped = opened(), opened()
    operate(clean, range(11 + later))
    operate(mistyped, range(10))
    assert not other_warnings(caplog)
    trial = mistyped.ask(time=10)
    mistyped.tell(trial, reading(trial.inputs, 10), time=wrong)
    assert "trial 11" in caplog.text and "mistyped" in caplog.text
    operate(mistyped, range(11, 11 + later), 11)
    mistyped.withdraw(trial)
    mistyped.tell(trial, reading(trial.inputs, 10), time=10 if given_again else None)
    assert mistyped.history["time"].tolist() == list(range(11 + later))
    following = range(11 + later, 14 + later)
    expected = operate(clean, following, following[0])
    assert operate(mistyped, following, following[0]) == pytest.approx(expected, abs=1e-3 if later else 0)


def test_a_withdrawn_run_takes_its_time_with_it():
    campaign = opened()
    operate(campaign, range(10))
    before = campaign.predict(START)
    trial = campaign.ask(time=1e6)
    campaign.tell(trial, reading(trial.inputs, 10))
    campaign.withdraw(trial)
    assert campaign.predict(START).loc["T", "std"] < 2 * before.loc["T", "std"]
    assert operate(campaign, range(10, 14), 10) == pytest.approx(3, abs=CREEP)
    assert campaign.history["time"].dropna().max() == 13


def test_a_correction_does_not_inherit_a_time_that_is_out_of_order(caplog):
    campaign = opened()
    operate(campaign, [*range(6), 1e6, *range(7, 12)])
    measured = campaign.history["T"][6]
    campaign.withdraw(7)
    campaign.tell(7, {"T": measured})
    assert "without its doubtful time" in caplog.text
    assert campaign.history["time"].isna().tolist() == [k == 6 for k in range(12)]


@pytest.mark.parametrize("trial, later", [(12, 4), (13, 4), (13, 1)])
def test_a_correction_next_to_a_shutdown_keeps_its_time(trial, later):
    campaign, times = opened(), [*range(12), *range(5000, 5000 + later)]
    operate(campaign, times)
    measured = campaign.history["T"][trial - 1]
    campaign.withdraw(trial)
    campaign.tell(trial, {"T": measured + 0.001})
    assert campaign.history["time"].tolist() == times


def test_a_withdrawn_trial_that_is_run_again_has_the_time_of_its_new_ask():
    campaign = opened()
    operate(campaign, range(10))
    campaign.withdraw(10)
    operate(campaign, [15], 9)
    assert campaign.history["time"].tolist() == [*range(9), 15]


def test_nights_and_weekends_get_no_warning(caplog):
    monday = datetime(2026, 3, 2, 8)
    operate(opened(), [monday + timedelta(days=3 * (k // 8), minutes=30 * (k % 8)) for k in range(12)])
    assert "mistyped" not in caplog.text


@pytest.mark.parametrize("count", [20, 150])
def test_imported_runs_without_times_do_not_age_the_campaigns_own(count):
    campaign, heats = opened(), np.linspace(1.5, 2.4, count)
    operate(campaign, range(12))
    campaign.add_runs(pd.DataFrame({"heat": heats, "ambient": 0.5, "T": heats + 0.5}))
    assert operate(campaign, range(12, 20), 12) == pytest.approx(3, abs=CREEP)
    context = context_of(campaign)
    own = [run for run in context.runs if run.kind != "past"]
    assert context.clock.ages(own) == pytest.approx(range(20, 0, -1))


def test_an_ask_with_the_wrong_kind_of_time_is_put_right_by_asking_again():
    campaign = opened()
    campaign.ask(time=20260301)
    operate(campaign, [datetime(2026, 3, 1)])
    assert campaign.history["time"].tolist() == [datetime(2026, 3, 1)]


def test_a_first_time_of_the_wrong_kind_can_be_withdrawn():
    campaign = opened()
    campaign.tell(campaign.ask(), {"T": 2.5}, time=20260301)
    campaign.withdraw(1)
    campaign.tell(1, {"T": 2.5}, time=datetime(2026, 3, 1))
    assert campaign.history["time"].tolist() == [datetime(2026, 3, 1)]


def test_an_imported_run_from_the_future_is_pointed_out(caplog):
    campaign, heats = opened(), np.linspace(1.5, 2.4, 8)
    times = [*range(7), 1e5]
    campaign.add_runs(pd.DataFrame({"heat": heats, "ambient": 0.5, "T": heats + 0.5, "time": times}))
    assert "trial 7 to trial 8" in caplog.text
    campaign.ask(time=8)
    assert "trial 8 is far out of order" in caplog.text
    assert context_of(campaign).clock.ages(context_of(campaign).runs).max() < 10


def test_a_mistyped_ask_is_put_right_by_asking_again():
    clean, mistyped = opened(), opened()
    for campaign in (clean, mistyped):
        operate(campaign, range(10))
    assert mistyped.ask(time=1e6).inputs != mistyped.ask(time=10).inputs == clean.ask(time=10).inputs


@pytest.mark.parametrize("scheme", [ma.Auto(), ma.ModifierAdaptation()])
def test_a_second_ask_gives_the_same_trial_its_own_time(scheme, tmp_path):
    with opened(scheme, store=tmp_path / "plant.db") as campaign:
        operate(campaign, range(6))
        trial = campaign.ask(time=6)
        assert campaign.ask(time=8) == trial == campaign.ask()
    with opened(scheme, store=tmp_path / "plant.db") as campaign:
        assert campaign.ask() == trial
        campaign.tell(trial, reading(trial.inputs, 8))
    assert campaign.history["time"].iloc[-1] == 8
    assert campaign.record["event"].tolist()[-3:] == ["asked", "asked", "told"]


@pytest.mark.parametrize("times", [[40], range(13, 41)], ids=["at once", "hour by hour"])
def test_after_a_long_wait_the_trial_allows_for_the_ageing(times, caplog):
    campaign = opened()
    operate(campaign, range(12))
    first = campaign.ask(time=12)
    trial = [campaign.ask(time=time) for time in times][-1]
    assert trial.id > first.id and "very different time" in caplog.text
    assert trial.inputs["heat"] < first.inputs["heat"] - 10 * CREEP


def test_a_scheme_that_ignores_time_keeps_its_trial_however_long_the_wait():
    campaign = opened(ma.ModifierAdaptation())
    operate(campaign, range(6))
    assert campaign.ask(time=6) == campaign.ask(time=100)


@pytest.mark.parametrize("convert", [lambda time: time, pd.Timestamp.to_pydatetime])
def test_the_hour_that_repeats_in_autumn(convert, caplog):
    times = pd.date_range("2026-10-25 01:20", periods=8, freq="20min", tz=ZoneInfo("Europe/Berlin"))
    live, past = opened(), opened()
    operate(live, map(convert, times))
    table = live.history[["heat", "ambient", "T"]].set_index(times + pd.Timedelta(1, "ns"))
    assert past.add_runs(table) == 8
    for campaign in (live, past):
        assert campaign.history["time"].tolist() == list(times)
        assert np.diff(context_of(campaign).clock.ages(context_of(campaign).runs)) == pytest.approx(-1)
    assert not other_warnings(caplog)


@pytest.mark.skipif(not hasattr(system_time, "tzset"), reason="the local zone cannot be set")
def test_the_same_hour_in_local_time_without_a_zone(monkeypatch):
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
            system_time.tzset()
            first = datetime(2026, 10, 25, 1, 20).timestamp()
            campaign = opened()
            operate(campaign, [datetime.fromtimestamp(first + 1200 * k) for k in range(8)])
            assert np.diff([run.time for run in context_of(campaign).runs]) == pytest.approx(1200)
    finally:
        system_time.tzset()
