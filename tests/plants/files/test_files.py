import csv
import datetime
import itertools
import re
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.environ import units as u

from pyomo_ma.campaign.storage.table import Table
from pyomo_ma.plants.files import columns, opening, samples, tables, workbooks
from pyomo_ma.plants.files.numbers import column_readings, readings
from pyomo_ma.plants.files.runs import read_runs
from pyomo_ma.plants.files.units import convert
from pyomo_ma.reporting.export import write_csv

NAMES = ["F_A", "T_r"]
CLEAN = "F_A,T_r\n1.786,-85.5\n0.25,1234.5\n"
VALUES = [[1.786, -85.5], [0.25, 1234.5]]


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, encoding):
    assert read(CLEAN.replace("T_r", "T_r (°C)").encode(encoding)).values.tolist() == VALUES


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\0\n") + "\0\0",
        CLEAN.replace(",", "\t").replace("\n", "\r\n"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("0.25", "F_A,T_r\n0.25"),
        "sep=;\nF_A;T_r\n1,786;-85,5\n0,25;1.234,5\n",
        'F_A,T_r\n"1,786" ,"\u221285,5"\n",25","1\u00a0234,5"\n',
        'f a , t-R [K]\n+1786e-3,85.5-\n="0.25","1,234.5"\n',
        "Unit 3, north\n\nF_A,T_r\nfeed,reactor\nkg/s,1/h\n\n1.786,-85.5\n,\n# new lot\n0.25,1234.5\nEnd\n",
        'time,T_r,other,F_A,note\n08:00,-85.5,Bad,1.786,"a,\nb"\n09:00,1234.5,I/O Timeout,0.25\n',
        "day,F_A,T_r,status,quality\n2024-05-01,1.786,-85.5,0,97\n,0.25,1234.5,1,0\n",
        "t,F_A,t,T_r\n08:00,1.786,08:00,-85.5\n09:00,0.25,09:00,1234.5\n",
        "F_A,,T_r,\nValue,Quality,Value,Quality\n1.786,Good,-85.5,Good\n0.25,Good,1234.5,Good\n",
        ",F_A,T_r\nTime,21FIC301,4-TI-310.PV\n,kg/s,degC\n08:00,1.786,-85.5\n09:00,0.25,1234.5\n",
        "Tag;Time;Value\nT_r;8:00:00;-85,5\nx;8:00:00;Bad\nF_A;8:00:01;1,786\nF_A;9:00:00;0,25\nT_r;9:00:00;1234,5\n",
        "F_A,T_r,Comment\n1.786,-85.5,no fault\n9,9,LOST COMMUNICATION\n0.25,1234.5,after the trip\n",
        "F_A,T_r,failed\n1.786,-85.5,False\n3,,True\n0.25,1234.5,False\n",
    ],
)
def test_respellings_give_the_clean_result(read, text):
    assert read(text).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("F_A,T_r\nBad,Bad\n1,2\n", "Row 2, column F_A: 'Bad' is not a number"),
        ("Title\n\nF_A,T_r\n1,2\n3,I/O Timeout\n", "Row 5, column T_r: 'I/O Timeout'"),
        ("t,F_A,T_r\n08:00,off,off\n09:00,1,2\n", "Row 2, column F_A: 'off'"),
        ("F_A,T_r\n1.5 kg/s,80 C\n1,2\n", "Row 2, column F_A: '1.5 kg/s' is not a plain number"),
        ("F_A,T_r\n1,2\n3\n", "Row 3, column T_r: the cell is empty"),
        ("F_A,T_r\n1,85%\n", "85%"),
        ("F_A,T_r\n1,10²\n", "10²"),
        ("F_A,T_r\n1,1e999\n", "1e999"),
        ("F_A,T_r\n1,5,80,5\n", "Row 2 has 4 cells"),
        ("F_A,T_r,x\n1,2,3\n2,3\n", "Row 3 has 2 cells"),
        ("F_A,T_r,note\n1,2,\n1,5,2,\n", "Row 3 has 4 cells"),
        ('F_A,T_r,note\n1,2,"open\n3,4,\n', "Row 2 cannot be read"),
        ("F_A;T_r\n1.786;85\n", "'1.786' may be 1.786 or 1786"),
        ("F_A;T_r\n1.786;85,5\n", "'1.786' may be 1.786 or 1786"),
        ("F_A;T_r\n1.5;85,5\n", "Row 2, column T_r: '85,5' has a decimal comma"),
        ("F_A (SP),F_A (PV),T_r\n1,2,3\n", "columns 1 .* and 2 .* could each be F_A"),
        ("F_A,Temp\n1,2\n", "no column T_r. Row 1 has: F_A, Temp"),
        ("t,F_A,T_r\n1,1,2\nAverage,1,2\n", "Row 3, column 1: 'Average' marks a summary"),
        ("F_A,T_r,Quality\n1,2,Good\n0,0,Bad\n", "Row 3, column Quality"),
        ("F_A,T_r,Quality\n1,2,Good\n0,0,Questionable\n", "Row 3, column Quality"),
        ("F_A,T_r,Q\n1,2,Good\n0,0,Bad\n", "Row 3, column Q: the row is marked 'Bad'"),
        ("F_A,T_r,Qualität\n1,2,192\n0,0,0\n", "Row 3, column Qualität: the row is marked '0'"),
        ("F_A,T_r,StatusCode\n1,2,0\n0,0,0x808C0000\n", ": Row 3, column StatusCode"),
        ("F_A,T_r,Questionable\n1,2,False\n0,0,True\n", "Row 3, column Questionable"),
        ("t,F_A,T_r\nSpan,2,30\n08:00,1,2\n09:00,1,2\n", "Row 2, column t: 'Span' is not a time"),
        ("t,F_A,T_r\n1.5.2024,1,2\nDurchschnitt,1,2\n", "Row 3, column t: 'Durchschnitt'"),
        ("t,F_A,T_r\n08:00,1,2\n09:00,3,4\n\n,2,3\n", "Row 5, column t: there is no time"),
        ("t,F_A,t,T_r\n08:00,1,08:00,2\n08:05,1,11:40,3\n", ": Row 3, column t: .* common times"),
        ("F_A,,T_r,\nMin,Avg,Min,Avg\n1,2,3,4\n", "Row 1, column F_A: .* 'Min' and 'Avg'"),
        ("Run No F_A T_r x\n1 1.5 80 5\n", "Row 2 has 4 cells and the header has 5"),
        ("F_A,T_r\n1,-9999.00\n", "Row 2, column T_r: '-9999.00' is a historian's code"),
        ("F_A;T_r\n3,402823E+38;1\n", "Row 2, column F_A: .* code for no value"),
        ("1.5 80\n1.6 81\n", "no header: .* --column F_A=1"),
        ("VarName;Time;VarValue;Validity\nF_A;8:00;1;1\nT_r;8:00;2;0\n", "Row 3, column Validity"),
        ("Tag,Time,Value\nF_A,8:00,1\nTemp,8:00,2\n", "no row for T_r. The tags are: F_A, Temp"),
        ("Tag,Time,Value\nF_A,8:00,1\nT_r,8:00,2\nT_r,8:00,3\n", "two values for one time"),
        ("Tag,Value\nF_A,1\nT_r,2\n", "no time to tell"),
        ("F_A,T_r\n", "no usable rows"),
        ("", "no header"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\x89PNG\r\n\x1a\n\0", "neither"),
    ],
)
def test_what_is_unclear_is_refused_with_its_place_and_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_options_settle_what_is_unclear(read):
    assert read("F_A;T_r\n1.786;85\n", decimal=",").F_A[2] == 1786
    assert read("F_A;T_r\n1.786;85\n", decimal=".").F_A[2] == 1.786
    with pytest.raises(ValueError, match="not a number with the decimal mark ','"):
        read(CLEAN, decimal=",")
    assert read("Темп\n3\n".encode("cp1251"), {"T": "темп"}, encoding="cp1251")["T"][2] == 3


