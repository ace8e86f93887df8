"""Put a trial and a result into plain words.

This needs no model and no numerical library, so that a store can be read without them. It works on a campaign's header
and events, which storage/ledger.py describes. `units` is always the text of each quantity's units, by its name.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from html import escape
from typing import Any

from pyomo_ma.problem.status import Status

INTERVAL = 1.645  # standard deviations on either side of a 90 % interval
WITHIN_NOISE = 2.0  # standard deviations: noise alone may well explain a smaller excess over a limit
FINEST = 2000  # a set point is shown to one part in this many of its range, and a shorter move counts as none
# A move is also shown to one part in this many, or rounding would spoil a short probe's slope.
PARTS_OF_MOVE = 20
FINEST_ESTIMATE = 1e-5  # of its value: an estimate is shown no finer, however narrow its interval
MOST_DIGITS = 12  # significant ones. More would show the rounding of a float
# A limit's worth is a slope, and so holds for a short step. That is the power of ten below this share of its scale.
EASING = 0.1
MOST_LIMITS = 5  # exceeded or binding limits that an explanation names, to keep it short

PURPOSES = {
    "start": "This is the first run. It shows how the plant differs from the model.",
    "earn": "The move is made to earn.",
    "learn": "The move is made to learn how the plant responds, which is expected to pay in later runs.",
    "recover": "The move is made to bring the plant within its limits.",
    "check": "The run makes no progress on purpose",
    "hold": "Nothing more is to be had: the set points can be held. Keep measuring, so that a change is seen.",
}
# The purpose of any other trial follows from its move and its gain.
PURPOSE_OF_STATUS = {
    Status.START: "start",
    Status.START_FAILED: "check",
    Status.STEP_FAILED: "check",
    Status.CHECKING: "check",
    Status.WAITING: "check",
    Status.SOLVE_FAILED: "check",
    Status.SCHEME_FAILED: "check",
    Status.EXPLORING: "learn",
    Status.INFEASIBLE: "recover",
    Status.RETURNING: "recover",
    Status.FORCED: "recover",
    Status.CONVERGED: "hold",
}


def status_of(asked: Mapping[str, Any]) -> Status | None:
    """Return the status of an asked event, if it has one. Version 0.1.0 stored only the text for the history."""
    if "status" in asked:
        return asked["status"] and Status[asked["status"]]
    note = asked["notes"].get("status")
    if note == "the start failed: trying nearby":  # as the first release worded it
        return Status.START_FAILED
    return Status.WAITING if "repeats" in asked else Status.of_note(note)


def rounded(value: float, resolution: float) -> str:
    """Return a number as text, with the digits that show a change by `resolution` and no more.

    Without a positive resolution it gets six significant digits.
    """
    if not (math.isfinite(value) and value and resolution > 0):
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(resolution)) + 1
    if digits < 1:
        return "0"
    # Formatting a second time turns 1.2e+03 into 1200.
    shortened = float(f"{value:.{min(digits, MOST_DIGITS)}g}")
    return f"{shortened:.12g}"


def with_units(text: str, units: str | None) -> str:
    """Return the text of a number followed by its units, if it has any."""
    return f"{text} {units}" if units else text


def estimate(mean: float, std: float | None, units: str | None = None, level: float = 0.0) -> str:
    """Return a mean and its 90 % interval as text, to the digits that the interval leaves meaningful.

    If the standard deviation `std` is None, the mean stands alone, with three significant digits. A change is
    shown no finer than the `level` of the quantity that changes.
    """
    if std is None:
        return with_units(f"{mean:.3g}", units)
    resolution = max(INTERVAL * std / 2, FINEST_ESTIMATE * max(abs(mean), abs(level)))
    low, high = (rounded(mean + side * INTERVAL * std, resolution) for side in (-1, 1))
    text = with_units(rounded(mean, resolution), units)
    return text if low == high == "0" else f"{text} (90 % interval {low} to {high})"


def held_back_by(limit: Mapping[str, Any], units: Mapping[str, str], objective: str) -> str:
    """Return text that names a limit and says what easing it would gain.

    `limit` is an entry of `Explanation.limits`, and `objective` is the objective's name.
    """
    if "scale" not in limit:  # as format 2 stored it
        worth = with_units(f"{limit['worth']:.3g}", units.get(objective))
        return f"{limit['limit']}: easing it gains {worth} per {units.get(limit['name'], 'unit')}"
    step = 10.0 ** math.floor(math.log10(EASING * limit["scale"]))
    gain = limit["worth"] * step
    worth = with_units(rounded(gain, gain / 10), units.get(objective))
    return f"{limit['limit']}: easing it by {with_units(f'{step:g}', units.get(limit['name']))} gains about {worth}"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, as in "1 run" and "2 runs"."""
    return f"{count} {noun}{'s' * (count != 1)}"


