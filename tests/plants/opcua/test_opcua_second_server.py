"""The plant and `pyomo-ma operate` against node-opcua, on loopback. `.ci/run` installs it."""

import json
import re
import threading
import time
from contextlib import ExitStack
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

pytest.importorskip("asyncua")

import linear_case
from certificates import make_certificate
from node_server import IS_INSTALLED, START, NodeServer
from pyomo.environ import TransformationFactory

import pyomo_ma as ma
from pyomo_ma.campaign.storage import store
from pyomo_ma.cli import main
from pyomo_ma.errors import TrialFailed
from pyomo_ma.plants.opcua import ModeChanged, OpcUaPlant
from pyomo_ma.reporting import report

pytestmark = pytest.mark.skipif(not IS_INSTALLED, reason="node-opcua is not installed: make second-server")

TARGET = {"feed": 3.0, "heat": 0.25}
AT_TARGET = pytest.approx({"product": 6.75, "waste": 3.25}, abs=0.01)
RAMP = "rate = 5"  # 20 steps of feed to the target
SHORT = 0.7  # a timeout that is meant to run out
MODE = '[mode]\nnode = "nsu=urn:test:A;s=mode"\n'
FOULING = '[disturbances.fouling]\nnode = "nsu=urn:test:A;s=fouling_pv"\n'
LIMIT_HIGH = 0x600


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    server = NodeServer(tmp_path_factory.mktemp("node"))
    yield server
    server.stop()


@pytest.fixture
def server(running):
    running.reset()
    return running


@pytest.fixture
def connect(server):
    with ExitStack() as plants:
        yield lambda write=True, **keys: plants.enter_context(OpcUaPlant(server.config(**keys), write=write))


@pytest.fixture
def operate(server, tmp_path, capsys):
    def operate(*options, case="case", **keys):
        files = ["--store", str(tmp_path / "plant.db"), "--config", str(server.config(**keys))]
        code = main(["operate", f"{linear_case.__file__}:{case}", *files, "--json", *options])
        out, err = capsys.readouterr()
        return code, [json.loads(line) for line in out.splitlines()], err

    return operate


def told(folder):
    return [event for event in store.read(folder / "plant.db").events if event["type"] == "told"]


def when(condition, action):
    """In a thread, so the caller must leave the server alone until it has acted."""

    def wait():
        deadline = time.monotonic() + 30
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.01)
        action()

    threading.Thread(target=wait, daemon=True).start()


def test_a_restart_with_the_namespaces_in_another_order(server, connect, operate):
    names = [*START, "product", "waste"]
    server.define(**{f"other {name}": {"unit": "B", "id": name, "value": 2} for name in names})
    by_index = connect(namespace="ns=2")
    by_uri = connect()
    by_index.move(START)
    by_uri.move(TARGET)
    assert operate("--runs", "1", namespace="ns=2")[0] == 0
    server.change(feed={"value": 1.0})  # lost in the restart
    server.start(["B", "A"])

    with pytest.raises(ValueError, match="ns=2 was urn:test:A and is now urn:test:B"):
        by_index.move(START)
    code, _, err = operate("--write", "--runs", "1", namespace="ns=2")
    assert code == 1
    assert "nsu=urn:test:A" in err
    assert by_uri(TARGET) == AT_TARGET
    assert server.written("other feed") == []
    assert operate("--write", "--runs", "1", namespace="ns=3")[0] == 0


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"status": "GoodLocalOverride"}, "is not measured"),
        ({"flags": LIMIT_HIGH}, "is saturated at its high limit"),
        ({"frozen": True, "clock": 3600}, "stale = inf"),
    ],
    ids=["forced", "saturated", "frozen and ahead"],
)
def test_what_is_no_measurement_moves_nothing(server, connect, change, reason):
    server.define(waste=change)
    with pytest.raises(TrialFailed, match=f"waste .*{reason}"):
        connect(timeout=SHORT)(TARGET)
    assert server.call("writes") == []


def test_a_sensor_that_saturates_on_the_way_takes_the_plant_back(server, connect):
    server.after(1, "feed", ["change", {"waste": {"flags": LIMIT_HIGH}}])
    with pytest.raises(TrialFailed, match=r"waste is saturated.* restored"):
        connect(timeout=1.5)(TARGET)
    assert server.set_points() == START


