"""Word the warnings about the parts of the cost and the limits that the measurements do not correct.

structure.py defines the terms unreached and inferred. problem/stakes.py finds out which limits are worth a warning.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from pyomo_ma.labels import Labels
from pyomo_ma.modeling.structure import Structure, is_sign_or_fraction
from pyomo_ma.validation import listing

# A flowsheet may have hundreds of uncorrected limits, so these two keep the warnings short enough to be read.
MOST_OWN_MESSAGES = 3  # limits of one kind that get a message each. The last of those names the others
MOST_NAMED = 3  # components in one list within a message


@dataclass(frozen=True)
class Stake:
    """One side of an unreached or inferred limit that may come near its bound. All numbers are in its own units.

    Attributes:
        name: The name of the inequality or the bounded Var.
        sign: It is -1 for a lower bound and 1 for an upper.
        bound: The value of the bound.
        value: The model's value of the limited quantity, or None if the model could not be solved.
        move: How far the inputs and disturbances can move it toward the bound, within their ranges.
    """

    name: str
    sign: int
    bound: float
    value: float | None = None
    move: float = 0.0


def is_doubtful(structure: Structure, name: str, sign: int, bound: float) -> bool:
    """Return whether a side of a limit is unreached or inferred, and is more than the sign of an inferred Var."""
    if name in structure.soft_bounds and is_sign_or_fraction(sign, bound):
        return False
    return name in structure.unreached or name in structure.inferred


def reach_warnings(block: Any, stakes: Sequence[Stake]) -> list[str]:
    """Return the warnings for the model of an `ma` block, with the most important first.

    The limits that nothing corrects come first, then those that are estimated, then those that are inferred, and
    the cost comes last. Inequalities come before bounds, most of which a property package has set, and not the user.

    Args:
        block: The block.
        stakes: The sides of the limits that are worth a warning, the nearest to its bound first.
    """
    structure, labels = block.declaration.structure, block.declaration.labels
    inequalities = {limit.name for limit in structure.limits if limit.ctype is pyo.Constraint}
    nearest_side: dict[str, Stake] = {}
    for stake in sorted(stakes, key=lambda stake: stake.name not in inequalities):
        nearest_side.setdefault(stake.name, stake)
    kinds: dict[Callable[[Structure, Labels, Stake], str], list[Stake]] = {
        _unreached: [],
        _estimated: [],
        _inferred: [],
    }
    for name, stake in nearest_side.items():
        if name in structure.unreached:
            kinds[_estimated if name in structure.estimated_through else _unreached].append(stake)
        else:
            kinds[_inferred].append(stake)

    messages = [_only_shared(structure, labels)] if structure.shared_constants else []
    for word, group in kinds.items():
        messages += [word(structure, labels, stake) for stake in group[:MOST_OWN_MESSAGES]]
        if others := [stake.name for stake in group[MOST_OWN_MESSAGES:]]:
            messages[-1] += f" The same holds for {_listed(labels, others)}."
    if structure.objective.name in structure.unreached:
        messages.append(_cost(structure, labels))
    return messages


def _listed(labels: Labels, quantities: Sequence[Any]) -> str:
    return listing(labels.names(quantities), MOST_NAMED)


def _numbers(labels: Labels, stake: Stake) -> str:
    """Return a sentence that says how near a limit can come to its bound."""
    label = labels[stake.name]
    bound = f"{'upper' if stake.sign > 0 else 'lower'} bound of {label.text(stake.bound)}"
    if stake.value is None:
        return f"The model could not be solved to tell how near it comes to its {bound}."
    direction = "raise" if stake.sign > 0 else "lower"
    return (
        f"The model has it at {label.text(stake.value, 4)}, and the inputs can {direction} it by about "
        f"{label.of_changes.text(stake.move, 3)}, against its {bound}."
    )


def _depends(structure: Structure, labels: Labels, name: str) -> str:
    """Return the clause that says what is unreached in the cost or a limit."""
    unreached = _listed(labels, structure.unreached[name])
    return f"{labels[name].name} depends on {unreached}, which no measured output reaches"


def _unreached(structure: Structure, labels: Labels, stake: Stake) -> str:
    return (
        f"{_depends(structure, labels, stake.name)}. {_numbers(labels, stake)} The plant may break the limit "
        "unnoticed. Measure it, or declare in `uncertain` the doubtful parameter that moves both it and an output."
    )


def _estimated(structure: Structure, labels: Labels, stake: Stake) -> str:
    return (
        f"{labels[stake.name].name} is not measured, and is only estimated through the uncertain "
        f"{_listed(labels, structure.estimated_through[stake.name])}. {_numbers(labels, stake)} The default scheme "
        "keeps it by that estimate, with a back-off. Measure it if the model may be wrong in other ways too."
    )


def _inferred(structure: Structure, labels: Labels, stake: Stake) -> str:
    return (
        f"{labels[stake.name].name}: not measured, but inferred from "
        f"{_listed(labels, structure.reached_by[stake.name])} through the model's own equations. "
        f"{_numbers(labels, stake)} If those equations are wrong, the campaign will misjudge the limit. Unless they "
        "are exact, measure it or declare their doubtful parameter in `uncertain`."
    )


def _cost(structure: Structure, labels: Labels) -> str:
    name = structure.objective.name
    if name in structure.estimated_through:
        parameters = _listed(labels, structure.estimated_through[name])
        return (
            f"{_depends(structure, labels, name)}: the default scheme only estimates it through the uncertain "
            f"{parameters}. Measure it if the model may be wrong in other ways too."
        )
    return (
        f"{_depends(structure, labels, name)}. Unless the model has it exactly, as with the price of a set point, "
        "measure it, write it in terms of the inputs and outputs, or declare the doubtful parameter in `uncertain`."
    )


def _only_shared(structure: Structure, labels: Labels) -> str:
    return (
        f"The outputs {_listed(labels, structure.outputs)} bear on the objective and the limits only through "
        f"{_listed(labels, structure.shared_constants)}. Declare in `uncertain` whichever may be wrong, so that "
        "the default scheme estimates it, or measure what the objective and the limits use."
    )
