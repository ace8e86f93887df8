"""Disturbances, time and missing values, on plants whose optimum is known in closed form."""

import logging
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from heater import heater, plant
from inside import context_of

import pyomo_ma as ma
from pyomo_ma.campaign.campaign import loop_of

START = {"heat": 2.0}
SCHEMES = [ma.Auto(), ma.ModifierAdaptation(), ma.GaussianProcess()]


def advance(campaign, ambients, **changes):
    for ambient in ambients:
        trial = campaign.ask(disturbances={"ambient": ambient})
        campaign.tell(trial, plant(trial.inputs, ambient, **changes))
    return campaign.history


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_perfect_model_has_no_mismatch_whatever_the_disturbance(scheme):
    m = heater()
    campaign = ma.Campaign(m, scheme, start=START)
    compiled = loop_of(campaign).problem.layout.compiled
    history = advance(campaign, [0.5] * 6 + [1.0] * 4 + [0.7] * 4)
    assert history["ambient"].tolist() == [0.5] * 6 + [1.0] * 4 + [0.7] * 4
    assert history["mismatch[T]"].abs().max() < 1e-9
    assert history["T"].iloc[-1] == pytest.approx(3, abs=0.06)
    assert loop_of(campaign).problem.layout.compiled is compiled and m.ambient.value == 0.5


def test_the_default_learns_how_the_mismatch_depends_on_a_disturbance():
    campaign = ma.Campaign(heater(), start=START)
    advance(campaign, [0.2, 0.2, 0.9, 0.9, 0.4, 0.4, 0.7, 0.7], gain=1.5)
    assert campaign.ask(disturbances={"ambient": 0.55}).inputs["heat"] == pytest.approx(
        3 - 1.5 * 0.55, abs=0.02
    )


def test_a_disturbance_forces_a_move_beyond_the_trust_region():
    campaign = ma.Campaign(heater(trust_region=0.05), start={"heat": 2.4})
    history = advance(campaign, [0.5] * 5 + [1.5])
    assert history["T"].iloc[-1] <= 3.01 and history["heat"].diff().iloc[-1] < -0.99
    assert history["status"].iloc[-1].startswith("forced")
    # The way back only gains, so it keeps to the trust region.
    assert advance(campaign, [0.5])["heat"].diff().iloc[-1] == pytest.approx(0.2)


def test_a_stale_trial_is_replaced_and_a_flicker_is_not_stale():
    campaign = ma.Campaign(heater(), start=START)
    advance(campaign, [0.5] * 4)
    first = campaign.ask(disturbances={"ambient": 0.6})
    assert campaign.ask() == first == campaign.ask(disturbances={"ambient": 0.601})
    second = campaign.ask(disturbances={"ambient": 0.9})
    assert second.id == first.id + 1 and second.inputs["heat"] <= 2.1
    campaign.tell(first, plant(first.inputs, 0.6))
    assert campaign.history["ambient"].iloc[-1] == 0.6 and campaign.pending == second


def test_constraints_and_bounds_on_the_inputs_follow_a_disturbance():
    m = heater(transform=False)
    m.supply = pyo.Constraint(expr=m.heat <= 2.5 * m.ambient + 0.2)
    m.heat.setlb(m.ambient)
    pyo.TransformationFactory("ma.directional").apply_to(
        m, inputs=m.heat, outputs=m.T, disturbances=(m.ambient, 0, 1)
    )
    history = advance(ma.Campaign(m, start={"heat": 1.0}), [0.5, 0.5, 0.1, 0.1])
    assert history["heat"].tolist()[2:] == pytest.approx([0.45, 0.45])


