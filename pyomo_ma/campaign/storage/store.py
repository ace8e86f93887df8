"""Keep a ledger in one SQLite file. docs/architecture.md gives the format.

The table `events` has the header as entry 0 and then the events, each as JSON with a checksum. The table `checkpoint`
has one row, with the number of the last entry, the `Checkpoint`, and the ledger's summary in the column `standing`.
That row also has the ledger's `trend`, with a checksum of its own.
"""

from __future__ import annotations

import gc
import json
import os
import sqlite3
import weakref
import zlib
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import quote

from pyomo_ma.campaign.storage.ledger import Event, Ledger, to_json
from pyomo_ma.errors import StoreError

FORMAT = 3  # the version that is written, which SQLite keeps as `user_version`
APPLICATION_ID = int.from_bytes(b"pyMA", "big")  # it marks an SQLite file as a campaign's store
PATIENCE = 30_000  # ms that a write waits for readers, and a reader for a write

# The statements that lead from each format to the next. Format 0 is the empty file.
_MIGRATIONS = (
    (
        "CREATE TABLE events (number INTEGER PRIMARY KEY, data TEXT NOT NULL, checksum INTEGER NOT NULL)",
        "CREATE TABLE checkpoint (events INTEGER NOT NULL, memory BLOB NOT NULL, checksum INTEGER NOT NULL)",
        "INSERT INTO checkpoint VALUES (-1, x'', 0)",
        f"PRAGMA application_id = {APPLICATION_ID}",
    ),
    (
        "ALTER TABLE checkpoint ADD COLUMN conditions TEXT NOT NULL DEFAULT '[]'",
        "ALTER TABLE checkpoint ADD COLUMN standing TEXT NOT NULL DEFAULT '{}'",
    ),
    (
        "ALTER TABLE checkpoint ADD COLUMN trend TEXT NOT NULL DEFAULT ''",
        "ALTER TABLE checkpoint ADD COLUMN trend_checksum INTEGER NOT NULL DEFAULT 0",
    ),
)


@dataclass(frozen=True)
class Checkpoint:
    """What a later process needs, beside the events, to solve the model exactly as this one would.

    Attributes:
        data: What `checkpoint_of` gives for the problem.
        conditions: The names of the conditions whose values are in the data.
    """

    data: bytes
    conditions: Sequence[str]


def uri_of(path: PurePath, mode: str) -> str:
    """Return the URI that opens an absolute path in one of SQLite's modes: "ro", "rw" or "rwc".

    SQLite takes no host, so a Windows share goes into the path: file:////server/share.
    """
    name = quote(os.fsencode(path.as_posix()), safe="/:")  # as bytes, since a name need not be UTF-8
    return f"file://{name if name.startswith('/') else '/' + name}?mode={mode}"


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    """Return a connection that begins no transaction by itself and does not wait for locks, or raise StoreError."""
    try:
        uri = uri_of(path.resolve(), mode)
        return sqlite3.connect(uri, uri=True, timeout=0, isolation_level=None, check_same_thread=False)
    except sqlite3.Error as error:
        raise StoreError(f"{path} cannot be opened ({error}). Check that it and its folder exist.") from error


def _damaged(path: Path, cause: object) -> StoreError:
    return StoreError(
        f"{path} is damaged or is not a campaign's store ({cause}). It has not been changed. "
        "Restore it from a backup, or choose another file."
    )


def unreadable(path: Path, error: Exception) -> StoreError:
    """Return the StoreError that explains an error in reading a file.

    A sound file can be busy or out of reach for a while. To call it damaged would have the user throw it away.
    """
    text = str(error)
    if "locked" in text:
        return StoreError(f"{path} is busy: another program has locked it. It is not damaged; try again.")
    if any(cause in text for cause in ("readonly", "unable to open", "disk I/O")):
        if Path(f"{path}-journal").exists():
            return StoreError(
                f"{path} has a write that a crash cut short, and you may not undo it ({text}). Nothing is lost. "
                "Open it once as a user who may write to it and its folder, and keep the -journal file with it."
            )
        return StoreError(
            f"{path} is read-only or out of reach ({text}). Allow writing to it and its folder."
        )
    return _damaged(path, error)


def _one(connection: sqlite3.Connection, query: str) -> Any:
    """Return the first value in a query's result."""
    return connection.execute(query).fetchone()[0]


