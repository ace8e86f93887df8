"""Read the option `units`, and give each quantity that a campaign shows its label."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError

from pyomo_ma.labels import Label, Labels
from pyomo_ma.modeling import declaration as read
from pyomo_ma.modeling.naming import declared_names, local_names
from pyomo_ma.modeling.plant_units import UnknownUnit, conversion, model_unit, plant_unit
from pyomo_ma.modeling.structure import NEARLY_ONE, Structure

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


def declared_labels(names: Mapping[str, Any], units: Sequence[tuple[Any, Given]]) -> Labels:
    """Return the labels of the components that have one of the user's `names`, or an entry from `read_units`."""
    entries = {data.name: Label(name, name, unit_in_model(data)) for name, data in names.items()}
    for data, given in units:
        entries[data.name] = _in_unit(Labels(entries)[data.name], data, given)
    return Labels(entries)


def _in_unit(label: Label, data: Any, given: Given) -> Label:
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
    # A number above 1 without units is likely to be a percentage already.
    if not (own or stated) and (numbers is None or _size(data) > NEARLY_ONE):
        raise ValueError(
            f"units: the model does not say in which unit it has {label.key}. Give that too, as (the model's unit, "
            f'{shown!r}). A fraction\'s unit is "1".'
        )
    if numbers is None:
        raise ValueError(
            f"units: {label.key} is in {stated or own}, which cannot be converted to {shown}. Choose a unit of the "
            "same kind, or declare an Expression that has one."
        )
    return replace(label, unit=shown, factor=numbers[0], offset=numbers[1])


def _size(data: Any) -> float:
    """Return the magnitude of a component's present value, or 0 if it has none."""
    try:
        return abs(pyo.value(read.expression_of(data), exception=False) or 0.0)
    except (ArithmeticError, ValueError):
        return 0.0


def labels_of(structure: Structure, options: Mapping[str, Any]) -> Labels:
    """Return the labels of the inputs, disturbances, parameters, outputs, limits and objective of a model.

    A limit on a quantity that has a label is shown in that quantity's unit, and the bounds of a measured Var's copy
    under that Var's name. If the user has given names, the other limits and the objective drop those of their blocks.
    """
    names = declared_names(options)
    declared = declared_labels(names, options.get("units", [])).entries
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
    with_unit = {data.name for data, _ in options.get("units", [])}
    for function in functions:
        body = read.expression_of(function)
        quantity = body.name if hasattr(body, "parent_block") else None
        source = declared.get(quantity) or declared.get(originals.get(quantity))  # type: ignore[arg-type]
        if source and function.name not in with_unit:
            label = entries[function.name]
            name = source.name if body is function else label.name
            entries[function.name] = replace(source, key=label.key, name=name)

    taken = {label.name for label in entries.values()}
    kept = {data.name for data in quantities}
    for name, function in local_names(
        [f for f in functions if f.ctype is not pyo.Var] if names else []
    ).items():
        if name not in taken and function.name not in kept:
            entries[function.name] = replace(entries[function.name], name=name)
    return Labels({name: label for name, label in entries.items() if label != Label(name, name)})
