"""Find the optimum of the uncorrected model, and check that a step can be computed from a point."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.logs import working
from pyomo_ma.nlp.compiled import Submatrix
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.point import Point, point_at
from pyomo_ma.problem.solve.full_space import simulated, solve_full
from pyomo_ma.problem.solve.search import search
from pyomo_ma.problem.solve.step import scaled_functions, searches_first
from pyomo_ma.validation import listing

# States per input above which the search over the inputs finds the optimum faster than the solver.
FOR_OPTIMUM = 130
# The sizes at a poor guess can be far from those at the optimum, so the solve is repeated with new ones.
RESCALINGS = 3
# Unless the cost's scale falls to this share of what it was, the last solve was scaled well.
SCALE_HOLDS = 0.1
FLOWSHEET = 100  # states. Below this, a plain solve takes no time however it is scaled
INITIALIZED = 10  # Newton iterations. A model that needs more has not been solved by its author
SINGULAR_GROWTH = 1e14  # of the scaled Jacobian's inverse. From here on it is singular to working precision
NO_EFFECT = 1e-6  # of a function's terms: an undetermined change of the states that moves it less is harmless
INVOLVED = 1e-4  # of the largest entry of a null vector: a state with a larger one is named as undetermined


def optimize_model(problem: Evaluator, point: Point) -> Point:
    """Return the optimum of the uncorrected model, starting from `point` and keeping its values of the parameters.

    There is no trust region, and the declared active set is not held. Raises SolveError if no optimum is found.
    """
    uncorrected = scaled_functions(problem, problem.no_modifiers(point.inputs))

    def by_search() -> Point | None:
        return search(problem, uncorrected, point, point.inputs, math.inf)

    if searches_first(problem, FOR_OPTIMUM) and (found := by_search()):
        return found
    solution = solve_full(problem, point.measured(point.outputs), point, None, math.inf)
    if solution.solved:
        return simulated(problem, solution.z)
    # Trace components that rest on their bounds can stall an interior-point solver, and do not trouble the search.
    has_default_solver = problem.options["solver"] is None and not problem.options["solver_options"]
    if has_default_solver and (found := by_search()):
        return found
    raise SolveError(solution.status)


@working("finding the model's optimum")
def anchored_at_optimum(problem: Evaluator) -> Evaluator:
    """Return the problem with the model's optimum as its anchor, and with its function scales measured."""
    with suppress(SolveError):
        if (start := _as_initialized(problem)) is not None:
            return _optimize_from(problem, start)
    try:
        return _optimize_from(problem, _first_solution(problem))
    except SolveError as error:
        raise SolveError(
            f"The model's own optimum was not found ({error}). Initialize the model so that a plain solve of it "
            "succeeds, check that its limits can be met, or pass `solver_options`. A campaign can do without it: "
            "give `start=` the plant's present set points, and leave out `directions` and `active_set`."
        ) from error


def _first_solution(problem: Evaluator) -> Point:
    """Return a solution of the model from which to look for its optimum, by the cheapest way that applies."""
    known_optimum = problem.declaration.optimum
    if known_optimum is not None or problem.simulator:
        return problem.from_guess(known_optimum)
    if searches_first(problem, FOR_OPTIMUM):
        with suppress(SolveError):
            return problem.from_guess()
    plain = solve_full(problem, problem.guess(), None, None, math.inf)
    return simulated(problem, plain.z) if plain.solved else problem.from_guess()


def _as_initialized(problem: Evaluator) -> Point | None:
    """Return the solution that a flowsheet was initialized to, or None if the model does not need that start.

    The solution gives the scales, without which the bundled solver can take a thousand iterations on a flowsheet.
    Raises SolveError if the model's values are not near a solution.
    """
    layout = problem.layout
    is_flowsheet = len(layout.states) > FLOWSHEET and not searches_first(problem, FOR_OPTIMUM)
    if not is_flowsheet or problem.declaration.optimum is not None or problem.options["solver"] is not None:
        return None
    z = layout.model.newton(problem.guess(), iterations=INITIALIZED, within=problem.bounds.physical)
    return point_at(layout, z, problem.bounds)


def _optimize_from(problem: Evaluator, start: Point) -> Evaluator:
    """Return the problem anchored at its optimum, after measuring the scales and optimizing in turn from `start`."""
    problem = problem.with_anchor(start, always=True)
    for attempt in range(RESCALINGS):
        before = problem.function_scales[0]
        problem = problem.with_function_scales()
        if attempt and problem.function_scales[0] > SCALE_HOLDS * before:
            break
        problem = problem.with_anchor(optimize_model(problem, problem.anchor), always=True)
    return problem


def require_derivatives(problem: Evaluator, point: Point) -> None:
    """Raise SolveError if no step could be computed from `point`, so that no plant run is spent on it.

    That is so if a derivative is not finite, or if the equations leave states undetermined on which an output, the
    cost or a limit depends. Other undetermined states, such as the composition of a stream without flow, are harmless.
    """
    layout = problem.layout
    compiled = layout.compiled
    z = problem.embed(point, problem.no_modifiers(point.inputs))
    jacobian = compiled.jacobian(z)
    steep = compiled.jacobian_columns[~np.isfinite(jacobian)]
    if names := [layout.columns[j] for j in np.intersect1d(steep, layout.variables)]:
        raise SolveError(
            f"The model has no finite derivative by {listing(names)} at {_spelled(problem, point)}. Keep roots, "
            "logarithms and divisors away from zero, by a bound or a small offset."
        )

    factor = layout.whole.factor(z, jacobian)
    if factor.growth < SINGULAR_GROWTH:
        return
    unknowns = layout.whole.unknowns
    change = factor.null_vector()  # relative to each unknown's size
    size = np.abs(z[unknowns]) + factor.floor
    rows = np.concatenate([layout.output_rows, layout.function_rows])
    effects = Submatrix(compiled, rows, unknowns).matrix(jacobian)
    if (np.abs(effects @ (change * size)) > NO_EFFECT * (abs(effects) @ size)).any():
        loose = np.intersect1d(unknowns[np.abs(change) > INVOLVED * np.abs(change).max()], layout.states)
        raise SolveError(
            f"The equations do not determine {listing(layout.columns[j] for j in loose)} at "
            f"{_spelled(problem, point)}, although the outputs, cost or limits depend on them. Replace an equation "
            "that follows from the others, or give a stream without flow a small one."
        )


def _spelled(problem: Evaluator, point: Point) -> str:
    """Return a point's inputs as text for a message."""
    labels = problem.named(problem.inputs).labels
    return listing(f"{label.name} = {label.text(value)}" for label, value in zip(labels, point.inputs))
