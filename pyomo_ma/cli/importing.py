"""`pyomo-ma import`: past plant runs from a file."""

from __future__ import annotations

import argparse
import logging
import math
import re
import sqlite3
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyomo.environ import units as pyomo_units

from pyomo_ma.campaign.storage.store import uri_of
from pyomo_ma.cli import stored
from pyomo_ma.cli.common import REPEATED, named_number, once_each, pair
from pyomo_ma.cli.output import picture_file, show, spelled
from pyomo_ma.cli.stored import add_campaign, records
from pyomo_ma.errors import SolveError
from pyomo_ma.logs import captured
from pyomo_ma.modeling.block import block_of
from pyomo_ma.plants.files import plausible, tables
from pyomo_ma.plants.files.dates import DAY, HOUR, ORDERS
from pyomo_ma.plants.files.observable import observable
from pyomo_ma.plants.files.plausible import Expected
from pyomo_ma.plants.files.runs import row_runs
from pyomo_ma.plants.files.samples import LISTED, Dialect, Samples, naming, read_samples
from pyomo_ma.plants.files.series import SHORT, Series, Stretch, Window
from pyomo_ma.plants.files.trend import trend_of
from pyomo_ma.plants.files.units import AS_IN_MODEL, convert
from pyomo_ma.plots.trend import stretches_of
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.start import new_problem

logger = logging.getLogger(__name__)

MAX_RUNS = 5000  # per import. Each costs a simulation, and so many are surely samples and not runs


def add_import(parser: argparse.ArgumentParser) -> None:
    add_campaign(parser)
    add = parser.add_argument
    limits = f"at most {tables.MAX_BYTES // 10**6} MB, {tables.MAX_ROWS:,} rows and {MAX_RUNS:,} runs"
    add("data", type=Path, metavar="DATA", help=limits)
    add("--column", type=pair, metavar="NAME=HEADING", help="its heading, tag or column number", **REPEATED)
    add("--unit", type=pair, metavar="NAME=UNIT", help=f"its unit in DATA, or {AS_IN_MODEL}", **REPEATED)
    add("--sheet", metavar="NAME", help="the worksheet, if several would do")
    add("--encoding", metavar="NAME", help="of headings in another code page, such as cp1251")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , if the numbers do not tell")
    add("--time", metavar="HEADING", help="the column of times, if it is not found")
    add("--dates", choices=ORDERS, help="the order of day, month and year, if the dates do not tell")
    add(
        "--zone",
        type=named_number,
        metavar="NAME=HOURS",
        help="a zone's hours ahead of UTC, as CST=-6",
        **REPEATED,
    )
    add("--skip-commented", action="store_true", help="leave out every row that has a comment")
    add("--skip-rows", type=row_numbers, default=[], metavar="ROWS", help="leave out these rows, as 3,10-12")
    add("--skip-bad", action="store_true", help='leave out rows with cells such as "Bad"')
    form = parser.add_mutually_exclusive_group().add_argument
    form(
        "--steady",
        type=window,
        metavar="WINDOW",
        help="DATA is a trend: average steady windows, as 60 rows or 1h",
    )
    form(
        "--settling",
        type=settling_time,
        metavar="TIME",
        help="DATA is a trend: learn from all of it, for a plant that settles in about this time, as 24h",
    )
    form("--each-row", action="store_true", help="each row is a run, though DATA looks like a trend")
    add(
        "--tolerance",
        type=named_number,
        metavar="NAME=VALUE",
        help="for --steady: a change that is none",
        **REPEATED,
    )
    add(
        "--plot",
        type=picture_file,
        metavar="FILE",
        help="for --steady: draw what is kept and what is left out",
    )
    add("--dry-run", action="store_true", help="show the runs as read, with every warning, and add nothing")
    parser.set_defaults(handler=import_runs)


def duration(text: str) -> float | None:
    """Return the seconds in a text such as "90min" or "1.5 h", or None if it is no duration."""
    found = re.fullmatch(r"(\d+\.?\d*) ?(s|sec|second|m|min|minute|h|hr|hour|d|day)s?", text.strip().lower())
    return float(found[1]) * {"s": 1, "m": 60, "h": HOUR, "d": DAY}[found[2][0]] if found else None


def row_numbers(text: str) -> list[int]:
    """Return the numbers in a text such as "3,10-12"."""
    spans = [re.fullmatch(r"(\d{1,7})(?:-(\d{1,7}))?", part.strip()) for part in text.split(",")]
    if not all(span and int(span[1]) <= int(span[2] or span[1]) for span in spans):
        raise argparse.ArgumentTypeError(f"give row numbers, as 3,10-12, not {text!r}")
    return [row for span in filter(None, spans) for row in range(int(span[1]), int(span[2] or span[1]) + 1)]


def window(text: str) -> Window:
    if text.strip().isdecimal():
        return Window(int(text))
    if not (seconds := duration(text)):
        raise argparse.ArgumentTypeError(
            f"give rows, as 60, or a duration, as 90s, 30min or 2h, not {text!r}"
        )
    return Window(seconds, in_seconds=True)


