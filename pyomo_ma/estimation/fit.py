"""Fit the runs in the window: learn the amplitudes, and whether each output's error adds or multiplies."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.estimation import constants
from pyomo_ma.estimation.amplitudes import Amplitudes
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.estimate import PlantEstimate
from pyomo_ma.estimation.evidence import learned
from pyomo_ma.estimation.kernel import PARTS
from pyomo_ma.estimation.memory import Memory
from pyomo_ma.estimation.observations import Readings, observations_of, readings_of
from pyomo_ma.estimation.posterior import UNNOTICED_VARIANCE, Posterior
from pyomo_ma.estimation.prior import Warp, expand, make_prior
from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem

DROPPED_PART = 7  # the place, in the amplitudes that store format 2 first had, of a part that is gone
STORED_DIGITS = 3  # of a log amplitude: far finer than it is known, and short in a store


class Fitter:
    """Makes estimates around one centre. They share the model's expansion there, which takes simulations.

    Args:
        context: The campaign at this moment.
        center: The run at whose set points the model is expanded.
        memory: It gives the values of the parameters, and the window whose newest mismatch is the plant's level.
        every_row: Whether to model all measured quantities, and not only those that `_needed_rows` gives.
    """

    def __init__(self, context: Context, center: Run, memory: Memory, every_row: bool) -> None:
        self.context = context
        self.problem = problem = calibrated_problem(context, memory, center)
        self._center = problem.at(center.inputs)
        self._offsets = _latest_mismatch(context, self._readings(memory))
        effects = problem.corrected(self._center, self._offsets).by_offsets
        self._rows = np.flatnonzero(_needed_rows(problem, self._center, effects) | every_row)
        self._effects = effects[:, self._rows]
        self._expansion = expand(problem, self._center, self._rows, self._offsets)

    def condition(self, memory: Memory) -> PlantEstimate:
        """Return the estimate from the memory's window at the memory's amplitudes. Nothing is learned."""
        readings = self._readings(memory)
        rates = self._warp_rates(readings)
        multiplies = np.isin(self._rows, memory.multiplies) & (rates > 0)
        adding = self._recalled(memory, "adds")
        multiplying = self._recalled(memory, "multiplies")
        amplitudes = Amplitudes(
            own=np.where(multiplies[:, None], multiplying.own, adding.own),
            slopes=np.where(multiplies[:, None], multiplying.slopes, adding.slopes),
            shared=(multiplying if multiplies.any() else adding).shared,
        )
        return self._estimate(memory, readings, rates * multiplies, amplitudes)

    def learn(self, memory: Memory, conditioned: PlantEstimate | None = None) -> PlantEstimate:
        """Return the estimate from the memory's window after one ask's learning. Its own memory has the result.

        Each output is fitted with an error that adds and, if it is eligible, with one that multiplies. It gets the
        kind that predicts its measurements better. `conditioned` is `condition(memory)`, if that is at hand.
        """
        readings = self._readings(memory) if conditioned is None else conditioned.readings
        rates = self._warp_rates(readings)
        kinds = {"adds": 0 * rates, "multiplies": rates} if rates.any() else {"adds": rates}
        fits = {}
        for kind, its_rates in kinds.items():
            if conditioned is not None and np.array_equal(conditioned.prior.warp.rates, its_rates):
                fit = conditioned
            else:
                fit = self._estimate(memory, readings, its_rates, self._recalled(memory, kind))
            fits[kind] = fit.with_posterior(learned(fit.posterior))
            memory = replace(memory, amplitudes={**memory.amplitudes, kind: self._stored(fits[kind])})

        multiplies = rates > 0
        if multiplies.any():
            scales = fits["adds"].prior.scales
            log_odds = _score(fits["multiplies"], scales) - _score(fits["adds"], scales)
            multiplies &= log_odds > constants.LOG_ODDS
        memory = replace(memory, multiplies=self._rows[multiplies].tolist())
        for kind, its_rates in kinds.items():
            if np.array_equal(multiplies, its_rates > 0):
                return replace(fits[kind], memory=memory)
        return self.condition(memory)

    def _readings(self, memory: Memory) -> Readings:
        return readings_of(self.problem, memory, self.context.usable(memory.window))

    def _estimate(
        self, memory: Memory, readings: Readings, rates: Array, amplitudes: Amplitudes
    ) -> PlantEstimate:
        context, problem = self.context, self.problem
        measured = self._expansion.values + self._offsets[self._rows]
        prior = make_prior(problem, self._expansion, Warp(rates), self._effects, measured)
        ages = context.learning_clock.ages(readings.runs)
        observations = observations_of(problem, self._center, prior, readings, ages, memory.changes)
        posterior = Posterior(prior.kernel, observations, amplitudes)
        return PlantEstimate(
            context, problem, memory, self._center, readings, prior, posterior, self._effects
        )

    def _stored(self, estimate: PlantEstimate) -> dict[str, Any]:
        """Return an estimate's amplitudes as an entry of `Memory.amplitudes`."""
        amplitudes = vars(estimate.posterior.amplitudes)
        rounded = {name: array.round(STORED_DIGITS).tolist() for name, array in amplitudes.items()}
        return {"rows": self._rows.tolist(), **rounded}

    def _recalled(self, memory: Memory, kind: str) -> Amplitudes:
        """Return the stored amplitudes for one kind of error.

        A quantity that was not modelled before starts from the prior, as do all if a disturbance has been declared.
        """
        coordinates = self._expansion.gradients.shape[1]
        stored = memory.amplitudes.get(kind) or memory.amplitudes.get("adds")
        if not stored or len(stored["slopes"][0]) != coordinates:
            return Amplitudes.medians(len(self._rows), coordinates)
        every = Amplitudes.medians(len(self.context.problem.modified), coordinates)
        own = np.array(stored["own"])
        every.own[stored["rows"]] = (
            own if own.shape[1] == len(PARTS) else np.delete(own, DROPPED_PART, axis=1)
        )
        every.slopes[stored["rows"]] = stored["slopes"]
        return Amplitudes(every.own[self._rows], every.slopes[self._rows], np.array(stored["shared"]))

    def _warp_rates(self, readings: Readings) -> Array:
        """Return the rate of the warp for each output whose error might multiply, and 0 for the others.

        An output is eligible if it is positive, and if its values in the window differ enough to tell.
        """
        if not self.context.problem.on_outputs:
            return np.zeros(len(self._rows))
        at_runs, measured = readings.model[self._rows].T, readings.believed[self._rows].T
        measured = np.where(np.isnan(measured), at_runs, measured)
        model = np.vstack([self._expansion.values, at_runs])
        values = np.vstack([model, measured])
        usual = np.median(measured, axis=0)
        is_positive = (model > 0).all(axis=0) & (usual > 0)
        is_eligible = is_positive & (values.max(axis=0) > constants.ALIKE * values.min(axis=0))
        return np.divide(1.0, constants.KNEE * usual, out=np.zeros(len(usual)), where=is_eligible)


