"""Which runs the window keeps, and what that is worth."""

import numpy as np
import pytest

from pyomo_ma.estimation.constants import NEWEST
from pyomo_ma.estimation.kernel import Kernel, Observations, Sites
from pyomo_ma.estimation.posterior import Posterior
from pyomo_ma.estimation.window import most_informative

KERNEL = Kernel(np.full((1, 2), 0.5), np.full((1, 2), 0.5), np.zeros((1, 2, 2)), parameters=0)


def sites(places):
    return Sites(places, places[None, :, 0], np.zeros((1, len(places), 0)))


def posterior_of(places):
    """The runs come oldest first."""
    zeros = np.zeros((1, len(places)))
    ages = np.arange(len(places), 0.0, -1)
    return Posterior(
        KERNEL, Observations(sites(places), zeros, zeros > 0, ages, 0 * ages, zeros + 0.002, zeros)
    )


@pytest.mark.parametrize("seed", range(4))
def test_early_experiments_outlast_later_repeats(seed):
    angles = np.random.default_rng(seed).uniform(0, 0.5) + np.arange(6) * np.pi / 3
    experiments = 0.25 * np.column_stack([np.cos(angles), np.sin(angles)])
    posterior = posterior_of(np.vstack([experiments, np.zeros((40, 2))]))
    kept = most_informative(posterior, 20)
    assert kept.sum() == 20 and kept[:6].all() and kept[-NEWEST:].all()

    def deviations(mask):
        given = posterior.given(mask[None])
        return np.sqrt(given.own_variances(given.predict(sites(experiments))))

    assert (deviations(kept) < 0.2 * deviations(np.arange(46) >= 26)).all()
