"""Compile the `ma` block into one vector function r(z), and say what each of its columns and rows stands for."""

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
from pyomo_ma.nlp.pyomo_private import given_bounds, stored_value
from pyomo_ma.nlp.square import SquareSystem
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.solve.region import constraint_rows


@dataclass(frozen=True)
class Limit:
    """One side of a plant limit. Its value is sign * (body - bound), which is at most 0 when it is met.

    Attributes:
        name: The name of the user's inequality or bounded Var.
        sign: It is -1 for a lower bound and 1 for an upper.
        bound: The value of the bound, in the model's units.
    """

    name: str
    sign: int
    bound: float

    @property
    def key(self) -> tuple[str, int]:
        """The name and the sign, which identify the limit whatever its bound."""
        return self.name, self.sign

    def __str__(self) -> str:
        return f"{self.name} {'<=' if self.sign > 0 else '>='} {self.bound:g}"


def limits_of(block: Any) -> list[Limit]:
    """Return each finite side of an `ma` block's limits, with the bound that it has now."""
    rows = constraint_rows(list(block.limits.values()))
    return [Limit(constraint.index(), sign, bound) for constraint, sign, _, bound in rows]


def keys_of(names: Iterable[str]) -> Array:
    """Return a 64-bit hash of each name; shape (names,).

    A store writes the variables' names at every ask, and a flowsheet's are ten times as long as these keys.
    """
    digests = (blake2b(name.encode(), digest_size=8).digest() for name in names)
    return np.frombuffer(b"".join(digests), "<u8")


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
        """Return whether the bounds of the modified problem, `lower` and `upper`, are the same in both."""
        return np.array_equal(self.lower, other.lower) and np.array_equal(self.upper, other.upper)


class _Numbering:
    """A list that is filled group by group, and tells the places that each group has taken."""

    def __init__(self) -> None:
        self.items: list[Any] = []

    def add(self, items: Any) -> Array:
        """Append the items of an iterable, and return their places."""
        first = len(self.items)
        self.items += items
        return np.arange(first, len(self.items))


