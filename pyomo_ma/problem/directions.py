"""The input directions in which the uncertain parameters move the Lagrangian's gradient most.

They are the left singular vectors of the mixed derivative M = d2L/du dtheta of the Lagrangian L by the inputs u and
the parameters theta (Costello et al., 2016). A local spectrum takes M at the nominal parameters, and a global one
averages over samples of their ranges (Rodrigues et al., 2022). Here M always has the shape (inputs, parameters), with
the inputs scaled and each parameter's range mapped to [-1, 1].
"""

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
from pyomo_ma.problem.optimality import KKTReport, flat_curvature, kkt_report, reduced_eigenvalues
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.full_space import typical_sizes
from pyomo_ma.problem.solve.optimum import anchored_at_optimum, optimize_model
from pyomo_ma.validation import listing

logger = logging.getLogger(__name__)

NO_EFFECT = 1e-7  # of the largest singular value, or of the cost's scale: anything smaller is rounding
LEAST_REFERENCE = 1e-2  # of the cost's scale. It stands in for a largest singular value that is smaller still
# The relative difference that is allowed between an executable's M and the adjoint's. A sound executable errs less.
AGREEMENT = 1e-3
TIED = 0.999  # two singular values whose ratio is above this do not tell their directions apart
WARM_START_ENTRIES = 5_000_000  # floats (40 MB) of solved samples that are kept for later ones to start from
AUTO_SHARE = 0.99  # of the sum of the eigenvalues; the optimality loss is quadratic in the gradient's error


@dataclass(frozen=True)
class Spectrum:
    """The singular value decomposition of the mixed derivative d2L/du dtheta, or of its samples side by side.

    The inputs are scaled, and each parameter's range is mapped to [-1, 1].

    Attributes:
        inputs: The names of the inputs.
        parameters: The names of the uncertain parameters.
        singular_values: How far the parameters move the Lagrangian's slope along each direction, in the cost's units
            per scaled input. The largest comes first.
        directions: The orthonormal directions that go with them; shape (inputs, singular values).
        parameter_singular_values: The same measure for each combination of the parameters. With one sample they equal
            the `singular_values`.
        parameter_directions: Those combinations; shape (parameters, parameter singular values).
        rank: How many of the `singular_values` are more than rounding.
        samples: How many samples of the parameters were tried. It is 1 for a local spectrum.
        failed_samples: How many of them were left out because the model could not be solved or differentiated.
    """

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
        """Return a row for each direction: its singular value, eigenvalue, share and entry for each input."""
        return self._table(self.singular_values, self.directions, self.inputs)

    def parameter_table(self) -> pd.DataFrame:
        """Return a table like `table`, with a row for each combination of the parameters."""
        return self._table(self.parameter_singular_values, self.parameter_directions, self.parameters)

    def _table(self, values: Array, vectors: Array, names: list[str]) -> pd.DataFrame:
        eigenvalues = values**2
        share = eigenvalues / (np.sum(eigenvalues) or 1.0)
        data = np.column_stack([values, eigenvalues, share, vectors.T])
        table = pd.DataFrame(data, columns=["singular_value", "eigenvalue", "share", *names])
        table.attrs.update(samples=self.samples, failed_samples=self.failed_samples)
        return table.rename_axis("direction")

    def dominant(self, count: int | str) -> Array:
        """Return the leading directions as columns. Raises ValueError if the parameters give none.

        Args:
            count: How many are wanted, of which at most `rank` are returned. "auto" takes the fewest that make up
                `AUTO_SHARE` of the sum of the eigenvalues.
        """
        if self.rank == 0:
            raise ValueError(
                f"The uncertain parameters {listing(self.parameters)} have no effect on the Lagrangian's gradient, "
                "so they give no direction. Name others, or use directions=None."
            )
        values = self.singular_values
        if isinstance(count, str):
            shares = np.cumsum(values**2) / np.sum(values**2)
            return self.directions[:, : int(np.argmax(shares >= AUTO_SHARE)) + 1]
        if count > self.rank:
            logger.warning(
                "directions=%d, but the uncertain parameters give only %d; any other would be arbitrary. Using %d.",
                count,
                self.rank,
                self.rank,
            )
        elif count < self.rank and values[count] > TIED * values[count - 1]:
            logger.warning(
                "Directions %d and %d are equally dominant, so the choice is arbitrary. Use directions=%d.",
                count - 1,
                count,
                count + 1,
            )
        return self.directions[:, : min(count, self.rank)]


