"""Dual directional modifier adaptation (Costello et al., 2016, algorithm 4): one plant run per iteration."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array, signed
from pyomo_ma.problem.active_set import free_moves, probing_basis
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.optimality import kkt_report
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.solve.step import Step, solve_step
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.base import Preset, Proposal, Run, State, center_or_trial
from pyomo_ma.schemes.gradients.errors import (
    LARGEST_STEP,
    LagrangianErrors,
    differences,
    intervals,
    lagrangian_errors,
    one_range,
    scales_of,
)
from pyomo_ma.schemes.gradients.past_points import (
    Prior,
    check_prior,
    past_runs,
    require_prior,
    slopes_from,
    weigh,
    with_prior,
)
from pyomo_ma.schemes.modifier.scheme import default_gain, formulated, last_modifiers
from pyomo_ma.validation import require_number

FIRST_STEP = 0.05  # of the range
GROW, SHRINK = 1.5, 0.6
# The shortest step limit, in balanced steps. The error is flat about its minimum, and longer steps gain more.
STRETCH = 1.5
# Beyond cancelling the model's curvature, a full step earns this share of its standard deviation in cost.
OPTIMISM = 0.05


@dataclass(frozen=True, kw_only=True)
class DualModifierAdaptation:
    """Estimate gradients from past runs, and reward steps along the least-known privileged direction.

    Lengths and derivatives are in scaled inputs, like `trust_region`, so no default depends on units. The history
    gains `uncertainty` and `reward` (c, or 0), and its `radius` is the step limit.

    Args:
        gain: K, the filter on the first-order modifiers. By default 0.9, or 0.5 if the campaign has noise.
        step_limit: Delta_max, the longest step; `trust_region` also holds. By default it starts at 0.05 of the
            range, grows to 0.1 while steps pay off, and otherwise shrinks to 1.5 times the length at which the
            errors from noise and from truncation balance.
        data_radius: Delta^r_max. Only runs this near count for the gradient. By default three step limits.
        prior: The root of Sigma_0, the standard deviation of the error in the model's derivatives: one number, or
            `{modified name: number}`. By default the model's own slope.
        tolerance: sigma_TOL. The reward is paid while the standard deviation of the Lagrangian's derivative exceeds
            this in some privileged direction. By default that of a difference over the balanced step.
        reward: c_0 in eq. 4.10, in units of the objective per squared step. It does nothing unless it outweighs
            half the model's curvature. By default it is that half, plus 0.05 times the uncertainty over the step limit.
    """

    gain: float | None = None
    step_limit: float | None = None
    data_radius: float | None = None
    prior: Prior = None
    tolerance: float | None = None
    reward: float | None = None

    def __post_init__(self) -> None:
        require_number("gain", self.gain, 0, 1, optional=True)
        for name in ("step_limit", "reward"):
            require_number(name, getattr(self, name), 0, 1e150, optional=True)
        for name in ("data_radius", "tolerance"):
            require_number(name, getattr(self, name), 0, optional=True)
        require_prior(self.prior)

    def check(self, problem: Problem) -> None:
        """Called by the campaign before any plant run."""
        check_prior(problem, self.prior)

    def propose(
        self, problem: Problem, runs: Sequence[Run], state: State, rng: np.random.Generator
    ) -> Proposal:
        center = center_or_trial(problem, runs, rng, self.step_limit or np.inf)
        if isinstance(center, Proposal):
            return center
        point = problem.at(center.inputs)
        null_space = free_moves(problem, center.inputs)
        basis = probing_basis(problem, null_space)
        old = last_modifiers(problem, center, state)
        # The centre solved the last modified problem, so these are the multipliers of step 1.
        errors = lagrangian_errors(problem, point, old, nearness=1e-4)
        balanced, bend = _balanced_step(problem, errors, basis if basis.shape[1] else np.eye(len(basis)))
        last_limit, limit = self._step_limits(problem, runs, center, balanced, bend, state)

        # Step 3. The estimate covers all directions: the privileged ones only say where to explore.
        scales = with_prior(problem, scales_of(problem, center, basis, state), self.prior)
        steps, changes = differences(problem, past_runs(runs, center), center)
        weights, covariances = weigh(steps, scales, self.data_radius or 3 * max(last_limit, limit))
        slopes = slopes_from(problem, changes, weights)
        notes = intervals(problem, runs, center, basis, scales, slopes, steps, weights)

        # Step 6. The offsets are not filtered, since a limit must be believed as soon as it is measured.
        slopes = old.first_order + (self.gain or default_gain(problem)) * (slopes - old.first_order)
        state["modifiers"] = [center.inputs, center.mismatch, slopes]
        modifiers = formulated(problem, point, Modifiers(center.inputs, center.mismatch, slopes), state)

        # Steps 4 and 5.
        direction, reward = None, 0.0
        if basis.shape[1]:
            effects = errors.weights @ problem.corrected(point, center.mismatch).by_offsets
            direction, deviation = least_known(np.tensordot(effects**2, covariances, 1), basis)
            two_runs = np.hypot(np.sqrt(2) * scales.noise / balanced, scales.curvature * balanced / 2)
            if deviation > (self.tolerance or np.linalg.norm(effects * two_runs)):
                way = direction * problem.region.unit / problem.region.span
                curvature = max(float(way @ errors.hessian @ way), 0.0)
                reward = self.reward or curvature / 2 + OPTIMISM * deviation / limit
            notes.update(uncertainty=deviation, reward=reward)

        # Step 1.
        if direction is not None and reward:
            normal = direction / problem.region.unit
            modifiers = replace(modifiers, curvature=-2 * reward * np.outer(normal, normal))
            step = _from_both_sides(problem, runs, point, modifiers, direction, limit)
        else:
            step = solve_step(problem, modifiers, limit, point)
        plain = replace(modifiers, curvature=None)
        if problem.options["formulation"] == "lagrangian" and step.status == Status.OPTIMAL:
            state["multipliers"] = kkt_report(problem, step.point, plain).multipliers
        change = problem.predicted_change(point, step.point, plain)
        state["last"] = {"center": center.trial, "limit": limit, "predicted": change}
        notes["predicted_change"] = problem.sense * change  # without the reward
        return Proposal(
            step.inputs,
            center=center,
            radius=limit,
            modifiers=modifiers,
            notes={"status": step.status, **notes},
            basis=basis,
            null_space=null_space,
        )

    def _step_limits(
        self, problem: Problem, runs: Sequence[Run], center: Run, balanced: float, bend: float, state: State
    ) -> tuple[float, float]:
        """The limit of the last step, and that of the next."""
        region = problem.region
        if self.step_limit:
            return (min(self.step_limit, region.radius),) * 2
        limit = last = state["last"]["limit"] if "last" in state else FIRST_STEP * one_range(problem)
        origin = next(
            (run for run in reversed(runs) if run.trial == state.get("last", {}).get("center")), None
        )
        if origin is not None and origin.usable and origin is not center:
            change, predicted = center.values[0] - origin.values[0], state["last"]["predicted"]
            full = region.distance(center.inputs, origin.inputs) > 0.9 * last
            # A gain beyond what the curvature takes back shows that the optimum is more than a step away.
            if full and predicted < 0 and change < min(0.5 * predicted, -bend * last**2 / 2):
                limit = GROW * last
            elif change > 0 or not full:
                limit = SHRINK * last
        # A step within one cell of the grid would be rounded away.
        shortest = STRETCH * max(balanced, float(np.linalg.norm(region.resolution / region.unit)))
        return last, min(max(min(limit, LARGEST_STEP * one_range(problem)), shortest), region.radius)


def _balanced_step(problem: Problem, errors: LagrangianErrors, basis: Array) -> tuple[float, float]:
    """Section 5.3, in scaled inputs: the step and curvature of the most curved direction that `basis` spans."""
    in_ranges = basis * problem.region.unit_in_ranges[:, None]
    values, vectors = np.linalg.eigh(in_ranges.T @ errors.hessian @ in_ranges)
    way = in_ranges @ vectors[:, np.argmax(np.abs(values))]
    length = float(np.linalg.norm(way))
    return errors.step(way / length) / length, errors.curvature(way / length) * length**2


def least_known(covariance: Array, basis: Array) -> tuple[Array, float]:
    """The direction in the span of `basis` with the largest variance, and its standard deviation (eq. 4.12)."""
    reduced = basis.T @ covariance @ basis
    tilt = 1 - 1e-3 * np.linspace(0, 1, len(reduced))  # among equals, the more dominant direction
    vector = signed(np.linalg.eigh(reduced * np.outer(tilt, tilt))[1][:, -1:])[:, 0]
    return basis @ vector, float(np.sqrt(abs(vector @ reduced @ vector)))


def _from_both_sides(
    problem: Problem, runs: Sequence[Run], point: Point, modifiers: Modifiers, direction: Array, limit: float
) -> Step:
    """The reward is concave, so there may be a local solution on each side of the centre."""
    region, steps = problem.region, []
    for sign in (1, -1):
        inputs = np.clip(point.inputs + 0.9 * sign * limit * direction * region.unit, region.low, region.high)
        with suppress(SolveError):
            steps.append(solve_step(problem, modifiers, limit, problem.at(inputs, near=point)))
    if not steps:
        return solve_step(problem, modifiers, limit, point)
    failed = np.reshape([run.inputs for run in runs[-50:] if not run.usable], (-1, len(point.inputs)))

    def rank(step: Step, margin: float = 0.0) -> tuple[bool, bool, bool, float]:
        near_failure = bool((region.distance(failed, step.inputs) < 0.5 * limit).any())
        cost = problem.evaluate(step.point, modifiers)[0][0] / problem.function_scales[0]
        return step.status == Status.SOLVE_FAILED, step.status != Status.OPTIMAL, near_failure, cost + margin

    # At the model's optimum the sides are equal, and rounding must not decide.
    return steps[-1] if rank(steps[-1], 1e-8) < rank(steps[0]) else steps[0]


PRESETS = {"dual-dma": Preset(DualModifierAdaptation(), defaults={"directions": "auto"})}
