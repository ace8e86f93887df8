"""What the commands print and write. It imports little, so that `status` and `export` start quickly."""

from __future__ import annotations

import argparse
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyomo_ma.campaign.explanation import with_units
from pyomo_ma.campaign.trial import Trial
from pyomo_ma.cli.console import say


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON, for scripts")


def show(args: argparse.Namespace, text: str, data: Mapping[str, Any]) -> int:
    """Print a command's result as lines of text, or with --json as one line of data. Return the exit code 0."""
    say(json.dumps(data, allow_nan=False) if args.json else text, args.results)
    return 0


def spelled(values: Mapping[str, float | None], units: Mapping[str, str] | None = None) -> str:
    """Return some values as text, each with its name and with its unit if it has one."""
    return ", ".join(
        f"{name} not measured"
        if value is None
        else with_units(f"{name} = {value:.6g}", (units or {}).get(name))
        for name, value in values.items()
    )


def trial_data(trial: Trial) -> dict[str, Any]:
    return {
        "trial": trial.id,
        "kind": trial.kind,
        "inputs": trial.inputs,
        "explanation": trial.explanation.data(),
    }


def output_file(text: str) -> Path:
    """Checked before any work is done, so that a mistyped folder loses nothing."""
    path = Path(text)
    if path.is_dir() or not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"{text} cannot be written. Give a file in a folder that exists")
    return path


def picture_file(text: str) -> Path:
    if Path(text).suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps"):
        raise argparse.ArgumentTypeError(f"{text} is no picture's name. End it with .png, .svg or .pdf")
    return output_file(text)
