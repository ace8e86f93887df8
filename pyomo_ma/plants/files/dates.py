"""Read dates, times of day and zones from text. Never guess between the 1st of February and the 2nd of January."""

from __future__ import annotations

import itertools
import logging
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
from dateutil.parser import parse

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.plants.files.words import TIME

logger = logging.getLogger(__name__)

ORDERS = ("dmy", "mdy", "ymd")
NO_DATE = "no date"  # stands for a null date
HOUR = 3600.0
DAY = 24 * HOUR
# Hours ahead of UTC, for the names that mean one thing. CST, EST, PST, BST and IST each stand for several zones.
ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2}
ZONES |= {"EEST": 3, "SAST": 2, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
FARTHEST = (-12, 14)  # hours ahead of UTC

_NUMERIC_DATE = re.compile(r"(\d{1,4})([-./]) ?(\d\d?)\2 ?(\d{1,4})\.?")
_OFFSET = r"(?:UTC|GMT)? ?([-+]) ?(\d\d|\d(?!\d)):?(\d\d)?"
_SPAN = re.compile(r"(?<![T\d:])(\d\d?:\d\d) ?- ?(\d\d?:\d\d) ?[A-Za-z]*$")
_REGION = r"(?:Africa|America|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US)/[\w/+-]+"
_WEEKDAY = re.compile(r"\(?\b((?i:mon|tue|wed|thu|fri|sat|sun)[A-Za-z]*|Mo|Di|Mi|Do|Fr|Sa|So|Uhr)\b[.,)]*")
_MONTH = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
# What .NET, Windows, SQL Server and spreadsheets write for no date. They may write it in another form than the others.
NULL_DATE = re.compile(r"(?<!\d)(0001|1601|1753|1899|1900|9999)(?!\d)|^(12/30|30[./]12|30.Dec).99$")
_TIME_OF_DAY = re.compile(
    r"(?<![\d:])(\d{1,3}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\b\.?)?\s*"
    rf"({_OFFSET}(?:\.\d+)?(?: [a-z]{{3,5}}$| ?\[?{_REGION}\]?)?"
    rf"|{_REGION}|(?:z|utc|msk|mes?z|(?!oct|sat|sept)[a-z]{{1,4}}t)\b)?",
    re.IGNORECASE,
)


class UnclearTimes(ValueError):
    """The order of the rows depends on something that the file does not say."""


def joined(first: Sequence[str], second: Sequence[str]) -> list[str] | None:
    """Return a date and a time of day from two columns, or None if that is not what they hold."""
    for days, clocks in ((first, second), (second, first)):
        day, clock = (next(filter(TIME.search, texts), "") for texts in (days, clocks))
        date, seconds, _ = _parts(day)
        # A spreadsheet hands over a date as its midnight, and a date may be given only where it changes.
        if date and not seconds > 0 and _TIME_OF_DAY.fullmatch(clock):
            _require_each_day(days, clocks)
            filled = pd.Series([text.removesuffix(" 00:00:00") or None for text in days]).ffill().fillna("")
            return [f"{day} {clock}" if clock else "" for day, clock in zip(filled, clocks)]
    return None


def _require_each_day(days: Sequence[str], clocks: Sequence[str]) -> None:
    """Raise UnclearTimes if the times of day pass midnight in a row that has no date."""
    is_undated = np.array([not day for day in days])
    if is_undated.any() and (is_undated[1:] & (np.diff(split(clocks)[1]) < -DAY / 2)).any():
        raise UnclearTimes(
            "The times pass midnight, but the date stays. Give it in the first row of each day."
        )


def are_compact(texts: Sequence[str]) -> bool:
    """Return whether these may be dates without any separator, such as 04032026."""
    return all(re.fullmatch(r"\d{8}|\d{6}|", text) for text in texts)


def split(texts: Sequence[str]) -> tuple[Sequence[str], Array, Sequence[str]]:
    """Return each text's date, its seconds since midnight or else NaN, and its zone."""
    days, seconds, zones = [""] * len(texts), np.empty(len(texts)), [""] * len(texts)
    for k, text in enumerate(texts):  # a tuple for each row would raise the peak memory of a long trend
        days[k], seconds[k], zones[k] = _parts(text)
    return days, seconds, zones


def _parts(text: str) -> tuple[str, float, str]:
    if not (found := _TIME_OF_DAY.search(text)):
        return _bare(text), np.nan, ""
    day = text[: found.start()].removesuffix("T") + text[found.end() :]
    return _bare(day), *_clock(found.groups(""))


@lru_cache(maxsize=2048)  # enough for each minute of a day
def _clock(parts: tuple[str, ...]) -> tuple[float, str]:
    """Return the seconds since midnight and the zone, from the groups of `_TIME_OF_DAY`."""
    hour, minute, second, half, zone = parts[:5]
    hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    return HOUR * hours + 60 * int(minute) + float(second.replace(",", ".") or 0), sys.intern(zone)


@lru_cache(maxsize=64)
def _bare(day: str) -> str:
    return _WEEKDAY.sub("", day).strip(" ,_-")


def zone_in(heading: str) -> str:
    """Return the zone that a heading such as "Time (UTC+1)" names, or an empty text."""
    name = "|".join([*ZONES.keys() - {"Z"}, "[A-Z]{1,2}[SD]T"])
    universal = r"(?i:UTC|GMT)(?: ?[-+] ?[\d:.]+)?|(?<=[(\[])[-+]\d\d:\d\d"
    # Other names must end the heading, since WEST may as well be a part of the plant.
    found = re.search(
        rf"(?<![A-Za-z])({_REGION}|{universal}|(?:{name})(?:/(?:{name}))?(?=\W*$))(?![A-Za-z])", heading
    )
    return found[1] if found else ""


def region_of(zones: Sequence[str]) -> ZoneInfo | None:
    """Return the rules of a region such as Europe/Berlin, if that is the one zone that is named."""
    names = set(zones) - {""}
    with suppress(ZoneInfoNotFoundError, OSError, ValueError):
        if len(names) == 1 and re.fullmatch(_REGION, name := names.pop()):
            return ZoneInfo(name)
    return None


def from_region(seconds: Array, region: ZoneInfo, place: str) -> Array:
    """Return seconds since 1970 in UTC, for those by the clocks of a region. NaN stays as it is."""
    local = pd.to_datetime(np.round(seconds * 1e6), unit="us")
    instants = local.tz_localize(region, ambiguous="NaT", nonexistent="NaT")
    if (unclear := instants.isna() & local.notna()).any():
        logger.warning(
            "%s: the clocks of %s repeat or skip %s, so that row gets no time. Such rows: %d.",
            place,
            region.key,
            local[unclear][0],
            unclear.sum(),
        )
    return seconds - (local - instants.tz_convert(None)).total_seconds().to_numpy()


def may_be_spans(texts: Iterable[str]) -> bool:
    """Return whether each time reads like "08:00-09:00", which may be an hour's span as well as a time in Alaska."""
    spans = set()
    for found in map(_SPAN.search, texts):
        if not found:
            return False
        spans.add((found[1].zfill(5), found[2].zfill(5)))
    # Each shift has an end of its own, also the night's, whereas all times of day share a zone's offset.
    return all(start < end for start, end in spans) or len({end for _, end in spans}) == len(spans)


def offsets(
    zones: Sequence[str], has_clock: Array, given: Mapping[str, float], place: str, in_doubt: bool
) -> Array | None:
    """Return by how many seconds each row is ahead of UTC, or None if the times are those of one local clock.

    `given` has the hours for the names of zones that the user has explained. An offset that is `in_doubt` needs
    that too. `place` begins a message.
    """
    known = ZONES | {name.upper(): hours for name, hours in given.items()}
    seconds = {
        zone: HOUR * known.get(zone.upper(), np.nan if in_doubt else _hours(zone))
        for zone in set(itertools.compress(zones, has_clock))
    }
    unknown = sorted(zone for zone, offset in seconds.items() if np.isnan(offset))
    if seconds and not unknown:
        return np.array([seconds.get(zone, next(iter(seconds.values()))) for zone in zones])
    if "" in seconds and len(seconds) > 1:
        raise UnclearTimes(
            f"{place}: some of the times have a zone, and others have none. Give all of them one."
        )
    remedy = "Give the hours ahead of UTC with " + " ".join(f"--zone {zone}=HOURS" for zone in unknown)
    remedy = remedy.replace("--zone -", "--zone=-")  # or the name would pass for another flag
    remedy += ", or only the starts if these are spans of time" * in_doubt
    if len(seconds) > 1:
        raise UnclearTimes(f"{place}: the name {unknown[0]} does not tell the zone. {remedy}.")
    if any(unknown):
        logger.warning(
            "%s: the name %s does not tell the zone, so the times get none. %s.", place, unknown[0], remedy
        )
    return None


def _hours(zone: str) -> float:
    """Return the hours ahead of UTC for an offset such as "+05:30", or NaN if no zone has it, as in "06:00-14:00"."""
    if not (found := re.fullmatch(rf"{_OFFSET}(?![\d.]).*", zone, re.IGNORECASE)):
        return np.nan
    hours = int(f"{found[1]}1") * (int(found[2]) + int(found[3] or 0) / 60)
    return hours if FARTHEST[0] <= hours <= FARTHEST[1] else np.nan


def _midnight(text: str, order: str) -> float:
    """Return the seconds since 1970, or NaN if this is no whole date in that order. A long year may come first."""
    with suppress(ValueError, OverflowError):
        if text.isdigit():
            year = "%Y" if len(text) == 8 else "%y"
            day = datetime.strptime(text, "".join(year if part == "y" else f"%{part}" for part in order))
        elif found := _NUMERIC_DATE.fullmatch(text):
            parts = dict(zip("ymd" if len(found[1]) == 4 else order, found.group(1, 3, 4)))
            year = "%Y" if len(parts["y"]) == 4 else "%y"
            day = datetime.strptime("{y} {m} {d}".format(**parts), f"{year} %m %d")
        elif _MONTH.search(text):
            # A part that is missing shows as a difference.
            defaults = (datetime(2000, 1, 1), datetime(2004, 3, 3))
            (day,) = {parse(text, default=each, ignoretz=True, yearfirst=order == "ymd") for each in defaults}
        else:
            return np.nan
        return (day - datetime(1970, 1, 1)).total_seconds()
    return np.nan


def readings(days: Sequence[str], time_of_day: Array, order: str | None) -> dict[str, Array]:
    """Return the seconds since 1970 under each order that the dates leave open, less those that make no difference."""
    codes, spellings = pd.factorize(np.array(days, dtype=object))
    midnights = {way: np.array([_midnight(text, way) for text in spellings]) for way in ORDERS}
    is_date = np.logical_or.reduce([np.isfinite(each) for each in midnights.values()])
    readable = is_date[codes]
    if 2 * readable.sum() < len(days) - days.count(NO_DATE):
        return {}
    marks = {found[2] for text in spellings if (found := _NUMERIC_DATE.fullmatch(text))}
    # Where dates have points, the day comes first. A short year comes first only between dashes.
    customs = [["dmy"], ["mdy"]] if marks == {"."} else [["dmy", "mdy", *["ymd"] * ("-" in marks)], ["ymd"]]
    for ways in [[order]] if order else customs:
        distinct = {
            midnights[way].tobytes(): way for way in ways if np.isfinite(midnights[way][is_date]).all()
        }
        fitting = {way: midnights[way][codes] + time_of_day for way in distinct.values()}
        # A trend that runs through midnight would skip a month there, if day and month were swapped.
        steps = {way: np.diff(np.sort(seconds[readable])) for way, seconds in fitting.items()}
        unbroken = [way for way, step in steps.items() if step.max(initial=0) <= HOUR]
        if fitting:
            return {unbroken[0]: fitting[unbroken[0]]} if len(unbroken) == 1 else fitting
    return {}
