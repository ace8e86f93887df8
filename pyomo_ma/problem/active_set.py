"""The moves of the inputs that keep a declared active set."""

from __future__ import annotations

import numpy as np

from pyomo_ma.numerics.arrays import Array, project
from pyomo_ma.problem.evaluator import Evaluator


def held_limits(problem: Evaluator) -> list[int]:
    """Return the places, among the cost and limits, of the limits that belong to the active set."""
    held = problem.held
    return [row for row, limit in enumerate(problem.limits, 1) if limit.key in held]


def free_moves(problem: Evaluator, inputs: Array, gradients: Array | None = None) -> Array:
    """Return the null space of the active set and the equalities on the inputs (Rodrigues et al., 2022, eq. 25).

    Args:
        problem: The model, with its declared active set.
        inputs: The set points at which the constraints are linearized.
        gradients: Those of the cost and limits there, shape (1 + limits, inputs). By default the model's own.

    Returns:
        Orthonormal columns, in scaled inputs.
    """
    held, region = problem.held, problem.region
    rows = held_limits(problem)
    if rows and gradients is None:
        point = problem.at(inputs)
        gradients = point.uncorrected.by_inputs
    of_bounds = np.eye(len(inputs))[[name in dict(held) for name in problem.inputs]]
    of_constraints = region.constraints(inputs)[1][[i for i, key in enumerate(region.keys) if key in held]]
    of_limits = [] if gradients is None else [gradients[rows]]
    return region.tangent(inputs, np.vstack([of_bounds, of_constraints, *of_limits]))


def probing_basis(problem: Evaluator, null_space: Array, directions: Array | None = None) -> Array:
    """Return the columns along which the plant's gradient is measured, in scaled inputs.

    They are the `directions`, by default the declared ones, projected on the `null_space` from `free_moves`.
    """
    directions = problem.declaration.directions if directions is None else directions
    return null_space if directions is None else project(directions, null_space)
