"""Notice a slip of the decimal point or of the units as soon as it is told.

The value is still recorded, since only the user can tell that it is a slip. Its event lists it under "far". That keeps
the run from being the best one until it is borne out, and has the default scheme repeat a first run.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pyomo_ma.advice.advisor import Advisor
from pyomo_ma.campaign.runs import run_of
from pyomo_ma.campaign.storage.ledger import Event, Ledger
from pyomo_ma.estimation.constants import RECENT, SURPRISE
from pyomo_ma.estimation.context import Context, point_of
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array

logger = logging.getLogger(__name__)

FACTOR = 4.0  # between a value and what was expected: short of a decimal place, beyond any usual surprise
MODEL_FACTOR = 6.0  # the same against the model alone, which may itself miss a by-product severalfold
GROSS = 0.5  # in scales: so large an error counts however unsure the estimate is
ROUNDING = 1e-7  # a solver leaves this much of a value that should be zero
READINGS = 3  # the latest of each output. A value that is like one of them is no slip
MOST_WARNINGS = 5  # per call: a file in wrong units would give one for each row


def mark_gross_errors(
    context: Context, ledger: Ledger, events: Sequence[Event], earlier: Mapping[str, float]
) -> None:
    """Warn of each new value that is severalfold off the estimate of the plant, and list it in its event.

    Args:
        context: The campaign before these events.
        ledger: Its events so far.
        events: The told and amended events that are about to be recorded.
        earlier: The values of the conditions that an event does not record.
    """
    suspects = _suspects(context, ledger, events)
    if not any(mask.any() for mask in suspects):
        return
    new_runs = [run_of(context.problem, ledger, event, earlier) for event in events]
    # The other rows of an import help to judge a suspect.
    witnesses = [
        run for run, mask in zip(new_runs, suspects) if not mask.any() and run.trial >= ledger.next_trial
    ]
    estimate = Advisor(replace(context, runs=(*context.runs, *witnesses))).estimate_of_outputs
    found = []
    for event, run, mask in zip(events, new_runs, suspects):
        if mask.any():
            expected, is_gross = _compare(estimate, run)
            for j in np.flatnonzero(mask & is_gross).tolist():
                event.setdefault("far", []).append(context.problem.outputs[j])
                label = context.problem.labels[context.problem.outputs[j]]
                found.append((run.trial, label.name, label.text(run.outputs[j]), label.text(expected[j], 4)))
    for finding in found[:MOST_WARNINGS]:
        logger.warning(
            "Trial %d: %s is %s, where about %s was expected. If that is a mistake, withdraw the trial.",
            *finding,
        )
    if len(found) > MOST_WARNINGS:
        logger.warning("%d more values are far from what was expected.", len(found) - MOST_WARNINGS)


def _suspects(context: Context, ledger: Ledger, events: Sequence[Event]) -> list[Array]:
    """Return, for each event, which new values are severalfold off both the model and the latest readings.

    Few values are, so the estimate seldom has to be made.
    """
    masks = []
    readings = [run.outputs for run in context.runs[-RECENT:]]
    for event in events:
        outputs = np.array(event["outputs"])
        is_new = np.isnan(ledger.results.get(event["trial"], {}).get("outputs", np.nan))
        mask = is_new & _is_severalfold(outputs, np.array(event["model_outputs"]), FACTOR)
        for j in np.flatnonzero(mask):
            latest = [reading[j] for reading in readings[-RECENT:] if not np.isnan(reading[j])][-READINGS:]
            mask[j] = _is_severalfold(outputs[j], np.array(latest), FACTOR).all()
        masks.append(mask)
        readings.append(outputs)
    return masks


def _compare(estimate: PlantEstimate, run: Run) -> tuple[Array, Array]:
    """Return what the estimate expects of each output of a run, and which values are grossly off that."""
    expected, deviations = estimate.expect_quantities(point_of(estimate.problem, run))
    scales = estimate.prior.scales / estimate.prior.warp.slope(expected)
    noise = np.fmax(estimate.quantity_noise(), run.noise)
    is_significant = (
        np.abs(run.outputs - expected) > np.minimum(SURPRISE * deviations, GROSS * scales) + SURPRISE * noise
    )
    was_measured = estimate.posterior.observed.any(axis=1)
    # A model that lacks a by-product altogether says nothing about its size.
    can_tell = was_measured | (run.model_outputs != 0)
    factors = np.where(was_measured, FACTOR, MODEL_FACTOR)
    return expected, can_tell & is_significant & _is_severalfold(run.outputs, expected, factors)


def _is_severalfold(values: Array, others: Array, factor: Array | float) -> Array:
    """Return where the larger of two values is more than `factor` times the smaller, in magnitude."""
    larger = np.maximum(np.abs(values), np.abs(others))
    smaller = np.minimum(np.abs(values), np.abs(others))
    return larger > factor * smaller + ROUNDING
