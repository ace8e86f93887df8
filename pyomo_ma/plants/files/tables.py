"""A file's rows of cells, and the limits that text files and workbooks share."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

MAX_BYTES = 500_000_000
MAX_ROWS = 3_000_000
MAX_COLUMNS = 16_384  # as in a spreadsheet
MAX_ROW_LENGTH = 2_000_000  # characters: over a hundred for each of those columns
LONGEST_CELL = 500  # characters. The rest is cut off, since no number, time or heading is so long
HEADER_WITHIN = 200  # rows,
HEADER_WITHIN_CELLS = 250_000  # or fewer if they are very wide
UNSAVED_FORMULA = "a formula with no saved result"

Row = tuple[int, list[Any]]  # the number that an editor or a spreadsheet shows, and the cells


@dataclass
class Table:
    """One way to read a file: a worksheet, or the text cut at one separator. `length` is the text's number of lines."""

    rows: Callable[[], Iterator[Row]]
    length: int | None
    sheet: str | None = None
    separator: str | None = None

    @cached_property
    def head(self) -> list[Row]:
        """The rows in which a header may stand."""
        head, count = [], 0
        for number, cells in itertools.islice(self.rows(), HEADER_WITHIN):
            head += [(number, cells)] if cells and not isinstance(cells[0], BrokenRow) else []
            if (count := count + len(cells)) > HEADER_WITHIN_CELLS:
                break
        return head


class BrokenRow(str):
    """Stands for a row that could not be cut into cells, and says why. Harmless above the header."""


class TooLarge(ValueError):
    """A file is beyond one of the stated limits."""


def too_large(limit: str) -> TooLarge:
    return TooLarge(f"The file is above the limit of {limit}. Export fewer tags or a shorter period.")


def within_columns(cells: list[Any]) -> list[Any]:
    if len(cells) > MAX_COLUMNS:
        raise too_large(f"{MAX_COLUMNS:,} columns")
    return cells


def shortened(text: str) -> str:
    return text if len(text) <= LONGEST_CELL else text[:LONGEST_CELL] + "..."
