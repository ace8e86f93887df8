"""Turn a CSV or xlsx file into a stream of rows of cells, whatever wrote it."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

MAX_BYTES = 500_000_000
MAX_UNPACKED_BYTES = 250_000_000  # about 6 million cells, which openpyxl takes a minute to read
MAX_ROWS = 3_000_000
# openpyxl keeps a workbook's texts in memory at several times their size, and its styles at forty times.
MAX_TEXT_BYTES, MAX_STYLE_BYTES = 50_000_000, 10_000_000
MAX_COLUMNS, MAX_SHEET_ROWS = 16_384, 1_048_576  # as in a spreadsheet
MAX_ROW_LENGTH = 2_000_000  # characters: over a hundred for each of those columns
MAX_CELLS = 20_000_000  # of a worksheet, up to the last that holds something in each row
MAX_FORMATTED_CELLS = 500_000_000  # up to the last that is mentioned at all, which only takes time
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
        with opener() as file:
            return _worksheets(file.read())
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


def _within_columns(cells: list[Any]) -> list[Any]:
    if len(cells) > MAX_COLUMNS:
        raise too_large(f"{MAX_COLUMNS:,} columns")
    return cells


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
            cells = _within_columns(next(reader))
            if length > LONGEST_CELL and max(map(len, cells), default=0) > LONGEST_CELL:
                cells = [cell[:LONGEST_CELL] + "..." * (len(cell) > LONGEST_CELL) for cell in cells]
            yield number, cells
        except StopIteration:
            return
        except csv.Error as error:
            yield number, [BrokenRow(f"its quotes do not pair up, or a cell is too long ({error})")]
        number, length = reader.line_num + 1, 0


def _worksheets(data: bytes) -> list[Table]:
    import openpyxl

    with _reading(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        sizes = {
            part.filename: part.file_size for part in archive.infolist() if "/media/" not in part.filename
        }
        sheets = [name for name in sizes if "worksheets/" in name]
        if sum(sizes.values()) > MAX_UNPACKED_BYTES:
            raise too_large(f"{MAX_UNPACKED_BYTES // 10**6} MB when unpacked")
        for name in sizes.keys() - set(sheets):
            if sizes[name] > (most := MAX_STYLE_BYTES if "styles" in name else MAX_TEXT_BYTES):
                raise too_large(f"{most // 10**6} MB of texts or styles")
        has_formulas = False
        for text in map(archive.read, sheets):
            has_formulas |= bool(re.search(rb"<(\w+:)?f[ >]", text))
            if (
                text.count(b"<row") - text.count(b"<rowBreaks") > MAX_SHEET_ROWS
            ):  # openpyxl keeps each in memory, even an empty one
                raise too_large(f"{MAX_SHEET_ROWS:,} rows in a worksheet")
            if len(text) - text.rfind(b"sheetData") > MAX_STYLE_BYTES:
                raise too_large(f"{MAX_STYLE_BYTES // 10**6} MB of texts or styles")
            # openpyxl holds a whole row in memory before it can be counted.
            if any(
                text.find(b"row", k, k + MAX_ROW_LENGTH) < 0
                for k in range(0, text.rfind(b"row"), MAX_ROW_LENGTH)
            ):
                raise too_large(f"{MAX_ROW_LENGTH:,} characters in a row")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True) if has_formulas else None
        return [
            Table(partial(_cells, sheet, formulas[sheet.title] if formulas else None), None, sheet.title)
            for sheet in values.worksheets
        ]


@contextmanager
def _reading() -> Iterator[None]:
    """openpyxl passes on whatever zipfile, zlib or the XML parser raise."""
    try:
        yield
    except TooLarge:
        raise
    except Exception as error:
        raise ValueError(
            f"The workbook is damaged or not xlsx ({error}). Save it again as xlsx or CSV."
        ) from error


def _values(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # the size that a sheet states may be far too small or too large
    with _reading():
        yield from sheet.iter_rows(values_only=True)


def _cells(sheet: Any, formulas: Any) -> Iterator[Row]:
    """Yield the rows that hold something, each up to its last cell that does."""
    written = _values(formulas) if formulas is not None else None
    count = formatted = 0
    for number, row in enumerate(_values(sheet), start=1):
        formatted += len(row)
        if count > MAX_CELLS or number > MAX_ROWS:
            raise too_large(f"{MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
        if formatted > MAX_FORMATTED_CELLS:
            raise TooLarge("The worksheet has formats far to the right of its values. Delete those columns.")
        sources = next(written) if written else row
        if filled := len(sources) - sources.count(None):
            places = (k for k, source in enumerate(sources) if source is not None)
            end = next(itertools.islice(places, filled - 1, None)) + 1
            count += end
            cells = [
                (UNSAVED_FORMULA if source else "") if v is None else v
                for v, source in zip(row[:end], sources)
            ]
            yield number, _within_columns(cells)
