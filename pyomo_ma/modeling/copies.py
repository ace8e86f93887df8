"""Find the Vars and named Expressions of a model that are the same quantity as a measured one.

A flowsheet has several names for one quantity, and a measurement must correct them all. In this module a state or an
equation is given by its number in `Equations`.

Terms:
    copies: Variables that equalities `a == b` tie together, as an Arc does.
    twins: Variables, or named Expressions, that the same formulas derive from copies. An Arc equates flows alone,
        and the state block at each end derives its own fractions from them.
    alias: A copy or a twin of an output.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from pyomo_ma.modeling.equations import Equations
from pyomo_ma.modeling.formulas import FormulaReader
from pyomo_ma.modeling.graphs import closure, determined_unknowns
from pyomo_ma.nlp.expressions import LeafReader, Substitution, residual

# The search for twins crosses at most this many equations between a measured quantity and the copies that it is
# derived from.
DEPTH = 6
# Each state block keeps its own Params for smoothing phase changes, and none of those is larger than this.
LARGEST_SMOOTHING = 0.01

Pair = tuple[int, int]  # the numbers of two states


def find_aliases(
    square: Equations, outputs: Sequence[Any], taken: Collection[int] = ()
) -> list[tuple[Any, int]]:
    """Return `(alias, k)` for each Var or named Expression that is the same quantity as `outputs[k]`.

    An output is never the alias of another, since it has a measurement of its own.

    Args:
        square: The model's states and the equalities that determine them.
        outputs: The measured components.
        taken: The `id` of components that belong to other outputs than these, and so are no aliases.
    """
    copies = _Copies(square)
    aliases = _Aliases(square, copies, outputs, taken)
    measured_expressions = []
    for k, output in enumerate(outputs):
        source = _behind_renaming(output)
        if id(source) in square.index:
            aliases.add_state_and_copies(square.index[id(source)], k)
        elif output.ctype is pyo.Expression:
            measured_expressions.append((output, k))

    in_expressions = LeafReader().read(*(output for output, _ in measured_expressions)).variables
    measured_states = square.state_numbers([*aliases.output_of, *in_expressions])
    twins = _Twins(square, copies, measured_states)
    aliases.add_twin_states(twins)
    if twins.has_copies:
        for output, k in measured_expressions:
            aliases.add_twin_expressions(twins, output, k)
    return aliases.found


def _behind_renaming(output: Any) -> Any:
    """Return the component that an Expression merely renames, or else the output itself."""
    source = output
    while source.ctype is pyo.Expression and hasattr(source.expr, "ctype"):
        source = source.expr
    return source


class _Aliases:
    """Collects the aliases of the outputs. A component belongs to the first output that claims it.

    Attributes:
        found: `(alias, number of its output)` for each alias so far.
        output_of: The number of the output, by the `id` of each output and of each alias so far.
    """

    def __init__(
        self, square: Equations, copies: _Copies, outputs: Sequence[Any], taken: Collection[int]
    ) -> None:
        self._square = square
        self._copies = copies
        self._taken = taken
        self.found: list[tuple[Any, int]] = []
        self.output_of = {id(output): k for k, output in enumerate(outputs)}

    def _add(self, alias: Any, k: int) -> None:
        self.output_of[id(alias)] = k
        self.found.append((alias, k))

    def add_state_and_copies(self, state: int, k: int) -> None:
        """Make a state and its copies aliases of output k, without passing one that belongs to another output."""
        queue = [state]
        for i in queue:  # a breadth-first search, in which the queue grows as it is read
            var = self._square.states[i]
            if id(var) not in self.output_of and id(var) not in self._taken:
                self._add(var, k)
            if self.output_of.get(id(var)) == k:
                queue += [j for j in self._copies.next_to(i) if j not in queue]

    def add_twin_states(self, twins: _Twins) -> None:
        """Add each state whose twin is an output or an alias, together with its copies."""
        states = self._square.states
        for first, second in twins.pairs:
            for known, twin in ((first, second), (second, first)):
                k = self.output_of.get(id(states[known]))
                if k is not None and id(states[twin]) not in self.output_of:
                    self.add_state_and_copies(twin, k)

    def add_twin_expressions(self, twins: _Twins, output: Any, k: int) -> None:
        """Add the named Expressions in use that are twins of the Expression `output`, whose number is k."""
        for named in self._square.leaves.named.values():
            if id(named) not in self.output_of and twins.are_twins(output, named):
                self._add(named, k)


class _Copies:
    """Finds the variables that equalities `a == b` tie together. An equation is read only when it is needed."""

    def __init__(self, square: Equations) -> None:
        self._square = square
        self._tied: dict[int, list[int]] = {}  # the results of `_tied_by`
        self._groups: dict[int, frozenset[int]] = {}  # the results of `of`

    def _tied_by(self, i: int) -> list[int]:
        """Return the `id` of both Vars if equation i is `a == b`, or else nothing. One may be an input, or fixed."""
        if i not in self._tied:
            may_be_identity = len(self._square.incidence[i]) <= 2
            self._tied[i] = _equated_variables(self._square.equations[i]) if may_be_identity else []
        return self._tied[i]

    def _tied_to(self, key: int) -> list[int]:
        """Return the `id` of both Vars of each `a == b` that holds the state with this `id`.

        For an input or a fixed Var the list is empty, so a chain of copies ends there.
        """
        square = self._square
        if key not in square.index:
            return []
        equations = square.users[square.index[key]]
        return [other for i in equations for other in self._tied_by(i)]

    def next_to(self, state: int) -> list[int]:
        """Return the states in the equalities `a == b` that hold this state, which is itself among them."""
        return self._square.state_numbers(self._tied_to(id(self._square.states[state])))

    def of(self, var: Any) -> frozenset[int]:
        """Return the `id` of `var` and of all its copies. For an input or a fixed Var, that is its own alone."""
        if id(var) not in self._groups:
            group = frozenset(closure([id(var)], self._tied_to))
            for key in group:
                if key == id(var) or key in self._square.index:
                    self._groups[key] = group
        return self._groups[id(var)]


def _equated_variables(equality: Any) -> list[int]:
    """Return the `id` of two Vars if the equality is a multiple of `a - b == 0`, or else an empty list."""
    leaves = LeafReader().read(equality.expr)
    if len(leaves.variables) != 2 or leaves.parameters or leaves.functions:
        return []
    # Pyomo would count a fixed Var as a constant, so free Vars stand in for both.
    stand_ins = {key: pyo.Var() for key in leaves.variables}
    for var in stand_ins.values():
        var.construct()
    terms = generate_standard_repn(Substitution(stand_ins)(residual(equality)), quadratic=False)
    if not (terms.is_linear() and terms.constant == 0):
        return []
    has_opposite_coefficients = len(terms.linear_coefs) == 2 and sum(terms.linear_coefs) == 0
    return list(leaves.variables) if has_opposite_coefficients else []


class _Twins:
    """Finds the states near the measured ones that are equal because the same formulas derive them from copies.

    Suppose that two equations have the same formula, and differ only in some pairs of states that are not copies.
    Subtracting one from the other gives an equation in the differences within those pairs, which is met if they
    are all zero. Where there are enough such equations to determine the differences, we conclude that they are zero.

    Attributes:
        pairs: The states that are twins, sorted and with the lower number first in each pair.
        has_copies: Whether any state near the measured ones has another state as a copy.
    """

    def __init__(self, square: Equations, copies: _Copies, measured: Sequence[int]) -> None:
        self._square = square
        self._copies = copies
        self._reader = FormulaReader()
        near_equations, near_states = self._surroundings(measured)
        copy_pairs = self._copy_pairs(near_states)
        self.has_copies = bool(copy_pairs)
        self.pairs = sorted(determined_unknowns(self._difference_equations(near_equations, copy_pairs)))

    def _surroundings(self, measured: Sequence[int]) -> tuple[set[int], set[int]]:
        """Return the equations and the states around the measured states, as far as the nearest copies."""
        square = self._square
        near_equations: set[int] = set()
        near_states = set(measured)
        frontier = set(measured)
        for _ in range(DEPTH):
            new_equations = {i for j in frontier for i in square.users[j]} - near_equations
            near_equations |= new_equations
            new_states = {j for i in new_equations for j in square.incidence[i]} - near_states
            near_states |= new_states
            # The search goes on only from states that have no copy.
            frontier = {j for j in new_states if len(self._copies.of(square.states[j])) == 1}
        return near_equations, near_states

    def _copy_pairs(self, states: set[int]) -> list[Pair]:
        """Return `(state, copy)` for each of these states and each other state that is a copy of it."""
        square = self._square
        pairs = []
        for state in states:
            group = square.state_numbers(self._copies.of(square.states[state]))
            pairs += [(state, copy) for copy in group if copy != state]
        return pairs

    def _difference_equations(self, near_equations: set[int], copy_pairs: Sequence[Pair]) -> list[list[Pair]]:
        """Return, for each two equations of one formula, the pairs of states in which they differ.

        For each pair of copies, we compare the near equations that hold the first state with all equations that
        hold the second. The pairs in which two equations differ are then followed in the same way.
        """
        square = self._square
        compared: dict[frozenset[int], list[Pair] | None] = {}

        def compare_around(pair: Pair) -> list[Pair]:
            state, counterpart = pair
            found = []
            for i in near_equations.intersection(square.users[state]):
                for other in square.users[counterpart]:
                    both = frozenset((i, other))
                    hold_one_state_each = len(square.incidence[i]) + len(square.incidence[other]) <= 2
                    if i == other or both in compared or hold_one_state_each:
                        continue
                    differences = self._differences(square.equations[i], square.equations[other])
                    compared[both] = differences
                    found += differences or []
            return found

        closure(copy_pairs, compare_around)  # run for what it leaves in `compared`
        return [_lower_first(differences) for differences in compared.values() if differences]

    def _differences(self, first: Any, second: Any) -> list[Pair] | None:
        """Return the pairs of states in which two equations, or two named Expressions, differ.

        Copies do not count as different. The result is None if the two differ in anything other than states.
        """
        first_formula = self._reader.read(first)
        second_formula = self._reader.read(second)
        if first_formula.shape != second_formula.shape:
            return None
        index = self._square.index
        pairs = []
        for a, b in zip(first_formula.leaves, second_formula.leaves):
            if self._are_equal(a, b):
                continue
            if id(a) not in index or id(b) not in index:
                return None
            pairs.append((index[id(a)], index[id(b)]))
        return list(dict.fromkeys(pairs))  # without repeats, in order

    def _are_equal(self, a: Any, b: Any) -> bool:
        """Return whether two leaves are one object, copies, or the same smoothing Param of two blocks."""
        if a is b:
            return True
        if a.is_variable_type() and b.is_variable_type():
            return not self._copies.of(a).isdisjoint(self._copies.of(b))
        are_namesakes = (
            a.ctype is b.ctype and a.parent_block() is not b.parent_block() and a.local_name == b.local_name
        )
        return are_namesakes and a.value == b.value and abs(a.value) <= LARGEST_SMOOTHING

    def are_twins(self, first: Any, second: Any) -> bool:
        """Return whether two named Expressions apply the same formula to copies or twins.

        Two Expressions of the very same variables do not count: only the one that the user names is measured.
        """
        differences = self._differences(first, second)
        if differences is None or not set(_lower_first(differences)) <= set(self.pairs):
            return False
        leaves = zip(self._reader.read(first).leaves, self._reader.read(second).leaves)
        return any(a is not b for a, b in leaves)


def _lower_first(pairs: Sequence[Pair]) -> list[Pair]:
    return [(min(pair), max(pair)) for pair in pairs]
