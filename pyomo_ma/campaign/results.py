"""Turn what a user tells of a trial into events. Only `recording_results` changes the ledger."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from pyomo_ma.campaign import past
from pyomo_ma.campaign.arguments import read_disturbances, read_outputs, read_run_noise
from pyomo_ma.campaign.gross_errors import mark_gross_errors
from pyomo_ma.campaign.loop import Loop
from pyomo_ma.campaign.measurement import Measurement, circumstances, told
from pyomo_ma.campaign.storage.ledger import Event, Ledger
from pyomo_ma.campaign.times import Time, doubt_of_times, read_time
from pyomo_ma.campaign.trial import Trial
from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.context import Context
from pyomo_ma.problem.problem import Problem
from pyomo_ma.validation import by_name, listing, read_values

logger = logging.getLogger(__name__)


@contextmanager
def recording_results(loop: Loop) -> Iterator[tuple[Context, list[Event]]]:
    """Yield the context of now and a list for new results. They are then checked, and recorded all or none."""
    with loop.changing():
        ledger, tracker = loop.ledger, loop.tracker
        tracker.follow_model()
        context = tracker.context({}, ledger.pending_time, ledger.current)
        events: list[Event] = []
        yield context, events
        told_events = [event for event in events if "outputs" in event]
        with suppress(SolveError, np.linalg.LinAlgError):
            mark_gross_errors(context, ledger, told_events, tracker.earlier)
        # The time of an ask has been looked at then.
        new_times = {
            event["trial"]: event.get("at")
            for event in events
            if event["type"] == "told" and event.get("at") != ledger.asked.get(event["trial"], {}).get("at")
        }
        if doubt := doubt_of_times(
            context.runs, new_times, are_past=new_times.keys().isdisjoint(ledger.asked)
        ):
            logger.warning("%s", doubt)
        loop.record(events)


def number_of(ledger: Ledger, trial: Trial | int) -> int:
    number = trial.id if isinstance(trial, Trial) else trial
    if (
        not isinstance(number, Integral)
        or isinstance(number, bool)
        or not 0 < int(number) < ledger.next_trial
    ):
        pending = f"The pending one is {ledger.pending.id}." if ledger.pending else "Call ask() first."
        raise ValueError(f"This campaign has no trial {number!r}. {pending}")
    if isinstance(trial, Trial) and (
        trial.id not in ledger.asked
        or trial != Trial(trial.id, ledger.kind(trial.id), ledger.named(ledger.asked[trial.id]["inputs"]))
    ):
        raise ValueError(
            f"Trial {number} is not as this campaign asked it. If other set points were applied, pass its id "
            "and give them as tell(..., inputs=...)."
        )
    return int(number)


def _unfinished(ledger: Ledger, number: int) -> Event:
    """The event that gives the trial's inputs, disturbances and time unless the user gives others."""
    if number in ledger.results:
        done = "marked failed" if ledger.results[number]["type"] == "failed" else "told"
        late = " To add a value that it lacks, amend it." if ledger.missing(number) else ""
        raise ValueError(f"Trial {number} has already been {done}. To correct it, withdraw it first.{late}")
    return ledger.withdrawn.get(number) or ledger.asked[number]


def telling(
    context: Context,
    ledger: Ledger,
    number: int,
    outputs: Any,
    inputs: Any = None,
    disturbances: Any = None,
    time: Any = None,
    noise: Any = None,
) -> Event:
    problem, planned = context.problem, _unfinished(ledger, number)
    measured = read_outputs(f"The measurements of trial {number}", outputs, problem.outputs)
    inputs = {} if inputs is None else inputs
    applied = read_values(f"The inputs of trial {number}", inputs, problem.inputs, planned["inputs"])
    on_model = problem.conditions_on_model
    then = on_model | planned.get("disturbances", {})
    declared = {name: then[name] for name in problem.disturbances} | read_disturbances(
        disturbances, problem.disturbances
    )
    measurement = Measurement(
        inputs=applied,
        outputs=measured,
        noise=read_run_noise(noise, problem.outputs, measured),
        disturbances=(then if number in ledger.withdrawn else on_model) | declared,
        time=_planned_time(context, ledger, number) if time is None else read_time(time, ledger.time_kind),
    )
    _warn_of_kept_inputs(ledger, number, planned["inputs"], by_name(inputs, "inputs"))
    return told(problem, number, measurement)


