"""Read the noise, measurements and disturbances that a user hands to a campaign. Bad ones raise ValueError."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.validation import is_finite, read_values

logger = logging.getLogger(__name__)

NO_VALUE = 1e30  # nothing that a plant measures is so large in any unit, but a failed sensor's code may be


def read_noise(names: Sequence[str], given: Mapping[str, float] | float | None) -> list[float] | float | None:
    """Return a campaign's `noise` in the form that its header stores.

    Args:
        names: The names of the outputs.
        given: `{output name: standard deviation}`, one fraction of every measured value, or None for unknown.

    Returns:
        For a dict, a standard deviation for each output, with 0 for those left out. A fraction or None stays so.
    """
    if given is None:
        return None
    if is_finite(given):
        levels = np.array(given, dtype=float)
    else:
        levels = read_values("noise", given, names, [0.0] * len(names))
    _refuse_negative(levels, given)
    return levels.tolist()


def read_outputs(what: str, given: Any, names: Sequence[str]) -> Array:
    """Return `{output name: value}` as an array in the order of `names`, with NaN for a value of None.

    Every name must be given. `what` begins the message of an error, to say which argument or row is wrong. A value
    of `NO_VALUE` or more in size is NaN too, with a warning.
    """
    values = read_values(what, given, names, optional=True)
    for j in np.flatnonzero(np.abs(values) >= NO_VALUE).tolist():
        logger.warning(
            "%s: %s is %g, which is taken for a missing value. Amend it if you can.",
            what,
            names[j],
            values[j],
        )
    return without_codes(values)


def without_codes(outputs: Array) -> Array:
    """Return the outputs with NaN for each value that is too large to have been measured."""
    return np.where(np.abs(outputs) >= NO_VALUE, np.nan, outputs)


def read_run_noise(given: Mapping[str, float] | float | None, names: Sequence[str], outputs: Array) -> Array:
    """Return one run's standard deviations in the outputs' units, with NaN where the campaign's noise holds.

    Args:
        given: `{output name: standard deviation}` for some outputs, one fraction of the measured values, or None.
        names: The names of the outputs.
        outputs: The run's measurements, to which a fraction applies; shape (outputs,).
    """
    if given is None:
        return np.full(len(names), np.nan)
    if is_finite(given):
        levels = np.array(given, dtype=float) * np.abs(outputs)
    else:
        levels = read_values("noise", given, names, [np.nan] * len(names), optional=True)
    _refuse_negative(levels, given)
    return levels


def _refuse_negative(levels: Array, given: object) -> None:
    if (levels < 0).any():
        raise ValueError(f"noise: a standard deviation cannot be negative, as in {given!r}.")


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
