"""Turn the ways in which users name components into plain lists of components, and check them.

The functions here share these arguments, and raise a ValueError that names the option for what they refuse.

    block: The model, or the sub-block, in which names are looked up.
    spec: What the user gave for an option: a component, name, slice, Reference or Port, or a collection of these.
        Where the option takes ranges, an entry may also be `(component, low, high)`.
    option: The name of that option, such as "inputs", with which each message begins.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.units_container import UnitsError
from pyomo.network import Port


@dataclass(frozen=True)
class Ranged:
    """A component with a range.

    Attributes:
        component: A Var or a mutable Param.
        low: The lower end. A number is in the component's own units. For an input it may also be an expression
            of mutable Params and units, or None to keep the Var's own bound.
        high: The upper end, in the same form.
    """

    component: Any
    low: Any
    high: Any


def components(block: Any, spec: Any, option: str) -> list[Any]:
    """Return the single components that `spec` names, with indexed components, slices and Ports expanded.

    Args:
        block: Where names are looked up first. The whole model is tried next.
        spec: A component, name, slice, Reference or Port, or a possibly nested collection of these.
        option: The name of the option, for messages.
    """
    if isinstance(spec, (str, pyo.ComponentUID)):
        return components(block, _find(block, spec, option), option)
    if isinstance(spec, IndexedComponent_slice):
        found = [data for item in spec for data in components(block, item, option)]
    elif getattr(spec, "ctype", None) is Port and not spec.is_indexed():
        found = components(block, list(spec.vars.values()), option)
    elif hasattr(spec, "ctype"):
        if spec.ctype is pyo.Param and not spec.parent_component().mutable:
            raise ValueError(f"{option}: {spec.name} is an immutable Param. Declare it with mutable=True.")
        found = list(spec.values()) if spec.is_indexed() else [spec]
    elif isinstance(spec, Iterable) and not isinstance(spec, Mapping):
        return [data for item in in_order(spec) for data in components(block, item, option)]
    else:
        raise ValueError(f"{option}: {spec!s} is not a component of the model. {_remedy(spec, option)}")
    if not found:
        raise ValueError(f"{option}: {spec} has no members. Check the index.")
    return found


def in_order(spec: Iterable[Any]) -> list[Any]:
    """Return the items as a list, which is sorted if they come as a set.

    A set of names has another order in every process, and a store would take that for another problem.
    """
    return sorted(spec, key=str) if isinstance(spec, (set, frozenset)) else list(spec)


def _remedy(spec: Any, option: str) -> str:
    """Return the advice for a user who gave something that is not a component."""
    takes_ranges = option in ("inputs", "uncertain", "disturbances")
    entries = "(component, low, high)" if takes_ranges else "components or names"
    if isinstance(spec, Mapping):
        return f"Give a list of {entries}, not a dict."
    if isinstance(spec, Real):
        return f"Give {entries}. A member of an immutable Param is a plain number: use mutable=True."
    if option == "balances":
        return "Give an equality Constraint of the model."
    return "Give a Var, or put the expression in a named Expression."


def lookup(block: Any, name: Any) -> Any:
    """Return the component or slice of this name, relative to the block or else to the whole model, or None."""
    for scope in (block, block.model()):
        with suppress(OSError, AssertionError, ValueError, KeyError, TypeError):  # all from Pyomo's parser
            if (found := scope.find_component(name)) is not None:
                return found
    return None


def _find(block: Any, name: Any, option: str) -> Any:
    """Return the component or slice of this name, or raise a ValueError."""
    found = lookup(block, name)
    if isinstance(found, Real):
        raise ValueError(f"{option}: {name} is an immutable Param. Declare it with mutable=True.")
    if found is None:
        raise ValueError(f"{option}: the model has no component named {str(name)!r}. Check the spelling.")
    return found


def _is_range(spec: Any) -> bool:
    """Return whether `spec` is `(component, low, high)`, and not a collection of three components."""
    if not (isinstance(spec, (tuple, list)) and len(spec) == 3):
        return False
    _, low, high = spec
    # Three Params could be either. We take a list for three components, and a tuple for a range.
    are_params = all(getattr(item, "ctype", None) is pyo.Param for item in spec)
    if are_params and isinstance(spec, list):
        return False
    return _can_be_end(low) and _can_be_end(high)


def _can_be_end(end: Any) -> bool:
    """Return whether this can be an end of a range: None, a number, or an expression that holds no free Var.

    A fixed Var by itself is taken for a component, but an expression such as `0.8 * var` is an end.
    """
    # A slice has every attribute, and so would mislead the tests below.
    if isinstance(end, IndexedComponent_slice):
        return False
    is_constant = hasattr(end, "is_potentially_variable") and not end.is_potentially_variable()
    is_fixed_expression = hasattr(end, "is_fixed") and not hasattr(end, "ctype") and end.is_fixed()
    return end is None or isinstance(end, Real) or is_constant or is_fixed_expression


def entries_of(spec: Any) -> list[Any]:
    """Return an option's entries as a list, whether the user gave a collection of them or a single one."""
    # These can be iterated over, but are one entry each.
    if _is_range(spec) or isinstance(spec, (str, Mapping, IndexedComponent_slice)) or hasattr(spec, "ctype"):
        return [spec]
    return in_order(spec) if isinstance(spec, Iterable) else [spec]


