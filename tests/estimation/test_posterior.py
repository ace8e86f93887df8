"""The posterior against one dense Gaussian process over all outputs, written out from its definition."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.evidence import learned
from pyomo_ma.estimation.kernel import PARTS, Kernel, Observations, Sites
from pyomo_ma.estimation.posterior import Posterior
from pyomo_ma.estimation.prior import Warp

OUTPUTS, INPUTS, PARAMETERS, RUNS = 2, 3, 2, 7
RNG = np.random.default_rng(0)
KERNEL = Kernel(
    steepness=RNG.dirichlet(np.ones(INPUTS), OUTPUTS),
    relevance=RNG.dirichlet(np.ones(INPUTS), OUTPUTS),
    hessians=RNG.standard_normal((OUTPUTS, INPUTS, INPUTS)),
    parameters=PARAMETERS,
)
SLOPES, BENDS = RNG.standard_normal((OUTPUTS, INPUTS)), RNG.standard_normal((OUTPUTS, PARAMETERS, INPUTS))
X, PLACES = RNG.uniform(-0.4, 0.4, (RUNS, INPUTS)), RNG.uniform(-0.3, 0.3, (2, INPUTS))
NOISE = np.array([0.01, 0.03])


def model(x):
    return np.sin(SLOPES @ x)


def sensitivities(x):
    return 0.5 + np.sin(BENDS @ x)


def sites(places):
    return Sites(places, *(np.stack([f(x) for x in places], axis=1) for f in (model, sensitivities)))


def observations(places, mismatch, ages):
    told = np.broadcast_to(NOISE[:, None], mismatch.shape)
    return Observations(sites(places), mismatch, told < 0, ages, 0 * ages, told, 0 * told)


MISMATCH = 0.1 * RNG.standard_normal((OUTPUTS, RUNS))
MISMATCH[1, 2] = np.nan
RUNS_SEEN = replace(
    observations(X, MISMATCH, np.linspace(400, 1, RUNS)),
    jumps=np.array([1, 1, 0, 0, 0, 0, 0]),
)
POSTERIOR = Posterior(KERNEL, RUNS_SEEN)


def covariance(a, b):
    """Of (output, place, age, jumps since) with another."""
    (i, x, s, m), (j, z, t, n) = a, b
    size = {name: median**2 for name, median in (constants.STATIC_PARTS | constants.CHANGE_PARTS).items()}
    relevance, squares = KERNEL.relevance[i], (x - z) ** 2
    through = sensitivities(x)[i] @ sensitivities(z)[j]
    shape = size["gain"] * model(x)[i] * model(z)[i] + size["parameters"] * through
    shape += size["slope"] * np.mean(x * z)
    shape += size["shift"] * (x @ KERNEL.hessians[i]) @ (z @ KERNEL.hessians[i])
    shape += size["additive"] * relevance @ np.exp(-squares / 2 / constants.ADDITIVE_LENGTH**2)
    shape += size["smooth"] * np.exp(-relevance @ squares / 2 / constants.SMOOTH_LENGTH**2)
    trend = s * t + (min(s, t) ** 3 / 3 + abs(s - t) * min(s, t) ** 2 / 2) / constants.TREND_LIFE
    change = size["drift"] * trend + size["walk"] * min(s, t) + size["jump"] * min(m, n)
    single = size["slope"] * constants.SINGLE_SLOPE**2 * (KERNEL.steepness[i] + 1 / INPUTS) @ (x * z)
    own = size["offset"] + single + shape + change * (1 + shape) + size["slope_drift"] * trend * shape
    return (constants.SHARED_PARAMETERS**2 + constants.SHARED_DRIFT**2 * s * t) * through + (i == j) * own


def matrix(rows, columns):
    return np.array([[covariance(a, b) for b in columns] for a in rows])


SEEN = [(i, k) for i in range(OUTPUTS) for k in range(RUNS) if np.isfinite(MISMATCH[i, k])]
DATA = [(i, X[k], RUNS_SEEN.ages[k], RUNS_SEEN.jumps[k]) for i, k in SEEN]
VALUES = np.array([MISMATCH[place] for place in SEEN])
DENSE = matrix(DATA, DATA) + np.diag([NOISE[i] ** 2 for i, _ in SEEN])


def test_means_and_covariances_match_the_dense_process():
    wanted = [(i, x, 0, 0) for i in range(OUTPUTS) for x in PLACES]
    gain = matrix(wanted, DATA) @ np.linalg.inv(DENSE)
    spread = matrix(wanted, wanted) - gain @ matrix(DATA, wanted)
    prediction, weights = POSTERIOR.predict(sites(PLACES)), np.array([0.7, -1.3])
    assert prediction.mean.ravel() == pytest.approx(gain @ VALUES)
    summed = np.kron(weights, np.eye(2))
    assert POSTERIOR.covariance(prediction, np.outer(weights, [1, 1])) == pytest.approx(
        summed @ spread @ summed.T
    )
    each = POSTERIOR.own_variances(prediction) + (prediction.unexplained**2).sum(axis=2)
    assert each.ravel() == pytest.approx(np.diag(spread))


def test_the_density_and_the_left_out_errors_match_it_too():
    constant = len(SEEN) * np.log(2 * np.pi) / 2
    assert POSTERIOR.log_density - constant == pytest.approx(multivariate_normal(cov=DENSE).logpdf(VALUES))
    gain = np.linalg.solve(DENSE[1:, 1:], DENSE[1:, 0])
    errors, variances = POSTERIOR.left_out()
    assert errors[0, 0] == pytest.approx(VALUES[0] - gain @ VALUES[1:])
    assert variances[0, 0] == pytest.approx(DENSE[0, 0] - gain @ DENSE[1:, 0])


def test_learning_ends_at_a_mode():
    mode = learned(POSTERIOR, 60)
    for k in range(len(PARTS)):
        for change in (-0.05, 0.05):
            own = mode.amplitudes.own + change * np.outer([1, 0], np.eye(len(PARTS))[k])
            beside = Posterior(KERNEL, RUNS_SEEN, replace(mode.amplitudes, own=own))
            assert beside.log_density < mode.log_density


def test_learns_the_noise_and_extrapolates_a_drift():
    rng = np.random.default_rng(1)
    places, ages = rng.uniform(-0.3, 0.3, (60, INPUTS)), np.arange(70.0, 10, -1)
    drift = np.outer([0, -0.002], ages)
    mismatch = (
        0.2 * places.T[:OUTPUTS] + drift + np.array([[0.02], [0.002]]) * rng.standard_normal((OUTPUTS, 60))
    )
    runs = observations(places, mismatch, ages)
    runs = replace(runs, told_noise=0 * runs.told_noise, unknown_noise=np.full(mismatch.shape, 0.005))
    mode = learned(Posterior(KERNEL, runs), 12)
    assert mode.noise == pytest.approx([0.02, 0.002], rel=0.25)
    assert mode.predict(sites(np.zeros((1, INPUTS)))).mean[1, 0] == pytest.approx(
        0, abs=0.004
    )  # 0.022 at the last run


def test_the_warp_is_the_identity_or_like_a_logarithm():
    warp, values = Warp(np.array([0.0, 100.0])), np.array([[-3.0, 1.0, 10.0], [-0.001, 1.0, 10.0]])
    assert warp(values)[0] == pytest.approx(values[0])
    assert 100 * np.diff(warp(values)[1])[1] == pytest.approx(np.log(10), rel=1e-4)
    assert warp.inverse(warp(values)) == pytest.approx(values)
    assert warp.slope(values) == pytest.approx((warp(values + 1e-7) - warp(values - 1e-7)) / 2e-7, rel=1e-5)
