"""The Gaussian-process posterior of the mismatch, at given amplitudes.

The mismatch of output i is s_i . w + f_i. Here s_i are its sensitivities to the uncertain parameters, their error w
is shared by all outputs, and the f_i are independent processes with the covariance of `kernel`. The error drifts at
a constant rate, which is the second half of w. Given w the outputs are independent, so only small matrices are
factorized. Equation numbers are those of Rasmussen and Williams (2006).

Everything here is in scales, and the first axis of an array is the output.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.amplitudes import Amplitudes
from pyomo_ma.estimation.kernel import (
    CHANGE,
    LINEAR,
    NOISE,
    PARTS,
    STATIC,
    Kernel,
    Observations,
    Sites,
    covariance_parts,
    transposed,
)
from pyomo_ma.numerics.arrays import Array

JITTER = 1e-12  # relative, on the diagonal, so that repeated runs without noise can be factorized
# With this added to its variance, an error that is too small to notice is never a surprise.
UNNOTICED_VARIANCE = (constants.NOTICEABLE / constants.SURPRISE) ** 2


@dataclass(frozen=True)
class Prediction:
    """The posterior at some sites, in a form from which any variance or covariance there follows.

    Attributes:
        sites: Where it holds.
        mean: The expected mismatch; shape (outputs, sites).
        whitened: The covariance of each f_i with its whitened runs; shape (outputs, sites, runs).
        unexplained: What the runs leave of the sensitivities, whitened by the posterior of w; shape (outputs, sites,
            entries of w). Its outer product is the covariance that the error in w causes.
    """

    sites: Sites
    mean: Array
    whitened: Array
    unexplained: Array


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack with its own vector."""
    return (matrices @ vectors[..., None])[..., 0]


def diagonals(matrices: Array) -> Array:
    """Return the diagonal of each matrix of a stack."""
    return np.einsum("ijj->ij", matrices)


def _inverse_root(covariance: Array) -> Array:
    """Return the inverse of the lower Cholesky factor, which whitens a vector with this covariance."""
    return lapack.dtrtri(np.linalg.cholesky(covariance), lower=True)[0]


def _by_w(sites: Sites, ages: Array) -> Array:
    """Return the mismatch's derivatives by today's parameter error and by its drift; shape (outputs, sites, w)."""
    return np.concatenate([sites.sensitivities, -ages[:, None] * sites.sensitivities], axis=2)


