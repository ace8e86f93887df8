"""Put set points on the plant's own grid, the multiples of `resolution`, without breaking a limit."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from pyomo_ma.errors import SolveError
from pyomo_ma.modeling.declaration import grid_ends
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.solve.region import Evaluation, Region

REACH = (
    3  # grid steps that an input may move. Where two limits meet, the corners of one cell may all break one
)
ROUNDS = 12  # each rules out one grid point that the curvature of a constraint has made inadmissible
BREACH = 1e3  # what it costs to exceed a limit by the effect of one grid step, against moving one step
KEPT = 0.5  # of the margin that a scheme leaves to a limit, since it stands for the scheme's uncertainty
TRIFLE = 0.1  # of the effect of one grid step: a margin as small as this is not worth a step
NODES = 200  # of branch and bound. With many inputs the best grid point by then will do


def nearest(region: Region, inputs: Array) -> Array:
    """The nearest grid point within the bounds. An input without a grid keeps its value."""
    gridded = region.resolution > 0
    step = region.resolution[gridded]
    first, last = grid_ends(region.low[gridded], region.high[gridded], step)
    count = np.clip(np.round(inputs[gridded] / step), first, last)
    point = np.array(inputs, dtype=float)
    point[gridded] = [float(f"{value:.14g}") + 0.0 for value in count * step]  # 0.3, and not 3 * 0.1
    return np.clip(point, region.low, region.high)


def on_grid(
    problem: Evaluator,
    inputs: Array,
    modifiers: Modifiers | None = None,
    center: Array | None = None,
    radius: float = math.inf,
) -> Array | None:
    """The nearest admissible grid point within `radius` of `center`, or None if none is found.

    With `modifiers` it keeps the corrected limits as well as `inputs` do, or else comes as near to that as it can.
    Inputs without a grid move too, where that helps.
    """
    region = problem.region
    if not region.resolution.any():
        return inputs
    conditions = _Conditions(problem, inputs, modifiers, center, radius)
    point: Array | None = nearest(region, inputs)
    cuts: list[tuple[Array, Array, Array]] = []
    best = None
    least = math.inf
    tried: set[bytes] = set()
    while point is not None and point.tobytes() not in tried and len(tried) < ROUNDS:
        tried.add(point.tobytes())
        excess, gradients = conditions.limits(point)
        breach = excess.max(initial=0.0)
        if breach < least and conditions.admit(point):
            if breach == 0:
                return point
            best = point
            least = breach
        if np.isfinite(breach):
            cuts.append((point, excess, gradients))
        point = _nearest_within(conditions, point, cuts)
    return best


class _Conditions:
    """What a grid point must meet. Each value is at most 0 when it is met."""

    def __init__(
        self,
        problem: Evaluator,
        inputs: Array,
        modifiers: Modifiers | None,
        center: Array | None,
        radius: float,
    ) -> None:
        region = problem.region
        self._problem = problem
        self._center = inputs if center is None else center
        self._radius = radius
        self._modifiers = None
        self._balls: list[tuple[Array, Array, Array]] = []
        self.region = region
        self.inputs = inputs
        # A move of an input without a grid counts like one of the coarsest grid.
        self.step = np.where(
            region.resolution > 0, region.resolution, region.span * np.max(region.resolution / region.span)
        )
        if modifiers is not None and problem.limits:
            with suppress(SolveError):
                self._point = problem.at(inputs)
                values, gradients = problem.evaluate(self._point, modifiers)
                self._effects = np.abs(gradients[1:]) @ self.step + problem.tolerances
                margins = np.maximum(-KEPT * values[1:] - TRIFLE * self._effects, 0.0)
                self._allowed = np.maximum(values[1:], problem.tolerances / 2 - margins)
                self._modifiers = modifiers

    def admit(self, point: Array) -> bool:
        near = self.region.distance(point, self._center) <= self._radius * (1 + 1e-12)
        return near and not self.region.broken(point)

    def limits(self, point: Array) -> Evaluation:
        """The plant's limits, in effects of one grid step. They are infinite where the model has no solution."""
        if self._modifiers is None:
            return np.zeros(0), np.zeros((0, len(point)))
        try:
            values, gradients = self._problem.evaluate(
                self._problem.at(point, near=self._point), self._modifiers
            )
        except SolveError:
            return np.array([np.inf]), np.zeros((1, len(point)))
        return (values[1:] - self._allowed) / self._effects, gradients[1:] / self._effects[:, None]

    def known(self, point: Array) -> list[tuple[Array, Array, Array]]:
        """The constraints on the inputs as (point, values, gradients), and the trust region at each point so far."""
        region = self.region
        values, gradients = region.constraints(point)
        signs = [(1.0, region.enforced), (-1.0, region.is_equality)]
        distance = region.distance(point, self._center)
        if distance > self._radius:
            normal = (point - self._center) / region.unit**2 / distance
            self._balls.append((point, np.array([distance - self._radius * (1 - 1e-6)]), normal[None]))
        return [*((point, sign * values[rows], sign * gradients[rows]) for sign, rows in signs), *self._balls]


def _nearest_within(
    conditions: _Conditions, last: Array, cuts: list[tuple[Array, Array, Array]]
) -> Array | None:
    """The nearest grid point that meets the linearized conditions, by outer approximation.

    The columns are the inputs in steps from `origin`, their distances from the wish, and the breach of the limits.
    """
    region = conditions.region
    step = conditions.step
    n = len(step)
    origin = nearest(region, conditions.inputs)
    wish = (conditions.inputs - origin) / step
    identity = np.eye(n)
    rows = [np.hstack([sign * identity, -identity, np.zeros((n, 1))]) for sign in (1, -1)]
    upper = [wish, -wish]
    for is_soft, linearizations in ((True, cuts), (False, conditions.known(last))):
        for point, values, gradients in linearizations:
            slopes = gradients * step
            scale = np.ones(len(values)) if is_soft else np.abs(slopes).sum(axis=1) + np.finfo(float).tiny
            breach = np.full((len(values), 1), -float(is_soft))
            rows.append(np.hstack([slopes / scale[:, None], np.zeros_like(slopes), breach]))
            # The solver meets a row to about 1e-7, which must not count as a breach.
            upper.append((gradients @ (point - origin) - values) / scale - 1e-6 * is_soft)
    lowest = np.maximum((region.low - origin) / step - 1e-9, -REACH)
    highest = np.minimum((region.high - origin) / step + 1e-9, REACH)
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
