"""Plots of how well the plant's gradient is known. Each returns a Matplotlib `Figure`."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pyomo_ma.campaign.step_size import COLUMNS
from pyomo_ma.campaign.storage.table import column
from pyomo_ma.numerics.gradients import difference_errors
from pyomo_ma.plots import drawing
from pyomo_ma.plots.drawing import BLUE, RED, REFERENCE, TEXT, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12


def _panels(count: int) -> tuple[Figure, list[Any]]:
    """One for each of the first directions."""
    count = min(count, _MOST_PANELS)
    columns = math.ceil(count / 4)
    rows = math.ceil(count / columns)
    figure = drawing.new_figure(4 + 3.5 * columns, 1.2 + 2 * rows)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _left_out(count: int) -> str:
    return f" (the first {_MOST_PANELS} of {count} directions)" * (count > _MOST_PANELS)


def derivatives(source: Any) -> Figure:
    """The plant objective's derivative along each direction of the basis, with its 95 % confidence interval.

    There is a panel for each of the first 12 directions. Intervals that are far wider than the rest are cut off.

    Args:
        source: A campaign or its history.
    """
    history = source if isinstance(source, pd.DataFrame) else getattr(source, "history", None)
    if not isinstance(history, pd.DataFrame):
        raise ValueError(f"Give a Campaign or its history, not {type(source).__name__}.")
    count = sum(bool(re.fullmatch(r"(ma\.)?derivative_low\[\d+\]", str(name))) for name in history)
    if not count:
        raise ValueError(
            "The history has no directional derivatives. They appear after the first step of a scheme that "
            "estimates gradients; finite differences also need the campaign's `noise`."
        )
    figure, panels = _panels(count)
    for j, axes in enumerate(panels):
        rows = history[column(history, f"derivative_low[{j}]").notna()]
        value, low, high = (column(rows, f"derivative{part}[{j}]") for part in ("", "_low", "_high"))
        where = column(rows, "center")  # an estimate is noted with the step that it led to
        band = axes.fill_between(where, low, high, color=BLUE, alpha=0.2, linewidth=0)
        (line,) = axes.plot(where, value, color=BLUE, marker="o", markersize=3)
        axes.axhline(0, **REFERENCE)
        # The first intervals are the prior's, and can be so wide that they would flatten all the others.
        reach = 1.5 * (high - low).median()
        least, most = low.clip(lower=value - reach).min(), high.clip(upper=value + reach).max()
        if least > low.min() or most < high.max():
            least, most = min(least, 0.0), max(most, 0.0)
            axes.set_ylim(least - 0.05 * (most - least), most + 0.05 * (most - least))
        drawing.style(axes, y=f"direction {j}")
        drawing.count_runs(axes)
    name = shortened(history.attrs.get("objective", "the objective"))
    figure.suptitle(f"Derivatives of {name} on the plant, by scaled inputs{_left_out(count)}", **TEXT)
    drawing.legend(figure, [(line, "estimate"), (band, "95 % interval")], loc="outside lower center", ncols=2)
    return figure


def step_errors(table: pd.DataFrame) -> Figure:
    """A forward difference's errors from noise and from truncation, against its step.

    Args:
        table: From `step_sizes`.
    """
    if not isinstance(table, pd.DataFrame) or list(table.columns) != COLUMNS or table.empty:
        raise ValueError(
            "Give the table from step_sizes(model, noise), for a model with directions to measure."
        )
    figure, panels = _panels(len(table))
    for axes, (j, row) in zip(panels, table.iterrows()):
        steps = row["step"] * np.geomspace(0.1, 10, 100)
        from_noise, truncation = difference_errors(steps, row["noise"], row["curvature"])
        entries = [
            (*axes.loglog(steps, from_noise, color=BLUE), "noise"),
            (*axes.loglog(steps, truncation, color=RED), "truncation"),
            (*axes.loglog(steps, from_noise + truncation, color="black"), "sum"),
            (axes.axvline(row["step"], **REFERENCE), "chosen step"),
        ]
        drawing.style(axes, "step (fraction of the range)", f"direction {j}")
    figure.suptitle(f"Errors in the measured slope of the Lagrangian{_left_out(len(table))}")
    drawing.legend(figure, entries, loc="outside lower center", ncols=4)
    return figure
