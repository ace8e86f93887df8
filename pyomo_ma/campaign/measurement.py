"""What the plant gave in one run, and what the model makes of it."""

from __future__ import annotations

import logging
from dataclasses import dataclass

import numpy as np

from pyomo_ma.campaign.storage.ledger import Event
from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Measurement:
    """One run as the user told it. `outputs` and `noise` are NaN where there is no value.

    A run from a trend has stood at its set points `since` some time, by which a later import knows it.
    """

    inputs: Array
    outputs: Array
    noise: Array
    disturbances: dict[str, float]
    time: float | str | None
    since: float | str | None = None

    @classmethod
    def of(cls, event: Event, defaults: dict[str, float]) -> Measurement:
        """`defaults` are for the conditions that the event does not record."""
        outputs = np.array(event["outputs"])
        noise = np.array(event.get("noise", np.full(len(outputs), np.nan)))
        disturbances = defaults | event.get("disturbances", {})
        return cls(
            np.array(event["inputs"]), outputs, noise, disturbances, event.get("at"), event.get("since")
        )


def circumstances(disturbances: dict[str, float], time: float | str | None) -> Event:
    """Return the fields that record these disturbances and this time in an event."""
    return ({"disturbances": disturbances} if disturbances else {}) | ({} if time is None else {"at": time})


def told(problem: Problem, trial: int, measurement: Measurement) -> Event:
    """The event for a measurement. It is kept even where the model has no solution."""
    outputs = measurement.outputs
    predicted = np.full(len(outputs), np.nan)
    values = model_values = np.full(len(problem.limits) + 1, np.nan)
    by_parameters = np.full((len(problem.modified), len(problem.parameters)), np.nan)
    limit_noise = None
    try:
        point = problem.with_conditions(measurement.disturbances).at(measurement.inputs)
        predicted = point.outputs
        model_values = point.values(predicted)
        values = measured_values(problem, point, outputs)
        if (values[1:] > problem.tolerances).any():
            limit_noise = _noise_of_limits(problem, point, measurement)
        if problem.parameters:
            by_parameters = problem.model_gradients(point)[:, len(problem.inputs) :]
    except SolveError as error:
        logger.warning(
            "Trial %d is recorded but cannot be used: the model has no solution there (%s).", trial, error
        )
    limits_met = np.isfinite(model_values[0]) and (values[1:] <= problem.tolerances).all()
    event = {
        "type": "told",
        "trial": trial,
        "inputs": measurement.inputs,
        "outputs": outputs,
        "values": values,
        "feasible": bool(limits_met and (np.isfinite(values[0]) or np.isnan(outputs).any())),
        "model_outputs": predicted,
        "model_values": model_values,
        "by_parameters": by_parameters,
        "revision": problem.revision,
    }
    if limit_noise is not None:
        event["limit_noise"] = limit_noise
    if np.isfinite(measurement.noise).any():
        event["noise"] = measurement.noise
    if measurement.since is not None:
        event["since"] = measurement.since
    return event | circumstances(measurement.disturbances, measurement.time)


def _noise_of_limits(problem: Problem, point: Point, measurement: Measurement) -> Array:
    """NaN where that of an output is unknown."""
    campaigns = np.nan if problem.noise is None else problem.noise
    noise = np.where(np.isnan(measurement.noise), campaigns, measurement.noise)
    effects = point.functions(point.outputs).by_offsets[1:]
    return np.linalg.norm(np.where(effects != 0, effects * noise, 0.0), axis=1)


def measured_values(problem: Problem, point: Point, outputs: Array) -> Array:
    """The plant's cost and limits. Those that a missing output reaches are NaN."""
    missing = np.isnan(outputs)
    values = point.values(np.where(missing, point.outputs, outputs))
    if missing.any():
        structure = problem.declaration.structure
        lacking = {name for name, is_missing in zip(problem.outputs, missing) if is_missing}
        names = [structure.objective.name, *(limit.name for limit in problem.limits)]
        values[[not lacking.isdisjoint(structure.reached_by[name]) for name in names]] = np.nan
    return values
