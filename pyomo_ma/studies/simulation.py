"""One campaign against a case's simulated plant, with the truth beside the measurements."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache

import numpy as np
import pandas as pd

from pyomo_ma.campaign import observing
from pyomo_ma.campaign.arguments import read_disturbances
from pyomo_ma.campaign.asking import ask
from pyomo_ma.campaign.campaign import Campaign, campaign_on
from pyomo_ma.campaign.loop import Loop
from pyomo_ma.campaign.opening import Arguments
from pyomo_ma.campaign.storage.table import column, own_name
from pyomo_ma.cases.case import Case
from pyomo_ma.cases.catalog import Setup
from pyomo_ma.errors import TrialFailed
from pyomo_ma.modeling.block import block_of, named
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.problem import Problem
from pyomo_ma.studies.bench import Bench, Values
from pyomo_ma.studies.transients import DynamicRun
from pyomo_ma.validation import is_finite, listing

logger = logging.getLogger(__name__)

VIOLATION = 0.01  # of the limit's bound, or absolute where the bound is zero
START_SAMPLES = 20  # runs at which a moving plant is also simulated at the start, which may be slow


def simulate(
    case: Case,
    setup: Setup,
    seed: int,
    runs: int,
    after_run: Callable[[], object] = lambda: None,
    *,
    diagnostics: bool = True,
) -> tuple[Campaign, pd.DataFrame]:
    """Return the campaign, and its history with the truth, which is free of noise.

    The truth is in the columns `true_objective`, `true_value[limit]`, `true_excess[limit]` and `violation`. Under a
    schedule, `true_optimum` is each run's own optimum. For a dynamic plant, the truth is that of the steady states,
    and the entry "samples" of the history's `attrs` is `DynamicRun.table`.
    """
    if case.plant is None:
        raise ValueError(
            "The case has no simulated plant. Give it one, or use `pyomo-ma ask` and `tell` on the real one."
        )
    arguments = Arguments(
        setup.model, setup.scheme, setup.start, _own_noise(setup), seed, settling=case.settling
    )
    # A simulated plant takes no harm from its first run.
    loop = Loop(arguments, diagnostics, muted=["start"], holds=False)
    campaign, problem = campaign_on(loop), loop.problem
    schedule = read_schedule(case, problem, runs, seed)
    bench = Bench(case, setup, loop, seed, schedule[0] if schedule else {})
    laboratory = bench.laboratory()
    truth = np.full((runs, len(bench.judge.limits) + 1), np.nan)
    reports = defaultdict(list)  # by the run after which they arrive
    dynamic = DynamicRun(case, loop, bench) if case.dynamics else None
    for k, conditions in enumerate(schedule):
        disturbances = read_disturbances(bench.disturbances(conditions) or None, problem)
        if dynamic:
            number = observing.ask(loop, disturbances, dynamic.now, thorough=k == 0)
        else:
            number = ask(loop, disturbances, None, thorough=k == 0)
        trial = loop.ledger.unexplained_trial(number)
        try:
            exact, values = bench.run(trial.inputs, conditions)
            if dynamic:
                dynamic.run(trial, conditions)
        except TrialFailed as error:
            logger.warning("Trial %d failed: %s", trial.id, error)
            campaign.fail(trial, str(error))
        else:
            truth[k] = values
            measured = bench.measure(exact)
            if not dynamic:
                campaign.tell(trial, measured | dict.fromkeys(laboratory))
            for name, (every, delay) in laboratory.items():
                if k % every == 0:
                    reports[k + delay].append((trial, {name: measured[name]}))
        for sampled, late in reports.pop(k, ()):
            campaign.amend(sampled, late)
        after_run()
    loop.publisher.publish(loop.problem, loop.scheme, loop.ledger)
    history = _with_truth(case, bench, campaign.history, truth, schedule)
    if dynamic:
        history.attrs["samples"] = dynamic.table(_allowed_excesses(bench.judge))
    return campaign, history


def _own_noise(setup: Setup) -> Mapping[str, float] | float | None:
    """Return the noise that the campaign is told. If `outputs` is a setting, the case's may be for more sensors."""
    if not (setup.with_outputs and isinstance(setup.noise, Mapping)):
        return setup.noise
    block = block_of(setup.model)
    sensors = named(block, block.corrected)
    return {name: level for name, level in setup.noise.items() if sensors.meant_by(name)}


