"""Read past runs from a table, and tell which of them the campaign has not recorded yet."""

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
from pyomo_ma.validation import listing

logger = logging.getLogger(__name__)

ALIKE = 1e-5  # relative: a spreadsheet that saves an export again may keep only six digits
SAME_TIME = 60.0  # seconds: such a spreadsheet may also drop the seconds of a date
SAME_SET_POINT = 0.01  # relative: the averages of an input that wavers differ from window to window

TINY = 1e-300  # added to a magnitude, so that zero has a logarithm
LOG_SHIFT = 700  # more than -log(TINY), so that every shifted logarithm is positive and can carry the sign
LOG_OF_MISSING = 1e4  # far from the shifted logarithm of any float


def read_past_runs(problem: Problem, table: Any, time_kind: type | None) -> list[Measurement]:
    """Return a measurement for each row of a table of past runs.

    Args:
        problem: The model. A condition that has no column gets the value that it has on the Pyomo model now.
        table: A DataFrame, or what one can be made from, with a column for each input, disturbance and output. An
            empty cell is an output that was not measured. Times come from a column "time" or an index of dates, a
            run's own noise from columns "noise[output]", and the start of a trend's stretch from "ma.since". Other
            columns are ignored, as are the rows that a campaign's history marks as failed.
        time_kind: The type of the campaign's times so far: float for numbers, str for dates, or None.

    Raises:
        ValueError: If a column is missing or repeated, or a cell is not a finite number.
    """
    columns = problem.named([*problem.inputs, *problem.disturbances, *problem.outputs])
    table, names = columns.in_table(table), columns.keys
    if missing := [name for name in names if name not in table]:
        raise ValueError(
            f"The past runs have no column for {listing(missing)}. Name the columns as in the declaration."
        )
    if repeated := [name for name in names if list(table.columns).count(name) > 1]:
        raise ValueError(f"The past runs have several columns named {listing(repeated)}. Keep one of each.")
    if "ma.failed" in table or ("failed" in table and "failed" not in names):
        table = table[~column(table, "failed").isin([True])]

    times = _times(table, own_name("time", names), time_kind)
    starts = _times(table, "ma.since", time_kind) if "ma.since" in table else [None] * len(table)
    on_model = problem.conditions_on_model
    set_points, sensors = problem.named(problem.inputs), problem.named(problem.outputs)
    conditions = problem.named([name for name in problem.conditions if problem.labels[name].key in table])
    noise_columns = {name: f"noise[{name}]" for name in sensors.keys if f"noise[{name}]" in table}
    used = list(dict.fromkeys([*names, *conditions.keys, *noise_columns.values()]))

    runs = []
    for label, row, time, since in zip(table.index, table[used].to_dict("records"), times, starts):
        what = f"Past run {label!r}"
        inputs = set_points.read(what, {name: row[name] for name in set_points.keys})
        given = conditions.read(what, {name: row[name] for name in conditions.keys})
        outputs = read_outputs(what, {name: _or_none(row[name]) for name in sensors.keys}, sensors)
        levels = {name: _or_none(row[heading]) for name, heading in noise_columns.items()}
        noise = read_run_noise(levels, sensors, outputs)
        disturbances = on_model | dict(zip(conditions.model_names, given.tolist()))
        runs.append(Measurement(inputs, outputs, noise, disturbances, time, since))
    return runs


def _or_none(cell: Any) -> Any:
    """Return a cell's value, or None if it is blank or one of pandas' missing values."""
    is_empty = not cell.strip() if isinstance(cell, str) else pd.isna(cell) is True
    return None if is_empty else cell


def _times(table: pd.DataFrame, heading: str, kind: type | None) -> list[float | str | None]:
    """Return each row's time from the column `heading`, or else from an index of dates, and None where it has none.

    All must be of one type, which is `kind` if that is given. If one cannot be read, all are ignored with a warning.
    """
    no_times: list[float | str | None] = [None] * len(table)
    if list(table.columns).count(heading) == 1:
        cells = table[heading]
    elif isinstance(table.index, pd.DatetimeIndex):
        cells = table.index.to_series()
    else:
        return no_times
    if ("trial" in table or "ma.trial" in table) and cells.tolist() == column(table, "trial").tolist():
        return no_times  # the history of a campaign that was given no times
    times = []
    try:
        for cell in map(_or_none, cells):
            is_text = isinstance(cell, str)  # only the ISO form is beyond doubt
            times.append(read_time(pd.to_datetime(cell, format="ISO8601") if is_text else cell, kind))
            if cell is not None:
                kind = type(times[-1])
    except ValueError:
        logger.warning(
            "The past runs' times are ignored, since %r is not %s. The runs count as one step apart.",
            cell,
            "a number" if kind is float else "a date in ISO form",
        )
        return no_times
    return times


