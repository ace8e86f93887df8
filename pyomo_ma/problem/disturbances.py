"""Tell a real change of the conditions from a sensor's flicker, and a real value from a code for no value.

Each function takes the `problem` under today's conditions, and `earlier` values of `problem.conditions`.
"""

from __future__ import annotations

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.evaluator import Evaluator

# A change is real if it exceeds either of these. A sensor's flicker stays below both.
REAL_MOVE = 0.02  # of the disturbance's range
REAL_EFFECT = 0.003  # of the scale of the cost or of a limit

# In ranges from both the declared one and the earlier value. That range need not hold all values that are possible.
DOUBTFUL = 1.0  # such a value is used, but it justifies neither a long move nor a move for profit
WILD = 10.0  # such a value is taken for a code such as -9999, if it is also off by more than its usual size


def has_changed(problem: Evaluator, earlier: Array, inputs: Array) -> bool:
    """Return whether the conditions have changed by more than a flicker. Their effect is judged at these `inputs`."""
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


def doubts(problem: Evaluator, earlier: Array, values: Array) -> tuple[Array, Array]:
    """Return which disturbances are doubtful at new `values` of the conditions, and which of those are wild."""
    declared = problem.declaration.structure.disturbances
    low, high = np.reshape([(item.low, item.high) for item in declared], (-1, 2)).T
    new, old = values[: len(declared)], earlier[: len(declared)]
    distances = np.minimum(np.maximum(low - new, new - high), np.abs(new - old))
    usual_sizes = np.maximum(np.abs(low), np.abs(high))
    is_wild = distances > np.maximum(WILD * problem.disturbance_span, usual_sizes)
    return distances > DOUBTFUL * problem.disturbance_span, is_wild


def is_doubtful(problem: Evaluator, earlier: Array) -> bool:
    """Return whether any disturbance has jumped to a doubtful value."""
    return bool(doubts(problem, earlier, problem.condition_values)[0].any())


def may_force(problem: Evaluator, earlier: Array, inputs: Array) -> bool:
    """Return whether the change may force a move from `inputs` beyond the trust region: it is real and not doubtful."""
    return not is_doubtful(problem, earlier) and has_changed(problem, earlier, inputs)
