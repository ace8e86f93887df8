"""The optimality conditions at a point: active constraints, multipliers, reduced gradient and curvature."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array, null_space, unit_rows
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.search import broken_state_bounds, state_bounds

ACTIVE = 1e-5  # distance from a constraint, in ranges of the inputs
WEAK = 2e-4  # an interior point leaves the gap and the multiplier of a degenerate constraint near sqrt(mu)
ITERATIONS_PER_CONSTRAINT = 50  # SciPy's default of 3 is too few where constraints nearly repeat each other


@dataclass(frozen=True)
class KKTReport:
    """Multipliers are fitted to stationarity, so they do not depend on a solver's sign conventions."""

    active: list[str]
    multipliers: Array  # of the limits, in the model's units
    known_multipliers: Array  # of the constraints on the inputs alone
    reduced_gradient: Array  # of the Lagrangian, by the inputs in ranges
    tangent: Array  # a basis, in ranges, of the moves that keep the binding constraints
    degenerate: list[str]  # active with a zero multiplier
    model_bounds: list[str]  # bounds of unmeasured states that bind

    @property
    def weights(self) -> Array:
        return np.append(1.0, self.multipliers)


def fit_multipliers(slope: Array, normals: Array, is_free: Array | None = None) -> Array:
    """Return the multipliers that come nearest to stationarity, by non-negative least squares.

    Args:
        slope: The gradient of what is minimized; shape (inputs,).
        normals: The outward gradients of the active constraints; shape (constraints, inputs).
        is_free: Which constraints may have a negative multiplier. By default none.

    Returns:
        The multiplier of each constraint once its normal is scaled to length one; shape (constraints,).
    """
    count = len(normals)
    if not count:
        return np.zeros(0)
    free = np.flatnonzero([] if is_free is None else is_free)
    columns = unit_rows(np.vstack([normals, -normals[free]])).T
    fitted = nnls(columns, -slope, maxiter=ITERATIONS_PER_CONSTRAINT * columns.shape[1])[0]
    fitted[free] -= fitted[count:]
    return fitted[:count]


def kkt_report(problem: Evaluator, point: Point, modifiers: Modifiers, nearness: float = ACTIVE) -> KKTReport:
    """The conditions of the modified problem at `point`. Constraints within `nearness` count as active."""
    region, layout, u = problem.region, problem.layout, point.inputs
    values, gradients = problem.evaluate(point, modifiers)
    known_values, known_gradients = region.constraints(u)
    n_known, n_limits, identity = len(layout.known), len(problem.limits), np.eye(len(u))
    watched = broken_state_bounds(problem, point, -ACTIVE)[:200]
    state_values, state_gradients = state_bounds(problem, point, watched)
    # A trace flow that rests on its bound whatever the inputs are is no constraint on them.
    moving = np.linalg.norm(state_gradients * region.span, axis=1) > 1e-3
    upper, state = np.divmod(watched[moving], max(len(layout.states), 1))

    keys = [(limit.name, limit.sign) for limit in problem.limits] + layout.known
    keys += [(name, sign) for sign in (-1, 1) for name in problem.inputs]
    first_state = len(keys)
    keys += [(layout.structure.states[i].name, 2 * side - 1) for i, side in zip(state, upper)]
    gaps = np.concatenate(
        [values[1:], known_values[:n_known], region.low - u, u - region.high, state_values[moving]]
    )
    normals = np.vstack(
        [gradients[1:], known_gradients[:n_known], -identity, identity, state_gradients[moving]]
    )
    normals = normals * region.span
    if not np.isfinite(normals).all() or not np.isfinite(gradients).all():
        raise SolveError("the model's derivatives are not finite")
    lengths = np.linalg.norm(normals, axis=1)
    equality = np.array([sign == 0 for _, sign in keys])
    active = np.flatnonzero((lengths > 0) & (equality | (gaps > -nearness * lengths)))
    # A flow that vanishes with a split fraction only repeats the bound of that input.
    planes = np.column_stack([normals[active], gaps[active]]) / lengths[active, None]
    others, of_states = planes[active < first_state], planes[active >= first_state]
    repeats = [(np.abs(others - plane).max(axis=1) < ACTIVE).any() for plane in of_states]
    active = np.delete(active, len(others) + np.flatnonzero(repeats))

    slope = gradients[0] * region.span
    # The multiplier of an equality has either sign, and the step holds the active set as equalities.
    is_free = equality | np.array([key in problem.held for key in keys])
    multipliers = np.zeros(len(keys))
    prices = fit_multipliers(slope / problem.function_scales[0], normals[active], is_free[active])
    multipliers[active] = prices * problem.function_scales[0] / lengths[active]
    binding = equality | (np.abs(multipliers) * lengths > 1e-6 * problem.function_scales[0])
    tangent = null_space(normals[binding])
    # A repeat of a binding constraint has no multiplier of its own, but is not degenerate in any harmful way.
    firm = equality | (np.abs(multipliers) * lengths > WEAK * problem.function_scales[0])
    near, along = np.flatnonzero(~firm & (gaps > -max(nearness, WEAK) * lengths)), null_space(normals[firm])
    loose = [i for i in near if np.linalg.norm(normals[i] @ along) > 1e-6 * lengths[i]]

    def label(i: Any) -> str:
        return f"{keys[i][0]} ({'upper' if keys[i][1] > 0 else 'lower'})"

    raw_known = layout.known_by_inputs.dense(point.jacobian) if n_known else np.zeros((0, len(u)))
    known_sizes = np.linalg.norm(raw_known * region.span, axis=1)
    return KKTReport(
        active=[label(i) for i in active if not equality[i]],
        multipliers=multipliers[:n_limits],
        known_multipliers=multipliers[n_limits : n_limits + n_known]
        / np.where(known_sizes > 0, known_sizes, 1.0),
        reduced_gradient=slope + multipliers @ normals,
        tangent=tangent,
        degenerate=[label(i) for i in loose],
        model_bounds=[label(i) for i in active if i >= first_state and binding[i]],
    )


def lagrangian_hessian(problem: Evaluator, point: Point, modifiers: Modifiers, found: KKTReport) -> Array:
    """Of the modified Lagrangian by the inputs in ranges, with the states eliminated."""
    n, span = len(problem.inputs), problem.region.span
    return problem.hessian(point, modifiers, found.weights, found.known_multipliers)[:n, :n] * np.outer(
        span, span
    )


def reduced_eigenvalues(problem: Evaluator, point: Point, modifiers: Modifiers, found: KKTReport) -> Array:
    """The reduced Hessian's eigenvalues in scaled inputs, ascending. A model is adequate if all are positive."""
    region = problem.region
    basis = (
        np.linalg.qr(found.tangent * (region.span / region.unit)[:, None])[0]
        * (region.unit / region.span)[:, None]
    )
    return np.linalg.eigvalsh(basis.T @ lagrangian_hessian(problem, point, modifiers, found) @ basis)
