"""A program that was written against a release keeps working. record_release.py made the files."""

import json
from functools import reduce
from importlib import import_module

import numpy as np
import pytest
import record_release as release
from paths import RELEASED, RELEASES

import pyomo_ma as ma
from pyomo_ma.transformation import DEFAULTS


def recorded(name, number):
    return json.loads((RELEASED / str(number) / f"{name}.json").read_text())


each_release = pytest.mark.parametrize("number", RELEASES)
# None now stands for "left out", which tells it from a 0 that a store must agree with. It still means 0.
NEW_DEFAULTS = {("pyomo_ma:Campaign", "seed"): "None"}
ROUNDING = 1e-3  # relative. A gradient from differences magnifies the last digits of another BLAS.


def faults_of(path, released):
    module, _, name = path.partition(":")
    today = release.arguments_of(reduce(getattr, name.split("."), import_module(module)))
    by_name = {argument[0]: argument for argument in today}
    for place, (name, kind, default) in enumerate(released):
        _, new_kind, new_default = by_name.pop(name, [name, "missing", None])
        if kind == "POSITIONAL_OR_KEYWORD" and today[place : place + 1] != [[name, kind, new_default]]:
            yield f"{path}: {name} is no longer argument {place + 1}"
        elif new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{path}: {name} is {new_kind}"
        elif default != "required" and new_default != NEW_DEFAULTS.get((path, name), default):
            yield f"{path}: {name} is {new_default} by default, and was {default}"
    for name, kind, default in by_name.values():
        if default == "required" and not kind.startswith("VAR_"):
            yield f"{path}: {name} is new and required"


@each_release
def test_every_name_takes_its_arguments(number):
    released = recorded("names", number)
    assert [fault for path, arguments in released.items() for fault in faults_of(path, arguments)] == []
    names = {path.removeprefix("pyomo_ma:") for path in released}
    assert set(filter(str.isidentifier, names)) <= set(ma.__all__)


@each_release
def test_every_command_takes_its_flags(number):
    released = recorded("flags", number)
    today = release.flags()
    assert released.keys() - today.keys() == set()
    more_of = {None: (None, "?"), "+": ("+", "*")}
    for flag, then in released.items():
        assert today[flag]["nargs"] in more_of.get(then["nargs"], [then["nargs"]]), flag
    for command in {flag.split()[0] for flag in released}:
        for action in release.commands_of(command)[command]._actions:
            spellings = [f"{command} {flag}" for flag in action.option_strings or [action.dest]]
            assert not action.required or any(released.get(flag, {}).get("required") for flag in spellings), (
                spellings
            )


@each_release
def test_every_preset_and_option_is_there(number):
    released = recorded("settings", number)
    assert set(released["presets"]) <= set(release.presets())
    assert set(released["options"]) <= set(DEFAULTS)


def test_the_plots_can_be_imported_by_their_path():
    from pyomo_ma.plots import convergence

    assert convergence is ma.plots.convergence


@pytest.mark.parametrize("preset", recorded("trials", RELEASES[-1]))
def test_a_preset_proposes_the_trials_that_it_did(preset):
    today = release.preset_trials(preset)
    for case, inputs in (item for k in RELEASES for item in recorded("trials", k)[preset].items()):
        for name, values in (inputs or {}).items():
            np.testing.assert_allclose(
                today[case][name], values, ROUNDING, ROUNDING, err_msg=f"{case}: {name}"
            )
