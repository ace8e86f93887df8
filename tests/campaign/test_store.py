import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import small_process
from paths import TESTS
from toy import NAMES, Toy, true_optimum

import pyomo_ma as ma
from pyomo_ma.campaign.campaign import loop_of
from pyomo_ma.campaign.storage import store
from pyomo_ma.campaign.storage.history import history_table
from pyomo_ma.problem.start import new_problem

TOY = Toy()
SCHEME = ma.ModifierAdaptation(gain=0.4)


def reopen(path, model=None, scheme=SCHEME, **arguments):
    return ma.Campaign(model or TOY.model(), scheme, **{"start": TOY.start, "store": path, **arguments})


@pytest.fixture
def path(tmp_path):
    with reopen(tmp_path / "a plant?.db" if os.name == "posix" else tmp_path / "a plant.db") as campaign:
        campaign.run(TOY.plant, 6)
    return next(tmp_path.iterdir())


def assert_refused(path, message, **arguments):
    before = path.read_bytes()
    with pytest.raises(ma.StoreError, match=message):
        reopen(path, **arguments)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_arguments_that_are_left_out_take_their_stored_values(path):
    history = ma.Campaign(TOY.model(), store=path).run(TOY.plant, 6)
    pd.testing.assert_frame_equal(history, reopen(None).run(TOY.plant, 12), check_exact=True)


def test_another_problem_is_refused(path):
    assert_refused(path, "its sense is 1", model=Toy(maximize=True).model())
    assert_refused(path, "its outputs", model=TOY.model(outputs=["y"]))
    assert_refused(path, "its formulation", model=TOY.model(formulation="standard"))
    assert_refused(path, "equations or limits differ", model=Toy(output_units=(2, 1)).model())
    assert_refused(path, "gain=0.4", scheme=ma.ModifierAdaptation(gain=0.5))
    assert_refused(path, "seed=0", seed=4)
    assert_refused(path, "start=", start=dict.fromkeys(NAMES, 0.1))


