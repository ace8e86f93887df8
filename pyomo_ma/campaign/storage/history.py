"""Turn a ledger into tables: the history of the runs, and the record of the events. Neither needs the model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from datetime import datetime, timezone
from typing import Any

from pyomo_ma.campaign.storage.ledger import Event, Ledger
from pyomo_ma.campaign.storage.table import Table, own_name
from pyomo_ma.problem import ROUNDED

# The columns on each step that every history has, even if no trial fills them.
DIAGNOSTICS = (
    "status",
    "center",
    "radius",
    "predicted_change",
    "measured_change",
    "active",
    "reduced_gradient",
    "min_eigenvalue",
    "max_eigenvalue",
)


def disturbance_names(ledger: Ledger) -> list[str]:
    """Return the names of the disturbances at the start, and of any condition that a run has recorded since."""
    recorded = (name for event in ledger.results.values() for name in event.get("disturbances", ()))
    return list(dict.fromkeys([*ledger.header.get("disturbances", ()), *recorded]))


def history_table(ledger: Ledger) -> Table:
    """Return a table with one row for each finished run. `Campaign.history` explains the columns.

    Its `attrs` have the names of the "inputs", "outputs", "disturbances", "limits" and "objective", the "sense", the
    inputs' first bounds as "low" and "high", the "units" by name, and the number of the "best" trial or None.
    "watched" has the limits that are not idle, as `_watched` describes them, and "names" the shorter names that text
    has for some. All is in the user's names and units.
    """
    ledger = ledger.shown()
    header = ledger.header
    disturbances = disturbance_names(ledger)
    model_names = [*header["inputs"], *disturbances, *header["outputs"]]
    sides = [side for event in [header, *ledger.results.values()] for side in event.get("limits", ())]
    limits = list(dict.fromkeys(name for name, _ in sides))

    # A run that does not record a condition had the value that the ledger keeps among its constants.
    constants = ledger.constants["values"] if ledger.constants else {}
    defaults = {name: constants[name] for name in disturbances if name in constants}
    trusted = ledger.trusted
    times = _times(ledger)
    watched = _watched(ledger)
    rows = []
    for trial, event in sorted(ledger.results.items()):
        own = {"time": times[trial], "set_aside": trial not in trusted} | _own_cells(ledger, trial)
        own |= _limit_cells(ledger, event, watched)
        row = {own_name(name, model_names): value for name, value in own.items()}
        rows.append(row | defaults | _model_cells(ledger, event))

    excess = [f"excess[{name}]" for name in limits]
    first = [own_name(name, model_names) for name in ("trial", "kind")]
    later = ["objective", "feasible", "failed", *excess, *DIAGNOSTICS, "time", "set_aside"]
    columns = [*first, *model_names, *(own_name(name, model_names) for name in later)]
    columns += [name for row in rows for name in row]

    attrs = {key: header[key] for key in ("inputs", "outputs", "low", "high", "objective", "sense")}
    attrs["disturbances"] = disturbances
    attrs["units"] = dict(ledger.units)
    attrs["names"] = {
        label.key: label.name for label in ledger.labels.entries.values() if label.name != label.key
    }
    attrs["limits"] = limits
    attrs["watched"] = watched
    table = Table(list(dict.fromkeys(columns)), rows, attrs)
    attrs["best"] = _best(ledger, table)
    return table


def _watched(ledger: Ledger) -> dict[str, dict[str, Any]]:
    """Return each limit that is not idle, by name, with whether it "is_measured" and its "sides" as [sign, bound].

    A store that no release of this format has opened does not know its bounds. They are then None.
    """
    header = ledger.header
    unknown = [{"name": name, "sign": sign, "near": math.inf} for name, sign in header["limits"]]
    nearest: dict[tuple[str, int], float] = {}
    for event in ledger.results.values():
        for (name, sign), excess in zip(event.get("limits", header["limits"]), event.get("values", [])[1:]):
            nearest[name, sign] = max(nearest.get((name, sign), -math.inf), excess)
    watched: dict[str, dict[str, Any]] = {}
    for limit in ledger.cached_summary.get("limits", unknown):
        if nearest.get((limit["name"], limit["sign"]), -math.inf) >= -limit["near"]:
            entry = watched.setdefault(
                limit["name"], {"is_measured": limit.get("is_measured", True), "sides": []}
            )
            side = [limit["sign"], limit.get("bound")]
            entry["sides"] += [side] if side not in entry["sides"] else []
    return watched


def _limit_cells(ledger: Ledger, event: Event, watched: Mapping[str, Any]) -> dict[str, float]:
    """Return the value, bound and noise of each `watched` limit in one run, for the side that it is nearest to."""
    sides = event.get("limits", ledger.header["limits"])
    excesses = event.get("values", [])[1:]
    cells = {}
    for k in sorted((k for k in range(len(excesses)) if sides[k][0] in watched), key=excesses.__getitem__):
        name, sign = sides[k]
        today = dict(watched[name]["sides"])
        bound = event["bounds"][k] if "bounds" in event else today.get(sign)
        if sign in today:
            noise = event["limit_noise"][k] if "limit_noise" in event else math.nan
            cells[f"excess_noise[{name}]"] = noise
        if sign in today and bound is not None:
            cells |= {f"value[{name}]": bound + sign * excesses[k], f"bound[{name}]": bound}
    return cells


def _times(ledger: Ledger) -> dict[int, Any]:
    """Return the time of each finished trial, as a number or a datetime, and NaN or None where the user gave none.

    If no time was ever given, runs are one step apart, and the time is the trial's number.
    """
    if ledger.time_kind is None:
        return {trial: trial for trial in ledger.results}
    given = {trial: event["at"] for trial, event in ledger.results.items() if "at" in event}
    if ledger.time_kind is float:
        return dict.fromkeys(ledger.results, math.nan) | given
    dates = {trial: datetime.fromisoformat(text) for trial, text in given.items()}
    if len({date.utcoffset() for date in dates.values()}) > 1:  # a column has one time zone
        dates = {trial: date.astimezone(timezone.utc) for trial, date in dates.items()}
    return dict.fromkeys(ledger.results) | dates


def _model_cells(ledger: Ledger, event: Event) -> dict[str, float]:
    """Return the inputs, disturbances and outputs that an event records, by their names in the model."""
    values = dict(zip(ledger.header["inputs"], event.get("inputs", ())))
    values |= event.get("disturbances", {})
    return values | dict(zip(ledger.header["outputs"], event.get("outputs", ())))


def _own_cells(ledger: Ledger, trial: int) -> dict[str, Any]:
    """Return a finished trial's cells in the library's own columns, including the scheme's notes, without prefixes."""
    event = ledger.results[trial]
    sense = ledger.header["sense"]
    row: dict[str, Any] = {"trial": trial, "kind": ledger.kind(trial), "status": "", "active": ""}
    row |= ledger.asked[trial]["notes"] if trial in ledger.asked else {}
    row |= {"feasible": event.get("feasible", False), "failed": event["type"] == "failed"}
    if event["type"] == "failed":
        return row | {"status": f"failed: {event['reason']}" if event["reason"] else "failed"}
    row |= {name: event[name] for name in ("duration", "ended") if name in event}
    row["objective"] = sense * event["values"][0]
    excess = [f"excess[{name}]" for name, _ in event.get("limits", ledger.header["limits"])]
    for name, value in zip(excess, event["values"][1:]):
        row[name] = max(value, row.get(name, value))  # the two sides of a limit share a column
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
    """Return the number of the best trial, or None if no run qualifies.

    The campaign's own verdict is preferred, since it knows today's prices and disturbances. Where that is missing, as
    in format 1, or names a run that is no longer trusted, the recorded values decide.
    """
    if "best" in ledger.cached_summary and ledger.cached_summary["best"] in (None, *ledger.trusted):
        return ledger.cached_summary["best"]
    # The header has the first bounds, and the trials asked show how far they were widened since.
    asked = (event["inputs"] for event in ledger.asked.values())
    seen = list(zip(table.attrs["low"], table.attrs["high"], *asked))
    return best_recorded(table, list(map(min, seen)), list(map(max, seen)))


