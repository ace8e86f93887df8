"""Read the set points, and move them within their rate limits for as long as nobody else does."""

from __future__ import annotations

import math
import time
from collections import deque
from collections.abc import Callable, Mapping

from pyomo_ma.errors import TrialFailed
from pyomo_ma.plants.opcua.link import OUTAGES, RETRY_SECONDS, Link
from pyomo_ma.plants.opcua.settings import Settings
from pyomo_ma.plants.opcua.switch import Switch
from pyomo_ma.plants.opcua.values import Range
from pyomo_ma.plants.opcua.waiting import NotYet, report, until

Values = dict[str, float]


class Overruled(InterruptedError):
    """Someone else has changed a set point."""

    def __init__(self, differences: str) -> None:
        super().__init__(f"Someone else changed a set point: {differences}. It was left as it is.")
        self.differences = differences


class SetPoints:
    """All values are in the model's units.

    Attributes:
        bounds: The model's, which rounding must not cross.
    """

    def __init__(
        self, link: Link, settings: Settings, switch: Switch, before_step: Callable[[], None]
    ) -> None:
        self._before_step = before_step
        self._link = link
        self._settings = settings
        self._tags = settings.inputs
        self._switch = switch
        self.bounds: dict[str, Range] = {}
        # What we have written or seen since the last read-back, any of which a slow server may yet show.
        self._own: deque[Values] = deque(maxlen=2 * (math.ceil(settings.confirm / settings.sample) + 1))
        self._outages = self._restarts = 0  # the link's counts at that time

    def read(self, written: bool = False) -> Values:
        """Those in effect, or those last written. Age does not count: a set point keeps the time of its change."""
        values, faults = self._read(list(self._tags), written)
        if faults:
            raise NotYet(", ".join(faults.values()))
        return values

    def differences(self, found: Mapping[str, float], wanted: Mapping[str, float]) -> str:
        off = [name for name in wanted if not self._tags[name].matches(found[name], wanted[name])]
        return ", ".join(f"{name} reads {found[name]:.6g}, not {wanted[name]:.6g}" for name in off)

    def attainable(self, inputs: Mapping[str, float]) -> Values:
        """The nearest values that the tags can hold. Raises ValueError for one that must not be written."""
        target = {}
        for name, tag in self._tags.items():
            value = float(inputs[name])
            form = self._link.formats[tag.node]
            if not (math.isfinite(value) and tag.low <= value <= tag.high):
                raise ValueError(
                    f"{name} = {value:g} is outside its configured limits, {tag.low:g} to {tag.high:g}, and was "
                    "not written. Give the model's input bounds within these."
                )
            if not form.holds(tag.scaling.to_tag(value)):
                raise ValueError(
                    f"{name} = {value:g} does not fit its tag, which is {form.kind.name}, and was not written. "
                    "Check its scale and offset."
                )
            limits = (tag.low, tag.high)
            target[name] = self._rounded(name, value, limits, self.bounds.get(name, limits))
        return target

    @property
    def may_be_reset(self) -> bool:
        """Whether the server has restarted since the set points were last seen to be ours."""
        return self._link.restarts != self._restarts

    def claim(self, values: Values) -> None:
        """From now on, any other values are someone else's."""
        self._own.clear()
        self._note(values)

    def release(self) -> None:
        """The operator has the set points, and may leave them anywhere."""
        self._own.clear()

    def ramp(self, target: Values, restoring: bool = False) -> None:
        """Move along a straight line, which keeps every convex constraint that holds at both ends.

        A restoration takes back what was written, even if it never took effect, and so reads back only at its
        end. It goes on without an input that refuses, so that the others get back.
        """
        settings = self._settings
        refusals: dict[str, str] = {}
        deadline = time.monotonic() + settings.timeout
        while True:
            start = until(lambda: self.read(written=restoring), settings, deadline)
            self._take_over(start, restoring)
            if restoring:
                target = {name: value for name, value in target.items() if value != start[name]}
            seconds = max(
                (abs(v - start[name]) / self._tags[name].rate for name, v in target.items()), default=0
            )
            steps = max(1, math.ceil(seconds / settings.sample))
            try:
                for left in reversed(range(steps)):
                    time.sleep(seconds / steps)  # before the step, so the limit also holds between runs
                    if steps > 1:
                        self._before_step()
                    step = {
                        name: self._on_the_way(name, start[name], end, left / steps)
                        for name, end in target.items()
                        if name not in refusals
                    }
                    refusals |= self._step(step, restoring, is_last=not left)
                    if refusals and not restoring:
                        break
                    deadline = time.monotonic() + settings.timeout  # a ramp that advances does not time out
            except OUTAGES as outage:
                if time.monotonic() >= deadline:
                    raise TrialFailed(f"timed out: {outage}") from None
                report(outage)
                time.sleep(RETRY_SECONDS)
                continue
            if refusals:
                raise TrialFailed(", ".join(refusals.values()))
            return

    def _read(self, names: list[str], written: bool) -> tuple[Values, dict[str, str]]:
        """The values that are good, and the faults of the others."""
        tags = [self._tags[name] for name in names]
        readings = self._link.read([tag.node if written else tag.readback for tag in tags])
        values = {
            name: tag.scaling.to_model(float(reading.value))
            for name, tag, reading in zip(names, tags, readings)
            if not reading.fault
        }
        return values, {name: f"{name} {r.fault}" for name, r in zip(names, readings) if r.fault}

    def _rounded(self, name: str, value: float, *ranges: Range) -> float:
        tag = self._tags[name]
        to_tag = tag.scaling.to_tag
        raw_ranges = [(to_tag(low), to_tag(high)) for low, high in ranges]
        return tag.scaling.to_model(self._link.formats[tag.node].rounded(to_tag(value), raw_ranges))

    def _on_the_way(self, name: str, start: float, end: float, share_left: float) -> float:
        """Rounded towards the start, so that an integer never runs ahead of its rate limit."""
        value = end + (start - end) * share_left
        return self._rounded(name, value, (start, value)) if share_left else end

    def _note(self, values: Values) -> None:
        self._own.append(values)
        self._outages = self._link.outages
        self._restarts = self._link.restarts

    def _take_over(self, found: Values, restoring: bool) -> None:
        """What has changed during an outage is an operator's doing, unless the server has restarted."""
        if self._link.outages != self._outages and not self.may_be_reset:
            self._require_own(found)
        if not restoring:
            self._own.clear()
        self._note(found)

    def _require_own(self, found: Values) -> None:
        foreign = {}
        for name, value in found.items():
            ours = [values[name] for values in self._own if name in values]
            if ours and not any(self._tags[name].matches(value, own) for own in ours):
                foreign[name] = ours[-1]
        if foreign:
            raise Overruled(self.differences(found, foreign))

    def _step(self, values: Values, restoring: bool, is_last: bool) -> dict[str, str]:
        """Write, unless someone has stepped in. Returns what went wrong, by input."""
        if not values:
            return {}
        found, _ = self._read(list(values), written=restoring)  # one of bad quality fails the read-back
        self._switch.require("write")
        self._require_own(found)
        self._note(values)
        raw = {
            self._tags[name].node: self._tags[name].scaling.to_tag(value) for name, value in values.items()
        }
        statuses = zip(values, self._link.write(raw))
        refused = {name: f"the write to {name} was refused ({status})" for name, status in statuses if status}
        if restoring and not is_last:
            seen, _ = self._read(list(values), written=True)
            self._note(seen)  # on the way back a set point may lag or be clamped, and is still ours
            return refused
        wrong = refused | self._read_back({name: values[name] for name in values if name not in refused})
        if not wrong:
            self.claim(values)
        return wrong

    def _read_back(self, values: Values) -> dict[str, str]:
        deadline = time.monotonic() + self._settings.confirm
        while True:
            found, wrong = self._read(list(values), written=False)
            for name in found:
                if difference := self.differences(found, {name: values[name]}):
                    wrong[name] = difference
            if not wrong or time.monotonic() >= deadline:
                return wrong
            time.sleep(self._settings.sample)
