"""Wait for the plant, through outages, but not for ever."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from typing import TypeVar

from pyomo_ma.errors import TrialFailed
from pyomo_ma.plants.opcua.link import OUTAGES, RETRY_SECONDS
from pyomo_ma.plants.opcua.settings import Settings

logger = logging.getLogger(__name__)

T = TypeVar("T")


class NotYet(Exception):
    """What the plant is being waited for. It becomes the trial's reason if time runs out."""


def until(attempt: Callable[[], T], settings: Settings, deadline: float | None = None) -> T:
    """Try once a sample until it works. Raises TrialFailed at the deadline, by default `timeout` from now."""
    if deadline is None:
        deadline = time.monotonic() + settings.timeout
    reported = None
    while True:
        pause = settings.sample
        try:
            return attempt()
        except NotYet as waiting:
            reason: Exception = waiting
            reported = None
        except OUTAGES as outage:
            reason = outage
            pause = max(pause, RETRY_SECONDS)
            if type(outage) is not reported:
                report(outage)
            reported = type(outage)
        if time.monotonic() >= deadline:
            raise TrialFailed(f"timed out: {reason}") from reason
        time.sleep(pause)


def report(outage: OSError) -> None:
    lost = isinstance(outage, ConnectionError)
    logger.warning("%s: %s", "Connection lost, trying again" if lost else "Waiting for the server", outage)
