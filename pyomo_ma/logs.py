"""The logger for progress, and a way to take messages out of the user's log for a while."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# At level INFO, each piece of work that can take long. A record's `work` lists all that is under way.
progress = logging.getLogger("pyomo_ma.progress")
_under_way: ContextVar[tuple[str, ...]] = ContextVar("under_way", default=())


@contextmanager
def working(on: str) -> Iterator[None]:
    """Name a piece of work for as long as it lasts. It also serves as a decorator."""
    outer = _under_way.get()
    token = _under_way.set((*outer, on))
    progress.info("Begun: %s", on, extra={"work": (*outer, on)})
    try:
        yield
    finally:
        _under_way.reset(token)
        progress.info("Ended: %s", on, extra={"work": outer})


class _Collector(logging.Handler):
    def __init__(self, level: int) -> None:
        super().__init__(level)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextmanager
def captured(name: str = "pyomo_ma", level: int = logging.WARNING) -> Iterator[list[str]]:
    """Messages of the logger `name` and its children, from `level` up, go to the list and nowhere else."""
    logger = logging.getLogger(name)
    collector = _Collector(level)
    handlers, propagate, own_level = logger.handlers, logger.propagate, logger.level
    logger.handlers = [collector]
    logger.propagate = False
    # Ctrl-C within `setLevel` leaves logging locked for all other threads, so it is only called if need be.
    is_muted = logger.getEffectiveLevel() > level
    if is_muted:
        logger.setLevel(level)
    try:
        yield collector.messages
    finally:
        logger.handlers = handlers
        logger.propagate = propagate
        if is_muted:
            logger.setLevel(own_level)
