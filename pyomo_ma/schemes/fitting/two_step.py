"""The two-step approach (Chen and Joseph, 1987): fit the model, then optimize it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.solve.step import solve_step
from pyomo_ma.schemes.base import Preset, Proposal, Run, State, center_or_trial
from pyomo_ma.schemes.fitting.estimation import Fit, adjustable, current_parameters, read_names, reported
from pyomo_ma.schemes.modifier.scheme import default_gain
from pyomo_ma.validation import require_count, require_number


@dataclass(frozen=True, kw_only=True)
class TwoStep:
    """Fit the `uncertain` parameters to the latest runs, and step toward the fitted model's optimum.

    It needs no probes, and it finds the plant's optimum only if the parameters are all that is wrong. The
    limits are the fitted model's: what the fit leaves unexplained, the plant may exceed them by.

    Args:
        gain: The share of the step taken. By default 0.9, or 0.5 if the campaign has noise.
        window: How many of the latest runs are fitted together, past data included.
        parameters: The names of those to fit. By default all.
    """

    gain: float | None = None
    window: int = 1
    parameters: Sequence[str] | None = None

    def __post_init__(self) -> None:
        require_number("gain", self.gain, 0, 1, optional=True)
        require_count("window", self.window)
        object.__setattr__(self, "parameters", read_names(self.parameters))

    def check(self, problem: Problem) -> None:
        """Called by the campaign before any plant run."""
        adjustable(problem, self.parameters)

    def propose(
        self, problem: Problem, runs: Sequence[Run], state: State, rng: np.random.Generator
    ) -> Proposal:
        center = center_or_trial(problem, runs, rng)
        if isinstance(center, Proposal):
            return center
        free = adjustable(problem, self.parameters)
        try:
            start = problem.at(center.inputs, current_parameters(problem, state, free))
        except SolveError:  # the last fit has no solution here
            start = problem.at(center.inputs)
        # Past data is older than the campaign's own runs, whenever it was added.
        others = sorted((r for r in runs if r.usable and r is not center), key=lambda r: r.kind != "past")
        fitted = Fit(problem, [*others, center][-self.window :], start, free).solve()
        state["parameters"] = fitted.parameters

        none = problem.no_modifiers(center.inputs)
        step = solve_step(problem, none, problem.region.radius, fitted)
        inputs = center.inputs + (self.gain or default_gain(problem)) * (step.inputs - center.inputs)
        proposal = Proposal(inputs, center=center, modifiers=none, notes={"status": step.status})
        return reported(problem, proposal, fitted, state)


PRESETS = {"two-step": Preset(TwoStep(), {"formulation": "output", "directions": None, "active_set": None})}
