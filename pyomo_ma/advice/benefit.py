"""What a campaign has earned: each run against the baseline's set points, at that run's time and disturbances."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.amplitudes import Amplitudes
from pyomo_ma.estimation.context import point_of
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.evidence import learned
from pyomo_ma.estimation.kernel import NOISE, PARTS
from pyomo_ma.estimation.observations import observations_of, readings_of
from pyomo_ma.estimation.posterior import Posterior
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point

BATCH = 100  # runs that are estimated together, and from as many: the work grows with the cube of this
NEAR_BASELINE = 0.25  # of the runs that they are estimated from are those nearest to the baseline
FIRST_RUNS = 0.2  # of a sample are the campaign's first runs, since the gain changes fastest there
# The baseline is soon left, so its value later is an extrapolation, for which the most probable amplitudes are too
# sure. Their logarithms are raised by about one posterior standard deviation.
CAUTION = 0.7


def benefit(estimate: PlantEstimate, baseline: Array) -> pd.DataFrame:
    """Return the table of `Campaign.benefit`, against the set points `baseline`."""
    hindsight = _Hindsight(estimate, baseline)
    runs = list(filter(hindsight.can_compare, _own_runs(estimate)))
    if not runs:
        return _table(estimate, baseline, [], 0)
    batches = [hindsight.gains(runs[first : first + BATCH]) for first in range(0, len(runs), BATCH)]
    means = np.concatenate([gains for gains, _ in batches])
    variances = np.concatenate([np.diag(covariance) for _, covariance in batches])
    # The errors of different runs are far from independent, since all rest on the same few runs at the baseline.
    # So the variance of the mean gain up to each run comes from one even sample of the whole campaign.
    sample = _evenly(len(runs), BATCH)
    covariance = batches[0][1] if len(batches) == 1 else hindsight.gains([runs[k] for k in sample])[1]
    of_means = _variances_of_sums(covariance) / np.arange(1, len(sample) + 1) ** 2
    counts = np.arange(1, len(runs) + 1)
    total_variances = counts**2 * np.interp(counts - 1, sample, of_means)
    return _table(estimate, baseline, runs, len(runs), [means, variances, means.cumsum(), total_variances])


def sampled_benefit(estimate: PlantEstimate, baseline: Array) -> pd.DataFrame:
    """Return the table of `benefit` for at most one batch of runs, at a cost that does not grow with the campaign.

    A longer campaign is cut into stretches, and one run that is drawn from each stands for all of it. The total's
    standard deviation includes the error of that sampling.
    """
    runs = _own_runs(estimate)
    if len(runs) <= BATCH:
        return benefit(estimate, baseline)
    singles = int(FIRST_RUNS * BATCH)
    middle = np.linspace(singles, len(runs) - 1, BATCH - singles).round().astype(int)
    edges = np.concatenate([np.arange(singles), middle, [len(runs)]])
    # At fixed places the sample could fall in step with a daily cycle. The seed makes it repeatable.
    drawn = [runs[k] for k in np.random.default_rng(0).integers(edges[:-1], edges[1:])]
    hindsight = _Hindsight(estimate, baseline)
    is_comparable = np.array([hindsight.can_compare(run) for run in drawn])
    drawn = [run for run, can_compare in zip(drawn, is_comparable) if can_compare]
    if not drawn:
        return _table(estimate, baseline, [], 0)
    sizes = np.diff(edges)[is_comparable]
    means, covariance = hindsight.gains(drawn)
    # The scatter within a stretch is judged by the difference from the last.
    scatter = np.diff(means, prepend=means[0]) ** 2 / 2
    total_variances = _variances_of_sums(covariance * np.outer(sizes, sizes))
    total_variances += (sizes * (sizes - 1) * scatter).cumsum()
    columns = [means, np.diag(covariance), (sizes * means).cumsum(), total_variances]
    return _table(estimate, baseline, drawn, int(sizes.sum()), columns)


def _own_runs(estimate: PlantEstimate) -> list[Run]:
    return [run for run in estimate.context.runs if run.usable and run.kind != "past"]


def _durations(estimate: PlantEstimate, runs: Sequence[Run]) -> Array:
    """Return what each run counts for in the total: its duration if the campaign observes a trend, and otherwise 1.

    A run that was told among observed ones counts as long as they do on average.
    """
    known = [run.duration for run in _own_runs(estimate) if run.duration > 0]
    usual = np.mean(known or [1.0])
    return np.array([run.duration if run.duration > 0 else usual for run in runs])


def _evenly(count: int, most: int) -> Array:
    """Return at most `most` evenly spaced places among `count`, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _variances_of_sums(covariance: Array) -> Array:
    """Return the variance of the sum of the first k variables, for each k."""
    return np.diag(covariance.cumsum(axis=0).cumsum(axis=1)).copy()


