"""Check that the inputs determine the model, and find which equation determines which variable."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.dae import ContinuousSet
from pyomo.gdp import Disjunction
from pyomo.network import Arc
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from pyomo_ma.modeling.declaration import is_inside
from pyomo_ma.nlp.expressions import LeafReader, Leaves
from pyomo_ma.nlp.pyomo_private import active_members, lacks_value
from pyomo_ma.validation import listing

# A message about degrees of freedom names more components than others do, since the fault may lie with any of them.
MOST_NAMED = 20


@dataclass
class Equations:
    """The equalities of a model whose inputs are set, as a square system with one equation for each state.

    Attributes:
        states: The free Vars in use, other than the inputs.
        equations: The equalities that hold a state, ordered so that `equations[i]` is matched with `states[i]`.
        incidence: For each equation, the numbers of the states that it holds.
        keys: For each equation, the `id` of every Var and mutable Param that it holds.
        on_inputs: The equalities that hold an input but no state.
        constant: The equalities that hold neither a state nor an input.
        leaves: Everything that occurs in any equality, or in the functions that were read with them.
    """

    states: list[Any]
    equations: list[Any]
    incidence: list[list[int]]
    keys: list[set[int]]
    on_inputs: list[Any]
    constant: list[Any]
    leaves: Leaves

    @cached_property
    def index(self) -> dict[int, int]:
        """The number of each state, by its `id`."""
        return {id(var): i for i, var in enumerate(self.states)}

    @cached_property
    def users(self) -> list[list[int]]:
        """For each state, the numbers of the equations that hold it."""
        users: list[list[int]] = [[] for _ in self.states]
        for i, row in enumerate(self.incidence):
            for j in row:
                users[j].append(i)
        return users

    def state_numbers(self, keys: Iterable[int]) -> list[int]:
        """Return the number of the state for each `id` in `keys`, leaving out those that are not states."""
        return [self.index[key] for key in keys if key in self.index]


def active(block: Any, ctype: Any) -> list[Any]:
    """Return the active components of type `ctype` in a block and its active sub-blocks.

    Each is returned once, however many References point to it.
    """
    found = block.component_data_objects(ctype, active=True, descend_into=True)
    return list({id(data): data for data in found}.values())


def active_by_id(block: Any, ctypes: tuple[Any, ...], skipped: Any = None) -> dict[int, Any]:
    """Return the active components of several types in a block and its active sub-blocks, keyed by `id`.

    This avoids Pyomo's iterator over the members, which is too slow to use at every plant run.

    Args:
        block: The model or sub-block to search.
        ctypes: Types of component that can be deactivated, such as Constraint and Objective.
        skipped: A sub-block whose own components are left out.
    """
    found: list[Any] = []
    for component in block.component_objects(ctypes, active=True):
        if component.parent_block() is not skipped:
            found += active_members(component)
    return dict(zip(map(id, found), found))


def refuse_unsupported(block: Any) -> None:
    """Raise a ValueError unless `block` is a concrete Pyomo model, or a block of one, in algebraic constraints.

    That excludes an undiscretized ContinuousSet, unexpanded Arcs, discrete choices and grey boxes.
    """
    if not isinstance(block, BlockData):
        raise ValueError("Give a model of pyomo.environ, or a single block of one.")
    if not block.parent_component().is_constructed():
        raise ValueError("The model is abstract. Call create_instance() first.")
    for domain in block.component_objects(ContinuousSet, descend_into=True):
        if not domain.get_discretization_info():
            raise ValueError(
                f"The ContinuousSet {domain.name} is not discretized. "
                'Apply TransformationFactory("dae.collocation") or "dae.finite_difference" first.'
            )
    if arcs := active(block, Arc):
        raise ValueError(
            f'{listing(arcs)}: expand the Arcs first, with TransformationFactory("network.expand_arcs").'
        )
    for ctype in (Disjunction, pyo.LogicalConstraint, pyo.SOSConstraint):
        if discrete := active(block, ctype):
            raise ValueError(
                f"{listing(discrete)}: discrete choices are not supported. Make them, and deactivate it."
            )
    if unread := _unread_components(block):
        raise ValueError(
            f"{listing(unread)}: a {unread[0].ctype.__name__} is not supported. Write it as ordinary Constraints, "
            "by hand or with its own transformation (gdp.fix_disjuncts, mpec.simple_nonlinear), or deactivate it."
        )


def _unread_components(block: Any) -> list[Any]:
    """Return the active components that may restrict the model but are not Constraints, such as Disjuncts."""
    understood = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck)
    unread = []
    for ctype in block.collect_ctypes(active=True):
        # What cannot be deactivated, such as a Var, Param or Set, states no relation.
        if ctype not in understood and issubclass(ctype, ActiveComponent):
            unread += active(block, ctype)
    return unread


def read_equations(block: Any, inputs: Sequence[Any], functions: Sequence[Any]) -> Equations:
    """Return the model's active equalities, with each state matched to an equation that determines it.

    The matching is structural. It cannot tell whether the equations are numerically independent.

    Args:
        block: The model or sub-block to read.
        inputs: The Vars or mutable Params that are set from outside.
        functions: Other expressions, such as the cost and the outputs, whose free Vars the equalities must
            determine too.

    Raises:
        ValueError: If the inputs leave too many or too few degrees of freedom, or if an expression holds
            something that a solver for smooth problems cannot take.
    """
    reader = LeafReader()
    input_keys = {id(var) for var in inputs}
    all_leaves = reader.read(*functions)
    states: list[Any] = []
    column_of: dict[int, int] = {}

    def number_states(leaves: Leaves) -> list[int]:
        """Return the numbers of the states among the leaves, and add those that are new to `states`."""
        free = [key for key, var in leaves.variables.items() if not var.fixed and key not in input_keys]
        for key in free:
            if key not in column_of:
                column_of[key] = len(states)
                states.append(leaves.variables[key])
        return [column_of[key] for key in free]

    equations = []
    incidence = []
    keys = []
    on_inputs = []
    constant = []
    for constraint in active(block, pyo.Constraint):
        if not constraint.equality:
            continue
        leaves = reader.read(constraint.expr)
        all_leaves.add(leaves)
        if columns := number_states(leaves):
            equations.append(constraint)
            incidence.append(columns)
            keys.append({*leaves.variables, *leaves.parameters})
        elif not input_keys.isdisjoint(leaves.variables | leaves.parameters):
            on_inputs.append(constraint)
        else:
            constant.append(constraint)
    number_states(all_leaves)  # a free Var that only the functions hold is a state without an equation
    _refuse_bad_leaves(block, inputs, states, all_leaves)

    row_of = _match_states(states, equations, incidence)
    return Equations(
        states=states,
        equations=[equations[i] for i in row_of],
        incidence=[incidence[i] for i in row_of],
        keys=[keys[i] for i in row_of],
        on_inputs=on_inputs,
        constant=constant,
        leaves=all_leaves,
    )


def matched_equations(states: list[Any], equations: list[Any]) -> Equations:
    """Return the square system of equalities that have been checked and matched with their states before."""
    reader = LeafReader()
    square = Equations(states, equations, incidence=[], keys=[], on_inputs=[], constant=[], leaves=Leaves())
    for equation in equations:
        leaves = reader.read(equation.expr)
        square.incidence.append(square.state_numbers(leaves.variables))
        square.keys.append({*leaves.variables, *leaves.parameters})
        square.leaves.add(leaves)
    return square


def _match_states(states: Sequence[Any], equations: Sequence[Any], incidence: Sequence[Sequence[int]]) -> Any:
    """Return the number of each state's equation in a perfect matching, or raise a ValueError if there is none."""
    graph = incidence_matrix(incidence, len(states))
    unmatched = np.full(len(states), -1)  # as SciPy marks a state without an equation
    row_of = maximum_bipartite_matching(graph, perm_type="row") if graph.nnz else unmatched
    if len(states) != len(equations) or (row_of < 0).any():
        raise ValueError(_explain_freedom(graph, states, equations))
    return row_of


