"""`pyomo-ma predict` and `recommend`: what a stored campaign knows of its plant. They record nothing."""

from __future__ import annotations

import argparse

from pyomo_ma.campaign.campaign import advisor_of, loop_of
from pyomo_ma.campaign.explanation import FINEST, estimate, held_back_by, rounded, with_units
from pyomo_ma.cli import stored
from pyomo_ma.cli.common import add_values, named_number, once_each
from pyomo_ma.cli.output import show, spelled


def _add_campaign(parser: argparse.ArgumentParser) -> None:
    stored.add_campaign(parser)
    add_values(parser, "--disturbance", "a disturbance's value; by default the latest")


def add_predict(parser: argparse.ArgumentParser) -> None:
    _add_campaign(parser)
    parser.add_argument("inputs", type=named_number, nargs="+", metavar="NAME=VALUE", help="every input")
    parser.set_defaults(handler=predict)


def add_recommend(parser: argparse.ArgumentParser) -> None:
    _add_campaign(parser)
    parser.set_defaults(handler=recommend)


def predict(args: argparse.Namespace) -> int:
    with stored.find(args, create=False).open() as campaign:
        table = campaign.predict(once_each(args.inputs), once_each(args.disturbance))
    units, width = loop_of(campaign).ledger.units, max(map(len, table.index))
    rows = table.to_dict("index")
    lines = [
        f"  {name:<{width}} = {estimate(row['mean'], row['std'], units.get(name))}"
        for name, row in rows.items()
    ]
    return show(
        args, "\n".join(["The plant is expected to give, without its noise:", *lines]), {"predictions": rows}
    )


def recommend(args: argparse.Namespace) -> int:
    found = stored.find(args, create=False)
    with found.open() as campaign:
        loop = loop_of(campaign)
        advice = advisor_of(loop, once_each(args.disturbance)).recommendation
        gains = campaign.benefit()
    units, objective = loop.ledger.units, loop.ledger.header["objective"]
    if advice is None:
        lines = ["No set points are known to meet the limits yet. Make more runs."]
    else:
        width = max(map(len, found.bounds))
        lines = [
            f"Hold these set points{' for ' + spelled(advice['disturbances']) if advice['disturbances'] else ''}:"
        ]
        for name, (low, high) in found.bounds.items():
            value = rounded(advice["inputs"][name], (high - low) / FINEST)
            lines.append(f"  {name:<{width}} = {with_units(value, units.get(name))}")
        lines.append(
            f"Expected {objective}: {estimate(advice['objective'], advice['objective_std'], units.get(objective))}."
        )
        lines += [f"Held back by {held_back_by(limit, units, objective)}." for limit in advice["limits"]]
    benefit = None
    if len(gains):
        total, total_std = gains[["total", "total_std"]].iloc[-1]
        benefit = {"runs": len(gains), "total": total, "total_std": total_std}
        lines.append(
            f"Gain over the start, in {len(gains)} runs: {estimate(total, total_std, units.get(objective))}."
        )
    return show(args, "\n".join(lines), (advice or {"inputs": None}) | {"benefit": benefit})
