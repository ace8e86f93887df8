"""The tutorial runs as printed, and does what it says. Run this file as a script to renew its pictures."""

import os
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import pyomo.environ as pyo
import pytest
from paths import ROOT

import pyomo_ma as ma
from pyomo_ma.cli import main

PAGE = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
PURITY = 62  # per cent


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def follow(plants=10):
    """Do in the working directory what a reader does, and return the names of the reader's session."""
    session = {}
    for code in blocks("python"):
        if file := re.match(r"# (\w+\.py)\n", code):
            Path(file[1]).write_text(code, encoding="utf-8")
        else:
            exec(code.replace("plants=10", f"plants={plants}"), session)
    for line in "".join(blocks("console")).splitlines():
        program, *arguments = shlex.split(line)
        assert program == "pyomo-ma"
        assert main(arguments) == 0, line
    return session


def plants_best_profit(truth, z):
    """By a plain solve of the plant's own flowsheet."""
    copy = truth.clone()
    heater = copy.fs.heater
    heater.inlet.mole_frac_comp[0, "benzene"].fix(z)
    for var, bounds in [(heater.inlet.flow_mol[0], (0.8, 2)), (heater.heat_duty[0], (8e3, 3e4))]:
        var.unfix()
        var.bounds = bounds
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(copy))
    return pyo.value(copy.profit)


def test_the_tutorial(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    session = follow(plants=1)
    printed = capsys.readouterr().out
    for line in blocks("text")[0].splitlines():
        assert line in printed

    truth = session["truth"]
    exact = ma.ModelPlant(
        truth, **session["declaration"] | {"outputs": {"purity": "fs.purity", "profit": "profit"}}
    )
    assert exact(ma.check(session["m"]).optimum)["purity"] == pytest.approx(61.6, abs=0.1)
    best = plants_best_profit(truth, 0.5)
    assert best == pytest.approx(5.3, abs=0.1)
    held = exact(session["hold"])
    assert held["profit"] > 0.9 * best
    assert held["purity"] > 0.995 * PURITY

    # Had the set points stayed, the lean feed would have cost several times this much purity.
    history = session["moving"].history
    assert history["purity"].min() > 0.993 * PURITY
    assert history["objective"].tail(3).mean() > 0.9 * plants_best_profit(truth, 0.515)

    held = exact(session["eager"].recommend())
    assert held["profit"] > 0.9 * best
    assert held["purity"] > 0.995 * PURITY

    assert "Trial 2" in printed
    for name in (
        "rehearsal.png",
        "campaign.png",
        "trend.png",
        "disturbance.png",
        "moving.html",
        "plant.html",
    ):
        assert (tmp_path / name).stat().st_size > 10_000


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        sys.path.insert(0, folder)
        follow()
        for picture in Path().glob("*.png"):
            shutil.copy(picture, ROOT / "docs" / "images" / f"tutorial-{picture.name}")
        os.chdir(ROOT)
