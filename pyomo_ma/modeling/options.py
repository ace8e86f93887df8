"""Check the transformation's options against the model, and put them into one plain form."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ma.modeling import declaration as read
from pyomo_ma.modeling.analysis import analyse
from pyomo_ma.modeling.block import DirectionalBlockData
from pyomo_ma.modeling.equations import refuse_unsupported
from pyomo_ma.modeling.naming import NAMED_OPTIONS, declared_names, entries, named_entries, respelled
from pyomo_ma.modeling.overshoot import read_overshoot, require_limits
from pyomo_ma.modeling.resolution import read_resolution, require_steps_within_radius
from pyomo_ma.modeling.structure import Structure
from pyomo_ma.modeling.units import declared_labels, may_be_fraction, read_units
from pyomo_ma.nlp.expressions import LeafReader, Substitution
from pyomo_ma.nlp.external import require_solver
from pyomo_ma.numerics.arrays import Array, orthonormal, unit_rows
from pyomo_ma.validation import listing


def in_copy(spec: Any, model: Any, copy: Any) -> Any:
    """Return the value of an option, with each component of `model` replaced by its counterpart in `copy`.

    Args:
        spec: The value as `resolved` returns it. Lists, tuples, dicts and the Params within a bound are searched.
            Components outside `model`, and all other values, are returned as they are.
        model: The original model or sub-block.
        copy: Its clone.
    """
    if isinstance(spec, dict):
        return {name: in_copy(item, model, copy) for name, item in spec.items()}
    if isinstance(spec, (list, tuple)):
        return type(spec)(in_copy(item, model, copy) for item in spec)
    if hasattr(spec, "parent_block"):  # a component
        if not read.is_inside(spec, model):
            return spec
        return pyo.ComponentUID(spec, context=model).find_component_on(copy)
    if hasattr(spec, "is_expression_type"):  # a bound such as `0.9 * m.rating`
        parameters = LeafReader().read(spec).parameters
        counterparts = {key: in_copy(parameter, model, copy) for key, parameter in parameters.items()}
        return Substitution(counterparts)(spec)
    return spec


def resolved(model: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options, checked against the model and with each component named by the object itself.

    The result is itself valid as options, so it can be read again, or moved to a clone by `in_copy`.

    Args:
        model: The model or sub-block that is to be transformed. It is not changed.
        given: A value for every option of the transformation, by name.

    Returns:
        A new dict. In it `inputs`, `uncertain` and `disturbances` are lists of `(component, low, high)`,
        `resolution` is a list of `(input, step)`, `outputs` is a list of components or None, `balances` is a list
        of equalities, `overshoot` is a list of `(limits, amount)`, `active_set` is a list of components or
        `(component, side)`, `units` is a list of `(component, unit)`, and `solver_options` is a dict. Where the user
        has given names, a dict by name stands in place of the list. The other options are as given.

    Raises:
        ValueError: If the model cannot be transformed, or an option does not fit it.
    """
    options = dict(given)
    refuse_unsupported(model)
    _refuse_transformed(model)
    if options["solver"] is not None:
        require_solver(options["solver"])

    for option in NAMED_OPTIONS:
        if isinstance(options[option], Mapping):
            options[option] = named_entries(model, options[option], option)
    names = declared_names(options)
    for option in ("resolution", "overshoot", "active_set"):
        options[option] = respelled(model, names, options[option])
    with_units = read.pairs_of(options["units"], "units", "quantity", "unit")
    options["units"] = read_units(model, [(respelled(model, names, key), unit) for key, unit in with_units])

    inputs = read.read_inputs(model, entries(options["inputs"]))
    input_components = [item.component for item in inputs]
    uncertain, disturbances = _parameters(model, options, input_components)
    _refuse_uncertain_disturbances(uncertain, disturbances)
    ranges = {id(item.component): read.range_of(item) for item in [*inputs, *uncertain, *disturbances]}
    labels = declared_labels(
        names, options["units"], lambda data: may_be_fraction(data, ranges.get(id(data), ()))
    )
    options["resolution"] = read_resolution(model, options["resolution"], inputs, labels)
    require_steps_within_radius(inputs, options, labels)
    found: dict[str, list[Any]] = {
        "inputs": _as_tuples(inputs),
        "uncertain": _as_tuples(uncertain),
        "disturbances": _as_tuples(disturbances),
    }
    if options["outputs"] is not None:
        found["outputs"] = read.read_outputs(
            model, respelled(model, {}, entries(options["outputs"])), input_components
        )
    for option, items in found.items():
        options[option] = dict(zip(options[option], items)) if isinstance(options[option], dict) else items

    options["balances"] = read.read_balances(model, options["balances"])
    options["overshoot"] = read_overshoot(model, options["overshoot"])
    active_set = read.read_active_set(model, options["active_set"])
    options["active_set"] = [(component, side) if side else component for component, side in active_set]
    options["solver_options"] = dict(options["solver_options"] or {})
    return options


