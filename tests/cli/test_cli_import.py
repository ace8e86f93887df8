"""`import` on trends and tables as historians write them, and `export`."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import small_process
from scipy.signal import lfilter

from pyomo_ma.campaign.storage import store
from pyomo_ma.campaign.storage.history import history_table
from pyomo_ma.cli import main

CASE = """
import pyomo.environ as pyo
import small_process
import pyomo_ma as ma

OPTIONS = {"inputs": ["feed", "heat"], "outputs": ["product", "waste"]}

def case():
    return ma.Case(small_process.build(), options=OPTIONS)

def disturbed():
    return ma.Case(small_process.build(), options=OPTIONS | {"disturbances": [("rate", 2.5, 3.5)]})

def with_units():
    m = pyo.ConcreteModel()
    flow = pyo.units.kg / pyo.units.s
    m.feed = pyo.Var(bounds=(1, 5), initialize=2, units=flow)
    m.T = pyo.Var(bounds=(300, 400), initialize=350, units=pyo.units.K)
    m.product = pyo.Var(initialize=1, units=flow)
    m.balance = pyo.Constraint(expr=m.product == m.feed * m.T / (700 * pyo.units.K))
    m.share = pyo.Var(initialize=0.5)
    m.split = pyo.Constraint(expr=m.share == m.product / m.feed)
    m.cost = pyo.Objective(expr=m.feed**2 / flow - 9 * m.product)
    return ma.Case(m, options={"inputs": ["feed", "T"], "outputs": ["product", "share"]})
"""
OUTPUTS = ["product", "waste"]
FEEDS = [2.0, 2.5, 3.0]
TRUE = np.array([small_process.measure(feed, 0.5) for feed in FEEDS])
START = pd.Timestamp("2026-03-14 06:00")


def trend(feeds=FEEDS, rows=80):
    """The outputs follow each step after a dead time of 25 rows, with a lag."""
    feed = np.repeat(feeds, rows)
    table = pd.DataFrame(
        {"Time": pd.date_range(START, periods=len(feed), freq="min"), "feed": feed, "heat": 0.5}
    )
    rng = np.random.default_rng(0)
    for name, level in zip(OUTPUTS, small_process.measure(np.r_[[feed[0]] * 25, feed[:-25]], 0.5)):
        lagged = level[0] + lfilter([0.5], [1, -0.5], level - level[0])
        table[name] = (lagged + rng.normal(0, 0.002, len(feed))).round(4)
    return table


@pytest.fixture
def load(tmp_path, monkeypatch, capsys):
    """Imports a table or a text. Returns the JSON, or the error."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(CASE)

    def load(content, flags="--steady 20", code=0, case="case", name="plant.db"):
        (tmp_path / "data.csv").write_text(
            content if isinstance(content, str) else content.to_csv(index=False)
        )
        ended = main(["import", f"mine.py:{case}", "--store", name, "data.csv", "--json", *flags.split()])
        out, err = capsys.readouterr()
        assert ended == code, err
        return err if code else json.loads(out)

    return load


def history():
    return history_table(store.read("plant.db")).frame()


def assert_runs(which=(0, 1, 2)):
    assert list(history().feed) == pytest.approx([FEEDS[k] for k in which], abs=0.01)
    assert history()[OUTPUTS].to_numpy() == pytest.approx(TRUE[list(which)], abs=0.0025)


def test_with_a_settling_time_stretches_that_never_come_to_rest_are_learned_from(load):
    feeds = [2.0, 2.5, 3.0, 2.2, 2.8, 2.0, 3.0, 2.5] * 2
    table = trend(feeds, rows=28)  # hardly longer than the dead time
    table.loc[100, "product"] = -9999
    assert load(table, "--settling 100min --dry-run")["added"] == 0
    assert not Path("plant.db").exists()
    assert load(table, "--settling 100min")["added"] > 10
    runs = history()[:-1]
    truth = np.transpose(small_process.measure(runs.feed.to_numpy(), 0.5))
    assert np.median(np.abs(runs[OUTPUTS].to_numpy() - truth)) < 0.1 * np.ptp(TRUE[:, 0])
    assert load(table, "--settling 100min")["added"] == 0


def test_a_settling_time_must_fit_the_times_of_the_file(load):
    assert "give a duration" in load(trend(), "--settling 40", code=1)
    assert "time of each sample" in load(trend().drop(columns="Time"), "--settling 40min", code=1)


