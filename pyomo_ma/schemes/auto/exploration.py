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
from pyomo_ma.estimation.kernel import STATIC
from pyomo_ma.estimation.posterior import Posterior
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.region import Evaluation
from pyomo_ma.schemes.auto import constants
from pyomo_ma.schemes.auto.candidates import Candidates, candidates_around, candidates_at, lagrangian_at
from pyomo_ma.schemes.auto.knowledge_gradient import TINY, Worth, worth_of
from pyomo_ma.schemes.auto.subproblem import Subproblem

LEAST_REGRET = 1e-100  # added to a divisor that may be 0, and large enough that the quotient cannot overflow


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

    def judged(among: Candidates) -> tuple[Array, Worth]:
        worth = worth_of(among, subproblem, inflated, aim.goal, lagrangian.weights)
        return _merits(among, worth, subproblem, aim), worth

    required = subproblem
    if aim.goal[1:].any():
        # While no point meets the limits, an experiment has to keep only the strict ones that can be kept.
        required = subproblem.keeping(subproblem.problem.is_strict & (aim.goal[1:] == 0))
    merits = judged(candidates)[0]
    for chosen in np.argsort(-merits, kind="stable")[: constants.TRIED]:
        if merits[chosen] <= merits[0]:
            break
        if point := _runnable(required, candidates.inputs[chosen], best, lagrangian.weights):
            real_merits, worth = judged(candidates.joined(candidates_at(estimate, [point])))
            if real_merits[-1] > real_merits[0]:
                return point, float(worth.gains[-1])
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
    span = subproblem.problem.region.span

    def deviation(point: Point) -> tuple[float, Array]:
        local = subproblem.at(point)
        value = np.sqrt(weights**2 @ local.variances) + TINY
        return value, weights**2 @ local.variance_gradients / (2 * value)

    def unlikeness_and_limits(point: Point) -> Evaluation:
        values, gradients = subproblem.scaled(point)
        away = (point.inputs - inputs) / span
        value, slopes = deviation(point)
        lost = constants.LIKENESS * max(1 - value / wanted, 0.0)
        values[0] = (away @ away + lost**2) / 2
        gradients[0] = away / span - constants.LIKENESS * lost * slopes / wanted
        return values, gradients

    with suppress(SolveError):
        candidate = subproblem.problem.at(inputs, near=near)
        wanted = deviation(candidate)[0]
        if safe := subproblem.minimize(candidate, unlikeness_and_limits):
            point = subproblem.on_grid(safe)
            return point if subproblem.is_met(point) else None
    return None


def _merits(candidates: Candidates, worth: Worth, subproblem: Subproblem, aim: Aim) -> Array:
    """Return each candidate's gain per regret. It is 0 for one that is unsafe, or that does not pay."""
    # A run that improves on where the plant has been earns as well.
    gains = worth.gains + np.maximum(aim.progress - worth.losses, 0.0)
    least_gain = gains[0] + constants.LEAST_GAIN * subproblem.negligible
    pays = aim.horizon * (gains - least_gain) > worth.losses
    is_of_use = worth.is_unknown | (worth.losses < 0)
    distances = subproblem.problem.region.distance(candidates.inputs, subproblem.origin)
    is_near = distances <= subproblem.radius * (1 + constants.OVERSTEP)
    is_allowed = pays & is_of_use & worth.is_safe & is_near
    is_allowed[0] = True
    regrets = constants.PATIENCE * worth.regret + np.maximum(worth.losses, 0.0)
    return is_allowed * (gains + TINY) / (regrets + LEAST_REGRET)
