"""Search over the inputs alone, simulating the model at each point.

A simulation may end beyond the bounds of the states, and a flowsheet has thousands of those. So a bound only becomes
a constraint of the search, or is *watched*, once it has been broken. The bounds are numbered with the states' lower
bounds first, and then their upper bounds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_ma.nlp.factor import SMALLEST_SIZE
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.region import Evaluation, SearchEnds

MOST_WATCHED = 20  # bounds of states that join a search at once. Most of the others repeat them
ROUNDS = 4  # searches, each with the bounds that the one before it broke
LEAST_VIOLATION = 1e-6  # added to the start's violation, which is a divisor and may be 0
RESTORING_TOLERANCE = 1e-11  # tighter than for a cost, since the violation is squared


def state_bounds(problem: Evaluator, point: Point, watched: Array) -> Evaluation:
    """Return some bounds of the states as limits, which are met at or below 0, with their gradients by the inputs.

    `watched` has the numbers of the bounds, as `broken_state_bounds` gives them. Each value is relative to the size
    of its bound and of its state at the anchor, so that its scale is the same at every point.
    """
    layout = problem.layout
    is_upper, state = np.divmod(watched, max(len(layout.states), 1))
    column = layout.states[state]
    bound = np.where(is_upper, problem.bounds.upper[column], problem.bounds.lower[column])
    size = np.abs(bound) + np.abs(problem.anchor.z[column]) + SMALLEST_SIZE
    factor = np.where(is_upper, 1.0, -1.0) / size
    by_inputs = point.states_by_free[state, : len(problem.inputs)]
    return factor * (point.z[column] - bound), factor[:, None] * by_inputs


def broken_state_bounds(problem: Evaluator, point: Point, margin: float = 1e-6) -> Array:
    """Return the numbers of the states' bounds that a point exceeds, with the worst first.

    `margin` is the excess that is tolerated, relative to the state's size. A negative one finds active bounds too.
    """
    columns = problem.layout.states
    states = point.z[columns]
    excess = np.concatenate([problem.bounds.lower[columns] - states, states - problem.bounds.upper[columns]])
    excess /= np.tile(np.abs(states) + SMALLEST_SIZE, 2)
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
    """Minimize a function of the simulated model over the admissible inputs.

    If the answer breaks bounds of the states that were not watched, the search is repeated with them, up to `ROUNDS`
    searches in all. When the problem's allowance of work is spent, the best point so far is the answer.

    Args:
        problem: The model.
        evaluate: The function of a solved point. Its first value is minimized, and the others must be at most 0.
            Each should change by about 1 over a range of the inputs.
        start: Where the search begins. Its values of the parameters are kept.
        center: The centre of the trust region, in the model's units; shape (inputs,).
        radius: Its radius in scaled inputs, which may be infinite.
        equalities: The places of the values that must be exactly 0.
        combine: If given, it turns the values of `evaluate`, followed by those of the watched bounds, into the
            values that the search works on.
        tolerance: The change in the scaled cost at which SLSQP stops.

    Returns:
        The model solved at the best feasible inputs, or None if the search met none.
    """
    problem = problem.with_bounded_effort()
    effort = problem.effort
    assert effort is not None
    watched = broken_state_bounds(problem, start)[:MOST_WATCHED]
    last = start
    visited: dict[bytes, Point] = {}  # without their factorizations, which are large

    def at(inputs: Array) -> Evaluation:
        """Simulate from the previous point, and return the function's values followed by the watched bounds."""
        nonlocal last
        if visited and effort.is_spent(misses_before):
            raise SearchEnds
        last = point = problem.at(inputs, start.parameters, last)
        visited[inputs.tobytes()] = Point(problem.layout, point.z, point.is_washed_out)
        values, gradients = evaluate(point)
        if len(watched):
            bound_values, bound_gradients = state_bounds(problem, point, watched)
            values = np.concatenate([values, bound_values])
            gradients = np.vstack([gradients, bound_gradients])
        return combine((values, gradients)) if combine else (values, gradients)

    for _ in range(ROUNDS):
        visited.clear()
        misses_before = effort.misses
        inputs = problem.region.search(at, start.inputs, center, radius, equalities, tolerance)
        if inputs is None:
            return None
        best = visited[inputs.tobytes()]
        # The last point still has its derivatives, so it is preferred to its copy.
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
    kept: Sequence[int] = (),
) -> tuple[Point, float]:
    """Return the point that violates the limits least, and the Euclidean norm of that violation.

    The arguments are those of `search`, but the cost is ignored. The violation also counts the bounds of the states,
    and the distance of an input from a bound that is in the declared active set. The values at the places `kept`
    must stay at most 0, whatever that costs the others.
    """
    held = [(problem.inputs.index(name), sign) for name, sign in problem.held if name in problem.inputs]
    region = problem.region

    def with_held_inputs(point: Point) -> Evaluation:
        """Return the values of `evaluate`, followed by each held input's distance from its bound, in ranges."""
        values, gradients = evaluate(point)
        for j, sign in held:
            gap = region.high[j] - point.inputs[j] if sign > 0 else point.inputs[j] - region.low[j]
            values = np.append(values, gap / region.span[j])
            gradients = np.vstack([gradients, -sign * np.eye(len(region.span))[j] / region.span[j]])
        return values, gradients

    def excess(values: Array) -> Array:
        """Return each value's violation: 0 for the cost and for a limit that is met, and signed for an equality."""
        over = np.maximum(values, 0.0)
        over[0] = 0.0
        over[list(equalities)] = values[list(equalities)]
        return over

    def violation(point: Point) -> float:
        bounds = state_bounds(problem, point, broken_state_bounds(problem, point))[0]
        return float(np.linalg.norm(excess(np.concatenate([with_held_inputs(point)[0], bounds]))))

    def squared(evaluation: Evaluation) -> Evaluation:
        """Return half the squared violation, divided by `size` for a slope of about 1, and the kept values."""
        values, gradients = evaluation
        over, rows = excess(values), list(kept)
        return np.append(over @ over / 2 / size, values[rows]), np.vstack(
            [over @ gradients / size, gradients[rows]]
        )

    size = violation(start) + LEAST_VIOLATION
    found = search(
        problem, with_held_inputs, start, center, radius, combine=squared, tolerance=RESTORING_TOLERANCE
    )
    found = found or start
    return found, violation(found)
