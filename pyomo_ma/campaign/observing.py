"""Take in a trend as it comes, and cut it into runs. The caller holds the loop's lock.

Samples are averaged in batches, which stay *open* until they are recorded with a run. That is the pending trial if
the plant is at its set points, and otherwise a past run.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from pyomo_ma.campaign import asking, results, watch
from pyomo_ma.campaign.batches import MOVED, WIDTH, Batch, Samples, extended, read_samples, with_late_values
from pyomo_ma.campaign.loop import Loop
from pyomo_ma.campaign.measurement import Measurement
from pyomo_ma.campaign.storage.ledger import Event, Ledger
from pyomo_ma.campaign.times import Time, read_time, time_in_numbers, time_like
from pyomo_ma.campaign.trend import (
    LONGEST_GAP,
    Stretch,
    last_closed,
    open_batches,
    posteriors_of,
    recent_levels,
    window,
)
from pyomo_ma.campaign.trial import Trial
from pyomo_ma.estimation.constants import LAG_STEPS
from pyomo_ma.estimation.context import Context
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.auto import Auto

logger = logging.getLogger(__name__)

# Times are in settling times.
ARRIVED = 0.3  # of a trial's move: set points that are so near to its own are taken for them, since an operator rounds
RAMP = 0.5  # the time before that which is counted to the trial
ROUNDED_AWAY = 0.02  # in ranges: a move so short that has not been made after that time is taken as made
PAST_RUN = (0.25, 1.0)  # the shortest and the longest stretch that is made a past run
PAST_MOVE = 0.05  # in ranges: a change of an input or a disturbance that begins a new one
LONGEST_OPEN = 4.0  # for so long, batches stay open although no ask comes
MATURE = 4.0  # after so long, later samples add little to a run's estimate, which is then recorded for good
AT_ONCE = 12  # new runs are estimated together, which leaves most of the window to those before them
HOUR = 3600.0  # seconds
STORED_DIGITS = 3  # of the lags: far finer than they are known

LEFT = "the set points were changed"
UNASKED = "no ask came"


@dataclass(frozen=True)
class Parts:
    """The open batches, in the order of their times.

    Attributes:
        before: Those that came before the pending trial began. They are all of them if it has not.
        ramp: Those on the way to its set points.
        held: Those at its set points.
        after: Those since the plant has left them.
    """

    before: Sequence[Batch]
    ramp: Sequence[Batch] = ()
    held: Sequence[Batch] = ()
    after: Sequence[Batch] = ()


def observe(loop: Loop, table: Any) -> None:
    """Record the samples of a user's table."""
    ledger = loop.ledger
    if not ledger.trend:
        raise ValueError(
            "observe needs to know roughly how long the plant takes to settle. Give it as Campaign(..., settling=), "
            "which also works for a stored campaign. Nothing has changed."
        )
    problem, settling = loop.problem, ledger.trend["settling"]
    samples = read_samples(problem, table, _time_kind(ledger))
    if samples.newest is None:
        return
    _amend_with_late_values(loop, samples)
    closed = last_closed(ledger)
    batches = with_late_values(open_batches(ledger), samples, closed.last if closed else -np.inf)
    batches = extended(batches, closed, samples, problem.region.span, settling)
    if not batches:
        return
    loop.journal.save_trend(ledger.trend | {"open": batches, "like": samples.newest})

    if _length(batches, settling) > LONGEST_OPEN:
        parts = _parts(problem, ledger)
        is_over = parts.after or _length(parts.held, settling) > LONGEST_OPEN
        if is_over:
            _end_trial(loop, parts, LEFT if parts.after else UNASKED)
        # The last piece may still grow.
        parts = _parts(problem, ledger)
        _record_past(loop, _pieces(problem, parts.before, settling)[: None if parts.held else -1])
        loop.journal.save_trend(ledger.trend | {"open": open_batches(ledger)})


