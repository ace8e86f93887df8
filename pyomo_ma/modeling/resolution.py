"""Read the option `resolution`, which names the set points that the plant takes only in multiples of a step."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from pyomo_ma.modeling import declaration as read

# Relative. A grid step exactly as long as the trust region's radius is allowed, however the division rounds.
RADIUS_ROUNDING = 1e-12


def read_resolution(block: Any, spec: Any, inputs: Sequence[read.Ranged]) -> list[tuple[Any, float]]:
    """Return `(input, step)` for each input that has a grid, with the step in the input's own units.

    Args:
        block: The model or sub-block in which names are looked up.
        spec: None, `{input name: step}`, or a list of `(input, step)`, since a Var cannot be the key of a dict.
            A step may carry units.
        inputs: All inputs with their ranges. A range must hold at least two multiples of its step.
    """
    ranges = {id(item.component): read.range_of(item) for item in inputs}
    found = []
    for target, given in read.pairs_of(spec, "resolution", "input", "step"):
        for data in read.components(block, target, "resolution"):
            if id(data) not in ranges:
                raise ValueError(f"resolution: {data.name} is not an input. Leave it out.")
            step = _read_step(given, data)
            low, high = ranges[id(data)]
            first, last = read.grid_ends(low, high, step)
            if not first < last:
                raise ValueError(
                    f"resolution: the bounds of {data.name} hold fewer than two multiples of {step:g}. Widen them."
                )
            found.append((data, step))
    read.refuse_repeats([data for data, _ in found], "resolution")
    return found


def _read_step(given: Any, data: Any) -> float:
    """Return the step that was given for the input `data`, as a positive number in that input's units."""
    step = None
    if isinstance(given, Real) or hasattr(given, "is_potentially_variable"):  # a number or a Pyomo expression
        step = read.number(read.as_bound(given, data, "resolution"), data)
    if step is None or not 0 < step < math.inf:
        raise ValueError(f"resolution: the step of {data.name} must be a positive number, not {given!r}.")
    return step


def require_steps_within_radius(inputs: Sequence[read.Ranged], options: Mapping[str, Any]) -> None:
    """Raise a ValueError if an input's grid step is longer than the trust region allows.

    Args:
        inputs: All inputs with their ranges.
        options: The transformation's options, with `resolution` as `read_resolution` returns it.
    """
    ranges = {id(item.component): read.range_of(item) for item in inputs}
    radius = options["trust_region"] or math.inf
    for data, step in options["resolution"]:
        low, high = ranges[id(data)]
        scaled_step = step / (high - low) if options["scale_inputs"] else step
        if scaled_step > radius * (1 + RADIUS_ROUNDING):
            raise ValueError(
                f"resolution: one step of {data.name} is longer than the trust region, so it could never move. "
                f"Give a trust_region of at least {scaled_step:.4g}."
            )
