"""A campaign that learns from the trend: what it takes in, when it moves, and what it keeps."""

import logging
import shutil
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from lagging import INVERSE, PLAIN, STEP, TAILED, Lagging
from toy import NAMES, Toy, true_optimum

import pyomo_ma as ma

TOY = Toy()
POSSIBLE_GAIN = TOY.plant(TOY.start)["y"] - true_optimum()[1]
ELSEWHERE = dict(zip(NAMES, [0.4, 0.5, 0.3]))


def campaign_of(model=None, **options):
    return ma.Campaign(model or TOY.model(), **{"start": TOY.start, "settling": 1.0, **options})


def gap(inputs):
    return (TOY.plant(inputs)["y"] - true_optimum()[1]) / POSSIBLE_GAIN


def steady_states(history, output):
    return np.array([TOY.plant(run)[output] for run in history.to_dict("records")])


@pytest.mark.parametrize(
    ("seed", "lags", "guess"),
    [(0, PLAIN, 1.0), (1, PLAIN, 0.5), (2, PLAIN, 2.0), (3, INVERSE, 1.0), (4, TAILED, 1.0)],
)
def test_it_reaches_the_optimum_in_the_time_of_four_runs_that_wait(seed, lags, guess):
    campaign, plant = campaign_of(settling=guess), Lagging(lags, seed)
    history = plant.operate(campaign, until=8)
    assert gap(campaign.recommend()) < 0.1
    assert plant.truth["g"].max() < 1.05
    assert "a move teaches more" in set(history["ended"])
    assert history["duration"].sum() == pytest.approx(history["time"].iloc[-1], abs=2 * STEP)


@pytest.mark.parametrize("seed", range(3))
def test_a_run_has_the_steady_state_that_the_plant_never_reached(seed):
    plant = Lagging(seed=seed)
    history = plant.operate(campaign_of(), until=6)[:-2]
    truth = steady_states(history, "y")
    errors = history["y"] - truth
    last_samples = np.interp(history["time"], plant.truth["time"], plant.truth["y"])
    assert np.abs(errors).max() < 0.5 * np.abs(last_samples - truth).max()
    assert (np.abs(errors) < 3.5 * history["noise[y]"]).all()


def test_an_ask_returns_the_same_trial_until_the_plant_has_been_there():
    campaign, plant = campaign_of(), Lagging()
    first = campaign.ask(time=0)
    campaign.observe(plant.hold(first.inputs))
    assert campaign.ask() == first
    campaign.observe(plant.hold(first.inputs, 30))
    second = campaign.ask()
    assert second.id == 2

    campaign.observe(plant.hold(first.inputs, 90))  # nobody has entered the set points
    assert campaign.ask().id == 2
    campaign.observe(plant.hold({name: round(value, 2) for name, value in second.inputs.items()}, 70))
    assert campaign.ask().id > 2
    run = campaign.history.set_index("trial").loc[2]
    assert list(run[NAMES]) == pytest.approx([round(value, 2) for value in second.inputs.values()])


def test_a_trend_from_before_the_campaign_is_learned_from_at_once():
    campaign, plant = campaign_of(), Lagging()
    past = [TOY.start, ELSEWHERE, {**ELSEWHERE, "u[1]": 0.3}, {**ELSEWHERE, "u[2]": 0.5}, TOY.start]
    campaign.observe(pd.concat([plant.hold(inputs, 40) for inputs in past]))
    trial = campaign.ask()
    assert gap(trial.inputs) < gap(ELSEWHERE)
    history = campaign.history
    assert (history["kind"] == "past").sum() == 4
    assert list(history["y"]) == pytest.approx(steady_states(history, "y"), abs=0.015)


def test_set_points_that_an_operator_changes_end_the_trial_and_are_learned_from():
    campaign, plant = campaign_of(), Lagging()
    campaign.observe(plant.hold(campaign.ask(time=0).inputs, 10))
    campaign.observe(plant.hold(ELSEWHERE, 150))
    campaign.ask()
    history = campaign.history
    assert history["ended"][0] == "the set points were changed"
    assert list(history[NAMES].iloc[-1]) == pytest.approx(list(ELSEWHERE.values()))
    assert history["y"].iloc[-1] == pytest.approx(TOY.plant(ELSEWHERE)["y"], abs=0.005)


