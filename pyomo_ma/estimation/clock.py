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

    - A run without a time is one usual interval after the run before it. So is one whose time is far out of order.
    - Runs with equal times keep their order, and are spread over the time up to the next stamp.
    - Imported runs may have been made in any order. The campaign's own were made in the order of their trials.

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
        times = np.array([*(run.time for run in made), now])
        is_past = np.array([*(run.kind == "past" for run in made), False])
        believed = np.where(out_of_order(times, is_past), np.nan, times)
        return Clock(np.array([run.trial for run in made], dtype=int), believed, is_past)

    def without_wait(self) -> Clock:
        """Return the time line on which the next trial follows the latest run by one usual interval."""
        return self if math.isnan(self.times[-1]) else replace(self, times=np.append(self.times[:-1], np.nan))

    def ages(self, runs: Sequence[Run]) -> Array:
        """Return how many usual intervals each of these runs lies before the next trial."""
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
    timed = np.full(len(times), np.nan)
    timed[is_timed] = _spread(
        (times[is_timed] - times[is_timed].min()) / (usual_interval(times, is_past) or 1.0)
    )
    is_live = is_timed & ~is_past
    if not is_live.any():  # all the entries without a time come after the newest import
        return np.where(is_timed, timed, np.nanmax(timed) + np.cumsum(~is_timed))
    # Count from the latest live run with a time, or back from the first.
    reference = np.maximum.accumulate(np.where(is_live, np.arange(len(times)), np.argmax(is_live)))
    counted = np.cumsum(~is_timed | is_live)
    return np.where(is_timed, timed, timed[reference] + counted - counted[reference])


def _spread(positions: Array) -> Array:
    """Move equal positions apart in their order: by one interval each, or by less if the next stamp is near."""
    order = np.argsort(positions, kind="stable")
    stamps, first, counts = np.unique(positions[order], return_index=True, return_counts=True)
    spacings = np.minimum(np.append(np.diff(stamps), np.inf) / counts, 1.0)
    places_in_stamp = np.arange(len(order)) - np.repeat(first, counts)
    spread = positions.copy()
    spread[order] += places_in_stamp * np.repeat(spacings, counts)
    return spread


def usual_interval(times: Array, is_past: Array) -> float:
    """Return the usual time between the campaign's own runs, or else between the imported ones, or else 0.

    The last entry is the next trial. The wait for it counts as an interval if it is longer than usual.
    """
    is_timed_run = np.append(np.isfinite(times[:-1]), False)
    live, now = times[is_timed_run & ~is_past], times[-1]
    usual = _pace(live) or _pace(times[is_timed_run & is_past])
    if len(live) and now > live.max() + usual:
        usual = _pace(np.append(live, now))
    return usual or _pace(times[np.isfinite(times)])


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

    The most times that agree with the order of the trials are believed, and each other is held against its neighbours
    among those. An imported run is out of order if it lies far after the last entry.

    Args:
        times: The times of the runs in the order of their trials, with NaN for none. The last is the latest trial's.
        is_past: Which entries are imported runs.
    """
    live = np.flatnonzero(np.isfinite(times) & ~is_past)
    rising = live[_longest_rising(times[live])]
    if len(rising) == len(live) and not (times > times[-1]).any():
        return np.zeros(len(times), dtype=bool)
    agreeing = np.where(is_past, times, np.nan)
    agreeing[rising] = times[rising]
    slack = constants.OUT_OF_ORDER * usual_interval(agreeing, is_past)
    earliest = np.fmax.accumulate(np.where(is_past, np.nan, agreeing))
    latest = np.fmin.accumulate(np.where(is_past, np.nan, agreeing)[::-1])[::-1]
    is_misplaced = (times < earliest - slack) | (times > latest + slack)
    return np.where(is_past, times > agreeing[-1] + slack, is_misplaced)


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