def mixed_by_sipopt(problem: Evaluator, point: Point, multipliers: Array) -> Array:
    """Return the uncorrected model's mixed derivative M by sIPOPT (Costello et al., 2016, eq. 3.51).

    Args:
        problem: The model. Its option `sipopt` may name an executable to use in place of the bundled solver.
        point: Where the derivative is taken.
        multipliers: The limits' multipliers in the Lagrangian, in the model's units; shape (limits,).
    """
    layout = problem.layout
    n_inputs, n_parameters = len(problem.inputs), len(problem.parameters)
    cost_scale = problem.function_scales[0]
    z = point.measured(point.outputs)

    # The program minimizes the Lagrangian subject to the equations alone, with the parameters among its columns.
    columns = np.concatenate([layout.free, layout.variables[n_inputs:]])
    size = typical_sizes(problem, z, point)
    size = np.concatenate([size[:n_inputs], problem.parameter_half_ranges, size[n_inputs:]])
    weights = np.zeros(layout.compiled.n_rows)
    weights[layout.function_rows] = np.append(1.0, multipliers) / cost_scale
    infinite = np.full(len(columns), np.inf)
    zeros = np.zeros(len(layout.equation_rows))
    program = Program(columns, -infinite, infinite, size, layout.equation_rows, zeros, zeros, weights=weights)

    executable = problem.options["sipopt"]
    if executable is None:
        matrix = sipopt.in_process(layout.compiled, program, z, n_inputs, n_parameters)
    else:
        view = ScaledProgram(layout.compiled, program, z)
        matrix = sipopt.with_executable(
            executable, layout.columns, layout.rows, layout.added_terms, view, n_inputs, n_parameters
        )
    return matrix * cost_scale * problem.region.unit_in_ranges[:, None]


def mixed_by_adjoint(problem: Evaluator, point: Point, modifiers: Modifiers, multipliers: Array) -> Array:
    """Return the mixed derivative M from the exact Hessian. That takes one LU and no NLP, so it suits many points.

    The arguments are those of `mixed_by_sipopt`, but the Lagrangian is that of the model as `modifiers` correct it.
    """
    n = len(problem.inputs)
    hessian = problem.hessian(point, modifiers, np.append(1.0, multipliers))
    return hessian[:n, n:] * np.outer(problem.region.unit, problem.parameter_half_ranges)


def _checked_mixed(problem: Evaluator, point: Point, multipliers: Array) -> Array:
    """Return sIPOPT's M, or the adjoint's if an executable disagrees with it. An executable can be wrong silently."""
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
        problem.options["sipopt"],
        100 * error,
    )
    return exact


def _decompose(
    problem: Evaluator, point: Point, matrices: list[Array], weights: Array, failed: int = 0
) -> Spectrum:
    """Return the spectrum of samples of M, after removing the moves that break an equality on the inputs.

    Its vectors are the eigenvectors of the sums of w M M' and w M' M (Rodrigues et al., 2022, algorithms 4 and 3).

    Args:
        problem: The model.
        point: Where the equalities are linearized.
        matrices: The samples of M.
        weights: The weight w of each, which is normalized here.
        failed: How many further samples gave no matrix.
    """
    tangent = problem.region.tangent(point.inputs)
    roots = np.sqrt(weights / weights.sum())
    scaled = [root * tangent @ (tangent.T @ matrix) for root, matrix in zip(roots, matrices)]
    left, values, _ = np.linalg.svd(np.hstack(scaled), full_matrices=False)
    _, parameter_values, right = np.linalg.svd(np.vstack(scaled), full_matrices=False)
    cost_size = problem.function_scales[0] * np.min(problem.region.unit_in_ranges)
    floor = NO_EFFECT * max(values[0], LEAST_REFERENCE * cost_size)
    return Spectrum(
        inputs=problem.named(problem.inputs).keys,
        parameters=problem.named(problem.parameters).keys,
        singular_values=values,
        directions=signed(left),
        parameter_singular_values=parameter_values,
        parameter_directions=signed(right.T),
        rank=int(np.sum(values > floor)),
        samples=len(matrices) + failed,
        failed_samples=failed,
    )