def _allowed_excesses(problem: Problem) -> Array:
    """Return the excess over each limit from which it counts as violated, in the model's units."""
    return VIOLATION * np.array([abs(limit.bound) or 1.0 for limit in problem.limits])


def read_schedule(case: Case, problem: Problem, runs: int, seed: int) -> list[Values]:
    """The plant's conditions in each run. Every scheme meets the same ones for a seed."""
    if case.schedule is None:
        return [{}] * runs
    schedule = list(case.schedule(runs, np.random.default_rng([seed, 0, 1])))
    if len(schedule) != runs or not all(
        isinstance(c, Mapping) and all(map(is_finite, c.values())) for c in schedule
    ):
        raise ValueError(
            f"The schedule of a Case must return one dict of finite numbers for each of {runs} runs."
        )
    inputs = problem.named(problem.inputs).keys
    if clashes := [name for name in inputs if any(name in conditions for conditions in schedule)]:
        raise ValueError(
            f"The schedule sets the input {listing(clashes)}. Leave it out, or make it a disturbance."
        )
    return schedule


def _with_truth(
    case: Case, bench: Bench, history: pd.DataFrame, truth: Array, schedule: list[Values]
) -> pd.DataFrame:
    """Return the history with the truth, given each run's true cost and limits; shape (runs, 1 + limits)."""
    judge, at_start = bench.judge, np.nan
    if schedule and list(history[list(bench.start)].iloc[0]) == list(bench.start.values()):
        at_start = truth[0, 0]
    else:
        with suppress(TrialFailed):
            at_start = bench.run(bench.start, schedule[0] if schedule else {})[1][0]
    added = {
        "true_objective": np.array([bench.objective(cost) for cost in truth[:, 0]]),
        "violation": (truth[:, 1:] > _allowed_excesses(judge)).any(axis=1),
    }
    if callable(optimum := case.optimum):
        known = cache(lambda items: optimum(dict(items)))
        added["true_optimum"] = np.array([known(tuple(conditions.items())) for conditions in schedule])
    for limit, excess in zip(judge.limits, truth[:, 1:].T):
        label = judge.labels[limit.name]
        name, excess = f"true_excess[{label.key}]", label.factor * excess
        added[name] = np.maximum(excess, added.get(name, excess))
        if f"value[{label.key}]" in history and len(history) == len(truth):
            # The bound of a limit with one side may have followed a disturbance.
            has_one_side = sum(other.name == limit.name for other in judge.limits) == 1
            bound = (
                column(history, f"bound[{label.key}]").to_numpy()
                if has_one_side
                else label.shown(limit.bound)
            )
            added[f"true_value[{label.key}]"] = bound + limit.sign * excess
    truths = pd.DataFrame({own_name(name, history): data for name, data in added.items()})
    result = pd.concat([history, truths], axis=1)
    limits = list(dict.fromkeys(judge.labels[limit.name].key for limit in judge.limits))
    result.attrs = history.attrs | {"start_objective": bench.objective(at_start), "limits": limits}
    if "true_optimum" in added:
        result.attrs["start_loss"] = _start_loss(bench, schedule, np.asarray(added["true_optimum"]))
    return result


def _start_loss(bench: Bench, schedule: list[Values], optima: Array) -> float:
    """The mean loss of holding the start. On a plant that moves, the first run's alone may be nothing."""
    losses = []
    for k in range(0, len(schedule), max(len(schedule) // START_SAMPLES, 1)):
        with suppress(TrialFailed):
            losses.append(abs(bench.objective(bench.run(bench.start, schedule[k])[1][0]) - optima[k]))
    return float(np.mean(losses)) if losses else np.nan
