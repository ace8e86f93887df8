"""Evaluate any Vars and Expressions of the model at corrected outputs, as the block does the cost and the limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ma.errors import SolveError
from pyomo_ma.modeling.building import corrected_in_place
from pyomo_ma.modeling.conversions import StepFinder
from pyomo_ma.modeling.declaration import components, expression_of, is_inside
from pyomo_ma.modeling.flow import InformationFlow, flow_of
from pyomo_ma.modeling.set_points import SetPoint
from pyomo_ma.nlp.compiled import Compiled, Submatrix
from pyomo_ma.nlp.expressions import LeafReader, Substitution, residual
from pyomo_ma.nlp.square import SquareSystem
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.layout import Layout
from pyomo_ma.problem.point import Point
from pyomo_ma.validation import listing

# Of its own level: a term that the inputs hardly move is still not known better than this without a measurement.
LEAST_UNCHECKED = 0.02


@dataclass(frozen=True)
class QuantityValues:
    """Some quantities at one point, each in its own units.

    Attributes:
        values: The quantities at the corrected outputs; shape (quantities,).
        by_offsets: Their slopes by the outputs' offsets; shape (quantities, outputs).
        by_parameters: Their slopes by the parameters, with the corrected outputs held fixed;
            shape (quantities, parameters).
        unchecked: The size of the part that rests on equations which no measurement checks; shape (quantities,).
            It is the root sum of squares of the effects, over one range of the inputs, of each uncorrected state
            that is not exact, each carried equation with coefficients, and the own formula if that has any.
    """

    values: Array
    by_offsets: Array
    by_parameters: Array
    unchecked: Array


def quantities_of(problem: Evaluator, spec: Any) -> Quantities:
    """Compile some quantities of the transformed model, which is not changed.

    Args:
        problem: The compiled model. The result serves for the points of its layout alone.
        spec: Vars, named Expressions, the objective or inequalities, in any spelling that `outputs` takes. An
            inequality stands for its body. A quantity that is named twice is taken once.

    Raises:
        ValueError: If a component is of another kind or another model, or holds a Var that no equation determines.
    """
    layout = problem.layout
    found = {id(data): data for data in components(problem.block.parent_block(), spec, "also")}
    columns = set(map(id, layout.columns[: len(layout.inputs) + len(layout.states)]))
    reader = LeafReader()
    for data in found.values():
        if id(data) not in columns and (data.model() is not problem.root or is_inside(data, problem.block)):
            raise ValueError(
                f"also: {data.name} is not part of the campaign's own model. For a copy of the model, use names "
                "or the copy's own components."
            )
        is_inequality = data.ctype is pyo.Constraint and not data.equality
        if not (is_inequality or data.ctype in (pyo.Var, pyo.Param, pyo.Expression, pyo.Objective)):
            raise ValueError(
                f"also: {data.name} has no value to predict. Name a Var, an Expression, the objective or an "
                "inequality."
            )
        variables = reader.read(expression_of(data)).variables
        if loose := [
            v for key, v in variables.items() if key not in columns and (not v.fixed or v.value is None)
        ]:
            raise ValueError(
                f"also: no equation determines {listing(loose)}. Give the model an equation for it before the "
                "transformation. In IDAES, that takes reading a property that is built on demand."
            )
    return Quantities(layout, list(found.values()), problem.region.span)


class Quantities:
    """Quantities of the model as functions of a solved point and of corrections to its outputs.

    The block has second copies of only those carried states that the cost and the limits need. Here each carried
    state that a quantity needs is solved for in its own column of z.

    Args:
        layout: The compiled equations.
        quantities: The Pyomo components, as `quantities_of` has checked them.
        span: The width of each input's range; shape (inputs,).

    Attributes:
        names: The name of each quantity.
    """

    def __init__(self, layout: Layout, quantities: Sequence[Any], span: Array) -> None:
        self.names = [quantity.name for quantity in quantities]
        self._layout = layout
        self._span = span
        flow = flow_of(layout.structure)
        traces = [flow.trace(quantity) for quantity in quantities]
        carried = sorted({i for trace in traces for i in trace.carried})
        self._carried = np.array(carried, dtype=int)  # these number the states, and not the columns
        self._compile(quantities)

        # What is unchecked in each quantity: masks of shape (quantities, states) and (quantities,).
        self._is_unchecked = np.zeros((len(quantities), len(layout.states)), dtype=bool)
        for mask, trace in zip(self._is_unchecked, traces):
            mask[
                [i for i in flow.square.state_numbers(map(id, trace.uncorrected)) if i not in flow.exact]
            ] = True
            mask[[i for i in trace.carried if flow.equation_has_coefficients(i)]] = True
        self._has_own_coefficients = np.array(
            [_has_own_coefficients(flow, q) for q in quantities], dtype=bool
        )

    def _compile(self, quantities: Sequence[Any]) -> None:
        """Compile the equations of the carried states and then the quantities, written in the corrected outputs."""
        layout, structure = self._layout, self._layout.structure
        replacements = corrected_in_place(layout.block)
        # An Expression that was added after the transformation still holds the Params that are inputs.
        replacements |= {id(var.parameter): var for var in structure.inputs if isinstance(var, SetPoint)}
        rows = [residual(structure.equations[i]) for i in self._carried]
        rows += [
            quantity if id(quantity) in replacements else expression_of(quantity) for quantity in quantities
        ]
        self._compiled = compiled = Compiled(layout.columns, list(map(Substitution(replacements), rows)))

        equation_rows, self._rows = np.split(np.arange(len(rows)), [len(self._carried)])
        self._accounting = SquareSystem(compiled, equation_rows, layout.states[self._carried])
        all_columns = np.arange(len(layout.columns))
        self._equations_by_all = Submatrix(compiled, equation_rows, all_columns)
        self._quantities_by_all = Submatrix(compiled, self._rows, all_columns)

    def at(self, point: Point, offsets: Array) -> QuantityValues:
        """Return the quantities with the outputs at `point.outputs + offsets`.

        Args:
            point: The model, solved at some inputs and parameters.
            offsets: The corrections of the outputs, in every formulation; shape (outputs,).

        Raises:
            SolveError: If the carried states have no solution for these outputs.
        """
        layout = self._layout
        n_inputs = len(layout.inputs)
        z = self._solved(point, offsets)
        values = self._compiled.values(z)[self._rows]
        slopes, by_states = self._slopes(z)
        by_offsets = slopes[:, layout.corrected]
        by_free = slopes[:, layout.free] + slopes[:, layout.states] @ point.states_by_free

        state_sizes = self._sizes(point.states_by_free[:, :n_inputs], z[layout.states])
        of_states = np.where(self._is_unchecked, by_states * state_sizes, 0.0)
        by_inputs = (by_free + by_offsets @ point.outputs_by_free)[:, :n_inputs]
        of_formula = np.where(self._has_own_coefficients, self._sizes(by_inputs, values), 0.0)
        unchecked = np.hypot(np.linalg.norm(of_states, axis=1), of_formula)
        return QuantityValues(values, by_offsets, by_free[:, n_inputs:], unchecked)

    def _solved(self, point: Point, offsets: Array) -> Array:
        """Return a copy of the point's z with the corrected outputs, and the carried states computed from them."""
        solved = point.z.copy()
        solved[self._layout.corrected] = point.outputs
        target = solved.copy()
        target[self._layout.corrected] += offsets
        try:
            return self._accounting.newton(target) if len(self._carried) else target
        except SolveError:
            return self._accounting.follow(solved, target)

    def _slopes(self, z: Array) -> tuple[Array, Array]:
        """Return the quantities' slopes with the carried states following, by the implicit function theorem.

        Returns:
            The slopes by each column of z, which are 0 for a carried state; shape (quantities, columns). And those
            by an error in each state, which for a carried state is one in its equation; shape (quantities, states).
        """
        jacobian = self._compiled.jacobian(z)
        slopes = self._quantities_by_all.dense(jacobian)
        if not len(self._carried):
            return slopes, slopes[:, self._layout.states]
        carried = self._accounting.unknowns
        factor = self._accounting.factor(z, jacobian)
        adjoints = np.array([factor.solve_transposed(row) for row in slopes[:, carried]])
        equations = self._equations_by_all.matrix(jacobian)
        slopes -= adjoints @ equations
        slopes[:, carried] = 0.0
        by_states = slopes[:, self._layout.states]
        by_states[:, self._carried] = adjoints * equations[:, carried].diagonal()
        return slopes, by_states

    def _sizes(self, by_inputs: Array, levels: Array) -> Array:
        """Return how much each of n terms changes over one range of the inputs, from slopes of shape (n, inputs)."""
        return np.maximum(np.linalg.norm(by_inputs * self._span, axis=1), LEAST_UNCHECKED * np.abs(levels))


def _has_own_coefficients(flow: InformationFlow, quantity: Any) -> bool:
    """Return whether a quantity is not measured, and is given by a formula with coefficients other than units."""
    is_formula = quantity.ctype not in (pyo.Var, pyo.Param) and id(quantity) not in flow.output_of
    if not (is_formula and flow.has_coefficients(expression_of(quantity))):
        return False
    return not any(step.is_unit for step in StepFinder(flow).steps_from(quantity))
