"""The prior covariance of the mismatch between plant and model, for each output on its own.

Today's mismatch is a sum of independent static parts:

    offset, gain, slope, shift, parameters: linear in the regressors (1, model, x, sensitivities).
    additive, smooth: squared-exponential in x.

An earlier run saw today's mismatch less what has changed since. That change is a sum of parts that grow with
the run's age. Measurements add noise. So these enter the covariance of the runs, but never a prediction.

An *output* here is any quantity whose mismatch is modelled, and it is the first axis of every array.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ma.estimation import constants
from pyomo_ma.numerics.arrays import Array

LINEAR = ("offset", "gain", "slope", "shift", "parameters")
STATIONARY = ("additive", "smooth")
STATIC = (*LINEAR, *STATIONARY)
AGEING = ("drift", "slope_drift", "walk")
CHANGE = (*AGEING, "jump")
NOISE = ("told_noise", "unknown_noise")
PARTS = (*STATIC, *CHANGE, *NOISE)


def transposed(stack: Array) -> Array:
    """Transpose each matrix of a stack."""
    return np.swapaxes(stack, -1, -2)


@dataclass(frozen=True)
class Sites:
    """Some operating points, and what the model says there. Outputs are in scales.

    Attributes:
        x: The inputs and disturbances, in ranges from the centre; shape (sites, coordinates).
        model: The model's change from the centre; shape (outputs, sites).
        sensitivities: Its slopes by the uncertain parameters, in half ranges; shape (outputs, sites, parameters).
        has_slopes: Whether only the first site is a point, and each other holds the derivatives there by one input.
            A prediction at such sites is a value and its gradient.
    """

    x: Array
    model: Array
    sensitivities: Array
    has_slopes: bool = False

    @classmethod
    def joined(cls, parts: Sequence[Sites]) -> Sites:
        """Return the sites of all the parts in turn. None of them may have slopes."""
        return cls(
            np.vstack([part.x for part in parts]),
            np.hstack([part.model for part in parts]),
            np.concatenate([part.sensitivities for part in parts], axis=1),
        )

    @property
    def places(self) -> slice:
        """The sites that are points and not derivatives."""
        return slice(1) if self.has_slopes else slice(None)

    @cached_property
    def regressors(self) -> Array:
        """The vector (1, model, x, sensitivities) at each site; shape (outputs, sites, regressors)."""
        constant = np.ones(self.model.shape)
        if self.has_slopes:
            constant[:, 1:] = 0.0
        x = np.broadcast_to(self.x, (len(self.model), *self.x.shape))
        return np.concatenate([constant[..., None], self.model[..., None], x, self.sensitivities], axis=2)


@dataclass(frozen=True)
class Kernel:
    """The shape of the prior covariance. It follows the model, which is likely to be wrong where it responds.

    Attributes:
        steepness: Each coordinate's squared slope in the model, as a share of the output's squared scale, and evened
            out a little; shape (outputs, coordinates).
        relevance: The same, but with the slopes that the model's curvature brings nearby.
        hessians: The model's second derivatives, in scales; shape (outputs, coordinates, coordinates).
        parameters: How many sensitivities a site has.
    """

    steepness: Array
    relevance: Array
    hessians: Array
    parameters: int

    @cached_property
    def coefficient_covariances(self) -> Array:
        """The covariance of the regressors' coefficients in each linear part, at amplitude 1.

        The shape is (outputs, parts, regressors, regressors).
        """
        outputs, coordinates = self.relevance.shape
        size = 2 + coordinates + self.parameters
        x = slice(2, 2 + coordinates)
        sensitivities = slice(2 + coordinates, size)
        parts = {name: np.zeros((outputs, size, size)) for name in LINEAR}
        parts["offset"][:, 0, 0] = 1.0
        parts["gain"][:, 1, 1] = 1.0
        parts["slope"][:, x, x] = np.eye(coordinates) / coordinates
        # A response that is displaced by e has the error (H e) . x: steep where it bends most.
        parts["shift"][:, x, x] = self.hessians @ transposed(self.hessians)
        parts["parameters"][:, sensitivities, sensitivities] = np.eye(self.parameters)
        return np.stack(list(parts.values()), axis=1)

    def linear(self, a: Sites, b: Sites) -> Array:
        """Return each linear part at amplitude 1; shape (outputs, parts, sites of a, sites of b)."""
        return a.regressors[:, None] @ self.coefficient_covariances @ transposed(b.regressors)[:, None]

    def stationary(self, away: Array, with_slopes: bool = False) -> Array:
        """Return each stationary part at amplitude 1; shape (outputs, parts, pairs, 1).

        Args:
            away: For each pair of points, the second minus the first; shape (pairs, coordinates).
            with_slopes: Whether to add the derivatives by each coordinate of the second point to the last axis.
        """
        squares = away**2
        coordinates = away.shape[1]
        bumps = np.exp(-squares / (2 * constants.ADDITIVE_LENGTH**2))
        parts = np.empty((len(self.relevance), len(STATIONARY), len(away), 1 + with_slopes * coordinates))
        additive, smooth = parts.swapaxes(0, 1)
        additive[..., 0] = self.relevance @ bumps.T
        smooth[..., 0] = np.exp(-self.relevance @ squares.T / (2 * constants.SMOOTH_LENGTH**2))
        if with_slopes:
            weighted = self.relevance[:, None] * away
            additive[..., 1:] = -weighted * bumps / constants.ADDITIVE_LENGTH**2
            smooth[..., 1:] = -weighted * smooth[..., :1] / constants.SMOOTH_LENGTH**2
        return parts

    def stationary_between(self, a: Sites, b: Sites) -> Array:
        """Return each stationary part; shape (outputs, parts, sites of a, sites of b). `b` may have slopes."""
        if b.has_slopes:
            return self.stationary(b.x[0] - a.x, with_slopes=True)[..., : len(b.x)]
        away = (b.x - a.x[:, None]).reshape(-1, a.x.shape[1])
        return self.stationary(away).reshape(len(self.relevance), len(STATIONARY), len(a.x), len(b.x))


@dataclass(frozen=True)
class Observations:
    """The runs in the window. Arrays by output have the shape (outputs, runs).

    Attributes:
        sites: Where they were made.
        mismatch: Plant minus model, in scales. It is NaN where the output was not measured.
        is_wild: Which values are taken for wrong readings, and so are not learned from.
        ages: How long ago each was made, in usual intervals between runs.
        jumps: How many step changes the plant has had since each run.
        told_noise: The standard deviations that the user gave, in scales, and 0 where there is none.
        unknown_noise: The standard deviations that are presumed where the user gave none, and 0 elsewhere.
        joint_noise: If some values come from a trend, the covariance of all told noise; shape (outputs, runs, runs).
    """

    sites: Sites
    mismatch: Array
    is_wild: Array
    ages: Array
    jumps: Array
    told_noise: Array
    unknown_noise: Array
    joint_noise: Array | None = None


def covariance_parts(kernel: Kernel, runs: Observations) -> Array:
    """Return the runs' covariance from each of the PARTS at amplitude 1; shape (outputs, parts, runs, runs)."""
    sites = runs.sites
    static = np.concatenate([kernel.linear(sites, sites), kernel.stationary_between(sites, sites)], axis=1)
    # A plant changes in the same ways in which its model is wrong.
    variances = np.array([constants.STATIC_PARTS[name] ** 2 * (name != "offset") for name in STATIC])
    shape = np.einsum("c,icjk->ijk", variances, static)
    younger = np.minimum.outer(runs.ages, runs.ages)
    older = np.maximum.outer(runs.ages, runs.ages)
    # A trend has a constant rate, and a rate that wanders like a random walk.
    integrated_walk = younger**2 * (3 * older - younger) / 6
    trend = younger * older + integrated_walk / constants.TREND_LIFE
    identity = np.eye(len(runs.ages))
    told = runs.told_noise[:, :, None] ** 2 * identity
    others = {
        "drift": trend * (1 + shape),
        "slope_drift": trend * shape,
        "walk": younger * (1 + shape),
        "jump": np.minimum.outer(runs.jumps, runs.jumps) * (1 + shape),
        "told_noise": told if runs.joint_noise is None else runs.joint_noise,
        "unknown_noise": runs.unknown_noise[:, :, None] ** 2 * identity,
    }
    return np.concatenate([static, np.stack([others[name] for name in (*CHANGE, *NOISE)], axis=1)], axis=1)
