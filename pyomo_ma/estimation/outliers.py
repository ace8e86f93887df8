"""The robust likelihood: each value is either the plant's, with Gaussian noise, or wild, and then says nothing.

We follow the most probable assignment from ask to ask. A value is wild if it fails the innovation test, and it counts
again once it fits the others. A step change of the plant looks like a wild value at first, so the next value of that
output decides between the two. Each verdict is a new `Memory`.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.amplitudes import Amplitudes
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.evidence import learned
from pyomo_ma.estimation.fit import Fitter
from pyomo_ma.estimation.memory import Memory
from pyomo_ma.estimation.posterior import UNNOTICED_VARIANCE, Posterior
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.validation import listing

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
    rows = _surprising_rows(conditioned, new)
    rows += [row for row in _dead_rows(conditioned, new) if row not in rows]
    if not rows:
        return memory

    for row in list(rows):
        if culprit := _earlier_culprit(conditioned, new, row):
            memory = _with_culprit_aside(context, memory, culprit, row)
            rows.remove(row)

    possible = [row for row in rows if not _is_impossible(conditioned, new, row)]
    aside = _recently_set_aside(context, conditioned.memory)
    if suspect and checks_suspect and suspect[1] in possible:
        suspects = [run for run in aside if run.trial == suspect[0]]
        memory = _after_second_surprise(fitter, memory, new, suspects, suspect[1])
        rows, possible = [row for row in rows if row not in possible], []
    elif aside and rows and rows == possible and _fits(fitter, memory.with_runs_back(aside), new):
        logger.info("Trial %d bears out the values that were set aside, which are taken back.", new.trial)
        return memory.with_runs_back(aside)

    if rows:
        names = listing(context.problem.labels.names(context.problem.modified[row] for row in rows))
        logger.warning("Trial %d is far from what was expected in %s, which is set aside.", new.trial, names)
    for row in rows:
        memory = memory.with_value_aside(new.trial, row)
    if rows and not conditioned.effects[:, np.isin(conditioned.rows, possible)].any():
        memory = replace(memory, excused=[*memory.excused, new.trial])
    if not possible:
        return memory
    suspect = [new.trial, possible[0]]
    return replace(memory, suspect=suspect, surprises=[*memory.surprises, suspect][-constants.MOST_CHANGES :])


def _dead_rows(estimate: PlantEstimate, run: Run) -> list[int]:
    """Return the places of the outputs that unexpectedly read exactly 0 for the first time, as a dead sensor does."""
    if not estimate.problem.on_outputs:
        return []
    is_zero = np.array([each.outputs[estimate.rows] == 0 for each in estimate.runs]).T
    site = estimate.runs.index(run)
    is_first = is_zero[:, site] & (is_zero.sum(axis=1) == 1)
    is_unexpected = _innovations(estimate.posterior)[:, site] > constants.DEAD**2
    return estimate.rows[is_first & is_unexpected].tolist()


def without_codes(estimate: PlantEstimate) -> Memory:
    """Return the memory with each value set aside that lies impossibly far from the median mismatch of its output.

    This comes before many runs are learned from at once, or the amplitudes would adapt to a code such as -9999.
    """
    memory, posterior = estimate.memory, estimate.posterior
    readings, rows = estimate.readings, estimate.rows
    scales = estimate.prior.scales / estimate.prior.warp.slope(np.median(readings.model[rows], axis=1))
    for row, scale, is_observed in zip(rows.tolist(), scales, posterior.observed):
        mismatch = (readings.measured - readings.model)[row]
        if is_observed.sum() > 2:
            is_code = is_observed & (
                np.abs(mismatch - np.median(mismatch[is_observed])) > constants.IMPOSSIBLE * scale
            )
            for run in compress(estimate.runs, is_code):
                memory = memory.with_value_aside(run.trial, row)
    return memory


def _earlier_culprit(estimate: PlantEstimate, new: Run, row: int) -> Run | None:
    """Return the earlier run whose value is clearly more likely to be the wild one than a surprising new value is.

    Among the first few runs, a wild value passes for a steep slope, and makes the next true value look wild.
    """
    densities = _densities_without(estimate, row, [new])
    if not densities:
        return None
    likeliest = max(densities, key=densities.__getitem__)
    if_new_is_wild = _density_afresh(estimate, (row, new))
    return likeliest if densities[likeliest] > if_new_is_wild + constants.JUMP_EVIDENCE else None


def _densities_without(estimate: PlantEstimate, row: int, later: Sequence[Run]) -> dict[Run, float]:
    """Return, for each run but the `later` ones, the log density if its value of one output is the wild one.

    There are none unless that output has only a few such values. One alone cannot be told from a step change.
    """
    is_observed = estimate.posterior.observed[np.searchsorted(estimate.rows, row)]
    earlier = [run for run in compress(estimate.runs, is_observed) if run not in later]
    if not 2 <= len(earlier) < constants.EARLY:
        return {}
    return {run: _density_afresh(estimate, (row, run)) for run in earlier}


def _density_afresh(estimate: PlantEstimate, left_out: tuple[int, Run] | None = None) -> float:
    """Return the log density with amplitudes that no wild value has misled, and without one output of one run."""
    posterior = estimate.posterior
    observed = posterior.observed.copy()
    if left_out:
        row, run = left_out
        observed[np.searchsorted(estimate.rows, row), estimate.runs.index(run)] = False
    fresh = posterior.with_amplitudes(Amplitudes.medians(*posterior.amplitudes.slopes.shape))
    return learned(fresh.given(observed), THOROUGH).log_density


def _with_culprit_aside(context: Context, memory: Memory, culprit: Run, row: int) -> Memory:
    name = context.problem.labels[context.problem.modified[row]].name
    logger.warning("Trial %d does not fit the later runs in %s, which is set aside.", culprit.trial, name)
    return memory.with_value_aside(culprit.trial, row)


def _is_impossible(estimate: PlantEstimate, run: Run, row: int) -> bool:
    """Return whether a surprising value is a code such as -9999, which no change of the plant could have caused."""
    site, place = estimate.runs.index(run), np.searchsorted(estimate.rows, row)
    measured, model = estimate.readings.measured[row, site], estimate.readings.model[row, site]
    scales = estimate.prior.scales / estimate.prior.warp.slope(estimate.readings.model[estimate.rows, site])
    return bool(measured * model < 0 and abs(measured - model) > constants.IMPOSSIBLE * scales[place])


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


def _after_second_surprise(
    fitter: Fitter, memory: Memory, check: Run, suspects: Sequence[Run], row: int
) -> Memory:
    """Return the memory once the run `check` has borne out the `suspects` in one output, so that they count.

    The plant has then changed before them, unless one wild value among the first few runs explains both better.
    """
    later = [check, *suspects]
    believed = memory.with_runs_back(suspects)
    first = min(run.trial for run in later)
    changed = replace(believed, changes=[*memory.changes, first][-constants.MOST_CHANGES :])
    if densities := _densities_without(fitter.condition(believed), row, later):
        likeliest = max(densities, key=densities.__getitem__)
        if densities[likeliest] > _density_afresh(fitter.condition(changed)):
            return _with_culprit_aside(fitter.context, believed, likeliest, row)
    logger.warning(
        "Trial %d does not repeat what was measured before: that was wrong, or the plant has changed. "
        "Earlier runs now only hint at its shape.",
        check.trial,
    )
    return changed


def reconsider_changes(fitter: Fitter, memory: Memory) -> Memory:
    """Return the memory without the step changes that the runs no longer support, after values were corrected.

    One stays if it explains the window far better than none.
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
    return memory


