"""Modifier adaptation with effective model adaptation (Ahmad et al., 2018): refit the model to make it adequate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array, null_space
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.optimality import KKTReport, kkt_report, lagrangian_hessian
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.schemes.base import Preset, Proposal, Run, State
from pyomo_ma.schemes.fitting.estimation import (
    Fit,
    Ranges,
    adjustable,
    current_parameters,
    read_names,
    reported,
)
from pyomo_ma.schemes.modifier.convexification import NEAR, is_measurable, secant
from pyomo_ma.schemes.modifier.scheme import ModifierAdaptation
from pyomo_ma.validation import require_count, require_number

PENALTY = 100.0
MARGIN = 0.1  # of the cost's size. A penalty ends a little short of its aim, so it aims above zero.
SHARE = 0.75  # of the plant's curvature along the last step. Below half of it, full steps diverge.
TRIES = 4  # scattered first guesses per parameter, when the model at hand is inadequate


@dataclass(frozen=True, kw_only=True)
class ModelAdaptation(ModifierAdaptation):
    """Modifier adaptation that also refits the `uncertain` parameters at each operating point.

    New values are accepted if the modified problem is convex with them, and if it would have predicted the
    last step better. The modifiers still supply the plant's value and slope, so the fit decides only the curvature.
    It also takes every setting of `ModifierAdaptation`.

    The history gains `parameter[name]`, the value that the step was computed with; `rank[name]`, which is 1 for the
    parameter that moves the Lagrangian most over its range; and `adaptation`, whether the fit was accepted and why.
    Its `min_eigenvalue` and `predicted_change` are those of the fitted model.

    Args:
        penalty: The weight of negative eigenvalues in the fit (eq. 14), or None for plain least squares. It has
            no units: at 100, an eigenvalue that falls short by a tenth of the cost's change over a range weighs as
            much as the whole misfit.
        select: Fit only so many parameters, those to which the Lagrangian is most sensitive (eq. 15).
            "auto" takes as many as the inputs have degrees of freedom.
        parameters: The names of those that may be fitted. By default all.
    """

    penalty: float | None = None
    select: int | str | None = None
    parameters: Sequence[str] | None = None
    refits: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("penalty", self.penalty, 0, 1e12, optional=True)
        if self.select != "auto":
            require_count('select, unless it is "auto",', self.select, optional=True)
        object.__setattr__(self, "parameters", read_names(self.parameters))

    def check(self, problem: Problem) -> None:
        super().check(problem)
        count = len(adjustable(problem, self.parameters))
        if not isinstance(self.select, str) and (self.select or 0) > count:
            raise ValueError(f"select={self.select} is more than the {count} parameter(s) to fit. Lower it.")

    def _step(
        self,
        problem: Problem,
        runs: Sequence[Run],
        center: Run,
        point: Point,
        measured: Modifiers,
        state: State,
        rng: np.random.Generator,
    ) -> Proposal:
        nominal, allowed = point, adjustable(problem, self.parameters)
        try:
            point = problem.at(center.inputs, current_parameters(problem, state, allowed), nominal)
        except SolveError:  # the last fit has no solution here
            point = nominal
        basis = np.array(state["ma.basis"])
        here = Iterate(problem, nominal, measured, basis)
        pair = secant(problem, nominal, measured, here.found, state.setdefault("secant", {}))

        ranked = allowed[np.argsort(-here.sensitivities(point)[allowed], kind="stable")]
        count = here.freedom.shape[1] if self.select == "auto" else self.select
        free = np.sort(ranked[:count])  # type: ignore[misc]
        try:
            point, verdict = self._adapt(
                here, _previous(problem, runs, state), pair, center, point, free, rng
            )
        except (SolveError, np.linalg.LinAlgError):
            verdict = "kept: the fit failed"
        state["parameters"] = point.parameters
        state["previous"] = [
            center.trial,
            measured.center,
            measured.zeroth_order,
            measured.first_order,
            basis,
        ]

        proposal = super()._step(problem, runs, center, point, here.modifiers(point), state, rng)
        notes: dict[str, Any] = {"adaptation": verdict}
        notes |= {f"rank[{problem.parameters[j]}]": ranked.tolist().index(j) + 1 for j in allowed}
        proposal = reported(problem, proposal, point, state)
        return replace(proposal, notes={**proposal.notes, **notes})

    def _adapt(
        self,
        here: Iterate,
        before: Iterate | None,
        pair: tuple[Array, Array] | None,
        center: Run,
        old: Point,
        free: Array,
        rng: np.random.Generator,
    ) -> tuple[Point, str]:
        """The model to step with, and why. `pair` is the last move, and the change in the plant's gradient."""
        problem, adequate = here.problem, here.is_convex(old)
        if pair and not is_measurable(problem, here.measured, pair[0]):
            if adequate:
                return old, "kept: settled"  # too short a step to tell two curvatures apart
            pair = None
        repairs = self.penalty is not None and not adequate

        def shortfall(point: Point) -> Array:
            # Asked for convexity at one point alone, the fit may move a narrow fold of the model under it. Steps
            # then end in that fold. So a repair must hold at the last operating point as well.
            hessian = here.hessian(point)
            surplus = here.eigenvalues(hessian) - MARGIN
            if repairs and before:
                surplus = np.append(surplus, before.eigenvalues(before.hessian(before.model(point))) - MARGIN)
            if pair:  # a model that is only just convex overshoots without end
                move, change = pair[0], pair[1] / problem.function_scales[0]
                surplus = np.append(surplus, move @ (hessian @ move - SHARE * change) / (move @ move))
            return np.sqrt(self.penalty or 0) * np.minimum(surplus, 0.0)

        # The eigenvalues are far from monotonic in the parameters, so a descent from an inadequate model can miss.
        tries = TRIES * len(free) if repairs else 0
        strata = np.array([rng.permutation(tries) + rng.random(tries) for _ in free]).T / max(tries, 1)
        new = Fit(problem, [center], old, free, shortfall if self.penalty else None).solve(strata)

        if not here.is_convex(new):
            return old, "kept: the fit is not convex"
        if repairs:  # adequacy comes before accuracy (section 3)
            return new, "accepted: restores convexity"
        if self.penalty and pair and here.overshot(*pair):
            move = pair[0] / np.linalg.norm(pair[0])
            if move @ (here.hessian(new) - here.hessian(old)) @ move > 1e-6:
                return new, "accepted: damps the overshoot"
        if before:
            new_before, old_before = before.model(new), before.model(old)
            if not before.error(new_before, new, center) < before.error(old_before, old, center):
                return old, "kept: the fit predicts no better"
            if self.penalty and not before.is_convex(new_before) and before.is_convex(old_before):
                return old, "kept: the fit is not convex"
        return new, "accepted"


