"""Find the column of a table's times, and read it. dates.py reads those that are written as text."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.plants.files import dates, words
from pyomo_ma.plants.files.columns import Grid
from pyomo_ma.plants.files.dates import DAY, HOUR, UnclearTimes
from pyomo_ma.plants.files.header import match, suffix
from pyomo_ma.plants.files.marks import clock_columns

logger = logging.getLogger(__name__)

SECONDS = {"ms": 0.001, "s": 1.0, "sec": 1.0, "min": 60.0, "h": HOUR, "hr": HOUR, "d": DAY}
# Numbers that are dates between 1990 and 2100: the range, the seconds in one unit, and the value in 1970.
SERIAL_DATES = ((32_874, 73_051, DAY, 25_569), (6.3e8, 4.1e9, 1.0, 0), (6.3e11, 4.1e12, 0.001, 0))
# Seconds since 1970, from 1971 to 2200. Loggers write the years 1, 1601, 1900, 1970 and 9999 for no time at all.
REAL_DATES = (3.1e7, 7.2e9)
NULL_NUMBERS = (
    1,
    25_569,
    2_958_465,
    2**31 - 1,
    2**32 - 1,
)  # the same as spreadsheet days, and the largest integers

_CONSTANT = "%s is the same in every row, so it is not taken for the time. See --time."


@dataclass(frozen=True)
class Times:
    """`ticks` order and space the rows, and are NaN for a row without a time.

    `stamps` are the times that a campaign can be told, if the file leaves no doubt of them.
    """

    ticks: Array
    in_seconds: bool
    stamps: pd.Index | None = None

    def take(self, rows: Any) -> Times:
        return Times(self.ticks[rows], self.in_seconds, None if self.stamps is None else self.stamps[rows])


def read_times(
    grid: Grid, heading: str | None, order: str | None, zones: Mapping[str, float], decimal: str
) -> Times | None:
    """Return the times in the column with this heading, or else in the first whose times vary, or None."""
    headings = grid.header.cells
    named = [i for i in grid.others if words.CLOCK.search(headings[i])]
    remarks = [i for i in grid.others if words.COMMENT.search(headings[i]) or headings[i] == "recorded"]
    written = [i for i in clock_columns(grid) if i not in remarks and not words.ZONE.fullmatch(headings[i])]
    if heading is not None:
        named = match(headings, {"time": heading}).get("time", [])[:1]
        if not named or named[0] not in grid.columns:
            raise ValueError(f"There is no column of times called {heading}. Check --time.")
    written += [i for i in named if i not in written and any(map(words.TIME.search, grid.columns[i]))]
    written.sort()
    if heading is not None:
        # The other half of a date and a time of day may stand on either side.
        beside = [i for i in (named[0] + 1, named[0] - 1) if i in written]
        beside.sort(key=lambda i: not words.CLOCK.search(headings[i]))
        written = [named[0], *beside[:1]] if named[0] in written else []
    if order and named and not written and dates.are_compact(grid.columns[named[0]]):
        written = named[:1]

    while written:
        i, *written = written
        # The day of an export must not take the place of a column "Date" that varies.
        rivals = [j for j in written if j in named and i not in named]
        is_outdone = any(len(_days(grid, j)) > 1 for j in rivals) and len(_days(grid, i)) == 1
        used, texts = _whole_times(grid, i, None if is_outdone else next(iter(written), None))
        written = [j for j in written if j not in used]
        # The start of a query is the same in every row, too.
        if heading is None and _is_constant(texts) and (written or grid.header.tags is None):
            logger.warning(_CONSTANT, headings[i])
            continue
        unused = [*written, *(j for j in named if j == i + 1 and j not in used)]
        others = {headings[j] for j in unused if grid.columns[j][0] not in texts[0]} - {headings[i]}
        if others and heading is None:
            logger.warning("The times are those of %s, and not of %s. See --time.", headings[i], min(others))
        return _from_text(grid, used, texts, order, zones)

    numbers = {i: grid.columns[i].numbers()[decimal == ","] for i in named}
    for i, values in numbers.items():
        # A spreadsheet may have the time of day beside the date, as a fraction of a day.
        clock = numbers.get(i + 1, np.nan)
        if np.all((clock >= 0) & (clock < 1)) and not (values % 1 > 0).any():
            values = values + clock
        if heading is None and len(values) > 1 and (values == values[0]).all() and grid.header.tags is None:
            logger.warning(_CONSTANT, headings[i])
        elif not np.isnan(values).all():
            return _from_numbers(grid, i, values, zones)
    return None


def _is_constant(texts: Sequence[str]) -> bool:
    return len(texts) > 1 and all(text == following for text, following in itertools.pairwise(texts))


def _days(grid: Grid, i: int) -> set[str]:
    return set(dates.split(grid.columns[i])[0]) - {""}


def _whole_times(grid: Grid, i: int, other: int | None) -> tuple[list[int], Sequence[str]]:
    """Return the columns that make up a time together with column `i`, and their joined texts."""
    used = [i]
    texts: Sequence[str] = grid.columns[i]
    if other is not None and (joined := dates.joined(texts, grid.columns[other])):
        used, texts = [i, other], joined
    halves = grid.columns.get(max(used) + 1)
    if halves and any(halves) and all(words.HALF_OF_DAY.fullmatch(half) for half in halves if half):
        texts = [f"{text} {half}".strip() for text, half in zip(texts, halves)]
    return used, texts


def _zones_beside(grid: Grid, used: list[int]) -> Sequence[str]:
    """Return each row's zone from a column of zones, or else from the headings of the columns that are `used`."""
    stated = max(dates.zone_in(grid.header.cells[i]) for i in used)
    # Beside times in UTC, such a column only tells where the plant is.
    for i in grid.others if stated.upper() not in ("UTC", "GMT") else ():
        if words.ZONE.fullmatch(heading := grid.header.cells[i]):
            texts = grid.columns[i]
            # A furnace has zones too.
            if heading.casefold() != "zone" or all(map(dates.zone_in, set(texts) - {""})):
                return texts
    return [stated] * len(grid.rows)


