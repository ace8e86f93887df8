"""The text of `check`'s report. Each public function returns one section: a title, with indented lines below it."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.labels import Label
from pyomo_ma.modeling.declaration import expression_of
from pyomo_ma.modeling.reach_warnings import Stake
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.directions import AUTO_SHARE
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.optimality import KKTReport
from pyomo_ma.validation import listing

WIDTH = 100  # characters, at which long lines are wrapped or cut
MOST_ROWS = 30  # of a table or list, so that a flowsheet's report stays readable
MOST_NAMES = 4  # that are listed within one line about the measurements
MOST_ENTRIES = 3  # inputs by which a direction is described
LEAST_ENTRY = 0.1  # of a unit vector: a smaller entry makes up less than 1 % of its squared length
LEAST_SHARE = 1e-14  # of the spectrum: a direction with less is rounding, and its entries mean nothing


def model(problem: Evaluator, degrees_of_freedom: int) -> str:
    """Return the section on the model's size and on the constraints on its inputs."""
    structure = problem.declaration.structure
    count = len(structure.states)
    lines = [
        f"{len(problem.inputs)} inputs and {count} equations determine the other {count} variables.",
        f"Degrees of freedom: {degrees_of_freedom}",
    ]
    if structure.input_constraints:
        lines.append(
            f"Held exactly in every trial: {listing(problem.labels.names(structure.input_constraints))}"
        )
    return _section("The model", lines)


def reach(problem: Evaluator, stakes: Sequence[Stake]) -> str:
    """Return the section on which outputs correct the cost and each limit, and on what stays uncorrected.

    `stakes` are the sides of the limits that the warnings name.
    """
    structure = problem.declaration.structure
    names = problem.labels.names
    reached_by, unreached = structure.reached_by, structure.unreached
    direct = [name for name, outputs in reached_by.items() if outputs == [name]]
    others = [name for name in reached_by if name not in direct]
    # The doubtful ones come first, since the list may be cut short.
    doubtful = {*unreached, *structure.inferred}
    warned = {stake.name for stake in stakes} | (doubtful & {structure.objective.name})
    others.sort(key=lambda name: (name not in warned, name not in doubtful))
    lines = []
    for name in others[:MOST_ROWS]:
        how = "inferred from" if name in structure.inferred else "corrected by"
        lines.append(
            f"{problem.labels[name].name}: {how} {listing(names(reached_by[name]), MOST_NAMES) or 'nothing'}"
        )
        if name in unreached:
            lines.append(f"  uncorrected in it: {listing(names(unreached[name]), MOST_NAMES)}")
        if name in structure.estimated_through:
            lines.append(
                f"  estimated through: {listing(names(structure.estimated_through[name]), MOST_NAMES)}"
            )
        if name in doubtful - warned:
            lines.append("  no warning: its bounds are out of reach, or only those of a sign or a fraction")
    lines += _left_out(others)

    if direct:
        lines.append(f"Measured directly: {listing(names(direct))}")
    if converted := [conversion.alias for conversion in structure.conversions]:
        lines.append(f"Measured in other units: {listing(names(converted), MOST_NAMES)}")
    for kind, balances in zip(("declared balances", "plain sums"), (problem.balances, problem.plain_sums)):
        if balances is not None:
            tied = [output for output, own in zip(problem.outputs, balances.names) if own]
            lines.append(f"Tied by {kind}: {listing(names(tied), MOST_NAMES)}")
    if structure.carried:
        lines.append(f"Computed again from the measurements: {listing(names(structure.carried), MOST_NAMES)}")
    used = set().union(*reached_by.values())
    if unused := [name for name in problem.outputs if name not in used]:
        lines.append(f"Measured, but in no cost or limit: {listing(names(unused))}")
    inequalities = [output for output in structure.outputs if hasattr(output, "equality")]
    for output in inequalities[:MOST_ROWS]:
        lines.append(
            textwrap.shorten(f"As {problem.labels[output.name].name}, measure {expression_of(output)}", WIDTH)
        )
    return _section("What the measurements reach", lines)


