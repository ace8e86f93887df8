"""Read the option `units`, and give each quantity that a campaign shows its label."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError
from pyomo.core.expr import MonomialTermExpression, NegationExpression, SumExpression

from pyomo_ma.labels import Label, Labels
from pyomo_ma.modeling import declaration as read
from pyomo_ma.modeling.naming import declared_names, local_names
from pyomo_ma.modeling.plant_units import UnknownUnit, conversion, model_unit, plant_unit
from pyomo_ma.modeling.structure import NEARLY_ONE, Structure
from pyomo_ma.nlp.expressions import is_same

# The usual names of units that IDAES writes in SI base units.
DERIVED = {"kg*m**2/s**3": "W", "kg*m**2/s**2": "J", "kg/m/s**2": "Pa", "kg*m**2/mol/s**2": "J/mol"}
WITH_VALUES = (pyo.Var, pyo.Param, pyo.Expression, pyo.Objective, pyo.Constraint)

Given = str | tuple[str, str]  # the user's unit, or (the model's, the user's)


def unit_in_model(component: Any) -> str:
    """Return a component's Pyomo units as text. It is empty if they are dimensionless, absent or inconsistent."""
    try:
        units = pyo.units.get_units(read.expression_of(component))
    except UnitsError:
        return ""
    return "" if units is None or str(units) == "dimensionless" else DERIVED.get(str(units), str(units))


def read_units(block: Any, spec: Any) -> list[tuple[Any, Given]]:
    """Return `(component, unit)` for each component that the option `units` names.

    Args:
        block: The model or sub-block in which names are looked up.
        spec: None, `{component's name: unit}`, or a list of such pairs. A unit may be one of Pyomo's.
    """
    found = []
    for target, given in read.pairs_of(spec, "units", "quantity", "unit"):
        parts = list(given) if isinstance(given, (tuple, list)) else [given]
        if (
            len(parts) > 2
            or not parts
            or not all(isinstance(u, str) or hasattr(u, "is_fixed") for u in parts)
        ):
            raise ValueError(f'units: give a text such as "degC", or a pair of them, and not {given!r}.')
        unit = str(parts[0]) if len(parts) == 1 else (str(parts[0]), str(parts[1]))
        for data in read.components(block, target, "units"):
            if data.ctype not in WITH_VALUES:
                raise ValueError(f"units: {data.name} has no value. Leave it out.")
            found.append((data, unit))
    read.refuse_repeats([data for data, _ in found], "units")
    return found


def may_be_fraction(data: Any, ends: Sequence[Any] = ()) -> bool:
    """Return whether a quantity without units may be a fraction, by its value, its bounds and the `ends` of its range.

    One that can be above 1 may be a percentage already. So may a Var of which nothing is known.
    """
    sizes = [*ends, *(data.bounds if data.ctype is pyo.Var else ())]
    with suppress(ArithmeticError, ValueError):
        sizes.append(pyo.value(read.expression_of(data), exception=False))
    largest = max((abs(float(size)) for size in sizes if isinstance(size, Real)), default=0.0)
    if data.ctype is not pyo.Var:
        return largest <= NEARLY_ONE
    return data.parent_component().get_units() is not None or 0 < largest <= NEARLY_ONE


def declared_labels(
    names: Mapping[str, Any],
    units: Sequence[tuple[Any, Given]],
    is_fraction: Callable[[Any], bool] = may_be_fraction,
) -> Labels:
    """Return the labels of the components that have one of the user's `names`, or an entry from `read_units`.

    A component without units can be shown in per cent only if it `is_fraction`.
    """
    entries = {data.name: Label(name, name, unit_in_model(data)) for name, data in names.items()}
    for data, given in units:
        entries[data.name] = _in_unit(Labels(entries)[data.name], data, given, is_fraction(data))
    return Labels(entries)


