"""Keep the latest correction on the Pyomo block, so that the user can inspect and solve the corrected model."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from pyomo_ma.campaign.proposing import propose
from pyomo_ma.campaign.storage.ledger import Event, Ledger
from pyomo_ma.campaign.tracking import Tracker
from pyomo_ma.errors import SolveError
from pyomo_ma.logs import captured
from pyomo_ma.modeling.block import set_basis
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.publish import publish
from pyomo_ma.schemes.base import Proposal, Scheme


class Publisher:
    """Writing to Pyomo is slow, so a series of asks only notes its proposals, and the last is written at its end."""

    def __init__(self) -> None:
        self._unpublished: Proposal | None = None
        # The number of asked trials whose latest correction is on the block, or is `_unpublished`.
        self._trials_covered = 0

    def note(self, proposal: Proposal, ledger: Ledger) -> None:
        """Take note of the proposal that has just become the ledger's newest trial."""
        if proposal.modifiers is not None:
            self._unpublished = proposal
        # A proposal without a correction leaves the last one standing, which is unknown here after reopening.
        if proposal.modifiers is not None or self._trials_covered == len(ledger.asked) - 1:
            self._trials_covered = len(ledger.asked)

    def publish(self, problem: Problem, scheme: Scheme, ledger: Ledger) -> None:
        """Bring the block up to date with the ledger's trials."""
        is_noted = self._trials_covered == len(ledger.asked)
        proposal = self._unpublished if is_noted else _last_correction(problem, scheme, ledger)
        if proposal is not None and proposal.modifiers is not None:
            publish(problem, _for_nominal(proposal, proposal.modifiers), proposal.radius)
        self._trials_covered = len(ledger.asked)
        self._unpublished = None
        current = ledger.current
        for name in ("basis", "null_space"):
            if name in current:
                set_basis(problem.block, name, np.array(current[name]))


def _for_nominal(proposal: Proposal, modifiers: Modifiers) -> Modifiers:
    """Return a proposal's modifiers as the block needs them, whose Params keep the user's values."""
    if calibrated := proposal.calibrated:
        with suppress(SolveError):
            center = calibrated.at(modifiers.center)
            return calibrated.rebased(modifiers, center, calibrated.at(modifiers.center, calibrated.nominal))
    return modifiers


def _last_correction(problem: Problem, scheme: Scheme, ledger: Ledger) -> Proposal | None:
    """Propose the last step again, as after reopening. A correction may hold functions, so it is not stored."""

    def is_step(event: Event) -> bool:
        return "predicted_change" in event.get("notes", ()) and event.get("replaces") != event["trial"]

    events = ledger.events
    place = next((k for k in reversed(range(len(events))) if is_step(events[k])), None)
    if place is None:
        return None
    asked = events[place]
    earlier = [*events[:place], *([ledger.constants] if ledger.constants else [])]
    then = Ledger(ledger.header, earlier, trend=ledger.trend)
    before = ledger.preceding(asked["trial"])
    with captured():
        tracker = Tracker(problem, scheme, then)
        context = tracker.context(asked.get("disturbances", {}), asked.get("at"), before)
        return propose(scheme, then, context, before, tracker.scheme_state(before, context.problem))[0]
