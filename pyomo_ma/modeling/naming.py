"""The plant's own names: read them from the declaration, and read the values that a user gives by them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from pyomo_ma.labels import Label, Labels
from pyomo_ma.modeling import declaration as read
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.validation import listing, read_values

if TYPE_CHECKING:
    import pandas as pd

NAMED_OPTIONS = ("inputs", "outputs", "disturbances", "uncertain")


def named_entries(block: Any, spec: Mapping[Any, Any], option: str) -> dict[str, Any]:
    """Return the dict that was given for an option, with one component in each entry.

    An entry with several members gets one name for each, such as "duty[1]" and "duty[2]".

    Args:
        block: The model or sub-block in which names are looked up.
        spec: `{name: any spelling}`.
        option: One of the `NAMED_OPTIONS`. An output's entry is a component, and any other `(component, low, high)`.
    """
    entries: dict[str, Any] = {}
    for name, value in spec.items():
        if not isinstance(name, str):
            raise ValueError(f"{option}: a dict is {{your name: component}}, so {name!s} cannot be a key.")
        if isinstance(value, (tuple, list)) and value and all(isinstance(end, Real) for end in value):
            raise ValueError(f"{option}: give {name} as (component, low, high), not a dict of its bounds.")
        if option == "outputs":
            members = found = read.measured(block, respelled(block, {}, value))
        else:
            found = [(item.component, item.low, item.high) for item in read.read_ranged(block, value, option)]
            members = [component for component, _, _ in found]
        names = [name] if len(members) == 1 else [f"{name}[{index}]" for index in _differences(members)]
        if twice := [name for name in names if name in entries]:
            raise ValueError(f"{option}: the name {listing(twice)} is given twice. Choose another.")
        entries |= dict(zip(names, found))
    return entries


def _require_usable(name: str, option: str) -> None:
    """Raise a ValueError for a name that could not be typed in a command, or told from its neighbours in a list."""
    if not (name and name == name.strip() and name.isprintable()) or "=" in name or ", " in name:
        raise ValueError(
            f'{option}: {name!r} cannot be a name. Choose one without "=", ", " and blanks at its ends.'
        )


def _differences(members: Sequence[Any]) -> list[str]:
    """Return the part of each component's name that is left without the beginning and the end that all share."""
    words = [re.findall(r"-?\d+\.\d+|[^][,.]+", member.name) for member in members]
    for end in (0, -1):
        while min(map(len, words), default=0) > 1 and len({each[end] for each in words}) == 1:
            for each in words:
                del each[end]
    return [",".join(each) for each in words]


def entries(spec: Any) -> Any:
    """Return the value of one of the `NAMED_OPTIONS` without its names."""
    return list(spec.values()) if isinstance(spec, Mapping) else spec


