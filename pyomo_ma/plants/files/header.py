"""Find a table's header, and the column of each name."""

from __future__ import annotations

import itertools
import logging
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from pyomo_ma.plants.files.numbers import plain, readings
from pyomo_ma.plants.files.tables import HEADER_WITHIN, LONGEST_CELL, Table
from pyomo_ma.plants.files.words import TRIAL

logger = logging.getLogger(__name__)

VALUE = "value"  # the one name that is read from a table with one tag per row
_PADDING = " \t\r\n#_-=\"'"
_UNIT_SUFFIX = re.compile(r"\s*(\((?!\d+\))[^()]*\)|\[(?!\d+\])[^\[\]]*\]|\s/\s.*)$")
_TAG_HEADING = re.compile(
    r"(tag|var|variable|point|item|signal|parameter|sensor|channel|node)_?(name|id|path)?|name|messstelle"
)
_VALUE_HEADING = re.compile(r"(tag|var|real|float|num|mess)?_?(value|val|wert)|valeur|valor|reading|result")


@dataclass
class Header:
    """`columns` has the column of each name. With one tag per row, `tags` is the column that names them."""

    table: Table
    number: int
    cells: list[str]
    headings: dict[str, str]
    columns: dict[str, int]
    tags: int | None = None
    below: list[list[str]] = field(default_factory=list)  # rows of tags, descriptions and units

    @property
    def is_export(self) -> bool:
        """Whether this is a campaign's history, whose status is the scheme's and says nothing of the values."""
        return any(map(TRIAL.search, self.cells)) and not {"failed", "ma.failed"}.isdisjoint(self.cells)

    def place(self, number: int, column: int) -> str:
        return f"Row {number}, column {self.cells[column] or column + 1}"


def suffix(heading: str, name: str) -> str:
    """What may be a unit at the end of a heading. An index, as in `x[A]`, is none."""
    found = _UNIT_SUFFIX.search(heading)
    if not found or _loose(heading) == _loose(name) or name.endswith(found[1]):
        return ""
    text = found[1].strip()
    return text[1:].strip() if text.startswith("/") else text[1:-1].strip()