def test_names_that_look_alike_keep_their_own_columns(read):
    found = read('t,T,"x[1,2]",x[1],x\n1,2,3,4,5\n', ["T", "t", "x", "x[1]", "x[1,2]"])
    assert found.values.tolist() == [[2, 1, 5, 4, 3]]
    with pytest.raises(ValueError, match="no column x"):
        read("x[1]\n1\n", ["x"])


def test_bad_rows_can_be_left_out_but_not_a_second_table(read, caplog):
    assert list(read(CLEAN + "Bad,3\n4,5\n", skip_bad=True).index) == [2, 3, 5]
    assert "Row 4, column F_A" in caplog.text
    with pytest.raises(ValueError, match="Row 4 starts a second table"):
        read(CLEAN + "T_r,F_A\n80,1\n", skip_bad=True)


def test_values_in_a_comment_are_not_dropped_in_silence(read, caplog):
    assert list(read("run,F_A,T_r\n# 1,1,2\n# a note\n2,3,4\n").index) == [4]
    assert caplog.messages == ["Left out: Row 2 has values, but its # makes it a comment."]


def test_workbooks(read):
    rows = [
        ["Runs"],
        [],
        [None, "f_a", "T_r"],
        [None, "kg/s", "°C"],
        ["x", 1.786, "-85,5"],
        [None, 0.25, 1234.5],
    ]
    assert read({"notes": [["hello"]], "data": rows}).values.tolist() == VALUES
    two = {"May": rows, "June": [NAMES, [1, 2]]}
    assert read(two, sheet="June").values.tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="May, June all have"):
        read(two)
    for row, message in [
        (["=1+1", "=2+2"], "formula with no saved result"),
        ([datetime.date(2024, 5, 1), 2], "2024-05-01"),
        ([True, 2], "True"),
    ]:
        with pytest.raises(ValueError, match=f"Row 2, column F_A: .*{message}"):
            read({"data": [NAMES, row, [1, 2]]})


