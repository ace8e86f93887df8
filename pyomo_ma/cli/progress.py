"""Show what a command is working on, once it has taken long enough for the user to wonder."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from pyomo_ma.cli.console import complain
from pyomo_ma.logs import progress

PATIENCE = 3.0  # seconds between two lines


class _Latest(logging.Handler):
    """Keeps the name of the work that is under way, and when it began."""

    work = ""
    since = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        if not self.work:
            self.since = time.monotonic()
        self.work = ": ".join(getattr(record, "work", ()))


@contextmanager
def shown() -> Iterator[None]:
    """A thread writes the lines to stderr, since one solve can take minutes."""
    latest = _Latest()
    finished = threading.Event()

    def report() -> None:
        while not finished.wait(PATIENCE):
            work = latest.work
            elapsed = time.monotonic() - latest.since
            if work and elapsed >= PATIENCE / 2:
                complain(f"{work} ({elapsed:.0f} s)")

    level = progress.level
    reporter = threading.Thread(target=report, daemon=True)
    try:
        progress.addHandler(latest)
        progress.setLevel(logging.INFO)
        progress.propagate = False
        reporter.start()
        yield
    finally:
        finished.set()
        progress.removeHandler(latest)
        progress.setLevel(level)
        progress.propagate = True
