"""The operator's commands on one trial of a stored campaign: ask, tell, amend, fail and withdraw."""

from __future__ import annotations

import argparse
import logging
import math
from typing import Any

from pyomo_ma.campaign.campaign import Campaign, loop_of
from pyomo_ma.campaign.storage.table import one_line
from pyomo_ma.cli import stored
from pyomo_ma.cli.common import add_values, named_measurement, named_number, once_each, time_value
from pyomo_ma.cli.output import show, spelled, trial_data
from pyomo_ma.cli.stored import add_campaign
from pyomo_ma.validation import is_far, listing

logger = logging.getLogger(__name__)


def add_ask(parser: argparse.ArgumentParser) -> None:
    add_campaign(parser)
    stored.add_start(parser)
    add_values(parser, "--disturbance", "a disturbance's value now; by default its latest")
    parser.add_argument(
        "--time", type=time_value, help="a number, a date or now; by default now, once the store has dates"
    )
    parser.set_defaults(handler=ask)


def add_tell(parser: argparse.ArgumentParser) -> None:
    add_campaign(parser)
    parser.add_argument(
        "outputs",
        type=named_measurement,
        nargs="+",
        metavar="NAME=VALUE",
        help="every output; none if it is late or lost",
    )
    parser.add_argument("--trial", type=int, metavar="N", help="by default the pending one")
    add_values(parser, "--applied", "an input that differed from the one asked")
    add_values(parser, "--disturbance", "a disturbance that differed from its value at the ask")
    add_values(parser, "--std", "the standard deviation of an output in this run")
    parser.add_argument("--time", type=time_value, help="of the run; by default that of the ask")
    parser.set_defaults(handler=tell)


def add_amend(parser: argparse.ArgumentParser) -> None:
    add_campaign(parser)
    parser.add_argument("outputs", type=named_number, nargs="+", metavar="NAME=VALUE", help="the late values")
    parser.add_argument("--trial", type=int, metavar="N", required=True)
    add_values(parser, "--std", "the standard deviation of a late value")
    parser.set_defaults(handler=amend)


def add_fail(parser: argparse.ArgumentParser) -> None:
    add_campaign(parser)
    parser.add_argument("--trial", type=int, metavar="N", help="by default the pending one")
    parser.add_argument("--reason", default="", metavar="TEXT")
    parser.set_defaults(handler=fail)


def add_withdraw(parser: argparse.ArgumentParser) -> None:
    add_campaign(parser)
    parser.add_argument("--trial", type=int, metavar="N", required=True)
    parser.add_argument("--reason", default="", metavar="TEXT")
    parser.set_defaults(handler=withdraw)


def _trial(campaign: Campaign, args: argparse.Namespace) -> int:
    if args.trial is not None:
        return args.trial
    ledger, pending = loop_of(campaign).ledger, campaign.pending
    if pending is None:
        raise ValueError(
            "No trial is pending. Get one with `pyomo-ma ask`, or name a withdrawn or dropped one with --trial."
        )
    if later := [trial for trial in ledger.dropped if trial > pending.id]:
        raise ValueError(
            f"This could be for trial {pending.id}, which was withdrawn, or for trial {later[-1]}, which was asked "
            "after it. Say which with --trial; nothing has changed."
        )
    return pending.id


def result(campaign: Campaign, trial: int) -> tuple[str, dict[str, Any]]:
    """A told trial, in words and as data."""
    ledger = loop_of(campaign).ledger
    header, told, labels = ledger.header, ledger.results[trial], ledger.labels
    inputs = ledger.named(told["inputs"])
    measured = labels.shown(dict(zip(header["outputs"], told["outputs"])))
    outputs = {name: None if math.isnan(value) else value for name, value in measured.items()}
    label, value = labels[header["objective"]], header["sense"] * told["values"][0]
    objective = None if math.isnan(value) else label.shown(value)
    broken, missing = ledger.broken(trial), ledger.missing(trial)
    lines = [f"Trial {trial}: {spelled(outputs, ledger.units)} at {spelled(inputs, ledger.units)}."]
    if objective is not None:
        lines[0] += f" {label.name} = {label.text(value)}."
    lines += [limit["text"] for limit in broken]
    if missing:
        lines.append(f"If {', '.join(missing)} comes later, add it with `pyomo-ma amend --trial {trial}`.")
    data = {"trial": trial, "inputs": inputs, "outputs": outputs, "objective": objective}
    return "\n".join(lines), data | {"feasible": told["feasible"], "broken": broken, "missing": missing}