def _load(connection: sqlite3.Connection, path: Path) -> tuple[Ledger, Checkpoint] | None:
    """Return the file's ledger and checkpoint, or None if it is empty. Raises StoreError unless all of it is intact."""
    try:
        if _one(connection, "PRAGMA application_id") != APPLICATION_ID:
            if path.stat().st_size == 0:
                return None
            raise _damaged(path, "it was written by another program")
        if (version := _one(connection, "PRAGMA user_version")) > FORMAT:
            raise StoreError(
                f"{path} has format version {version}, which is newer than this pyomo_ma's {FORMAT}. Upgrade pyomo_ma."
            )
        if (verdict := _one(connection, "PRAGMA quick_check")) != "ok":
            raise _damaged(path, verdict.splitlines()[-1])

        rows = connection.execute("SELECT number, data, checksum FROM events ORDER BY number").fetchall()
        added = "conditions, standing" if version >= 2 else "'[]', '{}'"  # format 1 lacks these columns
        added += ", trend, trend_checksum" if version >= 3 else ", '', 0"
        (checkpoint,) = connection.execute(f"SELECT events, memory, checksum, {added} FROM checkpoint")
        last_entry, memory, memory_checksum, conditions, summary, trend, trend_checksum = checkpoint
        complete = [number for number, _, _ in rows] == list(range(last_entry + 1))
        intact = all(
            zlib.crc32(data.encode()) == checksum for _, data, checksum in [*rows, (0, trend, trend_checksum)]
        )
        if not (complete and intact and zlib.crc32(memory) == memory_checksum):
            raise _damaged(path, "an entry is missing or altered")
        header, *events = (json.loads(data) for _, data, _ in rows)
        ledger = Ledger(header, events, json.loads(summary), json.loads(trend or "{}"))
        return ledger, Checkpoint(memory, json.loads(conditions))
    except StoreError:
        raise
    except (sqlite3.Error, ValueError, TypeError, KeyError, AttributeError) as error:
        raise unreadable(path, error) from error


