"""Find the rows of a table that hold no plant run, by their cells and by what stands beside them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.plants.files import words
from pyomo_ma.plants.files.columns import ABSENT, Grid
from pyomo_ma.plants.files.numbers import readings
from pyomo_ma.plants.files.tables import UNSAVED_FORMULA

# The causes
EMPTY = "missing values"
BAD = "bad values"
COMMENTED = "marked as bad by a comment"
UNJUDGED = "has a comment"  # which is for the user to judge

_CODE = re.compile(r"(-?\d{1,10})(?:[.,]0+)?|0x[\da-f]{1,8}", re.IGNORECASE | re.ASCII)
_PLACEHOLDERS = [-9999.0, -99999.0, -999999.0, -999.25, -999.99, -9999.9, -9999.99]
_SAMPLED = 12  # rows that tell whether a column has times
_HUGE = 1e30  # and above: the largest single-precision number stands for no value
# OPC Classic: Good, and Good but entered by hand. Lower codes are Uncertain or Bad.
_CLASSIC_GOOD = {192, 216}
_UA_NOT_GOOD = 0xC0000000  # OPC UA: the bits for Uncertain and Bad


@dataclass(frozen=True)
class Mark:
    """A mask of rows, and a sentence on the k-th row. With a `name`, it concerns that value alone."""

    cause: str
    rows: Any
    explain: Callable[[int], str]
    name: str | None = None


def _mark(grid: Grid, column: int, rows: Any, says: str, cause: str = BAD, name: str | None = None) -> Mark:
    def explain(k: int) -> str:
        return f"{grid.place(k, column)}: {says.format(repr(grid.columns[column][k][:60]))}."

    return Mark(cause, rows, explain, name)


def cell_marks(grid: Grid, name: str, point: Array, comma: Array) -> Iterator[Mark]:
    """The cells of one name that hold no value, given how they read under either decimal mark."""
    i = grid.header.columns[name]
    column = grid.columns[i]
    unread = np.isnan(point) & np.isnan(comma)

    def explain(k: int) -> str:
        text = column[k][:60]
        if text in ("", ABSENT, UNSAVED_FORMULA):
            return f"{grid.place(k, i)}: the cell is {text or 'empty'}."
        return f"{grid.place(k, i)}: {text!r} is not a {'plain ' * bool(re.search('[0-9]', text))}number."

    if unread.any():
        empty = column.where(lambda text: not text, unread)
        yield Mark(EMPTY, empty, explain, name)
        yield Mark(BAD, unread & ~empty, explain, name)
    # However it is read, it is one of the numbers that loggers write for a missing value.
    codes = [np.isnan(x) | np.isin(x, _PLACEHOLDERS) | (np.abs(x) >= _HUGE) for x in (point, comma)]
    yield _mark(grid, i, codes[0] & codes[1] & ~unread, "{} is a historian's code for no value", name=name)


def row_marks(grid: Grid) -> Iterator[Mark]:
    needed = list(grid.header.columns.values())
    clocks = clock_columns(grid)
    yield from _summaries(grid)
    for i in grid.others:
        is_comment, is_quality = (
            each.search(grid.header.cells[i]) for each in (words.COMMENT, words.QUALITY)
        )
        if i not in clocks and (is_quality or not is_comment):
            yield from _by_quality(grid, i)
        if is_comment or (is_quality and not grid.header.is_export):
            is_fault = grid.columns[i].where(words.LOGGED_FAULT.fullmatch)
            yield _mark(grid, i, is_fault, "the comment says {}", COMMENTED)
            yield _mark(
                grid, i, ~(is_fault | grid.columns[i].where(words.LOGGED_GOOD.fullmatch)), "{}", UNJUDGED
            )
    measured = [i for name, i in grid.header.columns.items() if name in grid.header.headings]
    if len(measured) > 1 and all(i - 1 in clocks for i in measured):
        yield from _out_of_step(grid, sorted(i - 1 for i in measured))
    elif clocks and clocks[0] < min(needed):
        yield from _without_time(grid, clocks[0])


def clock_columns(grid: Grid) -> list[int]:
    """Return the columns that have a date or a time of day in a third of their rows, by a sample of those."""
    rows = np.unique(np.linspace(0, len(grid.rows) - 1, _SAMPLED).astype(int))
    timed = {i: sum(bool(words.TIME.search(grid.columns[i][k])) for k in rows) for i in grid.others}
    return [i for i, count in timed.items() if 3 * count >= len(rows)]


def _summaries(grid: Grid) -> Iterator[Mark]:
    """By the first cell that is filled."""
    blank_so_far = np.ones(len(grid.rows), dtype=bool)
    for i in grid.others:
        if i > min(grid.header.columns.values()) or not blank_so_far.any():
            return
        blank_so_far &= ~grid.columns[i].starts_with_digit()
        rows = grid.columns[i].where(words.SUMMARY.fullmatch, blank_so_far)
        yield Mark(BAD, rows, _summary(grid, i))
        blank_so_far = grid.columns[i].where(lambda text: not text, blank_so_far)


def _summary(grid: Grid, i: int) -> Callable[[int], str]:
    texts = grid.columns[i]
    return lambda k: f"Row {grid.rows[k]}, column {i + 1}: {texts[k]!r} marks a summary, not a plant run."


def _by_quality(grid: Grid, i: int) -> Iterator[Mark]:
    """A quality column is known by its heading, or by a cell that says Good."""
    heading = grid.header.cells[i]
    texts = set(grid.columns[i])
    named, bad = words.QUALITY.search(heading), set[str]()
    if named or any(text.casefold() == "good" for text in texts):
        bad = {text for text in texts if words.STATUS.fullmatch(text)}
    if named and all(_CODE.fullmatch(text) or not readings(text) for text in texts):
        found = filter(None, map(_CODE.fullmatch, texts))
        codes = {code[0]: int(code[1]) if code[1] else int(code[0], 16) for code in found}
        least = min(_CLASSIC_GOOD) if _CLASSIC_GOOD & set(codes.values()) else 0
        bad |= {text for text, code in codes.items() if code < least or code & _UA_NOT_GOOD}
    if "questionable" in heading.casefold():
        bad |= {text for text in texts if text.casefold() in ("true", "yes", "1", "1.0")}
    if words.VALIDITY.search(heading):
        bad |= {text for text in texts if text.casefold() in ("false", "no", "0", "0.0")}
    if bad:
        yield _mark(grid, i, grid.columns[i].where(bad.__contains__), "the row is marked {}")


def _without_time(grid: Grid, i: int) -> Iterator[Mark]:
    """Above or below the rows with a time stand a tag's limits or statistics, under any name in any language."""
    column = grid.columns[i]
    numeric = column.starts_with_digit()
    timed = np.flatnonzero(numeric | column.where(words.TIME.search, ~numeric))
    outside = np.ones(len(grid.rows), dtype=bool)
    outside[timed[0] : timed[-1] + 1] = False
    so = "as the other rows have, so this may be a summary and no plant run"
    is_word = column.where(lambda text: text[:1].isalpha() and not words.STATUS.fullmatch(text), outside)
    yield _mark(grid, i, is_word, "{} is not a time, " + so)
    # A date may be given once for several rows, and then an empty cell says nothing.
    if len(timed) == timed[-1] - timed[0] + 1 > 1:
        yield _mark(grid, i, column.where(lambda text: not text, outside), "there is no time, " + so)


def _out_of_step(grid: Grid, clocks: Sequence[int]) -> Iterator[Mark]:
    """A historian's raw export gives each tag its own times, and the values in a row need not belong together."""
    first = np.fromiter(grid.columns[clocks[0]], dtype=object)
    for i in clocks[1:]:
        rows = np.fromiter(grid.columns[i], dtype=object) != first
        says = "this tag's time, {}, is not the first tag's (export all tags at common times, or one per row)"
        yield _mark(grid, i, rows, says)