def ask(args: argparse.Namespace) -> int:
    found = stored.find(args, create=True)
    disturbances = found.disturbances.keyed("--disturbance", once_each(args.disturbance))
    with found.open() as campaign:
        loop, before = loop_of(campaign), campaign.pending
        time = args.time
        if time is None and loop.ledger.time_kind is str:
            time = time_value("now")
        trial = campaign.ask(disturbances=disturbances or None, time=time)
        assumed = [name for name in found.disturbances.keys if name not in disturbances]
        if assumed and trial != before:
            logger.warning(
                "No value is given for %s. Unless it is as assumed, ask again with --disturbance.",
                listing(assumed),
            )
    note = "Still pending. " if trial == before else f"Started {one_line(args.store)}. " * found.is_new
    units = loop.ledger.units
    asked = loop.ledger.labels.shown(loop.ledger.asked[trial.id].get("disturbances", {}))
    lines = [f"{note}{trial}", *([f"It is for {spelled(asked, units)}."] if asked else [])]
    if loop.ledger.trend:
        lines.append("Give the plant's trend to `import --settling` as it comes, and ask again.")
    else:
        wanted = (f"{name} ({units[name]})" if name in units else name for name in found.outputs)
        lines.append(f"At steady state, tell {', '.join(wanted)}.")
    return show(args, "\n".join(lines), trial_data(trial) | {"outputs": found.outputs, "disturbances": asked})


def tell(args: argparse.Namespace) -> int:
    outputs, applied = once_each(args.outputs), once_each(args.applied)
    found = stored.find(args, create=False)
    applied = found.set_points.keyed("--applied", applied)
    if inputs := [name for name in outputs if name in found.inputs and name not in found.outputs]:
        raise ValueError(
            f"{inputs[0]} is an input. Give it as --applied {inputs[0]}=VALUE; nothing has changed."
        )
    for name, value in applied.items():
        if name in found.bounds and is_far(value, *found.bounds[name]):
            raise ValueError(
                "--applied {}={:g} is far outside the bounds {:g} to {:g}. Check the number and its units; nothing "
                "has changed.".format(name, value, *found.bounds[name])
            )
    with found.open() as campaign:
        trial = _trial(campaign, args)
        campaign.tell(
            trial,
            outputs,
            inputs=applied,
            disturbances=once_each(args.disturbance),
            time=args.time,
            noise=once_each(args.std),
        )
    return show(args, *result(campaign, trial))


def amend(args: argparse.Namespace) -> int:
    with stored.find(args, create=False).open() as campaign:
        campaign.amend(args.trial, once_each(args.outputs), noise=once_each(args.std))
    return show(args, *result(campaign, args.trial))


def fail(args: argparse.Namespace) -> int:
    with stored.find(args, create=False).open() as campaign:
        trial = _trial(campaign, args)
        campaign.fail(trial, args.reason)
    return show(args, f"Trial {trial} is marked failed.", {"trial": trial, "reason": args.reason})


def withdraw(args: argparse.Namespace) -> int:
    with stored.find(args, create=False).open() as campaign:
        pending = campaign.pending
        campaign.withdraw(args.trial, args.reason)
    text = f"The result of trial {args.trial} is withdrawn. Correct it with `pyomo-ma tell --trial {args.trial}`."
    dropped = pending.id if pending and pending != campaign.pending else None
    if dropped:
        text += (
            f"\nTrial {dropped} may rest on it and is no longer pending. If it was run, tell it with --trial."
        )
    return show(args, text, {"trial": args.trial, "reason": args.reason, "dropped": dropped})