def unmeasured_in(notes: Mapping[str, Any]) -> str:
    """Return the limits and bounds that hold a trial back although nothing measures them, joined by commas."""
    return ", ".join(str(notes[name]) for name in ("unmeasured_limits", "model_bounds") if notes.get(name))


def parameter_lines(rows: Mapping[str, Mapping[str, Any]], units: Mapping[str, str]) -> dict[str, str]:
    """Return a text for each row of `Campaign.parameters`, by name."""
    lines = {}
    for name, row in rows.items():
        found = estimate(row["estimate"], row["std"], units.get(name))
        found = found if row["identified"] else f"the runs cannot tell; perhaps {found}"
        lines[name] = f"{found}, where the model has {row['nominal']:.6g}"
    return lines


def sensor_lines(rows: Mapping[str, Mapping[str, Any]], units: Mapping[str, str]) -> dict[str, str]:
    """Return a text for each row of `Campaign.sensors`, by name."""
    lines = {}
    for name, row in rows.items():
        noise = (
            "not known" if math.isnan(row["noise"]) else with_units(f"{row['noise']:.2g}", units.get(name))
        )
        if math.isnan(row["bias"]):
            bias = "no balance checks it"
        else:
            bias = f"{'suspect: ' * row['suspect']}bias {estimate(row['bias'], row['bias_std'], units.get(name))}"
        lines[name] = f"noise {noise}; {bias}"
    return lines


@dataclass(frozen=True)
class Explanation:
    """Why a trial is what it is. Printing it gives the `lines`.

    Attributes:
        purpose: "start", "earn", "learn", "recover", "check" or "hold".
        moves: For each input by name, a dict with "from" (None at the start), "to" and "units".
        gain: The expected improvement of the objective, which is positive for a better one whether it is minimized or
            maximized. It is None if the scheme gives none.
        gain_std: Its standard deviation, or None.
        limits: The limits and bounds that hold the plant back. Each is a dict with its text as "limit", its "name",
            the "scale" of a large change in it, and its "worth": the gain in the objective per unit by which it
            is eased.
        lines: The explanation in sentences.
    """

    purpose: str = "start"
    moves: dict[str, dict[str, Any]] = field(default_factory=dict)
    gain: float | None = None
    gain_std: float | None = None
    limits: list[dict[str, Any]] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        return "\n".join(self.lines)

    def data(self) -> dict[str, Any]:
        """Return the fields as a dict that JSON can hold."""
        return asdict(self)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(str(self))}</pre>"


def explain(
    header: Mapping[str, Any], units: Mapping[str, str], asked: Mapping[str, Any], broken: Sequence[str]
) -> Explanation:
    """Return the explanation of a trial.

    Args:
        header: The campaign's header.
        units: The units of the inputs, the objective and the limits, where they have any.
        asked: The trial's asked event. Its "grounds" are what `diagnostics.explanation_data` gave.
        broken: A sentence for each limit that the run before it exceeded.
    """
    notes, grounds = asked["notes"], asked.get("grounds", {})
    starts = grounds.get("from", [None] * len(header["inputs"]))
    moves = {
        name: {"from": start, "to": end, "units": units.get(name)}
        for name, start, end in zip(header["inputs"], starts, asked["inputs"])
    }
    gain = _finite_or_none(notes.get("predicted_change"), -header["sense"])
    gain_std = _finite_or_none(grounds.get("gain_std", notes.get("predicted_change_std")))
    spans = [high - low for low, high in zip(header["low"], header["high"])]
    purpose = _purpose(asked, spans, gain, bool(broken))

    lines = _move_lines(moves, spans)
    lines += [f"In trial {grounds['after']}, {text}" for text in broken[:MOST_LIMITS]]
    unmeasured = unmeasured_in(notes)
    if purpose == "hold" and unmeasured:
        lines.append(
            f"The set points can be held, as far as can be told without measuring {unmeasured}. "
            "That holds the plant back, so a measurement of it may allow more, or less."
        )
    else:
        lines.append(f"{PURPOSES[purpose]} ({notes['status']})." if purpose == "check" else PURPOSES[purpose])
    if grounds.get("mostly_earns"):
        lines.append("It also shows how the plant responds in a new direction.")
    if status_of(asked) == Status.FORCED:
        lines.append("A disturbance has forced it beyond the trust region.")
    if cause := notes.get("cause"):
        lines.append(f"The cause: {cause}")
    if limits_at_risk := notes.get("moved_for"):
        lines.append(f"It was moved from what the scheme proposed, to keep within {limits_at_risk}.")
    objective = header["objective"]
    if gain is not None and purpose != "hold":
        # The gain is counted from the centre, which is named unless it is the run just before.
        origin = "" if notes.get("center") == grounds.get("after") else f" over trial {notes.get('center')}"
        word = "saving" if header["sense"] > 0 else "gain"
        level = _finite_or_none(notes.get("predicted_objective")) or 0.0
        lines.append(
            f"Expected {word} in {objective}{origin}: {estimate(gain, gain_std, units.get(objective), level)}."
        )
    limits = grounds.get("limits", [])
    lines += [f"Held back by {held_back_by(limit, units, objective)}." for limit in limits[:MOST_LIMITS]]
    return Explanation(purpose, moves, gain, gain_std, limits, lines)


