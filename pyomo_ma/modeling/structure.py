"""The roles of a model's components in modifier adaptation, and how to find its objective and inequalities.

analysis.py works the roles out.

Terms:
    alias: A Var or named Expression that is the same quantity as a measured one, perhaps in other units. See
        copies.py and conversions.py.
    carried: A state that the equations compute from measured ones without feeding back into them, as
        `revenue == price * flow` does. The block holds a second copy, computed from the corrected outputs.
    reach: An output reaches the cost or a limit if that holds the output, an alias of it or a state carried from it.
    inferred: A limit that is reached through coefficients, which may be wrong: those in the equations of carried
        states, or those of a conversion that is not recognizably one of units.
    exact: A state that the equations compute from inputs and disturbances alone, without any coefficient that could
        be wrong, as `branch == split * feed` does. It needs no measurement.
    unreached: A state in the cost or a limit that is neither measured, carried, exact nor constant, or an uncertain
        parameter there. No measurement corrects it directly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import RangedExpression

from pyomo_ma.modeling.declaration import Ranged
from pyomo_ma.modeling.equations import active
from pyomo_ma.nlp.expressions import LeafReader, sides
from pyomo_ma.validation import listing

# Property packages move the bounds 0 and 1 slightly for the solver's sake, as in (1e-20, 1.001). A lower bound
# within NEARLY_ZERO of 0 counts as 0, and an upper bound from NEARLY_ZERO below 1 to NEARLY_ONE counts as 1.
NEARLY_ZERO = 1e-6
NEARLY_ONE = 1.01


@dataclass(frozen=True)
class Conversion:
    """An alias that is its output in other units: `alias = slope * output + intercept`, in the magnitudes of both.

    Attributes:
        alias: The state.
        slope: A number, or an expression of mutable Params that has no units.
        intercept: In the same form.
        is_unit: Whether it is recognizably a change of units. If not, its numbers are merely assumed to be right.
    """

    alias: Any
    slope: Any
    intercept: Any
    is_unit: bool


@dataclass
class Relation:
    """A linear relation that plain sums impose on the differences between the plant's outputs and the model's.

    Attributes:
        names: The names of the equalities and measured Expressions that it is combined from.
        terms: `(k, coefficient)` for each term in `outputs[k]`, whose sum is zero. An output may have several.
    """

    names: list[str]
    terms: list[tuple[int, Any]]


@dataclass
class DeclaredBalances:
    """The equalities that hold exactly in the plant, with what ties them to each other and to the outputs.

    Attributes:
        equalities: The Constraints of the option `balances`.
        links: The equalities `a == b`, and the measured Expressions without coefficients, that hold an unknown.
        unknowns: The numbers of the states in all of these that are neither measured nor exact.
    """

    equalities: list[Any]
    links: list[Any]
    unknowns: list[int]


@dataclass
class Structure:
    """The role of each of the user's components, and how the measurements reach the cost and the limits.

    Components are held in lists, because a dict keyed by `id` would not survive `clone`.

    Attributes:
        inputs: The Vars that are the plant's set points. A `SetPoint` stands for each that is a Param.
        outputs: The measured Vars, named Expressions, objective and inequalities.
        uncertain: The mutable Params and fixed Vars that may be wrong, with their ranges.
        disturbances: The mutable Params and fixed Vars that the plant measures and nobody sets, with their ranges.
        objective: The user's Objective.
        states: The free Vars in use, other than the inputs.
        fixed: The fixed Vars in use, other than the inputs.
        equations: The equalities that hold a state. `equations[i]` is matched with `states[i]`.
        input_constraints: The equalities and inequalities that hold inputs, but no state, output or uncertain
            parameter, and are not measured themselves. Every trial meets them exactly.
        limits: The inequalities that the plant must meet, followed by the Vars whose bounds it must meet.
        maybe_exact: The limits that are measured inequalities, but hold no state, output or uncertain parameter.
            The model may have them exactly.
        aliases: `(alias, k)` for each alias of `outputs[k]`.
        carried: The carried states that the cost or a limit depends on.
        accounting: The equations of those states. `accounting[i]` is matched with `carried[i]`.
        released: The Vars whose bounds and domain, if they have any, move to their corrected value.
        reached_by: The names of the outputs that reach the cost and each limit, by the name of that function.
        unreached: The names of what is unreached in the cost and each limit, by the name of that function. A
            function in which nothing is unreached has no entry.
        inferred: The names of the inferred limits.
        has_units: Whether any expression, Var or Param in use has Pyomo units.
        soft_bounds: The limits that are bounds of a Var whose corrected value is only an inference, by name. The
            value is True if that Var mixes measured with uncorrected states, and False if the measurements
            determine it wholly, but through coefficients.
        balances: The declared balances, or None if there are none.
        relations: The independent relations among the outputs that the model's other plain sums give.
        conversions: How each alias that is in other units than its output follows from it.
        converted_bounds: `(name, sign)` for each side of a Var's bounds that is a limit only with the conversions,
            or only without them. The sign is -1 for the lower side and 1 for the upper.
        estimated_through: The names of the uncertain parameters that move both an output and something unreached in
            the cost or a limit, by the name of that function. A function without any has no entry.
        shared_constants: The names of the mutable Params and fixed Vars that move both an output and the cost or a
            limit, if the outputs bear on those in no other way and none is `uncertain`. Otherwise it is empty.
    """

    inputs: list[Any]
    outputs: list[Any]
    uncertain: list[Ranged]
    disturbances: list[Ranged]
    objective: Any
    states: list[Any]
    fixed: list[Any]
    equations: list[Any]
    input_constraints: list[Any]
    limits: list[Any]
    maybe_exact: list[Any]
    aliases: list[tuple[Any, int]]
    carried: list[Any]
    accounting: list[Any]
    released: list[Any]
    reached_by: dict[str, list[str]]
    unreached: dict[str, list[str]]
    inferred: list[str]
    has_units: bool
    soft_bounds: dict[str, bool] = field(default_factory=dict)
    balances: DeclaredBalances | None = None
    relations: list[Relation] = field(default_factory=list)
    conversions: list[Conversion] = field(default_factory=list)
    converted_bounds: list[tuple[str, int]] = field(default_factory=list)
    estimated_through: dict[str, list[str]] = field(default_factory=dict)
    shared_constants: list[str] = field(default_factory=list)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. The fields that an earlier release lacked get their defaults."""
        for item in fields(self):
            if item.default_factory is not MISSING:
                setattr(self, item.name, item.default_factory())
            elif item.default is not MISSING:
                setattr(self, item.name, item.default)
        vars(self).update(state)


