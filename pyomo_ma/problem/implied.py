"""Take a model's own Params and fixed Vars for uncertain, where the user has declared none."""

from __future__ import annotations

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.modeling.declaration import Ranged
from pyomo_ma.modeling.upstream import in_conversions, in_exponents, upstream_of_outputs
from pyomo_ma.nlp.pyomo_private import stored_value
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.recompiling import with_implied
from pyomo_ma.validation import is_finite

HALF_RANGE = 0.3  # of its value: a fitted or tabulated constant is seldom further off
# In changes of an output over the inputs' ranges, so that a constant such as 273.15 cannot dominate.
LARGEST_EFFECT = 2.0
SINGULAR = 1e6  # likewise: such a constant would be left a range within its own rounding
MOST = 12  # constants, chosen by their effect: each adds a column to every derivative
LARGE = 300  # states, above which so many would make an ask several times slower
MOST_IF_LARGE = 4  # constants: they do most of the good, and do not double an ask's time
MOST_SLOPES = 2_000_000  # of the states by all constants, a dense array from which they are chosen


def with_implied_parameters(problem: Problem) -> Problem:
    """Return the problem with the constants that move the outputs most at its start as uncertain parameters.

    A model that declares `uncertain` parameters, has a simulator or is huge is returned as it is.
    """
    structure = problem.declaration.structure
    is_huge = len(structure.states) * len(problem.layout.constants) > MOST_SLOPES
    if structure.uncertain or problem.simulator or is_huge:
        return problem
    usable = upstream_of_outputs(structure) - in_exponents(structure) - in_conversions(structure)
    values = [(c, stored_value(c)) for c in problem.layout.constants if id(c) in usable]
    # A fixed Var at zero is a stream that is absent, but a Param at zero may be a correction yet to be made.
    candidates = [
        (constant, value, HALF_RANGE * abs(value) or 1.0)
        for constant, value in values
        if is_finite(value) and (value or not constant.is_variable_type())
    ]
    if not candidates:
        return problem
    ranges = [Ranged(constant, value - reach, value + reach) for constant, value, reach in candidates]
    try:
        effects = _effects(with_implied(problem, ranges))
    except SolveError:
        effects = np.zeros(len(candidates))
    effects[effects > SINGULAR] = 0.0
    chosen = []
    most = MOST_IF_LARGE if len(structure.states) > LARGE else MOST
    for k in np.argsort(-np.minimum(effects, LARGEST_EFFECT), kind="stable")[:most]:
        if effects[k] > 0:
            constant, value, reach = candidates[k]
            reach *= min(1.0, LARGEST_EFFECT / effects[k])
            chosen.append(Ranged(constant, value - reach, value + reach))
    return with_implied(problem, chosen)


def _effects(problem: Problem) -> Array:
    """Return each parameter's largest effect over its half range, as a share of an output's response to the inputs.

    It is rounded to two digits, so that every process finds the same. It is 0 if it is not finite.
    """
    disturbances = problem.declaration.structure.disturbances
    usual = problem.with_conditions(
        {item.component.name: (item.low + item.high) / 2 for item in disturbances}
    )
    by_inputs, by_parameters = np.hsplit(
        usual.model_gradients(usual.at(problem.start)), [len(problem.inputs)]
    )
    changes = np.abs(by_parameters) * problem.parameter_half_ranges
    # At its own optimum an output has no slope, so its response counts as no less than a typical constant's effect.
    typical = np.median(np.nan_to_num(changes), axis=1)
    responses = np.maximum(np.linalg.norm(by_inputs * problem.region.span, axis=1), typical)[:, None]
    effects = np.divide(changes, responses, out=np.zeros(changes.shape), where=responses > 0).max(axis=0)
    return np.array([float(f"{effect:.2g}") if np.isfinite(effect) else 0.0 for effect in effects])
