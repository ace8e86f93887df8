"""Follow the information in the measured outputs through the model's equations.

Equation i is matched with state i, so one number stands for both. Information flows from state j to state i if
equation i holds state j. States that depend on each other in this way must be solved together, and form a coupled
set: a strongly connected component of that graph. Any other state is a coupled set by itself.

structure.py defines the terms alias, carried, exact, reach and inferred.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import ExternalFunctionExpression, ProductExpression, UnaryFunctionExpression
from scipy.sparse.csgraph import connected_components

from pyomo_ma.modeling.declaration import Ranged, expression_of
from pyomo_ma.modeling.equations import Equations, incidence_matrix, matched_equations
from pyomo_ma.modeling.graphs import closure
from pyomo_ma.modeling.structure import Conversion, Structure, is_sign_or_fraction
from pyomo_ma.nlp.expressions import LeafReader, Leaves
from pyomo_ma.nlp.pyomo_private import is_unit


@dataclass(frozen=True)
class Trace:
    """What the cost, a limit or a Var depends on, either directly or through carried states.

    Attributes:
        outputs: The numbers of the outputs that reach it.
        uncorrected: The states in it that are neither measured nor carried, followed by the uncertain parameters.
        carried: The numbers of the carried states that it depends on.
        has_coefficients: Whether the equations of those states, or a conversion that is not recognizably one of
            units, put coefficients between it and the measurements.
    """

    outputs: set[int]
    uncorrected: list[Any]
    carried: set[int]
    has_coefficients: bool


class InformationFlow:
    """Tells which states follow from the measurements, and which measurements reach a function.

    Args:
        square: The model's states and the equalities that determine them.
        outputs: The measured components.
        aliases: `(alias, k)` for each alias of `outputs[k]`.
        given: The inputs and the disturbances, whose values in the plant are known.
        uncertain: The parameters that may be wrong.
        conversions: The conversions of those aliases that are in other units than their outputs.

    Attributes:
        square: The argument of that name, as are `outputs` and `aliases`.
        given: The `id` of each input and disturbance.
        uncertain_keys: The `id` of each uncertain parameter.
        output_of: The number of the output, by the `id` of each output and alias.
        conversion_of: The `Conversion` of each alias that has one, by the alias's `id`.
        coupled_set_of: A label for each state, which is the same within a coupled set.
        measured_expressions: The outputs and aliases that are named Expressions.
        reader: A reader that does not enter a measured named Expression, because its corrected value replaces it
            as a whole. Such Expressions are listed in the `opaque` field of the leaves.
        carried: The numbers of all carried states, whether or not the cost or a limit needs them.
    """

    def __init__(
        self,
        square: Equations,
        outputs: Sequence[Any],
        aliases: list[tuple[Any, int]],
        given: Sequence[Any],
        uncertain: Sequence[Ranged],
        conversions: Sequence[Conversion] = (),
    ) -> None:
        self.square = square
        self.outputs = outputs
        self.aliases = aliases
        self.given = set(map(id, given))
        self.uncertain_keys = {id(item.component) for item in uncertain}
        self.output_of = {id(output): k for k, output in enumerate(outputs)}
        self.output_of |= {id(alias): k for alias, k in aliases}
        self.conversion_of = {id(conversion.alias): conversion for conversion in conversions}
        self._assumed = {key for key, conversion in self.conversion_of.items() if not conversion.is_unit}
        measured = [*outputs, *(alias for alias, _ in aliases)]
        self._measured_states = square.state_numbers(self.output_of)
        self.measured_expressions = [quantity for quantity in measured if quantity.ctype is pyo.Expression]
        self.reader = LeafReader(opaque=set(map(id, self.measured_expressions)))
        self._trusted = self.given | self.output_of.keys()
        self._with_coefficients: dict[int, bool] = {}  # the results of `equation_has_coefficients`
        self.coupled_set_of = _coupled_set_labels(square)
        self._leaves_of: dict[int, Leaves] = {}
        self.carried = self._find_carried()

    def states_in(self, leaves: Leaves) -> list[int]:
        """Return the numbers of the states among these leaves."""
        return self.square.state_numbers(leaves.variables)

    def uncertain_in(self, leaves: Leaves) -> list[Any]:
        """Return the uncertain Params and fixed Vars among these leaves."""
        components = leaves.variables | leaves.parameters
        return [component for key, component in components.items() if key in self.uncertain_keys]

    def _carried_in(self, leaves: Leaves) -> list[int]:
        return [i for i in self.states_in(leaves) if i in self.carried]

    def _equation_leaves(self, i: int) -> Leaves:
        """Return the leaves of equation i, outside any measured Expression. Each equation is read only once."""
        if i not in self._leaves_of:
            self._leaves_of[i] = self.reader.read(self.square.equations[i].expr)
        return self._leaves_of[i]

    def _find_carried(self) -> set[int]:
        """Return the states downstream of a measured quantity, without passing a coupled set that determines one."""
        users = self.square.users
        coupled_set_of = self.coupled_set_of
        determining_sets = {coupled_set_of[j] for j in self._measured_states}
        holding_measured = {i for j in self._measured_states for i in users[j]}

        states_inside = {id(e): self.states_in(LeafReader().read(e)) for e in self.measured_expressions}
        for i in self._equations_that_may_hold(states_inside.values()):
            for key in self._equation_leaves(i).opaque:
                holding_measured.add(i)
                if any(coupled_set_of[j] == coupled_set_of[i] for j in states_inside[key]):
                    # This equation helps to determine the measured Expression, and so does not follow from it.
                    determining_sets.add(coupled_set_of[i])

        def not_determining(equations: Iterable[int]) -> list[int]:
            return [i for i in equations if coupled_set_of[i] not in determining_sets]

        return closure(not_determining(holding_measured), lambda j: not_determining(users[j]))

    def _equations_that_may_hold(self, states_inside: Collection[list[int]]) -> Iterable[int]:
        """Return the equations that may hold one of some Expressions, given the states inside each Expression."""
        if not all(states_inside):
            # An Expression of the inputs alone leaves no trace in the incidence, so any equation may hold it.
            return range(len(self.square.equations))
        return {i for states in states_inside for j in states for i in self.square.users[j]}

    def bounded_by_plant(self) -> list[Any]:
        """Return the Vars whose bounds, if they have any, are limits of the plant.

        These are the measured Vars, their aliases, and the carried states that follow from them one equation at a
        time. Bounds in or after a downstream unit's coupled equations, or on the way to another measurement, belong
        to the model's physics and stay where they are. So does a mere sign or fraction bound on a Var that the
        measurements determine only in part, such as a property package's phase fraction.
        """
        states = self.square.states
        bounded = [states[i] for i in self._measured_states]
        for i in sorted(self.carried - self._upstream_of_measured() - self._carried_through_coupling()):
            var = states[i]
            stays_with_model = _is_sign_or_fraction(var) and self.trace(var).uncorrected
            if not stays_with_model:
                bounded.append(var)
        return bounded

    def _upstream_of_measured(self) -> set[int]:
        """Return the states in the outputs that are Vars or named Expressions, and all that those depend on."""
        quantities = [
            output for output in self.outputs if output.ctype not in (pyo.Objective, pyo.Constraint)
        ]
        return self._upstream_of(self.states_in(LeafReader().read(*quantities)))

    def _upstream_of(self, states: Iterable[int]) -> set[int]:
        return closure(states, lambda i: self.square.incidence[i])

    def _carried_through_coupling(self) -> set[int]:
        """Return the carried states in a coupled set of several states, and those carried on from there."""
        size_of = Counter(self.coupled_set_of)
        coupled = [i for i in self.carried if size_of[self.coupled_set_of[i]] > 1]
        return closure(coupled, lambda j: [i for i in self.square.users[j] if i in self.carried])

    def trace(self, function: Any) -> Trace:
        """Follow an Objective, an inequality or any quantity back through the carried states to what it rests on."""
        if id(function) in self.output_of:
            return Trace(
                {self.output_of[id(function)]}, [], set(), has_coefficients=id(function) in self._assumed
            )
        expression = function.expr if function.ctype is pyo.Constraint else expression_of(function)
        leaves = self.reader.read(expression)
        carried = closure(self._carried_in(leaves), lambda i: self._carried_in(self._equation_leaves(i)))
        for i in sorted(carried):
            leaves.add(self._equation_leaves(i))

        outputs = {
            self.output_of[key] for key in [*leaves.variables, *leaves.opaque] if key in self.output_of
        }
        not_carried = [self.square.states[i] for i in self.states_in(leaves) if i not in self.carried]
        unmeasured = [var for var in not_carried if id(var) not in self.output_of]
        is_assumed = not self._assumed.isdisjoint(leaves.variables)
        has_coefficients = is_assumed or any(map(self.equation_has_coefficients, carried))
        return Trace(outputs, [*unmeasured, *self.uncertain_in(leaves)], carried, has_coefficients)

    def upstream_keys(self, expressions: Sequence[Any]) -> set[int]:
        """Return the `id` of each Var and mutable Param that these expressions depend on, also through equations."""
        leaves = LeafReader().read(*expressions)
        upstream = self._upstream_of(self.states_in(leaves))
        return {*leaves.variables, *leaves.parameters}.union(*(self.square.keys[i] for i in upstream))

    def moved_by(self, parameter: Any) -> set[int]:
        """Return the `id` of a Param or fixed Var, and of each state that it affects."""
        square = self.square
        holding = [i for i, keys in enumerate(square.keys) if id(parameter) in keys]
        return {id(parameter), *(id(square.states[i]) for i in closure(holding, lambda j: square.users[j]))}

    def has_coefficients(self, *expressions: Any) -> bool:
        """Return whether any of these expressions holds a coefficient, outside the measured Expressions."""
        return _has_coefficients(expressions, self._trusted)

    def equation_has_coefficients(self, i: int) -> bool:
        """Return whether equation i holds a coefficient, other than a factor that scales it as a whole."""
        if i not in self._with_coefficients:
            self._with_coefficients[i] = self.has_coefficients(*_unscaled_sides(self.square.equations[i]))
        return self._with_coefficients[i]

    def _not_downstream_of(self, states: Iterable[int]) -> set[int]:
        return set(range(len(self.square.states))) - closure(states, lambda j: self.square.users[j])

    @cached_property
    def exact(self) -> set[int]:
        """The numbers of the exact states. A state that is measured, or follows from one that is, is not exact."""
        equations = self.square.equations
        corrected = [*self._measured_states, *self.carried]
        candidates = self._not_downstream_of(corrected)
        doubtful = [i for i in candidates if _has_coefficients(_unscaled_sides(equations[i]), self.given)]
        return candidates & self._not_downstream_of(doubtful)

    @cached_property
    def constant(self) -> set[int]:
        """The numbers of the states that no input, disturbance or uncertain parameter affects."""
        moving = self.given | self.uncertain_keys
        return self._not_downstream_of(
            i for i, keys in enumerate(self.square.keys) if not moving.isdisjoint(keys)
        )

    def unreached_in(self, trace: Trace) -> list[Any]:
        """Return what is uncorrected in a trace, apart from the states that are exact or constant."""
        numbers = (self.square.index.get(id(component)) for component in trace.uncorrected)
        return [
            c for c, i in zip(trace.uncorrected, numbers) if i not in self.exact and i not in self.constant
        ]


def flow_of(structure: Structure) -> InformationFlow:
    """Return the flow of information through a model that has been analysed. This reads all its equations again."""
    square = matched_equations(structure.states, structure.equations)
    given = [*structure.inputs, *(item.component for item in structure.disturbances)]
    return InformationFlow(
        square, structure.outputs, structure.aliases, given, structure.uncertain, structure.conversions
    )


def _coupled_set_labels(square: Equations) -> list[int]:
    """Return a label for each state, which is the same for states that must be solved together."""
    if not square.states:
        return []
    graph = incidence_matrix(square.incidence, len(square.states))
    _, labels = connected_components(graph, connection="strong")
    return labels.tolist()


def has_only_sign_bounds(var: Any) -> bool:
    """Return whether a Var has no bounds, or only those of a sign or a fraction."""
    return var.bounds == (None, None) or _is_sign_or_fraction(var)


def _is_sign_or_fraction(var: Any) -> bool:
    """Return whether a Var's bounds say only that it is nonpositive, nonnegative, or between 0 and 1."""
    lower, upper = var.bounds
    if lower is None:
        return upper == 0
    return is_sign_or_fraction(-1, lower) and (
        upper is None or (upper >= 1 and is_sign_or_fraction(1, upper))
    )


