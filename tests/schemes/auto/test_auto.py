"""The default scheme, on the small problem whose optimum SciPy finds from the plant's own equations."""

import logging

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from heater import heater
from toy import NAMES, START, Toy, true_optimum, true_outputs

import pyomo_ma as ma
from pyomo_ma.campaign.campaign import loop_of
from pyomo_ma.campaign.storage.ledger import state_of
from pyomo_ma.estimation.window import capacity

TOY = Toy()
BEST_INPUTS, BEST_COST = true_optimum()


def run_noisy(campaign, runs):
    for _ in range(runs):
        trial = campaign.ask()
        campaign.tell(trial, TOY.measure(trial))
    return campaign.history


def truth(history):
    return pd.DataFrame([true_outputs(u) for u in TOY.scaled(history)])


@pytest.mark.parametrize(
    "options", [{}, {"uncertain": None}, {"formulation": "standard"}, {"trust_region": None}]
)
def test_reaches_the_optimum_within_the_limit_and_stays_there(options):
    history = ma.Campaign(TOY.model(**options), start=TOY.start).run(TOY.plant, 30)
    assert history["y"].iloc[-1] == pytest.approx(BEST_COST, abs=2e-5)
    assert history["g"].max() < 1.01
    longest = np.linalg.norm(np.diff(TOY.scaled(history), axis=0), axis=1).max()
    assert longest <= 0.25 + 1e-9 or "trust_region" in options
    assert history["status"].iloc[-1] == "converged: holding"
    assert len(history[NAMES].tail(3).drop_duplicates()) == 1


@pytest.mark.parametrize("noise", [TOY.noise, None])
def test_settles_near_the_optimum_with_noise(noise):
    true = truth(run_noisy(ma.Campaign(TOY.model(), start=TOY.start, noise=noise), 30))
    assert true["y"].tail(8).mean() < BEST_COST + 0.005
    assert true["g"].max() < 1.01


def test_leaves_a_start_that_breaks_the_limit():
    history = ma.Campaign(TOY.model(), start=dict(zip(NAMES, [1.0, 0.7, 0.0]))).run(TOY.plant, 16)
    assert history["g"][0] > 1.5 and history["g"][4:].max() < 1.01
    assert history["y"].iloc[-1] == pytest.approx(BEST_COST, abs=1e-3)


@pytest.mark.parametrize("wild", [{"y": 0.2}, {"y": 5.0}, {"g": 0.3}, {"g": 30.0}])
def test_one_wild_measurement_does_not_send_the_plant_away(wild, caplog):
    campaign = ma.Campaign(TOY.model(), start=TOY.start, noise=TOY.noise)
    run_noisy(campaign, 12)
    trial = campaign.ask()
    campaign.tell(trial, TOY.measure(trial) | wild)
    with caplog.at_level(logging.WARNING):
        after = truth(run_noisy(campaign, 5)[13:])
    assert "Trial 13 is far from what was expected" in caplog.text and "has changed" not in caplog.text
    assert 13 not in loop_of(campaign).ledger.trusted
    assert after["y"].max() < BEST_COST + 0.02 and after["g"].max() < 1.01


def test_a_wild_first_measurement_is_found_out():
    campaign = ma.Campaign(TOY.model(), start=TOY.start, noise=TOY.noise)
    trial = campaign.ask()
    campaign.tell(trial, TOY.measure(trial) | {"y": 0.5})
    assert truth(run_noisy(campaign, 24))["y"].tail(5).mean() < BEST_COST + 0.005


def test_follows_a_change_in_the_plant(caplog):
    def changed(inputs):
        outputs = TOY.plant(inputs)
        return outputs | {"y": outputs["y"] + 0.54 * inputs["u[2]"]}  # moves the best u[2] by -0.54 / 1.8

    campaign = ma.Campaign(TOY.model(), start=TOY.start)
    campaign.run(TOY.plant, 20)
    with caplog.at_level(logging.WARNING):
        history = campaign.run(changed, 20)
    assert "the plant has changed" in caplog.text
    assert TOY.scaled(history)[-1] == pytest.approx(BEST_INPUTS - [0, 0, 0.3], abs=0.01)
    assert list(campaign.best.values()) == pytest.approx(BEST_INPUTS - [0, 0, 0.3], abs=0.01)


