"""Decide whether noisy signals have settled, and average them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import toeplitz
from scipy.special import softmax, stdtr

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.numerics.readings import ROUNDING, Readings, last_digit, readings_of, resolution_of

MIN_SAMPLES = 10
BATCHES = 12  # whose means `tolerance` applies to
MOST_READINGS = 60  # more are averaged in batches, which bounds the work and loses little power

# The noise models: a first-order autoregression, alone or with white noise on top.
CORRELATION_TIMES = np.geomspace(0.008, 0.55, 12)  # in windows. What is slower is a drift
WHITE_SHARES = (0.0, 0.3, 0.7)  # of the variance
# Of white noise, and of each share. A mixture can mimic any drift, so it needs more evidence.
PRIOR = (0.35, 0.58, 0.05, 0.02)

# How the significance is shared among ramps, bends, steps and spikes. What spoils a mean stands far out.
SHARES = (0.55, 0.25, 0.15, 0.05)
LAGS = (0.25, 0.1)  # time constants of a transient, in windows
CYCLES = (1.0, 1.5, 2.0)  # of a slow swing, per window
WILD = 10.0  # times the upper quartile of the jumps between readings: 11 standard deviations of normal noise
BY_CHANCE = 8.0  # times the noise of the mean: a parabola that is fitted to noise seldom spans more
STEP = 0.9  # of a signal's variance is explained by a step. Two levels explain 0.81 of a sine's, and 0.75 of a ramp's
COARSEST = 0.1  # of the level: a lone excursion that is larger is a dropout, not the last digit


@dataclass(frozen=True)
class SteadyState:
    """The verdict on one signal.

    Attributes:
        steady: Whether the window shows no trend, slow swing, step or spike.
        mean: Of the later half of the window, which holds the least of a transient too small to detect.
        noise: The standard deviation of `mean`. It allows for a slow creep that the tests have let pass. This is the
            `noise` that a campaign wants.
    """

    steady: bool
    mean: float
    noise: float


def steady_state(
    samples: ArrayLike, *, tolerance: float = 0.0, significance: float = 0.05, resolution: float = 0.0
) -> SteadyState:
    """Test a window of one signal, oldest sample first and about evenly spaced.

    Samples that only repeat an analyser's result, or lie on a historian's straight line, are dropped. Ramps,
    bends, steps and spikes are fitted to the rest by generalized least squares, under noise models from white to
    strongly autocorrelated. The window is steady if none is significant in Student's t test, averaged over the
    posterior of the models. No noise level has to be known.

    Args:
        samples: At least 10 finite numbers.
        tolerance: If the means of 12 batches lie within this of each other, the window is steady whatever the
            tests say. A signal with next to no noise needs it, since any drift is significant there.
        significance: At most about this share of truly steady windows is turned down.
        resolution: The signal's smallest step. By default it is read from the samples, which a constant
            window does not allow: its noise is then 0.

    >>> steady_state([5.1, 4.9] * 12).steady, steady_state(range(24)).steady
    (True, False)
    """
    values = np.asarray(samples, dtype=float)
    if values.ndim != 1 or len(values) < MIN_SAMPLES:
        raise ValueError(
            f"samples must be one signal of at least {MIN_SAMPLES} values, not of shape {values.shape}."
        )
    if not np.isfinite(values).all():
        raise ValueError(
            f"Sample {np.argmin(np.isfinite(values))} is not a finite number. Leave bad values out."
        )
    if not tolerance >= 0:
        raise ValueError(f"tolerance must be at least 0, not {tolerance}.")
    if not 0 < significance < 1:
        raise ValueError(f"significance must lie between 0 and 1, not {significance}.")
    if not 0 <= resolution < np.inf:
        raise ValueError(f"resolution must be at least 0, not {resolution}.")

    mean = float(values[len(values) // 2 :].mean())
    span = np.ptp(values)
    if span <= ROUNDING * np.abs(values).max():
        return SteadyState(True, mean, rounding_error(values, resolution))
    if not _is_one_event(values):
        resolution = max(resolution, resolution_of(values))
    readings = readings_of(values, resolution)
    fit = _Fit(readings, len(values), resolution)
    batches = np.array_split(values, min(BATCHES, len(values))) if tolerance else []
    is_tolerated = bool(batches) and np.ptp([batch.mean() for batch in batches]) <= tolerance
    steady = is_tolerated or (
        not _has_wild_jump(readings.values, resolution) and not fit.shows_change(significance)
    )
    noise = np.hypot(fit.noise(), rounding_error(values, resolution))
    return SteadyState(bool(steady), mean, float(np.hypot(noise, _creep(readings, len(values), resolution))))


def _creep(readings: Readings, samples: int, resolution: float) -> float:
    """Return how far the signal may yet go, if a smooth course stands out from the noise around that course.

    The tests can put such a course down to slow noise. It may as well be a slow transient, or the turn of a swing.
    """
    if len(readings.values) < 2 * MIN_SAMPLES:
        return 0.0
    course = np.polynomial.Polynomial.fit(readings.positions, readings.values, 2)(readings.positions)
    around = replace(readings, values=readings.values - course)
    if np.ptp(around.values) <= ROUNDING * np.abs(readings.values).max():
        return float(np.ptp(course))
    chance = BY_CHANCE * _Fit(around, samples, resolution).noise()
    return float(np.sqrt(max(np.ptp(course) ** 2 - chance**2, 0.0)))


def recent_level(samples: ArrayLike) -> float:
    """Return the median of a signal's samples, or that of its samples since a step, if it has made one.

    >>> recent_level([1, 3, 1, 3, 2, 1, 3, 2, 1]), recent_level([1, 1, 1, 1, 1, 1, 5, 5])
    (2.0, 5.0)
    """
    values = np.asarray(samples, dtype=float)
    cuts = range(1, len(values) - 1)
    left = [cut * values[:cut].var() + (len(values) - cut) * values[cut:].var() for cut in cuts]
    is_step = min(left, default=np.inf) < (1 - STEP) * len(values) * values.var()
    return float(np.median(values[cuts[int(np.argmin(left))] :] if is_step else values))


def rounding_error(values: Array, resolution: float) -> float:
    """The part of the rounding error that averaging leaves.

    It is uniform over one step for a constant signal. Noise dithers it away, by the factor in Widrow's
    quantization theorem, and one that reaches three levels leaves next to none.
    """
    if not resolution or np.ptp(values) > 1.5 * resolution:
        return 0.0
    return float(resolution / np.sqrt(12) * np.exp(-2 * np.pi**2 * values.var() / resolution**2))


def _is_one_event(values: Array) -> bool:
    """Whether an otherwise constant signal steps or drops out. The size of that is not its resolution."""
    changes = np.count_nonzero(np.diff(values))
    if changes == 1 and np.ptp(values) > 1.5 * last_digit(values):
        return True
    return bool(changes <= 2 and np.ptp(values) > COARSEST * abs(np.median(values)) > 0)


def _has_wild_jump(values: Array, resolution: float) -> bool:
    """Several spikes hide each other from least squares, but not from a quartile."""
    jumps = np.abs(np.diff(values))
    usual = max(float(np.sort(jumps)[3 * len(jumps) // 4]), resolution / 4)
    return len(values) >= MIN_SAMPLES and float(jumps.max()) > WILD * usual


@dataclass(frozen=True)
class _Models:
    """What the noise models make of readings at given times. The first axis is the model."""

    covariances: Array
    whiteners: Array  # to independent residuals, with the level taken out
    log_weights: Array  # the prior, and the part of the restricted likelihood that the values do not enter
    white_squares: Array  # the sum of squares that white noise of variance 1 leaves
    shapes: list[Array]  # whitened and of length 1, for each family: model, reading, shape


@lru_cache(maxsize=8)
def _models(times: tuple[float, ...], zigzag: float) -> _Models:
    time = np.array(times)
    identity = np.eye(len(time))
    correlations = np.exp(-np.abs(time[:, None] - time) / CORRELATION_TIMES[:, None, None])
    mixtures = [share * identity + (1 - share) * correlations for share in WHITE_SHARES]
    covariances = np.concatenate([toeplitz(zigzag ** np.arange(len(time)))[None], *mixtures])
    prior = np.r_[PRIOR[0], np.repeat(PRIOR[1:], len(CORRELATION_TIMES)) / len(CORRELATION_TIMES)]

    factors = np.linalg.cholesky(covariances)
    inverses = np.linalg.inv(factors)
    level = inverses.sum(axis=2, keepdims=True)
    precision = np.sum(level**2, axis=1, keepdims=True)
    whiteners = inverses - level @ (level.transpose(0, 2, 1) @ inverses) / precision
    log_determinants = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
    log_weights = np.log(prior) - log_determinants - np.log(precision.ravel()) / 2

    swings = [wave(2 * np.pi * cycles * time) for cycles in CYCLES for wave in (np.cos, np.sin)]
    bends = np.column_stack([*(np.exp(-time / lag) for lag in LAGS), *swings])
    bends = bends[:, np.ptp(bends, axis=0) > 1e-6]  # a few readings may all meet a swing in one phase
    families = [time[:, None], bends, np.tri(len(time))[:, 1:], identity]
    shapes = [whiteners @ family for family in families]
    unit_shapes = [shape / np.linalg.norm(shape, axis=1, keepdims=True) for shape in shapes]
    return _Models(covariances, whiteners, log_weights, np.sum(whiteners**2, axis=(1, 2)), unit_shapes)


class _Fit:
    """A constant level fitted to the readings under each noise model."""

    def __init__(self, readings: Readings, samples: int, resolution: float) -> None:
        self.count = min(len(readings.values), MOST_READINGS)
        starts = np.linspace(0, len(readings.values), self.count, endpoint=False).astype(int)
        sizes = np.diff(np.r_[starts, len(readings.values)])
        values = np.add.reduceat(readings.values - readings.values.mean(), starts) / sizes
        self.weights = np.add.reduceat(readings.weights, starts)
        times = np.add.reduceat(readings.positions, starts) / sizes / samples
        self.models = _models(tuple(times), readings.zigzag)
        self.scale = np.ptp(readings.values)
        self.residuals = self.models.whiteners @ (values / self.scale)
        self.squares = np.sum(self.residuals**2, axis=1) + ROUNDING**2
        # A signal that seldom changes its last digit is not as quiet as it looks.
        rounding = (resolution / self.scale) ** 2 / 12 / sizes.mean()
        self.least_variance = rounding * self.models.white_squares / (self.count - 1)

    def noise(self) -> float:
        """The standard deviation of the weighted mean. A geometric average, which the slowest models do not sway."""
        freedom = self.count - 1
        posterior = softmax(self.models.log_weights - freedom / 2 * np.log(self.squares))
        variances = self.squares / freedom * (self.models.covariances @ self.weights @ self.weights)
        return float(self.scale * np.exp(posterior @ np.log(variances) / 2))

    def shows_change(self, significance: float) -> bool:
        """Whether any shape is significant, with Bonferroni's correction. Two readings are a ramp."""
        return self.count < 3 or any(
            self._is_significant(shapes, significance * share / shapes.shape[2])
            for shapes, share in zip(self.models.shapes, SHARES)
        )

    def _is_significant(self, shapes: Array, level: float) -> bool:
        freedom = self.count - 2
        explained = (self.residuals[:, None] @ shapes)[:, 0] ** 2
        left = np.maximum(self.squares[:, None] - explained, ROUNDING * self.squares[:, None])
        t = np.sqrt(explained / np.maximum(left / freedom, self.least_variance[:, None]))
        if 2 * stdtr(freedom, -t.max()) > level:  # under no model, and so not on average
            return False
        posterior = softmax(self.models.log_weights[:, None] - freedom / 2 * np.log(left), axis=0)
        best = np.argmax(np.sum(posterior * t, axis=0))
        return bool(posterior[:, best] @ (2 * stdtr(freedom, -t[:, best])) <= level)
