"""Find what deserves attention in a report: the limits that matter, and the warnings that are still true.

A warning is logged once, to whoever started the campaign. These notes are for whoever reads the report today.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from pyomo_ma.advice.advisor import Advisor
from pyomo_ma.campaign.conditions import recorded_conditions
from pyomo_ma.campaign.explanation import status_of, unmeasured_in
from pyomo_ma.campaign.parts import parts_of
from pyomo_ma.campaign.proposing import visible_runs
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.campaign.times import doubt_of_times, time_in_numbers
from pyomo_ma.campaign.trend import newest_batch
from pyomo_ma.campaign.warnings import findings
from pyomo_ma.campaign.watch import LONGEST_WAIT
from pyomo_ma.estimation.constants import RECENT
from pyomo_ma.estimation.context import Context
from pyomo_ma.modeling.structure import is_sign_or_fraction
from pyomo_ma.problem.balances import balance_warnings
from pyomo_ma.problem.disturbances import DOUBTFUL
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.stakes import stakes_of
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.base import Scheme
from pyomo_ma.validation import listing

# Of a Var's change over a range of the inputs. A bound that only gives it a sign, or makes it a fraction, is shown once
# a run comes so near to it. Any other bound is shown if a whole range could reach it.
NEAR_SIGN = 0.02

TROUBLES = {
    Status.INFEASIBLE: "No set points within one step are expected to meet all limits.",
    Status.SOLVE_FAILED: "The last step could not be computed, so the plant is being held.",
    Status.SCHEME_FAILED: "The scheme has raised an error, so the plant is being held.",
}


def limits_to_show(problem: Problem) -> list[dict[str, Any]]:
    """Return what tables and plots need to know of each side of a limit.

    That is its "name", "sign" and "bound", whether it "is_measured", and how "near" a run must come to it for it to be
    shown. A property package bounds nearly every Var, and those bounds are idle unless the inputs can reach them.
    """
    structure = problem.declaration.structure
    inequalities = {limit.name for limit in structure.limits if not limit.is_variable_type()}
    found = []
    for limit, scale in zip(problem.limits, problem.function_scales[1:].tolist()):
        is_sign = is_sign_or_fraction(limit.sign, limit.bound) or (
            limit.sign < 0 < limit.bound < NEAR_SIGN * scale
        )
        near = math.inf if limit.name in inequalities else scale * (NEAR_SIGN if is_sign else 1.0)
        is_measured = limit.name not in structure.unreached
        found.append(asdict(limit) | {"is_measured": is_measured, "near": near})
    return found


def open_warnings(scheme: Scheme, advisor: Advisor, ledger: Ledger, binding: list[str]) -> list[str]:
    """Return a note for each matter that needs attention now, in the user's names and units.

    Args:
        scheme: The campaign's scheme.
        advisor: The advice for now.
        ledger: The campaign's events.
        binding: The model's names of the limits that hold the recommendation back.
    """
    context, problem = advisor.context, advisor.context.problem
    steps = (asked for asked in reversed(ledger.asked.values()) if asked["kind"] == "operate")
    asked = next(steps, None)
    binding = [*binding, *(unmeasured_in(asked["notes"]).split(", ") if asked else ())]
    notes = [*_unmeasured(problem, [name for name in binding if name]), *balance_warnings(problem.block)]
    if asked:
        is_start_to_come = asked["trial"] == ledger.pending_id
        for topic, message in findings(scheme, problem, visible_runs(scheme, context.runs), ledger, asked):
            notes += [message] if topic != "start" or is_start_to_come else []
        if (status := status_of(asked)) in TROUBLES:
            notes.append(TROUBLES[status])
    return [*notes, *_conditions(problem, ledger), *_unused(context, ledger)]


def _unmeasured(problem: Problem, binding: list[str]) -> Iterator[str]:
    """Yield the notes on the limits and the objective, as far as they rest on the model and not on measurements."""
    structure, labels = problem.declaration.structure, problem.labels
    known = {*structure.reached_by, *problem.inputs, *(name for name, _ in problem.layout.known)}
    doubtful = {*structure.unreached, *structure.inferred}
    holding = [name for name in dict.fromkeys(binding) if name in doubtful or name not in known]
    for name in holding:
        how = "only inferred from other measurements" if name in structure.inferred else "not measured"
        yield f"The plant is held back by {labels[name].name}, which is {how}."
    if holding:
        yield "The plant may be beyond such a limit, or short of it with more to gain. Have it checked."
    if near := [stake.name for stake in stakes_of(problem.block, problem) if stake.name not in holding]:
        yield (
            f"Nothing measures {listing(dict.fromkeys(labels.names(near)))} directly, and the set points can bring "
            "that near its limit. It could be exceeded unnoticed."
        )
    if structure.objective.name in structure.unreached:
        objective = labels[structure.objective.name].name
        yield f"A part of {objective} is not measured, so the gain rests on the model there."


def _conditions(problem: Problem, ledger: Ledger) -> Iterator[str]:
    """Yield the notes on disturbances that are far outside their ranges, and on what the campaign has assumed."""
    labels = problem.labels
    for item, value in zip(problem.declaration.structure.disturbances, problem.condition_values):
        if max(item.low - value, value - item.high) > DOUBTFUL * (item.high - item.low):
            label = labels[item.component.name]
            yield (
                f"The disturbance {label.name} is {label.text(value)}, far outside its declared range of "
                f"{label.shown(item.low):g} to {label.text(item.high)}. Check its sensor."
            )
    if undeclared := recorded_conditions(ledger):
        yield f"{listing(labels.names(undeclared))} has changed in the model, but is not declared as a disturbance."
    if waived := ledger.first_told.get("waived"):
        names = listing(labels.names(name for name, _ in waived))
        yield f"The bound of {names} is not kept, since the plant was beyond it in its first run."


def _unused(context: Context, ledger: Ledger) -> Iterator[str]:
    """Yield the notes on recent results, times and samples that the campaign cannot use."""
    recent = context.runs[-RECENT:]
    if trials := [run.trial for run in recent if run.outcome == "told" and not run.usable]:
        yield (
            f"Recorded but not learned from: trial {listing(trials)}. The model has no solution there, or a "
            "disturbance is far outside its range."
        )
    for run in recent[-1:]:
        time = ledger.results.get(run.trial, {}).get("at")
        if doubt := doubt_of_times(recent[:-1], {run.trial: time}, are_past=run.kind == "past"):
            yield doubt.message
    if (pending := ledger.pending_id) is not None and (newest := newest_batch(ledger)):
        waited = newest.last - time_in_numbers(ledger.asked[pending].get("proposed_at", ledger.pending_time))
        if waited > LONGEST_WAIT * ledger.trend["settling"] and not parts_of(context.problem, ledger).held:
            yield f"The plant has not taken the set points of trial {pending}. Until then no limit is watched."
