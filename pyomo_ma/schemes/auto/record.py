"""Keep account of what the experiments have promised and what they have found."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.constants import RECENT
from pyomo_ma.problem.point import Point
from pyomo_ma.schemes.auto import constants
from pyomo_ma.schemes.auto.subproblem import Subproblem


@dataclass(frozen=True)
class Record:
    """The experiments' record. The scheme keeps it in its state.

    Attributes:
        made: How many experiments have been made. Each fades over `RECENT` asks.
        found: What they have found, each as a multiple of the gain that was expected of it. It fades likewise.
        promised: The gain that is expected of the last trial if that was an experiment, in scales of the cost.
        passed_over: The set points that were best before that experiment.
    """

    made: float = 0.0
    found: float = 0.0
    promised: float = 0.0
    passed_over: Sequence[float] = ()

    @property
    def trust(self) -> float:
        """The share of an experiment's expected gain that the record bears out, which is at most 1."""
        return min(1.0, (constants.PROMISES + self.found) / (constants.PROMISES + self.made))

    def settled(self, subproblem: Subproblem, best: Point) -> Record:
        """Return the record one ask later. An experiment has found by how much `best` beats the point it replaced."""
        kept = 1 - 1 / RECENT
        record = Record(kept * self.made, kept * self.found)
        if not self.promised:
            return record
        gain = 0.0
        with suppress(SolveError):
            before = subproblem.problem.at(np.array(self.passed_over), near=best)
            gain = subproblem.cost(before) - subproblem.cost(best)
        found = float(np.clip(gain / self.promised, 0.0, constants.BEST_FIND))
        return replace(record, made=record.made + 1, found=record.found + found)
