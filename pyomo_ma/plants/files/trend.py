"""A historian's samples in time order, with what is wrong with each."""

from __future__ import annotations

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.plants.files.dates import HOUR
from pyomo_ma.plants.files.marks import BAD, EMPTY
from pyomo_ma.plants.files.samples import Samples
from pyomo_ma.plants.files.stuck import stuck
from pyomo_ma.plants.files.times import Times

logger = logging.getLogger(__name__)

FROZEN = "frozen historian"
STUCK = "stuck or frozen tag"


@dataclass(frozen=True)
class Flaw:
    """A mask of rows that are no measurements. `name` is the tag at fault, if it is one."""

    cause: str
    rows: Any
    name: str | None = None


@dataclass(frozen=True)
class Trend:
    """`values` are indexed by the row's number in the file, and `step` is the usual time between rows.

    The `sparse` names, such as laboratory values, are not expected in every row.
    """

    values: pd.DataFrame
    times: Times
    step: float
    sparse: Collection[str]
    flaws: list[Flaw]


def trend_of(samples: Samples, inputs: Sequence[str]) -> Trend:
    rows, times = _in_order(samples)
    values = samples.values.iloc[rows]
    sparse = [name for name in values if _is_sparse(values[name].to_numpy())]
    marks = [mark for mark in samples.marks if mark.name not in sparse]
    for mark in samples.marks:
        if mark.cause != EMPTY:
            first = mark.explain(int(mark.rows.argmax()))
            logger.warning("Passed over: %s Such rows: %d.", first, mark.rows.sum())
    flaws = [Flaw(mark.cause, mark.rows[rows], mark.name) for mark in marks]
    stopped = {name: stuck(values[name].to_numpy()) for name in values if name not in inputs}
    if dense := [name for name in stopped if name not in sparse]:
        flaws.append(Flaw(FROZEN, np.all([stopped[name] for name in dense], axis=0)))
    flaws += [Flaw(STUCK, mask, name) for name, mask in stopped.items()]
    # A set point that is logged only when it changes holds until then. A bad one has its flaw.
    values = values.assign(**{name: values[name].ffill() for name in inputs})
    for mark in samples.marks:
        if mark.name in inputs and mark.name in sparse and mark.cause != EMPTY:
            has_news = mark.rows[rows] | samples.values[mark.name].notna().to_numpy()[rows]
            unknown = pd.Series(mark.rows[rows], dtype=float).where(has_news).ffill() == 1
            flaws.append(Flaw(BAD, unknown.to_numpy(), mark.name))
    flaws.append(Flaw(EMPTY, values[list(inputs)].isna().any(axis=1).to_numpy()))
    steps = np.diff(times.ticks)
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 1.0
    return Trend(values, times, step, sparse, [flaw for flaw in flaws if flaw.rows.any()])


def _is_sparse(values: Array) -> bool:
    """Whether most values stand alone. A sensor that is out for a while has its values in blocks."""
    present = np.flatnonzero(np.isfinite(values))
    return len(present) < 2 or bool(np.median(np.diff(present)) > 1)


def _in_order(samples: Samples) -> tuple[Array, Times]:
    """The rows to use, oldest first, and their times. Without any, the rows count as one step apart."""
    rows = np.arange(len(samples.values))
    times = samples.times
    if times is None or np.isnan(times.ticks).all():
        logger.warning("There are no times, so the rows are taken to be evenly spaced and oldest first.")
        return rows, Times(rows.astype(float), False)
    if undated := int(np.isnan(times.ticks).sum()):
        logger.warning("Passed over: rows without a time: %d.", undated)
    repeated = (
        samples.values.assign(**{"ma.ticks": times.ticks}).duplicated().to_numpy()
        if _repeats(times)
        else False
    )
    rows = rows[np.isfinite(times.ticks) & ~np.asarray(repeated)]  # exports that overlap
    if np.sign(np.diff(times.ticks[rows])).sum() < 0:
        rows = rows[::-1]
    ticks = times.ticks[rows]
    if not isinstance(times.stamps, pd.DatetimeIndex):
        steps = np.diff(ticks)
        if 0 < (steps < 0).sum() == (ticks[1:] <= ticks[0])[steps < 0].sum():
            ticks = _continued(ticks, steps < 0)  # a logger's stopwatch starts again with each recording
    elif times.stamps.tz is None:
        ticks = _continued(ticks, _clock_changes(ticks))
    order = np.argsort(ticks, kind="stable")
    return rows[order], Times(ticks[order], times.in_seconds, times.take(rows[order]).stamps)


def _repeats(times: Times) -> bool:
    return len(np.unique(times.ticks)) < len(times.ticks)


def _clock_changes(ticks: Array) -> Any:
    """The steps in which summer time ends: one hour back, in the small hours, in a file that is otherwise in order."""
    steps = np.diff(ticks)
    if not len(steps):
        return steps < 0
    back = (steps < 0) & (np.abs(steps + HOUR) <= 2 * np.median(steps)) & (ticks[1:] // HOUR % 24 <= 3)
    return back & (back.sum() == (steps < 0).sum())


def _continued(ticks: Array, jumps: Any) -> Array:
    """With one usual step in place of each jump."""
    if not jumps.any():
        return ticks
    steps = np.diff(ticks)
    return ticks + np.r_[0, np.cumsum(np.where(jumps, np.median(np.abs(steps)) - steps, 0))]
