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
from pyomo_ma.campaign.asking import ask
from pyomo_ma.campaign.campaign import Campaign, campaign_on
from pyomo_ma.campaign.loop import Loop
from pyomo_ma.campaign.opening import Arguments
from pyomo_ma.campaign.storage.table import own_name
from pyomo_ma.cases.case import Case
from pyomo_ma.cases.catalog import Setup
from pyomo_ma.errors import SolveError, TrialFailed
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.plants.simulated import Noise
from pyomo_ma.problem.problem import Problem
from pyomo_ma.studies.transients import DynamicRun
from pyomo_ma.validation import is_finite, listing, read_values

logger = logging.getLogger(__name__)

VIOLATION = 0.01  # of the limit's bound, or absolute where the bound is zero
START_SAMPLES = 20  # runs at which a moving plant is also simulated at the start, which may be slow

Values = Mapping[str, float]


def simulate(
    case: Case,
    setup: Setup,
    seed: int,
    runs: int,
    after_run: Callable[[], object] = lambda: None,
    *,
    diagnostics: bool = True,
) -> tuple[Campaign, pd.DataFrame]:
    """The campaign, and its history with the noise-free `true_objective`, `true_excess[limit]` and `violation`.

    Under a schedule, `true_optimum` is each run's own optimum. For a dynamic plant, the truth is that of the
    steady states, and the entry "samples" of the history's `attrs` is `DynamicRun.table`.
    """
    if case.plant is None:
        raise ValueError(
            "The case has no simulated plant. Give it one, or use `pyomo-ma ask` and `tell` on the real one."
        )
    arguments = Arguments(setup.model, setup.scheme, setup.start, setup.noise, seed, settling=case.settling)
    # A simulated plant takes no harm from its first run.
    loop = Loop(arguments, diagnostics, muted=["start"], holds=False)
    campaign, problem, noise = campaign_on(loop), loop.problem, Noise(setup.noise, seed)
    schedule = read_schedule(case, problem, runs, seed)
    if unknown := [name for name in case.laboratory if name not in problem.outputs]:
        raise ValueError(
            f"laboratory: {listing(unknown)} is not an output. They are {listing(problem.outputs)}."
        )
    truth = np.full((runs, len(problem.limits) + 1), np.nan)
    reports = defaultdict(list)  # by the run after which they arrive
    dynamic = DynamicRun(case, loop, noise) if case.dynamics else None
    for k, conditions in enumerate(schedule):
        if dynamic:
            trial = observing.ask(loop, _disturbances(problem, conditions), dynamic.now, thorough=k == 0)
        else:
            trial = ask(loop, _disturbances(problem, conditions), None, thorough=k == 0)
        try:
            exact, values = run_plant(case, loop.problem, trial.inputs, conditions)
            if dynamic:
                dynamic.run(trial, conditions)
        except TrialFailed as error:
            logger.warning("Trial %d failed: %s", trial.id, error)
            campaign.fail(trial, str(error))
        else:
            truth[k] = values
            measured = noise.add(exact)
            if not dynamic:
                campaign.tell(trial, measured | dict.fromkeys(case.laboratory))
            for name, (every, delay) in case.laboratory.items():
                if k % every == 0:
                    reports[k + delay].append((trial, {name: measured[name]}))
        for sampled, late in reports.pop(k, ()):
            campaign.amend(sampled, late)
        after_run()
    loop.publisher.publish(loop.problem, loop.scheme, loop.ledger)
    history = _with_truth(case, loop.problem, campaign.history, truth, schedule)
    if dynamic:
        history.attrs["samples"] = dynamic.table(problem.sense, _allowed_excesses(problem))
    return campaign, history


def _allowed_excesses(problem: Problem) -> Array:
    """Return the excess over each limit from which it counts as violated."""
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
    if clashes := [name for name in problem.inputs if any(name in conditions for conditions in schedule)]:
        raise ValueError(
            f"The schedule sets the input {listing(clashes)}. Leave it out, or make it a disturbance."
        )
    return schedule


def _disturbances(problem: Problem, conditions: Values) -> dict[str, float]:
    return {name: float(conditions[name]) for name in problem.disturbances if name in conditions}


def run_plant(
    case: Case, problem: Problem, inputs: Values, conditions: Values
) -> tuple[dict[str, float], Array]:
    """The outputs without noise, and the cost and limits that they give."""
    assert case.plant is not None
    exact = read_values(
        "The simulated plant's outputs", case.plant({**inputs, **conditions}), problem.outputs
    )
    values = np.full(len(problem.limits) + 1, np.nan)
    with suppress(SolveError):
        then = problem.with_conditions(_disturbances(problem, conditions))
        values = then.measured_values(then.at(np.array(list(inputs.values()))), exact)
    return dict(zip(problem.outputs, exact.tolist())), values


def _with_truth(
    case: Case, problem: Problem, history: pd.DataFrame, truth: Array, schedule: list[Values]
) -> pd.DataFrame:
    at_start = np.nan
    if schedule and np.array_equal(history[problem.inputs].iloc[0], problem.start):
        at_start = truth[0, 0]
    else:
        with suppress(TrialFailed):
            start = dict(zip(problem.inputs, problem.start.tolist()))
            at_start = run_plant(case, problem, start, schedule[0] if schedule else {})[1][0]
    allowed = _allowed_excesses(problem)
    added = {"true_objective": problem.sense * truth[:, 0], "violation": (truth[:, 1:] > allowed).any(axis=1)}
    if callable(optimum := case.optimum):
        known = cache(lambda items: optimum(dict(items)))
        added["true_optimum"] = np.array([known(tuple(conditions.items())) for conditions in schedule])
    for limit, excess in zip(problem.limits, truth[:, 1:].T):
        name = f"true_excess[{limit.name}]"
        added[name] = np.maximum(excess, added.get(name, excess))
    truths = pd.DataFrame({own_name(name, history): data for name, data in added.items()})
    result = pd.concat([history, truths], axis=1)
    result.attrs = history.attrs | {"start_objective": problem.sense * float(at_start)}
    if "true_optimum" in added:
        result.attrs["start_loss"] = _start_loss(case, problem, schedule, np.asarray(added["true_optimum"]))
    return result


def _start_loss(case: Case, problem: Problem, schedule: list[Values], optima: Array) -> float:
    """The mean loss of holding the start. On a plant that moves, the first run's alone may be nothing."""
    start = dict(zip(problem.inputs, problem.start.tolist()))
    losses = []
    for k in range(0, len(schedule), max(len(schedule) // START_SAMPLES, 1)):
        with suppress(TrialFailed):
            losses.append(abs(problem.sense * run_plant(case, problem, start, schedule[k])[1][0] - optima[k]))
    return float(np.mean(losses)) if losses else np.nan