def test_a_ramp_counts_to_its_trial():
    campaign, plant = campaign_of(), Lagging()
    now = np.array(list(TOY.start.values()))
    while plant.now < 8:
        wanted = np.array(list(campaign.ask().inputs.values()))
        for _ in range(5):
            now += (wanted - now) * min(1, 0.015 / max(np.abs(wanted - now).max(), 1e-12))
            campaign.observe(plant.hold(dict(zip(NAMES, now)), 1))
    assert "past" not in set(campaign.history["kind"])
    assert gap(campaign.recommend()) < 0.1


def cliff(inputs, time):
    """The limited output is far steeper than the model says, from the start on."""
    outputs = TOY.plant(inputs)
    return outputs | {"g": outputs["g"] + 40 * max(inputs["u[0]"] - TOY.start["u[0]"], 0) ** 2}


@pytest.mark.parametrize("seed", range(3))
def test_a_trial_ends_before_the_plant_is_far_over_a_limit(seed, caplog):
    campaign, plant = campaign_of(), Lagging(seed=seed, steady=cliff)
    history = plant.operate(campaign, until=4)
    alarm = history[history["ended"] == "heading over limit"].iloc[0]
    would_reach = cliff(alarm, 0)["g"]
    assert would_reach > 1.5
    assert plant.truth["g"].max() - 1 < 0.35 * (would_reach - 1)
    assert alarm["g"] > 1  # what it showed is learned from
    assert "is ended early, since the plant is heading over limit" in caplog.text
    assert plant.truth["g"].tail(60).max() < 1.03


@pytest.mark.parametrize("seed", range(3))
def test_a_strict_limit_holds_in_the_transients_of_a_plant_that_overshoots(seed):
    overshooting = {0.05: 1.6, 0.3: -0.6}
    plant = Lagging(overshooting, seed)
    campaign = campaign_of(TOY.model(overshoot={"limit": 0}))
    plant.operate(campaign, until=8)
    assert plant.truth["g"].max() < 1
    assert gap(campaign.recommend()) < 0.15


def test_another_scheme_gets_the_steady_state_of_each_move():
    history = Lagging(loudness=0.2).operate(campaign_of(scheme=ma.ModifierAdaptation()), until=6)
    assert set(history["ended"]) == {"settled"}
    assert list(history["y"]) == pytest.approx(steady_states(history, "y"), abs=0.003)


def with_feed(swing):
    """Return a campaign in which `b` is a measured disturbance, and samples at the start in which it moves."""
    campaign = campaign_of(TOY.model(uncertain=[("a", 0.2, 0.9)], disturbances=[("b", 0.6, 1.3)]))
    samples = Lagging().hold(TOY.start, 240)
    return campaign, samples.assign(b=swing(samples["time"]))


def test_an_ask_takes_the_level_of_a_disturbance_and_not_its_last_value():
    campaign, samples = with_feed(lambda time: 0.9 + 0.2 * np.cos(2 * np.pi * time / 0.5))
    campaign.observe(samples)
    campaign.ask(disturbances={"b": 1.1})
    campaign.tell(campaign.pending, TOY.plant(campaign.pending.inputs))
    assert campaign.history["b"].iloc[-1] == pytest.approx(0.9, abs=0.03)


def test_a_step_in_a_disturbance_is_followed_at_once():
    campaign, samples = with_feed(lambda time: np.select([time < 1.5, time < 3.8], [0.8, 0.9], 1.1))
    campaign.observe(samples)
    campaign.ask()
    campaign.tell(campaign.pending, TOY.plant(campaign.pending.inputs))
    assert campaign.history["b"].iloc[-1] == pytest.approx(1.1, abs=0.01)


def test_a_late_value_from_the_laboratory_reaches_the_run_in_which_it_was_drawn():
    campaign, plant = campaign_of(), Lagging()
    samples = pd.concat([plant.hold(TOY.start, 60), plant.hold(ELSEWHERE, 150)], ignore_index=True)
    campaign.observe(samples.assign(y=np.nan))
    campaign.ask()
    assert campaign.history["y"].isna().all()
    campaign.observe(samples.iloc[[50]].assign(g=np.nan))
    assert campaign.history["y"][0] == pytest.approx(samples["y"][50])


def test_samples_that_overlap_or_come_one_by_one_give_the_same_campaign():
    plant = Lagging()
    samples = pd.concat([plant.hold(TOY.start, 50), plant.hold(ELSEWHERE, 80)], ignore_index=True)
    whole, pieces = campaign_of(), campaign_of()
    whole.observe(samples.sample(frac=1, random_state=0))
    for end in range(1, len(samples) + 1):
        pieces.observe(samples[max(end - 7, 0) : end])
    assert pieces.ask().inputs == pytest.approx(whole.ask().inputs)


