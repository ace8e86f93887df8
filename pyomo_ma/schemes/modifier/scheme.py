"""First-order modifier adaptation: the twelve schemes of Rodrigues et al. (2022), and constraint adaptation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.active_set import free_moves, probing_basis
from pyomo_ma.problem.directions import spectrum_at_iterate
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.optimality import kkt_report
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.solve.step import solve_step
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.base import Preset, Proposal, Run, State, center_or_trial
from pyomo_ma.schemes.gradients.errors import is_noisy
from pyomo_ma.schemes.gradients.finite_difference import FiniteDifference, GradientEstimator
from pyomo_ma.schemes.modifier.convexification import added_curvature, convex_step
from pyomo_ma.schemes.modifier.diagnosis import diagnose
from pyomo_ma.validation import require_choice, require_count, require_number


@dataclass(frozen=True, kw_only=True)
class ModifierAdaptation:
    """Measure the mismatch and its gradient, solve the modified problem, and take a filtered step.

    Args:
        gain: The share of the step taken. By default 0.9, or 0.5 if the campaign has noise.
        gradient: How the plant's gradient is estimated.
        filter: "inputs" or "modifiers": what `gain` applies to.
        renew_every: With an `active_set`, measure all gradients every so many iterations and take the null
            space from the plant's. By default it comes from the model at each iterate.
        reselect_every: Choose the dominant `directions` anew every so many iterations.
        convexify: Add a second-order term that makes the modified problem convex at each iterate, and as
            curved as the plant has shown itself to be. It repairs an inadequate model, and damps cycles.
    """

    gain: float | None = None
    gradient: GradientEstimator = field(default_factory=FiniteDifference)
    filter: str = "inputs"
    renew_every: int | None = None
    reselect_every: int | None = None
    convexify: bool = False
    refits: ClassVar[bool] = False  # whether it repairs an inadequate model by fitting its parameters

    def __post_init__(self) -> None:
        require_number("gain", self.gain, 0, 1, optional=True)
        require_choice("filter", self.filter, "inputs", "modifiers")
        require_count("renew_every", self.renew_every, optional=True)
        require_count("reselect_every", self.reselect_every, optional=True)
        require_choice("convexify", self.convexify, True, False)
        require_estimator(self.gradient)

    def check(self, problem: Problem) -> None:
        """Called by the campaign before any plant run."""
        if hasattr(self.gradient, "check"):
            self.gradient.check(problem)
        if self.renew_every and not problem.held:
            raise ValueError(
                "renew_every needs an `active_set` in the transformation. Give one, or leave it out."
            )
        if self.reselect_every and problem.declaration.spectrum is None:
            raise ValueError('reselect_every needs directions=<number> or "auto" in the transformation.')

    def propose(
        self, problem: Problem, runs: Sequence[Run], state: State, rng: np.random.Generator
    ) -> Proposal:
        center = center_or_trial(problem, runs, rng)
        if isinstance(center, Proposal):
            return center
        if state.get("center") != center.trial:
            state.update(center=center.trial, iteration=state.get("iteration", -1) + 1)
            self._choose_basis(problem, center, state)
        basis, own = np.array(state["ma.basis"]), state.setdefault("gradient", {})
        if (probe := self.gradient.probe(problem, runs, center, basis, own)) is not None:
            return Proposal(probe, kind="probe", center=center, basis=basis, null_space=_null_space(state))

        estimate = self.gradient.estimate(problem, runs, center, basis, own)
        point, measured = (
            problem.at(center.inputs),
            Modifiers(center.inputs, center.mismatch, estimate.slopes),
        )
        if self._renews(state):
            state["ma.null_space"] = free_moves(problem, center.inputs, problem.evaluate(point, measured)[1])
            state["all_slopes"] = measured.first_order
        elif "all_slopes" in state:  # those that this iteration did not measure stay as they were renewed
            unit = problem.region.unit
            kept = np.array(state["all_slopes"]) * unit @ (np.eye(len(unit)) - basis @ basis.T) / unit
            measured = replace(measured, first_order=measured.first_order + kept)
        if self.filter == "modifiers":
            gain = self.gain or default_gain(problem)
            measured = _filtered(last_modifiers(problem, center, state), measured, gain)
        state["modifiers"] = [measured.center, measured.zeroth_order, measured.first_order]
        proposal = self._step(problem, runs, center, point, measured, state, rng)
        # A renewal probes other directions than the iterations around it, whose columns it must not share.
        intervals = {} if self._renews(state) and self.renew_every != 1 else estimate.notes
        return replace(
            proposal,
            inputs=estimate.steer(proposal.inputs),
            notes={**proposal.notes, **intervals},
            basis=basis,
            null_space=_null_space(state),
        )

    def review(
        self, problem: Problem, runs: Sequence[Run], notes: Mapping[str, Any]
    ) -> Iterator[tuple[str, str]]:
        """Warn of an inadequate model, and of iterates that cycle."""
        return diagnose(problem, runs, notes, repairs=self.refits or "added_curvature" in notes)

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
        """From the model at the centre and its modifiers to the next operating point."""
        modifiers, notes = formulated(problem, point, measured, state), {}
        if self.convexify:
            step, modifiers = convex_step(
                problem, point, measured, modifiers, state.setdefault("convexify", {})
            )
            notes["added_curvature"] = added_curvature(problem, modifiers)
        else:
            step = solve_step(problem, modifiers, problem.region.radius, point)
        if problem.options["formulation"] == "lagrangian" and step.status == Status.OPTIMAL:
            state["multipliers"] = kkt_report(problem, step.point, modifiers).multipliers
        gain = 1.0 if self.filter == "modifiers" else self.gain or default_gain(problem)
        inputs = center.inputs + gain * (step.inputs - center.inputs)  # eq. 31
        return Proposal(inputs, center=center, modifiers=modifiers, notes={"status": step.status, **notes})

    def _renews(self, state: State) -> bool:
        return self.renew_every is not None and state["iteration"] % self.renew_every == 0

    def _choose_basis(self, problem: Problem, center: Run, state: State) -> None:
        if self.reselect_every and state["iteration"] and state["iteration"] % self.reselect_every == 0:
            point, modifiers = problem.at(center.inputs), last_modifiers(problem, center, state)
            multipliers = kkt_report(problem, point, modifiers, nearness=0.02).multipliers
            spectrum = spectrum_at_iterate(problem, point, modifiers, multipliers)
            if spectrum.rank:
                state["directions"] = spectrum.dominant(problem.options["directions"])
        if self._renews(state):  # section 3.1.2, case ii
            bounds_alone = np.zeros((len(problem.limits) + 1, len(problem.inputs)))
            state["ma.basis"] = free_moves(problem, center.inputs, bounds_alone)
            return
        if not (self.renew_every and "ma.null_space" in state):
            state["ma.null_space"] = free_moves(problem, center.inputs)
        directions = np.array(state["directions"]) if "directions" in state else None
        state["ma.basis"] = probing_basis(problem, np.array(state["ma.null_space"]), directions)


def _null_space(state: State) -> Array | None:
    return np.array(state["ma.null_space"]) if "ma.null_space" in state else None


def require_estimator(gradient: object) -> None:
    if isinstance(gradient, type) or not hasattr(gradient, "estimate"):
        raise ValueError(f"gradient must be an estimator such as FiniteDifference(), not {gradient!r}.")


def default_gain(problem: Problem) -> float:
    return 0.5 if is_noisy(problem) else 0.9


def last_modifiers(problem: Problem, center: Run, state: State) -> Modifiers:
    if "modifiers" not in state:
        return problem.no_modifiers(center.inputs)
    where, zeroth_order, first_order = map(np.array, state["modifiers"])
    return Modifiers(where, zeroth_order, first_order)


def _filtered(old: Modifiers, new: Modifiers, gain: float) -> Modifiers:
    zeroth_order = gain * new.zeroth_order + (1 - gain) * old.at(new.center)
    return Modifiers(new.center, zeroth_order, gain * new.first_order + (1 - gain) * old.first_order)


def formulated(problem: Problem, point: Point, modifiers: Modifiers, state: State) -> Modifiers:
    """In the Lagrangian formulation the limits' slopes move into the cost, by the last multipliers (eq. 16)."""
    if problem.options["formulation"] != "lagrangian":
        return modifiers
    multipliers: Array | None = state.get("multipliers")
    if multipliers is None:
        multipliers = kkt_report(problem, point, problem.no_modifiers(point.inputs)).multipliers
    by_offsets = problem.corrected(point, modifiers.zeroth_order).by_offsets
    slopes = np.zeros_like(modifiers.first_order)
    slopes[0] = problem.sense * np.append(1.0, multipliers) @ by_offsets @ modifiers.first_order
    return replace(modifiers, first_order=slopes)


def _presets() -> dict[str, Preset]:
    """The names of the paper's table 2, in lower case."""
    presets = {}
    for known in ("", "-kas"):
        for suffix, formulation in [("", "standard"), ("y", "output"), ("-l", "lagrangian")]:
            families = {"ma": {"directions": None}, "adma": {}} | (
                {} if suffix == "-l" else {"ca": {"directions": 0}}
            )
            for family, directions in families.items():
                options = {"formulation": formulation, "active_set": None, **directions}
                presets[family + suffix + known] = Preset(
                    ModifierAdaptation(), options, {"directions": "auto"}, known_active_set=bool(known)
                )
    presets["may-convex"] = replace(presets["may"], scheme=ModifierAdaptation(convexify=True))
    return presets


PRESETS = _presets()
