"""The parts of a campaign's report: the answer first, then the evidence, and the settings last."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma import plots
from pyomo_ma.campaign.explanation import FINEST, estimate, held_back_by, rounded, unmeasured_in, with_units
from pyomo_ma.campaign.storage.history import best_recorded, record_table
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.campaign.storage.table import Table, column
from pyomo_ma.plots.course import has_mismatch, has_predictions
from pyomo_ma.plots.runs import beyond_limits
from pyomo_ma.plots.settling import has_trend
from pyomo_ma.reporting import page
from pyomo_ma.reporting.diagnosis import diagnosis_parts
from pyomo_ma.schemes.registry import spelled

RECENT = 10  # runs: trouble before these needs no attention now


def campaign_parts(
    history: pd.DataFrame, ledger: Ledger | None = None, spectrum: Any = None
) -> Iterator[str]:
    """A history alone has no recommendation, gain, record or settings."""
    summary = {} if ledger is None else ledger.cached_summary.get("summary", {})
    marks = _marks(history)
    yield page.paragraph(_period(history, ledger))
    yield page.answer([*_answer(history, summary, marks), *_attention(history, ledger, summary)])
    yield page.facts(_facts(history, marks))
    if ledger and ledger.pending:
        yield page.heading("Next trial")
        yield page.lines(str(ledger.pending))
    yield from _course(history, summary)
    if ledger and has_trend(ledger):
        yield page.heading("Trend")
        yield page.paragraph(
            "The bars are the steady states that the plant was heading for, with 90 % intervals."
        )
        yield page.image(plots.observed(ledger), "The set points and the outputs over time")
    if ledger:
        yield from diagnosis_parts(ledger, summary)
    yield from _set_points_and_limits(history, ledger, marks)
    if spectrum is not None:
        yield page.heading("Directions")
        yield page.image(plots.spectrum(spectrum.table()), "The eigenvalue of each direction")
        yield page.image(plots.directions(spectrum.table()), "The inputs in the leading directions")
    yield from _runs(history, ledger)
    if ledger:
        yield page.heading("Settings")
        yield page.facts(_settings(ledger.header) | _settling(ledger))


def _period(history: pd.DataFrame, ledger: Ledger | None) -> str:
    times = column(history, "time").dropna() if "time" in history or "ma.time" in history else pd.Series()
    if times.dtype.kind != "M" and ledger:
        times = pd.to_datetime(pd.Series([event["time"] for event in ledger.results.values()]))
    count = f"{len(history)} plant run{'s' * (len(history) != 1)}"
    if times.dtype.kind != "M" or times.empty:
        return f"{count}."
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


def _answer(history: pd.DataFrame, summary: Mapping[str, Any], marks: Mapping[str, int]) -> Iterator[str]:
    about, advice = history.attrs, summary.get("recommendation")
    units, objective = about.get("units", {}), about["objective"]
    if advice:
        conditions = ", ".join(f"{name} = {value:.4g}" for name, value in advice["disturbances"].items())
        yield page.heading("Set now" + f", for {conditions}" * bool(conditions))
        yield _set_points(history, advice["inputs"], marks)
        expected = estimate(advice["objective"], advice["objective_std"], units.get(objective))
        yield page.paragraph(f"The expected {objective} there is {expected}.")
    elif "best" in marks:
        yield page.heading("Set now: the best run so far")
        yield _set_points(history, history.iloc[marks["best"]], marks)
    else:
        yield page.heading("Set now")
        yield page.paragraph("No set points are known to meet the limits yet.")
    if (gains := summary.get("gains", {})).get("runs"):
        # Runs that were observed differ in length, so their total is shown as a mean over time.
        duration = gains.get("duration", 1.0)
        latest = estimate(gains["mean"][-1], gains["std"][-1], units.get(objective))
        total = estimate(
            gains["total"][-1] / duration, gains["total_std"][-1] / duration, units.get(objective)
        )
        over = "on average over the time of" if "duration" in gains else "summed over"
        yield page.heading("Gain so far")
        yield page.paragraph(
            f"Against holding the first set points, {objective} is better by {latest} in the latest run, "
            f"and by {total} {over} {gains['runs']} runs."
        )
    if advice:
        yield page.heading("Binding limits")
        yield page.items([held_back_by(limit, units, objective) for limit in advice["limits"]] or ["None."])


def _set_points(history: pd.DataFrame, inputs: Any, marks: Mapping[str, int]) -> str:
    about, shown = history.attrs, {}
    for name, low, high in zip(about["inputs"], about["low"], about["high"]):
        resolution = (high - low) / FINEST
        shown[name] = with_units(rounded(inputs[name], resolution), about.get("units", {}).get(name))
        if "latest" in marks:
            shown[name] += f" (last run: {rounded(history[name].iloc[marks['latest']], resolution)})"
    return page.facts(shown)


def _attention(history: pd.DataFrame, ledger: Ledger | None, summary: Mapping[str, Any]) -> Iterator[str]:
    recent = history.tail(RECENT)
    trials = column(recent, "trial").to_numpy()
    notes = _trouble("Failed", trials[column(recent, "failed").to_numpy(dtype=bool)])
    if ledger is None:
        notes += _trouble("Beyond a limit", trials[beyond_limits(recent)])
    else:
        broken = [
            (trial, limit) for trial in trials for limit in ledger.broken(trial) if not limit["within_noise"]
        ]
        notes += [f"In trial {trial}, {limit['text']}" for trial, limit in broken[-RECENT // 2 :]]
        notes += _trouble(
            "Set aside as a wrong reading", [t for t in trials if t in ledger.current.get("set_aside", ())]
        )
        notes += _trouble("Far from what was expected", [t for t in trials if ledger.results[t].get("far")])
        notes += _trouble(
            "Ended early by the limit watch", [t for t in trials if "alarm" in ledger.results[t]]
        )
        for name in ledger.header["outputs"]:
            notes += _trouble(f"No value of {name} yet", [t for t in trials if name in ledger.missing(t)])
        notes += _trouble("Withdrawn and not told again", sorted(ledger.withdrawn))
        notes += summary.get("open_balances", [])
        if unmeasured := unmeasured_in(ledger.current.get("notes", {})):
            notes.append(f"The plant is held back by {unmeasured}, which is not measured.")
        if changed := ledger.current.get("valid_from"):
            notes.append(f"The plant changed abruptly at trial {changed}.")
        if ledger.results and summary.get("basis", [None])[0] != ledger.version:
            notes.append(
                "The recommendation and the gain are worked out when a campaign is closed, and are not up to "
                "date here. Run `pyomo-ma recommend`, or make the report from the Campaign."
            )
    yield page.heading("Needs attention")
    yield page.items(notes or ["Nothing."])


def _trouble(what: str, trials: Sequence[int] | np.ndarray) -> list[str]:
    return [f"{what}: trial {', '.join(map(str, trials))}."] if len(trials) else []


def _facts(history: pd.DataFrame, marks: Mapping[str, int]) -> dict[str, Any]:
    about, kinds = history.attrs, column(history, "kind")
    counts = [(kinds == "probe").sum(), (kinds == "past").sum(), column(history, "failed").sum()]
    facts = {
        "Objective": f"{'minimize' if about['sense'] > 0 else 'maximize'} {about['objective']}",
        "Plant runs": "{} (probes: {}, past data: {}, failed: {:.0f})".format(len(history), *counts),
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
    if (gains := summary.get("gains", {})).get("runs"):
        table = pd.DataFrame(
            {name: gains[name] for name in ("mean", "std", "total", "total_std")}, gains["trial"]
        )
        yield page.heading("Gain over time")
        yield page.image(
            plots.gain(table), "The gain of each run against the first set points, and their sum"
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


def _set_points_and_limits(
    history: pd.DataFrame, ledger: Ledger | None, marks: Mapping[str, int]
) -> Iterator[str]:
    about = history.attrs
    inputs = history[about["inputs"]].to_numpy(dtype=float)
    points = {"input": about["inputs"], "low": about["low"], "high": about["high"]}
    points |= {mark: inputs[k] for mark, k in marks.items()}
    if ledger and ledger.pending:
        points[f"pending (trial {ledger.pending.id})"] = list(ledger.pending.inputs.values())
    yield page.heading("Set points")
    yield page.table(pd.DataFrame(points))
    if not column(history, "failed").all():
        yield page.image(plots.path(history), "The inputs of each plant run")
        yield page.heading("Objective and limits")
        yield page.image(plots.convergence(history), "The objective and the limits against plant runs")
        if about["limits"]:
            yield page.table(_limits(history, marks))


def _runs(history: pd.DataFrame, ledger: Ledger | None) -> Iterator[str]:
    yield page.heading("Plant runs")
    if len(history):
        tinted = beyond_limits(history) | column(history, "failed").to_numpy(dtype=bool)
        summary = f"All {len(history)} runs. Tinted runs failed, or were measured beyond a limit."
        yield page.folded(summary, page.table(history, list(tinted)))
    else:
        yield page.paragraph("No plant run has finished yet.")
    if ledger and ledger.events:
        record = record_table(ledger).frame()
        withdrawn = list(column(record, "event") == "withdrawn")
        summary = (
            f"Every ask, tell, failure and withdrawal (events: {len(record)}, withdrawals: {sum(withdrawn)})"
        )
        yield page.folded(summary, page.table(record, withdrawn))


def _settings(header: Mapping[str, Any]) -> dict[str, Any]:
    directions, noise = header["directions"], header["noise"]
    if isinstance(directions, list):
        directions = f"{len(directions[0])}, given"
    if isinstance(noise, list):
        noise = ", ".join(f"{name}: {level:g}" for name, level in zip(header["outputs"], noise))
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
    """Those that were exceeded most often come first."""
    rows = []
    for name in history.attrs["limits"]:
        excess = column(history, f"excess[{name}]")
        row = {
            "limit": name,
            "runs with an excess above 0": int((excess > 0).sum()),
            "largest excess": excess.max(),
        }
        rows.append(row | {f"excess at {mark}": excess.iloc[k] for mark, k in marks.items()})
    return pd.DataFrame(rows).sort_values("runs with an excess above 0", ascending=False, kind="stable")
