"""The ledger's results as a scheme sees them: beside the model's predictions, at today's prices."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from pyomo_ma.campaign.arguments import without_codes
from pyomo_ma.campaign.measurement import Measurement, told
from pyomo_ma.campaign.storage.ledger import Event, Ledger
from pyomo_ma.campaign.times import time_in_numbers
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.problem import Problem
from pyomo_ma.schemes.base import operating_run

EXACT = 1e-9  # of a limit's scale: the plant agrees with the model to rounding


class RunCache:
    """A ledger's runs under one revision of the model, so that an ask does no work on runs that it has seen before.

    Args:
        ledger: The campaign's events, which may grow.
        earlier: The values of the conditions in the runs that do not record them.
    """

    def __init__(self, ledger: Ledger, earlier: Mapping[str, float]) -> None:
        self._ledger = ledger
        self._earlier = earlier
        self._seen = 0  # events
        self._runs: list[Run] = []

    def runs(self, problem: Problem) -> tuple[Run, ...]:
        """Return the finished runs in the order of their trials. `problem` must have the cache's revision."""
        ledger = self._ledger
        new_events = ledger.events[self._seen :]
        changed = {event["trial"] for event in new_events if event["type"] not in ("asked", "constants")}
        for trial in sorted(changed):
            # A withdrawn result leaves nothing behind but the set points.
            event = ledger.results.get(trial) or {"trial": trial, "inputs": ledger.withdrawn[trial]["inputs"]}
            run = run_of(problem, ledger, event, self._earlier)
            place = bisect_left(self._runs, trial, key=attrgetter("trial"))
            is_known = place < len(self._runs) and self._runs[place].trial == trial
            self._runs[place : place + is_known] = [run]
        self._seen = len(ledger.events)
        return tuple(self._runs)


def run_of(problem: Problem, ledger: Ledger, event: Event, earlier: Mapping[str, float]) -> Run:
    """Return the run that a result's event stands for. One that was told under another revision is valued anew.

    `earlier` has the values of the conditions that the event does not record.
    """
    trial = event["trial"]
    defaults = {name: earlier.get(name, value) for name, value in problem.conditions_on_model.items()}
    outcome = "told" if "outputs" in event else event.get("type", "withdrawn")
    doubted = tuple(map(problem.outputs.index, event.get("far", ())))
    has_wild_disturbance = "wild" in event
    duration = event.get("duration", math.nan)
    revalued = outcome == "told" and event["revision"] != problem.revision
    if revalued:
        event = told(problem, trial, Measurement.of(event, defaults))

    def array(key: str, size: int) -> Array:
        return _frozen(event.get(key, [math.nan] * size))

    outputs = _frozen(without_codes(array("outputs", len(problem.outputs))))  # earlier releases stored them
    model_outputs = array("model_outputs", len(problem.outputs))
    values = array("measured_values" if "measured_values" in event else "values", 1 + len(problem.limits))
    model_values = array("model_values", 1 + len(problem.limits))
    by_parameters = array("by_parameters", 0)
    needed = [model_outputs, model_values, by_parameters, *([values] if np.isfinite(outputs).all() else [])]
    mismatch = outputs - model_outputs if problem.on_outputs else _to_modified(problem, values - model_values)
    conditions = defaults | event.get("disturbances", {})
    return Run(
        trial=trial,
        kind=ledger.kind(trial),
        inputs=_frozen(event["inputs"]),
        outputs=outputs,
        values=values,
        mismatch=_frozen(mismatch),
        model_outputs=model_outputs,
        model_values=model_values,
        by_parameters=by_parameters,
        usable=not has_wild_disturbance and all(np.isfinite(part).all() for part in needed),
        conditions=_frozen([conditions[name] for name in problem.conditions]),
        noise=array("noise", len(problem.outputs)),
        notes=ledger.asked.get(trial, {}).get("notes", {}),
        revalued=revalued,
        time=time_in_numbers(event.get("at")),
        outcome=outcome,
        version=ledger.versions.get(trial, ledger.version + 1),
        corrected=outcome != "withdrawn" and trial in ledger.withdrawals,
        doubted=doubted,
        balances=_frozen(event["balances"]) if "balances" in event else None,
        duration=duration,
    )


def _to_modified(problem: Problem, changes: Array) -> Array:
    """Apply `problem.to_modified`, with each NaN kept to its own quantity."""
    unknown = np.isnan(changes)
    is_reached = np.abs(problem.to_modified(np.diag(unknown))).sum(axis=1) > 0
    return np.where(is_reached, np.nan, problem.to_modified(np.where(unknown, 0.0, changes)))


def _frozen(values: object) -> Array:
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def noise_after(
    problem: Problem, runs: Sequence[Run], levels: Sequence[float] | float | None
) -> Array | None:
    """Return the outputs' standard deviations after these runs, or None if they are unknown.

    Args:
        problem: The model, whose outputs stand in for the plant's before the first run.
        runs: The finished runs.
        levels: The campaign's noise: standard deviations, or one fraction of the latest values, for which
            the model's stand in if they are missing or look like gross errors. Without it, the noise
            is what the latest operating run was told with.
    """
    latest = operating_run(runs)
    if levels is None:
        return latest.noise if latest and np.isfinite(latest.noise).all() else None
    if not isinstance(levels, float):
        return np.array(levels)
    if latest is None:
        return levels * np.abs(problem.anchor.outputs)
    is_lacking = np.isnan(latest.outputs) | np.isin(np.arange(len(latest.outputs)), latest.doubted)
    return levels * np.abs(np.where(is_lacking, latest.model_outputs, latest.outputs))


def exact_limits(problem: Problem, runs: Sequence[Run]) -> set[str]:
    """Return the measured inequalities on the inputs alone on which the plant has always agreed with the model."""
    candidates = {constraint.name for constraint in problem.declaration.structure.maybe_exact}
    differences = [run.values - run.model_values for run in runs if run.usable] if candidates else []
    if not differences:
        return set()
    is_inexact = np.fmax.reduce(np.abs(differences))[1:] > EXACT * problem.function_scales[1:]
    return candidates - {limit.name for limit, differs in zip(problem.limits, is_inexact) if differs}


def lacks_values(run: Run) -> bool:
    """Return whether the cost or a limit is unknown because an output was not measured."""
    return run.usable and bool(np.isnan(run.values).any())


def complete_runs(runs: Sequence[Run]) -> list[Run]:
    """Return the runs for a scheme that needs every value. An output that nothing depends on is the model's."""
    # All runs are tested in one go, since every ask does this.
    has_gaps = np.isnan(np.array([run.outputs for run in runs], ndmin=2)).any(axis=1)
    complete = []
    for run, has_gap in zip(runs, has_gaps.tolist()):
        if not (run.usable and has_gap):
            complete.append(run)
        elif not lacks_values(run):
            outputs = np.where(np.isnan(run.outputs), run.model_outputs, run.outputs)
            complete.append(
                replace(run, outputs=_frozen(outputs), mismatch=_frozen(np.nan_to_num(run.mismatch)))
            )
    return complete
