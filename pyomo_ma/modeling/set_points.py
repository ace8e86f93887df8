"""Let a mutable Param be an input.

No solver can move a Param, so a Var takes its place in the model until the transformation is reversed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import ScalarVar

from pyomo_ma.modeling.declaration import Ranged
from pyomo_ma.modeling.equations import active
from pyomo_ma.nlp.expressions import LeafReader, Substitution
from pyomo_ma.nlp.pyomo_private import given_bounds, lacks_value
from pyomo_ma.validation import listing

# `(component, the user's expression, the expression with Vars in place of Params)` for each rewritten component.
Rewritten = list[tuple[Any, Any, Any]]


class SetPoint(ScalarVar):
    """A Var that stands for a Param that is an input. It has the Param's name, which trials and histories use.

    Attributes:
        parameter: The user's Param.
    """

    parameter: Any

    @property
    def name(self) -> str:
        return self.parameter.name


def as_variables(model: Any, inputs: Sequence[Ranged]) -> tuple[list[Ranged], Rewritten]:
    """Replace each input that is a Param by a `SetPoint`, in the model's Expressions, constraints and objective.

    The new Vars belong to no block until `build_block` adds them to `ma`.

    Args:
        model: The model or sub-block, which is changed in place.
        inputs: The Vars and mutable Params that are the plant's set points, with their bounds.

    Returns:
        The same inputs, now all Vars, and the record from which `restore_parameters` undoes the change.

    Raises:
        ValueError: If a bound holds one of those Params. The model is unchanged then.
    """
    parameters = [item.component for item in inputs if not item.component.is_variable_type()]
    if not parameters:
        return list(inputs), []
    variable_for = {id(parameter): _set_point(parameter) for parameter in parameters}
    _refuse_in_bounds(model, inputs, variable_for)
    rewritten = _replace_parameters(model, variable_for)
    variables = [variable_for.get(id(item.component), item.component) for item in inputs]
    return [replace(item, component=var) for item, var in zip(inputs, variables)], rewritten


def _refuse_in_bounds(model: Any, inputs: Sequence[Ranged], variable_for: Mapping[int, SetPoint]) -> None:
    """Raise a ValueError if a bound holds a Param that is to be replaced, since a bound cannot hold a Var."""
    reader = LeafReader()

    def holds_input(*bounds: Any) -> bool:
        return not variable_for.keys().isdisjoint(reader.read(*bounds).parameters)

    bounded = [var for var in active(model, pyo.Var) if not var.fixed and holds_input(*given_bounds(var))]
    bounded += [item.component for item in inputs if holds_input(item.low, item.high)]
    if bounded:
        raise ValueError(
            f"{listing(bounded)}: a bound holds a Param that is an input. Write that bound as an inequality."
        )


def _replace_parameters(model: Any, variable_for: dict[int, SetPoint]) -> Rewritten:
    """Rewrite every component that holds one of the Params, which `variable_for` gives by `id`."""
    named = active(model, pyo.Expression)
    # Named Expressions keep their identity, so that they can still be outputs. Each is rewritten in its own turn.
    substitute = Substitution(variable_for | {id(expression): expression for expression in named})
    reader = LeafReader()
    candidates = [*named, *active(model, pyo.Constraint), *active(model, pyo.Objective)]
    affected = [c for c in candidates if not variable_for.keys().isdisjoint(reader.read(c.expr).parameters)]
    rewritten = []
    for component in affected:
        original = component.expr
        _write(component, substitute(original))
        rewritten.append((component, original, component.expr))
    return rewritten


def restore_parameters(rewritten: Rewritten) -> None:
    """Put back the expressions that `as_variables` replaced, except where the user has rewritten one since."""
    for component, original, ours in rewritten:
        if component.expr is ours:
            _write(component, original)


def _set_point(parameter: Any) -> SetPoint:
    """Return a new Var with the value and the units of a Param."""
    value = None if lacks_value(parameter) else parameter.value
    var = SetPoint(initialize=value, units=parameter.parent_component().get_units())
    var.parameter = parameter
    var.construct()
    return var


def _write(component: Any, expression: Any) -> None:
    """Set the expression of a named Expression, a constraint or an objective."""
    if component.ctype is pyo.Expression:
        ExpressionData.set_value(component, expression)  # IDAES's subclass refuses its own
    else:
        component.set_value(expression)
