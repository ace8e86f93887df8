"""The parts of an open campaign, and the lock under which they change. `Campaign` is its public face."""

from __future__ import annotations

import logging
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from pyomo_ma.campaign.attention import limits_to_show, open_warnings
from pyomo_ma.campaign.conditions import latest_conditions, unrecorded_constants
from pyomo_ma.campaign.opening import Arguments, open_campaign
from pyomo_ma.campaign.publishing import Publisher
from pyomo_ma.campaign.storage.identity import other_limits
from pyomo_ma.campaign.storage.journal import Journal
from pyomo_ma.campaign.storage.ledger import Event, Ledger
from pyomo_ma.campaign.storage.store import Checkpoint
from pyomo_ma.campaign.times import read_settling
from pyomo_ma.campaign.tracking import Tracker
from pyomo_ma.errors import SolveError, StoreError
from pyomo_ma.logs import captured
from pyomo_ma.problem.checkpoint import restored
from pyomo_ma.problem.problem import Problem

logger = logging.getLogger(__name__)


class Loop:
    """A scheme, the journal of its campaign and the view of its model, kept in step with each other.

    Args:
        given: The arguments of the campaign.
        explains: Whether to work out each step's diagnostics. A study has no use for them.
        muted: The topics of `warnings.findings` that are not to be logged.
        holds: Whether an error in the scheme holds the plant. A study has it raised, to count it as a failure.

    Attributes:
        journal: It records the events.
        tracker: It follows the Pyomo model, and makes contexts.
        publisher: It writes the latest correction to the Pyomo block.
    """

    def __init__(
        self, given: Arguments, explains: bool = True, muted: Collection[str] = (), holds: bool = True
    ) -> None:
        settling = {} if given.settling is None else read_settling(given.settling)
        opened = open_campaign(given)
        self.scheme = opened.scheme
        self.explains = explains
        self.holds = holds
        self.journal = Journal(opened.ledger, opened.store)
        self.publisher = Publisher()
        self._lock = threading.RLock()
        self._is_interrupted = False
        self._warned = set(muted)
        try:
            self._take_settling(settling)
            self._track(opened.problem)
        except BaseException:
            self.close()
            raise

    @property
    def ledger(self) -> Ledger:
        """The campaign's events."""
        return self.journal.ledger

    @property
    def problem(self) -> Problem:
        """The model as the latest change of the campaign has left it."""
        return self.tracker.problem

    def _take_settling(self, given: dict[str, Any]) -> None:
        """Record a settling time that is new. It is only a guess, so a stored campaign may get another."""
        ledger = self.ledger
        if given.items() <= ledger.trend.items():
            return
        kind = type(ledger.trend["like"]) if "like" in ledger.trend else ledger.told_time_kind
        if kind is not None and given["is_dated"] != (kind is str):
            remedy = (
                "datetimes, so give a timedelta" if kind is str else "numbers, so give a number in their unit"
            )
            raise ValueError(f"settling: this campaign's times are {remedy}.")
        self.journal.save_trend(ledger.trend | given)

    def _track(self, problem: Problem) -> None:
        """Follow this problem, and note for readers without a model how it is named and what its limits are."""
        about = {"name": problem.block.parent_block().name, "labels": problem.labels.data()}
        if self.ledger.cached_summary.get("labels", about["labels"]) != about["labels"]:
            about |= {"summary": {}, "warnings": {}}  # their texts have the old names
        self.ledger.cached_summary |= about | {"limits": limits_to_show(problem)}
        self.tracker = Tracker(problem, self.scheme, self.ledger)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Let one call run at a time. An interrupt can strike between any two statements, so the next call mends it."""
        with self._lock:
            if self._is_interrupted:
                self._recover()
            self._is_interrupted = True
            try:
                yield
            except (ValueError, SolveError):  # refusals. Any other may come from a signal's handler
                self._is_interrupted = False
                raise
            self._is_interrupted = False

    @contextmanager
    def changing(self) -> Iterator[None]:
        """Lock the campaign for a call that changes it. A store then gets the best run, for readers without a model."""
        with self.locked():
            if self.journal.is_closed:
                raise ValueError("The campaign is closed. Make a new Campaign with the same store to go on.")
            before = self._state_of_runs()
            yield
            # Finding the best run can take a fit, and most asks leave it as it is.
            if self.journal.store and self._state_of_runs() != before:
                self.journal.save_summary(self._best())

    def _state_of_runs(self) -> list[Any]:
        """Return what changes with any result, price, condition or verdict on a run."""
        current = self.ledger.current
        conditions = latest_conditions(self.problem, self.ledger)
        return [
            self.ledger.version,
            self.problem.revision,
            conditions,
            *map(current.get, ("set_aside", "valid_from")),
        ]

    def _recover(self) -> None:
        problem = self.problem
        if checkpoint := self.journal.recover():
            with suppress(SolveError):
                problem = restored(
                    problem, checkpoint.data, checkpoint.conditions, self.ledger.header["limits"]
                )
        self._track(problem)

    def close(self) -> None:
        """Release the store."""
        with self._lock:
            if self._is_interrupted and not self.journal.is_closed:
                with suppress(StoreError):
                    self._recover()
            self.journal.close()

    def record(self, events: Sequence[Event], checkpoint: Checkpoint | None = None) -> None:
        """Record events, all or none, with what a later process needs to read them as this one does."""
        if not events:
            return
        if self.ledger.results or any("outputs" in event for event in events):
            events = [*unrecorded_constants(self.problem, self.ledger, self.tracker.earlier), *events]
        limits = other_limits(self.ledger.header, self.problem)
        self.journal.append([event | limits for event in events], checkpoint)

    def with_best(self) -> Ledger:
        """Return a view of the ledger whose summary has today's best run. Nothing is stored."""
        return self.ledger.with_summary(self._best())

    def conclude(self) -> None:
        """Put the best run, the recommendation, the gains and the open warnings into the ledger's summary.

        The store gets them too, so that a report can do without the model. No trial or advice depends on them.
        """
        ledger, advisor = self.ledger, self.tracker.advisor()
        problem, conclusions = advisor.context.problem, self._best()
        basis = [ledger.version, problem.revision, problem.condition_values.tolist()]
        basis += [] if ledger.pending_time is None else [ledger.pending_time]
        if ledger.results and ledger.cached_summary.get("summary", {}).get("basis") != basis:
            conclusions["summary"] = {"basis": basis} | advisor.summary
        basis = [*basis, len(ledger.events), ledger.trend.get("like")]
        if ledger.cached_summary.get("warnings", {}).get("basis") != basis:
            advice = (ledger.cached_summary | conclusions).get("summary", {}).get("recommendation") or {}
            binding = [limit["name"] for limit in advice.get("limits", [])]
            with suppress(SolveError), captured():
                conclusions["warnings"] = {
                    "basis": basis,
                    "notes": open_warnings(self.scheme, advisor, ledger, binding),
                }
        self.journal.save_summary(conclusions)

    def _best(self) -> dict[str, Any]:
        best = self.tracker.advisor().best
        return {"best": None if best is None else best.trial}

    def warn_once(self, topic: str, message: str) -> None:
        """Log a warning, unless one on that topic has been logged."""
        if topic not in self._warned:
            self._warned.add(topic)
            logger.warning("%s", message)
