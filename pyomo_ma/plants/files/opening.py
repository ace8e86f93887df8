"""Turn a CSV or xlsx file into a stream of rows of cells, whatever wrote it."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO

from pyomo_ma.plants.files import tables
from pyomo_ma.plants.files.tables import BrokenRow, Row, Table, too_large

BLOCK = 2**22  # bytes that are looked at in one go

_CONTROL = re.compile("[\x01-\x08\x0e-\x19]|\x1a[^\x1a\0]")
_MARKS = [  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]

Opener = Callable[[], IO[bytes]]


def open_tables(path: Path, encoding: str | None) -> list[Table]:
    """Every worksheet of a workbook, or a text file under each separator that it may have."""
    opener: Opener = partial(open, path, "rb")  # type: ignore[assignment]
    size = path.stat().st_size
    if not path.is_file():  # a pipe can be read only once
        with opener() as file:
            data = file.read(tables.MAX_BYTES + 1)
        opener = partial(io.BytesIO, data)
        size = len(data)
    if size > tables.MAX_BYTES:
        raise too_large(f"{tables.MAX_BYTES // 10**6} MB")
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
            if count > tables.MAX_ROWS:
                raise too_large(f"{tables.MAX_ROWS:,} rows")
    return count


def _lines(opener: Opener, encoding: str) -> Iterator[str]:
    with io.TextIOWrapper(opener(), encoding, "replace") as stream:
        while line := stream.readline(tables.MAX_ROW_LENGTH + 1):
            yield line.replace("\ufeff", "").replace("\0", " ").rstrip("\x1a")


def _split(opener: Opener, encoding: str, separator: str) -> Iterator[Row]:
    padding = re.compile(rf'" +(?={re.escape(separator)}|$)')  # spaces may follow a closing quote
    length = 0  # of the row so far, which may span lines within quotes

    def prepared(line: str) -> str:
        nonlocal length
        length += len(line)
        if length > tables.MAX_ROW_LENGTH:
            raise too_large(f"{tables.MAX_ROW_LENGTH:,} characters in a row")
        if separator == " ":
            return line.strip() + "\n"
        return padding.sub('"', line) if '" ' in line else line

    # Strict, because an unclosed quote would swallow the rows after it.
    lines = map(prepared, _lines(opener, encoding))
    reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True), 1
    while True:
        try:
            cells = tables.within_columns(next(reader))
            if length > tables.LONGEST_CELL and max(map(len, cells), default=0) > tables.LONGEST_CELL:
                cells = list(map(tables.shortened, cells))
            yield number, cells
        except StopIteration:
            return
        except csv.Error as error:
            yield number, [BrokenRow(f"its quotes do not pair up, or a cell is too long ({error})")]
        number, length = reader.line_num + 1, 0
