"""`predict`, `recommend`, `benefit` and the explanation of a trial, against the plant's own equations."""

import json
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from heater import heater, plant
from toy import NAMES, START, Toy, true_optimum, true_outputs

import pyomo_ma as ma
from pyomo_ma.campaign.explanation import estimate, rounded

TOY = Toy()
BEST_INPUTS, BEST_COST = true_optimum()


def ran(scheme=None, runs=16, toy=TOY, **options):
    campaign = ma.Campaign(toy.model(**options), scheme, start=toy.start, noise=toy.noise)
    for _ in range(runs):
        trial = campaign.ask()
        campaign.tell(trial, toy.measure(trial))
    return campaign


@pytest.mark.parametrize(
    ("scheme", "formulation"),
    [(None, "output"), (ma.ModifierAdaptation(), "output"), (ma.ModifierAdaptation(), "standard")],
)
def test_advice_is_true_to_the_plant_and_changes_nothing(scheme, formulation):
    campaign = ran(scheme, formulation=formulation)
    record, recommended = campaign.record, campaign.recommend()
    true = true_outputs(list(recommended.values()))
    assert true["y"] < BEST_COST + 0.01 and true["g"] < 1.005

    predicted = campaign.predict(recommended)
    assert (
        list(predicted.columns) == ["mean", "std"]
        and list(predicted.index[:2]) == ["y", "g"]
        and len(predicted) == 4
    )
    for name, row in zip("ygyg", predicted.itertuples()):
        assert abs(row.mean - true[name]) < 3 * row.std < 0.03

    gains = true_outputs(START)["y"] - np.array(
        [true_outputs(u)["y"] for u in campaign.history[NAMES].to_numpy()]
    )
    benefit = campaign.benefit()
    assert benefit["mean"].to_numpy() == pytest.approx(gains, abs=0.008)
    assert (
        abs(benefit["total"].iloc[-1] - gains.sum()) < 3 * benefit["total_std"].iloc[-1] < 0.1 * gains.sum()
    )
    assert benefit.iloc[0].tolist() == pytest.approx([0, 0, 0, 0], abs=1e-6)

    pd.testing.assert_frame_equal(campaign.record, record)
    assert campaign.ask() == ran(scheme, formulation=formulation).ask()


def test_a_gain_is_positive_for_either_sense_and_against_any_baseline():
    toy = Toy(maximize=True)
    campaign = ran(toy=toy, runs=10)
    assert campaign.benefit()["mean"].iloc[-1] == pytest.approx(
        true_outputs(START)["y"] - BEST_COST, abs=0.015
    )
    against_best = campaign.benefit(dict(zip(NAMES, BEST_INPUTS)))
    assert against_best["mean"].iloc[0] == pytest.approx(BEST_COST - true_outputs(START)["y"], abs=0.015)


def test_the_benefit_leaves_out_what_a_disturbance_gave():
    """The model is right, the profit is 2 T - heat = heat + 2 ambient, and so a run gains its extra heat."""
    m = heater(transform=False)
    m.gain.expr = 2 * m.T - m.heat
    pyo.TransformationFactory("ma.directional").apply_to(
        m, inputs=m.heat, outputs=m.T, disturbances=(m.ambient, 0, 1)
    )
    campaign, rng = ma.Campaign(m, start={"heat": 1.5}), np.random.default_rng(0)
    past = pd.DataFrame({"heat": [1.0], "ambient": 0.5, "T": 1.5})
    campaign.add_runs(past)
    for ambient in np.repeat(rng.uniform(0, 1, 4), 3):
        trial = campaign.ask(disturbances={"ambient": ambient})
        campaign.tell(trial, plant(trial.inputs, ambient))
    assert campaign.benefit()["mean"].tolist() == pytest.approx(
        (campaign.history["heat"][1:] - 1.5).tolist(), abs=0.005
    )
    assert campaign.recommend({"ambient": 0.4})["heat"] == pytest.approx(2.6, abs=0.02)


def test_a_long_campaign_is_summed_in_batches(monkeypatch):
    campaign = ran(runs=14)
    whole = campaign.benefit()
    monkeypatch.setattr("pyomo_ma.advice.benefit.BATCH", 10)
    batched = campaign.benefit()
    assert batched["total"].iloc[-1] == pytest.approx(whole["total"].iloc[-1], rel=0.02)
    assert batched["total_std"].iloc[-1] == pytest.approx(whole["total_std"].iloc[-1], rel=0.3)


def test_the_recommendation_goes_by_all_runs_and_not_by_the_luckiest():
    gaps = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        inputs = BEST_INPUTS + rng.uniform(-0.15, 0.05, (40, 3))
        table = pd.DataFrame([dict(zip(NAMES, u)) | true_outputs(u) for u in inputs])
        campaign = ma.Campaign(TOY.model(), noise={"y": 0.02})
        campaign.add_runs(table.assign(y=table["y"] + 0.02 * rng.standard_normal(40)))
        gaps.append([TOY.plant(chosen)["y"] - BEST_COST for chosen in (campaign.recommend(), campaign.best)])
    recommended, best = np.mean(gaps, axis=0)
    assert recommended < 0.7 * best