def _finite_or_none(value: Any, factor: float = 1.0) -> float | None:
    """Return a scheme's note times `factor`, or None unless the note is a finite number."""
    if isinstance(value, (int, float)) and math.isfinite(value):
        return factor * value + 0.0  # adding zero turns -0.0 into 0.0
    return None


def _purpose(asked: Mapping[str, Any], spans: Sequence[float], gain: float | None, was_broken: bool) -> str:
    """Return the key in `PURPOSES` for an asked event. `was_broken` says that the run before it exceeded a limit."""
    status = status_of(asked)
    grounds = asked.get("grounds", {})
    if grounds.get("mostly_earns"):
        return "earn"
    if status in PURPOSE_OF_STATUS:
        return PURPOSE_OF_STATUS[status]
    if asked["kind"] == "probe":
        return "learn"
    is_still = "from" in grounds and all(
        abs(end - start) < span / FINEST for start, end, span in zip(grounds["from"], asked["inputs"], spans)
    )
    if (is_still and gain is not None) or grounds.get("is_settled"):
        return "hold"
    # A move that is expected to lose can only be for the sake of a limit.
    is_loss = gain is not None and gain < 0
    return "recover" if is_loss and (was_broken or grounds.get("limits")) else "earn"


def _move_lines(moves: Mapping[str, Mapping[str, Any]], spans: Sequence[float]) -> list[str]:
    """Return a line for each input with its new set point and its old one. `spans` are the inputs' ranges."""
    width = max(map(len, moves))
    lines = []
    for (name, move), span in zip(moves.items(), spans):
        start, end = move["from"], move["to"]
        resolution = span / FINEST
        if start is not None and abs(end - start) > resolution:
            resolution = min(resolution, abs(end - start) / PARTS_OF_MOVE)
        new = rounded(end, resolution)
        line = f"  {name:<{width}} = {with_units(new, move['units'])}"
        if start is not None:
            old = rounded(start, resolution)
            line += "  (unchanged)" if old == new else f"  (from {old})"
        lines.append(line)
    return lines


def broken_limits(
    header: Mapping[str, Any], units: Mapping[str, str], told: Mapping[str, Any]
) -> list[dict[str, Any]]:
    """Return a dict for each limit that the run of a `told` event was measured to exceed.

    It has the limit's "name", the "excess" in the limit's units, whether that is "within_noise" (None if the noise is
    unknown), and a sentence as "text". The event of a feasible or failed run gives none.
    """
    if told.get("feasible", True) or "values" not in told:
        return []
    limits = told.get("limits", header["limits"])
    noises = told.get("limit_noise", [math.nan] * len(limits))
    found = []
    for (name, _), excess, noise in zip(limits, told["values"][1:], noises):
        if excess > 0:
            within = None if math.isnan(noise) else excess <= WITHIN_NOISE * noise
            text = f"{name} is exceeded by {with_units(f'{excess:.3g}', units.get(name))}"
            text += ", which is within the noise." if within else "."
            found.append({"name": name, "excess": excess, "within_noise": within, "text": text})
    return found
