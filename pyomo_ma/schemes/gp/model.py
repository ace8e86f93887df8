"""The model corrected by Gaussian processes: as numbers for the search, and as algebra for the block."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_ma.modeling.consistency import bounded_expression
from pyomo_ma.modeling.declaration import expression_of
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.numerics.gaussian_process import Posterior, Prediction, fit
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.schemes.base import Run

ROUNDING = 1e-8  # of a quantity's size: a mismatch that varies by less is constant


class Estimate(NamedTuple):
    """The plant's cost and limits at some inputs, with their gradients in rows."""

    values: Array
    gradients: Array
    deviations: Array
    deviation_gradients: Array


@dataclass(frozen=True)
class Regression:
    """How the processes are set up. Without `use_model` they describe the plant and not its mismatch."""

    problem: Problem
    kernel: str
    use_model: bool

    def data(self, runs: Sequence[Run]) -> tuple[Array, Array]:
        x = np.array([run.inputs for run in runs]) / self.problem.region.span
        if self.use_model:
            return x, np.array([run.mismatch for run in runs])
        return x, np.array([modified_values(self.problem, run.outputs, run.values) for run in runs])

    def fit(self, runs: Sequence[Run], point: Point, noise: Array | None, guess: Array | None) -> Array:
        problem = self.problem
        size = np.abs(modified_values(problem, point.outputs, point.values(point.outputs)))
        size += np.abs(problem.model_gradients(point)[:, : len(problem.inputs)]) @ problem.region.span
        x, y = self.data(runs)
        size += np.abs(y).max(axis=0)
        return fit(self.kernel, x, y, ROUNDING * np.where(size > 0, size, 1e-6), noise, guess)


def modified_values(problem: Problem, outputs: Array, values: Array) -> Array:
    """What the modifiers correct: the outputs, or the objective and the limits' bodies."""
    if problem.on_outputs:
        return outputs
    return problem.to_modified(values + np.array([0.0, *(lim.sign * lim.bound for lim in problem.limits)]))


class CorrectedModel:
    """The model plus the processes' means (del Rio Chanona et al., 2021, eq. 7), for use around `center`.

    The processes' variances reach the cost and the limits through their sensitivities at the centre. That
    is exact unless the processes are on the outputs and these sensitivities vary.
    """

    def __init__(
        self, regression: Regression, runs: Sequence[Run], hyperparameters: Array, center: Point
    ) -> None:
        self.problem, self.use_model = regression.problem, regression.use_model
        self.runs, self.center = runs, center
        self.posterior = Posterior(regression.kernel, *regression.data(runs), hyperparameters)
        self._sensitivity = self.problem.corrected(center, self._predict(center).mean).by_offsets

    def _predict(self, point: Point) -> Prediction:
        """Of plant - model, with gradients in the model's units."""
        problem, span = self.problem, self.problem.region.span
        mean, slopes, variance, variance_slopes = self.posterior.predict(point.inputs / span)
        slopes = slopes / span
        if not self.use_model:
            mean = mean - modified_values(problem, point.outputs, point.values(point.outputs))
            slopes = slopes - problem.model_gradients(point)[:, : len(span)]
        return Prediction(mean, slopes, variance, variance_slopes / span)

    def estimate(self, point: Point) -> Estimate:
        offsets = self._predict(point)
        functions, weights = self.problem.corrected(point, offsets.mean), self._sensitivity**2
        deviations = np.sqrt(weights @ offsets.variance + (1e-12 * self.problem.function_scales) ** 2)
        return Estimate(
            functions.values,
            functions.by_inputs + functions.by_offsets @ offsets.mean_gradient,
            deviations,
            weights @ offsets.variance_gradient / (2 * deviations[:, None]),
        )

    @property
    def filtered(self) -> Array:
        """The cost and limits of each run, with the noise taken out."""
        return np.array([run.values for run in self.runs]) - self.posterior.residuals @ self._sensitivity.T

    @property
    def noise(self) -> Array:
        """The standard deviations of one measurement of the cost and limits."""
        return np.linalg.norm(self._sensitivity * self.posterior.noise, axis=1)

    def modifiers(self) -> Modifiers:
        """The mean's value and slope at the centre, and the rest of it as `extra`."""
        center, span = self.center.inputs, self.problem.region.span
        value, slopes = self._predict(self.center)[:2]

        def extra(steps: Sequence[Any]) -> list[Any]:
            scaled = [(step + c) / s for step, c, s in zip(steps, center.tolist(), span.tolist())]
            means = self.posterior.mean_expressions(scaled, pyo)
            if not self.use_model:
                means = [mean - own for mean, own in zip(means, _model_expressions(self.problem))]
            return [
                mean - at_center - sum(slope * step for slope, step in zip(row, steps))
                for mean, at_center, row in zip(means, value.tolist(), slopes.tolist())
            ]

        return Modifiers(center, value, slopes, extra=extra)


def _model_expressions(problem: Problem) -> list[Any]:
    """The uncorrected `modified` quantities, without their units."""
    structure = problem.declaration.structure
    if problem.on_outputs:
        expressions = [expression_of(output) for output in structure.outputs]
    else:
        bodies = [bounded_expression(limit, structure)[1] for limit in structure.limits]
        expressions = [structure.objective.expr, *bodies]
    units = [param.get_units() for param in problem.block.zeroth_order.values()]
    return [e if unit is None else e / unit for e, unit in zip(expressions, units)]
