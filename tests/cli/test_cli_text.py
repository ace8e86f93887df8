"""Users' text stays text on the terminal, and --json prints JSON alone."""

import json
import logging
import os
import subprocess
import sys

import pandas as pd
import pytest

from pyomo_ma.cli import console, main

CASE = """
import pyomo.environ as pyo
import pyomo_ma as ma

def case(name="y"):
    m = pyo.ConcreteModel()
    m.u, y = pyo.Var(bounds=(0, 4), initialize=1), pyo.Var(initialize=1)
    m.add_component(name, y)
    m.law = pyo.Constraint(expr=y == (m.u - 2) ** 2)
    m.cost = pyo.Objective(expr=y)
    return ma.Case(m, lambda u: {y.name: (u["u"] - 3) ** 2}, options={"inputs": ["u"], "outputs": [y.name]})

def oddly_named():
    return case("y;=1\\x1b[2J\\nForged")

def talkative():
    import atexit, logging, os, sys
    print("print")
    print("kept stream", file=sys.__stdout__)
    os.write(1, b"descriptor")
    logging.getLogger("pyomo.core").warning("log")
    atexit.register(print, "at exit")
    return case()
"""
TEXT = "trip\x1b[2J\x9b\x07\u202e\udce9\u2028Forged\rForged\nForged"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "unit.py").write_text(CASE)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def plain(capsys):
    """Return all that was printed, once it is seen to have no control code and no line of the user's."""
    printed = "".join(capsys.readouterr())
    assert [line for line in printed.split("\n") if not line.isprintable() or line.startswith("Forged")] == []
    return printed


def test_a_reason_stays_in_its_cell(capsys):
    for command in (["ask"], ["fail", "--reason", TEXT]):
        assert main([*command, "unit.py:case", "--store", "plant.db"]) == 0
    assert main(["status", "plant.db"]) == 0
    assert r"failed: trip\x1b[2J\x9b\x07\u202e\udce9\u2028Forged Forged Forged" in plain(capsys)


def test_a_models_names_stay_text_on_the_terminal_and_in_csv(capsys):
    assert main(["check", "unit.py:oddly_named"]) == 0
    assert main(["ask", "unit.py:oddly_named", "--store", "plant.db"]) == 0
    assert main(["run", "unit.py:oddly_named", "--runs", "2", "--csv", "run.csv", "--quiet"]) == 0
    assert "Forged" in plain(capsys)
    assert any(name.startswith("'y;'=1") for name in pd.read_csv("run.csv"))


def test_an_error_that_quotes_the_user_has_one_line(capsys):
    assert main(["status", TEXT]) == 1
    assert plain(capsys).count("\n") == 1
    with pytest.raises(SystemExit):
        main(["status", "plant.db", TEXT])
    assert "unrecognized arguments: trip" in plain(capsys)


@pytest.mark.parametrize("name", ["pyomo_ma.plants", "a_library"])
def test_a_log_message_and_its_traceback_stay_text(name, capsys, monkeypatch):
    monkeypatch.setattr(logging.getLogger(), "handlers", [])  # as in a command
    with console.logging_shown():
        logging.getLogger(name).warning("Row 3 has %s", TEXT, exc_info=ValueError(TEXT))
    assert plain(capsys).startswith("WARNING: Row 3 has trip")


def test_json_is_alone_on_standard_output():
    code = "import sys; from pyomo_ma.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", code, "ask", "unit.py:talkative", "--store", "plant.db", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["trial"] == 1
    assert all(word in done.stderr for word in ("print", "kept stream", "descriptor", "log", "at exit"))


def test_a_caller_gets_its_standard_output_back(capfd):
    assert main(["ask", "unit.py:case", "--store", "plant.db", "--json"]) == 0
    os.write(1, b"mine")
    assert capfd.readouterr().out.endswith("}\nmine")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_everything_works_in_a_folder_whose_name_is_not_utf8(folder, capsys):
    inner = folder / os.fsdecode(b"caf\xe9 50%")
    inner.mkdir()
    (folder / "unit.py").rename(inner / "unit.py")
    (inner / "past.csv").write_text("u,y\n1,4\n")
    case, store = f"{inner / 'unit.py'}:case", str(inner / "plant.db")
    study = ["--seeds", "1", "--runs", "2", "--workers", "1", "--quiet", "--store", str(inner / "study.db")]
    for command in (
        ["ask", case, "--store", store],
        ["import", case, "--store", store, str(inner / "past.csv"), "--dry-run"],
        ["export", store, "--csv", str(inner / "out.csv")],
        ["study", case, *study, "--csv", str(inner / "study.csv"), "--report", str(inner / "study.html")],
    ):
        assert main(command) == 0, command
    assert r"caf\udce9" in plain(capsys)
