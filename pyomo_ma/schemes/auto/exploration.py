"""Whether to spend a run on an experiment, and on which.

An experiment costs its expected loss once. It gains, in every later run, by how much the best candidate is expected to
improve once its result is known: the knowledge gradient. Among the experiments that pay within the horizon, the
one is taken that gains most for the regret that its run incurs.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.amplitudes import Amplitudes
from pyomo_ma.estimation.constants import WIDE_SPREAD
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.kernel import STATIC
from pyomo_ma.estimation.posterior import Posterior, Prediction
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.schemes.auto import constants
from pyomo_ma.schemes.auto.acquisition import Subproblem
from pyomo_ma.schemes.auto.candidates import (
    Candidates,
    Lagrangian,
    candidates_around,
    candidates_at,
    lagrangian_at,
)

# The results of an experiment that are averaged over, in standard deviations. Gauss-Hermite's nodes stop too soon
# for a gain that needs a surprise, so they lie on an even grid.
OUTCOMES = np.linspace(-4.5, 4.5, 19)
LIKELIHOODS = np.exp(-(OUTCOMES**2) / 2) / np.exp(-(OUTCOMES**2) / 2).sum()


def experiment(subproblem: Subproblem, best: Point, goal: Array, progress: float = 0.0) -> Point | None:
    """Return the most worthwhile experiment around `best`, or None if none is better than `best` itself.

    Args:
        subproblem: The estimate, the trust region and the back-off.
        best: The solution of the subproblem, or the point that comes nearest to its limits.
        goal: The weights of the cost and the limits in what is to be minimized, such that it is of order 1.
        progress: By how much `best` improves on where the plant has been, in the goal.
    """
    estimate = subproblem.estimate
    inflated = estimate.with_posterior(inflated_posterior(estimate.posterior))
    choice = _Choice(subproblem, inflated, lagrangian_at(subproblem, best, goal), goal, progress)
    candidates = candidates_around(subproblem, inflated, best, choice.lagrangian)
    if candidates is None:
        return None
    chosen = int(np.argmax(choice.merits(candidates)))
    if chosen == 0:
        return None
    with suppress(SolveError):
        point = subproblem.problem.at(candidates.inputs[chosen], near=best)
        if goal[1:].any():
            return point  # no point meets the limits
        # The nearest safe point may lie where a run has been before, so it has to earn its place again.
        if safe := subproblem.nearest(point.inputs, point):
            merits = choice.merits(candidates.joined(candidates_at(estimate, [safe])))
            return safe if merits[-1] > merits[0] else None
    return None


def inflated_posterior(posterior: Posterior) -> Posterior:
    """Return the posterior if the mismatch is larger than it has seemed, and any one slope may be plainly wrong.

    The learned amplitudes are only the most probable ones. To trust them alone would keep an input at a bound that
    only the model likes.
    """
    amplitudes = posterior.amplitudes
    own = amplitudes.own.copy()
    own[:, : len(STATIC)] += np.log(constants.DOUBT_FACTOR)
    slopes = np.maximum(amplitudes.slopes, WIDE_SPREAD)
    return posterior.with_amplitudes(Amplitudes(own, slopes, amplitudes.shared))


def _expected_gain(losses: Array, shifts: Array) -> Array:
    """Return E max(0, -(losses + shifts Z)) for a standard normal Z, with the maximum also over the first axis."""
    return -np.minimum((losses[..., None] + shifts[..., None] * OUTCOMES).min(axis=0), 0.0) @ LIKELIHOODS


@dataclass(frozen=True)
class _Choice:
    """The choice of an experiment at one ask. Arrays run over the candidates, of which the best point is the first.

    Losses and gains are in the `goal`. `experiment` explains the other fields.
    """

    subproblem: Subproblem
    inflated: PlantEstimate
    lagrangian: Lagrangian
    goal: Array
    progress: float

    def merits(self, candidates: Candidates) -> Array:
        """Return each candidate's gain per regret. It is 0 for one that is unsafe, or that does not pay."""
        subproblem, estimate = self.subproblem, self.subproblem.estimate
        prediction = estimate.posterior.predict(candidates.sites)
        variances = estimate.variances(prediction, estimate.effects)
        variances += estimate.unmeasured_variances(candidates.sites.x)[0]
        back_offs = subproblem.back_off(variances[1:].T)
        losses = self._losses(candidates, back_offs - back_offs[0])
        gains, regret = self._gains(candidates, prediction)
        # A run that improves on where the plant has been earns as well.
        gains += np.maximum(self.progress - losses, 0.0)

        least_gain = constants.LEAST_GAIN * subproblem.negligible
        pays = constants.HORIZON * (gains - gains[0] - least_gain) > losses
        is_safe = self._meets(candidates.values[:, 1:] + back_offs - subproblem.allowances)
        distances = subproblem.problem.region.distance(candidates.inputs, subproblem.origin)
        allowed = pays & is_safe & (distances <= subproblem.radius * (1 + constants.OVERSTEP))
        allowed[0] = True
        return allowed * (gains + 1e-300) / (constants.PATIENCE * regret + losses + 1e-100)

    def _losses(self, candidates: Candidates, added_back_offs: Array | float) -> Array:
        """Return each candidate's expected loss against the best point.

        A candidate beyond an active limit would be moved back, which costs that limit's multiplier times the excess.
        """
        changes = candidates.values - candidates.values[0]
        multipliers = (self.lagrangian.weights - self.goal)[1:]
        excess = np.maximum(changes[:, 1:] + added_back_offs, 0.0)
        return np.maximum(changes @ self.goal + excess @ multipliers, 0.0)

    def _meets(self, limits: Array) -> Array:
        """Return which candidates keep the limits that have no multiplier, as well as the best point does."""
        allowed = (
            np.maximum(limits[0], 0.0) + constants.OVERSTEP * self.subproblem.problem.function_scales[1:]
        )
        has_price = self.lagrangian.weights[1:] > 0
        return ((limits <= allowed) | has_price).all(axis=1)

    def _gains(self, candidates: Candidates, prediction: Prediction) -> tuple[Array, float]:
        """Return what a run at each candidate would gain, and the regret: what full knowledge would gain.

        Both are averaged over the learned posterior and the inflated one.
        """
        estimate, weights = self.subproblem.estimate, self.lagrangian.weights
        # These could become the best point, once there is no back-off.
        is_open = self._meets(candidates.values[:, 1:])
        losses = self._losses(candidates, 0.0)[is_open]
        noise = estimate.noise(weights)
        expected = estimate.plant_values(prediction)[0]
        has_multiplier = weights > self.goal
        priced_room = constants.PRICED_ROOM * np.where(
            has_multiplier, estimate.problem.function_scales, np.inf
        )
        gains = np.zeros(len(is_open))
        regret = 0.0
        for belief, believed, chance in [
            (estimate, prediction, 1 - constants.DOUBT),
            (self.inflated, self.inflated.posterior.predict(candidates.sites), constants.DOUBT),
        ]:
            # Where only the back-off or too little doubt hides a better point, to run it is to gain it for sure.
            shifts = estimate.effects @ (belief.plant_values(believed)[0] - expected)
            values = candidates.values + shifts.T
            # A multiplier gives the worth of room at a limit only near that limit, unless the problem is convex.
            changes = np.maximum(values - values[0], -priced_room)
            hidden = is_open * np.maximum(-changes @ weights, 0.0)

            # A result of one standard deviation at a candidate (column) updates each open candidate's loss (row).
            covariance = belief.covariance(believed, weights)
            result_deviations = np.sqrt(np.maximum(np.diag(covariance), 0.0) + noise**2) + 1e-300
            updates = (covariance - covariance[0])[is_open] / result_deviations
            gains += chance * (hidden + _expected_gain(losses[:, None], updates))

            loss_variances = np.maximum(np.diag(covariance) - 2 * covariance[0] + covariance[0, 0], 0.0)
            improvements = _expected_gain(losses[None], np.sqrt(loss_variances)[None, is_open])
            regret += chance * (hidden.max() + improvements.max())
        return gains, regret
