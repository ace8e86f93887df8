"""Compare a scheme of your own with the built-in ones, on a case of your own.

python examples/own_scheme.py
pyomo-ma study examples/own_scheme.py:case --scheme may cay examples/own_scheme.py:Broyden
"""

import argparse
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo

import pyomo_ma as ma


@dataclass(frozen=True)
class Broyden:
    """Modifier adaptation without probes: each step updates the slopes of the mismatch along itself."""

    gain: float = 0.6
    shortest: float = 0.02  # of the range; over a shorter step the slope would be mostly noise

    def propose(self, problem, runs, state, rng):
        good = [run for run in runs if run.usable]
        if not good:
            return ma.Proposal(problem.start)
        last, span = good[-1], problem.region.span
        slopes = np.zeros((len(last.mismatch), len(span)))
        for before, after in pairwise(good):  # from all runs, so that a withdrawn one leaves no trace
            step = (after.inputs - before.inputs) / span
            if np.linalg.norm(step) > self.shortest:
                slopes += np.outer(after.mismatch - before.mismatch - slopes @ step, step) / (step @ step)
        target = problem.optimize(last.inputs, last.mismatch, slopes / span)
        gain = self.gain if runs[-1].usable else self.gain * rng.uniform(0.2, 0.8)  # do not repeat a failure
        return ma.Proposal(last.inputs + gain * (target - last.inputs), center=last)


def plant(inputs):
    """The reaction is slower than in the model, and makes more waste."""
    feed, heat = inputs["feed"], inputs["heat"]
    return {"product": feed * 2.4 * heat / (1 + 2.4 * heat + 0.05 * feed), "waste": 0.55 * feed * heat**2}


def case():
    m = pyo.ConcreteModel("reactor")
    m.feed, m.heat = pyo.Var(bounds=(1, 5), initialize=2), pyo.Var(bounds=(0.1, 1), initialize=0.5)
    m.product, m.waste = pyo.Var(initialize=1), pyo.Var(initialize=0.2)
    m.balance = pyo.Constraint(expr=m.product == 3 * m.heat * (m.feed - m.product))
    m.side_reaction = pyo.Constraint(expr=m.waste == 0.4 * m.feed * m.heat**2)
    m.cost = pyo.Objective(expr=m.feed + 0.5 * m.feed**2 + 2 * m.heat**2 - 6 * m.product)
    m.waste_limit = pyo.Constraint(expr=m.waste <= 0.5)
    return ma.Case(
        m,
        plant,
        options={"inputs": ["feed", "heat"], "outputs": ["product", "waste"]},
        noise={"product": 0.001, "waste": 0.001},
        start={"feed": 4.0, "heat": 0.3},
        optimum=-2.24209,
        runs=20,
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--report", default="own_scheme.html")
    args = parser.parse_args(argv)

    results = ma.study(case(), ["may", "cay", Broyden()], seeds=args.seeds, workers=args.workers)
    print(results.groupby("scheme")[["runs_to_90", "regret", "violations", "final_gap"]].median())
    print("Report saved to", ma.report(results, args.report))
    return results


if __name__ == "__main__":
    main()
