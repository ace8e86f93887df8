"""What a trend says about the steady states of several runs together."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from pyomo_ma.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class JointEvidence:
    """The likelihood of the steady states behind a trend. A plant's lags make their errors correlated.

    The likelihood is that of one reading `unbiased` of all those steady states, with Gaussian errors of these
    `covariances`. Everything is in the model's units.

    Attributes:
        places: The place of each run in the arrays, by its trial.
        shifts: The most probable steady states, less those that are recorded; shape (outputs, runs).
        deviations: Their standard deviations; shape (outputs, runs).
        unbiased: That reading, less the most probable steady states; shape (outputs, runs).
        covariances: Those of its errors; shape (outputs, runs, runs).
        fluctuations: The standard deviation with which each output has lately wandered around its steady state, for
            other causes than the declared disturbances; shape (outputs,).
        level_errors: That with which each disturbance has strayed from its recent level, in ranges.
    """

    places: Mapping[int, int]
    shifts: Array
    deviations: Array
    unbiased: Array
    covariances: Array
    fluctuations: Array
    level_errors: Array
