"""Gaussian-process modifiers in an adaptive trust region: algorithm 1 of del Rio Chanona et al. (2021)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ma.modeling.naming import Named
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.numerics.gaussian_process import KERNELS
from pyomo_ma.problem.optimality import kkt_report
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.base import Preset, Proposal, Run, State, first_trial, mismatch_noise, operating_run
from pyomo_ma.schemes.gp.design import SAME, best_run, design_point, given_point, violation
from pyomo_ma.schemes.gp.model import CorrectedModel, Regression
from pyomo_ma.schemes.gp.search import best_step, subproblem
from pyomo_ma.validation import is_finite, listing, require_choice, require_count, require_number

NEAR = 0.01  # in ranges: a limit this close to a noisy iterate counts as active in the criticality test


@dataclass(frozen=True, kw_only=True)
class GaussianProcess:
    """Learn the mismatch from all runs by Gaussian processes, and step within an adaptive trust region.

    Radii are in scaled inputs. The transformation's `trust_region` is the largest radius, and its
    `formulation` says whether the processes are on the outputs or on the cost and limits.

    The history gains `predicted_deviation`, the standard deviation of the predicted objective, and `last_ratio`, the
    gain of the step before as a share of its predicted gain. `last_step` says what became of that step. The centre
    moves if it was accepted.

    - "accepted": the ratio is at least `accept_ratio`, or a step that only explored found a gain.
    - "rejected: low ratio", "rejected: no gain": otherwise. The radius shrinks.
    - "rejected: violation": an unrelaxable limit was exceeded.
    - "accepted: less violation", "rejected: no less violation": the centre breaks a limit, so the cost does not
      count. The radius grows after a full step, or shrinks.
    - "accepted: no feasible step": no point met the corrected limits. The nearest was run, and met the plant's.
      The radius stays.
    - "accepted: back within the bounds": new bounds shut out the centre. The radius stays.
    - "failed": the run failed. The radius is half the failed step.

    Args:
        acquisition: What a step minimises: "mean", "lcb" (a lower confidence bound) or "ei" (less the
            expected improvement).
        exploration: The standard deviations that "lcb" takes off the cost.
        backoff: The standard deviations by which each limit is tightened.
        kernel: "squared-exponential", "matern32" or "matern52". Each input has its own length scale.
        estimate_noise: Estimate the noise even if the campaign's `noise` gives it.
        use_model: False lets the processes describe the plant on their own.
        window: The most runs that the processes hold. None keeps all.
        window_by: Keep the most "recent" runs, or those "nearest" to the centre.
        initial_points: `{input name: value}` for each run to make after the start, or a DataFrame. By default
            there is one run for each direction that past data do not cover.
        radius: The first radius. By default a tenth of a range.
        min_radius: The smallest radius, except after a failed run. By default a twentieth of the first.
        accept_ratio, grow_ratio: A step is accepted if it achieves this share of the predicted gain, and
            the radius grows if a full step achieves that one.
        shrink, grow: The factors by which the radius changes.
        criticality: Shrink while the radius exceeds this multiple of the reduced gradient, taken as a share of
            the cost's change over a range.
        unrelaxable: The names of the limits whose violation rejects a step. By default all.
        noise_margin: By how many standard deviations of the noise a measurement must exceed a limit to
            count as such a violation. The paper has 0.
        shrink_on_violation: Whether such a rejection also shrinks the radius.
        starts: Local searches per step: one from the centre, and the others from random points.
    """

    acquisition: str = "ei"
    exploration: float = 3.0
    backoff: float = 0.0
    kernel: str = "squared-exponential"
    estimate_noise: bool = False
    use_model: bool = True
    window: int | None = 100
    window_by: str = "recent"
    initial_points: Sequence[Mapping[str, float]] = ()
    radius: float | None = None
    min_radius: float | None = None
    accept_ratio: float = 0.2
    grow_ratio: float = 0.8
    shrink: float = 0.8
    grow: float = 1.2
    criticality: float | None = None
    unrelaxable: Sequence[str] | None = None
    noise_margin: float = 2.0
    shrink_on_violation: bool = True
    starts: int = 4

    def __post_init__(self) -> None:
        require_choice("acquisition", self.acquisition, "mean", "lcb", "ei")
        require_choice("kernel", self.kernel, *KERNELS)
        require_choice("window_by", self.window_by, "recent", "nearest")
        for name in ("estimate_noise", "use_model", "shrink_on_violation"):
            require_choice(name, getattr(self, name), True, False)
        for name in ("exploration", "backoff", "noise_margin"):
            if not (is_finite(value := getattr(self, name)) and value >= 0):
                raise ValueError(f"{name} must be a number of at least 0, not {value!r}.")
        for name in ("radius", "criticality"):
            require_number(name, getattr(self, name), 0, optional=True)
        require_number("min_radius", self.min_radius, 0, self.radius or math.inf, optional=True)
        require_number("grow_ratio", self.grow_ratio, 0, 1)
        require_number("accept_ratio", self.accept_ratio, 0, self.grow_ratio)
        require_number("shrink", self.shrink, 0, 1)
        require_number("grow", self.grow, 1)
        require_count("window", self.window, 2, optional=True)
        require_count("starts", self.starts)
        object.__setattr__(self, "initial_points", _read_points(self.initial_points))
        if self.unrelaxable is not None:
            names = self.unrelaxable if isinstance(self.unrelaxable, (list, tuple)) else [self.unrelaxable]
            object.__setattr__(self, "unrelaxable", tuple(str(getattr(n, "name", n)) for n in names))

    def check(self, problem: Problem) -> None:
        """Called by the campaign before any plant run."""
        if problem.options["formulation"] == "lagrangian":
            raise ValueError(
                'GaussianProcess needs the formulation "output" or "standard". Choose one of those.'
            )
        if problem.held:
            raise ValueError("GaussianProcess finds the active limits itself. Leave out `active_set`.")
        limits, region = _named_limits(problem), problem.region
        set_points = problem.named(problem.inputs)
        if unknown := [name for name in self.unrelaxable or () if not limits.meant_by(name)]:
            raise ValueError(
                f"unrelaxable: {listing(unknown)} is not a plant limit. They are: {listing(limits.keys) or 'none'}."
            )
        if self.window is not None and self.window <= len(problem.inputs):
            raise ValueError(
                f"A window of {self.window} runs cannot show the slopes in {len(problem.inputs)} inputs. "
                "Raise `window`."
            )
        for k, point in enumerate(self.initial_points, 1):
            if set(set_points.keyed("initial_points", point)) != set(set_points.keys):
                raise ValueError(
                    f"Initial point {k} needs the inputs {listing(set_points.keys)}, not {listing(point)}."
                )
            inputs = set_points.read("initial_points", point)
            if outside := np.array(set_points.keys)[(inputs < region.low) | (inputs > region.high)].tolist():
                raise ValueError(f"Initial point {k} is outside the bounds of {listing(outside)}. Move it.")

    def propose(
        self, problem: Problem, runs: Sequence[Run], state: State, rng: np.random.Generator
    ) -> Proposal:
        """The state holds the `center` and `radius` of the last step, the last run `seen` and the `fit`."""
        first, smallest, largest = self._radii(problem)
        center = next((run for run in runs if run.trial == state.get("center") and run.usable), None)
        last_center, center = center, center or _first_center(problem, runs, "fit" in state)
        if center is None:
            return first_trial(problem, runs, rng)
        if "fit" not in state:
            if self.initial_points:
                probe = given_point(problem, runs, self.initial_points, state)
            else:
                probe = design_point(problem, runs, center, first)
            if probe is not None:
                return probe
            if violation(problem, center.values):
                center = best_run(problem, runs)  # backtracking needs a feasible point to go back to

        # Steps 7 and 8 come first, so that the ratio test can use the new processes to filter the noise.
        model = self._corrected(problem, runs, center, self._fit(problem, runs, center, state))
        radius, notes = state.get("radius", first), dict[str, Any]()
        trial = next(
            (r for r in reversed(runs) if r.kind == "operate" and r.trial > state.get("seen", 0)), None
        )
        if last_center is not None and trial is not None:
            if trial.usable:
                earlier = [run for run in runs if run.trial <= state["seen"]]
                before = self._corrected(problem, earlier, center, np.array(state["fit"]))
                accepted, factor, notes = self._judge(before, model, trial, radius, state["solved"])
                radius = max(radius * factor, min(smallest, radius * self.grow))
                if accepted:
                    center = trial
                    model = self._corrected(problem, runs, center, model.posterior.hyperparameters)
            else:  # the processes learn nothing from it, so only the radius can keep the next step away
                length = problem.region.distance(trial.inputs, center.inputs)
                radius, notes = max(min(radius, length), 1e-2 * smallest) / 2, {"last_step": "failed"}
        if radius > smallest and self._is_critical(model, radius):
            radius = max(self.shrink * radius, smallest)
        radius = min(radius, largest)

        evaluate = subproblem(model, radius, self.acquisition, self.exploration, self.backoff)
        step = best_step(problem, evaluate, model.center, radius, self.starts, rng)
        state.update(
            center=center.trial, radius=radius, seen=runs[-1].trial, solved=step.status == Status.OPTIMAL
        )
        state["fit"] = model.posterior.hyperparameters
        here, there = model.estimate(model.center), model.estimate(step.point)
        notes |= {
            "status": step.status,
            "predicted_change": problem.sense * (there.values[0] - here.values[0]),
            "predicted_deviation": there.deviations[0],
        }
        return Proposal(step.inputs, center=center, radius=radius, modifiers=model.modifiers(), notes=notes)

    def _radii(self, problem: Problem) -> tuple[float, float, float]:
        """The first, the smallest and the largest."""
        ranges = problem.region.span / problem.region.unit
        largest = min(problem.region.radius, float(np.linalg.norm(ranges)))
        first = min(self.radius or max(0.1 * ranges.min(), self.min_radius or 0.0), largest)
        return first, min(self.min_radius or first / 20, first), largest

    def _window(self, problem: Problem, runs: Sequence[Run], center: Run) -> list[Run]:
        usable = [run for run in runs if run.usable]
        if self.window is None or self.window_by == "recent":
            return usable[-(self.window or 0) :]
        distances = problem.region.distance(np.array([run.inputs for run in usable]), center.inputs)
        nearest = np.lexsort((-np.arange(len(usable)), distances.round(9)))[: self.window]
        return [usable[k] for k in sorted(nearest)]

    def _fit(self, problem: Problem, runs: Sequence[Run], center: Run, state: State) -> Array:
        window, point = self._window(problem, runs, center), problem.at(center.inputs)
        fitted, count = state.get("fitted", (0, 0))
        if count and len(runs) - fitted < len(window) // 15:  # a few more runs move them little
            return np.array(state["fit"])
        state["fitted"] = len(runs), count + 1
        noise = None if self.estimate_noise else mismatch_noise(problem, point)
        # Starting from the last fit is faster, but could stay in a poor local optimum for good.
        guess = np.array(state["fit"]) if count % 4 else None
        return Regression(problem, self.kernel, self.use_model).fit(window, point, noise, guess)

    def _corrected(self, problem: Problem, runs: Sequence[Run], center: Run, fit: Array) -> CorrectedModel:
        regression = Regression(problem, self.kernel, self.use_model)
        return CorrectedModel(regression, self._window(problem, runs, center), fit, problem.at(center.inputs))

    def _judge(
        self, before: CorrectedModel, after: CorrectedModel, trial: Run, radius: float, solved: bool
    ) -> tuple[bool, float, dict[str, Any]]:
        """Steps 4 to 6: whether the trial becomes the centre, the factor on the radius, and notes."""
        problem, center = after.problem, after.center
        point = problem.at(trial.inputs)
        here, there = after.estimate(center), after.estimate(point)
        full = problem.region.distance(trial.inputs, center.inputs) > 0.99 * radius
        growth = self.grow if full else 1.0

        admissible = problem.region.project(center.inputs)
        if admissible is None or problem.region.distance(admissible, center.inputs) > 1e-6:
            return True, 1.0, {"last_step": "accepted: back within the bounds"}

        margin = self.noise_margin * after.noise
        surely = here.values - 2 * here.deviations - margin  # what the centre's limits are at the least
        named = list(map(_named_limits(problem).model_name, self.unrelaxable or ()))
        hard = [self.unrelaxable is None or limit.name in named for limit in problem.limits]
        center_breaks, trial_breaks = (
            (values[1:] > problem.tolerances)[hard].any() for values in (surely, trial.values - margin)
        )
        if trial_breaks and not center_breaks:
            factor = self.shrink if self.shrink_on_violation else 1.0
            return False, factor, {"last_step": "rejected: violation"}
        # The paper needs a feasible centre; we put getting one before the cost.
        if violation(problem, surely):
            if violation(problem, there.values) < violation(problem, here.values):
                return True, growth, {"last_step": "accepted: less violation"}
            return False, self.shrink, {"last_step": "rejected: no less violation"}
        if not solved:  # staying, in a smaller radius, would leave the problem infeasible
            return True, 1.0, {"last_step": "accepted: no feasible step"}

        # Eq. 9. A lucky measurement at the centre would reject every later step, so the gain is the new
        # mean's. Without noise that is the measured gain.
        gain = here.values[0] - there.values[0]
        predicted = before.estimate(center).values[0] - before.estimate(point).values[0]
        tiny = 1e-9 * problem.function_scales[0]
        if predicted <= tiny:  # a step that only explores has no ratio
            if gain > tiny:
                return True, 1.0, {"last_step": "accepted"}
            return False, self.shrink, {"last_step": "rejected: no gain"}
        ratio = gain / predicted
        if ratio < self.accept_ratio:
            return False, self.shrink, {"last_step": "rejected: low ratio", "last_ratio": ratio}
        return (
            True,
            growth if ratio > self.grow_ratio else 1.0,
            {"last_step": "accepted", "last_ratio": ratio},
        )

    def _is_critical(self, model: CorrectedModel, radius: float) -> bool:
        """Step 1, with the gradient of eq. 10 as a share of the cost's change over a range."""
        if self.criticality is None:
            return False
        gradient = kkt_report(model.problem, model.center, model.modifiers(), NEAR).reduced_gradient
        return bool(radius > self.criticality * np.linalg.norm(gradient) / model.problem.function_scales[0])


