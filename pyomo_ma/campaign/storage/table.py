"""Rows of plain data. Reading a store needs no more, and pandas takes half a second to import."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


def own_name(name: str, taken: Collection[str]) -> str:
    """The heading of one of our columns. It has the prefix "ma." if the model uses its name."""
    return f"ma.{name}" if name in taken else name


def column(history: pd.DataFrame, name: str) -> pd.Series:
    """One of our columns, under either heading."""
    return history[f"ma.{name}" if f"ma.{name}" in history else name]


def is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


@dataclass
class Table:
    """`rows` may lack any of the `columns`. `attrs` says what the columns are."""

    columns: list[str]
    rows: list[dict[str, Any]]
    attrs: dict[str, Any] = field(default_factory=dict)

    def heading(self, name: str) -> str:
        """Of one of our columns."""
        return f"ma.{name}" if f"ma.{name}" in self.columns else name

    def cells(self) -> list[list[Any]]:
        return [[row.get(name, math.nan) for name in self.columns] for row in self.rows]

    def frame(self) -> pd.DataFrame:
        import pandas as pd

        frame = pd.DataFrame({name: [row.get(name, math.nan) for row in self.rows] for name in self.columns})
        frame.attrs.update(self.attrs)
        return frame

    def text(self) -> str:
        """With the columns lined up to the right."""

        def shown(cell: Any) -> str:
            return "-" if is_missing(cell) else f"{cell:.6g}" if isinstance(cell, float) else str(cell)

        lines = [self.columns, *([shown(cell) for cell in row] for row in self.cells())]
        widths = [max(map(len, cells)) for cells in zip(*lines)]
        return "\n".join(" ".join(map(str.rjust, line, widths)) for line in lines)
