"""The step-size analysis of Costello et al. (2016), section 5.3, before any plant run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.campaign.arguments import read_noise
from pyomo_ma.campaign.runs import noise_after
from pyomo_ma.modeling.block import block_of, named
from pyomo_ma.numerics.gradients import difference_errors
from pyomo_ma.problem.active_set import free_moves, probing_basis
from pyomo_ma.problem.start import new_problem
from pyomo_ma.schemes.gradients.errors import LARGEST_STEP, lagrangian_errors

COLUMNS = ["step", "noise", "curvature", "noise_error", "truncation_error"]


def step_sizes(
    model: Any, noise: Mapping[str, float] | float, *, start: Mapping[str, float] | None = None
) -> pd.DataFrame:
    """Return, for each direction of `model.ma.basis`, the forward difference that measures the Lagrangian's slope best.

    The error from noise falls with the step, and the error from truncation rises with it.

    Args:
        model: A model that `ma.directional` has been applied to.
        noise: `{output name: standard deviation}`, or one fraction of every measured value.
        start: `{input name: value}` at which the analysis is made. By default the model's optimum.

    Returns:
        A table with a row for each direction. It has the `step`, the Lagrangian's `noise` and `curvature` that the
        step follows from, and the `noise_error` and `truncation_error` of the slope at that step. Lengths are
        fractions of the inputs' ranges.
    """
    block = block_of(model)
    levels = read_noise(named(block, block.corrected), noise)
    if not np.any(levels or 0.0):
        raise ValueError("The step follows from the noise. Give noise={output name: standard deviation}.")
    problem = new_problem(model, start)
    point, region = problem.anchor, problem.region
    problem = replace(problem, noise=noise_after(problem, [], levels))
    errors = lagrangian_errors(problem, point, problem.no_modifiers(point.inputs), LARGEST_STEP)
    basis = probing_basis(problem, free_moves(problem, point.inputs))
    rows = []
    for in_ranges in basis.T * region.unit / region.span:
        direction = in_ranges / np.linalg.norm(in_ranges)
        step = errors.step(direction)
        curvature = errors.curvature(direction)
        slope_errors = difference_errors(np.array(step), errors.noise, curvature)
        rows.append([step, errors.noise, curvature, *slope_errors])
    return pd.DataFrame(rows, columns=COLUMNS, dtype=float).rename_axis("direction")
