"""The three comparisons of del Rio Chanona et al. (2021), section 3.2, on the case `quadratic`.

What does a Gaussian-process scheme gain from an acquisition function, a known noise level and a prior model?

    python examples/gp_comparisons.py --seeds 30 --plot comparisons.png
"""

import argparse

import pandas as pd
from matplotlib.figure import Figure

import pyomo_ma as ma
from pyomo_ma.models import quadratic

VARIANTS = {
    "mean": ("gp", {}),
    "LCB": ("gp-lcb", {}),
    "EI": ("gp-ei", {}),
    "mean, noise known": ("gp", {"estimate_noise": False}),
    "LCB, noise known": ("gp-lcb", {"estimate_noise": False}),
    "EI, noise known": ("gp-ei", {"estimate_noise": False}),
    "EI, no model": ("gp-ei", {"use_model": False}),
}
COMPARISONS = {
    "Acquisition function": ["mean", "LCB", "EI"],
    "Known noise level": ["mean", "LCB", "EI", "mean, noise known", "LCB, noise known", "EI, noise known"],
    "Prior model": ["EI", "EI, no model"],
}
INITIAL_RUNS = 1 + len(quadratic.INITIAL_POINTS)


def feasible_costs(campaigns):
    """One row per seed: the true cost of each run from the last initial one on, or NaN if it was infeasible."""
    costs = pd.DataFrame(campaigns["objectives"].tolist())
    excess = pd.DataFrame([limits["limit"] for limits in campaigns["excesses"]])
    return costs.where(excess <= 0).iloc[:, INITIAL_RUNS - 1 :]


def plot(costs, path):
    figure = Figure(figsize=(12, 4), layout="constrained")
    for axes, (title, labels) in zip(figure.subplots(1, 3, sharey=True), COMPARISONS.items()):
        for label in labels:
            excess = costs[label].quantile(0.95).to_numpy() - quadratic.PLANT_COST
            color = f"C{list(VARIANTS).index(label.split(',')[0])}"
            axes.semilogy(excess, ".--" if "," in label else ".-", color=color, label=label)
        axes.set(title=title, xlabel="Iteration")
        axes.locator_params(axis="x", integer=True)
        axes.legend(fontsize="small")
    figure.axes[0].set_ylabel("95th percentile of cost above the optimum")
    figure.savefig(path)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--iterations", type=int, default=20)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--plot", metavar="FILE")
    options = parser.parse_args(arguments)

    # As in the paper, any measured excess over the limit rejects a step.
    schemes = {label: (name, {"noise_margin": 0, **own}) for label, (name, own) in VARIANTS.items()}
    runs = INITIAL_RUNS + options.iterations
    study = ma.study("quadratic", schemes, seeds=options.seeds, runs=runs, workers=options.workers)
    campaigns = {label: study[study["scheme"] == label] for label in VARIANTS}
    costs = {label: feasible_costs(rows) for label, rows in campaigns.items()}
    late = {label: runs.iloc[:, -5:].melt()["value"] for label, runs in costs.items()}
    table = pd.DataFrame(
        {
            label: {
                "median": late[label].median(),
                "95th percentile": late[label].quantile(0.95),
                "worst": late[label].max(),
                "median regret": rows["regret"].median(),
                "median violations": rows["violations"].median(),
            }
            for label, rows in campaigns.items()
        }
    ).T
    print(
        f"Cost of the feasible runs in the last five iterations. The optimum is {quadratic.PLANT_COST:.4f}."
    )
    print(table.round(4).to_string())
    if options.plot:
        plot(costs, options.plot)
    return table


if __name__ == "__main__":
    main()
