"""Drive SciPy's SLSQP over a box of inputs, for a function that is costly and may fail to evaluate."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array

FEASIBLE = 1e-6  # the violation below which a point may be the answer
VIOLATION_WEIGHT = 1e3  # against the cost, so that no point wins by using up that tolerance
FAILURE_PENALTY = 1e3  # added to every value where the function fails, so that the line search steps back

# SLSQP does not give up on limits that cannot be met: it tries nearly the same point some hundreds of times.
IDLE = 1e-7  # a change in the scaled cost and in the violation that is no progress
OUTSIDE = 1e-5  # a violation that is more than the last digits of a converging search
MOST_IDLE = 10  # evaluations outside the limits without progress: as many as one line search makes

# The values of some functions, shape (functions,), and their gradients by the inputs, shape (functions, inputs).
Evaluation = tuple[Array, Array]


class SearchEnds(Exception):
    """A search's function raises this, at any call but the first, to stop at the best point so far."""


@dataclass
class SLSQPSearch:
    """One search by SLSQP, which keeps the best feasible point that it meets.

    SLSQP's first guess of the Hessian is the identity, which suits steps and slopes of about 1. So it works on the
    variables x = (inputs - center) / reach, and sees the values multiplied by `gain`.

    Attributes:
        evaluate: The function of the inputs. Its first value is minimized, and the others must be at most 0. It
            raises SolveError where it has no value.
        equalities: The places of the values that must be exactly 0. A negative place counts from the end.
        low: The inputs' lower bounds, in the model's units; shape (inputs,).
        high: Their upper bounds.
        center: The inputs at x = 0.
        reach: How far each input can be expected to move, in the model's units.
        gain: The factor that makes the values change by about 1 over that distance.
    """

    evaluate: Callable[[Array], Evaluation]
    equalities: list[int]
    low: Array
    high: Array
    center: Array
    reach: Array
    gain: float
    _seen: dict[bytes, Evaluation] = field(default_factory=dict)
    _best: Array | None = None
    _best_merit = _last_cost = _last_violation = math.inf
    _idle = 0

    def run(self, start: Array, tolerance: float, iterations: int) -> Array | None:
        """Return the best feasible inputs met on the way from `start`, or None if there were none.

        `tolerance` and `iterations` are SLSQP's `ftol` and `maxiter`. Its own last iterate and verdict are ignored.
        """
        x0 = self._scaled(np.clip(start, self.low, self.high))
        try:
            is_equality = self._equality_mask(self._at(x0)[0])
        except SolveError:
            return None
        rows_by_kind = {"eq": np.flatnonzero(is_equality), "ineq": np.flatnonzero(~is_equality)[1:]}
        with warnings.catch_warnings(), suppress(SearchEnds):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            optimize.minimize(
                lambda x: self._at(x)[0][0],
                x0,
                jac=lambda x: self._at(x)[1][0].copy(),
                method="SLSQP",
                bounds=optimize.Bounds(self._scaled(self.low), self._scaled(self.high)),
                constraints=[
                    self._constraint(kind, rows) for kind, rows in rows_by_kind.items() if len(rows)
                ],
                options={"ftol": tolerance, "maxiter": iterations},
            )
        return self._best

    def _scaled(self, inputs: Array) -> Array:
        return (inputs - self.center) / self.reach

    def _equality_mask(self, values: Array) -> Array:
        mask = np.zeros(len(values), dtype=bool)
        mask[self.equalities] = True
        return mask

    def _constraint(self, kind: str, rows: Array) -> dict[str, Any]:
        """Return these values as a constraint for SciPy, whose inequalities are met at or above 0."""
        return {"type": kind, "fun": lambda x: -self._at(x)[0][rows], "jac": lambda x: -self._at(x)[1][rows]}

    def _at(self, x: Array) -> Evaluation:
        """Return the scaled values and gradients at x. SLSQP asks for each part in turn, so they are cached."""
        key = x.tobytes()
        if key not in self._seen:
            self._seen[key] = self._visit(x)
        return self._seen[key]

    def _visit(self, x: Array) -> Evaluation:
        """Evaluate a new point. If that fails, return the penalized values of the first point in its place."""
        inputs = np.clip(self.center + x * self.reach, self.low, self.high)
        try:
            values, gradients = self.evaluate(inputs)
            if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
                raise SolveError("the model is not finite here")
        except SolveError:
            if not self._seen:
                raise
            values, gradients = next(iter(self._seen.values()))
            return np.abs(values) + FAILURE_PENALTY, gradients
        self._note_progress(inputs, values)
        return values * self.gain, gradients * self.reach * self.gain

    def _note_progress(self, inputs: Array, values: Array) -> None:
        """Keep the point if it is the best so far. Raises SearchEnds if the search has stalled outside its limits."""
        cost = values[0]
        violation = np.where(self._equality_mask(values), np.abs(values), values)[1:].max(initial=0.0)
        merit = cost + VIOLATION_WEIGHT * violation
        if violation < FEASIBLE and merit < self._best_merit:
            self._best_merit = merit
            self._best = inputs

        has_moved = max(abs(cost - self._last_cost), abs(violation - self._last_violation)) > IDLE
        if violation > OUTSIDE and not has_moved:
            self._idle += 1
        self._last_cost = cost
        self._last_violation = violation
        if self._idle > MOST_IDLE:
            raise SearchEnds
