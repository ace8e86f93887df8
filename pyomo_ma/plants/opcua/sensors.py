"""Which values are measurements, and whether those of the last window are steady."""

from __future__ import annotations

import logging
import math
import time
from collections import deque
from collections.abc import Collection
from datetime import datetime

import numpy as np

from pyomo_ma.numerics.steady_state import MIN_SAMPLES, SteadyState, recent_level, steady_state
from pyomo_ma.plants.opcua.link import Link
from pyomo_ma.plants.opcua.settings import Settings
from pyomo_ma.plants.opcua.tags import Sensor
from pyomo_ma.plants.opcua.values import Reading
from pyomo_ma.plants.opcua.waiting import NotYet

logger = logging.getLogger(__name__)

SIGNIFICANCE = 0.2  # for all outputs together. High, since turning a window down only costs a little waiting
RESTLESS = 0.01  # the significance at which the disturbances are found to have moved
LONGEST_GAP = 0.25  # of a window
PAUSE = 3  # samples. After a longer one between reads, a new time stamp may itself be old
# A last digit that flickers is stamped anew with the same value half the time, but not this often in a row.
RENEWALS = 20
FLICKER = 2  # counts. Noise that swings further than this never comes to rest
SWINGS = 5  # among RENEWALS values: more than a spike or two would make


class NotSteady(NotYet):
    """The outputs can be measured, but some are still moving."""


class Sensors:
    """The outputs and disturbances. Each method works on what `poll` has read so far."""

    def __init__(self, link: Link, settings: Settings) -> None:
        self._link = link
        self._outputs = [Signal(name, tag, settings) for name, tag in settings.outputs.items()]
        self._disturbances = [Signal(name, tag, settings) for name, tag in settings.disturbances.items()]

    def poll(self) -> None:
        signals = self._outputs + self._disturbances
        readings = self._link.read([signal.tag.node for signal in signals])
        now = time.monotonic()
        others_are_restless = any(signal.is_restless for signal in signals)
        for signal, reading in zip(signals, readings):
            signal.add(reading, now, others_are_restless)

    def require_working(self, required: Collection[str]) -> None:
        """Raises NotYet unless the disturbances, the `required` outputs and at least one output can be measured."""
        needed = [signal for signal in self._outputs if signal.name in required]
        if all(signal.fault for signal in self._outputs):
            needed = self._outputs
        _require_good(needed + self._disturbances)

    def disturbances_now(self) -> dict[str, float]:
        _require_good(self._disturbances)
        return {signal.name: signal.value for signal in self._disturbances}

    def new_values(self) -> dict[str, float]:
        """Return the outputs and disturbances of the last poll, with NaN for each that gave no good new sample."""
        signals = self._disturbances + self._outputs
        return {signal.name: signal.value if signal.has_new_sample else math.nan for signal in signals}

    def recent_disturbances(self) -> dict[str, float]:
        """Return the recent level of each disturbance that has enough samples in the window for one."""
        sampled = (signal for signal in self._disturbances if len(signal.samples) >= MIN_SAMPLES)
        return {signal.name: recent_level([value for _, value in signal.samples]) for signal in sampled}

    def have_disturbances_rested(self) -> bool:
        """Return whether no disturbance has been seen to move in the window."""
        significance = RESTLESS / max(len(self._disturbances), 1)
        return all(signal.lack() or signal.test(significance).steady for signal in self._disturbances)

    def moving_outputs(self, count: int) -> dict[str, SteadyState]:
        """Return the median of each output's last `count` samples, with half its change in the window as the noise."""
        windows = {
            s.name: [value for _, value in s.samples] for s in self._outputs if s.samples and not s.fault
        }
        return {
            name: SteadyState(False, float(np.median(values[-count:])), float(np.ptp(values)) / 2)
            for name, values in windows.items()
        }

    def mean_disturbances(self) -> dict[str, float]:
        """Over the whole window, since the outputs follow them with a lag."""
        if lacking := [
            f"{s.name} {s.fault or 'has no new value'}" for s in self._disturbances if not s.samples
        ]:
            raise NotYet(", ".join(lacking))
        return {s.name: float(np.mean([value for _, value in s.samples])) for s in self._disturbances}

    def steady_outputs(self, required: Collection[str], is_last_chance: bool) -> dict[str, SteadyState]:
        """An output that is not required is left out once it has given nothing for a window, or time is up."""
        lacking = {signal.name: lack for signal in self._outputs if (lack := signal.lack())}
        spared = [
            signal.name
            for signal in self._outputs
            if signal.name in lacking
            and signal.name not in required
            and (is_last_chance or not signal.samples)
        ]
        if len(spared) == len(self._outputs):
            spared = []
        if awaited := [f"{name} {lack}" for name, lack in lacking.items() if name not in spared]:
            raise NotYet(", ".join(awaited))
        measured = [signal for signal in self._outputs if signal.name not in spared]
        states = {signal.name: signal.test(SIGNIFICANCE / len(measured)) for signal in measured}
        if moving := [f"{name} is not steady" for name, state in states.items() if not state.steady]:
            raise NotSteady(", ".join(moving))
        for name in spared:
            logger.warning("The run goes on without %s, which %s.", name, lacking[name])
        return states


def _require_good(signals: list[Signal]) -> None:
    if faults := [f"{signal.name} {signal.fault}" for signal in signals if signal.fault]:
        raise NotYet(", ".join(faults))


