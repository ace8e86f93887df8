"""Keep any scheme's trials within the strict limits, which are those that have an `overshoot`.

Most schemes have no measure of their risk, so a trial is judged by the default scheme's estimate of the plant.
"""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.learning import estimate_plant
from pyomo_ma.estimation.memory import Memory
from pyomo_ma.logs import captured
from pyomo_ma.problem.disturbances import is_doubtful
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.solve.step import Step
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.auto.acquisition import excess_to_leave, nearest_safe
from pyomo_ma.schemes.auto.subproblem import Subproblem
from pyomo_ma.schemes.base import RETREAT, Proposal, Run


def within_strict_limits(context: Context, proposal: Proposal) -> tuple[Proposal, Memory | None]:
    """Return the proposal, moved as little as its strict limits need. Raises SolveError if it cannot be judged.

    The proposal must have been made safe by the guard. If it is moved, the note "moved_for" names those limits. The
    second result is the memory of the estimate that judged it, or None if there was no need for one.
    """
    problem, center = context.problem, proposal.center
    is_checked = proposal.checked is not None and np.array_equal(proposal.checked, proposal.inputs)
    has_runs = any(run.usable for run in context.runs)
    # Before the first run, the user knows the plant better than the model does.
    if is_checked or not problem.is_strict.any() or (problem.start_given and not has_runs):
        return proposal, None
    with captured():  # the estimate's verdicts on the runs are not the scheme's
        estimate = estimate_plant(replace(context, problem=problem.with_bounded_effort()))
    memory = estimate.memory if has_runs else None
    subproblem = replace(Subproblem.around(estimate), walls=None, radius=math.inf)
    if not has_runs:
        # Nothing is known of the model's error, so the trial keeps as far from the limits as a retreat goes.
        margins = RETREAT * problem.function_scales[1:]
        subproblem = replace(subproblem, deviations=0 * margins, allowances=-margins)
    elif center is not None:
        radius = proposal.radius if proposal.forced else problem.region.radius
        subproblem = replace(subproblem, center=estimate.problem.at(center.inputs), radius=radius)
    subproblem = subproblem.keeping(problem.is_strict)

    wanted = estimate.problem.at(proposal.inputs)
    is_at_risk = subproblem.limits(wanted)[0] > 0
    if center is not None and is_doubtful(problem, center.conditions):
        wanted, is_at_risk = estimate.problem.at(subproblem.origin), problem.is_strict
    elif subproblem.is_met(wanted) or not is_at_risk.any():
        return proposal, memory
    step = (proposal.kind == "probe" and _opposite(subproblem, wanted)) or _nearest(
        subproblem, wanted, center
    )
    notes = moved_notes(proposal, limit_names(problem, is_at_risk))
    if step.status != Status.OPTIMAL:
        notes["status"] = step.status
    return replace(proposal, inputs=step.inputs, notes=notes), memory


def limit_names(problem: Problem, mask: Any) -> str:
    """Return the names of the limits in a mask, joined by commas. The two sides of one are named once."""
    return ", ".join(dict.fromkeys(limit.name for limit in compress(problem.limits, mask)))


def moved_notes(proposal: Proposal, limits: str) -> dict[str, Any]:
    """Return the notes of a proposal that was moved for these limits. What its scheme expected no longer holds."""
    notes = {name: note for name, note in proposal.notes.items() if not name.startswith("predicted_")}
    return notes | {"moved_for": limits}


def _opposite(subproblem: Subproblem, probe: Point) -> Step | None:
    """Return the step to the other side of a probe's centre, which shows the same slope, if that is open and safe."""
    region, center = subproblem.problem.region, subproblem.center.inputs
    inputs = region.project(2 * center - probe.inputs, subproblem.origin, subproblem.radius)
    if inputs is None or region.distance(inputs, center) <= region.distance(probe.inputs, center) / 2:
        return None
    point = subproblem.on_grid(subproblem.problem.at(inputs))
    return Step(point, Status.OPTIMAL) if subproblem.is_met(point) else None


def _nearest(subproblem: Subproblem, wanted: Point, center: Run | None) -> Step:
    """Return the step to the safe point that is nearest to the `wanted` one, or else to the least unsafe point."""
    excess_before = None if center is None else excess_to_leave(subproblem, center)
    step, relaxed = nearest_safe(subproblem, excess_before)
    if step.status != Status.OPTIMAL:
        return replace(step, point=relaxed.on_grid(step.point))
    point = relaxed.on_grid(relaxed.nearest(wanted.inputs, step.point) or step.point)
    if not relaxed.is_met(point) and relaxed.is_met(relaxed.center):  # as on a coarse grid
        point = relaxed.on_grid(relaxed.center)
    return Step(point, Status.OPTIMAL)