def _first_center(problem: Problem, runs: Sequence[Run], under_way: bool) -> Run | None:
    """The run at the start; or the best run, if the centre was withdrawn or past runs stand in for a start."""
    usable = [run for run in runs if run.usable]
    if usable and (under_way or (usable[0].kind == "past" and not problem.start_given)):
        return best_run(problem, usable)
    at_start = (run for run in reversed(usable) if problem.region.distance(run.inputs, problem.start) <= SAME)
    return operating_run(runs) or next(at_start, None)


def _read_points(points: Any) -> tuple[dict[str, float], ...]:
    rows = points.to_dict("records") if hasattr(points, "columns") else points
    if not isinstance(rows, (list, tuple)) or not all(
        isinstance(row, Mapping) and all(map(is_finite, row.values())) for row in rows
    ):
        raise ValueError("initial_points must be a list of {input name: finite number}, or such a DataFrame.")
    return tuple({name: float(value) for name, value in row.items()} for row in rows)


def _named_limits(problem: Problem) -> Named:
    return problem.named(list(dict.fromkeys(limit.name for limit in problem.limits)))


PRESETS = {
    name: Preset(GaussianProcess(acquisition=acquisition), {"active_set": None})
    for name, acquisition in [("gp", "mean"), ("gp-lcb", "lcb"), ("gp-ei", "ei")]
}
