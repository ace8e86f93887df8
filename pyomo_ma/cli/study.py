"""`pyomo-ma study`: compare schemes over cases, settings and seeds."""

from __future__ import annotations

import argparse
import ast
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from pyomo_ma import plots
from pyomo_ma.campaign.storage.table import one_line
from pyomo_ma.cases.catalog import BUNDLED
from pyomo_ma.cli import common
from pyomo_ma.cli.console import complain, say
from pyomo_ma.cli.output import output_file, picture_file
from pyomo_ma.reporting.export import write_frame
from pyomo_ma.reporting.report import report
from pyomo_ma.studies import archive, table
from pyomo_ma.studies.runner import study


def add_study(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    file: dict[str, Any] = {"type": output_file, "metavar": "FILE"}
    add("cases", nargs="+", metavar="CASE", help=f"file.py:function, or any of {', '.join(BUNDLED)}")
    add(
        "--scheme",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="one or more of auto (the default), may, admay-kas, gp-ei, ..., or file.py:name for your own",
    )
    add(
        "--set",
        type=_values,
        action="append",
        default=[],
        metavar="NAME=VALUE,...",
        help="a setting and the values to try, such as gain=0.3,0.6; several give every combination",
    )
    add("--seeds", type=int, default=10, metavar="N", help="campaigns per combination (default: 10)")
    add("--runs", type=int, metavar="N", help="plant runs per campaign; by default the case's")
    add(
        "--noise", type=float, default=1.0, metavar="X", help="a multiple of the case's noise; 0 turns it off"
    )
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="local processes; by default one per core")
    where.add_argument("--dask", metavar="ADDRESS", help="run on the Dask cluster whose scheduler is there")
    add("--store", **file, help="keep finished campaigns here; the same command then resumes")
    add("--csv", **file, help="write one row per campaign")
    add("--runs-csv", **file, help="write one row per plant run")
    add("--plot", type=picture_file, metavar="FILE", help="save a convergence plot")
    add("--report", **file, help="write an HTML report")
    add("--quiet", action="store_true", help="show no progress bar")
    parser.set_defaults(handler=run)


def _values(text: str) -> tuple[str, list[Any]]:
    name, whole = common.setting(text)
    if not isinstance(whole, str):
        return name, list(whole) if isinstance(whole, tuple) else [whole]
    try:
        ast.literal_eval(text.partition("=")[2])
    except (ValueError, SyntaxError):
        return name, [common.setting(f"{name}={part.strip()}")[1] for part in whole.split(",")]
    return name, [whole]  # it was in quotes


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError('--dask needs the extra of that name: pip install "pyomo-ma[dask]".') from error
    with Client(address) as client:
        yield client


def _check(args: argparse.Namespace) -> None:
    outputs = [file for file in (args.csv, args.runs_csv, args.plot, args.report) if file]
    files = [file.resolve() for file in (args.store, *outputs) if file]
    if len(set(files)) < len(files):
        raise ValueError("The store and each output need a file of their own.")
    for file in filter(Path.is_file, outputs):
        try:
            file.open("r+b").close()  # only this shows a lock on Windows
        except OSError as error:
            raise ValueError(
                f"{file} cannot be written ({error.strerror}). Close it if it is open in another program, such as "
                "Excel, or give another name."
            ) from error
        if file.stat().st_size and archive.application_id(file) is not None:
            raise ValueError(f"{file} is a store or another database. Write to another file.")
    if len(dict(args.set)) < len(args.set):
        raise ValueError("A setting is given twice. List its values in one option, as in --set gain=0.3,0.6.")


def _save(write: Callable[[Path], Any], path: Path) -> Path | None:
    """A file can be locked, or its disk filled, while the study runs. Returns where the output went, if anywhere."""
    try:
        write(path)
        return path
    except (OSError, ValueError) as error:
        complain(f"{path} could not be written ({error}).")
    for folder in (path.parent, None):  # None is the folder for temporary files
        with suppress(OSError):
            handle, name = tempfile.mkstemp(path.suffix, f"{path.stem}-", folder)
            os.close(handle)
            try:
                write(Path(name))
            except OSError:
                os.remove(name)
                continue
            complain(f"it is saved as {name} instead.")
            return Path(name)
    return None


def run(args: argparse.Namespace) -> int:
    """Ends with 1 if a campaign or an output failed, after writing the rest."""
    _check(args)
    try:
        with _cluster(args.dask) as client:
            results = study(
                args.cases,
                args.scheme or "auto",
                settings=dict(args.set),
                seeds=args.seeds,
                runs=args.runs,
                noise=args.noise,
                workers=args.workers,
                executor=client,
                store=args.store,
                progress=not args.quiet,
            )
    except KeyboardInterrupt:
        if args.store:
            complain(f"The finished campaigns are in {args.store}. The same command resumes.")
        raise
    saved = {}
    if args.csv:
        campaigns = results.drop(columns=list(table.TRACES))
        saved[args.csv] = _save(partial(write_frame, campaigns), args.csv)
    if args.runs_csv:
        saved[args.runs_csv] = _save(partial(write_frame, table.per_run(results)), args.runs_csv)
    say("Medians over the seeds:")
    say(table.summary(results).to_string(index=False, float_format="{:.4g}".format, na_rep="-"))
    good = table.succeeded(results)
    if warned := int((results["warnings"] != "").sum()):
        say(f"{warned} of {len(results)} campaigns logged warnings. --csv and --report list them.")
    pictures: list[tuple[str, Path, Callable[[Path], Any]]] = []
    if args.report:
        pictures.append(("Report", args.report, partial(report, results)))
    if args.plot and good.any():
        pictures.append(("Plot", args.plot, partial(plots.convergence(results).savefig, dpi=150)))
    for name, path, write in pictures:
        saved[path] = _save(write, path)
        if saved[path]:
            say(f"{name} saved to {one_line(saved[path])}")
    return 0 if good.all() and all(asked == used for asked, used in saved.items()) else 1
