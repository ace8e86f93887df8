"""Find plant runs in a historian's time series."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyomo_ma.campaign.storage.table import own_name
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.numerics.readings import last_digit, resolution_of
from pyomo_ma.numerics.steady_state import MIN_SAMPLES, SteadyState, steady_state
from pyomo_ma.plants.files.marks import EMPTY
from pyomo_ma.plants.files.stuck import renewals
from pyomo_ma.plants.files.trend import Trend

# The causes for leaving a stretch out, besides the flaws of its rows
SHORT = "too short"
GAP = "gap in time"
UNSTEADY = "not steady"


SIGNIFICANCE = 0.01  # for all outputs together. Strict, since a stretch cannot wait as a live window does
NARROW = 0.02  # of the significance: a window that passes at this has failed only narrowly
MOST_MISSING = 0.25  # of a window, as on a live plant
MOST_MISSING_AT_END = 0.1  # of a window. The end is what shows that the plant had settled
GAP_STEPS = 3  # usual steps: fewer are a historian's jitter
LEAST_RESULTS = 3  # of an analyser in a window, for the steady-state test to apply
WAVERING = 1.7  # times a window's usual range: about 6 standard deviations, which noise seldom spans


@dataclass(frozen=True)
class Window:
    """The length of the steady-state test, in rows or in seconds."""

    length: float
    in_seconds: bool = False

    def __str__(self) -> str:
        return f"{self.length / 60:g} min" if self.in_seconds else f"{self.length:g} rows"


@dataclass
class Stretch:
    """Rows `start` to `end` (exclusive) of a trend, with unchanged set points. The window begins at `tested`.

    It is a run unless there is a `cause` to leave it out. `names` are the tags at fault.
    """

    start: int
    tested: int
    end: int
    cause: str | None = None
    names: Sequence[str] = ()
    means: dict[str, float] = field(default_factory=dict)
    noise: dict[str, float] = field(default_factory=dict)


class Series:
    """Cuts a trend into stretches, and averages the window at the end of each.

    Every column that is neither an input nor an output is a disturbance. `tolerance` is, for an input or a
    disturbance, the change that still counts as none and, for an output, that of `steady_state`.
    """

    def __init__(
        self,
        trend: Trend,
        inputs: Sequence[str],
        outputs: Sequence[str],
        window: Window,
        tolerance: Mapping[str, float],
    ) -> None:
        if window.in_seconds and not trend.times.in_seconds:
            raise ValueError(
                "--steady is a duration, but there are no times with a unit. Give it in rows, or --time."
            )
        self.trend = trend
        self.inputs = list(inputs)
        self.outputs = list(outputs)
        self.window = window
        self.tolerance = tolerance
        self.ticks = trend.times.ticks
        self.duration = window.length if window.in_seconds else window.length * trend.step
        self.rows = round(window.length)
        if window.in_seconds:
            reach = np.searchsorted(self.ticks, self.ticks + window.length) - np.arange(len(self.ticks))
            self.rows = int(np.quantile(reach, 0.9))
        if self.rows < MIN_SAMPLES:
            raise ValueError(f"A steady-state window needs at least {MIN_SAMPLES} rows, not {self.rows}.")
        self.columns = {name: trend.values[name].to_numpy() for name in trend.values}
        self.starts = self._starts()
        self.sparse = set(trend.sparse)
        self._keep_new_results()
        self.resolution = {name: _resolution(self.columns[name]) for name in outputs}

    def _keep_new_results(self) -> None:
        """A laboratory value that stands in every row until the next may stem from other set points."""
        for name in self.outputs:
            rows = renewals(self.columns[name], self.rows / LEAST_RESULTS)
            # An output that moves just when the set points do is a simulation's.
            if rows is not None and name not in self.sparse and np.isin(rows, self.starts).mean() < 0.5:
                self.columns[name] = np.where(
                    np.isin(np.arange(len(self.ticks)), rows), self.columns[name], np.nan
                )
                self.sparse.add(name)

    def stretches(self) -> list[Stretch]:
        """In time order. Neighbours that are too short are given as one."""
        found: list[Stretch] = []
        for start, end in zip(self.starts, [*self.starts[1:], len(self.ticks)]):
            if (tested := self._window_start(start, end)) is not None:
                found.append(Stretch(start, tested, end))
                self._judge(found[-1])
            elif found and found[-1].cause == SHORT:
                found[-1].end = found[-1].tested = end
            else:
                found.append(Stretch(start, end, end, SHORT))
        return found

    def _starts(self) -> list[int]:
        """Where a set point moves, or a disturbance that is held as one is or has a tolerance."""
        names = [name for name in self.columns if name not in self.outputs]
        held = self.trend.values[names].ffill().bfill().fillna(0.0)
        changes = held.diff().fillna(0.0) != 0
        stepwise = [
            name for name in names if name not in self.trend.sparse and changes[name].mean() < 1 / self.rows
        ]
        names = [name for name in names if name in (*self.inputs, *self.tolerance, *stepwise)]
        allowed = [self.tolerance.get(name, 0.0) for name in names]
        moves = np.flatnonzero(changes[names].any(axis=1))
        values = held[names].to_numpy()
        starts = [0]
        reference = values[0].tolist()
        for row in moves.tolist():
            now = values[row].tolist()
            if any(abs(a - b) > most for a, b, most in zip(now, reference, allowed)):
                starts.append(row)
                reference = now
        return starts

    def _window_start(self, start: int, end: int) -> int | None:
        if not self.window.in_seconds:
            return end - self.rows if end - start >= self.rows else None
        begin = self.ticks[end - 1] - self.duration + self.trend.step / 2
        if self.ticks[start] > begin + self.trend.step:
            return None
        return max(start, int(np.searchsorted(self.ticks, begin)))

    def _judge(self, stretch: Stretch) -> None:
        window = slice(stretch.tested, stretch.end)
        flawed = self._flawed(window)
        at_end = flawed[-int(MOST_MISSING_AT_END * len(flawed)) - 1 :]
        if flawed.mean() > MOST_MISSING or at_end.all():
            worst = max(self.trend.flaws, key=lambda flaw: flaw.rows[window].sum())
            stretch.cause = worst.cause
            stretch.names = [worst.name] if worst.name else []
            stretch.means = {name: float(values[stretch.end - 1]) for name, values in self.columns.items()}
        elif self._has_gap(stretch):
            stretch.cause = GAP
        else:
            self._average(stretch)

    def _flawed(self, rows: slice) -> Any:
        return np.any(
            [np.zeros(rows.stop - rows.start), *(flaw.rows[rows] for flaw in self.trend.flaws)], axis=0
        )

    def _has_gap(self, stretch: Stretch) -> bool:
        """In the window, or where the stretch should end. That is harmless if it has had a window to settle first."""
        ticks = self.ticks[stretch.tested : stretch.end]
        if self.window.in_seconds:
            ticks = np.r_[ticks[-1] - self.duration, ticks]
        steps = np.diff(ticks)
        jitter = GAP_STEPS * self.trend.step
        if steps[steps > jitter].sum() > MOST_MISSING * self.duration:
            return True
        after = self.ticks[min(stretch.end, len(self.ticks) - 1)] - ticks[-1]
        lasted = ticks[-1] - self.ticks[stretch.start] + 1.5 * self.trend.step
        return bool(after > max(jitter, MOST_MISSING * self.duration) and lasted < 2 * self.duration)

    def _average(self, stretch: Stretch) -> None:
        window = slice(stretch.tested, stretch.end)
        for name in self.columns.keys() - self.outputs:
            values = self._present(name, window)
            if not len(values):  # a disturbance from the laboratory holds until the next analysis
                values = self._present(name, slice(0, stretch.end))[-1:]
            if not len(values):
                stretch.cause = EMPTY
                stretch.names = [name]
                return
            later = values[len(values) // 2 :]
            stretch.means[name] = float(
                np.median(later) if np.ptp(later) == 0 or name in self.inputs else later.mean()
            )

        states = self._states(window)
        if moving := self._moving(stretch, states):
            stretch.cause = UNSTEADY
            stretch.names = moving
        # The laboratory seldom hits the window. An earlier sample counts if the other outputs had settled by then.
        settled = window
        half = slice((stretch.start + stretch.end) // 2, stretch.end)
        if 0 < len(states) < len(self.outputs) and half.start < window.start:
            settled = half if all(state.steady for state in self._states(half).values()) else window
        for name in self.outputs:
            if name in states:
                stretch.means[name] = states[name].mean
                stretch.noise[name] = states[name].noise or math.nan
            else:
                values = self._present(name, settled)
                stretch.means[name] = float(values.mean()) if len(values) else math.nan
        untested = [name for name in self.outputs if name not in states]
        dense = [name for name in untested if name not in self.sparse]
        if dense or all(math.isnan(stretch.means[name]) for name in self.outputs):
            stretch.cause = EMPTY
            stretch.names = dense or untested

    def _present(self, name: str, rows: slice) -> Array:
        values = self.columns[name][rows]
        return values[np.isfinite(values) & ~self._flawed(rows)]

    def _moving(self, stretch: Stretch, states: Mapping[str, SteadyState]) -> list[str]:
        """A narrow failure is put down to chance if twice the window, where a drift shows more, passes."""
        moving = [name for name, state in states.items() if not state.steady]
        longer = slice(2 * stretch.tested - stretch.end, stretch.end)
        if not moving or longer.start < stretch.start:
            return moving
        again = self._states(slice(stretch.tested, stretch.end), SIGNIFICANCE * NARROW)
        twice = self._states(longer)
        return [name for name in moving if not (again[name].steady and twice[name].steady)]

    def _states(self, rows: slice, significance: float = SIGNIFICANCE) -> dict[str, SteadyState]:
        """Of the outputs that have enough values."""
        signals = {name: self._present(name, rows) for name in self.outputs}
        return {
            name: steady_state(
                values,
                tolerance=self.tolerance.get(name, 0.0),
                significance=significance / len(self.outputs),
                resolution=self.resolution[name],
            )
            for name, values in signals.items()
            if len(values) >= MIN_SAMPLES
        }

    def wavering(self) -> dict[str, float]:
        """The inputs that move beyond their tolerance in most windows, each with a tolerance that would do."""
        needed = {}
        for name in self.inputs:
            values = self.columns[name][np.isfinite(self.columns[name])]
            blocks = values[: len(values) // self.rows * self.rows].reshape(-1, self.rows)
            ranges = np.ptp(blocks, axis=1)
            are_noisy = (np.diff(blocks) != 0).sum(axis=1) > 2  # more than a step or two
            if are_noisy.sum() > len(blocks) / 3:
                usual = np.quantile(ranges[are_noisy], 1 / 3)  # below those of the windows that hold a step
                if usual > self.tolerance.get(name, 0.0):
                    needed[name] = float(f"{WAVERING * usual:.2g}")
        return needed

    def runs(self, stretches: Sequence[Stretch]) -> pd.DataFrame:
        """The table for `Campaign.add_runs`, indexed by each run's last row in the file."""
        kept = [stretch for stretch in stretches if stretch.cause is None]
        last = [stretch.end - 1 for stretch in kept]
        table = pd.DataFrame(
            [stretch.means for stretch in kept], self.trend.values.index[last], list(self.columns)
        )
        for name in self.outputs:
            table[f"noise[{name}]"] = [stretch.noise.get(name, math.nan) for stretch in kept]
        if (stamps := self.trend.times.stamps) is not None:
            table["ma.since"] = stamps[[stretch.start for stretch in kept]]
            table[own_name("time", self.columns)] = stamps[last]
        return table


def _resolution(values: Array) -> float:
    values = values[np.isfinite(values)]
    if not len(values):
        return 0.0
    # The levels of a signal without noise lie on a grid too, but it does not go back and forth between them.
    flickers = np.count_nonzero(np.diff(values)) > 2 * len(np.unique(values))
    return resolution_of(values) if flickers else last_digit(values)
