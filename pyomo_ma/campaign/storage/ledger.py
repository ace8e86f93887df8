"""A campaign as plain data: a header, and events that are only ever appended.

Events, by their "type":
    asked: A trial, with its inputs, its status, the scheme's state after proposing it, and its diagnostics.
    told: Measurements, with the inputs applied and what the model made of them. Past runs are told unasked.
    amended: A told event again, with values that it lacked.
    failed: A trial that gave no measurements, with the reason.
    withdrawn: It takes back a trial's result.
    constants: The model's Params and fixed Vars as the runs had them, unless a run says otherwise.

Fields that several types have:
    time: When the event was recorded.
    at: The time that the user gave: a number, or a date in ISO form.
    disturbances: The values of the disturbances, and of the undeclared conditions, by name.
    on_model: The values that the Pyomo model had for them, which shows later whether it has been set since.
    far: The outputs whose values looked like gross errors.
    parameters: In an asked event, the [estimate, std] of each parameter by name, and in a told event the estimates
        that its unmeasured limits were valued with.
    biases: The [estimate, std] of each meter's bias at an ask, by name.
    measured_values: The cost and limits as they were measured, where the event's "values" allow for a meter's bias.
    bounds: The limits' bounds during a run, in the order of its values.
    limit_noise: The standard deviation of each of those values, where the noise is known.
    waived: The (name, sign) of the bounds that the first run has shown to be no limits of the plant.
    wild: It marks an imported run that has a wild disturbance, and so is not learned from.
    strict: The `overshoot` of each strict limit at an ask, and the version of the results that it was checked with.
    check: The memory of the estimate by which the strict limits were checked, under another scheme than the default.
    batches: The run's part of an observed trend, as `Batch` describes it. An amendment has them only if they changed.
    estimated: It marks outputs that were estimated from that trend: "so far", or "finally" once they have matured.
    duration: For how long a run was observed, in hours if its time is a date.
    ended: Why a trial that was observed has ended.
    alarm: It marks a trial that was ended because the plant was heading over a limit.
    lags: The `Lags` of each output by name, as they were learned when this run ended.
    since: When the stretch of a trend began that an imported run was averaged from.
    limits: The names of the entries of an event's values, where they are not the header's limits in their order.

All names and values are the model's. The `Ledger` gives some in the user's terms, and `shown` gives them all so.

An asked event that "replaces" a pending trial starts from the state that this trial did. A trial that is asked for
again at another time replaces itself, and keeps the time for which it was proposed in "proposed_at".
"""

from __future__ import annotations

import copy
import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

from pyomo_ma.campaign.explanation import broken_limits, explain
from pyomo_ma.campaign.storage.shown import shown_event, shown_header, shown_summary
from pyomo_ma.campaign.trial import Trial, explained
from pyomo_ma.labels import Label, Labels

Event = dict[str, Any]


def to_json(data: Any) -> str:
    """Return compact JSON, with arrays as lists. Raises ValueError for anything else that JSON cannot hold."""

    def plain(value: Any) -> Any:
        if hasattr(value, "tolist"):
            return value.tolist()
        raise ValueError(
            f"A scheme's state and notes must be numbers, text, lists, dicts or arrays, not {value!r}."
        )

    return json.dumps(data, default=plain, separators=(",", ":"))


