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

JUST_INSIDE = 1e-8  # of an input's range: enough to open a shut stream, and too little to change a result
NO_FLOW = 1e-10  # in the model's units: a smaller state may be the flow of a shut stream


@dataclass(frozen=True)
class Functions:
    """The cost and limits at a point, with their derivatives. All are in the model's units.

    An *offset* is a correction that is added to one of the model's outputs. In what `CompiledModel.corrected` returns,
    it is added to one of the `modified` quantities.

    Attributes:
        values: The cost, which is minimized, and then the limits, which are met at or below 0; shape (1 + limits,).
        by_inputs: Their slopes by the inputs at constant offsets; shape (1 + limits, inputs).
        by_parameters: Those by the uncertain parameters at constant offsets; shape (1 + limits, parameters).
        by_offsets: Those by the offsets; shape (1 + limits, offsets).
    """

    values: Array
    by_inputs: Array
    by_parameters: Array
    by_offsets: Array


class Point:
    """The uncorrected model solved at some inputs. Derivatives are exact, and computed when first used.

    Attributes:
        layout: The compiled equations.
        z: The values of all the layout's columns, in which the states solve the model's equations.
        inputs: The set points, in the model's units; shape (inputs,).
        parameters: The values of the uncertain parameters; shape (parameters,).
        is_washed_out: Whether a state has died out. Every path from here keeps it at zero, so none may start here.
    """

    def __init__(self, layout: Layout, z: Array, is_washed_out: bool = False) -> None:
        self.layout = layout
        self.z = z
        self.inputs = z[layout.inputs]
        self.parameters = z[layout.parameters]
        self.is_washed_out = is_washed_out

    @property
    def conditions(self) -> Array:
        """The values of the disturbances and of the other conditions under which it was solved."""
        return self.z[self.layout.disturbances]

    @cached_property
    def outputs(self) -> Array:
        """The uncorrected model's outputs; shape (outputs,)."""
        return self.layout.compiled.values(self.z)[self.layout.output_rows]

    @cached_property
    def jacobian(self) -> Array:
        """The sparse entries of the compiled function's Jacobian, from which a `Submatrix` takes its part."""
        return self.layout.compiled.jacobian(self.z)

    @cached_property
    def factor(self) -> Factor:
        """The LU factorization of the Jacobian of the model's equations by the states."""
        return self.layout.model.factor(self.z, self.jacobian)

    @cached_property
    def states_by_free(self) -> Array:
        """The slopes of the states, by the implicit function theorem; shape (states, inputs + parameters)."""
        return -self.factor.solve(self.layout.model_by_free.dense(self.jacobian))

    @cached_property
    def outputs_by_free(self) -> Array:
        """The slopes of the outputs, with the states following; shape (outputs, inputs + parameters)."""
        direct = self.layout.outputs_by_free.dense(self.jacobian)
        return direct + self.layout.outputs_by_states.matrix(self.jacobian) @ self.states_by_free

    @cached_property
    def uncorrected(self) -> Functions:
        """The `functions` for the model's own outputs. Its arrays are shared, and must not be changed."""
        return self.functions(self.outputs)

    def measured(self, outputs: Array) -> Array:
        """Return a copy of z with `outputs` as the corrected outputs, and the carried copies computed from them.

        `outputs` are the plant's measurements, or the model's outputs plus offsets; shape (outputs,).
        """
        layout = self.layout
        z = self.z.copy()
        z[layout.corrected] = outputs
        z[layout.carried] = z[layout.twins]
        if not len(layout.carried):
            return z
        try:
            return layout.accounting.newton(z)
        except SolveError:
            # With the model's own outputs the twins solve the accounting, so a continuation can start there.
            solved = z.copy()
            solved[layout.corrected] = self.outputs
            return layout.accounting.follow(solved, z)

    def values(self, outputs: Array) -> Array:
        """Return the cost and limits with `outputs` in place of the model's; shape (1 + limits,)."""
        return self.layout.compiled.values(self.measured(outputs))[self.layout.function_rows]

    def functions(self, outputs: Array) -> Functions:
        """Return the `values` for these outputs with their derivatives. The offsets are `outputs - self.outputs`."""
        layout = self.layout
        z = self.measured(outputs)
        jacobian = layout.compiled.jacobian(z)

        # Differentiate the cost, the limits and the accounting by the free columns and by the corrected outputs.
        by_free = layout.downstream_by_free.dense(jacobian)
        if len(layout.downstream_by_states.entries):
            by_free += layout.downstream_by_states.matrix(jacobian) @ self.states_by_free
        partials = np.hstack([by_free, layout.downstream_by_corrected.dense(jacobian)])

        # Eliminate the carried copies, by the implicit function theorem.
        partials, accounting = np.split(partials, [len(layout.function_rows)])
        if len(accounting):
            carried = layout.accounting.factor(z, jacobian).solve(accounting)
            partials = partials - layout.functions_by_carried.matrix(jacobian) @ carried

        # At constant offsets, the corrected outputs move as the model's do.
        by_outputs = partials[:, len(layout.free) :]
        by_free = partials[:, : len(layout.free)] + by_outputs @ self.outputs_by_free
        values = layout.compiled.values(z)[layout.function_rows]
        n_inputs = len(layout.inputs)
        return Functions(values, by_free[:, :n_inputs], by_free[:, n_inputs:], by_outputs)


def point_at(layout: Layout, z: Array, bounds: VariableBounds) -> Point:
    """Return the point for a vector z that solves the model's equations.

    An input on one of its `bounds` can shut a stream, whose composition is then undetermined, and with it the gain
    from opening it. In that case the states are taken from just inside the bound, and the point keeps the given inputs.
    """
    point = Point(layout, z)
    low, high = bounds.lower[layout.inputs], bounds.upper[layout.inputs]
    margin = JUST_INSIDE * (high - low)
    inside = np.clip(point.inputs, low + margin, high - margin)
    moved = np.abs(inside - point.inputs)
    on_bound = (moved > 0) & (moved <= 2 * margin)
    if on_bound.any() and (np.abs(z[layout.states]) < NO_FLOW).any():
        with suppress(SolveError):
            if point.factor.singular:
                target = z.copy()
                target[layout.inputs[on_bound]] = inside[on_bound]
                opened = Point(layout, layout.model.newton(target))
                opened.inputs = point.inputs
                return opened
    return point
