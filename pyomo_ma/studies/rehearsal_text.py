"""Put the findings of a rehearsal into plain words. rehearsal.py describes its tables."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pyomo_ma.campaign.explanation import INTERVAL, counted, rounded, with_units

RANGE = (0.1, 0.9)  # the quantiles that are reported: twenty plants say little about rarer ones
MOST_LINES = 10  # on limits, and on sensors, so that a flowsheet's text stays readable


def _amount(value: float, unit: str = "") -> str:
    """Return a value with two significant digits, which is as much as a rehearsal can tell."""
    return with_units(rounded(value, abs(value) / 10), unit)


def _percent(share: float) -> str:
    return f"{_amount(100 * share)} %"


def gain_lines(plants: pd.DataFrame, runs: int, objective: str, unit: str, at_start: float) -> Iterator[str]:
    """Yield the lines on how much there is to gain, and how soon. `at_start` is the model's objective at the start."""
    low, median, high = plants["gain"].quantile([RANGE[0], 0.5, RANGE[1]])
    yield "How much there is to gain"
    if not high:
        yield "  Nothing: the start is the optimum of nearly all these plants."
        return
    yield f"  At the start, the model has {objective} at {with_units(f'{at_start:.4g}', unit)}."
    yield f"  The plant's optimum is better by about {_amount(median, unit)}."
    yield f"  In 8 plants of 10 that gain is between {_amount(low)} and {_amount(high, unit)}."
    yield "How many runs it takes"
    needed = plants["runs_to_90"][plants["gain"] > 0]
    usual, slow = np.quantile(needed, [0.5, RANGE[1]], method="higher")
    if math.isinf(usual):
        yield f"  Most campaigns do not have 90 % of their gain within {counted(runs, 'run')}."
    else:
        yield f"  Half of the campaigns have 90 % of their gain by run {usual:.0f}."
    if math.isfinite(slow):
        yield f"  Nine in ten have it by run {slow:.0f}."
    elif math.isfinite(usual):
        yield f"  {np.isinf(needed).sum()} of {len(needed)} do not have it within {counted(runs, 'run')}."
    yield f"  On average over all its runs, the median campaign gains {_amount(plants['earned'].median(), unit)}."


def risk_lines(limits: pd.DataFrame, failed: float) -> Iterator[str]:
    """Yield the lines on the risk to each limit, the largest first. `failed` is the share of the runs that failed."""
    yield "The risk to each limit"
    for name, row in limits.sort_values("over", ascending=False, kind="stable").head(MOST_LINES).iterrows():
        amount = _amount(row["excess"], row["unit"])
        if row["over"]:
            yield f"  {name} is exceeded in {_percent(row['over'])} of the runs, by {amount} at most."
        else:
            yield f"  {name} is never exceeded{f' by more than {amount}' * bool(row['excess'])}."
    if len(limits) > MOST_LINES:
        yield f"  The other {len(limits) - MOST_LINES} are exceeded no more often."
    if limits.empty:
        yield "  No run came near a limit."
    if failed:
        yield f"  In {_percent(failed)} of the runs, the plant had no steady state."


def sensor_lines(sensors: pd.DataFrame, unit: str, over: float) -> Iterator[str]:
    """Yield the lines on each sensor, the most valuable first. `over` is the share beyond a limit with all."""
    yield "What each sensor is worth"
    for name, row in sensors.sort_values("worth", ascending=False, kind="stable").head(MOST_LINES).iterrows():
        if math.isnan(row["over"]):
            yield f"  Without {name}, no campaign can be run."
            continue
        is_shown = row["worth"] > INTERVAL * np.nan_to_num(row["worth_std"])
        effect = f"a run gains {_amount(row['worth'], unit)} less" if is_shown else "no loss of gain shows"
        # Chance alone can double the few runs that are beyond a limit.
        risk = f", and {_percent(row['over'])} of the runs exceed a limit" * bool(
            row["over"] > 2 * over + 0.01
        )
        yield f"  Without {name}, {effect}{risk}."
    if len(sensors) > MOST_LINES:
        yield f"  The other {len(sensors) - MOST_LINES} are worth less."
