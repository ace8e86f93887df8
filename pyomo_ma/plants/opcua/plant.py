"""A plant behind an OPC UA server: move the set points, wait for steady state, average the measurements."""

from __future__ import annotations

import logging
import math
import os
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import timedelta
from statistics import median
from typing import TypeVar

from pyomo_ma.errors import TrialFailed
from pyomo_ma.numerics.steady_state import SteadyState
from pyomo_ma.plants.opcua.link import OUTAGES, Link
from pyomo_ma.plants.opcua.sensors import NotSteady, Sensors
from pyomo_ma.plants.opcua.session import NotServing
from pyomo_ma.plants.opcua.set_points import Overruled, SetPoints, Values
from pyomo_ma.plants.opcua.settings import read_settings
from pyomo_ma.plants.opcua.switch import ModeChanged, Switch, SwitchedOff
from pyomo_ma.plants.opcua.waiting import NotYet, until
from pyomo_ma.plants.opcua.watching import RECENT, Excesses, crossed

logger = logging.getLogger(__name__)

T = TypeVar("T")
DISTURBANCE_READS = 3  # the fewest whose median ignores a spike


@dataclass(frozen=True)
class Measurement:
    """A steady state.

    Attributes:
        inputs: The set points as read back.
        outputs: Averages, with None for an output that the run went on without.
        noise: The standard deviation of each average that there is.
        disturbances: Their averages over the window.
        crossed: The limits that the plant was heading over, if that ended the wait. The outputs are then the latest
            levels, with a noise that allows for the way that they may have had left.
    """

    inputs: dict[str, float]
    outputs: dict[str, float | None]
    noise: dict[str, float]
    disturbances: dict[str, float] = field(default_factory=dict)
    crossed: tuple[str, ...] = ()


class NotBegun(TrialFailed):
    """Nothing was written, so the failure says nothing of the trial's set points."""


class NeverSteady(TrialFailed):
    """The outputs did not come to rest, and nothing shows that the trial's set points are the cause."""


@dataclass(frozen=True)
class Listener:
    """What `operate` wants to hear of the plant between the moves.

    Attributes:
        excesses: It lets the limits be watched while a steady state is waited for.
        observe: If it is given, no steady state is waited for. It gets every sample, with NaN for a missing value.
        has_ended: It then says whether the trial is over. It is asked after each sample at the trial's set points.
    """

    excesses: Excesses | None = None
    observe: Callable[[Values], None] | None = None
    has_ended: Callable[[], bool] = bool


def listen(plant: OpcUaPlant, listener: Listener) -> None:
    """Let `operate` hear of the plant from now on."""
    plant._listener = listener


def settling_of(plant: OpcUaPlant) -> timedelta | None:
    """Return the settling time in the plant's file, if it has one."""
    return timedelta(seconds=settling) if (settling := plant._settings.settling) else None


