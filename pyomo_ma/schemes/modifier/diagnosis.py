"""Why modifier adaptation does not settle: an inadequate model, or steps that overshoot."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.base import Run

WINDOWS = (6, 10, 16)  # steps; each half of one must hold a whole cycle
REPAIR = (
    "Use ModifierAdaptation(convexify=True) (--scheme may-convex), or declare `uncertain` parameters and use "
    "ModelAdaptation (--scheme ema-pf-ps)."
)


def diagnose(
    problem: Problem, runs: Sequence[Run], notes: Mapping[str, Any], repairs: bool
) -> Iterator[tuple[str, str]]:
    """(topic, message). `notes` are those of the new trial, and `repairs` says that the scheme adds curvature."""
    if "predicted_change" not in notes:
        return
    if not repairs and _is_saddle(problem, notes):
        yield (
            "inadequate",
            f"The model is inadequate at trial {notes['center']}: the plant's gradient vanishes there, but the "
            f"reduced Hessian has the eigenvalue {notes['min_eigenvalue']:.3g}, so the step leads away even if this "
            f"is the plant's optimum. First-order modifiers cannot correct curvature. {REPAIR}",
        )
    with suppress(SolveError):
        if cycle := _cycle(problem, runs, WINDOWS[1:] if repairs else WINDOWS):
            yield _explain_cycle(problem, cycle, repairs)


def _is_negative(problem: Problem, eigenvalue: float) -> bool:
    region = problem.region
    return bool(eigenvalue < -1e-6 * problem.function_scales[0] * np.min(region.unit_in_ranges) ** 2)


def _is_saddle(problem: Problem, notes: Mapping[str, Any]) -> bool:
    """Negative curvature matters only at a stationary point. On the way there it is common and harmless."""
    eigenvalue, region = notes.get("min_eigenvalue", np.nan), problem.region
    in_ranges = -eigenvalue * np.max(region.span / region.unit) ** 2
    flat = notes.get("reduced_gradient", np.inf) < 0.01 * min(in_ranges, problem.function_scales[0])
    return _is_negative(problem, eigenvalue) and flat


def _cycle(problem: Problem, runs: Sequence[Run], windows: Sequence[int]) -> list[Run]:
    """The latest operating runs if they lead nowhere, do not die down, and keep failing their predictions."""
    path: list[Run] = []
    for run in reversed(runs):
        if run.usable and run.kind == "operate":
            if (
                len(path) > windows[-1]
                or run.revalued
                or not np.array_equal(run.conditions, problem.condition_values)
            ):
                break  # a step taken at other prices or disturbances says nothing about these
            path.insert(0, run)
    for window in (window for window in windows if window < len(path)):
        last, half = path[-window - 1 :], window // 2
        inputs = np.array([run.inputs for run in last]) / problem.region.span
        lengths = np.linalg.norm(np.diff(inputs, axis=0), axis=1)
        if lengths[half:].sum() < 0.85 * lengths[:half].sum() or lengths[half:].max() < 0.005:
            continue
        if np.linalg.norm(inputs[-1] - inputs[0]) > 0.3 * lengths.sum():
            continue
        noise = _noise_of_values(problem)
        missed = [_missed(problem, runs, noise, a, b) for a, b in pairwise(last)]
        if any(missed[:half]) and any(missed[half:]) and not _improving(last[:half], last[-half:], problem):
            return last[1:]
    return []


def _improving(earlier: Sequence[Run], later: Sequence[Run], problem: Problem) -> bool:
    """A zigzag can still be on its way. Its best and its worst cost then both fall by a good share of its swing."""
    before, after = (np.array([run.values[0] for run in part]) for part in (earlier, later))
    gain = min(before.min() - after.min(), before.max() - after.max())
    return bool(gain > max(0.1 * np.ptp(after), 1e-4 * problem.function_scales[0]))


def _noise_of_values(problem: Problem) -> Array:
    if problem.noise is None:
        return np.zeros(len(problem.function_scales))
    point = problem.anchor
    return np.linalg.norm(point.uncorrected.by_offsets * problem.noise, axis=1)


def _missed(problem: Problem, runs: Sequence[Run], noise: Array, start: Run, end: Run) -> bool:
    """Whether the step gave little of what it promised, or broke a limit, by more than noise explains."""
    notes, span = end.notes, problem.region.span
    probes = [run.inputs for run in runs if run.kind == "probe" and start.trial < run.trial < end.trial]
    if not probes or "predicted_change" not in notes or notes.get("center") != start.trial:
        return False
    probed = np.median(np.linalg.norm((np.array(probes) - start.inputs) / span, axis=1))
    reach = np.linalg.norm((end.inputs - start.inputs) / span) / max(probed, 1e-12)
    if reach < 3:  # noise, declared or not, moves the iterates about as far as the probes reach
        return False
    # The noise of a difference quotient grows with the step, and the step follows the largest error.
    by_noise = (3 + np.sqrt(len(probes))) * np.sqrt(2) * noise * (1 + reach)
    promised = problem.sense * notes["predicted_change"]
    shortfall = np.append(
        end.values[0] - start.values[0] - promised, end.values[1:] - 0.9 * np.maximum(start.values[1:], 0)
    )
    least = np.maximum(by_noise, 1e-4 * problem.function_scales)
    least[0] = max(least[0], 0.7 * abs(promised))
    return notes.get("status") == Status.OPTIMAL and bool((shortfall > least).any())


def _explain_cycle(problem: Problem, runs: Sequence[Run], repairs: bool) -> tuple[str, str]:
    noted = [run.notes for run in runs]
    lowest = min(noted, key=lambda notes: np.nan_to_num(notes.get("min_eigenvalue", 0.0)))
    cycle = f"The iterates cycle and do not settle (trials {runs[0].trial} to {runs[-1].trial})."
    noise = (
        " If the measurements are noisy, give the campaign their `noise`." if problem.noise is None else ""
    )
    if "added_curvature" in noted[-1]:
        return "cycle", f"{cycle} Lower `gain` or the `trust_region`.{noise}"
    if _is_negative(problem, lowest.get("min_eigenvalue", 0.0)):
        remedy = "Refitting has not repaired it. Add convexify=True, or widen the `uncertain` ranges."
        return (
            "inadequate cycle",
            f"{cycle} The model is inadequate: at trial {lowest['center']} its reduced Hessian has the eigenvalue "
            f"{lowest['min_eigenvalue']:.3g}, and first-order modifiers cannot correct curvature. "
            f"{remedy if repairs else REPAIR}{noise}",
        )
    return (
        "cycle",
        f"{cycle} The steps overshoot, since the model is less curved than the plant. Lower `gain`, or give the "
        f"scheme convexify=True (--scheme may-convex).{noise}",
    )
