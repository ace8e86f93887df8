"""Name the units of the quantities that a campaign shows."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.units_container import UnitsError

from pyomo_ma.modeling.declaration import expression_of

# The usual names of units that IDAES writes in SI base units.
DERIVED = {"kg*m**2/s**3": "W", "kg*m**2/s**2": "J", "kg/m/s**2": "Pa", "kg*m**2/mol/s**2": "J/mol"}


def unit_names(block: Any) -> dict[str, str]:
    """Return the units, as text, of the `ma` block's inputs, disturbances, parameters, outputs, objective and limits.

    They are keyed by name. A quantity is left out if it is dimensionless or its units are inconsistent.
    """
    structure = block.declaration.structure
    if not structure.has_units:
        return {}
    constants = [item.component for item in [*structure.disturbances, *structure.uncertain]]
    shown = [
        *structure.inputs,
        *constants,
        *structure.outputs,
        structure.objective,
        *structure.limits,
    ]
    found = {}
    for component in shown:
        try:
            units = pyo.units.get_units(expression_of(component))
        except UnitsError:
            continue
        if units is not None and str(units) != "dimensionless":
            found[component.name] = DERIVED.get(str(units), str(units))
    return found