@pytest.mark.parametrize("scheme", SCHEMES[:2])
def test_an_undeclared_condition_keeps_its_value_in_earlier_runs(scheme, caplog, tmp_path):
    def reopened(ambient):
        m = heater(disturbances=None)
        m.ambient = ambient
        return ma.Campaign(m, scheme, start=START, store=tmp_path / "plant.db")

    for ambient in (0.5, 1.0, 0.8):
        with reopened(ambient) as campaign:
            history = campaign.run(lambda inputs, ambient=ambient: plant(inputs, ambient), 5)
    assert history["ambient"].tolist() == [0.5] * 5 + [1.0] * 5 + [0.8] * 5
    assert np.abs([run.mismatch for run in context_of(campaign).runs]).max() < 1e-9
    (warning,) = [message for message in caplog.messages if "ambient has changed" in message]
    assert "`disturbances`" in warning and "`uncertain`" in warning


def test_prices_and_uncertain_parameters_still_revalue_earlier_runs(caplog):
    m = heater(disturbances=None, uncertain=[("ambient", 0, 1)])
    campaign = ma.Campaign(m, start=START)
    campaign.run(lambda inputs: plant(inputs, 0.5), 2)
    m.ambient, m.price = 0.75, 2.0
    first = context_of(campaign).runs[0]
    assert (first.mismatch[0], first.values[0]) == pytest.approx((-0.25, -4.0))
    assert not caplog.messages


def test_it_keeps_ahead_of_a_limit_that_creeps():
    campaign, rng, true = ma.Campaign(heater(), start=START, noise={"T": 0.003}), np.random.default_rng(0), []
    for k in range(40):
        trial = campaign.ask()
        true.append(plant(trial.inputs, 0.5, offset=0.02 * k)["T"])
        campaign.tell(trial, {"T": true[-1] + 0.003 * rng.standard_normal()})
    assert np.abs(np.array(true[12:]) - 3).max() < 0.015  # less than it creeps in one run
    assert not campaign.history["set_aside"].any()
    assert plant(campaign.best or campaign.recommend(), 0.5, offset=0.02 * 40)["T"] < 3.03


def test_the_best_run_holds_for_todays_disturbances():
    campaign = ma.Campaign(heater(), start=START)
    advance(campaign, [0.9] * 5 + [0.2] * 5)
    assert campaign.best["heat"] == pytest.approx(2.8, abs=0.03)
    campaign.ask(disturbances={"ambient": 0.85})
    assert 2.0 <= campaign.best["heat"] <= 2.15


def test_old_history_counts_for_less_than_new():
    def doubt(days):
        now, heats = datetime(2026, 3, 1), np.linspace(1, 2.4, 12)
        times = [now - timedelta(days=days, hours=12 - k) for k in range(12)]
        campaign = ma.Campaign(heater(disturbances=None), noise={"T": 0.003})
        campaign.add_runs(pd.DataFrame({"heat": heats, "T": heats + 0.5, "time": times}))
        trial = campaign.ask(time=now)
        assert campaign.history["time"].tolist() == times
        return campaign.predict(trial.inputs).loc["T", "std"]

    assert doubt(300) > 10 * doubt(0)


def test_bad_disturbances_and_times_are_refused():
    campaign = ma.Campaign(heater(), start=START)
    for arguments, message in [
        ({"disturbances": {"wind": 1}}, "wind is unknown"),
        ({"disturbances": {"ambient": np.nan}}, "not a finite number"),
        ({"time": "noon"}, "number or a datetime"),
    ]:
        with pytest.raises(ValueError, match=message):
            campaign.ask(**arguments)
    trial = campaign.ask(time=3)
    with pytest.raises(ValueError, match="times are numbers"):
        campaign.tell(trial, {"T": 2.5}, time=datetime(2026, 1, 1))
    with pytest.raises(ValueError, match="declares none"):
        ma.Campaign(heater(disturbances=None)).ask(disturbances={"ambient": 1})
    with pytest.raises(ValueError, match="`uncertain` too"):
        heater(uncertain=[("ambient", 0, 1)])