def read(path: str | os.PathLike[str]) -> Ledger:
    """Return a snapshot of a stored campaign. It needs no model, and works while a writer has the file open."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise StoreError(f"There is no campaign at {path}. Check the path.")
    with closing(_connect(path, "rw")) as connection:  # not "ro", which could not recover from a crash
        connection.execute(f"PRAGMA busy_timeout = {PATIENCE}")
        connection.execute("BEGIN")
        content = _load(connection, path)
    if content is None:
        raise StoreError(f"{path} is empty: no campaign has been started in it.")
    return content[0]


class Store:
    """The one writer of a file.

    Between writes it holds an empty write transaction. That shuts out other writers but not readers, and the
    operating system drops the lock if the process dies. The lock is a courtesy: POSIX also drops it when the process
    closes any other handle on the file. So each write starts afresh, and checks that nobody else has written.

    Attributes:
        path: The file's absolute path. The file is made if it does not exist.
        content: The ledger and the checkpoint that the file held when it was opened, or None if it was empty.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().absolute()  # the working directory may change
        self._connection = _connect(self.path, "rwc")
        weakref.finalize(self, self._connection.close)
        self._count = -1  # the number of the last entry
        try:
            self.content = self.reload()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Close the file, which releases it for another writer."""
        self._connection.close()

    @property
    def has_old_format(self) -> bool:
        """Whether the next write would move the file to a format that an earlier release cannot read."""
        try:
            return _one(self._connection, "PRAGMA user_version") < FORMAT
        except sqlite3.Error as error:
            raise unreadable(self.path, error) from error

    def reload(self) -> tuple[Ledger, Checkpoint] | None:
        """Return what the file holds now, or None if it is empty. A write that was cut short is undone first."""
        self._lock()
        content = _load(self._connection, self.path)
        self._count = len(content[0].events) if content else -1
        return content

    def _lock(self) -> None:
        """Begin a new write transaction, which also makes SQLite drop the pages that it has cached.

        If the file is locked, this collects garbage and tries once more before it raises StoreError.
        """
        connection = self._connection
        for is_last_try in (False, True):
            try:
                connection.rollback()
                connection.execute("PRAGMA busy_timeout = 0")
                connection.execute("PRAGMA synchronous = EXTRA")
                connection.execute("PRAGMA fullfsync = ON")  # macOS's fsync leaves data in the drive
                connection.execute("BEGIN IMMEDIATE")
                break
            except sqlite3.Error as error:
                if "locked" not in str(error):
                    raise unreadable(self.path, error) from error
                if is_last_try:
                    raise StoreError(
                        f"{self.path} is in use by another writer. Stop that process, or call close() on the other "
                        "Campaign, and try again."
                    ) from error
                gc.collect()  # a Campaign that nothing refers to may still hold it
        connection.execute(f"PRAGMA busy_timeout = {PATIENCE}")

    def _write(self, *statements: tuple[str, Sequence[Any]]) -> None:
        """Run (SQL, values) statements in one durable transaction, or raise StoreError and change nothing.

        The same transaction brings an older format up to date, so a migration is all or nothing too. This is no
        context manager, since one that an interrupt has orphaned cleans up at any later time.
        """
        connection = self._connection
        try:
            if not self.path.exists():
                raise sqlite3.OperationalError("the file has been moved or deleted")
            self._lock()
            version = _one(connection, "PRAGMA user_version")
            last_entry = _one(connection, "SELECT events FROM checkpoint") if version else -1
            if last_entry != self._count:
                raise StoreError(
                    f"{self.path} has been changed by another writer. Nothing was recorded, and nothing of theirs is "
                    "lost. Close this Campaign, open the store again and repeat the call."
                )
            for migration in _MIGRATIONS[version:]:
                for statement in migration:
                    connection.execute(statement)
                connection.execute(f"PRAGMA user_version = {FORMAT}")
            for statement, values in statements:
                connection.execute(statement, values)
            connection.execute("COMMIT")
        except sqlite3.Error as error:
            cause = "it is busy: another program is reading it" if "locked" in str(error) else error
            raise StoreError(
                f"{self.path} could not be written ({cause}). Nothing was recorded: try again."
            ) from error
        finally:
            with suppress(StoreError):
                self._lock()

    def begin(self, header: dict[str, Any], checkpoint: Checkpoint) -> None:
        """Start a campaign in an empty file, by writing its header and its first checkpoint."""
        if self.content:
            raise StoreError(f"Another writer has just started a campaign in {self.path}. Open it again.")
        self.append([header], checkpoint)

    def append(self, entries: Sequence[Event], checkpoint: Checkpoint | None) -> None:
        """Write all entries durably, or none. The first entry of a new file is the header.

        A `checkpoint` replaces the stored one in the same transaction, and None keeps that.
        """
        numbered = enumerate(map(to_json, entries), self._count + 1)
        rows = [(number, text, zlib.crc32(text.encode())) for number, text in numbered]
        statements: list[tuple[str, Any]] = [("INSERT INTO events VALUES (?, ?, ?)", row) for row in rows]
        statements.append(("UPDATE checkpoint SET events = ?", [self._count + len(rows)]))
        if checkpoint is not None:
            values = [checkpoint.data, zlib.crc32(checkpoint.data), to_json(checkpoint.conditions)]
            statements.append(("UPDATE checkpoint SET memory = ?, checksum = ?, conditions = ?", values))
        self._write(*statements)
        self._count += len(rows)

    def save_summary(self, summary: dict[str, Any]) -> None:
        """Replace the stored copy of the ledger's `cached_summary`."""
        self._write(("UPDATE checkpoint SET standing = ?", [to_json(summary)]))

    def save_trend(self, text: str) -> None:
        """Replace the stored copy of the ledger's `trend` by this JSON, durably."""
        self._write(
            ("UPDATE checkpoint SET trend = ?, trend_checksum = ?", [text, zlib.crc32(text.encode())])
        )


def back_up(ledger: Ledger, checkpoint: Checkpoint, path: str | os.PathLike[str]) -> None:
    """Write a ledger and its checkpoint to a new store at `path`, or bring an earlier backup there up to date.

    Any other file is left as it is, and raises StoreError.
    """
    entries = [ledger.header, *ledger.events]
    with closing(Store(path)) as copy:
        held = [copy.content[0].header, *copy.content[0].events] if copy.content else []
        if to_json(held) != to_json(entries[: len(held)]):
            raise StoreError(
                f"{copy.path} holds runs that this campaign does not. It has not been changed. Choose another file."
            )
        copy.append(entries[len(held) :], checkpoint)
        copy.save_trend(to_json(ledger.trend))
        copy.save_summary(ledger.cached_summary)
