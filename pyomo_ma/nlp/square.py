"""Simulation: a square system of equations, solved by Newton's method and differentiated by one LU."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.nlp.branch import Bounds, crossings, vanished
from pyomo_ma.nlp.compiled import Compiled, Submatrix, positions
from pyomo_ma.nlp.factor import SMALLEST_SIZE, Factor
from pyomo_ma.nlp.program import Program, minimize
from pyomo_ma.numerics.arrays import Array

STEP_TOLERANCE = 1e-11  # relative to each variable's size
ROUNDING = 1e-12  # a residual that one more step ends, relative to the sum of its terms
# Steps that bounds may cut short. Each comes a hundred times nearer, so by then no root is inside.
MOST_CUTS = 8

# Continuation. A stage is a share of the way.
STAGES = 50
STAGE_ITERATIONS = 25
SHORTEST_STAGE = 1e-4
SHORTER = 3.0  # after a stage that failed
LONGER = 1.7  # after one that did not
# Along one branch, the chord between two solutions errs by a small share of the way gone. Across a pole or to
# another root it errs by more than the whole way.
CHORD_ERROR = 0.5
# The share of its value that a state loses along the tangent, if it is about to die out.
HEADING_FOR_ZERO = 0.5


class PathEnds(SolveError):
    """Continuation found no way on. `share` is how much of the way it had gone."""

    def __init__(self, share: float = 0.0) -> None:
        super().__init__("the equations have no solution on the way to these inputs")
        self.share = share


class SquareSystem:
    """The `rows` of a compiled function, which determine its `unknowns` when the other columns are given.

    Attributes:
        evaluations: Of the residuals so far. It measures work in a way that does not depend on the machine.
    """

    def __init__(self, compiled: Compiled, rows: Array, unknowns: Array) -> None:
        self.compiled = compiled
        self.rows = rows
        self.unknowns = unknowns
        self.evaluations = 0
        # A solution that was examined, and is differentiated next.
        self._kept: tuple[Array, Factor] | None = None
        self._pattern = Submatrix(compiled, rows, unknowns)

    @cached_property
    def _is_nonlinear(self) -> Array:
        """Only an unknown that enters nonlinearly can meet a pole or have a second root."""
        compiled = self.compiled
        place = positions(self.unknowns, compiled.n_columns)
        pairs = np.array([place[compiled.hessian_first], place[compiled.hessian_second]])
        return np.isin(np.arange(len(self.unknowns)), pairs[:, (pairs >= 0).all(axis=0)])

    def _residual(self, z: Array) -> Array:
        self.evaluations += 1
        return self.compiled.values(z)[self.rows]

    def factor(self, z: Array, jacobian: Array | None = None) -> Factor:
        if self._kept is not None and self._kept[0] is z:
            return self._kept[1]
        return Factor(
            self._pattern, self.compiled.jacobian(z) if jacobian is None else jacobian, z[self.unknowns]
        )

    def newton(
        self, z: Array, factor: Factor | None = None, iterations: int = 60, within: Bounds | None = None
    ) -> Array:
        """Damped Newton from `z`. A `factor` from a point nearby is kept for as long as it converges fast.

        Steps are judged by the size of the next Newton step (Deuflhard's natural monotonicity test),
        which does not depend on how the equations are scaled. No step leaves the bounds `within`.
        """
        try:
            return self._newton(z, factor, iterations, within)
        except SolveError:
            factor = factor or self.factor(z)
            if not factor.singular:
                raise
        z = z.copy()  # no Newton step leads out of a singular point, as where a closed stream is opened
        z[self.unknowns] -= factor.least_squares(self._residual(z))
        return self._newton(z, None, iterations, within)

    def _newton(self, z: Array, factor: Factor | None, iterations: int, within: Bounds | None) -> Array:
        z = z.copy()
        if not len(self.unknowns):
            return z
        residual = self._residual(z)
        step = None
        cuts = 0
        for _ in range(iterations):
            fresh = factor is None
            if factor is None:
                factor = self.factor(z)
                step = None
            if step is None:
                step = factor.solve(residual)
            x = z[self.unknowns]
            size = np.abs(x) + factor.floor
            length = np.abs(step / size).max()
            # On a fine grid the steps never get that short, although the residuals are mere rounding.
            if length < STEP_TOLERANCE or (
                length < 1e-6 and (np.abs(residual) < ROUNDING * factor.row_size).all()
            ):
                z[self.unknowns] -= step
                return z
            if not np.isfinite(length):
                break
            if within is not None and not within.hold(x - step):
                cuts += 1
                if cuts > MOST_CUTS:
                    break
                z[self.unknowns] = within.short_of(x).clip(x - step)
                residual = self._residual(z)
                factor = None
                continue
            for share in 0.5 ** np.arange(10 if fresh else 1):
                trial = z.copy()
                trial[self.unknowns] -= share * step
                trial_residual = self._residual(trial)
                trial_step = factor.solve(trial_residual)
                contraction = np.abs(trial_step / size).max() / length
                if contraction < 1 - share / 4:
                    z, residual, step = trial, trial_residual, trial_step
                    break
            else:
                if fresh and (length < 1e-8 or (np.abs(residual) < 1e-11 * factor.row_size).all()):
                    return z  # as close as rounding allows
                if fresh:
                    break
            if not contraction < 0.05:
                if length < 1e-9 and (np.abs(residual) < 10 * ROUNDING * factor.row_size).all():
                    return z  # rounding has stopped the progress, and a new factor would not help
                factor = None
        raise SolveError("Newton's method did not converge")

    def follow(
        self,
        solved: Array,
        target: Array,
        factor: Callable[[], Factor] | None = None,
        bounds: Bounds | None = None,
        shortest: float = SHORTEST_STAGE,
    ) -> Array:
        """From a solution to the one for the given columns of `target`, in stages no shorter than `shortest`.

        The path keeps to one branch of solutions. It may lead beyond the `bounds`, but does not jump there.
        `factor` gives the factorization at `solved`. Raises PathEnds.
        """
        change = target - solved
        change[self.unknowns] = 0.0
        z = solved
        done = 0.0
        stage = 1.0
        for _ in range(STAGES):
            reach = min(1.0, done + stage)
            trial = target.copy() if reach == 1.0 else solved + reach * change
            trial[self.unknowns] = z[self.unknowns]
            try:
                z = self._stage(z, trial, factor() if factor and done == 0.0 else None, bounds)
            except SolveError:
                stage = (reach - done) / SHORTER
                if stage < shortest:
                    break
                continue
            if reach == 1.0:
                return z
            done = reach
            stage *= LONGER
        raise PathEnds(done)

    def _stage(self, solved: Array, trial: Array, factor: Factor | None, bounds: Bounds | None) -> Array:
        z = self.newton(trial, factor, STAGE_ITERATIONS)
        if bounds is None:
            return z
        if (barrier := self._jumped(solved, z, factor, bounds)) is not None:
            z = self.newton(trial, factor, STAGE_ITERATIONS, within=barrier)
            barrier = self._jumped(solved, z, factor, bounds)
        if barrier is not None or self._died_by_chance(solved, trial, z, factor):
            raise SolveError("Newton's method jumped to another root")
        return z

    def _jumped(self, solved: Array, z: Array, factor: Factor | None, bounds: Bounds) -> Bounds | None:
        """The bounds that bar the way from `solved` to `z`, or None if one branch leads there.

        On one branch the determinant keeps its sign, and the equations nearly hold where the chord meets a bound.
        """
        start = solved[self.unknowns]
        end = z[self.unknowns]
        passing, walls = crossings(start, end, bounds, self._is_nonlinear)
        if not len(passing):
            return None
        factor = factor or self.factor(solved)
        ways = walls - start[passing]
        shares = ways / (end - start)[passing]

        def chord_holds(k: int) -> bool:
            error = factor.solve(self._residual(solved + shares[k] * (z - solved)))[passing[k]]
            return abs(error) <= CHORD_ERROR * abs(ways[k])

        order = np.argsort(shares, kind="stable")
        # A jump moves many states, so a few will tell.
        witnesses = {order[0], order[len(order) // 2], order[-1]}
        if all(map(chord_holds, witnesses)) and not self._has_turned(factor, z):
            return None
        lower = np.where(start >= bounds.physical.lower, bounds.physical.lower, -np.inf)
        upper = np.where(start <= bounds.physical.upper, bounds.physical.upper, np.inf)
        lower[passing[ways < 0]] = walls[ways < 0]
        upper[passing[ways > 0]] = walls[ways > 0]
        return Bounds(lower, upper)

    def _has_turned(self, before: Factor, z: Array) -> bool:
        self._kept = z, self.factor(z)
        return before.orientation * self._kept[1].orientation < 0

    def _died_by_chance(self, solved: Array, trial: Array, z: Array, factor: Factor | None) -> bool:
        """A reactor without cells is always a root. It is the right one only if the path was heading there."""
        dead = self.died_out(solved, z)
        if not dead.any():
            return False
        factor = factor or self.factor(solved)
        fall = factor.solve(self._residual(trial))[dead]
        return bool((fall < HEADING_FOR_ZERO * solved[self.unknowns][dead]).any()) or self._has_turned(
            factor, z
        )

    def died_out(self, solved: Array, z: Array) -> Array:
        """A mask of the unknowns that are zero in `z`, and stay so on the way back to `solved`, as after washout."""
        start = solved[self.unknowns]
        gone = vanished(start, z[self.unknowns]) & self._is_nonlinear
        if not gone.any():
            return gone
        back = solved.copy()
        back[self.unknowns] = z[self.unknowns]
        try:
            return gone & vanished(start, self.newton(back, iterations=STAGE_ITERATIONS)[self.unknowns])
        except SolveError:
            return np.zeros_like(gone)

    def from_guess(self, z: Array, lower: Array, upper: Array) -> Array:
        """Solve from a guess of any quality. A solution within the unknowns' bounds is preferred."""
        bounds = Bounds(lower, upper)
        outside = None
        for within in (None, bounds):
            with suppress(SolveError):
                found = self.newton(z, within=within)
                if bounds.hold(found[self.unknowns]):
                    return found
                outside = found if outside is None else outside
        zeros = np.zeros(len(self.rows))
        size = np.abs(z[self.unknowns]) + SMALLEST_SIZE
        solution = minimize(
            self.compiled, Program(self.unknowns, lower, upper, size, self.rows, zeros, zeros), z
        )
        if solution.solved:
            with suppress(SolveError):
                return self.newton(solution.z, within=bounds)
            return solution.z
        if outside is None:
            raise SolveError(f"the equations could not be solved ({solution.status})")
        return outside

    def reach(
        self,
        solved: Array,
        target: Array,
        factor: Callable[[], Factor] | None,
        bounds: Bounds,
        preferred: Bounds,
    ) -> Array:
        """`follow`, or where the path ends, as it does when a reactor ignites, a physical root on another branch."""
        with suppress(PathEnds):
            return self.follow(solved, target, factor, bounds)
        found = self.from_guess(target, preferred.lower, preferred.upper)
        if not bounds.physical.hold(found[self.unknowns]):
            raise SolveError("the only solution found here breaks the bounds of the model's variables")
        return found

    def tangents(self, z: Array, free: Array, jacobian: Array, factor: Factor) -> Array:
        """dz/d(free columns) along the solutions."""
        tangents = np.zeros((len(z), len(free)))
        tangents[free, np.arange(len(free))] = 1.0
        tangents[self.unknowns] = -factor.solve(Submatrix(self.compiled, self.rows, free).dense(jacobian))
        return tangents

    def reduced_hessian(self, z: Array, weights: Array, free: Array) -> Array:
        """The exact Hessian of weights . r in the `free` columns, with the unknowns eliminated."""
        jacobian = self.compiled.jacobian(z)
        factor = self.factor(z, jacobian)
        compiled = self.compiled
        terms = np.append(weights, 0.0)[compiled.jacobian_rows]
        used = terms != 0
        gradient = np.bincount(compiled.jacobian_columns[used], terms[used] * jacobian[used], len(z) + 1)
        weights = weights.copy()
        weights[self.rows] = -factor.solve_transposed(gradient[self.unknowns])  # the adjoint
        tangents = self.tangents(z, free, jacobian, factor)
        return tangents.T @ compiled.hessian_product(z, weights, tangents)
