"""The block compiled: which column and row of the compiled function is which."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ma.modeling.block import follow_ranges, original_bounds
from pyomo_ma.modeling.declaration import expression_of
from pyomo_ma.modeling.structure import has_sides
from pyomo_ma.nlp.branch import Bounds
from pyomo_ma.nlp.compiled import Compiled, Submatrix, bounds_of, guess_for
from pyomo_ma.nlp.expressions import LeafReader, residual
from pyomo_ma.nlp.external import borrowed
from pyomo_ma.nlp.pyomo_private import (
    given_bounds,
    stored_value,
)
from pyomo_ma.nlp.square import SquareSystem
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.solve.region import constraint_rows


@dataclass(frozen=True)
class Limit:
    """One side of a plant limit. Its value is sign * (body - bound), which is at most 0 when it is met."""

    name: str
    sign: int
    bound: float

    def __str__(self) -> str:
        return f"{self.name} {'<=' if self.sign > 0 else '>='} {self.bound:g}"


def limits_of(block: Any) -> list[Limit]:
    rows = constraint_rows(list(block.limits.values()))
    return [Limit(constraint.index(), sign, bound) for constraint, sign, _, bound in rows]


def keys_of(names: Iterable[str]) -> Array:
    """Eight bytes for each name. A flowsheet's names are ten times as long, and a store writes them at every ask."""
    return np.frombuffer(b"".join(blake2b(name.encode(), digest_size=8).digest() for name in names), "<u8")


@dataclass(frozen=True, eq=False)
class VariableBounds:
    """The bounds of the variables under some conditions. They are infinite where there is none.

    Attributes:
        lower: The lower bound of each of the layout's `variables` in the modified problem.
        upper: The upper bound.
        declared: The states' bounds as the user wrote them. They tell the physical root of the model from others.
        physical: The same without the plant's limits, which the uncorrected model may well exceed.
    """

    lower: Array
    upper: Array
    declared: Bounds
    physical: Bounds

    def equals(self, other: VariableBounds) -> bool:
        return np.array_equal(self.lower, other.lower) and np.array_equal(self.upper, other.upper)


class _Numbering:
    def __init__(self) -> None:
        self.items: list[Any] = []

    def add(self, items: Any) -> Array:
        first = len(self.items)
        self.items += items
        return np.arange(first, len(self.items))


