"""The best run for today: at today's prices, bounds and disturbances, and for the plant as it has become."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.constants import TOLERATED
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.ranking import best_first, by_merit, first_admissible, newest_first
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array

# So many of the newest runs compete, and as many of the cheapest, so that the work does not grow with the campaign.
CANDIDATES = 24
FRESH = 2  # usual intervals: in so few the plant has not moved on
DEVIATIONS = 2.0  # by which a run that is only inferred to meet a limit must do so
# Standard deviations between a run and today's estimate of it, beyond which it is outdated.
DISAGREEMENT = 3.0


def best_run(context: Context, get_estimate: Callable[[], PlantEstimate]) -> Run | None:
    """Return the run with the lowest cost among those that meet the limits today, or None.

    A run counts as it was measured if no part of it is an estimate, it was made under today's conditions and it would
    repeat. Any other recent run counts as it is expected to turn out today. `get_estimate` is called only if that is
    in question.
    """
    problem, runs = context.problem, _trusted(context)
    if not runs:
        return None
    values = np.array([run.values for run in runs])
    conditions = np.array([run.conditions for run in runs])
    is_direct = np.isfinite(values).all(axis=1) & (conditions == problem.condition_values).all(axis=1)
    is_direct &= not context.estimates_unmeasured
    is_feasible = is_direct & (values[:, 1:] <= problem.tolerances).all(axis=1)
    feasible = [runs[k] for k in np.flatnonzero(is_feasible).tolist()]
    cheapest = first_admissible(problem, best_first(problem, feasible, problem.tolerances), CANDIDATES)
    newest = first_admissible(problem, newest_first(context, runs), CANDIDATES)
    places = np.searchsorted([run.trial for run in runs], [run.trial for run in newest])
    indirect = [runs[k] for k in places if not is_direct[k]]

    as_measured = cheapest[0] if cheapest else None
    if not indirect and (not cheapest or context.clock.ages(cheapest)[0] <= FRESH):
        return as_measured
    direct = sorted({*cheapest, *(runs[k] for k in places if is_feasible[k])}, key=lambda run: run.trial)
    try:
        estimate = get_estimate()
        today = _repeatable(estimate, direct) | _expected(estimate, indirect)
    except (SolveError, np.linalg.LinAlgError):
        return as_measured
    if not today:
        return None
    best = list(today)[by_merit(problem, np.array(list(today.values())), problem.tolerances)[0]]
    return best if (today[best][1:] <= problem.tolerances).all() else None


def _trusted(context: Context) -> list[Run]:
    """Return the usable runs since the last step change, less those that are set aside.

    The newest result is also left out if it looked like a gross error, until a later one could bear it out.
    """
    memory = context.memory
    newest = next((run for run in reversed(context.runs) if run.outcome == "told"), None)
    doubted = {*memory.set_aside, *([newest.trial] if newest and newest.doubted else [])}
    first = memory.valid_from
    return [run for run in context.runs if run.usable and run.trial >= first and run.trial not in doubted]


def _repeatable(estimate: PlantEstimate, runs: Sequence[Run]) -> dict[Run, Array]:
    """Return the measured cost and limits of those feasible runs that would give about the same today."""
    runs = list(filter(estimate.is_valid, runs))
    if not runs:
        return {}
    problem = estimate.problem
    tolerated = TOLERATED * problem.value_scales
    noise = np.array([estimate.noise(weights) for weights in np.eye(len(tolerated))])
    found = {}
    for run, expected, variances in zip(runs, *estimate.expect_repeats(runs)):
        agrees = np.abs(expected - run.values) <= DISAGREEMENT * np.sqrt(variances + noise**2) + tolerated
        # Doubt beyond the noise of a measurement is doubt about what has changed since.
        risks = expected + DEVIATIONS * np.maximum(np.sqrt(variances) - noise, 0.0)
        if agrees.all() and (risks <= np.maximum(tolerated, noise))[1:].all():
            found[run] = run.values
    return found


def _expected(estimate: PlantEstimate, runs: Sequence[Run]) -> dict[Run, Array]:
    """Return the cost that each run is expected to have today, and its limits with a margin for their doubt."""
    problem = estimate.problem
    found = {}
    for run in filter(estimate.is_valid, runs):
        with suppress(SolveError):
            values, deviations = estimate.expect(problem.at(run.inputs))
            margins = np.maximum(DEVIATIONS * deviations[1:] - TOLERATED * problem.limit_scales, 0.0)
            found[run] = values + np.append(0.0, margins)
    return found