def _in_unit(label: Label, data: Any, given: Given, is_fraction: bool) -> Label:
    """Return a component's label in the unit that the user has given, or raise a ValueError that says why not."""
    own = unit_in_model(data)
    stated, shown = (None, given) if isinstance(given, str) else given
    if shown == (own if stated is None else stated):
        return replace(label, unit=shown)
    try:
        source = model_unit(own or "dimensionless") if stated is None else plant_unit(stated, own)
        numbers = conversion(source, plant_unit(shown, own))
    except UnknownUnit as error:
        raise ValueError(
            f"units: {label.key}: {error}. Choose another unit. To show a text without converting, give it twice, as "
            f"({shown!r}, {shown!r})."
        ) from None
    if not (own or stated) and not (numbers and is_fraction):
        raise ValueError(
            f"units: the model does not say in which unit it has {label.key}. Give that too, as (the model's unit, "
            f'{shown!r}). A fraction\'s unit is "1".'
        )
    if numbers is None:
        raise ValueError(
            f"units: {label.key} is in {stated or own}, which cannot be converted to {shown}. Choose a unit of the "
            "same kind, or declare an Expression that has one."
        )
    label = replace(label, unit=shown, factor=numbers[0], offset=numbers[1])
    return label.of_changes if _is_difference(data) else label


def _is_difference(data: Any) -> bool:
    """Return whether a component is an inequality such as `a <= b`, which Pyomo keeps as `a - b <= 0`."""
    if data.ctype is not pyo.Constraint:
        return False
    lower, _, upper = data.to_bounded_expression()
    return all(end is None or (isinstance(end, Real) and end == 0) for end in (lower, upper))


def _quantity_in(function: Any, labelled: Mapping[str, Label]) -> Label | None:
    """Return the label whose unit suits a limit or the objective, or None.

    It is that of the function's body, or of a quantity that is added or subtracted there.
    """
    body = read.expression_of(function)
    if hasattr(body, "parent_block"):
        return labelled.get(body.name)
    for term in body.args if isinstance(body, SumExpression) else ():
        if isinstance(term, NegationExpression) or (
            isinstance(term, MonomialTermExpression) and is_same(term.args[0], -1)
        ):
            term = term.args[-1]
        label = labelled.get(term.name) if hasattr(term, "parent_block") else None
        if label and (_is_difference(function) or not label.offset):
            return label.of_changes
    return None


def labels_of(structure: Structure, options: Mapping[str, Any]) -> Labels:
    """Return the labels of the inputs, disturbances, parameters, outputs, limits and objective of a model.

    A limit on a quantity that has a label is shown in that quantity's unit, and the bounds of a measured Var's copy
    under that Var's name. If the user has given names, the other limits and the objective drop those of their blocks.
    """
    names = declared_names(options)
    # The declaration has already checked which quantities are fractions.
    declared = declared_labels(names, options.get("units", []), lambda data: True).entries
    constants = [item.component for item in [*structure.disturbances, *structure.uncertain]]
    quantities = [*structure.inputs, *constants, *structure.outputs]
    functions = [structure.objective, *structure.limits, *structure.input_constraints]
    entries = dict(declared)
    for data in [*quantities, *functions]:
        if data.name in names and data.name not in [names[data.name].name, *(d.name for d in names.values())]:
            raise ValueError(
                f"The name {data.name} is also that of another part of the problem. Choose another."
            )
        if data.name not in entries:
            entries[data.name] = Label(data.name, data.name, unit_in_model(data) * structure.has_units)

    converted = {id(each.alias) for each in structure.conversions}
    originals = {
        alias.name: structure.outputs[k].name for alias, k in structure.aliases if id(alias) not in converted
    }
    labelled = {alias: declared[name] for alias, name in originals.items() if name in declared}
    labelled.update(declared)
    # An output has only the unit that is given for it, so that a plant and its campaign cannot differ.
    settled = {data.name for data, _ in options.get("units", [])} | {data.name for data in structure.outputs}
    for function in functions:
        if function.name not in settled and (source := _quantity_in(function, labelled)):
            label = entries[function.name]
            name = source.name if function.ctype is pyo.Var else label.name
            entries[function.name] = replace(source, key=label.key, name=name)

    taken = {label.name for label in entries.values()}
    kept = {data.name for data in quantities}
    to_shorten = [function for function in functions if names and function.ctype is not pyo.Var]
    for name, function in local_names(to_shorten).items():
        if name not in taken and function.name not in kept:
            entries[function.name] = replace(entries[function.name], name=name)
    return Labels({name: label for name, label in entries.items() if label != Label(name, name)})
