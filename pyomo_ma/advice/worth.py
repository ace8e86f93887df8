"""What it would be worth to ease each limit or bound that holds the plant back."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.optimality import kkt_report
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem

ON_BOUND = 0.01  # in ranges: a filtered or noisy iterate lies this close to a bound that holds it
BACKED_OFF = 0.03  # in ranges: a cautious step stops this far short of a limit that holds it back
WORTHLESS = 1e-4  # of the cost's scale: a smaller gain over a whole range is no reason to name a limit


def worth_of_limits(
    problem: Problem, point: Point, modifiers: Modifiers
) -> tuple[Array, list[dict[str, Any]]]:
    """Return the limits' multipliers at a point of the corrected model, and what holds the plant back there.

    Each entry of the list has the text of a "limit", its "name", the "scale" of a large change in it, and its "worth":
    the gain in the objective per unit by which it is eased. All are in the model's terms. Those that cost most
    over a range of the inputs come first.
    """
    region = problem.region
    report = kkt_report(problem, point, modifiers, BACKED_OFF)
    gradients = problem.evaluate(point, modifiers)[1]
    found: list[tuple[float, dict[str, Any]]] = []

    def add(text: str, name: str, worth: float, gradient: Array, bound: float = 0.0) -> None:
        change = float(np.linalg.norm(gradient * region.span))
        if worth * change > WORTHLESS * problem.function_scales[0]:
            entry = {
                "limit": text,
                "name": name,
                "worth": float(worth),
                "scale": min(change, abs(bound) or change),
            }
            found.append((worth * change, entry))

    for limit, worth, gradient in zip(problem.limits_now(), report.multipliers, gradients[1:]):
        add(str(limit), limit.name, worth, gradient, limit.bound)
    slope = report.weights @ gradients
    if len(report.known_multipliers):
        constraint_gradients = problem.layout.known_by_inputs.dense(point.jacobian)
        slope = slope + report.known_multipliers @ constraint_gradients
        for (name, _), worth, gradient in zip(
            problem.layout.known, report.known_multipliers, constraint_gradients
        ):
            add(name, name, worth, gradient)
    # The slope that the constraints leave is what the bounds hold back.
    for j, name in enumerate(problem.inputs):
        bound, sign = (region.low[j], ">=") if slope[j] > 0 else (region.high[j], "<=")
        if abs(point.inputs[j] - bound) < ON_BOUND * region.span[j]:
            add(f"{name} {sign} {bound:g}", name, abs(slope[j]), np.eye(len(slope))[j])
    return report.multipliers, [entry for _, entry in sorted(found, key=lambda pair: -pair[0])]
