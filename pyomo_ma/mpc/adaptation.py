"""The first-order modifiers of the controller, from supplied gradients or from its own steps (Vaccari et al., 2020)."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyomo_ma.mpc.dae import DAE
from pyomo_ma.mpc.formulation import SOLVER_INFINITY, Formulation
from pyomo_ma.mpc.memory import Memory
from pyomo_ma.mpc.modifiers import BroydenUpdates, Estimator
from pyomo_ma.mpc.observer import Observer
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.validation import require_number

REMIND_EVERY = 100  # samples without a steady state, after which the user is told
# Limits are sized by their change over the inputs' ranges, so a step explains about its own share of one.
# More than this many times that share is an upset.
UPSET = 2


class Adaptation:
    """Eqs. 9 and 13 to 16.

    Args:
        gradients, gain: As for `EconomicMPC`.
        note: Takes what went wrong in a sample.
    """

    def __init__(self, gradients: Any, gain: float, dae: DAE, note: Callable[[str], None]) -> None:
        require_number("gain", gain, 0, 1)
        self._gain = gain
        self._note = note
        self._inputs = list(dae.inputs)
        self._outputs = list(dae.outputs)
        self._supplied = None
        self.estimator = None
        if isinstance(gradients, BroydenUpdates):
            self.estimator = Estimator(gradients, self._inputs, self._outputs, dae.high - dae.low)
        elif gradients is None or (callable(gradients) and gradients is not BroydenUpdates):
            self._supplied = gradients
        else:
            raise ValueError(f"gradients must be None, BroydenUpdates() or a function, not {gradients!r}.")

    @property
    def source(self) -> str:
        """As a saved controller names it."""
        if self.estimator:
            return "Broyden"
        return "supplied" if self._supplied else "none"

    def update(
        self, memory: Memory, parts: Formulation, observer: Observer, measured: Array, predicted: Array
    ) -> None:
        """Filter a new difference of the plant's and the model's gradients into the modifiers (eqs. 9 and 15)."""
        difference = None
        if self._supplied is not None:
            difference = self._supplied_difference(self._supplied, memory, parts, observer)
        elif self.estimator is not None:
            if not observer.open_loop:
                # The estimated state has absorbed part of the mismatch, so eq. 13c needs the nominal model.
                predicted = parts.target.at(memory.inputs).outputs
            record = np.concatenate([memory.inputs, measured, predicted])
            difference = self._estimated_difference(self.estimator, memory, record)
        if difference is not None:
            memory.first_order = (1 - self._gain) * memory.first_order + self._gain * difference

    def _supplied_difference(
        self,
        gradients: Callable[[dict[str, float]], Any],
        memory: Memory,
        parts: Formulation,
        observer: Observer,
    ) -> Array | None:
        center = memory.center.inputs
        model = parts.target.gradients(parts.target.at(center, observer.jump(memory.disturbance)))
        try:
            given = gradients(dict(zip(self._inputs, center.tolist())))
            return self._read_slopes(given) - model
        except Exception as error:  # the user's function may fail in any way
            self._note(f"no plant gradients ({error!r}): keeping the modifiers")
            return None

    def _read_slopes(self, given: Any) -> Array:
        if isinstance(given, Mapping):
            given = [[given[output, name] for name in self._inputs] for output in self._outputs]
        slopes = np.array(given, dtype=float, ndmin=2)
        if slopes.shape != (len(self._outputs), len(self._inputs)) or not np.isfinite(slopes).all():
            raise ValueError("expected a finite slope for each output and input")
        return slopes

    def _estimated_difference(self, estimator: Estimator, memory: Memory, record: Array) -> Array | None:
        complete = None if np.isnan(record).any() else record
        if estimator.observe(memory.secants, memory.sample, complete):
            return memory.secants.difference
        if estimator.settings.every is None and (memory.secants.waited + 1) % REMIND_EVERY == 0:
            self._note(
                "the outputs do not settle, so the modifiers wait: give `noise`, or raise `move_penalty`"
            )
        return None

    def modifiers(self, memory: Memory, parts: Formulation, observer: Observer) -> Modifiers:
        """Eq. 10c."""
        target = parts.target
        center = memory.center.inputs
        slopes = memory.first_order
        if self.estimator is not None and memory.secants.ready and target.jumps:
            # They were measured against the nominal model, whose slopes B_d d changes.
            nominal = target.at(center)
            shifted = target.at(center, observer.jump(memory.disturbance))
            slopes = slopes + target.gradients(nominal) - target.gradients(shifted)
        return Modifiers(center, observer.C_d @ memory.disturbance, slopes)

    def probe(self, memory: Memory, parts: Formulation, observer: Observer) -> Array | None:
        """The inputs of a step of eq. 16 if one is due, with the sign that is predicted to be the safer."""
        secants = memory.secants
        due = None if self.estimator is None else self.estimator.next_step(secants)
        if due is None:
            return None
        base, step = due
        dae = parts.dae
        modifiers = self.modifiers(memory, parts, observer)
        jump = observer.jump(memory.disturbance)

        def leaves_bounds(inputs: Array) -> bool:
            outside = (inputs < dae.low) | (inputs > dae.high)
            return bool(outside[step != 0].any())

        def excess(inputs: Array) -> float:
            return parts.target.excess(np.clip(inputs, dae.low, dae.high), modifiers, jump)

        share = np.abs(step / (dae.high - dae.low)).max()
        if secants.probe is None:
            secants.probe = min(base + step, base - step, key=lambda u: (leaves_bounds(u), excess(u)))
            secants.excess = min(excess(secants.probe), SOLVER_INFINITY)  # JSON has no infinity
            memory.moves = memory.moves[:0]
        elif excess(secants.probe) > secants.excess + UPSET * share:  # a step runs without feedback
            self._note("a limit is exceeded during a step: controlling, and making the steps again later")
            secants.start_again()
        return secants.probe
