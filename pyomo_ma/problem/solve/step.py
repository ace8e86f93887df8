"""The step of one iteration: solve the modified problem, or else go toward feasibility.

There are two methods. The *solver* works on the inputs and the states together (full_space.py), and the *search* on
the inputs alone (search.py). The one that is likely to be faster goes first, and the other is the fall-back.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ma.errors import SolveError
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
# A model with fewer inputs counts as having this many, so that a small model always goes to the solver.
FEWEST_INPUTS = 15
# A scaled limit that is exceeded by less than this is met, as far as the searches can tell.
MET = 1e-5
# A search does not begin where a scaled limit is exceeded by more than this. Feasibility is restored first.
CLEARLY_EXCEEDED = 1e-3
# A warning names the scaled limits that are exceeded by more than this. `MET` applies to the norm of them all.
WORTH_NAMING = 1e-6
# Two solutions whose scaled cost and limits differ by less are one.
SAME_ROOT = 1e-3


@dataclass(frozen=True)
class Step:
    """Where the modified problem leads.

    Attributes:
        point: The uncorrected model, solved at the new set points.
        status: Whether they are optimal, or why they are not.
    """

    point: Point
    status: Status

    @property
    def inputs(self) -> Array:
        """The new set points, in the model's units."""
        return self.point.inputs


def scaled_functions(problem: Evaluator, modifiers: Modifiers) -> Callable[[Point], Evaluation]:
    """Return the function that gives a point's modified cost and limits, each divided by its function scale."""

    def evaluate(point: Point) -> Evaluation:
        values, gradients = problem.evaluate(point, modifiers)
        return values / problem.function_scales, gradients / problem.function_scales[:, None]

    return evaluate


def searches_first(problem: Evaluator, states_per_input: int) -> bool:
    """Return whether to try the search, whose cost grows only linearly with the states, before the solver.

    That is so for a model with a simulator, and for one with more than `states_per_input` unless the user has named
    a solver.
    """
    is_large = len(problem.layout.states) > states_per_input * max(len(problem.inputs), FEWEST_INPUTS)
    return bool(problem.simulator) or (is_large and problem.options["solver"] is None)


@dataclass
class _Methods:
    """The two ways to solve one modified problem. Each takes a point to start from, and returns None if it fails.

    Attributes:
        problem: The model.
        modifiers: Its correction.
        radius: The radius of the trust region, in scaled inputs.
        scaled: The problem's `scaled_functions`.
        failure: Why the solver's latest attempt failed. It is None if that succeeded, or if there was none.
    """

    problem: Evaluator
    modifiers: Modifiers
    radius: float
    scaled: Callable[[Point], Evaluation]
    failure: str | None = None

    def by_solver(self, start: Point) -> Point | None:
        """Solve over the inputs and the states. An answer on another root of the model counts as a failure."""
        problem, modifiers = self.problem, self.modifiers
        try:
            solution = solve_full(problem, problem.embed(start, modifiers), start, modifiers, self.radius)
        except SolveError as error:
            self.failure = str(error)
            return None
        if not solution.solved:
            self.failure = solution.status
            return None
        found = simulated(problem, solution.z)
        if not solution.is_on_branch and self._is_on_another_branch(start, found):
            self.failure = "it ended on another root of the model"
            return None
        self.failure = None
        return found

    def by_search(self, start: Point) -> Point | None:
        """Search over the inputs, unless the declared active set has a member that is not a plant limit.

        The search can hold a limit as an equality, but not an input's bound or a constraint on the inputs.
        """
        held = held_limits(self.problem)
        if len(held) != len(self.problem.held):
            return None
        return search(self.problem, self.scaled, start, self.modifiers.center, self.radius, held)

    def _is_on_another_branch(self, start: Point, found: Point) -> bool:
        """Return whether a simulation from `start` to the inputs of `found` gives another cost or other limits.

        An interior-point solver leaves the equations on its way, and may return to them at another root.
        """
        try:
            followed = self.problem.at(found.inputs, found.parameters, start)
            return bool(np.abs(self.scaled(followed)[0] - self.scaled(found)[0]).max() > SAME_ROOT)
        except SolveError:  # no path leads there, so there is no branch to keep to
            return False


def solve_step(problem: Evaluator, modifiers: Modifiers, radius: float, start: Point | None = None) -> Step:
    """Solve the modified problem within a trust region around the modifiers' centre.

    Args:
        problem: The model. Its declared active set is held as equalities.
        modifiers: The correction of the model.
        radius: The radius of the trust region in scaled inputs, which may be infinite.
        start: Where the solve begins, by default at the centre. Its values of the parameters are kept.

    Returns:
        The optimum. If no point meets the limits, it is the one that comes closest, with the status INFEASIBLE. If
        both methods fail, it is the centre, with the status SOLVE_FAILED.
    """
    start = start or problem.at(modifiers.center)
    scaled = scaled_functions(problem, modifiers)
    methods = _Methods(problem, modifiers, radius, scaled)
    if searches_first(problem, FOR_STEP):
        first, second = methods.by_search, methods.by_solver
        must_restore = any(scaled(start)[0][1:] > CLEARLY_EXCEEDED)
    else:
        first, second = methods.by_solver, methods.by_search
        must_restore = False
    if not must_restore and (found := first(start)):
        return Step(found, Status.OPTIMAL)

    nearest = toward_feasibility(problem, scaled, start, modifiers.center, radius, held_limits(problem))
    if nearest.status == Status.INFEASIBLE:
        warn_infeasible(problem, scaled(nearest.point)[0])
        return nearest

    if found := first(nearest.point) or second(nearest.point):
        if problem.options["solver"] is not None and methods.failure is not None:
            logger.warning(
                "The solver %r failed (%s), so SLSQP has taken over. Check it and `solver_options`, or leave out "
                "`solver`.",
                problem.options["solver"],
                methods.failure,
            )
        return Step(found, Status.OPTIMAL)
    logger.warning(
        "The modified problem could not be solved (%s). Holding the last good point.", methods.failure
    )
    return Step(problem.at(modifiers.center, start.parameters, start), Status.SOLVE_FAILED)


def toward_feasibility(
    problem: Evaluator,
    evaluate: Callable[[Point], Evaluation],
    start: Point,
    center: Array,
    radius: float,
    equalities: Sequence[int] = (),
    kept: Sequence[int] = (),
) -> Step:
    """Return the step to the point that violates the limits least. It is the fall-back of every scheme.

    The arguments are those of `restore`. The status is OPTIMAL if the point meets the limits, and otherwise INFEASIBLE.
    """
    nearest, excess = restore(problem, evaluate, start, center, radius, equalities, kept)
    return Step(nearest, Status.INFEASIBLE if excess > MET else Status.OPTIMAL)


def warn_infeasible(problem: Evaluator, values: Array) -> None:
    """Log which limits a step cannot meet, from the scaled cost and limits there; shape (1 + limits,)."""
    unmet = [str(limit) for limit, value in zip(problem.limits, values[1:]) if value > WORTH_NAMING]
    logger.warning(
        "The modified problem is infeasible within the trust region: it cannot meet %s. Stepping toward feasibility.",
        listing(map(problem.labels.renamed, unmet)) or "the active set or the model's own bounds",
    )