def test_size_limits(read, tmp_path, monkeypatch):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(tables.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 500 MB"):
        read_runs(tmp_path / "huge.csv", NAMES)
    monkeypatch.setattr(workbooks, "MAX_UNPACKED_BYTES", 10**6)
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(workbooks.MAX_UNPACKED_BYTES + 1))
    with pytest.raises(ValueError, match="1 MB when unpacked"):
        read_runs(tmp_path / "packed.xlsx", NAMES)
    monkeypatch.setattr(columns, "MAX_VALUES", 9)
    with pytest.raises(ValueError, match="limit of 9 values"):
        read(CLEAN + "1,2\n" * 3)
    monkeypatch.setattr(tables, "MAX_ROWS", 3)
    assert len(read(CLEAN)) == 2
    for content in (CLEAN + "1,2\n", {"data": [NAMES] + [[1, 2]] * 3}):
        with pytest.raises(ValueError, match="limit of 3 rows"):
            read(content)


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["", ",.4f", ".17E"]))
def test_any_number_reads_back_under_either_mark(value, form):
    text = format(value, form)
    expected = float(text.replace(",", ""))
    assert readings(text)["."] == expected
    assert readings(text.translate(str.maketrans(".,", ",.")))[","] == expected


def test_a_column_reads_as_its_cells_do():
    parts = [
        ["", "-", "+"],
        ["", "0", "01", "19", "1234"],
        ["", ".", ","],
        ["", "5", "050"],
        ["", "e1", "e-2", "e999", "-"],
    ]
    for cell in map("".join, itertools.product(*parts)):
        for mark, values in zip(".,", column_readings([cell, "7", cell])):
            np.testing.assert_array_equal(values[::2], readings(cell).get(mark, np.nan))


def test_columns_by_number(read):
    for text in ("1.786 7 -85.5\n0.25 7 1234.5\n", "Rig 2\na;b;c\n1,786;7;-85,5\n0,25;7;1234,5\n"):
        assert read(text, {"F_A": "1", "T_r": "3"}).values.tolist() == VALUES
    assert read(CLEAN, {"F_A": "F_A", "T_r": "2"}).values.tolist() == VALUES


