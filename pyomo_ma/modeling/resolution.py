"""Read the option `resolution`, which names the set points that the plant takes only in multiples of a step."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from pyomo_ma.labels import Label, Labels
from pyomo_ma.modeling import declaration as read

# Relative. A grid step exactly as long as the trust region's radius is allowed, however the division rounds.
RADIUS_ROUNDING = 1e-12
# In grid steps. It lets a bound of 0.3 count as a multiple of 0.1, although 0.3 / 0.1 is just below 3.
GRID_ROUNDING = 1e-9


def grid_ends(low: Any, high: Any, step: Any) -> tuple[Any, Any]:
    """Return the smallest and the largest whole number k for which `low <= k * step <= high`, as floats.

    The arguments are numbers, or arrays of one shape, in the same units. `step` is positive.
    """
    return np.ceil(low / step - GRID_ROUNDING), np.floor(high / step + GRID_ROUNDING)


def read_resolution(
    block: Any, spec: Any, inputs: Sequence[read.Ranged], labels: Labels
) -> list[tuple[Any, float]]:
    """Return `(input, step)` for each input that has a grid, with the step in the user's unit.

    Args:
        block: The model or sub-block in which names are looked up.
        spec: None, `{input name: step}`, or a list of `(input, step)`, since a Var cannot be the key of a dict.
            A step may carry units.
        inputs: All inputs with their ranges. A range must hold at least two multiples of its step.
        labels: They give the user's units.
    """
    ranges = {id(item.component): read.range_of(item) for item in inputs}
    found = []
    for target, given in read.pairs_of(spec, "resolution", "input", "step"):
        for data in read.components(block, target, "resolution"):
            if id(data) not in ranges:
                raise ValueError(f"resolution: {data.name} is not an input. Leave it out.")
            label = labels[data.name]
            step = _read_step(given, data, label)
            low, high = map(label.shown, ranges[id(data)])
            first, last = grid_ends(low, high, step)
            if not first < last:
                raise ValueError(
                    f"resolution: the bounds of {label.name} hold fewer than two multiples of {step:g}. Widen them."
                )
            found.append((data, step))
    read.refuse_repeats([data for data, _ in found], "resolution")
    return found


def _read_step(given: Any, data: Any, label: Label) -> float:
    """Return the step that was given for the input `data`, as a positive number in the unit of its label."""
    step = None
    if isinstance(given, Real):
        step = float(given)
    elif hasattr(given, "is_potentially_variable"):  # a Pyomo expression, which is in the model's units
        step = label.of_changes.shown(read.number(read.as_bound(given, data, "resolution"), data) or 0.0)
    if step is None or not 0 < step < math.inf:
        raise ValueError(f"resolution: the step of {label.name} must be a positive number, not {given!r}.")
    return step


def require_steps_within_radius(
    inputs: Sequence[read.Ranged], options: Mapping[str, Any], labels: Labels
) -> None:
    """Raise a ValueError if an input's grid step is longer than the trust region allows.

    Args:
        inputs: All inputs with their ranges.
        options: The transformation's options, with `resolution` as `read_resolution` returns it.
        labels: They give the units of the steps.
    """
    ranges = {id(item.component): read.range_of(item) for item in inputs}
    radius = options["trust_region"] or math.inf
    for data, step in options["resolution"]:
        low, high = ranges[id(data)]
        unit = high - low if options["scale_inputs"] else 1.0
        scaled_step = labels[data.name].of_changes.in_model(step) / unit
        if scaled_step > radius * (1 + RADIUS_ROUNDING):
            raise ValueError(
                f"resolution: one step of {labels[data.name].name} is longer than the trust region, so it could never "
                f"move. Give a trust_region of at least {scaled_step:.4g}."
            )
