"""The model solved at one set of inputs, with its exact derivatives."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.nlp.factor import Factor
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.layout import Layout, VariableBounds

JUST_INSIDE = 1e-8  # of an input's range


@dataclass(frozen=True)
class Functions:
    """The cost that is minimised, then the limits (at most 0 when met), with their derivatives in rows."""

    values: Array
    by_inputs: Array  # at constant offsets
    by_parameters: Array
    by_offsets: Array


class Point:
    """The uncorrected model solved at some inputs. Derivatives are exact, and computed when first used.

    Attributes:
        is_washed_out: Whether a state has died out. Every path from here keeps it at zero, so none may start here.
    """

    def __init__(self, layout: Layout, z: Array, is_washed_out: bool = False) -> None:
        self.is_washed_out = is_washed_out
        self.layout, self.z = layout, z
        self.inputs, self.parameters = z[layout.inputs], z[layout.parameters]

    @property
    def conditions(self) -> Array:
        """The values of the disturbances and of the other conditions under which it was solved."""
        return self.z[self.layout.disturbances]

    @cached_property
    def outputs(self) -> Array:
        return self.layout.compiled.values(self.z)[self.layout.output_rows]

    @cached_property
    def jacobian(self) -> Array:
        return self.layout.compiled.jacobian(self.z)

    @cached_property
    def factor(self) -> Factor:
        return self.layout.model.factor(self.z, self.jacobian)

    @cached_property
    def states_by_free(self) -> Array:
        """Columns: the inputs, then the uncertain parameters."""
        return -self.factor.solve(self.layout.model_by_free.dense(self.jacobian))

    @cached_property
    def outputs_by_free(self) -> Array:
        direct = self.layout.outputs_by_free.dense(self.jacobian)
        return direct + self.layout.outputs_by_states.matrix(self.jacobian) @ self.states_by_free

    def measured(self, outputs: Array) -> Array:
        """The full vector z with `outputs` put in for the model's, and the accounting redone."""
        layout, z = self.layout, self.z.copy()
        z[layout.corrected], z[layout.carried] = outputs, z[layout.twins]
        if not len(layout.carried):
            return z
        try:
            return layout.accounting.newton(z)
        except SolveError:
            solved = z.copy()
            solved[layout.corrected] = self.outputs
            return layout.accounting.follow(solved, z)

    def values(self, outputs: Array) -> Array:
        """The cost and the limits with `outputs` put in."""
        return self.layout.compiled.values(self.measured(outputs))[self.layout.function_rows]

    def functions(self, outputs: Array) -> Functions:
        """The same with derivatives. The offsets are those of the outputs from the model's."""
        layout, z = self.layout, self.measured(outputs)
        jacobian = layout.compiled.jacobian(z)
        by_free = layout.downstream_by_free.dense(jacobian)
        if len(layout.downstream_by_states.entries):
            by_free += layout.downstream_by_states.matrix(jacobian) @ self.states_by_free
        partials = np.hstack([by_free, layout.downstream_by_corrected.dense(jacobian)])
        partials, accounting = np.split(partials, [len(layout.function_rows)])
        if len(accounting):
            carried = layout.accounting.factor(z, jacobian).solve(accounting)
            partials = partials - layout.functions_by_carried.matrix(jacobian) @ carried
        by_outputs = partials[:, len(layout.free) :]
        by_free = partials[:, : len(layout.free)] + by_outputs @ self.outputs_by_free
        values, n = layout.compiled.values(z)[layout.function_rows], len(layout.inputs)
        return Functions(values, by_free[:, :n], by_free[:, n:], by_outputs)


def point_at(layout: Layout, z: Array, bounds: VariableBounds) -> Point:
    """The point for the solution `z`.

    An input on its bound can shut a stream, whose composition is then undetermined, and with it the gain
    from opening it. The states are therefore taken from just inside the bound.
    """
    point, low, high = Point(layout, z), bounds.lower[layout.inputs], bounds.upper[layout.inputs]
    inside = np.clip(point.inputs, low + JUST_INSIDE * (high - low), high - JUST_INSIDE * (high - low))
    moved = np.abs(inside - point.inputs)
    on_bound = (moved > 0) & (moved <= 2 * JUST_INSIDE * (high - low))
    if on_bound.any() and (np.abs(z[layout.states]) < 1e-10).any():
        with suppress(SolveError):
            if point.factor.singular:
                target = z.copy()
                target[layout.inputs[on_bound]] = inside[on_bound]
                opened = Point(layout, layout.model.newton(target))
                opened.inputs = point.inputs
                return opened
    return point
