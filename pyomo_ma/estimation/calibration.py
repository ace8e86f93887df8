"""Estimate the model's parameters, allowing for a model whose structure is wrong as well.

The mismatch is the parameters' effect plus a Gaussian process (Kennedy and O'Hagan, 2001). The amplitudes that the
decisions rest on always leave that process room, and beside it a parameter is hardly ever told apart. So we weigh
smaller and smaller shares of it by their evidence. If the parameters alone explain the runs, a small share wins and
they are known closely. If they do not, a large one wins, and they stay in doubt.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import lsq_linear
from scipy.special import softmax

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation import constants
from pyomo_ma.estimation.kernel import PARTS, STATIC
from pyomo_ma.estimation.observations import Readings
from pyomo_ma.estimation.posterior import Posterior
from pyomo_ma.estimation.prior import Prior, unmeasured_effects
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem

# In log density: a share that lies so far below the best has no weight, and nor have smaller ones.
REFUTED = 15.0
LEAST_VARIANCE = 1e-14  # of the prior's, so that a covariance from exact readings can be factorized


@dataclass(frozen=True)
class Calibration:
    """The parameters as the runs show them today, in the model's units. Arrays follow `problem.parameters`.

    Attributes:
        may_move: Which parameters the model may be simulated with at their estimates. The others stay nominal there.
        nominal: The model's own values.
        linearized_at: The values at which the model was simulated.
        mean: The estimate. It lies within the parameters' ranges, unless the runs clearly refute those.
        covariance: Its covariance. If a range holds the estimate back, that distance is part of it.
        structural_error: The typical mismatch of an output that the parameters do not explain, in scales.
    """

    may_move: Array
    nominal: Array
    linearized_at: Array
    mean: Array
    covariance: Array
    structural_error: float

    @property
    def mean_square_error(self) -> Array:
        """The expected outer product of the error in `linearized_at`; shape (parameters, parameters)."""
        shift = self.mean - self.linearized_at
        return self.covariance + np.outer(shift, shift)

    @property
    def step(self) -> Array:
        """The way from `linearized_at` to the values at which the model would best be simulated."""
        return np.where(self.may_move, self.mean, self.nominal) - self.linearized_at

    def distance(self, step: Array) -> float:
        """Return the length of a step in the parameters, in standard deviations of the estimate."""
        if step[~self.may_move].any():
            return np.inf
        covariance = self.covariance[np.ix_(self.may_move, self.may_move)]
        deviations = np.sqrt(np.diag(covariance))
        scaled = step[self.may_move] / deviations
        correlations = covariance / np.outer(deviations, deviations)
        return float(np.sqrt(abs(scaled @ np.linalg.solve(correlations, scaled))))


def calibration_of(
    problem: Problem, center: Point, prior: Prior, readings: Readings, posterior: Posterior
) -> Calibration:
    """Return the calibration from the values that a `posterior` rests on. The other arguments are its estimate's.

    The parameters have a Gaussian prior around their nominal values, with the problem's `parameter_deviations`.
    """
    may_move: Any = np.ones(len(problem.parameters), dtype=bool)
    if problem.implied:
        # Nobody has said that these are wrong, so they must not move what no measurement would correct.
        may_move = ~unmeasured_effects(problem, center, np.zeros(len(problem.modified))).any(axis=0)
    deviations = problem.parameter_deviations

    # From here on, the parameters are in prior standard deviations from their nominal values.
    rows = prior.expansion.rows
    to_scales = prior.warp.slope(readings.model[rows]) / prior.scales[:, None]
    sensitivities = readings.by_parameters[rows] * to_scales[:, :, None] * deviations
    linearized_at = (problem.parameter_values - problem.nominal) / deviations
    fits = _fits(posterior, sensitivities, posterior.runs.mismatch + sensitivities @ linearized_at)
    chances = softmax([fit.log_likelihood for fit in fits])
    count = len(deviations)
    means = np.array([fit.w[:count] for fit in fits])
    mean = chances @ means
    covariance = (means - mean).T * chances @ (means - mean) + LEAST_VARIANCE * np.eye(count)
    for chance, fit in zip(chances, fits):
        covariance += chance * (fit.w_root.T @ fit.w_root)[:count, :count]

    within = _within_ranges(problem, mean, covariance)
    covariance += np.outer(mean - within, mean - within)
    structural_variances = list(map(_structural_variance, fits, constants.STRUCTURAL_SHARES))
    return Calibration(
        may_move=may_move,
        nominal=problem.nominal,
        linearized_at=problem.parameter_values,
        mean=problem.nominal + deviations * within,
        covariance=covariance * np.outer(deviations, deviations),
        structural_error=float(np.sqrt(chances @ structural_variances)),
    )


def _fits(posterior: Posterior, sensitivities: Array, mismatch: Array) -> list[Posterior]:
    """Return the posterior of other `sensitivities` and another `mismatch` for each of the `STRUCTURAL_SHARES`."""
    kernel = replace(posterior.kernel, parameters=sensitivities.shape[2])
    sites = replace(posterior.runs.sites, sensitivities=sensitivities)
    runs = replace(posterior.runs, sites=sites, mismatch=mismatch)
    learned = posterior.amplitudes
    # The parameter error gets the variance 1, and its drift keeps the amplitude that has been learned.
    shared = np.array([-np.log(constants.SHARED_PARAMETERS), learned.shared[1]])
    fits = []
    for share in constants.STRUCTURAL_SHARES:
        amplitudes = replace(learned, own=learned.own + np.log(share) * np.isin(PARTS, STATIC), shared=shared)
        fits.append(Posterior(kernel, runs, amplitudes, posterior.observed, posterior.parts))
        if fits[-1].log_likelihood < max(fit.log_likelihood for fit in fits) - REFUTED:
            break
    return fits


def _structural_variance(fit: Posterior, share: float) -> float:
    """Return the mean square of the static mismatch that a fit does not put down to the parameters, in scales.

    It is that at the runs, plus this `share` of the error in the gain that any model is presumed to have.
    """
    explained = (fit.covariance_of(len(STATIC)) @ fit.alpha[:, :, None])[:, :, 0]
    at_runs = np.sum(explained**2, where=fit.observed) / max(fit.observed.sum(), 1)
    return at_runs + (share * constants.STATIC_PARTS["gain"]) ** 2


def _within_ranges(problem: Problem, mean: Array, covariance: Array) -> Array:
    """Return the most probable point of a Gaussian within the ranges, all in prior deviations from the nominal values.

    If the runs refute the ranges, each end moves out by the range's width, but at most halfway to zero.
    """
    low = np.minimum(problem.parameter_low, problem.nominal)
    high = np.maximum(problem.parameter_high, problem.nominal)
    lower = np.where(low >= 0, np.maximum(2 * low - high, low / 2), 2 * low - high)
    higher = np.where(high <= 0, np.minimum(2 * high - low, high / 2), 2 * high - low)
    for ends in ([low, high], [lower, higher]):
        least, most = (np.array(ends) - problem.nominal) / problem.parameter_deviations
        if ((least <= mean) & (mean <= most)).all():
            return mean
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        fit = lsq_linear(whitening, whitening @ mean, (least, most), method="bvls")
        if np.linalg.norm(fit.fun) < constants.RANGE_REFUTED:
            break
    return fit.x


def next_parameters(problem: Problem, center: Point, prior: Prior, calibration: Calibration) -> Array | None:
    """Return the values at which to linearize the model next, or None if the parameters have settled.

    It is the estimate itself, unless the outputs at the centre are too far from linear on the way there. The step is
    then halved until they are not. The arguments are those of one estimate.
    """
    step = calibration.step
    settled = constants.SETTLED
    if not prior.expansion.unmeasured.any():  # so the Gaussian process makes up for any other values
        settled = max(settled, constants.SETTLED_PER_SCALE * calibration.structural_error)
    if calibration.distance(step) < settled:
        return None
    rows = prior.expansion.rows
    slopes = prior.expansion.sensitivities / problem.parameter_half_ranges / prior.scales[:, None]
    for _ in range(constants.MOST_HALVINGS + 1):
        with suppress(SolveError):
            moved = problem.at(center.inputs, problem.parameter_values + step, center)
            change = (prior.warp(moved.outputs[rows]) - prior.expansion.values) / prior.scales
            # A step along which the parameters' effects cancel is judged by the size of those effects.
            size = np.linalg.norm(slopes * step)
            error = np.linalg.norm(change - slopes @ step)
            if error <= constants.LINEAR_ENOUGH * size + constants.LEAST_NOISE:
                return moved.parameters
        step = step / 2
    return None
