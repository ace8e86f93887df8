"""A campaign's tables as files for a spreadsheet."""

from __future__ import annotations

import csv
import math
import os
import re
from datetime import datetime
from pathlib import Path
from typing import Any

from pyomo_ma.campaign.storage.history import history_table
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.campaign.storage.table import Table, is_missing, own_name

OTHER_WORKBOOKS = (".xls", ".xlsm", ".xlsb", ".ods")  # a spreadsheet would refuse CSV under these names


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
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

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
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", str(cell)))  # a workbook has no time zones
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
        converted = re.match(r"[^\w]|\d|(true|false)$|[a-z]{3,9}[ -]?\d+$", cell, re.IGNORECASE)
        return "'" + cell if converted else cell

    with open(
        path, "w", newline="", encoding="utf-8-sig"
    ) as file:  # without the mark, Excel assumes a code page
        writer = csv.writer(file)
        writer.writerow([name if name[:1].isalpha() else protect(name) for name in map(str, table.columns)])
        writer.writerows([protect(cell) for cell in row] for row in table.cells())
