"""First-order modifiers from the closed loop's own steady states (Vaccari et al., 2020, section 3)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.numerics.gradients import broyden
from pyomo_ma.validation import listing, read_values, require_count, require_number

DEFAULT_STEP = 0.05  # of an input's range


@dataclass(frozen=True, kw_only=True)
class BroydenUpdates:
    """Estimate the modifiers from measurements: step each input once, then use the controller's own moves.

    Attributes:
        every: Samples between updates (M). None waits each time until the outputs have settled.
        first: The earliest sample at which the steps begin (k_in). By default one such wait.
        steps: `{input name: step}` in the model's units, or one fraction of every range. A step is
            reversed if that keeps the bounds and limits better.
        threshold: The least move that gives an update (rho_u), as a 2-norm.
        scale_inputs: Measure moves in units of each input's range. False follows the paper.
        tolerance: The outputs have settled when, over the last third of the wait, they varied by at most
            this share of their whole change.
        earliest: The shortest wait for that, in samples. It must outlast any dead time.
        noise: `{output name: standard deviation}`, or one fraction of every value. Changes that noise
            explains count as none, and settled measurements are averaged. Noisy outputs never settle without it.
    """

    every: int | None = None
    first: int = 0
    steps: Mapping[str, float] | float = DEFAULT_STEP
    threshold: float = 1e-3
    scale_inputs: bool = True
    tolerance: float = 0.02
    earliest: int = 8
    noise: Mapping[str, float] | float | None = None

    def __post_init__(self) -> None:
        require_count("every", self.every, optional=True)
        require_count("first", self.first, 0)
        require_count("earliest", self.earliest, 3)
        require_number("threshold", self.threshold, 0)
        require_number("tolerance", self.tolerance, 0, 1)
        if not isinstance(self.scale_inputs, bool):
            raise ValueError(f"scale_inputs must be True or False, not {self.scale_inputs!r}.")
        if not isinstance(self.steps, Mapping):
            require_number("steps", self.steps, 0, 0.5)


@dataclass
class Secants:
    """What the estimate remembers. A record is (inputs, measured outputs, the model's outputs) in one array."""

    difference: Array  # of the plant's and the model's gradients
    wait: list[Array] = field(default_factory=list)  # the records since the last steady state
    waited: int = 0  # samples, with those that gave no record
    steady: list[Array] = field(default_factory=list)  # the base and each step; later the last steady state
    ready: bool = False  # whether the steps are over
    probe: Array | None = None  # the inputs of the current step
    excess: float = 0.0  # over the limits, as predicted when that step began

    def start_again(self) -> None:
        """Forget the steps so far, and wait for a new base."""
        self.wait, self.waited, self.steady, self.probe = [], 0, [], None


class Estimator:
    """Lines 7 to 25 of algorithm 1."""

    LONGEST_WAIT = 3000  # records kept

    def __init__(
        self, settings: BroydenUpdates, inputs: Sequence[str], outputs: Sequence[str], span: Array
    ) -> None:
        self.settings = settings
        if isinstance(settings.steps, Mapping):
            self.steps = read_values("steps", settings.steps, inputs, (DEFAULT_STEP * span).tolist())
        else:
            self.steps = settings.steps * span
        if wrong := [
            name for name, step, size in zip(inputs, self.steps, span) if not 0 < abs(step) <= size / 2
        ]:
            raise ValueError(
                f"steps: that of {listing(wrong)} must not be zero or more than half the input's range."
            )
        noise = settings.noise or {}
        self._relative = not isinstance(noise, Mapping)
        levels = dict.fromkeys(outputs, noise) if self._relative else noise
        self._levels = read_values("noise", levels, outputs, [0.0] * len(outputs))
        if (self._levels < 0).any():
            raise ValueError("noise: a standard deviation must not be negative.")
        self._unit = span if settings.scale_inputs else np.ones(len(span))
        self._cuts = [len(inputs), len(inputs) + len(outputs)]

    def _noise(self, record: Array) -> Array:
        return self._levels * np.abs(np.split(record, self._cuts)[1]) if self._relative else self._levels

    def observe(self, memory: Secants, sample: int, record: Array | None) -> bool:
        """Take in one sample, None if it is incomplete. Returns whether `memory.difference` is new."""
        memory.waited += sample > 0
        if record is None:
            return False
        memory.wait = [*memory.wait[-self.LONGEST_WAIT :], record]
        window = self._steady_window(memory, sample)
        if window is None:
            return False
        now = window.mean(axis=0)
        memory.wait, memory.waited, memory.probe = [record], 0, None
        memory.steady.append(now)
        if not memory.ready and len(memory.steady) <= len(self.steps):
            return False

        inputs, measured, predicted = np.split(
            np.array(memory.steady[1:]) - memory.steady[0], self._cuts, axis=1
        )
        moves, changes = inputs / self._unit, measured - predicted  # eqs. 13b and 13d
        memory.steady = [now]
        if not memory.ready:  # eq. 17, for the steps as they were applied
            planned = np.abs(self.steps / self._unit)
            memory.difference = (_inverse(moves / planned) @ changes).T / planned / self._unit
            memory.ready = True
            return True
        if np.linalg.norm(moves) < self.settings.threshold:
            return False
        before = memory.difference * self._unit
        surprising = np.abs(changes[0] - before @ moves[0]) >= 3 * self._noise(now) * math.sqrt(
            2 / len(window)
        )
        memory.difference = (
            np.where(surprising[:, None], broyden(before, moves[0], changes[0]), before) / self._unit
        )
        return True

    def _steady_window(self, memory: Secants, sample: int) -> Array | None:
        """The records that stand for a steady state, if one has been reached."""
        settings = self.settings
        if sample < settings.first:
            return None
        if settings.every is not None:
            due = memory.waited >= settings.every or (settings.first > 0 and memory.waited >= sample)
            return np.array(memory.wait[-1:]) if due else None
        if len(memory.wait) <= settings.earliest:
            return None
        records = np.array(memory.wait)
        window = records[-max(3, len(records) // 3 + 1) :]
        outputs = slice(self._cuts[0], None)
        allowed = settings.tolerance * np.ptp(records[:, outputs], axis=0) + 1e-7 * np.abs(
            records[-1, outputs]
        )
        # A little over the range of that many normal draws.
        spread = 1 + 2 * math.sqrt(2 * math.log(len(window)))
        allowed += spread * np.tile(self._noise(records[-1]), 2)
        if (np.ptp(window[:, outputs], axis=0) > allowed).any():
            return None
        return window if self._levels.any() else window[-1:]

    def next_step(self, memory: Secants) -> tuple[Array, Array] | None:
        """The base and the step (eq. 16), while the steps last."""
        if memory.ready or not memory.steady:
            return None
        return memory.steady[0][: len(self.steps)], np.diag(self.steps)[len(memory.steady) - 1]


def _inverse(moves: Array) -> Array:
    """The pseudo-inverse of moves in units of the planned steps. One that hardly happened teaches nothing."""
    left, singular, right = np.linalg.svd(moves)
    made = singular > 0.1
    return right[made].T / singular[made] @ left[:, made].T
