"""Ways to install and to call the library that worked with the first release."""

import os
import subprocess
import sys
from importlib.machinery import EXTENSION_SUFFIXES

import pytest
import record_release as release

import pyomo_ma as ma
from pyomo_ma.campaign.storage import store
from pyomo_ma.studies.sources import Sources


def test_pyomos_newer_factory_has_the_bundled_solver():
    code = (
        "import pyomo_ma; from pyomo.contrib.solver.common.factory import SolverFactory as factory;"
        "solver = factory('pounce'); print(type(solver).__name__, solver.name, bool(solver.available()))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "Pounce pounce True\n"


def test_a_study_does_not_send_libraries_that_lie_outside_site_packages(tmp_path, monkeypatch):
    files = {
        "case.py": "import kit_listed.inner, kit_single, kit_compiled, kit_own",
        "kit_listed/__init__.py": "",
        "kit_listed/inner.py": "",
        "kit_single.py": "",
        "kit-1.0.dist-info/RECORD": "kit_listed/__init__.py,,\nkit_single.py,,\n",
        "kit_compiled/__init__.py": "",
        f"kit_compiled/core/fast{EXTENSION_SUFFIXES[0]}": "",
        "kit_own/__init__.py": "",
        "kit_own.egg-info/SOURCES.txt": "kit_own/__init__.py\n",  # as an editable install leaves it
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    sources = Sources()
    sources.add_file(str(tmp_path / "case.py"))
    assert set(sources.modules) == {"kit_own"}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_store_and_its_backup_may_have_names_that_are_not_utf8(tmp_path):
    path, backup = (tmp_path / os.fsdecode(name) for name in (b"caf\xe9.db", b"caf\xe8.db"))
    with ma.Campaign(release.TOY.model(), store=path) as campaign:
        trial = campaign.ask()
        campaign.backup(backup)
    assert store.read(backup).pending == trial
    assert {path, backup} == set(tmp_path.iterdir())
