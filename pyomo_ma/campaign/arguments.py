"""Read the noise, measurements and disturbances that a user hands to a campaign. Bad ones raise ValueError."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_ma.modeling.naming import Named
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.problem import Problem
from pyomo_ma.validation import is_finite, read_values

logger = logging.getLogger(__name__)

NO_VALUE = 1e30  # nothing that a plant measures is so large in any unit, but a failed sensor's code may be


def read_noise(outputs: Named, given: Mapping[str, float] | float | None) -> list[float] | float | None:
    """Return a campaign's `noise` in the form that its header stores.

    Args:
        outputs: The measured quantities.
        given: `{output name: standard deviation}`, one fraction of every measured value, or None for unknown.

    Returns:
        For a dict, a standard deviation for each output in the model's units, with 0 for those left out. A fraction or
        None stays so.
    """
    if given is None:
        return None
    if is_finite(given):
        levels = np.array(given, dtype=float)
    else:
        levels = outputs.changes.read("noise", given, [0.0] * len(outputs.labels), may_share=True)
    _refuse_negative(levels, given)
    return levels.tolist()


def read_outputs(what: str, given: Any, outputs: Named) -> Array:
    """Return `{output name: value}` as an array in the model's units, with NaN for a value of None.

    Every name must be given. `what` begins the message of an error, to say which argument or row is wrong. A value
    of `NO_VALUE` or more in size is NaN too, with a warning.
    """
    values = read_values(what, outputs.keyed(what, given), outputs.keys, optional=True)
    for j in np.flatnonzero(np.abs(values) >= NO_VALUE).tolist():
        logger.warning(
            "%s: %s is %g, which is taken for a missing value. Amend it if you can.",
            what,
            outputs.keys[j],
            values[j],
        )
    return outputs.in_model(without_codes(values))


def without_codes(outputs: Array) -> Array:
    """Return the outputs with NaN for each value that is too large to have been measured."""
    return np.where(np.abs(outputs) >= NO_VALUE, np.nan, outputs)


def read_run_noise(given: Mapping[str, float] | float | None, outputs: Named, measured: Array) -> Array:
    """Return one run's standard deviations in the model's units, with NaN where the campaign's noise holds.

    Args:
        given: `{output name: standard deviation}` for some outputs, one fraction of the measured values, or None.
        outputs: The measured quantities.
        measured: The run's measurements, to which a fraction applies; shape (outputs,).
    """
    if given is None:
        return np.full(len(measured), np.nan)
    if is_finite(given):
        levels = np.array(given, dtype=float) * np.abs(measured)
    else:
        levels = outputs.changes.read("noise", given, [np.nan] * len(measured), optional=True, may_share=True)
    _refuse_negative(levels, given)
    return levels


def _refuse_negative(levels: Array, given: object) -> None:
    if (levels < 0).any():
        raise ValueError(f"noise: a standard deviation cannot be negative, as in {given!r}.")


def read_disturbances(given: Any, problem: Problem) -> dict[str, float]:
    """Return the values that a user gives for some disturbances, in the model's names and units."""
    names = problem.disturbances
    if given is None:
        return {}
    if not names and len(given):
        raise ValueError(
            "disturbances: the model declares none. Add disturbances=[(param, low, high), ...] to the transformation."
        )
    values = problem.named(names).read("disturbances", given, [np.nan] * len(names))
    return {name: value for name, value in zip(names, values.tolist()) if not np.isnan(value)}
