"""What the plant would give at some set points."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.modeling.naming import declared_names, respelled
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.quantities import quantities_of


def predict(estimate: PlantEstimate, inputs: Array, also: Any = None) -> pd.DataFrame:
    """Return the "mean" and "std" of each output, of the objective and of what each limit limits, without noise.

    Args:
        estimate: The estimate of every output.
        inputs: The set points, in the model's units.
        also: Further Vars or Expressions of the model, as the user has named them.
    """
    problem = estimate.problem
    structure = problem.declaration.structure
    try:
        point = problem.at(inputs)
    except SolveError as error:
        raise SolveError(
            f"The model has no solution at these inputs ({error}), so nothing can be predicted."
        ) from error
    rows = dict(zip(problem.outputs, zip(*estimate.expect_quantities(point))))
    values, deviations = estimate.expect(point)
    rows.setdefault(structure.objective.name, (problem.sense * values[0], deviations[0]))
    for limit, value, deviation in zip(problem.limits_now(), values[1:], deviations[1:]):
        rows.setdefault(limit.name, (limit.bound + limit.sign * value, deviation))

    # The decisions take the model's structure for right where nothing measures it. A prediction must not.
    doubtful = {*structure.unreached, *structure.inferred}
    if functions := [each for each in [structure.objective, *structure.limits] if each.name in doubtful]:
        for name, (_, deviation) in _unmeasured(estimate, point, functions).items():
            rows[name] = (rows[name][0], max(rows[name][1], deviation))
    if also is not None:
        also = respelled(problem.block.parent_block(), declared_names(problem.options), also)
        rows = rows | _unmeasured(estimate, point, also) | rows
    return pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "std"])


def _unmeasured(estimate: PlantEstimate, point: Point, spec: Any) -> dict[str, tuple[float, float]]:
    """Return the mean and the standard deviation of any quantities of the model, by name.

    Their doubt has three sources: the outputs that they follow from, the parameters, and the equations that no
    measurement checks. We take those equations to be as wrong as the ones that the measurements do check.
    """
    quantities, calibration = quantities_of(estimate.problem, spec), estimate.calibration
    prediction = estimate.posterior.predict(estimate.site(point))
    found = quantities.at(point, estimate.offsets([point], prediction)[0])
    variances = estimate.variances(prediction, found.by_offsets)[:, 0]
    variances += (found.by_parameters @ calibration.mean_square_error * found.by_parameters).sum(axis=1)
    variances += (calibration.structural_error * found.unchecked) ** 2
    return dict(zip(quantities.names, zip(found.values, np.sqrt(variances))))