def pairs_of(spec: Any, option: str, key: str, value: str) -> Sequence[Any]:
    """Return the entries of an option that gives a number for each component, both still as the user spelled them.

    `key` and `value` say what the two are, for the message.
    """
    if isinstance(spec, Mapping):
        return list(spec.items())
    pairs = [] if spec is None else spec
    is_list = isinstance(pairs, (list, tuple))
    if not (is_list and all(isinstance(pair, (list, tuple)) and len(pair) == 2 for pair in pairs)):
        raise ValueError(f"{option}: give {{{key} name: {value}}}, or a list of ({key}, {value}).")
    return pairs


def read_ranged(block: Any, spec: Any, option: str) -> list[Ranged]:
    """Return each component that `spec` names, with its range. No component may be named twice.

    Args:
        block: The model or sub-block in which names are looked up.
        spec: One entry or a collection of them. The range in `(components, low, high)` applies to each of those
            components. An entry without a range gets None for both ends.
        option: The name of the option, for messages.
    """
    found = []
    for entry in entries_of(spec):
        target, low, high = entry if _is_range(entry) else (entry, None, None)
        for data in components(block, target, option):
            found.append(Ranged(data, as_bound(low, data, option), as_bound(high, data, option)))
    refuse_repeats([item.component for item in found], option)
    return found


def as_bound(end: Any, data: Any, option: str) -> Any:
    """Return an end of a range in a form that a Var accepts as a bound.

    An expression of fixed Vars becomes a number, while one of mutable Params stays an expression and follows them.

    Args:
        end: None, a number or a Pyomo expression. Without units it is taken to be in the component's own.
        data: The component that the range belongs to.
        option: The name of the option, for the message about units that cannot be converted.
    """
    if end is None or isinstance(end, Real) or data.ctype not in (pyo.Var, pyo.Param):
        return end
    units = data.parent_component().get_units()
    try:
        if units is not None and _is_dimensionless(pyo.units.get_units(end)) and not _is_dimensionless(units):
            end = end * units
        value = number(end, data)
    except UnitsError as error:
        raise ValueError(
            f"{option}: {data.name} is in {units}, but {end} is not. Correct the units."
        ) from error
    return value if end.is_potentially_variable() else end


def _is_dimensionless(units: Any) -> bool:
    return str(units) == "dimensionless"


def refuse_repeats(found: Sequence[Any], option: str) -> None:
    """Raise a ValueError if a component occurs twice among those `found` for the option of this name."""
    seen = set()
    for data in found:
        if id(data) in seen:
            raise ValueError(
                f"{option}: {data.name} is named twice, perhaps under two spellings. Name it once."
            )
        seen.add(id(data))


def is_inside(data: Any, block: Any) -> bool:
    """Return whether the component `data` belongs to the block, or to a sub-block at any depth."""
    parent = data.parent_block()
    while parent is not None and parent is not block:
        parent = parent.parent_block()
    return parent is block