def settling_time(text: str) -> float | timedelta:
    """Return a duration such as 24h, which goes with dates, or a bare number in the unit of a file's own times."""
    if seconds := duration(text):
        return timedelta(seconds=seconds)
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"give a duration, as 30min or 24h, or a number, not {text!r}")


def import_runs(args: argparse.Namespace) -> int:
    if args.steady is None and (args.tolerance or args.plot):
        raise ValueError(
            f"{'--plot' if args.plot else '--tolerance'} is for trends. Give --steady WINDOW with it."
        )
    found = stored.find(args, create=True)
    if args.settling is not None:
        return _import_trend(args, found)
    with naming(args.data), _saying_what_is_assumed():
        runs, left_out = _read(args, found)
    lines = []
    data: dict[str, Any] = {"read": len(runs), "noise": None}
    if args.steady is not None:
        levels = {name: math.sqrt((runs[f"noise[{name}]"] ** 2).mean()) for name in found.outputs}
        data["noise"] = {name: level for name, level in levels.items() if math.isfinite(level)}
        data["left_out"] = left_out
        lines += [_counted(left_out)] if left_out else []
        lines += [f"Standard deviation of the averages: {spelled(data['noise'])}."] if data["noise"] else []

    with _copy_of(found) if args.dry_run else nullcontext(found) as target, target.open() as campaign:
        added = campaign.add_runs(runs)
    if not args.dry_run:
        summary = f"Runs read: {len(runs)}. Added: {added}. Already known: {len(runs) - added}."
        return show(args, "\n".join([summary, *lines]), data | {"added": added})
    runs = runs.drop(columns="ma.since", errors="ignore")
    lines = [runs.to_string(float_format="{:.6g}".format, na_rep="-"), *lines]
    lines.append(f"Nothing was added. New runs: {added}. Already known: {len(runs) - added}.")
    dates = runs.select_dtypes(["datetime", "datetimetz"])
    runs = runs.assign(
        **{name: dates[name].map(pd.Timestamp.isoformat, na_action="ignore") for name in dates}
    )
    return show(args, "\n".join(lines), data | {"added": 0, "new": added, "runs": records(runs)})


def _import_trend(args: argparse.Namespace, found: stored.Stored) -> int:
    """Give all the samples of a file to `observe`."""
    expected = _expected(found)
    with naming(args.data), _saying_what_is_assumed():
        samples, dropped = _samples(args, found, expected, extra=[])
        table = observable(trend_of(samples, found.inputs), expected, isinstance(args.settling, timedelta))
        plausible.require_model_units(table, expected, dropped)
    with (
        _copy_of(found) if args.dry_run else nullcontext(found) as target,
        target.open(args.settling) as campaign,
    ):
        before = len(campaign.history)
        campaign.observe(table)
        new = len(campaign.history) - before
    text = f"Samples read: {len(table)}. New runs: {new}. The latest samples wait for the next ask."
    data = (
        {"read": len(table), "added": 0, "new": new} if args.dry_run else {"read": len(table), "added": new}
    )
    return show(args, "Nothing was added. " * args.dry_run + text, data)


@contextmanager
def _saying_what_is_assumed() -> Iterator[None]:
    """Such as the rows that were taken for units, and the units that were converted."""
    files = logging.getLogger("pyomo_ma.plants.files")
    level = files.level
    files.setLevel(logging.INFO)
    try:
        yield
    finally:
        files.setLevel(level)


@contextmanager
def _copy_of(found: stored.Stored) -> Iterator[stored.Stored]:
    """A dry run is a real import into a copy of the store, and so warns of the same things."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, found.args.store.name)
        if not found.is_new:
            source = sqlite3.connect(uri_of(found.args.store.expanduser().resolve(), "ro"), uri=True)
            with closing(source), closing(sqlite3.connect(path)) as copy:
                source.backup(copy)
        try:
            yield replace(found, args=argparse.Namespace(**vars(found.args) | {"store": path}))
        except ValueError as error:
            raise ValueError(str(error).replace(str(path), str(found.args.store))) from None


def _samples(
    args: argparse.Namespace, found: stored.Stored, expected: Expected, extra: Sequence[str]
) -> tuple[Samples, dict[str, str]]:
    """Return the file's samples in the declared units, with these `extra` columns, and the units that were dropped."""
    names = [*expected.inputs, *expected.disturbances, *expected.outputs]
    samples = read_samples(
        args.data,
        {name: name for name in names} | once_each(args.column, names),
        Dialect(
            args.sheet,
            args.encoding,
            args.decimal,
            args.time,
            args.dates,
            once_each(args.zone),
            args.skip_commented,
            args.skip_rows,
        ),
        extra=extra,
        needs_times=any(option is not None for option in (args.time, args.steady, args.settling)),
        progress=True,
    )
    samples.units |= once_each(args.unit, names)
    return samples, convert(samples.values, samples.units, _declared_units(found))


