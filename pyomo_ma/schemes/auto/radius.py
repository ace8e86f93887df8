"""The default scheme's trust region: the declared one, reduced after runs that have lately gone wrong."""

from __future__ import annotations

import math

import numpy as np

from pyomo_ma.estimation.constants import RECENT, TOLERATED
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.problem import Problem
from pyomo_ma.schemes.auto import constants


def declared_radius(problem: Problem) -> float:
    """Return the declared trust region in scaled inputs, or half a range if there is none."""
    region = problem.region
    if math.isfinite(region.radius):
        return region.radius
    return constants.WIDEST_RADIUS * float(np.mean(region.span / region.unit))


def trust_radius(estimate: PlantEstimate, center: Run) -> float:
    """Return the radius of the trust region around the centre, in scaled inputs.

    After k recent setbacks, it is the distance to a setback divided by 2^k, for as long as that setback is less than
    2^k runs old. It is never more than the declared radius, and never less than one step of the plant's grid.
    """
    problem, runs = estimate.problem, estimate.context.runs
    region, declared = problem.region, declared_radius(problem)
    setbacks = _setbacks(estimate, center)
    factor = min(2 ** len(setbacks), RECENT)
    radii = [
        _safe_share(problem, center, setback, 1 / factor) * region.distance(setback.inputs, center.inputs)
        for setback in setbacks
        if runs[-1].trial - setback.trial < factor
    ]
    one_grid_step = float(np.linalg.norm(region.resolution / region.unit))
    least = max(constants.LEAST_RADIUS * declared, one_grid_step)
    return min(declared, max(min(radii, default=declared), least))


def _setbacks(estimate: PlantEstimate, center: Run) -> list[Run]:
    """Return the recent runs that failed, or that broke a limit and were set aside.

    One was chance, and does not count, if the plant has since run as far in the same direction.
    """
    problem = estimate.problem

    def went_well(run: Run) -> bool:
        return run.usable and not (estimate.memory.distrusts(run.trial) and _broken(problem, run).any())

    recent = [
        run for run in estimate.context.runs[-RECENT:] if run.kind != "past" and run.outcome != "withdrawn"
    ]
    good = list(filter(went_well, recent))
    last_good = center
    setbacks = []
    for run in recent:
        if run in good:
            last_good = run
            continue
        step = (run.inputs - last_good.inputs) / problem.region.unit
        later = [
            (other.inputs - last_good.inputs) / problem.region.unit
            for other in good
            if other.trial > run.trial
        ]
        if step.any() and not any(move @ step >= constants.AS_FAR * step @ step for move in later):
            setbacks.append(run)
    return setbacks


def _broken(problem: Problem, run: Run) -> Array:
    """Return which limits a run exceeded by more than is tolerated."""
    return run.values[1:] > TOLERATED * problem.limit_scales


def _safe_share(problem: Problem, center: Run, setback: Run, most: float) -> float:
    """Return the share of the way to a setback that may be gone, which is at most `most`.

    If the setback broke limits, the way ends where linear interpolation reaches the first of them.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = center.values[1:] / (center.values[1:] - setback.values[1:])
    share = np.nan_to_num(np.min(shares, where=_broken(problem, setback), initial=most))
    return max(float(share), constants.SHARPEST_CUT * most)