def optimum(problem: Evaluator, values: Array, kkt: KKTReport, eigenvalues: Sequence[float]) -> str:
    """Return the section on the model's optimum.

    Args:
        problem: The model, anchored at its optimum.
        values: The cost and limits there.
        kkt: The optimality conditions there.
        eigenvalues: Those of the reduced Hessian there.
    """
    point = problem.anchor
    labels = problem.labels
    objective = labels[problem.declaration.structure.objective.name]
    rows = zip(problem.named(problem.inputs).labels, point.inputs, problem.region.low, problem.region.high)
    inputs = [(_with_unit(label), *map(label.shown, numbers)) for label, *numbers in rows]
    sensors = problem.named(problem.outputs).labels
    outputs = [(_with_unit(label), label.shown(value)) for label, value in zip(sensors, point.outputs)]
    lines = [f"{objective.name} = {objective.text(problem.sense * values[0])}", ""]
    lines += _table(["input", "value", "low", "high"], inputs)
    lines += ["", *_table(["output", "value"], outputs)]
    if problem.limits:
        limits = []
        for limit, excess, multiplier in zip(problem.limits, values[1:], kkt.multipliers):
            label = labels[limit.name]
            value = label.shown(limit.bound + limit.sign * excess)
            limits.append((labels.renamed(str(limit)), value, multiplier * objective.factor / label.factor))
        limits.sort(key=lambda row: not row[2])  # those with a multiplier come first
        lines += ["", *_table(["limit", "value", "multiplier"], limits)]
    lines += [
        "",
        *textwrap.wrap(f"Active: {listing(map(labels.renamed, kkt.active), MOST_ROWS) or 'nothing'}", WIDTH),
    ]
    shown = listing(f"{value:.4g}" for value in eigenvalues) or "none, the active set fixes every input"
    lines.append(f"Eigenvalues of the reduced Hessian: {shown}")
    return _section("The model's optimum", lines)


def _with_unit(label: Label) -> str:
    return f"{label.name} ({label.unit})" if label.unit else label.name


def directions(inputs: Sequence[str], spectrum: pd.DataFrame | None) -> str:
    """Return the section on the directions, from the inputs' names and the `Spectrum.table`, if there is one."""
    if spectrum is None:
        return _section(
            "Directions", ["Give uncertain=[(param, low, high), ...] to see which directions matter."]
        )
    rows = []
    for j, (singular_value, _, share, *vector) in enumerate(spectrum.to_numpy()):
        largest = np.argsort(-np.abs(vector), kind="stable")[:MOST_ENTRIES]
        mostly = ", ".join(f"{vector[i]:+.2f} {inputs[i]}" for i in largest if abs(vector[i]) >= LEAST_ENTRY)
        rows.append((str(j), singular_value, f"{share:.2%}", mostly if share > LEAST_SHARE else "-"))
    return _section("Directions", _table(["", "singular value", "share", "mostly"], rows))


def cost_in_runs(runs_per_iteration: int, spectrum: pd.DataFrame | None) -> str:
    """Return the section on the plant runs per iteration. It says so if the spectrum shows that fewer would do."""
    probes = runs_per_iteration - 1
    lines = [f"{runs_per_iteration} with forward differences: one to operate, and {probes} to probe."]
    if spectrum is not None and spectrum["share"].any():
        enough = int(np.argmax(spectrum["share"].cumsum() >= AUTO_SHARE)) + 1
        if enough < probes:
            lines.append(f"directions={enough} covers {AUTO_SHARE:.0%} of the spectrum with {enough + 1}.")
    return _section("Plant runs per iteration", lines)


def warnings(messages: Sequence[str]) -> str:
    """Return the section that lists these warnings, or one line if there are none."""
    items = [textwrap.fill(text, WIDTH, initial_indent="- ", subsequent_indent="  ") for text in messages]
    return _section("Warnings", items) if items else "No warnings."


def _section(title: str, lines: Sequence[str]) -> str:
    return title + "\n" + textwrap.indent("\n".join(lines), "  ")


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    """Return the lines of a table with at least one row. Text is set to the left and numbers to the right."""
    texts = [header]
    for row in rows[:MOST_ROWS]:
        texts.append([cell if isinstance(cell, str) else f"{cell:.6g}" for cell in row])
    widths = [max(map(len, column)) for column in zip(*texts)]
    justifiers = [str.ljust if isinstance(cell, str) else str.rjust for cell in rows[0]]
    lines = []
    for row in texts:
        padded = (justify(text, width) for justify, text, width in zip(justifiers, row, widths))
        lines.append("  ".join(padded).rstrip())
    return lines + _left_out(rows)


def _left_out(rows: Sequence[Any]) -> list[str]:
    """Return a line that counts the rows beyond `MOST_ROWS`, or no line if there are none."""
    return [f"and {len(rows) - MOST_ROWS} more"] if len(rows) > MOST_ROWS else []
