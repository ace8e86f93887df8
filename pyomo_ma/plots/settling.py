"""Plot the trend that a campaign has observed, with the steady states that it has estimated from it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_ma.campaign.batches import Batch
from pyomo_ma.campaign.campaign import Campaign, loop_of
from pyomo_ma.campaign.explanation import INTERVAL
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.campaign.times import time_like
from pyomo_ma.campaign.trend import LONGEST_GAP, open_batches
from pyomo_ma.plots import drawing
from pyomo_ma.plots.course import MOST_PANELS, figure_for
from pyomo_ma.plots.drawing import BLUE, GREY, RED, TEXT, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_RUNS = 100  # the latest that are drawn: more could not be told apart


def observed(source: Any) -> Figure:
    """The set points and the outputs of the latest runs over time, with each run's estimated steady state.

    Args:
        source: A campaign that has a `settling` time and has observed some samples.
    """
    ledger = loop_of(source).ledger if isinstance(source, Campaign) else source
    if not (isinstance(ledger, Ledger) and has_trend(ledger)):
        raise ValueError("Give a Campaign that has a `settling` time and has observed some samples.")
    header = ledger.header
    runs = {trial: [Batch(*row) for row in rows] for trial, rows in list(ledger.batches.items())[-MOST_RUNS:]}
    batches = [*(batch for own in runs.values() for batch in own), *open_batches(ledger)]
    firsts, lasts, _, coordinates, values, counts = map(np.array, zip(*batches))
    series = dict(zip(header["inputs"], coordinates.T)) | dict(
        zip(header["outputs"], np.where(counts, values, np.nan).T)
    )
    after_gaps = np.flatnonzero(np.diff(lasts) > LONGEST_GAP * ledger.trend["settling"]) + 1
    middles = (firsts + lasts) / 2

    names = list(series)[:MOST_PANELS]
    figure, rows, columns = figure_for(len(names))
    entries = {}
    for k, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, k + 1, sharex=next(iter(figure.axes), None))
        is_output = name in header["outputs"]
        label = ledger.labels[name]
        times = _shown(ledger, np.insert(middles, after_gaps, middles[after_gaps]))
        line = {"marker": ".", "markersize": 2, "linewidth": 0.7} if is_output else {"drawstyle": "steps-mid"}
        (entries["trend"],) = axes.plot(
            times,
            np.insert(label.factor * series[name] + label.offset, after_gaps, np.nan),
            color=GREY,
            **line,
        )
        for trial, own in runs.items() if is_output else ():
            result, place = ledger.results.get(trial, {}), header["outputs"].index(name)
            if "estimated" in result and "noise" in result:
                span = _shown(ledger, [own[0].first, own[-1].last])
                steady, reach = (
                    label.shown(result["outputs"][place]),
                    INTERVAL * label.factor * result["noise"][place],
                )
                is_alarm = "alarm" in result
                color, meaning = (RED, "ended by the limit watch") if is_alarm else (BLUE, "steady state")
                (entries[meaning],) = axes.plot(span, [steady, steady], color=color)
                axes.fill_between(span, steady - reach, steady + reach, color=color, alpha=0.2, linewidth=0)
        axes.set_title(
            shortened(label.name) + f" ({label.unit})" * bool(label.unit), size="small", loc="left", **TEXT
        )
        is_last = k >= len(names) - columns
        drawing.style(axes, "time" * is_last)
        if ledger.trend["is_dated"]:
            drawing.show_dates(axes, columns, None, is_last)
    drawing.legend(
        figure, [(line, label) for label, line in entries.items()], loc="outside upper center", ncols=3
    )
    return figure


def has_trend(ledger: Ledger) -> bool:
    """Return whether the campaign has observed any sample."""
    return "like" in ledger.trend


def _shown(ledger: Ledger, times: Any) -> Any:
    """Return times in numbers as they are drawn. A date is drawn as the plant's clock showed it."""
    if not ledger.trend["is_dated"]:
        return times
    return [pd.Timestamp(time_like(ledger.trend["like"], time)).tz_localize(None) for time in times]