def test_a_clock_that_is_behind_and_an_integer_that_rests(server, connect):
    counts = {
        "type": "Int16",
        "value": -10,
        "follows": {"feed": 4, "heat": 4},
        "noise": 0,
        "stampsChanges": True,
    }
    server.define(product={"clock": -3600}, waste=counts)
    measured = connect(waste="scale = 0.25\noffset = 2.5").measure(TARGET)
    assert measured.outputs == AT_TARGET
    assert measured.noise["waste"] == pytest.approx(0.25 / np.sqrt(12))


def test_requests_keep_to_the_servers_limits(server, connect, caplog):
    server.call("limits", {"maxNodesPerRead": 2, "maxNodesPerWrite": 1})
    assert connect()(TARGET) == AT_TARGET
    assert "BadTooManyOperations" not in caplog.text


def test_limits_that_were_not_stated_are_found(server, connect, caplog):
    plant = connect()
    plant.connect(START, ["product", "waste"])
    server.call("limits", {"maxNodesPerRead": 1, "maxNodesPerWrite": 1})
    plant.move(TARGET)
    assert server.set_points() == TARGET
    assert "Connection lost" not in caplog.text


def test_only_a_running_server_is_used(server, connect, caplog):
    server.call("state", "Test")
    with pytest.raises(TimeoutError, match="state is Test, not Running"):
        connect(timeout=SHORT)(TARGET)
    assert server.call("writes") == []

    server.call("state", "Running")
    server.after(3, "feed", ["state", "Suspended"])
    seen = []
    when(
        lambda: "state is Suspended" in caplog.text,
        lambda: (seen.extend(server.written("feed")), server.call("state", "Running")),
    )
    assert connect(feed=RAMP)(TARGET) == AT_TARGET
    assert 3 <= len(seen) <= 4
    assert "Connection lost" not in caplog.text


def test_a_certificate_must_be_trusted(server, connect):
    make_certificate(server.folder, "client")
    security = '[security]\ncertificate = "client.der"\nprivate_key = "client.pem"\n'
    security += f"server_certificate = '{server.certificate}'"
    with pytest.raises(ValueError, match="trust"):
        connect(more=security).move(TARGET)
    server.call("trust", str(server.folder / "client.der"))
    connect(more=security).move(TARGET)
    assert server.set_points() == TARGET


@pytest.mark.parametrize("source", ["server", "file", "model"])
def test_a_float_is_rounded_into_its_range(server, connect, source):
    server.define(heat={"type": "Float"} | ({"range": [0.1, 0.6]} if source == "server" else {}))
    plant = connect(heat="high = 0.6" * (source == "file"))
    plant.connect(START, ["product", "waste"], bounds={"heat": (0.1, 0.6)} if source == "model" else None)
    plant.move({"feed": 2, "heat": 0.6})
    assert 0.6 - 1e-7 < server.set_points()["heat"] <= 0.6


def test_an_integer_set_point(server, connect):
    server.define(feed={"type": "UInt16", "value": 10})
    with pytest.raises(ValueError, match=r"is UInt16\. Give it a scale"):
        connect().move(TARGET)
    plant = connect(feed="scale = 0.1\noffset = 1\nrate = 4\nhigh = 2.98")
    with pytest.raises(ValueError, match="does not fit its tag"):
        plant.move({"feed": 0.5, "heat": 0.5})
    assert plant.measure({"feed": 2.98, "heat": 0.5}).inputs == {"feed": 2.9, "heat": 0.5}
    counts = server.written("feed")
    assert counts[-1] == 19
    assert all(0.1 * (count - 10) <= 4 * 0.01 * step + 1e-9 for step, count in enumerate(counts, 1))


@pytest.mark.parametrize("writes", [3, 20], ids=["while moving", "while waiting"])
def test_an_operators_change_during_a_disconnection_stands(server, connect, writes):
    server.after(writes, "feed", ["cut", None], ["change", {"heat": {"value": 0.55}}])
    with pytest.raises(InterruptedError, match=r"heat reads 0\.55"):
        connect(feed=RAMP)(TARGET)
    assert server.set_points()["heat"] == 0.55


