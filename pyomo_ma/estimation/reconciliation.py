"""Hold the measured values against the model's balances, and reconcile them with those that the user has declared.

The model closes its own balances, so a run's imbalance is a linear function of its mismatch.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.biases import BalanceCheck, Imbalances, biases_of
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import RANK_TOLERANCE, Array
from pyomo_ma.problem.balances import Balances
from pyomo_ma.problem.problem import Problem

PRESUMED_NOISE = 0.01  # of a meter's usual reading, where none is given, until the imbalances show it
LEAST_NOISE = 1e-4  # likewise: a smaller imbalance is the rounding of the readings
MISSING_NOISE = 30.0  # likewise, for a missing value: so large that its balances say nothing
FEWEST_FOR_NOISE = 5  # runs from whose scatter the noise is judged
EARLY_FACTOR = 2.0  # by which the noise is taken to be understated until then
CAUTION = 3.0  # standard errors by which an unknown noise is overstated, against false alarms
QUARTILE = 0.6745  # the median size of a standard normal variable
SIMILAR = 0.5  # of the smaller of two imbalances: by so much a bias may change with the flows from run to run


def check_balances(context: Context, balances: Balances | None) -> BalanceCheck | None:
    """Hold the recent runs, and those in the estimate's window, against the balances. Without either, return None."""
    recent = (run.trial for run in context.runs[-constants.RECENT :])
    runs = context.usable([*context.memory.window, *recent]) if balances else []
    if not (balances and runs):
        return None
    runs = [runs[k] for k in np.argsort(-context.learning_clock.ages(runs), kind="stable")]
    measured = np.array([run.outputs for run in runs])
    model = np.array([run.model_outputs for run in runs])
    is_missing = np.isnan(measured)
    readings = np.where(is_missing, model, measured)
    usual = np.median(np.abs(readings), axis=0) + 1e-150
    told = _told_noise(context.problem, runs, readings)
    noise = np.maximum(np.where(np.isnan(told), PRESUMED_NOISE * usual, told), LEAST_NOISE * usual)

    matrices = np.array([run.balances if balances.constant is None else balances.constant for run in runs])
    weights = np.where(is_missing, MISSING_NOISE * np.maximum(usual, np.abs(model)), noise)
    by_meters = _whitened(matrices, weights)
    residuals = np.einsum("kri,ki->kr", by_meters, readings - model)
    is_tied = (matrices != 0).sum(axis=(0, 1)) > 0
    pairs = _successive(is_missing & is_tied)
    is_told = not np.isnan(told[:, is_tied]).any()
    factor = _noise_factor(residuals[pairs[:, 1]] - residuals[pairs[:, 0]], is_told)
    counts = _is_borne_out(residuals / factor, pairs)[:, None]

    latest = np.flatnonzero(counts)[-1] if counts.any() else -1
    believable = np.where(counts, readings, readings[latest])
    places = {run.trial: k for k, run in enumerate(runs)} if context.problem.on_outputs else {}
    imbalances = Imbalances(
        residuals=counts * residuals / factor,
        by_meters=counts[:, None] * by_meters / factor,
        readings=believable,
        noise=factor * noise[latest],
        announced=[
            (row, places[trial])
            for trial, row in context.memory.surprises
            if trial in places and is_tied[row]
        ],
    )
    biases = biases_of(imbalances)
    # What the biases leave is noise, which weighted least squares removes. A wild value must not be spread that way.
    left = residuals - np.einsum("kri,ki->kr", by_meters, biases.by_run)
    is_noise = np.abs(left).max(axis=1, keepdims=True) < constants.SURPRISE * factor
    corrections = -biases.by_run - is_noise * weights**2 * np.einsum("kri,kr->ki", by_meters, left)
    return BalanceCheck(balances, runs, biases, corrections, believable[-1])


def reconciled(context: Context, check: BalanceCheck) -> Context:
    """Return the context in which the runs of a check have their corrected values."""
    problem, runs = context.problem, list(context.runs)
    # The corrections are small, so their effect on the cost and limits is taken at one point for all.
    effects = problem.anchor.uncorrected.by_offsets
    for run, correction in zip(check.runs, check.corrections):
        changes = effects @ correction
        runs[bisect_left(runs, run.trial, key=attrgetter("trial"))] = replace(
            run,
            outputs=run.outputs + correction,
            values=run.values + changes,
            mismatch=run.mismatch + (correction if problem.on_outputs else problem.to_modified(changes)),
        )
    problem = replace(problem, bias_covariance=check.biases.covariance)
    return replace(context, problem=problem, runs=tuple(runs), reconciliation=check)


def _told_noise(problem: Problem, runs: Sequence[Run], readings: Array) -> Array:
    """Return the noise of the readings as the user gave it, or else NaN; shape (runs, outputs)."""
    own = np.array([run.noise for run in runs])
    return np.where(np.isnan(own), problem.noise_of(readings), own)


def _whitened(matrices: Array, noise: Array) -> Array:
    """Return each run's balances, recombined so that noise gives them independent imbalances of variance 1.

    The polar factor is the recombination that changes them least, so those of two runs can be compared.
    """
    scaled = matrices * noise[:, None]
    scaled /= np.linalg.norm(scaled, axis=2, keepdims=True) + 1e-300
    left, singular, right = np.linalg.svd(scaled, full_matrices=False)
    return (
        (left * (singular > RANK_TOLERANCE)[:, None])
        @ right
        / noise[:, None]
        * (scaled != 0).any(axis=1, keepdims=True)
    )


def _successive(is_missing: Array) -> Array:
    """Return each run paired with the next one that lacks the same values; shape (pairs, 2)."""
    last: dict[bytes, int] = {}
    pairs = []
    for k, pattern in enumerate(map(np.ndarray.tobytes, is_missing)):
        if pattern in last:
            pairs.append((last[pattern], k))
        last[pattern] = k
    return np.array(pairs, dtype=int).reshape(-1, 2)


def _noise_factor(differences: Array, is_told: bool) -> float:
    """Return how much noisier the imbalances are than presumed, from their `differences` between successive runs.

    A lasting bias cancels in those, and the median is not moved by a wild value. A noise that `is_told` is the least.
    """
    if len(differences) < FEWEST_FOR_NOISE:
        return EARLY_FACTOR
    scatter = np.median(np.abs(differences), axis=0).max() / QUARTILE / np.sqrt(2)
    margin = 1 + CAUTION / np.sqrt(len(differences))
    return max(scatter, 1.0) if is_told else max(scatter * margin, LEAST_NOISE / PRESUMED_NOISE)


def _is_borne_out(residuals: Array, pairs: Array) -> Array:
    """Return which runs have about the imbalance of the run before or after. Any other may hold a wild value."""
    sizes = np.linalg.norm(residuals, axis=1)[pairs].min(axis=1)
    distances = np.abs(residuals[pairs[:, 1]] - residuals[pairs[:, 0]]).max(axis=1)
    agree = distances < constants.SURPRISE * np.sqrt(2) + SIMILAR * sizes
    return np.isin(np.arange(len(residuals)), pairs[agree])
