"""Dual directional MA and the gradient estimators, beside their targets and Costello et al. (2016).

python benchmarks/dual.py [kite] [kite-4] [kite-reward] [flowsheet] [steps] [--seeds N]
"""

import argparse
import time

import numpy as np
import pandas as pd

import pyomo_ma as ma
from pyomo_ma.campaign.campaign import loop_of
from pyomo_ma.cases.catalog import load_case, prepare
from pyomo_ma.problem.active_set import free_moves, probing_basis
from pyomo_ma.studies.scores import gaps, scores
from pyomo_ma.studies.simulation import simulate


def covered(case, campaign, history):
    """For each interval in the history, whether it holds the noise-free plant's derivative."""
    problem, hits = loop_of(campaign).problem, []

    def objective(inputs):
        outputs = case.plant(dict(zip(problem.inputs, inputs)))
        return problem.sense * problem.at(inputs).values([outputs[name] for name in problem.outputs])[0]

    inputs = history.set_index("trial")[problem.inputs]
    for _, row in history.dropna(subset="derivative[0]").iloc[::3].iterrows():
        center = inputs.loc[row["center"]].to_numpy()
        for j, direction in enumerate(probing_basis(problem, free_moves(problem, center)).T):
            step = 1e-5 * direction * problem.region.unit
            truth = (objective(center + step) - objective(center - step)) / 2e-5
            hits.append(row[f"derivative_low[{j}]"] <= truth <= row[f"derivative_high[{j}]"])
    return hits


def campaigns(case, scheme, settings, seeds, runs=None):
    """Each seed's history and scores."""
    setup = prepare(case, scheme, settings)
    for seed in range(seeds):
        start = time.process_time()
        campaign, history = simulate(case, setup, seed, runs or case.runs)
        row = scores(history, case.optimum) | {"cpu_seconds": time.process_time() - start}
        yield history, row | {"coverage": np.mean(covered(case, campaign, history))}


def summary(rows):
    table = pd.DataFrame(rows)
    return table.median().to_dict() | {"coverage": table["coverage"].mean()}


def kite(seeds, settings, runs=60):
    case, rows = load_case("kite"), []
    print(f"\nKite, dual-dma with {settings}; loss in % of the plant's optimal tension")
    for history, row in campaigns(case, "dual-dma", settings, seeds, runs):
        loss = 100 * gaps(history, case.optimum) * (1 - history.attrs["start_objective"] / case.optimum)
        row |= {f"loss after {k} steps": loss[k] for k in (10, 20, 40) if k < runs}
        rows.append(row | {"loss, last 10 runs": loss[-10:].mean(), "failed": history["failed"].sum()})
        print("  " + ", ".join(f"{name} {value:.3g}" for name, value in rows[-1].items()), flush=True)
    medians = summary(rows)
    print(pd.Series(medians).round(3).to_string())
    loss = medians["loss, last 10 runs"]
    print(
        f"Median loss {loss:.1f} %: target <= 10 {'met' if loss <= 10 else 'MISSED'}; the paper has about 5"
    )


def flowsheet(seeds):
    case = load_case("williams-otto")
    schemes = {name: (name, {}) for name in ("may", "admay", "dual-dma")}
    for estimator in (ma.PastPoints, ma.Broyden, ma.WeightedBroyden):
        schemes[f"may, {estimator.__name__}"] = ("may", {"gradient": estimator()})
    table = {}
    for label, (scheme, settings) in schemes.items():
        results = list(campaigns(case, scheme, settings, seeds))
        by_run = np.median([gaps(history, case.optimum) for history, _ in results], axis=0)
        table[label] = summary([row for _, row in results])
        table[label] |= {f"gap, runs {k + 1}-{k + 10}": by_run[k : k + 10].mean() for k in (0, 10, 20)}
    print(f"\nWilliams-Otto flowsheet, medians of {seeds} seeds")
    print(pd.DataFrame(table).T.round(3).to_string())


def steps(seeds):
    case = load_case("williams-otto")
    print(f"\nWilliams-Otto flowsheet, may: median regret of {seeds} seeds by the finite-difference step")
    table = {}
    for noise in (0.2, 1, 5):
        for step in (0.005, 0.02, 0.08, None):
            setup = prepare(case, "may", {"step": step}, noise)
            histories = [simulate(case, setup, seed, case.runs)[1] for seed in range(seeds)]
            regret = np.median([scores(history, case.optimum)["regret"] for history in histories])
            table.setdefault(step or "from the noise", {})[f"{noise} x noise"] = regret
    print(pd.DataFrame(table).round(1).to_string())


PARTS = {
    "kite": lambda seeds: kite(seeds, {"directions": 2}),
    "kite-4": lambda seeds: kite(seeds, {"directions": 4}),
    "kite-reward": lambda seeds: kite(1, {"reward": 1.0}, runs=21),
    "flowsheet": flowsheet,
    "steps": steps,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}")
    for part in args.parts or PARTS:
        PARTS[part](args.seeds)
