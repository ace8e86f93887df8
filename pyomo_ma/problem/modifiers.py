"""The modifiers: a correction of the model that is linear in the inputs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_ma.numerics.arrays import Array


@dataclass(frozen=True)
class Modifiers:
    """A correction of the model: plant - model = zeroth_order + first_order @ (inputs - center).

    Everything is in the model's units, and the rows follow `CompiledModel.modified`.

    Attributes:
        center: The inputs at which the correction was found; shape (inputs,).
        zeroth_order: The mismatch there; shape (modified,).
        first_order: Its slopes; shape (modified, inputs).
        curvature: If given, (inputs - center)' curvature (inputs - center) / 2 is added to the cost.
        extra: A nonlinear correction for the Pyomo block. It maps the expressions `inputs - center` to one
            expression for each row.
    """

    center: Array
    zeroth_order: Array
    first_order: Array
    curvature: Array | None = None
    extra: Callable[[Sequence[Any]], Sequence[Any]] | None = None

    def at(self, inputs: Array) -> Array:
        """Return the linear correction at these inputs; shape (modified,)."""
        return self.zeroth_order + self.first_order @ (inputs - self.center)
