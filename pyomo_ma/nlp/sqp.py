"""Newton's method (reduced-space SQP) for a program whose guess is nearly its solution.

An interior-point solver spends most of such a solve on setting up. This takes one to three steps, and answers
only with a strict local minimum. In any other case it gives up early, and the caller uses the solver.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg
from scipy.optimize import nnls

from pyomo_ma.nlp.compiled import Compiled, assemble
from pyomo_ma.nlp.factor import factorize
from pyomo_ma.nlp.program import Program, ScaledProgram
from pyomo_ma.numerics.arrays import Array

STEP_TOLERANCE = 1e-4  # of the last step. It is still taken, and leaves about its square in the constraints
ITERATIONS = 8  # near a solution Newton's method needs three at most
HALVING = 3  # iterations in which the step must at least halve, or the guess was not near
NEARLY_ACTIVE = 0.01  # the distance within which a limit is presumed active, before there are multipliers
# The penalty on leaving an active limit, in norms of the Hessian: enough to outweigh any negative curvature.
PENALTY = 100.0
DEPENDENT = 1e-7  # the sine of the angle below which an equality follows from the others
MET = 1e-10  # a limit that is exceeded by less is met
# A tolerance on the least-distance problem's residual, whose inverse is the length of the way back inside.
INFEASIBLE = 1e-4


def refine(compiled: Compiled, program: Program, guess: Array, free: Array) -> tuple[Array, Array] | None:
    """The solution and the multipliers of the program's rows, or None.

    `free` marks the program's independent columns. Its first rows must be the equations that determine the
    others, and each later row an equality or an upper bound.
    """
    try:
        return _iterate(_Reduction(ScaledProgram(compiled, program, guess), free))
    except (linalg.LinAlgError, RuntimeError, ValueError):  # not convex, infeasible, singular or not finite
        return None


@dataclass(frozen=True)
class _Multipliers:
    rows: Array  # of the rows after the equations
    bounds: Array  # of the columns: positive at an upper bound, and negative at a lower one


@dataclass(frozen=True)
class _Subproblem:
    """The quadratic program in w, the step of the independent columns. `solve_qp` explains its four parts.

    Attributes:
        moves: The step of all columns is moves @ (w, 1). The last column restores the equations; the others keep them.
        adjoint: The equations' multipliers.
    """

    hessian: Array
    slope: Array
    equalities: Array
    limits: Array
    moves: Array
    adjoint: Array


class _Reduction:
    """Eliminates the dependent columns by the linearized equations."""

    def __init__(self, view: ScaledProgram, free: Array) -> None:
        self.view = view
        self.free = free
        self._n_free = int(free.sum())
        self._n_equations = len(free) - self._n_free
        self._lower, self._upper, row_lower, self._row_upper = view.limits()
        self.is_equality = (row_lower == self._row_upper)[self._n_equations :]
        self._has_lower = np.isfinite(self._lower)
        self._has_upper = np.isfinite(self._upper)
        self._row, self._column = view.jacobianstructure()
        # Each entry's column, counted among the independent columns or among the dependent ones.
        self._place = (np.where(free, np.cumsum(free), np.cumsum(~free)) - 1)[self._column]
        self._in_later_rows = self._row >= self._n_equations
        self._by_free = ~self._in_later_rows & free[self._column]
        self._by_dependent = ~self._in_later_rows & ~free[self._column]

    def at(self, x: Array, multipliers: _Multipliers) -> _Subproblem:
        n = self._n_free
        equations, later_values = np.split(self.view.constraints(x) - self._row_upper, [self._n_equations])
        gradient = self.view.gradient(x)
        factor, by_free, later_rows = self._split(self.view.jacobian(x))

        moves = np.zeros((len(x), n + 1))
        moves[self.free, np.arange(n)] = 1.0
        moves[~self.free] = -factor.solve(np.column_stack([by_free, equations]))
        stationarity = gradient + later_rows.T @ multipliers.rows + multipliers.bounds
        adjoint = -factor.solve(stationarity[~self.free], "T")
        hessian = self._projected_hessian(x, np.concatenate([adjoint, multipliers.rows]), moves)

        rows = later_rows @ moves
        rows[:, n] += later_values
        return _Subproblem(
            hessian=hessian[:n, :n],
            slope=gradient @ moves[:, :n] + hessian[:n, n],
            equalities=rows[self.is_equality],
            limits=np.vstack([rows[~self.is_equality], self._bounds(x, moves)]),
            moves=moves,
            adjoint=adjoint,
        )

    def _split(self, jacobian: Array) -> tuple[Any, Array, Any]:
        """The LU of the equations by the dependent columns, the equations by the others, and the later rows."""
        count = self._n_equations
        entries = self._by_dependent
        square = assemble(jacobian[entries], self._row[entries], self._place[entries], (count, count))
        entries = self._by_free
        by_free = np.zeros((count, self._n_free))
        by_free[self._row[entries], self._place[entries]] = jacobian[entries]
        entries = self._in_later_rows
        shape = (len(self.is_equality), len(self.free))
        later_rows = assemble(jacobian[entries], self._row[entries] - count, self._column[entries], shape)
        return factorize(square), by_free, later_rows

    def _projected_hessian(self, x: Array, multipliers: Array, moves: Array) -> Array:
        """moves' H moves, from one triangle of the Lagrangian's Hessian H."""
        first, second = self.view.hessianstructure()
        entries = self.view.hessian(x, multipliers, 1.0) / np.where(first == second, 2, 1)
        half = moves.T @ (assemble(entries, first, second, (len(x), len(x))) @ moves)
        return half + half.T

    def _bounds(self, x: Array, moves: Array) -> Array:
        """The columns' bounds as limits on w: the lower ones, then the upper ones."""
        bounds = np.vstack([-moves[self._has_lower], moves[self._has_upper]])
        excess = [(self._lower - x)[self._has_lower], (x - self._upper)[self._has_upper]]
        bounds[:, -1] += np.concatenate(excess)
        return bounds

    def multipliers(self, of_equalities: Array, of_limits: Array) -> _Multipliers:
        """From those of a subproblem."""
        counts = [(~self.is_equality).sum(), self._has_lower.sum()]
        of_inequalities, at_lower, at_upper = np.split(of_limits, np.cumsum(counts))
        rows = np.zeros(len(self.is_equality))
        rows[self.is_equality] = of_equalities
        rows[~self.is_equality] = of_inequalities
        bounds = np.zeros(len(self.free))
        bounds[self._has_lower] -= at_lower
        bounds[self._has_upper] += at_upper
        return _Multipliers(rows, bounds)


