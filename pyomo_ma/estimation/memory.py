"""What one estimate hands on to the next: its window, its amplitudes and its verdicts on runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np

from pyomo_ma.estimation.run import Run


@dataclass(frozen=True)
class Memory:
    """It saves an ask from going through the whole campaign again. The default scheme stores it as its state.

    Attributes:
        version: The highest `Run.version` that has been taken in.
        window: The trials that are learned from.
        set_aside: The trials that are taken for wrong readings.
        suspect: The (trial, quantity) of a surprise that the next value of that quantity will confirm or refute.
        changes: The first trial after each step change of the plant.
        amplitudes: What has been learned with each kind of error, under the keys "adds" and "multiplies".
        multiplies: The quantities whose error multiplies, by their places in `problem.modified`.
    """

    version: int = 0
    window: Sequence[int] = ()
    set_aside: Sequence[int] = ()
    suspect: Sequence[int] | None = None
    changes: Sequence[int] = ()
    amplitudes: Mapping[str, Any] = field(default_factory=dict)
    multiplies: Sequence[int] = ()

    @staticmethod
    def read(state: Mapping[str, Any], runs: Sequence[Run]) -> Memory:
        """Return the memory in a stored state of any release. The `runs` are those of the campaign now."""
        if "groups" in state:
            state = _from_format_1(state)
        memory = Memory(**{item.name: state[item.name] for item in fields(Memory) if item.name in state})
        return _with_version(memory, state, runs) if _is_unversioned(state) else memory

    def write(self, state: dict[str, Any]) -> None:
        """Put the memory into a scheme's state, in place of one of any release. A wrapping scheme's entries stay."""
        if _is_unversioned(state):
            state.clear()
        state.update(asdict(self))

    @property
    def valid_from(self) -> int:
        """The first trial since the plant last changed abruptly, or 0."""
        return max(self.changes, default=0)

    def with_run_aside(self, trial: int) -> Memory:
        """Return the memory with this trial moved from the window to the runs that are set aside."""
        window = [other for other in self.window if other != trial]
        return replace(self, window=window, set_aside=[*self.set_aside, trial])

    def with_runs_back(self, runs: Sequence[Run]) -> Memory:
        """Return the memory with these runs in the window, and no longer set aside."""
        trials = {run.trial for run in runs}
        set_aside = [trial for trial in self.set_aside if trial not in trials]
        return replace(self, window=sorted(trials.union(self.window)), set_aside=set_aside)


def _is_unversioned(state: Mapping[str, Any]) -> bool:
    """Return whether a state was stored by a release whose runs had no versions."""
    return "seen" in state and ("open" in state or "groups" in state)


def _from_format_1(state: Mapping[str, Any]) -> dict[str, Any]:
    """Translate the state of the first release's default scheme. Its amplitudes were those of another kernel."""
    return {
        "window": sorted(trial for group in state["groups"] for trial in group),
        "seen": state["seen"],
        "open": [[trial, 0] for trial in state["gaps"]],
        "set_aside": state.get("ma.set_aside", []),
        "changes": [state["ma.valid_from"]] if "ma.valid_from" in state else [],
    }


def _with_version(memory: Memory, state: Mapping[str, Any], runs: Sequence[Run]) -> Memory:
    """Complete the memory of a release whose runs had no versions.

    Its state has the last trial that it had "seen", and under "open" how many values each incomplete run had.
    It kept a run set aside after its result was corrected, so such runs are taken back.
    """
    counts = dict(state["open"])

    def is_new(run: Run) -> bool:
        return run.trial > state["seen"] or np.isfinite(run.outputs).sum() > counts.get(run.trial, np.inf)

    newest = max((run.version for run in runs), default=0)
    version = min((run.version - 1 for run in runs if is_new(run)), default=newest)
    corrected = [run for run in runs if run.corrected and run.trial in memory.set_aside]
    return replace(memory, version=version).with_runs_back(corrected)
