"""`pyomo-ma check`: a report on a case before any plant run."""

from __future__ import annotations

import argparse

from pyomo_ma.campaign.check import check
from pyomo_ma.cases.catalog import load_case, prepare
from pyomo_ma.cli import common
from pyomo_ma.cli.console import say
from pyomo_ma.logs import captured


def add_check(parser: argparse.ArgumentParser) -> None:
    common.add_case(parser)
    parser.add_argument(
        "--set",
        type=common.setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a transformation option, such as directions=1",
    )
    parser.set_defaults(handler=run)


def run(args: argparse.Namespace) -> int:
    """Ends with 1 if the model has no optimum. Warnings alone do not fail."""
    with captured("pyomo_ma.transformation"):  # the report repeats what it warns of
        report = check(prepare(load_case(args.case), None, dict(args.set)).model)
    say(report)
    return int(report.optimum is None)
