"""The step of one iteration: solve the modified problem, or else go toward feasibility."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.nlp.program import Solution
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.active_set import held_limits
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.full_space import simulated, solve_full
from pyomo_ma.problem.solve.region import Evaluation
from pyomo_ma.problem.solve.search import restore, search
from pyomo_ma.problem.status import Status
from pyomo_ma.validation import listing

logger = logging.getLogger(__name__)

# States per input above which the search is faster than the solver. A step is short, and the search is
# much the quicker at telling that the limits cannot be met.
FOR_STEP = 15
# A scaled limit that is exceeded by less than this is met, as far as the searches can tell.
MET = 1e-5
# Two solutions whose scaled cost and limits differ by less are one.
SAME_ROOT = 1e-3


@dataclass(frozen=True)
class Step:
    """Where the modified problem leads. `point` is the uncorrected model there."""

    point: Point
    status: Status

    @property
    def inputs(self) -> Array:
        return self.point.inputs


def scaled_functions(problem: Evaluator, modifiers: Modifiers) -> Callable[[Point], Evaluation]:
    def evaluate(point: Point) -> Evaluation:
        values, gradients = problem.evaluate(point, modifiers)
        return values / problem.function_scales, gradients / problem.function_scales[:, None]

    return evaluate


def searches_first(problem: Evaluator, states_per_input: int) -> bool:
    """Whether to search over the inputs alone, at a cost that grows only linearly with the states."""
    large = len(problem.layout.states) > states_per_input * max(len(problem.inputs), 15)
    return bool(problem.simulator) or (large and problem.options["solver"] is None)


def solve_step(problem: Evaluator, modifiers: Modifiers, radius: float, start: Point | None = None) -> Step:
    """Solve the modified problem within `radius` of the modifiers' centre.

    The search begins at `start`, whose parameters it keeps; by default at the centre. If no point meets the
    limits, the step is the one that comes closest. If the solver fails, it is the centre itself.
    """
    start, held = start or problem.at(modifiers.center), held_limits(problem)
    scaled = scaled_functions(problem, modifiers)
    cause = None  # of the solver's last failure

    def by_solver(point: Point) -> Point | None:
        nonlocal cause
        try:
            solution = solve_full(problem, problem.embed(point, modifiers), point, modifiers, radius)
        except SolveError as error:
            solution = Solution(point.z, False, str(error))
        cause = solution.status
        if not solution.solved:
            return None
        found = simulated(problem, solution.z)
        if not solution.is_on_branch and _is_on_another_branch(problem, scaled, point, found):
            cause = "it ended on another root of the model"
            return None
        cause = None
        return found

    def by_search(point: Point) -> Point | None:
        """It can hold limits, but not the rest of an active set."""
        can_hold = len(held) == len(problem.held)
        return search(problem, scaled, point, modifiers.center, radius, held) if can_hold else None

    searches = searches_first(problem, FOR_STEP)
    first, second = (by_search, by_solver) if searches else (by_solver, by_search)
    if not (searches and (scaled(start)[0][1:] > 1e-3).any()) and (found := first(start)):
        return Step(found, Status.OPTIMAL)
    nearest = toward_feasibility(problem, scaled, start, modifiers.center, radius, held)
    if nearest.status == Status.INFEASIBLE:
        warn_infeasible(problem, scaled(nearest.point)[0])
        return nearest
    if found := first(nearest.point) or second(nearest.point):
        if problem.options["solver"] is not None and cause is not None:
            warn_replaced(problem, cause)
        return Step(found, Status.OPTIMAL)
    logger.warning("The modified problem could not be solved (%s). Holding the last good point.", cause)
    return Step(problem.at(modifiers.center, start.parameters, start), Status.SOLVE_FAILED)


def _is_on_another_branch(
    problem: Evaluator, scaled: Callable[[Point], Evaluation], start: Point, found: Point
) -> bool:
    """An interior-point solver leaves the equations on its way, and may return to them at another root."""
    try:
        followed = problem.at(found.inputs, found.parameters, start)
        return bool(np.abs(scaled(followed)[0] - scaled(found)[0]).max() > SAME_ROOT)
    except SolveError:  # no path leads there, so there is no branch to keep to
        return False


def toward_feasibility(
    problem: Evaluator,
    evaluate: Callable[[Point], Evaluation],
    start: Point,
    center: Array,
    radius: float,
    equalities: Sequence[int] = (),
) -> Step:
    """The fall-back of every scheme: the point of least violation. It is Status.OPTIMAL if that meets the limits."""
    nearest, excess = restore(problem, evaluate, start, center, radius, equalities)
    return Step(nearest, Status.INFEASIBLE if excess > MET else Status.OPTIMAL)


def warn_replaced(problem: Evaluator, cause: str) -> None:
    logger.warning(
        "The solver %r failed (%s), so SLSQP has taken over. Check it and `solver_options`, or leave out `solver`.",
        *(problem.options["solver"], cause),
    )


def warn_infeasible(problem: Evaluator, values: Array) -> None:
    unmet = [str(limit) for limit, value in zip(problem.limits, values[1:]) if value > 1e-6]
    logger.warning(
        "The modified problem is infeasible within the trust region: it cannot meet %s. Stepping toward feasibility.",
        listing(unmet) or "the active set or the model's own bounds",
    )
