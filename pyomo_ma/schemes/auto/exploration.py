"""Whether to spend a run on an experiment, and on which.

A run costs its expected loss once. It gains, in every later run, by how much the best safe point is expected to improve
once its result is known, because the estimate moves or because a back-off shrinks: the knowledge gradient. Among the
runs that pay within the horizon, the one is taken that gains most for the regret that it incurs. It is judged once more
at the set points that would really be run.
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
from pyomo_ma.estimation.posterior import Posterior
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.region import Evaluation
from pyomo_ma.schemes.auto import constants
from pyomo_ma.schemes.auto.candidates import Candidates, candidates_around, candidates_at, lagrangian_at
from pyomo_ma.schemes.auto.subproblem import Subproblem

# The results of an experiment that are averaged over, in standard deviations. Gauss-Hermite's nodes stop too soon
# for a gain that needs a surprise, so they lie on an even grid.
OUTCOMES = np.linspace(-4.5, 4.5, 19)
LIKELIHOODS = np.exp(-(OUTCOMES**2) / 2) / np.exp(-(OUTCOMES**2) / 2).sum()
TINY = 1e-300  # added to a divisor that may be 0


@dataclass(frozen=True)
class Aim:
    """What an experiment is for.

    Attributes:
        goal: The weights of the cost and the limits in what is to be minimized, such that it is of order 1.
        progress: By how much the best point improves on where the plant has been, in the goal.
        horizon: The number of runs within which an experiment must pay.
    """

    goal: Array
    progress: float
    horizon: float


def experiment(subproblem: Subproblem, optimum: Point, best: Point, aim: Aim) -> tuple[Point, float] | None:
    """Return the most worthwhile experiment and what it is expected to gain in each later run, or None if none pays.

    Args:
        subproblem: The estimate, the trust region and the back-off.
        optimum: The solution of the subproblem, or the point that comes nearest to its limits.
        best: The same on the plant's grid. It is run unless an experiment is better.
        aim: What the experiment is for.
    """
    estimate = subproblem.estimate
    inflated = estimate.with_posterior(inflated_posterior(estimate.posterior))
    lagrangian = lagrangian_at(subproblem, optimum, aim.goal)
    candidates = candidates_around(subproblem, inflated, best, lagrangian)
    if candidates is None:
        return None
    choice = _Choice(subproblem, inflated, lagrangian.weights, aim)
    merits = choice.judge(candidates)[0]
    required = subproblem
    if aim.goal[1:].any():
        # While no point meets the limits, an experiment has to keep only the strict ones that can be kept.
        required = subproblem.keeping(subproblem.problem.is_strict & (aim.goal[1:] == 0))
    for chosen in np.argsort(-merits, kind="stable")[: constants.TRIED]:
        if merits[chosen] <= merits[0]:
            break
        if point := _runnable(required, candidates.inputs[chosen], best, lagrangian.weights):
            real_merits, gains = choice.judge(candidates.joined(candidates_at(estimate, [point])))
            if real_merits[-1] > real_merits[0]:
                return point, float(gains[-1])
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


def _runnable(subproblem: Subproblem, inputs: Array, near: Point, weights: Array) -> Point | None:
    """Return a safe point of the plant's grid that can stand in for the candidate at `inputs`, or None.

    The very nearest safe point may lie where the result is known. So the search also tries to keep the candidate's
    uncertainty, which is that of the cost and limits with these `weights`.
    """
    reach = constants.USUAL_RADIUS * subproblem.problem.region.span

    def deviation(point: Point) -> tuple[float, Array]:
        local = subproblem.at(point)
        value = np.sqrt(weights**2 @ local.variances) + TINY
        return value, weights**2 @ local.variance_gradients / (2 * value)

    def unlikeness_and_limits(point: Point) -> Evaluation:
        values, gradients = subproblem.scaled(point)
        away = (point.inputs - inputs) / reach
        value, slopes = deviation(point)
        lost = constants.LIKENESS * max(1 - value / wanted, 0.0)
        values[0] = (away @ away + lost**2) / 2 * constants.USUAL_RADIUS**2
        gradients[0] = (
            away / reach - constants.LIKENESS * lost * slopes / wanted
        ) * constants.USUAL_RADIUS**2
        return values, gradients

    with suppress(SolveError):
        candidate = subproblem.problem.at(inputs, near=near)
        wanted = deviation(candidate)[0]
        if safe := subproblem.minimize(candidate, unlikeness_and_limits):
            point = subproblem.on_grid(safe)
            return point if subproblem.is_met(point) else None
    return None


def _expected_gain(losses: Array, shifts: Array) -> Array:
    """Return E max(0, -(losses + shifts Z)) for a standard normal Z, with the maximum also over the first axis."""
    outcomes = losses[..., None] + shifts[..., None] * OUTCOMES
    return -outcomes.min(axis=0, initial=0.0) @ LIKELIHOODS


@dataclass(frozen=True)
class _Choice:
    """The choice of an experiment at one ask. Arrays run over the candidates, of which the best point is the first.

    Each candidate is both a place to run and a *prospect*, which may become the best point. In a matrix, the rows are
    the prospects and the columns the runs. Losses and gains are in the goal, and count from the best point.

    Attributes:
        subproblem: The estimate, the trust region and the back-off.
        inflated: The estimate with the `inflated_posterior`.
        weights: The weights of the cost and the limits in the Lagrangian.
        aim: What the experiment is for.
    """

    subproblem: Subproblem
    inflated: PlantEstimate
    weights: Array
    aim: Aim

    @property
    def multipliers(self) -> Array:
        """What it costs to move back from each limit by one of its units. It is 0 unless the limit is active."""
        return (self.weights - self.aim.goal)[1:]

    def judge(self, candidates: Candidates) -> tuple[Array, Array]:
        """Return each candidate's gain per regret, and its gain. The first is 0 if it is unsafe, or does not pay."""
        subproblem, aim = self.subproblem, self.aim
        back_offs, savings = self._back_offs(candidates)
        expected = candidates.values[:, 1:] - subproblem.allowances
        # A candidate beyond an active limit would be moved back. Room inside a limit is worth nothing.
        excess = expected + back_offs
        costs = (
            aim.goal[0] * candidates.values[:, 0] + np.maximum(candidates.values[:, 1:], 0.0) @ aim.goal[1:]
        )
        costs += np.maximum(excess, 0.0) @ self.multipliers
        losses = costs - costs[0]

        # Once a back-off has shrunk, a prospect need not be moved back as far, or may move on by up to the best's.
        room = np.where(excess > 0, excess + back_offs[0], np.maximum(back_offs[0] + excess, 0.0))
        is_priced = self.multipliers > 0
        freed = np.minimum(savings, room[:, None, is_priced]) @ self.multipliers[is_priced]
        is_open = self._meets(expected) & (
            subproblem.failure_risk(candidates.sites.x)[0] <= constants.OVERSTEP
        )
        is_open[0] = True
        full_knowledge = np.minimum(back_offs, room) @ self.multipliers
        gains, regret, is_unknown = self._gains(
            candidates, np.maximum(losses, 0.0), freed, full_knowledge, is_open
        )

        # A run that improves on where the plant has been earns as well.
        total = gains + np.maximum(aim.progress - losses, 0.0)
        pays = aim.horizon * (total - total[0] - constants.LEAST_GAIN * subproblem.negligible) > losses
        pays &= is_unknown | (losses < 0)
        distances = subproblem.problem.region.distance(candidates.inputs, subproblem.origin)
        allowed = pays & is_open & self._meets(excess)
        allowed &= distances <= subproblem.radius * (1 + constants.OVERSTEP)
        allowed[0] = True
        return allowed * (total + TINY) / (
            constants.PATIENCE * regret + np.maximum(losses, 0.0) + 1e-100
        ), gains

    def _meets(self, limits: Array) -> Array:
        """Return which candidates keep the limits that have no multiplier, as well as the best point does."""
        scales = self.subproblem.problem.function_scales[1:]
        allowed = np.maximum(limits[0], 0.0) + constants.OVERSTEP * scales
        return ((limits <= allowed) | (self.weights[1:] > 0)).all(axis=1)

    def _back_offs(self, candidates: Candidates) -> tuple[Array, Array]:
        """Return the candidates' back-offs, and by how much a run would lower those of the active limits.

        The shapes are (candidates, limits) and (prospects, runs, active limits).
        """
        subproblem, estimate = self.subproblem, self.subproblem.estimate
        cautious, sites = estimate.cautious, candidates.sites
        prediction = cautious.posterior.predict(sites)
        variances = (
            cautious.variances(prediction, cautious.effects) + estimate.unmeasured_variances(sites.x)[0]
        )
        variances = variances[1:].T + subproblem.steepening(candidates.inputs, candidates.values[:, 1:]) ** 2
        is_priced = self.multipliers > 0
        kept = np.ones((len(variances), *variances.shape))
        for limit in np.flatnonzero(is_priced):
            weights = np.eye(len(self.weights))[1 + limit]
            covariance = cautious.covariance(prediction, weights)
            own = np.maximum(np.diag(covariance), TINY)
            explained = covariance**2 / (own + cautious.noise(weights) ** 2) / own[:, None]
            kept[:, :, limit] = np.maximum(1 - explained, 0.0)
        back_offs = subproblem.back_off(variances)
        return back_offs, (back_offs[:, None] - subproblem.back_off(variances[:, None] * kept))[
            ..., is_priced
        ]

    def _gains(
        self, candidates: Candidates, losses: Array, freed: Array, full_knowledge: Array, is_open: Array
    ) -> tuple[Array, float, Array]:
        """Return what each run would gain, the regret, and which runs may tell anything that the best point does not.

        The regret is what full knowledge would gain. Both are averaged over the learned posterior and the inflated one.

        Args:
            candidates: The runs and the prospects.
            losses: Each prospect's loss now.
            freed: By how much each run would lower that, through the back-offs; shape (prospects, runs).
            full_knowledge: The same if there were no back-off at all.
            is_open: Which prospects count.
        """
        estimate, sites = self.subproblem.estimate, candidates.sites
        noise = estimate.noise(self.weights)
        expected = estimate.plant_values(estimate.posterior.predict(sites))[0]
        gains, regret, is_unknown = np.zeros(len(losses)), 0.0, np.zeros(len(losses), dtype=bool)
        for belief, chance in [(estimate, 1 - constants.DOUBT), (self.inflated, constants.DOUBT)]:
            prediction = belief.posterior.predict(sites)
            # Where the two expect different results, that difference is part of what a run would settle.
            difference = self.weights @ estimate.effects @ (belief.plant_values(prediction)[0] - expected)
            covariance = belief.covariance(prediction, self.weights) + np.outer(difference, difference)
            variances = np.maximum(np.diag(covariance), 0.0)
            # This is how a result of one standard deviation changes each prospect's loss.
            updates = (covariance - covariance[0]) / (np.sqrt(variances + noise**2) + TINY)
            gains += chance * _expected_gain((losses[:, None] - freed)[is_open], updates[is_open])

            deviations = np.sqrt(np.maximum(variances - 2 * covariance[0] + variances[0], 0.0))
            improvements = _expected_gain((losses - full_knowledge)[None, is_open], deviations[None, is_open])
            regret += chance * improvements.max()
            is_unknown |= deviations > constants.KNOWN * noise
        return gains, regret, is_unknown
