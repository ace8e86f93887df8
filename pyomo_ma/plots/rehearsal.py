"""Plot what a rehearsal foretells."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_ma.campaign.explanation import INTERVAL
from pyomo_ma.plots import drawing
from pyomo_ma.plots.drawing import BLUE, GREY, RED, REFERENCE, TEXT, shortened
from pyomo_ma.studies.rehearsal import Rehearsal
from pyomo_ma.studies.rehearsal_text import RANGE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_BARS = 10  # limits or sensors that are drawn, the most important first


def rehearsal(source: Rehearsal) -> Figure:
    """The gain against plant runs, the share of the runs beyond each limit, and the worth of each sensor.

    Args:
        source: What `rehearse` has returned.
    """
    if not isinstance(source, Rehearsal):
        raise ValueError(f"Give what rehearse() has returned, not a {type(source).__name__}.")
    figure = drawing.new_figure(7.5, 6.2)
    layout = [["gain", "gain"], ["limits" if len(source.limits) else "sensors", "sensors"]]
    panels = figure.subplot_mosaic(layout, height_ratios=[1.7, 1])  # type: ignore[arg-type]
    unit = f" ({source.unit})" * bool(source.unit)
    _draw_gains(panels["gain"], source)
    drawing.style(panels["gain"], "plant run", f"gain in {shortened(source.objective, 24)}{unit}")

    if len(source.limits):
        shares = 100 * source.limits["over"].sort_values(ascending=False, kind="stable")
        _draw_bars(panels["limits"], shares, None, RED, "runs beyond the limit (%)")
        panels["limits"].set_xlim(0, max(1.1 * shares.max(), 5))
    sensors = source.sensors.sort_values("worth", ascending=False, kind="stable")
    _draw_bars(
        panels["sensors"], sensors["worth"], INTERVAL * sensors["worth_std"], BLUE, f"worth in each run{unit}"
    )
    return figure


def _draw_gains(axes: Any, source: Rehearsal) -> None:
    """Draw each campaign's gain, their median and their range, and what could be gained at most."""
    runs, gains = source.gains.columns.to_numpy(), source.gains.to_numpy()
    low, median, high = np.nanquantile(gains, [RANGE[0], 0.5, RANGE[1]], axis=0)
    entries = [
        (axes.plot(runs, gains.T, color=GREY, linewidth=0.5, alpha=0.6)[0], "one plant"),
        (*axes.plot(runs, median, color=BLUE, linewidth=2), "median"),
        (axes.fill_between(runs, low, high, color=BLUE, alpha=0.2, linewidth=0), "8 plants in 10"),
        (axes.axhline(source.plants["gain"].median(), **REFERENCE), "median optimum"),
    ]
    # One extreme plant would flatten all others.
    least, most = min(low.min(), 0.0), max(high.max(), source.plants["gain"].median())
    if most > least:
        axes.set_ylim(least - 0.1 * (most - least), most + 0.25 * (most - least))
    drawing.count_runs(axes)
    drawing.legend(axes.figure, entries, loc="outside upper center", ncols=4)


def _draw_bars(axes: Any, lengths: Any, errors: Any, color: str, label: str) -> None:
    """Draw a bar for each of the first entries of a Series, with error bars if there are `errors`."""
    lengths = lengths.head(MOST_BARS)
    places = np.arange(len(lengths))
    bars = axes.barh(
        places,
        lengths,
        0.6,
        xerr=None if errors is None else errors.head(MOST_BARS),
        color=color,
        ecolor=GREY,
    )
    if errors is None:  # a bar of no length should still show that it is one
        axes.bar_label(bars, fmt="%.2g", padding=3, size="small")
    axes.set_yticks(places, [shortened(name, 20) for name in lengths.index], size="small", **TEXT)
    axes.set_ylim(max(len(places), 3) - 0.5, -0.5)
    axes.axvline(0, color="black", linewidth=0.8)
    drawing.style(axes, label)
