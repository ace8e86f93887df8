"""Tell whether a stored campaign is the one that is being opened."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_ma.errors import SolveError, StoreError
from pyomo_ma.problem.layout import limits_of
from pyomo_ma.problem.problem import Problem
from pyomo_ma.schemes.registry import describe, matches, spelled

_REMEDY = (
    "It has not been changed. Choose another file; add_runs() or `pyomo-ma import` can carry the runs over."
)


def declaration_of(block: Any) -> dict[str, Any]:
    """What must not change. Prices, bounds, the disturbances, the trust region and the solver may."""
    declaration = block.declaration
    options, structure = declaration.options, declaration.structure
    directions = options["directions"]
    return describe(
        {
            "inputs": list(block.center),
            "outputs": list(block.corrected),
            "objective": structure.objective.name,
            "sense": 1 if structure.objective.is_minimizing() else -1,
            "limits": [(limit.name, limit.sign) for limit in limits_of(block)],
            "uncertain": [item.component.name for item in structure.uncertain],
            "formulation": options["formulation"],
            "directions": directions.round(9) if isinstance(directions, np.ndarray) else directions,
            "scale_inputs": options["scale_inputs"],
            "active_set": [(source.name, sign) for source, sign in declaration.held],
        }
    )


def response_of(problem: Problem, disturbances: Mapping[str, float]) -> list[float]:
    """The model's outputs, cost and limits at the start and at a point beside it."""
    region = problem.region
    inward = np.where(problem.start - region.low < region.high - problem.start, 1.0, -1.0)
    beside = problem.start + 0.01 * inward * region.span * np.linspace(0.5, 1.0, len(inward))
    try:
        then = problem.with_conditions(disturbances)
        points = [then.at(problem.start), then.at(beside)]
        return np.concatenate([[*point.outputs, *point.values(point.outputs)] for point in points]).tolist()
    except SolveError:
        return []


def other_limits(header: Mapping[str, Any], problem: Problem) -> dict[str, Any]:
    """For an event: the problem's limits, unless they are the header's in the header's order."""
    limits = [[limit.name, limit.sign] for limit in problem.limits]
    return {} if limits == header["limits"] else {"limits": limits}


def _has_same_limits(header: Mapping[str, Any], limits: list[Any], block: Any) -> bool:
    """Their order is that of the model's sets, and means nothing.

    The release that wrote format 1 knew fewer Vars to be measured, so it took other bounds for the plant's limits.
    """
    differing = set(map(tuple, header["limits"])) ^ set(map(tuple, limits))
    is_format_1 = "disturbances" not in header
    variables = (
        {var.name for var in block.declaration.structure.states} if differing and is_format_1 else set()
    )
    return all(name in variables for name, _ in differing)


def require_same_problem(path: Any, header: Mapping[str, Any], block: Any) -> None:
    for key, value in declaration_of(block).items():
        is_same = _has_same_limits(header, value, block) if key == "limits" else header[key] == value
        if not is_same:
            raise StoreError(
                f"{path} belongs to another problem: its {key} is {header[key]}, not {value}. {_REMEDY}"
            )


def require_same_equations(path: Any, header: Mapping[str, Any], problem: Problem) -> None:
    """With the same Params, the same equations give the same response."""
    if (
        header["revision"].partition("-")[0] != problem.revision.partition("-")[0]
        or not header["response"]
        or not (response := response_of(problem, header.get("disturbances", {})))
    ):
        return
    first = [*enumerate([*problem.outputs, "cost"])]
    stored = _by_name([*first, *map(tuple, header["limits"])], header["response"])
    now = _by_name([*first, *((limit.name, limit.sign) for limit in problem.limits)], response)
    pairs = np.array([(now[name], stored[name]) for name in now if name in stored])
    if not np.allclose(
        pairs[:, 0], pairs[:, 1], rtol=1e-5, atol=1e-8 * np.abs(response).max(), equal_nan=True
    ):
        raise StoreError(
            f"{path} belongs to another problem: the model's equations or limits differ. {_REMEDY}"
        )


def _by_name(names: list[Any], response: list[float]) -> dict[Any, Any]:
    """Each entry of a response, at both its points."""
    return dict(zip(names, np.reshape(response, (2, -1)).T))


def require_same_arguments(path: Any, header: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    """An argument that is None takes its stored value."""
    for name, value in given.items():
        same = (
            np.allclose(header[name], value, 1e-9, 0)
            if name == "start" and value
            else matches(header[name], value)
        )
        if value is not None and not same:
            raise StoreError(
                f"{path} was started with {name}={spelled(header[name])}, not {spelled(value)}. Open it with the "
                f"same {name}, or choose another file; add_runs() or `pyomo-ma import` can carry the runs over."
            )