def _table(
    estimate: PlantEstimate, baseline: Array, runs: Sequence[Run], count: int, columns: Sequence[Array] = ()
) -> pd.DataFrame:
    """Return the table from each run's mean, variance, total and total's variance. It sums `count` runs."""
    index = pd.Index([run.trial for run in runs], name="trial")
    table = pd.DataFrame(np.reshape(columns, (4, -1)).T, index, ["mean", "std", "total", "total_std"], float)
    table[["std", "total_std"]] = np.sqrt(np.maximum(table[["std", "total_std"]], 0.0))
    table[["mean", "std"]] = table[["mean", "std"]].div(_durations(estimate, runs), axis=0)
    if any(run.duration > 0 for run in runs):
        table.attrs["duration"] = float(_durations(estimate, _own_runs(estimate)).sum())
    table.attrs.update(runs=count, baseline=dict(zip(estimate.problem.inputs, baseline.tolist())))
    return table


class _Hindsight:
    """The estimate's prior, conditioned on runs from the whole campaign and not only on those in the window."""

    def __init__(self, estimate: PlantEstimate, baseline: Array) -> None:
        self._estimate = estimate
        self._baseline = baseline
        self._solutions: dict[bytes, Array | None] = {}  # without their factorizations, which are large
        set_aside = set(estimate.memory.set_aside)
        runs = [run for run in estimate.context.runs if run.usable and run.trial not in set_aside]
        if len(runs) > BATCH:
            distances = estimate.problem.region.distance(np.array([run.inputs for run in runs]), baseline)
            nearest = np.argsort(distances, kind="stable")[: int(NEAR_BASELINE * BATCH)]
            own = np.flatnonzero([run.kind != "past" for run in runs])
            runs = [runs[k] for k in sorted({*nearest, *own[_evenly(len(own), BATCH - len(nearest))]})]
        self._evidence = [run for run in runs if self._point(run) is not None] or list(estimate.runs)
        amplitudes = learned(self._posterior(self._evidence, estimate.posterior.amplitudes)).amplitudes
        self._amplitudes = replace(amplitudes, own=amplitudes.own + CAUTION * ~np.isin(PARTS, NOISE))

    def can_compare(self, run: Run) -> bool:
        """Return whether the model has a solution at the run, and at the baseline under the run's conditions."""
        return self._point(run) is not None and self._point(replace(run, inputs=self._baseline)) is not None

    def gains(self, runs: Sequence[Run]) -> tuple[Array, Array]:
        """Return the runs' expected gains over the baseline, each times its duration, and their covariance."""
        estimate = self._estimate
        problem, rows = estimate.problem, estimate.rows
        # The sites are the evidence, then the other runs, and then the baseline at the moment of each run.
        others = [self._unmeasured(run) for run in runs if run not in self._evidence]
        baselines = [self._unmeasured(replace(run, inputs=self._baseline)) for run in runs]
        sites = [*self._evidence, *others, *baselines]
        place = {run.trial: k for k, run in enumerate(sites[: -len(runs)])}
        to_gains = np.zeros((len(runs), len(sites)))
        to_gains[:, -len(runs) :] = np.eye(len(runs))
        to_gains[np.arange(len(runs)), [place[run.trial] for run in runs]] = -1.0

        posterior = self._posterior(sites, self._amplitudes)
        prediction, prior = posterior.in_hindsight()
        plant, units = estimate.plant_values(prediction)
        costs = np.zeros(len(sites))
        weights = np.zeros(units.shape)
        for k in np.flatnonzero(to_gains.any(axis=0)):
            point = self._point(sites[k])
            assert point is not None
            offsets = np.zeros(len(problem.modified))
            offsets[rows] = plant[:, k] - problem.modified_values(point)[rows]
            functions = problem.corrected(point, offsets)
            costs[k] = functions.values[0]
            weights[:, k] = functions.by_offsets[0, rows] * units[:, k]
        to_gains *= _durations(estimate, runs)[:, None]
        return to_gains @ costs, to_gains @ posterior.covariance(prediction, weights, prior) @ to_gains.T

    def _posterior(self, runs: Sequence[Run], amplitudes: Amplitudes) -> Posterior:
        estimate = self._estimate
        ages = estimate.context.learning_clock.ages(runs)
        readings = readings_of(estimate.problem, estimate.memory, runs)
        observations = observations_of(
            estimate.problem, estimate.center, estimate.prior, readings, ages, estimate.memory.changes
        )
        return Posterior(estimate.prior.kernel, observations, amplitudes)

    def _point(self, run: Run) -> Point | None:
        """Return the model at a run's set points and conditions, or None if it has no solution there."""
        problem, key = self._estimate.problem, run.inputs.tobytes() + run.conditions.tobytes()
        if key not in self._solutions:
            self._solutions[key] = None
            with suppress(SolveError):
                self._solutions[key] = point_of(problem, run).z
        z = self._solutions[key]
        return None if z is None else Point(problem.layout, z)

    def _unmeasured(self, run: Run) -> Run:
        """Return the run with the model's values at its set points, and with no measurements."""
        problem, point = self._estimate.problem, self._point(run)
        assert point is not None
        return replace(
            run,
            mismatch=np.nan * run.mismatch,
            model_outputs=point.outputs,
            model_values=point.values(point.outputs),
            by_parameters=problem.model_gradients(point)[:, len(run.inputs) :],
        )
