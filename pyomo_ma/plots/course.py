"""Plots of a campaign's course: what it has earned, how well it has predicted, and how the plant has moved."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_ma.campaign.explanation import INTERVAL
from pyomo_ma.campaign.storage.table import column, label_in
from pyomo_ma.plots import drawing
from pyomo_ma.plots.drawing import BLUE, GREY, RED, REFERENCE, TEXT, shortened
from pyomo_ma.plots.runs import history_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WIDTH = 7.0  # inches: on a phone, the text of a wider figure is too small
MOST_PANELS = 12


def gain(source: Any) -> Figure:
    """The gain of each run and their sum, with 90 % intervals.

    Args:
        source: A campaign, or the table from its `benefit`.
    """
    table = source.benefit() if hasattr(source, "benefit") else source
    if not isinstance(table, pd.DataFrame) or "total_std" not in table:
        raise ValueError("Give a Campaign, or the table from its benefit().")
    about = source.history if hasattr(source, "benefit") else None
    unit = "" if about is None else about.attrs["units"].get(about.attrs["objective"], "")
    return gains_of(table, unit, with_sum=True)


def gains_of(table: pd.DataFrame, unit: str, with_sum: bool) -> Figure:
    """Draw a table from `benefit`, whose gains have this unit. Their sum means nothing for a cost per ton."""
    figure = drawing.new_figure(WIDTH, 2.4 + 1.8 * with_sum)
    panels = figure.subplots(1 + with_sum, sharex=True, squeeze=False)[:, 0]
    labels = ("gain per run" + f" ({unit})" * bool(unit), "gain in all")
    for axes, mean, std, label in zip(panels, ("mean", "total"), ("std", "total_std"), labels):
        trials, gains = table.index.to_numpy(dtype=float), table[mean].to_numpy()
        reach = INTERVAL * table[std].to_numpy()
        band = axes.fill_between(trials, gains - reach, gains + reach, color=BLUE, alpha=0.2, linewidth=0)
        (line,) = axes.plot(trials, gains, color=BLUE, marker="." if len(table) < 60 else "")
        axes.axhline(0, **REFERENCE)
        drawing.style(axes, y=label)
    drawing.count_runs(panels[-1])
    drawing.legend(figure, [(line, "estimate"), (band, "90 % interval")], loc="outside upper center", ncols=2)
    figure.align_ylabels()
    return figure


def predictions(source: Any) -> Figure:
    """The objective that was predicted at each ask, against what was then measured. Runs set aside are left out.

    Args:
        source: A campaign or its history.
    """
    from matplotlib.ticker import MaxNLocator

    history = history_of(source)
    if not has_predictions(history):
        raise ValueError(
            "The history has no predictions yet. They come with the first step that was measured."
        )
    predicted, measured = column(history, "predicted_objective"), column(history, "objective")
    # A wild reading would flatten the rest.
    measured = measured.mask(column(history, "set_aside").astype(bool))
    figure = drawing.new_figure(WIDTH, 3.8)
    axes = figure.subplots()
    dots = axes.scatter(predicted, measured, c=column(history, "trial"), s=18, cmap="viridis")
    middle = float(predicted.median())
    axes.axline((middle, middle), slope=1, **REFERENCE)
    figure.colorbar(dots, label="plant run", aspect=30, ticks=MaxNLocator(integer=True, min_n_ticks=1))
    name = _labelled(history, history.attrs["objective"])
    drawing.style(axes, f"predicted {name}", "measured")
    return figure


def has_predictions(history: pd.DataFrame) -> bool:
    if "predicted_objective" not in history and "ma.predicted_objective" not in history:
        return False
    return bool((column(history, "predicted_objective") + column(history, "objective")).notna().any())


def disturbances(source: Any) -> Figure:
    """Each disturbance over time.

    Args:
        source: A campaign or its history.
    """
    history = history_of(source)
    if not (names := history.attrs.get("disturbances")):
        raise ValueError("The campaign has no disturbances. Declare them in the transformation.")
    return _over_time(history, {name: history[name] for name in names}, is_mismatch=False)


def mismatch(source: Any) -> Figure:
    """Plant minus model for each output over time. A trend at steady set points is a plant that ages.

    Args:
        source: A campaign or its history.
    """
    history = history_of(source)
    if not has_mismatch(history):
        raise ValueError("The history has no measurements yet.")
    series = {name: column(history, f"mismatch[{name}]") for name in history.attrs["outputs"]}
    return _over_time(history, series, is_mismatch=True)


def estimates(
    course: Mapping[str, pd.DataFrame], references: Mapping[str, float], label: str, units: Mapping[str, str]
) -> Figure:
    """Some estimates as they stood at each ask, with 90 % intervals.

    Args:
        course: For each name, a table with the columns "mean" and "std", by trial.
        references: A value to compare each with.
        label: What the legend calls those values.
        units: The unit of each that has one.
    """
    names = list(course)[:MOST_PANELS]
    figure, rows, columns = figure_for(len(names))
    for k, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, k + 1)
        trials, (mean, std) = course[name].index, course[name].to_numpy().T
        band = axes.fill_between(
            trials, mean - INTERVAL * std, mean + INTERVAL * std, color=BLUE, alpha=0.2, linewidth=0
        )
        (line,) = axes.plot(trials, mean, color=BLUE)
        reference = axes.axhline(references[name], **REFERENCE)
        axes.set_title(
            shortened(name) + (f" ({units[name]})" if name in units else ""), size="small", loc="left", **TEXT
        )
        drawing.count_runs(axes)
        drawing.style(axes, "before plant run" * (k >= len(names) - columns))
    entries = [(line, "estimate"), (band, "90 % interval"), (reference, label)]
    drawing.legend(figure, entries, loc="outside upper center", ncols=3)
    return figure


def has_mismatch(history: pd.DataFrame) -> bool:
    return f"mismatch[{history.attrs['outputs'][0]}]" in history


def _labelled(history: pd.DataFrame, name: str) -> str:
    return shortened(label_in(history, name), 60)


def figure_for(panels: int) -> tuple[Figure, int, int]:
    """Return an empty figure with room for so many small panels, and the rows and columns that they take."""
    columns = 1 if panels <= 4 else 2
    rows = math.ceil(panels / columns)
    return drawing.new_figure(WIDTH, 0.9 + 1.25 * rows), rows, columns


def _over_time(history: pd.DataFrame, series: Mapping[str, pd.Series], is_mismatch: bool) -> Figure:
    names = list(series)[:MOST_PANELS]
    figure, rows, columns = figure_for(len(names))
    times, trials = column(history, "time"), column(history, "trial")
    x = trials if times.isna().any() else times
    order = np.argsort(x.to_numpy(), kind="stable")
    aside = column(history, "set_aside").to_numpy(dtype=bool) & is_mismatch
    is_past = (column(history, "kind") == "past").to_numpy(dtype=bool)
    entries = {}
    for k, name in enumerate(names):
        axes, values = (
            figure.add_subplot(rows, columns, k + 1, sharex=next(iter(figure.axes), None)),
            series[name],
        )
        if is_mismatch:
            axes.axhline(0, **REFERENCE)
            kinds = [("run", ~aside & ~is_past, BLUE, "."), ("past data", ~aside & is_past, GREY, ".")]
            for label, chosen, color, marker in [*kinds, ("set aside", aside, RED, "x")]:
                if chosen.any():
                    (entries[label],) = axes.plot(
                        x[chosen], values[chosen], marker, color=color, markersize=4
                    )
        else:
            axes.plot(
                x.iloc[order],
                values.iloc[order],
                color=BLUE,
                drawstyle="steps-mid",
                marker="." * (len(x) == 1),
            )
        axes.set_title(_labelled(history, name), size="small", loc="left", **TEXT)
        is_last = k >= len(names) - columns
        drawing.style(axes, "time" * is_last)
        if x.dtype.kind == "M":
            drawing.show_dates(axes, columns, x.dt.tz, is_last)
        elif x.equals(trials):
            drawing.count_runs(axes)
            axes.set_xlabel("plant run" * is_last)
    left_out = f" (the first {MOST_PANELS} of {len(series)})" * (len(series) > MOST_PANELS)
    figure.supylabel(("plant minus model" if is_mismatch else "") + left_out, size="medium")
    if len(entries) > 1:
        drawing.legend(
            figure,
            [(handle, label) for label, handle in entries.items()],
            loc="outside upper center",
            ncols=3,
        )
    return figure