class Posterior:
    """The mismatch conditioned on some runs. It does not change once it is made.

    Args:
        kernel: The shape of the prior.
        runs: The runs and their mismatch.
        amplitudes: By default the prior medians.
        observed: Which values to condition on, by default all that were measured and are not wild;
            shape (outputs, runs).
        parts: The runs' `covariance_parts`, if those are at hand.

    Attributes:
        variances: The squared amplitude of each part; shape (outputs, parts).
        slope_variances: The variance of each single slope; shape (outputs, coordinates).
        w_variances: The prior variance of each entry of w.
        w: Its posterior mean.
        w_root: A matrix R such that R' R is the posterior covariance of w.
        roots: The matrices that whiten each f_i at the runs; shape (outputs, runs, runs).
        residuals: The whitened mismatch that w does not explain; shape (outputs, runs).
        alpha: The inverse covariance of all runs times their mismatch; shape (outputs, runs).
    """

    def __init__(
        self,
        kernel: Kernel,
        runs: Observations,
        amplitudes: Amplitudes | None = None,
        observed: Array | None = None,
        parts: Array | None = None,
    ) -> None:
        self.kernel = kernel
        self.runs = runs
        self.amplitudes = amplitudes or Amplitudes.medians(*kernel.relevance.shape)
        self.observed = np.isfinite(runs.mismatch) & ~runs.is_wild if observed is None else observed
        self.parts = covariance_parts(kernel, runs) if parts is None else parts
        self.variances = self.amplitudes.own_variances()
        self.w_variances = np.repeat(self.amplitudes.shared_variances(), kernel.parameters)

        # Any one slope may be plainly wrong while the others are right.
        typical = kernel.steepness + 1 / kernel.steepness.shape[1]
        common = self.variances[:, PARTS.index("slope"), None] * constants.SINGLE_SLOPE**2
        self.slope_variances = common * typical * np.exp(2 * self.amplitudes.slopes)

        covariance = self.covariance_of(len(PARTS))
        identity = np.eye(len(runs.ages))
        covariance += (JITTER * covariance + constants.LEAST_NOISE**2) * identity
        # A value that is not observed gets an independent row, and no weight.
        covariance = np.where(self.observed[:, :, None] & self.observed[:, None], covariance, identity)
        self.roots = np.array([_inverse_root(matrix) for matrix in covariance]) * self.observed[:, None]
        self._sensitivities = self.roots @ _by_w(runs.sites, runs.ages)
        mismatch = times(self.roots, np.where(self.observed, runs.mismatch, 0.0))

        # After whitening, w follows from a linear regression over all outputs together (section 2.7).
        stacked = np.concatenate(self._sensitivities)
        information = stacked.T @ stacked + np.diag(1 / self.w_variances)
        self.w_root = _inverse_root(information) if kernel.parameters else information
        self.w = self.w_root.T @ (self.w_root @ (stacked.T @ mismatch.ravel()))
        self.residuals = mismatch - self._sensitivities @ self.w
        self.alpha = times(transposed(self.roots), self.residuals)

    def given(self, observed: Array) -> Posterior:
        """Return the posterior that is conditioned on these values alone; shape (outputs, runs)."""
        return Posterior(self.kernel, self.runs, self.amplitudes, observed, self.parts)

    def with_amplitudes(self, amplitudes: Amplitudes) -> Posterior:
        """Return the posterior of the same values at other amplitudes."""
        return Posterior(self.kernel, self.runs, amplitudes, self.observed, self.parts)

    def covariance_of(self, count: int) -> Array:
        """Return the runs' covariance from the first `count` parts and the single slopes, for each output."""
        outputs, _, runs, _ = self.parts.shape
        flat = self.parts[:, :count].reshape(outputs, count, runs * runs)
        x = self.runs.sites.x
        single_slopes = x * self.slope_variances[:, None] @ x.T
        return (self.variances[:, None, :count] @ flat).reshape(outputs, runs, runs) + single_slopes

    @cached_property
    def own_precision(self) -> Array:
        """The inverse covariance of each f_i at the runs; shape (outputs, runs, runs)."""
        return transposed(self.roots) @ self.roots

    @cached_property
    def precision(self) -> Array:
        """Each output's diagonal block of the inverse covariance of all runs and outputs."""
        through_w = transposed(self.roots) @ self._sensitivities @ self.w_root.T
        return self.own_precision - through_w @ transposed(through_w)

    @property
    def newest(self) -> tuple[Array, Array]:
        """The index of each output's newest observed value, for any array of shape (outputs, runs)."""
        places = np.argmin(np.where(self.observed, self.runs.ages, np.inf), axis=1)
        return np.arange(len(places)), places

    @property
    def noise(self) -> Array:
        """The standard deviation of each output's newest measurement, as learned."""
        levels = np.stack([self.runs.told_noise, self.runs.unknown_noise], axis=2)[self.newest]
        return np.sqrt((levels**2 * self.variances[:, -len(NOISE) :]).sum(axis=1) + constants.LEAST_NOISE**2)

    def left_out(self) -> tuple[Array, Array]:
        """Return the error of predicting each value from the others, and its variance (eq. 5.12)."""
        precision = np.where(self.observed, np.maximum(diagonals(self.precision), 1e-300), 1.0)
        return self.alpha / precision, 1 / precision

    @cached_property
    def log_likelihood(self) -> float:
        """The log density of the observed values at these amplitudes, but for a constant (eq. 2.43)."""
        misfit = np.sum(self.residuals**2) + np.sum(self.w**2 / self.w_variances)
        roots = diagonals(self.roots)[self.observed]
        w_roots = np.diag(self.w_root) / np.sqrt(self.w_variances)
        return float(np.log(roots).sum() + np.log(w_roots).sum() - misfit / 2)

    @property
    def log_density(self) -> float:
        """The log density of the observed values and the amplitudes together, but for a constant."""
        return self.log_likelihood - self.amplitudes.minus_twice_log_prior() / 2

    @cached_property
    def _coefficient_covariance(self) -> Array:
        """The covariance of the regressors' coefficients, from all the linear parts and the single slopes."""
        covariance = np.einsum(
            "ic,icjk->ijk", self.variances[:, : len(LINEAR)], self.kernel.coefficient_covariances
        )
        x = 2 + np.arange(self.slope_variances.shape[1])  # where the coordinates stand among the regressors
        covariance[:, x, x] += self.slope_variances
        return covariance

    def prior_covariance(self, a: Sites, b: Sites) -> Array:
        """Return the prior covariance of today's f_i; shape (outputs, sites of a, sites of b). `b` may have slopes."""
        linear = a.regressors @ self._coefficient_covariance @ transposed(b.regressors)
        stationary = self.kernel.stationary_between(a, b)
        return linear + np.einsum("ic,icjk->ijk", self.variances[:, len(LINEAR) : len(STATIC)], stationary)

    def predict(self, sites: Sites) -> Prediction:
        """Return the posterior of the mismatch at the time of the next trial."""
        return self._predict(sites, np.zeros(len(sites.x)), self.prior_covariance(self.runs.sites, sites))

    def in_hindsight(self) -> tuple[Prediction, Array]:
        """Return the posterior at each run's own place and time, without noise, and the f_i's prior there."""
        covariance = self.covariance_of(len(STATIC) + len(CHANGE))
        return self._predict(self.runs.sites, self.runs.ages, covariance), covariance

    def _predict(self, sites: Sites, ages: Array, with_runs: Array) -> Prediction:
        """Apply eqs. 2.41 and 2.42, given the f_i's prior covariance between the runs and the sites."""
        whitened = transposed(self.roots @ with_runs)
        by_w = _by_w(sites, ages)
        mean = times(whitened, self.residuals) + by_w @ self.w
        unexplained = (by_w - whitened @ self._sensitivities) @ self.w_root.T
        return Prediction(sites, mean, whitened, unexplained)

    def own_variances(self, prediction: Prediction) -> Array:
        """Return the variance of each f_i at each site, given w; shape (outputs, sites).

        For a site with slopes, the entries after the first are half the slopes of that variance.
        """
        sites = prediction.sites
        places = sites.places
        linear = (sites.regressors[:, places] @ self._coefficient_covariance * sites.regressors).sum(axis=2)
        variances = linear - (prediction.whitened[:, places] * prediction.whitened).sum(axis=2)
        variances[:, places] += self.variances[:, len(LINEAR) : len(STATIC)].sum(axis=1, keepdims=True)
        variances[:, places] = np.maximum(variances[:, places], 0.0)
        return variances

    def covariance(self, prediction: Prediction, weights: Array, prior: Array | None = None) -> Array:
        """Return the covariance of a weighted sum of the outputs between the sites; shape (sites, sites).

        Args:
            prediction: The posterior at those sites.
            weights: The weight of each output at each site; shape (outputs, sites).
            prior: The f_i's prior covariance between the sites. By default that of today.
        """
        prior = self.prior_covariance(prediction.sites, prediction.sites) if prior is None else prior
        own = prior - prediction.whitened @ transposed(prediction.whitened)
        shared = (weights[:, :, None] * prediction.unexplained).sum(axis=0)
        return np.einsum("ij,ijk,ik->jk", weights, own, weights) + shared @ shared.T
