import csv
import io
import json
import sys

import numpy as np
import pandas as pd
import pytest
import small_process

import pyomo_ma as ma
from pyomo_ma.campaign.storage import store
from pyomo_ma.campaign.storage.history import history_table
from pyomo_ma.cli import main
from pyomo_ma.schemes.base import Proposal

CASE = """
import pyomo_ma as ma, small_process

def case():
    print("building the model")
    return ma.Case(small_process.build(), options={"inputs": ["feed", "heat"], "outputs": ["product", "waste"]})
"""
PAST = "Unit 3\nDate;FEED;Heat;product (t/h);Waste\n;t/h;-;t/h;t/h\n1.5.;2;0,5;1,04;0,275\n2.5.;2,2;0,6;1,24;0,44\n"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command, on the case and the store where it needs them. Returns its output, or its error."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(CASE)

    def cli(line, code=0):
        command, *rest = line.split()
        campaign = (
            [] if command in ("status", "export", "report") else ["mine.py:case", "--store", "plant.db"]
        )
        try:
            ended = main([command, *campaign, *rest])
        except SystemExit as stop:
            ended = stop.code
        out, err = capsys.readouterr()
        assert ended == code, err
        return err if code else json.loads(out) if "--json" in rest else out

    return cli


def history():
    return history_table(store.read("plant.db")).frame()


def test_the_commands_give_the_trials_of_one_python_campaign(cli):
    twin = ma.Campaign(
        small_process.declare(small_process.build(), formulation="standard", trust_region=0.02),
        ma.ModifierAdaptation(gain=0.6),
    )
    options = "--scheme ma --set trust_region=0.02 --set gain=0.6"  # given once, and remembered
    for _ in range(5):
        asked, trial = cli(f"ask --json {options}"), twin.ask()
        assert (asked["trial"], asked["kind"]) == (trial.id, trial.kind)
        assert asked["inputs"] == pytest.approx(trial.inputs, rel=1e-6)
        outputs, options = small_process.plant(asked["inputs"]), ""
        told = cli("tell --json " + " ".join(f"{name}={value}" for name, value in outputs.items()))
        twin.tell(trial, outputs)
        assert told["objective"] == pytest.approx(twin.history.objective.iloc[-1])
    assert "was started with" in cli("ask --scheme ma --set gain=0.3", code=1)


def test_false_is_false_in_any_letter_case(cli):
    cli("ask --scheme ma --set convexify=false")
    assert store.read("plant.db").header["command"]["set"]["convexify"] is False


def test_a_campaign_started_in_python_goes_on(cli):
    model = small_process.declare(small_process.build(), formulation="lagrangian")
    with ma.Campaign(model, ma.ModifierAdaptation(gain=0.4), store="plant.db") as campaign:
        trial = campaign.ask()
        assert cli("status plant.db --json")["pending"]["inputs"] == trial.inputs
        assert "in use" in cli("ask", code=1)
    assert "Still pending. Trial 1" in cli("ask")
    assert "Trial 1: product = 1, waste = 0.4" in cli("tell product=1 waste=0,4")


def test_a_mistyped_measurement_is_withdrawn_and_both_are_kept(cli):
    assert "Started plant.db. Trial 1 (operate):\n  feed = " in cli("ask --scheme may")
    assert "waste_limit is exceeded by 44.5" in cli("tell product=1.1 waste=45 --applied feed=2")
    cli("ask")
    assert cli("withdraw --trial 1 --reason typo --json")["dropped"] == 2
    assert cli("status plant.db --json")["withdrawn"] == [1]
    cli("tell --trial 1 product=1.1 waste=0.45")
    assert history()[["feed", "waste"]].values.tolist() == [[2, 0.45]]
    cli("export plant.db --record --csv record.csv")
    record = pd.read_csv("record.csv")
    assert list(record.event) == ["asked", "told", "asked", "withdrawn", "told"]
    assert list(record.waste.dropna()) == [45, 0.45]
    assert "Best run: feed = 2, heat = " in cli("status mine.py:case --store plant.db")


def test_a_result_goes_to_the_trial_that_was_meant(cli, caplog):
    cli("ask --scheme may")
    cli("tell product=1.1 waste=45 --applied feed=2")
    cli("ask")
    cli("withdraw --trial 1")
    assert cli("status plant.db --json")["dropped"] == [2]
    for line in ("tell product=1 waste=0.4", "fail"):
        assert "trial 1, which was withdrawn, or for trial 2" in cli(line, code=1)
    cli("tell --trial 2 product=1 waste=0.4")
    assert "keeps" not in caplog.text
    assert cli("tell product=1.1 waste=0.45 --json")["trial"] == 1
    assert "Trial 1 keeps feed = 2 from its withdrawn result" in caplog.text


class Doubting:
    """Sets the first run aside, as the default scheme does with a wild one."""

    def propose(self, problem, runs, state, rng):
        return Proposal(problem.start, set_aside=[1])


