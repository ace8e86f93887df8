"""Interrupts, kills, threads and second writers lose and double nothing, and no sound file is called damaged."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path, PurePosixPath, PureWindowsPath

import numpy as np
import pandas as pd
import pytest
from interrupting import LIBRARY, Walk, at_line
from paths import released_store
from toy import NAMES, Toy

import pyomo_ma as ma
from pyomo_ma.campaign.campaign import loop_of
from pyomo_ma.campaign.storage import store
from pyomo_ma.campaign.storage.history import history_table

TOY = Toy()
MODEL = TOY.model()
BOOKKEEPING = tuple(
    os.path.join(LIBRARY, "campaign", *f"{name}.py".split("/"))
    for name in ("loop", "asking", "tracking", "storage/store", "storage/journal", "storage/ledger")
)
NOBODY = 65534
posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and POSIX locks")


def opened(path):
    return ma.Campaign(MODEL, Walk(), start=TOY.start, store=path)


def step(campaign):
    trial = campaign.ask()
    campaign.tell(trial, TOY.measure(trial))


def stored(path):
    return history_table(store.read(path)).frame()


@pytest.fixture
def path(tmp_path):
    with opened(tmp_path / "plant.db") as campaign:
        step(campaign)
    return tmp_path / "plant.db"


def in_child(work):
    """Returns its exit code, or minus the signal that ended it."""
    if pid := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    try:
        work()
        os._exit(0)
    finally:
        os._exit(1)


def each_line(call, within):
    """The count at which each line first runs, for `at_line`."""
    with at_line(0, within=within) as places:
        call()
    return sorted({place: count for count, place in reversed(list(enumerate(places, 1)))}.values())


@pytest.mark.parametrize(("error", "stride"), [(KeyboardInterrupt, 3), (TimeoutError, 11)])
def test_after_an_interrupt_the_campaign_goes_on_and_agrees_with_its_file(path, error, stride):
    def strike():
        raise error

    with opened(path) as campaign, opened(None) as undisturbed:
        counts = each_line(lambda: step(campaign), BOOKKEEPING)[::stride]
        step(undisturbed)
        step(undisturbed)
        step(undisturbed)
        expected = undisturbed.history
        campaign.backup(path.with_name("before.db"))
    assert len(counts) * stride > 100
    for count in counts:
        shutil.copy(path.with_name("before.db"), path)
        with opened(path) as campaign:
            with suppress(error), at_line(count, strike, BOOKKEEPING):
                step(campaign)
            assert campaign.pending == store.read(path).pending
            if len(stored(path)) < 3:
                step(campaign)
            assert campaign.history.equals(expected) and stored(path).equals(expected), count


def test_an_interrupted_import_adds_all_runs_or_none_also_without_a_store():
    points = [dict(zip(NAMES, [0.1 * k, 0.2, 0.3])) for k in range(3)]
    table = pd.DataFrame([point | TOY.plant(point) for point in points])
    campaign = opened(None)
    with at_line(0, within=BOOKKEEPING) as places:
        campaign.add_runs(table)
    sizes = set()
    for count in range(1, len(places), 5):
        campaign = opened(None)
        with suppress(KeyboardInterrupt), at_line(count, within=BOOKKEEPING):
            campaign.add_runs(table)
        sizes.add(len(campaign.history))
    assert sizes == {0, 3}


def test_an_interrupted_close_can_be_repeated(path):
    for count in each_line(opened(path).close, BOOKKEEPING):
        campaign = opened(path)
        with suppress(KeyboardInterrupt), at_line(count, within=BOOKKEEPING):
            campaign.close()
        campaign.close()
        assert len(campaign.history) == 1


def test_threads_get_one_trial_and_tell_it_once(path):
    with opened(path) as campaign, ThreadPoolExecutor(4) as pool:
        for _ in range(10):
            trial, *others = pool.map(lambda _: campaign.ask(), range(4))
            assert others == [trial] * 3
            tells = [pool.submit(campaign.tell, trial, TOY.measure(trial)) for _ in range(4)]
            refusals = [str(tell.exception()) for tell in tells if tell.exception()]
            assert len(refusals) == 3 and all("already been told" in text for text in refusals)
    assert stored(path)["asked"].tolist() == list(range(1, 12))


@posix
def test_a_writer_that_lost_its_lock_to_a_copy_overwrites_nothing(path):
    second = "import sys; from pyomo_ma.campaign.storage.store import Store; writer = Store(sys.argv[1])"
    failure = {"type": "failed", "trial": 2, "inputs": [0.3, 0.4, 0.2], "reason": "theirs", "time": ""}
    command = [sys.executable, "-c", f"{second}; writer.append([{failure}], None)", path]
    with opened(path) as campaign:
        trial = campaign.ask()
        shutil.copy(path, path.with_name("copy.db"))
        subprocess.run(command, check=True)
        for _ in range(2):
            with pytest.raises(ma.StoreError, match="changed by another writer"):
                campaign.tell(trial, TOY.measure(trial))
    assert stored(path)["status"].iloc[-1] == "failed: theirs"


@pytest.mark.parametrize("mishap", [os.remove, lambda path: os.replace(path.with_name("copy.db"), path)])
@posix
def test_a_run_is_not_written_to_a_file_that_has_lost_its_name(path, mishap):
    with opened(path) as campaign:
        trial = campaign.ask()
        campaign.backup(path.with_name("copy.db"))
        mishap(path)
        with pytest.raises(ma.StoreError, match="Nothing was recorded"):
            campaign.tell(trial, TOY.measure(trial))


def test_a_backup_is_a_store_and_overwrites_nothing_else(path):
    copy, other = path.with_name("copy.db"), path.with_name("notes.txt")
    other.write_text("calibrations")
    with opened(path) as campaign:
        for _ in range(2):
            step(campaign)
            campaign.backup(copy)
            assert stored(copy).equals(campaign.history)
        with opened(copy) as restored:
            assert restored.ask() == campaign.ask()
            restored.fail(restored.pending)
        for target, message in [(copy, "holds runs"), (path, "own store"), (other, "is not a campaign's")]:
            with pytest.raises(ma.StoreError, match=message):
                campaign.backup(target)
        step(campaign)
    assert stored(copy)["failed"].iloc[-1] and other.read_text() == "calibrations"


def test_a_busy_store_is_called_busy_and_is_not_overwritten(path, monkeypatch):
    monkeypatch.setattr(store, "PATIENCE", 10)
    history = stored(path)
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        for use in (store.read, lambda path: ma.report(history, path)):
            with pytest.raises(ma.StoreError, match="is busy"):
                use(path)
        with pytest.raises(ma.StoreError, match="in use"):
            opened(path)
        other.rollback()
        with opened(path) as campaign:
            trial = campaign.ask()
            other.execute("BEGIN")
            other.execute("SELECT * FROM events").fetchall()
            with pytest.raises(ma.StoreError, match="is busy"):
                campaign.tell(trial, TOY.measure(trial))
            other.rollback()
            campaign.tell(trial, TOY.measure(trial))
    assert len(stored(path)) == 2


@posix
def test_a_crash_journal_that_the_user_may_not_undo_is_named(path):
    def crash():
        connection = sqlite3.connect(shared, isolation_level=None)
        connection.executescript(
            "PRAGMA cache_size = 1; BEGIN; UPDATE events SET data = hex(zeroblob(100000));"
        )
        os._exit(0)

    def read_without_rights():
        if os.geteuid() == 0:
            os.setuid(NOBODY)
        for use in (store.read, store.Store):
            with pytest.raises(ma.StoreError, match="crash cut short"):
                use(shared)

    with tempfile.TemporaryDirectory() as folder:  # another user cannot reach pytest's own
        shared = Path(shutil.copy(path, folder))
        in_child(crash)
        files = [shared, Path(f"{shared}-journal"), Path(folder)]
        for file in files:
            file.chmod(0o555)
        assert in_child(read_without_rights) == 0
        for file in files:
            file.chmod(0o755)
        assert stored(shared).equals(stored(path))


@posix
def test_the_migration_from_format_1_is_all_or_nothing_under_sigkill(tmp_path):
    original = released_store("auto", tmp_path)
    before = store.read(original)
    failure = {"type": "failed", "trial": before.pending.id, "inputs": [0.3, 0.4, 0.2], "reason": ""}

    def migrate(path, count):
        def on_statement(_):
            if next(counter) == count:
                os.kill(os.getpid(), signal.SIGKILL)

        writer, counter = store.Store(path), iter(range(1000))
        writer._connection.execute("PRAGMA cache_size = 1")  # so that pages reach the file before the commit
        writer._connection.set_trace_callback(on_statement)
        writer.append([failure | {"reason": "x" * 100_000}], None)

    formats, journals, code = [], 0, -signal.SIGKILL
    while code:
        assert code == -signal.SIGKILL
        path = shutil.copy(original, tmp_path / f"{len(formats)}.db")
        code = in_child(lambda: migrate(path, len(formats)))  # noqa: B023
        journals += Path(f"{path}-journal").exists()
        events = store.read(path).events
        with closing(sqlite3.connect(path)) as connection:
            formats.append(connection.execute("PRAGMA user_version").fetchone()[0])
            columns = len(connection.execute("SELECT * FROM checkpoint").fetchone())
        assert store.to_json(events[: len(before.events)]) == store.to_json(before.events)
        assert (formats[-1], columns, len(events) - len(before.events)) in [(1, 3, 0), (3, 7, 1)]
    assert formats == sorted(formats) and set(formats) == {1, 3} and journals >= 3


MASKED = [np.ma.masked, np.ma.masked_invalid([np.nan]).mean(), np.ma.array(1.0, mask=True)]


@pytest.mark.parametrize("masked", MASKED, ids=["constant", "mean", "scalar"])
def test_a_masked_value_is_refused_wherever_a_number_is_told(masked):
    campaign, good = opened(None), {"y": 1.3, "g": 0.5}
    trial = campaign.ask()
    for given in ({"outputs": good | {"y": masked}}, {"inputs": {"u[0]": masked}}, {"noise": {"y": masked}}):
        with pytest.raises(ValueError, match="not a finite number"):
            campaign.tell(trial, **{"outputs": good} | given)
    for given in ({"noise": masked}, {"time": masked}):
        with pytest.raises(ValueError, match=next(iter(given))):
            campaign.tell(trial, good, **given)
    assert campaign.pending == trial


@pytest.mark.parametrize(
    ("path", "uri"),
    [
        (PureWindowsPath(r"\\server\share\a b.db"), "file:////server/share/a%20b.db?mode=rw"),
        (PureWindowsPath(r"C:\runs\50%.db"), "file:///C:/runs/50%25.db?mode=rw"),
        (PurePosixPath("/runs/a?#.db"), "file:///runs/a%3F%23.db?mode=rw"),
    ],
)
def test_a_uri_has_no_host(path, uri):
    assert store.uri_of(path, "rw") == uri


def test_writes_are_flushed_through_the_drives_cache(path):
    with opened(path) as campaign:
        connection = loop_of(campaign).journal.store._connection
        assert [connection.execute(f"PRAGMA {n}").fetchone()[0] for n in ("fullfsync", "synchronous")] == [
            1,
            3,
        ]
