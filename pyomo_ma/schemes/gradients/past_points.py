"""Plant gradients from the runs that have been made anyway (Costello et al., 2016, sections 2.3 and 4.1).

Each estimator works on the mismatch, so that the model's gradient stands wherever the runs say nothing. The
estimate is rebuilt from the runs each time, so that a withdrawn run leaves no trace.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array, null_space
from pyomo_ma.numerics.gradients import broyden_weights, plane_weights, weighted_broyden
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.solve.region import Evaluation
from pyomo_ma.schemes.base import Run, State
from pyomo_ma.schemes.gradients.errors import Scales, differences, intervals, scales_of
from pyomo_ma.schemes.gradients.finite_difference import Estimate, steps_from_noise
from pyomo_ma.validation import listing, require_choice, require_number

Prior = float | Mapping[str, float] | None
# From the steps, the shortest useful length and the scales to the weights, and the scales that they rest on.
Rule = Callable[[Array, float, Scales], tuple[Array, Scales]]


@dataclass(frozen=True, kw_only=True)
class PastPoints:
    """The plane through the operating point and the latest well-placed runs (eq. 2.15).

    Args:
        max_condition: A run is passed over for an older one if it would raise the condition number of the
            runs' directions above this.
        explore: Bend a step that would leave a direction unexplored. Without it the estimate can stall.
    """

    max_condition: float = 20.0
    explore: bool = True

    def __post_init__(self) -> None:
        require_number("max_condition", self.max_condition, 1)
        require_choice("explore", self.explore, True, False)

    def probe(self, problem: Problem, runs: Sequence[Run], center: Run, basis: Array, state: State) -> None:
        return None

    def estimate(
        self, problem: Problem, runs: Sequence[Run], center: Run, basis: Array, state: State
    ) -> Estimate:
        def rule(steps: Array, length: float, scales: Scales) -> tuple[Array, Scales]:
            tangent = problem.region.tangent(center.inputs)
            return plane_weights(steps @ tangent, self.max_condition, 0.3 * length) @ tangent.T, scales

        return _estimate(problem, runs, center, basis, state, rule, self.explore)


@dataclass(frozen=True, kw_only=True)
class Broyden:
    """Each step corrects the gradient in its own direction (eq. 2.16).

    Args:
        explore: Bend a step that would leave a direction unexplored. Without it the estimate can stall.
    """

    explore: bool = True

    def __post_init__(self) -> None:
        require_choice("explore", self.explore, True, False)

    def probe(self, problem: Problem, runs: Sequence[Run], center: Run, basis: Array, state: State) -> None:
        return None

    def estimate(
        self, problem: Problem, runs: Sequence[Run], center: Run, basis: Array, state: State
    ) -> Estimate:
        def rule(steps: Array, length: float, scales: Scales) -> tuple[Array, Scales]:
            return broyden_weights(steps, 0.3 * length), scales

        return _estimate(problem, runs, center, basis, state, rule, self.explore)


@dataclass(frozen=True, kw_only=True)
class WeightedBroyden:
    """Every nearby run corrects the gradient by as much as its noise allows (algorithm 3).

    Args:
        data_radius: Only runs this near count, in scaled inputs. By default all recent runs count, the far
            ones for less.
        prior: The standard deviation of the error in the model's derivatives, by scaled inputs: one number, or
            `{modified name: number}`. By default the model's own slope.
        explore: Bend a step that would leave a direction unexplored. Without it the estimate can stall.
    """

    data_radius: float | None = None
    prior: Prior = None
    explore: bool = True

    def __post_init__(self) -> None:
        require_number("data_radius", self.data_radius, 0, optional=True)
        require_prior(self.prior)
        require_choice("explore", self.explore, True, False)

    def check(self, problem: Problem) -> None:
        check_prior(problem, self.prior)

    def probe(self, problem: Problem, runs: Sequence[Run], center: Run, basis: Array, state: State) -> None:
        return None

    def estimate(
        self, problem: Problem, runs: Sequence[Run], center: Run, basis: Array, state: State
    ) -> Estimate:
        def rule(steps: Array, length: float, scales: Scales) -> tuple[Array, Scales]:
            scales = with_prior(problem, scales, self.prior)
            return weigh(steps, scales, self.data_radius or math.inf)[0], scales

        return _estimate(problem, runs, center, basis, state, rule, self.explore)


def require_prior(prior: Prior) -> None:
    if isinstance(prior, Mapping):
        for name, value in prior.items():
            require_number(f"prior[{name!r}]", value, 0, 1e150)
    else:
        require_number("prior", prior, 0, 1e150, optional=True)


def check_prior(problem: Problem, prior: Prior) -> None:
    modified = problem.named(problem.modified)
    if isinstance(prior, Mapping) and (unknown := [name for name in prior if not modified.meant_by(name)]):
        raise ValueError(f"prior: {listing(unknown)} has no modifier. Choose from {listing(modified.keys)}.")


def with_prior(problem: Problem, scales: Scales, prior: Prior) -> Scales:
    check_prior(problem, prior)
    given = dict.fromkeys(problem.modified, prior)
    if isinstance(prior, Mapping):
        levels = problem.named(problem.modified).changes.read(
            "prior", prior, [0.0] * len(given), optional=True
        )
        given = dict(zip(given, np.nan_to_num(levels).tolist()))
    slope = [given.get(name) or default for name, default in zip(problem.modified, scales.slope)]
    return replace(scales, slope=np.array(slope, dtype=float))


def past_runs(runs: Sequence[Run], center: Run) -> list[Run]:
    """The latest usable runs beside the centre, few enough that a long campaign does not slow down."""
    return [run for run in runs if run.usable and run is not center][-max(50, 4 * len(center.inputs)) :]


def weigh(steps: Array, scales: Scales, radius: float) -> tuple[Array, Array]:
    """Algorithm 3 for each modified quantity: the stacked weights and covariances."""
    near = np.linalg.norm(steps, axis=1, keepdims=True) <= 1.001 * radius  # two full steps may be in line
    found = [
        weighted_broyden(steps * near, *row) for row in zip(scales.slope, scales.noise, scales.curvature)
    ]
    return np.array([weights for weights, _ in found]), np.array([covariance for _, covariance in found])


def slopes_from(problem: Problem, changes: Array, weights: Array) -> Array:
    """In the model's units, from one matrix of weights or from one for each modified quantity."""
    return (changes.T[:, None, :] @ weights)[:, 0] / problem.region.unit


