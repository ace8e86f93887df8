"""Warnings about what the measurements do not correct, with the limits first."""

from __future__ import annotations

import pyomo.environ as pyo

from pyomo_ma.modeling.structure import Structure
from pyomo_ma.validation import listing

ONE_BY_ONE = 3  # inequalities that get a message of their own. Any more share one with the bounds


def reach_warnings(structure: Structure) -> list[str]:
    """Inequalities come before bounds, most of which a property package has set, and the cost comes last."""
    cost = structure.objective.name
    inequalities = {limit.name for limit in structure.limits if limit.ctype is pyo.Constraint}
    limits = [name for name in structure.unreached if name != cost]
    alone = [name for name in limits if name in inequalities][:ONE_BY_ONE]
    groups = [[name] for name in alone]
    if others := [name for name in limits if name not in alone]:
        groups.append(others)
    messages = [_unreached(structure, names, "The plant may break the limit unnoticed. ") for names in groups]
    if structure.inferred:
        sources = dict.fromkeys(
            output for name in structure.inferred for output in structure.reached_by[name]
        )
        messages.append(
            f"{listing(structure.inferred)}: not measured, but inferred from {listing(sources, 3)} through the "
            "model's own equations. If those are wrong, the campaign will misjudge the limit. Measure what it "
            "limits, unless the equations are exact, as a balance or a change of units is."
        )
    if cost in structure.unreached:
        messages.append(_unreached(structure, [cost], ""))
    return messages


def _unreached(structure: Structure, names: list[str], consequence: str) -> str:
    terms = dict.fromkeys(term for name in names for term in structure.unreached[name])
    verb = "depends" if len(names) == 1 else "depend"
    return (
        f"{listing(names, 3)} {verb} on {listing(terms)}, which no measured output reaches: it will stay at the "
        f"model's value. {consequence}Unless the model has it exactly, as with the price of a set point, measure it "
        "or write it in terms of the inputs and outputs."
    )
