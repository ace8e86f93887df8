"""Find where a signal that is usually alive has stopped: a frozen tag or historian, or a stuck analyser."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.numerics.readings import last_digit, resolution_of

LEAST_REPEATS = 6  # that noise of more than one step all but never brings about
TIMES_USUAL = 4  # times as long as nine in ten of the signal's values last
# Share of moves that reverse the one before. Noise has half or more, a simulation next to none.
LEAST_TURNS = 0.2
FINE = 1000  # steps of the last digit: no measurement as fine as that is the same throughout a file


def stuck(values: Array) -> Any:
    """A mask of the samples that repeat one value for far longer than this signal does elsewhere. NaN is passed over.

    A signal that moves by single steps of its resolution, or without noise, may rest for any time.
    """
    present = np.flatnonzero(np.isfinite(values))
    mask = np.zeros(len(values), dtype=bool)
    if len(present) < LEAST_REPEATS:
        return mask
    x = values[present]
    starts = np.flatnonzero(np.r_[True, np.diff(x) != 0])
    lengths = np.diff(np.r_[starts, len(x)])
    if len(starts) == 1:
        mask[present] = abs(x[0]) >= FINE * last_digit(x) and x[0] != 0
    elif _is_noisy(np.diff(x[starts]), resolution_of(x)):
        longest = max(LEAST_REPEATS, TIMES_USUAL * np.quantile(lengths, 0.9, method="lower"))
        mask[present] = np.repeat(lengths >= longest, lengths)
    return mask


def renewals(values: Array, longer_than: float) -> Array | None:
    """The rows in which a new result arrives, if a historian repeats each for more rows than this."""
    present = np.flatnonzero(np.isfinite(values))
    x = values[present]
    changes = np.flatnonzero(np.diff(x)) + 1
    if len(changes) < 2 or np.median(np.diff(present[changes])) <= longer_than:
        return None
    only_flickers = np.quantile(np.abs(x[changes] - x[changes - 1]), 0.75) <= 1.5 * last_digit(x)
    return None if only_flickers or 2 * len(np.unique(x)) <= len(changes) else present[changes]


def _is_noisy(moves: Array, resolution: float) -> bool:
    if len(moves) < 3:
        return False
    turns = np.mean(moves[1:] * moves[:-1] < 0)
    return bool(turns >= LEAST_TURNS and np.quantile(np.abs(moves), 0.75) > 1.5 * resolution)