def _estimate(
    problem: Problem, runs: Sequence[Run], center: Run, basis: Array, state: State, rule: Rule, explore: bool
) -> Estimate:
    unit, none = problem.region.unit, problem.no_modifiers(center.inputs)
    if not basis.shape[1]:
        return Estimate(none.first_order)
    last = Modifiers(center.inputs, center.mismatch, np.array(state.get("slopes", none.first_order)))
    in_ranges = np.linalg.norm(basis.T * unit / problem.region.span, axis=1)
    lengths = steps_from_noise(problem, last, basis.T * unit / in_ranges[:, None], False) / in_ranges
    length = min(float(np.median(lengths)), problem.region.radius / 2)

    steps, changes = differences(problem, past_runs(runs, center), center)
    weights, scales = rule(steps, length, scales_of(problem, center, basis, state))
    weights = weights @ basis @ basis.T  # eq. 3.8
    state["slopes"] = slopes = slopes_from(problem, changes, weights)
    estimate = Estimate(slopes, intervals(problem, runs, center, basis, scales, slopes, steps, weights))
    if not explore:
        return estimate
    latest = steps[::-1][: basis.shape[1] - 1] @ basis
    direction, modifiers = basis @ null_space(latest)[:, 0], replace(last, first_order=slopes)
    return replace(estimate, steer=lambda inputs: _bent(problem, modifiers, inputs, direction, length))


def _bent(problem: Problem, modifiers: Modifiers, target: Array, direction: Array, length: float) -> Array:
    """The nearest point to `target` that lies `length` or more from the centre along `direction`.

    With `direction` normal to the latest steps, the runs stay spread enough to give a gradient. The point keeps
    the modified limits, and the side of lower modified cost is taken. If neither side is open, it is `target`.
    """
    region, center = problem.region, modifiers.center
    normal = direction / region.unit
    length = max(length, 0.2 * float(region.distance(target, center)))
    if abs(normal @ (target - center)) >= length:
        return target
    best, lowest = target, math.inf
    with suppress(SolveError):
        point = problem.at(target)
        values, gradients = problem.evaluate(point, modifiers)
        slack, sizes = np.minimum(values[1:], 0.0), problem.function_scales[1:]
        for side in (normal, -normal):

            def evaluate(u: Array, side: Array = side) -> Evaluation:
                away, limits = (u - target) / region.unit, (slack + gradients[1:] @ (u - target)) / sizes
                rows = np.vstack([away / region.unit / length, -side, gradients[1:] / sizes[:, None]])
                return np.append([away @ away / 2 / length, length - side @ (u - center)], limits), rows

            found = region.search(evaluate, target, center, region.radius)
            if found is not None:
                cost = (
                    problem.evaluate(problem.at(found, near=point), modifiers)[0][0]
                    / problem.function_scales[0]
                )
                if cost < lowest - 1e-8:
                    best, lowest = found, cost
    return best
