"""What can be said about a transformed model before any plant run."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.errors import SolveError
from pyomo_ma.logs import captured, working
from pyomo_ma.modeling.declaration import expression_of
from pyomo_ma.modeling.reach_warnings import reach_warnings
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem import directions
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.optimality import KKTReport, kkt_report, reduced_eigenvalues
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.optimum import anchored_at_optimum, require_derivatives
from pyomo_ma.validation import listing

FLAT = 1e-7  # curvature, relative to the cost's change over a range of the inputs
NEARBY = (0.02, 0.05, 0.1)  # distances from the optimum at which the curvature is tried, in ranges
MOST_ROWS = 30  # of a table in the text


@dataclass(repr=False)
class Report:
    """What `check` found. Printing it gives the readable text.

    Attributes:
        degrees_of_freedom: The inputs, less the equalities among them.
        reached_by: The outputs that reach the objective and each limit.
        runs_per_iteration: One operating run and a forward-difference probe per direction.
        optimum: The model's optimal inputs, or None if no optimum was found.
        objective: The model's objective there.
        active: The limits and bounds that are active there.
        eigenvalues: Of the reduced Hessian there, in scaled inputs and ascending.
        spectrum: As `model.ma.spectrum()`, or None without uncertain parameters.
        warnings: What should be looked into before the first plant run.
    """

    degrees_of_freedom: int
    reached_by: dict[str, list[str]]
    runs_per_iteration: int
    optimum: dict[str, float] | None = None
    objective: float | None = None
    active: list[str] = field(default_factory=list)
    eigenvalues: list[float] = field(default_factory=list)
    spectrum: pd.DataFrame | None = None
    warnings: list[str] = field(default_factory=list)
    text: str = ""

    def __repr__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.text)}</pre>"


@working("checking the model")
def check(model: Any) -> Report:
    """Report on a model that `ma.directional` has been applied to. The model is not changed.

    The report is about the uncorrected model at today's parameters, also in the middle of a campaign.
    """
    problem = Evaluator.of(model)
    structure = problem.declaration.structure
    report = Report(
        degrees_of_freedom=len(problem.inputs) - int(problem.region.is_equality.sum()),
        reached_by={name: list(outputs) for name, outputs in structure.reached_by.items()},
        runs_per_iteration=1 + len(problem.block.basis) // len(problem.inputs),
    )
    report.warnings += reach_warnings(structure)
    used = {name for outputs in structure.reached_by.values() for name in outputs}
    sections = [_freedom(problem, report), _reach(problem, [n for n in problem.outputs if n not in used])]
    try:
        sections += _at_optimum(problem, report)
    except SolveError as error:
        report.warnings.append(str(error))
    sections.append(_cost_in_runs(problem, report))
    items = [
        textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ") for text in report.warnings
    ]
    sections.append(_section("Warnings", items) if items else "No warnings.")
    report.text = "\n\n".join(sections)
    return report


def _at_optimum(problem: Evaluator, report: Report) -> list[str]:
    problem = anchored_at_optimum(problem)
    point = problem.anchor
    require_derivatives(problem, point)
    none = problem.no_modifiers(point.inputs)
    found, values = kkt_report(problem, point, none), point.values(point.outputs)
    report.optimum = dict(zip(problem.inputs, point.inputs.tolist()))
    report.objective, report.active = problem.sense * float(values[0]), found.active
    report.eigenvalues = reduced_eigenvalues(problem, point, none, found).tolist()
    report.warnings += _doubts(problem, point, found, report.eigenvalues)
    if problem.parameters:
        report.spectrum = _spectrum(problem, point, report)

    inputs = list(zip(problem.inputs, point.inputs, problem.region.low, problem.region.high))
    lines = [f"{problem.declaration.structure.objective.name} = {report.objective:.6g}", ""]
    lines += _table(["input", "value", "low", "high"], inputs)
    lines += ["", *_table(["output", "value"], list(zip(problem.outputs, point.outputs)))]
    if problem.limits:
        limits = [
            (str(limit), limit.bound + limit.sign * value, multiplier)
            for limit, value, multiplier in zip(problem.limits, values[1:], found.multipliers)
        ]
        lines += ["", *_table(["limit", "value", "multiplier"], sorted(limits, key=lambda row: not row[2]))]
    lines += ["", *textwrap.wrap(f"Active: {listing(found.active, MOST_ROWS) or 'nothing'}", 100)]
    eigenvalues = listing([f"{value:.4g}" for value in report.eigenvalues])
    lines += [
        f"Eigenvalues of the reduced Hessian: {eigenvalues or 'none, the active set fixes every input'}"
    ]
    return [_section("The model's optimum", lines), _directions(problem, report.spectrum)]


def _doubts(
    problem: Evaluator, point: Point, found: KKTReport, eigenvalues: Sequence[float]
) -> Iterator[str]:
    """Degeneracy, and signs that the model is inadequate (Ahmad et al., 2018)."""
    region = problem.region
    flat = FLAT * problem.function_scales[0] * np.min(region.unit / region.span) ** 2
    remedy = "first-order modifiers cannot settle: use the scheme auto, may-convex or ema-pf-ps."
    if found.degenerate:
        yield (
            f"The optimum is degenerate: {listing(found.degenerate)} is active with a zero multiplier. "
            "A small correction changes the active set, and the directions with it."
        )
    if found.model_bounds:
        yield (
            f"The optimum rests on the bound of {listing(found.model_bounds)}, which is not measured and so "
            "stays uncorrected. Measure it, or widen the bound if it is no limit of the plant."
        )
    if not eigenvalues:
        released = replace(found, tangent=np.linalg.qr(_in_ranges(problem, region.tangent(point.inputs)))[0])
        if reduced_eigenvalues(problem, point, problem.no_modifiers(point.inputs), released)[0] < flat:
            yield (
                "The model may be inadequate: its optimum is a corner, and its cost is not convex off that "
                f"corner. That is harmless if the plant's optimum is a corner too. If not, {remedy}"
            )
    elif eigenvalues[0] < flat:
        yield (
            "The optimum is degenerate and the model inadequate: the cost is flat or curves downward along the "
            "active set. Leave out inputs that have no effect, or use the scheme auto, may-convex or ema-pf-ps."
        )
    elif distance := _concave_nearby(problem, point, found):
        yield (
            f"The model may be inadequate: {distance:.0%} of the ranges from its optimum, the reduced Hessian is "
            f"no longer positive definite. If the plant's optimum lies there, {remedy}"
        )


def _in_ranges(problem: Evaluator, scaled: Array) -> Array:
    return scaled * (problem.region.unit / problem.region.span)[:, None]


def _concave_nearby(problem: Evaluator, optimum: Point, found: KKTReport) -> float | None:
    """Adequacy is decided at the plant's optimum, which is unknown. So look around the model's."""
    region, moves = problem.region, found.tangent.T[:6]
    for distance in NEARBY:
        for move in [*moves, *-moves]:
            inputs = region.project(optimum.inputs + distance * move * region.span)
            with suppress(SolveError):
                point = optimum if inputs is None else problem.at(inputs)
                none = problem.no_modifiers(point.inputs)
                there = kkt_report(problem, point, none, nearness=distance)
                if (reduced_eigenvalues(problem, point, none, there) < 0).any():
                    return distance
    return None


def _spectrum(problem: Evaluator, optimum: Point, report: Report) -> pd.DataFrame:
    with captured(directions.logger.name) as messages:
        spectrum = directions.spectrum_at_optimum(problem, optimum, warns_of_degeneracy=False)
    report.warnings += messages
    return spectrum.table()


def _freedom(problem: Evaluator, report: Report) -> str:
    structure, count = problem.declaration.structure, len(problem.layout.states)
    lines = [
        f"{len(problem.inputs)} inputs and {count} equations determine the other {count} variables.",
        f"Degrees of freedom: {report.degrees_of_freedom}",
    ]
    if structure.input_constraints:
        lines.append(f"Held exactly in every trial: {listing(structure.input_constraints)}")
    return _section("The model", lines)


def _reach(problem: Evaluator, unused: Sequence[str]) -> str:
    structure = problem.declaration.structure
    reached_by, unreached = structure.reached_by, structure.unreached
    direct = [name for name, outputs in reached_by.items() if outputs == [name]]
    others = sorted(
        (name for name in reached_by if name not in direct),
        key=lambda name: name not in unreached and name not in structure.inferred,
    )
    lines = []
    for name in others[:MOST_ROWS]:
        how = "inferred from" if name in structure.inferred else "corrected by"
        lines.append(f"{name}: {how} {listing(reached_by[name], 4) or 'nothing'}")
        if name in unreached:
            lines.append(f"  uncorrected in it: {listing(unreached[name], 4)}")
    if len(others) > MOST_ROWS:
        lines.append(f"and {len(others) - MOST_ROWS} more")
    if direct:
        lines.append(f"Measured directly: {listing(direct)}")
    if structure.carried:
        lines.append(f"Computed again from the measurements: {listing(structure.carried, 4)}")
    if unused:
        lines.append(f"Measured, but in no cost or limit: {listing(unused)}")
    for output in [output for output in structure.outputs if hasattr(output, "equality")][:MOST_ROWS]:
        lines.append(textwrap.shorten(f"As {output.name}, measure {expression_of(output)}", 100))
    return _section("What the measurements reach", lines)


def _directions(problem: Evaluator, spectrum: pd.DataFrame | None) -> str:
    if spectrum is None:
        return _section(
            "Directions", ["Give uncertain=[(param, low, high), ...] to see which directions matter."]
        )
    values, vectors = spectrum.to_numpy()[:, :3], spectrum.to_numpy()[:, 3:]
    rows = []
    for j, (singular, share, vector) in enumerate(zip(values[:, 0], values[:, 2], vectors)):
        largest = [i for i in np.argsort(-np.abs(vector), kind="stable")[:3] if abs(vector[i]) >= 0.1]
        mostly = ", ".join(f"{vector[i]:+.2f} {problem.inputs[i]}" for i in largest)
        rows.append((str(j), singular, f"{share:.2%}", mostly if share > 1e-14 else "-"))
    return _section("Directions", _table(["", "singular value", "share", "mostly"], rows))


def _cost_in_runs(problem: Evaluator, report: Report) -> str:
    probes = report.runs_per_iteration - 1
    lines = [f"{probes + 1} with forward differences: one to operate, and {probes} to probe."]
    if report.spectrum is not None and report.spectrum["share"].any():
        enough = int(np.argmax(report.spectrum["share"].cumsum() >= directions.AUTO_SHARE)) + 1
        if enough < probes:
            lines.append(
                f"directions={enough} covers {directions.AUTO_SHARE:.0%} of the spectrum with {enough + 1}."
            )
    return _section("Plant runs per iteration", lines)


def _section(title: str, lines: Sequence[str]) -> str:
    return title + "\n" + textwrap.indent("\n".join(lines), "  ")


def _table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    """Text is set to the left and numbers to the right."""
    cells = [header, *([c if isinstance(c, str) else f"{c:.6g}" for c in row] for row in rows[:MOST_ROWS])]
    widths = [max(map(len, column)) for column in zip(*cells)]
    justify = [str.ljust if isinstance(cell, str) else str.rjust for cell in rows[0]]
    lines = ["  ".join(f(c, width) for f, c, width in zip(justify, row, widths)).rstrip() for row in cells]
    return lines + [f"and {len(rows) - MOST_ROWS} more"] * (len(rows) > MOST_ROWS)
