"""The anchor and the function scales as bytes, so that a later process repeats this one's arithmetic exactly.

The bytes are `BY_NAME`, then a key for each value but the conditions, then the values: the scales of the cost and the
limits, the inputs and states, and the conditions. Store format 1 has the values alone, in the order of the model.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.evaluator import AnyEvaluator, Evaluator
from pyomo_ma.problem.layout import keys_of
from pyomo_ma.problem.point import Point

BY_NAME = b"named\x00\xff\xff"  # read as a float it is NaN, which no scale of format 1 is
# Stored values that a solve moves by less than this, relative and absolute, still solve the model.
SAME_SOLUTION = (1e-7, 1e-9)


def checkpoint_of(problem: Evaluator) -> bytes:
    """Return the problem's anchor and function scales in the format of this module."""
    layout, z = problem.layout, problem.anchor.z
    keys = np.concatenate([_scale_keys(_sides(problem)), layout.variable_keys])
    values = np.concatenate([problem.function_scales, z[: len(layout.variable_keys)], z[layout.disturbances]])
    return BY_NAME + keys.tobytes() + values.tobytes()


def restored(
    problem: AnyEvaluator, checkpoint: bytes, conditions: Sequence[str], limits: Sequence[Any]
) -> AnyEvaluator:
    """Return the problem with the anchor and function scales of a checkpoint. Raises SolveError if it does not fit.

    Args:
        problem: The model as it is compiled now.
        checkpoint: What `checkpoint_of` gave.
        conditions: The names of the conditions that it was made with.
        limits: Each (name, sign) that it was made with. Format 1 needs them, since it has no keys.
    """
    scales, variables, condition_values = _unpacked(problem, checkpoint, len(conditions), limits)
    anchor = problem.with_conditions(dict(zip(conditions, condition_values))).from_guess(variables)
    z = anchor.z.copy()
    if np.allclose(z[: len(variables)], variables, *SAME_SOLUTION):
        z[: len(variables)] = variables
        anchor = Point(problem.layout, z)
    problem = problem.with_anchor(anchor, always=True)
    if np.isnan(scales).any():
        scales = np.where(np.isnan(scales), problem.with_function_scales().function_scales, scales)
    return replace(problem, function_scales=scales)


def _unpacked(
    problem: Evaluator, checkpoint: bytes, n_conditions: int, limits: Sequence[Any]
) -> tuple[Array, Array, Array]:
    """Return the function scales, the inputs and states, and the conditions.

    A scale that the checkpoint lacks is NaN, and a state that it lacks has the model's own value.
    """
    variable_keys = problem.layout.variable_keys
    if checkpoint.startswith(BY_NAME):
        count = (len(checkpoint) // 8 - 1 - n_conditions) // 2
        keys = np.frombuffer(checkpoint, "<u8", count, len(BY_NAME))
        values = np.frombuffer(checkpoint, offset=len(BY_NAME) + keys.nbytes)
    else:
        keys = np.concatenate([_scale_keys(limits), variable_keys])
        values = np.frombuffer(checkpoint)
        if len(values) != len(keys) + n_conditions:
            raise SolveError("the model has other variables")
    stored = dict(zip(keys.tolist(), values.tolist()))
    scales = [stored.get(key, np.nan) for key in _scale_keys(_sides(problem)).tolist()]
    variables = [stored.get(key, own) for key, own in zip(variable_keys.tolist(), problem.guess())]
    return np.array(scales), np.array(variables), values[len(keys) :]


def _sides(problem: Evaluator) -> list[tuple[str, int]]:
    return [limit.key for limit in problem.limits]


def _scale_keys(limits: Sequence[Any]) -> Array:
    return keys_of(["size of the cost", *(f"size of {name} {sign}" for name, sign in limits)])
