"""How old each run is. Ages are in usual intervals between runs, so that the unit of time does not matter."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Clock:
    """The runs and then the next trial on one time line.

    - Runs with equal times keep their order, and are spread over the time up to the next stamp.
    - A run without a time counts as having the latest time before it. So does one whose time is far out of order.
    - Imported runs may have been made in any order. Those without a time come before the campaign's own timed runs.

    Attributes:
        trials: The runs' numbers, rising.
        times: Their times and then that of the next trial, in any one unit. Each is NaN unless it is believed.
        is_past: Which of those entries are imported runs.
    """

    trials: Array
    times: Array
    is_past: Array

    @staticmethod
    def of(runs: Sequence[Run], now: float) -> Clock:
        """Return the time line of these runs and of a next trial at the time `now`, which may be NaN."""
        made = [run for run in runs if run.kind != "past" or run.outcome != "withdrawn"]
        times = np.array([run.time for run in made] + [now])
        is_past = np.array([run.kind == "past" for run in made] + [False])
        believed = np.where(out_of_order(times, is_past), np.nan, times)
        return Clock(np.array([run.trial for run in made], dtype=int), believed, is_past)

    def without_wait(self) -> Clock:
        """Return the time line on which the next trial follows the latest run by one usual interval."""
        return self if math.isnan(self.times[-1]) else replace(self, times=np.append(self.times[:-1], np.nan))

    def ages(self, runs: Sequence[Run]) -> Array:
        """Return how many usual intervals each of these runs lies before the next trial, or the newest run if later."""
        return self._ages[np.searchsorted(self.trials, [run.trial for run in runs])]

    @cached_property
    def _ages(self) -> Array:
        positions = _positions(self.times, self.is_past)
        return positions.max() - positions[:-1]


def _positions(times: Array, is_past: Array) -> Array:
    """Return each entry's place on the time line, in usual intervals from any origin."""
    is_timed = np.isfinite(times)
    if not is_timed.any():
        return np.arange(len(times), dtype=float)
    is_timed_own = is_timed & ~is_past
    first = np.argmax(is_timed_own if is_timed_own.any() else is_timed)
    # These have no earlier time to go by, so they are counted back from the first.
    is_early = ~is_timed & ((np.arange(len(times)) < first) | (is_past & is_timed_own.any()))
    stamps = np.where(is_timed, times, np.fmax.accumulate(times))[~is_early]
    interval = _usual_interval(stamps, is_past[~is_early]) or 1.0
    positions = np.empty(len(times))
    positions[~is_early] = _spread((stamps - stamps.min()) / interval)
    positions[is_early] = positions[first] - np.arange(is_early.sum(), 0, -1)
    return positions


def _spread(positions: Array) -> Array:
    """Move equal positions apart in their order: by one interval each, or by less if the next stamp is near."""
    order = np.argsort(positions, kind="stable")
    stamps, first, counts = np.unique(positions[order], return_index=True, return_counts=True)
    spacings = np.minimum(np.append(np.diff(stamps), np.inf) / counts, 1.0)
    places_in_stamp = np.arange(len(order)) - np.repeat(first, counts)
    spread = positions.copy()
    spread[order] += places_in_stamp * np.repeat(spacings, counts)
    return spread


def _usual_interval(times: Array, is_past: Array) -> float:
    """Return the usual time between the campaign's own runs, or else between the imported ones, or else 0.

    All entries have a time, and the last is the next trial. The wait for it counts as an interval if it is longer
    than usual.
    """
    live, now = times[:-1][~is_past[:-1]], times[-1]
    usual = _pace(live) or _pace(times[is_past])
    if len(live) and now > live.max() + usual:
        usual = _pace(np.append(live, now))
    return usual or _pace(times)


def _pace(times: Array) -> float:
    """Return the time per run over the latest intervals, or 0 if all the times are equal.

    The longest interval may be a shutdown, which should not count, or the first of many nights, which should. So
    the pace is the geometric mean of the means with and without it. Once a pause has recurred, those nearly agree.
    """
    stamps, counts = np.unique(times, return_counts=True)
    intervals = np.diff(stamps)[-constants.INTERVALS :]
    runs = counts[:-1][-constants.INTERVALS :]
    if not len(intervals):
        return 0.0
    is_shorter = (np.arange(len(intervals)) != np.argmax(intervals)) | (len(intervals) == 1)
    with_longest = intervals.sum() / runs.sum()
    without_longest = intervals[is_shorter].sum() / runs[is_shorter].sum()
    return math.sqrt(with_longest * without_longest)


def out_of_order(times: Array, is_past: Array) -> Array:
    """Return which entries have a time that is far from where their order puts them.

    The campaign's own times must rise with its trials, and no import can be later than a run that follows it. The most
    times that agree with this are believed. Each other is held against its two neighbours among those.

    Args:
        times: The times in the order of the trials, with NaN for none.
        is_past: Which entries are imported runs.
    """
    places = np.arange(len(times))
    is_timed_own = np.isfinite(times) & ~is_past
    last_own = np.maximum.accumulate(np.where(is_timed_own, places, -1))
    # An import that is older than the run before it contradicts nothing. The others are put in order of time.
    is_history = is_past & (last_own >= 0) & (times < times[last_own])
    order = np.lexsort((times, is_past, last_own))
    order = order[(np.isfinite(times) & ~is_history)[order]]
    sequence = times[order]
    rising = _longest_rising(sequence)
    is_out = np.zeros(len(times), dtype=bool)
    if len(rising) < len(order):
        believed = np.where(np.isin(np.arange(len(order)), rising), sequence, np.nan)
        earliest = np.fmax.accumulate(believed)
        latest = np.fmin.accumulate(believed[::-1])[::-1]
        slack = constants.OUT_OF_ORDER * _pace(sequence[rising])
        is_out[order] = (sequence < earliest - slack) | (sequence > latest + slack)
    return is_out


def _longest_rising(values: Array) -> Array:
    """Return the places of a longest subsequence that never falls, by patience sorting.

    It ends as low and begins as high as it can, so that a wild value at either end is the one that is left out.
    """
    if (np.diff(values) >= 0).all():
        return np.arange(len(values))
    ends: list[float] = []  # for each length, the lowest last value of such a subsequence
    last_places: list[int] = []
    predecessors = []
    for place, value in enumerate(values.tolist()):
        length = bisect_right(ends, value)
        predecessors.append(last_places[length - 1] if length else -1)
        ends[length : length + 1] = [value]
        last_places[length : length + 1] = [place]
    places = [last_places[-1]]
    while predecessors[places[-1]] >= 0:
        places.append(predecessors[places[-1]])
    if len(places) > 1:
        before_second = values[: places[-2]]
        places[-1] = int(np.argmax(np.where(before_second <= values[places[-2]], before_second, -np.inf)))
    return np.array(places[::-1])
