"""Convert runs from the model's units to the coordinates and scales of the kernel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.kernel import Observations, Sites
from pyomo_ma.estimation.memory import Memory
from pyomo_ma.estimation.prior import Prior, coordinates_of
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.joint import JointEvidence
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem


def modified_of(problem: Problem, outputs: Array, values: Array) -> Array:
    """Return the quantities that the modifiers correct, from a run's outputs or from its cost and limits."""
    return outputs if problem.on_outputs else problem.to_modified(values)


@dataclass(frozen=True)
class Readings:
    """Some runs beside the model at its calibrated parameters, in the model's units.

    The first axis of each array is the place in `problem.modified`, and the second is the run.

    Attributes:
        runs: The runs, which must be usable.
        measured: The plant's values, with NaN for those that are missing.
        is_wild: Which of them are taken for wrong readings.
        model: The uncorrected model's values.
        by_parameters: Its slopes by the parameters, which are the third axis.
    """

    runs: Sequence[Run]
    measured: Array
    is_wild: Array
    model: Array
    by_parameters: Array

    @property
    def believed(self) -> Array:
        """The measured values, with NaN for the wild ones too."""
        return np.where(self.is_wild, np.nan, self.measured)


def readings_of(problem: Problem, memory: Memory, runs: Sequence[Run]) -> Readings:
    """Return the readings of these runs. Raises SolveError if the calibrated model has no solution at one of them."""
    nominal = np.array([modified_of(problem, run.model_outputs, run.model_values) for run in runs]).T
    measured = nominal + np.array([run.mismatch for run in runs]).T
    if problem.joint:
        measured += np.nan_to_num(_from_trend(problem, runs, problem.joint.shifts))
    if problem.calibrated is None:
        model, slopes = nominal, [run.by_parameters for run in runs]
    else:
        simulated = [problem.outputs_at(run.inputs, run.conditions) for run in runs]
        model = np.array([outputs for outputs, _ in simulated]).T
        slopes = [by_parameters for _, by_parameters in simulated]
    return Readings(runs, measured, memory.wild_in(runs), model, np.stack(slopes, axis=1))


def _places(joint: JointEvidence, runs: Sequence[Run]) -> Array:
    """Return the place of each run in the joint evidence, and -1 for one that it does not cover."""
    return np.array([joint.places.get(run.trial, -1) for run in runs])


def _from_trend(problem: Problem, runs: Sequence[Run], of_outputs: Array, power: int = 1) -> Array:
    """Return an array of the joint evidence for these runs, with NaN where that has none; shape (modified, runs).

    Its rows are outputs. For other quantities they are combined by the slopes at the anchor, raised to this `power`.
    """
    assert problem.joint
    places = _places(problem.joint, runs)
    is_covered = (places >= 0) & np.isfinite(problem.joint.deviations[:, places])
    slopes = _slopes_by_outputs(problem)
    combined = slopes**power @ np.where(is_covered, of_outputs[:, places], 0.0)
    return np.where((slopes != 0) @ ~is_covered, np.nan, combined)


def _slopes_by_outputs(problem: Problem) -> Array:
    """Return the slopes of the modified quantities by the outputs; shape (modified, outputs)."""
    if problem.on_outputs:
        return np.eye(len(problem.outputs))
    return problem.to_modified(problem.anchor.uncorrected.by_offsets)


