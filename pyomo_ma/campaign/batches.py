"""Read the samples of a trend, and average them in batches, which are all that a campaign keeps of them."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pyomo_ma.campaign.arguments import without_codes
from pyomo_ma.campaign.storage.table import own_name
from pyomo_ma.campaign.times import Time, read_time, time_in_numbers
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.disturbances import doubts
from pyomo_ma.problem.problem import Problem
from pyomo_ma.validation import listing

logger = logging.getLogger(__name__)

# The width of a batch, in settling times. A first-order plant makes a fifth of its response in that time.
WIDTH = 1 / 12
# While the set points keep changing, as on a ramp, a batch has at least this share of that width.
SHORTEST = 0.25
ROUNDING = 1e-6  # relative: a time span that is so little short has passed, whatever the unit of time
MOVED = 0.005  # in ranges: a set point that changes by more begins a new batch
CODES = (-999.0, -9999.0, -99999.0, -999999.0)  # what data historians record for a failed sensor,
FAR_FROM_CODE = 0.1  # unless the model's value is more than this share of the code


class Batch(NamedTuple):
    """The means of consecutive samples, in the model's units. It is stored as a list.

    Attributes:
        first: The time of its first sample, as `time_in_numbers` gives it.
        last: That of its last sample.
        samples: How many it has.
        coordinates: The mean inputs, followed by the mean disturbances.
        values: The mean of each output, or 0 if it was not measured.
        counts: The number of values in each of those means.
    """

    first: float
    last: float
    samples: int
    coordinates: Sequence[float]
    values: Sequence[float]
    counts: Sequence[int]


@dataclass(frozen=True)
class Samples:
    """The rows of a table in the order of their times, with NaN for each empty cell.

    Attributes:
        times: As `time_in_numbers` gives them; shape (samples,).
        coordinates: The inputs and then the disturbances; shape (samples, coordinates).
        values: The outputs; shape (samples, outputs).
        newest: The last time as the ledger holds it, or None if there is no sample.
    """

    times: Array
    coordinates: Array
    values: Array
    newest: Time


def read_samples(problem: Problem, table: Any, time_kind: type | None) -> Samples:
    """Return the samples in a user's table, whose times must be of this kind. Raises ValueError if it is malformed."""
    columns = problem.named([*problem.inputs, *problem.disturbances, *problem.outputs])
    table, names = columns.in_table(table), columns.keys
    if not len(table):
        table = pd.DataFrame(columns=[own_name("time", names), *names])
    heading = own_name("time", names)
    if heading not in table and isinstance(table.index, pd.DatetimeIndex):
        table = table.assign(**{heading: table.index})
    if wrong := [name for name in [heading, *names] if list(table.columns).count(name) != 1]:
        raise ValueError(
            f"The samples need exactly one column for {listing(wrong)}. Name the columns as in the declaration, and "
            "leave a cell empty where nothing was measured. Nothing has changed."
        )
    if table[heading].isna().any():
        raise ValueError("A sample has no time. Leave that row out. Nothing has changed.")
    stamps = [read_time(cell, time_kind) for cell in table[heading]]
    times = np.array([time_in_numbers(stamp) for stamp in stamps])
    order = np.argsort(times, kind="stable")
    given = without_codes(np.column_stack([_numbers(table[name]) for name in names])[order])
    numbers = columns.in_model(given)
    inputs, disturbances, _ = np.split(
        numbers, np.cumsum([len(problem.inputs), len(problem.disturbances)]), axis=1
    )

    region, is_code = problem.region, np.isin(given, CODES)
    usual_outputs = np.array(list(problem.named(problem.outputs).shown(problem.anchor.outputs).values()))
    last = slice(-len(problem.outputs), None)
    is_wild = np.hstack(
        [
            is_code[:, : len(problem.inputs)] & (inputs < region.low - region.span),
            _are_wild(problem, disturbances),
            is_code[:, last] & (usual_outputs > FAR_FROM_CODE * given[:, last]),
        ]
    )
    if is_wild.any():
        failed = listing([name for name, cells in zip(names, is_wild.T) if cells.any()])
        logger.warning(
            "Some samples of %s look like a failed sensor's code, and count as not measured.", failed
        )
    coordinates, values = np.split(np.where(is_wild, np.nan, numbers), [-len(problem.outputs)], axis=1)
    return Samples(times[order], coordinates, values, stamps[order[-1]] if stamps else None)


