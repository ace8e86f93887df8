"""The window: the runs that the estimate learns from. Their number is bounded, so that an ask never gets slower."""

from __future__ import annotations

import numpy as np

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.kernel import STATIC
from pyomo_ma.estimation.posterior import UNNOTICED_VARIANCE, Posterior, diagonals
from pyomo_ma.estimation.prior import coordinates_of
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.problem import Problem

# One in so many of the surplus runs goes in each round, since a round costs a factorization.
DROPPED_AT_ONCE = 5


def capacity(problem: Problem) -> int:
    """Return how many runs the window holds from one ask to the next."""
    coordinates = min(len(problem.inputs) + len(problem.disturbances), constants.MOST_COORDINATES)
    return constants.WINDOW + constants.WINDOW_PER_COORDINATE * coordinates


def preselected(context: Context, runs: list[Run], center: Run) -> list[Run]:
    """Return at most twice the capacity of these runs: the newest, late results, and those nearest the centre.

    A large import has too many runs to weigh them one by one with `most_informative`.
    """
    most = capacity(context.problem)
    if len(runs) <= 2 * most:
        return runs
    distances = np.linalg.norm(coordinates_of(context.problem, runs, center.inputs), axis=1)
    ages = context.learning_clock.ages(runs)
    newest = np.argsort(ages, kind="stable")[: most // 2]
    # A result that came after that of a later trial was amended or corrected, and has yet to be weighed.
    versions = np.array([run.version for run in runs])
    late = np.flatnonzero(versions > np.minimum.accumulate(versions[::-1])[::-1])
    latest_late = late[np.argsort(-versions[late])][: constants.NEWEST]
    nearest = np.lexsort((ages, distances))
    chosen = list(dict.fromkeys([*newest, *latest_late, *nearest]))[: 2 * most]
    return [runs[k] for k in sorted(chosen)]


def most_informative(posterior: Posterior, count: int) -> Array:
    """Return a mask of the `count` runs to keep. The newest always stay.

    We drop the run whose removal least increases the variance of today's mismatch at that run's own set points. That
    is a repeat among many, or a run so old that the plant has drifted since. Runs far from the centre count for less.
    """
    runs = posterior.runs
    kept = np.ones(len(runs.ages), dtype=bool)
    newest = np.argsort(runs.ages, kind="stable")[: constants.NEWEST]
    nearness = 1 / (1 + (runs.sites.x**2).sum(axis=1) / constants.ADDITIVE_LENGTH**2)
    today = posterior.covariance_of(len(STATIC))
    while (surplus := kept.sum() - count) > 0:
        precision = posterior.own_precision
        weights = today @ precision
        variances = np.maximum(diagonals(today) - (weights * today).sum(axis=2), 0.0)
        increases = diagonals(weights) ** 2 / np.maximum(diagonals(precision), 1e-300)
        information = nearness * np.log1p(increases / (variances + UNNOTICED_VARIANCE)).sum(axis=0)
        information[newest] = information[~kept] = np.inf
        kept[np.argsort(information, kind="stable")[: 1 + surplus // DROPPED_AT_ONCE]] = False
        if kept.sum() > count:
            posterior = posterior.given(posterior.observed & kept)
    return kept