def test_a_new_price_is_not_another_problem(path):
    stored, uninterrupted = TOY.model(), TOY.model()
    campaign = reopen(None, uninterrupted)
    campaign.run(TOY.plant, 6)
    stored.price = uninterrupted.price = 0.5
    history = reopen(path, stored).run(TOY.plant, 40)
    np.testing.assert_allclose(history[NAMES], campaign.run(TOY.plant, 40)[NAMES], atol=1e-7)
    assert history["u[2]"].iloc[-1] == pytest.approx(0.5 - 0.5 / 1.8, abs=0.01)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 4", "Upgrade"),
        ("PRAGMA application_id = 0", "another program"),
        ("DELETE FROM events WHERE number = 12", "missing or altered"),
        ("UPDATE events SET data = replace(data, '1.', '2.') WHERE number = 2", "missing or altered"),
        ("UPDATE checkpoint SET trend = '{}'", "missing or altered"),
        ("DROP TABLE checkpoint", "damaged"),
    ],
)
def test_an_altered_file_is_refused(path, statement, message):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute(statement)
    assert_refused(path, message)


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b"F_A,F_B\n1,2\n",
        lambda b: b[:5000] + bytes(9000) + b[14000:],
        lambda b: b"x",
    ],
)
def test_a_damaged_file_is_refused(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    assert_refused(path, "damaged or is not")


def test_a_second_writer_is_refused_but_a_reader_is_not(path):
    with reopen(path) as first:
        first.run(TOY.plant, 1)
        with pytest.raises(ma.StoreError, match="another writer"):
            reopen(path)
        pd.testing.assert_frame_equal(history_table(store.read(path)).frame(), first.history)
        first.run(TOY.plant, 1)
    with pytest.raises(ValueError, match="closed"):
        first.ask()
    assert len(reopen(path).history) == 8


def test_a_write_that_fails_changes_nothing(path):
    campaign = reopen(path)
    trial, connection = campaign.ask(), loop_of(campaign).journal.store._connection
    connection.execute("PRAGMA query_only = ON")
    with pytest.raises(ma.StoreError, match="read-only"):
        campaign.tell(trial, TOY.plant(trial.inputs))
    assert campaign.pending == trial
    connection.execute("PRAGMA query_only = OFF")
    campaign.tell(trial, TOY.plant(trial.inputs))
    assert len(history_table(store.read(path)).frame()) == 7


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(ma.StoreError, match="folder"):
        reopen(tmp_path / "nowhere" / "plant.db")


def test_format_1_still_opens(tmp_path):
    """The dump stands for users' files, so it must never be regenerated."""
    with closing(sqlite3.connect(tmp_path / "old.db")) as connection:
        connection.executescript((TESTS / "data" / "store_format_1.sql").read_text())
    campaign = ma.Campaign(TOY.model(), store=tmp_path / "old.db")
    history = campaign.history
    assert history["kind"].tolist() == ["past"] + ["operate"] * 4
    assert history["failed"].tolist() == [False, False, False, True, False]
    assert 11.0 in campaign.record["y"].tolist() and campaign.pending.id == 6
    assert campaign.run(TOY.plant, 10)["objective"].iloc[-1] == pytest.approx(true_optimum()[1], abs=0.005)


WRITER = """
import sys
from test_store import TOY, reopen
campaign = reopen(sys.argv[1])
while True:
    trial = campaign.ask()
    campaign.tell(trial, TOY.measure(trial))
    print(trial.id, flush=True)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_sigkill_at_any_moment_loses_nothing(tmp_path):
    path, environment = (
        tmp_path / "plant.db",
        {**os.environ, "PYTHONPATH": os.pathsep.join([str(TESTS), str(TESTS / "campaign")])},
    )
    for delay in np.random.default_rng(0).uniform(0, 0.08, 4):
        command = [sys.executable, "-c", WRITER, str(path)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as writer:
            try:
                confirmed = [writer.stdout.readline()]
                time.sleep(delay)
            finally:
                writer.send_signal(signal.SIGKILL)
            confirmed += writer.stdout.read().split()
        assert len(history_table(store.read(path)).frame()) >= int(confirmed[-1])
    history, uninterrupted = reopen(path).history, reopen(None)
    for _ in range(len(history)):
        trial = uninterrupted.ask()
        uninterrupted.tell(trial, TOY.measure(trial))
    pd.testing.assert_frame_equal(history, uninterrupted.history, check_exact=True)


def test_the_working_directory_may_change(tmp_path, monkeypatch):
    (tmp_path / "plots").mkdir()
    monkeypatch.chdir(tmp_path)
    with reopen("plant.db") as campaign:
        trial = campaign.ask()
        monkeypatch.chdir("plots")
        campaign.tell(trial, TOY.plant(trial.inputs))
    assert len(history_table(store.read(tmp_path / "plant.db")).frame()) == 1


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    with reopen("~/plant.db") as campaign:
        campaign.run(TOY.plant, 1)
    assert (tmp_path / "plant.db").exists() and len(history_table(store.read("~/plant.db")).frame()) == 1


def test_runs_at_a_later_price_are_valued_anew_with_other_equations(tmp_path):
    def model(exponent=2):
        m = small_process.build()
        m.side_reaction.set_value(m.waste == m.fouling * m.feed * m.heat**exponent)
        return small_process.declare(m)

    old, new = model(), model(exponent=1)
    with small_process.campaign(old, store=tmp_path / "plant.db") as campaign:
        old.price = new.price = 7
        history = campaign.run(small_process.plant, 3)
    with small_process.campaign(new, store=tmp_path / "plant.db") as campaign:
        campaign.run(small_process.plant, 1)
    offset = (history["waste"] - 0.4 * history["feed"] * history["heat"]).iloc[0]
    assert new.ma.zeroth_order["waste"].value == pytest.approx(offset)


def test_starting_values_and_the_bounds_of_states_do_not_make_runs_out_of_date():
    first, second = small_process.build(), small_process.build()
    second.product.value, second.waste.value = 7, None
    second.waste.setub(9)
    first, second = (new_problem(small_process.declare(m, outputs="product")) for m in (first, second))
    assert first.revision == second.revision
