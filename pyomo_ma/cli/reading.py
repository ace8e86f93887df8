"""The commands that only read a store, and need no model: status, export and report."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from pyomo_ma.campaign.storage import store
from pyomo_ma.campaign.storage.history import history_table, record_table
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.campaign.storage.table import Table, is_missing, one_line
from pyomo_ma.cli.output import add_json, output_file, show, spelled
from pyomo_ma.reporting.export import dated_history, write_table

MARK = "(note)"  # no component of a model has such a name
MOST_LISTED = 10


def add_status(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.set_defaults(handler=status)


def add_export(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument(
        "--csv",
        "--xlsx",
        type=output_file,
        required=True,
        metavar="OUT",
        help="a workbook if it ends in .xlsx",
    )
    parser.add_argument(
        "--record", action="store_true", help="every ask, tell and withdrawal with its time instead"
    )
    parser.set_defaults(handler=export)


def add_report(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument("--html", type=output_file, required=True, metavar="OUT")
    parser.set_defaults(handler=report)


def add_source(parser: argparse.ArgumentParser) -> None:
    add_json(parser)
    parser.add_argument("file", nargs="?", type=Path, metavar="FILE", help="the campaign's file")
    parser.add_argument(
        "--store", type=Path, metavar="FILE", help="the same, so that `CASE --store FILE` works too"
    )
    parser.set_defaults(usage_error=parser.error)


def source(args: argparse.Namespace, target: Path | None = None) -> Path:
    path = args.store or args.file or args.usage_error("give the campaign's FILE")
    if target is not None and target.is_file():
        with open(target, "rb") as file:
            if file.read(15) == b"SQLite format 3":
                raise ValueError(
                    f"{target} is a campaign's store or another database. Write to another file."
                )
    return path


def _mark(ledger: Ledger, trial: int, aside: Sequence[int]) -> str:
    marks = ["set aside"] * (trial in aside) + ["waiting"] * bool(ledger.missing(trial))
    return ", ".join(marks + ["far from expected"] * bool(ledger.results[trial].get("far")))


def _latest(items: Sequence[object]) -> str:
    earlier = f"{len(items) - MOST_LISTED} earlier ones, " * (len(items) > MOST_LISTED)
    return earlier + ", ".join(map(str, items[-MOST_LISTED:]))


def status(args: argparse.Namespace) -> int:
    stored = store.read(source(args))
    ledger, pending = stored.shown(for_people=True), stored.pending
    header, history, units = ledger.header, history_table(ledger), ledger.units
    counts = {
        "runs": len(history.rows),
        "imported": sum(row[history.heading("kind")] == "past" for row in history.rows),
        "failed": sum(row[history.heading("failed")] for row in history.rows),
    }
    lines = ["Plant runs: {runs} ({imported} imported, {failed} failed).".format(**counts)]
    best, objective = None, None
    aside = sorted(ledger.results.keys() - ledger.trusted)
    incomplete = {trial: missing for trial in sorted(ledger.results) if (missing := ledger.missing(trial))}
    if history.rows:
        ours = [history.heading(name) for name in ("trial", "kind", "objective", "feasible", "status")]
        shown = [
            *ours[:2],
            *header["inputs"],
            *history.attrs["disturbances"],
            *header["outputs"],
            *ours[2:],
            MARK,
        ]
        last = [row | {MARK: _mark(ledger, row[ours[0]], aside)} for row in history.rows[-5:]]
        in_units = dict.fromkeys(shown, "") | units | {ours[2]: units.get(header["objective"], "")}
        lines.append(Table(shown, [in_units] * bool(units) + last).text())
        newest = last[-1][ours[0]]
        lines += [f"In trial {newest}, {limit['text']}" for limit in ledger.broken(newest)]
    if run := ledger.results.get(history.attrs["best"]):
        best = ledger.named(run["inputs"])
        objective = None if is_missing(run["values"][0]) else header["sense"] * run["values"][0]
        lines.append(
            f"Best run: {spelled(best, units)}"
            + ("." if objective is None else f", with {spelled({header['objective']: objective}, units)}.")
        )
    elif history.rows:
        lines.append("No run has met every bound and limit yet.")
    if aside:
        lines.append(f"Set aside, as wrong or from before the plant changed: trial {_latest(aside)}.")
    if incomplete:
        lacking = [f"{trial} ({', '.join(names)})" for trial, names in incomplete.items()]
        lines.append(f"Waiting for a value: trial {_latest(lacking)}.")
    if withdrawn := sorted(ledger.withdrawn):
        lines.append(f"Withdrawn and not told again: trial {', '.join(map(str, withdrawn))}.")
    if dropped := ledger.dropped:
        lines.append(f"Dropped, to be told only if it was run: trial {', '.join(map(str, dropped))}.")
    lines.append(f"Pending: {pending}" if pending else "No trial is pending.")
    waiting = {"trial": pending.id, "kind": pending.kind, "inputs": pending.inputs} if pending else None
    data = {
        **counts,
        "withdrawn": withdrawn,
        "dropped": dropped,
        "set_aside": aside,
        "waiting": [{"trial": trial, "missing": names} for trial, names in incomplete.items()],
        "pending": waiting,
        "best": best,
        "objective": objective,
    }
    return show(args, "\n".join(lines), data)


def export(args: argparse.Namespace) -> int:
    ledger = store.read(source(args, args.csv))
    table = record_table(ledger) if args.record else dated_history(ledger)
    write_table(table, args.csv)
    return show(
        args,
        f"Wrote {len(table.rows)} rows to {one_line(args.csv)}.",
        {"rows": len(table.rows), "csv": str(args.csv)},
    )


def report(args: argparse.Namespace) -> int:
    from pyomo_ma.reporting.report import report as write_report  # loads matplotlib

    write_report(source(args, args.html), args.html)
    return show(args, f"Wrote {one_line(args.html)}.", {"html": str(args.html)})
