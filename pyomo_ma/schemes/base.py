"""The interface between a campaign and a scheme, and the steps that several schemes share."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Protocol

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.calibration import Calibration
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array, unit_rows
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.status import Status

State = dict[str, Any]  # what a scheme remembers from one trial to the next
RETREAT = 0.25  # in ranges: a step from a failed start, as long as the default trust region allows
LEAST_CHANCE = 1e-3  # the random part of the first retreat, which decides where the model points nowhere
MOST_FAILED_STEPS = 3  # after so many failures in a row, halving the step ends and the centre is run again
# The history's own columns, which a scheme's notes must not overwrite.
_NO_NOTES = ("trial", "kind", "center", "objective", "feasible", "failed", "measured_change")


@dataclass(frozen=True, eq=False)
class Proposal:
    """The next trial. The campaign moves `inputs` into the bounds and the trust region if need be.

    Attributes:
        inputs: The set points, in the model's units and in the order of `problem.inputs`.
        kind: "operate", or "probe" for a run that only serves to measure a gradient.
        center: The run around which the trust region lies. By default the last usable "operate" run.
        radius: The radius of a trust region that is smaller than the declared one, in scaled inputs.
        modifiers: The correction behind this step, for the block and the history's diagnostics.
        notes: Numbers or text for the history, by column name. They replace diagnostics of the same name.
            Names that the history records itself, such as "kind" or "objective", are refused.
        set_aside: The trials that the scheme takes for wrong readings. None keeps those of the last proposal.
        valid_from: The first trial since the plant last changed. None keeps that of the last proposal.
        basis: The directions in which the scheme measures the plant's gradient, as columns in scaled inputs. They are
            written to the block's Param of that name. None leaves it as it is.
        null_space: The moves that keep the active set, in the same form and for the Param of that name.
        forced: Whether a new value of a disturbance makes this move necessary, so that it may exceed the declared
            trust region.
        calibrated: The problem at other values of its parameters, if that is the model which the `modifiers` correct.
        calibration: The default scheme's estimate of the parameters, for the record.
        checked: The set points that the default scheme has already checked against the strict limits.
    """

    inputs: Array
    _: KW_ONLY
    kind: str = "operate"
    center: Run | None = None
    radius: float = math.inf
    modifiers: Modifiers | None = None
    notes: Mapping[str, Any] = field(default_factory=dict)
    set_aside: Sequence[int] | None = None
    valid_from: int | None = None
    basis: Array | None = None
    null_space: Array | None = None
    forced: bool = False
    calibrated: Problem | None = None
    calibration: Calibration | None = None
    checked: Array | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.notes, Mapping):
            raise ValueError(f"The notes of a Proposal are a dict {{column: value}}, not {self.notes!r}.")
        if taken := [name for name in _NO_NOTES if name in self.notes]:
            raise ValueError(
                f"The history has a column {taken[0]!r} of its own. Give that note another name."
            )


class Scheme(Protocol):
    """A rule that chooses the next trial from the runs so far. It is a frozen dataclass that holds only its settings.

    It may also have:

    - `check(problem)`, which raises ValueError, before any plant run, if the scheme cannot work on the problem.
    - `review(problem, runs, notes)`, which yields (topic, warning) after each "operate" trial, given its notes.
    - `accepts_missing = True`, if it can learn from runs that lack some outputs.

    The campaign does not call a setting that is named `check` or `review`, or such a method with another number
    of arguments.
    """

    def propose(
        self, problem: Problem, runs: Sequence[Run], state: State, rng: np.random.Generator
    ) -> Proposal:
        """Return the next trial.

        Args:
            problem: The model, under the conditions of the trial that is asked for.
            runs: The finished runs, in the order of their trials. Any run may be unusable, also one that was usable
                at the last call, and its inputs may differ from those proposed.
            state: The scheme's memory, to be changed in place. It starts empty and is stored as JSON with each trial,
                so arrays in it come back as lists.
            rng: The source from which all randomness must come.
        """


def optional_method(scheme: Scheme, name: str, arguments: int) -> Callable[..., Any] | None:
    """Return a scheme's optional method, or None if it has nothing of that name that takes so many arguments."""
    method = getattr(scheme, name, None)
    if method is None or name in getattr(scheme, "__dataclass_fields__", ()):
        return None
    try:
        inspect.signature(method).bind(*[None] * arguments)
    except (TypeError, ValueError):
        return None
    return method


