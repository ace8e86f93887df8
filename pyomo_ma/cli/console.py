"""Keep a command's results apart from all other output, and keep users' text from acting on the terminal."""

from __future__ import annotations

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Any, TextIO

from pyomo_ma.campaign.storage.table import one_line

STDOUT, STDERR = 1, 2  # the file descriptors, which compiled code and child processes write to


def say(text: object, file: TextIO | None = None) -> None:
    """Print lines without their control codes. A part that may have line breaks of a user's needs `one_line`."""
    print("\n".join(map(one_line, str(text).split("\n"))), file=file, flush=True)


def complain(message: str) -> None:
    """Print a message on standard error as one line, whatever it quotes."""
    print(f"pyomo-ma: {one_line(message)}", file=sys.stderr)


class _Formatter(logging.Formatter):
    """Gives each message one line, and indents a traceback, since that quotes the error's text."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return f"{record.levelname}: {one_line(record.message)}"

    def formatException(self, ei: Any) -> str:
        return "\n".join(f"  {one_line(line)}" for line in super().formatException(ei).split("\n"))


@contextmanager
def logging_shown() -> Iterator[None]:
    """Print the package's log on standard error, and the warnings of libraries that have no handler."""
    ours, others = logging.StreamHandler(), logging.StreamHandler()
    ours.setFormatter(_Formatter())
    others.setFormatter(_Formatter())  # asyncua quotes what a server says
    others.setLevel(logging.WARNING)
    logger, last_resort = logging.getLogger("pyomo_ma"), logging.lastResort
    try:
        logger.addHandler(ours)
        logging.lastResort = others
        yield
    finally:
        logger.removeHandler(ours)
        logging.lastResort = last_resort


@contextmanager
def results_apart(*, for_good: bool) -> Iterator[TextIO]:
    """Yield the only stream that leads to standard output. All else that is printed goes to standard error.

    Args:
        for_good: Whether the process ends with the command. Standard output is then not given back, since a model
            may still print at exit, and compiled code empties its buffers only then.
    """
    original = results = sys.stdout
    with ExitStack() as stack:
        # The process may lack either stream, and a caller's stand-in for sys.stdout may have no descriptor.
        with suppress(OSError, AttributeError):
            original.flush()
            saved = os.dup(STDOUT)
            stack.callback(os.close, saved)
            if not for_good:
                stack.callback(os.dup2, saved, STDOUT)
            stack.callback(original.flush)  # a log handler may have kept it
            os.dup2(STDERR, STDOUT)
            if original.fileno() == STDOUT:
                results = stack.enter_context(
                    open(saved, "w", encoding=original.encoding, errors=original.errors, closefd=False)
                )
        stack.enter_context(redirect_stdout(sys.stderr))
        yield results
