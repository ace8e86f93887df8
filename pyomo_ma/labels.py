"""The names and units in which people give and get the model's quantities.

Everything inside the library, and in a store, has the model's own names and units. Labels are applied only where a
person gives or gets a value. So they change no trial, and can be added to a campaign at any time. This module needs
no model and no numerical library, so that a store can be read without them.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, field, replace
from functools import cache
from typing import Any

# Significant digits of a converted value. They remove the conversion's rounding, so that 60 bar is 6e6 Pa exactly.
MODEL_DIGITS = 15
SHOWN_DIGITS = 13  # fewer, so that a value which was given comes back as it was


@dataclass(frozen=True)
class Label:
    """How one quantity is shown: `shown value = factor * model's value + offset`.

    Attributes:
        key: Its name in tables and dicts.
        name: Its name in text. That is the key, except that a limit or the objective may drop its block's name.
        unit: The unit as text, which is empty if there is none.
        factor: It is positive.
        offset: It is zero except for temperature scales and gauge pressures.
    """

    key: str
    name: str
    unit: str = ""
    factor: float = 1.0
    offset: float = 0.0

    @property
    def converts(self) -> bool:
        """Whether the shown values differ from the model's."""
        return (self.factor, self.offset) != (1.0, 0.0)

    @property
    def of_changes(self) -> Label:
        """The label for differences, standard deviations and steps of this quantity, which have no offset."""
        return replace(self, offset=0.0) if self.offset else self

    def shown(self, value: float) -> float:
        """Return one of the model's values in the user's unit."""
        return _sum(self.factor * value, self.offset, SHOWN_DIGITS) if self.converts else value

    def in_model(self, value: float) -> float:
        """Return one of the user's values in the model's unit."""
        return _sum(value / self.factor, -self.offset / self.factor, MODEL_DIGITS) if self.converts else value

    def text(self, value: float, digits: int = 6) -> str:
        """Return one of the model's values for a message, in the user's unit."""
        return f"{self.shown(value):.{digits}g} {self.unit}".rstrip()


def _sum(first: float, second: float, digits: int) -> float:
    """Return the sum, rounded to so many significant digits of the larger term."""
    size = max(abs(first), abs(second))
    if not (math.isfinite(first) and size):
        return float(first + second)
    return round(float(first + second), digits - 1 - math.floor(math.log10(size))) + 0.0


@cache
def _unchanged(model_name: str) -> Label:
    """Return the label that changes nothing. It is kept, since each ask and tell needs dozens."""
    return Label(model_name, model_name)


@dataclass(frozen=True)
class Labels:
    """The `Label` of each quantity, by the model's name for it. Any other quantity is shown as the model has it."""

    entries: Mapping[str, Label] = field(default_factory=dict)

    def __getitem__(self, model_name: str) -> Label:
        return self.entries.get(model_name) or _unchanged(model_name)

    @property
    def are_plain(self) -> bool:
        """Whether every key and value is as the model has it."""
        return not (self.has_own_names or any(label.converts for label in self.entries.values()))

    @property
    def units(self) -> dict[str, str]:
        """The unit of each quantity that has one, by its key."""
        return {label.key: label.unit for label in self.entries.values() if label.unit}

    @property
    def has_own_names(self) -> bool:
        """Whether the user has given any quantity a name other than the model's."""
        return any(label.key != name for name, label in self.entries.items())

    def names(self, quantities: Iterable[Any]) -> list[str]:
        """Return the names in text for some components, or for the model's names of some."""
        return [self[getattr(quantity, "name", quantity)].name for quantity in quantities]

    def shown(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return `{model's name: model's value}` in the user's names and units."""
        return {self[name].key: self[name].shown(value) for name, value in values.items()}

    def renamed(self, listed: str) -> str:
        """Return a list such as "a, b (upper), c <= 3" with the names in text, and the bounds in the user's units."""
        items = []
        for item in listed.split(", "):
            parts = re.fullmatch(r"(.*?)(?:( \((?:lower|upper)\))|( [<>]= )(\S+))?", item, re.DOTALL)
            assert parts is not None
            label = self[parts[1]]
            ending = parts[3] + label.text(float(parts[4])) if parts[3] else parts[2] or ""
            items.append(label.name + ending)
        return ", ".join(items)

    def keyed_by_names(self) -> Labels:
        """Return the labels for tables that only people read, whose keys are the names in text."""
        short = {
            name: replace(label, key=label.name)
            for name, label in self.entries.items()
            if label.key != label.name
        }
        return Labels({**self.entries, **short}) if short else self

    def data(self) -> dict[str, list[Any]]:
        """Return the labels as JSON can hold them."""
        return {name: list(astuple(label)) for name, label in self.entries.items()}

    @staticmethod
    def from_data(data: Mapping[str, list[Any]]) -> Labels:
        """Return the labels whose `data` this is."""
        return Labels({name: Label(*fields) for name, fields in data.items()})
