"""The Williams-Otto reactor as a plant that takes time to settle, with the steady-state model of that case.

The tank's mass fractions follow their balances, its temperature follows its set point with a lag, and an analyser
reports with a dead time. Times are in hours. The other units are those of `williams_otto_reactor`.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

from pyomo_ma.cases.case import Case
from pyomo_ma.models import williams_otto_reactor as steady
from pyomo_ma.models.williams_otto import three_reactions
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.plants.simulated import ModelPlant

SPECIES = "ABCEGP"
SECONDS = 3600.0  # in an hour
JACKET_LAG = 0.15  # of the temperature
DEAD_TIME = 0.05  # of the analyser
SETTLING = 0.6  # a typical move is then within 5 % of its end
NOISE = {"X_A": 1e-3, "X_E": 1e-3, "X_G": 8e-4, "X_P": 4e-4}  # of one sample


def rates(_: float, state: Array, inputs: Mapping[str, float]) -> list[float]:
    """Return the change per hour of the mass fractions and of the temperature, which is the state's last entry."""
    fractions = dict(zip(SPECIES, state.tolist()))
    made = three_reactions(SimpleNamespace(T_r=float(state[-1])), fractions)
    feeds = {"A": steady.F_A, "B": inputs["F_B"]}
    flow = sum(feeds.values())
    changes = [(feeds.get(i, 0.0) - flow * fractions[i]) / steady.HOLDUP + made[i] for i in SPECIES]
    return [*(SECONDS * change for change in changes), (inputs["T_r"] - state[-1]) / JACKET_LAG]


class Reactor:
    """The dynamic plant, at rest at the set points `start`. Calling it lets time pass."""

    def __init__(self, start: Mapping[str, float]) -> None:
        unreacted = [0.25, 0.75, 0.0, 0.0, 0.0, 0.0, start["T_r"]]
        self._state = self._advanced(np.array(unreacted), start, 10 * SETTLING)
        self._now = 0.0
        self._past = deque([(0.0, self._state)])

    def __call__(self, inputs: Mapping[str, float], hours: float) -> dict[str, float]:
        """Hold these set points for so long, and return what the analyser then shows, without noise."""
        self._state = self._advanced(self._state, inputs, hours)
        self._now += hours
        self._past.append((self._now, self._state))
        sampled = self._now - DEAD_TIME
        while self._past[1][0] < sampled:
            self._past.popleft()
        times, states = zip(*self._past)
        columns = dict(zip(SPECIES, np.transpose(states)))
        return {name: float(np.interp(sampled, times, columns[name[-1]])) for name in NOISE}

    @staticmethod
    def _advanced(state: Array, inputs: Mapping[str, float], hours: float) -> Array:
        return solve_ivp(rates, (0, hours), state, "LSODA", args=(inputs,), rtol=1e-8, atol=1e-10).y[:, -1]


def case() -> Case:
    """Return the case. The profit follows from the measured mass fractions."""
    inputs = list(steady.BOUNDS)
    uncertain = [(name, low, high) for name, (_, low, high) in steady.UNCERTAIN.items()]
    return Case(
        steady.build_model(),
        ModelPlant(steady.build_plant(), inputs, list(NOISE)),
        options={"inputs": inputs, "outputs": list(NOISE), "uncertain": uncertain},
        noise=dict(NOISE),
        start=dict(steady.START),
        optimum=steady.PLANT_PROFIT,
        runs=30,
        active_set=["max_A", "max_G"],
        settling=SETTLING,
        dynamics=Reactor,
    )
