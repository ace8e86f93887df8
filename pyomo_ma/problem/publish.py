"""Write a correction to the Pyomo block."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.modifiers import Modifiers


def publish(problem: Evaluator, modifiers: Modifiers | None, radius: float) -> None:
    """Write a correction to the Pyomo block, or with None clear it."""
    block, layout = problem.block, problem.layout
    given = modifiers or problem.no_modifiers(np.zeros(len(problem.inputs)))
    pinned = [(layout.center, given.center), (layout.zeroth_order, given.zeroth_order)]
    for columns, values in [*pinned, (layout.first_order, given.first_order)]:
        for j, value in zip(columns.flat, values.flat):  # the Lagrangian form has slopes for the cost only
            layout.columns[j].set_value(float(value))
    block.radius.set_value(float(radius))
    steps = list(block.step.values())
    terms = given.extra(steps) if given.extra else [0.0] * len(block.extra)
    for expression, term in zip(block.extra.values(), terms):
        expression.set_value(term)
    curvature = np.zeros((0, 0)) if given.curvature is None else given.curvature * problem.sense / 2
    block.curvature.set_value(
        sum(float(c) * steps[i] * steps[j] for (i, j), c in np.ndenumerate(curvature) if c)
    )
    block.set_centered(modifiers is not None)


@contextmanager
def published(problem: Evaluator, modifiers: Modifiers | None, radius: float) -> Iterator[None]:
    """Lend the block to an outside solver."""
    block, layout = problem.block, problem.layout
    params = layout.columns[len(layout.variables) :]
    values, centered = [param.value for param in params], block.is_centered
    terms = [(term, term.expr) for term in [*block.extra.values(), block.curvature]]
    try:
        publish(problem, modifiers, radius)
        yield
    finally:
        for component, value in [*zip(params, values), *terms]:
            component.set_value(value)
        block.set_centered(centered)
