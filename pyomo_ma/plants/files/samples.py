"""A file as numbers, with their times and units, and marks on the rows that are not to be trusted."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.plants.files.columns import Grid, read_grid
from pyomo_ma.plants.files.dates import ORDERS, UnclearTimes
from pyomo_ma.plants.files.header import VALUE, find_header, match, suffix
from pyomo_ma.plants.files.marks import BAD, COMMENTED, EMPTY, UNJUDGED, Mark, cell_marks, row_marks
from pyomo_ma.plants.files.opening import open_tables
from pyomo_ma.plants.files.tables import too_large
from pyomo_ma.plants.files.times import Times, read_times
from pyomo_ma.plants.files.units import stated_units

logger = logging.getLogger(__name__)

MAX_TAGS = 200_000  # in a table with one tag per row: more than a whole site's historian has
LISTED = 100  # rows that a warning names, before the rest are only counted
SKEW = 0.1  # of the fastest tag's period: a logger writes the tags of one sample within this
MOST_SKEW = 5.0  # seconds

_UNIT_HEADING = re.compile(r"(eng(ineering)?)?[ _.]*units?|uom|eu|einheit", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """What a file may not tell by itself. `read_runs` explains these."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    time: str | None = None
    dates: str | None = None
    zones: Mapping[str, float] = field(default_factory=dict)
    skip_commented: bool = False
    skip_rows: Collection[int] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.dates not in (None, *ORDERS):
            raise ValueError(f"dates must be one of {', '.join(ORDERS)}, not {self.dates!r}.")


@dataclass
class Samples:
    """`values` are indexed by the row's number in the file, and NaN where a mark names them."""

    values: pd.DataFrame
    marks: list[Mark]
    times: Times | None
    units: dict[str, str]
    is_export: bool = False  # of a campaign's history


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Errors start with the file's name."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_samples(
    path: str | os.PathLike[str],
    headings: Mapping[str, str],
    dialect: Dialect,
    *,
    extra: Sequence[str] = (),
    with_times: bool = True,
    needs_times: bool = True,
    progress: bool = False,
) -> Samples:
    """Read the column or tag of each name in `headings`, and of those `extra` names that the file has.

    Times that are unclear are refused if the caller `needs_times`, and otherwise left out with a warning.
    """
    header = find_header(open_tables(Path(path), dialect.encoding), dict(headings), extra, dialect.sheet)
    grid = read_grid(header, progress, dialect.time)
    tags = None if header.tags is None else _rows_of_tags(grid, header.tags)
    options = {name: grid.columns[i].numbers() for name, i in header.columns.items()}
    marks = [mark for name, pair in options.items() for mark in cell_marks(grid, name, *pair)]
    marks = _judged(grid, [mark for mark in [*marks, *row_marks(grid)] if mark.rows.any()], dialect)
    for name, pair in options.items():
        for mark in marks:
            if mark.name in (name, None):
                pair[0][mark.rows] = pair[1][mark.rows] = np.nan
    decimal = _decimal_mark(grid, options, dialect.decimal)
    values = {name: options.pop(name)[decimal == ","] for name in header.columns}
    try:
        times = (
            read_times(grid, dialect.time, dialect.dates, dialect.zones, decimal)
            if with_times or tags
            else None
        )
    except UnclearTimes as error:
        if needs_times or tags:
            raise
        logger.warning("The runs get no time. %s", error)
        times = None
    if tags:
        return _by_time(grid, tags, values[VALUE], marks, times)
    columns = {name: i for name, i in header.columns.items() if name in headings}
    units = stated_units(
        {name: suffix(header.cells[i], name) for name, i in columns.items()},
        [{name: "".join(row[i : i + 1]) for name, i in columns.items()} for row in header.below],
    )
    table = pd.DataFrame(values, index=pd.Index(grid.rows, name="row"), copy=False)
    return Samples(table, marks, times, units, header.is_export)


