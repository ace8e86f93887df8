"""Optimize over a compiled function with POUNCE, in this process."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pounce

from pyomo_ma.nlp.callbacks import Callbacks
from pyomo_ma.nlp.compiled import Compiled, Submatrix, positions
from pyomo_ma.numerics.arrays import Array

logger = logging.getLogger(__name__)

_ALWAYS = {"print_level": 0, "sb": "yes", "tol": 1e-9, "max_iter": 1000}
# Start where the guess is: it solves the equations, and a push away from the bounds would spoil that.
# From there a solve takes tens of iterations. One that takes hundreds is mostly of an infeasible problem.
_WARM = {
    "nlp_scaling_method": "none",
    "mu_init": 1e-4,
    "bound_push": 1e-8,
    "bound_frac": 1e-8,
    "max_iter": 200,
}
_COLD = {"mu_strategy": "adaptive", "max_iter": 200}
# Ipopt's return codes.
_SOLVED = (0, 1, 6)  # to the tolerance, to an acceptable one, or a feasible point of a square program
_HOPELESS = (2, -1)  # infeasible, or out of iterations


@dataclass(frozen=True)
class Program:
    """Minimise weights . r(z) + d' curvature d / 2 over some columns of z, with some rows bounded.

    d is the distance of the first columns from `center`. `size` is each column's typical change, and
    `row_size` each row's, where NaN asks for the size that the Jacobian implies.
    """

    columns: Array
    lower: Array
    upper: Array
    size: Array
    rows: Array
    row_lower: Array
    row_upper: Array
    row_size: Array | None = None
    weights: Array | None = None
    curvature: Array | None = None
    center: Array | None = None


@dataclass(frozen=True)
class Solution:
    """The end of one solve.

    Attributes:
        z: The values of all columns.
        solved: Whether they are a solution.
        status: The solver's own words for the outcome, for messages alone.
        is_hopeless: Whether it found the program infeasible or ran out of iterations.
        is_on_branch: Whether it stayed near its guess, so that it cannot have reached another root of the model.
    """

    z: Array
    solved: bool
    status: str
    is_hopeless: bool = False
    is_on_branch: bool = False


class ScaledProgram:
    """The solver's callbacks. It sees steps from the guess in units of `size`, whatever the model's units."""

    def __init__(self, compiled: Compiled, program: Program, guess: Array, scaled: bool = True) -> None:
        self._compiled, self.program, self.guess = compiled, program, guess
        self.size = program.size if scaled else np.ones(len(program.columns))
        self._weights = np.zeros(compiled.n_rows) if program.weights is None else program.weights
        self._cost_rows = np.flatnonzero(self._weights)
        self._cost = Submatrix(compiled, self._cost_rows, program.columns)
        self._rows = Submatrix(compiled, program.rows, program.columns)
        self._cache: dict[str, tuple[bytes, Array]] = {}

        self.row_size = np.ones(len(program.rows))
        if scaled:
            entries = np.abs(compiled.jacobian(guess)[self._rows.entries]) * self.size[self._rows.column]
            implied = np.sqrt(np.bincount(self._rows.row, entries**2, len(program.rows)))
            self.row_size = np.where(np.isfinite(implied) & (implied > 0), implied, 1.0)
        if program.row_size is not None:
            self.row_size = np.where(np.isnan(program.row_size), self.row_size, program.row_size)
        self._row_factor = self.size[self._rows.column] / self.row_size[self._rows.row]
        self._cost_factor = self.size[self._cost.column] * self._weights[self._cost_rows][self._cost.row]

        place = positions(program.columns, compiled.n_columns)
        first, second = place[compiled.hessian_first], place[compiled.hessian_second]
        self._hessian_entries = np.flatnonzero((first >= 0) & (second >= 0))
        first, second = first[self._hessian_entries], second[self._hessian_entries]
        self._hessian_factor = self.size[first] * self.size[second]

        self._curvature = np.zeros((0, 0))
        self._shift = np.zeros(0)
        if program.curvature is not None:
            size = self.size[: len(program.curvature)]
            self._curvature = program.curvature * np.outer(size, size)
            self._shift = (guess[program.columns[: len(size)]] - program.center) / size
        self._triangle = np.tril_indices(len(self._shift))
        self._hessian_pattern = (
            np.concatenate([np.maximum(first, second), self._triangle[0]]),
            np.concatenate([np.minimum(first, second), self._triangle[1]]),
        )

    def point(self, step: Array) -> Array:
        z = self.guess.copy()
        z[self.program.columns] += step * self.size
        return z

    def _evaluate(self, what: str, step: Array) -> Array:
        key = step.tobytes()
        if self._cache.get(what, (None,))[0] != key:
            self._cache[what] = key, getattr(self._compiled, what)(self.point(step))
        return self._cache[what][1]

    def objective(self, step: Array) -> float:
        distance = step[: len(self._shift)] + self._shift
        cost = self._evaluate("values", step)[self._cost_rows] @ self._weights[self._cost_rows]
        return float(cost + distance @ self._curvature @ distance / 2)

    def gradient(self, step: Array) -> Array:
        entries = self._evaluate("jacobian", step)[self._cost.entries] * self._cost_factor
        gradient = np.bincount(self._cost.column, entries, len(step)).astype(float)
        gradient[: len(self._shift)] += self._curvature @ (step[: len(self._shift)] + self._shift)
        return gradient

    def constraints(self, step: Array) -> Array:
        return self._evaluate("values", step)[self.program.rows] / self.row_size

    def jacobianstructure(self) -> tuple[Array, Array]:
        return self._rows.row, self._rows.column

    def jacobian(self, step: Array) -> Array:
        return self._evaluate("jacobian", step)[self._rows.entries] * self._row_factor

    def hessianstructure(self) -> tuple[Array, Array]:
        return self._hessian_pattern

    def hessian(self, step: Array, multipliers: Array, cost_factor: float) -> Array:
        weights = self._weights * cost_factor
        weights[self.program.rows] += multipliers / self.row_size
        entries = self._compiled.hessian(self.point(step), weights)[self._hessian_entries]
        return np.concatenate([entries * self._hessian_factor, cost_factor * self._curvature[self._triangle]])

    def limits(self) -> tuple[Array, Array, Array, Array]:
        """The scaled bounds: lower and upper on the steps, then on the rows."""
        program, guess = self.program, self.guess[self.program.columns]
        steps = (program.lower - guess) / self.size, (program.upper - guess) / self.size
        return *steps, program.row_lower / self.row_size, program.row_upper / self.row_size

    def problem(self, options: Mapping[str, Any], callbacks: Any) -> Any:
        lb, ub, cl, cu = (np.clip(bound, -1e20, 1e20) for bound in self.limits())
        problem = pounce.Problem(n=len(lb), m=len(cl), problem_obj=callbacks, lb=lb, ub=ub, cl=cl, cu=cu)
        for name, value in {**_ALWAYS, **options}.items():
            try:
                problem.add_option(name, value)
            except (ValueError, TypeError, RuntimeError) as error:
                raise ValueError(f"solver_options: {name}={value!r} is not accepted: {error}") from error
        return problem


def solve_once(view: ScaledProgram, options: Mapping[str, Any]) -> tuple[Solution, Any]:
    """One solve, and the solver's session with its factorization."""
    callbacks = Callbacks(view)
    problem = view.problem(options, callbacks)
    session = pounce.Solver(problem)
    try:
        with callbacks.interruptible():
            step, info = session.solve(x0=np.zeros(problem.n))
    except RuntimeError as error:
        if "OPTION_INVALID" not in str(error):
            raise
        reason = str(error).rpartition("Exception message:")[2].strip()
        raise ValueError(f"solver_options: {reason} The bundled solver takes Ipopt's options.") from error
    z = view.point(np.asarray(step))
    status = str(info["status_msg"]).replace("_", " ").lower()
    solved = info["status"] in _SOLVED and bool(np.isfinite(z).all())
    return Solution(z, solved, status, is_hopeless=info["status"] in _HOPELESS), session


def minimize(
    compiled: Compiled,
    program: Program,
    guess: Array,
    options: Mapping[str, Any] | None = None,
    warm: bool = True,
) -> Solution:
    """Solve from `guess`: warm at first, then cold, then with the solver's defaults in the model's own units.

    With `warm=False`, for a guess that does not solve the equations, only the last is tried.
    """
    attempts: list[tuple[bool, Mapping[str, Any]]] = [(True, _WARM), (True, _COLD), (False, {})]
    hopeless = 0
    for scaled, attempt in attempts if warm else attempts[-1:]:
        solution, _ = solve_once(
            ScaledProgram(compiled, program, guess, scaled), {**attempt, **(options or {})}
        )
        hopeless += solution.is_hopeless
        if solution.solved or hopeless == 2:
            break
        logger.debug("A solve ended with: %s", solution.status)
    return solution
