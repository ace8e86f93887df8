"""`pyomo-ma rehearse`: what a campaign would gain and risk, before any plant run."""

from __future__ import annotations

import argparse

import numpy as np
import pandas as pd

from pyomo_ma import plots
from pyomo_ma.cli import common, stored
from pyomo_ma.cli.output import add_json, picture_file, show
from pyomo_ma.studies.rehearsal import rehearse


def add_rehearse(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_json(parser)
    common.add_case(parser)
    common.add_values(parser, "--start", "an input's set point today; by default the case's start")
    common.add_values(parser, "--std", "the standard deviation of an output; by default the case's noise")
    add("--runs", type=int, default=20, metavar="N", help="plant runs per campaign (default: 20)")
    add("--plants", type=int, default=20, metavar="N", help="how many plants to draw (default: 20)")
    add("--seed", type=int, default=0, metavar="K", help="of the plants and their noise")
    add("--workers", type=int, metavar="N", help="local processes; by default one per core")
    add("--plot", type=picture_file, metavar="FILE", help="save a plot of the findings")
    add("--quiet", action="store_true", help="show no progress bar")
    parser.set_defaults(handler=run)


def run(args: argparse.Namespace) -> int:
    """Print the findings of `rehearse`. The case's own plant, if it has one, is not used."""
    found = rehearse(
        args.case,
        start=common.once_each(args.start),
        noise=common.once_each(args.std) or None,
        runs=args.runs,
        plants=args.plants,
        seed=args.seed,
        workers=args.workers,
        progress=not args.quiet,
    )
    tables = {"plants": found.plants, "sensors": found.sensors, "limits": found.limits}
    show(args, str(found), {name: _records(table) for name, table in tables.items()})
    if args.plot:
        plots.rehearsal(found).savefig(args.plot, dpi=150)
    return 0


def _records(table: pd.DataFrame) -> list[dict[str, object]]:
    """Return the rows for JSON, in which a campaign that never had 90 % of its gain has null for `runs_to_90`."""
    return stored.records(table.reset_index().replace(np.inf, np.nan))
