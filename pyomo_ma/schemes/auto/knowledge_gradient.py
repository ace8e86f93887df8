"""What a run at each candidate would cost, and what it would teach: the knowledge gradient.

Each candidate is both a place to run and a *prospect*, which may become the best point. The first candidate is the best
point now, and all losses and gains count from it. In a matrix, the rows are the prospects and the columns the runs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.schemes.auto import constants
from pyomo_ma.schemes.auto.candidates import Candidates
from pyomo_ma.schemes.auto.subproblem import Subproblem

# The results of an experiment that are averaged over, in standard deviations. Gauss-Hermite's nodes stop too soon
# for a gain that needs a surprise, so they lie on an even grid.
OUTCOMES = np.linspace(-4.5, 4.5, 19)
LIKELIHOODS = np.exp(-(OUTCOMES**2) / 2) / np.exp(-(OUTCOMES**2) / 2).sum()
TINY = 1e-300  # added to a divisor that may be 0


@dataclass(frozen=True)
class Worth:
    """What runs at the candidates are worth, in the goal. Each array has the shape (candidates,).

    Attributes:
        losses: The expected loss of the run itself.
        gains: By how much the best prospect is expected to improve once the result is known.
        regret: By how much it would be expected to improve if everything were known.
        is_safe: Whether the run keeps the limits that are not active, and keeps clear of the walls.
        is_unknown: Whether it may tell anything that a run at the best point does not.
    """

    losses: Array
    gains: Array
    regret: float
    is_safe: Array
    is_unknown: Array


def worth_of(
    candidates: Candidates, subproblem: Subproblem, inflated: PlantEstimate, goal: Array, weights: Array
) -> Worth:
    """Return what runs at the candidates are worth, on average over the learned posterior and the inflated one.

    Args:
        candidates: The runs and the prospects.
        subproblem: The estimate and the back-off.
        inflated: The estimate if the mismatch is larger than it has seemed.
        goal: The weights of the cost and of each limit's excess in what is to be minimized; shape (1 + limits,).
        weights: Those of the Lagrangian, which also has the multipliers of the active limits.
    """
    estimate, sites = subproblem.estimate, candidates.sites
    multipliers = (weights - goal)[1:]
    is_active = multipliers > 0
    back_offs, savings = _back_offs(candidates, subproblem, is_active)
    limits = candidates.values[:, 1:] - subproblem.allowances
    excess = limits + back_offs

    # A candidate beyond an active limit would be moved back. Room inside a limit is worth nothing.
    costs = goal[0] * candidates.values[:, 0] + np.maximum(candidates.values[:, 1:], 0.0) @ goal[1:]
    costs += np.maximum(excess, 0.0) @ multipliers
    losses = costs - costs[0]

    # Once a back-off has shrunk, a prospect need not be moved back as far, and may move on by up to the best point's.
    room = np.maximum(excess + back_offs[0], 0.0)
    freed = np.minimum(savings, room[:, None, is_active]) @ multipliers[is_active]
    losses_after_run = np.maximum(losses, 0.0)[:, None] - freed
    losses_if_known = np.maximum(losses, 0.0) - np.minimum(back_offs, room) @ multipliers

    def keeps_the_others(values: Array) -> Array:
        """Return which candidates keep the limits that have no weight, as well as the best point does."""
        allowed = np.maximum(values[0], 0.0) + constants.OVERSTEP * subproblem.problem.function_scales[1:]
        return ((values <= allowed) | (weights[1:] > 0)).all(axis=1)

    is_prospect = keeps_the_others(limits) & (subproblem.failure_risk(sites.x)[0] <= constants.OVERSTEP)
    is_prospect[0] = True

    noise = estimate.noise(weights)
    expected = estimate.plant_values(estimate.posterior.predict(sites))[0]
    gains = np.zeros(len(losses))
    regret = 0.0
    is_unknown = np.zeros(len(losses), dtype=bool)
    for belief, chance in [(estimate, 1 - constants.DOUBT), (inflated, constants.DOUBT)]:
        prediction = belief.posterior.predict(sites)
        # Where the two expect different results, that difference is part of what a run would settle.
        difference = weights @ estimate.effects @ (belief.plant_values(prediction)[0] - expected)
        covariance = belief.covariance(prediction, weights) + np.outer(difference, difference)
        variances = np.maximum(np.diag(covariance), 0.0)
        # This is how a result of one standard deviation changes each prospect's loss.
        updates = (covariance - covariance[0]) / (np.sqrt(variances + noise**2) + TINY)
        gains += chance * _expected_gain(losses_after_run[is_prospect], updates[is_prospect])

        deviations = np.sqrt(np.maximum(variances - 2 * covariance[0] + variances[0], 0.0))  # of each loss
        regret += chance * _expected_gain(losses_if_known[None], deviations[None])[is_prospect].max()
        is_unknown |= deviations > constants.KNOWN * noise
    return Worth(losses, gains, regret, is_prospect & keeps_the_others(excess), is_unknown)


def _expected_gain(losses: Array, shifts: Array) -> Array:
    """Return E max(0, -(losses + shifts Z)) for a standard normal Z, with the maximum also over the first axis."""
    outcomes = losses[..., None] + shifts[..., None] * OUTCOMES
    return -outcomes.min(axis=0, initial=0.0) @ LIKELIHOODS


def _back_offs(candidates: Candidates, subproblem: Subproblem, is_active: Array) -> tuple[Array, Array]:
    """Return the candidates' back-offs, and by how much a run would lower those of the active limits.

    The shapes are (candidates, limits) and (prospects, runs, active limits).
    """
    estimate, sites = subproblem.estimate, candidates.sites
    cautious = estimate.cautious
    prediction = cautious.posterior.predict(sites)
    variances = cautious.variances(prediction, cautious.effects) + estimate.unmeasured_variances(sites.x)[0]
    variances = variances[1:].T + subproblem.steepening(candidates.inputs, candidates.values[:, 1:]) ** 2
    wandering = estimate.wandering[1:]  # which no run lessens

    shares_left = np.ones((len(variances), *variances.shape))
    for limit in np.flatnonzero(is_active):
        weights = np.eye(1 + len(is_active))[1 + limit]
        covariance = cautious.covariance(prediction, weights)
        own = np.maximum(np.diag(covariance), TINY)
        explained = covariance**2 / (own + cautious.noise(weights) ** 2) / own[:, None]
        shares_left[:, :, limit] = np.maximum(1 - explained, 0.0)
    back_offs = subproblem.back_off(variances + wandering)
    savings = back_offs[:, None] - subproblem.back_off(variances[:, None] * shares_left + wandering)
    return back_offs, savings[..., is_active]
