"""A case: a model, its declaration and a plant to try schemes on."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from pyomo_ma.validation import is_finite, require_count


@dataclass(frozen=True)
class Case:
    """What the command line and `study` need to know about a problem.

    Attributes:
        model: The Pyomo model, transformed or not. It is copied and never changed.
        plant: A noise-free simulation, `{input name: value} -> {output name: value}`. None for a real plant.
            It may raise `TrialFailed`.
        options: Options of the `ma.directional` transformation.
        noise: `{output name: standard deviation}`, or one fraction of every true value. A study adds it.
        start: The first set points. None starts at the model's optimum.
        optimum: The plant's optimal objective, for scores. Under a schedule, a function of a run's conditions.
        runs: Plant runs per campaign unless the user gives a number.
        active_set: The `active_set` option of the known-active-set presets.
        settings: `(preset name, whether there is noise) -> {setting: value}`. A setting is a
            transformation option or a field of the scheme. Those that a preset does not have are passed over.
        schedule: `(runs, NumPy generator) -> [{name: value}, ...]`: the plant's conditions in each run. The plant
            gets them together with its inputs. The campaign is told those that are declared `disturbances`.
        laboratory: `{output name: (every, delay)}`: that output is sampled in the first run and in every so many
            after it, and its value comes `delay` runs later.
        settling: The campaign's argument of that name, in the plant's unit of time. It goes with `dynamics`.
        dynamics: The plant in time, as `start -> step`. The plant rests at the set points `start`, and
            `step(inputs, duration)` lets that time pass and returns the outputs without noise. The campaign then
            observes 60 samples in each settling time, each with the case's noise. `plant` gives the steady states.
    """

    model: Any
    plant: Callable[[Mapping[str, float]], Mapping[str, float]] | None = None
    _: KW_ONLY
    options: Mapping[str, Any] = field(default_factory=dict)
    noise: Mapping[str, float] | float | None = None
    start: Mapping[str, float] | None = None
    optimum: float | Callable[[Mapping[str, float]], float] | None = None
    runs: int = 40
    active_set: Sequence[Any] = ()
    settings: Callable[[str, bool], Mapping[str, Any]] | None = None
    schedule: Callable[[int, Any], Sequence[Mapping[str, float]]] | None = None
    laboratory: Mapping[str, tuple[int, int]] = field(default_factory=dict)
    settling: float | None = None
    dynamics: Callable[[Mapping[str, float]], Callable[..., Mapping[str, float]]] | None = None

    def __post_init__(self) -> None:
        """The kinds of the fields. Names can only be checked once the model is transformed."""
        noise = self.noise.values() if isinstance(self.noise, Mapping) else [self.noise]
        for name, is_right, kind in [
            ("model", hasattr(self.model, "component_data_objects"), "a Pyomo model"),
            ("plant", self.plant is None or callable(self.plant), "a function of the inputs"),
            ("options", isinstance(self.options, Mapping), "a dict of the transformation's options"),
            ("noise", self.noise is None or all(map(is_finite, noise)), "{output: number} or one fraction"),
            (
                "optimum",
                self.optimum is None or is_finite(self.optimum) or callable(self.optimum),
                "a finite number, or a function",
            ),
            ("schedule", self.schedule is None or callable(self.schedule), "a function of (runs, rng)"),
            (
                "laboratory",
                isinstance(self.laboratory, Mapping)
                and all(np.shape(pair) == (2,) for pair in self.laboratory.values()),
                "{output: (every, delay)}",
            ),
            ("settings", self.settings is None or callable(self.settings), "a function of (preset, noisy)"),
            ("dynamics", self.dynamics is None or callable(self.dynamics), "a function of the start"),
            (
                "settling",
                self.settling is None
                if self.dynamics is None
                else is_finite(self.settling) and (self.settling or 0) > 0,
                "a positive number if it has dynamics, and otherwise None",
            ),
            ("laboratory", not (self.laboratory and self.dynamics), "empty if it has dynamics"),
        ]:
            if not is_right:
                raise ValueError(f"The {name} of a Case must be {kind}, not {getattr(self, name)!r}.")
        require_count("The runs of a Case", self.runs)
        for name, (every, delay) in self.laboratory.items():
            require_count(f"The interval at which the laboratory samples {name}", every)
            require_count(f"The laboratory's delay for {name}", delay, 0)
        if isinstance(self.active_set, str) or hasattr(self.active_set, "parent_block"):
            object.__setattr__(self, "active_set", [self.active_set])
