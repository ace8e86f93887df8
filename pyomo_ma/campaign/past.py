"""Past runs from a table: read them, and tell which are new."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pyomo_ma.campaign.arguments import read_outputs, read_run_noise
from pyomo_ma.campaign.measurement import Measurement
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.campaign.storage.table import column, own_name
from pyomo_ma.campaign.times import read_time, time_in_numbers
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.problem import Problem
from pyomo_ma.validation import listing, read_values

logger = logging.getLogger(__name__)

ALIKE = 1e-5  # relative: a spreadsheet that saves an export again may keep only six digits
SAME_SET_POINT = 0.01  # relative: the averages of an input that wavers differ from window to window
SAME_TIME = 60.0  # seconds: and it may drop those of a date


def read_past_runs(problem: Problem, table: Any, time_kind: type | None) -> list[Measurement]:
    """One run per row, with an empty cell for an output that was not measured.

    Times come from a column "time" or an index of dates, and a run's own noise from columns "noise[output]".
    A run from a trend has the start of its stretch in "ma.since".
    Other columns are ignored, as are the failed runs of a history.
    """
    table = pd.DataFrame(table)
    names = [*problem.inputs, *problem.disturbances, *problem.outputs]
    if missing := [name for name in names if name not in table]:
        raise ValueError(
            f"The past runs have no column for {listing(missing)}. Name the columns as in the model."
        )
    if repeated := [name for name in names if list(table.columns).count(name) > 1]:
        raise ValueError(f"The past runs have several columns named {listing(repeated)}. Keep one of each.")
    if "ma.failed" in table or ("failed" in table and "failed" not in names):
        table = table[~column(table, "failed").isin([True])]
    times = _times(table, own_name("time", names), time_kind)
    starts = _times(table, "ma.since", time_kind) if "ma.since" in table else [None] * len(table)
    on_model = problem.conditions_on_model
    conditions = [name for name in problem.conditions if name in table]
    noises = {name: f"noise[{name}]" for name in problem.outputs if f"noise[{name}]" in table}
    used = list(dict.fromkeys([*names, *conditions, *noises.values()]))
    runs = []
    for label, row, time, since in zip(table.index, table[used].to_dict("records"), times, starts):
        what = f"Past run {label!r}"
        inputs = read_values(what, {name: row[name] for name in problem.inputs}, problem.inputs)
        given = read_values(what, {name: row[name] for name in conditions}, conditions)
        outputs = read_outputs(what, {name: _or_none(row[name]) for name in problem.outputs}, problem.outputs)
        noise = read_run_noise(
            {name: _or_none(row[key]) for name, key in noises.items()}, problem.outputs, outputs
        )
        runs.append(
            Measurement(inputs, outputs, noise, on_model | dict(zip(conditions, given.tolist())), time, since)
        )
    return runs


def _or_none(cell: Any) -> Any:
    is_empty = not cell.strip() if isinstance(cell, str) else pd.isna(cell) is True
    return None if is_empty else cell


def _times(table: pd.DataFrame, heading: str, kind: type | None) -> list[float | str | None]:
    none: list[float | str | None] = [None] * len(table)
    if list(table.columns).count(heading) == 1:
        cells = table[heading]
    elif isinstance(table.index, pd.DatetimeIndex):
        cells = table.index.to_series()
    else:
        return none
    if ("trial" in table or "ma.trial" in table) and cells.tolist() == column(table, "trial").tolist():
        return none  # the history of a campaign that was given no times
    times = []
    try:
        for cell in map(_or_none, cells):
            is_text = isinstance(cell, str)  # only the ISO form is beyond doubt
            times.append(read_time(pd.to_datetime(cell, format="ISO8601") if is_text else cell, kind))
            kind = kind if cell is None else type(times[-1])
    except ValueError:
        logger.warning(
            "The past runs' times are ignored, since %r is not %s. The runs count as one step apart.",
            *(cell, "a number" if kind is float else "a date in ISO form"),
        )
        return none
    return times


def unseen(ledger: Ledger, runs: Sequence[Measurement]) -> list[Measurement]:
    """The runs that have not been told before, withdrawn ones included. Each told run accounts for one."""
    seen = [event for event in ledger.events if event["type"] in ("told", "amended")]
    if not (seen and runs):
        return list(runs)
    tree = KDTree(_logarithmic(np.array([event["inputs"] + event["outputs"] for event in seen])))
    taken: set[int] = set()
    new = []
    stretches = _Stretches(ledger)
    for run in runs:
        if (earlier := stretches.overlapping(run)) is not None:
            if earlier.since is not None and (np.isnan(earlier.outputs) & np.isfinite(run.outputs)).any():
                new.append(_completed(earlier, run))  # `waiting_for` makes it an amendment
            continue
        near = tree.query_ball_point(_logarithmic(np.concatenate([run.inputs, run.outputs])), ALIKE, p=np.inf)
        alike = [k for k in near if k not in taken and not _are_apart(seen[k].get("at"), run.time)]
        if alike:
            taken.add(min(alike))
        else:
            new.append(run)
    return new


class _Stretches:
    """The dated runs that stand. A stretch is known by its time, since its numbers depend on the window."""

    def __init__(self, ledger: Ledger) -> None:
        told = (event for event in ledger.results.values() if "outputs" in event)
        self.events = [event for event in told if isinstance(event.get("at"), str)]
        self.ends = np.array([time_in_numbers(event["at"]) for event in self.events])
        self.starts = np.array([time_in_numbers(event.get("since", event["at"])) for event in self.events])

    def overlapping(self, run: Measurement) -> Measurement | None:
        if not (isinstance(run.since, str) and isinstance(run.time, str)):
            return None
        overlap = (self.starts <= time_in_numbers(run.time)) & (self.ends >= time_in_numbers(run.since))
        for k in np.flatnonzero(overlap):
            if np.allclose(self.events[k]["inputs"], run.inputs, SAME_SET_POINT, 0):
                return Measurement.of(self.events[k], run.disturbances)
        return None


def _completed(earlier: Measurement, run: Measurement) -> Measurement:
    lacking = np.isnan(earlier.outputs)
    outputs = np.where(lacking, run.outputs, earlier.outputs)
    return replace(earlier, outputs=outputs, noise=np.where(lacking, run.noise, earlier.noise))


def _are_apart(first: float | str | None, second: float | str | None) -> bool:
    gap = abs(time_in_numbers(first) - time_in_numbers(second))
    return gap >= SAME_TIME if isinstance(first, str) else gap > ALIKE * abs(time_in_numbers(first))


def _logarithmic(values: Array) -> Array:
    """Distances become relative ones. A missing value lies far from any number."""
    return np.nan_to_num(np.sign(values) * (np.log(np.abs(values) + 1e-300) + 700), nan=1e4)


def waiting_for(
    ledger: Ledger, run: Measurement, incomplete: Mapping[Any, int]
) -> tuple[int, Measurement] | None:
    """The imported run that this row repeats with more values, as an export after the laboratory has reported."""
    if (trial := incomplete.get(run.time)) is None:
        return None
    earlier = Measurement.of(ledger.results[trial], {})
    known = np.isfinite(earlier.outputs)
    same = np.allclose(
        [*earlier.inputs, *earlier.outputs[known]], [*run.inputs, *run.outputs[known]], ALIKE, 0
    )
    return (trial, replace(run, inputs=earlier.inputs)) if same else None
