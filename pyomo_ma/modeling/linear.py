"""Read a Pyomo expression as a linear form, and eliminate unknowns from sparse linear equations."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import (
    DivisionExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
)

from pyomo_ma.nlp.pyomo_private import is_unit

CANCELLED = 1e-9  # of one of its two terms: a smaller sum is what rounding leaves of zero

Row = dict[Any, float]  # the nonzero coefficients of one equation, by any hashable key of their columns


@dataclass(frozen=True)
class LinearForm:
    """The expression `constant + sum(coefficient * term)`, without its Pyomo units.

    Attributes:
        coefficients: The coefficient of each term, by the term's `id`. Each is a number, or an expression of
            mutable Params.
        constant: The rest, in the same form.
    """

    coefficients: dict[int, Any]
    constant: Any

    def times(self, factor: Any) -> LinearForm:
        """Return this form multiplied by a number, or by an expression of mutable Params."""
        scaled = {key: factor * coefficient for key, coefficient in self.coefficients.items()}
        return LinearForm(scaled, factor * self.constant)

    @property
    def is_literal(self) -> bool:
        """Whether it holds numbers alone, and no mutable Param."""
        return all(isinstance(part, Real) for part in [self.constant, *self.coefficients.values()])


class _NotLinear(Exception):
    """Ends the walk through an expression at its first nonlinear operation."""


class LinearReader:
    """Turns expressions into `LinearForm`s, and reads a named Expression only once.

    Unlike Pyomo's `generate_standard_repn` it gives up at the first nonlinear operation, which most equations of a
    flowsheet have, and it keeps fixed Vars as terms.

    Args:
        terms: The `id` of the named Expressions and mutable Params that count as terms, as every Var does.
    """

    def __init__(self, terms: Collection[int] = ()) -> None:
        self._terms = terms
        self._named: dict[int, LinearForm] = {}

    def read(self, left: Any, right: Any = 0) -> LinearForm | None:
        """Return the form of `left - right`, or None if that is not linear."""
        try:
            return _sum([self._form(left), self._form(right).times(-1)])
        except (_NotLinear, ZeroDivisionError, RecursionError):
            return None

    def _form(self, node: Any) -> LinearForm:
        if type(node) in native_types:
            return LinearForm({}, node)
        if id(node) in self._terms or node.is_variable_type():
            return LinearForm({id(node): 1}, 0)
        if not node.is_expression_type():
            return LinearForm({}, _magnitude(node))
        if node.is_named_expression_type():
            if id(node) not in self._named:
                self._named[id(node)] = self._form(node.expr)
            return self._named[id(node)]
        return _operation(node, [self._form(argument) for argument in node.args])


def _magnitude(leaf: Any) -> Any:
    """Return a unit, a constant or a mutable Param without its units."""
    if is_unit(leaf):
        return 1
    if leaf.is_constant():
        return leaf.value
    units = leaf.parent_component().get_units()
    return leaf if units is None else leaf / units


def _operation(node: Any, parts: Sequence[LinearForm]) -> LinearForm:
    """Return the form of an operation, given the forms of its arguments."""
    if isinstance(node, SumExpression):
        return _sum(parts)
    if isinstance(node, NegationExpression):
        return parts[0].times(-1)
    if isinstance(node, ProductExpression):
        for factor, other in (parts, parts[::-1]):
            if not factor.coefficients:
                return other.times(factor.constant)
    if isinstance(node, DivisionExpression) and not parts[1].coefficients:
        return parts[0].times(1 / parts[1].constant)
    if isinstance(node, PowExpression) and not any(part.coefficients for part in parts):  # as in m**3
        return LinearForm({}, parts[0].constant ** parts[1].constant)
    raise _NotLinear


def _sum(parts: Sequence[LinearForm]) -> LinearForm:
    coefficients: dict[int, Any] = {}
    for part in parts:
        for key, coefficient in part.coefficients.items():
            coefficients[key] = coefficients.get(key, 0) + coefficient
    nonzero = {key: value for key, value in coefficients.items() if not isinstance(value, Real) or value != 0}
    return LinearForm(nonzero, sum(part.constant for part in parts))


def add_to(row: Row, column: Hashable, value: float) -> None:
    """Add a value to one coefficient of a row, and drop the coefficient if it cancels."""
    total = row.get(column, 0.0) + value
    if abs(total) > CANCELLED * abs(value):
        row[column] = total
    else:
        row.pop(column, None)


def eliminate(rows: Sequence[Row], columns: Iterable[Hashable]) -> dict[int, Any]:
    """Remove some columns from sparse rows by Gaussian elimination, in place.

    Returns:
        The column that each pivot row has eliminated, by the number of that row. The pivot rows were linearly
        independent, and the other rows no longer hold any of the columns.
    """
    holders: dict[Any, set[int]] = defaultdict(set)  # the rows that hold a column, or once did
    for i, row in enumerate(rows):
        for column in row:
            holders[column].add(i)
    pivots: dict[int, Any] = {}
    # Rare columns and short pivots come first, since they add the fewest coefficients to other rows.
    for column in sorted(columns, key=lambda column: len(holders[column])):
        holding = sorted((len(rows[i]), i) for i in holders[column] if i not in pivots and column in rows[i])
        if not holding:
            continue
        pivot, *others = [i for _, i in holding]
        pivots[pivot] = column
        for i in others:
            factor = -rows[i][column] / rows[pivot][column]
            for key, coefficient in rows[pivot].items():
                add_to(rows[i], key, factor * coefficient)
                holders[key].add(i)
    return pivots


def independent_rows(rows: Sequence[Row]) -> list[int]:
    """Return the numbers of as many of the rows as are linearly independent, in ascending order."""
    columns = dict.fromkeys(column for row in rows for column in row)
    return sorted(eliminate([dict(row) for row in rows], columns))
