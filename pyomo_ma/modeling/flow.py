"""Follow the information in the measured outputs through the model's equations.

Equation i is matched with state i, so one number stands for both. Information flows from state j to state i if
equation i holds state j. States that depend on each other in this way must be solved together, and form a coupled
set: a strongly connected component of that graph. Any other state is a coupled set by itself.

structure.py defines the terms alias, carried, reach and inferred.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.expr import ExternalFunctionExpression, ProductExpression, UnaryFunctionExpression
from scipy.sparse.csgraph import connected_components

from pyomo_ma.modeling.copies import find_aliases
from pyomo_ma.modeling.declaration import Ranged
from pyomo_ma.modeling.equations import Equations, incidence_matrix
from pyomo_ma.modeling.graphs import closure
from pyomo_ma.nlp.expressions import LeafReader, Leaves
from pyomo_ma.nlp.pyomo_private import is_unit

# Property packages move the bounds 0 and 1 slightly for the solver's sake, as in (1e-20, 1.001). A lower bound
# within NEARLY_ZERO of 0 counts as 0, and an upper bound from 1 to NEARLY_ONE counts as 1.
NEARLY_ZERO = 1e-6
NEARLY_ONE = 1.01


@dataclass(frozen=True)
class Trace:
    """What the cost, a limit or a Var depends on, either directly or through carried states.

    Attributes:
        outputs: The numbers of the outputs that reach it.
        uncorrected: The states in it that are neither measured nor carried, followed by the uncertain parameters.
        carried: The numbers of the carried states that it depends on.
    """

    outputs: set[int]
    uncorrected: list[Any]
    carried: set[int]


class InformationFlow:
    """Tells which states follow from the measurements, and which measurements reach a function.

    Args:
        square: The model's states and the equalities that determine them.
        outputs: The measured components.
        uncertain: The parameters that may be wrong.

    Attributes:
        aliases: `(alias, k)` for each alias of `outputs[k]`.
        output_of: The number of the output, by the `id` of each output and alias.
        reader: A reader that does not enter a measured named Expression, because its corrected value replaces it
            as a whole. Such Expressions are listed in the `opaque` field of the leaves.
    """

    def __init__(self, square: Equations, outputs: Sequence[Any], uncertain: Sequence[Ranged]) -> None:
        self._square = square
        self._outputs = outputs
        self._uncertain_keys = {id(item.component) for item in uncertain}
        self.aliases = find_aliases(square, outputs)
        self.output_of = {id(output): k for k, output in enumerate(outputs)}
        self.output_of |= {id(alias): k for alias, k in self.aliases}
        measured = [*outputs, *(alias for alias, _ in self.aliases)]
        self._measured_states = square.state_numbers(self.output_of)
        self._measured_expressions = [quantity for quantity in measured if quantity.ctype is pyo.Expression]
        self.reader = LeafReader(opaque=set(map(id, self._measured_expressions)))
        self._coupled_set_of = _coupled_set_labels(square)
        self._leaves_of: dict[int, Leaves] = {}
        self._carried = self._find_carried()

    def states_in(self, leaves: Leaves) -> list[int]:
        """Return the numbers of the states among these leaves."""
        return self._square.state_numbers(leaves.variables)

    def uncertain_in(self, leaves: Leaves) -> list[Any]:
        """Return the uncertain Params and fixed Vars among these leaves."""
        components = leaves.variables | leaves.parameters
        return [component for key, component in components.items() if key in self._uncertain_keys]

    def _carried_in(self, leaves: Leaves) -> list[int]:
        return [i for i in self.states_in(leaves) if i in self._carried]

    def _equation_leaves(self, i: int) -> Leaves:
        """Return the leaves of equation i, outside any measured Expression. Each equation is read only once."""
        if i not in self._leaves_of:
            self._leaves_of[i] = self.reader.read(self._square.equations[i].expr)
        return self._leaves_of[i]

    def _find_carried(self) -> set[int]:
        """Return the states downstream of a measured quantity, without passing a coupled set that determines one."""
        users = self._square.users
        coupled_set_of = self._coupled_set_of
        determining_sets = {coupled_set_of[j] for j in self._measured_states}
        holding_measured = {i for j in self._measured_states for i in users[j]}

        states_inside = {id(e): self.states_in(LeafReader().read(e)) for e in self._measured_expressions}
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
            return range(len(self._square.equations))
        return {i for states in states_inside for j in states for i in self._square.users[j]}

    def bounded_by_plant(self) -> list[Any]:
        """Return the Vars whose bounds, if they have any, are limits of the plant.

        These are the measured Vars, their aliases, and the carried states that follow from them one equation at a
        time. Bounds in or after a downstream unit's coupled equations, or on the way to another measurement, belong
        to the model's physics and stay where they are. So does a mere sign or fraction bound on a Var that the
        measurements determine only in part, such as a property package's phase fraction.
        """
        states = self._square.states
        bounded = [states[i] for i in self._measured_states]
        for i in sorted(self._carried - self._upstream_of_measured() - self._carried_through_coupling()):
            var = states[i]
            stays_with_model = _is_sign_or_fraction(var) and self.trace(var).uncorrected
            if not stays_with_model:
                bounded.append(var)
        return bounded

    def _upstream_of_measured(self) -> set[int]:
        """Return the states in the outputs that are Vars or named Expressions, and all that those depend on."""
        quantities = [
            output for output in self._outputs if output.ctype not in (pyo.Objective, pyo.Constraint)
        ]
        return self._upstream_of(self.states_in(LeafReader().read(*quantities)))

    def _upstream_of(self, states: Iterable[int]) -> set[int]:
        return closure(states, lambda i: self._square.incidence[i])

    def _carried_through_coupling(self) -> set[int]:
        """Return the carried states in a coupled set of several states, and those carried on from there."""
        size_of = Counter(self._coupled_set_of)
        coupled = [i for i in self._carried if size_of[self._coupled_set_of[i]] > 1]
        return closure(coupled, lambda j: [i for i in self._square.users[j] if i in self._carried])

    def trace(self, function: Any) -> Trace:
        """Follow an Objective, an inequality or a Var back through the carried states, and return what it rests on."""
        if id(function) in self.output_of:
            return Trace(outputs={self.output_of[id(function)]}, uncorrected=[], carried=set())
        expression = function.expr if function.ctype in (pyo.Objective, pyo.Constraint) else function
        leaves = self.reader.read(expression)
        carried = closure(self._carried_in(leaves), lambda i: self._carried_in(self._equation_leaves(i)))
        for i in sorted(carried):
            leaves.add(self._equation_leaves(i))

        outputs = {
            self.output_of[key] for key in [*leaves.variables, *leaves.opaque] if key in self.output_of
        }
        not_carried = [self._square.states[i] for i in self.states_in(leaves) if i not in self._carried]
        unmeasured = [var for var in not_carried if id(var) not in self.output_of]
        return Trace(outputs, uncorrected=[*unmeasured, *self.uncertain_in(leaves)], carried=carried)

    def is_inferred(self, limit: Any, carried: set[int]) -> bool:
        """Return whether a limit rests on a carried state whose equation has coefficients, which may be wrong.

        Args:
            limit: An inequality or a bounded Var. A mere sign or fraction bound never counts as inferred.
            carried: The numbers of the carried states that the limit depends on, from its `Trace`.
        """
        if limit.ctype is not pyo.Constraint and _is_sign_or_fraction(limit):
            return False
        for i in carried:
            both_sides = _without_common_factor(self._square.equations[i].expr.args)
            if any(_has_coefficients(side, self.output_of) for side in both_sides):
                return True
        return False

    def constants_among(self, components: Sequence[Any], moving: Sequence[Any]) -> set[int]:
        """Return the `id` of the states, among `components` or upstream of them, that nothing in `moving` affects.

        Args:
            components: Vars and Params. Those that are not states are ignored.
            moving: The Vars and Params, other than states, whose values may vary.
        """
        square = self._square
        upstream = self._upstream_of(square.state_numbers(map(id, components)))
        moving_keys = set(map(id, moving))
        reader = LeafReader()  # unlike `self.reader`, it enters measured Expressions
        directly_affected = []
        for i in upstream:
            leaves = reader.read(square.equations[i].expr)
            if not moving_keys.isdisjoint(leaves.variables | leaves.parameters):
                directly_affected.append(i)
        affected = closure(directly_affected, lambda j: square.users[j])
        return {id(square.states[i]) for i in upstream - affected}


def _coupled_set_labels(square: Equations) -> list[int]:
    """Return a label for each state, which is the same for states that must be solved together."""
    if not square.states:
        return []
    graph = incidence_matrix(square.incidence, len(square.states))
    _, labels = connected_components(graph, connection="strong")
    return labels.tolist()


def _is_sign_or_fraction(var: Any) -> bool:
    """Return whether a Var's bounds say only that it is nonpositive, nonnegative, or between 0 and 1."""
    lower, upper = var.bounds
    if lower is None:
        return upper == 0
    return abs(lower) <= NEARLY_ZERO and (upper is None or 1 <= upper <= NEARLY_ONE)


