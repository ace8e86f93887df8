"""Tell whether a campaign is worth starting, by running it on plants that are drawn around the model."""

from __future__ import annotations

import logging
import math
import sys
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.campaign.arguments import read_noise
from pyomo_ma.campaign.explanation import counted
from pyomo_ma.cases.case import Case
from pyomo_ma.cases.catalog import load_case, prepare
from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.constants import TOLERATED, UNKNOWN_NOISE
from pyomo_ma.logs import working
from pyomo_ma.modeling.analysis import NOT_REACHED
from pyomo_ma.modeling.block import block_of, named
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.plants.drawn import DrawnPlant, DrawnPlants, Surroundings, draw_plant
from pyomo_ma.problem.problem import Problem
from pyomo_ma.studies import executors, plan, rehearsal_text, runner
from pyomo_ma.studies.sources import Sources
from pyomo_ma.validation import require_count

logger = logging.getLogger(__name__)

# The fields of a case whose plant neither moves nor takes time.
STILL: dict[str, Any] = {
    "optimum": None,
    "schedule": None,
    "laboratory": {},
    "settling": None,
    "dynamics": None,
}
NOTHING = 1e-6  # of the cost's scale: a smaller gain is the rounding of a search


@dataclass(frozen=True, repr=False)
class Rehearsal:
    """What `rehearse` found. Printing it gives the findings in words, and `plots.rehearsal` draws them.

    All values are in the units of the declaration. A gain is positive whatever the objective's sense.

    Attributes:
        plants: One row for each plant. `gain` is what its optimum gains over the start, and `earned` what the campaign
            gained on average in a run. `runs_to_90` is the first run that had 90 % of the gain within the limits, and
            is infinite if none had. `over` is the share of the runs beyond a limit. `excess` is the largest excess as
            a share of its limit's scale, and `excess[limit]` the largest for each limit in its own unit.
        sensors: One row for each output. `worth` is by how much less a run earns without it, with the standard error
            `worth_std`, and `over` is the share of the runs that are beyond a limit then.
        limits: One row for each limit that a run came near. `over` is the share of the runs beyond it, `excess` the
            largest excess in any of them, and `unit` the unit of that.
        gains: The true gain in each run, with a row for each plant and a column for each run.
        objective: The objective's name.
        unit: Its unit, or an empty text.
        text: The findings in words.
    """

    plants: pd.DataFrame
    sensors: pd.DataFrame
    limits: pd.DataFrame
    gains: pd.DataFrame
    objective: str
    unit: str
    text: str

    def __repr__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.text)}</pre>"