@dataclass(frozen=True)
class Iterate:
    """What was measured at an operating point: `measured` corrects `nominal`, with slopes along `basis`."""

    problem: Problem
    nominal: Point
    measured: Modifiers
    basis: Array

    @property
    def inputs(self) -> Array:
        return self.nominal.inputs

    def model(self, other: Point) -> Point:
        """The model here, with the parameters of `other`."""
        return self.problem.at(self.inputs, other.parameters, self.nominal)

    def modifiers(self, point: Point) -> Modifiers:
        """For the model with other parameters. In directions that were not measured it keeps its own slopes."""
        shifted, unit = self.problem.rebased(self.measured, self.nominal, point), self.problem.region.unit
        shift = (shifted.first_order - self.measured.first_order) * unit @ self.basis @ self.basis.T / unit
        return replace(shifted, first_order=self.measured.first_order + shift)

    @cached_property
    def found(self) -> KKTReport:
        """The multipliers follow from the plant's gradients, so all parameter values share them."""
        return kkt_report(self.problem, self.nominal, self.measured, NEAR)

    @cached_property
    def freedom(self) -> Array:
        """A basis, in ranges, of the moves that keep the equalities on the inputs."""
        region = self.problem.region
        return null_space(region.constraints(self.inputs)[1][region.is_equality] * region.span)

    def hessian(self, point: Point) -> Array:
        """Of the modified Lagrangian, in ranges and in units of the cost's size."""
        return (
            lagrangian_hessian(self.problem, point, self.modifiers(point), self.found)
            / self.problem.function_scales[0]
        )

    def eigenvalues(self, hessian: Array) -> Array:
        return np.linalg.eigvalsh(self.freedom.T @ hessian @ self.freedom)

    def is_convex(self, point: Point) -> bool:
        """The first test of section 2.4."""
        return bool((self.eigenvalues(self.hessian(point)) > 1e-9).all())

    def overshot(self, move: Array, change: Array) -> bool:
        """Whether the plant's slope along the last move has turned, and is still at least half as steep."""
        now = self.found.reduced_gradient @ move
        return bool(now > 0.5 * (change @ move - now) > 0)

    def error(self, point: Point, later: Point, run: Run) -> float:
        """The second: by how much the model, corrected here at `point`, misses the cost of the `run` at `later`."""
        error = abs(self.problem.evaluate(later, self.modifiers(point))[0][0] - run.values[0])
        return round(float(error / self.problem.function_scales[0]), 9)  # rounding must not decide a tie

    def sensitivities(self, point: Point) -> Array:
        """How much the Lagrangian changes over each parameter's range (eq. 15), which no choice of units alters."""
        problem = self.problem
        slopes = (
            self.found.weights @ problem.corrected(point, self.modifiers(point).zeroth_order).by_parameters
        )
        stretch = Ranges(problem.parameter_low, problem.parameter_high).stretch(point.parameters)
        return np.round(np.abs(slopes * stretch) / problem.function_scales[0], 9)


def _previous(problem: Problem, runs: Sequence[Run], state: State) -> Iterate | None:
    """The last iterate, unless its run has been withdrawn."""
    if "previous" not in state or not any(run.usable and run.trial == state["previous"][0] for run in runs):
        return None
    inputs, zeroth_order, first_order, basis = map(np.array, state["previous"][1:])
    return Iterate(problem, problem.at(inputs), Modifiers(inputs, zeroth_order, first_order), basis)


_OPTIONS = {"formulation": "output", "directions": None, "active_set": None}
PRESETS = {
    "ema": Preset(ModelAdaptation(), _OPTIONS),
    "ema-pf": Preset(ModelAdaptation(penalty=PENALTY), _OPTIONS),
    "ema-pf-ps": Preset(ModelAdaptation(penalty=PENALTY, select="auto"), _OPTIONS),
}
