"""The default scheme. It learns from every run and has no settings. docs/default.md follows one ask through it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pyomo_ma.estimation.constants import TOLERATED
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.learning import center_of, estimate_plant
from pyomo_ma.estimation.memory import Memory
from pyomo_ma.estimation.run import Run
from pyomo_ma.problem.optimality import unmeasured_limits
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.solve.step import Step, warn_infeasible
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.auto.acquisition import Subproblem, safe_step
from pyomo_ma.schemes.auto.constants import ACTIVE
from pyomo_ma.schemes.auto.exploration import experiment
from pyomo_ma.schemes.auto.radius import trust_radius
from pyomo_ma.schemes.base import Preset, Proposal, State, first_trial


@dataclass(frozen=True)
class Auto:
    """Correct the model with a Bayesian estimate of the mismatch, and step where that promises most.

    It learns how the mismatch depends on the inputs, the disturbances and time. It has no settings.
    """

    accepts_missing: ClassVar[bool] = True

    def check(self, problem: Problem) -> None:
        """Accept any problem. A scheme that extends or wraps this one may call it from its own `check`."""

    def propose(
        self, problem: Problem, runs: Sequence[Run], state: State, rng: np.random.Generator
    ) -> Proposal:
        """Estimate the plant and decide on the next trial. The `state` is the estimate's `Memory`."""
        # A start that the user gave comes first, whatever has been imported.
        if not any(run.usable and (run.kind != "past" or not problem.start_given) for run in runs):
            return first_trial(problem, runs, rng)
        estimate = estimate_plant(Context(problem, tuple(runs), Memory.read(state, runs)))
        estimate.memory.write(state)
        return replace(
            _decide(estimate),
            set_aside=estimate.memory.set_aside,
            valid_from=estimate.memory.valid_from,
            calibration=estimate.calibration if problem.parameters and problem.on_outputs else None,
        )


def _decide(estimate: PlantEstimate) -> Proposal:
    """Return a repeat of the centre after a surprise, and otherwise a step with what is expected of it."""
    context, problem, suspect = estimate.context, estimate.problem, estimate.memory.suspect
    center = center_of(context, estimate.memory)
    is_disturbed = not np.array_equal(center.conditions, problem.condition_values)
    last = context.runs[-1].trial
    needs_check = suspect and suspect[0] == last and last not in estimate.memory.excused
    if needs_check and not is_disturbed:
        return Proposal(center.inputs, center=center, notes={"status": Status.CHECKING})

    step, subproblem = safe_step(Subproblem.around(estimate, trust_radius(estimate, center)), is_disturbed)
    if step.status == Status.INFEASIBLE:
        step = _seek_feasibility(subproblem, step.point)
    elif step.status == Status.OPTIMAL:
        step = _explore_or_hold(subproblem, step.point)

    here, there = subproblem.at(estimate.center), subproblem.at(step.point)
    notes = {
        "status": step.status,
        "predicted_change": problem.sense * (there.values[0] - here.values[0]),
        "predicted_objective": problem.sense * there.values[0],
        "predicted_change_std": estimate.change_deviation(estimate.center, step.point),
    }
    # A back-off can keep the plant so far from an unmeasured limit that it does not look active.
    if unmeasured := unmeasured_limits(problem, subproblem.scaled(step.point)[0][1:] > -ACTIVE):
        notes["unmeasured_limits"] = unmeasured
    return Proposal(
        step.inputs,
        center=center,
        radius=subproblem.radius,
        modifiers=here.modifiers,
        notes=notes,
        forced=step.status == Status.FORCED,
        calibrated=None if problem.calibrated is None else problem,
    )


def _explore_or_hold(subproblem: Subproblem, best: Point) -> Step:
    """Return an experiment if one pays, no move if nothing is to be gained, and otherwise the `best` safe point."""
    estimate, problem, here = subproblem.estimate, subproblem.problem, subproblem.center

    def cost(point: Point) -> float:
        return subproblem.scaled(point)[0][0]

    # Outside a limit, the way back comes before any experiment.
    if (subproblem.at(here).values[1:] <= TOLERATED * problem.limit_scales).all():
        run_before = estimate.context.usable(estimate.memory.window[-2:-1])
        visited = [here, *(problem.at(run.inputs) for run in run_before)]
        progress = min(map(cost, visited)) - cost(best)
        goal = np.eye(len(problem.function_scales))[0] / problem.function_scales[0]
        if chosen := experiment(subproblem, best, goal, progress):
            return Step(chosen, Status.EXPLORING)
    if subproblem.is_met(here) and cost(here) - cost(best) < subproblem.negligible:
        return Step(here, Status.CONVERGED)
    return Step(best, Status.OPTIMAL)


def _seek_feasibility(subproblem: Subproblem, nearest: Point) -> Step:
    """Return the point `nearest` to the limits, or an experiment on their excess, since a slope may be wrong."""
    problem = subproblem.problem
    values = subproblem.scaled(nearest)[0]
    warn_infeasible(problem, values)
    excess = np.append(0.0, np.maximum(values[1:], 0.0))
    if not excess.any():
        return Step(nearest, Status.INFEASIBLE)
    goal = excess / excess.max() / problem.function_scales
    return Step(experiment(subproblem, nearest, goal) or nearest, Status.INFEASIBLE)


PRESETS = {"auto": Preset(Auto())}
