"""Word the warnings about the parts of the cost and the limits that the measurements do not correct.

structure.py defines the terms unreached and inferred.
"""

from __future__ import annotations

import pyomo.environ as pyo

from pyomo_ma.modeling.structure import Structure
from pyomo_ma.validation import listing

# A flowsheet may have hundreds of uncorrected limits, so these two keep the warnings short enough to be read.
MOST_OWN_MESSAGES = 3  # inequalities that get a message each. Any more share one with the bounds
# Limits that share a message about what is unreached, or outputs that a limit is inferred from.
MOST_NAMED = 3


def reach_warnings(structure: Structure) -> list[str]:
    """Return the warnings for a model of this structure, with the most important first.

    The limits that depend on something unreached come first, then the inferred limits, and the cost comes last.
    """
    cost_name = structure.objective.name
    messages = []
    for names in _unreached_limit_groups(structure):
        messages.append(_unreached_message(structure, names, "The plant may break the limit unnoticed. "))
    if structure.inferred:
        messages.append(_inferred_message(structure))
    if cost_name in structure.unreached:
        messages.append(_unreached_message(structure, [cost_name], consequence=""))
    return messages


def _unreached_limit_groups(structure: Structure) -> list[list[str]]:
    """Return the names of the limits that depend on something unreached, in one group for each message.

    Inequalities come before bounds, most of which a property package has set, and not the user.
    """
    limits = [name for name in structure.unreached if name != structure.objective.name]
    inequalities = {limit.name for limit in structure.limits if limit.ctype is pyo.Constraint}
    alone = [name for name in limits if name in inequalities][:MOST_OWN_MESSAGES]
    groups = [[name] for name in alone]
    if others := [name for name in limits if name not in alone]:
        groups.append(others)
    return groups


def _unreached_message(structure: Structure, names: list[str], consequence: str) -> str:
    """Return one warning for the functions of these names. `consequence` is empty, or a sentence and a space."""
    terms = dict.fromkeys(term for name in names for term in structure.unreached[name])
    verb = "depends" if len(names) == 1 else "depend"
    return (
        f"{listing(names, MOST_NAMED)} {verb} on {listing(terms)}, which no measured output reaches: it will stay "
        f"at the model's value. {consequence}Unless the model has it exactly, as with the price of a set point, "
        "measure it or write it in terms of the inputs and outputs."
    )


def _inferred_message(structure: Structure) -> str:
    """Return one warning for all inferred limits, which names the outputs that they are inferred from."""
    sources = dict.fromkeys(output for name in structure.inferred for output in structure.reached_by[name])
    return (
        f"{listing(structure.inferred)}: not measured, but inferred from {listing(sources, MOST_NAMED)} through "
        "the model's own equations. If those are wrong, the campaign will misjudge the limit. Measure what it "
        "limits, unless the equations are exact, as a balance or a change of units is."
    )
