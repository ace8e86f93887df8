"""Everything that an estimate of the plant depends on."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from pyomo_ma.estimation.biases import BalanceCheck
from pyomo_ma.estimation.clock import Clock
from pyomo_ma.estimation.memory import Memory
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem

MOST_RESIMULATED = 200  # runs, where the outputs' own sensitivities were not recorded


@dataclass(frozen=True, eq=False)
class Context:
    """The campaign at one moment. Nothing in it ever changes, so a result can be kept for as long as its context.

    Attributes:
        problem: The model under the conditions of that moment, with the campaign's noise and the next trial's time.
        runs: All finished runs, in the order of their trials.
        memory: What the estimate before this one has handed on.
        reconciliation: The check of the declared balances by which the runs' values have been corrected, if any.
    """

    problem: Problem
    runs: tuple[Run, ...]
    memory: Memory
    reconciliation: BalanceCheck | None = None

    @cached_property
    def clock(self) -> Clock:
        """The runs' ages at the time of the next trial."""
        return Clock.of(self.runs, self.problem.time)

    @cached_property
    def learning_clock(self) -> Clock:
        """Their ages just after the latest run. What is learned from them must not depend on the wait for an ask."""
        return self.clock.without_wait()

    @property
    def estimates_unmeasured(self) -> bool:
        """Whether a part of the cost or a limit is known only through parameters that have been calibrated."""
        structure = self.problem.declaration.structure
        return bool(self.memory.parameters and structure.uncertain and structure.unreached)

    def usable(self, trials: Iterable[int]) -> list[Run]:
        """Return the usable runs among these trials, in order."""
        found = []
        for trial in sorted(set(trials)):
            place = bisect_left(self.runs, trial, key=attrgetter("trial"))
            found += [run for run in self.runs[place : place + 1] if run.trial == trial and run.usable]
        return found

    def by_outputs(self) -> Context:
        """Return the context in which the mismatch is that of the outputs, whatever the formulation."""
        if self.problem.on_outputs:
            return self
        problem = replace(self.problem, on_outputs=True, modified=self.problem.outputs)

        def sensitivities(run: Run) -> Array:
            if not problem.parameters:
                return np.zeros((len(problem.outputs), 0))
            return problem.model_gradients(point_of(problem, run))[:, len(run.inputs) :]

        by_version = sorted((run for run in self.runs if run.usable), key=attrgetter("version"))
        latest = sorted(by_version[-MOST_RESIMULATED:], key=attrgetter("trial"))
        runs = [
            replace(run, mismatch=run.outputs - run.model_outputs, by_parameters=sensitivities(run))
            for run in latest
        ]
        verdicts = Memory(set_aside=self.memory.set_aside, changes=self.memory.changes)
        return replace(self, problem=problem, runs=tuple(runs), memory=verdicts)


def point_of(problem: Problem, run: Run) -> Point:
    """Simulate the model at a run's set points, under that run's own conditions."""
    return problem.with_conditions(dict(zip(problem.conditions, run.conditions))).at(run.inputs)
