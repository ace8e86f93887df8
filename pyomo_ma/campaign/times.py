"""Read the times that a user gives, and point out one that is probably mistyped."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.estimation.clock import out_of_order
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.validation import is_finite, listing

Time = float | str | None  # as the ledger holds it: a number, a date in ISO form, or none

# Times the longest other interval: a weekend after runs every quarter of an hour is less, and a wrong year is more.
FAR_APART = 300.0
ENOUGH_INTERVALS = 3  # other ones, before anything can be called far
_REMEDY = "If a time was mistyped, ask again, or withdraw the run and tell it with the right time."


@dataclass(frozen=True)
class TimeDoubt:
    """A warning about new times. Unless one of them is `out_of_order`, they may well be right, as after a shutdown."""

    message: str
    out_of_order: bool = False


def read_time(given: Any, kind: type | None) -> Time:
    """Return a user's time as the ledger holds it. `kind` is the type of the times so far, which it must share."""
    if given is None:
        return None
    if isinstance(given, np.datetime64):
        given = pd.Timestamp(given)
    if is_finite(given):
        time: float | str = float(given)
    elif isinstance(given, date) and given is not pd.NaT:
        time = _in_iso_form(given)
    else:
        raise ValueError(f"time must be a finite number or a datetime, not {given!r}. Nothing has changed.")
    if kind not in (None, type(time)):
        raise ValueError(
            f"time: this campaign's times are {'numbers' if kind is float else 'datetimes'}, and {given!r} is not. "
            "Give one of the same kind; nothing has changed."
        )
    return time


def _in_iso_form(given: date) -> str:
    """Return a date to the microsecond, as text that names one instant also in the hour that repeats in autumn."""
    if isinstance(given, pd.Timestamp) and given.nanosecond:
        # Rounding by the clock on the wall would be ambiguous in that hour.
        given = given + pd.Timedelta(given.nanosecond).round("us") - pd.Timedelta(given.nanosecond)
    if not isinstance(given, datetime):
        given = datetime(given.year, given.month, given.day)
    text = given.isoformat()
    if given.tzinfo is None and given.fold:  # the second pass of a local hour needs its offset
        first_pass = datetime.fromisoformat(text)
        second_pass = first_pass.replace(fold=1)
        if second_pass.timestamp() != first_pass.timestamp():
            return second_pass.astimezone().isoformat()
    return text


def time_in_numbers(time: Time) -> float:
    """Return a number as it is, a date in seconds, and NaN for no time. A date without a zone is local time."""
    if not isinstance(time, str):
        return math.nan if time is None else time
    moment = datetime.fromisoformat(time)
    try:
        return moment.timestamp()
    except (OverflowError, OSError, ValueError):  # the system has no local time for so distant a year
        return moment.replace(tzinfo=timezone.utc).timestamp()


def time_like(example: Time, number: float) -> Time:
    """Return a result of `time_in_numbers` as the ledger holds it, in the kind and the time zone of the `example`."""
    if not isinstance(example, str):
        return number
    return _in_iso_form(datetime.fromtimestamp(number, datetime.fromisoformat(example).tzinfo))


def read_settling(given: Any) -> dict[str, Any]:
    """Return a user's settling time as entries of `Ledger.trend`. A duration is in seconds, and goes with dates."""
    is_dated = isinstance(given, timedelta | np.timedelta64)
    settling = pd.Timedelta(given).total_seconds() if is_dated else given
    if not (is_finite(settling) and settling > 0):
        raise ValueError(f"settling must be a positive number or a timedelta, not {given!r}.")
    return {"settling": float(settling), "is_dated": is_dated}


def doubt_of_times(runs: Sequence[Run], new: Mapping[int, Time], are_past: bool = False) -> TimeDoubt | None:
    """Return a warning if new times are far out of order, or far from all the others, and otherwise None.

    Args:
        runs: The finished runs.
        new: The new times, by their trials.
        are_past: Whether those trials are imported runs.
    """
    if all(time is None for time in new.values()):
        return None
    entries = {run.trial: (run.time, run.kind == "past") for run in runs}
    entries |= {trial: (time_in_numbers(time), are_past) for trial, time in new.items()}
    trials = np.array(sorted(entries))
    times = np.array([entries[trial][0] for trial in trials.tolist()])
    is_past = np.array([entries[trial][1] for trial in trials.tolist()])
    is_new = np.isin(trials, list(new))

    known_times = np.where(is_new, np.nan, times)
    if not are_past:
        is_misplaced = out_of_order(times, is_past) & ~out_of_order(known_times, is_past)
        if is_misplaced.any():
            return TimeDoubt(
                f"The time of trial {listing(trials[is_misplaced].tolist())} is far out of order with the other "
                f"trials, and is not believed. {_REMEDY}",
                out_of_order=bool(is_misplaced[is_new].any()),
            )
    if (ends := _far_apart(times)) and not _far_apart(known_times):
        return TimeDoubt(
            f"The time from trial {trials[ends[0]]} to trial {trials[ends[1]]} is over {FAR_APART:g} times as long as "
            f"any other between runs. After so long a pause, the earlier runs count for less. {_REMEDY}"
        )
    return None


def _far_apart(times: Array) -> list[int]:
    """Return the places of two successive times whose interval dwarfs all others, or none. NaN is no time."""
    order = np.argsort(times, kind="stable")[: np.isfinite(times).sum()]
    intervals = np.diff(times[order])
    if np.count_nonzero(intervals) <= ENOUGH_INTERVALS:
        return []
    longest = int(np.argmax(intervals))
    is_far = intervals[longest] > FAR_APART * np.delete(intervals, longest).max()
    return order[longest : longest + 2].tolist() if is_far else []