def one_tag_per_row(table):
    rows = table.melt("Time", var_name="TagName", value_name="Value")
    return rows.assign(Time=rows.Time + pd.to_timedelta((rows.TagName == "waste") * 1, unit="s"))


FORMS = {
    "oldest first": lambda table: table,
    "newest first": lambda table: table[::-1],
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
    "two exports that overlap": lambda table: pd.concat([table[:170], table[60:]]),
    "one tag per row": one_tag_per_row,
    "set points on change": lambda table: table.assign(feed=table.feed.where(table.feed.diff() != 0)),
    "american": lambda table: table[::-1].assign(Time=table.Time.dt.strftime("%m/%d/%y %I:%M %p")),
    "a few bad cells": lambda table: table.assign(
        waste=table.waste.astype(object).mask(table.index % 20 == 7, "Bad")
    ),
}


@pytest.mark.parametrize(("form", "window"), list(zip(FORMS, ["20", "20min"] * 4)))
def test_a_trend_in_any_form_gives_its_runs_with_their_times_and_noise(load, form, window):
    assert load(FORMS[form](trend()), f"--steady {window}")["left_out"] == {}
    assert_runs()
    assert list(history().time) == [START + pd.Timedelta(minutes=k) for k in (79, 159, 239)]
    assert history()["noise[waste]"].mean() == pytest.approx(0.002 / np.sqrt(10), rel=0.5)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2026-03-14 22:00", periods=240, freq="min").strftime("%H:%M"),
        pd.date_range("2026-10-25 00:30", periods=240, freq="min", tz="Europe/Berlin").tz_localize(None),
        pd.date_range("2026-03-04 06:00", periods=240, freq="min").strftime("%d/%m/%Y %H:%M"),
        np.arange(240) % 100,
    ],
    ids=["over midnight", "summer time ends", "ambiguous day", "a stopwatch that restarts"],
)
def test_a_clock_that_jumps_or_is_in_doubt_does_not_shuffle_the_rows(load, times):
    load(trend().assign(Time=times))
    assert_runs()


def spoiled(rows, **values):
    table = trend().astype(object).assign(Comment="")
    for name, value in values.items():
        table.loc[rows, name] = value
    return table


NEAR_ZERO = np.random.default_rng(1).normal(0, 0.002, 70).round(4)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (spoiled(range(100, 160), product=1.0412, waste=0.2755), "frozen historian"),
        (spoiled(range(100, 160), waste=0.2755), "stuck or frozen tag"),
        (spoiled(range(80, 160), feed=0, product=0, waste=0), "shutdown or feed cut"),
        (spoiled(range(90, 160), product=NEAR_ZERO, waste=NEAR_ZERO), "shutdown or feed cut"),
        (spoiled(range(80, 160), heat=50), "far outside the bounds"),
        (spoiled(range(102, 160), waste="I/O Timeout"), "bad values"),
        (spoiled(range(156, 160), waste=-9999), "bad values"),
        (spoiled(range(102, 160), waste=""), "missing values"),
        (spoiled(range(140, 160), Comment="Comm Fail"), "marked as bad by a comment"),
        (trend().drop(range(102, 160)), "gap in time"),
        (trend().drop(range(110, 150)), "gap in time"),
        (spoiled(range(140, 160), waste=trend().waste[140:160] + np.linspace(0, 0.05, 20)), "not steady"),
    ],
)
def test_a_stretch_that_is_no_run_is_left_out_and_counted(load, caplog, table, cause):
    assert load(table)["left_out"] == {cause: 1}
    assert_runs((0, 2))
    assert f"rows 82 to {len(table) - 79}: {cause}" in caplog.text


def test_a_long_trend_loses_no_run_to_chance(load):
    assert load(trend(FEEDS * 60, 120), "--steady 40 --dry-run")["read"] == 180


def test_a_bad_cell_is_named_even_if_it_costs_no_run(load, caplog):
    assert load(spoiled([10, 150], waste="0.3 t/h"))["added"] == 3
    assert "Row 12, column waste: '0.3 t/h' is not a plain number. Such rows: 2." in caplog.text


def test_a_frozen_historian_alone_gives_no_run(load):
    table = trend([2.0])
    table["feed"] += np.random.default_rng(2).normal(0, 0.005, 80).round(4)
    table.iloc[40:70, 1:] = table.iloc[40, 1:].astype(float)
    assert "frozen historian: 1" in load(table, code=1)


def test_a_simulation_without_noise_is_not_frozen(load):
    table = trend()
    table["product"], table["waste"] = small_process.measure(table.feed, 0.5)
    load(table)
    assert_runs()


