"""The heartbeat and the set points while the connection drops or the server is out of service, on loopback."""

import sys
import time
from contextlib import ExitStack

import pytest
from paths import ROOT

pytest.importorskip("asyncua")
sys.path.insert(0, str(ROOT / "examples"))

from asyncua import ua
from opcua_server import START, ReactorServer

from pyomo_ma.errors import TrialFailed
from pyomo_ma.plants.opcua import OpcUaPlant, link

TARGET = {"Q_B": 320.0, "T_r": 88.0}
HEARTBEAT = '[heartbeat]\nnode = "ns=2;s=beat"\n'
SHORT = 1.0  # a timeout that is meant to run out
PATIENCE = 30  # seconds after which a test gives up waiting


def byte(value, status="Good"):
    return ua.DataValue(
        ua.Variant(value, ua.VariantType.Byte), ua.StatusCode(getattr(ua.StatusCodes, status))
    )


@pytest.fixture(scope="module")
def running():
    async def prepare(server):
        node = await server.nodes.objects.add_variable(ua.NodeId("beat", 2), "2:beat", 0.0)
        await node.set_writable()
        server.set_attribute_value_setter(node.nodeid, lambda *write: reactor.beats.append(write[-1]))
        server.set_attribute_value_callback(
            ua.NodeId(ua.ObjectIds.Server_ServiceLevel), lambda *_: reactor.level
        )
        reactor.connections = lambda: len(server.bserver.clients)

    reactor = ReactorServer(prepare=prepare)
    reactor.beats, reactor.level = [], byte(255)
    with reactor:
        yield reactor


@pytest.fixture
def server(running, monkeypatch):
    monkeypatch.setattr(link, "MAINTENANCE_RETRIES", 1)
    running.set_points.update(START)
    running.writes.clear()
    running.level = byte(255)
    running.on_write = lambda name, value: value
    return running


@pytest.fixture
def connect(server, tmp_path):
    def connect(more="", timeout=PATIENCE):
        text = server.config().replace("timeout = 30", f"timeout = {timeout}")
        (tmp_path / "plant.toml").write_text(text + more)
        return plants.enter_context(OpcUaPlant(tmp_path / "plant.toml", write=True))

    with ExitStack() as plants:
        yield connect


def comes_true(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


def beats_again(server):
    before = len(server.beats)
    return comes_true(lambda: len(server.beats) >= before + 3)


def test_the_heartbeat_comes_back_while_nothing_reads_the_plant(server, connect, caplog):
    plant = connect(HEARTBEAT)
    assert plant.set_points() == START
    server.stop()
    assert comes_true(lambda: "The heartbeat is interrupted" in caplog.text)
    server.start()
    assert beats_again(server)
    assert plant.set_points() == START


def test_an_operators_change_in_an_outage_that_only_the_heart_saw_is_left_alone(server, connect):
    plant = connect(HEARTBEAT)
    plant.move(TARGET)
    server.stop()
    server.set_points["T_r"] = 80.0
    server.start(restart=False)
    assert beats_again(server)
    with pytest.raises(InterruptedError, match="Someone else"):
        plant.move(START)
    assert server.set_points["T_r"] == 80


@pytest.mark.parametrize(("level", "cause"), [(0, "is in maintenance"), (1, "has no data")])
def test_a_server_that_is_out_of_service_gets_no_set_point(server, connect, level, cause):
    server.level = byte(level)
    with pytest.raises(TimeoutError, match=cause):
        connect(timeout=SHORT).move(TARGET)
    assert server.writes == []


def test_maintenance_stops_a_ramp_and_takes_nothing_back(server, connect):
    def on_write(name, value):
        server.level = byte(0)
        return value

    server.on_write = on_write
    with pytest.raises(TrialFailed, match=r"in maintenance.*left as written"):
        connect(timeout=SHORT).move(TARGET)
    assert [name for _, name, _ in server.writes] == list(TARGET)


def test_a_server_is_left_during_maintenance_and_used_again_afterwards(server, connect, caplog):
    plant = connect(HEARTBEAT)
    assert plant.set_points() == START
    server.level = byte(0)
    assert comes_true(lambda: "in maintenance" in caplog.text)
    beats = len(server.beats)
    assert comes_true(lambda: server.connections() == 0)
    assert len(server.beats) == beats
    server.level = byte(255)
    assert beats_again(server)
    plant.move(TARGET)
    assert server.set_points == TARGET


@pytest.mark.parametrize(
    "level",
    [
        byte(2),
        byte(0, "BadNotReadable"),
        ua.DataValue(StatusCode=ua.StatusCode(ua.StatusCodes.BadNodeIdUnknown)),
    ],
    ids=["degraded", "unreadable", "missing"],
)
def test_a_server_that_is_degraded_or_states_no_level_is_used(server, connect, level):
    server.level = level
    connect().move(TARGET)
    assert server.set_points == TARGET
