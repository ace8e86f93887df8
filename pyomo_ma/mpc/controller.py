"""Offset-free economic MPC: algorithm 1 of Vaccari, Pelagagge, Bonvin and Pannocchia (2020)."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.mpc import memory as files
from pyomo_ma.mpc.adaptation import Adaptation
from pyomo_ma.mpc.dae import DAE
from pyomo_ma.mpc.formulation import (
    SOLVER_INFINITY,
    Settings,
    formulate,
    read_move_penalty,
    read_solver_options,
    read_start,
    read_timing,
)
from pyomo_ma.mpc.horizon import Plan
from pyomo_ma.mpc.modifiers import BroydenUpdates
from pyomo_ma.mpc.observer import design, read_matrices
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.status import Status
from pyomo_ma.validation import listing

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Move:
    """The answer to one sample.

    Attributes:
        sample: Its number, from 0.
        inputs: To apply until the next sample. Always finite, and within their bounds and rate limits.
        kind: "control", "probe" (a step of `BroydenUpdates`) or "fallback" (no new plan was found).
        reason: What went wrong in this sample, as it was logged. Empty if nothing did.
        target: The inputs of the best steady state, as far as it is known.
    """

    sample: int
    inputs: dict[str, float]
    kind: str
    reason: str
    target: dict[str, float]


class EconomicMPC:
    """An economic controller for a pyomo.dae or dynamic IDAES model. Call `step` once per sample.

    The model may be discretized or not, and is never changed. Later changes to its mutable Params, fixed Vars
    and bounds take effect at the next sample. docs/mpc.md has the details.

    Args:
        model: The model or flowsheet.
        time: Its ContinuousSet of time.
        inputs: Vars over time, as components, slices or names. `(var, low, high)` gives finite bounds, and
            `{name: ...}` gives them names of your own.
        outputs: The measured Vars or named Expressions, spelled the same ways. Their bounds are limits.
        cost: The stage cost to minimise: an Expression or Var over time, or a function of time that gives one.
        sample_time: By default the length of the time set's first finite element.
        horizon: In samples. By default as many as the time set spans.
        gradients: None for no first-order modifiers, `BroydenUpdates()` to estimate them, or a function from
            `{input: value}` to the plant's steady-state slopes `{(output, input): slope}`.
        gain: The share of each new gradient difference that enters the modifiers (sigma).
        move_penalty: Cost per squared move: one number or `{input: weight}`. By default a move over the whole
            range costs as much as the steady-state cost varies. That is raised fourfold, with a warning, whenever
            the inputs cycle around a steady target.
        start: The inputs before the first sample. By default the model's at its first time point.
        B_d, C_d, K_x, K_d: The disturbance model and the observer's gains. By default a deadbeat output disturbance.
        elements: Collocation elements per sample. By default as fine as the time set, or one.
        solver_options: Ipopt options for the bundled solver.
    """

    def __init__(
        self,
        model: Any,
        *,
        time: Any,
        inputs: Any,
        outputs: Any,
        cost: Any,
        sample_time: float | None = None,
        horizon: int | None = None,
        gradients: BroydenUpdates | Callable[[dict[str, float]], Any] | None = None,
        gain: float = 0.5,
        move_penalty: Mapping[str, float] | float | None = None,
        start: Mapping[str, float] | None = None,
        B_d: Any = None,
        C_d: Any = None,
        K_x: Any = None,
        K_d: Any = None,
        elements: int | None = None,
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._read = partial(DAE, model, time, inputs, outputs, cost)
        dae = self._read()
        dae.warn_of_schedules()
        self.inputs = list(dae.inputs)
        self.outputs = list(dae.outputs)
        self.states = dae.state_names
        self.sample_time, self.horizon, elements = read_timing(dae, sample_time, horizon, elements)
        self._adaptation = Adaptation(gradients, gain, dae, self._note)
        before = read_start(dae, start)
        matrices = read_matrices({"B_d": B_d, "C_d": C_d, "K_x": K_x, "K_d": K_d}, self.states, self.outputs)
        self._settings = Settings(
            sample_time=self.sample_time,
            horizon=self.horizon,
            elements=elements,
            move_penalty=read_move_penalty(move_penalty, self.inputs),
            solver_options=read_solver_options(solver_options),
            jumps=matrices["B_d"] is not None and bool(matrices["B_d"].any()),
        )

        state = dae.initial_state(before)
        parts = formulate(dae, self._settings, state, before)
        self._parts = parts
        self._observer = design(parts.linear, parts.horizon.state_size, parts.horizon.output_size, matrices)
        spectral_radius = np.abs(np.linalg.eigvals(parts.linear.A)).max()
        if self._adaptation.estimator is not None and spectral_radius >= 1:
            raise ValueError(
                "BroydenUpdates holds the inputs during its steps, and the model is unstable at its optimum, so the "
                "plant would run away. Put a stabilizing loop in the plant and the model, or supply `gradients`."
            )
        steady_state = parts.target.state_at(parts.target.at_start)
        state = np.where(np.isnan(state), steady_state, state)
        self._memory = files.Memory.initial(state, before, len(self.outputs), parts.work)
        self._plan: Plan | None = None
        self._reasons: list[str] = []

    def step(
        self, measurements: Mapping[str, Any] | None, *, applied: Mapping[str, float] | None = None
    ) -> Move:
        """Take this sample's `{output name: value}` and return the move to make. It does not raise.

        An output that is absent, None or not finite counts as missing. `applied` gives the inputs that the
        plant really had since the last sample, where they differ from the last move.
        """
        memory = self._memory
        self._reasons = []
        self._plan = None
        measured = _numbers(measurements, self.outputs)
        if missing := list(compress(self.outputs, np.isnan(measured))):
            self._note(f"no measurement of {listing(missing)}: using the prediction")
        if applied is not None:
            self._take_applied(applied)

        try:
            with np.errstate(all="ignore"):
                inputs, kind = self._decide(measured)
        except Exception as error:  # whatever it is, the plant needs its next move
            inputs = self._fall_back(error)
            kind = "fallback"

        memory.inputs = self._parts.reachable(memory.inputs, inputs)
        memory.moves = memory.moves[1:]
        if kind != "control":
            memory.stages = None
        move = Move(
            sample=memory.sample,
            inputs=_named(self.inputs, memory.inputs),
            kind=kind,
            reason="; ".join(self._reasons),
            target=_named(self.inputs, memory.target),
        )
        memory.sample += 1
        return move

    def _note(self, reason: str) -> None:
        self._reasons.append(reason)
        logger.warning("Sample %d: %s.", self._memory.sample, reason)

    def _take_applied(self, applied: Any) -> None:
        real = _numbers(applied, self.inputs)
        if not hasattr(applied, "keys") or np.isfinite(real).sum() < len(applied):
            self._note(f"`applied` takes finite numbers for {listing(self.inputs)}: ignoring the rest")
        self._memory.inputs = np.where(np.isnan(real), self._memory.inputs, real)

    def _decide(self, measured: Array) -> tuple[Array, str]:
        """One pass of algorithm 1. Returns the inputs and the kind of move."""
        predicted = self._observe(measured)
        self._follow_model()
        self._adaptation.update(self._memory, self._parts, self._observer, measured, predicted)
        probe = self._adaptation.probe(self._memory, self._parts, self._observer)
        if probe is not None:
            memory = self._memory
            return self._parts.gentle(memory.state, memory.inputs, probe, memory.work), "probe"
        return self._optimize(), "control"

    def _fall_back(self, error: Exception) -> Array:
        memory = self._memory
        has_plan = len(memory.moves) > 0
        remedy = "following the last plan" if has_plan else "holding the inputs"
        self._note(f"no new plan ({error}): {remedy}")
        logger.debug("The cause was:", exc_info=error)
        return memory.moves[0] if has_plan else memory.inputs

    def _observe(self, measured: Array) -> Array:
        """Correct the state and the disturbance by the innovation (eqs. 7 and 8). Returns h(x) before that."""
        memory = self._memory
        observer = self._observer
        try:
            state, predicted, work = self._predict()
        except SolveError as failure:
            self._note(f"the prediction failed ({failure}): restarting the observer at steady state")
            state, predicted, work = self._steady_state()
            memory.disturbance = np.zeros(len(measured))
        # The innovation is 0 where a measurement is missing.
        innovation = np.nan_to_num(measured - predicted - observer.C_d @ memory.disturbance)
        memory.state = state + observer.K_x @ innovation
        memory.disturbance = memory.disturbance + observer.K_d @ innovation
        memory.work = work
        return predicted

    def _predict(self) -> tuple[Array, Array, Array]:
        """Eq. 6. Returns the state, the model's outputs and the working vector of the simulation."""
        memory = self._memory
        sampled = self._parts.sampled
        state = memory.state
        work = memory.work
        if memory.sample > 0:
            state, work = sampled.advance(work, state, memory.inputs)
            state = state + self._observer.jump(memory.disturbance)
        outputs, work = sampled.observe(work, state, memory.inputs)
        return state, outputs, work

    def _steady_state(self) -> tuple[Array, Array, Array]:
        """As `_predict`, if the last inputs had been held for ever."""
        parts = self._parts
        point = parts.target.at(np.clip(self._memory.inputs, parts.dae.low, parts.dae.high))
        work = parts.sampled.guess(parts.target.values(point))
        return parts.target.state_at(point), point.outputs, work

    def _follow_model(self) -> None:
        """Compile the problem again if the user has changed a Param, a fixed Var or a bound."""
        memory = self._memory
        try:
            if self._parts.dae.values() == self._parts.values:
                return
            dae = self._read()
            if dae.state_names != self.states:
                raise ValueError("it has other states now")
            parts = formulate(dae, self._settings, memory.state, np.clip(memory.inputs, dae.low, dae.high))
        except (ValueError, SolveError) as error:
            self._note(f"the changed model cannot be used ({error}): keeping the one before")
            return
        self._parts = parts
        memory.work = parts.work
        memory.center.inputs = np.clip(memory.center.inputs, dae.low, dae.high)

    def _optimize(self) -> Array:
        """Solve for the target (eq. 10) and the plan (eq. 11), and return its first inputs (eq. 12)."""
        memory = self._memory
        parts = self._parts
        modifiers = self._adaptation.modifiers(memory, parts, self._observer)
        jump = self._observer.jump(memory.disturbance)
        target = parts.target.solve(modifiers, jump)
        if target.status != Status.OPTIMAL:
            self._note(f"the target problem: {target.status}")
        shifted = None if memory.stages is None else np.vstack([memory.stages[1:], memory.stages[-1:]])
        plan = parts.horizon.solve(
            memory.state, memory.inputs, target.point, modifiers, jump, shifted, memory.cycling.factor
        )
        if plan.unmet:
            self._note(
                f"the horizon problem is infeasible: coming as close as possible to {listing(plan.unmet)}"
            )
        self._damp(plan.inputs[0], target.inputs)
        self._plan = plan
        memory.target = target.inputs
        memory.stages = plan.stages
        memory.moves = np.vstack([plan.inputs, target.inputs])
        return plan.inputs[0]

    def _damp(self, inputs: Array, target: Array) -> None:
        """Against inputs that cycle and targets that overshoot."""
        memory = self._memory
        span = self._parts.dae.high - self._parts.dae.low
        offset = (inputs - target) / span
        drift = (target - memory.target) / span
        if self._settings.move_penalty is None and memory.cycling.watch(offset, drift, self.horizon):
            self._note(f"the inputs cycle: raising the default move penalty {memory.cycling.factor:g}-fold")
        memory.center.follow(target, span)

    @property
    def estimate(self) -> dict[str, float]:
        """The estimated state."""
        return _named(self.states, self._memory.state)

    @property
    def disturbance(self) -> dict[str, float]:
        """The estimate of d, with the names of the outputs in order."""
        return _named(self.outputs, self._memory.disturbance)

    @property
    def first_order(self) -> dict[tuple[str, str], float]:
        """The modifiers Lambda, as a dict of slopes by `(output, input)`."""
        slopes = self._memory.first_order
        return {(self.outputs[i], self.inputs[j]): float(slope) for (i, j), slope in np.ndenumerate(slopes)}

    @property
    def plan(self) -> Any:
        """The last step's inputs and corrected outputs from now on, as `pyomo.contrib.mpc.TimeSeriesData`.

        None if that step made no plan.
        """
        from pyomo.contrib.mpc import TimeSeriesData

        if self._plan is None:
            return None
        dae = self._parts.dae
        keys = map(dae.timeline.key, [*dae.set_points, *dae.measured])
        columns = np.hstack([self._plan.inputs, self._plan.outputs]).T.tolist()
        times = [sample * self.sample_time for sample in range(self.horizon)]
        return TimeSeriesData(dict(zip(keys, columns)), times)

    def _identity(self) -> dict[str, Any]:
        """What a saved state must agree with."""
        return {
            "inputs": self.inputs,
            "outputs": self.outputs,
            "states": self.states,
            "sample_time": self.sample_time,
            "gradients": self._adaptation.source,
            "B_d": self._observer.B_d.tolist(),
            "C_d": self._observer.C_d.tolist(),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the controller's state to a JSON file."""
        files.save(self._memory, self._identity(), path)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go on from a saved state. Raises StoreError, and changes nothing, if it is another controller's."""
        self._memory = files.load(path, self._identity(), self._memory)
        self._plan = None


def _named(names: Sequence[str], values: Array) -> dict[str, float]:
    return dict(zip(names, values.tolist()))


def _numbers(given: Any, names: Sequence[str]) -> Array:
    """NaN for each value that is absent or unusable. A running controller must not refuse a sample."""

    def number(name: str) -> float:
        try:
            value = float(given[name])
        except (LookupError, TypeError, ValueError, OverflowError):
            return math.nan
        return value if abs(value) < SOLVER_INFINITY else math.nan

    return np.array([number(name) for name in names])