def test_a_flickering_last_digit_is_steady_and_no_more_exact_than_it_is(load):
    table = trend(np.linspace(2, 2.09, 10), 60)
    table["waste"] = np.where(np.random.default_rng(0).random(600) < 0.02, 0.29, 0.28)
    table["product"] = 1.05 + np.random.default_rng(0).normal(0, 0.01, 600)
    assert load(table, "--steady 60")["added"] == 10
    assert history()["noise[waste]"].between(0.001, 0.003).all()


def test_inputs_that_waver_are_named_with_a_tolerance_that_does(load):
    table = trend()
    table["feed"] += np.random.default_rng(2).normal(0, 0.005, 240)
    message = load(table, code=1)
    assert "waver, as measured values do: feed." in message
    load(table, "--steady 20 " + message[message.index("--tolerance") :])
    assert_runs()


@pytest.mark.parametrize("is_repeated", [False, True])
def test_laboratory_values_count_where_the_plant_had_settled(load, is_repeated):
    table = trend()
    waste = table.waste.where(table.index.isin([5, 45, 70, 95, 200, 230]))  # row 95 is within the dead time
    load(table.assign(waste=waste.ffill() if is_repeated else waste))
    assert list(history().waste) == pytest.approx(
        [waste[[45, 70]].mean(), np.nan, waste[[200, 230]].mean()], nan_ok=True
    )


def test_a_stretch_is_added_once_whatever_its_window_or_end(load):
    assert load(trend()[:225])["added"] == 3
    assert load(trend(), "--steady 30")["added"] == 0
    assert load(trend()[:140], "--steady 15")["added"] == 0
    assert load(trend().assign(Time=lambda table: table.Time + pd.Timedelta(days=1)))["added"] == 3


def test_a_later_export_brings_the_laboratorys_values(load):
    table = trend()
    load(table.assign(waste=table.waste.where(table.index == 70)))
    before = history()["product"]
    assert load(table.assign(waste=table.waste.where(table.index % 80 == 70)), "--steady 25")["added"] == 0
    assert list(history().waste) == list(table.waste[[70, 150, 230]])
    assert history()["product"].equals(before)


def test_disturbances_are_averaged_and_a_step_in_one_ends_a_stretch(load):
    load(trend([2.0] * 2).assign(rate=np.repeat([2.8, 3.2], 80)), case="disturbed")
    assert list(history().rate) == [2.8, 3.2]
    noisy = trend().assign(rate=3 + np.random.default_rng(3).normal(0, 0.01, 240))
    runs = load(noisy, "--steady 20 --dry-run", case="disturbed", name="other.db")["runs"]
    assert runs[1]["rate"] == pytest.approx(noisy.rate[150:160].mean())


def test_a_table_has_times_disturbances_gaps_and_noise(load):
    text = (
        "Date,feed,heat,rate,product,waste,noise[product]\n"
        "15.03.2026,2.5,0.5,3.1,1.29,,0.02\n14.03.2026,2,0.5,2.9,1.04,0.275,\n16.03.2026,0,0,3,0,0,\n"
    )
    load(text, "", case="disturbed")
    assert list(history().time.dt.day) == [14, 15]
    assert history()[["rate", "waste", "noise[product]"]].to_numpy() == pytest.approx(
        np.array([[2.9, 0.275, np.nan], [3.1, np.nan, 0.02]]), nan_ok=True
    )
    assert main(["export", "plant.db", "--csv", "out.csv"]) == 0
    assert main(["import", "mine.py:disturbed", "--store", "plant.db", "out.csv"]) == 0
    assert len(history()) == 2


def test_a_trend_is_not_taken_for_runs(load):
    assert "This is a trend" in load(trend(), "", code=1)
    assert "80 rows in a row" in load(trend().drop(columns="Time"), "", code=1)
    assert load(trend()[:25], "--each-row")["added"] == 25
    assert "no times" in load(trend().drop(columns="Time"), "--steady 1h", code=1)
    assert "far outside the bounds" in load(trend().assign(heat=50), code=1)


def test_units_are_converted_if_the_model_has_them(load):
    load("feed (t/h),T,product,share\n,°C,kg/min,%\n7.2,76.85,63,52\n", "", case="with_units")
    assert list(history().loc[0, ["feed", "T", "product", "share"]]) == pytest.approx([2, 350, 1.05, 0.52])
    assert "cannot be converted to the model's kg/s" in load(
        "feed (m3/h),T,product,share\n2,350,1,0.5\n", "", 1, "with_units"
    )


