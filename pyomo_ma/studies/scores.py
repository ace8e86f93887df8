"""Score a simulated campaign on the noise-free plant. Every run counts, probes included."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.campaign.storage.table import column
from pyomo_ma.numerics.arrays import Array

SCORES = ("runs_to_90", "regret", "violations", "final_gap")
TRACKING = ("loss", "over")
HOURS = ("hours", "hours_to_90", "hours_lost", "hours_over")  # only a dynamic plant has these
SETTLING = 0.2  # the share of the runs that `loss` and `over` leave out
BEATEN = (
    "A run within the limits was better than the case's `optimum`, so the gaps and scores are wrong. "
    "Give the plant's optimal objective, with the sign of the model's."
)
NO_SCALE = (
    "Gaps are shares of the start's loss, and the start failed or has no loss. Give the case another `start`."
)


def optima(history: pd.DataFrame, optimum: Any) -> Array:
    """Each run's own. `optimum` is the case's."""
    return column(history, "true_optimum").to_numpy() if callable(optimum) else np.full(len(history), optimum)


def _shortfalls(history: pd.DataFrame, optimum: Any) -> tuple[Array, float]:
    """By how much each run's cost exceeds its optimum, and the loss of holding the start, which is the gaps' unit."""
    best = optima(history, optimum)
    shortfalls = history.attrs["sense"] * (column(history, "true_objective").to_numpy() - best)
    return shortfalls, history.attrs.get("start_loss", abs(history.attrs["start_objective"] - best[0]))


def gaps(history: pd.DataFrame, optimum: Any) -> pd.Series:
    """(cost - optimal cost) / (cost at the start - optimal cost), at least 0. A failed run has a gap of 1."""
    shortfalls, at_start = _shortfalls(history, optimum)
    with np.errstate(divide="ignore", invalid="ignore"):  # the start may be the optimum
        gap = np.where(shortfalls <= 0, 0.0, shortfalls / at_start)
    return pd.Series(np.where(np.isnan(shortfalls), 1.0, gap), index=history.index)


def doubt(history: pd.DataFrame, optimum: Any) -> str | None:
    """Why the scores mean nothing, if that is so. An optimum may be rounded by a hundredth of the start's loss."""
    shortfalls, at_start = _shortfalls(history, optimum)
    if not at_start > 1e-9 * abs(optima(history, optimum)[0]):
        return NO_SCALE
    beats = shortfalls < -0.01 * at_start
    for name in history.attrs["limits"]:
        beats &= column(history, f"true_excess[{name}]").to_numpy() <= 0
    return BEATEN if beats.any() else None


def tracking(history: pd.DataFrame, optimum: Any) -> dict[str, float]:
    """How well the plant is kept at its optimum once it has been found.

    `loss` is the summed shortfall as a share of the summed optimal objective, all of which a failed run loses.
    `over` is the share of the runs that violate a limit.
    """
    first = int(SETTLING * len(history))
    sizes = np.abs(optima(history, optimum))[first:]
    shortfalls = np.maximum(_shortfalls(history, optimum)[0][first:], 0.0)
    lost = np.where(np.isnan(shortfalls), sizes, shortfalls).sum()
    return {
        "loss": float(lost / sizes.sum()) if sizes.any() else math.nan,
        "over": float(column(history, "violation")[first:].mean()),
    }


def scores(history: pd.DataFrame, optimum: Any) -> dict[str, float]:
    """`runs_to_90` is infinite if no run had a gap of at most 0.1 without a violation."""
    gap, violation = gaps(history, optimum).to_numpy(), column(history, "violation").to_numpy()
    reached = ((gap <= 0.1) & ~violation).nonzero()[0]
    return {
        "runs_to_90": float(reached[0] + 1) if len(reached) else math.inf,
        "regret": float(gap.sum()),
        "violations": int(violation.sum()),
        "final_gap": float(gap[-10:].mean()),
    }


def in_hours(history: pd.DataFrame, optimum: Any) -> dict[str, float]:
    """Return the scores in plant time, from the samples of a dynamic plant. For any other plant there are none.

    `hours_lost` is the shortfall summed over time, in hours of the loss at the start. It includes the transients, but
    credits nothing above the optimum while a limit is violated. `hours_to_90` is when the run `runs_to_90` began.
    """
    if "samples" not in history.attrs:
        return {}
    samples = pd.DataFrame(history.attrs["samples"]).astype({"trial": int, "violation": bool})
    hours, is_over = samples["hours"].to_numpy(), samples["violation"].to_numpy()
    best = optima(history, optimum)[samples["trial"] - 1]
    lost = (
        history.attrs["sense"] * (samples["objective"].to_numpy() - best) / _shortfalls(history, optimum)[1]
    )
    reached = scores(history, optimum)["runs_to_90"]
    return {
        "hours": float(hours.sum()),
        "hours_to_90": float(hours[samples["trial"] < reached].sum()) if math.isfinite(reached) else math.inf,
        "hours_lost": float(hours @ np.nan_to_num(np.where(is_over, np.maximum(lost, 0.0), lost), nan=1.0)),
        "hours_over": float(hours[is_over].sum()),
    }
