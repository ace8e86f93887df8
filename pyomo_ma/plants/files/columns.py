"""Gather the columns that matter from the rows below a header, a few thousand rows at a time."""

from __future__ import annotations

import itertools
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from tqdm import tqdm

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.plants.files.header import Header, match
from pyomo_ma.plants.files.numbers import column_readings, plain, readings
from pyomo_ma.plants.files.tables import HEADER_WITHIN, UNSAVED_FORMULA, BrokenRow, Row, too_large
from pyomo_ma.plants.files.words import (
    ABOUT_THE_ROW,
    HALF_OF_DAY,
    QUALITY,
    STATUS,
    TAG_QUALITY,
    TIME,
    WHOLE_RUN,
)

logger = logging.getLogger(__name__)

CHUNK = 5000  # rows that are held whole at one time,
CHUNK_CELLS = 2_000_000  # or fewer if they are wide
SAMPLED = 20  # cells by which a column is judged
LEADING = 3  # columns, in which a summary has its label
MAX_VALUES = 20_000_000  # rows times the columns that are read, which keeps the memory near 1 GB
ABSENT = "empty, and the row ends before it"  # unlike an empty cell, it may mean that the others have shifted

_SIMPLE_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d\d?)? *", re.ASCII)
_TAG = re.compile(r"\d+[-_. ]?(?!e[-+]?\d+$)[a-z]{1,5}[-_. ]?\d{2,}[\w./-]*", re.IGNORECASE)  # 21FIC301


class Column(Sequence[str]):
    """The `plain` texts of one column. A file's text is packed into one string per chunk, in a tenth of the room."""

    def __init__(self, chunk_length: int) -> None:
        self._chunk_length = chunk_length
        self._chunks: list[str | Sequence[Any]] = []
        self._length = 0

    def extend(self, cells: Sequence[Any], is_text: bool) -> None:
        self._chunks.append("\0".join(cells) if is_text else cells)
        self._length += len(cells)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, k: Any) -> Any:
        chunk, place = divmod(k, self._chunk_length)
        return plain(_unpacked(self._chunks[chunk])[place])

    def __iter__(self) -> Iterator[str]:
        return map(plain, self._cells())

    def _cells(self) -> Iterator[Any]:
        return itertools.chain.from_iterable(map(_unpacked, self._chunks))

    def where(self, holds: Callable[[str], Any], among: Any = None) -> Any:
        """Return a mask of the cells whose text `holds`. Only those in the mask `among` are looked at."""
        verdict = lru_cache(CHUNK, typed=True)(lambda cell: bool(holds(plain(cell))))
        if among is None:
            return np.fromiter(map(verdict, self._cells()), dtype=bool)
        mask = among.copy()
        mask[among] = list(map(verdict, itertools.compress(self._cells(), among)))
        return mask

    def starts_with_digit(self) -> Any:
        """A quick mask that spares most cells a closer look."""
        return np.fromiter((str(cell)[:1].isdigit() for cell in self._cells()), dtype=bool)

    def numbers(self) -> tuple[Array, Array]:
        """The values if the decimal mark is a point, and if it is a comma. NaN for a cell that is no such number."""
        point, comma = zip(*map(column_readings, map(_unpacked, self._chunks)))
        return np.concatenate(point), np.concatenate(comma)


def _unpacked(chunk: str | Sequence[Any]) -> Sequence[Any]:
    return chunk.split("\0") if isinstance(chunk, str) else chunk


@dataclass
class Grid:
    """The rows' numbers in the file, and the columns that were kept."""

    header: Header
    rows: Any
    columns: dict[int, Column]

    def place(self, k: int, column: int) -> str:
        return self.header.place(self.rows[k], column)

    @property
    def others(self) -> list[int]:
        """The columns that may say something about the values: times, quality and comments."""
        return [i for i in self.columns if i not in (*self.header.columns.values(), self.header.tags)]


