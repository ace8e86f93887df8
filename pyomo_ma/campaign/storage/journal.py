"""Keep a ledger and its store in step, whatever interrupts a write."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timezone
from typing import Any

from pyomo_ma.campaign.storage.ledger import Event, Ledger, to_json
from pyomo_ma.campaign.storage.store import Checkpoint, Store
from pyomo_ma.errors import StoreError


class Journal:
    """The only writer of a campaign's ledger, and of its store if it has one."""

    def __init__(self, ledger: Ledger, store: Store | None) -> None:
        self.ledger = ledger
        self.store = store
        self.is_closed = False
        self._events = ledger.events.copy()  # those of one call join it in a single step
        self._saved_summary = to_json(ledger.cached_summary)

    def append(self, events: Sequence[Event], checkpoint: Checkpoint | None = None) -> None:
        """Record events, all or none, with the time of now.

        The store comes first. The events pass through JSON, so that they are the same after a restart.
        """
        stamp = {"time": datetime.now(timezone.utc).isoformat(timespec="seconds")}
        events = [json.loads(to_json(event | stamp)) for event in events]
        if self.store:
            self.store.append(events, checkpoint)
        self._events += events
        for event in events:
            self.ledger.add(event)

    def save_trend(self, trend: dict[str, Any]) -> None:
        """Replace the ledger's `trend`. The store comes first."""
        text = to_json(trend)
        if self.store:
            self.store.save_trend(text)
        self.ledger.trend = json.loads(text)

    def save_summary(self, conclusions: dict[str, Any]) -> None:
        """Replace these entries of the ledger's `cached_summary`, and write it if that has changed it.

        A summary is no reason to migrate a store of an old format. It is written after the first new event.
        """
        summary = self.ledger.cached_summary = self.ledger.with_summary(conclusions).cached_summary
        if self.store and not self.is_closed and to_json(summary) != self._saved_summary:
            with suppress(StoreError):  # it follows from the events, so nothing is lost
                if not self.store.has_old_format:
                    self.store.save_summary(summary)
                    self._saved_summary = to_json(summary)

    def recover(self) -> Checkpoint | None:
        """Make the ledger anew after an interrupt, and return the store's checkpoint if there is one.

        The file is the truth. Without one it is the list of events.
        """
        content = self.store.reload() if self.store and not self.is_closed else None
        if content is None:
            before = self.ledger
            self.ledger = Ledger(before.header, self._events, before.cached_summary, before.trend)
            return None
        self.ledger, checkpoint = content
        self._events = self.ledger.events.copy()
        self._saved_summary = to_json(self.ledger.cached_summary)
        return checkpoint

    def close(self) -> None:
        """Release the store. The ledger stays readable."""
        self.is_closed = True
        if self.store:
            self.store.close()
