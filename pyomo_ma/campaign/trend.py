"""The trend that a campaign has observed, as the estimate of the lags needs it."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from pyomo_ma.campaign.batches import WIDTH, Batch
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.lags import Design, LagPosterior, Lags, fitted
from pyomo_ma.estimation.responses import Trend
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.joint import JointEvidence
from pyomo_ma.problem.problem import Problem

MOST_RUNS = 60  # that are estimated together: the work grows with the cube of their number
MOST_BATCHES = 300  # likewise. They span 25 settling times, in which a slow tail shows
LONGEST_GAP = 2.0  # in settling times: after a longer one, the plant may have been anywhere
# A disturbance's level is its mean over so many batches. The first number is used until the trend favours another.
SPANS = (6, 1, 3, 12, 24, 48)
STEP = 8.0  # times a batch's usual departure from that level: noise and swings do not go so far
LEVEL_HOLDS = 8  # batches, which is about as long as the plant takes to answer


@dataclass(frozen=True, eq=False)
class Stretch:
    """The batches of one run, or of one that is still going on.

    Attributes:
        trial: The run's number.
        batches: Its part of the trend. The first may still be at the set points of the run before.
        coordinates: Its inputs, followed by its disturbances, in the model's units.
        model: The model's outputs there, or NaN if it has no solution.
    """

    trial: int
    batches: Sequence[Batch]
    coordinates: Array
    model: Array

    @staticmethod
    def simulated(problem: Problem, trial: int, batches: Sequence[Batch], coordinates: Array) -> Stretch:
        """Return a stretch for which the model has not been simulated yet."""
        inputs, disturbances = np.split(coordinates, [len(problem.inputs)])
        model = np.full(len(problem.outputs), np.nan)
        with suppress(SolveError):
            model = problem.with_conditions(dict(zip(problem.disturbances, disturbances))).at(inputs).outputs
        return Stretch(trial, batches, coordinates, model)

    @property
    def is_measured(self) -> Array:
        """Whether each output has a sample in it."""
        return np.any([batch.counts for batch in self.batches], axis=0)


def last_closed(ledger: Ledger) -> Batch | None:
    """Return the newest batch that belongs to a run."""
    batches = next(reversed(ledger.batches.values()), None)
    return Batch(*batches[-1]) if batches else None


def open_batches(ledger: Ledger) -> list[Batch]:
    """Return the batches that belong to no run yet. The ledger's own list may still have some that do by now."""
    closed = last_closed(ledger)
    batches = (Batch(*row) for row in ledger.trend.get("open", ()))
    return [batch for batch in batches if closed is None or batch.last > closed.last]


def newest_batch(ledger: Ledger) -> Batch | None:
    """Return the newest batch, whether or not it belongs to a run."""
    return next(reversed(open_batches(ledger)), last_closed(ledger))


def window(
    problem: Problem, ledger: Ledger, runs: Sequence[Run], new: Sequence[Stretch] = ()
) -> list[Stretch]:
    """Return the latest stretches that form one unbroken trend, oldest first. The `new` ones follow those recorded.

    A run that failed or was withdrawn breaks the trend, and so does a long gap.
    """
    found = list(reversed(new))
    count = sum(len(stretch.batches) for stretch in new)
    for trial in reversed(ledger.batches):
        batches = [Batch(*row) for row in ledger.batches[trial]]
        count += len(batches)
        is_full = len(found) >= MOST_RUNS or (found and count > MOST_BATCHES)
        is_apart = (
            found and found[-1].batches[0].first - batches[-1].last > LONGEST_GAP * ledger.trend["settling"]
        )
        if is_full or is_apart or "estimated" not in ledger.results.get(trial, {}):
            break
        run = runs[bisect_left(runs, trial, key=attrgetter("trial"))]
        coordinates = np.append(run.inputs, run.conditions[: len(problem.disturbances)])
        found.append(Stretch(trial, batches, coordinates, run.model_outputs))
    return found[::-1]


def trend_of(problem: Problem, ledger: Ledger, stretches: Sequence[Stretch]) -> Trend:
    """Return the stretches in settling times and in ranges."""
    span, n = np.append(problem.region.span, problem.disturbance_span), len(problem.inputs)
    batches = [batch for stretch in stretches for batch in stretch.batches]
    firsts, lasts, _, coordinates, values, counts = map(np.array, zip(*batches))
    coordinates = coordinates / span
    sites = np.array([stretch.coordinates for stretch in stretches]) / span

    # A trial's first batches may still be nearer to the set points of the run before.
    owners = np.repeat(np.arange(len(sites)), [len(stretch.batches) for stretch in stretches])
    earlier = np.maximum(owners - 1, 0)
    distances = [np.linalg.norm((coordinates - sites[places])[:, :n], axis=1) for places in (earlier, owners)]
    is_last = np.append(np.diff(owners) > 0, True)
    owners = np.where((distances[0] < distances[1] / 2) & ~is_last, earlier, owners)

    # Where the model has no solution, its mean stands in, and the mismatch makes up for that.
    model = np.array([stretch.model for stretch in stretches])
    mean = np.nansum(model, axis=0) / np.maximum(np.isfinite(model).sum(axis=0), 1)
    firsts, lasts = (np.array([firsts, lasts]) - lasts[-1]) / ledger.trend["settling"]
    model = np.where(np.isnan(model), mean, model)
    is_cut = stretches[0].trial != next(iter(ledger.batches), stretches[0].trial)
    return Trend(firsts, lasts, coordinates, values, counts, owners, sites, model, is_cut)


