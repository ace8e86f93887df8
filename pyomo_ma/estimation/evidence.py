"""Learn the amplitudes: move them toward the mode of `Posterior.log_density`."""

from __future__ import annotations

import numpy as np

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.amplitudes import Amplitudes, shared_spreads
from pyomo_ma.estimation.kernel import PARTS, transposed
from pyomo_ma.estimation.posterior import Posterior, times
from pyomo_ma.numerics.arrays import Array

LONGEST_STEP = 1.0  # in a log amplitude: one prior standard deviation, as far as a Newton step is trusted
# The changes that are tried in a single slope's log amplitude. They reach far up, to a slope of the wrong sign.
SLOPE_CHANGES = np.array([0.0, -0.3, 0.3, -1.0, 1.0, 2.0, 3.0, 4.0])


def learned(posterior: Posterior, steps: int | None = None) -> Posterior:
    """Return the posterior after so many steps of its amplitudes toward their mode, by default one ask's worth."""
    for _ in range(steps or constants.LEARNING_STEPS):
        seen, expected = _slope_evidence(posterior)
        amplitudes = Amplitudes(
            own=_next_own(posterior, (seen - expected).sum(axis=1)),
            slopes=_next_slopes(posterior.amplitudes.slopes, seen, expected),
            shared=_next_shared(posterior),
        )
        posterior = posterior.with_amplitudes(amplitudes)
    return posterior


def _slope_evidence(posterior: Posterior) -> tuple[Array, Array]:
    """Return each single slope's squared size as the runs show it, and as its present variance expects it.

    Their difference is the log likelihood's derivative by that log amplitude. Both have shape (outputs, coordinates).
    """
    x = posterior.runs.sites.x
    seen = (posterior.alpha @ x) ** 2 * posterior.slope_variances
    expected = (posterior.precision @ x * x).sum(axis=1) * posterior.slope_variances
    return seen, expected


def _next_own(posterior: Posterior, from_single_slopes: Array) -> Array:
    """Take an average-information step (Gilmour et al., 1995) in the amplitudes of the kernel's parts.

    The single slopes scale with the part "slope", so they add `from_single_slopes` to its derivative.
    """
    outputs, parts, runs, _ = posterior.parts.shape
    variances, alpha, precision = posterior.variances, posterior.alpha, posterior.precision
    # Each part's share of the mismatch.
    explained = times(posterior.parts, alpha[:, None]) * variances[:, :, None]
    traces = times(posterior.parts.reshape(outputs, parts, runs * runs), precision.reshape(outputs, -1))
    gradient = times(explained, alpha) - traces * variances  # Rasmussen and Williams (2006), eq. 5.9
    gradient[:, PARTS.index("slope")] += from_single_slopes
    damping = np.abs(gradient)[:, :, None] * np.eye(parts)
    information = 2 * explained @ precision @ transposed(explained) + damping
    pull, stiffness = posterior.amplitudes.pull_to_prior()
    step = np.linalg.solve(information + stiffness, (gradient - pull)[:, :, None])[:, :, 0]
    return posterior.amplitudes.own + np.clip(step, -LONGEST_STEP, LONGEST_STEP)


def _next_slopes(slopes: Array, seen: Array, expected: Array) -> Array:
    """Choose the best of the `SLOPE_CHANGES` for each single slope, given the others (Tipping and Faul, 2003).

    A slope that is plainly wrong makes a second mode, which no small step would lead to.
    """
    tried = slopes[..., None] + SLOPE_CHANGES
    added = np.exp(2 * SLOPE_CHANGES) - 1  # as a share of the slope's variance
    growth = np.maximum(1 + added * expected[..., None], 1e-12)  # of the covariance's determinant
    log_densities = added * seen[..., None] / growth - np.log(growth) - (tried / constants.WIDE_SPREAD) ** 2
    return slopes + SLOPE_CHANGES[np.argmax(log_densities, axis=2)]


def _next_shared(posterior: Posterior) -> Array:
    """Take a damped Newton step in the amplitudes of the shared parameter error and of its drift."""
    shared, variances = posterior.amplitudes.shared, posterior.w_variances
    seen = (posterior.w**2 / variances).reshape(2, -1).sum(axis=1)
    expected = (1 - (posterior.w_root**2).sum(axis=0) / variances).reshape(2, -1).sum(axis=1)
    stiffness = 1 / shared_spreads() ** 2
    step = (seen - expected - stiffness * shared) / (seen + expected + stiffness)
    return shared + np.clip(step, -LONGEST_STEP, LONGEST_STEP)
