"""`pyomo-ma run`: a campaign against a simulated plant."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Mapping

import pandas as pd
from tqdm import tqdm

from pyomo_ma.campaign.explanation import counted
from pyomo_ma.campaign.storage.table import column, label_in, one_line
from pyomo_ma.cases.case import Case
from pyomo_ma.cases.catalog import load_case
from pyomo_ma.cli import common
from pyomo_ma.cli.console import say
from pyomo_ma.cli.output import output_file, picture_file, spelled
from pyomo_ma.reporting.export import write_frame
from pyomo_ma.schemes.files import load_scheme
from pyomo_ma.studies.scores import in_hours, tracking
from pyomo_ma.studies.simulation import simulate


def add_run(parser: argparse.ArgumentParser) -> None:
    common.add_case(parser)
    common.add_campaign_options(parser)
    parser.add_argument("--runs", type=int, metavar="N", help="plant runs; by default the case's")
    parser.add_argument("--csv", type=output_file, metavar="FILE", help="write the history")
    parser.add_argument("--plot", type=picture_file, metavar="FILE", help="save a convergence plot")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    parser.set_defaults(handler=run)


def run(args: argparse.Namespace) -> int:
    case = load_case(args.case)
    if not isinstance(case, Case):
        from pyomo_ma.cli import control

        return control.run(case, args)
    runs = case.runs if args.runs is None else args.runs
    if runs < 1:
        raise ValueError(f"--runs must be at least 1, not {runs}.")
    args.scheme = load_scheme(args.scheme)
    setup = common.setup_from(case, args)
    with tqdm(total=runs, unit="run", leave=False, disable=args.quiet, file=sys.stderr) as bar:
        campaign, history = simulate(case, setup, args.seed, runs, bar.update)
    if args.csv:
        write_frame(history, args.csv)
    say(summary(case, history, campaign.best))
    if args.plot:
        from pyomo_ma.plots import convergence

        convergence(history, optimum=None if callable(case.optimum) else case.optimum).savefig(
            args.plot, dpi=150
        )
        say(f"Plot saved to {one_line(args.plot)}")
    return 0


def summary(case: Case, history: pd.DataFrame, best: Mapping[str, float] | None) -> str:
    """The noise-free plant's objective from start to end."""
    objective, failed = column(history, "true_objective"), column(history, "failed")
    operating = history[(column(history, "kind") == "operate") & ~failed]
    shown = (
        operating.index[sorted({round(k * (len(operating) - 1) / 7) for k in range(8)})]
        if len(operating)
        else []
    )
    lines = [f"{'run':>5}  {label_in(history, history.attrs['objective'])} of the plant, without noise"]
    lines += [
        f"{i + 1:>5}  {objective[i]:.6g}" + "  (violates a limit)" * bool(column(history, "violation")[i])
        for i in shown
    ]
    if callable(case.optimum):
        lost = tracking(history, case.optimum)["loss"]
        lines.append(f"After the first fifth of the runs, {100 * lost:.2f} % of the moving optimum was lost.")
    elif case.optimum is not None:
        lines.append(f"The plant's optimum is {case.optimum:.6g}.")
    if hours := case.optimum is not None and in_hours(history, case.optimum):
        lines.append(
            "In {hours:.3g} plant hours, as much was lost as in {hours_lost:.3g} at the start, and {hours_over:.3g} "
            "were over a limit.".format(**hours)
        )
    violations = int(column(history, "violation").sum())
    lines.append(
        f"{counted(len(history), 'plant run')}: {violations} violated a limit by more than 1 %, {failed.sum()} failed."
    )
    if best is None:
        return "\n".join([*lines, "No run was measured to meet every limit."])
    return "\n".join([*lines, f"Best run: {spelled(best, history.attrs['units'])}"])