def test_an_empty_cell_may_be_a_value_not_measured_but_a_short_row_may_not(read):
    assert read("F_A,T_r\n1,\n", optional=["T_r"]).isna().values.tolist() == [[False, True]]
    with pytest.raises(ValueError, match="the row ends before it"):
        read("F_A,T_r\n1\n", optional=["T_r"])


def test_a_fault_is_placed_in_a_long_file(read):
    with pytest.raises(ValueError, match="Row 12002, column T_r: 'Shutdown'"):
        read("F_A,T_r\n" + "1,2\n" * 12_000 + "1,Shutdown\n1,2\n")


def test_a_comment_that_says_good_does_not_make_the_others_a_status(read):
    text = "F_A,T_r,Comment\n1,2,good\n1,2,error in the logbook is mended\n1,2,Over Range\n"
    assert list(read(text).index) == [2, 3]


def test_only_a_loggers_word_leaves_a_row_out_and_other_comments_are_listed(read, caplog):
    comments = [
        "OK",
        "",
        "sensor stuck - not fixed",
        "rerun of the failed batch",
        "Comm Fail",
        "BadSensorFailure",
    ]
    text = "F_A,T_r,Remark\n" + "".join(f"1,2,{comment}\n" for comment in comments)
    assert list(read(text).index) == [2, 3, 4, 5]
    listed, *left_out = caplog.messages
    assert re.findall(r"Row (\d), column Remark: '(\w+)", listed) == [("4", "sensor"), ("5", "rerun")]
    assert "--skip-commented" in listed and len(left_out) == 2
    assert list(read(text, skip_commented=True).index) == [2, 3]


def test_each_dimension_of_a_text_file_has_a_limit_that_is_named(read, monkeypatch):
    tags = "Tag,Time,Value\n" + "".join(f"T{k},8:00,1\n" for k in range(20_000)) + "F_A,8:00,2\nT_r,8:00,3\n"
    assert read(tags).values.tolist() == [[2, 3]]
    monkeypatch.setattr(samples, "MAX_TAGS", 20_000)
    for text, limit in [
        (tags, "20,000 tags"),
        (",x" * tables.MAX_COLUMNS + ",F_A,T_r\n", "16,384 columns"),
        (CLEAN + "1" * (tables.MAX_ROW_LENGTH + 1), "2,000,000 characters in a row"),
        (CLEAN + ('"' + "a" * 1000 + '\n",') * 3000, "2,000,000 characters in a row"),
    ]:
        with pytest.raises(ValueError, match=f"limit of {limit}"):
            read(text)


def test_memory_follows_the_columns_that_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "CHUNK_CELLS", 20_000)
    monkeypatch.setattr(opening, "BLOCK", 2**16)
    others, peaks = "".join(f",{k}.5,run" for k in range(300)), []
    for rows in (300, 1500):
        (tmp_path / "a.csv").write_text("F_A,T_r" + ",x,y" * 300 + "\n" + f"1,2{others}\n" * rows)
        tracemalloc.start()
        assert len(read_runs(tmp_path / "a.csv", NAMES)) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_a_unit_is_not_dropped_in_silence(read, caplog):
    read("F_A [t/h],T_r (PV)\n,K\n1,2\n")
    assert "T_r (K)" in caplog.text
    assert "F_A (t/h)" in caplog.text


@pytest.mark.parametrize(
    ("unit", "value", "wanted", "result"),
    [
        ("t/h", 3.6, u.kg / u.s, 1),
        ("KG/HR", 7200, u.kg / u.s, 2),
        ("kg h-1", 7200, u.kg / u.s, 2),
        ("°C", 25, u.K, 298.15),
        ("Deg F", 212, u.K, 373.15),
        ("C", 25, u.K, 298.15),
        ("m3/h", 36, u.m**3 / u.s, 0.01),
        ("m³/h", 36, u.L / u.s, 10),
        ("barg", 2, u.Pa, 301_325),
        ("bar(a)", 2, u.kPa, 200),
        ("wt%", 89, u.dimensionless, 0.89),
    ],
)
def test_units_as_plants_spell_them(unit, value, wanted, result):
    values = pd.DataFrame({"x": [float(value)]})
    assert convert(values, {"x": unit}, {"x": wanted}) == {}
    assert values.x[0] == pytest.approx(result)


