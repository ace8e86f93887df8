"""The points among which an experiment is chosen.

They lie on rays from the best safe point: along its active constraints where the slope is least sure, toward where
the Lagrangian falls, and off each active constraint.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.kernel import Sites
from pyomo_ma.numerics.arrays import Array, null_space, unit_rows
from pyomo_ma.problem.optimality import fit_multipliers
from pyomo_ma.problem.point import Point
from pyomo_ma.schemes.auto import constants
from pyomo_ma.schemes.auto.acquisition import Subproblem


@dataclass(frozen=True)
class Lagrangian:
    """The Lagrangian of the subproblem around a point, by the inputs in ranges.

    Attributes:
        weights: The weights of the cost and the limits in it; shape (1 + limits,).
        gradient: Its slope; shape (inputs,).
        hessian: Its curvature, with the correction taken as linear; shape (inputs, inputs).
        normals: The outward unit normals of the active inequalities and bounds; shape (active, inputs).
        prices: What a step of one range inward from each of those costs.
    """

    weights: Array
    gradient: Array
    hessian: Array
    normals: Array
    prices: Array


def lagrangian_at(subproblem: Subproblem, point: Point, goal: Array) -> Lagrangian:
    """Return the Lagrangian for minimizing `goal` @ (cost, limits). A limit in the goal is no constraint."""
    problem, local = subproblem.problem, subproblem.at(point)
    region, inputs, n = problem.region, point.inputs, len(point.inputs)
    tangent = subproblem.estimate.prior.expansion.tangent
    gradients = local.gradients * region.span

    # The inequalities are the limits, the constraints on the inputs alone, and the lower and upper bounds.
    limits = np.where(goal[1:] > 0, -np.inf, subproblem.limits(local)[0])
    constraints, constraint_gradients = region.constraints(inputs)
    is_inequality = region.enforced & ~region.is_equality
    bounds = [(region.low - inputs) / region.span, (inputs - region.high) / region.span]
    gaps = np.concatenate([limits, constraints[is_inequality], *bounds])
    normals = np.vstack(
        [gradients[1:], constraint_gradients[is_inequality] * region.span, -np.eye(n), np.eye(n)]
    )
    normals = normals @ tangent @ tangent.T
    lengths = np.linalg.norm(normals, axis=1)
    active = np.flatnonzero((gaps > -constants.ACTIVE * lengths) & (lengths > 0))

    prices = fit_multipliers(goal @ gradients @ tangent @ tangent.T, normals[active])
    multipliers = np.zeros(len(gaps))
    multipliers[active] = prices / lengths[active]
    weights = goal + np.append(0.0, multipliers[: len(limits)])
    hessian = problem.hessian(point, local.modifiers, weights)[:n, :n] * np.outer(region.span, region.span)
    return Lagrangian(weights, weights @ gradients, hessian, unit_rows(normals[active]), prices)


@dataclass(frozen=True)
class Candidates:
    """Points near the best safe one, which comes first.

    Attributes:
        inputs: Their set points; shape (candidates, inputs).
        sites: The same points as the kernel needs them.
        values: The expected cost and limits there; shape (candidates, 1 + limits).
    """

    inputs: Array
    sites: Sites
    values: Array

    def joined(self, other: Candidates) -> Candidates:
        """Return these candidates followed by the others."""
        sites = Sites.joined([self.sites, other.sites])
        return Candidates(
            np.vstack([self.inputs, other.inputs]), sites, np.vstack([self.values, other.values])
        )


def candidates_at(estimate: PlantEstimate, points: Sequence[Point]) -> Candidates:
    """Return simulated points as candidates."""
    sites = Sites.joined([estimate.site(point) for point in points])
    offsets = estimate.offsets(points, estimate.posterior.predict(sites))
    values = [estimate.problem.corrected(point, offset).values for point, offset in zip(points, offsets)]
    return Candidates(np.array([point.inputs for point in points]), sites, np.array(values))


def candidates_around(
    subproblem: Subproblem, inflated: PlantEstimate, best: Point, lagrangian: Lagrangian
) -> Candidates | None:
    """Return the best point and the candidates on the rays from it, or None if the model can follow no ray.

    The estimate with `inflated` amplitudes judges where the slope is least sure.
    """
    estimate, region, origin = subproblem.estimate, subproblem.problem.region, subproblem.origin
    taylor = estimate.value_and_gradient(best)
    length = min(subproblem.radius * float(np.mean(region.unit_in_ranges)), constants.USUAL_RADIUS)
    slope_covariance = _slope_covariance(inflated, taylor, lagrangian, constants.SLOPE_LENGTH * length)
    rays = _rays(estimate, lagrangian, slope_covariance) * region.span

    ends = np.clip(best.inputs + length * rays, region.low, region.high)
    shares_inside = subproblem.radius / np.maximum(region.distance(ends, origin), subproblem.radius)
    ends = origin + shares_inside[:, None] * (ends - origin)
    # In a small trust region, what is learned now pays mostly in the steps beyond it.
    if length < constants.USUAL_RADIUS / 2:
        far_ends = np.clip(best.inputs + constants.USUAL_RADIUS * rays, region.low, region.high)
        ends = np.vstack([ends, far_ends])
    points = []
    for inputs in ends:
        with suppress(SolveError):
            point = subproblem.problem.at(inputs, near=best)
            # A formula among the outputs can be undefined although the states are solved.
            if np.isfinite(point.outputs_by_free).all() and np.isfinite(point.values(point.outputs)).all():
                points.append(point)
    return _along_rays(subproblem, best, taylor, candidates_at(estimate, points)) if points else None


def _slope_covariance(estimate: PlantEstimate, taylor: Sites, lagrangian: Lagrangian, length: float) -> Array:
    """Return the covariance of the Lagrangian's difference quotients over a step of `length` ranges in each input.

    `taylor` is the value and gradient at the start of those steps, from which the model is extrapolated.
    """
    n = len(lagrangian.gradient)
    to_steps = np.column_stack([np.ones(n + 1), length * np.eye(n + 1, n, k=-1)])
    sites = Sites(to_steps @ taylor.x, taylor.model @ to_steps.T, to_steps @ taylor.sensitivities)
    covariance = estimate.covariance(estimate.posterior.predict(sites), lagrangian.weights)
    quotients = np.column_stack([-np.ones(n), np.eye(n)]) / length
    return quotients @ covariance @ quotients.T


def _rays(estimate: PlantEstimate, lagrangian: Lagrangian, slope_covariance: Array) -> Array:
    """Return the unit directions of the rays, in ranges; shape (rays, inputs)."""
    count = constants.DIRECTIONS
    tangent = estimate.prior.expansion.tangent
    rays = []
    free = tangent @ null_space(lagrangian.normals @ tangent)
    if free.shape[1]:
        curvatures, axes = np.linalg.eigh(free.T @ lagrangian.hessian @ free)
        # With less curvature than this, an error in the slope would lead beyond the range.
        least_curvature = np.sqrt(np.linalg.norm(slope_covariance, 2)) + 1e-12
        curvature = axes * (np.abs(curvatures) + least_curvature) @ axes.T
        # The expected loss from an error in the slope is its variance over the curvature.
        by_rising_loss = linalg.eigh(free.T @ slope_covariance @ free, curvature)[1]
        least_sure = free @ by_rising_loss[:, ::-1][:, :count]
        newton_step = -free @ np.linalg.solve(curvature, free.T @ lagrangian.gradient)
        rays += [*least_sure.T, *-least_sure.T, newton_step]
    # Each of these leaves one constraint and keeps the others. Those whose price is least sure come first.
    inward = unit_rows(-np.linalg.pinv(lagrangian.normals, rcond=1e-6).T)
    deviations = np.sqrt(np.abs((inward @ slope_covariance * inward).sum(axis=1))) + 1e-300
    costs = -(inward * lagrangian.normals).sum(axis=1) * lagrangian.prices
    rays += list(inward[np.argsort(costs / deviations, kind="stable")[:count]])
    return unit_rows(np.reshape(rays, (-1, len(tangent))))


def _along_rays(subproblem: Subproblem, best: Point, taylor: Sites, ends: Candidates) -> Candidates:
    """Return the best point, and a candidate at each of the `LENGTHS` on each ray.

    The model has been simulated at the `ends` of the rays. In between, a parabola stands in for it, which has the
    value and gradient `taylor` at the best point.
    """
    span, local, count = subproblem.problem.region.span, subproblem.at(best), len(ends.inputs)
    ray = np.append(0, np.tile(np.arange(count), len(constants.LENGTHS)))
    share = np.append(0.0, np.repeat(constants.LENGTHS, count))[:, None]
    steps = (ends.inputs - best.inputs)[ray] / span
    # Each candidate is a weighted sum of the value and slopes at the best point, and of the value at its ray's end.
    of_best = np.column_stack([1 - share**2, (share - share**2) * steps])
    of_end = share**2 * np.eye(count)[ray]
    sites = Sites(
        x=of_best @ taylor.x + of_end @ ends.sites.x,
        model=taylor.model @ of_best.T + ends.sites.model @ of_end.T,
        sensitivities=of_best @ taylor.sensitivities + of_end @ ends.sites.sensitivities,
    )
    values = of_best @ np.vstack([local.values, (local.gradients * span).T]) + of_end @ ends.values
    return Candidates(best.inputs + share * steps * span, sites, values)
