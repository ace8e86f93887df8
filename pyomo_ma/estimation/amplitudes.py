"""The amplitudes of the kernel's parts, and their log-normal prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.kernel import AGEING, NOISE, PARTS, STATIC
from pyomo_ma.numerics.arrays import Array


@dataclass(frozen=True)
class Amplitudes:
    """The logarithm of each amplitude over its prior median, so that zeros stand for the medians.

    Attributes:
        own: One for each output and each of the kernel's `PARTS`; shape (outputs, parts).
        slopes: One for each output's slope in each single coordinate; shape (outputs, coordinates).
        shared: One for the parameter error that the outputs share, and one for its drift.
    """

    own: Array
    slopes: Array
    shared: Array

    @staticmethod
    def medians(outputs: int, coordinates: int) -> Amplitudes:
        """Return the amplitudes before anything has been learned."""
        return Amplitudes(np.zeros((outputs, len(PARTS))), np.zeros((outputs, coordinates)), np.zeros(2))

    def own_variances(self) -> Array:
        """Return the squared amplitude of each part; shape (outputs, parts)."""
        medians = constants.STATIC_PARTS | constants.CHANGE_PARTS | dict.fromkeys(NOISE, 1.0)
        return (np.array([medians[name] for name in PARTS]) * np.exp(self.own)) ** 2

    def shared_variances(self) -> Array:
        """Return the prior variances of the shared parameter error and of its drift."""
        return (np.exp(self.shared) * [constants.SHARED_PARAMETERS, constants.SHARED_DRIFT]) ** 2

    def minus_twice_log_prior(self) -> float:
        """Return the squared distance from the medians in prior standard deviations."""
        distance = np.sum(self.own * self.pull_to_prior()[0]) + np.sum((self.shared / shared_spreads()) ** 2)
        return distance + np.sum(self.slopes**2) / constants.WIDE_SPREAD**2

    def pull_to_prior(self) -> tuple[Array, Array]:
        """Return minus the gradient of the log prior by `own`, and one output's block of minus its Hessian.

        The outputs' amplitudes are correlated: if one drifts, the others are likely to.
        """
        pooling = constants.POOLING
        stiffness = np.linalg.inv(_prior_covariance()) / (1 - pooling)
        common = self.own.sum(axis=0) * pooling / (1 - pooling + pooling * len(self.own))
        return (self.own - common) @ stiffness, stiffness


def shared_spreads() -> Array:
    """Return the prior standard deviations of `Amplitudes.shared`."""
    return np.array([constants.SPREAD, constants.WIDE_SPREAD])


def _prior_covariance() -> Array:
    """Return the prior covariance of one output's row of `Amplitudes.own`."""
    spreads = dict.fromkeys(PARTS, constants.SPREAD)
    spreads |= {"told_noise": constants.TOLD_NOISE_SPREAD, "unknown_noise": constants.WIDE_SPREAD}
    separate = np.diag(np.array(list(spreads.values())) ** 2)
    static = constants.STATIC_SPREAD * np.array([name in STATIC and name != "offset" for name in PARTS])
    ageing = constants.WIDE_SPREAD * np.array([name in AGEING for name in PARTS])
    return separate + np.outer(static, static) + np.outer(ageing, ageing)
