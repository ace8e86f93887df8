"""Check what a user hands to a campaign: names and numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.validation import is_finite, read_values


def read_noise(names: Sequence[str], given: Mapping[str, float] | float | None) -> list[float] | float | None:
    """A standard deviation for each output, one fraction of the measured values, or None for unknown."""
    if given is None:
        return None
    levels = (
        np.array(given, dtype=float)
        if is_finite(given)
        else read_values("noise", given, names, [0.0] * len(names))
    )
    if (levels < 0).any():
        raise ValueError(f"noise: a standard deviation cannot be negative, as in {given!r}.")
    return levels.tolist()


def read_outputs(what: str, given: Any, names: Sequence[str]) -> Array:
    """Measurements, with NaN for each that is given as None."""
    return read_values(what, given, names, optional=True)


def read_run_noise(given: Mapping[str, float] | float | None, names: Sequence[str], outputs: Array) -> Array:
    """One run's standard deviations, with NaN where the campaign's hold."""
    if given is None:
        return np.full(len(names), np.nan)
    if is_finite(given):
        levels = np.array(given, dtype=float) * np.abs(outputs)
    else:
        levels = read_values("noise", given, names, [np.nan] * len(names), optional=True)
    if (levels < 0).any():
        raise ValueError(f"noise: a standard deviation cannot be negative, as in {given!r}.")
    return levels


def read_disturbances(given: Any, names: Sequence[str]) -> dict[str, float]:
    """Return the values that a user gives for some of the declared disturbances, by name. None gives none."""
    if given is None:
        return {}
    if not names and len(given):
        raise ValueError(
            "disturbances: the model declares none. Add disturbances=[(param, low, high), ...] to the transformation."
        )
    values = read_values("disturbances", given, names, [np.nan] * len(names))
    return {name: value for name, value in zip(names, values.tolist()) if not np.isnan(value)}
