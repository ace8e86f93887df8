"""Make the problem of a campaign: a new one at its start, or a stored one at its checkpoint."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.checkpoint import restored
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.recompiling import recompiled
from pyomo_ma.problem.solve.optimum import anchored_at_optimum, require_derivatives
from pyomo_ma.validation import listing

BOUND_SLACK = 1e-6  # in ranges: a start this far beyond a bound has only been rounded
TYPED = 1e-3  # in ranges: a start this far off a constraint was typed to a few digits, and is put on it


def new_problem(model: Any, start: Mapping[str, float] | None = None) -> Problem:
    """Compile a transformed model and solve it at `start`, `{input name: value}`, by default its own optimum."""
    evaluator = Evaluator.of(model)
    if start is not None:
        return _started_at(evaluator, read_start(evaluator, start), start_given=True)
    evaluator = anchored_at_optimum(evaluator)
    optimum = evaluator.anchor.inputs
    admissible = evaluator.region.project(optimum)
    return _solved_at_start(_problem(evaluator, optimum if admissible is None else admissible, False))


def resumed_problem(
    model: Any, header: Mapping[str, Any], checkpoint: bytes, conditions: Sequence[str]
) -> Problem:
    """Compile a transformed model, and put it where a stored campaign has left it.

    Args:
        model: The transformed model.
        header: The store's header, with its "start", "start_given" and "limits".
        checkpoint: What `checkpoint_of` gave. If it does not fit the model, the model is solved at the start.
        conditions: The names of the conditions in the checkpoint.
    """
    evaluator = Evaluator.of(model)
    if set(conditions) - set(evaluator.conditions):
        evaluator = recompiled(evaluator, [c for c in evaluator.layout.constants if c.name in conditions], ())
    start, start_given = np.array(header["start"]), header["start_given"]
    try:
        return _problem(restored(evaluator, checkpoint, conditions, header["limits"]), start, start_given)
    except SolveError:
        return _started_at(evaluator, start, start_given)


def _started_at(evaluator: Evaluator, start: Array, start_given: bool) -> Problem:
    """Reach `start` from any solution: the one near the model's own values, or else its optimum."""
    try:
        evaluator = evaluator.with_anchor(evaluator.from_guess(evaluator.declaration.optimum))
    except SolveError:
        evaluator = anchored_at_optimum(evaluator)
    return _solved_at_start(_problem(evaluator, start, start_given))


def _problem(evaluator: Evaluator, start: Array, start_given: bool) -> Problem:
    start = start.copy()
    start.flags.writeable = False  # or a scheme could move it for good
    parts = {name: getattr(evaluator, name) for name in evaluator.__dataclass_fields__}
    return Problem(**parts, start=start, start_given=start_given)


def _solved_at_start(problem: Problem) -> Problem:
    try:
        point = problem.at(problem.start)
    except SolveError as error:
        raise SolveError(
            f"The model has no solution at the start ({error}). Choose another `start`."
        ) from error
    require_derivatives(problem, point)
    return problem.with_anchor(point).with_function_scales(point)


def read_start(problem: Evaluator, given: Mapping[str, float]) -> Array:
    """Return a user's `{input name: value}` as admissible set points, or raise ValueError."""
    region = problem.region
    start = problem.named(problem.inputs).read("start", given, may_share=True)
    slack = BOUND_SLACK * region.span
    for name, value, low, high in zip(problem.inputs, start, region.low - slack, region.high + slack):
        if not low <= value <= high:
            label = problem.labels[name]
            raise ValueError(
                f"start: {label.name} = {label.text(value)} is outside its bounds, {label.shown(low):.5g} to "
                f"{label.text(high, 5)}. Move it inside."
            )
    admissible = region.project(start)
    if admissible is None or np.max(np.abs(admissible - start) / region.span) > TYPED:
        broken = listing(problem.labels.names(region.broken(start)))
        raise ValueError(f"start: it breaks {broken}. Choose set points that meet it.")
    return admissible