def incidence_matrix(incidence: Sequence[Sequence[int]], width: int) -> Any:
    """Return a SciPy CSR matrix of shape (len(incidence), width), with a 1 where an equation holds an unknown.

    Args:
        incidence: For each equation, the column numbers of the unknowns in it.
        width: The number of unknowns.
    """
    row_starts = np.cumsum([0] + [len(row) for row in incidence], dtype=np.int32)
    columns = np.array([j for row in incidence for j in row], dtype=np.int32)
    return sparse.csr_matrix((np.ones(len(columns)), columns, row_starts), shape=(len(incidence), width))


def _refuse_bad_leaves(block: Any, inputs: Sequence[Any], states: Sequence[Any], leaves: Leaves) -> None:
    """Raise a ValueError for a variable, Param or function among the leaves that the solver cannot be given."""
    if discrete := [var for var in [*inputs, *states] if var.is_variable_type() and not var.is_continuous()]:
        raise ValueError(
            f"{listing(discrete)}: integer variables are not supported. Fix them or relax their domain."
        )
    if outside := [var for var in states if not is_inside(var, block)]:
        raise ValueError(
            f"{listing(outside)}: free, but outside the block {block.name}. "
            "Fix them, or apply the transformation to a block that contains them."
        )
    if unset := [var for var in leaves.variables.values() if var.fixed and var.value is None]:
        raise ValueError(f"{listing(unset)}: fixed without a value. Give the value to fix().")
    if unset := [p for p in leaves.parameters.values() if lacks_value(p)]:
        raise ValueError(f"{listing(unset)}: a Param without a value. Give it one; it may change later.")
    moving = {id(var) for var in [*inputs, *states]}
    if jumps := [e for e in leaves.roundings.values() if moving & _leaf_keys(e)]:
        raise ValueError(f"{listing(map(str, jumps))}: rounding has no derivative. Use a smooth function.")
    if leaves.extremes:
        raise ValueError(
            f"{listing(map(str, leaves.extremes.values()))}: min and max cannot be passed to the solver. "
            "Use a smooth form, such as smooth_max in idaes.core.util.math."
        )
    if callbacks := [f for f in leaves.functions.values() if isinstance(f, PythonCallbackFunction)]:
        raise ValueError(
            f"{listing(callbacks)}: an ExternalFunction that calls Python cannot be passed to the solver. "
            "Write it as Pyomo expressions, or compile it as an AMPL function library."
        )