def on_square(cost, load, start=None):
    """The plant's optimum is (2.5, 2), where the model may see no reason to go."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 4))
    m.y, m.z = pyo.Expression(expr=cost(m.a, m.b)), pyo.Expression(expr=load(m.a, m.b))
    m.cost, m.limit = pyo.Objective(expr=m.y), pyo.Constraint(expr=m.z <= 5)
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=[m.a, m.b], outputs=[m.y, m.z])
    return m, ma.Campaign(m, start=start)


def square_plant(u, load=0.0):
    return {"y": (u["a"] - 2.5) ** 2 + (u["b"] - 2) ** 2 + 1, "z": load * (9 - u["a"] - u["b"])}


@pytest.mark.parametrize("cost", [lambda a, b: a + b, lambda a, b: (a - 2) ** 2 + (b + 0.3) ** 2])
def test_leaves_a_bound_that_only_the_model_likes(cost):
    _, campaign = on_square(cost, lambda a, b: 0.1 * a)
    assert campaign.run(square_plant, 25)["y"].iloc[-1] == pytest.approx(1, abs=0.01)


def test_finds_feasibility_where_the_models_limit_slopes_the_wrong_way():
    _, campaign = on_square(lambda a, b: (a - 2) ** 2 + (b - 2) ** 2, lambda a, b: a + b, {"a": 0, "b": 0})
    history = campaign.run(lambda u: square_plant(u, load=1), 10)
    assert history["z"][0] == 9 and history["feasible"][7:].all()


def test_finds_the_optimum_within_new_bounds():
    m, campaign = on_square(lambda a, b: (a - 2) ** 2 + (b - 1) ** 2, lambda a, b: 0.1 * a)
    campaign.run(square_plant, 3)
    m.a.setub(1)
    campaign.run(square_plant, 12)
    assert campaign.best == pytest.approx({"a": 1, "b": 2}, abs=0.02)


def test_past_runs_save_live_ones():
    inputs = pd.DataFrame(np.random.default_rng(0).uniform(0.2, 0.65, (300, 3)), columns=NAMES)
    campaign = ma.Campaign(TOY.model())
    campaign.add_runs(pd.concat([inputs, truth(inputs)], axis=1))
    first = campaign.run(TOY.plant, 1).iloc[-1]
    assert first["y"] == pytest.approx(BEST_COST, abs=1e-3) and first["g"] < 1.001


def test_keeps_away_from_where_the_plant_trips():
    def tripping(inputs):
        if inputs["u[2]"] > 0.35:
            raise ma.TrialFailed("tripped")
        return TOY.plant(inputs)

    trips, gaps = [], []
    for shift in np.random.default_rng(0).uniform(-0.05, 0.05, (7, 3)):
        history = ma.Campaign(TOY.model(), start=dict(zip(NAMES, START + shift))).run(tripping, 20)
        trips.append(history["failed"].sum())
        gaps.append((history["y"].min() - BEST_COST) / (history["y"][0] - BEST_COST))
    # A scheme that ignored the trips would have 18 or more.
    assert np.median(trips) <= 8 and max(trips) <= 13
    assert np.median(gaps) < 0.35


def test_backs_off_from_a_noisy_limit():
    """Without the back-off the plant would be over its limit in every second run."""
    temperatures = []
    for rng in map(np.random.default_rng, range(8)):
        campaign = ma.Campaign(heater(), start={"heat": 1.5}, noise={"T": 0.08})
        history = campaign.run(lambda inputs, rng=rng: {"T": inputs["heat"] + rng.normal(0.5, 0.08)}, 12)
        temperatures += list(history["heat"][2:] + 0.5)
    assert np.mean(np.array(temperatures) > 3) < 0.1 and np.median(temperatures) > 2.85


def test_failures_by_chance_only_slow_it_down():
    campaign = ma.Campaign(TOY.model(), start=TOY.start)
    for _ in range(6):
        campaign.run(TOY.plant, 4)
        campaign.fail(campaign.ask())
    assert TOY.plant(campaign.best)["y"] == pytest.approx(BEST_COST, abs=1e-3)


def test_what_it_learns_from_is_bounded():
    campaign = ma.Campaign(TOY.model(), start=TOY.start, noise=TOY.noise)
    true = truth(run_noisy(campaign, 75))
    loop = loop_of(campaign)
    assert len(state_of(loop.ledger.current)["window"]) == capacity(loop.problem) < 74
    assert true["y"].tail(10).mean() < BEST_COST + 0.003


def test_the_block_holds_the_plants_gradient_at_the_optimum():
    m = TOY.model()
    ma.Campaign(m, start=TOY.start).run(TOY.plant, 25)
    pyo.SolverFactory("pounce").solve(m)
    assert [var.value for var in m.u.values()] == pytest.approx(BEST_INPUTS, abs=5e-3)


def test_finds_an_optimum_that_is_displaced_across_a_narrow_valley():
    """Steps along the valley teach nothing about the slope across it, which the model has badly wrong."""
    n, rng = 8, np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((n, n)))[0] * np.sqrt([8.0] + [0.3] * (n - 1))
    best = 0.5 + 0.25 * axes[:, 0] / np.linalg.norm(axes[:, 0])
    m = pyo.ConcreteModel()
    m.u = pyo.Var(range(n), bounds=(0, 1))
    m.y = pyo.Expression(
        expr=sum(sum(a * (m.u[j] - 0.5) for j, a in enumerate(axis)) ** 2 for axis in axes.T)
    )
    m.cost = pyo.Objective(expr=m.y)
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=[m.u], outputs=[m.y])

    def loss(inputs):
        return float((((np.array(list(inputs.values())) - best) @ axes) ** 2).sum())

    campaign = ma.Campaign(m, noise={"y": 0.01})
    campaign.run(lambda inputs: {"y": loss(inputs) + 0.01 * rng.standard_normal()}, 15)
    assert loss(campaign.best) < 0.1  # from 0.5


@pytest.mark.parametrize("wild", [{"g": 0.0}, {"g": 30.0}])
def test_an_implausible_first_measurement_is_repeated_before_any_step(wild):
    campaign = ma.Campaign(TOY.model(), start=TOY.start)
    trial = campaign.ask()
    campaign.tell(trial, TOY.plant(trial.inputs) | wild)
    after = campaign.run(TOY.plant, 6)[NAMES][1:]
    clean = ma.Campaign(TOY.model(), start=TOY.start).run(TOY.plant, 6)
    assert after.iloc[0].to_dict() == trial.inputs
    assert truth(after)["y"].iloc[-1] == pytest.approx(clean["y"].iloc[-1], abs=0.01)


def test_returns_within_a_limit_however_much_that_costs():
    """The model's cost is nearly flat, so each step back looks far worse than staying outside."""
    _, campaign = on_square(
        lambda a, b: 0.01 * ((a - 3) ** 2 + (b - 3) ** 2), lambda a, b: a + b - 0.5, {"a": 3, "b": 3}
    )
    history = campaign.run(lambda u: {"y": (u["a"] - 4) ** 2 + (u["b"] - 4) ** 2, "z": sum(u.values())}, 14)
    assert history["z"][0] == 6 and history["z"][6:].max() < 5.05


def test_after_a_surprising_violation_it_stops_short_of_that_run():
    def steep(u):
        return square_plant(u) | {"z": 4 + 30 * max(u["a"] - 1.3, 0) ** 2}

    _, campaign = on_square(
        lambda a, b: (a - 3) ** 2 + (b - 2) ** 2, lambda a, b: 4 + 0.01 * a, {"a": 0.2, "b": 2}
    )
    history = campaign.run(steep, 25)
    first = int(np.argmax(history["z"] > 5.05))
    assert history["status"][first + 1].startswith("surprising")
    assert history["z"][first + 1 : first + 3].max() < 5.05
