"""Take in a trend as it comes, and cut it into runs. The caller holds the loop's lock.

Samples are averaged in batches, which stay *open* until they are recorded with a run. That is the pending trial if
the plant is at its set points, and otherwise a past run.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from pyomo_ma.campaign import asking, results, watch
from pyomo_ma.campaign.batches import ROUNDING, Batch, Samples, extended, read_samples, with_late_values
from pyomo_ma.campaign.loop import Loop
from pyomo_ma.campaign.measurement import Measurement
from pyomo_ma.campaign.parts import ROUNDED_AWAY, Parts, coordinates_in, duration_of, parts_of, pieces
from pyomo_ma.campaign.storage.ledger import Event, Ledger
from pyomo_ma.campaign.storage.shown import HEADING_OVER, shown_reason
from pyomo_ma.campaign.times import Time, read_time, time_in_numbers, time_like
from pyomo_ma.campaign.trend import (
    LONGEST_GAP,
    Stretch,
    last_closed,
    newest_batch,
    open_batches,
    posteriors_of,
    recent_levels,
    window,
)
from pyomo_ma.estimation.constants import LAG_STEPS
from pyomo_ma.estimation.context import Context
from pyomo_ma.schemes.auto import Auto
from pyomo_ma.validation import listing

logger = logging.getLogger(__name__)

# Times are in settling times.
LONGEST_OPEN = 4.0  # for so long, batches stay open although no ask comes
STRAY = 10.0  # a lone sample that is so far ahead of all others may have a wrong time
MATURE = 4.0  # after so long, later samples add little to a run's estimate, which is then recorded for good
AT_ONCE = 12  # new runs are estimated together, which leaves most of the window to those before them
HOUR = 3600.0  # seconds
STORED_DIGITS = 3  # of the lags: far finer than they are known

LEFT = "the set points were changed"
UNASKED = "no ask came"


def observe(loop: Loop, table: Any) -> None:
    """Record the samples of a user's table."""
    ledger = loop.ledger
    if not ledger.trend:
        raise ValueError(
            "observe needs to know roughly how long the plant takes to settle. Give it as Campaign(..., settling=), "
            "which also works for a stored campaign. Nothing has changed."
        )
    problem, settling = loop.problem, ledger.trend["settling"]
    samples = read_samples(problem, table, ledger.next_time_kind)
    samples = _without_stray(loop, samples)
    if not len(samples.times):
        return
    _amend_with_late_values(loop, samples)
    closed = last_closed(ledger)
    batches = with_late_values(open_batches(ledger), samples, closed.last if closed else -np.inf)
    batches = extended(batches, closed, samples, problem.region.span, settling)
    if not batches:
        columns = zip(problem.labels.names([*problem.inputs, *problem.disturbances]), samples.coordinates.T)
        if closed is None and (names := listing(name for name, cells in columns if np.isnan(cells).all())):
            message = f"No sample has had a value of {names} yet. Samples are not used until one has."
            loop.warn_once(message, message)
        return
    loop.journal.save_trend(ledger.trend | {"open": batches, "like": samples.newest})

    if _length(batches, settling) > LONGEST_OPEN:
        parts = parts_of(problem, ledger)
        is_over = parts.after or _length(parts.held, settling) > LONGEST_OPEN
        if is_over:
            _end_trial(loop, parts, LEFT if parts.after else UNASKED)
        # The last piece may still grow.
        parts = parts_of(problem, ledger)
        _record_past(loop, pieces(problem, parts.before, settling)[: None if parts.held else -1])
        loop.journal.save_trend(ledger.trend | {"open": open_batches(ledger)})


def _without_stray(loop: Loop, samples: Samples) -> Samples:
    """Return the samples without the newest, if it lies alone far ahead of all others, as with a mistyped year.

    Every true sample after it would count as old. After a real shutdown, the next sample confirms the gap.
    """
    ledger, times = loop.ledger, samples.times
    newest = newest_batch(ledger)
    known = np.append(times, [newest.last if newest else np.nan, ledger.trend.get("stray", np.nan)])
    earlier = known[known < times.max(initial=-np.inf)]
    far = STRAY * ledger.trend["settling"]
    if newest and len(times) and times[-1] < newest.last - far:
        message = (
            "These samples are far older than the trend's newest, so they can only fill in missing outputs."
        )
        loop.warn_once(message, message)
    if not len(earlier) or times[-1] - earlier.max() <= far or (newest and times[-1] <= newest.last):
        return samples
    logger.warning("The sample of %s lies far ahead of all others, and is passed over.", samples.newest)
    loop.journal.save_trend(ledger.trend | {"stray": times[-1]})
    kept = times < times[-1]
    return replace(
        samples, times=times[kept], coordinates=samples.coordinates[kept], values=samples.values[kept]
    )


