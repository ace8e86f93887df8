"""Open the stored campaign that a command names."""

from __future__ import annotations

import argparse
import contextlib
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_ma.campaign.arguments import read_noise
from pyomo_ma.campaign.campaign import Campaign, campaign_on
from pyomo_ma.campaign.loop import Loop
from pyomo_ma.campaign.opening import Arguments
from pyomo_ma.campaign.storage import store
from pyomo_ma.campaign.storage.identity import is_same_argument
from pyomo_ma.cases.case import Case
from pyomo_ma.cases.catalog import Setup, load_case, prepare
from pyomo_ma.cli import common
from pyomo_ma.cli.output import add_json
from pyomo_ma.modeling.block import block_of, named
from pyomo_ma.modeling.naming import Named
from pyomo_ma.schemes.registry import describe

logger = logging.getLogger(__name__)

NEARLY_THE_SAME = 0.75  # share of letters in common: one slip in a name of four


def add_campaign(parser: argparse.ArgumentParser) -> None:
    add_json(parser)
    common.add_case(parser)
    parser.add_argument("--store", type=Path, required=True, metavar="FILE", help="the campaign's file")
    common.add_campaign_options(parser)
    parser.set_defaults(noise=None, seed=None, start=[])  # to tell "not given" from the usual values
    parser.epilog = "The store remembers the --scheme, --set, --seed and --noise that it was started with."


def add_start(parser: argparse.ArgumentParser) -> None:
    common.add_values(
        parser, "--start", "for a new store: an input's first set point, best the plant's present one"
    )


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Rows for JSON, which has no NaN."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


@dataclass
class Stored:
    """A campaign that is ready to be opened. Nothing is written until then."""

    args: argparse.Namespace
    case: Case
    setup: Setup
    command: dict[str, Any]
    is_new: bool
    set_points: Named
    sensors: Named
    disturbances: Named

    @property
    def inputs(self) -> list[str]:
        return self.set_points.keys

    @property
    def outputs(self) -> list[str]:
        return self.sensors.keys

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The bounds of each input, in the user's names and units."""
        variables = block_of(self.setup.model).declaration.structure.inputs
        labelled = zip(self.set_points.labels, variables)
        return {
            label.key: (label.shown(float(var.lb)), label.shown(float(var.ub))) for label, var in labelled
        }

    @property
    def start(self) -> dict[str, float] | None:
        """The case's, with what --start gives in place of its values."""
        given = [self.setup.start or {}, common.once_each(self.args.start)]
        of_case, of_command = (self.set_points.keyed("start", values, may_share=True) for values in given)
        return of_case | of_command or None

    def open(self, settling: float | timedelta | None = None) -> Campaign:
        """Return the campaign. A `settling` time replaces the stored one."""
        args, setup, new = self.args, self.setup, self.is_new
        # What is given again is checked against the store, and the rest is taken from it.
        arguments = Arguments(
            setup.model,
            setup.scheme if new or args.scheme or args.set else None,
            start=self.start if new or args.start else None,
            noise=setup.noise if new or args.noise is not None else None,
            seed=args.seed,
            store=args.store,
            header={"command": self.command},  # so that a forgotten `--set trust_region=` loosens nothing
            settling=settling,
        )
        return campaign_on(Loop(arguments))


def find(args: argparse.Namespace, *, create: bool) -> Stored:
    is_new = create and not (args.store.exists() and args.store.stat().st_size)
    header = {} if is_new else store.read(args.store).header
    if is_new:
        _point_out_namesakes(args.store)
    case = load_case(args.case)
    before = header.get("command") or _implied(header, case)
    command = {
        "scheme": args.scheme or before["scheme"],
        "set": before["set"] | dict(args.set),
        "noise": before["noise"] if args.noise is None else args.noise,
    }
    setup = prepare(case, command["scheme"], command["set"], command["noise"])
    block = block_of(setup.model)
    sensors = named(block, block.corrected)
    if header.get("outputs") == sensors.model_names and args.noise is None:
        noise = read_noise(sensors, setup.noise)
        if noise is not None and not is_same_argument(header["noise"], noise):
            logger.warning("The case's noise is not what %s was started with, which still holds.", args.store)
    disturbances = named(block, [item.component.name for item in block.declaration.structure.disturbances])
    return Stored(
        args, case, setup, describe(command), is_new, named(block, block.center), sensors, disturbances
    )


def _point_out_namesakes(path: Path) -> None:
    """A mistyped name would start afresh, and propose trials as if the plant had never been run."""
    with contextlib.suppress(OSError):
        for other in sorted(path.parent.iterdir()):
            likeness = SequenceMatcher(None, other.stem.casefold(), path.stem.casefold()).ratio()
            if likeness >= NEARLY_THE_SAME and other.name != path.name and other.is_file():
                with open(other, "rb") as file:
                    application = int.from_bytes(file.read(72)[68:], "big")  # its place in SQLite's header
                if application == store.APPLICATION_ID:
                    logger.warning("%s is a new store. Did you mean %s, which is there already?", path, other)


def _implied(header: Mapping[str, Any], case: Any) -> dict[str, Any]:
    """The options of a new campaign, or of one that was started in Python."""
    if not header:
        return {"scheme": "auto", "set": {}, "noise": 1.0}
    options = {name: header[name] for name in ("formulation", "directions", "scale_inputs")}
    if isinstance(options["directions"], list):  # stored rounded: the case has to declare them
        del options["directions"]
    if header["active_set"] and getattr(case, "active_set", None) and not case.options.get("active_set"):
        options["active_set"] = list(case.active_set)
    return {"scheme": None, "set": options, "noise": 1.0}