def _iterate(reduction: _Reduction) -> tuple[Array, Array] | None:
    view = reduction.view
    x = np.zeros(len(reduction.free))
    multipliers = _Multipliers(np.zeros(len(reduction.is_equality)), np.zeros(len(x)))
    of_limits: Array | None = None
    lengths = [np.inf] * HALVING
    for _ in range(ITERATIONS):
        qp = reduction.at(x, multipliers)
        penalized = np.zeros(len(qp.limits), dtype=bool)
        try:
            w, of_equalities, of_limits = solve_qp(qp.hessian, qp.slope, qp.equalities, qp.limits)
        except linalg.LinAlgError:
            penalized = _presumed_active(qp.limits, of_limits)
            w, of_equalities, of_limits = _solve_penalized(qp, penalized)
        multipliers = reduction.multipliers(of_equalities, of_limits)

        step = qp.moves @ np.append(w, 1.0)
        x = x + step
        length = np.abs(step).max()
        if length < STEP_TOLERANCE and (of_limits[penalized] > 0).all():
            return view.point(x), np.concatenate([qp.adjoint, multipliers.rows]) / view.row_size
        if not length < lengths[-HALVING] / 2:
            break
        lengths.append(length)
    return None


def _presumed_active(limits: Array, last_multipliers: Array | None) -> Array:
    norms = np.linalg.norm(limits[:, :-1], axis=1)
    if last_multipliers is None:
        return (limits[:, -1] > -NEARLY_ACTIVE * norms) & (norms > 0)
    return (last_multipliers > 0) & (norms > 0)


def _solve_penalized(qp: _Subproblem, active: Array) -> tuple[Array, Array, Array]:
    """A program need only be convex along its active limits.

    A penalty on leaving them makes it convex throughout, and changes nothing if they stay active.
    """
    norms = np.linalg.norm(qp.limits[:, :-1], axis=1)
    normals = qp.limits[active] / norms[active, None]
    penalty = PENALTY * np.linalg.norm(qp.hessian) * normals[:, :-1].T @ normals
    return solve_qp(qp.hessian + penalty[:, :-1], qp.slope + penalty[:, -1], qp.equalities, qp.limits)


def solve_qp(hessian: Array, slope: Array, equalities: Array, limits: Array) -> tuple[Array, Array, Array]:
    """Minimise w' hessian w / 2 + slope . w where equalities @ (w, 1) = 0 and limits @ (w, 1) <= 0.

    Returns w and both sets of multipliers. Raises LinAlgError unless it is feasible and strictly convex.
    """
    count = len(equalities)
    if count >= len(slope):
        raise linalg.LinAlgError("no freedom")
    basis, triangle = np.linalg.qr(equalities[:, :-1].T, mode="complete")
    normal = basis[:, :count]
    tangent = basis[:, count:]
    triangle = triangle[:count]
    if (np.abs(np.diag(triangle)) <= DEPENDENT * np.linalg.norm(equalities[:, :-1], axis=1)).any():
        raise linalg.LinAlgError("dependent equalities")

    # The minimum on the equalities alone. In whitened coordinates the reduced Hessian is the identity.
    w = -normal @ np.linalg.solve(triangle.T, equalities[:, -1])
    root = linalg.cholesky(tangent.T @ hessian @ tangent, lower=True)
    whitened = linalg.solve_triangular(root, tangent.T, lower=True)
    w -= whitened.T @ (whitened @ (slope + hessian @ w))

    of_limits = np.zeros(len(limits))
    excess = limits @ np.append(w, 1.0) - MET
    if (excess > 0).any():
        way_back, of_limits = _least_distance(-whitened @ limits[:, :-1].T, excess)
        w += whitened.T @ way_back
    stationarity = slope + hessian @ w + limits[:, :-1].T @ of_limits
    of_equalities = -np.linalg.solve(triangle, normal.T @ stationarity)
    return w, of_equalities, of_limits


def _least_distance(normals: Array, excess: Array) -> tuple[Array, Array]:
    """The shortest v with normals' v >= excess, and its multipliers, by non-negative least squares."""
    columns = np.vstack([normals, excess])
    lengths = np.linalg.norm(columns, axis=0)
    weights, residual = nnls(columns / lengths, np.eye(len(columns))[-1])
    if residual < INFEASIBLE:
        raise linalg.LinAlgError("infeasible")
    multipliers = weights / lengths / residual**2
    return columns[:-1] @ multipliers, multipliers