@pytest.mark.parametrize("wrong", [-9999.0, 3.4e38, 50.0])
def test_a_failed_sensors_code_or_a_spike_is_passed_over(wrong):
    campaign, samples = campaign_of(), Lagging().hold(TOY.start, 70)
    samples.loc[40, "y"] = wrong
    campaign.observe(samples)
    campaign.ask()
    assert list(campaign.history["y"]) == pytest.approx(
        [TOY.plant(TOY.start)["y"]] * len(campaign.history), abs=0.005
    )


def test_dates_give_the_trials_that_numbers_give():
    by_numbers = Lagging().operate(campaign_of(), until=2)
    campaign, plant = campaign_of(settling=timedelta(hours=1)), Lagging()
    while plant.now < 2 - STEP / 2:
        samples = plant.hold(campaign.ask().inputs)
        dates = pd.Timestamp("2026-03-01", tz="UTC") + pd.to_timedelta(samples.pop("time"), "h").dt.round("s")
        campaign.observe(samples.set_index(pd.DatetimeIndex(dates)))
    columns = [*NAMES, "duration"]
    assert campaign.history[columns].to_numpy() == pytest.approx(by_numbers[columns].to_numpy(), abs=2e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda samples: samples.drop(columns="g"), "one column for g"),
        (lambda samples: samples.drop(columns="time"), "one column for time"),
        (lambda samples: samples.assign(y="Bad"), "samples of y must be numbers"),
        (lambda samples: samples.assign(time=np.nan), "has no time"),
        (lambda samples: samples.assign(time=pd.Timestamp("2026-03-01")), "number"),
    ],
)
def test_a_malformed_table_is_refused_and_changes_nothing(change, message):
    campaign, samples = campaign_of(), Lagging().hold(TOY.start, 70)
    with pytest.raises(ValueError, match=message):
        campaign.observe(change(samples))
    assert campaign.ask().id == 1


def test_observe_names_the_argument_that_it_needs():
    with pytest.raises(ValueError, match="settling="):
        campaign_of(settling=None).observe(Lagging().hold(TOY.start))


@pytest.mark.parametrize("settling", [0, -1.0, np.nan, np.inf, "24h", True, timedelta(0)])
def test_a_settling_time_must_be_a_positive_number_or_duration(settling):
    with pytest.raises(ValueError, match="settling"):
        campaign_of(settling=settling)


def test_a_campaign_that_is_killed_after_any_call_goes_on_as_it_would_have(tmp_path):
    whole = Lagging().operate(campaign_of(), until=2)
    plant, folder = Lagging(), tmp_path / "0"
    folder.mkdir()
    trial, calls = None, 0
    while plant.now < 2 - STEP / 2:
        with campaign_of(store=folder / "plant.db", settling=None if calls else 1.0) as campaign:
            if calls % 2:
                campaign.observe(plant.hold(trial.inputs))
            else:
                trial = campaign.ask()
            calls += 1
            # A copy of the files of an open store is what a kill leaves.
            folder = shutil.copytree(folder, tmp_path / str(calls))
            resumed = campaign.history
    columns = [*NAMES, "y", "g", "noise[y]", "duration"]
    assert len(whole) > 3
    assert resumed[columns].to_numpy() == pytest.approx(whole[columns].to_numpy(), rel=1e-6)


def test_the_batches_are_kept_and_not_the_samples(tmp_path):
    def size(samples_per_step):
        path, plant = tmp_path / f"{samples_per_step}.db", Lagging()
        samples = plant.hold(TOY.start, 600)
        dense = samples.loc[samples.index.repeat(samples_per_step)]
        with campaign_of(store=path) as campaign:
            campaign.observe(dense.assign(time=np.arange(len(dense)) * STEP / samples_per_step))
        return path.stat().st_size

    assert size(30) < 1.2 * size(1)


def test_a_gap_in_the_samples_or_a_failed_run_does_not_end_the_campaign(caplog):
    campaign, plant = campaign_of(), Lagging()
    plant.operate(campaign, until=1.5)
    plant.hold(campaign.ask().inputs, 300)
    plant.operate(campaign, until=8)
    campaign.fail(campaign.ask(), "trip")
    plant.operate(campaign, until=12)
    assert gap(campaign.recommend()) < 0.1
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]


def test_the_benefit_counts_each_run_for_as_long_as_it_lasted():
    campaign = campaign_of()
    history = Lagging().operate(campaign, until=5)
    gains = TOY.plant(TOY.start)["y"] - steady_states(history, "y")
    assert campaign.benefit()["total"].iloc[-1] == pytest.approx(gains @ history["duration"], rel=0.05)