def _leaf_keys(expression: Any) -> set[int]:
    """Return the `id` of every Var and mutable Param in an expression."""
    leaves = LeafReader().read(expression)
    return {*leaves.variables, *leaves.parameters}


def _explain_freedom(graph: Any, states: Sequence[Any], equations: Sequence[Any]) -> str:
    """Return a message that says where equations are lacking, and where there are too many.

    These are the underdetermined and overdetermined parts of the Dulmage-Mendelsohn partition of `graph`, the
    incidence matrix. A model can have both.
    """
    from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn

    if graph.nnz:
        rows, columns = dulmage_mendelsohn(graph.tocoo())
        loose = [states[j] for j in columns.unmatched + columns.underconstrained]
        n_loose = len(columns.unmatched)
        surplus = [equations[i] for i in rows.unmatched + rows.overconstrained]
        n_surplus = len(rows.unmatched)
    else:  # there is no equation at all
        loose = list(states)
        n_loose = len(states)
        surplus = []
        n_surplus = 0
    parts = []
    if n_loose:
        parts.append(
            f"The inputs leave {n_loose} degree(s) of freedom over, among the variables "
            f"{listing(loose, MOST_NAMED)}. Fix {n_loose} of them, or add as many to `inputs`."
        )
    if n_surplus:
        parts.append(
            f"With the inputs set there are too few degrees of freedom: {n_surplus} equation(s) too many among "
            f"{listing(surplus, MOST_NAMED)}. Name fewer inputs, unfix a variable, deactivate an equation that "
            "follows from the others, or write a product specification as an inequality and put it in `active_set`."
        )
    return " ".join(parts)
