"""On a coarse grid, find a better point that can be reached only through worse ones.

To move along a limit, one input may have to step back before another can step on. To round the best point onto the grid
never finds such a way.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

from pyomo_ma.errors import SolveError
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.grid import nearest
from pyomo_ma.problem.solve.region import RADIUS_ACCEPTED
from pyomo_ma.schemes.auto import constants
from pyomo_ma.schemes.auto.candidates import grid_steps
from pyomo_ma.schemes.auto.subproblem import Subproblem


@dataclass(frozen=True)
class Path:
    """A way from the centre over the grid, one step of one input at a time.

    Attributes:
        end: Its last point.
        next_run: Its last safe point within the trust region.
        loss: What the runs on the way lose against the best point, in scales of the cost.
    """

    end: Point
    next_run: Point
    loss: float


def detour(subproblem: Subproblem, best: Point) -> Point | None:
    """Return the next run on a path that gains on the point `best` within the horizon, or None if none is found.

    The search always extends the path that ends cheapest. It needs two coarse inputs.
    """
    problem, estimate, center = subproblem.problem, subproblem.estimate, subproblem.center
    region = problem.region
    steps = grid_steps(estimate, constants.USUAL_RADIUS)
    if len(steps) <= 2:
        return None
    were_run = {tuple(run.inputs) for run in estimate.runs} | {tuple(center.inputs)}
    reached = {tuple(center.inputs)}

    def excess_cost(point: Point) -> float:
        return subproblem.cost(point) - subproblem.cost(best)

    def extended(path: Path, end: Point) -> Path | None:
        is_safe = subproblem.is_met(end)
        # A run at a new point may shrink the back-off enough for a point that is expected to meet the limits.
        may_become_safe = tuple(path.next_run.inputs) not in were_run
        if not (is_safe or (may_become_safe and (subproblem.at(end).values[1:] <= 0).all())):
            return None
        is_near = region.distance(end.inputs, subproblem.origin) <= subproblem.radius * RADIUS_ACCEPTED
        return Path(
            end, end if is_safe and is_near else path.next_run, path.loss + max(excess_cost(end), 0.0)
        )

    def gain(path: Path) -> float:
        return -constants.HORIZON * (excess_cost(path.end) + subproblem.negligible) - path.loss

    paths = [Path(center, center, 0.0)]
    unfinished = paths.copy()
    while unfinished and len(reached) < constants.GRID_POINTS:
        unfinished.sort(key=lambda path: excess_cost(path.end))
        path = unfinished.pop(0)
        for inputs in (nearest(region, path.end.inputs + step) for step in steps):
            if tuple(inputs) not in reached and region.admits(inputs):
                reached.add(tuple(inputs))
                with suppress(SolveError):
                    if longer := extended(path, problem.at(inputs, near=path.end)):
                        paths.append(longer)
                        unfinished.append(longer)
    paying = [path for path in paths if path.next_run is not center and gain(path) > 0]
    return max(paying, key=gain).next_run if paying else None
