"""The process units as plants that take time to settle, and a campaign on one of them that is scored in plant time.

Each input acts through a lag of its own. Each output then follows its steady state through a dead time and a
second-order response, which may be inverse or oscillate, and may have the slow tail of a recycle. So the plants are not
of the form that the campaign assumes. Times are in settling times, and `u` and `y` are as in `process_units.py`.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from process_units import FAMILIES
from scipy.linalg import expm
from unit_campaigns import build_model, draw_plant

import pyomo_ma as ma

HORIZON = 30  # the length of a campaign
SAMPLES = 60  # in a settling time
PER_ASK = 5  # samples
# The noise of one sample, in that of a steady run. The mean of a window then has about the same.
LOUDNESS = 3.0
CORRELATION = 0.05  # the time constant of the slow half of the noise's variance
OVER = 0.05  # in scales of a limit: the excess from which time is counted

# The ranges from which a plant's dynamics are drawn.
INPUT_LAG = (0.02, 0.15)
DEAD_TIME = (0.0, 0.1)
DECAY = (0.12, 0.25)  # the time constant of an output's slowest fast mode
DAMPING = (0.45, 2.0)  # below 1, an output overshoots
INVERSE = (-0.3, 0.1)  # the time constant of its zero, which gives an inverse response if it is above 0
TAIL_SHARE = (0.1, 0.25)
TAIL_TIME = (3.0, 10.0)

SWING = 0.02  # in ranges: the amplitude of an undeclared error in the first input
SWING_PERIOD = 4.0


@dataclass(frozen=True)
class Setting:
    """The circumstances of a campaign.

    Attributes:
        guess: The campaign's `settling`, or None for one that waits two settling times and tells the second's mean.
        has_tail: Whether a share of each response takes several settling times.
        swings: Whether the plant never rests.
        is_strict: Whether every limit has an `overshoot` of 0.
    """

    guess: float | None = 1.0
    has_tail: bool = False
    swings: bool = False
    is_strict: bool = False


class Response:
    """One output's linear response to its steady state, with a gain of 1."""

    def __init__(self, rng, has_tail, rest):
        damping, decay = rng.uniform(*DAMPING), rng.uniform(*DECAY)
        frequency = 1 / decay / (damping - np.sqrt(max(damping**2 - 1, 0)))
        zero, delay = max(rng.uniform(*INVERSE), 0.0), round(rng.uniform(*DEAD_TIME) * SAMPLES)
        share, tail = rng.uniform(*TAIL_SHARE) * has_tail, rng.uniform(*TAIL_TIME)
        # The states are the fast response, its rate, the tail, and the steady state, which a step holds.
        rates = np.zeros((4, 4))
        rates[0, 1] = 1
        rates[1] = -(frequency**2), -2 * damping * frequency, 0, frequency**2
        rates[2, 2:] = -1 / tail, 1 / tail
        self._step = expm(rates / SAMPLES)
        self._weights = np.array([1 - share, -(1 - share) * zero, share, 0])
        self._state = np.array([rest, 0, rest, rest])
        self._pipe = deque([rest] * (delay + 1), maxlen=delay + 1)

    def __call__(self, steady):
        """Let one sample's time pass, and return the output."""
        self._state = self._step @ np.append(self._state[:3], steady)
        self._pipe.append(self._weights @ self._state)
        return self._pipe[0]


class SettlingUnit:
    """A process unit that rests at its start. It notes the true gap and the largest excess at each sample."""

    def __init__(self, plant, setting, seed):
        self.plant, self._swings = plant, setting.swings
        family = plant.family
        self._rng = rng = np.random.default_rng([seed, sum(family.name.encode())])
        self._acting = np.array([plant.start[name] for name in family.bounds])
        self._kept = np.exp(-1 / SAMPLES / rng.uniform(*INPUT_LAG, len(self._acting)))
        rest = family.simulate(plant.start, plant.truth)
        self._responses = {name: Response(rng, setting.has_tail, rest[name]) for name in family.noise}
        self._slow_noise = rng.standard_normal(len(family.noise))
        self.gaps, self.excesses = [], []

    @property
    def now(self):
        """The time of the latest sample."""
        return len(self.gaps) / SAMPLES

    def sample(self, u):
        """Hold these set points for one sample's time, and return a row for `observe`."""
        family = self.plant.family
        wanted = np.array([u[name] for name in family.bounds])
        self._acting = wanted + self._kept * (self._acting - wanted)
        acting = self._acting.copy()
        if self._swings:
            acting[0] += SWING * np.ptp(family.box(), axis=0)[0] * np.sin(2 * np.pi * self.now / SWING_PERIOD)
        steady = family.simulate(family.named(acting), self.plant.truth)
        y = {name: response(steady[name]) for name, response in self._responses.items()}
        self.gaps.append(self.gap(family.cost(u, y)))
        self.excesses.append(max(limit.excess(y[name]) for name, limit in family.limits.items()))

        kept = np.exp(-1 / SAMPLES / CORRELATION)
        fresh, white = self._rng.standard_normal((2, len(y)))
        self._slow_noise = kept * self._slow_noise + np.sqrt(1 - kept**2) * fresh
        errors = LOUDNESS * np.array(list(family.noise.values())) * (self._slow_noise + white) / np.sqrt(2)
        return {"time": self.now, **u, **dict(zip(y, np.array(list(y.values())) + errors))}

    def gap(self, cost):
        """Return the share of the possible gain that a cost misses."""
        return (cost - self.plant.optimal_cost) / (self.plant.start_cost - self.plant.optimal_cost)


def operate(family_name, number, setting, scheme=None):
    """Run one campaign on the family's plant of that number, and return its scores.

    Returns:
        `lost` is the gap summed over time, with no credit for a profit beyond the optimum while a limit is exceeded.
        `over` is the time over a limit, `peak` the largest excess, and `gap` that of the last recommendation.
    """
    family = next(family for family in FAMILIES if family.name == family_name)
    plant = draw_plant(family, number)
    unit, model = SettlingUnit(plant, setting, number), build_model(plant)
    options = {"overshoot": {"limit": 0}} if setting.is_strict else {}
    pyo.TransformationFactory("ma.directional").apply_to(
        model, inputs=list(family.bounds), outputs=list(family.noise), **options
    )
    campaign = ma.Campaign(model, scheme, start=plant.start, seed=number, settling=setting.guess)
    while unit.now < HORIZON:
        trial = campaign.ask(time=unit.now)
        if "raised an error" in str(trial.explanation):
            raise RuntimeError(str(trial.explanation))
        if setting.guess:
            campaign.observe(pd.DataFrame([unit.sample(trial.inputs) for _ in range(PER_ASK)]))
        else:
            rows = pd.DataFrame([unit.sample(trial.inputs) for _ in range(2 * SAMPLES)])
            means = rows[list(family.noise)][SAMPLES:].mean()
            campaign.tell(trial, means.to_dict(), time=unit.now, noise=dict(family.noise))

    gaps, is_over = np.array(unit.gaps), np.array(unit.excesses) > OVER
    recommended = campaign.recommend() or plant.start
    return {
        "lost": np.where(is_over, np.maximum(gaps, 0), gaps).sum() / SAMPLES,
        "over": is_over.sum() / SAMPLES,
        "peak": max(unit.excesses),
        "gap": unit.gap(family.assess(recommended, plant.truth)[0]),
    }
