"""Solve the modified problem over the inputs and the states together, with an NLP solver."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.nlp.external import solve_with_pyomo
from pyomo_ma.nlp.program import Program, Solution, minimize
from pyomo_ma.nlp.sqp import refine
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.point import Point, point_at
from pyomo_ma.problem.publish import published

# One step changes a variable by about this share of its change over whole ranges of the inputs.
CHANGE_SHARE = 0.1
LEAST_SIZE = 1e-6  # in the model's units, lest a trace component make its column of the Jacobian vanish


def _program(problem: Evaluator, size: Array, modifiers: Modifiers | None, radius: float) -> Program:
    """Return the NLP for the bundled solver, with variables of these `typical_sizes` and the cost scaled."""
    layout = problem.layout
    held = problem.held if modifiers else []
    lower, upper = _variable_bounds(problem, held)
    rows, row_lower, row_size = _constraints(problem, held, radius)
    row_upper = np.zeros(len(rows))

    cost_scale = problem.function_scales[0]
    weights = np.zeros(layout.compiled.n_rows)
    weights[layout.function_rows[0]] = 1 / cost_scale
    center = curvature = None
    if modifiers is not None:
        center = modifiers.center
        if modifiers.curvature is not None:
            curvature = modifiers.curvature / cost_scale
    return Program(
        layout.variables, lower, upper, size, rows, row_lower, row_upper, row_size, weights, curvature, center
    )


def _variable_bounds(problem: Evaluator, held: list[tuple[str, int]]) -> tuple[Array, Array]:
    """Return the variables' lower and upper bounds, with each input of the active set `held` fixed at its bound."""
    lower, upper = problem.bounds.lower.copy(), problem.bounds.upper.copy()
    for name, sign in held:
        if name in problem.inputs:
            j = problem.inputs.index(name)
            bound = upper[j] if sign > 0 else lower[j]
            lower[j] = upper[j] = bound
    return lower, upper


def _constraints(
    problem: Evaluator, held: list[tuple[str, int]], radius: float
) -> tuple[Array, Array, Array]:
    """Return the NLP's rows, their lower bounds and their typical sizes. Every upper bound is 0.

    The rows are the equations, the limits, the constraints on the inputs, and the trust region if it is finite. Those
    in the active set `held` become equalities. A size of NaN is worked out from the Jacobian.
    """
    layout = problem.layout
    trust = layout.trust_row if math.isfinite(radius) else layout.trust_row[:0]
    rows = np.concatenate(
        [layout.equation_rows, layout.function_rows[1:], layout.input_constraint_rows, trust]
    )
    first_limit = len(layout.equation_rows)

    is_equality = [sign == 0 or (name, sign) in held for name, sign in layout.constraint_keys]
    row_lower = np.zeros(len(rows))
    row_lower[first_limit:] = np.where(is_equality + [False] * len(trust), 0.0, -np.inf)

    row_size = np.full(len(rows), np.nan)
    row_size[first_limit : first_limit + len(problem.limits)] = problem.function_scales[1:]
    row_size[len(rows) - len(trust) :] = radius**2
    return rows, row_lower, row_size


def typical_sizes(problem: Evaluator, z: Array, point: Point | None) -> Array:
    """Return the size by which a solver should scale each of the layout's `variables`, in the model's units.

    An input's size is its range. Any other is the larger of the variable's magnitude and its change in a typical step.

    Args:
        problem: The model.
        z: The values of all the layout's columns.
        point: The simulation that gives the changes. Without one, z is a mere guess, and those sizes are at least 1.
    """
    layout = problem.layout
    span = problem.region.span
    size = np.abs(z[layout.variables])
    if point is not None:
        with suppress(SolveError):
            changes = np.linalg.norm(point.states_by_free[:, : len(span)] * span, axis=1)
            size[layout.states] = np.fmax(size[layout.states], CHANGE_SHARE * changes)
            changes = np.linalg.norm(point.outputs_by_free[:, : len(span)] * span, axis=1)
            size[layout.corrected] = np.fmax(size[layout.corrected], CHANGE_SHARE * changes)
    size[layout.carried] = np.maximum(size[layout.carried], size[layout.twins])
    size = np.maximum(size, 1.0) if point is None else np.where(size > 0, np.maximum(size, LEAST_SIZE), 1.0)
    size[layout.inputs] = span
    return size


def solve_full(
    problem: Evaluator, z: Array, point: Point | None, modifiers: Modifiers | None, radius: float
) -> Solution:
    """Solve the block once, with the solver that the user has named or else with the bundled one.

    Args:
        problem: The model.
        z: The values of all the layout's columns, with the modifiers and the guess. It may be overwritten.
        point: The simulation that z was made from, which gives scales and allows a warm start. Without it, the solve
            starts cold, as a plain solve of the model would.
        modifiers: The correction that z holds. With None, the declared active set is not held.
        radius: The radius of the trust region in scaled inputs, which may be infinite.
    """
    layout = problem.layout
    solver, options = problem.options["solver"], problem.options["solver_options"]
    if solver is None:
        z[layout.radius] = radius if math.isfinite(radius) else 1.0
        program = _program(problem, typical_sizes(problem, z, point), modifiers, radius)
        # A step ends near its start, where Newton's method is quicker than an interior-point solver.
        if point is not None and program.curvature is None and modifiers is not None and not options:
            found = refine(layout.compiled, program, z, layout.variables < len(layout.inputs))
            if found is not None:
                return Solution(found[0], True, "solved by Newton's method", is_on_branch=True)
        return minimize(layout.compiled, program, z, options, warm=point is not None)

    lent = np.concatenate([layout.variables, layout.parameters, layout.disturbances])
    with published(problem, modifiers, radius):
        components = [layout.columns[j] for j in lent]
        solution = solve_with_pyomo(problem.block.parent_block(), components, z[lent], solver, options)
    z[lent] = solution.z
    return Solution(z, solution.solved, solution.status)


def simulated(problem: Evaluator, z: Array) -> Point:
    """Return the uncorrected model at a solver's answer z, which holds all the layout's columns.

    A solver may end a little outside the bounds, so the inputs are clipped and the states solved again. If that
    fails, the solver's states are kept.
    """
    layout = problem.layout
    clean = layout.blank.copy()
    for part in (layout.inputs, layout.states, layout.parameters, layout.disturbances):
        clean[part] = z[part]
    clean[layout.inputs] = np.clip(z[layout.inputs], problem.region.low, problem.region.high)
    with suppress(SolveError):
        clean = layout.model.newton(clean)
    return point_at(layout, clean, problem.bounds)
