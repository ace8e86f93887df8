"""Search the graphs that equations and their unknowns form."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_ma.modeling.equations import incidence_matrix


def closure(seeds: Iterable[Any], neighbours: Callable[[Any], Iterable[Any]]) -> set[Any]:
    """Return the seeds, and all nodes of a directed graph that can be reached from them.

    Args:
        seeds: The hashable nodes to start from.
        neighbours: A function that returns the nodes that one node leads to. It is called once for each node found.
    """
    found = set(seeds)
    stack = list(found)
    while stack:
        for node in neighbours(stack.pop()):
            if node not in found:
                found.add(node)
                stack.append(node)
    return found


def determined_unknowns(equations: Sequence[Sequence[Any]]) -> set[Any]:
    """Return the unknowns that a system of equations determines, judged by its structure alone.

    These are the unknowns outside the underdetermined part of the Dulmage-Mendelsohn partition. That part consists
    of the unknowns that a maximum matching leaves unmatched, and all that alternating paths reach from them.

    Args:
        equations: For each equation, the unknowns in it. They may be any hashable values that can be sorted.
    """
    if not equations:
        return set()
    unknowns = sorted({unknown for equation in equations for unknown in equation})
    column_of = {unknown: j for j, unknown in enumerate(unknowns)}
    rows = [sorted({column_of[unknown] for unknown in equation}) for equation in equations]
    graph = incidence_matrix(rows, len(unknowns))
    matched_columns = maximum_bipartite_matching(graph, perm_type="column").tolist()

    # An alternating path goes from an unknown, through an equation that holds it, to that equation's match.
    next_columns = defaultdict(list)
    for row, matched in zip(rows, matched_columns):
        for j in row:
            next_columns[j].append(matched)
    unmatched = set(range(len(unknowns))) - set(matched_columns)
    underdetermined = closure(unmatched, lambda j: next_columns[j])
    return {unknown for j, unknown in enumerate(unknowns) if j not in underdetermined}
