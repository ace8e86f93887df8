"""`pyomo-ma operate` on a plant that is still moving: with `[timing] settling`, and while it waits without that."""

import json
import runpy
import sys

import numpy as np
import pytest
from paths import ROOT

pytest.importorskip("asyncua")
sys.path.insert(0, str(ROOT / "examples"))

import opcua_campaign
from opcua_server import START, ReactorServer

from pyomo_ma.campaign.storage import store
from pyomo_ma.campaign.storage.history import history_table
from pyomo_ma.cli import main
from pyomo_ma.models.williams_otto_dynamic import build_plant
from pyomo_ma.plants.opcua.watching import crossed

MINUTE = 0.03  # seconds, so that a busy machine still samples each batch
HOT = {"Q_B": 292.0, "T_r": 92.0}
AT_START, WHEN_HOT = (build_plant().steady_state(inputs)["c_E"] for inputs in (START, HOT))
LIMIT = AT_START + 0.2 * (WHEN_HOT - AT_START)
NAMED_CASE = f"""
import dataclasses
import opcua_campaign

def case():
    case = opcua_campaign.case()
    m = case.model
    m.c_E.setub({LIMIT})
    names = {{"inputs": {{"Q_B": m.Q_B, "TC-101": m.T_r}}, "outputs": {{"c_P": m.c_P, "AI-205": m.c_E}}}}
    units = {{"TC-101": ("degC", "K"), "AI-205": ("mol/L", "mmol/L")}}
    return dataclasses.replace(case, options={{**case.options, **names, "units": units}})
"""
LIMITED_CASE = f"""
import opcua_campaign

def case():
    case = opcua_campaign.case()
    case.model.c_E.setub({LIMIT})
    return case
"""


@pytest.fixture
def server():
    with ReactorServer(minute=MINUTE) as server:
        yield server


@pytest.fixture
def operate(server, tmp_path, capsys):
    """Run the command, on the reactor with a limit if that is asked for. Return its code, events and warnings."""

    def operate(*options, waits=False, is_limited=False, is_named=False, changes=()):
        (tmp_path / "limited.py").write_text(NAMED_CASE if is_named else LIMITED_CASE)
        text = server.config(waits)
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "plant.toml").write_text(text)
        case = tmp_path / "limited.py" if is_limited else opcua_campaign.__file__
        files = ["--store", str(tmp_path / "plant.db"), "--config", str(tmp_path / "plant.toml")]
        code = main(["operate", f"{case}:case", *files, "--json", "--write", *options])
        out, err = capsys.readouterr()
        return code, [json.loads(line) for line in out.splitlines()], err

    return operate


def history(folder):
    return history_table(store.read(folder / "plant.db")).frame()


def test_it_learns_from_the_trend_through_a_restart_a_kill_and_a_bad_sensor(server, tmp_path):
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "opcua.py"))
    outcome = benchmark["disturbed_campaign"](server, tmp_path, 14, [], waits=False)
    assert outcome.loss < 0.03  # from 0.22
    assert len(set(outcome.stored)) == len(outcome.stored) == 14
    assert set(outcome.reported) <= set(outcome.stored)
    assert "Connection lost" in outcome.warnings
    assert "a move teaches more" in set(history(tmp_path)["ended"])


def test_the_rate_limits_hold_and_the_report_shows_the_trend(server, operate, tmp_path):
    rate = 1 / MINUTE
    code, events, err = operate("--runs", "3", "--report", str(tmp_path / "plant.html"))
    assert code == 0, err
    assert [event["event"] for event in events] == ["asked", "told"] * 3 + ["finished"]
    assert all(event["ended"] for event in events if event["event"] == "told")
    times, values = np.array([(time, value) for time, name, value in server.writes if name == "T_r"]).T
    assert np.ptp(values) > 3
    assert (np.abs(np.diff(values)) <= 1.05 * rate * np.diff(times)).all()
    assert "The bars are the steady states" in (tmp_path / "plant.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("waits", [False, True])
def test_a_trial_that_heads_over_a_limit_is_ended_and_learned_from(server, operate, tmp_path, waits):
    start = [f"--start={name}={value}" for name, value in HOT.items()]
    code, events, err = operate("--runs", "1", *start, waits=waits, is_limited=True)
    assert code == 0, err
    (told,) = (event for event in events if event["event"] == "told")
    assert told["crossed"] == ["c_E"] if waits else told["ended"] == "heading over c_E"
    run = history(tmp_path).iloc[-1]
    assert run["c_E"] > LIMIT and not run["failed"]
    assert server.set_points["T_r"] < HOT["T_r"] - 1


@pytest.mark.parametrize("waits", [False, True])
def test_the_settings_and_the_events_have_the_declared_names_and_units(server, operate, tmp_path, waits):
    changes = [
        ("[inputs.T_r]", "[inputs.TC-101]\noffset = 273.15"),
        ("low = 75\nhigh = 100", "low = 348.15\nhigh = 373.15"),
        ("[outputs.c_E]", "[outputs.AI-205]\nscale = 1000"),
    ]
    start = [f"--start=Q_B={HOT['Q_B']}", f"--start=TC-101={HOT['T_r'] + 273.15}"]
    code, events, err = operate(
        "--runs", "1", *start, waits=waits, is_limited=True, is_named=True, changes=changes
    )
    assert code == 0, err
    (told,) = (event for event in events if event["event"] == "told")
    assert told["crossed"] == ["AI-205"] if waits else told["ended"] == "heading over AI-205"
    assert 1000 * LIMIT < told["outputs"]["AI-205"] < 1200 * WHEN_HOT
    assert max(value for _, name, value in server.writes if name == "T_r") <= HOT["T_r"] + 1e-3
    assert history(tmp_path)["TC-101"].iloc[-1] > START["T_r"] + 273.15


def test_a_plant_that_never_rests_is_not_blamed_on_the_set_points(server, operate, tmp_path):
    server.faults["c_P"] = "drift"
    code, events, _ = operate("--runs", "1", waits=True, changes=[("timeout = 90", "timeout = 3")])
    assert code == 1
    assert "[timing] settling" in events[-1]["reason"]
    assert events[-1]["pending"]
    assert history(tmp_path).empty


def test_settling_does_not_go_with_a_window(operate):
    code, _, err = operate(changes=[("settling =", "window = 1\nsettling =")])
    assert code == 1
    assert "Remove window" in err


@pytest.mark.parametrize(
    ("before", "course", "is_crossed"),
    [
        (-1, np.linspace(-1, 1, 30), True),
        (np.nan, np.linspace(-1, 1, 30), True),
        (-1, np.ones(30), True),  # crossed during the ramp
        (1, np.ones(30), False),  # no worse than it was
        (-1, np.linspace(-1, 0, 30), False),
        (2, np.linspace(2, 0.5, 30), False),  # on its way back
        (-1, np.where(np.arange(30) == 28, 50.0, -1.0), False),  # a spike
    ],
)
def test_only_a_rise_beyond_a_limit_ends_the_wait(before, course, is_crossed):
    for seed in range(10):
        excesses = course + 0.05 * np.random.default_rng(seed).standard_normal(len(course))
        samples = [{"limit": excess} for excess in excesses]
        assert any(crossed({"limit": before}, samples[:end]) for end in range(20, 31)) == is_crossed
