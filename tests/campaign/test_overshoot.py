"""`overshoot` says how far beyond a limit a run may go. Every scheme's trials keep to it."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ma as ma

START = {"feed": 1.5, "heat": 0.3}
NOISE = {"product": 0.003, "waste": 0.002}


def reactor(**options):
    m = pyo.ConcreteModel()
    m.feed, m.heat = pyo.Var(bounds=(1, 5), initialize=2), pyo.Var(bounds=(0.1, 1), initialize=0.4)
    m.product, m.waste = pyo.Var(initialize=1), pyo.Var(initialize=0.2)
    m.fouling = pyo.Param(initialize=1.0, mutable=True)
    m.inner = pyo.Var(bounds=(None, 100), initialize=1)
    m.balance = pyo.Constraint(expr=m.product == 3 * m.heat * (m.feed - m.product))
    m.side = pyo.Constraint(expr=m.waste == 0.5 * m.fouling * m.feed * m.heat**2)
    m.unseen = pyo.Constraint(expr=m.inner == m.heat**2)
    m.limit = pyo.Constraint(expr=m.waste <= 0.3)
    m.demand = pyo.Constraint(expr=m.product >= options.pop("demand", 0))
    m.profit = pyo.Objective(expr=6 * m.product - m.feed**2 - 2 * m.heat, sense=pyo.maximize)
    options = {name: value(m) if callable(value) else value for name, value in options.items()}
    return pyo.TransformationFactory("ma.directional").create_using(
        m, inputs=[m.feed, m.heat], outputs=[m.product, m.waste], **options
    )


def plant(u):
    return {"product": 1.1 * u["feed"] * u["heat"] ** 0.5, "waste": 0.62 * u["feed"] ** 1.1 * u["heat"] ** 2}


def operate(model, scheme=None, seed=0, runs=16, start=START):
    """Return the history, with the plant's noise-free waste and profit."""
    campaign, rng = (
        ma.Campaign(model, scheme, start=start, noise=NOISE, seed=seed),
        np.random.default_rng(seed),
    )
    history = campaign.run(lambda u: {name: rng.normal(y, NOISE[name]) for name, y in plant(u).items()}, runs)
    true = plant(history)
    return history.assign(
        true_waste=true["waste"], true_profit=6 * true["product"] - history["feed"] ** 2 - 2 * history["heat"]
    )


def best_profit():
    feed = np.linspace(1, 5, 4001)
    heat = np.sqrt(0.3 / 0.62 / feed**1.1)
    return (6 * plant({"feed": feed, "heat": heat})["product"] - feed**2 - 2 * heat).max()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "scheme", [None, ma.ModifierAdaptation(), ma.GaussianProcess()], ids=["auto", "may", "gp"]
)
def test_no_run_of_any_scheme_crosses_a_strict_limit_and_most_of_the_gain_is_made(scheme, seed):
    history = operate(reactor(overshoot={"limit": 0}), scheme, seed, runs=30)
    assert history["true_waste"].max() <= 0.3
    profits = history["true_profit"]
    assert profits.max() - profits.iloc[0] > 0.9 * (best_profit() - profits.iloc[0])
    if scheme:
        assert set(history["moved_for"].dropna()) == {"limit"}


def test_long_probes_on_both_sides_are_moved_too():
    scheme = ma.ModifierAdaptation(gradient=ma.FiniteDifference(0.08, method="central"))
    history = operate(reactor(overshoot={"limit": 0}), scheme, runs=20)
    assert history["true_waste"].max() <= 0.3
    assert operate(reactor(), scheme, runs=20)["true_waste"].max() > 0.33
    assert history["moved_for"][history["kind"] == "probe"].notna().any()


@pytest.mark.parametrize("seed", range(3))
def test_an_amount_is_kept_and_brings_the_plant_nearer_to_the_limit(seed):
    never, some = (operate(reactor(overshoot={"limit": a}), seed=seed)["true_waste"] for a in (0, 0.02))
    assert some.max() <= 0.32
    assert some[-8:].mean() > never[-8:].mean() + 0.001


@pytest.mark.parametrize("seed", range(3))
def test_a_strict_limit_is_kept_first_when_not_all_can_be(seed):
    start = {"feed": 4.0, "heat": 0.25}
    strict, plain = (
        operate(reactor(demand=3.3, overshoot=each), seed=seed, start=start) for each in ({"limit": 0}, None)
    )
    assert strict["true_waste"].max() <= 0.3 and strict["true_waste"].iloc[-1] > 0.27
    assert plain["true_waste"].iloc[-1] > 0.31


@pytest.mark.parametrize("scheme", [None, ma.GaussianProcess()], ids=["auto", "gp"])
@pytest.mark.parametrize("run, code", [(1, -9999.0), (2, -9999.0), (3, -9999.0), (2, 0.0)])
def test_a_failed_sensor_in_an_early_run_never_leads_over_a_strict_limit(scheme, run, code):
    campaign = ma.Campaign(reactor(overshoot={"limit": 0}), scheme, start=START, noise=NOISE)
    for k in range(1, 16):
        trial = campaign.ask()
        assert plant(trial.inputs)["waste"] <= 0.3
        campaign.tell(trial, plant(trial.inputs) | ({"waste": code} if k == run else {}))
    assert plant(campaign.recommend())["waste"] <= 0.3


