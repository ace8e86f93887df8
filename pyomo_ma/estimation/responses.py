"""A trend in batches, and how a bank of lags would have responded to the moves in it.

Times are in settling times, and coordinates are the inputs and the disturbances in ranges.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyomo_ma.estimation import constants
from pyomo_ma.numerics.arrays import Array

QUADRATURE = 0.5 + np.array([-1, 1]) / np.sqrt(12)  # Gauss's two points, at which a batch's mean is taken


def step_responses(elapsed: Array) -> Array:
    """Return the share of a step that each of the `LAGS` has passed after these times; shape (lags, *elapsed).

    A short lag is three equal ones in series, so that a few together can make a dead time. A tail is a single one.
    """
    means = np.reshape(list(constants.LAGS), (-1, *[1] * elapsed.ndim))
    is_series = means < 1
    scaled = np.maximum(elapsed, 0.0) / means * np.where(is_series, 3, 1)
    return 1 - np.exp(-scaled) * (1 + is_series * (scaled + scaled**2 / 2))


@dataclass(frozen=True, eq=False)
class Trend:
    """Consecutive batches of samples, and the runs that they belong to.

    A batch's set points have been in effect since the last sample of the batch before it.

    Attributes:
        firsts: The time of each batch's first sample; shape (batches,).
        lasts: That of its last sample.
        coordinates: Its mean inputs and disturbances; shape (batches, coordinates).
        values: Its mean outputs; shape (batches, outputs).
        counts: The number of samples in each of those means, which may be 0.
        owners: The place of its run in `sites`; shape (batches,).
        sites: The runs' coordinates; shape (runs, coordinates).
        model: The model's outputs there; shape (runs, outputs).
        is_cut: Whether it is the later part of a longer trend, and so may begin in the middle of a transient.
    """

    firsts: Array
    lasts: Array
    coordinates: Array
    values: Array
    counts: Array
    owners: Array
    sites: Array
    model: Array
    is_cut: bool

    @cached_property
    def times(self) -> Array:
        """The middle of each batch."""
        return (self.firsts + self.lasts) / 2

    @cached_property
    def responses(self) -> tuple[Array, Array]:
        """Each lag's mean response in each batch, if the plant rested at the first run beforehand.

        The first array is that to a steady state of 1 in one run alone; shape (lags, batches, runs). The second is that
        to each coordinate's departure from the batch's run, as on a ramp; shape (lags, batches, coordinates).
        """
        runs = len(self.sites)
        drives = np.hstack([np.eye(runs)[self.owners], self.coordinates - self.sites[self.owners]])
        steps = np.diff(drives, axis=0)
        changes = np.flatnonzero(np.abs(steps).max(axis=1, initial=0.0) > constants.STILL)
        responses = np.zeros((len(constants.LAGS), *drives.shape)) + drives[0]
        for share in QUADRATURE:
            times = self.firsts + share * (self.lasts - self.firsts)
            responses += (
                step_responses(times[:, None] - self.lasts[changes]) @ steps[changes] / len(QUADRATURE)
            )
        return responses[..., :runs], responses[..., runs:]

    @cached_property
    def groups(self) -> Array:
        """The point into which each batch is merged. The older the batches of a run, the more are merged."""
        ages = np.arange(len(self.times))[::-1]
        sizes = 2 ** np.floor(np.log2(1 + ages / constants.SINGLE_BATCHES)).astype(int)
        begins_run = np.append(True, np.diff(self.owners) != 0)
        first_of_run = np.maximum.accumulate(np.where(begins_run, np.arange(len(ages)), 0))
        return np.cumsum((np.arange(len(ages)) - first_of_run) % sizes == 0) - 1

    def believed_counts(self, output: int, believes_latest: bool) -> Array:
        """Return the `counts` of one output, with 0 for each batch in which its sensor has failed.

        A burst that is still going on may yet be real. It counts if `believes_latest`, as it must for a limit watch.
        """
        counts = self.counts[:, output].copy()
        measured = np.flatnonzero(counts)
        if len(measured) > constants.FEWEST_BATCHES:
            values = self.values[measured, output]
            is_burst = _are_bursts(values, self.model[self.owners[measured], output], believes_latest)
            counts[measured[is_burst | _are_spikes(values)]] = 0
        return counts


def _are_spikes(values: Array) -> Array:
    """Return which of an output's consecutive means lie far beyond both their neighbours."""
    neighbours = np.sort([values[:-2], values[2:]], axis=0)
    beyond = np.abs(values[1:-1] - np.clip(values[1:-1], *neighbours))
    usual = np.quantile(np.abs(np.diff(values)), constants.USUAL_CHANGE, method="lower")
    return np.pad(beyond > constants.SPIKE * usual, 1)


def _are_bursts(values: Array, model: Array, believes_latest: bool) -> Array:
    """Return which of an output's consecutive means belong to an abrupt excursion that no move can explain.

    A sensor that drops to 0 or goes to full scale makes one. `model` has the model's steady state for each.
    """
    level = np.median(values)
    away = np.abs(values - level)
    usual = max(np.ptp(model), np.quantile(away, constants.USUAL_CHANGE, method="lower"))
    is_far = away > max(constants.BURST * usual, constants.NEARLY_ALL * abs(level))
    # So is a value of exactly 0, where the model is nearer to the level.
    is_far |= (values == 0) & (2 * model * level > level**2)
    is_burst = np.zeros(len(values), dtype=bool)
    for first, end in np.flatnonzero(np.diff(np.pad(is_far, 1))).reshape(-1, 2):
        # The batches at its edges may be partly good.
        is_abrupt = (away[first + 1 : end - 1] > constants.NEARLY_ALL * away[first:end].max()).all()
        may_be_real = end == len(values) and (believes_latest or end - first > constants.LONGEST_BURST)
        if is_abrupt and not may_be_real:
            is_burst[max(first - 1, 0) : end + 1] = True
    return is_burst
