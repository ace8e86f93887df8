"""Find the equalities that tie measured values together. problem/balances.py turns them into matrices.

Terms:
    plain sum: A linear equality whose coefficients are all of one magnitude, and that has no constant term. Its terms
        are states, inputs, disturbances and measured Expressions, such as `feed == top + bottom`.
    unknown: A state in a balance that is neither measured nor known, and so has to be eliminated.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from pyomo_ma.modeling.conversions import StepFinder
from pyomo_ma.modeling.flow import InformationFlow
from pyomo_ma.modeling.graphs import closure
from pyomo_ma.modeling.linear import LinearForm, LinearReader, Row, add_to, eliminate, independent_rows
from pyomo_ma.modeling.structure import DeclaredBalances, Relation
from pyomo_ma.validation import listing


@dataclass(frozen=True)
class _Sum:
    """A linear equation: its Constraint or measured Expression, and its coefficients by the `id` of each term."""

    source: Any
    coefficients: dict[int, Any]

    @property
    def is_copy(self) -> bool:
        """Whether it only equates two quantities."""
        return len(self.coefficients) == 2


def find_balances(
    flow: InformationFlow, declared: Sequence[Any]
) -> tuple[DeclaredBalances | None, list[Relation]]:
    """Return what is needed to evaluate the declared balances, and the relations that the other plain sums give.

    Args:
        flow: The flow of information through the model.
        declared: The equalities of the option `balances`. Without any, the first result is None.

    Raises:
        ValueError: If a declared balance holds an uncertain parameter.
    """
    sums = _plain_sums(flow)
    unknowns = {id(var) for i, var in enumerate(flow.square.states) if i not in flow.exact}
    unknowns -= flow.output_of.keys()
    constants = {id(flow.square.states[i]) for i in flow.constant}

    declared_keys = set(map(id, declared))
    others = []
    for equation in [*sums, *_changes_of_units(flow)]:
        holds_fixed = any(
            key not in flow.square.index and key not in flow.given and key not in flow.output_of
            for key in equation.coefficients
        )
        merges_unknown = equation.is_copy and not unknowns.isdisjoint(equation.coefficients)
        if not holds_fixed and (id(equation.source) not in declared_keys or merges_unknown):
            others.append(equation)
    relations = _relations(flow, others, unknowns - constants)
    return (_with_links(flow, declared, sums, unknowns) if declared else None), relations


def _plain_sums(flow: InformationFlow) -> list[_Sum]:
    """Return the equalities, and the definitions of measured Expressions, that have the form of a plain sum.

    They may still hold fixed Vars. Their coefficients are scaled to 1 and -1.
    """
    reader = LinearReader(flow.output_of.keys() | flow.given)
    forms = [(equation, reader.read(*equation.expr.args)) for equation in flow.square.equations]
    forms += [(named, reader.read(named, named.expr)) for named in flow.measured_expressions]
    sums = []
    for source, form in forms:
        if form is not None and _is_plain(form) and flow.uncertain_keys.isdisjoint(form.coefficients):
            sums.append(_Sum(source, {key: math.copysign(1, c) for key, c in form.coefficients.items()}))
    return sums


def _changes_of_units(flow: InformationFlow) -> list[_Sum]:
    """Return the equations that give one measured quantity as another in other units, without their constants."""
    finder = StepFinder(flow)
    measured = [*flow.outputs, *(alias for alias, _ in flow.aliases)]
    return [
        _Sum(step.source, {id(quantity): 1.0, id(step.upstream): -step.slope})
        for quantity in measured
        for step in finder.steps_from(quantity)
        if id(step.upstream) in flow.output_of and step.is_unit
    ]


def _is_plain(form: LinearForm) -> bool:
    if not (form.coefficients and form.is_literal and form.constant == 0):
        return False
    magnitudes = [abs(coefficient) for coefficient in form.coefficients.values()]
    return math.isclose(min(magnitudes), max(magnitudes))


def _relations(flow: InformationFlow, sums: Sequence[_Sum], unknowns: Collection[int]) -> list[Relation]:
    """Eliminate the unknowns from linear equations, and return the independent relations left among the outputs."""
    rows: list[Row] = []
    for i, equation in enumerate(sums):
        # Known terms are the same in the model and the plant, and so drop out of their difference.
        row: Row = {
            key: c for key, c in equation.coefficients.items() if key in unknowns or key in flow.output_of
        }
        # One more column for each equation records which of them a row has been combined from.
        rows.append(row | {("sum", i): 1.0})
    pivots = eliminate(rows, dict.fromkeys(key for row in rows for key in row if key in unknowns))

    relations = []
    for row in (row for i, row in enumerate(rows) if i not in pivots):
        used = [sums[key[1]] for key in sorted(key for key in row if isinstance(key, tuple))]
        named = [equation for equation in used if not equation.is_copy] or used
        terms = [
            (flow.output_of[key], c * _slope(flow, key)) for key, c in row.items() if key in flow.output_of
        ]
        if coefficients_of(terms):
            relations.append(Relation([equation.source.name for equation in named], terms))
    return [relations[i] for i in independent_rows([coefficients_of(r.terms) for r in relations])]


def _slope(flow: InformationFlow, key: int) -> Any:
    """Return the slope by its output of the output or alias with this `id`."""
    return flow.conversion_of[key].slope if key in flow.conversion_of else 1


def coefficients_of(terms: Sequence[tuple[int, Any]]) -> Row:
    """Return the present nonzero coefficient of each output in the `terms` of a `Relation`, by its number."""
    row: Row = {}
    for k, coefficient in terms:
        add_to(row, k, pyo.value(coefficient))
    return row


def _with_links(
    flow: InformationFlow, declared: Sequence[Any], sums: Sequence[_Sum], unknowns: Collection[int]
) -> DeclaredBalances:
    """Return the declared balances with their unknowns, and with the links that hold by definition."""
    for balance in declared:
        if uncertain := flow.uncertain_in(flow.reader.read(balance.expr)):
            raise ValueError(
                f"balances: {balance.name} holds the uncertain {listing(uncertain)}, so it cannot be relied on to "
                "hold exactly in the plant. Leave it out of `balances`, or the parameter out of `uncertain`."
            )
    declared_keys = set(map(id, declared))
    candidates = [equation.source for equation in sums if equation.is_copy]
    candidates += [named for named in flow.measured_expressions if not flow.has_coefficients(named.expr)]
    source_of = {id(source): source for source in [*declared, *candidates]}

    unknowns_in = {}
    sources_with = defaultdict(list)
    for key, source in source_of.items():
        unknowns_in[key] = [var for var in flow.reader.read(source.expr).variables if var in unknowns]
        for var in unknowns_in[key]:
            sources_with[var].append(key)
    linked = closure(
        declared_keys, lambda key: [other for var in unknowns_in[key] for other in sources_with[var]]
    )
    in_use = {var for key in linked for var in unknowns_in[key]}
    return DeclaredBalances(
        equalities=list(declared),
        links=[source for key, source in source_of.items() if key in linked and key not in declared_keys],
        unknowns=sorted(flow.square.state_numbers(in_use)),
    )
