"""A study's finished campaigns in an SQLite file. docs/architecture.md gives the format."""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_ma.campaign.storage import store
from pyomo_ma.campaign.storage.ledger import to_json
from pyomo_ma.errors import StoreError
from pyomo_ma.studies.table import KEYS, tabulate

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"pyMS", "big")


def application_id(path: str | os.PathLike[str]) -> int | None:
    """What kind of SQLite file this is, or None if it is none. Raises StoreError if that cannot be told now."""
    if not Path(path).is_file():
        return None
    # Through SQLite, since closing a plain handle would drop the locks that this process holds on the file.
    try:
        with closing(sqlite3.connect(path, timeout=store.PATIENCE / 1000)) as connection:
            return connection.execute("PRAGMA application_id").fetchone()[0]
    except sqlite3.OperationalError as error:
        # The file is busy or out of reach, which must not pass for another kind of file.
        raise store.unreadable(Path(path), error) from error
    except sqlite3.Error:
        return None


def is_archive(path: str | os.PathLike[str]) -> bool:
    return application_id(path) == APPLICATION_ID


def read(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Every campaign in the file."""
    with closing(Archive(path)) as archive:
        return tabulate(archive.rows())


def _key(row: Mapping[str, Any]) -> str:
    return to_json([row[name] for name in KEYS])


class Archive:
    """Each campaign is committed as it finishes."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        with self._explained():
            self._connection = sqlite3.connect(self.path, timeout=store.PATIENCE / 1000, isolation_level=None)
        try:
            with self._explained():
                self._check_or_create()
        except BaseException:
            self.close()
            raise

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, json.JSONDecodeError) as error:
            if self.path.is_file() and any(cause in str(error) for cause in ("locked", "readonly")):
                raise store.unreadable(self.path, error) from error
            raise StoreError(
                f"{self.path} cannot be used as a study's store ({error}). Check its folder, or choose another file."
            ) from error

    def _check_or_create(self) -> None:
        connection = self._connection
        connection.execute("PRAGMA fullfsync = ON")
        if connection.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            if self.path.stat().st_size:
                raise StoreError(
                    f"{self.path} is not a study's store. It has not been changed. Choose another file."
                )
            connection.executescript(
                f"""BEGIN IMMEDIATE;
                CREATE TABLE IF NOT EXISTS campaigns
                    (key TEXT PRIMARY KEY, fingerprint TEXT NOT NULL, place INTEGER NOT NULL, data TEXT NOT NULL);
                PRAGMA application_id = {APPLICATION_ID};
                PRAGMA user_version = {FORMAT};
                COMMIT;"""
            )
        if (version := connection.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
            raise StoreError(
                f"{self.path} has format version {version}, which is newer than this pyomo_ma's {FORMAT}. "
                "Upgrade pyomo_ma."
            )

    def require_writable(self) -> None:
        """Find out before a campaign's work is spent."""
        with self._explained():
            self._connection.executescript(f"BEGIN IMMEDIATE; PRAGMA user_version = {FORMAT}; ROLLBACK;")

    def find(self, row: Mapping[str, Any]) -> tuple[str, dict[str, Any]] | None:
        """The fingerprint and the full row of the campaign with these names."""
        with self._explained():
            query = "SELECT fingerprint, data FROM campaigns WHERE key = ?"
            found = self._connection.execute(query, (_key(row),)).fetchone()
            return found and (found[0], json.loads(found[1]))

    def put(self, row: Mapping[str, Any], fingerprint: str, place: int) -> None:
        with self._explained():
            values = (_key(row), fingerprint, place, to_json(row))
            self._connection.execute("INSERT OR REPLACE INTO campaigns VALUES (?, ?, ?, ?)", values)

    def rows(self) -> list[dict[str, Any]]:
        with self._explained():
            query = "SELECT data FROM campaigns ORDER BY place, key"
            return [json.loads(data) for (data,) in self._connection.execute(query)]

    def close(self) -> None:
        self._connection.close()
