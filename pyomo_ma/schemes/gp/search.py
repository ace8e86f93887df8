"""The next step of a Gaussian-process scheme: problem 8 of del Rio Chanona et al. (2021), by multistart."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.numerics.gaussian_process import log_expected_improvement
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.solve.region import Evaluation
from pyomo_ma.problem.solve.search import search
from pyomo_ma.problem.solve.step import Step, toward_feasibility, warn_infeasible
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.gp.model import CorrectedModel

SMOOTHING = 1e-4  # of the cost's change over a radius. Without noise the improvement has a cusp at each run.

Subproblem = Callable[[Point], Evaluation]


class _KnownSolution(Exception):
    """Ends a local search that is closing in on a solution found before, which saves most of its work."""


def subproblem(
    model: CorrectedModel, radius: float, acquisition: str, exploration: float, backoff: float
) -> Subproblem:
    """The acquisition function and the tightened limits, scaled for `search`."""
    problem, region = model.problem, model.problem.region
    best = _best_cost(model, radius)
    reach = min(1.0, np.max(radius * region.unit / region.span))
    typical = problem.function_scales[0] * reach

    def evaluate(point: Point) -> Evaluation:
        estimate = model.estimate(point)
        weights = np.full(len(estimate.values), float(backoff))
        weights[0] = -exploration if acquisition == "lcb" else 0.0  # eq. 5
        values = (estimate.values + weights * estimate.deviations) / problem.function_scales
        gradients = estimate.gradients + weights[:, None] * estimate.deviation_gradients
        gradients /= problem.function_scales[:, None]
        if acquisition == "ei":  # eq. 6, through a monotone map that leaves it neither flat nor steep
            deviation = math.hypot(estimate.deviations[0], SMOOTHING * typical)
            widening = estimate.deviation_gradients[0] * estimate.deviations[0] / deviation
            log, by_gain, by_deviation = log_expected_improvement(
                (best - estimate.values[0]) / typical, deviation / typical
            )
            slope = by_deviation * widening - by_gain * estimate.gradients[0]
            values[0] = -reach * math.asinh(log)
            gradients[0] = -reach * slope / typical / math.hypot(1.0, log)
        return values, gradients

    return evaluate


def _best_cost(model: CorrectedModel, radius: float) -> float:
    """f_L of eq. 6: the lowest mean at the centre and at the feasible runs that are within reach."""
    problem, filtered = model.problem, model.filtered
    distances = problem.region.distance(np.array([run.inputs for run in model.runs]), model.center.inputs)
    rivals = (distances <= 1.001 * radius) & (filtered[:, 1:] <= problem.tolerances).all(axis=1)
    return float(filtered[rivals, 0].min(initial=model.estimate(model.center).values[0]))


def best_step(
    problem: Problem,
    evaluate: Subproblem,
    center: Point,
    radius: float,
    starts: int,
    rng: np.random.Generator,
) -> Step:
    """The best of the local solutions, or else the point that comes closest to meeting the limits."""
    solutions: list[Point] = []

    def unless_known(point: Point) -> Evaluation:
        if any(problem.region.distance(point.inputs, known.inputs) < 0.1 * radius for known in solutions):
            raise _KnownSolution
        return evaluate(point)

    def search_from(inputs: Array) -> None:
        with suppress(SolveError, _KnownSolution):
            start = problem.at(inputs, near=center)
            if found := search(problem, unless_known, start, center.inputs, radius, tolerance=1e-8):
                solutions.append(found)

    search_from(center.inputs)
    nearest = Step(center, Status.OPTIMAL)
    if not solutions:
        nearest = toward_feasibility(problem, evaluate, center, center.inputs, radius)
        if nearest.status == Status.OPTIMAL:
            search_from(nearest.inputs)
    for inputs in _random_points(problem, center.inputs, radius, starts - 1, rng):
        search_from(inputs)
    if solutions:  # rounding errors must not decide between equally good ones
        return Step(min(solutions, key=lambda point: round(evaluate(point)[0][0], 7)), Status.OPTIMAL)
    if nearest.status == Status.OPTIMAL:
        return Step(center, Status.SOLVE_FAILED)
    warn_infeasible(problem, evaluate(nearest.point)[0])
    return nearest


def _random_points(
    problem: Problem, center: Array, radius: float, count: int, rng: np.random.Generator
) -> Array:
    """Uniform in the trust region, and moved into the bounds."""
    region = problem.region
    directions = rng.standard_normal((count, len(center)))
    lengths = radius * rng.random(count) ** (1 / len(center)) / np.linalg.norm(directions, axis=1)
    return np.clip(center + lengths[:, None] * directions * region.unit, region.low, region.high)
