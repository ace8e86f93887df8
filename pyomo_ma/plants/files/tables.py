"""Turn a CSV or xlsx file into a stream of rows of cells, whatever wrote it."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

MAX_BYTES = 500_000_000
MAX_ROWS = 3_000_000
MAX_COLUMNS = 16_384  # as in a spreadsheet
MAX_ROW_LENGTH = 2_000_000  # characters: over a hundred for each of those columns
LONGEST_CELL = 500  # characters. The rest is cut off, since no number, time or heading is so long
HEADER_WITHIN = 200  # rows,
HEADER_WITHIN_CELLS = 250_000  # or fewer if they are very wide
BLOCK = 2**22  # bytes that are looked at in one go
UNSAVED_FORMULA = "a formula with no saved result"

_CONTROL = re.compile("[\x01-\x08\x0e-\x19]|\x1a[^\x1a\0]")
_MARKS = [  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]

Row = tuple[int, list[Any]]  # the number that an editor or a spreadsheet shows, and the cells
Opener = Callable[[], IO[bytes]]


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


def open_tables(path: Path, encoding: str | None) -> list[Table]:
    """Every worksheet of a workbook, or a text file under each separator that it may have."""
    opener: Opener = partial(open, path, "rb")  # type: ignore[assignment]
    size = path.stat().st_size
    if not path.is_file():  # a pipe can be read only once
        with opener() as file:
            data = file.read(MAX_BYTES + 1)
        opener = partial(io.BytesIO, data)
        size = len(data)
    if size > MAX_BYTES:
        raise too_large(f"{MAX_BYTES // 10**6} MB")
    with opener() as file:
        start = file.read(2000)
    if start.startswith(b"PK\x03\x04"):
        from pyomo_ma.plants.files.workbooks import worksheets  # openpyxl is slow to import

        with opener() as file:
            return worksheets(file.read())
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            "This is an old .xls or a password-protected workbook. Save it as plain .xlsx or CSV."
        )
    encoding, length = _survey(opener, _marked_encoding(start, encoding))
    declared = re.match(r'"?sep=(.)"?$', next(_lines(opener, encoding), ""), re.IGNORECASE)
    separators = declared[1] if declared else "\t;,| "
    return [Table(partial(_split, opener, encoding, mark), length, separator=mark) for mark in separators]


class TooLarge(ValueError):
    """A file is beyond one of the stated limits."""


def too_large(limit: str) -> TooLarge:
    return TooLarge(f"The file is above the limit of {limit}. Export fewer tags or a shorter period.")


def _marked_encoding(start: bytes, given: str | None) -> str | None:
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), given)
    if encoding is None and start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return encoding


def _survey(opener: Opener, encoding: str | None) -> tuple[str, int]:
    """The encoding and the number of lines, from a pass that is quick enough to refuse a file at once."""
    try:
        return encoding or "utf-8", _count_lines(opener, encoding or "utf-8", "strict")
    except LookupError:
        raise ValueError(
            f"There is no encoding called {encoding!r}. Try utf-8, cp1252 or shift_jis."
        ) from None
    except UnicodeError:
        if encoding is not None:
            raise ValueError(f"The file is not {encoding} text throughout. Save it again as UTF-8.") from None
    # Code pages agree on digits and separators, so a wrong guess can only leave a name unmatched.
    return "cp1252", _count_lines(opener, "cp1252", "replace")


def _count_lines(opener: Opener, encoding: str, errors: str) -> int:
    count = 0
    with opener() as file:
        stream = io.TextIOWrapper(file, encoding, errors)
        while text := stream.read(BLOCK):
            if "\0" in text and _CONTROL.search(text):  # alone, it is a logger's padding
                raise ValueError("This is neither a text file nor an xlsx workbook. Save it as CSV or xlsx.")
            count += text.count("\n")
            if count > MAX_ROWS:
                raise too_large(f"{MAX_ROWS:,} rows")
    return count


def _lines(opener: Opener, encoding: str) -> Iterator[str]:
    with io.TextIOWrapper(opener(), encoding, "replace") as stream:
        while line := stream.readline(MAX_ROW_LENGTH + 1):
            yield line.replace("\ufeff", "").replace("\0", " ").rstrip("\x1a")


def within_columns(cells: list[Any]) -> list[Any]:
    if len(cells) > MAX_COLUMNS:
        raise too_large(f"{MAX_COLUMNS:,} columns")
    return cells


def shortened(text: str) -> str:
    return text if len(text) <= LONGEST_CELL else text[:LONGEST_CELL] + "..."


def _split(opener: Opener, encoding: str, separator: str) -> Iterator[Row]:
    padding = re.compile(rf'" +(?={re.escape(separator)}|$)')  # spaces may follow a closing quote
    length = 0  # of the row so far, which may span lines within quotes

    def prepared(line: str) -> str:
        nonlocal length
        length += len(line)
        if length > MAX_ROW_LENGTH:
            raise too_large(f"{MAX_ROW_LENGTH:,} characters in a row")
        if separator == " ":
            return line.strip() + "\n"
        return padding.sub('"', line) if '" ' in line else line

    # Strict, because an unclosed quote would swallow the rows after it.
    lines = map(prepared, _lines(opener, encoding))
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True), 1
    while True:
        try:
            cells = within_columns(next(reader))
            if length > LONGEST_CELL and max(map(len, cells), default=0) > LONGEST_CELL:
                cells = list(map(shortened, cells))
            yield number, cells
        except StopIteration:
            return
        except csv.Error as error:
            yield number, [BrokenRow(f"its quotes do not pair up, or a cell is too long ({error})")]
        number, length = reader.line_num + 1, 0