def posteriors_of(
    problem: Problem, ledger: Ledger, stretches: Sequence[Stretch], steps: int = 0, forecasts: int = 0
) -> dict[int, LagPosterior]:
    """Return the posterior of each output that has samples in these stretches, by its place.

    Args:
        problem: The model.
        ledger: It has the settling time, and the lags as they were last learned.
        stretches: An unbroken trend.
        steps: How many steps of learning to take.
        forecasts: How many batches at its end lie in the future.
    """
    trend = trend_of(problem, ledger, stretches)
    found = {}
    for output, name in enumerate(problem.outputs):
        if design := Design.of(trend, output, forecasts):
            with suppress(np.linalg.LinAlgError):
                found[output] = fitted(design, Lags(*ledger.lags.get(name, ())), steps)
    return found


def joint_evidence(problem: Problem, ledger: Ledger, runs: Sequence[Run]) -> JointEvidence | None:
    """Return what the trend of the recorded runs says about them, or None if there is no such trend."""
    stretches = window(problem, ledger, runs)
    if not stretches:
        return None
    shape = (len(problem.outputs), len(stretches))
    steady, deviations, unbiased = np.full((3, *shape), np.nan)
    covariances = np.zeros((*shape, len(stretches)))
    fluctuations = np.zeros(len(problem.outputs))
    is_measured = np.array([stretch.is_measured for stretch in stretches]).T
    for output, posterior in posteriors_of(problem, ledger, stretches).items():
        with suppress(np.linalg.LinAlgError):
            unbiased[output], covariances[output] = posterior.likelihood
            deviations[output] = np.where(is_measured[output], posterior.own_deviations, np.nan)
            steady[output] = posterior.steady
            fluctuations[output] = posterior.fluctuation
    recorded = np.array([ledger.results[stretch.trial]["outputs"] for stretch in stretches]).T
    batches = [batch for stretch in stretches for batch in stretch.batches]
    return JointEvidence(
        places={stretch.trial: place for place, stretch in enumerate(stretches)},
        shifts=steady - recorded,
        deviations=deviations,
        unbiased=unbiased,
        covariances=covariances,
        fluctuations=fluctuations,
        level_errors=_levels(problem, batches)[1] / problem.disturbance_span,
    )


def recent_levels(problem: Problem, ledger: Ledger, now: float) -> dict[str, float]:
    """Return each disturbance's recent level by name, or nothing if no sample is within a settling time of `now`."""
    batches = open_batches(ledger)
    for rows in reversed(ledger.batches.values()) if problem.disturbances else ():
        batches[:0] = (Batch(*row) for row in rows)
        if len(batches) > MOST_BATCHES:
            break
    settling = ledger.trend["settling"]
    if not batches or now - batches[-1].last > settling:
        return {}
    gaps = np.diff([batch.last for batch in batches]) > LONGEST_GAP * settling
    first = np.flatnonzero(np.append(True, gaps))[-1]
    return dict(zip(problem.disturbances, _levels(problem, batches[first:])[0].tolist()))


def _levels(problem: Problem, batches: Sequence[Batch]) -> tuple[Array, Array]:
    """Return each disturbance's recent level, and the root mean square error with which such a level has held.

    The level is the mean over that one of the `SPANS` which would have foretold the next batches best. So a step is
    followed at once, and a swing that is too fast to follow is averaged out.
    """
    values = np.array([batch.coordinates[len(problem.inputs) :] for batch in batches])
    weights = np.array([batch.samples for batch in batches])[:, None]
    latest = values[-1]  # counted from here, a constant stays exact
    sums, totals = (
        np.cumsum(np.vstack([0 * each[:1], each]), axis=0) for each in (weights * (values - latest), weights)
    )

    def means(starts: Array, ends: Array) -> Array:
        starts, ends = np.maximum(starts, 0), np.minimum(ends, len(values))
        return (sums[ends] - sums[starts]) / (totals[ends] - totals[starts])

    ends = np.arange(1, len(values) + 1)
    levels = np.array([means(ends - span, ends) for span in SPANS])
    # The plant takes a while to answer, so a level is judged by the batches from the next but one.
    ends = ends[: -LEVEL_HOLDS - 1]
    misses = levels[:, : len(ends)] - means(ends + 1, ends + 1 + LEVEL_HOLDS)
    errors = np.sqrt((misses**2).sum(axis=1) / max(len(ends), 1))
    best, columns = errors.argmin(axis=0), np.arange(values.shape[1])
    usual_misses = (
        np.median(np.abs(misses[best, :, columns]), axis=1) if len(ends) else np.zeros(len(columns))
    )
    # The first step comes before the trend can favour a short span.
    departures = np.abs(values - latest - levels[best, :, columns].T)
    has_stepped = departures[-1] > STEP * np.median(departures, axis=0)
    # The median of a normal error's size is 0.67 standard deviations. Unlike the mean, it ignores rare steps.
    return latest + np.where(has_stepped, 0.0, levels[best, -1, columns]), usual_misses / 0.67


def future(after: Batch, coordinates: Array, times: Sequence[float], settling: float) -> list[Batch]:
    """Return batches without samples that end so many settling times `after` a batch, at these coordinates."""
    none = [0] * len(after.counts)
    ends = after.last + settling * np.array(times)
    return [
        Batch(end - WIDTH * settling / 2, end, 0, coordinates.tolist(), none, none) for end in ends.tolist()
    ]
