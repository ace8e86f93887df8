"""The inputs that a trial may take: bounds, constraints on the inputs alone, and the trust region.

Inputs are passed in the model's units, with the shape (inputs,). A length *in ranges* is one after each input is
divided by its `span`, and a length in *scaled inputs* one after each is divided by its `unit`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ma.nlp.compiled import Compiled, Submatrix, bounds_of
from pyomo_ma.nlp.expressions import residual, sides
from pyomo_ma.numerics.arrays import Array, null_space
from pyomo_ma.problem.solve.slsqp import Evaluation, SLSQPSearch
from pyomo_ma.problem.solve.slsqp import SearchEnds as SearchEnds

EXACT = 1e-10  # how far from a constraint on the inputs a trial may lie, in ranges
LAST_DIGITS = 1e-14  # a tolerance near the rounding of a float, for going as far as the arithmetic allows
RADIUS_AIMED_AT = 1 - 1e-7  # of the radius, so that a point stays inside when it is polished afterward
RADIUS_ACCEPTED = 1 + 1e-12  # of the radius, since a point that is scaled onto it is off by rounding
FARTHEST = 10  # ranges beyond the bounds. A wilder point is clipped, lest its squared distance swamp a search
NUDGE = 0.02  # in ranges: over a longer move, Gauss-Newton steps may end far from the nearest point
NUDGE_ROUNDS = 6  # moves onto the constraints and back into the trust region, before a search takes over
POLISH_STEPS = 8  # Gauss-Newton converges quadratically, so these reach the last digits
# A singular value below this share of the largest comes from constraints that repeat each other.
DEPENDENT = 1e-10


def constraint_rows(constraints: Sequence[Any]) -> list[tuple[Any, int, Any, float]]:
    """Return (constraint, sign, row, bound) for each finite side of these Pyomo constraints.

    The sign is -1 for a lower side and 1 for an upper. The row is the expression sign * (body - bound), which is at
    most 0 when the side is met. An equality has the sign 0 and the bound 0, and its residual as the row.
    """
    rows = []
    for constraint in constraints:
        lower, body, upper = constraint.to_bounded_expression()
        if constraint.equality:
            rows.append((constraint, 0, residual(constraint), 0.0))
        else:
            for sign, bound in sides(lower, upper):
                rows.append((constraint, sign, sign * (body - bound), pyo.value(bound)))
    return rows


@dataclass(frozen=True, eq=False)
class Region:
    """The admissible inputs under some conditions.

    Attributes:
        low: The inputs' lower bounds.
        high: Their upper bounds.
        span: Their ranges.
        unit: What counts as a step of length one: `span`, or ones with `scale_inputs=False`.
        resolution: The step of each input's grid, and 0 where it has none.
        grid_origin: The value from which each grid counts. It is not 0 on a scale such as degrees Celsius.
        radius: The declared trust region, in scaled inputs. It is infinite if there is none.
        keys: The (name, side) of each constraint on the inputs alone. The side is 0 for an equality.
        is_equality: Which of those are equalities.
        enforced: Which of them a trial must meet. A measured one is only enforced while the plant agrees with it.
        condition_values: The values of the conditions, on which the constraints may depend.
        compiled: The constraints as a function of the inputs and the conditions, or None if there are none.
        by_inputs: The inputs' part of its Jacobian.
    """

    low: Array
    high: Array
    span: Array
    unit: Array
    resolution: Array
    grid_origin: Array
    radius: float
    keys: list[tuple[str, int]]
    is_equality: Array
    enforced: Array
    condition_values: Array
    compiled: Any
    by_inputs: Any

    @staticmethod
    def of(declaration: Any, conditions: Sequence[Any]) -> Region:
        """Return the region that a block's declaration gives, at the present values of these Params or fixed Vars."""
        structure = declaration.structure
        rows = constraint_rows([*structure.input_constraints, *structure.maybe_exact])
        keys = [(constraint.name, sign) for constraint, sign, _, _ in rows]
        measured = {constraint.name for constraint in structure.maybe_exact}
        compiled = by_inputs = None
        if rows:
            compiled = Compiled([*structure.inputs, *conditions], [row for _, _, row, _ in rows])
            by_inputs = Submatrix(compiled, np.arange(len(rows)), np.arange(len(structure.inputs)))
        low, high = bounds_of(structure.inputs)
        return Region(
            low=low,
            high=high,
            span=declaration.span,
            unit=declaration.unit,
            resolution=declaration.resolution,
            grid_origin=declaration.grid_origin,
            radius=declaration.options["trust_region"] or math.inf,
            keys=keys,
            is_equality=np.array([sign == 0 for _, sign in keys], dtype=bool),
            enforced=np.array([name not in measured for name, _ in keys], dtype=bool),
            condition_values=np.array([pyo.value(component) for component in conditions], dtype=float),
            compiled=compiled,
            by_inputs=by_inputs,
        )

    @property
    def unit_in_ranges(self) -> Array:
        """The factor that converts each scaled input to ranges; shape (inputs,)."""
        return self.unit / self.span

    def enforcing(self, names: Collection[str]) -> Region:
        """Return the region in which these measured inequalities on the inputs are held too."""
        added = np.array([name in names for name, _ in self.keys], dtype=bool)
        return replace(self, enforced=self.enforced | added) if added.any() else self

    def distance(self, inputs: Array, center: Array) -> Any:
        """Return the distance from `center` in scaled inputs: one number, or one for each row of a matrix `inputs`."""
        return np.sqrt((((inputs - center) / self.unit) ** 2).sum(axis=-1))

    def constraints(self, inputs: Array) -> Evaluation:
        """Return the values and gradients of the constraints on the inputs, enforced or not, in the order of `keys`.

        Each is divided by the length of its gradient in ranges, so that its value reads as a distance in ranges.
        """
        if not self.keys:
            return np.zeros(0), np.zeros((0, len(inputs)))
        z = np.concatenate([inputs, self.condition_values])
        gradients = self.by_inputs.dense(self.compiled.jacobian(z))
        size = np.linalg.norm(gradients * self.span, axis=1)
        size[~(size > 0)] = 1.0
        return self.compiled.values(z) / size, gradients / size[:, None]

    def broken(self, inputs: Array, tolerance: float = EXACT) -> list[str]:
        """Return the names of the enforced constraints that `inputs` break by more than `tolerance` ranges."""
        if not self.keys:
            return []
        values = self.constraints(inputs)[0]
        holds = np.where(self.is_equality, np.abs(values), values) <= tolerance
        return [self.keys[i][0] for i in np.flatnonzero(self.enforced & ~holds)]

    def admits(self, inputs: Array, tolerance: float = 1e-6) -> bool:
        """Return whether `inputs` meet the bounds and the enforced constraints, to within `tolerance` ranges."""
        beyond = np.maximum(self.low - inputs, inputs - self.high) / self.span
        return bool(beyond.max() <= tolerance) and not self.broken(inputs, tolerance)

    def tangent(self, inputs: Array, normals: Array | None = None) -> Array:
        """Return orthonormal columns, in scaled inputs, that span the moves which keep the equalities.

        Args:
            inputs: Where the equalities are linearized.
            normals: The gradients of further functions that the moves must keep constant, in the model's units;
                shape (functions, inputs).
        """
        rows = self.constraints(inputs)[1][self.is_equality]
        if normals is not None:
            rows = np.vstack([rows, normals])
        return null_space(rows * self.unit)

    def project(self, inputs: Array, center: Array | None = None, radius: float = math.inf) -> Array | None:
        """Return an admissible point near `inputs`, or None if none is found. It need not be the very nearest.

        Args:
            inputs: The set points that are wanted. If they are admissible, a copy of them is returned.
            center: The centre of the trust region. By default it is `inputs`, clipped to the bounds.
            radius: The radius of the trust region, in scaled inputs.
        """
        inside = ((inputs >= self.low) & (inputs <= self.high)).all()
        if inside and (center is None or self.distance(inputs, center) <= radius) and not self.broken(inputs):
            return np.array(inputs)
        inputs = np.clip(inputs, self.low - FARTHEST * self.span, self.high + FARTHEST * self.span)
        point = np.clip(inputs, self.low, self.high)
        center = point if center is None else center
        if (distance := self.distance(point, center)) > radius:
            point = np.clip(center + (point - center) * (radius / distance), self.low, self.high)
        if self.broken(point):
            point = self._nudge(point, center, radius)
        if self.broken(point):
            typical_range = np.linalg.norm(self.span / self.unit) / math.sqrt(len(point))

            def squared_distance(candidate: Array) -> Evaluation:
                away = (candidate - inputs) / self.unit / typical_range
                return np.array([away @ away / 2]), (away / self.unit / typical_range)[None]

            found = self.search(
                squared_distance, point, center, radius * RADIUS_AIMED_AT, tolerance=LAST_DIGITS
            )
            point = self.polish(point if found is None else found)
        if self.broken(point) or self.distance(point, center) > radius * RADIUS_ACCEPTED:
            return None
        return point

    def _nudge(self, point: Array, center: Array, radius: float) -> Array:
        """Return the point moved onto the constraints, if a short move does that, and otherwise as it is."""
        near = point
        for _ in range(NUDGE_ROUNDS):
            near = self.polish(near)
            if (distance := self.distance(near, center)) <= radius:
                break
            near = center + (near - center) * (radius * RADIUS_AIMED_AT / distance)
        is_short = np.abs((near - point) / self.span).max() < NUDGE
        return near if is_short and not self.broken(near) else point

    def polish(self, point: Array, movable: Array | bool = True) -> Array:
        """Return the point after Gauss-Newton steps onto the constraints, which an optimizer meets only roughly.

        Args:
            point: Inputs that nearly meet the constraints. The result is not certain to meet them either.
            movable: Which inputs may move; shape (inputs,). One that is on a bound never does.
        """
        for _ in range(POLISH_STEPS):
            values, gradients = self.constraints(point)
            if not self.broken(point, LAST_DIGITS) or not np.isfinite(gradients).all():
                break
            rows = self.enforced & (self.is_equality | (values > -EXACT))
            free = movable & (point > self.low) & (point < self.high)
            step = np.linalg.lstsq(gradients[rows] * self.span * free, -values[rows], rcond=DEPENDENT)[0]
            point = np.clip(point + step * self.span, self.low, self.high)
        return point

    def search(
        self,
        evaluate: Callable[[Array], Evaluation],
        start: Array,
        center: Array,
        radius: float,
        equalities: Sequence[int] = (),
        tolerance: float = 1e-10,
        iterations: int = 60,
    ) -> Array | None:
        """Minimize a function over the region by SLSQP.

        Args:
            evaluate: The function of the inputs. Its first value is minimized, and the others must be at most 0.
                Each should change by about 1 over a range. It may raise SolveError or SearchEnds.
            start: The inputs at which the search begins.
            center: The centre of the trust region.
            radius: Its radius in scaled inputs, which may be infinite.
            equalities: The places of the values that must be exactly 0.
            tolerance: The change in the scaled cost at which SLSQP stops.
            iterations: The most iterations that it may take.

        Returns:
            The best feasible inputs that were evaluated, or None if there were none.
        """
        reach = np.minimum(self.span, radius * self.unit)
        # The enforced constraints are the last of the values, so their places count from the end.
        input_equalities = np.flatnonzero(self.is_equality[self.enforced]) - self.enforced.sum()
        return SLSQPSearch(
            lambda inputs: self._with_constraints(evaluate(inputs), inputs, center, radius),
            [*equalities, *input_equalities],
            self.low,
            self.high,
            center,
            reach,
            gain=1 / np.max(reach / self.span),
        ).run(start, tolerance, iterations)

    def _with_constraints(self, own: Evaluation, inputs: Array, center: Array, radius: float) -> Evaluation:
        """Return a function's `own` values, followed by a finite trust region and by the enforced constraints."""
        values, gradients = [own[0]], [own[1]]
        if math.isfinite(radius):
            away = (inputs - center) / self.unit / radius
            # With this factor the value reads as a distance in ranges near the boundary, as the constraints do.
            size = min(1.0, np.max(radius * self.unit / self.span))
            values.append(np.array([(away @ away - 1) * size / 2]))
            gradients.append((away / self.unit * size / radius)[None])
        if self.enforced.any():
            constraint_values, constraint_gradients = self.constraints(inputs)
            values.append(constraint_values[self.enforced])
            gradients.append(constraint_gradients[self.enforced])
        return np.concatenate(values), np.vstack(gradients)