def test_a_late_value_gives_the_same_run_as_a_prompt_one(tmp_path):
    prompt = ma.Campaign(heater(), start=START)
    prompt.tell(prompt.ask(), {"T": 2.6})
    with ma.Campaign(heater(), start=START, store=tmp_path / "plant.db") as late:
        late.tell(late.ask(), {"T": None})
        assert late.history["T"].isna().all() and not late.history["failed"].any() and late.best is None
    with ma.Campaign(heater(), store=tmp_path / "plant.db") as late:
        late.amend(1, {"T": 2.6})
        with pytest.raises(ValueError, match="already has a value for T"):
            late.amend(1, {"T": 2.7})
        assert late.ask().inputs == prompt.ask().inputs
        with pytest.raises(ValueError, match="no measurements to amend"):
            late.amend(2, {"T": 2.7})
    pd.testing.assert_frame_equal(late.history, prompt.history)
    assert late.record["event"].tolist() == ["asked", "told", "amended", "asked"]


def test_with_no_value_yet_it_does_not_move_toward_the_limit():
    history = ma.Campaign(heater(), start=START).run(lambda _: {"T": None}, 4)
    assert history["heat"].tolist() == pytest.approx([2.0] * 4, abs=0.02)


def test_it_grows_careful_about_a_limit_that_it_has_not_seen():
    campaign = ma.Campaign(heater(), start=START)
    seen = campaign.run(lambda inputs: plant(inputs, 0.5), 8)["heat"].iloc[-1]
    history = campaign.run(lambda _: {"T": None}, 25)
    assert seen == pytest.approx(2.5, abs=1e-3) and history["heat"].iloc[-1] < seen - 0.02
    assert history["radius"].dropna().eq(0.25).all()


def test_a_scheme_that_needs_the_value_repeats_its_trial():
    def lossy(inputs, calls=iter(range(99))):  # noqa: B008
        return {"T": None} if next(calls) % 3 == 1 else plant(inputs, 0.5, offset=0.2)

    whole = ma.Campaign(heater(), ma.ModifierAdaptation(), start=START).run(
        lambda u: plant(u, 0.5, offset=0.2), 6
    )
    history = ma.Campaign(heater(), ma.ModifierAdaptation(), start=START).run(lossy, 9)
    assert history.dropna(subset="T")["heat"].tolist() == pytest.approx(whole["heat"].tolist())
    assert history["status"][2] == "waiting for T: repeating trial 2"


def test_a_run_with_more_noise_counts_for_less():
    campaign = ma.Campaign(heater(), start=START, noise={"T": 0.01})
    for value, noise in [(2.5, None), (2.56, {"T": 0.03})]:
        campaign.tell(campaign.ask(), {"T": value}, inputs=START, noise=noise)
    assert campaign.predict(START).loc["T", "mean"] == pytest.approx(2.506, abs=0.001)  # weights 9 to 1
    assert campaign.history["noise[T]"].iloc[1] == 0.03


def test_an_empty_cell_in_past_runs_is_a_value_that_was_not_measured():
    campaign = ma.Campaign(heater())
    table = pd.DataFrame({"heat": [1.0, 2.0], "ambient": [0.1, 0.9], "T": [1.1, np.nan], "time": [5, 6]})
    assert [campaign.add_runs(rows) for rows in (table, table, table.fillna(2.9))] == [2, 0, 0]
    assert campaign.history["mismatch[T]"].tolist() == pytest.approx([0, 0])


def test_a_tenfold_slip_warns_at_once_and_is_not_the_best_run(caplog):
    m = heater(transform=False)
    m.gain.expr = m.heat - 0.5 * m.T
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=m.heat, outputs=m.T)
    campaign = ma.Campaign(m, ma.ModifierAdaptation(), start=START)
    campaign.run(lambda inputs: plant(inputs, 0.5), 4)
    best = campaign.best
    with caplog.at_level(logging.WARNING):
        trial = campaign.ask()
        campaign.tell(trial, {"T": plant(trial.inputs, 0.5)["T"] / 10})
    (warning,) = caplog.messages
    assert "Trial 5: T is 0.29" in warning and "withdraw" in warning
    assert campaign.best == best


