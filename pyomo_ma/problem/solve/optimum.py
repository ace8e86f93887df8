"""The optimum of the uncorrected model, and whether a step can be computed from a point."""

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
FLOWSHEET = 100  # states. Below this, a plain solve takes no time however it is scaled
INITIALIZED = 10  # Newton iterations. A model that needs more has not been solved by its author


def optimize_model(problem: Evaluator, point: Point) -> Point:
    """The optimum of the uncorrected model with the parameters of `point`, searched from there."""
    none = problem.no_modifiers(point.inputs)
    if searches_first(problem, FOR_OPTIMUM) and (
        found := search(problem, scaled_functions(problem, none), point, point.inputs, math.inf)
    ):
        return found
    solution = solve_full(problem, point.measured(point.outputs), point, None, math.inf)
    if solution.solved:
        return simulated(problem, solution.z)
    # Trace components that rest on their bounds can stall an interior-point solver, and do not trouble the search.
    found = None
    if problem.options["solver"] is None and not problem.options["solver_options"]:
        found = search(problem, scaled_functions(problem, none), point, point.inputs, math.inf)
    if found is None:
        raise SolveError(solution.status)
    return found


@working("finding the model's optimum")
def anchored_at_optimum(problem: Evaluator) -> Evaluator:
    """Return the problem with the model's optimum as its anchor, and with its function scales measured."""
    with suppress(SolveError):
        if (start := _as_initialized(problem)) is not None:
            return _optimize_from(problem, start)
    known = problem.declaration.optimum
    try:
        start = problem.from_guess(known) if known is not None or problem.simulator else None
        if start is None and searches_first(problem, FOR_OPTIMUM):
            with suppress(SolveError):
                start = problem.from_guess()
        if start is None:
            plain = solve_full(problem, problem.guess(), None, None, math.inf)
            start = simulated(problem, plain.z) if plain.solved else problem.from_guess()
        return _optimize_from(problem, start)
    except SolveError as error:
        raise SolveError(
            f"The model's own optimum was not found ({error}). Initialize the model so that a plain solve of it "
            "succeeds, check that its limits can be met, or pass `solver_options`. A campaign can do without it: "
            "give `start=` the plant's present set points, and leave out `directions` and `active_set`."
        ) from error


def _as_initialized(problem: Evaluator) -> Point | None:
    """A flowsheet's own solution. It gives the scales, without which a solve can take a thousand iterations."""
    layout = problem.layout
    is_flowsheet = len(layout.states) > FLOWSHEET and not searches_first(problem, FOR_OPTIMUM)
    if not is_flowsheet or problem.declaration.optimum is not None or problem.options["solver"] is not None:
        return None
    z = layout.model.newton(problem.guess(), iterations=INITIALIZED, within=problem.bounds.physical)
    return point_at(layout, z, problem.bounds)


def _optimize_from(problem: Evaluator, start: Point) -> Evaluator:
    problem = problem.with_anchor(start, always=True)
    for attempt in range(RESCALINGS):
        before = problem.function_scales[0]
        problem = problem.with_function_scales()
        if attempt and problem.function_scales[0] > 0.1 * before:
            break
        problem = problem.with_anchor(optimize_model(problem, problem.anchor), always=True)
    return problem


def require_derivatives(problem: Evaluator, point: Point) -> None:
    """Raise SolveError if no step could be computed from `point`, so that no plant run is spent on it."""
    layout, compiled = problem.layout, problem.layout.compiled
    z = problem.embed(point, problem.no_modifiers(point.inputs))
    jacobian, rows = compiled.jacobian(z), np.concatenate([layout.output_rows, layout.function_rows])
    steep = compiled.jacobian_columns[~np.isfinite(jacobian)]
    if names := [layout.columns[j] for j in np.intersect1d(steep, layout.variables)]:
        raise SolveError(
            f"The model has no finite derivative by {listing(names)} at {_spelled(problem, point)}. Keep roots, "
            "logarithms and divisors away from zero, by a bound or a small offset."
        )
    factor, unknowns = layout.whole.factor(z, jacobian), layout.whole.unknowns
    if factor.growth < 1e14:
        return
    change = factor.null_vector()
    effects = Submatrix(compiled, rows, unknowns).matrix(jacobian)
    size = np.abs(z[unknowns]) + factor.floor
    if (np.abs(effects @ (change * size)) > 1e-6 * (abs(effects) @ size)).any():
        loose = np.intersect1d(unknowns[np.abs(change) > 1e-4 * np.abs(change).max()], layout.states)
        raise SolveError(
            f"The equations do not determine {listing(layout.columns[j] for j in loose)} at "
            f"{_spelled(problem, point)}, although the outputs, cost or limits depend on them. Replace an equation "
            "that follows from the others, or give a stream without flow a small one."
        )


def _spelled(problem: Evaluator, point: Point) -> str:
    return listing(f"{name} = {value:g}" for name, value in zip(problem.inputs, point.inputs))
