"""Refuse the edits to a transformed model that the block cannot follow."""

from __future__ import annotations

from operator import attrgetter
from typing import Any

import pyomo.environ as pyo
from pyomo.gdp import Disjunction
from pyomo.network import Arc
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_ma.modeling.equations import active_by_id, incidence_matrix
from pyomo_ma.modeling.structure import Structure
from pyomo_ma.nlp.expressions import LeafReader, is_same
from pyomo_ma.nlp.pyomo_private import stored_domain
from pyomo_ma.validation import listing

# The types of component that change the optimization problem when one is added.
RESTRICTIONS = (pyo.Constraint, pyo.Objective, pyo.SOSConstraint, pyo.LogicalConstraint, Disjunction, Arc)


def refuse_edits(block: Any) -> None:
    """Raise a ValueError if the structure of the model has changed since its `ma` block was built.

    The block was written for the model as it was then, so such a change would silently bypass the corrections.
    Mutable Params, the values of fixed Vars and the inputs' bounds may change freely.
    """
    if block.parent_block() is None:
        raise ValueError(
            "The transformation has been reversed, or replaced for another campaign's scheme. Make a new Campaign, "
            "on a transformed model of its own."
        )
    inputs = block.declaration.structure.inputs
    if unbounded := [var for var in inputs if None in var.bounds or var.lb > var.ub]:
        raise ValueError(f"{listing(unbounded)}: an input needs bounds with low <= high. Correct them.")
    if fixed := [var for var in inputs if var.fixed]:
        raise ValueError(
            f"{listing(block.declaration.labels.names(fixed))}: fixed after the transformation. Unfix it. "
            "To hold an input for a while, give it equal bounds, as in var.bounds = (2, 2). The manual has this recipe "
            'under "Holding an input".'
        )
    for kind, components in _find_edits(block).items():
        if components:
            raise ValueError(
                f"{listing(components)}: {kind} after the transformation. Undo that, or reverse the "
                "transformation, make the change and apply it again. Mutable Params may change at any time."
            )


def _find_edits(block: Any) -> dict[str, list[Any]]:
    """Return the edited components for each kind of edit, keyed by the words that the message has for it.

    This runs over the whole model at every ask, which is why it prefers `map` and `filter` for the long lists.
    """
    declaration = block.declaration
    structure = declaration.structure
    model = block.parent_block()

    active_now = active_by_id(model, RESTRICTIONS, skipped=block)
    active_before = set(map(id, declaration.active))
    added = [component for key, component in active_now.items() if key not in active_before]
    removed = []
    if not active_now.keys() >= active_before:
        removed = [component for component in declaration.active if id(component) not in active_now]

    free = [*structure.inputs, *structure.states]
    # Most variables share a few domains, so it is enough to test one variable of each.
    domain_keys = map(id, map(stored_domain, free))
    one_per_domain = dict(zip(domain_keys, free)).values()

    # The block itself deactivates a limit of the active set while it holds it as an equality.
    limits_not_held = [limit for name, limit in block.limits.items() if name not in block.held]
    return {
        "fixed": list(filter(attrgetter("fixed"), free)),
        "unfixed": [var for var in structure.fixed if not var.fixed],
        "made integer": [var for var in one_per_domain if not var.is_continuous()],
        "deleted": [c for c in declaration.deactivated if c.model() is not model.model()],
        "deactivated": [c for c in [block, block.objective, *limits_not_held] if not c.active],
        "bounded": [var for var in structure.released if var.bounds != (None, None)],
        "deactivated or deleted": removed,
        "rewritten": _rewritten(block),
        "added or activated": _restricting(structure, added),
    }


def _rewritten(block: Any) -> list[Any]:
    """Return the components whose expression has been replaced, and the objective if its sense has changed."""
    declaration = block.declaration
    rewritten = [
        component
        for component, recorded in declaration.written
        if component.expr is not recorded and not is_same(component.expr, recorded)
    ]
    objective = declaration.structure.objective
    if objective.sense != block.objective.sense:
        rewritten.append(objective)
    return rewritten


def _restricting(structure: Structure, added: list[Any]) -> list[Any]:
    """Return those of the added components that change the optimization problem.

    An equality is harmless if it only defines a new Var. IDAES adds such equalities when a property is first read,
    as by `report()`. So we match the equalities with the new Vars in them, and return those left over. If anything
    other than an equality was added, all of `added` is returned.
    """
    if not added or not all(c.ctype is pyo.Constraint and c.equality for c in added):
        return added
    reader = LeafReader()
    old_variables = {id(var) for var in [*structure.inputs, *structure.states]}
    column_of: dict[int, int] = {}
    incidence = []
    for equality in added:
        variables = reader.read(equality.expr).variables
        new_variables = [key for key, var in variables.items() if not var.fixed and key not in old_variables]
        incidence.append([column_of.setdefault(key, len(column_of)) for key in new_variables])
    if not column_of:
        return added
    matched = maximum_bipartite_matching(incidence_matrix(incidence, len(column_of)), perm_type="column")
    return [equality for equality, column in zip(added, matched) if column < 0]