def _with_trend(
    problem: Problem, observations: Observations, runs: Sequence[Run], rows: Array, to_scales: Array
) -> Observations:
    """Return the observations with the likelihood of the trend in place of the values that were estimated from it.

    `to_scales` converts each value's error to scales; shape (rows, runs).
    """
    joint = problem.joint
    assert joint
    deviations = np.sqrt(_from_trend(problem, runs, joint.deviations**2, power=2))[rows] * to_scales
    is_joint = np.isfinite(deviations)
    places = _places(joint, runs)
    covariances = np.tensordot(
        _slopes_by_outputs(problem)[rows] ** 2, joint.covariances[:, places][:, :, places], 1
    )
    weights = is_joint * to_scales
    independent = np.where(is_joint, 0.0, observations.told_noise**2)[:, None] * np.eye(len(runs))
    return replace(
        observations,
        mismatch=observations.mismatch
        + np.nan_to_num(_from_trend(problem, runs, joint.unbiased)[rows]) * to_scales,
        told_noise=np.where(is_joint, deviations, observations.told_noise),
        unknown_noise=np.where(is_joint, 0.0, observations.unknown_noise),
        joint_noise=weights[:, :, None] * covariances * weights[:, None] + independent,
    )


def sites_of(problem: Problem, center: Point, prior: Prior, readings: Readings) -> Sites:
    """Return where the runs lie, and what the model says there."""
    rows = prior.expansion.rows
    x = coordinates_of(problem, readings.runs, center.inputs)
    return prior.sites(x, readings.model[rows], readings.by_parameters[rows])


def observations_of(
    problem: Problem, center: Point, prior: Prior, readings: Readings, ages: Array, changes: Sequence[int]
) -> Observations:
    """Return the runs as the kernel needs them.

    Args:
        problem: The model under today's conditions, with the campaign's noise.
        center: The model at the origin of the coordinates.
        prior: It gives the quantities, their scales and their warp.
        readings: The runs and their values.
        ages: Their ages, in usual intervals.
        changes: The first trial after each step change of the plant.
    """
    rows, warp, scales = prior.expansion.rows, prior.warp, prior.scales[:, None]
    model, measured, believed = readings.model[rows], readings.measured[rows], readings.believed[rows]
    # Noise adds to the plain value, so the warp shrinks it where the value is large.
    shrinkage = warp.slope(np.where(np.isnan(believed), model, believed))
    told = _mismatch_noise(problem, center, readings)[rows] * shrinkage / scales
    unknown = constants.UNKNOWN_NOISE * shrinkage / np.median(shrinkage, axis=1, keepdims=True)
    trials = np.array([run.trial for run in readings.runs])
    observations = Observations(
        sites=sites_of(problem, center, prior, readings),
        mismatch=(warp(measured) - warp(model)) / scales,
        is_wild=readings.is_wild[rows],
        ages=ages,
        jumps=np.sum(trials[:, None] < np.array(changes), axis=1),
        told_noise=np.nan_to_num(told),
        unknown_noise=np.where(np.isnan(told), unknown, 0.0),
    )
    if problem.joint is None:
        return observations
    return _with_trend(problem, observations, readings.runs, rows, shrinkage / scales)


def told_noise(problem: Problem, runs: Sequence[Run], values: Array) -> Array:
    """Return the noise of some runs' output `values`: each run's own, or else the campaign's, or else NaN.

    Both arrays have the shape (runs, outputs). A fraction is taken of each value itself, so that no wild one sets the
    noise of the others.
    """
    own = np.array([run.noise for run in runs])
    if problem.noise is None:
        return own
    campaign_noise = (
        problem.noise if problem.relative_noise is None else problem.relative_noise * np.abs(values)
    )
    return np.where(np.isnan(own), campaign_noise, own)


def _mismatch_noise(problem: Problem, center: Point, readings: Readings) -> Array:
    """Return the `told_noise` as it shows in the mismatch; shape (modified, runs)."""
    if problem.on_outputs:
        levels = np.where(np.isnan(readings.believed), readings.model, readings.believed).T
    else:
        levels = np.array(
            [np.where(np.isnan(run.outputs), run.model_outputs, run.outputs) for run in readings.runs]
        )
    noise = told_noise(problem, readings.runs, levels).T
    if problem.on_outputs:
        return noise
    squares = problem.to_modified(center.uncorrected.by_offsets) ** 2
    return np.where(squares @ np.isnan(noise) > 0, np.nan, np.sqrt(squares @ np.nan_to_num(noise) ** 2))
