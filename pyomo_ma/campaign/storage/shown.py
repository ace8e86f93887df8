"""Put a campaign's header, events and summary into the user's names and units, for whatever shows them.

ledger.py describes the fields. Each function returns a copy, in which the fields that nothing shows are as they were.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pyomo_ma.labels import Label, Labels

HEADING_OVER = "heading over"  # how a trial's reason for ending begins if the names of limits follow

_LISTS_OF_NAMES = ("active", "model_bounds", "unmeasured_limits", "moved_for")
_CHANGES_OF_OBJECTIVE = re.compile(
    r"predicted_change(_std)?|reduced_gradient|(min|max)_eigenvalue|derivative(_low|_high)?\[\d+\]"
)
_OF_PARAMETER = re.compile(r"(parameter|rank)\[(.*)\]")


def _values(labels: Labels, names: Sequence[str], values: Sequence[float]) -> list[float]:
    return [labels[name].shown(value) for name, value in zip(names, values)]


def _changes(labels: Labels, names: Sequence[str], changes: Sequence[float]) -> list[float]:
    return [labels[name].of_changes.shown(change) for name, change in zip(names, changes)]


def _keys(labels: Labels, names: Sequence[str]) -> list[str]:
    return [labels[name].key for name in names]


def _sides(labels: Labels, sides: Sequence[Sequence[Any]]) -> list[list[Any]]:
    return [[labels[name].key, sign] for name, sign in sides]


def shown_header(labels: Labels, header: Mapping[str, Any]) -> dict[str, Any]:
    """Return a campaign's header in the user's terms."""
    shown = {key: _keys(labels, header[key]) for key in ("inputs", "outputs", "uncertain")}
    shown |= {key: _sides(labels, header[key]) for key in ("limits", "active_set")}  # type: ignore[misc]
    numbers = {key: _values(labels, header["inputs"], header[key]) for key in ("start", "low", "high")}
    if isinstance(header["noise"], list):
        numbers["noise"] = _changes(labels, header["outputs"], header["noise"])
    return {
        **header,
        **shown,
        **numbers,
        "objective": labels[header["objective"]].key,
        "disturbances": labels.shown(header.get("disturbances", {})),
    }


def shown_event(labels: Labels, header: Mapping[str, Any], event: Mapping[str, Any]) -> dict[str, Any]:
    """Return an event in the user's terms. The `header` is in the model's."""
    if event["type"] == "constants":
        return {**event, "values": labels.shown(event["values"])}
    objective, sense = labels[header["objective"]], header["sense"]
    inputs, outputs = header["inputs"], header["outputs"]
    limits = [name for name, _ in event.get("limits", header["limits"])]
    translations: dict[str, Callable[[Any], Any]] = {
        "inputs": lambda values: _values(labels, inputs, values),
        "outputs": lambda values: _values(labels, outputs, values),
        "model_outputs": lambda values: _values(labels, outputs, values),
        "noise": lambda levels: _changes(labels, outputs, levels),
        "disturbances": labels.shown,
        "limits": lambda sides: _sides(labels, sides),
        "values": lambda values: [
            sense * objective.shown(sense * values[0]),
            *_changes(labels, limits, values[1:]),
        ],
        "bounds": lambda bounds: _values(labels, limits, bounds),
        "limit_noise": lambda levels: _changes(labels, limits, levels),
        "ended": lambda reason: shown_reason(labels, reason),
    }
    if event["type"] == "asked":
        translations |= {
            "notes": lambda notes: dict(_note(labels, objective, *item) for item in notes.items()),
            "grounds": lambda grounds: _grounds(labels, header, grounds),
            "parameters": lambda estimates: _estimates(labels, estimates, are_changes=False),
            "biases": lambda estimates: _estimates(labels, estimates, are_changes=True),
        }
    return {
        **event,
        **{key: translate(event[key]) for key, translate in translations.items() if key in event},
    }


def shown_reason(labels: Labels, reason: str) -> str:
    """Return why an observed trial has ended, with the user's names for any limits."""
    _, heading_over, limits = reason.partition(f"{HEADING_OVER} ")
    return heading_over + labels.renamed(limits) if heading_over else reason