class OpcUaPlant:
    """A plant for `Campaign.run`, or for a loop of your own through `measure`. Close it, or use `with`.

    A run that times out or whose write is refused raises `TrialFailed`. What needs a person raises an OSError, which
    leaves the trial pending: a server out of reach from the start, advice that nobody followed, a set point
    that someone else changed, a mode of off, or set points that could not be restored.

    Args:
        config: The TOML file that names the server, the nodes and the times.
        write: Whether to write set points. By default they are logged as a warning, and the plant waits until
            someone has entered them.

    Attributes:
        namespaces: The URI of each tag's namespace. Fill in those of an earlier process before connecting, and an
            `ns=` that has come to name another is refused.
    """

    def __init__(self, config: str | os.PathLike[str], *, write: bool = False) -> None:
        if not isinstance(write, bool):
            raise ValueError(f"write must be True or False, not {write!r}.")
        self._settings = settings = read_settings(config)
        self._write = write
        self._link = Link(settings, write)
        self._switch = Switch(self._link, settings.mode, write)
        self._set_points = SetPoints(self._link, settings, self._switch, self._listen_in_passing)
        self._sensors = Sensors(self._link, settings)
        self._listener = Listener()
        self._has_rested = False
        self.namespaces = self._link.namespaces

    def __enter__(self) -> OpcUaPlant:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the session and the heartbeat. The set points stay where they are."""
        self._link.close()

    def __call__(self, inputs: Mapping[str, float]) -> dict[str, float | None]:
        if self._settings.disturbances:
            raise ValueError(
                "Called as a function, the plant cannot pass on its [disturbances]. Use `pyomo-ma operate`, or a "
                "loop of your own with disturbances() and measure()."
            )
        return self.measure(inputs).outputs

    def connect(
        self,
        inputs: Iterable[str],
        outputs: Iterable[str],
        disturbances: Iterable[str] | None = None,
        *,
        bounds: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        """Check that the file maps exactly these names, and that the server has its nodes. No set point is written.

        Args:
            bounds: The inputs' own. A set point is never rounded across them to fit its tag.
        """
        _require_names("inputs", inputs, self._settings.inputs)
        _require_names("outputs", outputs, self._settings.outputs)
        if disturbances is not None:
            _require_names("disturbances", disturbances, self._settings.disturbances)
        self._set_points.bounds.update(bounds or {})
        self._first_contact()

    def set_points(self) -> dict[str, float]:
        """Those in effect now."""
        return self._obtain(self._set_points.read, "The set points could not be read")

    def disturbances(self) -> dict[str, float]:
        """Their recent levels, which are their values now unless a run has just sampled them for a while."""
        reads: list[Values] = []

        def read() -> Values:
            self._sensors.poll()
            reads.append(self._sensors.disturbances_now())
            if len(reads) < DISTURBANCE_READS:
                raise NotYet("too few values were good")
            now = {name: median(values[name] for values in reads) for name in reads[0]}
            return now | self._sensors.recent_disturbances()

        return self._obtain(read, "The disturbances could not be read") if self._settings.disturbances else {}

    def wait_while_off(self) -> None:
        """Return once the mode tag, if there is one, says advise or write."""
        was_off = False

        def is_on() -> None:
            nonlocal was_off
            try:
                self._switch.mode()
            except SwitchedOff as off:
                if not was_off:
                    logger.warning("Waiting to be switched on: %s.", off)
                was_off = True
                self._set_points.release()
                self._listen_in_passing()
                raise NotYet(str(off)) from None

        if tag := self._settings.mode:
            self._obtain(is_on, "The control system did not switch us on", time.monotonic() + tag.timeout)

    def measure(self, inputs: Mapping[str, float], *, required: Collection[str] | None = None) -> Measurement:
        """Bring the plant to these set points and return its steady state there.

        Args:
            required: The outputs that must be measured; by default all. Another whose sensor is bad is None.
        """
        needed = self._needed(required)
        target = self._target(inputs)
        while True:
            try:
                with self._giving_way():
                    if self._before_moving(self._switch.mode) == "write":
                        return self._drive(target, needed)
                    return self._advise(target, needed)
            except SwitchedOff:
                raise
            except ModeChanged as change:
                logger.warning("The trial goes on, and %s now.", change)

    def move(self, inputs: Mapping[str, float], *, required: Collection[str] | None = None) -> None:
        """Write these set points within the rate limits, and do not wait for steady state."""
        if not self._write:
            raise ValueError("This plant only advises. Give write=True to let it write set points.")
        needed = self._needed(required)
        target = self._target(inputs)
        with self._giving_way(), self._or_back(needed):
            self._set_points.ramp(target)

    def _needed(self, required: Collection[str] | None) -> Collection[str]:
        outputs = self._settings.outputs
        if unknown := [name for name in required or () if name not in outputs]:
            raise ValueError(f"required: {unknown[0]} is not among the outputs, {', '.join(outputs)}.")
        return outputs if required is None else required

    def _target(self, inputs: Mapping[str, float]) -> Values:
        _require_names("inputs", inputs, self._settings.inputs)
        self._first_contact()
        return self._set_points.attainable(inputs)

    def _first_contact(self) -> None:
        """A server that has never answered is more likely a wrong address than an outage, so do not wait for it."""
        if self._link.sessions:
            return
        try:
            self._link.connect()
        except NotServing:
            try:
                until(self._link.connect, self._settings)
            except TrialFailed as failure:
                raise TimeoutError(f"{self._settings.url} cannot be used ({failure}).") from None

    def _obtain(self, attempt: Callable[[], T], otherwise: str, deadline: float | None = None) -> T:
        """Wait for something that is no part of a run, so that the scheme must not learn of a failure."""
        self._first_contact()
        try:
            return until(attempt, self._settings, deadline)
        except TrialFailed as failure:
            raise TimeoutError(f"{otherwise} ({failure}).") from None

    def _before_moving(self, attempt: Callable[[], T]) -> T:
        try:
            return until(attempt, self._settings)
        except TrialFailed as failure:
            raise NotBegun(str(failure)) from None

    @contextmanager
    def _giving_way(self) -> Iterator[None]:
        try:
            yield
        except InterruptedError:
            self._set_points.release()
            raise

    @contextmanager
    def _or_back(self, needed: Collection[str]) -> Iterator[Values]:
        """Around a move: begin it only if the plant can be watched, and take it back if it fails. Yields its origin."""

        def ready() -> Values:
            self._switch.require("write")
            self._sensors.poll()
            self._sensors.require_working(needed)
            return self._set_points.read()

        origin = self._before_moving(ready)
        try:
            yield origin
        except TrialFailed as failure:
            raise type(failure)(f"{failure}; {self._restore(origin, failure)}") from None

    def _restore(self, origin: Values, failure: TrialFailed) -> str:
        """Returns what became of the set points."""
        if not self._link.is_serving:
            return "the set points were left as written"
        wanted = ", ".join(f"{name} = {value:.6g}" for name, value in origin.items())
        try:
            self._set_points.ramp(origin, restoring=True)
        except ModeChanged as change:
            self._set_points.release()
            return f"the set points were not restored to {wanted}, since {change}"
        except Overruled as change:
            raise InterruptedError(
                f"The run failed ({failure}), and the way back to {wanted} was cut short. {change}"
            ) from None
        except TrialFailed as second:
            raise OSError(
                f"The run failed ({failure}), and the last good set points could not be restored ({second}). "
                f"Check the plant now. They were {wanted}."
            ) from None
        return "the last good set points were restored"

    def _drive(self, target: Values, needed: Collection[str]) -> Measurement:
        with self._or_back(needed) as origin:
            before = self._recent_excesses(origin)
            while True:
                self._set_points.ramp(target)
                try:
                    measured = self._watch(target, needed, before)
                    break
                except Overruled as change:
                    until(lambda: self._switch.require("write"), self._settings)
                    if not self._set_points.may_be_reset:
                        raise
                    logger.warning("The server has restarted, and %s. Writing it again.", change.differences)
        if measured.crossed:
            # Whatever goes wrong on the way back shows again at the next move, and must not cost this measurement.
            with suppress(OSError):
                logger.warning("Meanwhile, %s.", self._restore(origin, TrialFailed("a limit was crossed")))
        return measured

    def _advise(self, target: Values, needed: Collection[str]) -> Measurement:
        logger.warning(
            "Advice: set %s", ", ".join(f"{name} to {value:.6g}" for name, value in target.items())
        )

        def entered() -> None:
            self._switch.require("advise")
            if differences := self._set_points.differences(self._set_points.read(), target):
                self._listen_in_passing()
                raise NotYet(differences)

        before = self._recent_excesses(target)
        try:
            while True:
                self._obtain(entered, "The advised set points were not entered")
                try:
                    return self._watch(target, needed, before)
                except Overruled as change:
                    logger.warning("%s", change)
        finally:
            self._set_points.release()

    def _recent_excesses(self, inputs: Values) -> Mapping[str, float]:
        """Return the excess over each limit that the outputs' latest samples give at these set points."""
        levels = {name: state.mean for name, state in self._sensors.moving_outputs(RECENT).items()}
        outputs = dict.fromkeys(self._settings.outputs, math.nan) | levels
        return self._listener.excesses(inputs, outputs) if self._listener.excesses else {}

    def _watch(self, target: Values, needed: Collection[str], before: Mapping[str, float]) -> Measurement:
        """Sample the plant at the trial's set points until it is over. `before` has the excesses before the move."""
        settings, listener = self._settings, self._listener
        deadline = time.monotonic() + settings.timeout
        window_is_full = time.monotonic() + settings.settle + settings.window
        excesses: list[Mapping[str, float]] = []

        def sample() -> Measurement:
            # The last window is for deciding to do without a sensor, so that the others get more than one test.
            is_last_chance = time.monotonic() >= deadline - settings.window
            is_full = time.monotonic() >= window_is_full
            self._switch.mode()
            applied = self._set_points.read()
            if differences := self._set_points.differences(applied, target):
                raise Overruled(differences)
            self._set_points.claim(target)
            self._sensors.poll()
            if listener.observe:
                listener.observe(applied | self._sensors.new_values())
                self._sensors.require_working(needed)
                if not listener.has_ended():
                    raise NotYet("the trend has too few samples")
                return Measurement(applied, {}, {})
            if listener.excesses and (latest := listener.excesses(applied, self._sensors.new_values())):
                excesses.append(latest)
                if limits := crossed(before, excesses):
                    return self._measurement(applied, self._sensors.moving_outputs(RECENT), limits)
            if not is_full:
                raise NotYet("the window is not full")
            return self._measurement(applied, self._sensors.steady_outputs(needed, is_last_chance))

        try:
            measured = until(sample, settings, deadline)
        except TrialFailed as failure:
            if not isinstance(failure.__cause__, NotSteady):
                raise
            is_to_blame = self._has_rested and self._sensors.have_disturbances_rested()
            remedy = "if the plant never rests, give [timing] settling in place of window"
            raise (TrialFailed if is_to_blame else NeverSteady)(f"{failure} ({remedy})") from None
        self._has_rested |= not measured.crossed
        return measured

    def _measurement(
        self, applied: Values, states: Mapping[str, SteadyState], limits: Iterable[str] = ()
    ) -> Measurement:
        outputs = {name: states[name].mean if name in states else None for name in self._settings.outputs}
        noise = {name: state.noise for name, state in states.items()}
        return Measurement(applied, outputs, noise, self._sensors.mean_disturbances(), tuple(limits))

    def _listen_in_passing(self) -> None:
        """Give the listener a sample while the plant is on a ramp, or is waited for. One that fails is left out."""
        if self._listener.observe:
            with suppress(NotYet, *OUTAGES):
                applied = self._set_points.read()
                self._sensors.poll()
                self._listener.observe(applied | self._sensors.new_values())


def _require_names(kind: str, given: Iterable[str], tags: Mapping[str, object]) -> None:
    names = list(given)
    if names and not tags:
        raise ValueError(f"The model has the {kind} {', '.join(names)}. Give each a table [{kind}.NAME].")
    if set(names) != set(tags):
        raise ValueError(
            f"The configured {kind} are {', '.join(tags)}, not {', '.join(names) or 'none'}. Use the model's names."
        )
