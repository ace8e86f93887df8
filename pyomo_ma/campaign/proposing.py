"""From a context to the next trial: the scheme's proposal made safe, or a repeat while a value is missing."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from pyomo_ma.campaign import guard
from pyomo_ma.campaign.alarms import after_alarms
from pyomo_ma.campaign.runs import complete_runs, lacks_values
from pyomo_ma.campaign.storage.ledger import Event, Ledger, to_json
from pyomo_ma.campaign.strict import within_strict_limits
from pyomo_ma.campaign.watch import within_transients
from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.run import Run
from pyomo_ma.logs import working
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.auto import Auto
from pyomo_ma.schemes.base import Proposal, Scheme, State, operating_run
from pyomo_ma.validation import listing

logger = logging.getLogger(__name__)


def visible_runs(scheme: Scheme, runs: Sequence[Run]) -> list[Run]:
    """Return the runs that a scheme gets: all if it accepts missing values, and otherwise the complete ones."""
    accepts_missing = getattr(scheme, "accepts_missing", False)
    return list(runs) if accepts_missing and not callable(accepts_missing) else complete_runs(runs)


@working("choosing the next trial")
def propose(
    scheme: Scheme, ledger: Ledger, context: Context, before: Event, state: State, holds: bool = True
) -> tuple[Proposal, Event]:
    """Return the safe proposal, and the fields that record the scheme's part of it in an asked event.

    Args:
        scheme: It is not called if it has to wait for a value. If it raises an error, the plant is held.
        ledger: The campaign's events.
        context: The problem and the runs of this ask.
        before: The asked event whose verdicts and bases hold unless the proposal has its own.
        state: The scheme's state after that event, which the scheme may change.
        holds: If False, an error is raised on, unless it is only a failed solve.
    """
    problem, runs = context.problem, context.runs
    visible = visible_runs(scheme, runs)
    fields: Event = {"state": before["state"] if state else "{}"}
    believed = [run for run in visible if run.trial not in before.get("set_aside", [])]
    last_good = operating_run(believed) or operating_run(visible)
    if len(visible) < len(runs) and (waiting := _waiting(ledger, runs)):
        proposal = _repeat(ledger, visible, waiting)
        fields["repeats"] = waiting.trial
    else:
        rng = np.random.default_rng([ledger.header["seed"], len(runs)])
        try:
            proposal = scheme.propose(problem.with_bounded_effort(), visible, state, rng)
        except Exception as error:
            proposal = _hold_after(error, problem, last_good, holds)
        else:
            fields["state"] = to_json(state)
    proposal = guard.made_safe(problem, visible, after_alarms(context, ledger, proposal))
    if "check" in before:
        fields["check"] = before["check"]
    try:
        proposal, memory = within_strict_limits(context, proposal)
        proposal = within_transients(context, ledger, proposal)
        if memory and not isinstance(scheme, Auto):
            fields["check"] = to_json(asdict(memory))
    except Exception as error:
        proposal = guard.made_safe(problem, visible, _hold_after(error, problem, last_good, holds))
    status = Status.WAITING if "repeats" in fields else Status.of_note(proposal.notes.get("status"))
    fields |= {"kind": proposal.kind, "inputs": proposal.inputs, "status": status and status.name}
    fields["set_aside"] = (
        before.get("set_aside", []) if proposal.set_aside is None else list(proposal.set_aside)
    )
    fields["valid_from"] = before.get("valid_from", 0) if proposal.valid_from is None else proposal.valid_from
    for name, columns in (("basis", proposal.basis), ("null_space", proposal.null_space)):
        if columns is not None or name in before:
            fields[name] = before[name] if columns is None else columns
    return proposal, fields


def _hold_after(error: Exception, problem: Problem, last_good: Run | None, holds: bool) -> Proposal:
    """Return the proposal to hold the plant after an error. Unless a solve has failed, the traceback is logged."""
    if isinstance(error, (SolveError, np.linalg.LinAlgError)):
        return guard.hold(problem, last_good, error)
    if not holds:
        raise error
    logger.error(
        "The scheme raised an error. This is a fault in the scheme, and no result is lost.", exc_info=error
    )
    return guard.hold(problem, last_good, f"{type(error).__name__}: {error}", Status.SCHEME_FAILED)


def _waiting(ledger: Ledger, runs: Sequence[Run]) -> Run | None:
    """Return the first attempt at the latest trial, if it and all its repeats lack a value."""
    live = [run for run in runs if run.kind != "past"]
    first = ledger.asked[live[-1].trial].get("repeats", live[-1].trial) if live else 0
    attempts = [run for run in live if run.trial >= first]
    return attempts[0] if attempts and all(map(lacks_values, attempts)) else None


def _repeat(ledger: Ledger, visible: Sequence[Run], run: Run) -> Proposal:
    center = next((other for other in visible if other.trial == run.notes.get("center")), None)
    note = f"waiting for {listing(ledger.missing(run.trial))}: repeating trial {run.trial}"
    inputs = np.array(ledger.asked[run.trial]["inputs"])
    return Proposal(inputs, kind=run.kind, center=center, notes={"status": note})
