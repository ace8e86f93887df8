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
from pyomo_ma.estimation.biases import BalanceCheck, Imbalances, biases_of, likeliest_failure
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.observations import told_noise
from pyomo_ma.estimation.posterior import times
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import RANK_TOLERANCE, Array
from pyomo_ma.problem.balances import Balances

PRESUMED_NOISE = 0.01  # of a meter's usual reading, where none is given, until the imbalances show it
LEAST_NOISE = 1e-4  # likewise: a smaller imbalance is the rounding of the readings
MISSING_NOISE = 30.0  # likewise, for a missing value: so large that its balances say nothing
FEWEST_FOR_NOISE = 5  # runs from whose scatter the noise is judged
EARLY_FACTOR = 2.0  # by which the noise is taken to be understated until then
CAUTION = 3.0  # standard errors by which an unknown noise is overstated, against false alarms
LARGEST_FACTOR = 4.0  # on the given or presumed noise: more scatter comes from a meter that has failed
ABSURD = 1e6  # times the model's value: such a reading would drown the others in its rounding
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
    is_absurd = (model != 0) & (np.abs(measured) > ABSURD * np.abs(model).max(axis=0))
    check, first = _checked(context, balances, runs, np.isnan(measured) | is_absurd)
    corrections = np.where(is_absurd, 0.0, check.corrections)
    failure = likeliest_failure(first, check.biases)
    if failure is None:
        return replace(check, corrections=corrections)

    # A failed meter's readings count as missing. If it may as well be another, both are left as they are.
    meter, stretch = failure
    meters = first.alike(meter)
    has_failed = np.zeros(measured.shape, dtype=bool)
    has_failed[stretch, meters] = True
    without, _ = _checked(context, balances, runs, np.isnan(measured) | is_absurd | has_failed)
    replacements = np.nan_to_num(model + without.corrections - measured) * (len(meters) == 1)
    corrections = np.where(is_absurd, 0.0, np.where(has_failed, replacements, without.corrections))
    biases = replace(
        without.biases,
        by_run=np.where(has_failed, -corrections, without.biases.by_run),
        resolution=check.biases.resolution,
    )
    if not has_failed[-1].any():
        return replace(without, biases=biases, corrections=corrections)
    is_singled_out = biases.is_singled_out and len(meters) == 1
    biases = replace(biases, suspects=sorted({*biases.suspects, *meters}), is_singled_out=is_singled_out)
    readings = np.where(has_failed[-1], check.readings, without.readings)
    return replace(without, biases=biases, corrections=corrections, readings=readings, failed=meters)


def _checked(
    context: Context, balances: Balances, runs: Sequence[Run], is_missing: Array
) -> tuple[BalanceCheck, Imbalances]:
    """Return the check of these runs, and its imbalances. The correction of a missing value is that of the model's."""
    model = np.array([run.model_outputs for run in runs])
    readings = np.where(is_missing, model, [run.outputs for run in runs])
    usual = np.median(np.maximum(np.abs(readings), np.abs(model)), axis=0) + 1e-150
    told = told_noise(context.problem, runs, readings)
    # A noise of 0 is what a meter gets that the user has left out, and no meter is exact.
    noise = np.maximum(np.where(told > 0, told, PRESUMED_NOISE * usual), LEAST_NOISE * usual)

    matrices = np.array([run.balances if balances.constant is None else balances.constant for run in runs])
    weights = np.where(is_missing, MISSING_NOISE * np.maximum(usual, np.abs(model)), noise)
    by_meters = _whitened(matrices, weights)
    residuals = np.einsum("kri,ki->kr", by_meters, readings - model)
    is_tied = (matrices != 0).sum(axis=(0, 1)) > 0
    pairs = _successive(is_missing & is_tied)
    is_told = bool((told[:, is_tied] > 0).any(axis=0).all())
    factor = _noise_factor(residuals[pairs[:, 1]] - residuals[pairs[:, 0]], is_told)
    counts = _is_borne_out(residuals / factor, pairs)

    latest = np.flatnonzero(counts)[-1] if counts.any() else -1
    places = {run.trial: k for k, run in enumerate(runs)} if context.problem.on_outputs else {}
    surprises = [(row, trial) for trial, row in context.memory.surprises if trial in places and is_tied[row]]
    imbalances = Imbalances(
        residuals=residuals / factor,
        by_meters=by_meters / factor,
        counts=counts,
        readings=np.where(counts[:, None], readings, readings[latest]),
        mismatch=readings - model,
        usual=usual,
        noise=factor * noise[latest],
        announced=[(row, places[trial]) for row, trial in surprises],
    )
    biases = biases_of(imbalances)

    def left_by(by_run: Array) -> tuple[Array, Array]:
        """Return the imbalances that these biases leave, and in which runs that is mere noise."""
        left = residuals - np.einsum("kri,ki->kr", by_meters, by_run)
        return left, np.abs(left).max(axis=1, keepdims=True) < constants.SURPRISE * factor

    left, is_noise = left_by(biases.by_run)
    if biases.suspects and biases.is_singled_out:
        # In a run that the biases do not fit, a meter that is known to be wrong is the first to be blamed.
        blamed = biases.by_run.copy()
        blamed[:, biases.suspects] += times(np.linalg.pinv(by_meters[:, :, biases.suspects]), left)
        biases = replace(biases, by_run=np.where(~is_noise & left_by(blamed)[1], blamed, biases.by_run))
        left, is_noise = left_by(biases.by_run)
    # Weighted least squares removes the noise. A wild value must not be spread that way.
    corrections = -biases.by_run - is_noise * weights**2 * np.einsum("kri,kr->ki", by_meters, left)
    return BalanceCheck(balances, runs, biases, corrections, imbalances.readings[-1]), imbalances


def reconciled(context: Context, check: BalanceCheck) -> Context:
    """Return the context in which the runs of a check have their corrected values."""
    problem, runs = context.problem, list(context.runs)
    # The corrections are small, so their effect on the cost and limits is taken at one point for all.
    effects = problem.anchor.uncorrected.by_offsets
    for run, correction in zip(check.runs, check.corrections):
        changes = effects @ np.where(np.isnan(run.outputs), 0.0, correction)
        runs[bisect_left(runs, run.trial, key=attrgetter("trial"))] = replace(
            run,
            outputs=run.outputs + correction,
            values=run.values + changes,
            mismatch=run.mismatch + (correction if problem.on_outputs else problem.to_modified(changes)),
        )
    problem = replace(problem, bias_covariance=check.biases.covariance)
    return replace(context, problem=problem, runs=tuple(runs), reconciliation=check)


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
    if is_told:
        return np.clip(scatter, 1.0, LARGEST_FACTOR)
    return np.clip(scatter * margin, LEAST_NOISE / PRESUMED_NOISE, LARGEST_FACTOR)


def _is_borne_out(residuals: Array, pairs: Array) -> Array:
    """Return which runs have about the imbalance of the run before or after. Any other may hold a wild value."""
    sizes = np.linalg.norm(residuals, axis=1)[pairs].min(axis=1)
    distances = np.abs(residuals[pairs[:, 1]] - residuals[pairs[:, 0]]).max(axis=1)
    agree = distances < constants.SURPRISE * np.sqrt(2) + SIMILAR * sizes
    return np.isin(np.arange(len(residuals)), pairs[agree])
