"""The safe step: the lowest expected cost within the trust region and the backed-off limits."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.constants import TOLERATED
from pyomo_ma.estimation.estimate import LocalEstimate, PlantEstimate
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.solve.region import Evaluation
from pyomo_ma.problem.solve.search import search
from pyomo_ma.problem.solve.step import Step, toward_feasibility
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.auto import constants

SEARCH_PRECISION = 30  # a search resolves one part in so many of a negligible gain,
SEARCH_TOLERANCES = (1e-9, 1e-5)  # but it never chases rounding, and never stops much short


@dataclass(frozen=True)
class Subproblem:
    """Minimize the expected cost within `radius` of the centre, with each limit backed off by its uncertainty.

    Attributes:
        estimate: What is known of the plant.
        center: The model at the middle of the trust region.
        radius: The trust region, in scaled inputs.
        deviations: How many standard deviations to back off by.
        tolerances: For each limit, the uncertainty below which the back-off fades out: tau in docs/default.md.
        allowances: By how much each backed-off limit may be exceeded.
    """

    estimate: PlantEstimate
    center: Point
    radius: float
    deviations: float
    tolerances: Array
    allowances: Array
    _known: dict[bytes, LocalEstimate] = field(default_factory=dict)  # the estimate's, by the set points

    @staticmethod
    def around(estimate: PlantEstimate, radius: float, returning: bool = True) -> Subproblem:
        """Return the subproblem around the estimate's centre.

        If the plant is `returning` from beyond a limit, that limit is backed off from less, since to miss it once
        more is a small risk.
        """
        tolerated = TOLERATED * estimate.problem.limit_scales
        no_allowances = np.zeros(len(tolerated))
        plain = Subproblem(estimate, estimate.center, radius, constants.BACK_OFF, tolerated, no_allowances)
        here = plain.at(estimate.center)
        never_measured = ~estimate.posterior.observed.any(axis=1)
        is_blind = (estimate.effects[1:, never_measured] != 0).any(axis=1)
        excess = returning * np.where(is_blind, 0.0, np.maximum(here.values[1:], 0.0))
        softened = replace(plain, tolerances=tolerated + constants.RETURN_TOLERANCE * excess)
        # Nothing can be promised of a limit that has never been measured, except not to move toward it.
        excess = np.maximum(softened.limits(here)[0], 0.0)
        # One that is known only through the parameters must be met as estimated, but its doubt forces no retreat.
        is_estimated = estimate.prior.expansion.unmeasured[1:].any(axis=(1, 2))
        doubt = np.minimum(excess, softened.back_off(here.variances[1:]))
        return replace(softened, allowances=np.where(is_blind, excess, is_estimated * doubt))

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

    def limits(self, local: LocalEstimate) -> Evaluation:
        """Return the backed-off limits at a point, and their gradients, in the model's units."""
        back_off = self.back_off(local.variances[1:])
        by_variance = self.deviations**2 / (2 * (back_off + self.tolerances))
        gradients = local.gradients[1:] + by_variance[:, None] * local.variance_gradients[1:]
        return local.values[1:] + back_off - self.allowances, gradients

    def scaled(self, point: Point) -> Evaluation:
        """Return the expected cost and the backed-off limits with their gradients, in scales, for a search."""
        local, scales = self.at(point), self.problem.function_scales
        limits, limit_gradients = self.limits(local)
        values = np.append(local.values[0], limits)
        gradients = np.vstack([local.gradients[0], limit_gradients])
        return values / scales, gradients / scales[:, None]

    def is_met(self, point: Point) -> bool:
        """Return whether a point is admissible and meets the backed-off limits, as nearly as anything can tell."""
        local = self.at(point)
        margins = np.maximum(
            self.problem.tolerances / 2, constants.WITHIN_DOUBT * np.sqrt(local.variances[1:])
        )
        return bool((self.limits(local)[0] <= margins).all()) and self.problem.region.admits(point.inputs)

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
        """Search from `start` for the point nearest to the set points `target` that meets the backed-off limits."""
        span = self.problem.region.span

        def distance_and_limits(point: Point) -> Evaluation:
            values, gradients = self.scaled(point)
            away = (point.inputs - target) / span
            values[0] = away @ away / 2
            gradients[0] = away / span
            return values, gradients

        return self.minimize(start, distance_and_limits)

    def _share_of_usual(self, radius: float) -> float:
        """Return a radius as a share of the default trust region, up to 1."""
        region = self.problem.region
        return min(1.0, radius / constants.USUAL_RADIUS * float(np.max(region.unit_in_ranges)))


def safe_step(subproblem: Subproblem, is_disturbed: bool) -> tuple[Step, Subproblem]:
    """Return the best safe step, and the subproblem that it solves.

    If no point is safe, the back-off is halved and then dropped. If even then none is, the step is the one that comes
    nearest to the limits.

    Args:
        subproblem: The problem with the full back-off.
        is_disturbed: Whether the conditions have changed since the run at the centre. The trust region then gives way
            before the back-off does.
    """
    center = subproblem.center
    if best := subproblem.minimize(center):
        return Step(best, Status.OPTIMAL), subproblem
    for share in constants.BACK_OFF_SHARES:
        relaxed = replace(subproblem, deviations=share * subproblem.deviations)
        nearest = toward_feasibility(
            subproblem.problem, relaxed.scaled, center, relaxed.origin, relaxed.radius
        )
        if nearest.status != Status.INFEASIBLE:
            return Step(relaxed.minimize(nearest.point) or nearest.point, Status.OPTIMAL), relaxed
        if is_disturbed:
            unbounded = replace(relaxed, radius=math.inf)
            with suppress(SolveError):
                if forced := unbounded.nearest(relaxed.origin, nearest.point):
                    return Step(forced, Status.FORCED), unbounded
    return nearest, relaxed
