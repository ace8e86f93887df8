"""Recognize expressions that apply the same formula to different variables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import ExternalFunctionExpression, UnaryFunctionExpression
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_ma.nlp.pyomo_private import called_function, is_unit


@dataclass(frozen=True)
class Formula:
    """An expression, split into its operations and the components that they apply to.

    For example, `a / (a + b)` and `x / (x + y)` have the same shape, with the leaves `(a, a, b)` and `(x, x, y)`.

    Attributes:
        shape: A number that stands for the tree of operations and constants. Shapes can be compared only if they
            come from the same `FormulaReader`.
        leaves: The Vars and mutable Params, from left to right and once for each occurrence.
    """

    shape: int
    leaves: tuple[Any, ...]


class FormulaReader(StreamBasedExpressionVisitor):
    """Turns constraints and named Expressions into `Formula`s, and reads each only once.

    A named Expression within another expression counts as if it were written out. The methods in camel case are
    the callbacks of Pyomo's expression walker.
    """

    def __init__(self) -> None:
        super().__init__()
        self._shapes: dict[Any, int] = {}
        self._formula_of: dict[int, Formula] = {}  # by the `id` of a constraint or named Expression

    def read(self, component: Any) -> Formula:
        """Return the formula of a constraint or a named Expression."""
        if id(component) not in self._formula_of:
            self._formula_of[id(component)] = self.walk_expression(component.expr)
        return self._formula_of[id(component)]

    def _formula(self, description: Any, leaves: tuple[Any, ...] = ()) -> Formula:
        """Return a formula whose shape is the number of this hashable description. A new one gets the next number."""
        shape = self._shapes.setdefault(description, len(self._shapes))
        return Formula(shape, leaves)

    def initializeWalker(self, expression: Any) -> tuple[bool, Any]:
        return self.beforeChild(None, expression, 0)

    def beforeChild(self, node: Any, child: Any, index: int) -> tuple[bool, Any]:
        """Return `(True, None)` to descend into the child, or `(False, formula)` if it is a leaf or already read."""
        if type(child) in native_types:
            return False, self._formula(("constant", child))
        if id(child) in self._formula_of:
            return False, self._formula_of[id(child)]
        if child.is_expression_type():
            return True, None
        if is_unit(child) or child.is_constant():
            return False, self._formula(("constant", str(child)))
        return False, self._formula("leaf", (child,))

    def exitNode(self, node: Any, parts: list[Formula]) -> Formula:
        """Return the formula of an operation, given the formulas of its arguments."""
        if node.is_named_expression_type():
            return self._formula_of.setdefault(id(node), parts[0])
        # The type of a node names its operation, except that many functions share each of these two types.
        operation: Any = type(node)
        if isinstance(node, ExternalFunctionExpression):
            operation = id(called_function(node))
        elif isinstance(node, UnaryFunctionExpression):
            operation = node.getname()
        argument_shapes = [part.shape for part in parts]
        leaves = tuple(leaf for part in parts for leaf in part.leaves)
        return self._formula((operation, *argument_shapes), leaves)