def _note(labels: Labels, objective: Label, column: str, note: Any) -> tuple[str, Any]:
    """Return the column and the cell for one of a trial's notes. Those of a user's own scheme stay as they are."""
    if isinstance(note, str):
        return column, labels.renamed(note) if column in _LISTS_OF_NAMES else note
    if not isinstance(note, (int, float)):
        return column, note
    if parts := _OF_PARAMETER.fullmatch(column):
        label = labels[parts[2]]
        return f"{parts[1]}[{label.key}]", label.shown(note) if parts[1] == "parameter" else note
    if column == "predicted_objective":
        return column, objective.shown(note)
    return column, objective.of_changes.shown(note) if _CHANGES_OF_OBJECTIVE.fullmatch(column) else note


def _grounds(labels: Labels, header: Mapping[str, Any], grounds: Mapping[str, Any]) -> dict[str, Any]:
    objective, shown = labels[header["objective"]], dict(grounds)
    if "from" in grounds:
        shown["from"] = _values(labels, header["inputs"], grounds["from"])
    if "gain_std" in grounds:
        shown["gain_std"] = objective.of_changes.shown(grounds["gain_std"])
    return shown | {"limits": [_binding(labels, objective, limit) for limit in grounds.get("limits", [])]}


def _binding(labels: Labels, objective: Label, limit: Mapping[str, Any]) -> dict[str, Any]:
    """Return an entry of `worth_of_limits` in the user's terms."""
    label = labels[limit["name"]]
    shown = {
        "limit": labels.renamed(limit["limit"]),
        "name": label.key,
        "worth": limit["worth"] * objective.factor / label.factor,
    }
    return shown | ({"scale": limit["scale"] * label.factor} if "scale" in limit else {})


def _estimates(labels: Labels, estimates: Mapping[str, Sequence[float]], are_changes: bool) -> dict[str, Any]:
    shown = {}
    for name, (mean, deviation) in estimates.items():
        label = labels[name].of_changes if are_changes else labels[name]
        shown[label.key] = [label.shown(mean), label.of_changes.shown(deviation)]
    return shown


def shown_rows(labels: Labels, rows: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Return the rows of a table of predictions, parameters or sensors in the user's terms."""
    shown: dict[str, dict[str, Any]] = {}
    for name, row in rows.items():
        label = labels[name]
        cells = {
            column: label.shown(row[column]) for column in ("mean", "nominal", "estimate") if column in row
        }
        for column in row.keys() & {"std", "noise", "bias", "bias_std"}:
            cells[column] = label.of_changes.shown(row[column])
        shown.setdefault(label.key, {**row, **cells})
    return shown


def shown_recommendation(labels: Labels, objective_name: str, advice: Mapping[str, Any]) -> dict[str, Any]:
    """Return `Advisor.recommendation` in the user's terms."""
    objective = labels[objective_name]
    return {
        "inputs": labels.shown(advice["inputs"]),
        "disturbances": labels.shown(advice["disturbances"]),
        "objective": objective.shown(advice["objective"]),
        "objective_std": objective.of_changes.shown(advice["objective_std"]),
        "limits": [_binding(labels, objective, limit) for limit in advice["limits"]],
    }


def shown_summary(labels: Labels, header: Mapping[str, Any], cached: Mapping[str, Any]) -> dict[str, Any]:
    """Return a ledger's `cached_summary` in the user's terms. Its own labels then give only the units."""
    summary = dict(cached.get("summary", {}))
    if advice := summary.get("recommendation"):
        summary["recommendation"] = shown_recommendation(labels, header["objective"], advice)
    if gains := summary.get("gains"):
        factor = labels[header["objective"]].factor
        columns = {
            key: [factor * gain for gain in gains[key]] for key in ("mean", "std", "total", "total_std")
        }
        summary["gains"] = gains | columns
    summary |= {key: shown_rows(labels, summary[key]) for key in ("parameters", "sensors") if key in summary}
    summary["limit_noise"] = {
        labels[name].key: labels[name].of_changes.shown(level)
        for name, level in summary.get("limit_noise", {}).items()
    }
    limits = []
    for limit in cached.get("limits", []):
        label = labels[limit["name"]]
        own = {"name": label.key, "bound": label.shown(limit["bound"]), "near": label.factor * limit["near"]}
        limits.append(limit | own)
    units = {label.key: Label(label.key, label.name, label.unit) for label in labels.entries.values()}
    return {**cached, "summary": summary, "limits": limits, "labels": Labels(units).data()}