def unseen(ledger: Ledger, runs: Sequence[Measurement]) -> list[Measurement]:
    """Return those of the runs that the ledger has not recorded. A result that was withdrawn counts as recorded.

    A run is recorded if an event has its inputs and outputs to within `ALIKE`, and no other time. Each event accounts
    for one run only, so that true repeats are kept. A stretch of a trend is recognized by its time instead. If it
    brings values that the recorded stretch lacks, the recorded run is returned with them filled in.
    """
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
        numbers = np.concatenate([run.inputs, run.outputs])
        near = tree.query_ball_point(_logarithmic(numbers), ALIKE, p=np.inf)
        alike = [k for k in near if k not in taken and not _are_apart(seen[k].get("at"), run.time)]
        if alike:
            taken.add(min(alike))
        else:
            new.append(run)
    return new


class _Stretches:
    """The spans of time that the ledger's dated runs cover, to recognize a stretch of a trend that is imported again.

    Its numbers cannot serve for that, since they depend on the window over which it was averaged.

    Attributes:
        events: The told and amended events that stand and have a date.
        ends: The time of each, in seconds.
        starts: When its stretch began, in seconds. That is its end if it does not come from a trend.
    """

    def __init__(self, ledger: Ledger) -> None:
        told = (event for event in ledger.results.values() if "outputs" in event)
        self.events = [event for event in told if isinstance(event.get("at"), str)]
        self.ends = np.array([time_in_numbers(event["at"]) for event in self.events])
        self.starts = np.array([time_in_numbers(event.get("since", event["at"])) for event in self.events])

    def overlapping(self, run: Measurement) -> Measurement | None:
        """Return a recorded run at the same set points whose time overlaps the stretch of `run`, or None."""
        if not (isinstance(run.since, str) and isinstance(run.time, str)):
            return None
        overlap = (self.starts <= time_in_numbers(run.time)) & (self.ends >= time_in_numbers(run.since))
        for k in np.flatnonzero(overlap):
            if np.allclose(self.events[k]["inputs"], run.inputs, SAME_SET_POINT, 0):
                return Measurement.of(self.events[k], run.disturbances)
        return None


def _completed(earlier: Measurement, run: Measurement) -> Measurement:
    """Return the earlier measurement with its missing outputs, and their noise, taken from `run`."""
    lacking = np.isnan(earlier.outputs)
    outputs = np.where(lacking, run.outputs, earlier.outputs)
    return replace(earlier, outputs=outputs, noise=np.where(lacking, run.noise, earlier.noise))


def _are_apart(first: float | str | None, second: float | str | None) -> bool:
    """Return whether two times differ by more than saving a file explains. It is False if either is missing."""
    gap = abs(time_in_numbers(first) - time_in_numbers(second))
    return gap >= SAME_TIME if isinstance(first, str) else gap > ALIKE * abs(time_in_numbers(first))


def _logarithmic(values: Array) -> Array:
    """Return signed logarithms, whose differences are the values' relative ones. NaN lies far from any number."""
    return np.nan_to_num(np.sign(values) * (np.log(np.abs(values) + TINY) + LOG_SHIFT), nan=LOG_OF_MISSING)


def waiting_for(
    ledger: Ledger, run: Measurement, incomplete: Mapping[Any, int]
) -> tuple[int, Measurement] | None:
    """Return (trial, measurement) if a row completes an imported run, as after a laboratory has reported, or None.

    The row must have that run's time, inputs and known outputs. The measurement is the row with the recorded inputs.

    Args:
        ledger: The campaign's events.
        run: The row.
        incomplete: The trial number of each imported run that lacks values, by the run's time.
    """
    if (trial := incomplete.get(run.time)) is None:
        return None
    earlier = Measurement.of(ledger.results[trial], {})
    known = np.isfinite(earlier.outputs)
    same = np.allclose(
        [*earlier.inputs, *earlier.outputs[known]], [*run.inputs, *run.outputs[known]], ALIKE, 0
    )
    return (trial, replace(run, inputs=earlier.inputs)) if same else None
