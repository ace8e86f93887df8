import datetime
import io
import re
import tracemalloc
import zipfile

import openpyxl
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from pyomo_ma.plants.files import read_runs, tables, workbooks
from pyomo_ma.plants.files.samples import Dialect, read_samples

NAMES = ["F_A", "T_r"]
VALUES = [[1.786, -85.5], [0.25, 1234.5]]
END = b"</sheetData>"


def edited_workbook(path, rows, pattern, replacement):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as plain, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as edited:
        for name in plain.namelist():
            edited.writestr(name, re.sub(pattern, replacement, plain.read(name)))
    return path


def test_a_workbook_is_judged_by_what_it_holds(tmp_path):
    path, rows = tmp_path / "a.xlsx", [NAMES, *VALUES * 400]
    for pattern, replacement in [
        (rb'<dimension ref="[^"]*"', b'<dimension ref="A1:XFD1048576"'),
        (rb'<row r="(\d+)"(.*?)</row>', rb'<row r="\1"\2<c r="XFD\1" s="0"/></row>'),
        (rb"</sheetData>", b'<row r="1048576"/></sheetData>'),
    ]:
        assert read_runs(edited_workbook(path, rows, pattern, replacement), NAMES).values.tolist() == rows[1:]
    for row, limit in [
        (b'<row r="2000000000"><c><v>1</v></c></row>', "3,000,000 rows"),
        (b'<row r="900"><c r="ZZZ900"><v>1</v></c></row>', "16,384 columns"),
        (b"<row>" + b"<c/>" * tables.MAX_ROW_LENGTH + b"</row>", "characters in a row"),
    ]:
        with pytest.raises(ValueError, match=f"limit of .*{limit}"):
            read_runs(edited_workbook(path, rows, rb"</sheetData>", row + b"</sheetData>"), NAMES)


def test_a_worksheet_with_too_many_rows_is_refused_before_it_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 3)
    path = edited_workbook(tmp_path / "a.xlsx", [NAMES, *VALUES], END, b"<row/>" + END)
    with pytest.raises(ValueError, match="limit of 3 rows"):
        workbooks.worksheets(path.read_bytes())


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("iso_dates", [False, True])
def test_each_kind_of_cell_reads_as_in_openpyxl(epoch, iso_dates):
    book = openpyxl.Workbook(iso_dates=iso_dates)
    book.epoch = epoch
    book.create_chartsheet("chart")
    rich = CellRichText("F_", TextBlock(InlineFont(b=True), "A"))
    moment = datetime.datetime(2026, 3, 4, 5, 6, 7)
    row = [-3, 1.5e-7, " a <b> é ", rich, True, "#N/A", moment, moment.date(), moment.time(), 46085.5]
    for _ in range(200):  # several blocks of XML
        book.active.append(row)
    book.active["J1"].number_format = "dd/mm/yyyy hh:mm"
    book.active["J2"].number_format = '0.0 "m3/h"'
    book.save(saved := io.BytesIO())
    (sheet,) = workbooks.worksheets(saved.getvalue())
    del book["chart"]
    book.save(saved := io.BytesIO())
    expected = enumerate(map(list, openpyxl.load_workbook(saved).active.values), start=1)
    assert repr(list(sheet.rows())) == repr(list(expected))


@pytest.mark.parametrize(
    ("row", "cells"),
    [
        ("<c><v>1</v></c><c/><c><v>3</v></c>", [1, "", 3]),
        ('<c r="B4"><v>2</v></c><c r="A4"><v>1</v></c>', [1, 2]),
        ('<c><f>1+1</f><v>2</v></c><c t="str"><f>""</f><v></v></c>', [2]),
        ('<c><f t="shared" si="0"/></c><c t="str"><f>A1</f></c>', [tables.UNSAVED_FORMULA] * 2),
        ('<c t="inlineStr"><is><t>温度</t><rPh><t>オンド</t></rPh></is></c>', ["温度"]),
        ("<c><f>A2*2</f><v>0</v></c><c><v>0</v></c>", [tables.UNSAVED_FORMULA, 0]),
        ('<c t="inlineStr"><is><t>F_A_x000D_\n[t/h]</t></is></c>', ["F_A\r\n[t/h]"]),
        (f"<c><v>{'9' * 400}</v></c>", [float("inf")]),
    ],
)
def test_cells_as_other_programs_write_them(tmp_path, row, cells):
    path = edited_workbook(tmp_path / "a.xlsx", [NAMES, *VALUES], END, f"<row>{row}</row>".encode() + END)
    (sheet,) = workbooks.worksheets(path.read_bytes())
    assert list(sheet.rows())[-1] == (4, cells)


@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        (END, b'<row r="2"><c><v>1</v></c><c><v>2</v></c></row>' + END, "row 2 follows row 3"),
        (END + b".*", b"", "no element found"),
        (rb"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml", "Strict"),
    ],
)
def test_a_damaged_worksheet_loses_no_row_in_silence(tmp_path, pattern, replacement, cause):
    with pytest.raises(ValueError, match=f"damaged .*{cause}"):
        read_runs(edited_workbook(tmp_path / "a.xlsx", [NAMES, *VALUES], pattern, replacement), NAMES)


def test_rows_that_only_have_a_format_take_no_memory(tmp_path):
    peaks = []
    for count in (5000, 5000, 30_000):  # the first also loads modules
        empty = b'<row ht="20" customHeight="1"><c r="XFD1" s="0"/></row>' * count
        path = edited_workbook(tmp_path / "a.xlsx", [NAMES, *VALUES], END, empty + END)
        tracemalloc.start()
        assert read_runs(path, NAMES).values.tolist() == VALUES
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


def test_a_result_of_zero_counts_once_a_spreadsheet_has_saved_it(tmp_path):
    pattern = rb' fullCalcOnLoad="1"|(?<=</f>)<v ?(/>|></v>)'
    rows = [NAMES, [1, "=A2-1"]]
    path = edited_workbook(tmp_path / "a.xlsx", rows, pattern, lambda found: b"<v>0</v>" * bool(found[1]))
    assert read_runs(path, NAMES).values.tolist() == [[1, 0]]


def test_elapsed_times_go_on_beyond_a_day(tmp_path):
    hours = [0, 7.5, 24, 49, 130.25]
    rows = [["Elapsed", *NAMES], *([datetime.timedelta(hours=h), 1, 2] for h in hours)]
    path = edited_workbook(tmp_path / "a.xlsx", rows, END, END)
    assert list(read_samples(path, {"F_A": "F_A"}, Dialect()).times.ticks / 3600) == hours


def test_a_part_that_is_not_read_may_have_any_size(tmp_path, monkeypatch):
    monkeypatch.setattr(workbooks, "MAX_TEXT_BYTES", 10**5)
    path = edited_workbook(tmp_path / "a.xlsx", [NAMES, *VALUES], END, END)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("xl/pivotCache/pivotCacheRecords1.xml", bytes(10**6))
    assert read_runs(path, NAMES).values.tolist() == VALUES
