"""Figures 2 and 3 of Vaccari et al. (2020): economic MPC of the Williams-Otto reactor.

python examples/mpc_williams_otto.py [--quick] [--out FOLDER]
"""

import argparse
from dataclasses import replace
from pathlib import Path

from pyomo_ma.models import williams_otto_dynamic
from pyomo_ma.mpc.simulation import plot, simulate

LABELS = {"Q_B": "$Q_B$ (L/min)", "T_r": "$T_r$ (°C)", "c_P": "$c_P$ (mol/L)", "c_E": "$c_E$ (mol/L)"}


def save(case, histories, path):
    figure = plot(case, histories)
    for axes in figure.axes:
        axes.set(ylabel=LABELS[axes.get_ylabel()], xlabel=axes.get_xlabel() and "time (min)")
    figure.savefig(path, dpi=130)
    print(path)
    for label, history in histories.items():
        print(
            f"  {label:<13} ends {100 * abs(1 - history.objective.iloc[-1] / case.optimum):5.2f} % off the optimum"
        )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few samples only")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figures")
    args = parser.parse_args(arguments)
    args.out.mkdir(parents=True, exist_ok=True)
    case, samples = williams_otto_dynamic.case(), 200
    if args.quick:
        case, samples = replace(case, options={**case.options, "horizon": 10}), 4

    schemes = {f"eMPC{i}": simulate(case, f"empc{i}", samples) for i in range(3)}
    save(case, schemes, args.out / "mpc_figure_2.png")

    intervals = {"M = 15": schemes["eMPC2"]}
    for every in (10, 5, 3):
        hurried = replace(case, broyden={**case.broyden, "every": every})
        intervals[f"M = {every}"] = simulate(hurried, "empc2", samples)
    intervals["when settled"] = simulate(case, "empc2-settled", samples)
    save(case, intervals, args.out / "mpc_figure_3.png")


if __name__ == "__main__":
    main()