def test_an_old_code_does_not_mislead_the_advice_under_another_scheme():
    campaign = ma.Campaign(reactor(), ma.ModifierAdaptation(), start=START, noise=NOISE)
    for k in range(1, 16):
        trial = campaign.ask()
        campaign.tell(trial, plant(trial.inputs) | ({"waste": -9999.0} if k == 2 else {}))
    assert plant(campaign.recommend())["waste"] <= 0.303


def test_a_surprise_beyond_a_strict_limit_is_checked_where_it_would_be_safe_if_true():
    campaign = ma.Campaign(reactor(overshoot={"limit": 0}), start=START, noise=NOISE)
    campaign.run(plant, 12)
    trial = campaign.ask()
    campaign.tell(trial, plant(trial.inputs) | {"waste": 1.2 * plant(trial.inputs)["waste"]})
    assert 1.2 * plant(campaign.recommend())["waste"] <= 0.3
    assert 1.2 * plant(campaign.ask().inputs)["waste"] <= 0.3


@pytest.mark.parametrize("overshoot, is_kept", [(None, True), ({"limit": 0}, False)])
def test_a_pending_trial_is_checked_when_a_store_is_reopened_with_a_strict_limit(
    tmp_path, overshoot, is_kept
):
    scheme = ma.ModifierAdaptation(gradient=ma.FiniteDifference(0.08, method="central"))
    with ma.Campaign(reactor(), scheme, start=START, noise=NOISE, store=tmp_path / "plant.db") as campaign:
        while plant((pending := campaign.ask()).inputs)["waste"] < 0.33:
            campaign.run(plant, 1)
    with ma.Campaign(reactor(overshoot=overshoot), scheme, store=tmp_path / "plant.db") as campaign:
        trial = campaign.ask()
        assert (trial == pending) == is_kept == (plant(trial.inputs)["waste"] > 0.3)
        assert campaign.ask() == trial


@pytest.mark.parametrize(
    "scheme", [None, ma.ModifierAdaptation(), ma.GaussianProcess()], ids=["auto", "may", "gp"]
)
def test_a_real_disturbance_forces_any_scheme_back_within_a_strict_limit_at_once(scheme):
    model = reactor(overshoot={"limit": 0}, trust_region=0.05, disturbances=[("fouling", 0.9, 1.7)])
    campaign = ma.Campaign(model, scheme, start={"feed": 2.0, "heat": 0.46}, noise=NOISE)
    campaign.run(plant, 8)
    assert 1.6 * plant(campaign.ask(disturbances={"fouling": 1.6}).inputs)["waste"] <= 0.3


def test_without_a_start_the_first_trial_keeps_away_from_the_models_limit():
    strict, plain = (ma.Campaign(reactor(overshoot=each)).ask() for each in ({"limit": 0}, None))
    assert plant(strict.inputs)["waste"] < 0.3 < plant(plain.inputs)["waste"]
    assert "to keep within limit" in str(strict)


def test_a_wrapped_default_that_changes_the_set_points_is_checked_again():
    class Bolder(ma.Auto):
        def propose(self, problem, runs, state, rng):
            proposal = super().propose(problem, runs, state, rng)
            return ma.Proposal(**vars(proposal) | {"inputs": proposal.inputs + [0, 0.1 * bool(runs)]})

    assert operate(reactor(overshoot={"limit": 0}), Bolder())["true_waste"].max() <= 0.3


@pytest.mark.parametrize(
    "spelling", [lambda m: {m.limit: 0.0}, lambda m: [(m.limit, 0)], {"limit": 0, "heat": 0}]
)
def test_each_spelling_gives_the_same_trials_also_after_pickling(spelling):
    model = pickle.loads(pickle.dumps(reactor(overshoot=spelling)))
    assert (
        operate(model, runs=4)["heat"].tolist()
        == operate(reactor(overshoot={"limit": 0}), runs=4)["heat"].tolist()
    )


@pytest.mark.parametrize(
    "spec, message",
    [
        ({"limit": -1}, "0 or more"),
        ({"limit": float("nan")}, "0 or more"),
        ({"limit": "0"}, "0 or more"),
        ({"limt": 0}, "no component named 'limt'"),
        ({"balance": 0}, "balance is not a limit of the plant.*limit, demand"),
        ({"inner": 0}, "inner is not a limit of the plant"),
        (["limit"], r"give \{limit name: amount\}"),
        (0, r"give \{limit name: amount\}"),
        ([("limit", 0), ("limit", 1)], "named twice"),
    ],
)
def test_a_wrong_option_is_refused_with_its_remedy(spec, message):
    with pytest.raises(ValueError, match=f"overshoot: .*{message}"):
        reactor(overshoot=spec)


@pytest.mark.parametrize("noise, is_known", [(1.0, False), (0.002, True)])
def test_set_points_are_recommended_only_with_evidence_that_they_meet_the_limits(noise, is_known):
    campaign = ma.Campaign(reactor(), start=START)
    for _ in range(8):
        trial = campaign.ask()
        campaign.tell(trial, plant(trial.inputs), noise={"product": 0.005, "waste": noise})
    recommended = campaign.recommend()
    assert recommended is not None or not is_known
    if recommended:
        mean, std = campaign.predict(recommended).loc["waste", ["mean", "std"]]
        assert mean + std < 0.305