def _require_inside(data: Any, block: Any, option: str) -> None:
    if not is_inside(data, block):
        raise ValueError(
            f"{option}: {data.name} is not part of the block {block.name}. Apply the transformation to a block "
            "that contains it. For a copy of the model, use names or the copy's own components."
        )


def _is_var(data: Any) -> bool:
    return hasattr(data, "is_variable_type") and data.is_variable_type()


def number(end: Any, component: Any) -> float | None:
    """Return the present value of an end of a range, in the component's units.

    Args:
        end: A number, which is already in those units, or a Pyomo expression. None is returned as it is.
        component: The Var or Param that the range belongs to.
    """
    if end is None:
        return None
    if isinstance(end, Real):
        return float(end)
    units = component.parent_component().get_units()
    return pyo.value(end if units is None else pyo.units.convert(end, to_units=units))


def read_set_points(block: Any, spec: Any) -> list[Ranged]:
    """Return the inputs that `spec` names, without requiring bounds.

    There must be at least one, and each must be a Var or a mutable Param inside the block.
    """
    inputs = read_ranged(block, [] if spec is None else spec, "inputs")
    if not inputs:
        raise ValueError(
            "inputs: name the plant's set points, as in inputs=[m.flow, (m.temperature, 300, 350)]."
        )
    for item in inputs:
        if not (_is_var(item.component) or item.component.ctype is pyo.Param):
            raise ValueError(
                f"inputs: {item.component.name} is not a Var or a mutable Param. Name one; a Var may be fixed."
            )
        _require_inside(item.component, block, "inputs")
    return inputs


def range_of(item: Ranged) -> tuple[Any, Any]:
    """Return an input's `(low, high)` as numbers: the ends given with it, or else its own bounds, or else None."""
    data = item.component
    low, high = data.bounds if _is_var(data) else (None, None)
    if item.low is not None:
        low = number(item.low, data)
    if item.high is not None:
        high = number(item.high, data)
    return low, high


def read_inputs(block: Any, spec: Any) -> list[Ranged]:
    """Return the inputs that `spec` names, each of which must have a finite range that overlaps its domain.

    The ends are returned as the user gave them, so None stands for a Var's own bound. `range_of` gives numbers.
    """
    inputs = read_set_points(block, spec)
    for item in inputs:
        var = item.component
        low, high = range_of(item)
        if low is None or high is None or not math.isfinite(high - low):
            raise ValueError(f"inputs: {var.name} needs finite bounds. Give it as ({var.name}, low, high).")
        if not low < high:
            raise ValueError(
                f"inputs: {var.name} has the bounds {low} and {high}. Give low < high, or fix it and leave it out."
            )
        domain_low, domain_high = var.domain.bounds() if _is_var(var) else (None, None)
        is_below_domain = domain_low is not None and high <= domain_low
        is_above_domain = domain_high is not None and low >= domain_high
        if is_below_domain or is_above_domain:
            raise ValueError(
                f"inputs: {var.name} has the bounds {low} and {high}, outside its domain {var.domain}. Change one."
            )
    return inputs


def require_measurable(data: Any) -> None:
    """Raise a ValueError unless the component is a Var, a named Expression, an objective or an inequality."""
    if not (_is_var(data) or data.ctype in (pyo.Expression, pyo.Objective, pyo.Constraint)):
        raise ValueError(f"outputs: {data.name} is not a Var or a named Expression. Name what is measured.")
    if data.ctype is pyo.Constraint and data.equality:
        raise ValueError(f"outputs: {data.name} is an equality. Name the Var or Expression that is measured.")


def measured(block: Any, spec: Any) -> list[Any]:
    """Return the components that `spec` names as outputs, without checking that they can be measured.

    A whole profile or Port is taken without its fixed members, such as an initial value. An entry that has only
    fixed members keeps them, so that it does not vanish unnoticed.
    """
    outputs = []
    for entry in entries_of(spec):
        members = components(block, entry, "outputs")
        not_fixed = [data for data in members if not (_is_var(data) and data.fixed)]
        outputs += not_fixed or members
    return outputs


