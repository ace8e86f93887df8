"""Tell whether a stored campaign is the one that is being opened.

Each `require_` function takes the store's `path`, for its message, and the stored `header`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_ma.errors import SolveError, StoreError
from pyomo_ma.problem.layout import limits_of
from pyomo_ma.problem.problem import Problem
from pyomo_ma.schemes.registry import describe, matches, spelled

BESIDE = 0.01  # in ranges: the second point of a response is near enough to the start for the model to solve
# Two responses agree within this, since another machine or anchor changes the last digits.
RESPONSE_RTOL = 1e-5
RESPONSE_ATOL = 1e-8  # of the largest entry, for the entries that are zero but for rounding
TYPED_RTOL = 1e-5  # a start or a noise may be typed again from a message, or in other units

_REMEDY = (
    "It has not been changed. Choose another file; add_runs() or `pyomo-ma import` can carry the runs over."
)


def declaration_of(block: Any) -> dict[str, Any]:
    """Return the header's entries that identify the problem of an `ma` block, and so must never change.

    Prices, bounds, the disturbances, the trust region and the solver are left out, since they may.
    """
    declaration = block.declaration
    options, structure = declaration.options, declaration.structure
    directions = options["directions"]
    return describe(
        {
            "inputs": list(block.center),
            "outputs": list(block.corrected),
            "objective": structure.objective.name,
            "sense": 1 if structure.objective.is_minimizing() else -1,
            "limits": [limit.key for limit in limits_of(block)],
            "uncertain": [item.component.name for item in structure.uncertain],
            "formulation": options["formulation"],
            "directions": directions.round(9) if isinstance(directions, np.ndarray) else directions,
            "scale_inputs": options["scale_inputs"],
            "active_set": [(source.name, sign) for source, sign in declaration.held],
        }
    )


def response_of(problem: Problem, disturbances: Mapping[str, float]) -> list[float]:
    """Return a fingerprint of the model's equations, or an empty list if they cannot be solved.

    It is the outputs, cost and limits at the start, followed by those at a point beside it. `disturbances` gives the
    conditions by name, and those that it leaves out keep the problem's values.
    """
    region = problem.region
    inward = np.where(problem.start - region.low < region.high - problem.start, 1.0, -1.0)
    # Each input moves by another amount, so that two that have changed places give another response.
    beside = problem.start + BESIDE * inward * region.span * np.linspace(0.5, 1.0, len(inward))
    try:
        then = problem.with_conditions(disturbances)
        points = [then.at(problem.start), then.at(beside)]
        return np.concatenate([[*point.outputs, *point.values(point.outputs)] for point in points]).tolist()
    except SolveError:
        return []


def other_limits(header: Mapping[str, Any], problem: Problem) -> dict[str, Any]:
    """Return the field "limits" for an event if the problem's limits, or their order, differ from the header's.

    Otherwise the result is empty.
    """
    limits = [[limit.name, limit.sign] for limit in problem.limits]
    return {} if limits == header["limits"] else {"limits": limits}


def _has_same_limits(header: Mapping[str, Any], limits: list[Any], block: Any) -> bool:
    """Return whether these (name, sign) pairs are the header's limits, in any order.

    Earlier releases knew fewer Vars to be measured, so they took other bounds for the plant's limits. In a store of
    format 1, the bounds of any states may differ. A later one may have exactly the limits that the model has if no
    sensor counts for a Var in other units.
    """
    structure = block.declaration.structure
    differing = set(map(tuple, header["limits"])) ^ set(map(tuple, limits))
    if not differing or differing == set(structure.converted_bounds):
        return True
    is_format_1 = "disturbances" not in header
    return is_format_1 and {name for name, _ in differing} <= {var.name for var in structure.states}


def require_same_problem(path: Any, header: Mapping[str, Any], block: Any) -> None:
    """Raise StoreError unless the header agrees with the `declaration_of` this `ma` block."""
    for key, value in declaration_of(block).items():
        is_same = _has_same_limits(header, value, block) if key == "limits" else header[key] == value
        if not is_same:
            raise StoreError(
                f"{path} belongs to another problem: its {key} is {header[key]}, not {value}. {_REMEDY}"
            )


def require_same_equations(path: Any, header: Mapping[str, Any], problem: Problem) -> None:
    """Raise StoreError if the model gives another response than the stored one, although its Params are the same.

    If a Param or a bound of an input has changed, or either response is empty, nothing can be told, and it passes.
    """
    # The first part of a revision is the digest of the Params and bounds.
    has_same_params = header["revision"].partition("-")[0] == problem.revision.partition("-")[0]
    if not has_same_params or not header["response"]:
        return
    response = response_of(problem, header.get("disturbances", {}))
    if not response:
        return
    # The outputs and the cost are matched by their place, and the limits by their name and sign.
    first = [*enumerate([*problem.outputs, "cost"])]
    stored = _by_name([*first, *map(tuple, header["limits"])], header["response"])
    now = _by_name([*first, *(limit.key for limit in problem.limits)], response)
    pairs = np.array([(now[name], stored[name]) for name in now if name in stored])
    atol = RESPONSE_ATOL * np.abs(response).max()
    if not np.allclose(pairs[:, 0], pairs[:, 1], RESPONSE_RTOL, atol, equal_nan=True):
        raise StoreError(
            f"{path} belongs to another problem: the model's equations or limits differ. {_REMEDY}"
        )


def _by_name(names: list[Any], response: list[float]) -> dict[Any, Any]:
    """Return each quantity's values at the two points of a response, by its entry in `names`."""
    return dict(zip(names, np.reshape(response, (2, -1)).T))


def is_same_argument(stored: Any, given: Any) -> bool:
    """Return whether an argument of the campaign agrees with the header's. Both are in their stored form."""
    are_lists = isinstance(stored, list) and isinstance(given, list)
    return np.allclose(stored, given, TYPED_RTOL, 0) if are_lists else matches(stored, given)


def require_same_arguments(
    path: Any, header: Mapping[str, Any], given: Mapping[str, Any], problem: Problem
) -> None:
    """Raise StoreError unless the `given` arguments, by name and in their stored form, agree with the header.

    One that is None was left out, and agrees with anything. The `problem` gives the user's names and units.
    """
    quantities = {"start": problem.named(problem.inputs), "noise": problem.named(problem.outputs).changes}

    def text(name: str, value: Any) -> str:
        return spelled(quantities[name].shown(value) if isinstance(value, list) else value)

    for name, value in given.items():
        stored = header[name]
        if value is not None and not is_same_argument(stored, value):
            raise StoreError(
                f"{path} was started with {name}={text(name, stored)}, not {text(name, value)}. Open it with the "
                f"same {name}, or choose another file; add_runs() or `pyomo-ma import` can carry the runs over."
            )
