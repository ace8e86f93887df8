"""`pyomo-ma predict`, `recommend`, `parameters` and `sensors`: what a campaign knows. They record nothing."""

from __future__ import annotations

import argparse
from collections.abc import Mapping

from pyomo_ma.advice.diagnosis import open_balances
from pyomo_ma.campaign.campaign import advisor_of, loop_of
from pyomo_ma.campaign.explanation import (
    FINEST,
    counted,
    estimate,
    held_back_by,
    parameter_lines,
    rounded,
    sensor_lines,
    with_units,
)
from pyomo_ma.campaign.storage.shown import shown_recommendation
from pyomo_ma.cli import stored
from pyomo_ma.cli.common import add_values, named_number, once_each
from pyomo_ma.cli.output import show, spelled


def _add_campaign(parser: argparse.ArgumentParser) -> None:
    stored.add_campaign(parser)
    add_values(parser, "--disturbance", "a disturbance's value; by default the latest")


def add_predict(parser: argparse.ArgumentParser) -> None:
    _add_campaign(parser)
    parser.add_argument("inputs", type=named_number, nargs="+", metavar="NAME=VALUE", help="every input")
    parser.add_argument(
        "--also",
        action="append",
        metavar="NAME",
        help="a further Var or Expression to predict; may be repeated",
    )
    parser.set_defaults(handler=predict)


def add_recommend(parser: argparse.ArgumentParser) -> None:
    _add_campaign(parser)
    parser.set_defaults(handler=recommend)


def add_parameters(parser: argparse.ArgumentParser) -> None:
    stored.add_campaign(parser)
    parser.set_defaults(handler=parameters)


def add_sensors(parser: argparse.ArgumentParser) -> None:
    stored.add_campaign(parser)
    parser.set_defaults(handler=sensors)


def parameters(args: argparse.Namespace) -> int:
    """Print the table of `Campaign.parameters`."""
    with stored.find(args, create=False).open() as campaign:
        rows = campaign.parameters().to_dict("index")
    lines = _aligned(parameter_lines(rows, loop_of(campaign).ledger.units))
    text = "\n".join(lines) or "No parameter is estimated. Declare those that may be wrong in `uncertain`."
    return show(args, text, {"parameters": rows})


def sensors(args: argparse.Namespace) -> int:
    """Print the table of `Campaign.sensors`, and what keeps a balance from closing."""
    with stored.find(args, create=False).open() as campaign:
        table, advisor = campaign.sensors(), advisor_of(loop_of(campaign))
        findings = [text for _, text in open_balances(advisor.context, advisor.balance_checks)]
    lines = _aligned(sensor_lines(table.to_dict("index"), loop_of(campaign).ledger.units))
    data = {"sensors": dict(zip(table.index, stored.records(table))), "open_balances": findings}
    return show(args, "\n".join([*lines, *findings]), data)


def _aligned(texts: Mapping[str, str]) -> list[str]:
    width = max(map(len, texts), default=0)
    return [f"{name:<{width}}  {text}" for name, text in texts.items()]


def predict(args: argparse.Namespace) -> int:
    with stored.find(args, create=False).open() as campaign:
        table = campaign.predict(once_each(args.inputs), once_each(args.disturbance), also=args.also)
    ledger, rows = loop_of(campaign).ledger, table.to_dict("index")
    about = campaign.history.attrs
    idle = set(about["limits"]).difference(about["watched"], about["outputs"], args.also or ())
    names = {label.key: label.name for label in ledger.labels.entries.values()}
    texts = {
        names.get(key, key): estimate(row["mean"], row["std"], ledger.units.get(key))
        for key, row in rows.items()
        if key not in idle
    }
    width = max(map(len, texts))
    lines = [f"  {name:<{width}} = {text}" for name, text in texts.items()]
    return show(
        args, "\n".join(["The plant is expected to give, without its noise:", *lines]), {"predictions": rows}
    )


def recommend(args: argparse.Namespace) -> int:
    found = stored.find(args, create=False)
    with found.open() as campaign:
        loop = loop_of(campaign)
        advice = advisor_of(loop, once_each(args.disturbance)).recommendation
        gains = campaign.benefit()
    labels = loop.ledger.labels.keyed_by_names()
    units, objective = labels.units, labels[loop.ledger.header["objective"]].key
    advice = advice and shown_recommendation(labels, loop.ledger.header["objective"], advice)
    if advice is None:
        lines = ["No set points are known to meet the limits yet. Make more runs."]
    else:
        width = max(map(len, found.bounds))
        conditions = spelled(advice["disturbances"], units)
        lines = [f"Hold these set points{f' for {conditions}' * bool(conditions)}:"]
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
        weight = gains.attrs.get("duration", len(gains))
        mean = estimate(
            total / weight, total_std / weight, units.get(objective), advice["objective"] if advice else 0
        )
        lines.append(f"Gain over the start, on average in {counted(len(gains), 'run')}: {mean}.")
    return show(args, "\n".join(lines), (advice or {"inputs": None}) | {"benefit": benefit})