def reclassified(estimate: PlantEstimate, new_runs: Sequence[Run]) -> Memory:
    """Return the memory after a second look at the earlier and the imported values.

    A wild value in new territory looks plausible, and a true one may look wild, until later runs come near them. So
    each wild value that now fits is taken back, and the value that fits worst is put to the innovation test.
    """
    posterior, memory = estimate.posterior, estimate.memory
    for row, site in np.argwhere(posterior.runs.is_wild & np.isfinite(posterior.runs.mismatch)):
        with_it = posterior.observed.copy()
        with_it[row, site] = True
        value = [estimate.runs[site].trial, int(estimate.rows[row])]
        if (
            value in memory.wild
            and value != memory.suspect
            and _innovations(posterior.given(with_it))[row, site] < constants.AT_HOME**2
        ):
            logger.info("A value of trial %d now fits the others, and is taken back.", value[0])
            memory = memory.with_value_back(*value)

    is_retested = np.array([run not in new_runs or run.kind == "past" for run in estimate.runs])
    is_retested[np.argmin(posterior.runs.ages)] = False
    innovations = np.where(is_retested, _innovations(posterior), 0.0)
    row, site = map(int, np.unravel_index(np.argmax(innovations), innovations.shape))
    # The amplitudes have adapted to it, which leaves it a squared innovation of about the number of runs at most.
    # So a third of that number, within these bounds, is reason enough for the full test.
    worth_testing = np.clip(len(is_retested) / 3, 3, THRESHOLD / 2)
    if innovations[row, site] > worth_testing and _is_surprising(posterior, row, site):
        trial = estimate.runs[site].trial
        logger.info("A value of trial %d does not fit the runs around it, and is set aside.", trial)
        memory = memory.with_value_aside(trial, int(estimate.rows[row]))
    return memory