def test_a_unit_that_plants_use_in_several_senses_is_refused_by_name(load):
    assert "Mlb is ambiguous" in load("feed (Mlb/h),T,product,share\n16,350,1,0.5\n", "", 1, "with_units")
    load("feed (Mlb/h),T,product,share\n16,350,1,0.5\n", "--unit feed=klb/h", case="with_units")
    assert history()["feed"][0] == pytest.approx(16 * 453.59237 / 3600)


def test_unclear_times_cost_a_table_of_runs_only_its_times(load, caplog):
    rows = [
        "03/04/2026,2,0.5,1.1,0.25,",
        "01/05/2026,2.1,0.5,1.2,0.26,foam",
        "02/06/2026,2.2,0.5,1.3,0.27,new lot",
    ]
    text = "\n".join(["Date,feed,heat,product,waste,Note", *rows])
    assert "--dates dmy or --dates mdy" in load(text, "--time Date", code=1)
    assert load(text, "--skip-rows 3")["added"] == 2
    assert "The runs get no time" in caplog.text and "Row 4, column Note: 'new lot'" in caplog.text
    assert list(history()["feed"]) == [2, 2.2] and list(history()["time"]) == [1, 2]


def test_a_row_without_a_time_is_imported_with_the_others(load):
    rows = [
        f"{day} 10:00,{2 + k / 10},0.5,1.2,0.26"
        for k, day in enumerate(["2026-01-02", "1601-01-01", "2026-01-03"])
    ]
    assert load("\n".join(["Time,feed,heat,product,waste", *rows]), "")["added"] == 3
    assert list(history()["time"].isna()) == [True, False, False]


def test_a_dropped_unit_refuses_values_that_are_far_from_the_model(load):
    text = "feed,heat,product (t/h),waste\n2,0.5,3.75,0.275\n"
    assert "far from the model's 1.2, and its unit t/h" in load(text, "", code=1)
    assert load(text, "--unit product=model")["added"] == 1


def test_a_dry_run_warns_of_all_that_the_import_would_and_changes_nothing(load, caplog, tmp_path):
    load(trend())
    before = (tmp_path / "plant.db").read_bytes()
    text = "feed,heat,product,waste\n2.2,0.5,1134,0.3\n"
    assert load(text, "--dry-run")["new"] == 1
    assert (tmp_path / "plant.db").read_bytes() == before
    warned = list(caplog.messages)
    caplog.clear()
    load(text, "")
    assert warned == caplog.messages
    assert "withdraw" in caplog.text


def test_the_plot_names_the_causes_also_when_no_run_is_left(load, tmp_path):
    load(spoiled(range(100, 160), waste=0.2755)[80:160], "--steady 20 --plot trend.svg", code=1)
    assert "left out: stuck or frozen tag (1)" in (tmp_path / "trend.svg").read_text()


def test_a_new_store_with_nearly_the_name_of_another_is_pointed_out(load, caplog, tmp_path):
    (tmp_path / "plant.csv").write_text("no store")
    load(trend())
    load(trend(), name="reactor.db")
    assert not caplog.messages
    load(trend(), name="Plnat.db")
    assert caplog.messages == ["Plnat.db is a new store. Did you mean plant.db, which is there already?"]


def test_export_to_a_workbook(load):
    load(trend())
    assert main(["export", "plant.db", "--csv", "out.xls"]) == 1
    assert main(["export", "plant.db", "--csv", "out.XLSX"]) == 0
    table = pd.read_excel("out.XLSX")
    assert table[["feed", *OUTPUTS]].to_numpy() == pytest.approx(
        history()[["feed", *OUTPUTS]].to_numpy(), rel=1e-14
    )
    assert list(table.time) == list(history().time)
    assert abs(pd.Timestamp(table.recorded[0]) - pd.Timestamp.now("UTC")) < pd.Timedelta(hours=1)
    assert "recorded" not in history()
    assert main(["import", "mine.py:case", "--store", "plant.db", "out.XLSX"]) == 0
    assert len(history()) == 3

    assert main(["ask", "mine.py:case", "--store", "plant.db"]) == 0
    assert main(["fail", "mine.py:case", "--store", "plant.db", "--reason", "=1+1"]) == 0
    assert main(["export", "plant.db", "--record", "--xlsx", "record.xlsx"]) == 0
    cells = [cell for row in openpyxl.load_workbook("record.xlsx").active for cell in row]
    assert [cell.data_type for cell in cells if cell.value == "=1+1"] == ["s"]
