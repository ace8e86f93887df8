"""Find out what can be said about a transformed model before any plant run. check_text.py lays out the text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.campaign import check_text
from pyomo_ma.errors import SolveError
from pyomo_ma.logs import captured, working
from pyomo_ma.modeling.reach_warnings import reach_warnings
from pyomo_ma.problem import directions
from pyomo_ma.problem.balances import balance_warnings
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.optimality import KKTReport, flat_curvature, kkt_report, reduced_eigenvalues
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.optimum import anchored_at_optimum, require_derivatives
from pyomo_ma.problem.stakes import stakes_of
from pyomo_ma.validation import listing

NEARBY = (0.02, 0.05, 0.1)  # distances from the optimum at which the curvature is tried, in ranges
# It is tried in this many directions at most, since each takes two simulations and Hessians at each distance.
MOST_MOVES = 6


@dataclass(repr=False)
class Report:
    """What `check` found. Printing it gives the readable text.

    Attributes:
        degrees_of_freedom: The number of inputs, less the number of equalities among them.
        reached_by: The names of the outputs that correct the objective and each limit, by the name of that function.
        runs_per_iteration: The plant runs that an iteration takes with forward differences: one to operate, and one
            to probe each direction.
        optimum: The model's optimal inputs by name, or None if no optimum was found.
        objective: The model's objective there.
        active: The limits and bounds that are active there.
        eigenvalues: The eigenvalues of the reduced Hessian there, in scaled inputs and in ascending order.
        spectrum: The table that `model.ma.spectrum()` describes, or None without uncertain parameters or an optimum.
        warnings: What should be looked into before the first plant run.
        text: The whole report as it is printed.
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
        reached_by={
            problem.labels[name].key: problem.labels.names(outputs)
            for name, outputs in structure.reached_by.items()
        },
        runs_per_iteration=1 + len(problem.block.basis) // len(problem.inputs),
    )
    stakes = stakes_of(problem.block, problem)
    report.warnings += [*reach_warnings(problem.block, stakes), *balance_warnings(problem.block)]
    sections = [check_text.model(problem, report.degrees_of_freedom), check_text.reach(problem, stakes)]
    try:
        sections += _examine_optimum(problem, report)
    except SolveError as error:
        report.warnings.append(str(error))
    sections.append(check_text.cost_in_runs(report.runs_per_iteration, report.spectrum))
    sections.append(check_text.warnings(report.warnings))
    report.text = "\n\n".join(sections)
    return report


def _examine_optimum(problem: Evaluator, report: Report) -> list[str]:
    """Find the model's optimum, enter what holds there in the report, and return the sections of text about it."""
    problem = anchored_at_optimum(problem)
    point = problem.anchor
    require_derivatives(problem, point)
    uncorrected = problem.no_modifiers(point.inputs)
    kkt = kkt_report(problem, point, uncorrected)
    values = point.values(point.outputs)
    report.optimum = problem.named(problem.inputs).shown(point.inputs)
    objective = problem.labels[problem.declaration.structure.objective.name]
    report.objective = objective.shown(problem.sense * float(values[0]))
    report.active = list(map(problem.labels.renamed, kkt.active))
    report.eigenvalues = reduced_eigenvalues(problem, point, uncorrected, kkt).tolist()
    report.warnings += _optimum_warnings(problem, point, kkt, report.eigenvalues)
    if problem.parameters:
        with captured(directions.logger.name) as messages:
            spectrum = directions.spectrum_at_optimum(problem, point, warns_of_degeneracy=False)
        report.warnings += messages
        report.spectrum = spectrum.table()
    return [
        check_text.optimum(problem, values, kkt, report.eigenvalues),
        check_text.directions(problem.labels.names(problem.inputs), report.spectrum),
    ]


def _optimum_warnings(
    problem: Evaluator, point: Point, kkt: KKTReport, eigenvalues: Sequence[float]
) -> Iterator[str]:
    """Yield warnings of a degenerate optimum, and of signs that the model is inadequate (Ahmad et al., 2018)."""
    flat, renamed = flat_curvature(problem), problem.labels.renamed
    remedy = "first-order modifiers cannot settle: use the scheme auto, may-convex or ema-pf-ps."
    if kkt.degenerate:
        yield (
            f"The optimum is degenerate: {listing(map(renamed, kkt.degenerate))} is active with a zero multiplier. "
            "A small correction changes the active set, and the directions with it."
        )
    if kkt.model_bounds:
        yield (
            f"The optimum rests on the bound of {listing(map(renamed, kkt.model_bounds))}, which is not measured "
            "and so stays uncorrected. Measure it, or widen the bound if it is no limit of the plant."
        )
    if not eigenvalues:
        # The active set leaves no move, so the curvature is taken along all moves that keep the equalities.
        moves = problem.region.tangent(point.inputs) * problem.region.unit_in_ranges[:, None]
        released = replace(kkt, tangent=np.linalg.qr(moves)[0])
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
    elif distance := _concave_nearby(problem, point, kkt):
        yield (
            f"The model may be inadequate: {distance:.0%} of the ranges from its optimum, the reduced Hessian is "
            f"no longer positive definite. If the plant's optimum lies there, {remedy}"
        )


def _concave_nearby(problem: Evaluator, optimum: Point, kkt: KKTReport) -> float | None:
    """Return the least of the distances `NEARBY` at which the reduced Hessian has a negative eigenvalue, or None.

    Adequacy is decided at the plant's optimum, which is unknown. So we look around the model's, along its active set.
    """
    region = problem.region
    moves = kkt.tangent.T[:MOST_MOVES]
    for distance in NEARBY:
        for move in [*moves, *-moves]:
            inputs = region.project(optimum.inputs + distance * move * region.span)
            with suppress(SolveError):
                point = optimum if inputs is None else problem.at(inputs)
                uncorrected = problem.no_modifiers(point.inputs)
                there = kkt_report(problem, point, uncorrected, nearness=distance)
                if (reduced_eigenvalues(problem, point, uncorrected, there) < 0).any():
                    return distance
    return None
