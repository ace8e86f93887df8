"""Draw a limited quantity with its bound and its noise, and tell which readings in a history are beyond that."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.campaign.explanation import WITHIN_NOISE
from pyomo_ma.campaign.loop import Loop
from pyomo_ma.campaign.storage.table import column, label_in
from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.plots import drawing
from pyomo_ma.plots.drawing import RED, TEXT, shortened


def _cells(history: pd.DataFrame, heading: str) -> Array:
    """Return a column of numbers, which are NaN if the history lacks it."""
    if heading not in history and f"ma.{heading}" not in history:
        return np.full(len(history), np.nan)
    return column(history, heading).to_numpy(dtype=float)


def watched_limits(history: pd.DataFrame) -> list[str]:
    """Return the names of the limits that are not idle."""
    return list(history.attrs.get("watched", history.attrs["limits"]))


def lacks_noise(history: pd.DataFrame) -> bool:
    """Return whether the noise of some limited quantity is not known in some run that measured it."""
    return any(
        (
            np.isnan(_cells(history, f"excess_noise[{name}]"))
            & np.isfinite(_cells(history, f"excess[{name}]"))
        ).any()
        for name in watched_limits(history)
    )


def estimated_noise(loop: Loop) -> dict[str, float]:
    """Return the noise of each limited quantity as a campaign's runs show it, in the user's names and units."""
    labels = loop.ledger.labels
    with suppress(SolveError, np.linalg.LinAlgError):
        levels = loop.tracker.advisor().limit_noise
        return {labels[name].key: labels[name].factor * level for name, level in levels.items()}
    return {}


def with_estimated_noise(history: pd.DataFrame, levels: Mapping[str, float]) -> pd.DataFrame:
    """Return the history with these standard deviations of the limited quantities where it has none."""
    headings = {f"excess_noise[{name}]": level for name, level in levels.items()}
    filled = history.fillna({heading: level for heading, level in headings.items() if heading in history})
    filled.attrs = history.attrs
    return filled


def is_beyond(history: pd.DataFrame, name: str) -> Array:
    """Return which runs were measured to exceed one limit by more than its noise explains."""
    noise = np.nan_to_num(_cells(history, f"excess_noise[{name}]"))
    is_feasible = column(history, "feasible").to_numpy(dtype=bool)
    return (_cells(history, f"excess[{name}]") > WITHIN_NOISE * noise) & ~is_feasible


def beyond_limits(history: pd.DataFrame) -> Array:
    """Return which runs were measured to exceed any limit by more than its noise explains."""
    return np.any(
        [np.zeros(len(history), dtype=bool), *(is_beyond(history, name) for name in watched_limits(history))],
        axis=0,
    )


def _has_values(history: pd.DataFrame, name: str, prefix: str) -> bool:
    """Return whether a limited quantity is known. A store of an earlier release may have only its excess."""
    return f"{prefix}value[{name}]" in history


def limited_values(history: pd.DataFrame, name: str, prefix: str) -> Array:
    """Return a limited quantity in each run, or else its excess. The `prefix` is "true_" for a simulation's truth."""
    return _cells(history, f"{prefix}{'value' if _has_values(history, name, prefix) else 'excess'}[{name}]")


def draw_limit(axes: Any, history: pd.DataFrame, name: str, prefix: str) -> dict[str, Any]:
    """Draw a limit's bounds and their band of noise around its `limited_values`. Return the handles by their labels."""
    about = history.attrs.get("watched", {}).get(name, {})
    runs, has_values = _cells(history, "trial"), _has_values(history, name, prefix)
    sides = about["sides"] if has_values else [(1, 0.0)]
    noise = pd.Series(_cells(history, f"excess_noise[{name}]")).ffill().bfill().to_numpy()
    # Each run's bound and band reach halfway to the next run, so that a single one shows too.
    ends = np.column_stack([runs - 0.5, runs + 0.5]).ravel()
    handles = {}
    for _, today in sides:
        bounds = np.full(len(runs), today)
        if has_values and len(sides) == 1:  # it may have changed, or followed a disturbance
            bounds = pd.Series(_cells(history, f"bound[{name}]")).ffill().bfill().to_numpy()
        middle, reach = bounds.repeat(2), WITHIN_NOISE * noise.repeat(2)
        (handles["limit"],) = axes.plot(ends, middle, color=RED, linestyle="--", linewidth=1.0)
        if not prefix and (reach > 0).any():
            band = axes.fill_between(ends, middle - reach, middle + reach, color=RED, alpha=0.15, linewidth=0)
            handles["its noise"] = band
    if not prefix and (beyond := is_beyond(history, name)).any():
        axes.plot(runs[beyond], limited_values(history, name, prefix)[beyond], **drawing.RINGED)

    title = shortened(label_in(history, name), 56) + f": {bounds_in_words(sides) if has_values else 'excess'}"
    is_measured = prefix or about.get("is_measured", True)
    axes.set_title(
        title + ("" if is_measured else " (not measured: as the model has it)"),
        size="small",
        loc="left",
        **TEXT,
    )
    drawing.style(axes)
    return handles


def bounds_in_words(sides: Any) -> str:
    """Return a limit's sides, each given as (sign, bound), as in "at least 2 and at most 5"."""
    return " and ".join(f"at {'most' if sign > 0 else 'least'} {bound:.6g}" for sign, bound in sorted(sides))
