"""Plant gradients from probes around the operating point."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Protocol

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.numerics.gradients import fit_differences
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.problem import Problem
from pyomo_ma.schemes.base import Run, State, runs_since
from pyomo_ma.schemes.gradients.errors import (
    LARGEST_STEP,
    SMALLEST_STEP,
    differences,
    intervals,
    is_noisy,
    lagrangian_errors,
    scales_of,
)
from pyomo_ma.validation import listing, require_choice, require_number

logger = logging.getLogger(__name__)

# A share of a probe's length. With more, the probes of two directions could round to the same move.
ROUNDING_ERROR = 0.25
MOST_GRID_STEPS = 4  # that a probe is stretched to for the sake of its direction
UNMOVED = 0.01  # of the move that was asked
LONGER = 4.0  # a probe that did not move is repeated so many times as long
LONGEST_RETRY = 0.3  # in ranges. An input that ignores such a move is stuck


@dataclass(frozen=True)
class Estimate:
    """What an estimator found.

    Attributes:
        slopes: The mismatch's gradient in the model's units, one row per modified quantity.
        notes: For the history.
        steer: Applied to the next operating point, by estimators that need it to explore.
    """

    slopes: Array
    notes: Mapping[str, Any] = field(default_factory=dict)
    steer: Callable[[Array], Array] = np.asarray


class GradientEstimator(Protocol):
    """`basis` holds the directions in scaled inputs. `state` is the estimator's own, and lasts the campaign."""

    def probe(
        self, problem: Problem, runs: Sequence[Run], center: Run, basis: Array, state: State
    ) -> Array | None:
        """The inputs of the next probe around `center`, or None when no more is needed."""

    def estimate(
        self, problem: Problem, runs: Sequence[Run], center: Run, basis: Array, state: State
    ) -> Estimate:
        """Called once per operating point, after its probes."""


@dataclass(frozen=True)
class FiniteDifference:
    """One probe along each direction, or two for central differences.

    Args:
        step: A fraction of the inputs' ranges. By default it balances the campaign's `noise` against the
            model's curvature, and is 0.001 where no noise is given. It is never less than the inputs' `resolution`.
        method: "forward" or "central".
    """

    step: float | None = None
    _: KW_ONLY
    method: str = "forward"

    def __post_init__(self) -> None:
        require_number("step", self.step, 0, 1, optional=True)
        require_choice("method", self.method, "forward", "central")

    def probe(
        self, problem: Problem, runs: Sequence[Run], center: Run, basis: Array, state: State
    ) -> Array | None:
        last = runs_since(runs, center, "probe")[-1:]
        if state.get("center") != center.trial:
            state.update(center=center.trial, queue=self._plan(problem, center, basis, state), reserve=None)
        elif state["reserve"] and not all(run.usable for run in last):
            state["queue"].insert(0, [state["reserve"], None])
        elif last and (longer := _after_rounding(problem, center, last[0], state)) is not None:
            state["queue"].insert(0, [longer.tolist(), None])
        if not state["queue"]:
            return None
        inputs, state["reserve"] = state["queue"].pop(0)
        state["asked"] = inputs
        return np.array(inputs)

    def estimate(
        self, problem: Problem, runs: Sequence[Run], center: Run, basis: Array, state: State
    ) -> Estimate:
        probes = [run for run in runs_since(runs, center, "probe") if run.usable]
        steps, changes = differences(problem, probes, center)
        weights = np.zeros(steps.shape)
        if probes:
            lengths = np.linalg.norm(steps, axis=1)
            lengths[lengths == 0] = np.inf
            weights = fit_differences(steps / lengths[:, None], np.diag(1 / lengths), basis.shape[1])
        state["slopes"] = slopes = changes.T @ weights / problem.region.unit
        if not (is_noisy(problem) and probes):
            return Estimate(slopes)
        scales = scales_of(problem, center, basis, state)
        return Estimate(slopes, intervals(problem, runs, center, basis, scales, slopes, steps, weights))

    def _plan(self, problem: Problem, center: Run, basis: Array, state: State) -> list[list[Any]]:
        """Each probe's inputs, with those of the opposite probe to fall back on if it fails."""
        if not basis.shape[1]:
            return []
        region, central = problem.region, self.method == "central"
        slopes = np.array(state.get("slopes", problem.no_modifiers(center.inputs).first_order))
        modifiers = Modifiers(center.inputs, center.mismatch, slopes)
        directions = basis.T * region.unit
        directions /= np.linalg.norm(directions / region.span, axis=1, keepdims=True)
        lengths = self.step or steps_from_noise(problem, modifiers, directions, central)
        gradients = np.zeros((0, len(center.inputs)))
        if problem.limits and not central:
            gradients = problem.evaluate(problem.at(center.inputs), modifiers)[1][1:]

        def risk(inputs: Array) -> float:
            excess = center.values[1:] + gradients @ (inputs - center.inputs)
            return float(np.max(np.maximum(excess, 0.0) / problem.function_scales[1:], initial=0.0))

        plan: list[list[Any]] = []
        grid = np.maximum(region.resolution, state.get("least_move", 0.0))
        for step in directions * np.reshape(lengths, (-1, 1)):
            sides = _open_sides(problem, center.inputs, _long_enough(step, grid))
            if central:
                plan += [[side.tolist(), None] for side in sides]
            elif sides:
                if len(sides) == 2 and risk(sides[1]) < risk(sides[0]) - 1e-6:
                    sides.reverse()
                plan.append([sides[0].tolist(), sides[1].tolist() if sides[1:] else None])
        return plan