def _recently_set_aside(context: Context, memory: Memory) -> list[Run]:
    oldest = context.runs[-1].trial - constants.RECENT
    return context.usable(trial for trial in memory.set_aside if trial > oldest and memory.distrusts(trial))


def _fits(fitter: Fitter, memory: Memory, run: Run) -> bool:
    """Return whether a run passes the innovation test once the amplitudes have learned from the rest of the window."""
    estimate = fitter.condition(memory)
    observed = estimate.posterior.observed
    others = observed & np.array([other is not run for other in estimate.runs])
    posterior = learned(estimate.posterior.given(others), THOROUGH).given(observed)
    return not _surprising_rows(estimate.with_posterior(posterior), run)


def _surprising_rows(estimate: PlantEstimate, run: Run) -> list[int]:
    """Return the places in `problem.modified` of the run's values that fail the innovation test, worst first.

    One wild value makes the run's others look wrong too, so each is tested without those before it.
    """
    site, posterior = estimate.runs.index(run), estimate.posterior
    found: list[int] = []
    while True:
        innovations = _innovations(posterior)[:, site]
        row = int(np.argmax(innovations))
        if not (innovations[row] > THRESHOLD and _is_surprising(posterior, row, site)):
            return found
        found.append(int(estimate.rows[row]))
        others = posterior.observed.copy()
        others[row, site] = False
        posterior = posterior.given(others)


def _innovations(posterior: Posterior) -> Array:
    """Return each value's squared distance from what the others predict, in standard deviations."""
    errors, variances = posterior.left_out()
    return errors**2 / (variances + UNNOTICED_VARIANCE)


def _is_surprising(posterior: Posterior, row: int, site: int) -> bool:
    """Apply the innovation test to one value, with the amplitudes free to explain it.

    With fixed amplitudes the statistic is the squared innovation. While the noise or the size of the mismatch is in
    doubt, a larger one explains the value at little cost, so that few runs seldom make a surprise. Less is
    asked in the first runs if the noise is given, since nothing else can yet contradict a wild value.
    """
    others = posterior.observed.copy()
    others[row, site] = False
    without = learned(posterior.given(others))
    unadapted = without.given(posterior.observed)
    if _innovations(unadapted)[row, site] < THRESHOLD:
        return False
    adapted = max(posterior.log_density, learned(unadapted, THOROUGH).log_density)
    statistic = 2 * (without.log_density - adapted) - np.log(unadapted.left_out()[1][row, site])
    is_early = len(posterior.runs.ages) <= constants.EARLY
    is_worth_repeating = is_early and posterior.runs.unknown_noise[row, site] == 0
    return bool(statistic > (constants.IMPLAUSIBLE**2 if is_worth_repeating else THRESHOLD))