def ask(loop: Loop, disturbances: Mapping[str, float], time: Any, thorough: bool = True) -> Trial:
    """Return the pending trial while it should go on, and otherwise record its run and return the next.

    The arguments are those of `asking.ask`, but the `time` is as the user gave it, or else the newest sample's.
    """
    ledger, settling = loop.ledger, loop.ledger.trend["settling"]
    newest = next(reversed(open_batches(ledger)), last_closed(ledger))
    now = read_time(time, _time_kind(ledger))
    if now is None and newest:
        now = time_like(ledger.trend["like"], newest.last)
    levels = dict(disturbances) | recent_levels(loop.problem, ledger, time_in_numbers(now))

    if not ledger.asked:  # the plant may have been at the start for long enough already
        asking.ask(loop, levels, now)
    end_if_due(loop)
    parts = _parts(loop.problem, ledger)
    if parts.held:
        return ledger.trial(ledger.pending_id or 0)
    if ledger.pending_id is None:
        _record_past(loop, _pieces(loop.problem, parts.before, settling)[:-1])
    # A trial that waits for the plant keeps its time for a while, or each ask would add an event.
    is_recent = abs(time_in_numbers(now) - time_in_numbers(ledger.pending_time)) < LONGEST_OPEN * settling
    return asking.ask(loop, levels, None if is_recent else now, thorough)


def end_if_due(loop: Loop) -> bool:
    """Record the pending trial's run if it has begun and should end now. Return whether it has ended."""
    parts = _parts(loop.problem, loop.ledger)
    reason = _reason_to_end(loop, parts) if parts.held else None
    if reason:
        _end_trial(loop, parts, reason)
    return bool(reason)


def _time_kind(ledger: Ledger) -> type:
    return str if ledger.trend["is_dated"] else float


def _length(batches: Sequence[Batch], settling: float) -> float:
    """Return the time that these batches span, in settling times."""
    return (batches[-1].last - batches[0].first) / settling if batches else 0.0


def _parts(problem: Problem, ledger: Ledger) -> Parts:
    """Return the open batches, divided by where the pending trial lies among them."""
    batches, settling = open_batches(ledger), ledger.trend["settling"]
    if ledger.pending_id is None or not batches:
        return Parts(batches)
    asked, region = ledger.asked[ledger.pending_id], problem.region
    origin = last_closed(ledger) or batches[0]
    inputs = np.array([batch.coordinates[: len(problem.inputs)] for batch in [origin, *batches]])
    moved, *distances = np.linalg.norm((inputs - asked["inputs"]) / region.span, axis=1)
    asked_at = time_in_numbers(asked.get("at"))
    is_there = np.array(distances) <= max(MOVED, ARRIVED * moved)
    if not is_there.any() and batches[-1].last > asked_at + RAMP * settling:
        is_there = np.array(distances) <= ROUNDED_AWAY

    # A plant that was there before the ask gives the trial only its latest settling time.
    is_there &= ~np.less([batch.last for batch in batches], asked_at - watch.LONGEST_WAIT * settling)
    for there, group in groupby(range(len(batches)), is_there.__getitem__):
        places = list(group)
        first, end = places[0], places[-1] + 1
        is_before_ask = batches[end - 1].last <= asked_at
        if there and (end == len(batches) or not is_before_ask):
            begins = sum(batch.last < batches[first].first - RAMP * settling for batch in batches)
            return Parts(batches[:begins], batches[begins:first], batches[first:end], batches[end:])
    return Parts(batches)


def _coordinates(problem: Problem, batches: Sequence[Batch]) -> Array:
    """Return the inputs that held in most of these batches, followed by their mean disturbances."""
    inputs, disturbances = np.split(
        np.array([batch.coordinates for batch in batches]), [len(problem.inputs)], axis=1
    )
    changes = np.average(
        disturbances - disturbances[-1], axis=0, weights=[batch.samples for batch in batches]
    )
    return np.append(np.median(inputs, axis=0), disturbances[-1] + changes)


