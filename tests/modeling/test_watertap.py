"""WaterTAP, with nothing installed but what pip brings. `make test-watertap` installs it and runs these."""

import base64
import re
import runpy

import pyomo.environ as pyo
import pytest
from paths import ROOT

import pyomo_ma as ma

watertap_solvers = pytest.importorskip("watertap_solvers")


def test_watertaps_default_solver_scales_and_solves():
    ma.use_bundled_solver()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.cube = pyo.Constraint(expr=1e9 * m.x**3 == 27e9)
    pyo.assert_optimal_termination(watertap_solvers.get_solver().solve(m))
    assert m.x.value == pytest.approx(3)


def test_the_reverse_osmosis_example_reaches_its_optimum_and_shows_no_pyomo_name(tmp_path, caplog, capsys):
    example = runpy.run_path(str(ROOT / "examples" / "watertap_ro.py"))
    best, optimum = example["main"](report=tmp_path / "a.html")
    assert best["objective"] == pytest.approx(optimum, rel=5e-3)
    assert best["salinity"] <= 1.0001e6 * example["MOST_SALT"]
    assert best["product"] >= 0.9999 * 3600 * example["DEMAND"]

    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    pictures = [base64.b64decode(data).decode() for data in re.findall(r'base64,([^"]+)"', page)]
    logged = [record.getMessage() for record in caplog.records if record.name.startswith("pyomo_ma")]
    seen = " ".join([re.sub(r"base64,[^>]+", "", page), *pictures, *logged, capsys.readouterr().out])
    assert " bar" in page and " m³/h" in page
    assert not re.findall(r"\bfs\.\S*|properties|_phase", seen)
