"""The first release's examples, and the code in its manual, run as they were printed."""

import re
import runpy
import sys
from types import SimpleNamespace

import pandas as pd
import pyomo.environ as pyo
import pytest
from paths import RELEASED

import pyomo_ma as ma
from pyomo_ma.cli import main
from pyomo_ma.models import williams_otto, williams_otto_reactor

EXAMPLES = RELEASED / "1" / "examples"
MANUAL = (RELEASED / "1" / "manual.md").read_text(encoding="utf-8")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("command", "printed"),
    [
        ("adequacy.py --quick --runs 7", "adequacy.png"),
        ("batch_profile.py", "The plant's optimum: 0.2832"),
        ("gp_comparisons.py --seeds 1 --iterations 1", "EI, no model"),
        ("idaes_flash.py", "Profit after 40 plant runs: 5.35"),
        ("kite.py --runs 3", "Saved kite_paths.png"),
        ("mpc_cooled_reactor.py --samples 5", "profit = "),
        ("mpc_williams_otto.py --quick", "off the optimum"),
        ("own_scheme.py --seeds 1 --workers 1", "Report saved"),
        ("rodrigues_figures.py --quick --workers 1", "output"),
    ],
)
def test_an_example_runs(command, printed, monkeypatch, capsys, caplog):
    script, *arguments = command.split()
    monkeypatch.setattr(sys, "argv", [script, *arguments])
    runpy.run_path(str(EXAMPLES / script), run_name="__main__")
    assert printed in capsys.readouterr().out
    assert "campaigns failed" not in caplog.text


def run(page, *blocks, **names):
    """Run these blocks of a page, or all, with the names that its text takes for granted. Return all names."""
    text = MANUAL.partition(f"\n## {page}\n")[2].partition("\n## ")[0]
    codes = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    names |= {"ma": ma, "pd": pd, "pyo": pyo, "__name__": __name__}
    for code in [codes[k] for k in blocks] or codes:
        exec(code, names)
    return names


def prepared(case):
    """Return a case's transformed model `m` and its `plant`, and write one past run to two files."""
    pyo.TransformationFactory("ma.directional").apply_to(case.model, **case.options)
    inputs = ma.Campaign(case.model).ask().inputs
    past = pd.DataFrame([inputs | case.plant(inputs)])
    past.to_csv("past.csv", index=False)
    past.to_excel("past.xlsx", index=False)
    return {"m": case.model, "plant": case.plant}


def test_the_readme():
    assert set(run("README")["campaign"].best) == {"feed", "heat"}


def test_the_page_on_your_own_model(capsys):
    names = run("own-model")
    assert "Active: waste (upper)" in capsys.readouterr().out
    assert len(names["history"]) == 15
    assert abs(names["m"].feed.value - 2.5) <= 0.4 + 1e-6  # the radius, as a share of the range


def test_the_page_on_idaes(monkeypatch, capsys):
    example = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "idaes_flash.py")))
    monkeypatch.setitem(sys.modules, "idaes_flash", example)  # in place of today's
    run("idaes")
    assert "Active: fs.purity_limit" in capsys.readouterr().out


def test_the_page_on_directions(folder):
    assert len(run("directions")["history"]) == 11
    assert (folder / "directions.png").exists()


def test_the_page_on_gradients():
    names = run("gradients", 0, 1, 2, **prepared(williams_otto.case()))
    names["campaign"].run(names["plant"], runs=6)
    run("gradients", 3, **names)
    assert len(names["table"]) > 0 and len(names["campaign"].history) == 6


def test_the_page_on_gaussian_processes():
    names = run("gaussian-processes", **prepared(williams_otto_reactor.case()))
    assert len(names["history"]) == 1 + 25


def test_the_page_on_mpc():
    assert set(run("mpc")["move"].inputs) == {"Q_B", "T_r"}


def test_the_page_on_a_real_plant(capsys):
    campaign = ma.Campaign(prepared(williams_otto.case())["m"])
    run("real-plant", 0, campaign=campaign)
    assert list(campaign.history.kind) == ["past"]
    for command in (
        "ask williams-otto --store plant.db",
        "tell williams-otto --store plant.db F_P=0.617 F_D=4.03 --applied T_r=88",
        "status plant.db",
    ):
        assert main(command.split()) == 0
    assert "Plant runs: 1" in capsys.readouterr().out


def test_the_page_on_studies(monkeypatch, folder):
    """The studies are cut to one short campaign for each variant."""
    study = ma.study
    short = {"seeds": 1, "runs": 3, "workers": 1, "progress": False}
    monkeypatch.setitem(vars(ma), "study", lambda *given, **named: study(*given, **named | short))
    assert list(run("studies", 0)["results"].error) == [""] * 4
    assert (folder / "study.html").exists()
    assert list(run("studies", 3)["results"].error) == [""] * 2
    readme = run("README")
    assert run("studies", 2, model=readme["m"], plant=readme["plant"])["case"].optimum == -2.24
