"""The `pyomo-ma` command."""

from __future__ import annotations

import argparse
import io
import sys
from collections.abc import Collection, Sequence
from contextlib import ExitStack, redirect_stdout
from importlib import import_module
from importlib.metadata import version
from typing import NoReturn

from pyomo_ma.campaign.storage.table import one_line
from pyomo_ma.cli import console
from pyomo_ma.cli.progress import shown
from pyomo_ma.errors import SolveError

REFUSED, INTERRUPTED = 1, 130  # argparse ends with 2 for a wrong command line


# Each command's module and summary. The module has a function add_<command>, and is imported only when used.
COMMANDS = {
    "run": ("run", "run a campaign against a simulated plant"),
    "check": ("check", "report on a case's model before any plant run"),
    "rehearse": ("rehearse", "tell what a campaign would gain and risk, before any plant run"),
    "study": ("study", "compare schemes on simulated plants, over many seeds"),
    "ask": ("trials", "give the next set points, or repeat the pending ones"),
    "tell": ("trials", "record a trial's measurements"),
    "amend": ("trials", "add a late value to a trial that was told without it"),
    "fail": ("trials", "record that a trial was run and gave no measurements"),
    "withdraw": ("trials", "take back a trial's result; the record keeps it"),
    "predict": ("advice", "say what the plant would give at some set points"),
    "recommend": ("advice", "give the set points to hold now, and the gain so far"),
    "parameters": ("advice", "give the estimates of the model's uncertain parameters"),
    "sensors": ("advice", "give each meter's noise and bias, and name the suspect ones"),
    "status": ("reading", "show the pending trial, the best run and the last runs"),
    "import": ("importing", "add past plant runs from a CSV or xlsx file"),
    "export": ("reading", "write the history as CSV or xlsx"),
    "report": ("reading", "write a campaign's report as one HTML page"),
    "operate": ("operate", "run a campaign on a plant over OPC UA"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(one_line(message))  # it quotes the arguments


def build_parser(wanted: Collection[str] = COMMANDS) -> argparse.ArgumentParser:
    """It lists every command, and knows the arguments of those `wanted`."""
    parser = _Parser(prog="pyomo-ma", description="Real-time optimization by modifier adaptation.")
    parser.add_argument("--version", action="version", version=f"pyomo-ma {version('pyomo-ma')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (module, summary) in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if name in wanted:
            getattr(import_module(f"{__name__}.{module}"), f"add_{name}")(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Without `argv`, the command is that of this process."""
    words = sys.argv[1:] if argv is None else argv
    with redirect_stdout(sys.stderr):  # Pyomo logs to standard output, also while it is imported
        parser = build_parser([word for word in words if not word.startswith("-")][:1])
    args = parser.parse_args(words)
    # A name that a pipe's code page lacks must not make a command fail after it has done its work.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")

    try:
        with ExitStack() as stack:
            stack.enter_context(console.logging_shown())
            if "json" in args:
                args.results = stack.enter_context(console.results_apart(for_good=argv is None and args.json))
            if not getattr(args, "quiet", False):
                stack.enter_context(shown())
            return args.handler(args)
    except (ValueError, SolveError, OSError) as error:
        console.complain(str(error))
        return REFUSED
    except KeyboardInterrupt:
        console.complain("interrupted.")
        return INTERRUPTED