def _planned_time(context: Context, ledger: Ledger, number: int) -> Time:
    """Return the time of a run that is told without one: that of its withdrawn result, or else that of its ask.

    A run may have been withdrawn for its time, so it does not inherit one that is in doubt.
    """
    planned = [events[number].get("at") for events in (ledger.withdrawn, ledger.asked) if number in events]
    fitting = [time for time in planned if time is not None and ledger.time_kind in (None, type(time))]
    is_past = number not in ledger.asked
    for time in fitting:
        if number not in ledger.withdrawn or not doubt_of_times(context.runs, {number: time}, is_past):
            return time
    if fitting:
        logger.warning(
            "Trial %d is recorded without its doubtful time, %s. To keep it, give it.", number, fitting[0]
        )
    return None


def _warn_of_kept_inputs(ledger: Ledger, number: int, planned: list[float], given: Mapping[str, Any]) -> None:
    """Only a withdrawn result can have left other inputs than those asked."""
    asked = ledger.named(ledger.asked[number]["inputs"]) if number in ledger.asked else {}
    kept = [f"{name} = {u:.6g}" for name, u in zip(asked, planned) if u != asked[name] and name not in given]
    if kept:
        logger.warning(
            "Trial %d keeps %s from its withdrawn result, and not what was asked. If that is wrong, withdraw "
            "it again and give the inputs that were applied.",
            *(number, ", ".join(kept)),
        )


def amending(
    problem: Problem, ledger: Ledger, number: int, outputs: Any, noise: Any, earlier: Mapping[str, float]
) -> Event:
    """`earlier` has the values of the conditions that the run does not record."""
    if "outputs" not in ledger.results.get(number, {}):
        remedy = "Withdraw it, and tell it." if number in ledger.results else "Tell it first."
        raise ValueError(f"Trial {number} has no measurements to amend. {remedy}")
    names = problem.outputs
    late = read_values(
        f"The late values of trial {number}", outputs, names, [np.nan] * len(names), optional=True
    )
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
    late_noise = read_run_noise(noise, names, late)
    amended = replace(
        before,
        outputs=np.where(np.isnan(late), before.outputs, late),
        noise=np.where(np.isnan(late + late_noise), before.noise, late_noise),
    )
    return told(problem, number, amended) | {"type": "amended"}


def failing(context: Context, ledger: Ledger, number: int, reason: str) -> Event:
    planned = _unfinished(ledger, number)
    event = {"type": "failed", "trial": number, "inputs": planned["inputs"], "reason": str(reason)}
    return event | circumstances(planned.get("disturbances", {}), _planned_time(context, ledger, number))


def withdrawing(ledger: Ledger, number: int, reason: str) -> Event:
    if number not in ledger.results:
        raise ValueError(f"Trial {number} has no result to withdraw.")
    return {"type": "withdrawn", "trial": number, "reason": str(reason)}


def importing(problem: Problem, ledger: Ledger, table: Any) -> list[Event]:
    """A told event for each new row, and an amended one for each that completes an earlier import."""
    imported = (
        trial for trial, event in ledger.results.items() if trial not in ledger.asked and "at" in event
    )
    incomplete = {ledger.results[trial]["at"]: trial for trial in imported if ledger.missing(trial)}
    events, number = [], ledger.next_trial
    for run in past.unseen(ledger, past.read_past_runs(problem, table, ledger.time_kind)):
        if completed := past.waiting_for(ledger, run, incomplete):
            events.append(told(problem, *completed) | {"type": "amended"})
        else:
            events.append(told(problem, number, run))
            number += 1
    return events
