"""One ask: keep the pending trial if it still holds, and otherwise propose and record a new one."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import suppress
from itertools import compress

import numpy as np

from pyomo_ma.advice.advisor import Advisor
from pyomo_ma.advice.diagnosis import open_balances
from pyomo_ma.campaign.conditions import credible, has_staled, overruled_on_model
from pyomo_ma.campaign.diagnostics import diagnostics, estimates_of, explanation_data
from pyomo_ma.campaign.loop import Loop
from pyomo_ma.campaign.measurement import circumstances
from pyomo_ma.campaign.opening import checkpoint_for_store
from pyomo_ma.campaign.proposing import propose, visible_runs
from pyomo_ma.campaign.storage.ledger import Event
from pyomo_ma.campaign.strict import within_strict_limits
from pyomo_ma.campaign.times import Time, doubt_of_times, time_in_numbers
from pyomo_ma.campaign.warnings import findings, unmeasured_findings
from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.clock import Clock
from pyomo_ma.estimation.constants import RECENT
from pyomo_ma.estimation.context import Context
from pyomo_ma.logs import captured
from pyomo_ma.problem import ROUNDED
from pyomo_ma.schemes.base import Proposal

logger = logging.getLogger(__name__)

LONG_WAIT = 10.0  # usual intervals: after so long, the plant may have aged too much for a pending trial


def ask(loop: Loop, disturbances: Mapping[str, float], time: Time, thorough: bool = True) -> int:
    """Return the number of the trial to run. The caller holds the loop's lock.

    Args:
        loop: The campaign.
        disturbances: The values that the user gives. Any other keeps its latest.
        time: When the trial is to be run, if the user says so.
        thorough: Whether to walk through the whole Pyomo model for edits that cannot be followed.
    """
    ledger, tracker, pending = loop.ledger, loop.tracker, loop.ledger.pending_id
    # A value that is set on the model is warned of here too, since that is how it enters this ask.
    in_use = credible(loop.problem, ledger, loop.problem.conditions_on_model | dict(disturbances), warns=True)
    disturbances = {name: value for name, value in disturbances.items() if name in in_use}
    before = ledger.current if pending is None else ledger.preceding(pending)
    if pending is not None:
        time = ledger.pending_time if time is None else time
        tracker.follow_model()
        if _keep_pending(loop, tracker.context(disturbances, time, before), before, disturbances, time):
            return pending

    tracker.follow_model(strict=True, thorough=thorough)
    context = tracker.context(disturbances, time, before)
    number = ledger.next_trial
    _point_out_time(loop, context, number, time)
    proposal, event = _propose(loop, context, before)
    problem = context.problem
    event |= circumstances(problem.conditions_by_name, time)
    if problem.conditions:
        event["on_model"] = problem.conditions_on_model
    if strictness := _strictness(loop, context):
        event["strict"] = strictness
    if pending is not None:
        event["replaces"] = pending
    advisor = Advisor(context)
    _record_trial(loop, advisor, proposal, event | {"type": "asked", "trial": number})

    if proposal.kind == "operate" and loop.explains:
        asked, runs = ledger.events[-1], visible_runs(loop.scheme, context.runs)
        of_trial = [
            *unmeasured_findings(problem, asked),
            *findings(loop.scheme, problem, runs, ledger, asked),
        ]
        for topic, message in [*of_trial, *open_balances(context, advisor.balance_checks)]:
            loop.warn_once(topic, message)
    return number


def _propose(loop: Loop, context: Context, before: Event) -> tuple[Proposal, Event]:
    state = loop.tracker.scheme_state(before, context.problem)
    return propose(loop.scheme, loop.ledger, context, before, state, loop.holds)


def _keep_pending(
    loop: Loop, context: Context, before: Event, disturbances: Mapping[str, float], time: Time
) -> bool:
    """Return whether the pending trial holds in this context. If it does, it takes on the time of this ask."""
    ledger, problem = loop.ledger, context.problem
    asked = ledger.asked[ledger.pending_id or 0]
    number, inputs = asked["trial"], np.array(asked["inputs"])
    proposed_at = asked.get("proposed_at", asked.get("at"))
    cause = None
    if has_staled(problem, asked, loop.tracker.earlier):
        cause = "was asked under other disturbances"
    elif not problem.region.admits(inputs):
        cause = "is outside the new bounds"
    elif asked.get("strict") != _strictness(loop, context) and _is_too_risky(context, asked):
        cause = "is no longer safe enough for a strict limit"
    elif time is not None and _wait_since(context, proposed_at) > LONG_WAIT:
        with captured():
            moves = (_propose(loop, context, before)[0].inputs - inputs) / problem.region.span
        cause = "was asked for a very different time" if np.abs(moves).max() > ROUNDED else None
        proposed_at = time
    if cause:
        logger.warning("Trial %d %s, and is replaced. If it was run, it can still be told.", number, cause)
        return False
    # A value that is given now also overrules one that has been set on the model since the first ask.
    on_model = asked.get("on_model", {}) | overruled_on_model(problem, disturbances)
    if time not in (None, ledger.pending_time) or on_model != asked.get("on_model", {}):
        _point_out_time(loop, context, number, time)
        again = {"replaces": number, "proposed_at": proposed_at, "on_model": on_model}
        loop.record([asked | again | circumstances({}, time)])
    return True


def _strictness(loop: Loop, context: Context) -> Event | None:
    """Return what a check against the strict limits rests on, or None if there are no such limits."""
    problem = context.problem
    amounts = problem.overshoot[problem.is_strict].tolist()
    names = map(str, compress(problem.limits, problem.is_strict))
    return {"version": loop.ledger.version, "overshoot": dict(zip(names, amounts))} if amounts else None


def _is_too_risky(context: Context, asked: Event) -> bool:
    """Return whether the strict limits would now move the trial of an asked event."""
    inputs = np.array(asked["inputs"])
    with suppress(SolveError, np.linalg.LinAlgError):
        checked = within_strict_limits(context, Proposal(inputs))[0]
        return bool(np.abs((checked.inputs - inputs) / context.problem.region.span).max() > ROUNDED)
    return False


def _wait_since(context: Context, time: Time) -> float:
    """Return by how many usual intervals the newest run is older, or younger, than it was at another time."""
    runs = [run for run in context.runs if run.usable]
    if not runs:
        return 0.0
    then = Clock.of(context.runs, time_in_numbers(time))
    return abs(context.clock.ages(runs).min() - then.ages(runs).min())


def _point_out_time(loop: Loop, context: Context, trial: int, time: Time) -> None:
    recent = context.runs[-RECENT:]
    # A time that fits the campaign's own recent runs is spared the comparison with thousands of older ones.
    if all(run.kind != "past" for run in recent) and not doubt_of_times(recent, {trial: time}):
        return
    if doubt := doubt_of_times(context.runs, {trial: time}):
        loop.warn_once(doubt.message, doubt.message)


def _record_trial(loop: Loop, advisor: Advisor, proposal: Proposal, event: Event) -> None:
    """Add the diagnostics to an asked event and record it. The anchor moves to the trial once it is on record."""
    context = advisor.context
    problem = context.problem
    if proposal.kind == "operate":
        with suppress(SolveError):
            problem = problem.with_anchor(problem.at(proposal.inputs))
    event["notes"] = dict(proposal.notes)
    if loop.explains:
        event["notes"] = diagnostics(problem, proposal) | event["notes"]
        # A fit takes longer than most schemes' steps, so only a campaign that is kept in a store gets one for this.
        event["grounds"] = explanation_data(
            problem, proposal, context.runs, advisor if loop.journal.store else None
        )
        event |= estimates_of(problem, proposal, advisor.balance_checks)
    loop.record([event], checkpoint_for_store(problem) if loop.journal.store else None)
    loop.tracker.move_anchor(problem.anchor)
    loop.publisher.note(proposal, loop.ledger)
