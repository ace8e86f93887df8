"""The default scheme learns where the plant trips, and is not held up for long by failures that are chance."""

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_ma as ma

GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 201)] * 2), axis=-1).reshape(-1, 2)
STARTS = [(0.1, 0.1), (0.3, 0.05), (0.05, 0.3)]


def gain(a, b):
    return 1 - (a - 0.8) ** 2 - (b - 0.7) ** 2


def operate(trips, start, runs=30):
    """Return the history and the recommendation of a campaign on a plant that fails where `trips(a, b, run)`."""
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(0, 1), initialize=0.2), pyo.Var(bounds=(0, 1), initialize=0.2)
    m.y = pyo.Expression(expr=1 - 1.2 * (m.a - 0.7) ** 2 - (m.b - 0.8) ** 2)
    m.goal = pyo.Objective(expr=m.y, sense=pyo.maximize)
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=[m.a, m.b], outputs=[m.y])
    campaign = ma.Campaign(m, start=dict(zip("ab", start)), noise={"y": 0.001})
    rng = np.random.default_rng(0)
    for run in range(1, runs + 1):
        trial = campaign.ask()
        if trips(*trial.inputs.values(), run):
            campaign.fail(trial, "tripped")
        else:
            campaign.tell(trial, {"y": gain(**trial.inputs) + 0.001 * rng.standard_normal()})
    return campaign.history, campaign.recommend()


def gap(inputs, trips, start, run=30):
    """Return the share of the gain that can be had without a trip which these set points miss."""
    best = gain(*GRID[~trips(*GRID.T, run)].T).max()
    return (best - gain(**inputs)) / (best - gain(*start))


WALLS = {
    "on an input": lambda a, b, run: b > 0.4,
    "oblique": lambda a, b, run: a + 2 * b > 1.4,
    "curved": lambda a, b, run: a * b > 0.2,
    "on two inputs": lambda a, b, run: (a > 0.55) | (b > 0.45),
    "around the optimum": lambda a, b, run: (a - 0.8) ** 2 + (b - 0.7) ** 2 < 0.25**2,
}


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("wall", WALLS)
def test_a_wall_is_found_in_a_few_trips_and_most_of_the_gain_is_made(wall, start):
    history, recommended = operate(WALLS[wall], start)
    assert history["failed"].sum() <= 4
    assert not WALLS[wall](*recommended.values(), 30)
    assert gap(recommended, WALLS[wall], start) < 0.2


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("failing", [{2}, {3, 4}, {2, 4, 7}, set(range(3, 9)), set(range(12, 18))], ids=str)
def test_failures_by_chance_and_outages_do_not_keep_the_plant_from_its_optimum(failing, start):
    history, _ = operate(lambda a, b, run: run in failing, start, 40)
    assert gap(history.iloc[-1][["a", "b"]], lambda a, b, run: a > 2, start) < 0.02


@pytest.mark.parametrize("start", STARTS)
def test_the_plant_retreats_from_a_point_at_which_it_no_longer_runs(start):
    def trips(a, b, run):
        return (b > 0.6) & (run > 12)

    history, recommended = operate(trips, start, 45)
    assert history["failed"].sum() <= 8 and history["failed"][-15:].sum() <= 1
    assert gap(recommended, trips, start) < 0.2
