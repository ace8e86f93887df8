"""Find the states that a measured quantity gives in other units, as `days = seconds / 86400` gives `seconds`.

Such a state becomes an alias of the output. But `power == 1.5 * flow` has the same form, and its coefficient may be
wrong. So a linear step from a measured quantity to a state upstream of it is taken in two cases only:

1. It is recognizably a change of units. unit_factors.py decides that.
2. It holds literal numbers alone, the model uses the measured quantity nowhere else, and no other measurement
   corrects the state. The sensor would otherwise correct nothing. Such an alias counts as inferred.

A step never leads to an exact state, another output or its alias, or through an uncertain parameter or disturbance.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyomo.environ as pyo

from pyomo_ma.modeling.copies import find_aliases
from pyomo_ma.modeling.flow import InformationFlow, has_only_sign_bounds
from pyomo_ma.modeling.linear import LinearForm, LinearReader
from pyomo_ma.modeling.structure import Conversion
from pyomo_ma.modeling.unit_factors import is_change_of_units


@dataclass(frozen=True)
class Step:
    """The relation `quantity = slope * upstream + intercept`, in the magnitudes of both.

    Attributes:
        source: The equality, or the named Expression, that states it.
        quantity: A state or a named Expression.
        upstream: The state, or the measured Expression, that the quantity is computed from.
        slope: A number, or an expression of mutable Params.
        intercept: In the same form.
        is_literal: Whether both are numbers.
    """

    source: Any
    quantity: Any
    upstream: Any
    slope: Any
    intercept: Any
    is_literal: bool

    @property
    def is_unit(self) -> bool:
        """Whether it is recognizably a change of units."""
        return is_change_of_units(self.quantity, self.upstream, self.slope, self.intercept)


class StepFinder:
    """Finds the linear steps from a quantity to what it is computed from."""

    def __init__(self, flow: InformationFlow) -> None:
        self._flow = flow
        self._measured = {id(named): named for named in flow.measured_expressions}
        # A parameter that counts as a term cannot be a coefficient, and so no step leads through it.
        self._reader = LinearReader({*self._measured, *flow.given, *flow.uncertain_keys})

    def _two_terms(self, left: Any, right: Any) -> LinearForm | None:
        form = self._reader.read(left, right)
        return form if form is not None and len(form.coefficients) == 2 else None

    def terms_of(self, i: int) -> set[int] | None:
        """Return the `id` of both terms if equation i is linear in two, or else None."""
        form = self._two_terms(*self._flow.square.equations[i].expr.args)
        return None if form is None else set(form.coefficients)

    def _definitions(self, quantity: Any) -> Iterator[tuple[Any, LinearForm | None]]:
        """Yield each equality or Expression that may compute the quantity, with its form if that has two terms."""
        square, labels = self._flow.square, self._flow.coupled_set_of
        if quantity.ctype is pyo.Expression:
            form = self._reader.read(0, quantity.expr)
            if form is not None and len(form.coefficients) == 1:
                yield quantity, LinearForm(form.coefficients | {id(quantity): 1}, form.constant)
        for i in square.state_numbers([id(quantity)]):
            # Within a coupled set, any equation may be the one that determines the state.
            for equation in (square.equations[j] for j in square.users[i] if labels[j] == labels[i]):
                yield equation, self._two_terms(*equation.expr.args)

    def steps_from(self, quantity: Any) -> Iterator[Step]:
        """Yield the steps from a component. Only a state or a named Expression has any."""
        square = self._flow.square
        for source, form in self._definitions(quantity):
            if form is None or id(quantity) not in form.coefficients:
                continue
            (key,) = form.coefficients.keys() - {id(quantity)}
            upstream = square.states[square.index[key]] if key in square.index else self._measured.get(key)
            if upstream is not None and all(map(pyo.value, form.coefficients.values())):
                own = form.coefficients[id(quantity)]
                slope, intercept = -form.coefficients[key] / own, -form.constant / own
                yield Step(source, quantity, upstream, slope, intercept, form.is_literal)


@dataclass(frozen=True)
class _Chain:
    """The way from an output to a quantity upstream of it.

    Attributes:
        k: The number of the output.
        end: How the output gives that quantity.
        names: All components that are that quantity: itself, its copies and its twins.
        passed: The components of the quantities before it, from the output on.
    """

    k: int
    end: Conversion
    names: list[Any]
    passed: list[Any]

    def extended(self, step: Step) -> _Chain:
        """Return the chain that goes one step further. The copies and twins of its end are yet to be added."""
        end = self.end
        slope, intercept = end.slope / step.slope, (end.intercept - step.intercept) / step.slope
        conversion = Conversion(step.upstream, slope, intercept, end.is_unit and step.is_unit)
        return _Chain(self.k, conversion, [step.upstream], [*self.passed, *self.names])


def find_conversions(flow: InformationFlow, functions: Sequence[Any]) -> list[tuple[Conversion, int]]:
    """Return `(conversion, k)` for each state that `outputs[k]` gives in other units.

    Args:
        flow: The flow of information through the model, with the copies and twins of the outputs as its aliases.
        functions: The expressions of the cost and the inequalities.
    """
    finder = StepFinder(flow)
    in_functions = flow.reader.read(*functions)
    used = {*in_functions.variables, *in_functions.opaque}
    chains = [_Chain(k, Conversion(y, 1, 0, is_unit=True), [y], []) for k, y in enumerate(flow.outputs)]
    for alias, k in flow.aliases:
        chains[k].names.append(alias)

    taken = set(flow.output_of)
    found = []
    while chains:
        steps = [
            (chain, step) for chain in chains for name in chain.names for step in finder.steps_from(name)
        ]
        longer = []
        # Of two sensors on one state, a change of units gets it.
        for chain, step in sorted(steps, key=lambda pair: not pair[1].is_unit):
            state = flow.square.index.get(id(step.upstream))
            if id(step.upstream) in taken or state in flow.exact:
                continue
            may_assume = step.is_literal and state not in flow.carried
            if step.is_unit or (may_assume and _is_idle(flow, finder, chain, step, used)):
                taken.add(id(step.upstream))
                longer.append(chain.extended(step))
        chains = longer
        for alias, j in find_aliases(flow.square, [chain.end.alias for chain in chains], taken):
            taken.add(id(alias))
            chains[j].names.append(alias)
        found += [(replace(chain.end, alias=name), chain.k) for chain in chains for name in chain.names]
    return found


def _is_idle(flow: InformationFlow, finder: StepFinder, chain: _Chain, step: Step, used: set[int]) -> bool:
    """Return whether the model uses the quantities of a chain for nothing but this chain and its next step.

    `used` holds the `id` of each Var and measured Expression in the cost and the inequalities.
    """
    square = flow.square
    members = [*chain.passed, *chain.names]
    keys = set(map(id, members))
    has_limit = any(var.ctype is pyo.Var and not has_only_sign_bounds(var) for var in members)
    if has_limit or not used.isdisjoint(keys):
        return False
    on_chain = keys | {id(step.upstream)}
    for i in {i for state in square.state_numbers(on_chain) for i in square.users[state]}:
        leaves = flow.reader.read(square.equations[i].expr)
        if not keys.isdisjoint([*leaves.variables, *leaves.opaque]):
            terms = finder.terms_of(i)
            if terms is None or not terms <= on_chain:
                return False
    return True
