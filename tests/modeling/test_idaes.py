"""IDAES flowsheets, with nothing installed but what pip brings."""

import os
import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
import recycle_flowsheet
from idaes.core.solvers import get_solver
from paths import ROOT
from pyomo.util.check_units import assert_units_consistent
from small_process import DIRECTIONAL, basis

import pyomo_ma as ma
from pyomo_ma.models import williams_otto, williams_otto_idaes

EXAMPLES = ROOT / "examples"
KELVIN = np.array([0, 0, 273.15, 0])


def python(*arguments, folder, path=""):
    """A process that finds no solver of the machine's."""
    environment = {**os.environ, "PATH": str(path), "IDAES_DATA": str(folder)}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, cwd=folder, capture_output=True, text=True
    )


def test_the_idaes_flowsheet_gives_the_values_of_the_plain_one():
    case, plain = williams_otto_idaes.case(), williams_otto.case()
    m = DIRECTIONAL.create_using(case.model, **case.options, directions=2, active_set=case.active_set)
    twin = DIRECTIONAL.create_using(plain.model, **plain.options, directions=2, active_set=plain.active_set)
    assert_units_consistent(m)
    assert basis(m) == pytest.approx(basis(twin), abs=1e-6)

    ours, theirs = (
        ma.Campaign(model, ma.ModifierAdaptation()).run(plant, 7)
        for model, plant in [(m, case.plant), (twin, plain.plant)]
    )
    assert ours[list(m.ma.center)].to_numpy() - KELVIN == pytest.approx(
        theirs[list(twin.ma.center)].to_numpy(), rel=1e-4
    )
    assert list(ours["objective"]) == pytest.approx(list(theirs["objective"]), rel=1e-4)


def test_the_command_reaches_the_plant_optimum_without_ipopt_and_without_warnings(tmp_path):
    command = ["run", "williams-otto-idaes", "--noise", "0", "--quiet", "--csv", "runs.csv"]
    done = python("-c", f"from pyomo_ma.cli import main; raise SystemExit(main({command}))", folder=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert "WARNING" not in done.stdout and len(done.stdout.splitlines()) < 15
    history = pd.read_csv(tmp_path / "runs.csv")
    assert history[history["kind"] == "operate"]["objective"].iloc[-1] == pytest.approx(725.12, abs=0.03)


@pytest.mark.skipif(os.name == "nt", reason="the stand-in for Ipopt is a shell script")
def test_an_installed_ipopt_is_left_alone(tmp_path):
    (tmp_path / "ipopt").write_text("#!/bin/sh\necho 'Ipopt 3.14.16'\n")
    (tmp_path / "ipopt").chmod(0o755)
    code = (
        "import pyomo.environ as pyo, pyomo_ma as ma\n"
        "print(ma.use_bundled_solver(), pyo.SolverFactory('ipopt').executable())"
    )
    done = python("-c", code, folder=tmp_path, path=tmp_path)
    assert done.stdout.split() == ["False", str(tmp_path / "ipopt")], done.stderr


@pytest.mark.parametrize("name", [None, "ipopt", "ipopt_v2"])
def test_idaes_gets_a_quiet_solver_under_each_name(name, caplog):
    assert ma.use_bundled_solver() == ma.use_bundled_solver()
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.equation = pyo.Constraint(expr=m.x**3 == 8)
    pyo.assert_optimal_termination(get_solver(name).solve(m))
    assert m.x.value == pytest.approx(2, rel=1e-5)
    assert not caplog.records


def test_the_flash_example_reaches_the_optimum_of_its_plant(capsys):
    reached, optimum = runpy.run_path(str(EXAMPLES / "idaes_flash.py"))["main"]()
    assert reached == pytest.approx(optimum, rel=1e-4)
    assert "WARNING" not in capsys.readouterr().out


def test_a_flashs_port_as_outputs_draws_no_warning_and_works_with_idaess_solver(caplog):
    ma.use_bundled_solver()
    example = runpy.run_path(str(EXAMPLES / "idaes_flash.py"))
    m = example["build_flowsheet"]()
    vapour = m.fs.flash.vap_outlet
    m.fs.profit.set_value(100 * vapour.flow_mol[0] * vapour.mole_frac_comp[0, "benzene"] - m.fs.costs)
    m.fs.purity_limit.set_value(vapour.mole_frac_comp[0, "benzene"] >= 0.62)
    options = {"inputs": example["inputs"](m), "outputs": vapour}
    ours, theirs = (ma.check(DIRECTIONAL.create_using(m, **options, solver=s)) for s in (None, "ipopt"))
    assert not caplog.records and not ours.warnings
    assert theirs.optimum == pytest.approx(ours.optimum, rel=1e-5)


def test_the_batch_example_reaches_the_optimum_of_its_plant():
    example = runpy.run_path(str(EXAMPLES / "batch_profile.py"))
    table, optimum = example["main"](batches=21)
    assert list(table["trial"].diff().dropna()) == [4] * 5
    assert table["objective"].iloc[0] < 0.95 * optimum
    assert table["objective"].iloc[-1] == pytest.approx(optimum, rel=1e-4)
    assert table["most_B"].max() <= 1.001 * example["MOST_B"]
    assert table["by_product"].max() <= 1.001 * example["MOST_D"]


def test_a_recycle_with_costing_reaches_the_optimum_of_its_plant():
    m, truth = recycle_flowsheet.build(), recycle_flowsheet.build(heat_loss=900, benzene=0.48)
    DIRECTIONAL.apply_to(m, inputs=recycle_flowsheet.inputs(m), outputs=m.fs.product.inlet)
    assert list(m.ma.carried) == ["fs.revenue"]
    campaign, plant = (
        ma.Campaign(m, ma.ModifierAdaptation()),
        ma.ModelPlant(truth, outputs="fs.product.inlet"),
    )
    campaign.run(plant, 6)
    assert m.fs.flash.control_volume.properties_out[0].entr_mol_phase is not None  # built on demand, only now
    last = campaign.run(plant, 25).iloc[-1]

    for spec, low, high in recycle_flowsheet.inputs(truth):
        for var in pyo.Reference(spec).values():
            var.unfix()
            var.bounds = (low, high)
    pyo.assert_optimal_termination(get_solver().solve(truth))
    assert last["objective"] == pytest.approx(pyo.value(truth.fs.profit), rel=1e-5)
    assert last["fs.product.properties[0.0].mole_frac_comp[benzene]"] == pytest.approx(0.6, abs=1e-5)
