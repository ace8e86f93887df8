"""Find the cheapest way to run a seawater reverse-osmosis train whose membranes have aged, with WaterTAP's units.

    seawater -> pump -> membranes -> permeate (the product) and brine

The set points are the intake and the pump's pressure. The plant measures the product's flow and salinity and the
pump's power. It is a second flowsheet, whose membranes pass less water and more salt, and whose pump is worn. At the
model's optimum it misses both the demand and the limit on salinity. The campaign and its report have the plant's own
names and units, while the flowsheet keeps WaterTAP's.

Run it with `pip install watertap` and `python examples/watertap_ro.py`. It needs no Ipopt.
"""

from __future__ import annotations

from typing import Any

import idaes.logger
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.util.initialization import propagate_state
from idaes.core.util.scaling import calculate_scaling_factors, set_scaling_factor
from idaes.models.unit_models import Product
from pyomo.network import Arc
from watertap.core.solvers import get_solver
from watertap.property_models.NaCl_prop_pack import NaClParameterBlock
from watertap.unit_models.pressure_changer import Pump
from watertap.unit_models.reverse_osmosis_0D import (
    ConcentrationPolarizationType,
    MassTransferCoefficient,
    ReverseOsmosis0D,
)

import pyomo_ma as ma

SALINITY = 0.035  # of the seawater, by mass
MOST_SALT = 330e-6  # in the product, by mass
DEMAND = 0.25e-3  # m³/s
ATMOSPHERE = 101325.0  # Pa
ELECTRICITY = 0.1  # $/kWh
PRETREATMENT = 0.02  # $/m³ of seawater
UNITS = {"intake": "m³/h", "pressure": "bar", "product": "m³/h", "salinity": "ppm", "power": "kW"}
TODAY = {"intake": 4.2, "pressure": 78}


def build_flowsheet(
    water_permeability: float = 4.2e-12, salt_permeability: float = 3.5e-8, efficiency: float = 0.8
) -> Any:
    """Permeabilities are in m/(s Pa) and m/s."""
    m = pyo.ConcreteModel()
    fs = m.fs = FlowsheetBlock(dynamic=False)
    fs.properties = NaClParameterBlock()
    fs.pump = Pump(property_package=fs.properties)
    fs.membranes = ReverseOsmosis0D(
        property_package=fs.properties,
        concentration_polarization_type=ConcentrationPolarizationType.fixed,
        mass_transfer_coefficient=MassTransferCoefficient.none,
    )
    fs.product = Product(property_package=fs.properties)
    fs.pressurized = Arc(source=fs.pump.outlet, destination=fs.membranes.inlet)
    fs.permeate = Arc(source=fs.membranes.permeate, destination=fs.product.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    intake = fs.pump.inlet.flow_mass_phase_comp
    intake[0, "Liq", "H2O"].fix(1.0)
    intake[0, "Liq", "NaCl"].fix(SALINITY / (1 - SALINITY))
    fs.pump.inlet.temperature.fix(298.15)
    fs.pump.inlet.pressure.fix(ATMOSPHERE)
    fs.pump.outlet.pressure.fix(60e5)
    fs.pump.efficiency_pump.fix(efficiency)
    fs.membranes.area.fix(35)
    fs.membranes.A_comp.fix(water_permeability)
    fs.membranes.B_comp.fix(salt_permeability)
    fs.membranes.feed_side.cp_modulus.fix(1.1)
    fs.membranes.permeate.pressure.fix(ATMOSPHERE)
    outputs(m)  # WaterTAP builds a property when it is first read
    seawater, permeate = fs.pump.control_volume.properties_in[0], fs.membranes.mixed_permeate[0]
    intake_volume, product_volume = seawater.flow_vol_phase["Liq"], permeate.flow_vol_phase["Liq"]
    _initialize(m)

    # The intake is set by volume, at the sea's salinity.
    intake.unfix()
    intake_volume.fix()
    seawater.mass_frac_phase_comp["Liq", "NaCl"].fix(SALINITY)
    # The limits stand at the membranes, and the meters one Arc downstream.
    fs.demand = pyo.Constraint(expr=product_volume >= DEMAND)
    fs.quality = pyo.Constraint(expr=permeate.mass_frac_phase_comp["Liq", "NaCl"] <= MOST_SALT)
    fs.cost = pyo.Objective(
        expr=ELECTRICITY * fs.pump.work_mechanical[0] / 1000 + PRETREATMENT * 3600 * intake_volume
    )
    return m


def _initialize(m: Any) -> None:
    fs = m.fs
    fs.properties.set_default_scaling("flow_mass_phase_comp", 1, index=("Liq", "H2O"))
    fs.properties.set_default_scaling("flow_mass_phase_comp", 100, index=("Liq", "NaCl"))
    set_scaling_factor(fs.pump.control_volume.work, 1e-3)
    set_scaling_factor(fs.membranes.area, 0.01)
    calculate_scaling_factors(m)
    fs.pump.initialize(outlvl=idaes.logger.WARNING)
    propagate_state(fs.pressurized)
    fs.membranes.initialize(outlvl=idaes.logger.WARNING)
    propagate_state(fs.permeate)
    pyo.assert_optimal_termination(get_solver().solve(m))


def build_plant() -> Any:
    return build_flowsheet(water_permeability=3.2e-12, salt_permeability=4.6e-8, efficiency=0.72)


def inputs(m: Any) -> dict[str, tuple[Any, float, float]]:
    """The set points by the plant's names, with their bounds in the model's m³/s and Pa."""
    pump = m.fs.pump
    return {
        "intake": (pump.control_volume.properties_in[0].flow_vol_phase["Liq"], 2 / 3600, 4.8 / 3600),
        "pressure": (pump.outlet.pressure[0], 50e5, 82e5),
    }


def outputs(m: Any) -> dict[str, Any]:
    """What the plant measures, by its own names."""
    product = m.fs.product.properties[0]
    return {
        "product": product.flow_vol_phase["Liq"],
        "salinity": product.mass_frac_phase_comp["Liq", "NaCl"],
        "power": m.fs.pump.work_mechanical[0],
    }


def optimize(m: Any) -> float:
    """Free the inputs and return the flowsheet's least cost. No real plant allows this."""
    for var, low, high in inputs(m).values():
        var.unfix()
        var.bounds = (low, high)
    pyo.assert_optimal_termination(get_solver().solve(m))
    return pyo.value(m.fs.cost)


def main(runs: int = 12, report: str = "reverse_osmosis.html") -> tuple[dict[str, float], float]:
    """Run a campaign and write its report. Return its best run, and the plant's true least cost."""
    ma.use_bundled_solver()

    m = build_flowsheet()
    # The cost is a plain number in the model, so its unit is given twice, and is only shown.
    units = UNITS | {"cost": ("$/h", "$/h")}
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=inputs(m), outputs=outputs(m), units=units)

    truth = build_plant()
    plant = ma.ModelPlant(truth, inputs=inputs(truth), outputs=outputs(truth), units=UNITS)
    campaign = ma.Campaign(m, start=TODAY)
    table = campaign.run(plant, runs=runs)[[*UNITS, "objective", "feasible"]]
    print(table.to_string(float_format="{:.5g}".format))
    ma.report(campaign, report, title="Reverse osmosis")

    best = table.loc[table[table["feasible"]]["objective"].idxmin()].to_dict()
    optimum = optimize(truth)
    print(
        f"Cost after {runs} plant runs: {best['objective']:.4f} $/h. The plant's optimum: {optimum:.4f} $/h."
    )
    return best, optimum


if __name__ == "__main__":
    main()
