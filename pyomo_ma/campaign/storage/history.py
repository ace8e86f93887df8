"""A ledger as tables: the history of the runs, and the record of the events."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import datetime, timezone
from typing import Any

from pyomo_ma.campaign.storage.ledger import Event, Ledger
from pyomo_ma.campaign.storage.table import Table, own_name
from pyomo_ma.problem import ROUNDED

DIAGNOSTICS = (
    *("status", "center", "radius", "predicted_change", "measured_change"),
    *("active", "reduced_gradient", "min_eigenvalue", "max_eigenvalue"),
)


def disturbance_names(ledger: Ledger) -> list[str]:
    """Those that were declared at the start, and any that a run has recorded since."""
    recorded = (name for event in ledger.results.values() for name in event.get("disturbances", ()))
    return list(dict.fromkeys([*ledger.header.get("disturbances", ()), *recorded]))


def history_table(ledger: Ledger) -> Table:
    """One row per finished run.

    `attrs` holds the names of the inputs, outputs, disturbances and limits, the sense, and the `best` trial.
    """
    header = ledger.header
    disturbances = disturbance_names(ledger)
    theirs = [*header["inputs"], *disturbances, *header["outputs"]]
    sides = [side for event in [header, *ledger.results.values()] for side in event.get("limits", ())]
    limits = list(dict.fromkeys(name for name, _ in sides))
    excess = [f"excess[{name}]" for name in limits]
    earlier = ledger.constants["values"] if ledger.constants else {}
    trusted, times = ledger.trusted, _times(ledger)
    rows = []
    for trial, event in sorted(ledger.results.items()):
        ours = {"time": times[trial], "set_aside": trial not in trusted} | _row(ledger, trial)
        row = {own_name(name, theirs): value for name, value in ours.items()}
        row |= {name: earlier[name] for name in disturbances if name in earlier}
        rows.append(row | _values(ledger, event))
    first = [own_name(name, theirs) for name in ("trial", "kind")]
    later = ["objective", "feasible", "failed", *excess, *DIAGNOSTICS, "time", "set_aside"]
    columns = [*first, *theirs, *(own_name(name, theirs) for name in later)]
    attrs = {key: header[key] for key in ("inputs", "outputs", "low", "high", "objective", "sense")}
    attrs["disturbances"] = disturbances
    attrs["units"] = dict(ledger.units)
    attrs["limits"] = limits
    table = Table(list(dict.fromkeys([*columns, *(name for row in rows for name in row)])), rows, attrs)
    attrs["best"] = _best(ledger, table)
    return table


def _times(ledger: Ledger) -> dict[int, Any]:
    """As the user gave them. If none was ever given, runs are one step apart, and the time is the trial's number."""
    if ledger.time_kind is None:
        return {trial: trial for trial in ledger.results}
    given = {trial: event["at"] for trial, event in ledger.results.items() if "at" in event}
    if ledger.time_kind is float:
        return dict.fromkeys(ledger.results, math.nan) | given
    dates = {trial: datetime.fromisoformat(text) for trial, text in given.items()}
    if len({date.utcoffset() for date in dates.values()}) > 1:  # a column has one time zone
        dates = {trial: date.astimezone(timezone.utc) for trial, date in dates.items()}
    return dict.fromkeys(ledger.results) | dates


def _values(ledger: Ledger, event: Event) -> dict[str, float]:
    values = dict(zip(ledger.header["inputs"], event.get("inputs", ())))
    values |= event.get("disturbances", {})
    return values | dict(zip(ledger.header["outputs"], event.get("outputs", ())))


def _row(ledger: Ledger, trial: int) -> dict[str, Any]:
    event, sense = ledger.results[trial], ledger.header["sense"]
    row: dict[str, Any] = {"trial": trial, "kind": ledger.kind(trial), "status": "", "active": ""}
    row |= ledger.asked[trial]["notes"] if trial in ledger.asked else {}
    row |= {"feasible": event.get("feasible", False), "failed": event["type"] == "failed"}
    if event["type"] == "failed":
        return row | {"status": f"failed: {event['reason']}" if event["reason"] else "failed"}
    row["objective"] = sense * event["values"][0]
    excess = [f"excess[{name}]" for name, _ in event.get("limits", ledger.header["limits"])]
    for name, value in zip(excess, event["values"][1:]):
        row[name] = max(value, row.get(name, value))
    center = ledger.results.get(row.get("center", 0), {})
    if "values" in center:
        row["measured_change"] = sense * (event["values"][0] - center["values"][0])
    for name, measured, model in zip(ledger.header["outputs"], event["outputs"], event["model_outputs"]):
        row[f"mismatch[{name}]"] = measured - model
    for name, level in zip(ledger.header["outputs"], event.get("noise", ())):
        if not math.isnan(level):
            row[f"noise[{name}]"] = level
    return row


def _best(ledger: Ledger, table: Table) -> int | None:
    """The campaign's own verdict, which knows today's prices and disturbances. Format 1 did not keep it."""
    if "best" in ledger.cached_summary and ledger.cached_summary["best"] in (None, *ledger.trusted):
        return ledger.cached_summary["best"]
    # The header has the first bounds, and the trials asked show how far they were widened since.
    seen = list(zip(table.attrs["low"], table.attrs["high"], *(e["inputs"] for e in ledger.asked.values())))
    return best_recorded(table, list(map(min, seen)), list(map(max, seen)))


def best_recorded(table: Table, low: Sequence[float], high: Sequence[float]) -> int | None:
    """The best trial within these bounds, by the prices and limits that held when each run was told."""

    def counts(row: dict[str, Any]) -> bool:
        bounds = zip(table.attrs["inputs"], low, high)
        inside = all(a - ROUNDED * (b - a) <= row[name] <= b + ROUNDED * (b - a) for name, a, b in bounds)
        return inside and row[table.heading("feasible")] and not row.get(table.heading("set_aside"))

    def cost(row: dict[str, Any]) -> float:
        return table.attrs["sense"] * row[table.heading("objective")]

    best = min(
        (row for row in table.rows if counts(row) and not math.isnan(cost(row))), key=cost, default=None
    )
    return None if best is None else best[table.heading("trial")]


def record_table(ledger: Ledger) -> Table:
    """Every event on a trial, in order and with the time of its recording. Withdrawn measurements are included."""
    theirs = {*ledger.header["inputs"], *ledger.header["outputs"], *disturbance_names(ledger)}
    rows = []
    for event in ledger.events:
        if "trial" in event:
            ours = {"time": event["time"], "event": event["type"], "trial": event["trial"]}
            ours["reason"] = event.get("reason", "")
            rows.append(
                {own_name(name, theirs): value for name, value in ours.items()} | _values(ledger, event)
            )
    return Table(list(dict.fromkeys(name for row in rows for name in row)), rows)