def read_grid(header: Header, progress: bool, time: str | None) -> Grid:
    """`time` is the heading of a column to keep, whatever it holds."""
    table = header.table
    below = itertools.dropwhile(lambda row: row[0] <= header.number, table.rows())
    columns: dict[int, Column] = {}
    numbers, count = [], 0
    widest = 2 * max(len(cells) for _, cells in table.head)
    length = min(CHUNK, CHUNK_CELLS // widest)
    # What lies far beyond the header only has to show whether it is empty.
    rows = (
        row if len(row[1]) <= widest else (row[0], [*row[1][:widest], "".join(map(str, row[1][widest:]))])
        for row in below
    )
    with tqdm(rows, total=table.length, unit=" rows", delay=1, disable=None if progress else True) as bar:
        data = _data_rows(bar, header)
        while chunk := list(itertools.islice(data, length)):
            cells = _filled_up(chunk, header)
            if not columns:
                _check_spans(header, cells)
                asked = match(header.cells, {"time": time}).get("time", []) if time else []
                sample = list(zip(*cells[:: len(cells) // SAMPLED + 1]))
                kept = (i for i in range(len(header.cells)) if i in asked or _matters(header, i, sample[i]))
                foreign = _qualities_of_other_tags(header, sample)
                columns = {i: Column(length) for i in kept if i not in foreign}
            count += len(chunk)
            if max(table.length or 0, count) * len(columns) > MAX_VALUES:
                raise too_large(f"{MAX_VALUES:,} values in the columns that are read")
            for i, column in columns.items():
                column.extend([row[i] for row in cells], is_text=table.separator is not None)
            numbers.append(np.array([number for number, _ in chunk]))
    if not numbers:
        raise ValueError(f"There are no usable rows below the header in row {header.number}.")
    return Grid(header, np.concatenate(numbers), columns)


def _matters(header: Header, column: int, sample: Sequence[Any]) -> bool:
    """Return whether a column is to be read, or may say something about its rows. Other tags' values do not."""
    if column in (0, header.tags, *header.columns.values()) or ABOUT_THE_ROW.search(header.cells[column]):
        return True
    if any(map(readings, sample)):
        return False
    if column < LEADING or header.tags is not None:
        return bool(header.cells[column] or any(map(plain, sample)))
    return any(
        TIME.search(text)
        or HALF_OF_DAY.fullmatch(text)
        or STATUS.fullmatch(text)
        or text.casefold() == "good"
        for text in map(plain, sample)
    )


def _qualities_of_other_tags(header: Header, sample: Sequence[Sequence[Any]]) -> set[int]:
    """Return the columns such as "TI9 Quality" beside "TI9", if tags come in such pairs and that one is not read."""
    tags = [re.sub(r"quality|status|value|\(.*\)|[\W_]", "", text.lower()) for text in header.cells]
    pairs = {
        i: tags[i]
        for i in range(1, len(tags))
        if QUALITY.search(header.cells[i]) and tags[i] == tags[i - 1] and not WHOLE_RUN.fullmatch(tags[i])
    }
    read = {tags[i] for i in header.columns.values()}
    # Words such as Running and Offline are the status of the plant, and not of a tag.
    of_tags = [i for i in pairs if any(TAG_QUALITY.match(plain(cell)) for cell in sample[i])]
    foreign = {i for i in of_tags if pairs[i] not in read and len(pairs) > 1}
    return foreign - set(header.columns.values())


def _filled_up(chunk: list[Row], header: Header) -> list[list[Any]]:
    width = len(header.cells)
    rows = [cells for _, cells in chunk]
    if set(map(len, rows)) != {width}:
        if header.table.separator is not None:
            _check_widths(chunk, header, header.table.separator)
        needed = header.columns.values() if header.table.separator else ()
        filler = [ABSENT if i in needed else "" for i in range(width)]
        rows = [cells + filler[len(cells) :] for cells in rows]
    return rows


def _is_label(text: str) -> bool:
    """Whether this may be a tag, a unit or a remark, as opposed to a value, a time or a historian's status."""
    is_value = re.match(r"[<>~+-]?\s*[.,]?\d(?!/[^\d])", text) and not _TAG.fullmatch(text)
    return not (is_value or STATUS.fullmatch(text) or text == UNSAVED_FORMULA)


def _data_rows(rows: Iterable[Row], header: Header) -> Iterator[Row]:
    """Drop what holds no run: empty rows, comments, units, repeats of the header, failed trials and remarks."""
    columns = list(header.columns.values())
    last = max(columns)
    failed = [
        i for i, text in enumerate(header.cells) if text in ("failed", "ma.failed") and i not in columns
    ]
    remarks: list[Row] = []  # unless more rows follow
    has_begun = False
    for number, cells in rows:
        is_usual = (
            len(cells) > last
            and not failed
            and "#" not in str(cells[0])
            and any(_SIMPLE_NUMBER.fullmatch(str(cells[i])) for i in columns)
            and cells != header.cells
        )
        if not is_usual:
            if _holds_no_run(number, cells, header, failed, has_begun):
                continue
            if len(filled := [text for text in map(plain, cells) if text]) == 1 and _is_label(filled[0]):
                remarks.append((number, cells))
                continue
        has_begun = True
        if remarks:
            yield from remarks
            remarks = []
        yield number, cells
    for number, cells in remarks:
        logger.info("Row %d is taken for a remark: %s", number, "".join(map(plain, cells)))


def _holds_no_run(number: int, cells: list[Any], header: Header, failed: list[int], has_begun: bool) -> bool:
    if cells and isinstance(cells[0], BrokenRow):
        raise ValueError(f"Row {number} cannot be read: {cells[0]}. Mend that row.")
    texts = [plain(cell) for cell in cells]
    filled = [text for text in texts if text]
    if not filled or texts == header.cells[: len(texts)] or texts in header.below:
        return True
    are_numbers = [i < len(cells) and bool(readings(cells[i])) for i in header.columns.values()]
    if re.match(r"#(\s|$)", texts[0]):
        if all(are_numbers):
            logger.warning("Left out: Row %d has values, but its # makes it a comment.", number)
        return True
    if any(text.casefold() == "true" for i in failed for text in texts[i : i + 1]):  # as `export` writes it
        logger.info("Row %d is a failed trial, and is passed over.", number)
        return True
    if any(are_numbers):
        return False
    labels = [text for text in filled if _is_label(text)]
    if 0 < len(header.headings) <= len(labels) and len(match(cells, header.headings)) == len(header.headings):
        raise ValueError(f"Row {number} starts a second table with other columns. Give it its own file.")
    if has_begun or labels != filled or len(header.below) >= HEADER_WITHIN:
        return False
    logger.info("Row %d is taken for tags, units or descriptions: %s", number, ", ".join(filled))
    header.below.append(texts)
    header.cells += [""] * (len(texts) - len(header.cells))
    return True


def _check_spans(header: Header, rows: list[list[Any]]) -> None:
    """A merged heading stands in the first of its columns, which need not be the one that is meant."""
    for i, labels in itertools.product(header.columns.values(), header.below):
        pair = labels[i : i + 2]
        spans = len(pair) == 2 and all(pair) and not header.cells[i + 1]
        if spans and any(readings(row[i + 1]) for row in rows):
            raise ValueError(
                f"{header.place(header.number, i)}: the heading covers the columns {pair[0]!r} and {pair[1]!r}. "
                "Give each column its own heading."
            )


def _check_widths(rows: list[Row], header: Header, separator: str) -> None:
    """A cell too many or too few moves the numbers after it into the wrong columns."""
    width, last = len(header.cells), max(header.columns.values())
    named = max(i for i, text in enumerate(header.cells) if text) + 1
    even = len({len(cells) for _, cells in rows}) == 1
    numbers_follow = any(readings(cell) for _, cells in rows for cell in filter(None, cells[last + 1 :]))
    # Spaces also cut a heading of two words, which leaves every row short.
    cut = separator == " " and all(len(cells) < named for _, cells in rows)
    for number, cells in rows:
        spills = plain("".join(cells[width:])) or (separator == "," and not even and numbers_follow)
        if (len(cells) > width and spills) or (last < len(cells) < named and (numbers_follow or cut)):
            raise ValueError(
                f"Row {number} has {len(cells)} cells and the header has {width}, so its values may be in the wrong "
                f"columns. Look for a missing cell, or a {separator!r} in a number, heading or text without quotes."
            )
