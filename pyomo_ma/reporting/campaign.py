"""The parts of a campaign's report: the answer first, then the evidence, and the settings last."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma import plots
from pyomo_ma.campaign.explanation import counted, with_units
from pyomo_ma.campaign.storage.history import best_recorded, history_table, record_table
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.campaign.storage.table import Table, column, label_in
from pyomo_ma.campaign.trial import Trial
from pyomo_ma.plots.course import gains_of, has_mismatch, has_predictions
from pyomo_ma.plots.limits import (
    beyond_limits,
    bounds_in_words,
    is_beyond,
    limited_values,
    watched_limits,
    with_estimated_noise,
)
from pyomo_ma.plots.settling import has_trend
from pyomo_ma.reporting import page
from pyomo_ma.reporting.answer import answer, attention
from pyomo_ma.reporting.diagnosis import diagnosis_parts
from pyomo_ma.schemes.registry import spelled


def campaign_parts(source: Ledger | pd.DataFrame, spectrum: Any = None) -> Iterator[str]:
    """Yield the parts of the page. A history alone has no recommendation, gain, record or settings."""
    ledger, summary, history = None, {}, source
    if isinstance(source, Ledger):
        ledger = source.shown(for_people=True)
        summary = ledger.cached_summary.get("summary", {})
        history = with_estimated_noise(history_table(ledger).frame(), summary.get("limit_noise", {}))
    marks = _marks(history)
    yield page.paragraph(_period(history, ledger))
    pending = source.pending if isinstance(source, Ledger) else None
    conditions = ledger.asked[pending.id].get("disturbances", {}) if ledger and pending else {}
    yield page.answer(
        [*answer(history, pending, conditions, summary, marks), *attention(history, ledger, summary)]
    )
    yield page.facts(_facts(history, marks))
    yield from _objective_and_limits(history, marks)
    yield from _course(history, summary)
    if isinstance(source, Ledger) and has_trend(source):
        yield page.heading("Trend")
        yield page.paragraph(
            "The bars are the steady states that the plant was heading for, with 90 % intervals."
        )
        yield page.image(plots.observed(source), "The set points and the outputs over time")
    yield from _set_points(history, pending, marks)
    if ledger:
        # Whoever reads the plant's own names would not know the model's constants.
        yield from diagnosis_parts(ledger, summary, with_stand_ins=not source.labels.has_own_names)
    if spectrum is not None:
        yield page.heading("Directions")
        yield page.image(plots.spectrum(spectrum.table()), "The eigenvalue of each direction")
        yield page.image(plots.directions(spectrum.table()), "The inputs in the leading directions")
    yield from _runs(history, ledger)
    if ledger:
        yield page.heading("Settings")
        yield page.facts(_settings(ledger.header, ledger.units) | _settling(ledger))


def _period(history: pd.DataFrame, ledger: Ledger | None) -> str:
    times = column(history, "time").dropna() if "time" in history or "ma.time" in history else pd.Series()
    if times.dtype.kind != "M" and ledger:
        times = pd.to_datetime(pd.Series([event["time"] for event in ledger.results.values()]))
    count = counted(len(history), "plant run")
    if times.dtype.kind != "M" or times.empty:
        return f"{count}."
    if times.max() - times.min() < timedelta(minutes=1):
        return f"{count}, at {times.max():%Y-%m-%d %H:%M %Z}".strip() + "."
    return f"{count}, from {times.min():%Y-%m-%d %H:%M} to {times.max():%Y-%m-%d %H:%M %Z}".strip() + "."


def _marks(history: pd.DataFrame) -> dict[str, int]:
    """The rows of the first and the latest operating point, and of the best run."""
    is_operating = (column(history, "kind") == "operate") & ~column(history, "failed").astype(bool)
    operating = np.flatnonzero(is_operating.to_numpy(dtype=bool))
    marks = {"first": operating[0], "latest": operating[-1]} if len(operating) else {}
    if (best := _best_of(history)) is not None:
        marks["best"] = np.flatnonzero(column(history, "trial").to_numpy() == best)[0]
    return marks


def _best_of(history: pd.DataFrame) -> int | None:
    """The campaign's own verdict, unless this is a part of the history without that run."""
    about = history.attrs
    if "best" in about and about["best"] in (None, *column(history, "trial")):
        return about["best"]
    return best_recorded(Table(list(history), history.to_dict("records"), about), about["low"], about["high"])


def _facts(history: pd.DataFrame, marks: Mapping[str, int]) -> dict[str, Any]:
    about, kinds = history.attrs, column(history, "kind")
    counts = {"probes": kinds == "probe", "past data": kinds == "past", "failed": column(history, "failed")}
    others = ", ".join(f"{kind}: {are.sum():.0f}" for kind, are in counts.items() if are.any())
    facts = {
        "Objective": f"{'minimize' if about['sense'] > 0 else 'maximize'} {label_in(history, about['objective'])}",
        "Plant runs": f"{len(history)}" + f" ({others})" * bool(others),
        "Measured beyond a limit": int(beyond_limits(history).sum()),
    }
    names = {
        "first": "First operating point",
        "latest": "Latest operating point",
        "best": "Best run within the limits",
    }
    for mark, k in marks.items():
        objective = page.shown(column(history, "objective").iloc[k]) or "not"
        facts[names[mark]] = f"{objective} measured, in trial {column(history, 'trial').iloc[k]}"
    return facts | ({} if "best" in marks else {names["best"]: "none"})


