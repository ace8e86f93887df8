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
class Variant(ma.Auto):
    """The default scheme with some of its constants or functions replaced.

    Attributes:
        is_told_noise: False keeps the campaign's noise from the scheme.
        patches: `{name: value}` for the kernel's parts and the scheme's constants, or for dotted paths in pyomo_ma.
    """

    is_told_noise: bool = True
    patches: Mapping = field(default_factory=dict)

    def propose(self, problem, runs, state, rng):
        with ExitStack() as stack:
            for name, value in self.patches.items():
                stack.enter_context(patch_of(name, value))
            return super().propose(
                problem if self.is_told_noise else without_noise(problem), runs, state, rng
            )


@dataclass(frozen=True)
class Wrapped:
    """A scheme that passes every ask on. The campaign takes it for another scheme, and so implies no parameters."""

    scheme: ma.Auto
    accepts_missing = True

    def propose(self, problem, runs, state, rng):
        return self.scheme.propose(problem, runs, state, rng)


def patch_of(name, value):
    """Return a context in which one entry of `Variant.patches` holds."""
    # The scoreboard also imports this file under the release, whose modules have other names.
    from pyomo_ma.estimation import constants as of_estimate
    from pyomo_ma.schemes.auto import constants as of_decision

    if "." in name:
        return mock.patch(f"pyomo_ma.{name}", value)
    for parts in (of_estimate.STATIC_PARTS, of_estimate.CHANGE_PARTS):
        if name in parts:
            return mock.patch.dict(parts, {name: value})
    return mock.patch.object(of_estimate if hasattr(of_estimate, name) else of_decision, name, value)


# It has to estimate the noise, although the simulated plant's case declares it.
UNTOLD = Variant(is_told_noise=False)
