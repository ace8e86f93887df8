"""The set points to hold."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_ma.advice.best import CANDIDATES
from pyomo_ma.advice.worth import worth_of_limits
from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.ranking import best_first, by_merit, first_admissible, newest_first
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.schemes.auto.acquisition import safe_step
from pyomo_ma.schemes.auto.subproblem import Subproblem

# Standard deviations by which the gain from leaving a run's set points is discounted, and by which each limit is
# met at least.
EVIDENCE = 1.0
# Shares of the way from that run to the corrected model's optimum that are tried.
SHARES = (1.0, 0.0, 0.25, 0.5, 0.75)
PENALTY = 2.0  # times a limit's multiplier is the price of its excess: more than the excess can gain


def recommend(estimate: PlantEstimate) -> Array | None:
    """Return the best set points within the backed-off limits that the runs give evidence for, or None.

    The run that looks best today is the reference. A move from there toward the corrected model's optimum goes as
    far as its gain outweighs its uncertainty, and stops short of trials that failed.
    """
    problem = estimate.problem
    is_needed = (estimate.effects != 0).any(axis=0)
    if not estimate.posterior.observed[is_needed].any(axis=1).all():
        return None  # some output has never been measured
    subproblem = Subproblem.around(estimate, returning=False)
    reference = _reference(subproblem)
    step, solved = safe_step(replace(subproblem, center=reference), np.zeros(len(problem.limits)))

    # Where the back-off had to give way, a step is worth its risk. Set points that are to be held are not.
    least = np.where(problem.is_strict, subproblem.deviations, EVIDENCE)
    evident = replace(solved, deviations=np.maximum(solved.deviations, least))
    safe = []
    for share in SHARES:
        with suppress(SolveError):
            inputs = problem.region.project(reference.inputs + share * (step.inputs - reference.inputs))
            if inputs is not None:
                point = evident.on_grid(problem.at(inputs, near=reference))
                safe += [point] if evident.is_met(point) else []
    if not safe:
        return None
    failed = [run.inputs for run in estimate.context.runs if run.outcome == "failed"]
    if subproblem.walls is None:  # so they all failed by chance
        failed = []

    def demerit(point: Point) -> tuple[bool, float]:
        # A trial may risk a failure to learn from it. Near one, only set points that have been run are to be held.
        is_new = not np.array_equal(point.inputs, reference.inputs)
        is_near_failure = any(problem.region.distance(point.inputs, u) < subproblem.radius for u in failed)
        discount = EVIDENCE * estimate.change_deviation(reference, point)
        return is_new and is_near_failure, subproblem.at(point).values[0] + discount

    return min(safe, key=demerit).inputs


def _reference(subproblem: Subproblem) -> Point:
    """Return the model at the run of the window that is expected to do best today."""
    estimate, problem = subproblem.estimate, subproblem.problem
    runs = list(filter(estimate.is_valid, estimate.runs))
    newest = first_admissible(problem, newest_first(estimate.context, runs), CANDIDATES)
    cheapest = first_admissible(problem, best_first(problem, runs, allowed=np.inf), CANDIDATES)
    points = [estimate.center]
    for run in dict.fromkeys([*newest, *cheapest]):
        with suppress(SolveError):
            points.append(problem.at(run.inputs))
    values, deviations = np.stack([estimate.expect(point) for point in points], axis=1)
    values[:, 0] += EVIDENCE * deviations[:, 0]

    # A run just beyond a limit is a step away from a good point, so its excess is priced and not ruled out.
    optimum = safe_step(subproblem, np.zeros(len(problem.limits)))[0].point
    multipliers = worth_of_limits(problem, optimum, subproblem.at(optimum).modifiers)[0]
    prices = PENALTY * np.abs(multipliers) + problem.function_scales[0] / problem.function_scales[1:]
    return points[by_merit(problem, values, 0.0, prices)[0]]