def _are_wild(problem: Problem, disturbances: Array) -> Array:
    """Return which samples of the disturbances lie impossibly far from their ranges; shape (samples, disturbances)."""
    is_wild = np.zeros(disturbances.shape, dtype=bool)
    for k, values in enumerate(disturbances if problem.disturbances else ()):
        is_wild[k] = doubts(problem, problem.condition_values, values)[1]
    return is_wild


def _numbers(cells: pd.Series) -> Array:
    """Return a column as numbers, with NaN for an empty cell."""
    try:
        return np.array([np.nan if _is_empty(cell) else float(cell) for cell in cells.tolist()], dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The samples of {cells.name} must be numbers or empty ({error}). Nothing has changed."
        ) from None


def _is_empty(cell: Any) -> bool:
    return not cell.strip() if isinstance(cell, str) else cell is None or cell is pd.NA


def with_sample(batch: Batch, time: float, coordinates: Array, values: Array) -> Batch:
    """Return the batch with one more sample. Its means are updated, so that a constant stays exact."""
    counts = batch.counts + np.isfinite(values)
    changes = np.nan_to_num(values - batch.values) / np.maximum(counts, 1)
    means = batch.coordinates + (coordinates - batch.coordinates) / (batch.samples + 1)
    return Batch(
        batch.first,
        time,
        batch.samples + 1,
        means.tolist(),
        (batch.values + changes).tolist(),
        counts.tolist(),
    )


def extended(
    batches: Sequence[Batch], before: Batch | None, samples: Samples, span: Array, settling: float
) -> list[Batch]:
    """Return the open batches followed by the samples that are newer than them.

    An empty cell of an input or a disturbance keeps its last value. A sample from before there is one is left out.

    Args:
        batches: The batches that belong to no run yet. The last may grow.
        before: The last batch that does belong to one, if any.
        samples: The new samples.
        span: The inputs' ranges.
        settling: The settling time, in the unit of the samples' times.
    """
    found = list(batches)
    width, n = WIDTH * settling, len(span)

    def differ(first: Sequence[float] | Array, second: Sequence[float]) -> bool:
        return bool((np.abs(np.subtract(first[:n], second[:n])) > MOVED * span).any())

    newest = found[-1] if found else before
    held = np.array(newest.coordinates) if newest else np.full(samples.coordinates.shape[1], np.nan)
    known_until = newest.last if newest else -np.inf
    for time, coordinates, values in zip(samples.times.tolist(), samples.coordinates, samples.values):
        if time <= known_until:
            continue
        held = np.where(np.isnan(coordinates), held, coordinates)
        if np.isnan(held).any():
            continue
        begins = not found
        if found and time > found[-1].last:
            age = (time - found[-1].first) * (1 + ROUNDING)
            was_still = len(found) < 2 or not differ(found[-1].coordinates, found[-2].coordinates)
            may_end = was_still or age >= SHORTEST * width
            begins = age >= width or (may_end and differ(held, found[-1].coordinates))
        if begins:
            found.append(Batch(time, time, 0, held.tolist(), [0.0] * len(values), [0] * len(values)))
        found[-1] = with_sample(found[-1], time, held, values)
    return found


def with_late_values(batches: Sequence[Batch], samples: Samples, after: float) -> list[Batch]:
    """Return the batches with the values of these samples filled in where a batch has none, as from a laboratory.

    A batch covers the time since the batch before it, and the first covers that since `after`.
    """
    filled = []
    for batch in batches:
        late = samples.values[slice(*np.searchsorted(samples.times, [after, batch.last], side="right"))]
        added = np.where(batch.counts, 0, np.isfinite(late).sum(axis=0))
        if added.any():
            means = np.where(added, np.nansum(late, axis=0) / np.maximum(added, 1), batch.values)
            batch = Batch(*batch[:-2], means.tolist(), (batch.counts + added).tolist())
        filled.append(batch)
        after = batch.last
    return filled
