"""Connect a campaign to the samples that `operate` takes between its moves."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timezone

import numpy as np
import pandas as pd

from pyomo_ma.campaign import observing
from pyomo_ma.campaign.campaign import Campaign, loop_of
from pyomo_ma.campaign.measurement import measured_values
from pyomo_ma.campaign.storage.table import own_name
from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.constants import TOLERATED
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.plants.opcua.plant import Listener

ON_BOUND = 1e-3  # of an input's range: a set point that is no further outside counts as on its bound


def listener_for(campaign: Campaign, bounds: Mapping[str, tuple[float, float]], observes: bool) -> Listener:
    """Return the listener of a campaign that `observes` the trend, or else of one that waits for steady states."""
    loop = loop_of(campaign)

    def observe(sample: Mapping[str, float]) -> None:
        # A set point on its bound may read back a hair beyond it, which would rule the run out as the best.
        inside = {name: float(np.clip(sample[name], *ends)) for name, ends in bounds.items()}
        inside = {
            name: u for name, u in inside.items() if abs(u - sample[name]) <= ON_BOUND * np.ptp(bounds[name])
        }
        time = {own_name("time", list(sample)): datetime.now(timezone.utc)}
        campaign.observe(pd.DataFrame([{**sample, **inside, **time}]))

    def has_ended() -> bool:
        with loop.changing():
            return loop.ledger.pending_id is None or observing.end_if_due(loop)

    def in_model(names: Sequence[str], values: Mapping[str, float]) -> Array:
        quantities = loop.problem.named(names)
        return quantities.in_model(np.array([values[key] for key in quantities.keys]))

    def excesses(inputs: Mapping[str, float], sample: Mapping[str, float]) -> dict[str, float]:
        """Return the excesses of the limits that rest on measured outputs. One is NaN if this sample lacks those."""
        problem = loop.problem
        asked = loop.ledger.asked[loop.ledger.pending_id or 0]
        with suppress(SolveError):
            problem = problem.with_conditions(asked.get("disturbances", {}))
            point = problem.at(in_model(problem.inputs, inputs))
            values = measured_values(problem, point, in_model(problem.outputs, sample))[1:]
            values -= np.where(problem.is_strict, problem.overshoot, TOLERATED * problem.limit_scales)
            found: dict[str, float] = {}
            for limit, value in zip(problem.limits, values.tolist()):
                name = problem.labels[limit.name].name
                found[name] = float(np.fmax(value, found.get(name, math.nan)))
            return found
        return {}

    return Listener(observe=observe, has_ended=has_ended) if observes else Listener(excesses)
