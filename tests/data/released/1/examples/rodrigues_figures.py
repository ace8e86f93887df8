"""Figures 2 and 3 of Rodrigues, Marchetti and Bonvin (2022), and the ROI at which each scheme ends.

By default it uses the paper's printed directions in unscaled inputs, with no trust region. With --scaled it uses
pyomo_ma's defaults: directions from sIPOPT, in inputs scaled to their ranges.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pyomo_ma as ma
from pyomo_ma.models import williams_otto

FORMULATIONS = {"": "standard", "y": "output", "-l": "Lagrangian"}
# (directions, known active set) -> the paper's line, and its name
LINES = {
    (None, False): ("tab:blue", "-", "MA, 4 directions"),
    (None, True): ("tab:blue", "-.", "MA-kAS, 3 directions"),
    (2, True): ("tab:red", "-.", "ADMA-kAS, 2 directions"),
    (1, True): ("tab:green", "-.", "ADMA-kAS, 1 direction"),
}
MOST_PRODUCT = 0.7


def schemes(settings, formulations, iterations, scaled):
    """By (formulation, directions, known active set). The case itself brings the paper's gains and steps."""
    found = {}
    for suffix in formulations:
        for count, known in settings:
            probes = count or 4 - known
            options = {"runs": iterations * (probes + 1) + 1}
            if not scaled:
                options |= {"scale_inputs": False, "trust_region": None}
            if count:
                options["directions"] = (
                    count if scaled else np.array(williams_otto.PAPER_DIRECTIONS[:count]).T
                )
            found[suffix, count, known] = (("adma" if count else "ma") + suffix + "-kas" * known, options)
    return found


def run(chosen, **options):
    results = ma.study("williams-otto", chosen, **options)
    if (results["error"] != "").any():
        raise SystemExit(results["error"].max())
    return {key: results[results["scheme"] == str(key)] for key in chosen}


def draw(results, formulations, by_runs):
    """The operating points. With several seeds, their median and percentiles 10 to 90."""
    figure = Figure(figsize=(10, 0.8 + 2.7 * len(formulations)), layout="constrained")
    grid = figure.subplots(len(formulations), 2, sharex=True, sharey="col", squeeze=False)
    for (left, right), suffix in zip(grid, formulations):
        for setting, (color, dashes, label) in LINES.items():
            rows = results[(suffix, *setting)]
            operating = np.flatnonzero(np.array(rows["kinds"].iloc[0]) == "operate")
            x = operating + 1 if by_runs else np.arange(len(operating))
            product = MOST_PRODUCT + np.array([excess["production_limit"] for excess in rows["excesses"]])
            for axes, values in [(left, np.array(list(rows["objectives"]))), (right, product)]:
                low, median, high = np.percentile(values[:, operating], [10, 50, 90], axis=0)
                axes.plot(x, median, color=color, linestyle=dashes, label=label)
                axes.fill_between(x, low, high, color=color, alpha=0.15, linewidth=0)
        left.axhline(
            williams_otto.PLANT_ROI, color="black", linestyle="--", linewidth=1, label="plant optimum"
        )
        right.axhline(MOST_PRODUCT, color="black", linestyle="--", linewidth=1)
        left.set_ylabel(f"ROI, {FORMULATIONS[suffix]} formulation")
        right.set_ylabel("F_P (kg/s)")
    for axes in grid[-1]:
        axes.set_xlabel("plant run" if by_runs else "iteration")
        axes.locator_params(axis="x", integer=True)
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=5,
        frameon=False,
        fontsize=9,
    )
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scaled", action="store_true", help="scaled inputs and directions from sIPOPT")
    parser.add_argument("--seeds", type=int, default=5, help="for figure 3")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--quick", action="store_true", help="one formulation, two iterations, one seed")
    parser.add_argument("--folder", type=Path, default=Path())
    args = parser.parse_args(argv)
    formulations, iterations, seeds = (["y"], 2, 1) if args.quick else (list(FORMULATIONS), 20, args.seeds)
    args.folder.mkdir(parents=True, exist_ok=True)

    paper = williams_otto.PAPER_ROI
    exact = run(schemes(paper, formulations, iterations, args.scaled), noise=0, seeds=1, workers=args.workers)
    noisy = run(schemes(LINES, formulations, iterations, args.scaled), seeds=seeds, workers=args.workers)
    for number, results in [(2, exact), (3, noisy)]:
        file = args.folder / f"rodrigues-figure-{number}{'-scaled' * args.scaled}.png"
        draw(results, formulations, by_runs=number == 3).savefig(file, dpi=100)
        print(f"\nFigure {number} saved to {file}. Median plant ROI after {iterations} iterations:")
        settings = paper if number == 2 else LINES
        print(
            f"{'directions':<12}"
            + "".join(f"{str(n or 'all') + ', kAS' * known:>10}" for n, known in settings)
        )
        if number == 2:
            print(f"{'paper':<12}" + "".join(f"{roi:>10g}" for roi in paper.values()))
        for suffix in formulations:
            ends = [results[(suffix, *setting)]["final_objective"].median() for setting in settings]
            print(f"{FORMULATIONS[suffix]:<12}" + "".join(f"{roi:>10.2f}" for roi in ends))


if __name__ == "__main__":
    main()