def _without_common_factor(both_sides: Sequence[Any]) -> Sequence[Any]:
    """Return the sides of an equality without a number that multiplies both, as IDAES's scaling puts there.

    A side that is 0 counts as having any factor, and is left out if the other side has one.
    """
    nonzero = [side for side in both_sides if type(side) not in native_types or side != 0]
    for position in (0, 1):  # the number may be the left or the right factor of a product
        factors = [side.arg(position) if isinstance(side, ProductExpression) else None for side in nonzero]
        if all(isinstance(factor, Real) and factor == factors[0] for factor in factors):
            return [side.arg(1 - position) for side in nonzero]
    return both_sides


def _has_coefficients(expression: Any, measured_keys: Collection[int]) -> bool:
    """Return whether an expression holds a Param, a fixed Var, a function or a number other than 0, 1 and -1.

    A plain balance or ratio, such as `x * (a + b) == a`, has none, and so cannot be wrong about the plant.

    Args:
        expression: A Pyomo expression or a number.
        measured_keys: The `id` of each output and alias. Their formulas are not searched.
    """
    if type(expression) in native_types:
        return expression not in (0, 1, -1)
    if id(expression) in measured_keys or is_unit(expression):
        return False
    if not expression.is_expression_type():
        return expression.is_fixed()
    if isinstance(expression, (UnaryFunctionExpression, ExternalFunctionExpression)):
        return True
    return any(_has_coefficients(argument, measured_keys) for argument in expression.args)
