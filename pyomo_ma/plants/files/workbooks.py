"""Stream the rows of an xlsx workbook (ECMA-376, part 1, section 18.3).

openpyxl finds the sheets and their texts, but does not read the rows. It would make a value of every cell that only
has a format, drop rows that are out of order, and need a second pass to tell an unsaved formula from an empty cell.
"""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import IO, Any
from xml.etree.ElementTree import Element, TreeBuilder, XMLParser, fromstring
from zipfile import ZipFile

from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils import column_index_from_string
from openpyxl.utils.datetime import from_excel, from_ISO8601
from openpyxl.xml.constants import ARC_STYLE, SHEET_MAIN_NS

from pyomo_ma.plants.files import tables
from pyomo_ma.plants.files.dates import DAY
from pyomo_ma.plants.files.tables import Row, Table, TooLarge, too_large

MAX_UNPACKED_BYTES = 250_000_000  # about 6 million cells
MAX_TEXT_BYTES = 50_000_000  # since texts are kept in memory at several times their size,
MAX_STYLE_BYTES = 10_000_000  # and styles at twenty times
MAX_CELLS = 20_000_000  # of a worksheet, up to the last that holds something in each row
BLOCK = 2**14  # bytes of XML that are parsed in one go

_UNREAD = re.compile("/(media|embeddings|model|pivotCache|externalLinks)/|calcChain")  # parts, of any size
_WHOLE = re.compile(r"-?\d{1,18}")
_VALUE, _FORMULA, _TEXT = (f"{{{SHEET_MAIN_NS}}}{name}" for name in ("v", "f", "t"))


@dataclass(frozen=True)
class Workbook:
    """What a cell may refer to.

    `is_duration` has the styles of dates and times alone, by their number as text. A workbook `is_uncalculated` if the
    program that wrote it has left its formulas to the spreadsheet. XlsxWriter then saves 0 for their results.
    """

    archive: ZipFile
    texts: list[str]
    is_duration: dict[str, bool]
    epoch: datetime
    is_uncalculated: bool


def worksheets(data: bytes) -> list[Table]:
    with _reading(), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about parts that hold no data
        reader = ExcelReader(io.BytesIO(data), read_only=True, keep_links=False)
        _check_sizes(reader.archive)
        reader.read_manifest()
        reader.read_strings()
        reader.read_workbook()
        settings = reader.archive.read(reader.parser.workbook_part_name)
        if SHEET_MAIN_NS.encode() not in settings:
            raise ValueError("it may be in the form Strict Open XML")
        book = Workbook(
            reader.archive,
            list(map(_text, reader.shared_strings)),
            _time_styles(reader.archive),
            reader.wb.epoch,
            is_uncalculated=bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings)),
        )
        return [
            Table(partial(_rows, book, link.target), None, sheet.name)
            for sheet, link in reader.parser.find_sheets()
            if link.target in reader.valid_files and "chartsheet" not in link.Type
        ]


@contextmanager
def _reading() -> Iterator[None]:
    """Turn whatever zipfile, zlib or the XML parser raise into one error."""
    try:
        yield
    except TooLarge:
        raise
    except Exception as error:
        raise ValueError(
            f"The workbook is damaged or not xlsx ({error}). Save it again as xlsx or CSV."
        ) from error


def _check_sizes(archive: ZipFile) -> None:
    sizes = {
        part.filename: part.file_size for part in archive.infolist() if not _UNREAD.search(part.filename)
    }
    if sum(sizes.values()) > MAX_UNPACKED_BYTES:
        raise too_large(f"{MAX_UNPACKED_BYTES // 10**6} MB when unpacked")
    for name, size in sizes.items():
        if "worksheets/" in name:
            with archive.open(name) as part:  # to its end, so that its checksum is tested too
                if sum(block.count(b"<row") for block in _blocks(part)) > tables.MAX_ROWS:
                    raise too_large(f"{tables.MAX_ROWS:,} rows")
        elif size > (most := MAX_STYLE_BYTES if name == ARC_STYLE else MAX_TEXT_BYTES):
            raise too_large(f"{most // 10**6} MB of texts or styles")


