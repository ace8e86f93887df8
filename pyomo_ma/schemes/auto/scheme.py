"""The default scheme. It learns from every run and has no settings. docs/default.md follows one ask through it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import ClassVar

import numpy as np

from pyomo_ma.estimation.constants import TOLERATED
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.learning import center_of, estimate_plant
from pyomo_ma.estimation.memory import Memory
from pyomo_ma.estimation.run import Run
from pyomo_ma.problem.disturbances import has_changed, is_doubtful
from pyomo_ma.problem.optimality import unmeasured_limits
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.solve.step import MET, Step, warn_infeasible
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.auto import constants
from pyomo_ma.schemes.auto.acquisition import excess_to_leave, nearest_safe, safe_step
from pyomo_ma.schemes.auto.detour import detour
from pyomo_ma.schemes.auto.exploration import Aim, experiment
from pyomo_ma.schemes.auto.record import Record
from pyomo_ma.schemes.auto.subproblem import Subproblem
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
        """Estimate the plant and decide on the next trial. The `state` holds the `Memory` and the `Record`."""
        # A start that the user gave comes first, whatever has been imported.
        if not any(run.usable and (run.kind != "past" or not problem.start_given) for run in runs):
            return first_trial(problem, runs, rng)
        estimate = estimate_plant(Context(problem, tuple(runs), Memory.read(state, runs)))
        estimate.memory.write(state)
        proposal, record = _decide(estimate, Record(**state.get("experiments", {})))
        state["experiments"] = asdict(record)
        return replace(
            proposal,
            set_aside=estimate.memory.set_aside,
            valid_from=estimate.memory.valid_from,
            calibration=estimate.calibration if problem.parameters and problem.on_outputs else None,
        )


def _decide(estimate: PlantEstimate, record: Record) -> tuple[Proposal, Record]:
    """Return a repeat of the centre after a surprise, or else a step, and the experiments' record after it."""
    context, problem, suspect = estimate.context, estimate.problem, estimate.memory.suspect
    center = center_of(context, estimate.memory)
    last = context.runs[-1].trial
    needs_check = suspect and suspect[0] == last and last not in estimate.memory.excused
    if needs_check and not has_changed(problem, center.conditions, center.inputs):
        return Proposal(center.inputs, center=center, notes={"status": Status.CHECKING}), record

    subproblem = Subproblem.around(estimate)
    if is_doubtful(problem, center.conditions):
        # The value may be a failed sensor's, so the plant moves only as far as the limits need if it is right.
        step, subproblem = nearest_safe(subproblem)
        status = Status.CHECKING if step.status == Status.OPTIMAL else step.status
        return _proposal(subproblem, Step(subproblem.on_grid(step.point), status), center), record

    step, subproblem = safe_step(subproblem, excess_to_leave(subproblem, center))
    best = subproblem.on_grid(step.point)
    record = record.settled(subproblem, best)
    if step.status == Status.INFEASIBLE:
        step = Step(_seek_feasibility(subproblem, step.point, best), Status.INFEASIBLE)
    elif step.status == Status.OPTIMAL:
        step, record = _explore_or_hold(subproblem, step.point, best, record)
    else:
        step = replace(step, point=best)
    return _proposal(subproblem, step, center), record


def _proposal(subproblem: Subproblem, step: Step, center: Run) -> Proposal:
    """Return the proposal for a step from the run `center`, with what is expected of it."""
    estimate, problem = subproblem.estimate, subproblem.problem
    here, there = subproblem.at(estimate.center), subproblem.at(step.point)
    notes = {
        "status": step.status,
        "predicted_change": problem.sense * (there.values[0] - here.values[0]),
        "predicted_objective": problem.sense * there.values[0],
        "predicted_change_std": estimate.change_deviation(estimate.center, step.point),
    }
    # A back-off can keep the plant so far from an unmeasured limit that it does not look active.
    is_active = subproblem.limits(step.point)[0] > -constants.ACTIVE * problem.function_scales[1:]
    if unmeasured := unmeasured_limits(problem, is_active):
        notes["unmeasured_limits"] = unmeasured
    return Proposal(
        step.inputs,
        center=center,
        radius=subproblem.radius,
        modifiers=here.modifiers,
        notes=notes,
        forced=step.status == Status.FORCED,
        calibrated=None if problem.calibrated is None else problem,
        checked=step.inputs,
    )


def _explore_or_hold(
    subproblem: Subproblem, optimum: Point, best: Point, record: Record
) -> tuple[Step, Record]:
    """Return an experiment if one pays, no move if nothing is to be gained, and otherwise the `best` safe point.

    That point is the subproblem's `optimum` on the plant's grid. On a coarse one, a detour to a better point comes
    first. An experiment is entered in the record.
    """
    estimate, problem, here = subproblem.estimate, subproblem.problem, subproblem.center
    may_stay = subproblem.is_met(here)
    if may_stay and not subproblem.is_met(best):  # as on a coarse grid
        best = here
    if on_the_way := detour(subproblem, best):
        is_better = subproblem.cost(on_the_way) < subproblem.cost(best)
        return Step(on_the_way, Status.OPTIMAL if is_better else Status.EXPLORING), record
    # Outside a limit, the way back comes before any experiment.
    if (subproblem.at(here).values[1:] <= TOLERATED * problem.limit_scales).all():
        run_before = estimate.context.usable(estimate.memory.window[-2:-1])
        visited = [here, *(problem.at(run.inputs) for run in run_before)]
        progress = min(map(subproblem.cost, visited)) - subproblem.cost(best)
        goal = np.eye(len(problem.function_scales))[0] / problem.function_scales[0]
        aim = Aim(goal, progress, constants.HORIZON * record.trust)
        if found := experiment(subproblem, optimum, best, aim):
            point, gain = found
            if subproblem.cost(point) < subproblem.cost(best):  # the search or the rounding has missed it
                return Step(point, Status.OPTIMAL), record
            record = replace(record, promised=gain, passed_over=best.inputs.tolist())
            return Step(point, Status.EXPLORING), record
    if may_stay and subproblem.cost(here) - subproblem.cost(best) < subproblem.negligible:
        return Step(here, Status.CONVERGED), record
    return Step(best, Status.OPTIMAL), record


def _seek_feasibility(subproblem: Subproblem, nearest: Point, gridded: Point) -> Point:
    """Return an experiment on the excess, since a slope may be wrong, or else the `nearest` point once `gridded`."""
    problem = subproblem.problem
    values = subproblem.scaled(nearest)[0][: len(problem.function_scales)]
    warn_infeasible(problem, values)
    excess = np.append(0.0, np.where(values[1:] > MET, values[1:], 0.0))
    if not excess.any():
        return gridded
    aim = Aim(excess / excess.max() / problem.function_scales, 0.0, constants.HORIZON)
    found = experiment(subproblem, nearest, gridded, aim)
    return found[0] if found else gridded


PRESETS = {"auto": Preset(Auto())}