def test_exported_text_stays_text_and_numbers_stay_exact(tmp_path):
    texts = ["=1+1", "+1", "-1", "@A1", "\t=1", "007", "1-2", "TRUE", "MAR1"]
    rows = [{"=x": -1 / 3, "reason": text} for text in [*texts, "pump é tripped", None]]
    write_csv(Table(["=x", "reason"], rows), tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="", encoding="utf-8-sig") as file:
        header, *rows = csv.reader(file)
    assert header == ["'=x", "reason"]
    marked = ["'" + text.replace("\t", "\t'") for text in texts]  # a tab may begin a cell too
    assert [row[1] for row in rows] == [*marked, "pump é tripped", ""]
    assert set(read_runs(tmp_path / "out.csv", ["=x"])["=x"]) == {-1 / 3}


@pytest.mark.parametrize("text", ["kg/cm2g", "bar gauge", "bar_g", "kgph", "TPD", "mmWC", "1000 lb/h", "MWe"])
def test_a_unit_outside_the_table_is_refused_if_the_model_has_one(text):
    with pytest.raises(ValueError, match=r"not converted.*--unit P=model"):
        convert(pd.DataFrame({"P": [2.1]}), {"P": text}, {"P": u.bar})


@pytest.mark.parametrize("text", ["reactor", "before cooler", "PI101.PV", "OUTLET"])
def test_a_remark_in_a_heading_is_no_unit(text):
    assert convert(pd.DataFrame({"P": [2.1]}), {"P": text}, {"P": u.bar}) == {"P": text}


@pytest.mark.parametrize("heading", ["Op_Notes", "Observations", "Reason", "Status"])
def test_comments_are_found_under_other_headings(read, heading):
    text = f"trial,F_A,T_r,{heading}\n1,1,2,\n2,1,2,LOST COMMUNICATION\n3,1,2,Failover test passed\n"
    assert list(read(text).index) == [2, 4]
    assert list(read(text, skip_commented=True).index) == [2]


def test_the_quality_of_a_tag_that_is_not_read_costs_no_row(read):
    heading = "F_A,F_A Quality,T_r,TI9,TI9 Quality,Run,Run status\n"
    rows = "1,Good,2,5,Bad,1,Good\n1,Bad,2,5,Good,2,Good\n1,Good,2,5,Good,3,Failed\n"
    assert list(read(heading + rows, skip_bad=True).index) == [2]


def test_the_status_of_the_plant_is_not_that_of_another_tag(read):
    text = "Reactor,Reactor status,F_A,F_A status,T_r\nR1,Running,1,Good,2\nR1,Offline,1,Good,2\n"
    assert list(read(text, skip_bad=True).index) == [2]
    assert list(read(text.replace("R1", "1"), skip_bad=True).index) == [2]


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("Quality", ["192 (Good)"], "0 (Bad)"),
        ("Quality", ["Good"], "Sensor Failure"),
        ("Quality", ["OPC_QUALITY_GOOD"], "OPC_QUALITY_BAD"),
        ("Quality", ["192.0"], "0.0"),
        ("Quality", ["192", "-"], "0"),
        ("Quality", ["216"], "24"),
        ("Valid", ["1.0"], "0.0"),
    ],
)
def test_a_bad_quality_in_any_spelling_costs_its_row_alone(read, caplog, heading, good, bad):
    text = f"F_A,T_r,{heading}\n" + "".join(f"1,2,{quality}\n" for quality in [bad, *good])
    assert list(read(text, skip_bad=True).index) == list(range(3, 3 + len(good)))
    assert len(caplog.messages) == 1
