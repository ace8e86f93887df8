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

ACTIVE = 1e-5  # in ranges of the inputs: a constraint that is nearer than this is active
BINDING = 1e-6  # of the cost's scale: a constraint binds if easing it by one range would gain more than this
# A constraint whose gap and scaled multiplier are both below this is degenerate. An interior-point solver leaves them
# near the root of its barrier parameter.
WEAK = 2e-4
INDEPENDENT = 1e-6  # of a normal's length: with less outside the span of other normals, it only repeats them
MOST_STATE_BOUNDS = 200  # that are examined, since a flowsheet can have thousands of states on their bounds
# If a range of the inputs changes a state by less than this share of its size, its bound does not constrain them.
MOVING = 1e-3
FLAT = 1e-7  # of the cost's scale, per range squared: a smaller curvature is rounding
ITERATIONS_PER_CONSTRAINT = 50  # SciPy's default of 3 is too few where constraints nearly repeat each other


@dataclass(frozen=True)
class KKTReport:
    """The Karush-Kuhn-Tucker conditions of the modified problem at a point, which need not be its optimum.

    The multipliers are fitted to stationarity, so they do not depend on a solver's sign conventions. A constraint
    *binds* if it is an equality or its multiplier is not zero. Constraints are named as "name (lower)" or
    "name (upper)".

    Attributes:
        active: The active inequalities and bounds.
        multipliers: Those of the limits, in the model's units; shape (limits,).
        known_multipliers: Those of the constraints on the inputs alone, in the model's units and in the order of
            `Layout.known`.
        reduced_gradient: The Lagrangian's gradient by the inputs in ranges, which is 0 at an optimum; shape (inputs,).
        tangent: Orthonormal columns, in ranges, that span the moves which keep the binding constraints.
        degenerate: The constraints that are active with a multiplier of about zero.
        model_bounds: The binding bounds of states that are not measured, and so are not corrected.
    """

    active: list[str]
    multipliers: Array
    known_multipliers: Array
    reduced_gradient: Array
    tangent: Array
    degenerate: list[str]
    model_bounds: list[str]

    @property
    def weights(self) -> Array:
        """The weights of the cost and the limits in the Lagrangian; shape (1 + limits,)."""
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
    # A multiplier of either sign is the difference of two that are not negative.
    free = np.flatnonzero([] if is_free is None else is_free)
    columns = unit_rows(np.vstack([normals, -normals[free]])).T
    fitted = nnls(columns, -slope, maxiter=ITERATIONS_PER_CONSTRAINT * columns.shape[1])[0]
    fitted[free] -= fitted[count:]
    return fitted[:count]


@dataclass(frozen=True)
class _Constraints:
    """All constraints of the modified problem, linearized in the inputs at a point.

    Their order is the limits, the constraints on the inputs alone, the inputs' lower bounds, their upper bounds, and
    then those bounds of states that are active or broken.

    Attributes:
        keys: The (name, sign) of each. The sign is -1 for a lower side, 1 for an upper and 0 for an equality.
        gaps: Their values, which are 0 on the constraint and negative inside it.
        normals: Their gradients by the inputs in ranges; shape (constraints, inputs).
        lengths: The lengths of the normals. A gap divided by its length is a distance in ranges.
        is_equality: Which of them are equalities.
        first_state: The place of the first bound of a state.
    """

    keys: list[tuple[str, int]]
    gaps: Array
    normals: Array
    lengths: Array
    is_equality: Array
    first_state: int

    def active(self, nearness: float) -> Array:
        """Return the places of the equalities, and of the inequalities within `nearness` ranges or broken.

        A state's bound is left out if it repeats another constraint, as where a flow vanishes with a split fraction.
        """
        is_near = self.gaps > -nearness * self.lengths
        active = np.flatnonzero((self.lengths > 0) & (self.is_equality | is_near))
        planes = np.column_stack([self.normals, self.gaps])[active] / self.lengths[active, None]
        others, of_states = planes[active < self.first_state], planes[active >= self.first_state]
        repeats = [(np.abs(others - plane).max(axis=1) < ACTIVE).any() for plane in of_states]
        return np.delete(active, len(others) + np.flatnonzero(repeats))

    def degenerate(self, is_firm: Array, nearness: float) -> list[Any]:
        """Return the places of the near constraints that are not firm, which is to say, have next to no multiplier.

        One that only repeats firm constraints has no multiplier of its own, but does no harm, and is left out.
        """
        near = np.flatnonzero(~is_firm & (self.gaps > -max(nearness, WEAK) * self.lengths))
        moves = null_space(self.normals[is_firm])
        return [i for i in near if np.linalg.norm(self.normals[i] @ moves) > INDEPENDENT * self.lengths[i]]

    def label(self, place: int) -> str:
        """Return an inequality's name with its side."""
        name, sign = self.keys[place]
        return f"{name} ({'upper' if sign > 0 else 'lower'})"


