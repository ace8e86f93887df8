"""The inputs that a trial may take: bounds, constraints on the inputs alone, and the trust region."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import optimize

from pyomo_ma.errors import SolveError
from pyomo_ma.nlp.compiled import Compiled, Submatrix, bounds_of
from pyomo_ma.nlp.expressions import residual, sides
from pyomo_ma.numerics.arrays import Array, null_space

EXACT = 1e-10  # how far from a constraint on the inputs a trial may lie, in ranges
# SLSQP does not give up on limits that cannot be met: it tries nearly the same point some hundreds of times.
IDLE = 1e-7  # a change in the scaled cost and in the violation that is no progress
OUTSIDE = 1e-5  # a violation that is more than the last digits of a converging search
MOST_IDLE = 10  # such evaluations, as many as one of its line searches makes

Evaluation = tuple[Array, Array]  # values, and their gradients in rows


class SearchEnds(Exception):
    """Raised by a search's function, after its first call, to stop at the best point so far."""


class _Stall:
    """Ends a search that stays outside its limits."""

    def __init__(self) -> None:
        self._cost = self._violation = math.inf
        self._idle = 0

    def note(self, cost: float, violation: float) -> None:
        has_moved = max(abs(cost - self._cost), abs(violation - self._violation)) > IDLE
        self._idle += violation > OUTSIDE and not has_moved
        self._cost = cost
        self._violation = violation
        if self._idle > MOST_IDLE:
            raise SearchEnds