def is_sign_or_fraction(sign: int, bound: float) -> bool:
    """Return whether one side of a Var's bounds says only that it has a sign, or is a fraction.

    Args:
        sign: It is -1 for the lower side and 1 for the upper.
        bound: The value of that bound.
    """
    if sign < 0:
        return abs(bound) <= NEARLY_ZERO
    return bound == 0 or 1 - NEARLY_ZERO <= bound <= NEARLY_ONE


def find_objective(block: Any) -> Any:
    """Return the active Objective of a model or sub-block. Raise a ValueError unless there is exactly one."""
    objectives = active(block, pyo.Objective)
    if not objectives:
        raise ValueError(
            f"{block.name} has no active objective. Add the plant's cost or profit as an Objective."
        )
    if len(objectives) > 1:
        raise ValueError(
            f"There are several active objectives: {listing(objectives)}. Deactivate all but one."
        )
    return objectives[0]


def find_inequalities(block: Any, inputs: Sequence[Any] = ()) -> list[Any]:
    """Return the active inequalities that have a finite bound.

    Args:
        block: The model or sub-block to search.
        inputs: Vars that count as free even if they are fixed now.

    Raises:
        ValueError: If a range has a free variable at an end, or a bound is infinite in a mutable Param.
    """
    inequalities = [constraint for constraint in active(block, pyo.Constraint) if not constraint.equality]
    input_keys = {id(var) for var in inputs}
    for inequality in inequalities:
        if isinstance(inequality.expr, RangedExpression):
            _refuse_variable_ends(inequality, input_keys)
    bounded = []
    for inequality in inequalities:
        lower, _, upper = inequality.to_bounded_expression()
        if has_sides(inequality, lower, upper):
            bounded.append(inequality)
    return bounded


def _refuse_variable_ends(ranged: Any, input_keys: set[int]) -> None:
    """Raise a ValueError if `lower <= body <= upper` has a free Var or an input in `lower` or `upper`."""
    lower, _, upper = ranged.expr.args
    in_ends = LeafReader().read(lower, upper).variables
    if moving := [var for key, var in in_ends.items() if not var.fixed or key in input_keys]:
        raise ValueError(
            f"{ranged.name} has the variable {listing(moving)} at an end of its range, which Pyomo cannot "
            "pass to a solver. Write it as two inequalities."
        )


def has_sides(limit: Any, lower: Any, upper: Any) -> bool:
    """Return whether at least one of a limit's bounds is finite.

    Args:
        limit: The inequality or Var, which the message names.
        lower: Its lower bound, as a number, a Pyomo expression or None.
        upper: Its upper bound, in the same form.

    Raises:
        ValueError: If a bound is infinite and holds a mutable Param. That side would be left out of the problem,
            although the Param may become finite later.
    """
    for bound in (lower, upper):
        is_finite = bool(sides(None, bound))
        if not is_finite and (parameters := LeafReader().read(bound).parameters):
            raise ValueError(
                f"{limit.name} has an infinite bound in the mutable {listing(parameters.values())}, so a later "
                "change would go unnoticed. Give it a large finite value, or leave the bound out."
            )
    return bool(sides(lower, upper))
