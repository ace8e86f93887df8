"""The parameters are estimated, and carry the measurements to what nothing measures."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy.optimize import least_squares
from tube import HOTTEST, NOISE, SENSORS, START, operate, temperatures, tube

import pyomo_ma as ma

BOTH = (("release", 4, 14), ("cooling", 0.3, 1.3))


def opened(model=None, scheme=None, **arguments):
    return ma.Campaign(model or tube(), scheme, start=START, noise=NOISE, **arguments)


@pytest.mark.parametrize("scheme", [None, ma.ModifierAdaptation()])
@pytest.mark.parametrize(("seed", "release", "cooling"), [(0, 6.0, 0.45), (1, 12.0, 1.2), (2, 5.0, 0.6)])
def test_the_estimate_is_that_of_nonlinear_least_squares(scheme, seed, release, cooling):
    model = tube(BOTH)
    campaign = opened(model, scheme)
    operate(campaign, 15, release, cooling, seed)
    history = campaign.history

    def residuals(values):
        fitted = temperatures({"feed": history["feed"]}, *values)
        return np.concatenate([(history[name] - fitted[name]) / NOISE[name] for name in SENSORS])

    fit = least_squares(residuals, [release, cooling])
    deviations = np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))
    table = campaign.parameters()
    assert list(table.index) == ["release", "cooling"] and table["nominal"].tolist() == [9.0, 0.8]
    assert (np.abs(table["estimate"] - fit.x) < table["std"]).all() and table["identified"].all()
    # It allows for ageing and for a wrong structure, so it is less sure than least squares, but not by much.
    assert (0.9 * deviations < table["std"]).all() and (table["std"] < 5 * deviations).all()
    assert (model.release.value, model.cooling.value) == (9.0, 0.8)


def test_before_any_run_a_parameter_has_the_spread_of_its_range():
    row = opened().parameters().loc["release"]
    assert row.tolist() == pytest.approx([9.0, 9.0, 5 / np.sqrt(3), False])


def test_a_parameter_that_moves_no_output_stays_untold():
    campaign = opened(tube([("release", 4, 14), ("price", 0.5, 1.5)]))
    operate(campaign, 8, 6.0)
    table = campaign.parameters()
    assert table.loc["price"].tolist() == pytest.approx([1.0, 1.0, 0.5 / np.sqrt(3), False])
    assert table.loc["release", "identified"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("release", [5.5, 13.0])
def test_an_unmeasured_limit_is_reached_and_kept(release, seed):
    campaign = opened()
    hot_spots = operate(campaign, 15, release, seed=seed)
    assert hot_spots.max() < HOTTEST + 0.5 and hot_spots[-1] > HOTTEST - 0.5
    # The history and the advice go by the estimate too, and not by the model, which is 20 to 35 K off.
    assert campaign.history["excess[hot_spot]"].iloc[-1] == pytest.approx(hot_spots[-1] - HOTTEST, abs=0.3)
    assert temperatures(campaign.recommend(), release)["T[middle]"] == pytest.approx(HOTTEST, abs=0.5)
    assert HOTTEST - 15 < temperatures(campaign.best, release)["T[middle]"] < HOTTEST + 0.2
    assert "Nothing more" not in str(campaign.ask())


@pytest.mark.parametrize("seed", range(3))
def test_a_drifting_parameter_is_followed(seed):
    campaign = opened()
    hot_spots = operate(campaign, 70, lambda trial: 6 + 0.02 * trial, seed=seed)
    assert campaign.parameters().loc["release", "estimate"] == pytest.approx(6 + 0.02 * 71, abs=0.06)
    assert np.abs(hot_spots[20:] - HOTTEST).max() < 1.5


@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_structure_widens_the_intervals(seed):
    """The cooling differs too, but is not declared. The limit is then kept at a distance."""
    right, wrong = opened(), opened()
    operate(right, 15, 6.0, seed=seed)
    hot_spots = operate(wrong, 15, 6.0, cooling=0.4, seed=seed)
    assert wrong.parameters().loc["release", "std"] > 10 * right.parameters().loc["release", "std"]
    inputs = wrong.recommend()
    mean, std = wrong.predict(inputs, also="T[middle]").loc["T[middle]"]
    assert abs(mean - temperatures(inputs, 6.0, 0.4)["T[middle]"]) < 2 * std
    assert hot_spots.max() < HOTTEST + 0.5


def test_with_nothing_to_go_on_the_limit_stays_at_the_models_value_and_that_is_said(caplog):
    campaign = opened(tube(uncertain=()))
    operate(campaign, 12, 6.0)
    trial = campaign.ask()
    assert temperatures(trial.inputs, 9.0)["T[middle]"] == pytest.approx(HOTTEST, abs=0.01)
    assert "hot_spot, which is not measured, and the runs give nothing" in caplog.text
    assert "without measuring hot_spot" in str(trial) and "Nothing more" not in str(trial)
    mean, std = campaign.predict(trial.inputs).loc["hot_spot"]
    assert abs(mean - temperatures(trial.inputs, 6.0)["T[middle]"]) < 2 * std


def test_any_quantity_is_predicted():
    model = tube()
    campaign = opened(model)
    operate(campaign, 12, 6.0)
    inputs = {"feed": 5.0}
    true = temperatures(inputs, 6.0)
    true |= {"span": true["T[outlet]"] - true["T[inlet]"], "feed": 5.0}
    table = campaign.predict(inputs, also=[model.T[:], "span", model.feed])
    assert list(table.index) == [*SENSORS, "profit", "hot_spot", "T[middle]", "span", "feed"]
    for name, value in true.items():
        assert abs(table.loc[name, "mean"] - value) <= 3 * table.loc[name, "std"] < 1.5
    assert table.loc["feed", "std"] == 0
    with pytest.raises(ValueError, match=r"also: .* no component named 'Tmiddle'"):
        campaign.predict(inputs, also="Tmiddle")


def test_the_block_agrees_with_the_plant_at_the_users_own_params():
    model = tube()
    campaign = opened(model)
    operate(campaign, 10, 6.0)
    campaign.ask()
    center = {"feed": model.ma.center["feed"].value}
    mismatch = temperatures(center, 6.0)["T[outlet]"] - temperatures(center, 9.0)["T[outlet]"]
    assert pyo.value(model.ma.zeroth_order["T[outlet]"]) == pytest.approx(mismatch, abs=0.2)


@pytest.mark.parametrize("stop", [2, 5, 9])
def test_a_resumed_campaign_is_calibrated_to_the_same_digits(stop, tmp_path):
    whole = opened(tube(BOTH))
    operate(whole, 12, 6.0, 0.5)
    with opened(tube(BOTH), store=tmp_path / "tube.db") as first:
        operate(first, stop, 6.0, 0.5)
        first.parameters()
    with opened(tube(BOTH), store=tmp_path / "tube.db") as second:
        operate(second, 12 - stop, 6.0, 0.5)
    assert second.history["feed"].tolist() == whole.history["feed"].tolist()
    assert second.parameters().equals(whole.parameters())


def test_an_import_is_calibrated_at_once():
    table = {"feed": np.linspace(1, 6, 30)}
    measured = temperatures(table, 5.0, 0.4)
    campaign = opened(tube(BOTH))
    campaign.add_runs(pd.DataFrame(table | {name: measured[name] for name in SENSORS}))
    assert campaign.parameters()["estimate"].tolist() == pytest.approx([5.0, 0.4], rel=0.01)


@pytest.mark.parametrize("seed", range(2))
def test_a_range_that_the_runs_refute_gives_way_with_a_warning(seed, caplog):
    campaign = opened(tube([("release", 8, 10)]))
    hot_spots = operate(campaign, 15, 11.5, seed=seed)
    assert campaign.parameters().loc["release", "estimate"] == pytest.approx(11.5, abs=0.05)
    assert hot_spots[-1] == pytest.approx(HOTTEST, abs=0.5) and "outside its declared range" in caplog.text
