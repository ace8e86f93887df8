"""A heated reactor whose model has long names and SI units, and a plant for it in those or in an operator's terms."""

import pyomo.environ as pyo
from pyomo.environ import units as u

FEED, DUTY = "fs.inlet.flow_mass[0]", "fs.heater.heat[0]"
HOT, MADE, AMBIENT = "fs.outlet.temperature[0]", "fs.outlet.product[0]", "fs.ambient"
UNITS = {"feed": "t/h", "duty": "kW", "TI-101": "degC", "made": "kg/h", "air": "degF", "UA": "kW/K"}
START = {"feed": 7.2, "duty": 150.0}
NOISE = {"TI-101": 0.05, "made": 3.6}
PLAIN_START = {FEED: 2.0, DUTY: 150e3}
PLAIN_NOISE = {HOT: 0.05, MADE: 0.001}


def model(conductance=400.0):
    m = pyo.ConcreteModel("Unit 1")
    fs = m.fs = pyo.Block()
    fs.inlet, fs.heater, fs.outlet = pyo.Block(), pyo.Block(), pyo.Block()
    fs.inlet.flow_mass = pyo.Var([0], initialize=2, units=u.kg / u.s)
    fs.heater.heat = pyo.Var([0], bounds=(50e3, 500e3), initialize=150e3, units=u.W)
    fs.heater.heat_duty = pyo.Reference(fs.heater.heat)
    fs.outlet.temperature = pyo.Var([0], bounds=(200, 2000), initialize=330, units=u.K)
    fs.outlet.product = pyo.Var([0], bounds=(0, None), initialize=1, units=u.kg / u.s)
    fs.ambient = pyo.Param(initialize=293.15, mutable=True, units=u.K)
    fs.conductance = pyo.Param(initialize=conductance, mutable=True, units=u.W / u.K)
    feed, duty, hot, made = (
        fs.inlet.flow_mass[0],
        fs.heater.heat[0],
        fs.outlet.temperature[0],
        fs.outlet.product[0],
    )
    fs.energy = pyo.Constraint(
        expr=duty == (2000 * u.J / u.kg / u.K * feed + fs.conductance) * (hot - fs.ambient)
    )
    fs.conversion = pyo.Constraint(expr=made == feed * (1 - pyo.exp(-(hot / u.K - 280) / 60)))
    fs.hot_spot = pyo.Constraint(expr=hot <= 343.15 * u.K)
    earnings = (made - 0.1 * feed - 0.06 * feed**2 * u.s / u.kg - 5e-7 * duty * u.kg / u.J) * 3600
    fs.profit = pyo.Objective(expr=earnings, sense=pyo.maximize)
    return m


def named(**options):
    m = model()
    declared = {
        "inputs": {"feed": (m.fs.inlet.flow_mass, 1, 5), "duty": m.fs.heater.heat_duty[0]},
        "outputs": {"TI-101": m.fs.outlet.temperature[0], "made": "fs.outlet.product[0]"},
        "disturbances": {"air": (m.fs.ambient, 270, 310)},
        "uncertain": {"UA": (m.fs.conductance, 100, 900)},
        "units": UNITS,
    }
    pyo.TransformationFactory("ma.directional").apply_to(m, **declared | options)
    return m


def plain(**options):
    m = model()
    declared = {
        "inputs": [(FEED, 1, 5), DUTY],
        "outputs": [HOT, MADE],
        "disturbances": [(AMBIENT, 270, 310)],
        "uncertain": [("fs.conductance", 100, 900)],
    }
    pyo.TransformationFactory("ma.directional").apply_to(m, **declared | options)
    return m


def plain_plant(inputs):
    hot = inputs.get(AMBIENT, 293.15) + inputs[DUTY] / (1900 * inputs[FEED] + 600)
    return {HOT: hot, MADE: inputs[FEED] * (1 - 2.718 ** (-(hot - 280) / 66))}


def plant(inputs):
    air = (inputs.get("air", 68.0) + 459.67) / 1.8
    exact = plain_plant({FEED: inputs["feed"] / 3.6, DUTY: 1e3 * inputs["duty"], AMBIENT: air})
    return {"TI-101": exact[HOT] - 273.15, "made": 3600 * exact[MADE]}
