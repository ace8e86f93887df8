"""The plant and `pyomo-ma operate` against the example's server, on loopback."""

import contextlib
import json
import logging
import re
import runpy
import socket
import sys
import threading
import time

import numpy as np
import pytest
from paths import ROOT

from pyomo_ma.campaign.storage.history import history_table

pytest.importorskip("asyncua")
sys.path.insert(0, str(ROOT / "examples"))

import opcua_campaign
import opcua_server
from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from certificates import make_certificate
from opcua_server import START, ReactorServer
from pyomo.environ import TransformationFactory

import pyomo_ma as ma
from pyomo_ma.campaign.storage import store
from pyomo_ma.cli import main
from pyomo_ma.errors import TrialFailed
from pyomo_ma.models.williams_otto_dynamic import build_plant
from pyomo_ma.plants.opcua import OpcUaPlant

TARGET = {"Q_B": 320.0, "T_r": 88.0}
CASE = f"{opcua_campaign.__file__}:case"
PASSWORD = "correct horse"


def too_busy(*_):
    """The server turns this into a fault of the whole request."""
    raise ua.UaStatusCodeError(ua.StatusCodes.BadServerTooBusy)


class Users:
    logins = []

    def get_user(self, iserver, username=None, password=None, certificate=None):
        self.logins.append((password, bool(certificate)))
        return User(role=UserRole.User) if (username, password) in [("rto", PASSWORD), (None, None)] else None


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name, days in [("server", 30), ("client", 30), ("other", 30), ("expired", -1)]:
        make_certificate(folder, name, days)
    return folder


@pytest.fixture(scope="module")
def running(keys):
    """One server for all tests, since building its address space takes seconds."""

    async def prepare(server):
        for name, value in [
            ("single", ua.Variant(78.0, ua.VariantType.Float)),
            ("whole", 78),
            ("constant", 78.0),
        ]:
            node = await server.nodes.objects.add_variable(ua.NodeId(name, 2), f"2:{name}", value)
            await node.set_writable()
        node = await server.nodes.objects.add_variable(ua.NodeId("busy", 2), "2:busy", 1.0)
        server.set_attribute_value_callback(node.nodeid, too_busy)
        await server.load_certificate(keys / "server.der")
        await server.load_private_key(keys / "server.pem")
        kinds = ua.SecurityPolicyType
        server.set_security_policy(
            [kinds.NoSecurity, kinds.Basic256Sha256_SignAndEncrypt, kinds.Aes256Sha256RsaPss_Sign]
        )
        server.iserver.set_user_manager(Users())

    with ReactorServer(prepare=prepare) as server:
        yield server


@pytest.fixture
def server(running):
    running.set_points.update(START)
    running.writes.clear()
    running.faults.clear()
    running.on_write = lambda name, value: value
    for name in START:
        running.allow_writes(name, True)
    return running


@pytest.fixture
def connect(server, tmp_path):
    plants = []

    def connect(*changes, write=True, timeout=30):
        text = server.config().replace("timeout = 30", f"timeout = {timeout}")
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "plant.toml").write_text(text, encoding="utf-8-sig")
        plants.append(OpcUaPlant(tmp_path / "plant.toml", write=write))
        return plants[-1]

    yield connect
    for plant in plants:
        plant.close()


def is_steady_state_at(outputs, inputs):
    return outputs == pytest.approx(build_plant().steady_state(inputs), rel=1e-3)


def on_arrival(server, action):
    """Act once, when the last set point reaches its target."""
    done = []

    def on_write(name, value):
        if name == "T_r" and value == TARGET["T_r"] and not done:
            done.append(action())
        return value

    server.on_write = on_write


def test_it_ramps_within_the_rate_limits_and_measures_the_steady_state(server, connect):
    plant, begin = connect(("rate = 100\n", "rate = 40\n")), time.monotonic()
    measured = plant.measure(TARGET)
    assert measured.inputs == server.set_points == TARGET
    assert is_steady_state_at(measured.outputs, TARGET)
    assert 2e-5 < measured.noise["c_P"] < 5e-4
    times, values = np.array([(begin, 78), *((t, v) for t, name, v in server.writes if name == "T_r")]).T
    assert np.all(np.diff(values) <= 40 * np.diff(times))
    assert np.diff(values).max() <= 40 * 0.01 + 1e-9


