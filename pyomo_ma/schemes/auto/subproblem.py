"""The problem that one ask solves: the lowest expected cost within the trust region and the backed-off limits."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_ma.estimation.constants import TOLERATED
from pyomo_ma.estimation.estimate import LocalEstimate, PlantEstimate
from pyomo_ma.estimation.failures import Walls, walls_of
from pyomo_ma.estimation.prior import coordinates_of
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.solve.grid import on_grid
from pyomo_ma.problem.solve.region import Evaluation
from pyomo_ma.problem.solve.search import search
from pyomo_ma.schemes.auto import constants

SEARCH_PRECISION = 30  # a search resolves one part in so many of a negligible gain,
SEARCH_TOLERANCES = (1e-9, 1e-5)  # but it never chases rounding, and never stops much short


def declared_radius(problem: Problem) -> float:
    """Return the declared trust region in scaled inputs, or else half a range with room for a step of the grid."""
    region = problem.region
    if math.isfinite(region.radius):
        return region.radius
    widest = constants.WIDEST_RADIUS * float(np.mean(region.span / region.unit))
    return math.hypot(widest, np.max(region.resolution / region.unit))


def _unconfirmed_excess(estimate: PlantEstimate) -> Array:
    """Return by how much the latest run exceeded each limit, if it is set aside and may yet turn out to be true."""
    problem, runs = estimate.problem, estimate.context.runs
    if not (runs and estimate.memory.distrusts(runs[-1].trial)):
        return np.zeros(len(problem.limits))
    return np.minimum(np.fmax(runs[-1].values[1:], 0.0), constants.USUAL_RADIUS * problem.function_scales[1:])


@dataclass(frozen=True)
class Subproblem:
    """Minimize the expected cost within `radius` of the centre, with each limit backed off by its uncertainty.

    Attributes:
        estimate: What is known of the plant.
        walls: Where the plant may fail, if it has failed.
        center: The model at the middle of the trust region.
        radius: The trust region, in scaled inputs.
        deviations: For each limit, how many standard deviations to back off by.
        tolerances: For each limit, the uncertainty below which the back-off fades out: tau in docs/default.md.
        allowances: By how much each backed-off limit may be exceeded. One that is infinite waives its limit.
    """

    estimate: PlantEstimate
    walls: Walls | None
    center: Point
    radius: float
    deviations: Array
    tolerances: Array
    allowances: Array
    _known: dict[bytes, LocalEstimate] = field(default_factory=dict)  # the estimate's, by the set points

    @staticmethod
    def around(estimate: PlantEstimate, returning: bool = True) -> Subproblem:
        """Return the subproblem around the estimate's centre.

        If the plant is `returning` from beyond a limit that is not strict, that limit is backed off from less, since
        to miss it once more is a small risk.
        """
        problem = estimate.problem
        is_strict = problem.is_strict
        plain = Subproblem(
            estimate,
            walls_of(estimate),
            estimate.center,
            declared_radius(problem),
            deviations=np.where(is_strict, constants.STRICT_BACK_OFF, constants.BACK_OFF),
            tolerances=np.where(
                is_strict, problem.overshoot + problem.tolerances, TOLERATED * problem.limit_scales
            ),
            allowances=np.zeros(len(is_strict)),
        )
        here = plain.at(estimate.center)
        never_measured = ~estimate.posterior.observed.any(axis=1)
        is_blind = (estimate.effects[1:, never_measured] != 0).any(axis=1)
        excess = returning * np.where(is_blind | is_strict, 0.0, np.maximum(here.values[1:], 0.0))
        softened = replace(plain, tolerances=plain.tolerances + constants.RETURN_TOLERANCE * excess)
        # Nothing can be promised of a limit that has never been measured, except not to move toward it.
        excess = np.maximum(softened.limits(estimate.center)[0], 0.0)
        # One that is known only through the parameters must be met as estimated, but its doubt forces no retreat.
        is_estimated = estimate.prior.expansion.unmeasured[1:].any(axis=(1, 2))
        doubt = np.minimum(excess, softened.back_off(here.variances[1:]))
        allowances = np.where(is_blind, excess, is_estimated * doubt)
        return replace(softened, allowances=allowances - is_strict * _unconfirmed_excess(estimate))

    def keeping(self, counts: Array) -> Subproblem:
        """Return the subproblem in which only the limits in the mask `counts` have to be met."""
        return replace(self, allowances=np.where(counts, self.allowances, np.inf))

    @property
    def problem(self) -> Problem:
        """The model under the conditions of the next trial."""
        return self.estimate.problem

    @property
    def origin(self) -> Array:
        """The middle of the trust region: the centre, or the way back to it if the bounds have moved."""
        inside = self.problem.region.project(self.center.inputs)
        return self.center.inputs if inside is None else inside

    @property
    def negligible(self) -> float:
        """The gain that is not worth a move, in scales of the cost.

        It is less in a small trust region, since the gains of short steps add up.
        """
        scales = self.problem.function_scales
        noise = self.estimate.noise(np.eye(len(scales))[0]) / scales[0]
        gain = constants.NEGLIGIBLE * noise * self._share_of_usual(self.problem.region.radius)
        return float(np.clip(gain, *constants.NEGLIGIBLE_RANGE))

    def at(self, point: Point) -> LocalEstimate:
        """Return the estimate of the plant at a point. Searches come back to their points, so it is kept."""
        key = point.inputs.tobytes()
        if key not in self._known:
            self._known[key] = self.estimate.local(point)
        return self._known[key]

    def back_off(self, variances: Array) -> Array:
        """Return sqrt((k sigma)^2 + tau^2) - tau, in the model's units. The last axis of `variances` is the limit."""
        return np.sqrt(self.deviations**2 * variances + self.tolerances**2) - self.tolerances

    def steepening(self, inputs: Array, limits: Array) -> Array:
        """Return the standard deviation that is added where the expected `limits` rise above their tangents.

        The tangents are those at the centre. The last axes are the input and the limit.
        """
        here = self.at(self.center)
        tangents = here.values[1:] + (inputs - self.center.inputs) @ here.gradients[1:].T
        return constants.STEEPENING * np.maximum(limits - tangents, 0.0)

    def limits(self, point: Point) -> Evaluation:
        """Return the backed-off limits at a point, and their gradients, in the model's units."""
        local = self.at(point)
        steepening = self.steepening(point.inputs, local.values[1:])
        bends = constants.STEEPENING * (local.gradients - self.at(self.center).gradients)[1:]
        variance_gradients = local.variance_gradients[1:] + 2 * steepening[:, None] * bends
        back_off = self.back_off(local.variances[1:] + steepening**2)
        by_variance = self.deviations**2 / (2 * (back_off + self.tolerances))
        gradients = local.gradients[1:] + by_variance[:, None] * variance_gradients
        is_waived = np.isinf(self.allowances)
        values = np.where(
            is_waived, -self.problem.limit_scales, local.values[1:] + back_off - self.allowances
        )
        return values, gradients * ~is_waived[:, None]

    def failure_risk(self, x: Array) -> Evaluation:
        """Return by how much the chance of a failure exceeds what is allowed, and its slopes by the inputs.

        For the coordinates `x` of some points, the shapes are (points,) and (points, inputs).
        """
        span = self.problem.region.span
        if self.walls is None:
            return -np.ones(len(x)), np.zeros((len(x), len(span)))
        chances, slopes = self.walls.chance(x)
        count = min(self.walls.count, constants.MOST_TRIPS)
        allowed = min((1 + self.walls.runs_since) / constants.TRIP_FACTOR**count, constants.BOLDEST)
        if allowed < constants.LEAST_BOLD:
            allowed = 0.0
        return chances - allowed, slopes[:, : len(span)] / span

    def scaled(self, point: Point) -> Evaluation:
        """Return what a search needs, with its gradients: the expected cost and the backed-off limits, in scales.

        If the plant has failed, the `failure_risk` follows as one more limit.
        """
        local, scales = self.at(point), self.problem.function_scales
        limits, limit_gradients = self.limits(point)
        values = np.append(local.values[0], limits) / scales
        gradients = np.vstack([local.gradients[0], limit_gradients]) / scales[:, None]
        if self.walls is None:
            return values, gradients
        risk, slopes = self.failure_risk(coordinates_of(self.problem, [point], self.estimate.center.inputs))
        return np.append(values, risk), np.vstack([gradients, slopes])

    def cost(self, point: Point) -> float:
        """Return the expected cost at a point, in scales."""
        return float(self.at(point).values[0] / self.problem.function_scales[0])

    def is_met(self, point: Point) -> bool:
        """Return whether a point is admissible and safe, as nearly as anything can tell."""
        problem, values = self.problem, self.scaled(point)[0][1:]
        doubts = np.sqrt(self.at(point).variances[1:])
        margins = (
            np.maximum(problem.tolerances / 2, constants.WITHIN_DOUBT * doubts) / problem.function_scales[1:]
        )
        margins = np.append(margins, constants.OVERSTEP)[: len(values)]
        return bool((values <= margins).all()) and problem.region.admits(point.inputs)

    def minimize(self, start: Point, evaluate: Callable[[Point], Evaluation] | None = None) -> Point | None:
        """Search from `start` for the minimum of `scaled`, or of `evaluate`. Return None if no point is safe."""
        least, most = SEARCH_TOLERANCES
        # The search's tolerance is relative to the radius, so a small one would have it chase rounding.
        tolerance = min(
            max(least, self.negligible / SEARCH_PRECISION) / self._share_of_usual(self.radius), most
        )
        return search(
            self.problem, evaluate or self.scaled, start, self.origin, self.radius, tolerance=tolerance
        )

    def nearest(self, target: Array, start: Point) -> Point | None:
        """Search from `start` for the safe point that is nearest to the set points `target`."""
        span = self.problem.region.span

        def distance_and_limits(point: Point) -> Evaluation:
            values, gradients = self.scaled(point)
            away = (point.inputs - target) / span
            values[0] = away @ away / 2
            gradients[0] = away / span
            return values, gradients

        return self.minimize(start, distance_and_limits)

    def on_grid(self, point: Point) -> Point:
        """Return the nearest point of the plant's grid that is as safe as `point`, or else the least unsafe one.

        Without a grid, or if no grid point meets the constraints on the inputs, it is the point itself.
        """
        inputs = on_grid(self.problem, point.inputs, self.scaled, self.origin, self.radius)
        return point if inputs is None else self.problem.at(inputs, near=point)

    def _share_of_usual(self, radius: float) -> float:
        """Return a radius as a share of the default trust region, up to 1."""
        region = self.problem.region
        return min(1.0, radius / constants.USUAL_RADIUS * float(np.max(region.unit_in_ranges)))
