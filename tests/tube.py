"""A cooled tube whose hot spot lies between its two thermocouples. More feed earns more, and makes it hotter."""

import numpy as np
import pyomo.environ as pyo

SHAPE = {"inlet": 0.7, "middle": 1.0, "outlet": 0.8}
SENSORS = ["T[inlet]", "T[outlet]"]
HOTTEST = 80.0
START = {"feed": 1.5}
NOISE = dict.fromkeys(SENSORS, 0.1)


def rise(feed, release, cooling, lib=np):
    return release * feed * (1 - lib.exp(-cooling * feed)) / cooling


def tube(uncertain=(("release", 4, 14),), **options):
    m = pyo.ConcreteModel("Tube")
    m.feed = pyo.Var(bounds=(1, 12), initialize=2)
    m.release = pyo.Param(initialize=9.0, mutable=True)
    m.cooling = pyo.Param(initialize=0.8, mutable=True)
    m.price = pyo.Param(initialize=1.0, mutable=True)
    m.T = pyo.Var(list(SHAPE), initialize=40)
    m.heat = pyo.Constraint(
        list(SHAPE), rule=lambda m, x: m.T[x] == 25 + SHAPE[x] * rise(m.feed, m.release, m.cooling, pyo)
    )
    m.span = pyo.Expression(expr=m.T["outlet"] - m.T["inlet"])
    m.hot_spot = pyo.Constraint(expr=m.T["middle"] <= HOTTEST)
    m.profit = pyo.Objective(expr=m.price * m.feed - 1e-3 * m.T["outlet"], sense=pyo.maximize)
    pyo.TransformationFactory("ma.directional").apply_to(
        m, inputs="feed", outputs=SENSORS, uncertain=list(uncertain), **options
    )
    return m


def temperatures(inputs, release, cooling=0.8):
    return {f"T[{x}]": 25 + share * rise(inputs["feed"], release, cooling) for x, share in SHAPE.items()}


def operate(campaign, runs, release, cooling=0.8, seed=0):
    """Returns the true hot spots. `release` is a number, or a function of the trial's number."""
    hot_spots = []
    for _ in range(runs):
        trial = campaign.ask()
        true = temperatures(trial.inputs, release(trial.id) if callable(release) else release, cooling)
        rng = np.random.default_rng([seed, trial.id])
        campaign.tell(trial, {name: rng.normal(true[name], NOISE[name]) for name in SENSORS})
        hot_spots.append(true["T[middle]"])
    return np.array(hot_spots)