class Layout:
    """The block written once, with the Params that a scheme changes turned into columns.

    So are the disturbances, followed by the `conditions`: other constants that earlier runs had other values of.
    `implied` constants stand in for uncertain parameters, but stay among the `constants`.
    """

    def __init__(self, block: Any, conditions: Sequence[Any] = (), implied: Sequence[Any] = ()) -> None:
        self.block, self.structure = block, block.declaration.structure
        structure, columns, rows = self.structure, _Numbering(), _Numbering()
        self.inputs = columns.add(structure.inputs)
        self.states = columns.add(structure.states)
        self.corrected = columns.add(block.corrected.values())
        self.carried = columns.add(block.carried.values())
        self.variables = np.arange(len(columns.items))
        self.parameters = columns.add([*(item.component for item in structure.uncertain), *implied])
        self.disturbances = columns.add([*(item.component for item in structure.disturbances), *conditions])
        self.zeroth_order = columns.add(block.zeroth_order.values())
        self.first_order = columns.add(block.first_order.values()).reshape(-1, len(self.inputs))
        self.center = columns.add(block.center.values())
        self.radius = columns.add([block.radius])

        self.disturbed = [columns.items[j] for j in self.disturbances]
        self._reader = LeafReader({id(term) for term in [*block.extra.values(), block.curvature]})
        self._steadily_bounded = [
            var for var in structure.inputs if not self._is_disturbed(*given_bounds(var))
        ]
        follow_ranges(block, self._steadily_bounded)

        for constraint in [*block.limits.values(), *structure.input_constraints]:
            has_sides(
                constraint, *constraint.to_bounded_expression()[::2]
            )  # a Param may have become infinite
        limits = constraint_rows(list(block.limits.values()))
        known = constraint_rows(structure.input_constraints)
        self.limits = limits_of(block)
        self.known = [(constraint.name, sign) for constraint, sign, _, _ in known]
        self.sense = 1 if structure.objective.is_minimizing() else -1
        self.model_rows = rows.add(map(residual, structure.equations))
        self.correction_rows = rows.add(map(residual, block.correction.values()))
        self.accounting_rows = rows.add(map(residual, block.accounting.values()))
        self.equation_rows = np.arange(len(rows.items))
        self.output_rows = rows.add(map(expression_of, structure.outputs))
        self.function_rows = rows.add([self.sense * block.objective.expr, *(row for _, _, row, _ in limits)])
        self.input_constraint_rows = rows.add(row for _, _, row, _ in known)
        self.trust_row = rows.add([block.trust_region.body - block.radius**2])

        self.columns, self.rows = columns.items, rows.items
        added = {id(term): 0.0 for term in [*block.extra.values(), block.curvature]}
        self.added_terms = added
        self.compiled = compiled = Compiled(self.columns, self.rows, added)
        self.model = SquareSystem(compiled, self.model_rows, self.states)
        self.accounting = SquareSystem(compiled, self.accounting_rows, self.carried)
        self.whole = SquareSystem(compiled, self.equation_rows, self.variables[len(self.inputs) :])

        self.free = np.concatenate([self.inputs, self.parameters])
        self.model_by_free = Submatrix(compiled, self.model_rows, self.free)
        self.outputs_by_free = Submatrix(compiled, self.output_rows, self.free)
        self.outputs_by_states = Submatrix(compiled, self.output_rows, self.states)
        downstream = np.concatenate([self.function_rows, self.accounting_rows])
        self.downstream_by_free = Submatrix(compiled, downstream, self.free)
        self.downstream_by_states = Submatrix(compiled, downstream, self.states)
        self.downstream_by_corrected = Submatrix(compiled, downstream, self.corrected)
        self.functions_by_carried = Submatrix(compiled, self.function_rows, self.carried)
        self.known_by_inputs = Submatrix(compiled, self.input_constraint_rows, self.inputs)
        position = {id(var): j for var, j in zip(structure.states, self.states)}
        self.twins = np.array([position[id(var)] for var in structure.carried], dtype=int)

        self.blank = np.zeros(len(self.columns))  # all modifiers zero
        self.blank[self.parameters] = [pyo.value(self.columns[j]) for j in self.parameters]
        self.blank[self.disturbances] = [pyo.value(component) for component in self.disturbed]
        self.blank[self.radius] = 1.0
        self._find_constants(implied)
        self._released = self._released_bounds()
        self.values = self.current_values()

    def _find_constants(self, implied: Sequence[Any]) -> None:
        variables = self.columns[: len(self.variables)]
        bounds = [bound for var in variables for bound in given_bounds(var)]
        leaves = self._reader.read(*self.rows, *bounds)
        columns = set(map(id, self.columns)) - set(map(id, implied))
        self.constants = [
            c for key, c in (leaves.parameters | leaves.variables).items() if key not in columns
        ]
        self.has_disturbed_bounds = bool(self.disturbed) and self._is_disturbed(*bounds)

    def _is_disturbed(self, *expressions: Any) -> bool:
        found = self._reader.read(*expressions)
        return any(id(c) in found.parameters or id(c) in found.variables for c in self.disturbed)

    def current_values(self) -> list[float]:
        """What the user may change between two asks, at the cost of compiling: prices, fixed Vars and bounds."""
        uncertain = [item.component for item in self.structure.uncertain]
        bounds = [bound for var in self._steadily_bounded for bound in var.bounds]
        return [*map(stored_value, self.constants), *map(stored_value, uncertain), *bounds]

    def bounds_at(self, condition_values: Array) -> VariableBounds:
        """Return the variables' bounds as they are on the Pyomo model now, under these conditions."""
        lent = self.disturbed if self.has_disturbed_bounds else []
        with borrowed(lent, condition_values):
            lower, upper = bounds_of(self.columns[: len(self.variables)])
        kept = Bounds(lower[self.states], upper[self.states])
        return VariableBounds(lower, upper, kept & self._released, kept & self._released.physical)

    def _released_bounds(self) -> Bounds:
        """Those that the transformation has moved from the states to their corrected values."""
        released = {id(var): bounds for var, bounds in original_bounds(self.block.declaration)}
        pairs = [released.get(id(var), (-np.inf, np.inf)) for var in self.structure.states]
        return Bounds(*np.array(pairs, dtype=float).reshape(-1, 2).T)

    @cached_property
    def variable_keys(self) -> Array:
        """A number for the name of each input and state."""
        return keys_of(var.name for var in self.columns[: len(self.inputs) + len(self.states)])

    def guess(self, condition_values: Array, bounds: VariableBounds) -> Array:
        """Return the vector z with the Pyomo model's own values, these conditions, and all modifiers zero."""
        z = self.blank.copy()
        z[self.disturbances] = condition_values
        z[self.variables] = guess_for(self.columns[: len(self.variables)])
        z[self.inputs] = np.clip(z[self.inputs], bounds.lower[self.inputs], bounds.upper[self.inputs])
        return z
