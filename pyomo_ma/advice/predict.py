"""What the plant would give at some set points."""

from __future__ import annotations

import pandas as pd

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.nlp.external import borrowed
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.layout import limits_of


def predict(estimate: PlantEstimate, inputs: Array) -> pd.DataFrame:
    """Return the "mean" and "std" of each output, of the objective and of what each limit limits, without noise.

    The estimate must be that of every output.
    """
    problem = estimate.problem
    try:
        point = problem.at(inputs)
    except SolveError as error:
        raise SolveError(
            f"The model has no solution at these inputs ({error}), so nothing can be predicted."
        ) from error
    rows = dict(zip(problem.outputs, zip(*estimate.expect_quantities(point))))
    values, deviations = estimate.expect(point)
    rows.setdefault(problem.declaration.structure.objective.name, (problem.sense * values[0], deviations[0]))
    with borrowed(problem.layout.disturbed, problem.condition_values):  # a bound may depend on them
        limits = limits_of(problem.block)
    for limit, value, deviation in zip(limits, values[1:], deviations[1:]):
        rows.setdefault(limit.name, (limit.bound + limit.sign * value, deviation))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "std"])
