"""Warnings that follow from the course of a campaign."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_ma.campaign.explanation import status_of
from pyomo_ma.campaign.storage.ledger import Event, Ledger
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.base import Run, Scheme, optional_method
from pyomo_ma.validation import listing

TOUCHING = 0.02  # of a limit's function scale: any mismatch worth correcting would use up a smaller margin
BEYOND = 3.0  # standard deviations by which an estimate must lie outside its range to be pointed out
OFFSET = 0.005  # in ranges: a gap between the applied and the asked set point that rounding does not explain
OFFSET_RUNS = 4  # runs in a row that must show it on the same side, so that chance is ruled out


def findings(
    scheme: Scheme, problem: Problem, runs: Sequence[Run], ledger: Ledger, asked: Event
) -> Iterator[tuple[str, str]]:
    """Yield (topic, message) for each warning that a trial calls for. A campaign logs each topic once.

    Args:
        scheme: The scheme, whose optional method `review` may add warnings of its own.
        problem: The model under the trial's conditions.
        runs: The runs that the scheme was given.
        ledger: The campaign's events.
        asked: The event of the latest "operate" trial.
    """
    notes = asked["notes"]
    starts_at_optimum = status_of(asked) == Status.START and not (problem.start_given or "moved_for" in notes)
    if starts_at_optimum and (touched := _limits_at_start(problem)):
        yield (
            "start",
            f"The first trial is the model's optimum, which lies on {listing(touched)}. The model is not corrected "
            "yet, so the plant may well exceed that there. On a real plant, give today's set points as `start`.",
        )
    for item in problem.declaration.structure.uncertain:
        name, label = item.component.name, problem.labels[item.component.name]
        mean, deviation = asked.get("parameters", {}).get(name, (item.low, 0.0))
        if not item.low - BEYOND * deviation <= mean <= item.high + BEYOND * deviation:
            yield (
                f"range {name}",
                f"The runs put {label.name} at {label.text(mean, 4)}, outside its declared range of "
                f"{label.shown(item.low):g} to {label.text(item.high)}. Widen the range, or look for another cause "
                "that acts like this parameter.",
            )
    for name in problem.labels.names(_offset_inputs(problem, runs, ledger)):
        yield (
            f"offset {name}",
            f"{name} is applied to one side of what is asked, run after run. Steps are planned for the value asked, "
            "so a limit may be exceeded. Correct the offset in the plant.",
        )
    if review := optional_method(scheme, "review", arguments=3):
        try:
            yield from review(problem, runs, notes)
        except Exception as error:  # the trial is on record, and must reach the user
            yield (
                "review",
                f"The scheme's review raised {type(error).__name__}: {error}. The trial holds all the same.",
            )


def unmeasured_findings(problem: Problem, asked: Event) -> Iterator[tuple[str, str]]:
    """Yield (topic, message) if the trial of an asked event is held back by something that nothing measures."""
    notes = asked["notes"]
    if "model_bounds" in notes:
        yield (
            _without_indices(notes["model_bounds"]),
            f"The step is held back by the bound of {problem.labels.renamed(notes['model_bounds'])}, which is not "
            "measured and so rests on the model, with no back-off. Measure it, or widen the bound if it is no limit of "
            "the plant.",
        )
    if names := notes.get("unmeasured_limits"):
        yield _without_indices(names), _unmeasured(problem, names, is_calibrated="parameters" in asked)


def _without_indices(names: str) -> str:
    """Return a topic for some limits that stays the same when the active one moves along a profile."""
    return ", ".join(sorted(set(re.sub(r"\[[^]]*\]", "", names).split(", "))))


def _unmeasured(problem: Problem, names: str, is_calibrated: bool) -> str:
    """Return the warning for binding limits that nothing measures. `names` has them joined by commas."""
    through = problem.declaration.structure.estimated_through
    parameters = [parameter for name in names.split(", ") for parameter in through.get(name, ())]
    names, parameters = problem.labels.renamed(names), problem.labels.names(parameters)
    if is_calibrated and parameters:
        return (
            f"The plant is held back by {names}, which is not measured. It is kept by the estimate of "
            f"{listing(dict.fromkeys(parameters))}, with a back-off for that estimate's doubt. A measurement would "
            "make it surer, and may allow more."
        )
    return (
        f"The plant is held back by {names}, which is not measured, and the runs give nothing to correct it by. The "
        "plant may be beyond it, or short of it with more to gain. Measure it, or declare in `uncertain` a parameter "
        "that moves both it and an output."
    )


def _limits_at_start(problem: Problem) -> list[str]:
    """Return the text of each limit that the uncorrected model touches or exceeds at the start."""
    point = problem.at(problem.start)
    values = point.values(point.outputs)[1:]
    return [
        problem.labels.renamed(str(limit))
        for limit, value, size in zip(problem.limits, values, problem.function_scales[1:])
        if value > -TOUCHING * size
    ]


def _offset_inputs(problem: Problem, runs: Sequence[Run], ledger: Ledger) -> list[str]:
    """Return the names of the inputs that were applied above what was asked in all the last runs, or below in all."""
    last = [run for run in runs[-OFFSET_RUNS:] if run.trial in ledger.asked]
    if len(last) < OFFSET_RUNS:
        return []
    offsets = np.array([run.inputs - ledger.asked[run.trial]["inputs"] for run in last]) / problem.region.span
    steady = (offsets > OFFSET).all(axis=0) | (offsets < -OFFSET).all(axis=0)
    return np.array(problem.inputs)[steady].tolist()
