"""Exports open whatever their text holds, and a rewritten report keeps its permissions."""

import csv
import os
import stat

import openpyxl
import pandas as pd
import pytest

from pyomo_ma.campaign.storage.table import Table
from pyomo_ma.reporting import report
from pyomo_ma.reporting.export import CELL_LENGTH, write_frame, write_table

FORMULAS = [
    "=1",
    "a;=1;",
    "a\t+1",
    "a\n@A1",
    "a\r-1",
    'a;"=1"',
    "a; =1",
    "a;;\t=1",
    "a;\uff1d1",
    "a;\0=1\udce9",
]
posix_only = pytest.mark.skipif(os.name != "posix", reason="Windows has other permissions")


def table_of(texts):
    return Table(["trial", "x;=1"], [{"trial": 1, "x;=1": text} for text in texts])


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("write", [write_table, lambda table, path: write_frame(table.frame(), path)])
def test_no_cell_is_a_formula_however_the_file_is_split(write, delimiter, tmp_path):
    write(table_of(FORMULAS), tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="", encoding="utf-8-sig") as file:
        cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
    assert len(cells) > len(FORMULAS)
    assert [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@\uff1d"))] == []


def test_a_frame_without_formulas_is_written_as_pandas_would(tmp_path):
    frame = pd.DataFrame({"a": [-1 / 3, None], "b": [-1, 2], "c": ["007", "a; b=1"], "d": [True, False]})
    write_frame(frame, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == frame.to_csv(index=False).encode()


def test_a_workbook_opens_whatever_its_text_holds(tmp_path):
    write_table(
        table_of(["a\0\ud800\ufffe\uffff", "=1\n2", "a" + "\U0001f525" * CELL_LENGTH]), tmp_path / "out.xlsx"
    )
    codes, formula, long = openpyxl.load_workbook(tmp_path / "out.xlsx").active["B"][1:]
    assert codes.value == r"a\x00\ud800\ufffe\uffff"
    assert (formula.value, formula.data_type) == ("=1\n2", "s")
    assert len(long.value.encode("utf-16-le")) == 2 * CELL_LENGTH


@pytest.fixture
def write_page(monkeypatch):
    monkeypatch.setattr(report, "_parts", lambda source: ("A title", []))
    return lambda path: report.report(None, path)


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_report_keeps_the_permissions_of_the_file_that_a_link_names(mode, write_page, tmp_path):
    page, link = tmp_path / "page.html", tmp_path / "link.html"
    page.touch()
    page.chmod(mode)
    os.utime(page, (0, 0))
    link.symlink_to(page)
    write_page(link)
    assert stat.S_IMODE(page.stat().st_mode) == mode
    assert page.stat().st_mtime > 0 and "A title" in page.read_text()
    assert link.is_symlink() and sorted(tmp_path.iterdir()) == [link, page]


@posix_only
def test_a_new_report_has_the_permissions_of_any_new_file(write_page, tmp_path):
    (tmp_path / "other").touch()
    assert write_page(tmp_path / "page.html").stat().st_mode == (tmp_path / "other").stat().st_mode
