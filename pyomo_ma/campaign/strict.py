"""Keep any scheme's trials within the strict limits, which are those that have an `overshoot`.

Most schemes have no measure of their risk, so a trial is judged by the default scheme's estimate of the plant.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.learning import estimate_plant
from pyomo_ma.logs import captured
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.auto.acquisition import nearest_safe
from pyomo_ma.schemes.auto.subproblem import Subproblem
from pyomo_ma.schemes.base import RETREAT, Proposal


def within_strict_limits(context: Context, proposal: Proposal) -> Proposal:
    """Return the proposal, moved as little as its strict limits need. Raises SolveError if it cannot be judged.

    The proposal must have been made safe by the guard. If it is moved, the note "moved_for" names those limits.
    """
    problem = context.problem
    is_checked = proposal.checked is not None and np.array_equal(proposal.checked, proposal.inputs)
    has_runs = any(run.usable for run in context.runs)
    # Before the first run, the user knows the plant better than the model does.
    if is_checked or not problem.is_strict.any() or (problem.start_given and not has_runs):
        return proposal
    with captured():  # the estimate's verdicts on the runs are not the scheme's
        estimate = estimate_plant(replace(context, problem=problem.with_bounded_effort()))
    subproblem = replace(Subproblem.around(estimate), walls=None, radius=math.inf)
    if not has_runs:
        # Nothing is known of the model's error, so the trial keeps as far from the limits as a retreat goes.
        margins = RETREAT * problem.function_scales[1:]
        subproblem = replace(subproblem, deviations=0 * margins, allowances=-margins)
    elif proposal.center is not None:
        center = estimate.problem.at(proposal.center.inputs)
        radius = proposal.radius if proposal.forced else problem.region.radius
        subproblem = replace(subproblem, center=center, radius=radius)
    subproblem = subproblem.keeping(problem.is_strict)

    wanted = estimate.problem.at(proposal.inputs)
    if subproblem.is_met(wanted):
        return proposal
    at_risk = [limit.name for limit, value in zip(problem.limits, subproblem.limits(wanted)[0]) if value > 0]
    safe = _in_place_of(subproblem, wanted, is_probe=proposal.kind == "probe")
    # What the scheme expected was for another point.
    notes = {name: note for name, note in proposal.notes.items() if not name.startswith("predicted_")}
    notes["moved_for"] = ", ".join(dict.fromkeys(at_risk))
    return replace(proposal, inputs=safe.inputs, notes=notes)


def _in_place_of(subproblem: Subproblem, wanted: Point, is_probe: bool) -> Point:
    """Return the safe point that best serves for the `wanted` one, or else the least unsafe point."""
    problem = subproblem.problem
    if is_probe:
        # A probe shows the same slope on the other side of its centre, where it need not be cut short.
        opposite = problem.region.project(2 * subproblem.center.inputs - wanted.inputs)
        length = problem.region.distance(wanted.inputs, subproblem.center.inputs)
        if opposite is not None and problem.region.distance(opposite, subproblem.center.inputs) > length / 2:
            point = subproblem.on_grid(problem.at(opposite))
            if subproblem.is_met(point):
                return point
    step, relaxed = nearest_safe(subproblem)
    if step.status == Status.INFEASIBLE:
        return relaxed.on_grid(step.point)
    point = relaxed.on_grid(relaxed.nearest(wanted.inputs, step.point) or step.point)
    return (
        point
        if relaxed.is_met(point) or not relaxed.is_met(relaxed.center)
        else relaxed.on_grid(relaxed.center)
    )
