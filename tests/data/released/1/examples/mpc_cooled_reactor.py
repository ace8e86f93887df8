"""Economic MPC of a cooled reactor whose best operation lies on its temperature limit.

A -> B is exothermic. The model overrates the cooling and misses the side reaction B -> C. Time is in minutes.

python examples/mpc_cooled_reactor.py [--samples N] [--plot FILE]
pyomo-ma run examples/mpc_cooled_reactor.py:case --scheme empc0
"""

import argparse
import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_ma as ma
from pyomo_ma.mpc import ControlCase, ODEPlant
from pyomo_ma.mpc.simulation import plot, simulate

FEED, FEED_TEMPERATURE, LIMIT = 2.0, 320.0, 345.0  # mol/L, K, K
HEAT = 15.0  # K per mol/L


def profit(inputs, outputs):
    return inputs["flow"] * (10 * outputs["c_B"] - 9)


def build_model():
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 15))
    m.flow = pyo.Var(m.time, bounds=(0.1, 1.0), initialize=0.2)  # reactor volumes per minute
    m.T_jacket = pyo.Var(m.time, bounds=(300, 360), initialize=320)
    m.c_A = pyo.Var(m.time, initialize=1.0)
    m.c_B = pyo.Var(m.time, initialize=1.0)
    m.T = pyo.Var(m.time, initialize=325)
    m.dc_A, m.dc_B, m.dT = DerivativeVar(m.c_A), DerivativeVar(m.c_B), DerivativeVar(m.T)
    m.rate = pyo.Expression(m.time, rule=lambda m, t: pyo.exp(5000 * (1 / 345 - 1 / m.T[t])) * m.c_A[t])

    @m.Constraint(m.time)
    def balance_A(m, t):
        return m.dc_A[t] == m.flow[t] * (FEED - m.c_A[t]) - m.rate[t]

    @m.Constraint(m.time)
    def balance_B(m, t):
        return m.dc_B[t] == m.rate[t] - m.flow[t] * m.c_B[t]

    @m.Constraint(m.time)
    def energy(m, t):
        cooling = 1.2 * (m.T[t] - m.T_jacket[t])
        return m.dT[t] == m.flow[t] * (FEED_TEMPERATURE - m.T[t]) + HEAT * m.rate[t] - cooling

    m.cost = pyo.Expression(m.time, rule=lambda m, t: -profit({"flow": m.flow[t]}, {"c_B": m.c_B[t]}))
    return m


def build_plant():
    def balances(x, inputs):
        (a, b, temperature), flow = x, inputs["flow"]
        main = 1.4 * math.exp(5000 * (1 / 345 - 1 / temperature)) * a
        side = 0.06 * math.exp(6000 * (1 / 345 - 1 / temperature)) * b
        heating = (
            flow * (FEED_TEMPERATURE - temperature) + HEAT * main - 1.0 * (temperature - inputs["T_jacket"])
        )
        return [flow * (FEED - a) - main, main - side - flow * b, heating]

    return ODEPlant(balances, lambda x: {"c_B": x[1], "T": x[2]}, [1.0, 1.0, 325.0])


def case():
    options = {"time": "time", "inputs": ["flow", "T_jacket"], "outputs": ["c_B", ("T", None, LIMIT)]}
    options |= {"cost": "cost", "sample_time": 1.0}
    return ControlCase(build_model(), build_plant(), options=options, objective=profit, runs=160)


def control(samples):
    """The loop that a real plant would have."""
    m, plant = build_model(), build_plant()
    controller = ma.EconomicMPC(
        m,
        time=m.time,
        inputs=[m.flow, m.T_jacket],
        outputs=[m.c_B, (m.T, None, LIMIT)],
        cost=m.cost,
        sample_time=1.0,
        gradients=ma.BroydenUpdates(),
    )
    for _ in range(samples):
        move = controller.step(plant.measure())
        plant.advance(move.inputs, controller.sample_time)
    return move.inputs, plant.measure()


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=160)
    parser.add_argument("--plot", help="save a comparison with the controller without modifiers")
    args = parser.parse_args(arguments)
    inputs, outputs = control(args.samples)
    print(", ".join(f"{name} = {value:.5g}" for name, value in (inputs | outputs).items()))
    print(f"profit = {profit(inputs, outputs):.5g}")
    if args.plot:
        histories = {scheme: simulate(case(), scheme, args.samples) for scheme in ("empc0", "empc2")}
        plot(case(), histories, limits={"T": LIMIT}).savefig(args.plot, dpi=130)
    return inputs, outputs


if __name__ == "__main__":
    main()
