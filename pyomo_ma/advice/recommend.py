"""The set points to hold."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_ma.advice.best import CANDIDATES
from pyomo_ma.advice.worth import worth_of_limits
from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.ranking import best_first, by_merit, first_admissible, newest_first
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.grid import on_grid
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.auto.acquisition import Subproblem, safe_step
from pyomo_ma.schemes.auto.radius import declared_radius

EVIDENCE = 1.0  # standard deviations by which the gain from leaving a run's set points is discounted
# Shares of the way from that run to the corrected model's optimum, tried besides all of it.
SHARES = (0.0, 0.25, 0.5, 0.75)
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
    subproblem = Subproblem.around(estimate, declared_radius(problem), returning=False)
    reference = _reference(subproblem)
    step, solved = safe_step(replace(subproblem, center=reference), is_disturbed=True)

    safe = [step.point] if step.status != Status.INFEASIBLE or solved.is_met(step.point) else []
    for share in SHARES:
        with suppress(SolveError):
            inputs = problem.region.project(reference.inputs + share * (step.inputs - reference.inputs))
            if inputs is not None and solved.is_met(point := problem.at(inputs, near=reference)):
                safe.append(point)
    if not safe:
        return None
    failed = [run for run in estimate.context.runs if run.outcome == "failed"]

    def distance(point: Point, runs: Sequence[Run]) -> float:
        return min((problem.region.distance(point.inputs, run.inputs) for run in runs), default=np.inf)

    def demerit(point: Point) -> tuple[bool, float]:
        # The estimate knows of no failure.
        is_near_failure = distance(point, failed) < distance(point, estimate.runs)
        discount = EVIDENCE * estimate.change_deviation(reference, point)
        return is_near_failure, subproblem.at(point).values[0] + discount

    best = min(safe, key=demerit)
    return on_grid(problem, best.inputs, subproblem.at(best).modifiers)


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
    optimum = safe_step(subproblem, is_disturbed=True)[0].point
    multipliers = worth_of_limits(problem, optimum, subproblem.at(optimum).modifiers)[0]
    prices = PENALTY * np.abs(multipliers) + problem.function_scales[0] / problem.function_scales[1:]
    return points[by_merit(problem, values, 0.0, prices)[0]]