def _judged(grid: Grid, marks: list[Mark], dialect: Dialect) -> list[Mark]:
    """Return the marks, with those on a person's comments only if the user wants such rows left out."""
    comments = [mark for mark in marks if mark.cause == UNJUDGED]
    marks = [mark for mark in marks if mark.cause != UNJUDGED]
    if (last := max(dialect.skip_rows, default=0)) > grid.rows[-1]:
        raise ValueError(f"--skip-rows has row {last}, but the values end in row {grid.rows[-1]}.")
    if (skipped := np.isin(grid.rows, list(dialect.skip_rows))).any():
        marks.insert(0, Mark(COMMENTED, skipped, lambda k: f"Row {grid.rows[k]}: it is among --skip-rows."))
    if dialect.skip_commented:
        return [*marks, *(replace(mark, cause=COMMENTED) for mark in comments)]
    is_out = np.any([skipped, *(mark.rows for mark in marks if mark.name is None)], axis=0)
    kept = [(k, mark) for mark in comments for k in np.flatnonzero(mark.rows & ~is_out).tolist()]
    if kept:
        logger.warning(
            "These rows have a comment, and are used all the same. %s%s Leave out all with --skip-commented, or some "
            "with --skip-rows.",
            " ".join(mark.explain(k) for k, mark in kept[:LISTED]),
            f" There are {len(kept) - LISTED} more." * (len(kept) > LISTED),
        )
    return marks


def _decimal_mark(grid: Grid, options: Mapping[str, tuple[Array, Array]], given: str | None) -> str:
    """A file has one decimal mark. Unless it is given, the cells that read in only one way tell which."""

    def quote(name: str, k: int) -> str:
        i = grid.header.columns[name]
        return f"{grid.place(k, i)}: {grid.columns[i][k]!r}"

    witness: dict[str, str] = {}
    for name, (point, comma) in options.items():
        for only, own, other in ((".", point, comma), (",", comma, point)):
            if only not in witness and (rows := np.isfinite(own) & np.isnan(other)).any():
                witness[only] = quote(name, int(rows.argmax()))
    if given is None and len(witness) == 2:
        raise ValueError(
            f"{witness[',']} has a decimal comma. {witness['.']} has a point. Use one mark throughout."
        )
    mark = given or next(iter(witness), "." if grid.header.table.separator == "," else None)
    if wrong := witness.get("," if mark == "." else "."):
        raise ValueError(f"{wrong} is not a number with the decimal mark {mark!r}.")

    for name, (point, comma) in options.items() if given is None else ():
        column = grid.columns[grid.header.columns[name]]
        unsure = np.abs(point - comma) > 0
        if mark is not None:
            # In a file of decimal commas, 1.234 may still be a slip of the hand, unless a 1.234,5 stands beside it.
            unsure &= (np.abs(point) > np.abs(comma)) == (mark == ".")
            if unsure.any() and column.where(lambda text: "." in text and "," in text).any():
                continue
        if unsure.any():
            k = int(unsure.argmax())
            small, large = sorted([point[k], comma[k]], key=abs)
            raise ValueError(
                f"{quote(name, k)} may be {small:g} or {large:g}. "
                "Say which mark is the decimal one with --decimal . or --decimal ,"
            )
    return mark or "."


def _rows_of_tags(grid: Grid, column: int) -> dict[str, Array]:
    """In a table with one tag per row, the rows of each name."""
    codes, tags = pd.factorize(np.fromiter(grid.columns[column], dtype=object))
    if len(tags) > MAX_TAGS:
        raise too_large(f"{MAX_TAGS:,} tags")
    found = match(list(tags), grid.header.headings)
    if missing := [heading for name, heading in grid.header.headings.items() if name not in found]:
        raise ValueError(
            f"There is one tag per row, and no row for {', '.join(missing)}. The tags are: "
            f"{', '.join(tags[:100])[:300]}. Name the right one with --column NAME=TAG."
        )
    for name, candidates in found.items():
        if len(candidates) > 1:
            raise ValueError(
                f"The tags {' and '.join(tags[candidates])} could each be {name}. Choose with --column {name}=TAG."
            )
    return {name: np.flatnonzero(codes == found[name][0]) for name in grid.header.headings}


