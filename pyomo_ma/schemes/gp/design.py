"""The runs that a Gaussian-process scheme needs before its first step."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.active_set import free_moves, probing_basis
from pyomo_ma.problem.problem import Problem
from pyomo_ma.schemes.base import Proposal, Run, State

logger = logging.getLogger(__name__)

SAME = 1e-9  # in scaled inputs


def given_point(
    problem: Problem, runs: Sequence[Run], points: Sequence[Mapping[str, float]], state: State
) -> Proposal | None:
    """The next of the user's initial points. Each is tried once, and not at all if it has been run already."""
    usable, region = [run for run in runs if run.usable], problem.region
    while (k := state.get("given", 0)) < len(points):
        state["given"] = k + 1
        inputs = problem.named(problem.inputs).read("initial_points", points[k])
        distances = region.distance(np.array([run.inputs for run in usable]), inputs)
        if distances.min() > region.radius:
            logger.warning(
                "Initial point %d is %.3g from the nearest run, so it is moved into the trust region. Raise "
                "`trust_region` above %g to have such points run as they are given.",
                *(k + 1, distances.min(), region.radius),
            )
        if distances.min() > SAME:
            nearest = usable[int(np.argmin(distances.round(9)))]
            return Proposal(inputs, kind="probe", center=nearest, notes={"status": "initial point"})
    return None


def design_point(problem: Problem, runs: Sequence[Run], center: Run, radius: float) -> Proposal | None:
    """A run half a radius from the centre, along a direction in which the runs so far do not vary.

    Of the two senses it takes the one that the model, shifted to the centre's measurement, finds safer or
    else cheaper. A point that has been tried, with whatever result, is not tried again.
    """
    region, length = problem.region, radius / 2
    basis = probing_basis(problem, free_moves(problem, center.inputs))
    moves = np.array([run.inputs - center.inputs for run in runs if run.usable]) / region.unit @ basis
    _, singular, right = np.linalg.svd(moves, full_matrices=False)
    seen = right[singular > 0.2 * length]
    unseen = np.linalg.norm(np.eye(basis.shape[1]) - seen.T @ seen, axis=0)
    tried = np.array([run.inputs for run in runs])
    if sum(run.kind == "probe" for run in runs) >= 2 * basis.shape[1]:
        return None  # the plant does not follow the set points
    for j in np.argsort(-unseen.round(6), kind="stable")[: np.count_nonzero(unseen > 1e-6)]:
        step = length * basis[:, j] * region.unit
        both = (region.project(center.inputs + sign * step, center.inputs, radius) for sign in (1, -1))
        new = [u for u in both if u is not None and region.distance(tried, u).min() > 0.25 * length]
        if new:
            inputs = min(new, key=lambda u: _risk_and_cost(problem, center, u))
            notes = {"status": "initial design"}
            return Proposal(inputs, kind="probe", center=center, radius=radius, notes=notes)
    return None


def _risk_and_cost(problem: Problem, center: Run, inputs: Array) -> tuple[float, float]:
    with suppress(SolveError):
        values = problem.corrected(problem.at(inputs), center.mismatch).values
        if np.isfinite(values).all():
            change = (values[0] - center.values[0]) / problem.function_scales[0]
            return round(violation(problem, values), 6), round(change, 6)
    return math.inf, math.inf


def violation(problem: Problem, values: Array) -> float:
    """By how much the limits among `values` are exceeded, in about the distance that it takes to meet them."""
    return float(
        np.linalg.norm(np.maximum(values[1:] - problem.tolerances, 0.0) / problem.function_scales[1:])
    )


def best_run(problem: Problem, runs: Sequence[Run]) -> Run:
    """The cheapest feasible run, or else the one that is nearest to feasible."""
    usable = (run for run in runs if run.usable)
    return min(usable, key=lambda run: (violation(problem, run.values), run.values[0]))