def _reason_to_end(loop: Loop, parts: Parts) -> str | None:
    """Return why the pending trial, which has begun, should end now, or None."""
    if parts.after:
        return LEFT
    ledger, context = loop.ledger, results.context_now(loop)
    problem, number, settling = context.problem, ledger.pending_id or 0, ledger.trend["settling"]
    if not problem.region.admits(np.array(ledger.asked[number]["inputs"])):
        return "outside the new bounds"
    earlier = [*parts.before, *parts.ramp]
    own = Stretch.simulated(problem, number, [*earlier, *parts.held], _coordinates(problem, parts.held))
    elapsed = _duration(parts.held, earlier[-1] if earlier else last_closed(ledger), settling) / settling
    # Other schemes take each run for exact. A plant that is held needs no new trial, unless a disturbance may move.
    status = ledger.asked[number]["status"]
    is_held = status == Status.RETURNING.name or (
        status == Status.CONVERGED.name and not problem.disturbances
    )
    return watch.reason_to_end(context, ledger, own, elapsed, is_held or not isinstance(loop.scheme, Auto))


def _duration(batches: Sequence[Batch], previous: Batch | None, settling: float) -> float:
    """Return the time that these batches cover. That begins with the `previous` sample, unless there was a gap."""
    first = batches[0].first
    return batches[-1].last - (first if previous is None else max(previous.last, first - WIDTH * settling))


def _end_trial(loop: Loop, parts: Parts, reason: str) -> None:
    """Record the pending trial's run, after any past runs that came before it."""
    ledger, number = loop.ledger, loop.ledger.pending_id or 0
    _record_past(loop, _pieces(loop.problem, parts.before, ledger.trend["settling"]))
    context = results.context_now(loop)
    own = Stretch.simulated(
        context.problem, number, [*parts.ramp, *parts.held], _coordinates(context.problem, parts.held)
    )
    fields: Event = {"ended": reason}
    if reason.startswith(watch.HEADING_OVER):
        logger.warning("Trial %d is ended early, since the plant is %s.", number, reason)
        fields["alarm"] = True
    _record(loop, context, [own], fields)


def _pieces(problem: Problem, batches: Sequence[Batch], settling: float) -> list[list[Batch]]:
    """Cut batches that belong to no trial into stretches in which little changes."""
    span = np.append(problem.region.span, problem.disturbance_span)
    shortest, longest = PAST_RUN
    pieces: list[list[Batch]] = []
    for batch in batches:
        if pieces:
            length = (batch.first - pieces[-1][0].first) / settling
            has_moved = (
                np.abs(np.subtract(batch.coordinates, pieces[-1][0].coordinates)) > PAST_MOVE * span
            ).any()
        if not pieces or length >= (shortest if has_moved else longest):
            pieces.append([])
        pieces[-1].append(batch)
    return pieces


def _record_past(loop: Loop, pieces: Sequence[Sequence[Batch]]) -> None:
    """Record each piece as a past run. Those on either side of a long gap are estimated apart."""
    ledger = loop.ledger
    gap = LONGEST_GAP * ledger.trend["settling"]
    groups: list[list[Sequence[Batch]]] = []
    for piece in pieces:
        if not groups or len(groups[-1]) == AT_ONCE or piece[0].first - groups[-1][-1][-1].last > gap:
            groups.append([])
        groups[-1].append(piece)
    for group in groups:
        context = results.context_now(loop)
        stretches = [
            Stretch.simulated(
                context.problem, ledger.next_trial + k, piece, _coordinates(context.problem, piece)
            )
            for k, piece in enumerate(group)
        ]
        _record(loop, context, stretches, {})