def ask(loop: Loop, disturbances: Mapping[str, float], time: Any, thorough: bool = True) -> int:
    """Return the pending trial's number while it should go on, and otherwise record its run and return the next.

    The arguments are those of `asking.ask`, but the `time` is as the user gave it, or else the newest sample's.
    """
    ledger, settling = loop.ledger, loop.ledger.trend["settling"]
    newest = newest_batch(ledger)
    now = read_time(time, ledger.next_time_kind)
    if now is None and newest:
        now = time_like(ledger.trend["like"], newest.last)
    levels = dict(disturbances) | recent_levels(loop.problem, ledger, time_in_numbers(now))

    if not ledger.asked:  # the plant may have been at the start for long enough already
        asking.ask(loop, levels, now)
    end_if_due(loop)
    # What came before a pending trial's ask can be no part of its ramp.
    asked_at = time_in_numbers(ledger.pending_time)
    earlier = pieces(loop.problem, parts_of(loop.problem, ledger).before, settling)[:-1]
    _record_past(loop, [piece for piece in earlier if not piece[-1].last > asked_at])
    if parts_of(loop.problem, ledger).held:
        return ledger.pending_id or 0
    if newest and newest.last > asked_at + watch.LONGEST_WAIT * settling:
        message = (
            f"The samples have not shown the set points of trial {ledger.pending_id} for a whole settling time. "
            "Until they do, no limit is watched. If the plant cannot take them, declare its bounds or `resolution`."
        )
        loop.warn_once(message, message)
    # A trial that waits for the plant keeps its time for a while, or each ask would add an event.
    is_recent = abs(time_in_numbers(now) - asked_at) < LONGEST_OPEN * settling
    return asking.ask(loop, levels, None if is_recent else now, thorough)


def end_if_due(loop: Loop) -> bool:
    """Record the pending trial's run if it has begun and should end now. Return whether it has ended."""
    parts = parts_of(loop.problem, loop.ledger)
    reason = _reason_to_end(loop, parts) if parts.held else None
    if reason:
        _end_trial(loop, parts, reason)
    return bool(reason)


def _length(batches: Sequence[Batch], settling: float) -> float:
    """Return the time that these batches span, in settling times."""
    return (batches[-1].last - batches[0].first) / settling if batches else 0.0


def _reason_to_end(loop: Loop, parts: Parts) -> str | None:
    """Return why the pending trial, which has begun, should end now, or None."""
    if parts.after:
        return LEFT
    ledger, context = loop.ledger, results.context_now(loop)
    problem, number, settling = context.problem, ledger.pending_id or 0, ledger.trend["settling"]
    if not problem.region.admits(np.array(ledger.asked[number]["inputs"])):
        return "outside the new bounds"
    earlier = [*parts.before, *parts.ramp]
    own = Stretch.simulated(problem, number, [*earlier, *parts.held], coordinates_in(problem, parts.held))
    elapsed = duration_of(parts.held, earlier[-1] if earlier else last_closed(ledger), settling) / settling
    may_hurry = isinstance(loop.scheme, Auto)  # other schemes take each run for exact
    return watch.reason_to_end(context, ledger, own, elapsed * (1 + ROUNDING), may_hurry)


def _end_trial(loop: Loop, parts: Parts, reason: str) -> None:
    """Record the pending trial's run, after any past runs that came before it."""
    ledger, number = loop.ledger, loop.ledger.pending_id or 0
    _record_past(loop, pieces(loop.problem, parts.before, ledger.trend["settling"]))
    context = results.context_now(loop)
    own = Stretch.simulated(
        context.problem, number, [*parts.ramp, *parts.held], coordinates_in(context.problem, parts.held)
    )
    applied = own.coordinates[: len(context.problem.inputs)]
    is_off = np.abs(applied - ledger.asked[number]["inputs"]) > ROUNDED_AWAY * context.problem.region.span
    if names := listing(compress(ledger.labels.names(context.problem.inputs), is_off)):
        loop.warn_once(
            f"not applied: {names}",
            f"The plant did not take the value of {names} that trial {number} asked for, so the run is recorded where "
            "it was made. If the plant cannot go there, narrow the bounds.",
        )
    fields: Event = {"ended": reason}
    if reason.startswith(HEADING_OVER):
        logger.warning(
            "Trial %d is ended early, since the plant is %s.", number, shown_reason(ledger.labels, reason)
        )
        fields["alarm"] = True
    _record(loop, context, [own], fields)


def _record_past(loop: Loop, past: Sequence[Sequence[Batch]]) -> None:
    """Record each piece as a past run. Those on either side of a long gap are estimated apart."""
    ledger = loop.ledger
    gap = LONGEST_GAP * ledger.trend["settling"]
    groups: list[list[Sequence[Batch]]] = []
    for piece in past:
        if not groups or len(groups[-1]) == AT_ONCE or piece[0].first - groups[-1][-1][-1].last > gap:
            groups.append([])
        groups[-1].append(piece)
    for group in groups:
        context = results.context_now(loop)
        stretches = [
            Stretch.simulated(
                context.problem, ledger.next_trial + k, piece, coordinates_in(context.problem, piece)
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
            duration = duration_of(stretch.batches, previous, settling) / (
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
