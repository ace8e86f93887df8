"""Write a correction to the Pyomo block."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.modifiers import Modifiers


def publish(problem: Evaluator, modifiers: Modifiers | None, radius: float) -> None:
    """Write a correction to the Pyomo block, so that any solver sees the modified problem.

    Args:
        problem: The model whose block is written.
        modifiers: The correction. None clears it, and turns off the trust region and the declared active set.
        radius: The radius of the trust region, in scaled inputs.
    """
    block, layout = problem.block, problem.layout
    given = modifiers or problem.no_modifiers(np.zeros(len(problem.inputs)))
    for columns, values in [
        (layout.center, given.center),
        (layout.zeroth_order, given.zeroth_order),
        (layout.first_order, given.first_order),
    ]:
        # The Lagrangian formulation has slopes for the cost only, so the columns may end before the values.
        for j, value in zip(columns.flat, values.flat):
            layout.columns[j].set_value(float(value))
    block.radius.set_value(float(radius))

    steps = list(block.step.values())
    terms = given.extra(steps) if given.extra else [0.0] * len(block.extra)
    for expression, term in zip(block.extra.values(), terms):
        expression.set_value(term)
    # The curvature is that of the cost, and the block adds it to the objective in the user's sense.
    curvature = np.zeros((0, 0)) if given.curvature is None else given.curvature * problem.sense / 2
    block.curvature.set_value(
        sum(float(entry) * steps[i] * steps[j] for (i, j), entry in np.ndenumerate(curvature) if entry)
    )
    block.set_centered(modifiers is not None)


@contextmanager
def published(problem: Evaluator, modifiers: Modifiers | None, radius: float) -> Iterator[None]:
    """Apply `publish` for the length of a `with` statement, and then put back what the block held before."""
    block, layout = problem.block, problem.layout
    params = layout.columns[len(layout.variables) :]
    saved = [(param, param.value) for param in params]
    saved += [(term, term.expr) for term in [*block.extra.values(), block.curvature]]
    was_centered = block.is_centered
    try:
        publish(problem, modifiers, radius)
        yield
    finally:
        for component, value in saved:
            component.set_value(value)
        block.set_centered(was_centered)
