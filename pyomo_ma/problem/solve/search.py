"""Search over the inputs alone, simulating the model at each point."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.region import Evaluation, SearchEnds

MOST_WATCHED = 20  # bounds of states that join a search at once. Most of the others repeat them
ROUNDS = 4  # searches, each with the bounds that the one before it broke


def state_bounds(problem: Evaluator, point: Point, watched: Array) -> Evaluation:
    """Some bounds of the model's states as limits: lower bounds are numbered first, then upper ones."""
    layout, n = problem.layout, len(problem.inputs)
    upper, state = np.divmod(watched, max(len(layout.states), 1))
    column = layout.states[state]
    bound = np.where(upper, problem.bounds.upper[column], problem.bounds.lower[column])
    factor = np.where(upper, 1.0, -1.0) / (np.abs(bound) + np.abs(problem.anchor.z[column]) + 1e-3)
    return factor * (point.z[column] - bound), factor[:, None] * point.states_by_free[state, :n]


def broken_state_bounds(problem: Evaluator, point: Point, margin: float = 1e-6) -> Array:
    """The bounds exceeded by more than `margin`, worst first. A negative margin finds the active ones too."""
    layout = problem.layout
    x = point.z[layout.states]
    excess = np.concatenate(
        [problem.bounds.lower[layout.states] - x, x - problem.bounds.upper[layout.states]]
    )
    excess /= np.tile(np.abs(x) + 1e-3, 2)
    broken = np.flatnonzero(excess > margin)
    return broken[np.argsort(-excess[broken], kind="stable")]


def search(
    problem: Evaluator,
    evaluate: Callable[[Point], Evaluation],
    start: Point,
    center: Array,
    radius: float,
    equalities: Sequence[int] = (),
    combine: Callable[[Evaluation], Evaluation] | None = None,
    tolerance: float = 1e-10,
) -> Point | None:
    """`Region.search` over simulated points. The bounds of the model's states join in when they are broken.

    When the ask's effort is spent, the best point so far is the answer.
    """
    problem = problem.with_bounded_effort()
    effort = problem.effort
    assert effort is not None
    watched = broken_state_bounds(problem, start)[:MOST_WATCHED]
    last = start
    visited: dict[bytes, Point] = {}  # without their factorizations, which are large

    def at(inputs: Array) -> Evaluation:
        nonlocal last
        if visited and effort.is_spent(misses_before):
            raise SearchEnds
        last = point = problem.at(inputs, start.parameters, last)
        visited[inputs.tobytes()] = Point(problem.layout, point.z, point.is_washed_out)
        values, gradients = evaluate(point)
        if len(watched):
            bounds = state_bounds(problem, point, watched)
            values = np.concatenate([values, bounds[0]])
            gradients = np.vstack([gradients, bounds[1]])
        return combine((values, gradients)) if combine else (values, gradients)

    for _ in range(ROUNDS):
        visited.clear()
        misses_before = effort.misses
        inputs = problem.region.search(at, start.inputs, center, radius, equalities, tolerance)
        if inputs is None:
            return None
        best = visited[inputs.tobytes()]
        found = last if best.z is last.z else problem.at(inputs, start.parameters, best)
        broken = broken_state_bounds(problem, found)
        broken = broken[~np.isin(broken, watched)]
        if not len(broken):
            break
        watched = np.concatenate([watched, broken[:MOST_WATCHED]])
    return found


def restore(
    problem: Evaluator,
    evaluate: Callable[[Point], Evaluation],
    start: Point,
    center: Array,
    radius: float,
    equalities: Sequence[int] = (),
) -> tuple[Point, float]:
    """The point of least violation of `evaluate`'s limits, and the norm of that violation."""
    held = [(problem.inputs.index(name), sign) for name, sign in problem.held if name in problem.inputs]
    region = problem.region

    def with_held_inputs(point: Point) -> Evaluation:
        values, gradients = evaluate(point)
        for j, sign in held:
            gap = region.high[j] - point.inputs[j] if sign > 0 else point.inputs[j] - region.low[j]
            values = np.append(values, gap / region.span[j])
            gradients = np.vstack([gradients, -sign * np.eye(len(region.span))[j] / region.span[j]])
        return values, gradients

    def excess(values: Array) -> Array:
        over = np.maximum(values, 0.0)
        over[0], over[list(equalities)] = 0.0, values[list(equalities)]
        return over

    def violation(point: Point) -> float:
        bounds = state_bounds(problem, point, broken_state_bounds(problem, point))[0]
        return float(np.linalg.norm(excess(np.concatenate([with_held_inputs(point)[0], bounds]))))

    def squared(evaluation: Evaluation) -> Evaluation:
        over = excess(evaluation[0])
        return np.array([over @ over / 2 / size]), (over @ evaluation[1] / size)[None]

    size = violation(start) + 1e-6
    found = (
        search(problem, with_held_inputs, start, center, radius, combine=squared, tolerance=1e-11) or start
    )
    return found, violation(found)
