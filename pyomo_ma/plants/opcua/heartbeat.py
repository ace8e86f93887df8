"""Show the control system that we are alive, also while a solver works and nothing reads the plant."""

from __future__ import annotations

import itertools
import logging
import threading
from collections.abc import Callable

logger = logging.getLogger(__name__)

BEATS = 100  # a heartbeat counts to this and starts again, which every numeric type can hold


class Heart:
    """A thread that beats until it is stopped, whatever becomes of the connection.

    Args:
        beat: It writes a count, connecting first if need be, and returns None or the reason for its refusal.
        period: The seconds between two beats.
        retry: The seconds until the next attempt, after `beat` has raised an error.
    """

    def __init__(self, beat: Callable[[int], str | None], period: float, retry: float) -> None:
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(beat, period, retry), daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Return once the last beat has been written."""
        self._stopped.set()
        self._thread.join()

    def _run(self, beat: Callable[[int], str | None], period: float, retry: float) -> None:
        fault = None
        for count in itertools.cycle(range(1, BEATS + 1)):
            was_well, pause = fault is None, period
            try:
                refusal = beat(count)
                fault = refusal and f"was refused ({refusal})"
            except Exception as error:  # nobody is there to catch it, and the next attempt may work
                fault, pause = f"is interrupted ({error})", retry
            if fault and was_well:
                logger.warning("The heartbeat %s. The control system may take us for dead.", fault)
            if self._stopped.wait(pause):
                return
