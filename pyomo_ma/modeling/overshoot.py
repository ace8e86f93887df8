"""Read the option `overshoot`, which says how far beyond some limits a run may go."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyomo_ma.modeling import declaration as read
from pyomo_ma.modeling.structure import Structure
from pyomo_ma.validation import is_finite, listing

# The components that one entry of the option names, and the excess that it allows them.
Entry = tuple[list[Any], float]


def read_overshoot(block: Any, spec: Any) -> list[Entry]:
    """Return the option's entries, with each amount as a number in the unit in which its limits are shown.

    Args:
        block: The model or sub-block in which names are looked up.
        spec: None, `{limit: amount}`, or a list of `(limit, amount)`. A limit is an inequality or a bounded Var.
    """
    entries = []
    for target, amount in read.pairs_of(spec, "overshoot", "limit", "amount"):
        members = read.components(block, target, "overshoot")
        if not (is_finite(amount) and amount >= 0):
            raise ValueError(
                f"overshoot: the amount for {members[0].name} must be a plain number of 0 or more, in the limit's "
                f"units, and not {amount!r}."
            )
        entries.append((members, float(amount)))
    read.refuse_repeats([data for members, _ in entries for data in members], "overshoot")
    return entries


def require_limits(entries: Sequence[Entry], structure: Structure) -> None:
    """Raise a ValueError for an entry of which no member is a limit of the plant.

    The inputs' bounds and the constraints on the inputs alone may be named too, since every trial keeps them.
    """
    kept = {id(data) for data in [*structure.limits, *structure.inputs, *structure.input_constraints]}
    for members, _ in entries:
        if kept.isdisjoint(map(id, members)):
            raise ValueError(
                f"overshoot: {listing(members)} is not a limit of the plant. Name an active inequality, or a "
                f"measured Var that has a bound. The limits are: {listing(structure.limits) or 'none'}."
            )
