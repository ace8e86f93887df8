"""Balances name a biased meter, and its values are corrected."""

import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from designs import all_pairs
from inside import context_of
from paths import ROOT

import pyomo_ma as ma

sys.path.append(str(ROOT / "benchmarks"))
from calibration import DEMAND, METERS, START, network

NOISE = 0.003
PLANT = ma.ModelPlant(network(2.1), outputs=METERS)


def opened(declared=True, outputs=METERS, noise=NOISE, scheme=None, **arguments):
    m = network()
    pyo.TransformationFactory("ma.directional").apply_to(
        m, inputs=list(START), outputs=outputs, balances=m.balance if declared else None
    )
    return ma.Campaign(m, scheme, start=START, noise=noise, **arguments)


def operate(campaign, runs, gains=None, seed=0, outputs=METERS):
    for _ in range(runs):
        trial = campaign.ask()
        true, rng = PLANT(trial.inputs), np.random.default_rng([seed, trial.id])
        gain = {name: (gains or {}).get(name, 1.0) for name in outputs}
        campaign.tell(trial, {name: g and g * true[name] * rng.normal(1, NOISE) for name, g in gain.items()})
    return campaign


def suspects(campaign):
    table = campaign.sensors()
    return table.index[table["suspect"]].tolist()


@pytest.mark.parametrize(("seed", "meter"), list(enumerate(METERS)))
@pytest.mark.parametrize(("onset", "noise"), [(0, NOISE), (10, NOISE), (0, None)])
def test_the_biased_meter_is_named_and_the_true_demand_is_met(meter, seed, onset, noise, caplog):
    gain = 1 + 0.04 * (-1) ** seed
    campaign = operate(operate(opened(noise=noise), onset, seed=seed), 20 - onset, {meter: gain}, seed)
    assert suspects(campaign) == [meter] and f"{meter} reads" in caplog.text
    row = campaign.sensors().loc[meter]
    true_bias = (gain - 1) * PLANT(campaign.history[list(START)].iloc[-1].to_dict())[meter]
    assert abs(row["bias"] - true_bias) < 3 * row["bias_std"] < 0.5 * abs(true_bias)
    assert PLANT(campaign.recommend())["product"] == pytest.approx(DEMAND, rel=0.01)
    assert "has changed" not in caplog.text and campaign.history["set_aside"].sum() <= 1


@pytest.mark.parametrize("noise", [NOISE, NOISE / 2, None])
@pytest.mark.parametrize("seed", range(2))
def test_true_meters_are_never_suspected(seed, noise, caplog):
    campaign = operate(opened(noise=noise), 25, seed=seed)
    assert not suspects(campaign) and "balance" not in caplog.text
    true_noise = NOISE * campaign.history[list(METERS)].tail(15).mean()
    assert campaign.sensors()["noise"].to_numpy() == pytest.approx(true_noise, rel=0.55)


def test_values_are_reconciled_by_weighted_least_squares():
    noise = dict(zip(METERS, [0.05, 0.02, 0.08, 0.01, 0.04]))
    campaign = opened(noise=noise)
    true = np.array(list(PLANT(START).values()))
    deviations = np.array(list(noise.values()))
    measured = true + deviations * np.random.default_rng(0).standard_normal((6, 5))
    campaign.add_runs(pd.DataFrame(measured, columns=METERS).assign(**START))
    matrix = np.array([[1, 0, 0, -1, 0], [1, -1, -1, 0, 0], [0, 0, 1, -1, -1]])
    gain = deviations[:, None] ** 2 * matrix.T @ np.linalg.inv(matrix * deviations**2 @ matrix.T)
    expected = measured - (measured - true) @ matrix.T @ gain.T
    assert np.array([run.outputs for run in context_of(campaign).runs]) == pytest.approx(expected, abs=1e-4)
    assert campaign.history[list(METERS)].to_numpy().tolist() == measured.tolist()


def test_meters_that_enter_alike_are_both_suspect(caplog):
    outputs = ["product", "recycle", "purge"]
    campaign = operate(opened(outputs=outputs), 12, {"product": 1.04}, outputs=outputs)
    assert suspects(campaign) == ["product", "purge"] and "among product, purge" in caplog.text
    assert np.isnan(campaign.sensors().loc["recycle", ["bias", "bias_std"]].astype(float)).all()


@pytest.mark.parametrize("scheme", [None, ma.ModifierAdaptation()])
def test_a_sum_that_is_not_declared_is_reported_and_not_enforced(scheme, caplog):
    campaign = operate(opened(declared=False, scheme=scheme), 14, {"product": 1.04})
    assert "declare it in `balances`" in caplog.text and "product" in suspects(campaign)
    assert context_of(campaign).runs[-1].outputs.tolist() == campaign.history[list(METERS)].iloc[-1].tolist()


