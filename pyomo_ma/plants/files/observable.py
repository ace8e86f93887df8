"""Turn a file's trend into the samples that a campaign observes."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd

from pyomo_ma.campaign.storage.table import own_name
from pyomo_ma.plants.files.plausible import Expected
from pyomo_ma.plants.files.trend import Trend

logger = logging.getLogger(__name__)


def observable(trend: Trend, expected: Expected, needs_dates: bool) -> pd.DataFrame:
    """Return the table for `Campaign.observe`, indexed by the rows' numbers in the file.

    A flawed value is left empty. A row is left out if its set points are unknown, or if the plant did not run.

    Raises:
        ValueError: If the file has no times of the kind that `needs_dates` asks for, or no row is left.
    """
    stamps = trend.times.stamps
    if stamps is None:
        raise ValueError(
            "--settling needs the time of each sample. Name its column with --time, or give --dates."
        )
    if isinstance(stamps, pd.DatetimeIndex) != needs_dates:
        remedy = (
            "numbers, so give a number in their unit" if needs_dates else "dates, so give a duration, as 24h"
        )
        raise ValueError(f"--settling: the times are {remedy}.")

    values = trend.values.copy()
    is_unusable = np.zeros(len(values), dtype=bool)
    for flaw in trend.flaws:
        if flaw.name is None or flaw.name in expected.inputs:
            is_unusable |= flaw.rows
        else:
            values.loc[flaw.rows, flaw.name] = np.nan
    is_unusable |= [bool(expected.cut_off(row) or expected.far(row)) for row in values.to_dict("records")]
    causes = (
        "their set points are unknown or far outside the bounds, or the plant or its historian stood still"
    )
    if is_unusable.all():
        raise ValueError(f"No row can be used: {causes}. Check the columns and their units.")
    if is_unusable.any():
        logger.warning(
            "Left out: %d rows, from row %d on: %s.", is_unusable.sum(), values.index[is_unusable][0], causes
        )
    return values.assign(**{own_name("time", list(values)): stamps})[~is_unusable]
