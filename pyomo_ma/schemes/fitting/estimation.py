"""Fit the uncertain parameters to plant runs, and step with the fitted model. The user's Params stay as they are."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.optimality import kkt_report, reduced_eigenvalues
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.schemes.base import Proposal, Run, State
from pyomo_ma.schemes.modifier.convexification import NEAR
from pyomo_ma.schemes.modifier.scheme import formulated
from pyomo_ma.validation import listing

PRECISION = 1e-3  # of an output without noise, as a share of its size
PRIOR = 0.5  # a parameter's standard deviation before any run, in ranges
DIFFERENCE = 1e-4  # the step for the penalty's slopes, in ranges


def read_names(names: Any) -> tuple[str, ...] | None:
    """Check a scheme's `parameters` setting."""
    if names is None:
        return None
    names = [names] if isinstance(names, str) else names
    if not (isinstance(names, (list, tuple)) and names and all(isinstance(name, str) for name in names)):
        raise ValueError(
            "parameters must be None for all, or a list of names from `uncertain`, such as ['k']."
        )
    return tuple(dict.fromkeys(names))


def adjustable(problem: Problem, names: Sequence[str] | None) -> Array:
    """Where the parameters to fit stand among the uncertain ones."""
    if not problem.parameters:
        raise ValueError(
            "This scheme fits the model's parameters, and none is declared. Add uncertain=[(param, low, high), "
            "...] to the transformation, or use ModifierAdaptation(convexify=True), which needs none."
        )
    parameters = problem.named(problem.parameters)
    names = None if names is None else list(map(parameters.model_name, names))
    if unknown := [name for name in names or () if name not in problem.parameters]:
        raise ValueError(
            f"parameters: {listing(unknown)} is not declared `uncertain`. Choose from {listing(parameters.keys)}."
        )
    return np.flatnonzero([names is None or name in names for name in problem.parameters])


def current_parameters(problem: Problem, state: State, chosen: Array) -> Array:
    """The last values of the `chosen` parameters. The others follow the user's model."""
    parameters = problem.nominal.copy()
    parameters[chosen] = np.array(state.get("parameters", parameters))[chosen]
    return parameters


@dataclass(frozen=True)
class Ranges:
    """Parameters on a scale from 0 to 1, which is logarithmic for a positive range of more than a decade."""

    low: Array
    high: Array

    @property
    def _decades(self) -> tuple[Array, Array]:
        wide = (self.low > 0) & (self.high > 10.001 * self.low)
        return wide, np.log(np.where(wide, self.high, math.e) / np.where(wide, self.low, 1.0))

    def scaled(self, values: Array) -> Array:
        (wide, width), values = self._decades, np.clip(values, self.low, self.high)
        ratio = np.where(wide, values, 1.0) / np.where(wide, self.low, 1.0)
        return np.where(wide, np.log(ratio) / width, (values - self.low) / (self.high - self.low))

    def values(self, scaled: Array) -> Array:
        wide, width = self._decades
        values = np.where(wide, self.low * np.exp(width * scaled), self.low + scaled * (self.high - self.low))
        return np.clip(values, self.low, self.high)

    def stretch(self, values: Array) -> Array:
        """d(value)/d(scaled)."""
        wide, width = self._decades
        return np.where(wide, np.clip(values, self.low, self.high) * width, self.high - self.low)


def deviations(problem: Problem, runs: Sequence[Run]) -> Array:
    """What divides each output's error: its noise, or else a share of its size.

    The members of an indexed output share one size, so that a time series is not fitted to where it is near 0.
    """
    families = [id(output.parent_component()) for output in problem.declaration.structure.outputs]
    family = np.unique(families, return_inverse=True)[1]
    squares = np.mean([np.maximum(run.outputs**2, run.model_outputs**2) for run in runs], axis=0)
    sizes = np.sqrt(np.bincount(family, squares) / np.bincount(family))[family]
    assumed = PRECISION * np.where(sizes > 0, sizes, 1.0)
    return assumed if problem.noise is None else np.where(problem.noise > 0, problem.noise, assumed)


