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


def _program(problem: Evaluator, size: Array, modifiers: Modifiers | None, radius: float) -> Program:
    layout, held = problem.layout, problem.held if modifiers else []
    lower, upper = problem.bounds.lower.copy(), problem.bounds.upper.copy()
    for name, sign in held:
        if name in problem.inputs:
            j = problem.inputs.index(name)
            lower[j] = upper[j] = upper[j] if sign > 0 else lower[j]
    keys = [(limit.name, limit.sign) for limit in problem.limits] + layout.known
    trust = layout.trust_row if math.isfinite(radius) else layout.trust_row[:0]
    rows = np.concatenate(
        [layout.equation_rows, layout.function_rows[1:], layout.input_constraint_rows, trust]
    )
    row_lower = np.zeros(len(rows))
    equal = [sign == 0 or (name, sign) in held for name, sign in keys] + [False] * len(trust)
    row_lower[len(layout.equation_rows) :] = np.where(equal, 0.0, -np.inf)
    row_size = np.full(len(rows), np.nan)
    row_size[len(layout.equation_rows) :][: len(problem.limits)] = problem.function_scales[1:]
    row_size[len(rows) - len(trust) :] = radius**2
    weights = np.zeros(layout.compiled.n_rows)
    weights[layout.function_rows[0]] = 1 / problem.function_scales[0]
    curvature = (
        None
        if modifiers is None or modifiers.curvature is None
        else modifiers.curvature / problem.function_scales[0]
    )
    center = None if modifiers is None else modifiers.center
    zeros = np.zeros(len(rows))
    return Program(
        layout.variables, lower, upper, size, rows, row_lower, zeros, row_size, weights, curvature, center
    )


def typical_sizes(problem: Evaluator, z: Array, point: Point | None) -> Array:
    """For each variable the larger of its value and its change over a range of the inputs."""
    layout, span, n = problem.layout, problem.region.span, len(problem.inputs)
    size = np.abs(z[layout.variables])
    if point is not None:
        with suppress(SolveError):
            changes = np.linalg.norm(point.states_by_free[:, :n] * span, axis=1)
            size[layout.states] = np.fmax(size[layout.states], 0.1 * changes)
            changes = np.linalg.norm(point.outputs_by_free[:, :n] * span, axis=1)
            size[layout.corrected] = np.fmax(size[layout.corrected], 0.1 * changes)
    size[layout.carried] = np.maximum(size[layout.carried], size[layout.twins])
    size = np.where(size > 0, np.maximum(size, 1e-6), 1.0) if point is not None else np.maximum(size, 1.0)
    size[layout.inputs] = span
    return size


def solve_full(
    problem: Evaluator, z: Array, point: Point | None, modifiers: Modifiers | None, radius: float
) -> Solution:
    """One solve of the block from z. Without a simulated `point` it runs as a plain solve of the model would."""
    layout, solver, options = problem.layout, problem.options["solver"], problem.options["solver_options"]
    if solver is None:
        z[layout.radius] = radius if math.isfinite(radius) else 1.0
        program = _program(problem, typical_sizes(problem, z, point), modifiers, radius)
        if point is not None and program.curvature is None and modifiers is not None and not options:
            found = refine(layout.compiled, program, z, layout.variables < len(layout.inputs))
            if found is not None:
                return Solution(found[0], True, "solved by Newton's method", is_on_branch=True)
        return minimize(layout.compiled, program, z, options, warm=point is not None)
    lent = np.concatenate([layout.variables, layout.parameters, layout.disturbances])
    with published(problem, modifiers, radius):
        model, columns = problem.block.parent_block(), [layout.columns[j] for j in lent]
        solution = solve_with_pyomo(model, columns, z[lent], solver, options)
    z[lent] = solution.z
    return Solution(z, solution.solved, solution.status)


def simulated(problem: Evaluator, z: Array) -> Point:
    """The uncorrected model at a solver's answer, which may lie a little outside the bounds."""
    layout = problem.layout
    clean = layout.blank.copy()
    for part in (layout.inputs, layout.states, layout.parameters, layout.disturbances):
        clean[part] = z[part]
    clean[layout.inputs] = np.clip(z[layout.inputs], problem.region.low, problem.region.high)
    with suppress(SolveError):
        clean = layout.model.newton(clean)
    return point_at(layout, clean, problem.bounds)