def test_by_default_it_only_advises_and_reports_what_was_entered(server, connect, tmp_path, caplog):
    connect()
    entered = {"Q_B": 320.03, "T_r": 88.0}
    threading.Timer(0.3, server.set_points.update, [entered]).start()
    with OpcUaPlant(tmp_path / "plant.toml") as plant:
        measured = plant.measure(TARGET)
        with pytest.raises(ValueError, match="only advises"):
            plant.move(START)
    assert "set Q_B to 320, T_r to 88" in caplog.text
    assert (measured.inputs, server.writes) == (entered, [])
    assert is_steady_state_at(measured.outputs, entered)


def test_advice_that_nobody_follows_is_no_failed_trial(connect):
    with pytest.raises(TimeoutError, match="Q_B reads 292, not 320"):
        connect(write=False, timeout=0.8)(TARGET)


@pytest.mark.parametrize("fault", ["bad", "stale"])
def test_faulty_values_are_not_averaged(server, connect, fault):
    def fail_for_a_while():
        server.faults["c_P"] = fault
        threading.Timer(1.0, server.faults.clear).start()

    on_arrival(server, fail_for_a_while)
    assert is_steady_state_at(connect()(TARGET), TARGET)


def test_a_plant_that_cannot_be_watched_is_not_moved(server, connect):
    server.faults["c_E"] = "bad"
    time.sleep(0.2)
    with pytest.raises(TrialFailed, match="timed out: c_E has quality Uncertain"):
        connect(timeout=0.8)(TARGET)
    assert server.writes == []


def test_a_plant_that_does_not_settle_fails_and_goes_back(server, connect):
    server.faults["c_P"] = "drift"
    with pytest.raises(TrialFailed, match=r"timed out: c_P (is not steady|has too few)"):
        connect(timeout=0.9)(TARGET)
    assert server.set_points == START


def test_a_value_that_is_never_renewed_counts_only_if_configured(connect):
    with pytest.raises(TrialFailed, match="c_E has too few new values"):
        connect(('s=c_E"', 's=constant"\nstale = 1e6'), ('s=c_P"', 's=single"\nstale = inf'), timeout=1.5)(
            START
        )
    assert connect(('s=c_E"', 's=constant"\nstale = inf'))(START)["c_E"] == 78


def test_a_set_point_that_does_not_read_back_is_restored(server, connect):
    server.on_write = lambda name, value: min(value, 83) if name == "T_r" else value
    with pytest.raises(TrialFailed, match=r"T_r reads 83, not 84.* restored"):
        connect()(TARGET)
    assert max(value for _, name, value in server.writes if name == "Q_B") > 300
    assert server.set_points == START


def test_a_write_that_never_took_effect_is_taken_back(server, connect):
    with pytest.raises(TrialFailed, match="T_r reads 78, not 79"):
        connect(('s=T_r"', 's=T_r"\nreadback = "ns=2;s=constant"'))(TARGET)
    assert server.set_points == START


def test_a_refused_write_restores_the_others(server, connect):
    plant = connect()
    plant.move(START)
    server.allow_writes("T_r", False)
    with pytest.raises(TrialFailed, match=r"T_r was refused \(BadUserAccessDenied\).* restored"):
        plant(TARGET)
    assert server.writes[-2][2] > START["Q_B"]
    assert server.set_points == START


def test_a_service_fault_is_no_lost_connection(server, connect, caplog):
    with pytest.raises(TrialFailed, match=r"the server refused a request \(BadServerTooBusy\)"):
        connect(("s=c_E", "s=busy"), timeout=0.8)(TARGET)
    server.on_write = too_busy
    with pytest.raises(TrialFailed, match=r"Q_B was refused \(BadServerTooBusy\)"):
        connect()(TARGET)
    assert "Connection lost" not in caplog.text


def test_a_failed_restoration_calls_for_a_person(server, connect):
    server.on_write = lambda name, value: 85.0 if name == "T_r" else value
    with pytest.raises(OSError, match=r"Check the plant now\. They were Q_B = 292, T_r = 78"):
        connect()(TARGET)
    assert server.set_points["Q_B"] == START["Q_B"]


