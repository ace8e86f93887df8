"""Notice that a plant is heading over a limit while its steady state is waited for."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pyomo_ma.numerics.arrays import Array

RECENT = 5  # samples, whose median is the present level: it ignores two spikes
CERTAIN = 3.0  # standard deviations of a sample by which that level must lie beyond a limit, and have risen
# The median size of the difference between two normal samples, in standard deviations.
MEDIAN_DIFFERENCE = 0.954

# From the set points and one sample of the sensors to the excess over each limit by name, beyond what is tolerated.
Excesses = Callable[[Mapping[str, float], Mapping[str, float]], Mapping[str, float]]


def crossed(before: Mapping[str, float], excesses: Sequence[Mapping[str, float]]) -> list[str]:
    """Return the limits that the latest of these samples exceed beyond doubt, and by more than `before` the move.

    So a plant that is on its way back from beyond a limit is left to return.
    """
    return [
        name
        for name in excesses[-1]
        if _has_crossed(before.get(name, np.nan), np.array([sample[name] for sample in excesses]))
    ]


def _has_crossed(before: float, excess: Array) -> bool:
    excess = excess[np.isfinite(excess)]
    if len(excess) < 2 * RECENT:
        return False
    noise = np.median(np.abs(np.diff(excess))) / MEDIAN_DIFFERENCE
    first = np.fmin(before, np.median(excess[:RECENT]))
    latest = np.median(excess[-RECENT:])
    is_rising = latest >= np.median(excess[-2 * RECENT : -RECENT])
    return bool(is_rising and latest > max(first, 0.0) + CERTAIN * noise)
