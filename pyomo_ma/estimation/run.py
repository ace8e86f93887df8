"""A finished plant run, as schemes and the estimate see it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyomo_ma.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Run:
    """A finished plant run. Arrays follow the order of the problem's names, and hold NaN if it failed.

    A value that was not measured is NaN, as is all that rests on it. Only a scheme with `accepts_missing = True`
    sees such runs. For any other, the campaign repeats the trial.

    Attributes:
        trial: Its number.
        kind: "operate", "probe" or "past".
        inputs: The set points as they were applied.
        outputs: The measurements.
        values: The plant's cost (the objective, negated if it is maximized), then its limits, met if <= 0.
        mismatch: Plant minus model, in the quantities that the modifiers correct.
        model_outputs: What the uncorrected model gives at these inputs.
        model_values: Its cost and limits there.
        by_parameters: The model's sensitivity to the uncertain parameters there, a row for each mismatch.
        usable: False if the run failed, was withdrawn, has a wild disturbance, or lies where the model has no solution.
        conditions: The values of `problem.conditions` during the run: first the disturbances.
        noise: The standard deviations that were told with the run, and NaN where none was.
        notes: The history's notes on its trial.
        revalued: Whether prices or parameters have changed since it was told.
        time: When it was made: the user's number, or seconds for a date. It is NaN if none was given.
        outcome: "told", "failed" or "withdrawn".
        version: A number that rises through the campaign with every result that is told, amended or withdrawn.
            A run has the number of its latest change, so what is new since some moment has a higher one.
        corrected: Whether its result replaces one that was withdrawn.
        doubted: The places of the outputs that looked like gross errors when they were told.
        balances: The slopes of its imbalances by the outputs, if the declared balances are not linear in them.
        duration: For how long it was observed, in hours if its time is a date. It is NaN for a run that was told.
    """

    trial: int
    kind: str
    inputs: Array
    outputs: Array
    values: Array
    mismatch: Array
    model_outputs: Array
    model_values: Array
    by_parameters: Array
    usable: bool
    conditions: Array
    noise: Array
    notes: Mapping[str, Any]
    revalued: bool
    time: float = math.nan
    outcome: str = "told"
    version: int = 1
    corrected: bool = False
    doubted: tuple[int, ...] = ()
    balances: Array | None = None
    duration: float = math.nan
