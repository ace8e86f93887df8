"""The points among which an experiment is chosen.

They lie on rays from the best safe point: along its active constraints where the slope is least sure, toward where
the Lagrangian falls, and off each active constraint. A ray along a curved limit bends with it. If the plant has a grid,
the candidates lie on that, and a step in each coarse input is among them.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.kernel import Sites
from pyomo_ma.numerics.arrays import Array, null_space, unit_rows
from pyomo_ma.problem.optimality import fit_multipliers
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.grid import nearest, on_grid
from pyomo_ma.schemes.auto import constants
from pyomo_ma.schemes.auto.subproblem import Subproblem

PARALLEL = 1e-6  # in radians: constraints whose normals differ by less repeat each other


@dataclass(frozen=True)
class Lagrangian:
    """The Lagrangian of the subproblem around a point, by the inputs in ranges.

    Attributes:
        weights: The weights of the cost and the limits in it; shape (1 + limits,).
        gradient: Its slope; shape (inputs,).
        hessian: Its curvature, with the correction taken as linear; shape (inputs, inputs).
        normals: The outward unit normals of the active inequalities and bounds; shape (active, inputs).
        prices: What a step of one range inward from each of those costs.
        corrections: The shortest step that raises each active limit by one of its units, and keeps the other active
            constraints. It is zero for the other limits; shape (inputs, limits).
    """

    weights: Array
    gradient: Array
    hessian: Array
    normals: Array
    prices: Array
    corrections: Array


def lagrangian_at(subproblem: Subproblem, point: Point, goal: Array) -> Lagrangian:
    """Return the Lagrangian for minimizing `goal` @ (cost, limits). A limit in the goal is no constraint."""
    problem, local = subproblem.problem, subproblem.at(point)
    region, inputs, n = problem.region, point.inputs, len(point.inputs)
    tangent = subproblem.estimate.prior.expansion.tangent
    gradients = local.gradients * region.span

    # The inequalities are the limits, the constraints on the inputs alone, and the lower and upper bounds.
    limits, limit_gradients = subproblem.limits(point)
    constraints, constraint_gradients = region.constraints(inputs)
    is_inequality = region.enforced & ~region.is_equality
    bounds = [(region.low - inputs) / region.span, (inputs - region.high) / region.span]
    gaps = np.concatenate([np.where(goal[1:] > 0, -np.inf, limits), constraints[is_inequality], *bounds])
    exact = [constraint_gradients[is_inequality] * region.span, -np.eye(n), np.eye(n)]
    normals = np.vstack([gradients[1:], *exact]) @ tangent @ tangent.T
    lengths = np.linalg.norm(normals, axis=1)
    active = np.flatnonzero((gaps > -constants.ACTIVE * lengths) & (lengths > 0))

    # A limit may hold the plant back through its back-off alone. It then has a multiplier only as it is backed off.
    backed_off = np.vstack([limit_gradients * region.span, *exact]) @ tangent @ tangent.T
    multipliers = np.zeros(len(gaps))
    for rows in (normals[active], backed_off[active]):
        fitted = fit_multipliers(goal @ gradients @ tangent @ tangent.T, rows)
        fitted /= np.linalg.norm(rows, axis=1) + 1e-300
        multipliers[active] = np.where(multipliers[active] > 0, multipliers[active], fitted)
    prices = (multipliers * lengths)[active]
    weights = goal + np.append(0.0, multipliers[: len(limits)])
    hessian = problem.hessian(point, local.modifiers, weights)[:n, :n] * np.outer(region.span, region.span)
    unit_normals = unit_rows(normals[active])
    corrections = np.zeros((n, len(gaps)))
    corrections[:, active] = np.linalg.pinv(unit_normals, rcond=PARALLEL) / lengths[active]
    return Lagrangian(
        weights, weights @ gradients, hessian, unit_normals, prices, corrections[:, : len(limits)]
    )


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
    estimate, region = subproblem.estimate, subproblem.problem.region
    taylor = estimate.value_and_gradient(best)
    length = min(subproblem.radius * float(np.mean(region.unit_in_ranges)), constants.USUAL_RADIUS)
    slope_covariance = _slope_covariance(inflated, taylor, lagrangian, constants.SLOPE_LENGTH * length)
    along, inward = _rays(estimate, lagrangian, slope_covariance)
    # In a small trust region, what is learned now pays mostly in the steps beyond it.
    reaches = [(length, subproblem.radius)]
    if length < constants.USUAL_RADIUS / 2:
        reaches.append((constants.USUAL_RADIUS, np.inf))
    rays = [
        _ray(subproblem, best, reach * direction * region.span, radius, lagrangian if bends else None)
        for reach, radius in reaches
        for directions, bends in [(along, True), (inward, False)]
        for direction in directions
    ]
    rays += [_ray(subproblem, best, step, subproblem.radius) for step in grid_steps(estimate, length)]
    if not any(rays):
        return None
    tangents, ends = zip(*filter(None, rays))
    return _along_rays(subproblem, best, taylor, np.array(tangents), candidates_at(estimate, ends))


def _ray(
    subproblem: Subproblem, best: Point, step: Array, radius: float, lagrangian: Lagrangian | None = None
) -> tuple[Array, Point] | None:
    """Return the step along which a ray leaves the best point, and the model at its end, or None if it has no solution.

    The ray ends at admissible inputs within `radius` of the centre. If it follows the active limits of a `lagrangian`,
    its end is moved back onto those, by one Newton step.
    """
    problem = subproblem.problem
    region, origin = problem.region, subproblem.origin
    inputs = region.project(best.inputs + step, origin, radius)
    if inputs is None:
        return None
    tangent = inputs - best.inputs
    with suppress(SolveError):
        if lagrangian and lagrangian.corrections.any():
            values = candidates_at(subproblem.estimate, [problem.at(inputs, near=best)]).values[0]
            correction = lagrangian.corrections @ (subproblem.at(best).values - values)[1:]
            # So far from the limit, its slope at the best point no longer shows the way back.
            longest = np.linalg.norm(tangent / region.span)
            correction *= min(1.0, longest / (np.linalg.norm(correction) + 1e-300))
            inputs = region.project(inputs + correction * region.span)
        gridded = None if inputs is None else on_grid(problem, inputs)
        if gridded is not None:
            end = problem.at(gridded, near=best)
            # A formula among the outputs can be undefined although the states are solved.
            if np.isfinite(end.outputs_by_free).all() and np.isfinite(end.values(end.outputs)).all():
                return tangent, end
    return None


def grid_steps(estimate: PlantEstimate, length: float) -> list[Array]:
    """Return a step up and down for each input whose grid is too coarse for rays of this length to be sure to move it.

    The other inputs make up for it as the equalities require.
    """
    region, tangent = estimate.problem.region, estimate.prior.expansion.tangent
    moves = tangent @ tangent.T
    is_coarse = region.resolution / region.span > constants.SLOPE_LENGTH * length / 2
    return [
        sign * moves[j] * region.span * region.resolution[j] / (moves[j, j] * region.span[j])
        for j in np.flatnonzero(is_coarse & (np.diag(moves) > constants.ACTIVE))
        for sign in (1, -1)
    ]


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


def _rays(estimate: PlantEstimate, lagrangian: Lagrangian, slope_covariance: Array) -> tuple[Array, Array]:
    """Return the unit directions of the rays along the active constraints and off them, as rows in ranges."""
    count = constants.DIRECTIONS
    tangent = estimate.prior.expansion.tangent
    rays = []
    free = tangent @ null_space(lagrangian.normals @ tangent)
    if free.shape[1]:
        curvatures, axes = np.linalg.eigh(free.T @ lagrangian.hessian @ free)
        # With less curvature than this, an error in the slope would lead beyond the range.
        least_curvature = np.sqrt(np.linalg.norm(slope_covariance, 2)) + 1e-12
        # Along these columns, the Lagrangian has the curvature 1.
        whitened = free @ axes / np.sqrt(np.abs(curvatures) + least_curvature)
        # The expected loss from an error in the slope is its variance over the curvature.
        by_rising_loss = np.linalg.eigh(whitened.T @ slope_covariance @ whitened)[1]
        least_sure = whitened @ by_rising_loss[:, ::-1][:, :count]
        newton_step = -whitened @ whitened.T @ lagrangian.gradient
        rays += [*least_sure.T, *-least_sure.T, newton_step]
    # Each of these leaves one constraint and keeps the others. Those whose price is least sure come first.
    inward = unit_rows(-np.linalg.pinv(lagrangian.normals, rcond=PARALLEL).T)
    deviations = np.sqrt(np.abs((inward @ slope_covariance * inward).sum(axis=1))) + 1e-300
    costs = -(inward * lagrangian.normals).sum(axis=1) * lagrangian.prices
    along = unit_rows(np.reshape(rays, (-1, len(tangent))))
    return along, inward[np.argsort(costs / deviations, kind="stable")[:count]]


def _along_rays(
    subproblem: Subproblem, best: Point, taylor: Sites, tangents: Array, ends: Candidates
) -> Candidates:
    """Return the best point, and a candidate at each of the `LENGTHS` on each ray.

    The model has been simulated at the `ends` of the rays. In between, a parabola stands in for it, which has the
    value and gradient `taylor` at the best point and leaves that along the ray's row of `tangents`.
    """
    region, local, count = subproblem.problem.region, subproblem.at(best), len(ends.inputs)
    ray = np.append(0, np.tile(np.arange(count), len(constants.LENGTHS)))
    share = np.append(0.0, np.repeat(constants.LENGTHS, count))[:, None]
    curved = best.inputs + share**2 * (ends.inputs - best.inputs)[ray]
    inputs = curved + (share - share**2) * tangents[ray]
    if region.resolution.any():
        inputs = np.array([best.inputs, *(nearest(region, row) for row in inputs[1:])])
        # Of those that are rounded to one point, the first is nearest to a simulated end.
        first = np.sort(np.unique(inputs, axis=0, return_index=True)[1])
        kept = [k for k in first if k == 0 or region.admits(inputs[k])]
        ray, share, curved, inputs = ray[kept], share[kept], curved[kept], inputs[kept]
    # Each candidate is a weighted sum of the value and slopes at the best point, and of the value at its ray's end.
    of_best = np.column_stack([1 - share**2, (inputs - curved) / region.span])
    of_end = share**2 * np.eye(count)[ray]
    sites = Sites(
        x=of_best @ taylor.x + of_end @ ends.sites.x,
        model=taylor.model @ of_best.T + ends.sites.model @ of_end.T,
        sensitivities=of_best @ taylor.sensitivities + of_end @ ends.sites.sensitivities,
    )
    values = of_best @ np.vstack([local.values, (local.gradients * region.span).T]) + of_end @ ends.values
    return Candidates(inputs, sites, values)
