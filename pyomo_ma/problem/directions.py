"""The input directions in which the uncertain parameters move the Lagrangian's gradient most."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.errors import SolveError
from pyomo_ma.logs import working
from pyomo_ma.nlp import sipopt
from pyomo_ma.nlp.program import Program, ScaledProgram
from pyomo_ma.numerics import sampling
from pyomo_ma.numerics.arrays import Array, signed
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.optimality import KKTReport, kkt_report, reduced_eigenvalues
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.full_space import typical_sizes
from pyomo_ma.problem.solve.optimum import anchored_at_optimum, optimize_model
from pyomo_ma.validation import listing

logger = logging.getLogger(__name__)

NO_EFFECT = 1e-7  # of the largest singular value, or of the cost's size
AGREEMENT = (
    1e-3  # between an executable's sensitivities and the adjoint's; its springs and tolerance leave less
)
AUTO_SHARE = 0.99  # of the sum of the eigenvalues; the optimality loss is quadratic in the gradient's error


@dataclass(frozen=True)
class Spectrum:
    """The decomposition of d2L/du dtheta, with inputs in scaled units and parameters scaled to [-1, 1]."""

    inputs: list[str]
    parameters: list[str]
    singular_values: Array
    directions: Array
    parameter_singular_values: Array
    parameter_directions: Array
    rank: int
    samples: int = 1
    failed_samples: int = 0

    def table(self) -> pd.DataFrame:
        return self._table(self.singular_values, self.directions, self.inputs)

    def parameter_table(self) -> pd.DataFrame:
        return self._table(self.parameter_singular_values, self.parameter_directions, self.parameters)

    def _table(self, values: Array, vectors: Array, names: list[str]) -> pd.DataFrame:
        share = values**2 / (np.sum(values**2) or 1.0)
        data = np.column_stack([values, values**2, share, vectors.T])
        table = pd.DataFrame(data, columns=["singular_value", "eigenvalue", "share", *names])
        table.attrs.update(samples=self.samples, failed_samples=self.failed_samples)
        return table.rename_axis("direction")

    def dominant(self, count: int | str) -> Array:
        if self.rank == 0:
            raise ValueError(
                f"The uncertain parameters {listing(self.parameters)} have no effect on the Lagrangian's gradient, "
                "so they give no direction. Name others, or use directions=None."
            )
        if isinstance(count, str):
            shares = np.cumsum(self.singular_values**2) / np.sum(self.singular_values**2)
            return self.directions[:, : int(np.argmax(shares >= AUTO_SHARE)) + 1]
        values = self.singular_values
        if count > self.rank:
            logger.warning(
                "directions=%d, but the uncertain parameters give only %d; any other would be arbitrary. Using %d.",
                *(count, self.rank, self.rank),
            )
        elif count < self.rank and values[count] > 0.999 * values[count - 1]:
            logger.warning(
                "Directions %d and %d are equally dominant, so the choice is arbitrary. Use directions=%d.",
                *(count - 1, count, count + 1),
            )
        return self.directions[:, : min(count, self.rank)]


def mixed_by_sipopt(problem: Evaluator, point: Point, multipliers: Array) -> Array:
    """d2L/du dtheta, scaled (Costello et al., 2016, eq. 3.51)."""
    layout, n = problem.layout, len(problem.inputs)
    z = point.measured(point.outputs)
    columns = np.concatenate([layout.free, layout.variables[n:]])
    size = typical_sizes(problem, z, point)
    size = np.concatenate([size[:n], problem.parameter_half_ranges, size[n:]])
    weights = np.zeros(layout.compiled.n_rows)
    weights[layout.function_rows] = np.append(1.0, multipliers) / problem.function_scales[0]
    free, zeros = np.full(len(columns), np.inf), np.zeros(len(layout.equation_rows))
    program = Program(columns, -free, free, size, layout.equation_rows, zeros, zeros, weights=weights)
    counts = n, len(problem.parameters)
    if problem.options["sipopt"] is None:
        matrix = sipopt.in_process(layout.compiled, program, z, *counts)
    else:
        view = ScaledProgram(layout.compiled, program, z)
        matrix = sipopt.with_executable(
            problem.options["sipopt"], layout.columns, layout.rows, layout.added_terms, view, *counts
        )
    return matrix * problem.function_scales[0] * (problem.region.unit / problem.region.span)[:, None]


def mixed_by_adjoint(problem: Evaluator, point: Point, modifiers: Modifiers, multipliers: Array) -> Array:
    """The same matrix from one LU and no solve, for use at many points."""
    n = len(problem.inputs)
    hessian = problem.hessian(point, modifiers, np.append(1.0, multipliers))
    return hessian[:n, n:] * np.outer(problem.region.unit, problem.parameter_half_ranges)


def _checked(problem: Evaluator, point: Point, multipliers: Array) -> Array:
    """sIPOPT's matrix. An executable can be wrong without any error, so its answer is held against the adjoint's."""
    matrix = mixed_by_sipopt(problem, point, multipliers)
    if problem.options["sipopt"] is None:
        return matrix
    exact = mixed_by_adjoint(problem, point, problem.no_modifiers(point.inputs), multipliers)
    size = max(np.linalg.norm(exact), NO_EFFECT * problem.function_scales[0])
    error = np.linalg.norm(matrix - exact) / size
    if error <= AGREEMENT:
        return matrix
    logger.warning(
        "The sensitivities from %s differ from the model's exact ones by %.3g %%, so the exact ones are used. "
        "Leave out `sipopt`.",
        *(problem.options["sipopt"], 100 * error),
    )
    return exact


def _decompose(
    problem: Evaluator, point: Point, matrices: list[Array], weights: Array, failed: int = 0
) -> Spectrum:
    """The eigenvectors of the sums of w M M' and w M' M (Rodrigues et al., 2022, algorithms 4 and 3)."""
    tangent = problem.region.tangent(point.inputs)
    roots = np.sqrt(weights / weights.sum())
    scaled = [root * tangent @ (tangent.T @ matrix) for root, matrix in zip(roots, matrices)]
    left, values, _ = np.linalg.svd(np.hstack(scaled), full_matrices=False)
    _, parameter_values, right = np.linalg.svd(np.vstack(scaled), full_matrices=False)
    cost_size = problem.function_scales[0] * np.min(problem.region.unit / problem.region.span)
    floor = NO_EFFECT * max(values[0], 1e-2 * cost_size)
    return Spectrum(
        inputs=problem.inputs,
        parameters=problem.parameters,
        singular_values=values,
        directions=signed(left),
        parameter_singular_values=parameter_values,
        parameter_directions=signed(right.T),
        rank=int(np.sum(values > floor)),
        samples=len(matrices) + failed,
        failed_samples=failed,
    )


def _sample(
    problem: Evaluator, point: Point, modifiers: Modifiers, multipliers: Array, reoptimize: bool
) -> Spectrum:
    options, middle = problem.options, (problem.parameter_high + problem.parameter_low) / 2
    nodes, weights = getattr(sampling, options["sampling"])(len(middle), options["samples"])
    matrices, kept = [], []
    solved_nodes, solved = [(point.parameters - middle) / problem.parameter_half_ranges], [point]
    for k, node in enumerate(nodes):
        near = solved[int(np.argmin(np.linalg.norm(np.array(solved_nodes) - node, axis=1)))]
        try:
            with working(f"parameter sample {k + 1} of {len(nodes)}"):
                sample = problem.at(
                    near.inputs, middle + node * problem.parameter_half_ranges, near, thorough=True
                )
                if reoptimize:
                    sample = optimize_model(problem, sample)
                    multipliers = kkt_report(problem, sample, modifiers).multipliers
            matrix = mixed_by_adjoint(problem, sample, modifiers, multipliers)
        except SolveError:
            continue
        if np.isfinite(matrix).all():
            matrices.append(matrix)
            kept.append(k)
            if len(solved) * len(sample.z) < 5_000_000:  # warm starts, while they take little memory
                solved_nodes.append(node)
                solved.append(Point(problem.layout, sample.z))
    failed = len(nodes) - len(kept)
    if not kept:
        raise SolveError(
            "The model could not be solved at any parameter sample. Narrow the ranges in `uncertain`."
        )
    if failed:
        logger.warning(
            "The model could not be solved at %d of %d parameter samples; they are left out of the directions. "
            "Narrow the ranges in `uncertain` if that is many.",
            *(failed, len(nodes)),
        )
    return _decompose(problem, point, matrices, weights[kept], failed)


@working("finding the directions")
def spectrum_at_optimum(problem: Evaluator, optimum: Point, warns_of_degeneracy: bool = True) -> Spectrum:
    """The declared kind of spectrum, with a warning for whatever makes it unreliable."""
    if not problem.parameters:
        raise ValueError(
            "Directions come from the uncertain parameters. Give uncertain=[(param, low, high), ...]."
        )
    none = problem.no_modifiers(optimum.inputs)
    found = kkt_report(problem, optimum, none)
    if warns_of_degeneracy:
        _warn_of_degeneracy(problem, optimum, found)
    if problem.options["sensitivity"] == "global":
        spectrum = _sample(problem, optimum, none, found.multipliers, problem.options["reoptimize"])
    else:
        spectrum = _decompose(problem, optimum, [_checked(problem, optimum, found.multipliers)], np.ones(1))
    effects = np.linalg.norm(spectrum.parameter_directions * spectrum.parameter_singular_values, axis=1)
    idle = [
        name
        for name, e in zip(problem.parameters, effects)
        if e <= NO_EFFECT * effects.max() or not spectrum.rank
    ]
    if idle:
        logger.warning(
            "The uncertain %s has no effect on the Lagrangian's gradient or the directions.", listing(idle)
        )
    return spectrum


def _warn_of_degeneracy(problem: Evaluator, optimum: Point, found: KKTReport) -> None:
    if found.degenerate:
        logger.warning(
            "The model's optimum is degenerate: %s is active with a zero multiplier. A small change in the "
            'parameters changes the active set, and the directions with it. Consider sensitivity="global".',
            listing(found.degenerate),
        )
    curvatures = reduced_eigenvalues(problem, optimum, problem.no_modifiers(optimum.inputs), found)
    if (
        len(curvatures)
        and curvatures[0]
        < 1e-7 * problem.function_scales[0] * np.min(problem.region.unit / problem.region.span) ** 2
    ):
        logger.warning(
            "The model's optimum is degenerate: the cost is flat in some direction, so the optimum and the "
            "directions found there are not unique. Look for inputs without effect and leave them out."
        )


def spectrum_at_iterate(
    problem: Evaluator, point: Point, modifiers: Modifiers, multipliers: Array
) -> Spectrum:
    """For re-selecting directions during a campaign. Global samples all stay at the iterate."""
    if problem.options["sensitivity"] == "global":
        return _sample(problem, point, modifiers, multipliers, reoptimize=False)
    return _decompose(problem, point, [mixed_by_adjoint(problem, point, modifiers, multipliers)], np.ones(1))


def spectrum_of(block: Any) -> Spectrum:
    """The block's spectrum, computed now if the transformation had no need of it."""
    if block.declaration.spectrum is None:
        problem = anchored_at_optimum(Evaluator.of(block.parent_block()))
        block.declaration.spectrum = spectrum_at_optimum(problem, problem.anchor)
    return block.declaration.spectrum