def calibrated_problem(context: Context, memory: Memory, center: Run) -> Problem:
    """Return the model at the memory's parameters, or at the nominal ones if it cannot be solved for the window."""
    problem = context.problem
    values = problem.parameters_from(memory.parameters)
    if not np.array_equal(values, problem.nominal):
        with suppress(SolveError):
            calibrated = problem.with_parameters(values, center.inputs)
            for run in context.usable(memory.window):
                calibrated.outputs_at(run.inputs, run.conditions)
            return calibrated
    return problem


def _needed_rows(problem: Problem, center: Point, effects: Array) -> Array:
    """Return a mask of the quantities that move the cost or a limit, or tell most about the parameters."""
    is_needed = np.array(effects.any(axis=0))
    if problem.on_outputs:
        # An output that is on its target has no `effects` there, but matters all the same.
        structure = problem.declaration.structure
        names = [
            structure.objective.name,
            *(limit.name for limit in compress(problem.limits, ~problem.waived)),
        ]
        is_needed |= np.isin(
            problem.outputs, [output for name in names for output in structure.reached_by[name]]
        )
        changes = np.abs(center.outputs_by_free[:, len(problem.inputs) :]) @ problem.parameter_half_ranges
        shares = np.where(is_needed, 0.0, changes / (np.abs(center.outputs) + changes + 1e-300))
        telling = np.argsort(-shares, kind="stable")[: constants.MOST_TELLING]
        is_needed[telling] |= shares[telling] > 0
    return is_needed if is_needed.any() else ~is_needed


def _latest_mismatch(context: Context, readings: Readings) -> Array:
    """Return the newest believed mismatch of each modified quantity, or 0 where none of the runs has one."""
    mismatch = readings.believed - readings.model
    ages = np.where(np.isnan(mismatch), np.inf, context.learning_clock.ages(readings.runs))
    return np.nan_to_num(mismatch[np.arange(len(mismatch)), np.argmin(ages, axis=1)])


def _score(estimate: PlantEstimate, scales: Array) -> Array:
    """Return the log density of each output's measurements in the model's units, each predicted from the others.

    Errors too small to notice on these `scales` count alike, or exact repeats would decide by their rounding.
    """
    prior, posterior = estimate.prior, estimate.posterior
    errors, variances = posterior.left_out()
    units = prior.scales[:, None] / prior.warp.slope(estimate.readings.measured[estimate.rows])
    variances = units**2 * variances + scales[:, None] ** 2 * UNNOTICED_VARIANCE
    densities = -(np.log(variances) + (units * errors) ** 2 / variances) / 2
    return np.where(posterior.observed, densities, 0.0).sum(axis=1)