class Layout:
    """The `ma` block compiled as a function r(z), with the places of its parts in z and in r.

    What changes from one solve to the next is a column of z: the variables, and also the uncertain parameters, the
    conditions and the modifiers. Every other Param and fixed Var is compiled in at its present value. The attributes
    from `inputs` to `twins` are arrays of places in z, and those from `model_rows` to `trust_row` of places in r.

    Args:
        block: The `ma` block. Its ranges of the inputs are brought up to date with their bounds.
        conditions: Params and fixed Vars that are to vary like disturbances, because earlier runs had other values.
        implied: Params and fixed Vars that stand in for uncertain parameters. They still count among the `constants`.

    Attributes:
        block: The `ma` block.
        structure: The role of each of the user's components.
        columns: The Pyomo component of each entry of z.
        rows: The Pyomo expression of each entry of r.
        compiled: The function r(z), with its derivatives.

        inputs: The set points. They come first, so that an input's place in z is its place among the inputs.
        states: The variables that the model's equations determine.
        corrected: The corrected outputs.
        carried: The second copies of the carried states, which are computed from the corrected outputs.
        variables: Those four groups together, which are the variables of the modified problem.
        parameters: The declared uncertain parameters, followed by the `implied` ones.
        disturbances: The declared disturbances, followed by the other `conditions`.
        zeroth_order: The zeroth-order modifiers.
        first_order: The first-order modifiers; shape (quantities that have slopes, inputs).
        center: The inputs at which the modifiers were found.
        radius: The radius of the trust region; shape (1,).
        free: The inputs followed by the parameters. Derivatives are taken by these.
        twins: The state that each of the `carried` columns is a copy of.

        model_rows: The residuals of the user's equations, which determine the states.
        correction_rows: Those of the equations that define the corrected outputs.
        accounting_rows: Those of the equations that determine the carried copies.
        equation_rows: Those three groups together.
        output_rows: The uncorrected outputs.
        function_rows: The modified cost, which is minimized, followed by the value of each of the `limits`.
        input_constraint_rows: The value of each constraint in `known`.
        trust_row: The squared length of the step in scaled inputs, minus the squared radius; shape (1,).

        model: The square system that gives the states.
        accounting: The one that gives the carried copies.
        whole: The one that gives all variables but the inputs.
        model_by_free: The part of the Jacobian with the `model_rows` and the `free` columns.
        outputs_by_free: The part with the `output_rows` and the `free` columns.
        outputs_by_states: The part with the `output_rows` and the `states`.
        downstream_by_free: The part with the `function_rows`, then the `accounting_rows`, and the `free` columns.
        downstream_by_states: The part with those rows and the `states`.
        downstream_by_corrected: The part with those rows and the `corrected` outputs.
        functions_by_carried: The part with the `function_rows` and the `carried` copies.
        known_by_inputs: The part with the `input_constraint_rows` and the `inputs`.

        sense: It is 1 if the objective is minimized, and -1 if it is maximized.
        limits: Each side of each plant limit.
        known: The (name, sign) of each side of the constraints on the inputs alone. An equality has the sign 0.
        constraint_keys: The (name, sign) of the `limits`, followed by those in `known`.
        disturbed: The Pyomo components of the `disturbances` columns.
        has_disturbed_bounds: Whether a bound of a variable depends on one of them.
        has_disturbed_limits: Whether the bound of a limit does.
        added_terms: The value 0 for the `id` of each Expression that holds a scheme's nonlinear correction or its
            added curvature. They are compiled as 0, whatever has been written to them.
        blank: A vector z with the parameters and conditions at their compiled values, a radius of 1, and 0 elsewhere.
        constants: The Params and fixed Vars in the rows and bounds that are not columns, and the `implied` ones.
        values: The `current_values` at the time of compiling. Once they differ, the layout is out of date.
    """

    def __init__(self, block: Any, conditions: Sequence[Any] = (), implied: Sequence[Any] = ()) -> None:
        self.block = block
        self.structure = block.declaration.structure
        self._number_columns(conditions, implied)
        self.disturbed = [self.columns[j] for j in self.disturbances]
        self.added_terms = {id(term): 0.0 for term in [*block.extra.values(), block.curvature]}
        self._reader = LeafReader(self.added_terms)

        # A range must not move with a disturbance, so only the other inputs' bounds are followed.
        self._steadily_bounded = [
            var for var in self.structure.inputs if not self._is_disturbed(*given_bounds(var))
        ]
        follow_ranges(block, self._steadily_bounded)
        self._number_rows()
        self._compile()

        self.blank = np.zeros(len(self.columns))
        self.blank[self.parameters] = [pyo.value(self.columns[j]) for j in self.parameters]
        self.blank[self.disturbances] = [pyo.value(component) for component in self.disturbed]
        self.blank[self.radius] = 1.0
        self._find_constants(implied)
        self._released = self._released_bounds()
        self.values = self.current_values()

    def _number_columns(self, conditions: Sequence[Any], implied: Sequence[Any]) -> None:
        """Give each variable, parameter, condition and modifier its place in z."""
        block, structure = self.block, self.structure
        columns = _Numbering()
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
        self.columns = columns.items

        self.free = np.concatenate([self.inputs, self.parameters])
        position = {id(var): j for var, j in zip(structure.states, self.states)}
        self.twins = np.array([position[id(var)] for var in structure.carried], dtype=int)

    def _number_rows(self) -> None:
        """Give each equation, output and constraint, and the cost, its place in r."""
        block, structure = self.block, self.structure
        for constraint in [*block.limits.values(), *structure.input_constraints]:
            lower, _, upper = constraint.to_bounded_expression()
            has_sides(constraint, lower, upper)  # it raises if a Param in a bound has become infinite
        limits = constraint_rows(list(block.limits.values()))
        known = constraint_rows(structure.input_constraints)
        self.limits = limits_of(block)
        self.known = [(constraint.name, sign) for constraint, sign, _, _ in known]
        self.constraint_keys = [limit.key for limit in self.limits] + self.known
        self.sense = 1 if structure.objective.is_minimizing() else -1

        rows = _Numbering()
        self.model_rows = rows.add(map(residual, structure.equations))
        self.correction_rows = rows.add(map(residual, block.correction.values()))
        self.accounting_rows = rows.add(map(residual, block.accounting.values()))
        self.equation_rows = np.arange(len(rows.items))
        self.output_rows = rows.add(map(expression_of, structure.outputs))
        self.function_rows = rows.add([self.sense * block.objective.expr, *(row for _, _, row, _ in limits)])
        self.input_constraint_rows = rows.add(row for _, _, row, _ in known)
        self.trust_row = rows.add([block.trust_region.body - block.radius**2])
        self.rows = rows.items

    def _compile(self) -> None:
        """Compile r(z), and pick out the square systems and the parts of the Jacobian that the derivatives need."""
        self.compiled = compiled = Compiled(self.columns, self.rows, self.added_terms)
        self.model = SquareSystem(compiled, self.model_rows, self.states)
        self.accounting = SquareSystem(compiled, self.accounting_rows, self.carried)
        self.whole = SquareSystem(compiled, self.equation_rows, self.variables[len(self.inputs) :])

        self.model_by_free = Submatrix(compiled, self.model_rows, self.free)
        self.outputs_by_free = Submatrix(compiled, self.output_rows, self.free)
        self.outputs_by_states = Submatrix(compiled, self.output_rows, self.states)
        downstream = np.concatenate([self.function_rows, self.accounting_rows])
        self.downstream_by_free = Submatrix(compiled, downstream, self.free)
        self.downstream_by_states = Submatrix(compiled, downstream, self.states)
        self.downstream_by_corrected = Submatrix(compiled, downstream, self.corrected)
        self.functions_by_carried = Submatrix(compiled, self.function_rows, self.carried)
        self.known_by_inputs = Submatrix(compiled, self.input_constraint_rows, self.inputs)

    def _find_constants(self, implied: Sequence[Any]) -> None:
        """Set `constants` and the two `has_disturbed_` attributes, from a walk through the rows and the bounds."""
        variables = self.columns[: len(self.variables)]
        bounds = [bound for var in variables for bound in given_bounds(var)]
        leaves = self._reader.read(*self.rows, *bounds)
        in_use = leaves.parameters | leaves.variables
        varying = set(map(id, self.columns)) - set(map(id, implied))
        self.constants = [component for key, component in in_use.items() if key not in varying]
        self.has_disturbed_bounds = bool(self.disturbed) and self._is_disturbed(*bounds)
        ends = (end for limit in self.block.limits.values() for end in limit.to_bounded_expression()[::2])
        self.has_disturbed_limits = bool(self.disturbed) and self._is_disturbed(*ends)

    def _is_disturbed(self, *expressions: Any) -> bool:
        """Return whether any of these Pyomo expressions holds a disturbance or another condition."""
        found = self._reader.read(*expressions)
        return any(id(c) in found.parameters or id(c) in found.variables for c in self.disturbed)

    def current_values(self) -> list[float]:
        """Return the numbers on the Pyomo model whose change calls for compiling again, as they are now.

        They are the values of the `constants` and of the uncertain parameters, and the bounds of those inputs whose
        bounds do not depend on a condition.
        """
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
        """Return the states' original bounds where the transformation has moved them to the corrected values."""
        released = {id(var): bounds for var, bounds in original_bounds(self.block.declaration)}
        pairs = [released.get(id(var), (-np.inf, np.inf)) for var in self.structure.states]
        return Bounds(*np.array(pairs, dtype=float).reshape(-1, 2).T)

    @cached_property
    def variable_keys(self) -> Array:
        """A hash of the name of each input and state, by which a stored solution is matched with the columns."""
        return keys_of(var.name for var in self.columns[: len(self.inputs) + len(self.states)])

    def guess(self, condition_values: Array, bounds: VariableBounds) -> Array:
        """Return the vector z with the Pyomo model's own values, these conditions, and all modifiers zero."""
        z = self.blank.copy()
        z[self.disturbances] = condition_values
        z[self.variables] = guess_for(self.columns[: len(self.variables)])
        z[self.inputs] = np.clip(z[self.inputs], bounds.lower[self.inputs], bounds.upper[self.inputs])
        return z