def mismatch_noise(problem: Problem, point: Point) -> Array | None:
    """Return the standard deviation of each mismatch at a point, or None if the noise is unknown."""
    if problem.noise is None or problem.on_outputs:
        return problem.noise
    by_outputs = problem.to_modified(point.uncorrected.by_offsets)
    return np.linalg.norm(by_outputs * problem.noise, axis=1)


@dataclass(frozen=True)
class Preset:
    """What a `--scheme` name stands for: a scheme, and the options of the transformation that go with it.

    Attributes:
        scheme: The scheme with its settings.
        options: Options of the transformation that overrule those of the case.
        defaults: Options that only apply where the case has none.
        known_active_set: Whether the scheme needs the case's `active_set` to be declared in the transformation.
    """

    scheme: Any
    options: Mapping[str, Any] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)
    known_active_set: bool = False


def operating_run(runs: Sequence[Run]) -> Run | None:
    """Return the last usable run that was neither a probe nor imported, or None if there is none."""
    return next((run for run in reversed(runs) if run.usable and run.kind == "operate"), None)


def runs_since(runs: Sequence[Run], center: Run, kind: str) -> list[Run]:
    """Return the runs of one kind, usable or not, that came after `center`. `runs` must be in the order of trials."""
    first = len(runs)
    while first and runs[first - 1].trial > center.trial:
        first -= 1
    return [run for run in runs[first:] if run.kind == kind]


def first_trial(problem: Problem, runs: Sequence[Run], rng: np.random.Generator) -> Proposal:
    """Return the trial to make while no run is usable as an operating point.

    That is the start. One that the user gave is tried twice, since the plant has presumably run there. After that,
    each trial retreats by `RETREAT` from the last: toward the middle of the bounds, and away from the nearby limits.
    """
    failed = [run for run in runs if run.kind != "past"]
    tries_of_start = 2 if problem.start_given else 1
    if len(failed) < tries_of_start:
        return Proposal(problem.start, notes={"status": Status.START})

    region = problem.region
    last = failed[-1]
    direction = ((region.low + region.high) / 2 - last.inputs) / region.span
    with suppress(SolveError):
        uncorrected = problem.corrected(problem.at(last.inputs), np.zeros(len(problem.modified)))
        normals = uncorrected.by_inputs[1:] * region.span
        is_near = uncorrected.values[1:] > -RETREAT * np.linalg.norm(normals, axis=1)
        direction = direction - unit_rows(normals[is_near]).sum(axis=0)
    # Each retreat that has failed shows that the model misleads, so chance takes a growing part.
    failed_retreats = len(failed) - tries_of_start
    chance = unit_rows(rng.standard_normal((1, len(direction))))[0]
    direction = direction + RETREAT * (failed_retreats + LEAST_CHANCE) * chance
    step = RETREAT * region.span * direction / np.linalg.norm(direction)
    return Proposal(last.inputs + step, center=last, notes={"status": Status.START_FAILED})


def center_or_trial(
    problem: Problem, runs: Sequence[Run], rng: np.random.Generator, radius: float = math.inf
) -> Run | Proposal:
    """Return the operating run from which to step, or else the proposal that has to come first.

    While there is no operating run, that is the `first_trial`. After a failed step it is half of that step, then a
    quarter, and then the centre again. `radius` is the trust region for those three, in scaled inputs.
    """
    center = operating_run(runs)
    if center is None:
        return first_trial(problem, runs, rng)
    failed = runs_since(runs, center, "operate")
    if not failed:
        return center
    share = 0.5 if len(failed) < MOST_FAILED_STEPS else 0.0
    inputs = center.inputs + share * (failed[-1].inputs - center.inputs)
    return Proposal(inputs, center=center, radius=radius, notes={"status": Status.STEP_FAILED})
