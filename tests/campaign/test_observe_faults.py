"""A campaign that learns from the trend, while sensors, clocks and control systems misbehave."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from lagging import STEP, Lagging
from paths import RELEASES, released_store
from toy import NAMES, Toy, true_optimum

import pyomo_ma as ma
from pyomo_ma.schemes.base import Proposal, Scheme

TOY = Toy()
ELSEWHERE = dict(zip(NAMES, [0.4, 0.5, 0.3]))


def campaign_of(model=None, **options):
    return ma.Campaign(model or TOY.model(), **{"start": TOY.start, "settling": 1.0, **options})


def gap(inputs):
    best = true_optimum()[1]
    return (TOY.plant(inputs)["y"] - best) / (TOY.plant(TOY.start)["y"] - best)


def operate(campaign, plant, until, applied=dict, shown=pd.DataFrame):
    """Ask and observe. The plant runs at the `applied` set points, and the campaign gets the samples as `shown`."""
    while plant.now < until - STEP / 2:
        campaign.observe(shown(plant.hold(applied(campaign.ask().inputs))))


def steep(inputs, time):
    outputs = TOY.plant(inputs)
    return outputs | {"g": outputs["g"] + 36 * max(inputs["u[0]"] - 0.3, 0) ** 2}


@pytest.mark.parametrize(("seed", "reading"), [(0, 32767.0), (1, 100.0), (2, 0.0), (3, -50.0)])
def test_a_sensor_that_fails_for_a_while_costs_neither_the_limit_nor_the_gain(seed, reading):
    campaign, plant = campaign_of(), Lagging(seed=seed)
    operate(campaign, plant, 3)
    operate(campaign, plant, 3.25, shown=lambda samples: samples.assign(g=reading))
    operate(campaign, plant, 9)
    assert plant.truth["g"].max() < 1.02
    assert gap(campaign.recommend()) < 0.05


@pytest.mark.parametrize("seed", range(2))
def test_the_limits_are_watched_where_a_clamped_input_leaves_the_plant(seed, caplog):
    plant = Lagging(seed=seed, steady=steep)
    operate(campaign_of(), plant, 4, applied=lambda inputs: inputs | {"u[2]": min(inputs["u[2]"], 0.2)})
    assert (plant.truth["g"] > 1.02).sum() * STEP < 0.6
    assert "did not take the value of u[2]" in caplog.text


def test_coarse_rounding_does_not_stall_the_campaign():
    campaign = campaign_of()
    operate(campaign, Lagging(), 8, applied=lambda u: {name: round(20 * u[name]) / 20 for name in u})
    assert campaign.history.query("kind != 'past'")["time"].max() > 6


def test_set_points_that_nobody_enters_are_pointed_out(caplog):
    operate(campaign_of(), Lagging(), 2, applied=lambda inputs: TOY.start)
    assert caplog.text.count("have not shown the set points of trial 2") == 1


def test_one_sample_from_the_far_future_is_passed_over(caplog):
    campaign, plant = campaign_of(), Lagging()
    operate(campaign, plant, 1)
    samples = plant.hold(campaign.ask().inputs)
    samples.loc[2, "time"] += 365
    for _ in range(2):  # as when the tables overlap
        campaign.observe(samples)
    operate(campaign, plant, 3)
    assert "far ahead of all others" in caplog.text
    assert 2 < campaign.history["time"].max() < 3.01


def test_the_trend_goes_on_after_a_long_shutdown_which_is_no_part_of_any_run():
    campaign, plant = campaign_of(), Lagging()
    operate(campaign, plant, 1)
    while plant.now < 3:
        samples = plant.hold(campaign.ask().inputs, 1)
        campaign.observe(samples.assign(time=samples["time"] + 100))
    assert campaign.history["time"].max() > 102
    assert campaign.history["duration"].sum() < 3.01


def test_a_withdrawn_trial_keeps_its_place_in_the_trend():
    campaign, plant = campaign_of(), Lagging()
    operate(campaign, plant, 2)
    trial = campaign.ask()
    campaign.observe(pd.concat([plant.hold(trial.inputs, 20), plant.hold(TOY.start, 300)]))
    campaign.withdraw(trial.id)
    operate(campaign, plant, 13)
    past = campaign.history.query("kind == 'past'")
    assert list(past["y"]) == pytest.approx([TOY.plant(TOY.start)["y"]] * len(past), abs=0.02)
    assert len(past) > 3


def test_the_first_step_of_a_disturbance_is_followed_at_once():
    campaign = campaign_of(TOY.model(uncertain=[("a", 0.2, 0.9)], disturbances=[("b", 0.6, 1.3)]))
    samples = Lagging().hold(TOY.start, 240)
    noise = 0.005 * np.random.default_rng(0).standard_normal(len(samples))
    campaign.observe(samples.assign(b=np.where(samples["time"] < 3.85, 0.9, 1.2) + noise))
    trial = campaign.ask()
    campaign.tell(trial, TOY.plant(trial.inputs))
    assert campaign.history["b"].iloc[-1] == pytest.approx(1.2, abs=0.02)


def test_a_disturbance_that_has_never_had_a_value_is_named(caplog):
    campaign = campaign_of(TOY.model(uncertain=[("a", 0.2, 0.9)], disturbances=[("b", 0.6, 1.3)]))
    campaign.observe(Lagging().hold(TOY.start).assign(b=np.nan))
    assert "No sample has had a value of b" in caplog.text


@pytest.mark.parametrize("seed", range(2))
def test_the_moves_between_rare_samples_are_not_taken_for_noise(seed):
    def with_laboratory(samples):
        return samples.assign(g=samples["g"].where(np.round(samples["time"] / STEP) % 120 == 0))

    campaign, plant = campaign_of(), Lagging(seed=seed)
    operate(campaign, plant, 12, shown=with_laboratory)
    assert gap(campaign.recommend()) < 0.8  # after six samples
    assert plant.truth["g"].max() < 1.05


def test_an_earlier_trend_that_ends_away_from_the_start_is_kept_when_the_start_fails():
    campaign, plant = campaign_of(), Lagging()
    campaign.observe(pd.concat([plant.hold(TOY.start, 100), plant.hold(ELSEWHERE, 100)]))
    campaign.fail(campaign.ask())
    assert (campaign.history["kind"] == "past").sum() >= 3


def test_past_runs_keep_no_times_of_another_kind_than_the_settling_time(caplog):
    campaign = campaign_of(settling=timedelta(hours=1))
    campaign.add_runs(Lagging().hold(TOY.start, 2))
    assert "times are ignored" in caplog.text
    samples = Lagging().hold(TOY.start, 200)
    campaign.observe(samples.assign(time=pd.Timestamp("2026-03-01") + pd.to_timedelta(samples["time"], "h")))
    campaign.ask()
    assert list(campaign.history["time"].isna()[:3]) == [True, True, False]


@pytest.mark.parametrize("number", RELEASES)
def test_a_released_store_goes_on_without_waiting(number, tmp_path):
    plant = Lagging()
    with ma.Campaign(TOY.model(), store=released_store("auto", tmp_path, number), settling=1.0) as campaign:
        before, pending = campaign.history, campaign.pending
        plant.hold(pending.inputs, 120)
        operate(campaign, plant, 4)
        history = campaign.history
    assert history[NAMES][: len(before)].equals(before[NAMES])
    assert history.set_index("trial")["ended"].notna()[pending.id]


@pytest.mark.parametrize("seed", range(2))
def test_a_window_that_begins_in_a_transient_does_not_change_the_steady_states(seed, monkeypatch):
    monkeypatch.setattr("pyomo_ma.campaign.trend.MOST_RUNS", 6)
    campaign, plant = campaign_of(), Lagging(seed=seed)
    far = dict(zip(NAMES, [0.9, 0.9, 0.9]))
    for inputs in [TOY.start, far] * 12:
        campaign.observe(plant.hold(inputs, 20))
        campaign.ask()
    history = campaign.history
    truth = np.array([TOY.plant(run)["g"] for run in history.to_dict("records")])
    assert (np.abs(history["g"] - truth) < 3.5 * history["noise[g]"]).all()


@pytest.mark.parametrize("seed", range(2))
def test_after_two_alarms_in_a_row_the_plant_goes_back_to_where_it_kept_its_limits(seed):
    def cliff(inputs, time):
        distance = np.linalg.norm([inputs[name] - TOY.start[name] for name in NAMES])
        return TOY.plant(inputs) | {"g": 0.61 + 100 * distance**2}  # every direction leads far over the limit

    campaign, plant = campaign_of(), Lagging(seed=seed, steady=cliff)
    operate(campaign, plant, 4)
    history = campaign.history
    returns = history[history["status"].str.contains("returning to safe")]
    assert history["ended"][returns.index[0] - 2 : returns.index[0]].str.startswith("heading over").all()
    assert list(returns[NAMES].iloc[0]) == pytest.approx(list(TOY.start.values()))
    assert (returns["ended"] == "settled").all()


class Stubborn(Scheme):
    """It asks for the same long move whatever it is told."""

    def propose(self, problem, runs, state, rng):
        return Proposal(problem.start + [0.4, 0, 0] if runs else problem.start)


def test_after_a_return_the_moves_begin_at_half_their_length():
    def wall(inputs, time):
        beyond = max(inputs["u[0]"] - TOY.start["u[0]"] - 0.3, 0)
        return TOY.plant(TOY.start) | {"g": TOY.plant(TOY.start)["g"] + 20 * beyond}

    campaign, plant = campaign_of(scheme=Stubborn()), Lagging(steady=wall)
    operate(campaign, plant, 6)
    history = campaign.history
    back = history.index[history["status"].str.contains("returning to safe", na=False)][0]
    moves = history["u[0]"].diff()
    assert moves[back] < -0.1
    assert moves[back + 1] == pytest.approx(-moves[back] / 2)
    assert "longer moves" in history["moved_for"][back + 1]