def _record(loop: Loop, context: Context, new: Sequence[Stretch], fields: Event) -> None:
    """Learn the lags anew, and record the `new` runs with their estimated steady states and these further fields.

    An earlier run whose estimate has matured is amended with it.
    """
    ledger, problem = loop.ledger, context.problem
    stretches = window(problem, ledger, context.runs, new)
    posteriors = posteriors_of(problem, ledger, stretches, LAG_STEPS)
    steady, deviations = np.full((2, len(problem.outputs), len(stretches)), np.nan)
    for output, posterior in posteriors.items():
        steady[output], deviations[output] = posterior.steady, posterior.own_deviations

    events = []
    settling, previous = ledger.trend["settling"], last_closed(ledger)
    matured = new[-1].batches[-1].last - MATURE * settling
    for stretch, outputs, noise in zip(stretches, steady.T, deviations.T):
        is_estimated = stretch.is_measured & np.isfinite(outputs)
        stage = {"estimated": "finally" if stretch.batches[-1].last < matured else "so far"}
        if stretch in new:
            measurement = _unmeasured(context, ledger, stretch)
        elif ledger.results[stretch.trial]["estimated"] != stage["estimated"] == "finally":
            measurement = Measurement.of(ledger.results[stretch.trial], {})
        else:
            continue
        measurement = replace(
            measurement,
            outputs=np.where(is_estimated, outputs, measurement.outputs),
            noise=np.where(is_estimated, noise, measurement.noise),
        )
        if stretch in new:
            event = results.told_event(context, ledger, stretch.trial, measurement) | fields
            duration = _duration(stretch.batches, previous, settling) / (
                HOUR if ledger.trend["is_dated"] else 1
            )
            events.append(event | stage | {"batches": stretch.batches, "duration": duration})
            previous = stretch.batches[-1]
        else:
            events.append(results.amended_event(problem, ledger, stretch.trial, measurement) | stage)
    events[-1]["lags"] = {
        problem.outputs[output]: [
            [float(f"{value:.{STORED_DIGITS}g}") for value in part] for part in vars(posterior.lags).values()
        ]
        for output, posterior in posteriors.items()
    }
    results.record_measured(loop, context, events)


def _unmeasured(context: Context, ledger: Ledger, stretch: Stretch) -> Measurement:
    """Return a stretch's set points, conditions and times as a measurement that has no outputs yet."""
    problem = context.problem
    inputs, disturbances = np.split(stretch.coordinates, [len(problem.inputs)])
    nothing = np.full(len(problem.outputs), np.nan)
    times: list[Time] = [
        time_like(ledger.trend["like"], time) for time in (stretch.batches[-1].last, stretch.batches[0].first)
    ]
    conditions = problem.conditions_on_model | dict(zip(problem.disturbances, disturbances.tolist()))
    parameters = context.memory.parameters if context.estimates_unmeasured else None
    return Measurement(inputs, nothing, nothing, conditions, times[0], times[1], parameters)


def _amend_with_late_values(loop: Loop, samples: Samples) -> None:
    """Amend each recorded run for which the samples have values that its batches lack."""
    ledger, events = loop.ledger, []
    closed = last_closed(ledger)
    if closed is None or samples.times[0] > closed.last:
        return
    context = results.context_now(loop)
    after = next(iter(ledger.batches.values()))[0][0]
    if too_early := int((samples.times < after).sum()):
        logger.warning(
            "%d samples are older than the campaign's first, and are not used. Give a trend in the order of its times.",
            too_early,
        )
    after = np.nextafter(after, -np.inf)
    for trial, rows in ledger.batches.items():
        batches = [Batch(*row) for row in rows] if rows[-1][1] >= samples.times[0] else []
        filled = with_late_values(batches, samples, after)
        after = rows[-1][1]
        if filled != batches and "estimated" in ledger.results.get(trial, {}):
            before = Measurement.of(ledger.results[trial], {})
            # Until the run is estimated again, an output that it lacked has the last value that was sampled in it.
            outputs = before.outputs
            for batch in reversed(filled):
                outputs = np.where(
                    np.isnan(outputs) & np.array(batch.counts, dtype=bool), batch.values, outputs
                )
            event = results.amended_event(context.problem, ledger, trial, replace(before, outputs=outputs))
            events.append(event | {"batches": filled, "estimated": "so far"})
    results.record_measured(loop, context, events)
