"""Find out how near the limits that no measurement corrects can come to their bounds."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.modeling.reach_warnings import Stake, is_doubtful
from pyomo_ma.nlp.compiled import Submatrix
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.layout import limits_of
from pyomo_ma.problem.point import Point

logger = logging.getLogger(__name__)

# The allowance for model error. The plant may respond this many times as strongly as the model does,
RESPONSE_ALLOWANCE = 2.0
# and the largest term of a limit may be off by this share of its value.
LEVEL_ALLOWANCE = 0.25
# Of the least value that the inputs can give an inferred Var. A positive lower bound below this only keeps a solver
# from zero, as a property package's 0.001 on a concentration does, and so counts as a sign.
TRACE = 0.05
# Slopes miss a limit that curves toward its bound, so corners of the inputs' ranges are simulated too. Each takes a
# solve, and a few serve for all limits, since those of a flowsheet move together.
MOST_CORNERS = 4


def stakes_of(block: Any, problem: Evaluator | None = None) -> list[Stake]:
    """Return the unreached or inferred sides of limits that may come near their bounds, the nearest first.

    The model is solved only if there are such sides, and its values are not changed. If it cannot be solved, all of
    them are returned, without numbers.

    Args:
        block: The `ma` block.
        problem: Its compiled model, if the caller has one.
    """
    limits = limits_of(block)
    structure = block.declaration.structure
    rows = [
        i for i, limit in enumerate(limits) if is_doubtful(structure, limit.name, limit.sign, limit.bound)
    ]
    if not rows:
        return []
    try:
        values, moves, allowances = _assess(problem or Evaluator.of(block.parent_block()), np.array(rows))
    except (SolveError, ValueError) as error:
        # Compiling raises the latter if a function's library is missing.
        logger.debug("The limits could not be assessed: %s", error)
        return [Stake(limits[i].name, limits[i].sign, limits[i].bound) for i in rows]
    stakes = []
    for j in np.argsort(_shares(values, allowances), kind="stable"):
        limit = limits[rows[j]]
        if not np.isfinite(values[j] + allowances[j]):
            stakes.append(Stake(limit.name, limit.sign, limit.bound))
        elif values[j] + allowances[j] >= 0:
            value = limit.bound + limit.sign * values[j]
            is_trace = limit.sign < 0 and 0 < limit.bound < TRACE * (value - moves[j])
            if not (is_trace and limit.name in structure.soft_bounds):
                stakes.append(Stake(limit.name, limit.sign, limit.bound, float(value), float(moves[j])))
    return stakes


def _shares(values: Array, allowances: Array) -> Array:
    """Return each limit's distance from its bound as a share of its allowance. It is infinite without one."""
    return np.divide(-values, allowances, out=np.full(len(values), np.inf), where=allowances > 0)


def _assess(problem: Evaluator, rows: Array) -> tuple[Array, Array, Array]:
    """Solve the model near its own values, and return three arrays for the limits of these numbers.

    Returns:
        Each limit's value, which is at most 0 when it is met. How far the inputs and disturbances can raise that
        within their ranges. And how far it may rise with the allowance for model error. All are in its own units.
    """
    problem = problem.with_anchor(problem.from_guess(problem.declaration.optimum), always=True)
    point, region = problem.anchor, problem.region
    functions = point.uncorrected
    values, slopes = functions.values[1 + rows], functions.by_inputs[1 + rows]
    by_parameters = functions.by_parameters[1 + rows]
    moves = _rise(slopes, point.inputs, region.low, region.high)
    errors = LEVEL_ALLOWANCE * _largest_terms(point, rows)
    if not problem.implied:  # the level's allowance already stands for the constants that nobody has declared
        errors += _rise(by_parameters, point.parameters, problem.parameter_low, problem.parameter_high)

    farther_end = np.where(region.high - point.inputs > point.inputs - region.low, region.high, region.low)
    corners = np.where(slopes == 0, farther_end, np.where(slopes > 0, region.high, region.low))
    shares = _shares(values, RESPONSE_ALLOWANCE * moves + errors)
    unsettled = dict.fromkeys(tuple(corners[j]) for j in np.argsort(shares, kind="stable") if shares[j] > 1)
    for there in _limits_at([(problem, np.array(corner)) for corner in list(unsettled)[:MOST_CORNERS]]):
        moves = np.fmax(moves, there[rows] - values)

    for item in problem.declaration.structure.disturbances:
        ends = [problem.with_conditions({item.component.name: end}) for end in (item.low, item.high)]
        reached = [there[rows] for there in _limits_at([(end, point.inputs) for end in ends])]
        moves = moves + np.nanmax([values, *reached], axis=0) - values
    return values, moves, RESPONSE_ALLOWANCE * moves + errors


def _rise(slopes: Array, here: Array, low: Array, high: Array) -> Array:
    """Return how far linear functions with slopes of shape (functions, n) can rise within a box around `here`."""
    return np.maximum(slopes * (high - here), slopes * (low - here)).clip(min=0).sum(axis=1)


def _largest_terms(point: Point, rows: Array) -> Array:
    """Return the size of the largest term in each of these limits, which `a - b <= 0` does not show by its value."""
    layout = point.layout
    z = point.measured(point.outputs)
    computed = layout.variables[len(layout.inputs) :]
    slopes = Submatrix(layout.compiled, layout.function_rows[1 + rows], computed).dense(
        layout.compiled.jacobian(z)
    )
    return np.abs(slopes * z[computed]).max(axis=1, initial=0.0)


def _limits_at(cases: Sequence[tuple[Evaluator, Array]]) -> Iterator[Array]:
    """Yield the values of all limits for each `(problem, inputs)` that a short search from the anchor can solve."""
    for problem, inputs in cases:
        with suppress(SolveError):
            point = problem.at(inputs, near=problem.anchor)
            yield point.values(point.outputs)[1:]
