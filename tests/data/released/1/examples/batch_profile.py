"""Batch-to-batch optimization of a feed profile: three sIPOPT directions stand in for 36 inputs.

In a fed-batch reactor, A + B -> C is wanted and 2 B -> D is not. The feed of B is set every 5 minutes. Two
limits hold along the whole batch or at its end: the concentration of B, which would go on reacting if the
cooling failed, and the by-product D. The plant's rate constants differ from the model's, and its catalyst decays.

Finite differences in every input would take 37 batches per iteration. Here an iteration takes 4.

Run it with `python examples/batch_profile.py`.
"""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_ma as ma

DURATION, INTERVALS = 180, 36  # min
SAMPLES = range(5, DURATION + 1, 5)  # min: when B is analysed
MOST_B, MOST_D = 0.06, 0.06  # mol/L, mol


def build(k1: float = 0.05, k2: float = 0.12, decay: float = 0.0) -> Any:
    """The batch, in L, mol and min. The catalyst loses the share `decay` of its activity over a batch."""
    m = pyo.ConcreteModel("fed-batch reactor")
    m.t = ContinuousSet(initialize=range(0, DURATION + 1, DURATION // INTERVALS))
    m.k1 = pyo.Param(initialize=k1, mutable=True)
    m.k2 = pyo.Param(initialize=k2, mutable=True)
    m.strength = pyo.Param(initialize=5.0, mutable=True, doc="of B in the feed, mol/L")
    m.feed = pyo.Var(range(INTERVALS), bounds=(0, 2), initialize=0.5, doc="mL/min")

    start = {"A": 0.72, "B": 0.03, "C": 0.0, "D": 0.0, "volume": 1.0}
    m.amount = pyo.Var(m.t, list(start), initialize=lambda m, t, i: start[i])
    m.change = DerivativeVar(m.amount, wrt=m.t, initialize=0.0)
    m.amount[0, :].fix()
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=INTERVALS, ncp=2)

    @m.Constraint(m.t, list(start))
    def balance(m: Any, t: float, i: str) -> Any:
        if t == 0:
            return pyo.Constraint.Skip
        flow, volume = 1e-3 * m.feed[int((t - 1e-6) * INTERVALS / DURATION)], m.amount[t, "volume"]
        r1 = m.k1 * (1 - decay * t / DURATION) * m.amount[t, "A"] * m.amount[t, "B"] / volume
        r2 = m.k2 * m.amount[t, "B"] ** 2 / volume
        rates = {"A": -r1, "B": m.strength * flow - r1 - 2 * r2, "C": r1, "D": r2, "volume": flow}
        return m.change[t, i] == rates[i]

    m.B = pyo.Expression(SAMPLES, rule=lambda m, t: m.amount[t, "B"] / m.amount[t, "volume"])
    m.product = pyo.Expression(expr=m.amount[DURATION, "C"])
    m.by_product = pyo.Expression(expr=m.amount[DURATION, "D"])

    # Pumping costs rise with the square of the feed.
    pumping = 0.06 * sum(feed**2 for feed in m.feed.values()) / INTERVALS
    m.profit = pyo.Objective(expr=m.product - m.by_product - pumping, sense=pyo.maximize)
    m.safety = pyo.Constraint(SAMPLES, rule=lambda m, t: m.B[t] <= MOST_B)
    m.purity = pyo.Constraint(expr=m.by_product <= MOST_D)
    return m


def build_plant() -> Any:
    return build(k1=0.07, k2=0.09, decay=0.1)


def main(batches: int = 40) -> tuple[Any, float]:
    """Print and return the operating batches, and the optimum that a direct solve of the plant gives."""
    m, outputs = build(), ["B", "product", "by_product"]
    pyo.TransformationFactory("ma.directional").apply_to(
        m,
        inputs=m.feed[:],
        outputs=outputs,
        uncertain=[(m.k1, 0.03, 0.08), (m.k2, 0.08, 0.16), (m.strength, 4.5, 5.5)],
        directions=3,
        trust_region=1.0,
    )
    print(m.ma.spectrum()[["singular_value", "share"]], end="\n\n")

    campaign = ma.Campaign(m, ma.ModifierAdaptation())
    history = campaign.run(ma.ModelPlant(build_plant(), outputs=outputs), runs=batches)
    operated = history[history["kind"] == "operate"]
    table = operated[["trial", "objective", "by_product"]].assign(
        most_B=operated.filter(regex=r"^B\[").max(axis=1)
    )
    print(table.to_string(index=False, float_format="{:.5f}".format))

    truth = build_plant()
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(truth))
    print(f"The plant's optimum: {pyo.value(truth.profit):.5f}")
    return table, pyo.value(truth.profit)


if __name__ == "__main__":
    main()