def _linearize(problem: Evaluator, point: Point, values: Array, gradients: Array) -> _Constraints:
    """Return the constraints at a point, given the modified cost and limits there and their gradients."""
    region, layout = problem.region, problem.layout
    inputs = point.inputs
    n_known = len(layout.known)  # the region lists some measured limits after these
    known_values, known_gradients = region.constraints(inputs)
    keys = layout.constraint_keys + [(name, sign) for sign in (-1, 1) for name in problem.inputs]
    first_state = len(keys)

    watched = broken_state_bounds(problem, point, -ACTIVE)[:MOST_STATE_BOUNDS]
    state_values, state_gradients = state_bounds(problem, point, watched)
    # A trace flow that rests on its bound whatever the inputs are is no constraint on them.
    moving = np.linalg.norm(state_gradients * region.span, axis=1) > MOVING
    for number in watched[moving]:
        is_upper, state = divmod(number, len(layout.states))
        keys.append((layout.structure.states[state].name, 1 if is_upper else -1))

    identity = np.eye(len(inputs))
    gaps = np.concatenate(
        [values[1:], known_values[:n_known], region.low - inputs, inputs - region.high, state_values[moving]]
    )
    normals = np.vstack(
        [gradients[1:], known_gradients[:n_known], -identity, identity, state_gradients[moving]]
    )
    normals = normals * region.span
    if not np.isfinite(normals).all() or not np.isfinite(gradients).all():
        raise SolveError("the model's derivatives are not finite")
    is_equality = np.array([sign == 0 for _, sign in keys])
    return _Constraints(keys, gaps, normals, np.linalg.norm(normals, axis=1), is_equality, first_state)


def kkt_report(problem: Evaluator, point: Point, modifiers: Modifiers, nearness: float = ACTIVE) -> KKTReport:
    """Return the optimality conditions of the modified problem. Raises SolveError if a derivative is not finite.

    Args:
        problem: The model.
        point: Where the conditions are taken.
        modifiers: The correction of the model.
        nearness: The distance, in ranges of the inputs, within which a constraint counts as active.
    """
    values, gradients = problem.evaluate(point, modifiers)
    constraints = _linearize(problem, point, values, gradients)
    normals, lengths, is_equality = constraints.normals, constraints.lengths, constraints.is_equality
    active = constraints.active(nearness)

    slope = gradients[0] * problem.region.span
    cost_scale = problem.function_scales[0]
    # The multiplier of an equality has either sign, and the step holds the active set as equalities.
    is_free = is_equality | np.array([key in problem.held for key in constraints.keys])
    fitted = fit_multipliers(slope / cost_scale, normals[active], is_free[active])
    multipliers = np.zeros(len(normals))
    multipliers[active] = fitted * cost_scale / lengths[active]

    gain_per_range = np.abs(multipliers) * lengths
    is_binding = is_equality | (gain_per_range > BINDING * cost_scale)
    is_firm = is_equality | (gain_per_range > WEAK * cost_scale)
    n_limits = len(problem.limits)
    return KKTReport(
        active=[constraints.label(i) for i in active if not is_equality[i]],
        multipliers=multipliers[:n_limits],
        known_multipliers=_in_model_units(problem, point, multipliers[n_limits:]),
        reduced_gradient=slope + multipliers @ normals,
        tangent=null_space(normals[is_binding]),
        degenerate=[constraints.label(i) for i in constraints.degenerate(is_firm, nearness)],
        model_bounds=[constraints.label(i) for i in active if i >= constraints.first_state and is_binding[i]],
    )


def _in_model_units(problem: Evaluator, point: Point, multipliers: Array) -> Array:
    """Return the multipliers of the constraints on the inputs, without the scaling of `Region.constraints`.

    They are the first of the given `multipliers`.
    """
    if not problem.layout.known:
        return np.zeros(0)
    gradients = problem.layout.known_by_inputs.dense(point.jacobian)
    sizes = np.linalg.norm(gradients * problem.region.span, axis=1)
    return multipliers[: len(sizes)] / np.where(sizes > 0, sizes, 1.0)


def lagrangian_hessian(problem: Evaluator, point: Point, modifiers: Modifiers, found: KKTReport) -> Array:
    """Return the modified Lagrangian's Hessian by the inputs in ranges, with the states eliminated.

    `found` gives the multipliers of the limits and of the constraints on the inputs. The shape is (inputs, inputs).
    """
    span = problem.region.span
    hessian = problem.hessian(point, modifiers, found.weights, found.known_multipliers)
    return hessian[: len(span), : len(span)] * np.outer(span, span)


def reduced_eigenvalues(problem: Evaluator, point: Point, modifiers: Modifiers, found: KKTReport) -> Array:
    """Return the eigenvalues of the reduced Hessian, in scaled inputs and in ascending order.

    That is the `lagrangian_hessian` along `found.tangent`, so there are none at a corner. The model is adequate if all
    are positive at the plant's optimum.
    """
    region = problem.region
    # The basis must be orthonormal in scaled inputs, while the tangent and the Hessian are in ranges.
    orthonormal = np.linalg.qr(found.tangent * (region.span / region.unit)[:, None])[0]
    basis = orthonormal * region.unit_in_ranges[:, None]
    return np.linalg.eigvalsh(basis.T @ lagrangian_hessian(problem, point, modifiers, found) @ basis)


def flat_curvature(problem: Evaluator) -> float:
    """Return the value below which one of the `reduced_eigenvalues` does not count as positive."""
    return FLAT * problem.function_scales[0] * np.min(problem.region.unit_in_ranges) ** 2


def unmeasured_limits(problem: Evaluator, is_active: Array) -> str:
    """Return the names of those active limits that have a part which no measurement reaches, joined by commas."""
    unreached = problem.declaration.structure.unreached
    names = [limit.name for limit, counts in zip(problem.limits, is_active & ~problem.waived) if counts]
    return ", ".join(dict.fromkeys(name for name in names if name in unreached))
