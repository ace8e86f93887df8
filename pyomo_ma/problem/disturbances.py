"""Tell a real change of the conditions from a sensor's flicker, and a real value from a code for no value."""

from __future__ import annotations

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.evaluator import Evaluator

# A change is real if it exceeds either of these. A sensor's flicker stays below both.
REAL_MOVE = 0.02  # of the disturbance's range
REAL_EFFECT = 0.003  # of the scale of the cost or of a limit

# In ranges beyond the declared one, which holds the usual values and not all that are possible.
DOUBTFUL = 1.0  # such a value is used, but nothing known of the plant justifies a long move for it
WILD = 10.0  # such a value is taken for a code such as -9999, or for a slip of the units


def has_changed(problem: Evaluator, earlier: Array, inputs: Array) -> bool:
    """Return whether the problem's conditions differ from earlier ones by more than a flicker.

    Args:
        problem: The model under today's conditions.
        earlier: The earlier values of `problem.conditions`.
        inputs: The set points at which the effect on the cost and the limits is judged.
    """
    moves = problem.condition_values - earlier
    if not moves.any():
        return False
    if (np.abs(moves[: len(problem.disturbances)]) > REAL_MOVE * problem.disturbance_span).any():
        return True
    try:
        then = problem.with_conditions(dict(zip(problem.conditions, earlier)))
        before, after = (point.values(point.outputs) for point in (then.at(inputs), problem.at(inputs)))
    except SolveError:
        return True
    return bool((np.abs(after - before) > REAL_EFFECT * problem.value_scales).any())


def ranges_outside(problem: Evaluator, conditions: Array) -> Array:
    """Return by how many ranges each disturbance lies outside its declared one; shape (disturbances,).

    `conditions` has values for `problem.conditions`, of which the disturbances are the first.
    """
    values = conditions[: len(problem.disturbances)]
    lows = np.array([item.low for item in problem.declaration.structure.disturbances])
    positions = (values - lows) / problem.disturbance_span
    return np.maximum(np.abs(positions - 0.5) - 0.5, 0.0)


def may_force(problem: Evaluator, earlier: Array, inputs: Array) -> bool:
    """Return whether the change from `earlier` conditions may force a move beyond the trust region.

    It must be real, and lead to values that are not doubtful. The arguments are those of `has_changed`.
    """
    is_credible = (ranges_outside(problem, problem.condition_values) <= DOUBTFUL).all()
    return bool(is_credible) and has_changed(problem, earlier, inputs)
