"""Past plant runs from a CSV or xlsx file with one run per row."""

from __future__ import annotations

import logging
import os
from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from pyomo_ma.campaign.storage.table import own_name
from pyomo_ma.plants.files.marks import COMMENTED, EMPTY
from pyomo_ma.plants.files.samples import LISTED, Dialect, Samples, naming, read_samples
from pyomo_ma.plants.files.units import convert

logger = logging.getLogger(__name__)

SHOWN = 5  # faults in an error


def read_runs(
    path: str | os.PathLike[str],
    names: Iterable[str] | Mapping[str, str],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    skip_bad: bool = False,
    optional: Collection[str] = (),
    time: bool | str = False,
    dates: str | None = None,
    zones: Mapping[str, float] | None = None,
    skip_commented: bool = False,
) -> pd.DataFrame:
    """Read the named columns of a CSV or xlsx file as numbers, indexed by the row's number in the file.

    Anything that cannot be read in exactly one way raises a ValueError that names the row, the column and
    the cause. Units are not converted, and a warning names any that the file states.

    Args:
        path: The file. Its content tells the format, not its extension.
        names: The columns to read, or `{name: heading in the file}`. Letter case and a unit in brackets
            after the heading do not matter. A heading such as "3" may be the column's number.
        sheet: The worksheet, if several have these columns.
        encoding: Needed only for headings that are neither Unicode nor Western European.
        decimal: "." or ",". Needed only if the numbers themselves do not tell.
        skip_bad: Leave out, with a logged warning, each row that has a cell such as "Bad" or an empty one.
        optional: The names whose cells may be empty, for a value that was not measured. These become NaN.
        time: True, or the heading of the times, to get a column "time" and the rows in its order.
        dates: "dmy", "mdy" or "ymd". Needed only if the dates themselves do not tell.
        zones: The hours ahead of UTC, for names of zones that have several meanings, as in `{"CST": -6}`.
        skip_commented: Leave out each row that has a comment. By default a warning only lists them.
    """
    headings = dict(names) if isinstance(names, Mapping) else {name: name for name in names}
    dialect = Dialect(
        sheet, encoding, decimal, time if isinstance(time, str) else None, dates, zones or {}, skip_commented
    )
    if not headings or isinstance(names, str):
        raise ValueError("names must be a list of the columns to read.")
    with naming(path):
        samples = read_samples(path, headings, dialect, with_times=bool(time))
        convert(samples.values, samples.units, {})
        return row_runs(samples, optional, skip_bad, with_times=bool(time))


def row_runs(
    samples: Samples, optional: Collection[str], skip_bad: bool, with_times: bool = True
) -> pd.DataFrame:
    """The rows that are fit to be runs, oldest first if they have times. A comment never refuses the file."""
    marks = [mark for mark in samples.marks if not (mark.cause == EMPTY and mark.name in optional)]
    left_out = np.zeros(len(samples.values), dtype=bool)
    commented = left_out.copy()
    for mark in marks:
        left_out |= mark.rows
        commented |= mark.rows & (mark.cause == COMMENTED)

    def explain(k: int) -> str:
        return next(mark for mark in marks if mark.rows[k]).explain(k)

    doubtful = np.zeros_like(left_out)
    for mark in marks:
        doubtful |= mark.rows & (mark.cause != COMMENTED) & ~(commented & (mark.name is not None))
    if len(faults := np.flatnonzero(doubtful)) and not skip_bad:
        more = f" There are faults in {len(faults) - SHOWN} more rows." if len(faults) > SHOWN else ""
        shown = " ".join(map(explain, faults[:SHOWN]))
        raise ValueError(f"{shown}{more} Mend such rows, or leave them out with --skip-bad.")
    for k in np.flatnonzero(left_out)[:LISTED]:
        logger.warning("Left out: %s", explain(k))
    if left_out.sum() > LISTED:
        logger.warning("Left out: %d more rows.", left_out.sum() - LISTED)
    if left_out.all():
        raise ValueError("There are no usable rows below the header.")

    runs = samples.values
    if not with_times or samples.times is None or samples.times.stamps is None:
        return runs[~left_out].copy()
    heading = own_name("time", runs.columns)
    return runs.assign(**{heading: samples.times.stamps})[~left_out].sort_values(
        heading, kind="stable", na_position="first"
    )