def test_it_gives_way_to_an_operator(server, connect):
    on_arrival(server, threading.Timer(0.4, server.set_points.update, [{"T_r": 80.0}]).start)
    with pytest.raises(InterruptedError, match="T_r reads 80"):
        connect(("settle = 0.3", "settle = 5"))(TARGET)
    assert server.set_points["T_r"] == 80


def test_it_gives_way_during_a_ramp_too(server, connect):
    plant = connect(
        ("rate = 100\n", "rate = 1\n"), ("sample = 0.01", "sample = 0.5"), ("window = 0.4", "window = 10")
    )
    plant.connect(START, ["c_P", "c_E"])
    server.on_write = lambda name, value: (
        threading.Timer(0.25, server.set_points.update, [START]).start() or value
    )
    with pytest.raises(InterruptedError, match="Q_B reads 292"):
        plant(TARGET)
    assert len(server.writes) == 2


def test_it_gives_way_while_it_restores(server, connect):
    def on_write(name, value):
        if name == "T_r" and value < server.set_points["T_r"]:  # on the way back
            threading.Timer(0.1, server.set_points.update, [{"T_r": 95.0}]).start()
        return min(value, 81) if name == "T_r" else value

    server.on_write = on_write
    timing = ("sample = 0.01", "sample = 0.3\nconfirm = 0.01"), ("window = 0.4", "window = 6")
    with pytest.raises(InterruptedError, match=r"T_r reads 81, not 83.*T_r reads 95.* left as it is"):
        connect(("rate = 100\n", "rate = 9\n"), *timing)(TARGET)
    assert server.set_points["T_r"] == 95


@pytest.mark.parametrize("at", [82.0, 88.0], ids=["while moving", "while waiting"])
def test_it_outlasts_a_restart_that_loses_the_set_points(server, connect, at, caplog):
    def restart():
        while server.set_points["T_r"] < at:
            time.sleep(0.005)
        time.sleep(0.1)
        server.stop()
        server.set_points.update(START)
        time.sleep(0.2)
        server.start()

    plant = connect(("rate = 100\n", "rate = 20\n"))
    thread = threading.Thread(target=restart, daemon=True)
    thread.start()
    outputs = plant(TARGET)
    thread.join()
    assert "Connection lost" in caplog.text
    assert is_steady_state_at(outputs, TARGET)


def test_an_operators_change_outlasts_an_outage_that_fails_the_trial(server, connect):
    plant = connect(("settle = 0.3", "settle = 1"), timeout=1.5)
    stopper = threading.Timer(0.3, server.stop)
    on_arrival(server, stopper.start)
    try:
        with pytest.raises(TrialFailed, match=r"timed out: no answer from .* left as written"):
            plant(TARGET)
    finally:
        stopper.join()
        server.set_points["T_r"] = 80.0
        server.start(restart=False)
    with pytest.raises(InterruptedError, match="T_r reads 80, not 88"):
        plant(START)
    assert server.set_points == TARGET | {"T_r": 80}


