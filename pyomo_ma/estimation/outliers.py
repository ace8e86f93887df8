"""Tell a wrong reading from a step change of the plant, and both from news about its shape.

A run that fails the innovation test is set aside. If the next value of that output fails it too, the plant has
changed. If a later surprise fits the runs that were set aside, they were all true, and are taken back.
Each verdict is a new `Memory`.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.evidence import learned
from pyomo_ma.estimation.fit import Fitter
from pyomo_ma.estimation.memory import Memory
from pyomo_ma.estimation.posterior import UNNOTICED_VARIANCE, Posterior
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array

logger = logging.getLogger(__name__)

THRESHOLD = constants.SURPRISE**2  # of a squared innovation, or of twice a log likelihood ratio
THOROUGH = 2 * constants.LEARNING_STEPS  # steps in which the amplitudes may adapt to a doubtful value


def screen(fitter: Fitter, conditioned: PlantEstimate, new: Run) -> Memory:
    """Return the memory after judging a run that has gained values.

    Args:
        fitter: It makes the further estimates that a surprise calls for.
        conditioned: The estimate whose window has the run, but whose amplitudes have not yet learned from it.
        new: The run.
    """
    context, memory = fitter.context, conditioned.memory
    suspect = memory.suspect
    checks_suspect = suspect and new.trial > suspect[0] and not np.isnan(new.mismatch[suspect[1]])
    if checks_suspect:
        memory = replace(memory, suspect=None)
    if len(memory.window) == 1:
        return _screen_first(context, memory, new)
    row = _surprising_row(conditioned, new)
    if row is None:
        return memory

    aside = _recently_set_aside(context, memory)
    if suspect and checks_suspect:
        return _with_step_change(memory, new, [run for run in aside if run.trial == suspect[0]])
    if aside and _fits(fitter, memory.with_runs_back(aside), new):
        logger.info("Trial %d bears out the runs that were set aside, which are taken back.", new.trial)
        return memory.with_runs_back(aside)
    logger.warning("Trial %d is far from what was expected. It is set aside and checked.", new.trial)
    return replace(memory.with_run_aside(new.trial), suspect=[new.trial, row])


def _screen_first(context: Context, memory: Memory, run: Run) -> Memory:
    """Make a first run the suspect if it looked like a gross error. No other run can put it to the test.

    Only an effect on the limits counts, since an offset in the cost does little harm.
    """
    problem = context.problem
    effects = np.abs(run.values - run.model_values)[1:] / problem.function_scales[1:]
    if not (run.doubted and (effects > constants.WORTH_REPEATING).any()):
        return memory
    logger.warning("Trial %d is very far from the model. It is repeated before any step.", run.trial)
    row = run.doubted[0] if problem.on_outputs else int(np.nanargmax(np.abs(run.mismatch)))
    return replace(memory, suspect=[run.trial, row])


def _with_step_change(memory: Memory, check: Run, suspects: Sequence[Run]) -> Memory:
    """Return the memory with a step change before the `suspects`, which the run `check` has confirmed."""
    logger.warning(
        "Trial %d does not repeat what was measured before: that was wrong, or the plant has changed. "
        "Earlier runs now only hint at its shape.",
        check.trial,
    )
    first = min(run.trial for run in [check, *suspects])
    return replace(
        memory.with_runs_back(suspects), changes=[*memory.changes, first][-constants.MOST_CHANGES :]
    )


def reconsider(fitter: Fitter, memory: Memory, revised: int) -> Memory:
    """Return the memory without the verdicts that the runs no longer support, after a result was withdrawn.

    A step change stays if it explains the window far better than none. The runs that are set aside nearest to the
    `revised` trial stay so if they still surprise.
    """
    for change in memory.changes:
        if memory.window[0] >= change:
            continue  # no run in the window is old enough to tell
        without = replace(memory, changes=[other for other in memory.changes if other != change])
        densities = [
            learned(fitter.condition(each).posterior, THOROUGH).log_density for each in (memory, without)
        ]
        if densities[0] - densities[1] < constants.JUMP_EVIDENCE:
            memory = without
    nearest = sorted(memory.set_aside, key=lambda trial: abs(trial - revised))[: constants.MOST_JUDGED]
    for run in fitter.context.usable(nearest):
        if _fits(fitter, memory.with_runs_back([run]), run):
            memory = memory.with_runs_back([run])
    return memory


def misfit(estimate: PlantEstimate, new_runs: Sequence[Run]) -> Run | None:
    """Return the earlier or imported run that fits the others worst, if it fails the innovation test.

    A wild value in new territory looks plausible, until later runs come near it.
    """
    posterior = estimate.posterior
    is_retested = np.array([run not in new_runs or run.kind == "past" for run in estimate.runs])
    is_retested[np.argmin(posterior.runs.ages)] = False
    innovations = np.where(is_retested, _innovations(posterior), 0.0)
    row, site = map(int, np.unravel_index(np.argmax(innovations), innovations.shape))
    # The amplitudes have adapted to it, which leaves it a squared innovation of about the number of runs at most.
    # So a third of that number, within these bounds, is reason enough for the full test.
    worth_testing = np.clip(len(is_retested) / 3, 3, THRESHOLD / 2)
    is_wild = innovations[row, site] > worth_testing and _is_surprising(posterior, row, site)
    return estimate.runs[site] if is_wild else None


def _recently_set_aside(context: Context, memory: Memory) -> list[Run]:
    oldest = context.runs[-1].trial - constants.RECENT
    return context.usable(trial for trial in memory.set_aside if trial > oldest)


def _fits(fitter: Fitter, memory: Memory, run: Run) -> bool:
    """Return whether a run passes the innovation test once the amplitudes have learned from the rest of the window."""
    estimate = fitter.condition(memory)
    observed = estimate.posterior.observed
    others = observed & np.array([other is not run for other in estimate.runs])
    posterior = learned(estimate.posterior.given(others), THOROUGH).given(observed)
    return _surprising_row(estimate.with_posterior(posterior), run) is None


def _surprising_row(estimate: PlantEstimate, run: Run) -> int | None:
    """Return the place in `problem.modified` of the run's worst value, if that fails the innovation test."""
    site = estimate.runs.index(run)
    innovations = _innovations(estimate.posterior)[:, site]
    row = int(np.argmax(innovations))
    if innovations[row] > THRESHOLD and _is_surprising(estimate.posterior, row, site):
        return int(estimate.rows[row])
    return None


def _innovations(posterior: Posterior) -> Array:
    """Return each value's squared distance from what the others predict, in standard deviations."""
    errors, variances = posterior.left_out()
    return errors**2 / (variances + UNNOTICED_VARIANCE)


def _is_surprising(posterior: Posterior, row: int, site: int) -> bool:
    """Apply the innovation test to one value, with the amplitudes free to explain it.

    With fixed amplitudes the statistic is the squared innovation. While the noise or the size of the mismatch is in
    doubt, a larger one explains the value at little cost, so that few runs never make a surprise.
    """
    others = posterior.observed.copy()
    others[row, site] = False
    without = learned(posterior.given(others))
    unadapted = without.given(posterior.observed)
    if _innovations(unadapted)[row, site] < THRESHOLD:
        return False
    adapted = max(posterior.log_density, learned(unadapted, THOROUGH).log_density)
    statistic = 2 * (without.log_density - adapted) - np.log(unadapted.left_out()[1][row, site])
    return bool(statistic > THRESHOLD)
