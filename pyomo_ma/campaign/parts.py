"""Find the pending trial among the open batches of a trend, and cut the others into past runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from pyomo_ma.campaign.batches import MOVED, WIDTH, Batch
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.campaign.times import time_in_numbers
from pyomo_ma.campaign.trend import LONGEST_GAP, last_closed, open_batches
from pyomo_ma.campaign.watch import LONGEST_WAIT
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.problem import Problem

# Times are in settling times.
ARRIVED = 0.3  # of a trial's move: set points that are so near to its own are taken for them, since an operator rounds
RAMP = 0.5  # the time before that which is counted to the trial
ROUNDED_AWAY = 0.05  # in ranges: a move so short that has not been made after that time is taken as made
PAST_RUN = (0.25, 1.0)  # the shortest and the longest stretch that is made a past run
PAST_MOVE = 0.05  # in ranges: a change of an input or a disturbance that begins a new one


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


def parts_of(problem: Problem, ledger: Ledger) -> Parts:
    """Return the open batches, divided by where the pending trial lies among them."""
    batches, settling = open_batches(ledger), ledger.trend["settling"]
    if ledger.pending_id is None or not batches:
        return Parts(batches)
    asked_at = time_in_numbers(ledger.asked[ledger.pending_id].get("at"))
    is_there = _are_at_trial(problem, ledger, batches, asked_at)

    # A plant that was there before the ask gives the trial only its latest settling time.
    is_there &= ~np.less([batch.last for batch in batches], asked_at - LONGEST_WAIT * settling)
    for there, group in groupby(range(len(batches)), is_there.__getitem__):
        places = list(group)
        first, end = places[0], places[-1] + 1
        is_before_ask = batches[end - 1].last <= asked_at
        if there and (end == len(batches) or not is_before_ask):
            ramp_began = np.fmax(batches[first].first - RAMP * settling, asked_at)
            begins = sum(batch.last <= ramp_began for batch in batches[:first])
            return Parts(batches[:begins], batches[begins:first], batches[first:end], batches[end:])
    return Parts(batches)


def _are_at_trial(problem: Problem, ledger: Ledger, batches: Sequence[Batch], asked_at: float) -> Array:
    """Return which of the open batches are at the pending trial's set points, or at those that stand in for them."""
    span = problem.region.span
    inputs = np.array([batch.coordinates[: len(span)] for batch in batches]) / span
    asked = np.array(ledger.asked[ledger.pending_id or 0]["inputs"]) / span
    before_ask = [last_closed(ledger) or batches[0], *(batch for batch in batches if batch.last <= asked_at)]
    origin = np.array(before_ask[-1].coordinates[: len(span)]) / span

    distances = np.linalg.norm(inputs - asked, axis=1)
    is_there = distances <= max(MOVED, ARRIVED * np.linalg.norm(origin - asked))
    if is_there[len(before_ask) - 1 :].any() or is_there[-1]:
        return is_there
    # The plant may have moved and stopped short, as when the control system clamps an input.
    is_as_now = np.linalg.norm(inputs - inputs[-1], axis=1) <= MOVED
    if is_as_now[-2:].sum() == 2 and np.linalg.norm(inputs[-1] - origin) > MOVED:
        return is_as_now
    is_overdue = batches[-1].last > asked_at + RAMP * ledger.trend["settling"]
    return is_overdue & (distances <= ROUNDED_AWAY)


def coordinates_in(problem: Problem, batches: Sequence[Batch]) -> Array:
    """Return the inputs that held in most of these batches, followed by their mean disturbances."""
    inputs, disturbances = np.split(
        np.array([batch.coordinates for batch in batches]), [len(problem.inputs)], axis=1
    )
    changes = np.average(
        disturbances - disturbances[-1], axis=0, weights=[batch.samples for batch in batches]
    )
    return np.append(np.median(inputs, axis=0), disturbances[-1] + changes)


def duration_of(batches: Sequence[Batch], previous: Batch | None, settling: float) -> float:
    """Return the time that these batches cover since the `previous` one, without any long gap."""
    first = batches[0].first
    begins = first if previous is None else max(previous.last, first - WIDTH * settling)
    intervals = np.diff([begins, *(batch.last for batch in batches)])
    return float(intervals[intervals <= LONGEST_GAP * settling].sum())


def pieces(problem: Problem, batches: Sequence[Batch], settling: float) -> list[list[Batch]]:
    """Cut batches that belong to no trial into stretches in which little changes."""
    span = np.append(problem.region.span, problem.disturbance_span)
    shortest, longest = PAST_RUN
    found: list[list[Batch]] = []
    for batch in batches:
        if found:
            length = (batch.first - found[-1][0].first) / settling
            has_moved = (
                np.abs(np.subtract(batch.coordinates, found[-1][0].coordinates)) > PAST_MOVE * span
            ).any()
        if not found or length >= (shortest if has_moved else longest):
            found.append([])
        found[-1].append(batch)
    return found
