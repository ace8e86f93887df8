"""What every scheme is given and what it returns."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Protocol

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array, unit_rows
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.status import Status

State = dict[str, Any]
RETREAT = 0.25  # in ranges: a step from a failed start, as long as the default trust region allows
_NO_NOTES = ("trial", "kind", "center", "objective", "feasible", "failed", "measured_change")


@dataclass(frozen=True, eq=False)
class Proposal:
    """The next trial. The campaign moves `inputs` into the bounds and the trust region if need be.

    Attributes:
        inputs: In the order of `problem.inputs`.
        kind: "operate", or "probe" for a run that only serves to measure a gradient.
        center: The run around which the trust region lies. By default the last usable "operate" run.
        radius: A trust region smaller than the declared one.
        modifiers: The correction behind this step, for the block and the history's diagnostics.
        notes: Numbers or text for the history, by column name. They replace diagnostics of the same name.
            Names that the history records itself, such as "kind" or "objective", are refused.
        set_aside: The trials that the scheme takes for wrong readings. None keeps those of the last proposal.
        valid_from: The first trial since the plant last changed. None keeps the last.
        basis: Columns in scaled inputs, for the block's Param of that name.
        null_space: Likewise.
        forced: A new value of a disturbance makes this move necessary, so it may exceed the trust region.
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

    def __post_init__(self) -> None:
        if not isinstance(self.notes, Mapping):
            raise ValueError(f"The notes of a Proposal are a dict {{column: value}}, not {self.notes!r}.")
        if taken := [name for name in _NO_NOTES if name in self.notes]:
            raise ValueError(
                f"The history has a column {taken[0]!r} of its own. Give that note another name."
            )


class Scheme(Protocol):
    """From the runs so far to the next trial. A scheme is a frozen dataclass that holds only its settings.

    It may also have:

    - `check(problem)`, which raises ValueError, before any plant run, if the scheme cannot work on the problem.
    - `review(problem, runs, notes)`, which yields (topic, warning) after each "operate" trial, given its notes.
    - `accepts_missing = True`, if it can learn from runs that lack some outputs.

    A setting with one of the first two names, or a method with other arguments, is the scheme's own affair.
    """

    def propose(
        self, problem: Problem, runs: Sequence[Run], state: State, rng: np.random.Generator
    ) -> Proposal:
        """`state` starts empty and is stored as JSON with each trial; arrays in it come back as lists.

        Any run may be unusable, also one that was usable at the last call, and its inputs may differ from
        those proposed. All randomness must come from `rng`.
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
    by_outputs = problem.to_modified(point.functions(point.outputs).by_offsets)
    return np.linalg.norm(by_outputs * problem.noise, axis=1)


@dataclass(frozen=True)
class Preset:
    """What a `--scheme` name stands for.

    `options` overrule the case's transformation options, and `defaults` fill in where the case has none.
    """

    scheme: Any
    options: Mapping[str, Any] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)
    known_active_set: bool = False


def operating_run(runs: Sequence[Run]) -> Run | None:
    """The last usable run that was not a probe or past data."""
    return next((run for run in reversed(runs) if run.usable and run.kind == "operate"), None)


def runs_since(runs: Sequence[Run], center: Run, kind: str) -> list[Run]:
    """The runs of one kind after `center`."""
    first = len(runs)
    while first and runs[first - 1].trial > center.trial:
        first -= 1
    return [run for run in runs[first:] if run.kind == kind]


def first_trial(problem: Problem, runs: Sequence[Run], rng: np.random.Generator) -> Proposal:
    """The start. After it has failed, steps of one trust region each toward calmer set points.

    A start that the user gave is tried twice, since the plant has presumably run there.
    """
    failed = [run for run in runs if run.kind != "past"]
    if len(failed) <= problem.start_given:
        return Proposal(problem.start, notes={"status": Status.START})
    region, last = problem.region, failed[-1]
    way = ((region.low + region.high) / 2 - last.inputs) / region.span
    with suppress(SolveError):
        raw = problem.corrected(problem.at(last.inputs), np.zeros(len(problem.modified)))
        normals = raw.by_inputs[1:] * region.span
        is_near = raw.values[1:] > -RETREAT * np.linalg.norm(normals, axis=1)
        way = way - unit_rows(normals[is_near]).sum(axis=0)
    # Where the model points nowhere, or has misled before, chance takes a growing part.
    chance = unit_rows(rng.standard_normal((1, len(way))))[0]
    way = way + RETREAT * (len(failed) - problem.start_given - 1 + 1e-3) * chance
    step = RETREAT * region.span * way / np.linalg.norm(way)
    return Proposal(last.inputs + step, center=last, notes={"status": Status.START_FAILED})


def center_or_trial(
    problem: Problem, runs: Sequence[Run], rng: np.random.Generator, radius: float = math.inf
) -> Run | Proposal:
    """The operating point to step from, or the trial that has to come first.

    That is the start, or after a failed step half of it, then a quarter, then the centre again, within `radius`.
    """
    center = operating_run(runs)
    if center is None:
        return first_trial(problem, runs, rng)
    failed = runs_since(runs, center, "operate")
    if not failed:
        return center
    share = 0.5 if len(failed) < 3 else 0.0
    inputs = center.inputs + share * (failed[-1].inputs - center.inputs)
    return Proposal(inputs, center=center, radius=radius, notes={"status": Status.STEP_FAILED})