def _course(history: pd.DataFrame, summary: Mapping[str, Any]) -> Iterator[str]:
    if (gains := summary.get("gains", {})).get("runs", 0) > 1:
        table = pd.DataFrame(
            {name: gains[name] for name in ("mean", "std", "total", "total_std")}, gains["trial"]
        )
        yield page.heading("Gain over time")
        unit = history.attrs["units"].get(history.attrs["objective"], "")
        yield page.image(
            gains_of(table, unit, with_sum=False), "The gain of each run against the first set points"
        )
    if has_predictions(history):
        yield page.heading("Predicted against measured")
        yield page.image(
            plots.predictions(history), "The objective as predicted at each ask, and as measured"
        )
    if history.attrs.get("disturbances") and len(history):
        yield page.heading("Disturbances")
        yield page.image(plots.disturbances(history), "Each disturbance over time")
    if has_mismatch(history):
        yield page.heading("Where the model is wrong")
        yield page.paragraph(
            "A mismatch that follows the set points is an error of the model. One that creeps is ageing."
        )
        yield page.image(plots.mismatch(history), "Plant minus model for each output over time")


def _set_points(history: pd.DataFrame, pending: Trial | None, marks: Mapping[str, int]) -> Iterator[str]:
    about = history.attrs
    inputs = history[about["inputs"]].to_numpy(dtype=float)
    names = [label_in(history, name) for name in about["inputs"]]
    points = {"input": names, "low": about["low"], "high": about["high"]}
    points |= {f"{mark} run": inputs[k] for mark, k in marks.items()}
    if pending:
        points[f"pending (trial {pending.id})"] = list(pending.inputs.values())
    yield page.heading("Set points")
    yield page.table(pd.DataFrame(points), digits=5)
    if not column(history, "failed").all():
        yield page.image(plots.path(history), "The inputs of each plant run")


def _objective_and_limits(history: pd.DataFrame, marks: Mapping[str, int]) -> Iterator[str]:
    if not column(history, "failed").all():
        yield page.heading("Objective and limits")
        yield page.image(plots.convergence(history), "The objective and the limits against plant runs")
        if watched_limits(history):
            yield page.table(_limits(history, marks), digits=5)


def _runs(history: pd.DataFrame, ledger: Ledger | None) -> Iterator[str]:
    yield page.heading("Plant runs")
    if len(history):
        tinted = beyond_limits(history) | column(history, "failed").to_numpy(dtype=bool)
        summary = f"{counted(len(history), 'run')}. A tinted run failed, or was measured beyond a limit."
        yield page.folded(summary, page.table(_for_reading(history, history), list(tinted)))
    else:
        yield page.paragraph("No plant run has finished yet.")
    if ledger and ledger.events:
        record = record_table(ledger).frame()
        withdrawn = list(column(record, "event") == "withdrawn")
        summary = (
            f"Every ask, tell, failure and withdrawal (events: {len(record)}, withdrawals: {sum(withdrawn)})"
        )
        yield page.folded(summary, page.table(_for_reading(record, history), withdrawn))


def _for_reading(table: pd.DataFrame, history: pd.DataFrame) -> pd.DataFrame:
    """Return a table of runs with the units in its headings, and without the columns of the history's idle limits."""
    watched = watched_limits(history)
    idle = [f"excess[{name}]" for name in history.attrs["limits"] if name not in watched]
    kept = table.drop(columns=idle, errors="ignore")
    return kept.set_axis([label_in(history, heading) for heading in kept], axis=1)


def _settings(header: Mapping[str, Any], units: Mapping[str, str]) -> dict[str, Any]:
    directions, noise = header["directions"], header["noise"]
    if isinstance(directions, list):
        directions = f"{len(directions[0])}, given"
    if isinstance(noise, list):
        noise = ", ".join(
            with_units(f"{name}: {level:g}", units.get(name)) for name, level in zip(header["outputs"], noise)
        )
    elif noise:
        noise = f"{100 * noise:g} % of each value"
    return {
        "Scheme": spelled(header["scheme"]),
        "Formulation": header["formulation"],
        "Directions": "all" if directions is None else directions,
        "Known active set": ", ".join(name for name, _ in header["active_set"]) or "none",
        "Noise": "not given" if noise is None else noise,
    }


def _settling(ledger: Ledger) -> dict[str, str]:
    """Return the settling time as one more of the settings, if the campaign has one."""
    if not ledger.trend:
        return {}
    settling = ledger.trend["settling"]
    return {
        "Settling time": str(timedelta(seconds=settling)) if ledger.trend["is_dated"] else f"{settling:g}"
    }


def _limits(history: pd.DataFrame, marks: Mapping[str, int]) -> pd.DataFrame:
    """Return a row for each limit that is not idle. Those that were exceeded most often come first."""
    rows = []
    for name in watched_limits(history):
        if f"excess[{name}]" not in history:
            continue
        values, excess = (
            limited_values(history, name, ""),
            column(history, f"excess[{name}]").to_numpy(dtype=float),
        )
        about = history.attrs.get("watched", {}).get(name, {})
        must_be = bounds_in_words(about["sides"]) if f"value[{name}]" in history else "an excess of at most 0"
        row = {
            "limit": label_in(history, name),
            "must now be": must_be + ("" if about.get("is_measured", True) else " (not measured)"),
            "runs beyond": int(is_beyond(history, name).sum()),
            "worst run": values[np.argmax(np.nan_to_num(excess, nan=-np.inf))],
        }
        rows.append(row | {f"{mark} run": values[k] for mark, k in marks.items()})
    table = pd.DataFrame(rows)
    return table.sort_values("runs beyond", ascending=False, kind="stable") if rows else table