class Ledger:
    """The events of a campaign, and what follows from them without a model.

    Attributes:
        header: The problem's names, bounds and sense, and the campaign's arguments.
        cached_summary: What the campaign last concluded with the model at hand, for readers without one.
        trend: It is empty unless the campaign has a "settling" time. "is_dated" says whether its samples have dates,
            "like" is the time of one of them, and "open" has the batches that belong to no run yet. "stray" is the time
            of the last sample that was passed over for lying far ahead of all others.
        batches: The trend of each run that has one, in the order of their times.
        lags: The latest lags of each output, by name.
        events: All events, in order.
        asked: The latest asked event of each trial.
        results: The told, amended and failed events that stand, by trial.
        withdrawn: The withdrawn result of each trial that has not been told again.
        constants: The latest event of that type, if any.
        next_trial: The number that the next trial gets.
        pending_id: The number of the trial that waits for its result, if there is one.
        version: How many events have changed a result.
        versions: For each trial, the `version` just after its result last changed.
        withdrawals: For each trial whose result was ever withdrawn, the `version` just after the last time.
        time_kind: The type of the times that stand: float for numbers, str for dates, or None if there are none.
    """

    def __init__(
        self,
        header: dict[str, Any],
        events: Iterable[Event] = (),
        cached_summary: dict[str, Any] | None = None,
        trend: dict[str, Any] | None = None,
    ) -> None:
        self.header = header
        self.trend = trend or {}
        self.batches: dict[int, list[Any]] = {}
        self.lags: dict[str, Any] = {}
        self.cached_summary = cached_summary or {}
        self._labels: tuple[Any, Labels] = None, Labels()  # with the data that they were made from
        self.events: list[Event] = []
        self.asked: dict[int, Event] = {}
        self.results: dict[int, Event] = {}
        self.withdrawn: dict[int, Event] = {}
        self.constants: Event | None = None
        self.next_trial = 1
        self.pending_id: int | None = None
        self.version = 0
        self.versions: dict[int, int] = {}
        self.withdrawals: dict[int, int] = {}
        self.time_kind: type | None = None
        self._current: int | None = None  # the trial whose scheme state holds
        self._preceding: dict[int, int | None] = {}  # the one whose state each trial was proposed from
        self._proposed_after: dict[int, int] = {}  # the `version` at which each trial was proposed
        self._asked_after: dict[int, int] = {}  # the one at which it was last asked for
        for event in events:
            self.add(event)

    def add(self, event: Event) -> None:
        """Append an event, and bring all that follows from the events up to date."""
        self.events.append(event)
        if event["type"] == "constants":
            self.constants = event
            return
        trial = event["trial"]
        self.next_trial = max(self.next_trial, trial + 1)
        if "at" in event:
            self.time_kind = type(event["at"])
        if event["type"] == "asked":
            self.asked[trial] = event
            self._preceding[trial] = self._preceding.get(event.get("replaces", 0), self._current)
            self._proposed_after.setdefault(trial, self.version)
            self._asked_after[trial] = self.version
            self.pending_id = self._current = trial
            return
        self.version += 1
        self.versions[trial] = self.version
        if event["type"] == "withdrawn":
            self._withdraw(trial)
            return
        self.results[trial] = event
        if "batches" in event:
            self.batches[trial] = event["batches"]
        self.lags |= event.get("lags", {})
        self.withdrawn.pop(trial, None)
        if self.pending_id == trial:
            self.pending_id = None

    def _withdraw(self, trial: int) -> None:
        self.withdrawn[trial] = self.results.pop(trial)
        self.withdrawals[trial] = self.version
        # A pending trial may rest on the wrong measurement, so it is dropped. It can still be told.
        self._current = max((k for k in [*self.results, trial] if k in self.asked), default=None)
        # One that has its place in a trend cannot be run again under the same number.
        self.pending_id = trial if trial == self._current and trial not in self.batches else None
        self.time_kind = self.told_time_kind

    @property
    def told_time_kind(self) -> type | None:
        """The `time_kind` of the results alone. A pending trial's time can still be replaced by one of another kind."""
        results = reversed(self.results.values()) if self.time_kind else ()
        return next((type(event["at"]) for event in results if "at" in event), None)

    @property
    def next_time_kind(self) -> type | None:
        """The type that a result's time must have: that which goes with the settling time, or else `time_kind`."""
        return (str if self.trend["is_dated"] else float) if self.trend else self.time_kind

    @property
    def first_told(self) -> Event:
        """The result with measurements that has stood longest. It is empty if there is none."""
        return next((event for event in self.results.values() if "outputs" in event), {})

    def is_just_withdrawn(self, trial: int) -> bool:
        """Return whether a trial's result has been withdrawn, and it has been neither told nor asked for since."""
        return trial in self.withdrawn and self.withdrawals[trial] > self._asked_after.get(trial, 0)

    def with_summary(self, conclusions: dict[str, Any]) -> Ledger:
        """Return a view for reading, in which these entries of the `cached_summary` are replaced."""
        view = copy.copy(self)
        view.cached_summary = self.cached_summary | json.loads(to_json(conclusions))
        return view

    def kind(self, trial: int) -> str:
        """Return "operate" or "probe" for a trial that was asked, and "past" for an imported run."""
        return self.asked[trial]["kind"] if trial in self.asked else "past"

    def unexplained_trial(self, number: int) -> Trial:
        """Return a trial that was asked. It equals that of `trial`, but lacks the explanation, which takes time."""
        return Trial(number, self.kind(number), self.named(self.asked[number]["inputs"]))

    def trial(self, number: int) -> Trial:
        """Return a trial that was asked, with its explanation."""
        asked = self.asked[number]
        run_before = asked.get("grounds", {}).get("after", 0)
        broken = [limit["text"] for limit in self.broken(run_before)]
        return explained(self.unexplained_trial(number), explain(*self._in_words(asked), broken))

    def _in_words(self, event: Event) -> tuple[dict[str, Any], dict[str, str], Event]:
        """Return the header, the units and an event in the names and units that text has."""
        labels = self.labels.keyed_by_names()
        if labels.are_plain:
            return self.header, labels.units, event
        return shown_header(labels, self.header), labels.units, shown_event(labels, self.header, event)

    def shown(self, for_people: bool = False) -> Ledger:
        """Return a ledger for reading, in the user's names and units. Its trend is still in the model's.

        If it is only `for_people`, the limits and the objective have the short names that text has.
        """
        labels = self.labels.keyed_by_names() if for_people else self.labels
        if labels.are_plain:
            return self
        events = (shown_event(labels, self.header, event) for event in self.events)
        summary = shown_summary(labels, self.header, self.cached_summary)
        return Ledger(shown_header(labels, self.header), events, summary, self.trend)

    @property
    def pending(self) -> Trial | None:
        """The trial that waits for its result, if there is one."""
        return None if self.pending_id is None else self.trial(self.pending_id)

    @property
    def pending_time(self) -> float | str | None:
        """The time at which the pending trial was last asked for, unless a withdrawal or an import has overtaken it."""
        pending = self.pending_id
        if pending is None or self.is_just_withdrawn(pending):
            return None
        imports = range(pending + 1, self.next_trial)
        is_overtaken = any(self.versions.get(k, 0) > self._asked_after[pending] for k in imports)
        return None if is_overtaken else self.asked[pending].get("at")

    @property
    def labels(self) -> Labels:
        """The user's names and units, as they were declared when the campaign was last opened."""
        if "labels" not in self.cached_summary:  # format 2 has the model's units alone
            units = self.cached_summary.get("units", {})
            return Labels({name: Label(name, name, unit) for name, unit in units.items()})
        if self._labels[0] is not self.cached_summary["labels"]:
            self._labels = self.cached_summary["labels"], Labels.from_data(self.cached_summary["labels"])
        return self._labels[1]

    @property
    def units(self) -> dict[str, str]:
        """The user's units as text, by the user's name of each quantity that has some."""
        return self.labels.units

    def broken(self, trial: int) -> list[dict[str, Any]]:
        """Return the limits that a run was measured to exceed, as `broken_limits` describes them."""
        told = self.results.get(trial, {})
        return [] if told.get("feasible", True) else broken_limits(*self._in_words(told))

    def named(self, inputs: Sequence[float]) -> dict[str, float]:
        """Return set points as `{input name: value}`, in the user's names and units."""
        return self.labels.shown(dict(zip(self.header["inputs"], map(float, inputs))))

    @property
    def current(self) -> Event:
        """The asked event whose scheme state and verdicts on runs hold. It is empty before the first."""
        return self._as_it_holds(self._current)

    def preceding(self, trial: int) -> Event:
        """Return what was `current` when this trial was proposed."""
        return self._as_it_holds(self._preceding[trial])

    def _as_it_holds(self, trial: int | None) -> Event:
        """Return an asked event in format 2, without its verdicts on results that have been withdrawn since."""
        if trial is None:
            return {}
        event = self.asked[trial]
        if "set_aside" not in event:  # format 1 kept these in the scheme's state
            state = state_of(event)
            names = ("basis", "null_space", "set_aside", "valid_from")
            moved = {name: state[f"ma.{name}"] for name in names if f"ma.{name}" in state}
            event = {"set_aside": [], "valid_from": 0, **event, **moved}
        seen = self._proposed_after[trial]
        return event | {"set_aside": [k for k in event["set_aside"] if self.withdrawals.get(k, 0) <= seen]}

    @property
    def trusted(self) -> set[int]:
        """The finished trials, less those that the scheme found wild or from before a change in the plant."""
        current = self.current
        valid_from = current.get("valid_from", 0)
        return {trial for trial in self.results if trial >= valid_from} - set(current.get("set_aside", ()))

    @property
    def dropped(self) -> list[int]:
        """The trials that were asked, have never had a result and are no longer pending."""
        return sorted(self.asked.keys() - {*self.results, *self.withdrawn, self.pending_id})

    def missing(self, trial: int) -> list[str]:
        """Return the user's names of the outputs that a told run lacks."""
        outputs = self.results[trial].get("outputs", ())
        return self.labels.names(
            name for name, value in zip(self.header["outputs"], outputs) if math.isnan(value)
        )


def state_of(asked: Event) -> dict[str, Any]:
    """Return a copy of the scheme's state after an asked event, or an empty state for an empty event."""
    return json.loads(asked.get("state", "{}"))
