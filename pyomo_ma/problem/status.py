"""Why a trial is what it is. Code compares the members, and the history shows their text."""

from __future__ import annotations

from enum import Enum


class Status(str, Enum):
    """The outcome of a step, or the reason for a trial that is no step. A store keeps the member's name."""

    START = "start"
    START_FAILED = "the start failed: retreating"
    STEP_FAILED = "the last step failed: backing off"
    OPTIMAL = "optimal"
    EXPLORING = "optimal: exploring"
    CONVERGED = "converged: holding"
    INFEASIBLE = "infeasible: stepping toward feasibility"
    FORCED = "forced by a disturbance: beyond the trust region, to keep the limits"
    RETURNING = "heading over a limit again: returning to safe set points"
    CHECKING = "surprising measurement: repeating a known point"
    WAITING = "waiting for a value: repeating a trial"
    SOLVE_FAILED = "solve failed: holding the last good point"
    SCHEME_FAILED = "the scheme raised an error: holding the last good point"

    def __str__(self) -> str:
        return self.value

    @classmethod
    def of_note(cls, note: object) -> Status | None:
        """Return the member that a scheme has noted, itself or as its exact text. Any other note gives None."""
        return next((status for status in cls if isinstance(note, str) and status == note), None)