class Fit:
    """Least squares over the `free` parameters (Ahmad et al., 2018, eq. 3), with the states eliminated.

    A weak pull toward the nominal values decides what the measurements do not.

    Args:
        start: The model at the last of `runs`. The other parameters keep its values.
        penalty: More residuals, from the model at the last run, as multiples of the misfit at `start`.
    """

    def __init__(
        self,
        problem: Problem,
        runs: Sequence[Run],
        start: Point,
        free: Array,
        penalty: Callable[[Point], Array] | None = None,
    ) -> None:
        self._problem, self._runs, self._start, self._free, self._penalty = (
            problem,
            runs,
            start,
            free,
            penalty,
        )
        self._ranges = Ranges(problem.parameter_low[free], problem.parameter_high[free])
        self._nominal = self._ranges.scaled(problem.nominal[free])
        self._deviations = deviations(problem, runs)
        self._first = self._ranges.scaled(start.parameters[free])
        self._seen: dict[bytes, tuple[list[Point], Array]] = {}
        self._near = [start] * len(runs)
        self._weight = 1.0
        self._count = len(self._residuals(self._first))
        self._weight += float(np.linalg.norm(self._errors(self._near)))

    def solve(self, others: Sequence[Array] | Array = ()) -> Point:
        """The fitted model at the last run. The search begins at the best of the start and `others`, in ranges."""
        first = min([self._first, *others], key=lambda x: np.linalg.norm(self._or_infinite(x)))
        rough = self._penalty is not None  # each of its slopes costs a simulation and a Hessian
        # SciPy's first radius is the length of the first point, so the scale runs from 1 to 2.
        found = least_squares(
            lambda x: self._or_infinite(x - 1),
            first + 1,
            lambda x: self._jacobian(x - 1),
            bounds=(1, 2),
            method="dogbox",
            ftol=1e-2 if rough else 1e-8,
            xtol=1e-4 if rough else 1e-8,
            max_nfev=10 if rough else 30,
        )
        return self._evaluated(found.x - 1)[0][-1]

    def _at(self, inputs: Array, x: Array, near: Point) -> Point:
        parameters = self._start.parameters.copy()
        parameters[self._free] = np.where(
            (np.abs(x - self._first) < 1e-14) & (x > 0) & (x < 1),
            parameters[self._free],
            self._ranges.values(x),
        )
        return self._problem.at(inputs, parameters, near)

    def _evaluated(self, x: Array) -> tuple[list[Point], Array]:
        key = (x + 1).tobytes()
        if key not in self._seen:
            points = [self._at(run.inputs, x, near) for run, near in zip(self._runs, self._near)]
            penalty = self._penalty(points[-1]) if self._penalty else np.zeros(0)
            if not np.isfinite(np.concatenate([self._errors(points), penalty])).all():
                raise SolveError("the model is not finite with these parameters")
            self._seen[key], self._near = (points, penalty), points
        return self._seen[key]

    def _errors(self, points: Sequence[Point]) -> Array:
        return np.ravel([(p.outputs - run.outputs) / self._deviations for p, run in zip(points, self._runs)])

    def _residuals(self, x: Array) -> Array:
        points, penalty = self._evaluated(x)
        return np.concatenate([self._errors(points), (x - self._nominal) / PRIOR, self._weight * penalty])

    def _or_infinite(self, x: Array) -> Array:
        try:
            return self._residuals(x)
        except (SolveError, np.linalg.LinAlgError):
            return np.full(self._count, np.inf)  # the search steps back

    def _jacobian(self, x: Array) -> Array:
        (points, penalty), columns = self._evaluated(x), len(self._problem.inputs) + self._free
        self._near, last = points, points[-1]
        stretch = self._ranges.stretch(last.parameters[self._free])
        rows = [point.outputs_by_free[:, columns] * stretch / self._deviations[:, None] for point in points]
        slopes = np.zeros((len(penalty), len(x)))
        if self._penalty and penalty.any():  # third derivatives of the model, which are not at hand
            for j, step in enumerate(np.diag(np.where(x < 0.5, DIFFERENCE, -DIFFERENCE))):
                slopes[:, j] = (self._penalty(self._at(last.inputs, x + step, last)) - penalty) / step[j]
        return np.vstack([*rows, np.eye(len(x)) / PRIOR, self._weight * slopes])


def reported(problem: Problem, proposal: Proposal, fitted: Point, state: State) -> Proposal:
    """A step of the `fitted` model, as the history and the block need it.

    The block keeps the user's parameter values, so it gets the modifiers and the curvature with which it agrees
    with the fitted problem at the centre up to second order. The history describes the fitted problem itself.
    """
    own, n = proposal.modifiers, len(problem.inputs)
    assert own is not None
    found = kkt_report(problem, fitted, own, NEAR)
    there = problem.at(proposal.inputs, fitted.parameters, fitted)
    change = problem.predicted_change(fitted, there, own)
    notes = {"predicted_change": problem.sense * change, "min_eigenvalue": np.nan, "max_eigenvalue": np.nan}
    if len(eigenvalues := reduced_eigenvalues(problem, fitted, replace(own, curvature=None), found)):
        notes.update(min_eigenvalue=eigenvalues[0], max_eigenvalue=eigenvalues[-1])
    notes |= {f"parameter[{name}]": value for name, value in zip(problem.parameters, fitted.parameters)}

    nominal, published = problem.at(fitted.inputs), own
    if not np.array_equal(nominal.parameters, fitted.parameters):
        published = formulated(problem, nominal, problem.rebased(own, fitted, nominal), state)
        theirs, ours = (
            problem.hessian(point, modifiers, found.weights, found.known_multipliers)[:n, :n]
            for point, modifiers in [(fitted, own), (nominal, published)]
        )
        published = replace(published, curvature=theirs - ours)
    return replace(proposal, modifiers=published, notes={**notes, **proposal.notes})
