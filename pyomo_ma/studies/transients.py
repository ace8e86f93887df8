"""Run a case's dynamic plant sample by sample, for a campaign that does not wait for steady state."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.campaign import observing
from pyomo_ma.campaign.loop import Loop
from pyomo_ma.campaign.storage.table import own_name
from pyomo_ma.campaign.trial import Trial
from pyomo_ma.cases.case import Case
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.studies.bench import Bench

SAMPLES = 60  # in a settling time, which is as often as `operate` samples by default
PER_ASK = 5  # samples: one batch


class DynamicRun:
    """A case's dynamic plant, from rest at the first trial's set points.

    Attributes:
        now: The time of the latest sample.
        truths: The cost and the limits that each sample gives without noise.
        trials: The number of the trial during which each was taken.
    """

    def __init__(self, case: Case, loop: Loop, bench: Bench) -> None:
        assert case.dynamics and case.settling
        self._dynamics, self._loop, self._bench = case.dynamics, loop, bench
        self._interval = case.settling / SAMPLES
        self._step: Callable[..., Mapping[str, float]] | None = None
        self._rest: Mapping[str, float] | None = None  # the set points of the last trial that did not fail
        self.now = 0.0
        self.truths: list[Array] = []
        self.trials: list[int] = []

    def run(self, trial: Trial, conditions: Mapping[str, float]) -> None:
        """Hold a trial's set points until the campaign has ended it. After a TrialFailed, the plant starts anew."""
        problem, bench, applied = self._loop.problem, self._bench, {**trial.inputs, **conditions}
        declared = problem.named(problem.disturbances)
        given = declared.keyed("schedule", bench.disturbances(conditions))
        disturbances = problem.labels.shown(problem.conditions_on_model) | given
        point = bench.point(trial.inputs, conditions)
        heading = own_name(
            "time", problem.named([*problem.inputs, *problem.disturbances, *problem.outputs]).keys
        )
        step = self._step or self._dynamics(self._rest or applied)
        self._step = None
        while True:
            rows = []
            for _ in range(PER_ASK):
                exact, truth = bench.judged(
                    "The dynamic plant's outputs", step(applied, self._interval), point
                )
                self.now += self._interval
                self.truths.append(truth)
                self.trials.append(trial.id)
                rows.append({heading: self.now, **trial.inputs, **disturbances, **bench.measure(exact)})
            observing.observe(self._loop, pd.DataFrame(rows))
            if self._loop.ledger.pending_id != trial.id or observing.end_if_due(self._loop):
                break
        self._step, self._rest = step, applied

    def table(self, allowed: Array) -> dict[str, list[Any]]:
        """Return each sample's "trial", true "objective" and "violation" of the `allowed` excesses, and its "hours"."""
        truths = np.reshape(self.truths, (len(self.trials), 1 + len(allowed)))
        return {
            "trial": self.trials,
            "objective": list(map(self._bench.objective, truths[:, 0])),
            "violation": np.asarray((truths[:, 1:] > allowed).any(axis=1)).tolist(),
            "hours": [self._interval] * len(self.trials),
        }
