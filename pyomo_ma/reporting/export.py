"""A campaign's tables as files for a spreadsheet."""

from __future__ import annotations

import csv
import math
import os
import re
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_ma.campaign.storage.history import history_table
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.campaign.storage.table import Table, is_missing, own_name, without_codes

if TYPE_CHECKING:
    import pandas as pd

OTHER_WORKBOOKS = (".xls", ".xlsm", ".xlsb", ".ods")  # a spreadsheet would refuse CSV under these names
CELL_LENGTH = 32_767  # the most that Excel takes in a cell, counted in UTF-16's units of two bytes
# Each place where a formula could begin. A spreadsheet that splits at semicolons or tabs does not see the quotes
# around a cell, so for it a new cell begins after each of those and after each line end. It may drop blanks and
# quotes there, and may take the full-width signs of East Asian text for the plain ones.
_FORMULA = re.compile(r"""(?<![^;\t\r\n])(?=(?:[^\S\t\r\n]|")*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def dated_history(ledger: Ledger) -> Table:
    """The history, and when each result was `recorded`. That would keep seeded histories from being equal."""
    history = history_table(ledger)
    heading = own_name("recorded", history.columns)
    trial = history.heading("trial")
    rows = [row | {heading: ledger.results[row[trial]]["time"]} for row in history.rows]
    return Table([*history.columns, heading], rows, history.attrs)


def write_table(table: Table, path: str | os.PathLike[str]) -> None:
    """As a workbook if the name ends in .xlsx, and otherwise as CSV."""
    suffix = Path(path).suffix.lower()
    if suffix in OTHER_WORKBOOKS:
        raise ValueError(f"{path}: {suffix} cannot be written. End the name with .xlsx or .csv.")
    (write_xlsx if suffix == ".xlsx" else write_csv)(table, path)


def write_xlsx(table: Table, path: str | os.PathLike[str]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("runs")
    sheet.freeze_panes = "A2"

    def stored(cell: Any) -> Any:
        if is_missing(cell) or cell == "":
            return None
        if isinstance(cell, datetime) and cell.tzinfo is None:
            return cell
        if isinstance(cell, int | float) and math.isfinite(cell):
            return cell
        # A time with a zone is text too, as a workbook has none.
        units = without_codes(str(cell)).encode("utf-16-le")
        text = WriteOnlyCell(sheet, units[: 2 * CELL_LENGTH].decode("utf-16-le", errors="ignore"))
        text.data_type = "s"  # never a formula
        return text

    for row in [table.columns, *table.cells()]:
        sheet.append([stored(cell) for cell in row])
    with open(path, "wb") as file:
        book.save(file)


def write_csv(table: Table, path: str | os.PathLike[str]) -> None:
    """Write a table that a spreadsheet opens with its text as text, never as a formula, number or date."""

    def protect(cell: Any) -> Any:
        if not isinstance(cell, str):
            return "" if is_missing(cell) else cell
        cell = without_codes(cell)
        converted = re.match(r"[^\w]|\d|(true|false)$|[a-z]{3,9}[ -]?\d+$", cell, re.IGNORECASE)
        return _without_formulas("'" + cell if converted else cell)

    # Without the mark, Excel assumes a code page.
    with open(path, "w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        names = map(str, table.columns)
        writer.writerow([_without_formulas(name) if name[:1].isalpha() else protect(name) for name in names])
        writer.writerows([protect(cell) for cell in row] for row in table.cells())


def write_frame(frame: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a DataFrame as CSV for programs to read. Only text that could pass for a formula is changed."""
    import pandas as pd

    def protect(cell: Any) -> Any:
        return _without_formulas(str(cell)) if isinstance(cell, str | list | tuple | dict) else cell

    rows = [[protect(cell) for cell in row] for row in frame.itertuples(index=False, name=None)]
    pd.DataFrame(rows, columns=list(map(protect, frame.columns)), dtype=object).to_csv(path, index=False)


def _without_formulas(text: str) -> str:
    """Return text without control codes, and with an apostrophe wherever a spreadsheet could find a formula."""
    return _FORMULA.sub("'", without_codes(text))