def _parameters(model: Any, options: Mapping[str, Any], inputs: Sequence[Any]) -> list[list[read.Ranged]]:
    """Return the uncertain parameters and the disturbances that the options declare."""
    return [
        read.read_parameters(model, entries(options[option]), inputs, option)
        for option in ("uncertain", "disturbances")
    ]


def _as_tuples(items: Sequence[read.Ranged]) -> list[tuple[Any, Any, Any]]:
    return [(item.component, item.low, item.high) for item in items]


def _refuse_transformed(model: Any) -> None:
    """Raise a ValueError if the model, a block around it or one inside it is transformed, or if `ma` is taken."""
    enclosing = [model]
    while enclosing[-1].parent_block() is not None:
        enclosing.append(enclosing[-1].parent_block())
    for block in [*enclosing, *model.block_data_objects()]:
        if isinstance(block.component("ma"), DirectionalBlockData):
            raise ValueError(
                f"{block.name} is already transformed. Undo that first with apply_to(..., reverse=True)."
            )
    if hasattr(model, "ma"):
        raise ValueError(f"{model.name} already has a component named ma. Rename it.")


def _refuse_uncertain_disturbances(
    uncertain: Sequence[read.Ranged], disturbances: Sequence[read.Ranged]
) -> None:
    uncertain_keys = {id(item.component) for item in uncertain}
    if both := [item.component for item in disturbances if id(item.component) in uncertain_keys]:
        raise ValueError(
            f"disturbances: {listing(both)} is `uncertain` too. If the plant measures it, it is a disturbance."
        )


def read_structure(model: Any, inputs: Sequence[read.Ranged], options: dict[str, Any]) -> Structure:
    """Analyse the model as the options declare it, and return the role of each of its components.

    Args:
        model: The model or sub-block that is being transformed.
        inputs: The inputs as Vars, from `set_points.as_variables`.
        options: The result of `resolved`. Its entry `directions` is checked, and replaced in place by None, "auto",
            a count, or an array of orthonormal columns with shape (n_inputs, n_directions).
    """
    variables = [item.component for item in inputs]
    uncertain, disturbances = _parameters(model, options, variables)
    outputs = entries(options["outputs"])
    structure = analyse(model, variables, outputs, uncertain, disturbances, options["balances"])
    require_limits(options["overshoot"], structure)
    options["directions"] = _read_directions(options["directions"], len(inputs), len(uncertain))
    return structure


def _read_directions(spec: Any, n_inputs: int, n_uncertain: int) -> Array | int | str | None:
    """Return the option `directions` as None, "auto", a count, or an array of orthonormal columns."""
    expected = (
        f'directions must be None, "auto", a number from 0 to {n_inputs}, or an array with {n_inputs} rows'
    )
    if spec is None:
        return None
    if isinstance(spec, (Real, str)):
        is_count = isinstance(spec, Integral) and not isinstance(spec, bool) and 0 <= int(spec) <= n_inputs
        if not (is_count or spec == "auto"):
            raise ValueError(f"{expected}, not {spec!r}.")
        if spec != 0 and not n_uncertain:
            raise ValueError(
                f"directions={spec!r} needs uncertain=[(param, low, high), ...] to choose them by."
            )
        return int(spec) if is_count else "auto"  # type: ignore[arg-type]
    try:
        columns = np.array(spec, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{expected}.") from error
    if columns.ndim == 1:  # a single direction
        columns = columns[:, None]
    if columns.ndim != 2 or len(columns) != n_inputs or not np.isfinite(columns).all():
        raise ValueError(f"{expected}: one row of finite numbers per input, and one column per direction.")
    # The columns get length one first, so that a short one is not mistaken for a dependent one.
    unit_columns = unit_rows(columns.T).T
    basis = orthonormal(unit_columns)
    if basis.shape != columns.shape:
        raise ValueError(
            "The columns of `directions` are zero or linearly dependent. Leave out the redundant ones."
        )
    return basis
