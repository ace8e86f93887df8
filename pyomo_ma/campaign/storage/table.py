"""A table of plain Python data. Reading a store needs no more, and pandas takes half a second to import.

A history mixes columns that are named by the user's model with the library's own, such as "trial" or "objective". If
the model uses one of those names, the library's column gets the prefix "ma.".
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

# What a terminal would act on or XML cannot hold: control codes other than tabs and line ends, Unicode's separators
# and changes of writing direction, the halves of surrogate pairs, and two non-characters.
_CODES = re.compile(
    r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def without_codes(text: str) -> str:
    """Return text in which each control code is spelled out as Python would. Tabs and line ends stay."""
    return _CODES.sub(lambda code: ascii(code[0])[1:-1], text)


def one_line(text: object) -> str:
    """Return text for a terminal: without control codes, and with a space for each run of tabs and line ends."""
    return re.sub(r"[\t\r\n]+", " ", without_codes(str(text)))


def own_name(name: str, taken: Collection[str]) -> str:
    """Return the heading for the library's column `name`, given the names that the user's model has `taken`."""
    return f"ma.{name}" if name in taken else name


def column(history: pd.DataFrame, name: str) -> pd.Series:
    """Return the library's column `name` of a history, whether or not its heading has the prefix."""
    return history[f"ma.{name}" if f"ma.{name}" in history else name]


def label_in(history: pd.DataFrame, key: str) -> str:
    """Return the name that text has for one of a history's quantities, followed by its unit if it has one."""
    name, unit = history.attrs.get("names", {}).get(key, key), history.attrs.get("units", {}).get(key)
    return f"{name} ({unit})" if unit else name


def is_missing(cell: Any) -> bool:
    """Return whether a cell is None or NaN."""
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


@dataclass
class Table:
    """Rows of plain data, which can be shown as text or turned into a DataFrame.

    Attributes:
        columns: The headings, in order.
        rows: The cells of each row, by heading. A row may lack any of them.
        attrs: Facts about the whole table, such as which columns are inputs. They become the DataFrame's `attrs`.
    """

    columns: list[str]
    rows: list[dict[str, Any]]
    attrs: dict[str, Any] = field(default_factory=dict)

    def heading(self, name: str) -> str:
        """Return the heading that the library's column `name` has in this table."""
        return f"ma.{name}" if f"ma.{name}" in self.columns else name

    def cells(self) -> list[list[Any]]:
        """Return each row as a list in the order of the columns, with NaN for a cell that it lacks."""
        return [[row.get(name, math.nan) for name in self.columns] for row in self.rows]

    def frame(self) -> pd.DataFrame:
        """Return the table as a DataFrame, with NaN for the cells that a row lacks."""
        import pandas as pd

        frame = pd.DataFrame({name: [row.get(name, math.nan) for row in self.rows] for name in self.columns})
        frame.attrs.update(self.attrs)
        return frame

    def text(self) -> str:
        """Return the table as text, with the columns aligned to the right and a dash for a missing cell."""

        def shown(cell: Any) -> str:
            if is_missing(cell):
                return "-"
            return f"{cell:.6g}" if isinstance(cell, float) else one_line(cell)

        lines = [[shown(cell) for cell in row] for row in [self.columns, *self.cells()]]
        widths = [max(map(len, cells)) for cells in zip(*lines)]
        return "\n".join(" ".join(map(str.rjust, line, widths)) for line in lines)
