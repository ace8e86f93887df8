"""Tell which bounds of inferred variables are no limits of the plant.

A property package bounds its variables for the solver's sake. Where a variable is inferred from measurements through a
model that is wrong, the inference can break such a bound although the plant cannot. A bound that is *waived* applies
to the uncorrected model alone, as it would without those measurements.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_ma.modeling.structure import Structure, is_sign_or_fraction
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.layout import Limit


def always_waived(structure: Structure, limits: Sequence[Limit]) -> Array:
    """Return a mask of the limits that only give a sign or a fraction to a Var which is inferred in part."""
    return _is_partial(structure, limits) & _is_physical(limits)


def refuted(structure: Structure, limits: Sequence[Limit], is_broken_by_inference: Array) -> Array:
    """Return a mask of the limits to waive, given those that only the inference breaks in the plant's first run.

    Only the first run counts, since a later one may have been stepped over a true limit. And a Var that the
    measurements determine wholly may really be beyond its bound, unless that value is impossible.
    """
    is_soft = np.array([limit.name in structure.soft_bounds for limit in limits], dtype=bool)
    return is_broken_by_inference & is_soft & (_is_partial(structure, limits) | _is_physical(limits))


def _is_partial(structure: Structure, limits: Sequence[Limit]) -> Array:
    return np.array([structure.soft_bounds.get(limit.name, False) for limit in limits], dtype=bool)


def _is_physical(limits: Sequence[Limit]) -> Array:
    return np.array([is_sign_or_fraction(limit.sign, limit.bound) for limit in limits], dtype=bool)