def test_before_any_run_there_is_only_the_model():
    campaign = ma.Campaign(heater(), start={"heat": 2})
    predicted = campaign.predict({"heat": 1}, {"ambient": 0.25})
    assert (
        predicted["mean"].to_dict() == pytest.approx({"T": 1.25, "gain": 1}) and predicted.loc["T", "std"] > 1
    )
    assert campaign.recommend() is None and campaign.benefit().empty
    with pytest.raises(ValueError, match="heat is missing"):
        campaign.predict({})


def heater_with_units():
    m, units = pyo.ConcreteModel("<b>Heater</b>"), pyo.units
    m.heat = pyo.Var(bounds=(0, 4), units=units.kW)
    m.T = pyo.Var(bounds=(None, 3), units=units.K)
    m.balance = pyo.Constraint(expr=m.T == m.heat * 2 * units.K / units.kW)
    m.gain = pyo.Objective(expr=5 * m.heat, sense=pyo.maximize)
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=m.heat, outputs=m.T)
    return m


def test_a_trial_says_what_moves_why_and_what_holds_it_back(tmp_path):
    with ma.Campaign(
        heater_with_units(), start={"heat": 0.2}, noise={"T": 0.01}, store=tmp_path / "a.db"
    ) as campaign:
        assert campaign.ask().explanation.purpose == "start"
        campaign.run(lambda inputs: {"T": 2 * inputs["heat"]}, 1)
        trial = campaign.ask()
    step = trial.inputs["heat"] - 0.2
    assert trial.explanation.moves == {"heat": {"from": 0.2, "to": trial.inputs["heat"], "units": "kW"}}
    assert trial.explanation.gain == pytest.approx(5 * step) and trial.explanation.purpose == "earn"
    assert " kW  (from 0.2)" in str(trial) and "90 % interval" in str(trial)
    assert pickle.loads(pickle.dumps(trial)).explanation == trial.explanation

    with ma.Campaign(heater_with_units(), store=tmp_path / "a.db") as campaign:
        assert campaign.ask().explanation == trial.explanation
        campaign.run(lambda inputs: {"T": 2 * inputs["heat"]}, 14)
        held = campaign.ask()
        (limit,) = json.loads(json.dumps(held.explanation.data()))["limits"]
        worth = pytest.approx(2.5, rel=0.02)  # 5 per 2 K
        assert limit == {"limit": "T <= 3", "name": "T", "scale": 3.0, "worth": worth}
        assert held.explanation.purpose == "hold" and "can be held" in str(held)
        assert "easing it by 0.1 K gains about 0.25 kW" in str(held)
        campaign.tell(held, {"T": 3.012})
        assert "T is exceeded by 0.012 K, which is within the noise." in str(campaign.ask())


def test_a_scheme_without_a_surrogate_gets_an_interval_in_a_stored_campaign(tmp_path):
    with ma.Campaign(
        TOY.model(), ma.ModifierAdaptation(), start=TOY.start, store=tmp_path / "a.db"
    ) as campaign:
        campaign.run(TOY.plant, 1)
        assert campaign.ask().explanation.purpose == "learn"
        campaign.run(TOY.plant, 3)
        trial = campaign.ask()
    gain = TOY.plant(TOY.start)["y"] - TOY.plant(trial.inputs)["y"]
    assert abs(trial.explanation.gain - gain) < 3 * trial.explanation.gain_std < gain


def test_numbers_have_the_digits_that_mean_something():
    assert [rounded(81.23456, 0.015), rounded(101325.4, 50), rounded(0.00012345, 2e-6)] == [
        "81.23",
        "101330",
        "0.000123",
    ]
    assert estimate(12.3456, 2.0, "$/h") == "12 $/h (90 % interval 9 to 16)"


def test_a_notebook_shows_names_as_text():
    m = heater(transform=False)
    m.add_component("<script>", pyo.Expression(expr=m.T))
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=m.heat, outputs=m.component("<script>"))
    campaign = ma.Campaign(m, start={"heat": 2})
    campaign.tell(campaign.ask(), {m.component("<script>").name: 2.5})
    trial = campaign.ask()
    assert repr(campaign) == "<Campaign: maximize gain with Auto, 1 runs, trial 2 pending>"
    assert "(from 2)" in trial._repr_html_()
    for page in (campaign._repr_html_(), ma.check(m)._repr_html_()):
        assert "&lt;script&gt;" in page and "<script>" not in page


def test_a_recommendation_stops_short_of_a_trial_that_failed():
    campaign = ran(runs=3)
    runs = campaign.history[NAMES].to_numpy()
    trial = campaign.ask()
    campaign.fail(trial, "the column flooded")
    failed = np.array(list(trial.inputs.values()))
    after = np.array(list(campaign.recommend().values()))
    assert np.linalg.norm(after - failed) >= np.linalg.norm(after - runs, axis=1).min()


def test_a_trial_keeps_its_explanation_apart_from_its_fields():
    trial = ma.Campaign(heater(), start={"heat": 2.0}).ask()
    assert ma.Trial(**json.loads(json.dumps(vars(trial)))) == trial
    assert str(pickle.loads(pickle.dumps(trial))) == str(trial) != repr(trial)
