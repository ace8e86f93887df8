"""Record what a user tells of a trial. The caller holds the loop's lock, and `Campaign` explains the arguments."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np

from pyomo_ma.campaign import past
from pyomo_ma.campaign.arguments import read_disturbances, read_outputs, read_run_noise, without_codes
from pyomo_ma.campaign.conditions import credible, overruled_on_model
from pyomo_ma.campaign.gross_errors import mark_gross_errors
from pyomo_ma.campaign.loop import Loop
from pyomo_ma.campaign.measurement import Measurement, circumstances, told
from pyomo_ma.campaign.storage.ledger import Event, Ledger
from pyomo_ma.campaign.times import Time, doubt_of_times, read_time
from pyomo_ma.campaign.trend import open_batches
from pyomo_ma.campaign.trial import Trial
from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.context import Context
from pyomo_ma.logs import captured
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.waivers import refuted
from pyomo_ma.validation import listing, read_values

logger = logging.getLogger(__name__)


def tell(
    loop: Loop, trial: Trial | int, outputs: Any, inputs: Any, disturbances: Any, time: Any, noise: Any
) -> None:
    """Record a trial's measurements. What is not given is as it was asked, or as its withdrawn result had it."""
    ledger, context = loop.ledger, context_now(loop)
    problem, number = context.problem, _number_of(ledger, trial)
    planned = _unfinished(ledger, number)
    set_points, sensors = problem.named(problem.inputs), problem.named(problem.outputs)
    measured = read_outputs(f"The measurements of trial {number}", outputs, sensors)
    inputs = set_points.keyed("inputs", {} if inputs is None else inputs)
    applied = set_points.read(f"The inputs of trial {number}", inputs, planned["inputs"])
    conditions = problem.conditions_on_model | planned.get("disturbances", {})
    # The user may have brought an undeclared condition up to date since the ask.
    if number not in ledger.withdrawn:
        undeclared = problem.conditions[len(problem.disturbances) :]
        conditions |= {name: problem.conditions_on_model[name] for name in undeclared}
    given = credible(problem, ledger, read_disturbances(disturbances, problem), warns=True)
    measurement = Measurement(
        inputs=applied,
        outputs=measured,
        noise=read_run_noise(noise, sensors, measured),
        disturbances=conditions | given,
        time=_planned_time(context, ledger, number)
        if time is None
        else read_time(time, ledger.next_time_kind),
        parameters=context.memory.parameters if context.estimates_unmeasured else None,
    )
    _warn_of_kept_inputs(ledger, number, planned["inputs"], inputs)
    event = told_event(context, ledger, number, measurement)
    if given:
        event["on_model"] = overruled_on_model(problem, given)
    record_measured(loop, context, [event])


def told_event(context: Context, ledger: Ledger, number: int, measurement: Measurement) -> Event:
    """Return the event that records a new result, with the bounds that it refutes and the meters' known biases."""
    problem, waiver = _with_waiver(context.problem, ledger, measurement)
    event = told(problem, number, measurement) | waiver
    if (check := context.reconciliation) and check.biases.suspects:
        # Whether a limit was met must not be judged by a meter that is known to be wrong.
        outputs = measurement.outputs - check.biases.by_run[-1]
        with captured():
            unbiased = told(problem, number, replace(measurement, outputs=outputs))
        judged = {name: unbiased[name] for name in ("values", "feasible", "limit_noise") if name in unbiased}
        event |= judged | {"measured_values": event["values"]}
    return event


def amend(loop: Loop, trial: Trial | int, outputs: Any, noise: Any) -> None:
    """Record a told run again, with late values for some of the outputs that it lacks."""
    ledger, context = loop.ledger, context_now(loop)
    problem, number = context.problem, _number_of(ledger, trial)
    if "outputs" not in ledger.results.get(number, {}):
        remedy = "Withdraw it, and tell it." if number in ledger.results else "Tell it first."
        raise ValueError(f"Trial {number} has no measurements to amend. {remedy}")
    sensors, earlier = problem.named(problem.outputs), loop.tracker.earlier
    names = sensors.keys
    what = f"The late values of trial {number}"
    given = read_values(what, sensors.keyed(what, outputs), names, [np.nan] * len(names), optional=True)
    late = sensors.in_model(without_codes(given))
    defaults = {name: earlier[name] for name in problem.conditions if name in earlier}
    before = Measurement.of(ledger.results[number], defaults)
    if np.isnan(late).all():
        lacking = listing(ledger.missing(number)) or "nothing"
        raise ValueError(f"No value is given for trial {number}, which lacks {lacking}. Nothing has changed.")
    if twice := [name for name, old, new in zip(names, before.outputs, late) if np.isfinite(old + new)]:
        raise ValueError(
            f"Trial {number} already has a value for {listing(twice)}. To correct it, withdraw the trial and tell it "
            "again. Nothing has changed."
        )
    late_noise = read_run_noise(noise, sensors, late)
    amended = replace(
        before,
        outputs=np.where(np.isnan(late), before.outputs, late),
        noise=np.where(np.isnan(late + late_noise), before.noise, late_noise),
    )
    record_measured(loop, context, [amended_event(problem, ledger, number, amended)])