def test_status_gives_the_campaigns_best_run_with_its_own_objective(cli):
    with ma.Campaign(small_process.declare(small_process.build()), Doubting(), store="plant.db") as campaign:
        campaign.tell(campaign.ask(), {"product": 9.0, "waste": 0.1})
        campaign.tell(campaign.ask(), {"product": 1.0, "waste": 0.1})
        campaign.tell(campaign.ask(), {"product": 5.0, "waste": 0.1}, inputs={"heat": 1.5})  # out of bounds
        found = cli("status plant.db --json")
        assert (found["best"], found["objective"]) == (campaign.best, campaign.history.objective[1])


def test_a_narrow_code_page_does_not_fail_a_command_that_worked(cli, monkeypatch):
    cli("ask --scheme may")
    monkeypatch.setattr(sys, "stdout", pipe := io.TextIOWrapper(io.BytesIO(), encoding="cp1252"))
    assert main(["export", "plant.db", "--csv", "\u0394.csv"]) == 0
    assert pipe.buffer.getvalue().startswith(b"Wrote 0 rows")


def test_mistakes_change_nothing(cli, tmp_path):
    assert "no campaign at plant.db" in cli("tell product=1 waste=1", code=1)
    assert "no campaign at plant.db" in cli("status plant.db", code=1)
    assert not (tmp_path / "plant.db").exists()
    cli("ask --scheme may")
    before = (tmp_path / "plant.db").read_bytes()
    for line, code, message in [
        ("tell product=1", 1, "waste is missing"),
        ("tell product=1 waste=1 waste=2", 1, "given twice"),
        ("tell product=1 waste=1 feed=2", 1, "--applied feed=VALUE"),
        ("tell product=1 waste=1 --trial 7", 1, "no trial 7"),
        ("tell product=1,234 waste=1", 2, "plain number"),
        ("tell product=nan waste=1", 2, "plain number"),
        ("tell product waste=1", 2, "NAME=VALUE"),
        ("tell product=1 waste=1 --applied heat=60", 1, "heat=60 is far outside"),
        ("withdraw --trial 1", 1, "no result"),
        ("export plant.db --csv plant.db", 1, "Write to another file"),
        ("status", 2, "FILE"),
    ]:
        assert message in cli(line, code)
    assert (tmp_path / "plant.db").read_bytes() == before
    cli("tell product=1 waste=0.4")
    assert "No trial is pending" in cli("tell product=1 waste=0.4", code=1)


def test_a_failed_trial_is_exported_as_text(cli):
    cli("ask --scheme may")
    cli("fail --reason =1+1")
    assert cli("status plant.db --json")["failed"] == 1
    cli("export plant.db --record --csv out.csv")
    with open("out.csv", encoding="utf-8-sig") as file:
        assert [row["reason"] for row in csv.DictReader(file)] == ["", "'=1+1"]


def test_an_import_is_all_or_nothing_and_never_doubles(cli, tmp_path):
    (tmp_path / "past.csv").write_text(PAST + "3.5.;2;0,7;Bad;0,5\n", encoding="utf-16")
    assert "Row 6, column product (t/h): 'Bad'" in cli("import past.csv --scheme may", code=1)
    assert cli("import past.csv --scheme may --skip-bad --dry-run --json")["runs"][1]["feed"] == 2.2
    assert not (tmp_path / "plant.db").exists()
    assert cli("import past.csv --scheme may --skip-bad --json")["added"] == 2
    assert history()[["feed", "heat", "product", "waste"]].values.tolist() == [
        [2, 0.5, 1.04, 0.275],
        [2.2, 0.6, 1.24, 0.44],
    ]
    assert "Added: 0. Already known: 2." in cli("import past.csv --skip-bad")

    asked = cli("ask --json")
    cli("tell product=1.23456789012345 waste=0.4")
    cli("export plant.db --csv out.csv")
    assert cli("import out.csv --json") == {"read": 3, "added": 0, "noise": None}
    assert pd.read_csv("out.csv").feed[2] == pytest.approx(asked["inputs"]["feed"], rel=1e-14)

    (tmp_path / "percent.csv").write_text("FC101.SP,heat,product,waste\n3,0.5,1,1\n2,60,1,1\n")
    assert "Row 3, column heat: 60 is far outside" in cli("import percent.csv --column feed=FC101.SP", code=1)
    assert len(history()) == 3


def test_a_time_series_is_imported_as_its_steady_states(cli):
    series = pd.DataFrame({"feed": np.repeat([2.0, 2.5], 80), "heat": 0.5})
    for name, level in zip(("product", "waste"), small_process.measure(series.feed, series.heat)):
        series[name] = level.ewm(alpha=0.3).mean() + np.random.default_rng(1).normal(0, 0.002, 160)
    series.to_excel("trend.xlsx", index=False)
    found = cli("import trend.xlsx --scheme may --steady 40 --json")
    assert found["noise"]["waste"] == pytest.approx(0.002 / np.sqrt(20), rel=0.4)
    assert list(history()["product"]) == pytest.approx(
        [small_process.measure(f, 0.5)[0] for f in (2, 2.5)], abs=2e-3
    )


def test_report(cli, tmp_path):
    cli("ask --scheme may")
    cli("tell product=1 waste=0.4")
    assert cli("report plant.db --html out.html --json") == {"html": "out.html"}
    assert "waste_limit" in (tmp_path / "out.html").read_text(encoding="utf-8")
