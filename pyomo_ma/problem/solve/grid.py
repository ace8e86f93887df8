"""Put set points on the plant's own grid, the multiples of `resolution`, without breaking a limit."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_ma.errors import SolveError
from pyomo_ma.modeling.resolution import grid_ends
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.evaluator import MET, Evaluator
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.region import RADIUS_ACCEPTED, Evaluation, Region

# How many grid steps an input may move. Where two limits meet, every corner of one cell may break one of them.
REACH = 3
ROUNDS = 12  # each rules out one grid point that the curvature of a constraint has made inadmissible
BREACH = 1e3  # what it costs to exceed a limit by the effect of one grid step, against moving one step
KEPT = 0.5  # of the margin that a scheme leaves to a limit, since it stands for the scheme's uncertainty
TRIFLE = 0.1  # of the effect of one grid step: a margin as small as this is not worth a step
NODES = 200  # of branch and bound. With many inputs the best grid point by then will do
CUT_MARGIN = 1e-6  # relative. The MILP solver meets a row to about 1e-7, which must not become a breach
BOUND_SLACK = 1e-9  # in grid steps, so that rounding does not exclude a grid point that lies on a bound

# Constraints linearized at a point: the inputs there, the constraints' values, and their gradients in rows.
Cut = tuple[Array, Array, Array]


def nearest(region: Region, inputs: Array) -> Array:
    """Return the nearest grid point within the bounds, whatever the constraints. An input without a grid is clipped."""
    gridded = region.resolution > 0
    step, origin = region.resolution[gridded], region.grid_origin[gridded]
    first, last = grid_ends(region.low[gridded] - origin, region.high[gridded] - origin, step)
    count = np.clip(np.round((inputs[gridded] - origin) / step), first, last)
    point = np.array(inputs, dtype=float)
    point[gridded] = [float(f"{value:.14g}") + 0.0 for value in origin + count * step]  # 0.3, and not 3 * 0.1
    return np.clip(point, region.low, region.high)


def on_grid(
    problem: Evaluator,
    inputs: Array,
    evaluate: Callable[[Point], Evaluation] | None = None,
    center: Array | None = None,
    radius: float = math.inf,
) -> Array | None:
    """Return the nearest admissible grid point, or None if none is found. Without any grid it is `inputs` itself.

    The rounded point is tried first. Each point that fails adds linearized constraints to a MILP, which gives the
    next. Inputs without a grid move too, where that helps.

    Args:
        problem: The model.
        inputs: The set points that are wanted, in the model's units; shape (inputs,).
        evaluate: A function of a solved point that gives the cost and then limits, in scales. If it is given, the
            point must meet those limits with part of the margin that `inputs` have, or exceed them by no more than
            `inputs` do. Failing that, it comes as near as it can.
        center: The centre of the trust region, by default `inputs`.
        radius: Its radius, in scaled inputs.
    """
    region = problem.region
    if not region.resolution.any():
        return inputs
    requirements = _Requirements(problem, inputs, evaluate, center, radius)
    point: Array | None = nearest(region, inputs)
    limit_cuts: list[Cut] = []
    best = None
    least_breach = math.inf
    tried: set[bytes] = set()
    while point is not None and point.tobytes() not in tried and len(tried) < ROUNDS:
        tried.add(point.tobytes())
        point = requirements.pulled_in(point)
        excess, gradients = requirements.limits(point)
        breach = excess.max(initial=0.0)
        if breach < least_breach and requirements.admit(point):
            if breach == 0:
                return point
            best = point
            least_breach = breach
        if np.isfinite(breach):
            limit_cuts.append((point, excess, gradients))
        point = _nearest_within(requirements, point, limit_cuts)
    return best


class _Requirements:
    """What a grid point must meet, given the arguments of `on_grid`. Each value is at most 0 when it is met.

    The limits are left out if there is nothing to `evaluate`, or if the model has no solution at the wanted inputs.

    Attributes:
        region: The admissible inputs.
        inputs: The set points that are wanted.
        step: The move of each input that counts as one grid step, in the model's units.
    """

    def __init__(
        self,
        problem: Evaluator,
        inputs: Array,
        evaluate: Callable[[Point], Evaluation] | None,
        center: Array | None,
        radius: float,
    ) -> None:
        region = problem.region
        self._problem = problem
        self._center = inputs if center is None else center
        self._radius = radius
        self._evaluate = None
        self._trust_cuts: list[Cut] = []
        self.region = region
        self.inputs = inputs
        # A move of an input without a grid counts like one of the coarsest grid.
        coarsest = np.max(region.resolution / region.span)
        self.step = np.where(region.resolution > 0, region.resolution, region.span * coarsest)
        if evaluate is not None:
            with suppress(SolveError):
                self._point = problem.at(inputs)
                values, gradients = evaluate(self._point)
                met = np.append(problem.tolerances / problem.function_scales[1:], MET)[: len(values) - 1]
                # A limit's effect is the most that it changes when every input moves by one step.
                self._effects = np.abs(gradients[1:]) @ self.step + met
                margins = np.maximum(-KEPT * values[1:] - TRIFLE * self._effects, 0.0)
                self._allowed = np.maximum(values[1:], met / 2 - margins)
                self._evaluate = evaluate

    def admit(self, point: Array) -> bool:
        """Return whether a point lies in the trust region and meets the constraints on the inputs."""
        near = self.region.distance(point, self._center) <= self._radius * RADIUS_ACCEPTED
        return near and not self.region.broken(point)

    def pulled_in(self, point: Array) -> Array:
        """Return the point with its inputs without a grid moved back into the trust region, if that is enough.

        A switch may use up all of the radius, and tangent planes would only creep toward that solution.
        """
        region, is_free = self.region, self.region.resolution == 0
        squares = ((point - self._center) / region.unit) ** 2
        left = (self._radius * RADIUS_ACCEPTED) ** 2 - squares[~is_free].sum()
        if not 0 <= left < squares[is_free].sum():
            return point
        share = np.sqrt(max(self._radius**2 - squares[~is_free].sum(), 0.0) / squares[is_free].sum())
        pulled = np.where(is_free, self._center + share * (point - self._center), point)
        return pulled if self.admit(pulled) else point

    def limits(self, point: Array) -> Evaluation:
        """Return each corrected limit's excess over what is allowed, in effects of one grid step, with its gradient.

        Where the model has no solution, the result is one infinite value.
        """
        if self._evaluate is None:
            return np.zeros(0), np.zeros((0, len(point)))
        try:
            solved = self._problem.at(point, near=self._point)
            values, gradients = self._evaluate(solved)
        except SolveError:
            return np.array([np.inf]), np.zeros((1, len(point)))
        return (values[1:] - self._allowed) / self._effects, gradients[1:] / self._effects[:, None]

    def hard_cuts(self, point: Array) -> list[Cut]:
        """Return the constraints on the inputs linearized at `point`, and the cuts of the trust region so far.

        An equality gives a cut for each side. A point outside the trust region adds a tangent plane, which is kept.
        """
        region = self.region
        values, gradients = region.constraints(point)
        sides = [(1.0, region.enforced), (-1.0, region.is_equality)]
        cuts = [(point, sign * values[rows], sign * gradients[rows]) for sign, rows in sides]
        distance = region.distance(point, self._center)
        if distance > self._radius:
            normal = (point - self._center) / region.unit**2 / distance
            excess = distance - self._radius * (1 - CUT_MARGIN)
            self._trust_cuts.append((point, np.array([excess]), normal[None]))
        return cuts + self._trust_cuts


def _nearest_within(requirements: _Requirements, last: Array, limit_cuts: list[Cut]) -> Array | None:
    """Return the nearest grid point that meets the linearized requirements, or None if the MILP finds none.

    This is one round of outer approximation. The MILP's columns are the n inputs in grid steps from the rounded point,
    their n absolute distances from the wanted inputs, and the largest breach of a limit.

    Args:
        requirements: What the point must meet.
        last: The point that was tried last, at which the constraints on the inputs are linearized.
        limit_cuts: The limits, linearized at the points tried so far. They are soft: a breach costs `BREACH`.
    """
    region = requirements.region
    step = requirements.step
    n = len(step)
    origin = nearest(region, requirements.inputs)
    wanted = (requirements.inputs - origin) / step

    # Each distance is at least +(input - wanted) and -(input - wanted).
    identity = np.eye(n)
    rows = [np.hstack([sign * identity, -identity, np.zeros((n, 1))]) for sign in (1, -1)]
    upper = [wanted, -wanted]
    for is_soft, cuts in ((True, limit_cuts), (False, requirements.hard_cuts(last))):
        for point, values, gradients in cuts:
            slopes = gradients * step
            # The limits are in effects of one grid step already, and the hard cuts are scaled likewise.
            scale = np.ones(len(values)) if is_soft else np.abs(slopes).sum(axis=1) + np.finfo(float).tiny
            breach = np.full((len(values), 1), -float(is_soft))
            rows.append(np.hstack([slopes / scale[:, None], np.zeros_like(slopes), breach]))
            upper.append((gradients @ (point - origin) - values) / scale - CUT_MARGIN * is_soft)

    lowest = np.maximum((region.low - origin) / step - BOUND_SLACK, -REACH)
    highest = np.minimum((region.high - origin) / step + BOUND_SLACK, REACH)
    gridded = region.resolution > 0
    found = milp(
        np.concatenate([np.zeros(n), np.ones(n), [BREACH]]),
        constraints=LinearConstraint(np.vstack(rows), ub=np.concatenate(upper)),
        integrality=np.concatenate([gridded, np.zeros(n + 1)]),
        bounds=Bounds(np.append(lowest, np.zeros(n + 1)), np.append(highest, np.full(n + 1, np.inf))),
        options={"node_limit": NODES},
    )
    if found.x is None:
        return None
    return region.polish(nearest(region, origin + found.x[:n] * step), ~gridded)
