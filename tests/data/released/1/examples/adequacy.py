"""MA, EMA, EMA-PF and EMA-PF-PS on an inadequate model, from several starts (Ahmad et al., 2018, figure 2).

    python examples/adequacy.py [--quick] [--runs N] [--out FOLDER]

The penicillin batch takes several minutes of CPU. --quick takes a small reactor instead.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from matplotlib.figure import Figure
from scipy.optimize import minimize

import pyomo_ma as ma
from pyomo_ma.models import penicillin

SCHEMES = {"MA": "may", "EMA": "ema", "EMA-PF": "ema-pf", "EMA-PF-PS": "ema-pf-ps"}


def small_reactor():
    """The model's product grows ever faster with the feed, where the plant's saturates."""
    m = pyo.ConcreteModel()
    m.feed, m.heat = pyo.Var(bounds=(0.5, 4), initialize=1), pyo.Var(bounds=(0, 2), initialize=1)
    m.rate, m.order, m.boost = (pyo.Param(initialize=value, mutable=True) for value in (2.0, 1.2, 1.0))
    m.product = pyo.Expression(expr=m.rate * m.feed**m.order + m.boost * m.heat)
    m.profit = pyo.Objective(expr=m.product - m.feed - m.heat**2, sense=pyo.maximize)

    def product(feed, heat):
        return 9 * feed / (1 + feed) + 1.4 * heat

    best = minimize(lambda u: u[0] + u[1] ** 2 - product(*u), [1, 1])
    uncertain = [(m.rate, 1, 4), (m.order, 0.3, 1.5), (m.boost, 0.8, 1.6)]
    case = ma.Case(
        m,
        lambda inputs: {"product": product(inputs["feed"], inputs["heat"])},
        options={"inputs": [m.feed, m.heat], "outputs": [m.product], "uncertain": uncertain},
        optimum=-best.fun,
    )
    return case, [{"feed": 0.7, "heat": 0.2}, {"feed": 3.8, "heat": 1.6}, {"feed": 1.4, "heat": 1.8}]


def batch():
    return penicillin.inadequate_case(), [penicillin.START, {"F": 0.16, "S_0": 25}, {"F": 0.13, "S_0": 50}]


def main(quick=False, runs=37, out=Path()):
    """Returns {(scheme, number of the start): the worst loss of the last three iterates, in percent}."""
    case, starts = small_reactor() if quick else batch()
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    panels = dict(zip(SCHEMES, figure.subplots(1, len(SCHEMES), sharey=True)))
    losses = {}
    for k, start in enumerate(starts):
        origin = ", ".join(f"{name} = {value:g}" for name, value in start.items())
        for label, scheme in SCHEMES.items():
            study = ma.study(
                replace(case, start=start), scheme, seeds=1, runs=runs, workers=1, progress=False
            )
            row = study.iloc[0]
            if row["error"]:
                raise RuntimeError(row["error"])
            steps = np.flatnonzero(np.array(row["kinds"]) == "operate")
            objectives = np.array(row["objectives"])[steps]
            losses[label, k] = 100 * (1 - objectives[-3:].min() / case.optimum)
            print(
                f"{label:10} from {origin:24} loses up to {losses[label, k]:5.2f} % at the end, "
                f"90 % at run {row['runs_to_90']:.0f}, regret {row['regret']:.1f}",
                flush=True,
            )
            panels[label].plot(steps + 1, objectives, marker="o", markersize=3, label=f"from {origin}")
    for label, axes in panels.items():
        axes.axhline(case.optimum, color="gray", linestyle="--", linewidth=1, label="plant optimum")
        axes.set(title=label, xlabel="Plant runs")
    panels["MA"].set_ylabel("Profit" if quick else "Final penicillin (g/L)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "adequacy.png", dpi=130)
    print(out / "adequacy.png")
    return losses


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--runs", type=int, default=37)
    parser.add_argument("--out", type=Path, default=Path())
    main(**vars(parser.parse_args()))
