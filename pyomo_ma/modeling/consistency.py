"""Find the units of expressions and bounds, so that the block's units are as consistent as the model's."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from pyomo_ma.modeling.structure import Structure
from pyomo_ma.nlp.expressions import LeafReader


def units_of(expression: Any, structure: Structure) -> Any:
    """Return the Pyomo units of an expression, or the integer 1 if it has none or they are inconsistent.

    Either result can multiply or divide an expression.

    Args:
        expression: A Pyomo component or expression, or a number.
        structure: The model's structure. If that has no units, Pyomo is not asked for any.
    """
    if not structure.has_units:
        return 1
    try:
        units = pyo.units.get_units(expression)
    except UnitsError:
        return 1
    if units is None or str(units) == "dimensionless":
        return 1
    return units


def is_unitless(units: Any) -> bool:
    """Return whether a result of `units_of` is the integer 1, which stands for no units."""
    return type(units) is int


def bounded_expression(limit: Any, structure: Structure) -> tuple[Any, Any, Any]:
    """Return `(lower, body, upper)` for an inequality or a bounded Var. A missing bound is None.

    Args:
        limit: A Constraint, or a Var, which is then its own body.
        structure: The model's structure, which tells whether a Var's bounds need units.
    """
    if limit.ctype is pyo.Constraint:
        return limit.to_bounded_expression()
    lower, upper = bounds_with_units(limit, structure)
    return lower, limit, upper


def bounds_with_units(var: Any, structure: Structure) -> tuple[Any, ...]:
    """Return `(lower, upper)` for a Var, each in the Var's units, or None where it has no bound.

    `Var.lower` and `Var.upper` alone would not do. They mix plain numbers, such as the end of a domain, with bounds
    that have units. A bound that holds a mutable Param still follows it.
    """
    units = units_of(var, structure)
    if is_unitless(units):
        return var.lower, var.upper

    def magnitude(bound: Any) -> Any:
        """Return the bound without its units."""
        if isinstance(bound, (MaxExpression, MinExpression)):  # the tighter of a bound and the domain's end
            if not LeafReader().read(bound).parameters:
                return pyo.value(bound)
            # Pyomo can find the units of abs, but not those of max and min, which are (a + b +- |a - b|) / 2.
            a, b = map(magnitude, bound.args)
            sign = 1 if isinstance(bound, MaxExpression) else -1
            return (a + b + sign * abs(a - b)) / 2
        return bound if is_unitless(units_of(bound, structure)) else bound / units

    return tuple(None if bound is None else magnitude(bound) * units for bound in (var.lower, var.upper))