def test_single_precision_set_points(connect):
    plant = connect(("s=T_r", "s=single"), ("tolerance = 0.005", ""))
    assert plant.measure({"Q_B": 292, "T_r": 78.1}).inputs["T_r"] == float(np.float32(78.1))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("s=c_P", "s=typo", "c_P: the server has no variable ns=2;s=typo"),
        ('s=T_r"', 's=c_E"', "T_r: this user may not write"),
        ("s=T_r", "s=whole", "must be Float or Double"),
        ("high = 100", "high = 85", "T_r = 88 is outside its configured limits"),
        ("inputs.T_r", "inputs.T", "The configured inputs are Q_B, T, not Q_B, T_r"),
        ("inputs.T_r", "inputs.fs.T", "in quotes"),
        ("rate = 100\n", "rat = 100\n", "Did you mean rate"),
        ("rate = 100\n", "rate = 0\n", "rate, a number above 0"),
        ("rate = 100\n", "rate = nan\n", "rate, a number above 0"),
        ("ns=2;s=c_P", "c_P", "not a node id"),
        ("ns=2;s=c_P", "nsu=urn:a;ns=2;s=c_P", "not a node id"),
        ("ns=2;s=c_P", "nsu=urn:typo;s=c_P", "2 = urn:pyomo-ma:reactor"),
        ("ns=2;s=T_r", "nsu=urn:pyomo-ma:reactor;s=Q_B", "same node"),
        ("window = 0.4", 'window = "0.4"', "Remove the quotes: window = 0.4"),
        ("high = 100", 'high = " 1e2"', "Remove the quotes: high = 1e2"),
        ("window = 0.4", 'window = "15 min"', "a number above 0, not '15 min'"),
        ("rate = 100\n", "scale = 0\n", "scale, a number other than 0"),
        ("[timing]", '[heartbeat]\nnode = "ns=2;s=T_r"\n[timing]', "same node"),
        ("[timing]", '[mode]\nnode = "ns=2;s=whole"\noff = 1\nwrite = 1\n[timing]', "different values"),
        ("s=T_r", "s=Q_B", "same node"),
        ("window = 0.4", "window = 0.1", "must hold 20 samples"),
        ("window = 0.4", "window = 40", "timeout must be longer"),
        ("url", "write = true\nurl", "--write"),
        ("opc.tcp://", "opc.tcp://me:hunter2@", "no user or password"),
        ("[timing]", '[security]\npassword = "hunter2"\n[timing]', "password_env"),
        (
            "[timing]",
            '[security]\ncertificate = "a"\nprivate_key = "b"\n[timing]',
            "needs server_certificate",
        ),
    ],
)
def test_a_wrong_configuration_is_refused_before_any_write(server, connect, old, new, message):
    with pytest.raises(ValueError, match=re.escape(message)) as caught:
        connect((old, new))(TARGET)
    assert "hunter2" not in str(caught.value)
    assert server.writes == []


def test_a_server_that_is_not_there_is_reported_at_once(server, connect):
    with socket.socket() as silent:  # bound, so that the port is ours, but not listening
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(ConnectionError, match="no answer from"):
            connect((f":{server.port}", f":{silent.getsockname()[1]}"))(TARGET)


def test_secure_sessions(server, keys, monkeypatch, caplog):
    def move(trusted="server", more='username = "rto"\npassword_env = "RTO_PASSWORD"'):
        files = (
            f'certificate = "client.der"\nprivate_key = "client.pem"\nserver_certificate = "{trusted}.der"'
        )
        (keys / "plant.toml").write_text(f"{server.config()}\n[security]\n{files}\n{more}")
        with OpcUaPlant(keys / "plant.toml", write=True) as plant:
            plant.move({**START, "T_r": 79.0})

    caplog.set_level(logging.DEBUG, logger="asyncua.client")
    caplog.set_level(logging.DEBUG, logger="pyomo_ma")
    Users.logins.clear()
    monkeypatch.delenv("RTO_PASSWORD", raising=False)
    with pytest.raises(ValueError, match="password_env names is not set"):
        move()
    monkeypatch.setenv("RTO_PASSWORD", PASSWORD)
    with pytest.raises(ValueError, match=r"certificate is not .*other\.der"):
        move("other")
    with pytest.raises(ValueError, match="valid only from"):
        move("expired")
    with pytest.raises(ValueError, match="does not offer Basic256Sha256 with Sign"):
        move(more='mode = "Sign"')
    assert Users.logins == []

    monkeypatch.setenv("RTO_PASSWORD", "wrong")
    with pytest.raises(ValueError, match="refused the session"):
        move()
    assert server.writes == []

    monkeypatch.setenv("RTO_PASSWORD", PASSWORD)
    move()
    assert (server.set_points["T_r"], Users.logins[-1]) == (79, (PASSWORD, True))
    server.set_points.update(START)
    move(more='policy = "Aes256Sha256RsaPss"\nmode = "Sign"')
    assert (server.set_points["T_r"], Users.logins[-1]) == (79, (None, True))
    assert "CreateSessionRequest" in caplog.text
    assert PASSWORD not in caplog.text
    assert "UserNameIdentityToken" not in caplog.text

    files = ["--store", str(keys / "plant.db"), "--config", str(keys / "plant.toml")]
    move()
    assert main(["operate", CASE, *files, "--scheme", "may", "--runs", "1", "--write"]) == 0
    assert PASSWORD.encode() not in (keys / "plant.db").read_bytes()


