"""From a context to the estimate of the plant. docs/default.md follows `estimate_plant` step by step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain, compress

import numpy as np

from pyomo_ma.estimation import constants, outliers
from pyomo_ma.estimation.calibration import next_parameters
from pyomo_ma.estimation.caution import next_caution
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.fit import Fitter
from pyomo_ma.estimation.memory import Memory
from pyomo_ma.estimation.posterior import Posterior
from pyomo_ma.estimation.ranking import best_first, first_admissible, newest_first
from pyomo_ma.estimation.run import Run
from pyomo_ma.estimation.window import capacity, most_informative, preselected

NEARLY_ADMISSIBLE = 0.01  # in ranges: a trend's average may lie this far beyond a bound that the plant keeps


def estimate_plant(context: Context, every_output: bool = False, relinearizes: bool = True) -> PlantEstimate:
    """Return what the runs say about the plant at the time of the next trial.

    Args:
        context: The campaign at this moment. With an empty memory, all its runs are new.
        every_output: Whether to model each output, and not only what the cost, the limits and the parameters need.
        relinearizes: Whether the parameters may move from the memory's values, which takes simulations.
    """
    if every_output:
        context = context.by_outputs()
    if not any(run.usable for run in context.runs):
        return _prior_alone(context, every_output)

    def fitter_for(memory: Memory) -> Fitter:
        return Fitter(context, center_of(context, memory), memory, every_output)

    changed = [run for run in context.runs if run.version > context.memory.version]
    memory, new_runs = _consume_new_runs(context, changed)
    fitter = fitter_for(memory)
    if not (changed or every_output):
        return _at_next_trial(fitter.condition(memory))

    # After an import, or for outputs that were not modelled, the amplitudes are far from their mode.
    is_cold = len(new_runs) > constants.MOST_JUDGED or every_output
    if is_cold:
        memory = _warmed_up(fitter, outliers.without_codes(fitter.condition(memory)), new_runs[-1:])
    # What looked like a step change may have been a wrong result, or a bias that the balances have since shown.
    if context.memory.version and (any(map(_is_revised, changed)) or context.problem.balances):
        memory = outliers.reconsider_changes(fitter, memory)

    conditioned = None
    for new in [run for run in new_runs if run.kind != "past"][-constants.MOST_JUDGED :]:
        if new.trial in memory.window:
            conditioned = fitter.condition(memory)
            memory = _with_caution(outliers.screen(fitter, conditioned, new), conditioned, new)
            if not memory.believes_as(conditioned.memory):
                conditioned = None
                fitter = fitter_for(memory)

    estimate = fitter.learn(memory, conditioned)
    memory = outliers.reclassified(estimate, new_runs)
    if not memory.believes_as(estimate.memory):
        estimate = fitter_for(memory).learn(memory)
    kept = compress(estimate.memory.window, most_informative(estimate.posterior, capacity(context.problem)))
    estimate = replace(estimate, memory=estimate.memory.with_window(list(kept)))
    return _at_next_trial(_relinearized(estimate, fitter_for, is_cold) if relinearizes else estimate)


def _with_caution(memory: Memory, conditioned: PlantEstimate, new: Run) -> Memory:
    """Return the memory with the caution that a new run calls for. `conditioned` has not yet learned from that run."""
    # The first step is predicted by the prior alone, and the amplitudes themselves learn from its miss.
    if len(conditioned.runs) <= 2 or new.trial in memory.set_aside:
        return memory
    site, prior = conditioned.runs.index(new), conditioned.prior
    units = prior.scales / prior.warp.slope(conditioned.readings.model[conditioned.rows, site])
    caution = next_caution(memory.caution, conditioned.posterior, site, conditioned.effects[1:] * units)
    return replace(memory, caution=caution)


def _relinearized(
    estimate: PlantEstimate, fitter_for: Callable[[Memory], Fitter], is_thorough: bool
) -> PlantEstimate:
    """Return the estimate after Gauss-Newton steps in the parameters, each of which simulates the window anew.

    Unless it `is_thorough`, it takes only as many as the results since the last such step have paid for.
    """
    if not (estimate.problem.parameters and estimate.problem.on_outputs):
        return estimate
    memory = estimate.memory
    has_unmeasured = estimate.prior.expansion.unmeasured.any()
    per_result = constants.RESIMULATED_FOR_UNMEASURED if has_unmeasured else constants.RESIMULATED
    affordable = per_result * (memory.version - memory.relinearized) // len(estimate.runs)
    for _ in range(constants.MOST_ROUNDS if is_thorough else min(affordable, constants.MOST_ROUNDS)):
        calibration = estimate.calibration
        values = next_parameters(estimate.problem, estimate.center, estimate.prior, calibration)
        if values is None:
            break
        estimate = replace(estimate, memory=replace(estimate.memory, relinearized=memory.version))
        moved = replace(estimate.memory, parameters=dict(zip(estimate.problem.parameters, values.tolist())))
        fitter = fitter_for(moved)
        if not np.array_equal(fitter.problem.parameter_values, values):
            break  # the model has no solution for one of the runs
        following = fitter.learn(moved)
        # Where the model's structure is far off, such steps need not converge.
        if calibration.distance(following.calibration.step) >= calibration.distance(calibration.step):
            break
        estimate = following
    return estimate


def center_of(context: Context, memory: Memory) -> Run:
    """Return the run to step from. At least one run must be usable.

    It is the campaign's own latest run that is not distrusted, or its latest if all are. Before the first it is an
    imported run: the best of the newest, or the newest where disturbances make them incomparable.
    """
    own = (run for run in reversed(context.runs) if run.usable and run.kind != "past")
    if latest := next(own, None):
        return next((run for run in chain([latest], own) if not memory.distrusts(run.trial)), latest)
    problem = context.problem
    imported = [run for run in context.runs if run.usable]
    newest = newest_first(context, [run for run in imported if run.trial not in memory.set_aside] or imported)
    count = 1 if problem.disturbances else 2 * capacity(problem)
    candidates = first_admissible(problem, newest, count, NEARLY_ADMISSIBLE) or newest[:count]
    return best_first(problem, candidates, constants.TOLERATED * problem.limit_scales)[0]


def _is_revised(run: Run) -> bool:
    return run.corrected or run.outcome == "withdrawn"


def _consume_new_runs(context: Context, changed: Sequence[Run]) -> tuple[Memory, list[Run]]:
    """Return the memory with the `changed` runs in its window, and those of them that have values to learn from.

    A verdict on a result ends when that result is withdrawn.
    """
    memory = context.memory
    revised = {run.trial for run in changed if _is_revised(run)} if memory.version else set()
    version = max((run.version for run in changed), default=memory.version)
    memory = replace(memory.cleared(revised), version=version)
    measured = [run for run in changed if run.usable and not np.isnan(run.outputs).all()]
    new_runs = [run for run in measured if run.trial in memory.window or run.trial not in memory.set_aside]
    center = center_of(context, memory)
    window = context.usable([*memory.window, *(run.trial for run in new_runs)]) or [center]
    return memory.with_window([run.trial for run in preselected(context, window, center)]), new_runs


def _warmed_up(fitter: Fitter, memory: Memory, unjudged: Sequence[Run]) -> Memory:
    """Return the memory after several asks' worth of learning, from the window without the `unjudged` runs."""
    left_out = [run.trial for run in unjudged]
    warming = replace(
        memory, window=[trial for trial in memory.window if trial not in left_out] or memory.window
    )
    for _ in range(constants.WARM_UP):
        warming = fitter.learn(warming).memory
    return replace(warming, window=memory.window)


