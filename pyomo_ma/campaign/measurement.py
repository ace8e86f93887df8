"""Hold what the plant gave in one run, and turn it into the `told` event that records it beside the model's values."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pyomo_ma.campaign.storage.ledger import Event
from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem

logger = logging.getLogger(__name__)

NOISE_DIGITS = 4  # of a limit's noise: finer than it is known, and short in a store


@dataclass(frozen=True)
class Measurement:
    """One run as the user told it, in the model's units.

    Attributes:
        inputs: The set points as they were applied; shape (inputs,).
        outputs: The measurements, with NaN for each that is missing; shape (outputs,).
        noise: The run's own standard deviations, with NaN where the campaign's hold; shape (outputs,).
        disturbances: The values of the disturbances and of the other conditions, by name.
        time: When the run was made: a number, a date in ISO form, or None.
        since: For a run that was averaged from a stretch of a trend, when that stretch began. A later import
            recognizes the run by it.
        parameters: The estimates of the uncertain parameters when it was told, by name, if a part of the cost or a
            limit is not measured. That part is valued with them.
    """

    inputs: Array
    outputs: Array
    noise: Array
    disturbances: dict[str, float]
    time: float | str | None
    since: float | str | None = None
    parameters: Mapping[str, float] | None = None

    @classmethod
    def of(cls, event: Event, defaults: dict[str, float]) -> Measurement:
        """Return the measurement in a told or amended event. `defaults` has the conditions that it does not record."""
        outputs = np.array(event["outputs"])
        noise = np.array(event.get("noise", np.full(len(outputs), np.nan)))
        disturbances = defaults | event.get("disturbances", {})
        others = map(event.get, ("at", "since", "parameters"))
        return cls(np.array(event["inputs"]), outputs, noise, disturbances, *others)


def circumstances(disturbances: dict[str, float], time: float | str | None) -> Event:
    """Return the fields that record these disturbances and this time in an event."""
    return ({"disturbances": disturbances} if disturbances else {}) | ({} if time is None else {"at": time})


def told(problem: Problem, trial: int, measurement: Measurement) -> Event:
    """Return the `told` event that records a measurement as the result of this trial.

    Beside the measurement, it has the plant's cost and limits as "values", whether the run was "feasible", and the
    model's outputs, cost, limits and sensitivities at the same inputs. If the model has no solution there, these
    numbers are NaN and a warning is logged, but the measurement is still recorded.
    """
    outputs = measurement.outputs
    predicted = np.full(len(outputs), np.nan)
    values = model_values = np.full(len(problem.limits) + 1, np.nan)
    by_parameters = np.full((len(problem.modified), len(problem.parameters)), np.nan)
    extras: Event = {}
    try:
        problem = problem.with_conditions(measurement.disturbances)
        point = problem.at(measurement.inputs)
        predicted = point.outputs
        model_values = point.values(predicted)
        values = measured_values(problem, _calibrated(problem, point, measurement), outputs)
        if problem.limits:
            extras["bounds"] = [limit.bound for limit in problem.limits_now()]
        if problem.limits and (problem.noise is not None or np.isfinite(measurement.noise).any()):
            extras["limit_noise"] = _noise_of_limits(problem, point, measurement)
        if problem.parameters:
            by_parameters = problem.model_gradients(point)[:, len(problem.inputs) :]
        if problem.balances and problem.balances.constant is None:
            extras["balances"] = problem.balances.matrix(point, outputs)
    except SolveError as error:
        logger.warning(
            "Trial %d is recorded but cannot be used: the model has no solution there (%s).", trial, error
        )
    limits_met = np.isfinite(model_values[0]) and (values[1:] <= problem.tolerances).all()
    # An output that is missing excuses an unknown cost, but not an unknown limit.
    is_feasible = limits_met and (np.isfinite(values[0]) or np.isnan(outputs).any())
    event = {
        "type": "told",
        "trial": trial,
        "inputs": measurement.inputs,
        "outputs": outputs,
        "values": values,
        "feasible": bool(is_feasible),
        "model_outputs": predicted,
        "model_values": model_values,
        "by_parameters": by_parameters,
        "revision": problem.revision,
    }
    if measurement.parameters:
        event["parameters"] = measurement.parameters
    if np.isfinite(measurement.noise).any():
        event["noise"] = measurement.noise
    if measurement.since is not None:
        event["since"] = measurement.since
    return event | extras | circumstances(measurement.disturbances, measurement.time)


def _calibrated(problem: Problem, point: Point, measurement: Measurement) -> Point:
    """Return the model at the measurement's parameters, or the nominal `point` if it has no solution there."""
    if measurement.parameters:
        with suppress(SolveError):
            return problem.at(point.inputs, problem.parameters_from(measurement.parameters), point)
    return point


def _noise_of_limits(problem: Problem, point: Point, measurement: Measurement) -> list[float]:
    """Return the standard deviation of each measured limit. It is NaN if it rests on an output of unknown noise."""
    campaign_noise = np.nan if problem.noise is None else problem.noise
    noise = np.where(np.isnan(measurement.noise), campaign_noise, measurement.noise)
    effects = point.uncorrected.by_offsets[1:]
    levels = np.linalg.norm(np.where(effects != 0, effects * noise, 0.0), axis=1)
    return [float(f"{level:.{NOISE_DIGITS}g}") for level in levels]


def measured_values(problem: Problem, point: Point, outputs: Array) -> Array:
    """Return the plant's cost and limits for these outputs, with NaN for each that depends on a missing output."""
    missing = np.isnan(outputs)
    values = problem.measured_values(point, np.where(missing, point.outputs, outputs))
    if missing.any():
        structure = problem.declaration.structure
        lacking = {name for name, is_missing in zip(problem.outputs, missing) if is_missing}
        names = [structure.objective.name, *(limit.name for limit in problem.limits)]
        is_unknown = [not lacking.isdisjoint(structure.reached_by[name]) for name in names]
        values[is_unknown] = np.nan
    return values
