"""The safe step, and what gives way when no point is safe."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.disturbances import may_force
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.step import Step, toward_feasibility
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.auto import constants
from pyomo_ma.schemes.auto.subproblem import Subproblem


def safe_step(subproblem: Subproblem, excess_before: Array | None = None) -> tuple[Step, Subproblem]:
    """Return the best safe step, and the subproblem that it solves. The arguments are those of `nearest_safe`."""
    if best := subproblem.minimize(subproblem.center):
        return Step(best, Status.OPTIMAL), subproblem
    step, relaxed = nearest_safe(subproblem, excess_before)
    if step.status == Status.OPTIMAL:
        step = Step(relaxed.minimize(step.point) or step.point, Status.OPTIMAL)
    return step, relaxed


def excess_to_leave(subproblem: Subproblem, center: Run) -> Array | None:
    """Return the `excess_before` for a step from this run, which is None unless a disturbance may force a long move."""
    # The campaign's guard asks this of the model at its nominal parameters too.
    if not may_force(subproblem.estimate.context.problem, center.conditions, center.inputs):
        return None
    return np.fmax(center.values[1:], 0.0)


def nearest_safe(subproblem: Subproblem, excess_before: Array | None = None) -> tuple[Step, Subproblem]:
    """Return a step to a point that keeps as much of the back-off as can be kept, and the subproblem with that much.

    The strict limits are settled first, and are then kept whatever becomes of the others. If even without a back-off
    no point meets the limits, the step is the one that comes nearest, and its status is INFEASIBLE.

    Args:
        subproblem: The problem with the full back-off.
        excess_before: If a change of the conditions may force a move beyond the trust region, by how much the plant
            exceeded each limit before that change. A forced move only undoes what has come on top of that.
    """
    is_strict = subproblem.problem.is_strict
    start = subproblem.center
    if is_strict.any():
        step, strict = _relaxed(subproblem.keeping(is_strict), is_strict, start, excess_before)
        subproblem = replace(subproblem, deviations=strict.deviations, radius=strict.radius)
        if step.status != Status.OPTIMAL or is_strict.all():
            return step, subproblem
        start = step.point
    return _relaxed(subproblem, ~is_strict, start, excess_before)


def _relaxed(
    subproblem: Subproblem, gives_way: Array, start: Point, excess_before: Array | None
) -> tuple[Step, Subproblem]:
    """Lower the back-off of the limits in the mask `gives_way` until a point meets them. The strict others are kept."""
    kept = 1 + np.flatnonzero(subproblem.problem.is_strict & ~gives_way)
    for share in constants.BACK_OFF_SHARES:
        relaxed = replace(subproblem, deviations=np.where(gives_way, share, 1.0) * subproblem.deviations)
        nearest = toward_feasibility(
            relaxed.problem, relaxed.scaled, start, relaxed.origin, relaxed.radius, kept=kept.tolist()
        )
        if nearest.status != Status.INFEASIBLE:
            break
        if excess_before is not None:
            unbounded = replace(relaxed, radius=math.inf, allowances=relaxed.allowances + excess_before)
            with suppress(SolveError):
                forced = unbounded.nearest(relaxed.origin, nearest.point)
                if forced and relaxed.problem.region.distance(forced.inputs, relaxed.origin) > relaxed.radius:
                    return Step(forced, Status.FORCED), unbounded
    return nearest, relaxed
