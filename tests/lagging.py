"""The toy problem as a plant that takes time to settle. Its settling time is about 1."""

import numpy as np
import pandas as pd
from toy import NAMES, Toy

STEP = 1 / 60  # between samples
# Each output is a sum of first-order lags of its steady state, given as {time constant: share}.
PLAIN = {0.3: 1.0}
INVERSE = {0.05: -0.8, 0.3: 1.8}
TAILED = {0.2: 0.75, 5.0: 0.25}


class Lagging:
    """It rests at the toy's start. Its noise depends on the time alone, so that two copies give the same samples.

    `truth` has each sample without noise.
    """

    def __init__(self, lags=PLAIN, seed=0, loudness=2.0, steady=None):
        self.toy = Toy()
        self.steady = steady or (lambda inputs, time: self.toy.plant(inputs))
        self._seed, self._loudness = seed, loudness
        self._kept, self._shares = np.exp(-STEP / np.array(list(lags))), np.array(list(lags.values()))
        self._states = {name: np.full(len(lags), y) for name, y in self.steady(self.toy.start, 0.0).items()}
        self._rows = []

    @property
    def now(self):
        return len(self._rows) * STEP

    @property
    def truth(self):
        return pd.DataFrame(self._rows)

    def hold(self, inputs, samples=5):
        """Return so many samples at these set points."""
        rows = []
        for _ in range(samples):
            row = {"time": self.now + STEP, **{name: inputs[name] for name in NAMES}}
            for name, target in self.steady(inputs, self.now).items():
                self._states[name] = target + self._kept * (self._states[name] - target)
                row[name] = self._shares @ self._states[name]
            self._rows.append(row)
            draws = self._loudness * np.random.default_rng([self._seed, len(self._rows)]).standard_normal(2)
            noise = self.toy.noise
            rows.append(row | {name: row[name] + noise[name] * draw for name, draw in zip(noise, draws)})
        return pd.DataFrame(rows)

    def operate(self, campaign, until):
        """Ask and observe until that time, and return the campaign's history."""
        while self.now < until - STEP / 2:
            campaign.observe(self.hold(campaign.ask().inputs))
        return campaign.history
