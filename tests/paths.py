"""Where the tests find the checkout's files."""

import sqlite3
from contextlib import closing
from pathlib import Path

TESTS = Path(__file__).parent
ROOT = TESTS.parent
RELEASED = TESTS / "data" / "released"
RELEASES = (1, 2)  # each has a folder there


def released_store(name, folder, release=1):
    """Make one of a release's stores in `folder`, from its dump."""
    with closing(sqlite3.connect(folder / f"{name}.db")) as connection:
        connection.executescript((RELEASED / str(release) / f"{name}.sql").read_text())
    return folder / f"{name}.db"