def test_the_first_trial_warns_if_it_is_the_models_optimum_on_a_limit(caplog):
    ma.Campaign(heater(), start=START).ask()
    assert not caplog.messages
    ma.Campaign(heater()).ask()
    assert "T <= 3" in caplog.text and "`start`" in caplog.text


def test_after_a_failed_start_it_retreats_from_the_limit_in_earnest():
    def tripping(inputs):
        if inputs["heat"] > 1.6:
            raise ma.TrialFailed("tripped")
        return plant(inputs, 0.5)

    assert ma.Campaign(heater()).run(tripping, 2)["heat"].tolist() == pytest.approx([2.5, 1.5])


def test_a_disturbance_that_is_left_out_keeps_its_latest_value(tmp_path):
    def opened():
        m = heater(disturbances=[("ambient", 0, 1), ("price", 0.5, 2)])
        return m, ma.Campaign(m, start=START, store=tmp_path / "plant.db")

    _, campaign = opened()
    with campaign:
        campaign.tell(campaign.ask(disturbances={"ambient": 0.9, "price": 1.5}), {"T": 2.9})
        campaign.tell(campaign.ask(disturbances={"price": 1.2}), {"T": 2.9}, disturbances={"ambient": 0.8})
    m, campaign = opened()
    with campaign:
        campaign.run(lambda inputs: plant(inputs, 0.8), 1)
        campaign.ask(disturbances={"ambient": 0.2})
        campaign.fail(campaign.ask(disturbances={"price": 0.7}))
        m.ambient = 0.6  # a value that is set on the model is the latest too
        history = campaign.run(lambda inputs: plant(inputs, 0.6), 1)
    assert history[["ambient", "price"]].to_numpy().tolist() == [
        [0.9, 1.5],
        [0.8, 1.2],
        [0.8, 1.2],
        [0.2, 0.7],
        [0.6, 0.7],
    ]


@pytest.mark.parametrize("given_to", ["tell", "second ask"])
def test_a_disturbance_that_is_given_after_the_model_was_set_is_the_latest(given_to):
    m = heater()
    campaign, given = ma.Campaign(m, start=START), {"ambient": 0.9}
    trial = campaign.ask(disturbances=given)
    m.ambient = 0.2
    if given_to == "second ask":
        assert campaign.ask(disturbances=given) == trial
    campaign.tell(trial, plant(trial.inputs, 0.9), disturbances=given if given_to == "tell" else None)
    assert campaign.run(lambda inputs: plant(inputs, 0.9), 1)["ambient"].tolist() == [0.9, 0.9]


@pytest.mark.parametrize("time, latest", [(5, 0.9), (-5, 0.4)])
def test_an_imported_disturbance_is_the_latest_if_its_time_is(time, latest):
    campaign = ma.Campaign(heater(), start=START)
    campaign.tell(campaign.ask(disturbances={"ambient": 0.4}, time=0), plant(START, 0.4))
    campaign.add_runs(pd.DataFrame([START | {"ambient": 0.9, "time": time} | plant(START, 0.9)]))
    campaign.fail(campaign.ask(time=6))
    assert campaign.history["ambient"].iloc[-1] == latest


@pytest.mark.parametrize("factor", [0.1, 10, 0])
@pytest.mark.parametrize("scheme", SCHEMES[:2])
def test_a_slip_is_judged_by_the_plant_and_not_by_a_model_that_is_far_off(scheme, factor, caplog):
    campaign, heats = ma.Campaign(heater(), scheme, start=START), np.linspace(1, 2, 12)
    readings = 100 * heats * np.where(np.arange(12) == 7, factor, 1)
    campaign.add_runs(pd.DataFrame({"heat": heats, "ambient": 0.5, "T": readings}))
    campaign.tell(campaign.ask(), {"T": 200.0}, inputs=START)
    slips = [message for message in caplog.messages if "was expected. If" in message]
    assert len(slips) == 1 and slips[0].startswith("Trial 8: T is") and "about 163.6" in slips[0]