def best_recorded(table: Table, low: Sequence[float], high: Sequence[float]) -> int | None:
    """Return the number of the best feasible trial that is not set aside, or None if there is none.

    Each run is judged by the prices and limits that held when it was told.

    Args:
        table: A history, with its `attrs`.
        low: The inputs' lower bounds. A run that is outside the bounds by more than rounding does not count.
        high: Their upper bounds.
    """

    def counts(row: dict[str, Any]) -> bool:
        for name, lower, upper in zip(table.attrs["inputs"], low, high):
            slack = ROUNDED * (upper - lower)
            if not lower - slack <= row[name] <= upper + slack:
                return False
        return row[table.heading("feasible")] and not row.get(table.heading("set_aside"))

    def cost(row: dict[str, Any]) -> float:
        return table.attrs["sense"] * row[table.heading("objective")]

    candidates = (row for row in table.rows if counts(row) and not math.isnan(cost(row)))
    best = min(candidates, key=cost, default=None)
    return None if best is None else best[table.heading("trial")]


def record_table(ledger: Ledger) -> Table:
    """Return a row for every event on a trial, in order, with the time of its recording. Withdrawn results stay in."""
    ledger = ledger.shown()
    model_names = {*ledger.header["inputs"], *ledger.header["outputs"], *disturbance_names(ledger)}
    rows = []
    for event in ledger.events:
        if "trial" in event:
            own = {
                "time": event["time"],
                "event": event["type"],
                "trial": event["trial"],
                "reason": event.get("reason", ""),
            }
            row = {own_name(name, model_names): value for name, value in own.items()}
            rows.append(row | _model_cells(ledger, event))
    return Table(list(dict.fromkeys(name for row in rows for name in row)), rows)