def _at_next_trial(estimate: PlantEstimate) -> PlantEstimate:
    """Return the estimate with its runs aged by the wait for the next trial. The amplitudes stay as they are."""
    posterior = estimate.posterior
    ages = estimate.context.clock.ages(estimate.runs)
    if np.array_equal(ages, posterior.runs.ages):
        return estimate
    aged = replace(posterior.runs, ages=ages)
    return estimate.with_posterior(Posterior(posterior.kernel, aged, posterior.amplitudes))


def _prior_alone(context: Context, every_output: bool) -> PlantEstimate:
    """Return the estimate before any run. It rests on a made-up run at the start that has measured nothing."""
    problem = context.problem
    point = problem.at(problem.start)
    values = point.values(point.outputs)
    blank = Run(
        trial=1,
        kind="past",
        inputs=problem.start,
        outputs=np.nan * point.outputs,
        values=np.nan * values,
        mismatch=np.full(len(problem.modified), np.nan),
        model_outputs=point.outputs,
        model_values=values,
        by_parameters=problem.model_gradients(point)[:, len(problem.inputs) :],
        usable=True,
        conditions=problem.condition_values,
        noise=np.nan * point.outputs,
        notes={},
        revalued=False,
    )
    memory = Memory(window=[blank.trial])
    return Fitter(Context(problem, (blank,), memory), blank, memory, every_output).condition(memory)