def _blocks(part: IO[bytes]) -> Iterator[bytes]:
    return iter(partial(part.read, BLOCK), b"")


def _time_styles(archive: ZipFile) -> dict[str, bool]:
    styles = fromstring(archive.read(ARC_STYLE) if ARC_STYLE in archive.namelist() else "<none/>")
    own = {int(each.attrib["numFmtId"]): each.get("formatCode") for each in styles.iterfind("{*}numFmts/*")}
    known = BUILTIN_FORMATS | own
    codes = [known.get(int(style.get("numFmtId", 0))) for style in styles.iterfind("{*}cellXfs/*")]
    return {str(k): is_timedelta_format(code) for k, code in enumerate(codes) if is_date_format(code)}


def _row_elements(part: IO[bytes]) -> Iterator[Element]:
    """Yield each row once it is parsed, and keep none."""
    builder = TreeBuilder()
    outside = builder.start("outside", {})  # through which the tree can be reached while it grows
    parser = XMLParser(target=builder)
    length = 0  # of the row so far
    for block in _blocks(part):
        parser.feed(block)
        length += len(block)
        if length > tables.MAX_ROW_LENGTH:
            raise too_large(f"{tables.MAX_ROW_LENGTH:,} characters in a row")
        rows = outside.find("*/{*}sheetData")
        if rows is not None and rows is not outside[0][-1]:
            break  # nothing after the rows holds values
        if rows is not None and len(rows) > 1:
            yield from rows[:-1]
            del rows[:-1]
            length = 0
    else:
        parser.close()
    yield from outside.iterfind("*/{*}sheetData/*")


def _rows(book: Workbook, name: str) -> Iterator[Row]:
    """Yield the rows that hold something, each up to its last cell that does."""
    number = count = 0
    with _reading(), book.archive.open(name) as part:
        for row in _row_elements(part):
            above, number = number, int(float(row.get("r", number + 1)))
            if number <= above:
                raise ValueError(f"row {number} follows row {above}")
            cells = _cells(book, row) if any(map(len, row)) else []
            count += len(cells)
            if count > MAX_CELLS or number > tables.MAX_ROWS:
                raise too_large(f"{tables.MAX_ROWS:,} rows or {MAX_CELLS:,} cells")
            if cells:
                yield number, tables.within_columns(cells)


def _cells(book: Workbook, row: Element) -> list[Any]:
    cells: list[Any] = []
    column = 0
    for cell in row:
        letters = cell.get("r", "").rstrip("0123456789")
        column = column_index_from_string(letters) if letters else column + 1
        if (value := _value(book, cell)) != "":
            cells += [""] * (column - len(cells))
            cells[column - 1] = value
    return cells


def _value(book: Workbook, cell: Element) -> Any:
    kind = cell.get("t", "n")
    text = cell.findtext(_VALUE)
    if kind == "inlineStr":
        pieces = [*cell.iterfind(f"*/{_TEXT}"), *cell.iterfind(f"*/{{*}}r/{_TEXT}")]  # no phonetic guide
        return _text("".join(piece.text or "" for piece in pieces))
    # An empty text is a result, as that of =IF(A1="", "", ...).
    lacks_result = text is None or (not text and kind != "str") or (text == "0" and book.is_uncalculated)
    if lacks_result and cell.find(_FORMULA) is not None:
        return tables.UNSAVED_FORMULA
    if not text:
        return ""
    if kind == "n":
        return _number(book, text, cell.get("s", "0"))
    if kind == "s":
        return book.texts[int(text)]
    if kind == "b":
        return bool(int(text))
    return from_ISO8601(text) if kind == "d" else _text(text)


def _text(text: str) -> str:
    return tables.shortened(text).replace("_x000D_", "\r")  # XML would drop a plain carriage return


def _number(book: Workbook, text: str, style: str) -> Any:
    number = int(text) if _WHOLE.fullmatch(text) else float(text)
    if style not in book.is_duration:
        return number
    try:
        if not book.is_duration[style]:
            return from_excel(number, book.epoch)
        minutes, seconds = divmod(round(number * DAY, 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"  # as the spreadsheet shows it
    except (OverflowError, ValueError):
        return "#VALUE!"
