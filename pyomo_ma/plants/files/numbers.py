"""Read numbers as people and spreadsheets spell them, and never guess between 1.234 and 1234."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from pyomo_ma.numerics.arrays import Array

_PLAIN = str.maketrans(
    {chr(0xFF01 + i): chr(0x21 + i) for i in range(94)}  # full-width forms
    | dict.fromkeys("\u2212\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f\u3000", " ")
    | {"\u2019": "'", "\u200b": "", "\u200e": "", "\u200f": ""}
)


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*|\d*"
    return re.compile(
        rf"([+-]?)(?=[{decimal}]?\d)({whole})(?:[{decimal}](\d*))?(?:[eEdD]([+-]?\d+))?", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# One mark, and not for thousands.
_USUAL = re.compile(r"-?(?![1-9]\d{0,2}[.,]\d{3}$)\d{1,20}([.,])\d+", re.ASCII)


def plain(cell: Any) -> str:
    """A cell's text without padding, or the marks that keep it text in a spreadsheet."""
    text = str(cell)
    text = (text if text.isascii() else text.translate(_PLAIN)).strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1].strip()
    return text.strip("'")


def readings(cell: Any) -> dict[str, float]:
    """`{decimal mark: value}` for each mark under which the cell is a finite number.

    >>> readings("1,5"), readings("1.234"), readings("Bad")
    ({',': 1.5}, {'.': 1.234, ',': 1234.0}, {})
    """
    if isinstance(cell, str) and (usual := _USUAL.fullmatch(cell)):
        return {usual[1]: float(cell.replace(",", "."))}
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return dict.fromkeys(".,", float(cell)) if math.isfinite(cell) else {}
    text, found = plain(cell), {}
    if text.endswith("-"):  # as accounting programs write a negative number
        text = "-" + text[:-1]
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(text):
            sign, whole, group, fraction, exponent = match.groups()
            if group and exponent:
                continue
            value = float(f"{sign}{whole.replace(group or ' ', '') or 0}.{fraction or 0}e{exponent or 0}")
            if math.isfinite(value):
                found[mark] = value
    return found


def column_readings(cells: Sequence[Any]) -> tuple[Array, Array]:
    """`readings` of many cells: their values under a point and under a comma, or NaN."""
    with suppress(TypeError, ValueError):  # a cell that is not text, or not a number of the simplest form
        text = "\0".join(cells)
        if not re.search(r"[^-+\d.eE\0]", text, re.ASCII):
            return _under_own_and_other_mark(text)
        if not re.search(r"[^-+\d,eE\0]", text, re.ASCII):
            comma, point = _under_own_and_other_mark(text.replace(",", "."))
            return point, comma
    found = [_remembered(cell) for cell in cells]
    point = np.array([options.get(".", np.nan) for options in found])
    return point, np.array([options.get(",", np.nan) for options in found])


_remembered = lru_cache(maxsize=1024, typed=True)(readings)  # a status such as "Bad" comes in thousands


def _under_own_and_other_mark(text: str) -> tuple[Array, Array]:
    cells = text.split("\0")
    own = np.array([cell or "nan" for cell in cells] if "" in cells else cells, dtype=float)
    own[np.isinf(own)] = np.nan
    # The other mark allows a whole number, and 1.234 for 1234. Bytes are much quicker to search than cells.
    codes = np.frombuffer(f"\0{text}\0\0\0\0".encode(), dtype=np.uint8)
    ends = np.flatnonzero(codes == 0)
    points = np.flatnonzero(codes == ord("."))
    rows = np.searchsorted(ends, points) - 1
    first = ends[rows] + 1
    first += codes[first] < ord(".")  # past a sign
    are_thousands = (points - first <= 3) & (codes[first] > ord("0")) & (ends[rows + 1] - points == 4)
    are_thousands &= (codes[points + 1] <= ord("9")) & (codes[points + 2] <= ord("9"))  # and no exponent
    other = own.copy()
    other[rows] = np.where(are_thousands, np.round(1000 * np.where(are_thousands, own[rows], 0)), np.nan)
    return own, other
