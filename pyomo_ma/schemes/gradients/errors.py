"""How wrong a measured gradient may be: the step that keeps the error small, and confidence intervals."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.numerics.gradients import best_step, error_covariance, likely_sizes
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.optimality import kkt_report, lagrangian_hessian
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.schemes.base import Run, State, mismatch_noise

SMALLEST_STEP, LARGEST_STEP = 0.001, 0.1  # of the range
HALF_WIDTH = 1.96  # of a 95 % interval, in standard deviations


def is_noisy(problem: Problem) -> bool:
    return problem.noise is not None and bool(problem.noise.any())


def differences(problem: Problem, runs: Sequence[Run], center: Run) -> tuple[Array, Array]:
    """From the centre to each run: the step in scaled inputs, and the change in the mismatch."""
    steps = np.reshape([run.inputs - center.inputs for run in runs], (len(runs), len(center.inputs)))
    changes = np.reshape([run.mismatch - center.mismatch for run in runs], (len(runs), len(center.mismatch)))
    return steps / problem.region.unit, changes


@dataclass(frozen=True)
class LagrangianErrors:
    """What spoils a measured slope of the Lagrangian. Lengths and directions are in ranges of the inputs.

    Attributes:
        noise: The standard deviation of the measured Lagrangian.
        hessian: That of the modified Lagrangian. The mismatch is taken to be as curved.
        least_curvature: For directions in which the model is flat, since the plant need not be.
        least_step: What the slopes of noisy limits need, also of those that are not yet active.
        weights: Of the cost and the limits in the Lagrangian.
    """

    noise: float
    hessian: Array
    least_curvature: float
    least_step: float
    weights: Array

    def curvature(self, direction: Array) -> float:
        return max(abs(float(direction @ self.hessian @ direction)), self.least_curvature)

    def step(self, direction: Array, central: bool = False) -> float:
        balanced = best_step(self.noise, self.curvature(direction), central)
        return float(np.clip(max(balanced, self.least_step), SMALLEST_STEP, LARGEST_STEP))


def lagrangian_errors(
    problem: Problem, point: Point, modifiers: Modifiers, nearness: float
) -> LagrangianErrors:
    """Constraints within `nearness` of `point` count as active."""
    found = kkt_report(problem, point, modifiers, nearness)
    noise = np.zeros(len(problem.outputs)) if problem.noise is None else problem.noise
    by_noise = point.uncorrected.by_offsets * noise
    # A limit that half a range could reach should have its slope measured to a fifth.
    near = problem.evaluate(point, modifiers)[0][1:] > -0.5 * problem.function_scales[1:]
    blur = np.linalg.norm(by_noise[1:], axis=1) / problem.function_scales[1:]
    return LagrangianErrors(
        noise=float(np.linalg.norm(found.weights @ by_noise)),
        hessian=lagrangian_hessian(problem, point, modifiers, found),
        least_curvature=0.1 * float(problem.function_scales[0]),
        least_step=float(5 * np.sqrt(2) * blur[near].max(initial=0.0)),
        weights=found.weights,
    )


@dataclass(frozen=True)
class Scales:
    """For each modified quantity, by scaled inputs: what to expect of its mismatch before it is measured.

    Attributes:
        slope: The standard deviation of its derivative in any direction.
        noise: That of one measurement. It is never quite zero.
        curvature: The size of its second derivative.
    """

    slope: Array
    noise: Array
    curvature: Array


def one_range(problem: Problem) -> float:
    """The length of a typical input's range, in scaled inputs."""
    return float(np.median(problem.region.span / problem.region.unit))


def scales_of(problem: Problem, center: Run, basis: Array, state: State) -> Scales:
    """The mismatch is taken to be as steep and as curved as the model is at the first centre."""
    if state.get("scales", [None])[0] != problem.revision:
        state["scales"] = [problem.revision, *_model_scales(problem, center, basis)]
    slope, curvature = map(np.array, state["scales"][1:])
    noise = mismatch_noise(problem, problem.at(center.inputs))
    return Scales(
        slope, np.maximum(0.0 if noise is None else noise, 1e-7 * slope * one_range(problem)), curvature
    )


def _model_scales(problem: Problem, center: Run, basis: Array) -> tuple[Array, Array]:
    unit, length, point = problem.region.unit, one_range(problem), problem.at(center.inputs)
    tangent = problem.region.tangent(center.inputs)

    def gradients(step: Array) -> Array:
        moved = problem.at(center.inputs + step * unit, near=point)
        return problem.model_gradients(moved)[:, : len(unit)] * unit @ tangent

    here, step = gradients(np.zeros(len(unit))), SMALLEST_STEP * length
    curvature = np.zeros(len(here))
    for direction in basis.T[:8]:  # each costs a simulation, and a few show the size
        with suppress(SolveError):
            change = np.linalg.norm(gradients(step * direction) - here, axis=1)
            curvature = np.fmax(curvature, change / step)
    # At its own optimum the model has no slope, and a quantity that it holds constant has only its value.
    slope = np.fmax(np.linalg.norm(here, axis=1), 0.25 * length * curvature)
    value = np.abs(center.outputs if problem.on_outputs else center.mismatch)
    slope = np.where(slope > 0, slope, np.where(value > 0, value, 1.0) / length)
    return slope, np.maximum(curvature, 0.1 * slope / length)


def intervals(
    problem: Problem,
    runs: Sequence[Run],
    center: Run,
    basis: Array,
    scales: Scales,
    slopes: Array,
    steps: Array,
    weights: Array,
) -> dict[str, float]:
    """History columns: the plant objective's derivative along each column of `basis`, with a 95 % interval.

    `slopes` were estimated from `steps` by `weights`: one matrix for all modified quantities, or one for each.
    """
    functions = problem.corrected(problem.at(center.inputs), center.mismatch)
    effects = functions.by_offsets[0]
    derivatives = problem.sense * (functions.by_inputs[0] + effects @ slopes) * problem.region.unit @ basis
    recent = differences(problem, [run for run in runs[-24:] if run.usable and run is not center], center)
    variances = np.zeros(basis.shape[1])
    for i in np.flatnonzero(effects):
        noise = scales.noise[i]
        slope, curvature = likely_sizes(
            recent[0], recent[1][:, i], scales.slope[i], noise, scales.curvature[i]
        )
        own = weights[i] if weights.ndim == 3 else weights
        covariance = error_covariance(own, steps, slope, noise, curvature)
        variances += effects[i] ** 2 * np.sum(basis * (covariance @ basis), axis=0)
    notes = {}
    for j, (value, width) in enumerate(zip(derivatives, HALF_WIDTH * np.sqrt(np.abs(variances)))):
        notes[f"derivative[{j}]"] = value
        notes[f"derivative_low[{j}]"], notes[f"derivative_high[{j}]"] = value - width, value + width
    return notes
