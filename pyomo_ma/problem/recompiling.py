"""Compile a model anew, when the user has changed it or when more of its constants have to vary."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ma.modeling.block import trust_region_inequality
from pyomo_ma.modeling.declaration import Ranged
from pyomo_ma.modeling.edits import refuse_edits
from pyomo_ma.problem.bases import follow_spectrum
from pyomo_ma.problem.compiled_model import compile_model
from pyomo_ma.problem.evaluator import AnyEvaluator, Evaluator
from pyomo_ma.problem.point import Point


def with_edits(problem: AnyEvaluator, thorough: bool) -> AnyEvaluator:
    """Return the problem at the Pyomo model's present Params, fixed Vars and bounds, or itself if none has changed.

    Raises ValueError for an edit that cannot be followed.

    Args:
        problem: The problem as it was.
        thorough: Whether to look for such edits, and for new bounds of the states, even if no value has changed.
            That takes a walk through the whole model.
    """
    layout, declaration = problem.layout, problem.declaration
    has_new_ranges = not np.array_equal(declaration.span, problem.region.span)
    has_changed = has_new_ranges or layout.current_values() != layout.values
    if has_changed or thorough:
        refuse_edits(problem.block)
    if not has_changed:
        bounds = layout.bounds_at(problem.condition_values) if thorough else problem.bounds
        return (
            problem
            if bounds.equals(problem.bounds)
            else problem.with_bounds(bounds, problem.condition_values)
        )
    edited = with_undeclared_conditions(problem, [])
    # Dominant directions are in ranges of the inputs, so new ranges give new directions.
    has_new_ranges |= not np.array_equal(edited.region.span, problem.region.span)
    if has_new_ranges and declaration.spectrum is not None:
        follow_spectrum(problem.block)
    return edited


@contextmanager
def ranges_restored(block: Any) -> Iterator[None]:
    """Put back afterwards what the `ma` block derives from the inputs' ranges, since `with_edits` updates that."""
    declaration = block.declaration
    span, spectrum, directions = declaration.span, declaration.spectrum, declaration.directions
    try:
        yield
    finally:
        declaration.spectrum, declaration.directions = spectrum, directions
        if declaration.span is not span:
            declaration.span = span
            block.trust_region.set_value(trust_region_inequality(block))


def with_undeclared_conditions(problem: AnyEvaluator, constants: Sequence[Any]) -> AnyEvaluator:
    """Return the problem compiled anew, with these Params or fixed Vars varying like disturbances from now on."""
    undeclared = [*problem.undeclared, *constants]
    implied = [item for item in problem.implied if all(item.component is not c for c in undeclared)]
    new = recompiled(problem, undeclared, implied)
    anchor, layout = problem.anchor.z, problem.layout
    as_anchored = new.with_conditions(dict(zip(problem.conditions, anchor[layout.disturbances])))
    inputs_and_states = anchor[: len(layout.inputs) + len(layout.states)]
    return new.with_anchor(as_anchored.from_guess(inputs_and_states), always=True)


def with_implied(problem: AnyEvaluator, implied: Sequence[Ranged]) -> AnyEvaluator:
    """Return the problem with derivatives by these constants. The anchor stays as it is, to the last digit."""
    new = recompiled(problem, problem.undeclared, implied)
    z = new.layout.blank.copy()
    z[new.layout.variables] = problem.anchor.z[problem.layout.variables]
    z[new.layout.disturbances] = problem.anchor.z[problem.layout.disturbances]
    return new.with_anchor(Point(new.layout, z), always=True)


def recompiled(problem: AnyEvaluator, undeclared: Sequence[Any], implied: Sequence[Ranged]) -> AnyEvaluator:
    """Return the problem compiled anew. It keeps its conditions and its function scales, but has no anchor yet."""
    fresh = Evaluator.of_compiled(compile_model(problem.block, undeclared, implied))
    new = replace(problem, **vars(fresh) | {"function_scales": problem.function_scales})
    return new.with_conditions(problem.conditions_by_name)