def read_outputs(block: Any, spec: Any, inputs: Sequence[Any]) -> list[Any]:
    """Return the outputs that `spec` names. Each must be measurable, inside the block, and not fixed.

    Args:
        block: The model or sub-block in which names are looked up.
        spec: What the user gave for `outputs`.
        inputs: The input components, none of which may be an output too.
    """
    outputs = measured(block, spec)
    if not outputs:
        raise ValueError("outputs: name what the plant measures, or leave the option out.")
    refuse_repeats(outputs, "outputs")
    input_keys = {id(var) for var in inputs}
    for data in outputs:
        require_measurable(data)
        if id(data) in input_keys:
            raise ValueError(
                f"outputs: {data.name} is an input too. Leave it out, and report the value that was really "
                "applied with tell(..., inputs=...)."
            )
        if _is_var(data) and data.fixed:
            raise ValueError(f"outputs: {data.name} is fixed, so the model does not predict it. Unfix it.")
        _require_inside(data, block, "outputs")
    return outputs


def read_parameters(block: Any, spec: Any, inputs: Sequence[Any], option: str) -> list[Ranged]:
    """Return the mutable Params and fixed Vars that `spec` names, each with a finite range in plain numbers.

    Args:
        block: The model or sub-block in which names are looked up.
        spec: One `(component, low, high)`, a collection of them, or None.
        inputs: The input components, none of which may be named.
        option: "uncertain" or "disturbances", for messages.
    """
    found = []
    for item in read_ranged(block, [] if spec is None else spec, option):
        data = item.component
        if any(data is var for var in inputs):
            raise ValueError(f"{option}: {data.name} is an input too. It can only be one of the two.")
        if not (data.ctype is pyo.Param or (_is_var(data) and data.fixed)):
            raise ValueError(
                f"{option}: {data.name} must be a mutable Param or a fixed Var. Fix it or leave it out."
            )
        low = number(item.low, data)
        high = number(item.high, data)
        if low is None or high is None or not (math.isfinite(high - low) and low < high):
            raise ValueError(
                f"{option}: give {data.name} as ({data.name}, low, high), with finite low < high."
            )
        found.append(Ranged(data, low, high))
    return found


def read_balances(block: Any, spec: Any) -> list[Any]:
    """Return the active equality Constraints inside the block that `spec` names, each once. None names none."""
    found = components(block, [] if spec is None else spec, "balances")
    for data in found:
        if data.ctype is not pyo.Constraint or not data.equality:
            kind = "an inequality" if data.ctype is pyo.Constraint else "not a Constraint"
            raise ValueError(
                f"balances: {data.name} is {kind}. Name equalities that hold exactly in the plant."
            )
        _require_inside(data, block, "balances")
        if not _is_active(data, block):
            raise ValueError(
                f"balances: {data.name} is not active. Activate it and its block, or leave it out."
            )
    return list({id(data): data for data in found}.values())


def _is_active(data: Any, block: Any) -> bool:
    """Return whether a component inside the block is active, as are all blocks between the two."""
    return data is block or (data.active and _is_active(data.parent_block(), block))


def read_active_set(block: Any, spec: Any) -> list[tuple[Any, str | None]]:
    """Return `(component, side)` for each member of the active set.

    Args:
        block: The model or sub-block in which names are looked up.
        spec: None, one entry or a collection of them. An entry names constraints or Vars, alone or as
            `(components, side)` with the side "lower" or "upper". Without a side, None is returned for it, which
            stands for the side that is nearer at the model's optimum.
    """
    if spec is None:
        return []
    entries = [spec] if _names_side(spec) else entries_of(spec)
    found = []
    for entry in entries:
        target, side = entry if _names_side(entry) else (entry, None)
        found += [(data, side) for data in components(block, target, "active_set")]
    refuse_repeats([data for data, _ in found], "active_set")
    return found


def _names_side(entry: Any) -> bool:
    is_pair = isinstance(entry, (tuple, list)) and len(entry) == 2
    return is_pair and isinstance(entry[1], str) and entry[1] in ("lower", "upper")


def expression_of(output: Any) -> Any:
    """Return the quantity that a component stands for: an inequality's body, an objective's expression, or itself."""
    if output.ctype is pyo.Constraint:
        _, body, _ = output.to_bounded_expression()
        return body
    return output.expr if output.ctype is pyo.Objective else output