def _by_time(
    grid: Grid, tags: dict[str, Array], values: Array, marks: list[Mark], times: Times | None
) -> Samples:
    """From one tag per row to one row per time."""
    if times is None:
        raise ValueError("There is one tag per row, and no time to tell which belong together. Give --time.")
    if len(undated := [k for rows in tags.values() for k in rows[np.isnan(times.ticks[rows])]]):
        logger.warning("Left out: Row %d has no time. Such rows: %d.", grid.rows[min(undated)], len(undated))
        tags = {name: rows[np.isfinite(times.ticks[rows])] for name, rows in tags.items()}
        if not all(map(len, tags.values())):
            raise ValueError("There is one tag per row, and a tag has no row with a time. Check --time.")
    places, first = _moments(times, tags)
    table = pd.DataFrame(index=pd.Index(grid.rows[first], name="row"))
    moved = []
    for name, rows in tags.items():
        source = np.full(len(first), -1)
        source[places[rows]] = rows
        table[name] = np.where(source >= 0, values[source], np.nan)
        clash = np.zeros(len(values), dtype=bool)
        clash[source[places[rows[np.abs(values[rows] - values[source[places[rows]]]) > 0]]]] = True
        twice = Mark(BAD, clash, lambda k: f"Row {grid.rows[k]}: this tag has two values for one time.")
        table.loc[clash[source] & (source >= 0), name] = np.nan
        moved += [_moved(mark, source, name) for mark in [*marks, twice]]
        moved.append(_absent(name, source, grid.rows[first]))
    labels = [i for i in grid.others if _UNIT_HEADING.fullmatch(grid.header.cells[i])]
    units = stated_units(
        {name: suffix(grid.columns[grid.header.tags or 0][rows[0]], name) for name, rows in tags.items()},
        [{name: _one_unit(grid, i, name, rows) for name, rows in tags.items()} for i in labels],
    )
    return Samples(table, [mark for mark in moved if mark.rows.any()], times.take(first), units)


def _moments(times: Times, tags: dict[str, Array]) -> tuple[Array, Array]:
    """The sample that each row belongs to, and the first row of each sample."""
    ticks = times.ticks
    rows = np.concatenate(list(tags.values()))
    rows = rows[np.lexsort((rows, ticks[rows]))]
    periods = [np.median(steps) for own in tags.values() if len(steps := np.diff(np.unique(ticks[own])))]
    places = np.zeros(len(ticks), dtype=int)
    for skew in (min(SKEW * min(periods, default=np.inf), MOST_SKEW * times.in_seconds), 0.0):
        is_new = np.r_[True, np.diff(ticks[rows]) > skew]
        places[rows] = np.cumsum(is_new) - 1
        if all(len(np.unique(places[own])) == len(np.unique(ticks[own])) for own in tags.values()):
            break
    return places, rows[is_new]


def _moved(mark: Mark, source: Array, name: str) -> Mark:
    return Mark(mark.cause, mark.rows[source] & (source >= 0), lambda k: mark.explain(source[k]), name)


def _absent(name: str, source: Array, numbers: Array) -> Mark:
    return Mark(EMPTY, source < 0, lambda k: f"Row {numbers[k]}: there is no {name} for this time.", name)


def _one_unit(grid: Grid, column: int, name: str, rows: Array) -> str:
    units = set(np.fromiter(grid.columns[column], dtype=object)[rows]) - {""}
    if len(units) > 1:
        raise ValueError(f"{name} is in several units: {', '.join(sorted(units))}. Export it in one.")
    return "".join(units)
