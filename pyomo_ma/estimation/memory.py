"""What one estimate hands on to the next: its window, its amplitudes, its parameters and its verdicts on values."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np

from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array


@dataclass(frozen=True)
class Memory:
    """It saves an ask from going through the whole campaign again. The default scheme stores it as its state.

    Attributes:
        version: The highest `Run.version` that has been taken in.
        window: The trials that are learned from.
        set_aside: The trials that have a value which is taken for a wrong reading.
        wild: The (trial, quantity) of each such value in the window. Its run's other values count. A run that is set
            aside and has no entry here does not count at all.
        excused: The trials in the window whose wild values say nothing about the cost and the limits.
        suspect: The (trial, quantity) of a surprise that the next value of that quantity will confirm or refute.
        surprises: The latest values that were the `suspect`. Each may be the first reading of a biased meter.
        changes: The first trial after each step change of the plant.
        amplitudes: What has been learned with each kind of error, under the keys "adds" and "multiplies".
        multiplies: The quantities whose error multiplies, by their places in `problem.modified`.
        parameters: The values at which the model is linearized, by name. One that is left out is nominal.
        relinearized: The `version` at which the window was last simulated for other values.
        caution: The factor on the amplitudes by which risk is judged, after runs that came unexpectedly near a limit.
    """

    version: int = 0
    window: Sequence[int] = ()
    set_aside: Sequence[int] = ()
    wild: Sequence[Sequence[int]] = ()
    excused: Sequence[int] = ()
    suspect: Sequence[int] | None = None
    surprises: Sequence[Sequence[int]] = ()
    changes: Sequence[int] = ()
    amplitudes: Mapping[str, Any] = field(default_factory=dict)
    multiplies: Sequence[int] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    relinearized: int = 0
    caution: float = 1.0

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

    def distrusts(self, trial: int) -> bool:
        """Return whether a run has a wild value that may also be a true sign of trouble at its set points."""
        return trial in self.set_aside and trial not in self.excused

    def believes_as(self, other: Memory) -> bool:
        """Return whether the same values count in both memories, with the same step changes between them."""
        return all(
            list(getattr(self, name)) == list(getattr(other, name)) for name in ("window", "wild", "changes")
        )

    def wild_in(self, runs: Sequence[Run]) -> Array:
        """Return which values of these runs are taken for wrong readings; shape (quantities, runs)."""
        is_wild = np.zeros((len(runs[0].mismatch), len(runs)), dtype=bool)
        set_aside = set(self.set_aside)
        for site, run in enumerate(runs):
            if run.trial in set_aside:
                rows = [row for trial, row in self.wild if trial == run.trial]
                is_wild[rows or slice(None), site] = True
        return is_wild

    def with_value_aside(self, trial: int, row: int) -> Memory:
        """Return the memory with one value of a run taken for a wrong reading."""
        set_aside = list(dict.fromkeys([*self.set_aside, trial]))
        return replace(self, set_aside=set_aside, wild=[*self.wild, [trial, row]])

    def with_value_back(self, trial: int, row: int) -> Memory:
        """Return the memory in which a wild value counts again."""
        wild = [value for value in self.wild if list(value) != [trial, row]]
        return replace(self, wild=wild) if any(value[0] == trial for value in wild) else self.cleared([trial])

    def cleared(self, trials: Collection[int]) -> Memory:
        """Return the memory without any verdict on these trials."""
        return replace(
            self,
            set_aside=[trial for trial in self.set_aside if trial not in trials],
            wild=[value for value in self.wild if value[0] not in trials],
            excused=[trial for trial in self.excused if trial not in trials],
            suspect=None if self.suspect and self.suspect[0] in trials else self.suspect,
        )

    def with_runs_back(self, runs: Sequence[Run]) -> Memory:
        """Return the memory with these runs in the window, and none of their values set aside."""
        trials = {run.trial for run in runs}
        return replace(self.cleared(trials), window=sorted(trials.union(self.window)))

    def with_window(self, trials: Sequence[int]) -> Memory:
        """Return the memory with another window. A run that leaves it with a wild value is set aside as a whole."""
        wild = [value for value in self.wild if value[0] in trials]
        excused = [trial for trial in self.excused if trial in trials]
        return replace(self, window=list(trials), wild=wild, excused=excused)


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
