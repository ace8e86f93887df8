"""Why a trial was proposed, in numbers: for the history, and for its explanation."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ma.advice.advisor import Advisor
from pyomo_ma.advice.diagnosis import meter_biases
from pyomo_ma.advice.worth import ON_BOUND, worth_of_limits
from pyomo_ma.campaign.explanation import FINEST
from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.biases import BalanceCheck
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.optimality import kkt_report, reduced_eigenvalues, unmeasured_limits
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.base import Proposal

EARNS = (
    0.5  # standard deviations: an experiment with such an expected gain will pay at once seven times in ten
)


def diagnostics(problem: Problem, proposal: Proposal) -> dict[str, Any]:
    """Return the history's notes on a trial, by column. Those that cannot be computed are left out."""
    notes: dict[str, Any] = {}
    center, modifiers = proposal.center, proposal.modifiers
    if center is not None:
        notes.update(center=center.trial, radius=proposal.radius)
    if modifiers is None:
        return notes
    with suppress(SolveError, np.linalg.LinAlgError, ValueError):
        problem = proposal.calibrated or problem
        here, there = problem.at(modifiers.center), problem.at(proposal.inputs)
        notes["predicted_change"] = problem.sense * problem.predicted_change(here, there, modifiers)
        notes["predicted_objective"] = problem.sense * problem.evaluate(there, modifiers)[0][0]
        report = kkt_report(problem, here, modifiers, ON_BOUND)
        notes["active"] = ", ".join(report.active)
        notes["reduced_gradient"] = np.linalg.norm(report.reduced_gradient)
        if report.model_bounds:
            notes["model_bounds"] = ", ".join(report.model_bounds)
        if unmeasured := unmeasured_limits(problem, report.multipliers > 0):
            notes["unmeasured_limits"] = unmeasured
        eigenvalues = reduced_eigenvalues(problem, here, replace(modifiers, curvature=None), report)
        if len(eigenvalues):
            notes.update(min_eigenvalue=eigenvalues[0], max_eigenvalue=eigenvalues[-1])
    return notes


def estimates_of(problem: Problem, proposal: Proposal, checks: Sequence[BalanceCheck]) -> dict[str, Any]:
    """Return the fields "parameters" and "biases" of an asked event, from which a report draws their course."""
    fields = {}
    if calibration := proposal.calibration:
        deviations = np.sqrt(np.diag(calibration.covariance))
        fields["parameters"] = _by_name(problem.parameters, calibration.mean, deviations)
    if checks:
        fields["biases"] = _by_name(problem.outputs, *meter_biases(checks, len(problem.outputs))[:2])
    return fields


def _by_name(names: Sequence[str], means: Array, deviations: Array) -> dict[str, list[float]]:
    """Return [mean, standard deviation] of each quantity that was estimated, to the digits that a plot can show."""
    return {
        name: [float(f"{mean:.6g}"), float(f"{deviation:.2g}")]
        for name, mean, deviation in zip(names, means, deviations)
        if deviation > 0
    }


def explanation_data(
    problem: Problem, proposal: Proposal, runs: Sequence[Run], advisor: Advisor | None
) -> dict[str, Any]:
    """Return what the explanation of a trial needs beyond its notes. An asked event has it as its "grounds".

    The entries are the set points that the plant moves "from", "after" which trial, the "limits" that hold it back,
    whether the trial "is_settled" at its centre, and whether it "mostly_earns" although it is an experiment. If the
    scheme gives no uncertainty of its gain, the `advisor`, if there is one, supplies a "gain_std".
    """
    center, modifiers = proposal.center, proposal.modifiers
    before = next((run for run in reversed(runs) if run.kind != "past"), center)
    data: dict[str, Any] = {} if before is None else {"from": before.inputs, "after": before.trial}
    if Status.of_note((notes := proposal.notes).get("status")) == Status.EXPLORING:
        gain = -problem.sense * notes.get("predicted_change", 0.0)
        data["mostly_earns"] = bool(gain > EARNS * notes.get("predicted_change_std", 0.0))
    if modifiers is None:
        return data
    with suppress(SolveError, np.linalg.LinAlgError, ValueError):
        problem = proposal.calibrated or problem
        data["limits"] = worth_of_limits(problem, problem.at(proposal.inputs), modifiers)[1]
    if center is not None:
        data["is_settled"] = bool(
            (np.abs(proposal.inputs - center.inputs) < problem.region.span / FINEST).all()
        )
        if advisor and "predicted_change_std" not in proposal.notes:
            with suppress(SolveError, np.linalg.LinAlgError):
                estimate = advisor.quick_estimate
                ends = estimate.problem.at(center.inputs), estimate.problem.at(proposal.inputs)
                data["gain_std"] = estimate.change_deviation(*ends)
    return data