@pytest.fixture
def operate(connect, tmp_path, capsys):
    def operate(*options, changes=(), timeout=30, scheme=("--scheme", "may")):
        connect(*changes, timeout=timeout)
        files = ["--store", str(tmp_path / "plant.db"), "--config", str(tmp_path / "plant.toml")]
        code = main(["operate", CASE, *files, *scheme, "--json", *options])
        out, err = capsys.readouterr()
        return code, [json.loads(line) for line in out.splitlines()], err

    return operate


def start_store(path, start):
    model = (case := opcua_campaign.case()).model
    TransformationFactory("ma.directional").apply_to(model, **case.options)
    ma.Campaign(model, ma.ModifierAdaptation(), start=start, store=path).close()


def test_operate_writes_nothing_unless_told_to(server, operate, tmp_path):
    start_store(tmp_path / "plant.db", {"Q_B": 292.204, "T_r": 78.4})
    code, events, err = operate(timeout=0.8, scheme=())
    assert (code, server.writes) == (1, [])
    assert "Advice: set Q_B to 292.2" in err
    assert store.read(tmp_path / "plant.db").pending.id == 1

    server.set_points.update(
        entered := {name: round(value, 2) for name, value in events[0]["inputs"].items()}
    )
    code, events, _ = operate("--runs", "1", scheme=())
    assert (code, server.writes) == (0, [])
    assert events[-1].items() >= {"event": "finished", "best": entered, "written": False}.items()


def test_a_run_that_reads_back_a_hair_beyond_its_bound_can_be_the_best(server, operate, tmp_path):
    start_store(tmp_path / "plant.db", {"Q_B": 300, "T_r": 75})
    server.on_write = lambda name, value: value - 0.002
    code, events, err = operate("--write", "--runs", "1", scheme=())
    assert (code, events[-1]["written"]) == (0, True), err
    assert events[-1]["best"] == pytest.approx({"Q_B": 299.998, "T_r": 75}, abs=1e-9)


def test_operate_checks_the_names_before_it_starts_a_store(operate, tmp_path):
    code, _, err = operate("--write", changes=[("outputs.c_E", "outputs.cE")])
    assert code == 1
    assert "configured outputs are c_P, cE, not c_P, c_E" in err
    assert not (tmp_path / "plant.db").exists()


def test_operate_stops_after_three_failed_trials(server, operate, tmp_path):
    start_store(tmp_path / "plant.db", TARGET)
    server.on_write = lambda name, value: START[name]
    code, events, err = operate("--write", scheme=())
    assert (code, [event["event"] for event in events]) == (1, ["asked", "failed"] * 3)
    assert "3 failed in a row" in err
    assert list(history_table(store.read(tmp_path / "plant.db")).frame().failed) == [True] * 3


def test_a_campaign_outlasts_a_restart_a_kill_and_a_bad_sensor(server, tmp_path):
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "opcua.py"))
    outcome = benchmark["disturbed_campaign"](server, tmp_path, 5, ["--scheme", "may", "--set", "gain=0.9"])
    assert outcome.error < 0.002
    assert outcome.stored == outcome.reported == list(range(1, 6))
    assert outcome.asked == sorted([4, *range(1, 6)])
    assert "Connection lost" in outcome.warnings
    assert "c_P has quality Uncertain" in outcome.warnings


def test_the_examples(server, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(opcua_server, "ReactorServer", lambda **_: contextlib.nullcontext(server))
    assert opcua_campaign.main(["--scheme", "may", "--runs", "2"]) == 0
    assert "The plant is set to it.\nThe profit went from 8889 to" in capsys.readouterr().out

    def interrupt(seconds):
        raise KeyboardInterrupt

    opcua_server.main([str(tmp_path / "plant.toml")], wait=interrupt)
    with OpcUaPlant(tmp_path / "plant.toml") as plant:
        plant.connect(START, ["c_P", "c_E"])
    assert f"127.0.0.1:{server.port}" in capsys.readouterr().out