def _stamp(reading: Reading) -> datetime | None:
    return reading.source_time or reading.server_time


class Signal:
    """One sensor's good samples in the last window.

    A device's clock may be hours off, so a value's age is the time since its stamp was last seen to change. A
    source may also stamp changes alone, and the server then renews its own stamp for as long as it knows the value
    to hold (OPC 10000-4, DataValue). Many servers do that for a dead device too, so it is believed only of an
    integer, which can rest between two counts.

    Attributes:
        fault: Why the last reading is no measurement, or None.
        has_new_sample: Whether the last reading was added to the samples.
        is_restless: Whether this is an integer that would never keep its stamp while it works.
    """

    def __init__(self, name: str, tag: Sensor, settings: Settings) -> None:
        self.name = name
        self.tag = tag
        self.samples: deque[tuple[float, float]] = deque()
        self.value = math.nan
        self.fault: str | None = "has not been read"
        self.has_new_sample = False
        self.is_restless = False
        self._window = settings.window
        self._pause = max(tag.stale, PAUSE * settings.sample)
        self._last: Reading | None = None
        self._counts: deque[int] = deque(maxlen=RENEWALS)
        self._was_reported = self._was_said_to_rest = False
        # By this machine's clock: the last read, the first since a pause, and the last change of each stamp.
        self._now = self._watched_since = self._renewed = self._vouched = -math.inf

    def add(self, reading: Reading, now: float, others_are_restless: bool) -> None:
        is_new = self._follow_stamps(reading, now)
        may_rest = self.tag.stale == math.inf or self._is_vouched_for(reading, others_are_restless)
        age = now - max(self._renewed, self._watched_since)
        is_overdue = age > self.tag.stale
        is_fresh = now - self._renewed <= self.tag.stale  # always so with stale = inf
        self.fault = reading.sensor_fault
        if not (self.fault or is_fresh or (may_rest and is_overdue)):
            verdict = "is stale" if is_overdue else "has too few new values"
            self.fault = (
                f"{verdict} (none in {age:.3g} s; if it is stamped only when it changes, set stale = inf)"
            )
        self._report(is_certain=is_overdue or bool(reading.sensor_fault), is_overdue=is_overdue)
        if not self.fault:
            self.value = self.tag.scaling.to_model(float(reading.value))
        # Unless the signal may rest, a value that is read twice is one sample.
        self.has_new_sample = not self.fault and (is_new or may_rest)
        if self.has_new_sample:
            self.samples.append((now, self.value))
        while self.samples and self.samples[0][0] < now - self._window:
            self.samples.popleft()

    def lack(self) -> str | None:
        """Why the window cannot be tested, or None."""
        times = [self._now - self._window, *(when for when, _ in self.samples), self._now]
        is_full = len(self.samples) >= MIN_SAMPLES and np.diff(times).max() <= LONGEST_GAP * self._window
        too_few = f"has too few new values in the window ({len(self.samples)}), or a gap"
        return self.fault or (None if is_full else too_few)

    def test(self, significance: float) -> SteadyState:
        is_integer = self._last is not None and isinstance(self._last.value, int)
        return steady_state(
            [value for _, value in self.samples],
            tolerance=self.tag.tolerance,
            significance=significance,
            resolution=abs(self.tag.scaling.scale) if is_integer else 0.0,
        )

    def _follow_stamps(self, reading: Reading, now: float) -> bool:
        """Returns whether the source has given a new value. A tag without stamps always has."""
        previous = self._last
        if previous is None or now - self._now > self._pause:
            previous = reading
            self._watched_since = now
        self._last = reading
        self._now = now
        if reading.server_time != previous.server_time:
            self._vouched = now
        is_new = _stamp(reading) is None or (_stamp(reading), reading.value) != (
            _stamp(previous),
            previous.value,
        )
        if is_new:
            self._renewed = now
            if reading.source_time and isinstance(reading.value, int) and not reading.sensor_fault:
                self._counts.append(reading.value)
                self.is_restless = self.is_restless or _cannot_rest(self._counts)
        return is_new

    def _is_vouched_for(self, reading: Reading, others_are_restless: bool) -> bool:
        if not (isinstance(reading.value, int) and reading.source_time and reading.server_time):
            return False
        # Until a tag has been seen to change, the other integers are the only evidence of how it behaves.
        is_restless = self.is_restless if self._counts else others_are_restless
        is_ahead = (reading.source_time - reading.server_time).total_seconds() > self.tag.stale
        is_doubtful = is_restless or (is_ahead and not self._counts)
        return not is_doubtful and self._now - self._vouched <= self.tag.stale

    def _report(self, is_certain: bool, is_overdue: bool) -> None:
        if self.fault and is_certain and not self._was_reported:
            logger.warning("%s %s and is ignored", self.name, self.fault)
        self._was_reported = bool(self.fault) and (is_certain or self._was_reported)
        if not self.fault and is_overdue and not self._was_said_to_rest:
            logger.warning(
                "%s does not change. It counts as measured, since the server confirms it.", self.name
            )
            self._was_said_to_rest = True


def _cannot_rest(counts: Collection[int]) -> bool:
    """Whether the source stamps every scan, or its noise is well above one count."""
    steps = np.diff(np.array(counts, dtype=float))
    large = np.abs(steps) > FLICKER
    swings = large[1:] & large[:-1] & (steps[1:] * steps[:-1] < 0)
    return len(counts) == RENEWALS and bool(not steps.any() or swings.sum() >= SWINGS)