def test_a_ramp_goes_on_after_a_disconnection(server, connect, caplog):
    server.after(3, "feed", ["cut", None])
    assert connect(feed=RAMP)(TARGET) == AT_TARGET
    assert "Connection lost" in caplog.text


@pytest.mark.parametrize(("kind", "beats"), [("Int16", [1, 2, 3]), ("Boolean", [True, False, True])])
def test_the_heartbeat_goes_on_while_we_think_and_ends_with_us(server, connect, kind, beats):
    server.define(alive={"type": kind, "value": False if kind == "Boolean" else 0})
    plant = connect(write=False, more='[heartbeat]\nnode = "nsu=urn:test:A;s=alive"')
    plant.connect(START, ["product", "waste"])
    deadline = time.monotonic() + 30
    while len(server.written("alive")) < 3 and time.monotonic() < deadline:
        time.sleep(0.01)
    plant.close()
    before = server.written("alive")
    time.sleep(0.1)
    assert before[:3] == beats
    assert server.written("alive") == before


@pytest.mark.parametrize("change", [{"value": 0}, {"value": 7}, {"status": "BadSensorFailure"}], ids=str)
def test_off_stops_a_ramp_at_once(server, connect, change):
    server.define(mode={"type": "Int16", "value": 2})
    server.after(2, "feed", ["change", {"mode": change}])
    with pytest.raises(ModeChanged, match="off"):
        connect(feed="rate = 0.5", more=MODE)(TARGET)
    assert 2 <= len(server.written("feed")) <= 3
    assert server.set_points()["feed"] > 2  # and nothing is taken back


def test_advise_hands_a_ramp_over_to_the_operator(server, connect, caplog):
    server.define(mode={"type": "String", "value": "write"})
    server.after(3, "feed", ["change", {"mode": {"value": "advise"}}])
    entered = {name: {"value": value} for name, value in TARGET.items()}
    when(lambda: "Advice: set feed to 3" in caplog.text, lambda: server.change(**entered))
    assert connect(feed=RAMP, more=MODE)(TARGET) == AT_TARGET
    assert len(server.written("feed")) <= 4


def test_the_mode_tag_cannot_switch_writing_on(server, connect):
    server.define(mode={"type": "Int16", "value": 2})
    with pytest.raises(TimeoutError, match="not entered"):
        connect(write=False, timeout=SHORT, more=MODE)(TARGET)
    assert server.call("writes") == []


def test_operate_pauses_while_it_is_off(server, operate, caplog, tmp_path):
    server.define(mode={"type": "Int16", "value": 2})
    server.after(2, "feed", ["change", {"mode": {"value": 0}}])
    on = {"mode": {"value": 2}, "feed": {"value": 1.5}}
    when(lambda: "Waiting to be switched on" in caplog.text, lambda: server.change(**on))
    code, events, err = operate("--write", "--runs", "1", case="started", feed=RAMP, more=MODE)
    assert (code, [event["event"] for event in events]) == (
        0,
        ["asked", "paused", "asked", "told", "finished"],
    ), err
    assert [run["inputs"] for run in told(tmp_path)] == [[2.5, 0.6]]


def test_a_new_store_starts_where_the_plant_is(server, operate, tmp_path):
    server.change(feed={"value": 20})
    code, _, err = operate("--write", "--runs", "1")
    assert code == 1
    assert re.search("feed = 20.* outside the bounds of feed.*--start", err)
    assert not (tmp_path / "plant.db").exists()
    code, events, _ = operate("--write", "--runs", "1", "--start", "feed=2.2")
    assert (code, events[0]["inputs"]) == (0, {"feed": 2.2, "heat": 0.5})
    (tmp_path / "plant.db").unlink()
    server.reset()

    server.change(feed={"value": 1.7})
    code, events, _ = operate("--runs", "1")
    assert (code, events[0]["inputs"]) == (0, {"feed": 1.7, "heat": 0.5})
    (run,) = told(tmp_path)
    assert run["noise"] == list(events[1]["noise"].values())
    assert 1e-4 < run["noise"][0] < 2e-3
    assert abs(datetime.now(timezone.utc) - datetime.fromisoformat(run["at"])) < timedelta(minutes=5)