def _global_spectrum(
    problem: Evaluator, point: Point, modifiers: Modifiers, multipliers: Array, reoptimize: bool
) -> Spectrum:
    """Return the spectrum over samples of the parameters' ranges, leaving out those that cannot be solved.

    Without `reoptimize`, every sample keeps the inputs of `point` and these `multipliers`. With it, each is taken at
    the optimum of the uncorrected model for its parameters, with the multipliers found there.
    """
    middle = (problem.parameter_high + problem.parameter_low) / 2
    half_ranges = problem.parameter_half_ranges
    rule = getattr(sampling, problem.options["sampling"])
    nodes, weights = rule(len(middle), problem.options["samples"])
    matrices, kept = [], []
    # Each sample starts from the solution whose parameters are nearest.
    solved = [point]
    solved_nodes = [(point.parameters - middle) / half_ranges]
    for k, node in enumerate(nodes):
        distances = np.linalg.norm(np.array(solved_nodes) - node, axis=1)
        near = solved[int(np.argmin(distances))]
        try:
            with working(f"parameter sample {k + 1} of {len(nodes)}"):
                sample = problem.at(near.inputs, middle + node * half_ranges, near, thorough=True)
                if reoptimize:
                    sample = optimize_model(problem, sample)
                    multipliers = kkt_report(problem, sample, modifiers).multipliers
            matrix = mixed_by_adjoint(problem, sample, modifiers, multipliers)
        except SolveError:
            continue
        if np.isfinite(matrix).all():
            matrices.append(matrix)
            kept.append(k)
            if len(solved) * len(sample.z) < WARM_START_ENTRIES:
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
            failed,
            len(nodes),
        )
    return _decompose(problem, point, matrices, weights[kept], failed)


@working("finding the directions")
def spectrum_at_optimum(problem: Evaluator, optimum: Point, warns_of_degeneracy: bool = True) -> Spectrum:
    """Return the uncorrected model's spectrum, and log a warning for whatever makes it unreliable.

    Args:
        problem: The model. Its option `sensitivity` says whether the spectrum is local or global.
        optimum: The model's optimum.
        warns_of_degeneracy: False leaves out the warnings of a degenerate optimum, for a caller that has its own.
    """
    if not problem.parameters:
        raise ValueError(
            "Directions come from the uncertain parameters. Give uncertain=[(param, low, high), ...]."
        )
    uncorrected = problem.no_modifiers(optimum.inputs)
    kkt = kkt_report(problem, optimum, uncorrected)
    if warns_of_degeneracy:
        _warn_of_degeneracy(problem, optimum, kkt)
    if problem.options["sensitivity"] == "global":
        spectrum = _global_spectrum(
            problem, optimum, uncorrected, kkt.multipliers, problem.options["reoptimize"]
        )
    else:
        matrix = _checked_mixed(problem, optimum, kkt.multipliers)
        spectrum = _decompose(problem, optimum, [matrix], np.ones(1))

    effects = np.linalg.norm(spectrum.parameter_directions * spectrum.parameter_singular_values, axis=1)
    negligible = NO_EFFECT * effects.max()
    idle = [
        name for name, effect in zip(problem.parameters, effects) if effect <= negligible or not spectrum.rank
    ]
    if idle:
        logger.warning(
            "The uncertain %s has no effect on the Lagrangian's gradient or the directions.",
            listing(problem.labels.names(idle)),
        )
    return spectrum


def _warn_of_degeneracy(problem: Evaluator, optimum: Point, kkt: KKTReport) -> None:
    """Log a warning if the optimum lacks strict complementarity, and one if its reduced Hessian is not positive."""
    if kkt.degenerate:
        logger.warning(
            "The model's optimum is degenerate: %s is active with a zero multiplier. A small change in the "
            'parameters changes the active set, and the directions with it. Consider sensitivity="global".',
            listing(map(problem.labels.renamed, kkt.degenerate)),
        )
    curvatures = reduced_eigenvalues(problem, optimum, problem.no_modifiers(optimum.inputs), kkt)
    if len(curvatures) and curvatures[0] < flat_curvature(problem):
        logger.warning(
            "The model's optimum is degenerate: the cost is flat in some direction, so the optimum and the "
            "directions found there are not unique. Look for inputs without effect and leave them out."
        )


def spectrum_at_iterate(
    problem: Evaluator, point: Point, modifiers: Modifiers, multipliers: Array
) -> Spectrum:
    """Return the corrected model's spectrum, for a scheme that chooses its directions anew during a campaign.

    The arguments are those of `mixed_by_adjoint`. The samples of a global spectrum all keep the inputs of `point`.
    """
    if problem.options["sensitivity"] == "global":
        return _global_spectrum(problem, point, modifiers, multipliers, reoptimize=False)
    return _decompose(problem, point, [mixed_by_adjoint(problem, point, modifiers, multipliers)], np.ones(1))


def spectrum_of(block: Any) -> Spectrum:
    """Return the spectrum of an `ma` block. If the transformation had no need of it, it is computed now and kept."""
    if block.declaration.spectrum is None:
        problem = anchored_at_optimum(Evaluator.of(block.parent_block()))
        block.declaration.spectrum = spectrum_at_optimum(problem, problem.anchor)
    return block.declaration.spectrum
