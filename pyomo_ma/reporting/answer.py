"""The box that a campaign's report opens with: one instruction, the gain so far, and what needs attention.

The history, the ledger and the summary are all in the user's names and units. `marks` has the history's rows of the
"first" and the "latest" operating point, and of the "best" run, where there are such runs.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.campaign.explanation import (
    FINEST,
    counted,
    estimate,
    held_back_by,
    rounded,
    unmeasured_in,
    with_units,
)
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.campaign.storage.table import column
from pyomo_ma.campaign.trial import Trial
from pyomo_ma.plots.limits import is_beyond, watched_limits
from pyomo_ma.reporting import page

RECENT = 10  # runs: trouble before these needs no attention now
MOST_EXCESSES = 5  # the latest that are listed one by one


def answer(
    history: pd.DataFrame,
    pending: Trial | None,
    conditions: Mapping[str, float],
    summary: Mapping[str, Any],
    marks: Mapping[str, int],
) -> Iterator[str]:
    """Yield what to set, the gain so far and the binding limits.

    A `pending` trial is the one thing to set. It was asked for under these `conditions`.
    """
    about, advice = history.attrs, summary.get("recommendation")
    units, objective = about.get("units", {}), about["objective"]
    if pending:
        yield page.heading(f"Set now: trial {pending.id}{_under(conditions, units)}")
        # An explanation begins with a line for each input, and ends with those on the binding limits.
        moves, reasons = (
            pending.explanation.lines[: len(pending.inputs)],
            pending.explanation.lines[len(pending.inputs) :],
        )
        yield page.facts({name: line.partition(" = ")[2] for name, line in zip(pending.inputs, moves)})
        yield page.paragraph(
            " ".join(line for line in reasons if not (advice and line.startswith("Held back by")))
        )
    elif advice:
        yield page.heading(f"Set now{_under(advice['disturbances'], units)}")
        yield _set_points(history, advice["inputs"], marks)
        expected = estimate(advice["objective"], advice["objective_std"], units.get(objective))
        yield page.paragraph(f"The expected {objective} there is {expected}.")
    elif "best" in marks:
        yield page.heading("Set now: the best run so far")
        yield _set_points(history, history.iloc[marks["best"]], marks)
    else:
        yield page.heading("Set now")
        known = (
            "No set points are known to meet the limits yet." if len(history) else "Nothing has been run yet."
        )
        yield page.paragraph(f"{known} Leave the plant as it is, and ask for a trial.")
    if (gains := summary.get("gains", {})).get("runs"):
        yield page.heading("Gain so far")
        yield page.paragraph(_gain(history, gains))
    if advice:
        yield page.heading("Binding limits")
        yield page.items([held_back_by(limit, units, objective) for limit in advice["limits"]] or ["None."])


def _under(conditions: Mapping[str, float], units: Mapping[str, str]) -> str:
    """Return the end of a heading that says for which disturbances some set points are."""
    values = [with_units(f"{name} = {value:.4g}", units.get(name)) for name, value in conditions.items()]
    return f", for {', '.join(values)}" if values else ""


def _gain(history: pd.DataFrame, gains: Mapping[str, Any]) -> str:
    """Return the sentence on the gain. It gives a mean, since a sum over runs means nothing for a cost per ton."""
    about = history.attrs
    is_own = (column(history, "kind") != "past") & ~column(history, "failed").astype(bool)
    if len(history.loc[is_own, about["inputs"]].drop_duplicates()) < 2:
        return "None yet, since the plant has only been run at its first set points."
    unit, level = (
        about["units"].get(about["objective"]),
        np.nan_to_num(column(history, "objective").abs().median()),
    )
    weight = gains.get("duration", gains["runs"])  # runs that were observed differ in length
    latest = estimate(gains["mean"][-1], gains["std"][-1], unit, level)
    mean = estimate(gains["total"][-1] / weight, gains["total_std"][-1] / weight, unit, level)
    return (
        f"Against holding the first set points, the {'saving' if about['sense'] > 0 else 'gain'} in "
        f"{about['objective']} is {latest} in the latest run, and {mean} on average over "
        f"{counted(gains['runs'], 'run')}."
    )


def _set_points(history: pd.DataFrame, inputs: Any, marks: Mapping[str, int]) -> str:
    about, shown = history.attrs, {}
    for name, low, high in zip(about["inputs"], about["low"], about["high"]):
        resolution = (high - low) / FINEST
        shown[name] = with_units(rounded(inputs[name], resolution), about.get("units", {}).get(name))
        if "latest" in marks:
            shown[name] += f" (last run: {rounded(history[name].iloc[marks['latest']], resolution)})"
    return page.facts(shown)


def attention(history: pd.DataFrame, ledger: Ledger | None, summary: Mapping[str, Any]) -> Iterator[str]:
    """Yield the list of what needs attention: the trouble in recent runs, and the warnings that are still true."""
    recent = history.tail(RECENT)
    trials = column(recent, "trial").to_numpy()
    notes = _trouble("Failed", trials[column(recent, "failed").to_numpy(dtype=bool)])
    notes += _excesses(recent)[-MOST_EXCESSES:]
    if ledger is not None:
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
        notes += _standing(ledger, summary)
    yield page.heading("Needs attention")
    yield page.items(notes or ["Nothing."])


def _excesses(history: pd.DataFrame) -> list[str]:
    """Return a note for each reading that is beyond its limit by more than noise, in the order of the trials."""
    about, found = history.attrs, []
    for name in watched_limits(history):
        beyond = history[is_beyond(history, name)]
        for trial, excess in zip(column(beyond, "trial"), beyond.get(f"excess[{name}]", ())):
            amount = with_units(f"{excess:.3g}", about.get("units", {}).get(name))
            found.append(
                (
                    trial,
                    f"In trial {trial}, {about.get('names', {}).get(name, name)} is exceeded by {amount}.",
                )
            )
    return [note for _, note in sorted(found)]


def _standing(ledger: Ledger, summary: Mapping[str, Any]) -> list[str]:
    """Return the notes that rest on what the campaign last concluded with its model at hand."""
    notes = list(summary.get("open_balances", []))
    warnings = ledger.cached_summary.get("warnings", {})
    notes += warnings.get("notes", [])
    # A store that was not closed, or is of an earlier release, has at least the note of its last trial.
    if not warnings and (unmeasured := unmeasured_in(ledger.current.get("notes", {}))):
        notes.append(f"The plant is held back by {unmeasured}, which is not measured.")
    if changed := ledger.current.get("valid_from"):
        notes.append(f"The plant changed abruptly at trial {changed}.")
    if ledger.results and summary.get("basis", [None])[0] != ledger.version:
        notes.append(
            "The recommendation, the gain and this list are worked out when a campaign is closed, and are not up to "
            "date here. Run `pyomo-ma recommend`, or make the report from the Campaign."
        )
    return notes


def _trouble(what: str, trials: Sequence[int] | np.ndarray) -> list[str]:
    return [f"{what}: trial {', '.join(map(str, trials))}."] if len(trials) else []