def _long_enough(step: Array, grid: Array) -> Array:
    """`step`, lengthened until rounding to the `grid` leaves its direction much as it is."""
    gridded = grid > 0
    counts = np.abs(step[gridded]) / grid[gridded]
    if not counts.max(initial=0.0) > 0:
        return step
    for whole in range(1, MOST_GRID_STEPS + 1):  # of the input that moves most
        factor = max(1.0, whole / counts.max())
        stretched = factor * counts
        if np.linalg.norm(stretched - np.round(stretched)) <= ROUNDING_ERROR * np.linalg.norm(stretched):
            break
    return factor * step


def _after_rounding(problem: Problem, center: Run, probe: Run, state: State) -> Array | None:
    """A longer probe, if the plant has rounded this one back to its centre. It would read as a slope of zero."""
    region = problem.region
    asked = np.array(state.get("asked", probe.inputs)) - center.inputs
    length = np.linalg.norm(asked / region.span)
    if not probe.usable or np.linalg.norm((probe.inputs - center.inputs) / region.span) >= UNMOVED * length:
        return None
    moved = np.abs(asked / region.span) >= UNMOVED * length
    longer = LONGER * asked
    can_grow = LONGER * length <= LONGEST_RETRY
    logger.warning(
        "Trial %d was to move %s, but was applied at its centre, so it shows no slope. %s If the plant rounds its "
        "set points, give the transformation resolution={input: step}.",
        probe.trial,
        listing(problem.labels.names(np.array(problem.inputs)[moved].tolist())),
        "It is repeated with a longer step." if can_grow else "The model's own slope is used.",
    )
    if not can_grow:
        return None
    state["least_move"] = np.maximum(state.get("least_move", 0.0), np.abs(longer) * moved).tolist()
    sides = _open_sides(problem, center.inputs, longer)
    is_longer = sides and region.distance(sides[0], center.inputs) > 2 * region.distance(asked, 0 * asked)
    return sides[0] if is_longer else None


def _open_sides(problem: Problem, center: Array, step: Array) -> list[Array]:
    """The admissible probes at +step and -step, without one that the bounds cut much shorter than the other."""
    region = problem.region
    found = [region.project(center + sign * step, center, region.radius) for sign in (1, -1)]
    scaled = step / region.unit
    reach = [
        0.0 if u is None else abs((u - center) / region.unit @ scaled) / (scaled @ scaled) for u in found
    ]
    return [u for u, share in zip(found, reach) if u is not None and share > max(0.9 * max(reach), 1e-3)]


def steps_from_noise(problem: Problem, modifiers: Modifiers, directions: Array, central: bool) -> Array:
    """For each direction (a row, one range long) the step that measures the Lagrangian's slope best.

    This is the analysis of Costello et al. (2016), section 5.3.
    """
    steps = np.full(len(directions), SMALLEST_STEP)
    if not is_noisy(problem):
        return steps
    with suppress(SolveError):
        errors = lagrangian_errors(problem, problem.at(modifiers.center), modifiers, LARGEST_STEP)
        steps = np.array([errors.step(way, central) for way in directions / problem.region.span])
    return steps