def _loose(heading: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", heading).lstrip("# ")).casefold()


def match(cells: Sequence[Any], headings: Mapping[str, str]) -> dict[str, list[int]]:
    """The columns that each name may mean, under the strictest spelling that finds any."""
    spellings = [
        lambda text: text,
        lambda text: _UNIT_SUFFIX.sub("", text),
        _loose,
        lambda text: _loose(_UNIT_SUFFIX.sub("", text)),
    ]
    # In a wide table, the first letter spares most cells a closer look.
    letters = {_loose(heading).lstrip(_PADDING)[:1] for heading in headings.values()}
    texts = {
        i: plain(text)
        for i, text in enumerate(map(str, cells))
        if len(text) < LONGEST_CELL and (text.lstrip(_PADDING)[:1].lower() in letters or not text.isascii())
    }
    found: dict[str, list[int]] = {}
    for level, spell in enumerate(spellings):
        taken, spelled = set(itertools.chain(*found.values())), dict[str, list[int]]()
        for i, text in texts.items():
            if i not in taken:
                spelled.setdefault(spell(text), []).append(i)
        for name, heading in headings.items():
            if name not in found and (columns := spelled.get(heading if level < 2 else _loose(heading))):
                found[name] = columns
    return found


def find_header(
    tables: list[Table], headings: dict[str, str], extra: Sequence[str], sheet: str | None
) -> Header:
    """The `extra` names are read if the header has them. A heading of digits may be a column's number."""
    if sheet is not None:
        sheets = ", ".join(table.sheet for table in tables if table.sheet) or "none: it is a text file"
        tables = [table for table in tables if table.sheet == sheet]
        if not tables:
            raise ValueError(f"There is no sheet {sheet!r}. The file has {sheets}.")
    for form in (_by_name, _by_number, _by_tag):
        candidates = filter(None, (form(table, headings) for table in tables))
        if header := next(candidates, None):
            if header.table.sheet and (others := list(candidates)):
                sheets = ", ".join(str(other.table.sheet) for other in [header, *others])
                raise ValueError(f"The sheets {sheets} all have these columns. Choose one with --sheet.")
            if header.tags is None:
                header.columns |= {name: header.cells.index(name) for name in extra if name in header.cells}
            return header
    raise _not_found(tables, headings)


def _numbered(headings: Mapping[str, str]) -> dict[str, int]:
    return {name: int(text) - 1 for name, text in headings.items() if text.isdecimal() and int(text) > 0}


def _by_name(table: Table, headings: dict[str, str]) -> Header | None:
    numbered = _numbered(headings)
    for number, cells in table.head:
        found = match(cells, headings)
        if found.keys() <= numbered.keys() and number > 1 and _is_data(cells):
            continue  # values that happen to equal the columns' numbers
        if found.keys() - numbered.keys():
            found = {name: [i] for name, i in numbered.items() if i < len(cells)} | found
        if len(found) == len(headings):
            texts = [plain(cell) for cell in cells]
            _require_one_each(number, texts, found)
            return Header(table, number, texts, headings, {name: found[name][0] for name in headings})
    return None


def _require_one_each(number: int, texts: list[str], found: dict[str, list[int]]) -> None:
    owners: dict[int, str] = {}
    for name, columns in found.items():
        if len(columns) > 1:
            twins = " and ".join(f"{i + 1} ({texts[i]})" for i in columns)
            raise ValueError(
                f"Row {number}: columns {twins} could each be {name}. Rename or remove all but one."
            )
        if (other := owners.setdefault(columns[0], name)) != name:
            raise ValueError(
                f"Row {number}: column {texts[columns[0]]} could be {other} or {name}. Rename it."
            )


def _by_number(table: Table, headings: dict[str, str]) -> Header | None:
    """The values start at the first row that has a number in most of these columns."""
    columns = _numbered(headings)
    if len(columns) < len(headings):
        return None
    above: list[Any] = []
    for number, cells in table.head:
        if len(cells) <= max(columns.values()):
            continue
        if sum(bool(readings(cells[i])) for i in columns.values()) > len(columns) / 2:
            texts = [plain(cell) for cell in above] if len(above) == len(cells) else [""] * len(cells)
            texts = [text or str(i + 1) for i, text in enumerate(texts)]
            _require_one_each(number, texts, {name: [i] for name, i in columns.items()})
            logger.info("The values start in row %d.", number)
            return Header(table, number - 1, texts, {}, columns)
        above = cells
    return None


def _by_tag(table: Table, headings: dict[str, str]) -> Header | None:
    """One tag per row: a column of names, and one of values."""
    for number, cells in table.head:
        if _is_data(cells[:HEADER_WITHIN]):
            continue
        texts = [plain(cell) for cell in cells]
        tags = [i for i, text in enumerate(texts) if _TAG_HEADING.fullmatch(_loose(text))]
        values = [i for i, text in enumerate(texts) if _VALUE_HEADING.fullmatch(_loose(text))]
        if tags and len(values) == 1:
            named = {i: len(match([row[i] for _, row in table.head if i < len(row)], headings)) for i in tags}
            return Header(
                table, number, texts, headings, {VALUE: values[0]}, max(tags, key=named.__getitem__)
            )
    return None


def _is_data(cells: Sequence[Any]) -> bool:
    texts = [text for text in map(plain, cells) if text]
    return any(map(readings, texts)) and all(re.match(r"[-+.]*\d", text) for text in texts)


def _not_found(tables: list[Table], headings: dict[str, str]) -> ValueError:
    rows = [row for table in tables for row in table.head if any(row[1])]
    if not rows:
        return ValueError(f"There is no header with the columns {', '.join(headings.values())}.")
    number, cells = max(rows, key=lambda row: len(match(row[1], headings)))
    found = match(cells, headings)
    bare = [cells for table in tables for _, cells in table.head[:1] if _is_data(cells)]
    if bare and not found:
        example = " ".join(f"--column {name}={k}" for k, name in enumerate(list(headings)[:2], start=1))
        return ValueError(
            f"There is no header: the first row holds {max(map(len, bare))} values. Give every column by its "
            f"number, as in {example}, or add a row of names."
        )
    missing = ", ".join(heading for name, heading in headings.items() if name not in found)
    seen = ", ".join(plain(cell) for cell in cells[:100])[:300]
    return ValueError(
        f"There is no column {missing}. Row {number} has: {seen}. Rename the column, or name it with "
        "--column NAME=HEADING. If letters look wrong here, give --encoding."
    )
