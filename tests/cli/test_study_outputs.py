"""A study's work is not spent on outputs that cannot be written, and not lost when a write fails."""

import errno
import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
from paths import released_store

import pyomo_ma as ma
from pyomo_ma.campaign.storage import store
from pyomo_ma.cli import main, study
from pyomo_ma.studies import archive, executors

COMMAND = [
    "study",
    "quadratic",
    "--scheme",
    "cay",
    "--seeds",
    "2",
    "--runs",
    "2",
    "--workers",
    "1",
    "--quiet",
]
ARGUMENTS = {"cases": "quadratic", "schemes": "cay", "seeds": 3, "runs": 2, "workers": 1, "progress": False}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(store, "PATIENCE", 10)


def test_a_file_that_is_open_in_excel_or_is_a_store_is_refused_before_any_work(monkeypatch, capsys):
    def as_on_windows(path, mode="r", *arguments, **options):
        if path.name == "open.csv" and mode not in ("r", "rb"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return open(path, mode, *arguments, **options)

    Path("open.csv").write_text("yesterday")
    plant = released_store("auto", Path())
    monkeypatch.setattr(Path, "open", as_on_windows)
    monkeypatch.setattr(study, "study", lambda *_, **__: pytest.fail("The study has begun."))
    for name, message in [("open.csv", "Excel"), (str(plant), "is a store")]:
        assert main([*COMMAND, "--csv", name]) == 1
        assert message in capsys.readouterr().err


def test_an_output_that_fails_at_the_end_gets_another_name(monkeypatch, capsys):
    def and_take_the_name(*arguments, **options):
        Path("a.csv").mkdir()
        return ma.study(*arguments, **options)

    monkeypatch.setattr(study, "study", and_take_the_name)
    assert main([*COMMAND, "--csv", "a.csv", "--runs-csv", "runs.csv"]) == 1
    (rescued,) = Path().glob("a-*.csv")
    assert rescued.name in capsys.readouterr().err
    assert (len(pd.read_csv(rescued)), len(pd.read_csv("runs.csv"))) == (2, 4)


def test_a_store_that_cannot_be_written_is_refused_before_any_work(monkeypatch):
    archive.Archive("s.db").close()
    monkeypatch.setattr(executors, "run_job", lambda job: pytest.fail("The study has begun."))
    with closing(sqlite3.connect("s.db", isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(ma.StoreError, match="is busy"):
            ma.study(**ARGUMENTS, store="s.db")


@pytest.mark.parametrize(("busy_seeds", "saved"), [({0, 1}, 3), ({1, 2}, 1)])
def test_a_store_that_fails_on_the_way_costs_no_result(busy_seeds, saved, monkeypatch, caplog):
    def beside_another_program(job):
        other.rollback()
        if job.seed in busy_seeds:
            other.execute("BEGIN IMMEDIATE")
        return run_job(job)

    run_job = executors.run_job
    monkeypatch.setattr(executors, "run_job", beside_another_program)
    with closing(sqlite3.connect("s.db", isolation_level=None)) as other:
        results = ma.study(**ARGUMENTS, store="s.db")
    assert results["regret"].notna().sum() == 3 and len(archive.read("s.db")) == saved
    assert ("2 campaigns are missing" in caplog.text) == (saved == 1)