def rehearse(
    model: Any,
    *,
    start: Mapping[str, float] | None = None,
    noise: Mapping[str, float] | float | None = None,
    runs: int = 20,
    plants: int = 20,
    seed: int = 0,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Rehearsal:
    """Run the default scheme on plants that the model might be describing, and say what a campaign would bring.

    Each plant has parameters from the `uncertain` ranges and a mismatch from the estimate's own prior, and meets its
    limits at the start. It is run once with all outputs, and once without each. The model is not changed.

    Args:
        model: A model that `ma.directional` has been applied to. Its disturbances keep the values that they have. Or
            the name of a case, such as "file.py:function", which then gives the defaults of `start` and `noise`.
        start: `{input name: value}`, best today's set points. By default the model's optimum.
        noise: `{output name: standard deviation}`, or one fraction of every value. By default it is 0.5 % of what the
            inputs can change each output by.
        runs: Plant runs in each campaign.
        plants: How many plants to draw.
        seed: That of the plants and their noise.
        workers: Local processes; by default one per core. With 1, everything runs in this process. So it does
            for a model that cannot be pickled, such as an IDAES flowsheet, unless it is given by a case's name.
        executor: Any `concurrent.futures.Executor` or a Dask `Client`, in place of local processes.
        progress: Show a progress bar on stderr.
    """
    require_count("runs", runs)
    require_count("plants", plants)
    require_count("seed", seed, 0)
    executor, imported = runner.read_executor(executor, workers), set(sys.modules)
    name = model if isinstance(model, str) else None
    case = load_case(name) if name else Case(block_of(model).parent_block())
    model = prepare(case).model if name else model
    block = block_of(model)
    of_case, given = (
        named(block, block.center).keyed("start", each or {}, True) for each in (case.start, start)
    )
    if isinstance(noise, Mapping) and isinstance(case.noise, Mapping):
        outputs = named(block, block.corrected)
        stated, added = (outputs.keyed("noise", each, may_share=True) for each in (case.noise, noise))
        noise = stated | added
    noise = case.noise if noise is None else noise
    around = Surroundings.of(model, of_case | given or None)
    problem = around.problem
    sensors = problem.named(problem.outputs)
    read_noise(sensors, noise)  # so that a mistake is refused before any work
    today = problem.named(problem.inputs).shown(problem.start)
    levels = sensors.changes.shown(UNKNOWN_NOISE * around.prior.scales) if noise is None else noise

    with working("drawing plants"):
        seeds = np.random.SeedSequence(seed).generate_state(plants).tolist()
        drawn = {each: draw_plant(around, np.random.default_rng([each, 1, 1])) for each in seeds}
        truths = {each: _Truth.of(plant) for each, plant in drawn.items()}
    draws = {each: (plant.problem.parameter_values, plant.mismatch) for each, plant in drawn.items()}
    changes = {**STILL, "plant": DrawnPlants(tuple(sensors.keys), draws), "noise": levels, "start": today}
    sets = [sensors.keys, *([key for key in sensors.keys if key != left_out] for left_out in sensors.keys)]
    variants = plan.variants(
        replace(case, **changes), "auto", {"outputs": list(filter(None, sets))}, runs, 1.0
    )
    if name:
        variants = [replace(variant, case=plan.absolute(name), changes=changes) for variant in variants]
    elif executor is None and workers != 1 and not _can_be_sent(model):
        logger.info("The model cannot be pickled, so the rehearsal runs in this process alone.")
        workers = 1
    rows = runner.run_variants(variants, seeds, imported, executor, workers, None, progress)
    with_all, *without = [
        {
            row["seed"]: truths[row["seed"]].course(row)
            for row in rows[first : first + plants]
            if "error" not in row
        }
        for first in range(0, len(sets) * plants, plants)
    ]
    # That a model cannot be corrected at all without one of its sensors is a finding, and no fault.
    errors = [row["error"] for row in rows if "error" in row and NOT_REACHED not in row["error"]]
    if errors:
        if not with_all:
            raise SolveError(f"No campaign of the rehearsal ran to its end. The first gave {errors[0]}")
        logger.warning(
            "%d of %d campaigns failed, and are left out. The first gave %s",
            len(errors),
            len(rows),
            errors[0],
        )
    return _findings(problem, with_all, dict(zip(sensors.keys, without)), _basis(problem, noise is not None))


def _can_be_sent(model: Any) -> bool:
    with suppress(ValueError):  # a sub-block would arrive without its parents
        return model.model() is model and bool(executors.packed("", model, Sources()))
    return False


@dataclass(frozen=True)
class _Course:
    """The truth about one campaign, in the user's units.

    Attributes:
        attainable: The gain at the plant's optimum.
        gains: That of each run, or NaN if it failed; shape (runs,).
        excesses: The excess over each limit, as a share of the limit's scale; shape (limits, runs).
    """

    attainable: float
    gains: Array
    excesses: Array

    @property
    def is_over(self) -> Array:
        """Whether each run was beyond a limit by more than is tolerated."""
        return np.array((self.excesses > TOLERATED).any(axis=0))

    @property
    def earned(self) -> float:
        """The mean gain in a run. One that failed earns nothing, and one beyond a limit no more than that."""
        gains = np.nan_to_num(self.gains)
        return float(np.where(self.is_over, np.minimum(gains, 0.0), gains).mean())

    @property
    def runs_to_90(self) -> float:
        """The first run that had 90 % of the attainable gain within the limits, or infinity."""
        reached = np.flatnonzero((np.maximum(self.gains, 0.0) >= 0.9 * self.attainable) & ~self.is_over)
        return float(reached[0] + 1) if len(reached) else math.inf


@dataclass(frozen=True)
class _Truth:
    """A drawn plant's `problem`, and its cost at the start and at its optimum, in the model's units."""

    problem: Problem
    at_start: float
    at_optimum: float

    @staticmethod
    def of(plant: DrawnPlant) -> _Truth:
        ends = plant.problem.at(plant.problem.start), plant.optimum()
        return _Truth(plant.problem, *(float(plant.values(point)[0][0]) for point in ends))

    def course(self, row: Mapping[str, Any]) -> _Course:
        """Return the course of the campaign on this plant that has a row in a study's table."""
        problem = self.problem
        objective = problem.labels[problem.declaration.structure.objective.name]
        gains = problem.sense * (objective.shown(problem.sense * self.at_start) - np.array(row["objectives"]))
        excesses = [np.array(row["excesses"][key]) / scale for key, scale in _limit_scales(problem).items()]
        shares = np.reshape(excesses, (-1, len(gains)))
        # The search is local, so a campaign may find more than it has.
        found = np.nanmax(gains, initial=0.0, where=(shares <= 0).all(axis=0))
        attainable = max(objective.factor * (self.at_start - self.at_optimum), float(found))
        is_something = attainable > NOTHING * objective.factor * problem.function_scales[0]
        return _Course(attainable if is_something else 0.0, gains, shares)


def _limit_scales(problem: Problem) -> dict[str, float]:
    """Return the scale of each limit in the user's unit, by the user's name. Of two sides, the upper one counts."""
    labels = problem.named([limit.name for limit in problem.limits]).labels
    scales = problem.limit_scales
    # The tiny bound that only keeps a Var positive is no measure of it.
    scales = np.where(
        scales < TOLERATED**2 * problem.function_scales[1:], problem.function_scales[1:], scales
    )
    return {label.key: label.factor * scale for label, scale in zip(labels, scales.tolist())}


def _findings(
    problem: Problem, courses: Mapping[int, _Course], without: Mapping[str, Mapping[int, _Course]], basis: str
) -> Rehearsal:
    """Return the findings from the campaigns with all outputs and those `without` each, by their seeds.

    The text ends with the `basis` on which they rest.
    """
    index = pd.RangeIndex(1, len(courses) + 1, name="plant")
    rows = [
        (
            each.attainable,
            each.runs_to_90,
            np.nanmax(each.excesses, initial=0.0),
            each.is_over.mean(),
            each.earned,
        )
        for each in courses.values()
    ]
    plants = pd.DataFrame(rows, index, ["gain", "runs_to_90", "excess", "over", "earned"])
    limits, largest = _limits(problem, np.array([each.excesses for each in courses.values()]))
    plants = plants.assign(**largest)
    worths = {key: _worth(courses, others) for key, others in without.items()}
    sensors = pd.DataFrame.from_dict(worths, orient="index").rename_axis("output")
    gains = pd.DataFrame([each.gains for each in courses.values()], index)
    runs = gains.shape[1]
    gains.columns = pd.RangeIndex(1, runs + 1, name="run")

    objective = problem.labels[problem.declaration.structure.objective.name]
    at_start = objective.shown(problem.sense * problem.anchor.uncorrected.values[0])
    lines = [
        f"A rehearsal of {counted(runs, 'run')} on each of {counted(len(plants), 'plant')} drawn around the model",
        *rehearsal_text.gain_lines(plants, runs, objective.name, objective.unit, at_start),
        *rehearsal_text.risk_lines(limits, gains.isna().to_numpy().mean()),
        *rehearsal_text.sensor_lines(sensors, objective.unit, plants["over"].mean()),
    ]
    text = "\n".join(line if line.startswith(" ") else f"\n{line}" for line in [*lines, basis]).strip()
    return Rehearsal(plants, sensors, limits, gains, objective.name, objective.unit, text)


def _basis(problem: Problem, is_noise_given: bool) -> str:
    """Return the sentences that say what a rehearsal has had to assume."""
    sentences = ["The real plant may differ from the model in ways that none of these does."]
    if not problem.declaration.structure.uncertain:
        sentences.append(
            "No parameter is declared `uncertain`, so the model's constants were varied in their place."
        )
    if not is_noise_given:
        sentences.append(f"No noise was given, so it is {100 * UNKNOWN_NOISE:g} % of each output's range.")
    return "\n  ".join(["What this rests on", *sentences])


def _limits(problem: Problem, shares: Array) -> tuple[pd.DataFrame, dict[str, Array]]:
    """Return the table of the limits, and the plants' columns `excess[limit]`. A Var's idle bounds are left out.

    `shares` are the `excesses` of all campaigns; shape (plants, limits, runs).
    """
    names = {problem.labels[limit.name].key: limit.name for limit in problem.limits}
    inequalities = {
        limit.name for limit in problem.declaration.structure.limits if not limit.is_variable_type()
    }
    rows, columns = {}, {}
    for (key, scale), own in zip(_limit_scales(problem).items(), shares.swapaxes(0, 1)):
        if names[key] in inequalities or np.nanmax(own, initial=-np.inf) > -TOLERATED:
            label, largest = problem.labels[names[key]], scale * np.nanmax(own, axis=1, initial=0.0)
            columns[f"excess[{key}]"] = largest
            rows[label.name] = ((own > TOLERATED).mean(), largest.max(), label.unit)
    return pd.DataFrame(
        list(rows.values()), pd.Index(list(rows), name="limit"), ["over", "excess", "unit"]
    ), columns


def _worth(courses: Mapping[int, _Course], without: Mapping[int, _Course]) -> dict[str, float]:
    """Return a sensor's row from the campaigns with and `without` it. If none can do without it, all is its worth."""
    shared = [seed for seed in courses if seed in without]
    losses = np.array(
        [courses[seed].earned - (without[seed].earned if shared else 0.0) for seed in shared or courses]
    )
    over = float(np.mean([without[seed].is_over for seed in shared])) if shared else math.nan
    # A plant that has more to gain than the median one is scaled down to that, or it alone would decide.
    gains = np.array([courses[seed].attainable for seed in shared or courses])
    usual = np.median(gains[gains > 0]) if gains.any() else math.inf
    losses /= np.maximum(gains / usual, 1.0)
    error = np.std(losses, ddof=1) / math.sqrt(len(losses)) if len(losses) > 1 else math.nan
    return {"worth": float(np.mean(losses)), "worth_std": float(error), "over": over}
