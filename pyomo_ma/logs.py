"""The logger for progress, and a way to take messages out of the user's log for a while."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from functools import cache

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


class _Collector(logging.NullHandler):
    messages: list[str]

    def handle(self, record: logging.LogRecord) -> bool:
        self.messages.append(record.getMessage())
        return True


# Before Python 3.13, Ctrl-C while `logging` takes its lock leaves it locked for all other threads. It takes
# the lock to find a logger, to make a handler and to set a level, so `captured` avoids all three where it can.
_logger_named = cache(logging.getLogger)
_BLANK_COLLECTOR = _Collector()


@contextmanager
def captured(name: str = "pyomo_ma", level: int = logging.WARNING) -> Iterator[list[str]]:
    """Messages of the logger `name` and its children, from `level` up, go to the list and nowhere else."""
    logger = _logger_named(name)
    collector = copy(_BLANK_COLLECTOR)
    collector.level = level
    collector.messages = []
    handlers, propagate, own_level = logger.handlers, logger.propagate, logger.level
    is_muted = logger.getEffectiveLevel() > level
    try:
        logger.handlers = [collector]
        logger.propagate = False
        if is_muted:
            logger.setLevel(level)
        yield collector.messages
    finally:
        logger.handlers = handlers
        logger.propagate = propagate
        if is_muted:
            logger.setLevel(own_level)