@pytest.mark.parametrize("gain", [1.3, -2000.0])
def test_one_wild_value_is_no_bias_and_is_not_spread(gain):
    campaign = operate(operate(opened(), 10), 1, {"purge": gain})
    assert not suspects(campaign)
    operate(campaign, 3)
    wild = context_of(campaign).runs[10]
    true = PLANT(dict(zip(START, wild.inputs)))
    assert np.delete(wild.outputs, 4) == pytest.approx(np.delete(list(true.values()), 4), rel=4 * NOISE)
    assert not suspects(campaign) and np.flatnonzero(campaign.history["set_aside"]).tolist() == [10]


def test_a_repaired_meter_is_cleared():
    campaign = operate(opened(), 12, {"product": 1.04})
    assert suspects(campaign) == ["product"]
    assert not suspects(operate(campaign, 8))
    assert PLANT(campaign.recommend())["product"] == pytest.approx(DEMAND, rel=0.01)


def test_a_meter_that_is_read_now_and_then_is_named_too():
    campaign = opened()
    for _ in range(5):
        operate(operate(campaign, 3, {"heavy": None}), 1, {"heavy": 1.05})
    assert "heavy" in suspects(campaign) and "product" not in suspects(campaign)


def test_balances_can_be_declared_for_a_stored_campaign(tmp_path):
    with opened(declared=False, store=tmp_path / "plant.db") as campaign:
        operate(campaign, 14, {"product": 1.04})
        assert PLANT(campaign.recommend())["product"] == pytest.approx(DEMAND / 1.04, rel=0.01)
    with opened(store=tmp_path / "plant.db") as campaign:
        operate(campaign, 4, {"product": 1.04})
        assert PLANT(campaign.recommend())["product"] == pytest.approx(DEMAND, rel=0.01)


def mixer(fraction):
    m = pyo.ConcreteModel()
    m.rich, m.water = pyo.Var(bounds=(1, 5), initialize=2), pyo.Var(bounds=(1, 5), initialize=2)
    m.flow, m.x, m.x_rich = pyo.Var(initialize=4), pyo.Var(initialize=0.3), pyo.Var(initialize=0.6)
    m.source = pyo.Constraint(expr=m.x_rich == fraction - 0.02 * m.rich)
    m.total = pyo.Constraint(expr=m.flow == m.rich + m.water)
    m.solute = pyo.Constraint(expr=m.flow * m.x == m.rich * m.x_rich)
    m.strength = pyo.Constraint(expr=m.x >= 0.2)
    m.cost = pyo.Objective(expr=m.rich + (m.flow - 6) ** 2)
    return m


@pytest.mark.parametrize(("gain", "expected"), [(1.0, []), (1.05, ["x", "x_rich"])])
def test_a_component_balance_closes_however_wrong_the_model_is(gain, expected):
    m, outputs = mixer(0.9), ["flow", "x", "x_rich"]
    pyo.TransformationFactory("ma.directional").apply_to(
        m, inputs=["rich", "water"], outputs=outputs, balances=[m.total, m.solute]
    )
    plant = ma.ModelPlant(mixer(0.6), outputs=outputs, noise=NOISE)
    campaign = ma.Campaign(m, start={"rich": 4, "water": 1.5}, noise=NOISE)
    campaign.run(lambda u: {name: y * (gain if name == "x" else 1) for name, y in plant(u).items()}, 12)
    assert suspects(campaign) == expected


@pytest.mark.parametrize(
    ("reading", "meter", "onset"), all_pairs([0.0, 4.0, -9999.0], ["purge", "mixed"], [0, 8])
)
def test_a_dead_or_frozen_meter_is_named_and_does_no_harm(reading, meter, onset):
    campaign = operate(opened(), onset)
    for _ in range(16 - onset):
        trial = campaign.ask()
        rng = np.random.default_rng(trial.id)
        true = PLANT(trial.inputs)
        assert true["product"] > 0.97 * DEMAND
        campaign.tell(trial, {name: y * rng.normal(1, NOISE) for name, y in true.items()} | {meter: reading})
    assert suspects(campaign) == [meter]
    assert PLANT(campaign.recommend())["product"] == pytest.approx(DEMAND, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_meter_that_the_noise_leaves_out_is_not_taken_for_exact(seed, caplog):
    operate(opened(noise={"product": 0.02, "purge": 0.01}), 12, seed=seed)
    assert "balance" not in caplog.text


def test_a_limit_is_not_judged_by_a_meter_that_is_known_to_read_low():
    campaign = operate(opened(), 20, {"product": 0.96})
    late = campaign.history.tail(8)
    true = [PLANT(inputs)["product"] for inputs in late[list(START)].to_dict("records")]
    assert late["excess[demand]"].tolist() == pytest.approx(DEMAND - np.array(true), abs=0.07)