def declared_names(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the component for each name in the options, whose dicts are as `named_entries` returns them."""
    found: dict[str, Any] = {}
    for option in NAMED_OPTIONS:
        for name, entry in options[option].items() if isinstance(options.get(option), Mapping) else ():
            if name in found:
                raise ValueError(f"{option}: the name {name} is already in use. Choose another.")
            found[name] = entry if option == "outputs" else entry[0]
            if name != found[name].name:
                _require_usable(name, option)
    return found


def names_in(block: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `declared_names` of some options that are still as a user has given them."""
    dicts = {option: options[option] for option in NAMED_OPTIONS if isinstance(options.get(option), Mapping)}
    return declared_names({option: named_entries(block, spec, option) for option, spec in dicts.items()})


def with_names(block: Any, names: Mapping[str, Any], outputs: Any) -> Any:
    """Return a value of `outputs` in which each component that has one of these `names` keeps it."""
    if not names or outputs is None or isinstance(outputs, Mapping):
        return outputs
    name_of = {component.name: name for name, component in names.items()}
    found = read.measured(block, respelled(block, names, outputs))
    return {name_of.get(data.name, data.name): data for data in found}


def local_names(functions: Sequence[Any]) -> dict[str, Any]:
    """Return these constraints and objectives by their names within their own blocks, where those are unique."""
    names = [function.getname(fully_qualified=False) for function in functions]
    counts = Counter(names)
    return {name: function for name, function in zip(names, functions) if counts[name] == 1}


def respelled(block: Any, names: Mapping[str, Any], spec: Any) -> Any:
    """Return a spelling in which the user's own `names` are replaced by their components.

    Lists and tuples are searched, and a dict becomes a list of pairs with its keys replaced. An inequality or the
    objective may also be spelled without the name of its block.
    """
    if isinstance(spec, Mapping):
        return [(respelled(block, names, key), value) for key, value in spec.items()]
    if isinstance(spec, (list, tuple, set, frozenset)):
        items = [respelled(block, names, item) for item in read.in_order(spec)]
        return tuple(items) if isinstance(spec, tuple) else items
    if not isinstance(spec, str):
        return spec
    if members := [component for name, component in names.items() if _is_or_holds(spec, name)]:
        return names.get(spec, members)
    if read.lookup(block, spec) is None:
        # The transformation has deactivated the user's own, and its block has their counterparts.
        functions = block.component_data_objects((pyo.Constraint, pyo.Objective))
        own = (each for each in functions if each.parent_block().local_name != "ma")
        return local_names([each for each in own if not getattr(each, "equality", False)]).get(spec, spec)
    return spec


def _is_or_holds(spelling: str, name: str) -> bool:
    """Return whether a spelling is this name, or that of the entry of which it is a member."""
    return name == spelling or name.startswith(f"{spelling}[")


def spelling_of(key: Any) -> Any:
    """Return the name of a component or a slice that is the key of a user's dict. Any other key stays as it is."""
    return (
        str(pyo.ComponentUID(key)) if isinstance(key, IndexedComponent_slice) else getattr(key, "name", key)
    )


@dataclass(frozen=True)
class Named:
    """Some quantities of a model, such as its inputs, as the user gives and gets them.

    Attributes:
        block: The model or sub-block in which other spellings are looked up.
        model_names: The model's name of each.
        labels: The label of each.
    """

    block: Any
    model_names: Sequence[str]
    labels: Sequence[Label]

    @staticmethod
    def of(block: Any, labels: Labels, model_names: Sequence[str]) -> Named:
        """Return the quantities of these names."""
        return Named(block, model_names, [labels[name] for name in model_names])

    @property
    def keys(self) -> list[str]:
        """The user's name of each."""
        return [label.key for label in self.labels]

    @property
    def changes(self) -> Named:
        """The same quantities, for differences and standard deviations of them."""
        return Named(self.block, self.model_names, [label.of_changes for label in self.labels])

    def shown(self, values: Sequence[float] | Array) -> dict[str, float]:
        """Return the model's values, in order, as `{user's name: value in the user's unit}`."""
        return {label.key: label.shown(float(value)) for label, value in zip(self.labels, values)}

    def in_model(self, values: Array) -> Array:
        """Return values in the user's units in the model's. The last axis runs over the quantities."""
        converted = np.array(values, dtype=float)
        for j, label in enumerate(self.labels):
            if label.converts:
                cells = converted[..., j]
                cells[...] = np.reshape(
                    [label.in_model(cell) for cell in cells.ravel().tolist()], cells.shape
                )
        return converted

    def meant_by(self, spelling: Any) -> list[str]:
        """Return the user's names of those quantities that a spelling stands for. It is empty if there are none."""
        keys = self.keys
        if spelling in keys:
            return [spelling]
        if not isinstance(spelling, (str, pyo.ComponentUID)):
            return []
        if members := [label.key for label in self.labels if _is_or_holds(str(spelling), label.name)]:
            return members
        try:
            found = {
                data.name for data in read.components(self.block, respelled(self.block, {}, spelling), "")
            }
        except ValueError:
            return []
        return [key for name, key in zip(self.model_names, keys) if name in found]

    def model_name(self, spelling: str) -> str:
        """Return the model's name for a spelling of one of these quantities. Any other text stays as it is."""
        meant = self.meant_by(spelling)
        return self.model_names[self.keys.index(meant[0])] if len(meant) == 1 else spelling

    def keyed(self, what: str, given: Any, may_share: bool = False) -> Any:
        """Return a user's dict keyed by the user's names, whichever spellings it has. Unknown keys stay as they are.

        A spelling may stand for several quantities only if they `may_share` a value. `what` begins a message.
        """
        if not hasattr(given, "items"):
            return given
        values: dict[Any, Any] = {}
        keys = set(self.keys)
        for key, value in given.items():
            spelling = spelling_of(key)
            meant = [spelling] if spelling in keys else self.meant_by(spelling) or [spelling]
            if len(meant) > 1 and not may_share:
                raise ValueError(
                    f"{what}: {spelling} stands for {listing(meant)}. Give a value for each; nothing has changed."
                )
            if twice := [key for key in meant if key in values]:
                raise ValueError(f"{what}: {listing(twice)} is given twice. Keep one; nothing has changed.")
            values |= dict.fromkeys(meant, value)
        return values

    def read(
        self,
        what: str,
        given: Any,
        defaults: Sequence[float] | None = None,
        *,
        optional: bool = False,
        may_share: bool = False,
    ) -> Array:
        """Return a user's `{name: value}` as an array in the model's units. `read_values` explains the arguments.

        The `defaults` are in the model's units. A value that is given as its default is shown has exactly that value.
        """
        shown = None if defaults is None else list(self.shown(defaults).values())
        values = read_values(what, self.keyed(what, given, may_share), self.keys, shown, optional=optional)
        converted = self.in_model(values)
        return converted if defaults is None else np.where(values == shown, defaults, converted)

    def in_table(self, table: Any) -> pd.DataFrame:
        """Return a user's table with the user's names in place of any other spellings of these quantities.

        Raises ValueError for a campaign's history that has one of them in another unit.
        """
        import pandas as pd

        about = getattr(table, "attrs", {})
        table = pd.DataFrame(table)
        lacking = set(self.keys).difference(table.columns)
        meanings = {heading: self.meant_by(heading) for heading in (table.columns if lacking else ())}
        headings = {
            keys[0]: heading for heading, keys in meanings.items() if len(keys) == 1 and keys[0] in lacking
        }
        for label in self.labels if about.keys() >= {"units", "sense"} else ():
            unit = about["units"].get(headings.get(label.key, label.key), "")
            if unit != label.unit and (label.converts or (unit and label.unit)):
                raise ValueError(
                    f"This history has {label.name} in {unit or 'the unit of the model'}, and not in {label.unit}. "
                    "Convert it and clear the table's `attrs`, or add it to the store before you declare other units."
                )
        return (
            table.rename(columns={heading: key for key, heading in headings.items()}) if headings else table
        )