def test_a_store_whose_times_are_numbers_gets_none(operate, tmp_path):
    case = linear_case.case()
    TransformationFactory("ma.directional").apply_to(case.model, **case.options)
    with ma.Campaign(case.model, start=START, store=tmp_path / "plant.db") as campaign:
        campaign.tell(campaign.ask(time=3), {"product": 4.5, "waste": 2.5})
    code, _, err = operate("--write", "--runs", "1")
    assert code == 0, err
    assert [run.get("at") for run in told(tmp_path)] == [3, None]


def test_a_run_goes_on_without_a_sensor_unless_it_watches_a_limit(server, operate, tmp_path):
    server.change(product={"status": "BadSensorFailure"})
    code, events, err = operate("--write", "--runs", "1")
    assert code == 0, err
    assert events[1]["outputs"] == {"product": None, "waste": pytest.approx(2.5, abs=0.01)}
    assert "goes on without product" in err

    server.reset()
    server.change(waste={"status": "BadSensorFailure"})
    code, events, _ = operate("--write", "--runs", "1", timeout=SHORT)
    assert (code, server.call("writes")) == (1, [])
    assert "waste has quality BadSensorFailure" in events[1]["reason"]
    assert store.read(tmp_path / "plant.db").pending.id == events[1]["trial"]  # it was never run


def with_fouling(server, level):
    server.define(fouling={"value": level}, fouling_pv={"follows": {"fouling": 1}, "noise": 0.002})
    server.change(waste={"follows": {"feed": 1, "heat": 1, "fouling": 1}})


def test_disturbances_are_read_for_the_ask_and_averaged_for_the_tell(server, operate, tmp_path):
    with_fouling(server, 0.1)
    code, _, err = operate(case="disturbed")
    assert code == 1
    assert "[disturbances.NAME]" in err

    server.after(1, "feed", ["change", {"fouling": {"value": 0.4}}])
    code, events, err = operate("--write", "--runs", "1", case="disturbed", more=FOULING)
    assert code == 0, err
    assert events[0]["disturbances"] == pytest.approx({"fouling": 0.1}, abs=0.01)
    assert told(tmp_path)[0]["disturbances"] == pytest.approx({"fouling": 0.4}, abs=0.03)

    server.change(fouling_pv={"status": "BadSensorFailure"})
    code, events, err = operate("--write", "--runs", "1", case="disturbed", more=FOULING, timeout=SHORT)
    assert (code, events) == (1, [])
    assert "fouling has quality BadSensorFailure" in err


def test_the_plant_is_left_within_its_limit_for_the_disturbance_of_that_moment(server, operate, monkeypatch):
    def tell_and_foul(campaign, trial, *arguments, **options):
        tell(campaign, trial, *arguments, **options)
        if trial.id == 3:
            server.change(fouling={"value": 1.4})

    tell = ma.Campaign.tell
    monkeypatch.setattr(ma.Campaign, "tell", tell_and_foul)
    with_fouling(server, 0.1)
    code, events, err = operate("--write", "--runs", "3", case="disturbed", more=FOULING, feed=RAMP)
    assert code == 0, err
    assert sum(events[-1]["best"].values()) + 1.4 > 3.5  # so every run would break the limit now
    assert server.set_points() == events[-1]["recommended"]
    assert sum(server.set_points().values()) + 1.4 <= 3.5
    assert server.set_points()["heat"] > 0.15  # backed off after only three runs, but not to the lower bounds
    assert np.abs(np.diff(server.written("feed"))).max() <= 5 * 0.01 + 1e-9


def test_each_ask_is_explained_and_the_report_follows(operate, tmp_path, monkeypatch):
    def write_report(campaign, path, refresh):
        seen.append(len(campaign.history))
        if seen[-1] == 1:
            raise PermissionError("in use")
        write(campaign, path, refresh=refresh)

    seen = []
    write = report.write_report
    monkeypatch.setattr(report, "write_report", write_report)
    assert operate("--report", str(tmp_path / "plant.db"))[0] == 1
    code, events, err = operate("--write", "--runs", "2", "--report", str(tmp_path / "live.html"))
    assert (code, seen) == (0, [0, 1, 2])
    assert "could not be brought up to date: in use" in err
    assert 'http-equiv="refresh"' in (tmp_path / "live.html").read_text(encoding="utf-8")
    assert events[2]["explanation"] == store.read(tmp_path / "plant.db").trial(2).explanation.data()