def constraint_rows(constraints: Sequence[Any]) -> list[tuple[Any, int, Any, float]]:
    """(constraint, sign, row, bound) for each side. The row is <= 0, or = 0 where the sign is 0."""
    rows = []
    for constraint in constraints:
        lower, body, upper = constraint.to_bounded_expression()
        if constraint.equality:
            rows.append((constraint, 0, residual(constraint), 0.0))
        else:
            rows += [
                (constraint, s, s * (body - bound), pyo.value(bound)) for s, bound in sides(lower, upper)
            ]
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
            radius=declaration.options["trust_region"] or math.inf,
            keys=keys,
            is_equality=np.array([sign == 0 for _, sign in keys], dtype=bool),
            enforced=np.array([name not in measured for name, _ in keys], dtype=bool),
            condition_values=np.array([pyo.value(component) for component in conditions], dtype=float),
            compiled=compiled,
            by_inputs=by_inputs,
        )

    def enforcing(self, names: Collection[str]) -> Region:
        """Return the region in which these measured inequalities on the inputs are held too."""
        added = np.array([name in names for name, _ in self.keys], dtype=bool)
        return replace(self, enforced=self.enforced | added)

    def distance(self, inputs: Array, center: Array) -> Any:
        """In scaled inputs. `inputs` may hold one point per row."""
        return np.sqrt((((inputs - center) / self.unit) ** 2).sum(axis=-1))

    def constraints(self, inputs: Array) -> Evaluation:
        """The constraints on the inputs, each scaled to read as a distance in ranges."""
        if not self.keys:
            return np.zeros(0), np.zeros((0, len(inputs)))
        z = np.concatenate([inputs, self.condition_values])
        gradients = self.by_inputs.dense(self.compiled.jacobian(z))
        size = np.linalg.norm(gradients * self.span, axis=1)
        size[~(size > 0)] = 1.0
        return self.compiled.values(z) / size, gradients / size[:, None]

    def broken(self, inputs: Array, tolerance: float = EXACT) -> list[str]:
        """The constraints on the inputs that do not hold."""
        if not self.keys:
            return []
        values = self.constraints(inputs)[0]
        holds = np.where(self.is_equality, np.abs(values), values) <= tolerance
        return [self.keys[i][0] for i in np.flatnonzero(self.enforced & ~holds)]

    def admits(self, inputs: Array, tolerance: float = 1e-6) -> bool:
        """Whether `inputs` meet the bounds and the constraints, to within `tolerance` ranges."""
        beyond = np.maximum(self.low - inputs, inputs - self.high) / self.span
        return bool(beyond.max() <= tolerance) and not self.broken(inputs, tolerance)

    def tangent(self, inputs: Array, normals: Array | None = None) -> Array:
        """A basis, in scaled inputs, of the moves that keep the equalities and are orthogonal to `normals`."""
        rows = self.constraints(inputs)[1][self.is_equality]
        return null_space((rows if normals is None else np.vstack([rows, normals])) * self.unit)

    def project(self, inputs: Array, center: Array | None = None, radius: float = math.inf) -> Array | None:
        """An admissible point near `inputs` and within `radius` of `center`, or None if none is found."""
        inside = ((inputs >= self.low) & (inputs <= self.high)).all()
        if inside and (center is None or self.distance(inputs, center) <= radius) and not self.broken(inputs):
            return np.array(inputs)
        inputs = np.clip(inputs, self.low - 10 * self.span, self.high + 10 * self.span)
        point = np.clip(inputs, self.low, self.high)
        center = point if center is None else center
        if (distance := self.distance(point, center)) > radius:
            point = np.clip(center + (point - center) * (radius / distance), self.low, self.high)
        if self.broken(point):
            point = self._nudge(point, center, radius)
        if self.broken(point):

            def gap(u: Array) -> Evaluation:
                away = (u - inputs) / self.unit / scale
                return np.array([away @ away / 2]), (away / self.unit / scale)[None]

            scale = np.linalg.norm(self.span / self.unit) / math.sqrt(len(point))
            found = self.search(gap, point, center, radius * (1 - 1e-7), tolerance=1e-14)
            point = self.polish(point if found is None else found)
        return None if self.broken(point) or self.distance(point, center) > radius * (1 + 1e-12) else point

    def _nudge(self, point: Array, center: Array, radius: float) -> Array:
        """A point that is only just off the constraints needs no search. Any other is returned as it is."""
        near = point
        for _ in range(6):
            near = self.polish(near)
            if (distance := self.distance(near, center)) <= radius:
                break
            near = center + (near - center) * (radius * (1 - 1e-7) / distance)
        return near if np.abs((near - point) / self.span).max() < 0.02 and not self.broken(near) else point

    def polish(self, point: Array, movable: Array | bool = True) -> Array:
        """Gauss-Newton steps onto the constraints, to the last digits that an optimizer leaves."""
        for _ in range(8):
            values, gradients = self.constraints(point)
            if not self.broken(point, 1e-14) or not np.isfinite(gradients).all():
                break
            rows = self.enforced & (self.is_equality | (values > -EXACT))
            free = movable & (point > self.low) & (point < self.high)
            step = np.linalg.lstsq(gradients[rows] * self.span * free, -values[rows], rcond=1e-10)[0]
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
        """Minimise the first of `evaluate`'s values over the region, with the others <= 0, by SLSQP.

        The values should change by about 1 over a range. Those numbered in `equalities` are held at 0.
        Returns None if no feasible point was met.
        """
        reach = np.minimum(self.span, radius * self.unit)  # steps of about 1 suit SLSQP's first guess
        gain = 1 / np.max(reach / self.span)
        seen: dict[bytes, Evaluation] = {}
        best: list[Any] = [math.inf, None]
        stall = _Stall()

        def at(x: Array) -> Evaluation:
            if x.tobytes() not in seen:
                u = np.clip(center + x * reach, self.low, self.high)
                try:
                    values, gradients = self._with_constraints(evaluate(u), u, center, radius)
                    if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
                        raise SolveError("the model is not finite here")
                    seen[x.tobytes()] = values * gain, gradients * reach * gain
                except SolveError:
                    if not seen:
                        raise
                    values, gradients = next(iter(seen.values()))
                    seen[x.tobytes()] = np.abs(values) + 1e3, gradients  # makes the line search step back
                    return seen[x.tobytes()]
                worst = np.where(is_equality(len(values)), np.abs(values), values)[1:].max(initial=0.0)
                if worst < 1e-6 and values[0] + 1e3 * worst < best[0]:
                    best[:] = values[0] + 1e3 * worst, u
                stall.note(values[0], worst)
            return seen[x.tobytes()]

        def is_equality(count: int) -> Array:
            mask = np.zeros(count, dtype=bool)
            mask[list(equalities)] = True
            mask[count - self.enforced.sum() :] = self.is_equality[self.enforced]
            return mask

        x0 = (np.clip(start, self.low, self.high) - center) / reach
        try:
            equal = is_equality(len(at(x0)[0]))
        except SolveError:
            return None
        kinds = {"eq": np.flatnonzero(equal), "ineq": np.flatnonzero(~equal)[1:]}
        constraints = [
            {"type": kind, "fun": lambda x, i=rows: -at(x)[0][i], "jac": lambda x, i=rows: -at(x)[1][i]}
            for kind, rows in kinds.items()
            if len(rows)
        ]
        with warnings.catch_warnings(), suppress(SearchEnds):
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            optimize.minimize(
                lambda x: at(x)[0][0],
                x0,
                jac=lambda x: at(x)[1][0].copy(),
                method="SLSQP",
                bounds=optimize.Bounds((self.low - center) / reach, (self.high - center) / reach),
                constraints=constraints,
                options={"ftol": tolerance, "maxiter": iterations},
            )
        return best[1]

    def _with_constraints(self, own: Evaluation, inputs: Array, center: Array, radius: float) -> Evaluation:
        values, gradients = [own[0]], [own[1]]
        if math.isfinite(radius):
            away = (inputs - center) / self.unit / radius
            size = min(1.0, np.max(radius * self.unit / self.span))
            values.append(np.array([(away @ away - 1) * size / 2]))
            gradients.append((away / self.unit * size / radius)[None])
        if self.enforced.any():
            known = self.constraints(inputs)
            values.append(known[0][self.enforced])
            gradients.append(known[1][self.enforced])
        return np.concatenate(values), np.vstack(gradients)