def fail(loop: Loop, trial: Trial | int, reason: str) -> None:
    """Record that the plant could not run a trial."""
    ledger, context = loop.ledger, context_now(loop)
    number = _number_of(ledger, trial)
    planned = _unfinished(ledger, number)
    event = {"type": "failed", "trial": number, "inputs": planned["inputs"], "reason": str(reason)}
    if number == ledger.pending_id and (batches := open_batches(ledger)):
        event["batches"] = batches
    loop.record(
        [event | circumstances(planned.get("disturbances", {}), _planned_time(context, ledger, number))]
    )


def withdraw(loop: Loop, trial: Trial | int, reason: str) -> None:
    """Record that a trial's result is taken back."""
    number = _number_of(loop.ledger, trial)
    if number not in loop.ledger.results:
        raise ValueError(f"Trial {number} has no result to withdraw.")
    loop.record([{"type": "withdrawn", "trial": number, "reason": str(reason)}])


def add_runs(loop: Loop, table: Any) -> int:
    """Record the new rows of a table, and return their number. A row that completes an earlier import amends it."""
    ledger, context = loop.ledger, context_now(loop)
    problem = context.problem
    imported = (
        trial for trial, event in ledger.results.items() if trial not in ledger.asked and "at" in event
    )
    incomplete = {ledger.results[trial]["at"]: trial for trial in imported if ledger.missing(trial)}
    events = []
    count = 0
    for run in past.unseen(ledger, past.read_past_runs(problem, table, ledger.next_time_kind)):
        if completed := past.waiting_for(ledger, run, incomplete):
            events.append(amended_event(problem, ledger, *completed))
        else:
            problem, waiver = (problem, {}) if count else _with_waiver(problem, ledger, run)
            events.append(told(problem, ledger.next_trial + count, run) | waiver)
            if credible(problem, ledger, run.disturbances) != run.disturbances:
                events[-1]["wild"] = True
            count += 1
    if wild := sum("wild" in event for event in events):
        logger.warning(
            "%d of the imported runs have a disturbance far outside its declared range. They are recorded, but not "
            "learned from. If those values are right, widen that range.",
            wild,
        )
    record_measured(loop, context, events)
    return count


def _with_waiver(problem: Problem, ledger: Ledger, measurement: Measurement) -> tuple[Problem, Event]:
    """Return the problem without the bounds that a campaign's first run refutes, and the field that records them."""
    structure = problem.declaration.structure
    if not structure.soft_bounds or ledger.first_told:
        return problem, {}
    with captured():
        event = told(problem, 0, measurement)
    is_broken = (event["values"][1:] > problem.tolerances) & (event["model_values"][1:] <= problem.tolerances)
    is_refuted = refuted(structure, problem.limits, is_broken)
    limits = list(compress(problem.limits, is_refuted))
    if not limits:
        return problem, {}
    logger.warning(
        "The plant has made a run in which only an inference from the measurements breaks %s. So that is taken for a "
        "bound of the model, and not for a limit of the plant. If it is one, write it as a Constraint.",
        listing(problem.labels.renamed(str(limit)) for limit in limits),
    )
    return replace(problem, waived=problem.waived | is_refuted), {"waived": [limit.key for limit in limits]}


def amended_event(problem: Problem, ledger: Ledger, number: int, measurement: Measurement) -> Event:
    """Return the event that completes a result. It keeps what was noted when that result was told."""
    before = ledger.results[number]
    kept = ("far", "on_model", "waived", "wild", "estimated", "duration", "ended", "alarm")
    noted = {name: copy(before[name]) for name in kept if name in before}
    return told(problem, number, measurement) | noted | {"type": "amended"}


