"""What follows when the limit watch keeps ending trials: a return to safe set points, and shorter moves from there."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from pyomo_ma.campaign.batches import MOVED
from pyomo_ma.campaign.explanation import status_of
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.campaign.trend import MOST_RUNS
from pyomo_ma.campaign.watch import shortened
from pyomo_ma.estimation.constants import TOLERATED
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.run import Run
from pyomo_ma.problem.disturbances import has_changed
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.base import Proposal

MOST_ALARMS = 2  # in a row. The estimate has then been wrong as often, and may lead further astray
SHRINKING = 0.5  # of the moves that set off the alarms, as a trust region shrinks
GROWTH = 1.1  # with each run without an alarm. Such runs are short, so it takes seven to undo one shrinking

LATELY_CROSSED = "the limits that longer moves have crossed"


def after_alarms(context: Context, ledger: Ledger, proposal: Proposal) -> Proposal:
    """Return the proposal, or what takes its place because the watch has ended several trials in a row."""
    if not ledger.trend:
        return proposal
    alarms = list(takewhile(lambda run: _is_alarm(ledger, run), reversed(context.runs)))
    if len(alarms) < MOST_ALARMS:
        return _within_reach(context, ledger, proposal)
    safe = _way_back(context, ledger, alarms)
    return Proposal(safe.inputs, center=safe, notes={"status": Status.RETURNING}) if safe else proposal


def _is_alarm(ledger: Ledger, run: Run) -> bool:
    """Return whether the watch ended this run."""
    return "alarm" in ledger.results.get(run.trial, {})


def _way_back(context: Context, ledger: Ledger, alarms: Sequence[Run]) -> Run | None:
    """Return the last run that kept its limits, to which the plant can go back.

    It is None if the disturbances have changed since, or if those set points have set off one of the `alarms` too.
    """
    problem = context.problem
    calm = (run for run in reversed(context.runs) if run.usable and not _is_alarm(ledger, run))
    safe = next((run for run in calm if _has_kept_limits(problem, run)), None)
    if safe is None or has_changed(problem, safe.conditions, safe.inputs):
        return None
    return None if any(problem.region.distance(run.inputs, safe.inputs) < MOVED for run in alarms) else safe


def _has_kept_limits(problem: Problem, run: Run) -> bool:
    """Return whether a run's steady state is within the limits, also by what later samples say of it."""
    limits, joint = run.values[1:], problem.joint
    if joint and run.trial in joint.places:
        shifts = np.nan_to_num(joint.shifts[:, joint.places[run.trial]])
        limits = limits + problem.anchor.uncorrected.by_offsets[1:] @ shifts
    return bool((limits <= TOLERATED * problem.limit_scales).all())


def _within_reach(context: Context, ledger: Ledger, proposal: Proposal) -> Proposal:
    """Return the proposal, shortened if the plant has lately had to go back.

    A long move can cross a limit in its transient alone, which no steady state shows. The move is counted from the last
    run without an alarm. One that a disturbance calls for is not shortened.
    """
    problem = context.problem
    reach, calm = _reach(context, ledger)
    if calm is None or proposal.forced or has_changed(problem, calm.conditions, calm.inputs):
        return proposal
    length = problem.region.distance(proposal.inputs, calm.inputs)
    if length <= reach:
        return proposal
    return shortened(problem, proposal, calm.inputs, reach / length, LATELY_CROSSED) or proposal


def _reach(context: Context, ledger: Ledger) -> tuple[float, Run | None]:
    """Return the longest move that the latest returns allow, in scaled inputs, and the run from which it counts.

    That run is None if no move is too long.
    """
    reach, strayed, calm = np.inf, 0.0, None
    for run in context.runs[-MOST_RUNS:]:
        is_return = run.trial in ledger.asked and status_of(ledger.asked[run.trial]) == Status.RETURNING
        if _is_alarm(ledger, run):
            strayed = max(strayed, context.problem.region.distance(run.inputs, (calm or run).inputs))
        elif run.usable:
            # A return without an alarm shows that the moves were to blame, and not a change in the plant.
            reach = SHRINKING * min(reach, strayed) if is_return and strayed else GROWTH * reach
            strayed, calm = 0.0, run
    return reach, calm if reach < np.inf else None
