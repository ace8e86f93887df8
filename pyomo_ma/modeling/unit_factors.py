"""Tell a change of units from physics, by the Pyomo units and the numbers in `y = slope * x + intercept`.

Taking physics for units would correct x with a wrong coefficient, so numbers that are as common in physics, such as
10, 0.1, 0.01 and 2.4, do not count.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError

from pyomo_ma.nlp.expressions import LeafReader

FACTOR_TOLERANCE = 1e-4  # relative, since factors such as 6894.757 are typed to five digits
ZERO_TOLERANCE = 1e-3  # relative, since zero points are typed as roughly as 273 and 14.7

# These count with any metric prefix: 1, the seconds in a minute, an hour and a day, the Pa in a psi and an
# atmosphere, and the litres in a US gallon.
PREFIXED_FACTORS = (1, 60, 3600, 86400, 6894.757, 101325, 3.785412)
# These count only as they are: the hours and minutes in a day, the days, hours and seconds in a common and in a
# Julian year, and the psi in a bar.
BARE_FACTORS = (24, 1440, 365, 365.25, 8760, 8766, 31536000, 31557600, 14.50377)
# From this factor on, any power of ten counts as a prefix, as in Pa to bar. Physics seldom has such round numbers.
LARGE_FACTOR = 1e4
PERCENT = 100  # It counts only as a literal number that multiplies a fraction.
FAHRENHEIT = 1.8  # degrees in a kelvin
FAHRENHEIT_ZEROS = (32, 459.67)  # 0 degC in degF, and 0 degF in degR
# 0 degC in K, 0 degF in degR, and the atmosphere in Pa, kPa, bar, MPa and psi, for gauge pressures.
ZEROS = (273.15, 459.67, 101325, 101.325, 1.01325, 0.101325, 14.696)


def is_change_of_units(y: Any, x: Any, slope: Any, intercept: Any) -> bool:
    """Return whether `y = slope * x + intercept` is recognizably a change of units, or of the sign convention.

    Args:
        y: A Var or a named Expression.
        x: The same.
        slope: A number that is not zero, or an expression of mutable Params, between the magnitudes of x and y.
        intercept: A number, or such an expression. Each Param in either must itself be a factor or a zero point.
    """
    for parameter in LeafReader().read(slope, intercept).parameters.values():
        value = abs(pyo.value(parameter))
        is_factor = value not in (0, 1) and (_is_factor(value) or _is_fahrenheit(value))
        if not (is_factor or _is_near(value, [*ZEROS, *FAHRENHEIT_ZEROS], ZERO_TOLERANCE)):
            return False
    factor, offset = abs(pyo.value(slope)), abs(pyo.value(intercept))
    if not offset:
        verdict = _by_pyomo_units(y, x, factor)
        return (_is_factor(factor) or math.isclose(factor, PERCENT)) if verdict is None else verdict
    zeros = FAHRENHEIT_ZEROS if _is_fahrenheit(factor) else ZEROS if _is_factor(factor) else ()
    # The zero point may be written in the units of either side.
    return _is_near(offset, zeros, ZERO_TOLERANCE) or _is_near(offset / factor, zeros, ZERO_TOLERANCE)


def _by_pyomo_units(y: Any, x: Any, factor: float) -> bool | None:
    """Return whether the factor converts the Pyomo units of x to those of y, or None if they do not tell."""
    if x.ctype is pyo.Var and x.parent_component().get_units() is None:
        return None
    try:
        y_units, x_units = pyo.units.get_units(y), pyo.units.get_units(x)
    except UnitsError:
        return None
    # An Expression that divides by a bare number keeps the units of its Var, although it means others.
    is_bare = y.ctype is pyo.Expression and str(y_units) == str(x_units)
    if is_bare or "dimensionless" in (str(y_units), str(x_units)):
        return None
    try:
        return _is_near(factor, [pyo.units.convert_value(1.0, x_units, y_units)], FACTOR_TOLERANCE)
    except UnitsError:
        return False


def _is_factor(value: float) -> bool:
    """Return whether a positive number, or its reciprocal, is a usual factor between two units."""
    if _is_near(max(value, 1 / value), BARE_FACTORS, FACTOR_TOLERANCE):
        return True
    prefix = 10.0 if max(value, 1 / value) > LARGE_FACTOR * (1 - FACTOR_TOLERANCE) else 1000.0
    ratios = [either / factor for either in (value, 1 / value) for factor in PREFIXED_FACTORS]
    return any(
        _is_near(ratio, [prefix ** round(math.log(ratio, prefix))], FACTOR_TOLERANCE) for ratio in ratios
    )


def _is_fahrenheit(factor: float) -> bool:
    return _is_near(factor, [FAHRENHEIT, 1 / FAHRENHEIT], FACTOR_TOLERANCE)


def _is_near(value: float, candidates: Iterable[float], tolerance: float) -> bool:
    return any(math.isclose(value, candidate, rel_tol=tolerance) for candidate in candidates)
