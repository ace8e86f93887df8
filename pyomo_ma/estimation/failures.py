"""Learn where the plant fails, from the runs that failed and those that did not.

A failure gives no measurement, so no limit can be fitted to it. It was either chance, or it lay beyond a *wall*: a
threshold on some *feature* of the operating point that no good run has exceeded. A feature is a direction in the
coordinates, or the nearness to one failed run. Beforehand a threshold is equally likely anywhere, and it gains odds
for each failure that it explains.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.prior import coordinates_of
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array, unit_rows

OBLIQUE = 128  # directions at random, always the same: a few degrees apart for two or three coordinates
BEYOND = 1e-6  # in ranges: a failure that lies less far beyond the good runs is at one of them


@dataclass(frozen=True)
class Walls:
    """What is known of where the plant fails. Coordinates are in ranges from the estimate's centre.

    Attributes:
        normals: The directions that are features; shape (directions, coordinates).
        failed: The failed runs, whose nearness gives the other features; shape (failures, coordinates).
        reached: The largest value of each feature in a good run; shape (features,).
        densities: The probability per range of a wall just beyond that; shape (features,).
        count: How many of the failures are put down to a wall. It need not be whole.
        runs_since: How many runs have been made since the latest failure.
    """

    normals: Array
    failed: Array
    reached: Array
    densities: Array
    count: float
    runs_since: int

    def chance(self, x: Array) -> tuple[Array, Array]:
        """Return the chance that a run at each row of `x` lies beyond a wall, and the slopes of that chance.

        The shapes are (points,) and (points, coordinates). The chance is extrapolated from the good runs, so far from
        them it may exceed 1. That leads a search back.
        """
        beyond = np.maximum(_features(x, self.normals, self.failed) - self.reached, 0.0)
        by_normals, by_nearness = np.hsplit(self.densities * (beyond > 0), [len(self.normals)])
        toward = self.failed - x[:, None]
        toward /= np.linalg.norm(toward, axis=2, keepdims=True) + BEYOND
        return beyond @ self.densities, by_normals @ self.normals + (by_nearness[..., None] * toward).sum(
            axis=1
        )


def walls_of(estimate: PlantEstimate) -> Walls | None:
    """Return what the recent runs say about where the plant fails, or None if no wall explains any failure."""
    problem = estimate.problem
    recent = estimate.context.runs[-constants.FAILURES_LAST :]
    runs = [run for run in recent if run.usable or (run.kind != "past" and run.outcome != "withdrawn")]
    if not any(_has_failed(estimate, run) for run in runs):
        return None
    has_failed = np.array([_has_failed(estimate, run) for run in runs])
    x = coordinates_of(problem, runs, estimate.center.inputs)
    weights, is_good = _evidence(x, has_failed)
    weights[[run.usable for run in runs]] *= constants.SET_ASIDE_WEIGHT
    latest = np.flatnonzero(has_failed)[-constants.MOST_FAILURES :]
    if not (is_good.any() and len(latest)):
        return None

    failed, weights = x[latest], weights[latest]
    normals, priors = _normals(estimate)
    priors = np.append(priors, np.full(len(failed), constants.WALL_KINDS["nearness"]))
    reached = _features(x[is_good], normals, failed).max(axis=0)
    gaps = _features(failed, normals, failed) - reached
    gaps[gaps < BEYOND] = 0.0
    # Failures amid the good runs show how often the plant fails by chance.
    by_chance = weights[~gaps.any(axis=1)].sum()
    rate = (by_chance + constants.CHANCE_FAILURES) / (len(runs) + constants.CHANCE_RUNS)
    rate = max(rate, constants.CHANCE_FAILURES / constants.CHANCE_RUNS)

    # The odds of a threshold, against chance, fall in steps as it passes one failure after another.
    order = np.argsort(gaps, axis=0)
    explained = np.cumsum(weights[order][::-1], axis=0)[::-1]
    widths = np.diff(np.take_along_axis(gaps, order, axis=0), axis=0, prepend=0.0)
    odds = np.empty(gaps.shape)
    np.put_along_axis(odds, order, priors * np.cumsum(widths / rate**explained, axis=0), axis=0)
    wall_odds = odds.sum(axis=1)
    if not wall_odds.any():
        return None
    at_good_runs = priors / rate ** (weights @ (gaps > 0))
    densities = weights / (1 + wall_odds) @ (gaps > 0) * at_good_runs
    count = float(weights @ (wall_odds / (1 + wall_odds)))
    return Walls(normals, failed, reached, densities / max(count, 1.0), count, len(runs) - 1 - latest[-1])


def _has_failed(estimate: PlantEstimate, run: Run) -> bool:
    """Return whether a run failed, lies where the model has no solution, or broke a limit and was set aside."""
    if not run.usable:
        return True
    if not estimate.memory.distrusts(run.trial):
        return False
    return bool((run.values[1:] > constants.TOLERATED * estimate.problem.limit_scales).any())


def _features(x: Array, normals: Array, failed: Array) -> Array:
    """Return the heights of the points `x` along the normals, followed by minus their distances from the failures."""
    return np.hstack([x @ normals.T, -np.linalg.norm(x[:, None] - failed, axis=2)])


def _evidence(x: Array, has_failed: Array) -> tuple[Array, Array]:
    """Return how much each failure counts, and which runs still show that their place is good; both of shape (runs,).

    Failures in a row may be one outage, so together they count as two at most. But they may also mean that the plant
    no longer runs where it did. So each makes the earlier runs near it void, twice as far as the one before it.
    """
    weights, is_good = np.zeros(len(x)), ~has_failed
    for failed, group in groupby(range(len(x)), key=has_failed.__getitem__):
        streak: Sequence[int] = list(group) if failed else []
        for k, place in enumerate(streak):
            weights[place] = min(1.0, 2 / len(streak))
            if k and is_good[:place].any():
                distances = np.linalg.norm(x[:place] - x[place], axis=1)
                farthest = distances[is_good[:place]].max()
                is_good[:place] &= distances >= min(
                    constants.VOID * 2.0 ** min(k, constants.RECENT), farthest
                )
    return weights, is_good


def _normals(estimate: PlantEstimate) -> tuple[Array, Array]:
    """Return the directions in which a wall may lie, as rows, and the prior probability of each per range."""
    inputs, slopes = len(estimate.problem.inputs), estimate.prior.expansion.gradients
    coordinates = slopes.shape[1]
    kinds = {
        "input": np.eye(inputs, coordinates),
        "output": slopes[slopes[:, :inputs].any(axis=1)],
        "oblique": np.random.default_rng(0).standard_normal((OBLIQUE // 2, coordinates)),
    }
    normals = unit_rows(np.vstack(list(kinds.values())))
    priors = [constants.WALL_KINDS[kind] / (2 * len(rows)) for kind, rows in kinds.items() for _ in rows]
    return np.vstack([normals, -normals]), np.tile(priors, 2)
