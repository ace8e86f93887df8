"""Convert runs from the model's units to the coordinates and scales of the kernel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.kernel import Observations, Sites
from pyomo_ma.estimation.prior import Prior, coordinates_of
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem


def modified_of(problem: Problem, outputs: Array, values: Array) -> Array:
    """Return the quantities that the modifiers correct, from a run's outputs or from its cost and limits."""
    return outputs if problem.on_outputs else problem.to_modified(values)


def sites_of(problem: Problem, center: Point, prior: Prior, runs: Sequence[Run]) -> Sites:
    """Return where the runs lie, and what the model says there. Nothing is simulated."""
    by_parameters = np.stack([run.by_parameters[prior.expansion.rows] for run in runs], axis=1)
    return prior.sites(
        coordinates_of(problem, runs, center.inputs), _model(problem, prior, runs), by_parameters
    )


def observations_of(
    problem: Problem, center: Point, prior: Prior, runs: Sequence[Run], ages: Array, changes: Sequence[int]
) -> Observations:
    """Return the runs as the kernel needs them.

    Args:
        problem: The model under today's conditions, with the campaign's noise.
        center: The model at the origin of the coordinates.
        prior: It gives the quantities, their scales and their warp.
        runs: The runs, which must be usable.
        ages: Their ages, in usual intervals.
        changes: The first trial after each step change of the plant.
    """
    rows, warp, scales = prior.expansion.rows, prior.warp, prior.scales[:, None]
    model = _model(problem, prior, runs)
    measured = model + np.array([run.mismatch[rows] for run in runs]).T
    # Noise adds to the plain value, so the warp shrinks it where the value is large.
    shrinkage = warp.slope(np.where(np.isnan(measured), model, measured))
    told = _told_noise(problem, center, runs)[rows] * shrinkage / scales
    unknown = constants.UNKNOWN_NOISE * shrinkage / np.median(shrinkage, axis=1, keepdims=True)
    trials = np.array([run.trial for run in runs])
    return Observations(
        sites=sites_of(problem, center, prior, runs),
        mismatch=(warp(measured) - warp(model)) / scales,
        ages=ages,
        jumps=np.sum(trials[:, None] < np.array(changes), axis=1),
        told_noise=np.nan_to_num(told),
        unknown_noise=np.where(np.isnan(told), unknown, 0.0),
    )


def _model(problem: Problem, prior: Prior, runs: Sequence[Run]) -> Array:
    """Return the uncorrected model's values at the runs; shape (quantities, runs)."""
    rows = prior.expansion.rows
    return np.array([modified_of(problem, run.model_outputs, run.model_values)[rows] for run in runs]).T


def _told_noise(problem: Problem, center: Point, runs: Sequence[Run]) -> Array:
    """Return the mismatch's noise: the run's own, or else the campaign's, or else NaN; shape (modified, runs)."""
    own = np.array([run.noise for run in runs]).T
    noise = own if problem.noise is None else np.where(np.isnan(own), problem.noise[:, None], own)
    if problem.on_outputs:
        return noise
    squares = problem.to_modified(center.functions(center.outputs).by_offsets) ** 2
    return np.where(squares @ np.isnan(noise) > 0, np.nan, np.sqrt(squares @ np.nan_to_num(noise) ** 2))
