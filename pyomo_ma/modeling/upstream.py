"""Find the Params and Vars that the measured outputs depend on."""

from __future__ import annotations

from pyomo.core.expr import ExternalFunctionExpression, PowExpression

from pyomo_ma.modeling.declaration import expression_of
from pyomo_ma.modeling.structure import Structure
from pyomo_ma.nlp.expressions import LeafReader


def upstream_of_outputs(structure: Structure) -> set[int]:
    """Return the `id` of every Var and mutable Param that an output depends on, directly or through the equations.

    A price is not among them, unless the cost itself is measured.
    """
    reader = LeafReader()
    equation_of = {id(state): equation for state, equation in zip(structure.states, structure.equations)}
    found: set[int] = set()
    unread = [expression_of(output) for output in structure.outputs]
    while unread:
        leaves = reader.read(unread.pop())
        new = {*leaves.variables, *leaves.parameters} - found
        found |= new
        unread += [equation_of[key].expr for key in new if key in equation_of]
    return found


def in_conversions(structure: Structure) -> set[int]:
    """Return the `id` of every mutable Param that converts an output to the units of an alias.

    Such a Param is a definition, like the 86400 seconds of a day, and must not be taken for uncertain.
    """
    parts = [
        part for conversion in structure.conversions for part in (conversion.slope, conversion.intercept)
    ]
    return set(LeafReader().read(*parts).parameters)


def in_exponents(structure: Structure) -> set[int]:
    """Return the `id` of every Var and mutable Param in an exponent, or in an argument of an external function.

    The equations and the outputs are searched. They may have no derivative with respect to these components: that
    of `x**p` with respect to p holds `log(x)`, which needs a positive x.
    """
    reader = LeafReader()
    found: set[int] = set()
    visited: set[int] = set()
    unread = [equation.expr for equation in structure.equations]
    unread += [expression_of(output) for output in structure.outputs]
    while unread:
        node = unread.pop()
        has_arguments = hasattr(node, "is_expression_type") and node.is_expression_type()
        if id(node) in visited or not has_arguments:
            continue
        visited.add(id(node))
        if isinstance(node, (PowExpression, ExternalFunctionExpression)):
            # The first argument of a power is its base.
            arguments = node.args[1:] if isinstance(node, PowExpression) else node.args
            leaves = reader.read(*arguments)
            found |= {*leaves.variables, *leaves.parameters}
        unread += node.args
    return found
