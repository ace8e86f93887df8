"""The default scheme with something taken away, for the benchmarks."""

import copy
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from unittest import mock

import pyomo_ma as ma


def without_noise(problem):
    """Return a copy of the problem that does not say how large the measurement noise is."""
    view = copy.copy(problem)
    object.__setattr__(view, "noise", None)  # plain assignment fails on a frozen dataclass
    return view


@dataclass(frozen=True)
class Untold(ma.Auto):
    """The default scheme, which has to estimate the noise although the simulated plant's case declares it."""

    def propose(self, problem, runs, state, rng):
        return super().propose(without_noise(problem), runs, state, rng)


@dataclass(frozen=True)
class Variant(ma.Auto):
    """Args:
    is_told_noise: False keeps the campaign's noise from the scheme.
    patches: `{name: value}` for names in the scheme's table of constants, or dotted paths in pyomo_ma.
    """

    is_told_noise: bool = True
    patches: Mapping = field(default_factory=dict)

    def patched(self):
        from pyomo_ma.schemes.auto import constants

        stack = ExitStack()
        for name, value in self.patches.items():
            table = next((t for t in (constants.STATIC_PARTS, constants.CHANGE_PARTS) if name in t), None)
            path = f"pyomo_ma.{name}" if "." in name else f"{constants.__name__}.{name}"
            stack.enter_context(mock.patch.dict(table, {name: value}) if table else mock.patch(path, value))
        return stack

    def check(self, problem):
        with self.patched():
            super().check(problem)

    def propose(self, problem, runs, state, rng):
        if not self.is_told_noise:
            problem = without_noise(problem)
        with self.patched():
            return super().propose(problem, runs, state, rng)


UNTOLD = Untold()
