"""The Williams-Otto reactor as a plant that does not hold still.

Its feed of A is set upstream and measured, its catalyst ages unseen, and X_G comes from a slow laboratory. The plant
has three reactions, and the model two with no uncertain parameters. Units are those of `williams_otto_reactor`.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ma.cases.case import Case
from pyomo_ma.models.williams_otto import three_reactions, two_reactions
from pyomo_ma.models.williams_otto_reactor import F_A, reactor
from pyomo_ma.plants.simulated import ModelPlant
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.solve.optimum import anchored_at_optimum, optimize_model

BOUNDS = {"F_B": (3.0, 7.0), "T_r": (70.0, 100.0)}
START = {"F_B": 5.5, "T_r": 78.0}
FEEDS = (1.4, 2.2)  # kg/s
HOLDS = (3, 10)  # runs for which a feed lasts
FINAL_ACTIVITY = 0.7  # of the first reaction, at the last run
NOISE = {"X_A": 5e-4, "X_E": 5e-4, "X_G": 4e-4, "X_P": 2e-4}
LABORATORY = {"X_G": (4, 2)}  # sampled in every fourth run, and reported two runs later


def _fed(name: str) -> Any:
    m = pyo.ConcreteModel(name)
    m.F_A = pyo.Var(initialize=F_A)
    m.F_A.fix()
    return m


def build_plant() -> Any:
    m = _fed("Living reactor, plant")
    m.activity = pyo.Var(initialize=1.0)
    m.activity.fix()
    return reactor(m, "ABCEGP", lambda x: three_reactions(m, x, m.activity), m.F_A, BOUNDS)


def build_model() -> Any:
    m = _fed("Living reactor")

    def production(x: Any) -> dict[str, Any]:
        kelvin = m.T_r + 273.15
        return two_reactions(2.189e8 * pyo.exp(-8077.6 / kelvin), 4.310e13 * pyo.exp(-12438 / kelvin), x)

    return reactor(m, "ABEGP", production, m.F_A, BOUNDS)


def schedule(runs: int, rng: np.random.Generator, feed_moves: bool, ages: bool) -> list[dict[str, float]]:
    feeds: list[float] = []
    while len(feeds) < runs:
        feeds += [rng.uniform(*FEEDS) if feed_moves else F_A] * int(rng.integers(HOLDS[0], HOLDS[1] + 1))
    activities = np.linspace(1.0, FINAL_ACTIVITY if ages else 1.0, runs)
    return [{"F_A": feed, "activity": activity} for feed, activity in zip(feeds, activities.tolist())]


@cache
def _true_problem() -> Evaluator:
    plant = build_plant()
    moving = [("F_A", *FEEDS), ("activity", FINAL_ACTIVITY, 1.0)]
    pyo.TransformationFactory("ma.directional").apply_to(plant, inputs=list(BOUNDS), disturbances=moving)
    return anchored_at_optimum(Evaluator.of(plant))


def optimal_profit(conditions: Mapping[str, float]) -> float:
    problem = _true_problem().with_conditions(conditions)
    optimum = optimize_model(problem, problem.at(problem.anchor.inputs))
    return -float(optimum.values(optimum.outputs)[0])


def case(feed_moves: bool = True, ages: bool = True, laboratory: bool = True) -> Case:
    return Case(
        build_model(),
        ModelPlant(build_plant(), [*BOUNDS, "F_A", "activity"], list(NOISE)),
        options={"inputs": list(BOUNDS), "outputs": list(NOISE), "disturbances": [("F_A", *FEEDS)]},
        noise=dict(NOISE),
        start=dict(START),
        optimum=optimal_profit,
        runs=100,
        active_set=["max_A", "max_G"],
        schedule=partial(schedule, feed_moves=feed_moves, ages=ages),
        laboratory=LABORATORY if laboratory else {},
    )