def _from_numbers(grid: Grid, i: int, values: Array, zones: Mapping[str, float]) -> Times | None:
    heading = grid.header.cells[i]
    trials = (grid.columns[j].numbers()[0] for j in grid.others if words.TRIAL.search(grid.header.cells[j]))
    if any(np.array_equal(values, numbers) for numbers in trials):
        return None  # the history of a campaign that was given no times has its trials' numbers there
    if unit := SECONDS.get(suffix(heading, "").casefold()):
        return Times(values * unit, True)
    is_null = (values <= 0) | np.isin(np.floor(values), NULL_NUMBERS)
    real = values[np.isfinite(values) & ~is_null]
    for low, high, unit, origin in SERIAL_DATES if len(real) > 1 or real.size == values.size else ():
        if low < real.min() and real.max() < high and not grid.header.is_export:
            # A spreadsheet's days are rounded, and in local time. Unix time is in UTC.
            seconds = np.round(np.where(is_null, 0.0, (values - origin) * unit), 0 if unit == DAY else 3)
            if unit == DAY and any(_zones_beside(grid, [i])):
                texts = pd.to_datetime(seconds, unit="s").strftime("%Y-%m-%d %H:%M:%S").fillna("")
                return _from_text(grid, [i], list(texts), None, zones)
            return _dated(grid, seconds, utc=unit != DAY)
    return Times(values, False, pd.Index(values) if heading in ("time", "ma.time") else None)


def _real(seconds: Array) -> Array:
    """Return these seconds since 1970, with NaN for a logger's date for no time."""
    is_null = (seconds < REAL_DATES[0]) | (seconds > REAL_DATES[1])
    if not (np.isfinite(seconds) & ~is_null).any():  # a simulation may well begin in 1970
        is_null = np.abs(seconds) > REAL_DATES[1]
    return np.where(is_null, np.nan, seconds)


def _dated(grid: Grid, seconds: Array, utc: bool) -> Times:
    seconds = _real(seconds)
    if len(undated := grid.rows[np.isnan(seconds)]):
        logger.warning(
            "Row %d has no date that can be used, or a logger's date for no time. Such rows: %d.",
            undated[0],
            len(undated),
        )
    return Times(seconds, True, pd.to_datetime(np.round(seconds * 1e6), unit="us", utc=utc))


def _from_text(
    grid: Grid, used: list[int], texts: Sequence[str], order: str | None, zones: Mapping[str, float]
) -> Times | None:
    sample = next((k for k, text in enumerate(texts) if words.TIME.search(text)), 0)
    place = f"{grid.place(sample, used[0])}: {texts[sample][:60]!r}"
    days, clocks, named = dates.split(texts)
    nulls = {day for day in set(days) if dates.NULL_DATE.search(day) or words.STATUS.fullmatch(day)}
    if nulls and set(days) - nulls - {""}:  # they must not decide the order or the zone
        clocks[[day in nulls for day in days]] = np.nan
        days = [dates.NO_DATE if day in nulls else day for day in days]
    has_clock = np.isfinite(clocks)
    beside = _zones_beside(grid, used)
    if all(itertools.compress(beside, has_clock)):
        named = [own or other for own, other in zip(named, beside)]
    elif any(beside):
        logger.warning("The column of zones has empty cells, so it is not used. Fill them in.")
    region = dates.region_of(named)
    in_doubt = dates.may_be_spans(itertools.compress(texts, has_clock))
    offsets = None if region else dates.offsets(named, has_clock, zones, place, in_doubt)
    if np.mean([not day for day in days]) > 0.5 and has_clock.any():
        ticks = clocks - (0.0 if offsets is None else offsets)
        if np.nanmax(clocks) <= DAY:  # or else they are elapsed times, which never start again
            ticks[np.isfinite(ticks)] = np.unwrap(ticks[np.isfinite(ticks)], period=DAY)
        return Times(ticks, True)

    readings = dates.readings(days, np.nan_to_num(clocks) - (0.0 if offsets is None else offsets), order)
    if not readings:
        if order is not None:
            raise ValueError(f"{place} or a later one is no date in the order {order}. Check --dates.")
        logger.warning("%s or a later one is not understood as a time, so the runs get none.", place)
        return None
    if order not in (None, "ymd") and days[sample][:4].isdigit() and not days[sample].isdigit():
        logger.warning("%s begins with its year, so --dates %s does not apply to it.", place, order)
    if len(readings) == 1:
        (seconds,) = readings.values()
        if region:
            seconds = dates.from_region(_real(seconds), region, place)
        return _dated(grid, seconds, utc=bool(region) or offsets is not None)
    doubt = f"{place} is ambiguous: the day or the month may come first"
    remedy = "Give " + " or ".join(f"--dates {way}" for way in readings)
    # The rows can still be put in order if every reading gives the same.
    if len({np.argsort(seconds, kind="stable").tobytes() for seconds in readings.values()}) > 1:
        raise UnclearTimes(f"{doubt}. {remedy}.")
    logger.warning("%s, so the runs get no time. %s.", doubt, remedy)
    return Times(min(readings.values(), key=lambda seconds: np.nanmax(seconds) - np.nanmin(seconds)), True)