def _unscaled_sides(equality: Any) -> Sequence[Any]:
    """Return the sides of an equality without a number that multiplies both, as IDAES's scaling puts there.

    A side that is 0 counts as having any factor, and is left out if the other side has one.
    """
    both_sides = equality.expr.args
    nonzero = [side for side in both_sides if type(side) not in native_types or side != 0]
    for position in (0, 1):  # the number may be the left or the right factor of a product
        factors = [side.arg(position) if isinstance(side, ProductExpression) else None for side in nonzero]
        if all(isinstance(factor, Real) and factor == factors[0] for factor in factors):
            return [side.arg(1 - position) for side in nonzero]
    return both_sides


def _has_coefficients(expressions: Sequence[Any], trusted: Collection[int]) -> bool:
    """Return whether any expression holds a Param, a fixed Var, a function or a number other than 0, 1 and -1.

    A plain balance or ratio, such as `x * (a + b) == a`, has none, and so cannot be wrong about the plant.

    Args:
        expressions: Pyomo expressions or numbers.
        trusted: The `id` of the components that are no coefficients, and whose formulas are not searched.
    """
    unread = list(expressions)
    visited: set[int] = set()
    while unread:
        node = unread.pop()
        if type(node) in native_types:
            if node not in (0, 1, -1):
                return True
        elif id(node) in trusted or id(node) in visited or is_unit(node):
            continue
        elif isinstance(node, (UnaryFunctionExpression, ExternalFunctionExpression)):
            return True
        elif node.is_expression_type():
            visited.add(id(node))
            unread += node.args
        elif node.is_fixed():
            return True
    return False