def _read(args: argparse.Namespace, found: stored.Stored) -> tuple[pd.DataFrame, dict[str, int]]:
    """The runs, and the number of stretches that were left out for each cause."""
    expected = _expected(found)
    names = [*expected.inputs, *expected.disturbances, *expected.outputs]
    noise_columns = [f"noise[{name}]" for name in expected.outputs] if args.steady is None else []
    samples, dropped = _samples(args, found, expected, noise_columns)
    left_out: dict[str, int] = {}
    if args.steady is None:
        if not args.each_row:
            plausible.refuse_trend(samples, expected)
        optional = [*expected.outputs, *samples.values.columns.difference(names)]
        runs = row_runs(samples, optional, args.skip_bad)
    else:
        runs, left_out = _steady_runs(args, samples, expected, once_each(args.tolerance, names))
    if len(runs) > MAX_RUNS:
        remedy = "For a trend, give --steady." if args.steady is None else "Import a shorter period."
        raise ValueError(f"There are {len(runs):,} runs, above the limit of {MAX_RUNS:,}. {remedy}")
    runs = plausible.running(runs, expected, dropped)
    plausible.require_model_units(runs, expected, dropped)
    return runs, left_out


def _expected(found: stored.Stored) -> Expected:
    declared = block_of(found.setup.model).declaration.structure.disturbances
    disturbances = {
        label.key: (label.shown(float(item.low)), label.shown(float(item.high)))
        for label, item in zip(found.disturbances.labels, declared)
    }

    @cache
    def problem() -> Problem:
        with captured():  # the campaign will say the same
            return new_problem(found.setup.model, found.setup.start)

    def predict(run: Mapping[str, float]) -> dict[str, float]:
        conditions = found.disturbances.in_model(np.array([run[name] for name in disturbances]))
        try:
            then = problem().with_conditions(dict(zip(found.disturbances.model_names, conditions)))
            point = then.at(found.set_points.in_model(np.array([run[name] for name in found.inputs])))
        except SolveError:
            return dict.fromkeys(found.outputs, math.nan)
        return found.sensors.shown(point.outputs)

    return Expected(found.bounds, disturbances, found.outputs, predict)


def _declared_units(found: stored.Stored) -> dict[str, Any]:
    """Return the unit in which the campaign takes each column, as the user's text, as Pyomo's units, or as None.

    In a model with units, what has none and lies within 1 is a fraction, to which a percentage converts.
    """
    block = block_of(found.setup.model)
    declaration = block.declaration
    components = {item.component.name: item.component for item in declaration.structure.disturbances}
    components |= {**block.center, **block.corrected}
    given = {data.name for data, _ in declaration.options.get("units", [])}
    units = {}
    for name, component in components.items():
        label = declaration.labels[name]
        units[label.key] = label.unit if name in given else component.get_units()
        size = max(map(abs, found.bounds[label.key])) if label.key in found.bounds else component.value
        if (
            declaration.structure.has_units
            and units[label.key] is None
            and size is not None
            and abs(size) <= 1
        ):
            units[label.key] = pyomo_units.dimensionless
    return units


def _steady_runs(
    args: argparse.Namespace, samples: Samples, expected: Expected, tolerance: Mapping[str, float]
) -> tuple[pd.DataFrame, dict[str, int]]:
    trend = trend_of(samples, list(expected.inputs))
    series = Series(trend, list(expected.inputs), expected.outputs, args.steady, tolerance)
    stretches = series.stretches()
    plausible.leave_out_stops(stretches, trend.values, expected)
    if args.plot:
        stretches_of(trend, stretches).savefig(args.plot, dpi=130)
    rows = trend.values.index
    _list([stretch for stretch in stretches if stretch.cause not in (None, SHORT)], rows)
    left_out = dict(Counter(stretch.cause for stretch in stretches if stretch.cause).most_common())
    advice = ""
    if wavering := series.wavering():
        flags = " ".join(f"--tolerance {name}={value:g}" for name, value in wavering.items())
        advice = f"These inputs waver, as measured values do: {', '.join(wavering)}. Use set points, or give {flags}"
    if sum(left_out.values()) < len(stretches):
        if advice:
            logger.warning("%s", advice)
        return series.runs(stretches), left_out
    for stretch in stretches:
        if stretch.cause == plausible.FAR:
            raise plausible.far_outside(
                rows[stretch.end - 1], stretch.names[0], stretch.means, expected, samples.units
            )
    advice = (
        advice
        or "See why with --plot FILE. Try a shorter window, or --tolerance NAME=VALUE for a quiet output."
    )
    raise ValueError(f"No stretch of {args.steady} is a run. {_counted(left_out)} {advice}")


def _list(stretches: Sequence[Stretch], rows: pd.Index) -> None:
    for stretch in stretches[:LISTED]:
        names = f" ({', '.join(stretch.names)})" if stretch.names else ""
        logger.warning(
            "Left out: rows %d to %d: %s%s.", rows[stretch.start], rows[stretch.end - 1], stretch.cause, names
        )
    if len(stretches) > LISTED:
        logger.warning("Left out: %d more stretches.", len(stretches) - LISTED)


def _counted(left_out: Mapping[str, int]) -> str:
    return f"Stretches left out: {'; '.join(f'{cause}: {count}' for cause, count in left_out.items())}."