def context_now(loop: Loop) -> Context:
    """Take up the Pyomo model's present values, and return the context in which a result is valued."""
    loop.tracker.follow_model()
    return loop.tracker.context({}, loop.ledger.pending_time, loop.ledger.current)


def record_measured(loop: Loop, context: Context, events: Sequence[Event]) -> None:
    """Point out doubtful values and times in told and amended events, and record them all or none."""
    ledger = loop.ledger
    with suppress(SolveError, ValueError):  # no trouble with the estimate may cost a measurement
        mark_gross_errors(context, ledger, events, loop.tracker.earlier)
    times = {event["trial"]: event.get("at") for event in events if event["type"] == "told"}
    # The time of an ask has been checked by that ask.
    unchecked = {
        trial: time
        for trial, time in times.items()
        if time != ledger.asked.get(trial, {}).get("at") or ledger.is_just_withdrawn(trial)
    }
    if doubt := doubt_of_times(context.runs, unchecked, are_past=unchecked.keys().isdisjoint(ledger.asked)):
        logger.warning("%s", doubt.message)
    loop.record(events)


def _number_of(ledger: Ledger, trial: Trial | int) -> int:
    """Return the number of a trial that a user names, or raise ValueError if this campaign has no such trial."""
    number = trial.id if isinstance(trial, Trial) else trial
    is_whole = isinstance(number, Integral) and not isinstance(number, bool)
    if not (is_whole and 0 < number < ledger.next_trial):
        pending = f"The pending one is {ledger.pending_id}." if ledger.pending_id else "Call ask() first."
        raise ValueError(f"This campaign has no trial {number!r}. {pending}")
    if isinstance(trial, Trial) and (
        trial.id not in ledger.asked or trial != ledger.unexplained_trial(trial.id)
    ):
        raise ValueError(
            f"Trial {number} is not as this campaign asked it. If other set points were applied, pass its id "
            "and give them as tell(..., inputs=...)."
        )
    return int(number)


def _unfinished(ledger: Ledger, number: int) -> Event:
    """Return the event that gives the trial's inputs, disturbances and time unless the user gives others."""
    if number in ledger.results:
        done = "marked failed" if ledger.results[number]["type"] == "failed" else "told"
        late = " To add a value that it lacks, amend it." if ledger.missing(number) else ""
        raise ValueError(f"Trial {number} has already been {done}. To correct it, withdraw it first.{late}")
    return ledger.withdrawn.get(number) or ledger.asked[number]


def _planned_time(context: Context, ledger: Ledger, number: int) -> Time:
    """Return the time of a run that is told without one: that of its ask, or of a result withdrawn since that ask.

    A run may have been withdrawn for its time. So of those two, it takes one that is not in doubt if it can, and it
    never takes one that is out of order.
    """
    is_correction = ledger.is_just_withdrawn(number)
    sources = [ledger.withdrawn, ledger.asked] if is_correction else [ledger.asked]
    planned = [events.get(number, {}).get("at") for events in sources]
    fitting = [time for time in planned if time is not None and ledger.time_kind in (None, type(time))]
    if not (is_correction and fitting):
        return next(iter(fitting), None)
    possible = []
    for time in fitting:
        doubt = doubt_of_times(context.runs, {number: time}, are_past=number not in ledger.asked)
        if doubt is None:
            return time
        if not doubt.out_of_order:
            possible.append(time)
    if not possible:
        logger.warning(
            "Trial %d is recorded without its doubtful time, %s. To keep it, give it.", number, fitting[0]
        )
    return next(iter(possible), None)


def _warn_of_kept_inputs(ledger: Ledger, number: int, planned: list[float], given: Mapping[str, Any]) -> None:
    """Warn if a run inherits other inputs than those asked from its withdrawn result, and they are not `given`."""
    if number not in ledger.asked or planned == ledger.asked[number]["inputs"]:
        return
    asked, inherited = ledger.named(ledger.asked[number]["inputs"]), ledger.named(planned)
    kept = [f"{name} = {u:.6g}" for name, u in inherited.items() if u != asked[name] and name not in given]
    if kept:
        logger.warning(
            "Trial %d keeps %s from its withdrawn result, and not what was asked. If that is wrong, withdraw "
            "it again and give the inputs that were applied.",
            number,
            ", ".join(kept),
        )
