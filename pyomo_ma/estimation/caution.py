"""The doubt that a limit is backed off by, which is more than the posterior's.

The posterior rests on the most probable amplitudes. A few runs in a few directions often make those far too small,
and a run then lies many of its standard deviations beyond a limit. So risk is judged with larger amplitudes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.kernel import PARTS, STATIC
from pyomo_ma.estimation.posterior import UNNOTICED_VARIANCE, Posterior
from pyomo_ma.numerics.arrays import Array


def cautious(posterior: Posterior, caution: float) -> Posterior:
    """Return the posterior at the amplitudes by which risk is judged.

    Each static amplitude is at least a share of its prior median, times the `caution`. A noise that was not given is
    raised until Gaussian quantiles stand in for those of Student's t.
    """
    own = posterior.amplitudes.own.copy()
    static = slice(len(STATIC))
    enough = constants.RUNS_PER_COORDINATE * (1 + posterior.runs.sites.x.shape[1])
    coverage = max(len(posterior.runs.ages) / enough, 1.0)
    share = constants.LEAST_SHARE * caution / coverage**2
    own[:, static] = np.maximum(own[:, static], np.log(share))

    # The noise has been seen with these degrees of freedom, which are about the number of repeats.
    part = PARTS.index("unknown_noise")
    shares = posterior.variances[:, part, None, None] * posterior.precision @ posterior.parts[:, part]
    freedom = np.einsum("ijk,ikj->i", shares, shares)
    own[:, part] += 1 / (freedom / constants.STUDENT + 1 / np.log(constants.UNSEEN_NOISE))
    return posterior.with_amplitudes(replace(posterior.amplitudes, own=own))


def next_caution(caution: float, posterior: Posterior, site: int, effects: Array) -> float:
    """Return the caution after a new run. It fades, unless the run came much nearer to a limit than was expected.

    Args:
        caution: Its value before that run, which is at least 1.
        posterior: It has the run, but its amplitudes have not yet learned from it.
        site: The place of the run in the posterior.
        effects: The slopes of the limits by the quantities in scales; shape (limits, quantities).
    """
    errors, variances = (each[:, site] for each in posterior.left_out())
    effects = effects * posterior.observed[:, site]
    misses = effects @ errors / np.sqrt(effects**2 @ (variances + UNNOTICED_VARIANCE) + 1e-300)
    called_for = min((misses.max(initial=0.0) / constants.USUAL_MISS) ** 2, constants.MOST_CAUTION)
    return float(max(caution**constants.CAUTION_KEPT, called_for))
