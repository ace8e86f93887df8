"""Optimize a benzene-toluene flash whose model is wrong, with IDAES's own units and properties.

    cold liquid feed -> heater -> flash -> vapour (the product) and liquid

The plant is a second flowsheet, in which benzene is less volatile and the drum loses heat. At the model's
optimum it misses the purity limit. At its own optimum the purity limit is active, the pressure is on its
lower bound, and the feed and the duty are inside theirs.

Run it with `python examples/idaes_flash.py`. It needs no Ipopt.
"""

from __future__ import annotations

from typing import Any

import idaes.logger
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.core.solvers import get_solver
from idaes.core.util.initialization import propagate_state
from idaes.models.properties.modular_properties import GenericParameterBlock
from idaes.models.properties.modular_properties.examples.BT_ideal import configuration
from idaes.models.unit_models import Flash, Heater
from pyomo.environ import units
from pyomo.network import Arc

import pyomo_ma as ma

PURITY = 0.62  # least mole fraction of benzene in the vapour


def build_flowsheet(wagner_a: float = -6.98273, heat_loss: float = 0.0) -> Any:
    """The solved flowsheet, given benzene's first vapour-pressure coefficient and the drum's loss in W."""
    m = pyo.ConcreteModel()
    m.fs = fs = FlowsheetBlock(dynamic=False)
    fs.properties = GenericParameterBlock(**configuration)
    fs.properties.benzene.pressure_sat_comp_coeff_A.fix(wagner_a)
    fs.heater = Heater(property_package=fs.properties)
    fs.flash = Flash(property_package=fs.properties)
    fs.stream = Arc(source=fs.heater.outlet, destination=fs.flash.inlet)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)

    # The feed is far below its bubble point, so the smoothed equilibrium leaves it a trace of vapour.
    fs.heater.inlet.flow_mol.fix(1.0)
    fs.heater.inlet.temperature.fix(330.0)
    fs.heater.inlet.pressure.fix(1.5e5)
    fs.heater.inlet.mole_frac_comp.fix(0.5)
    fs.heater.heat_duty.fix(1.5e4)
    fs.flash.heat_duty.fix(-heat_loss)
    fs.flash.deltaP.fix(-3e4)

    fs.heater.initialize(outlvl=idaes.logger.WARNING)
    propagate_state(fs.stream)
    fs.flash.initialize(outlvl=idaes.logger.WARNING)
    pyo.assert_optimal_termination(get_solver().solve(m))

    # The plant measures the product's flow and purity.
    drum = fs.flash.control_volume.properties_out[0]
    fs.benzene_flow = pyo.Expression(expr=drum.flow_mol_phase_comp["Vap", "benzene"])
    fs.product_flow = pyo.Expression(
        expr=sum(drum.flow_mol_phase_comp["Vap", j] for j in drum.component_list)
    )
    fs.purity = pyo.Expression(expr=fs.benzene_flow / fs.product_flow)

    # In $/h. Steam gets dearer as the boiler's load rises.
    mol_per_s = units.mol / units.s
    load = fs.heater.heat_duty[0] / (1e4 * units.W)
    fs.sales = pyo.Expression(expr=100 * fs.product_flow * fs.purity / mol_per_s)
    fs.costs = pyo.Expression(expr=10 * fs.heater.inlet.flow_mol[0] / mol_per_s + 2 * load + 2 * load**2)
    fs.profit = pyo.Objective(expr=fs.sales - fs.costs, sense=pyo.maximize)
    fs.purity_limit = pyo.Constraint(expr=fs.purity >= PURITY)
    return m


def build_plant() -> Any:
    """The flowsheet that plays the plant."""
    return build_flowsheet(wagner_a=-7.1, heat_loss=800.0)


def inputs(m: Any) -> list[tuple[Any, float, float]]:
    """The feed (mol/s), the heater's duty (W) and the pressure change into the drum (Pa)."""
    return [
        (m.fs.heater.inlet.flow_mol[0], 0.8, 2.0),
        (m.fs.heater.heat_duty[0], 8e3, 3e4),
        (m.fs.flash.deltaP[0], -5e4, -1e4),
    ]


def outputs(m: Any) -> list[Any]:
    """What the plant measures."""
    return [m.fs.product_flow, m.fs.purity]


def optimize(m: Any) -> float:
    """Free the inputs and return the flowsheet's best profit. No real plant allows this."""
    for var, low, high in inputs(m):
        var.unfix()
        var.bounds = (low, high)
    pyo.assert_optimal_termination(get_solver(options={"tol": 1e-8}).solve(m))
    return pyo.value(m.fs.profit)


def main(runs: int = 40) -> tuple[float, float]:
    """Print and return the profit that the campaign reaches, and the plant's true optimum."""
    ma.use_bundled_solver()

    m = build_flowsheet()
    pyo.TransformationFactory("ma.directional").apply_to(m, inputs=inputs(m), outputs=outputs(m))

    truth = build_plant()
    plant = ma.ModelPlant(truth, inputs=[var for var, _, _ in inputs(truth)], outputs=outputs(truth))
    history = ma.Campaign(m, ma.ModifierAdaptation()).run(plant, runs=runs)

    operated = history[history["kind"] == "operate"]
    columns = [var.name for var, _, _ in inputs(m)] + [output.name for output in outputs(m)] + ["objective"]
    table = operated[columns].set_axis(["feed", "duty", "deltaP", "product", "purity", "profit"], axis=1)
    print(table.to_string(float_format="{:.4f}".format))

    reached, optimum = float(table["profit"].iloc[-1]), optimize(build_plant())
    print(f"Profit after {runs} plant runs: {reached:.4f} $/h. The plant's optimum: {optimum:.4f} $/h.")
    return reached, optimum


if __name__ == "__main__":
    main()
