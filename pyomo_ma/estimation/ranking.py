"""Put runs in order of merit: for the run to begin at, the best run, and the reference of a recommendation."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import numpy as np

from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem import ROUNDED
from pyomo_ma.problem.problem import Problem


def by_merit(problem: Problem, values: Array, allowed: Array | float, prices: Array | None = None) -> Array:
    """Return the order of some rows of cost and limits, best first. An unknown value counts as the worst.

    Args:
        problem: It gives the limits' scales.
        values: The cost and the limits, measured or expected; shape (rows, 1 + limits).
        allowed: The excess up to which each limit counts as met.
        prices: What a unit of excess costs, for each limit. By default, the least excess comes before any cost.
    """
    values = np.where(np.isnan(values), np.inf, values).reshape(-1, 1 + len(problem.limits))
    costs = values[:, 0]
    limits = values[:, 1:]
    excess = np.subtract(limits, allowed, out=np.zeros(limits.shape), where=limits > allowed)
    if prices is None:
        return np.lexsort((costs, excess @ (1 / problem.function_scales[1:])))
    return np.argsort(costs + excess @ prices, kind="stable")


def best_first(problem: Problem, runs: Sequence[Run], allowed: Array | float) -> list[Run]:
    """Return the runs in the order of `by_merit` of what they measured."""
    return [runs[k] for k in by_merit(problem, np.array([run.values for run in runs]), allowed).tolist()]


def newest_first(context: Context, runs: Sequence[Run]) -> list[Run]:
    """Return the runs in the order of their ages."""
    return [runs[k] for k in np.argsort(context.clock.ages(runs), kind="stable").tolist()]


def first_admissible(problem: Problem, runs: Sequence[Run], count: int, slack: float = ROUNDED) -> list[Run]:
    """Return the first `count` runs whose set points meet today's bounds and constraints, within `slack` ranges."""
    return list(islice((run for run in runs if problem.region.admits(run.inputs, slack)), count))
