"""Work out how the measurements reach the cost and the limits. Nothing here changes the model.

structure.py describes the result, and defines the terms alias, carried, reach, inferred and unreached.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.environ as pyo

from pyomo_ma.modeling.balances import find_balances
from pyomo_ma.modeling.conversions import find_conversions
from pyomo_ma.modeling.copies import find_aliases
from pyomo_ma.modeling.declaration import Ranged, expression_of, is_inside
from pyomo_ma.modeling.equations import read_equations
from pyomo_ma.modeling.flow import InformationFlow, Trace, has_only_sign_bounds
from pyomo_ma.modeling.structure import Structure, find_inequalities, find_objective, has_sides
from pyomo_ma.nlp.expressions import LeafReader, Leaves, sides
from pyomo_ma.validation import listing

# A constraint on constants may be off by this much, as values that were rounded or come from a solve are. The
# tolerance is relative to the constraint's smallest side, or absolute if that is below 1.
FEASIBILITY_TOLERANCE = 1e-6

NOT_REACHED = "reach neither the objective nor a limit"  # words by which a rehearsal knows that refusal


def analyse(
    block: Any,
    inputs: list[Any],
    outputs: list[Any] | None,
    uncertain: list[Ranged],
    disturbances: list[Ranged],
    balances: list[Any],
) -> Structure:
    """Return the role of each of the model's components.

    Args:
        block: The model, or the sub-block, that is being transformed.
        inputs: The Vars that are the plant's set points. They may still be fixed.
        outputs: The measured components, or None for the objective and each inequality.
        uncertain: The mutable Params and fixed Vars that may be wrong, with their ranges.
        disturbances: The mutable Params and fixed Vars that the plant measures, with their ranges.
        balances: The equalities that hold exactly in the plant.

    Raises:
        ValueError: If the model does not suit modifier adaptation, as when the inputs do not determine the states
            or no output has any bearing on the cost or a limit.
    """
    objective = find_objective(block)
    inequalities = find_inequalities(block, inputs)
    if outputs is None:
        outputs = [objective, *inequalities]
    functions = [objective.expr, *(c.expr for c in inequalities)]
    square = read_equations(block, inputs, [*functions, *map(expression_of, outputs)])
    _refuse_foreign_parameters(block, square.leaves, uncertain, "uncertain")
    _refuse_foreign_parameters(block, square.leaves, disturbances, "disturbances")

    given = [*inputs, *(item.component for item in disturbances)]
    flow = without_conversions = InformationFlow(
        square, outputs, find_aliases(square, outputs), given, uncertain
    )
    converted = find_conversions(flow, functions)
    conversions = [conversion for conversion, _ in converted]
    if converted:
        aliases = [*flow.aliases, *((conversion.alias, k) for conversion, k in converted)]
        flow = InformationFlow(square, outputs, aliases, given, uncertain, conversions)
    _check_input_equalities(flow, square.on_inputs, len(inputs))
    input_keys = {id(var) for var in inputs}
    roles = _classify_inequalities(flow, inequalities, input_keys)
    _refuse_broken([*square.constant, *roles.constant])

    bounded = _bounded_limits(flow)
    limits = roles.limits + bounded
    former_bounded = _bounded_limits(without_conversions) if converted else bounded

    traces = {function.name: flow.trace(function) for function in [objective, *limits]}
    beyond_signs = [*roles.limits, *(var for var in bounded if not has_only_sign_bounds(var))]
    inferred = [limit.name for limit in beyond_signs if traces[limit.name].has_coefficients]
    carried = sorted({i for trace in traces.values() for i in trace.carried})
    reached_by = {name: [outputs[k].name for k in sorted(trace.outputs)] for name, trace in traces.items()}
    unreached = {name: found for name, trace in traces.items() if (found := flow.unreached_in(trace))}
    estimated_through = _estimated_through(flow, unreached, uncertain)
    is_reached = any(reached_by.values()) or bool(estimated_through)
    declared_balances, relations = find_balances(flow, balances)

    return Structure(
        inputs=inputs,
        outputs=outputs,
        uncertain=uncertain,
        disturbances=disturbances,
        objective=objective,
        states=square.states,
        fixed=[var for key, var in square.leaves.variables.items() if var.fixed and key not in input_keys],
        equations=square.equations,
        input_constraints=[*square.on_inputs, *roles.on_inputs],
        limits=limits,
        maybe_exact=roles.maybe_exact,
        aliases=flow.aliases,
        carried=[square.states[i] for i in carried],
        accounting=[square.equations[i] for i in carried],
        released=flow.bounded_by_plant(),
        reached_by=reached_by,
        unreached={name: [component.name for component in found] for name, found in unreached.items()},
        inferred=inferred,
        has_units=_has_units(square.leaves),
        soft_bounds=_soft_bounds(flow, bounded, traces),
        balances=declared_balances,
        relations=relations,
        conversions=conversions,
        converted_bounds=sorted(_sides_of(bounded) ^ _sides_of(former_bounded)),
        estimated_through=estimated_through,
        shared_constants=[] if is_reached else _shared_constants(flow, functions),
    )


def _refuse_foreign_parameters(block: Any, used: Leaves, parameters: Sequence[Ranged], option: str) -> None:
    """Raise a ValueError for a parameter of this option that is neither in the block nor among its `used` leaves.

    One from outside is fine if the block uses it, as a cloned sub-block may.
    """
    for item in parameters:
        parameter = item.component
        is_used = id(parameter) in used.variables or id(parameter) in used.parameters
        if not is_used and not is_inside(parameter, block):
            raise ValueError(
                f"{option}: {parameter.name} is neither part of {block.name} nor used by it. "
                "For a copy of the model, use names or the copy's own components."
            )


def _check_input_equalities(flow: InformationFlow, equalities: Sequence[Any], n_inputs: int) -> None:
    """Raise a ValueError unless the equalities on the inputs alone are known exactly, and leave some freedom."""
    for equality in equalities:
        leaves = flow.reader.read(equality.expr)
        if uncertain := flow.uncertain_in(leaves):
            raise ValueError(
                f"With the inputs set there are too few degrees of freedom: {equality.name} has no variable "
                f"left, and holds the uncertain {listing(uncertain)}, so the plant cannot be relied on to meet "
                "it. Name fewer inputs."
            )
        if measured := leaves.opaque:
            raise ValueError(
                f"The equality {equality.name} sets the measured {listing(measured.values())}. "
                "Write it as an inequality and put it in `active_set`."
            )
    if len(equalities) >= n_inputs:
        raise ValueError(
            f"There are too few degrees of freedom: the equalities {listing(equalities)} determine the "
            "inputs, and leave nothing to optimize. Deactivate those that only specify an operating point."
        )


@dataclass
class _InequalityRoles:
    """The model's inequalities by role. One is known if it holds no state, output or uncertain parameter.

    Attributes:
        limits: Those that are measured, or are not known.
        maybe_exact: Those that are measured and known. They are limits too.
        on_inputs: Those that are known, hold an input and are not measured.
        constant: Those that are known and hold no input, whether or not they are measured.
    """

    limits: list[Any] = field(default_factory=list)
    maybe_exact: list[Any] = field(default_factory=list)
    on_inputs: list[Any] = field(default_factory=list)
    constant: list[Any] = field(default_factory=list)


def _classify_inequalities(
    flow: InformationFlow, inequalities: Sequence[Any], input_keys: set[int]
) -> _InequalityRoles:
    """Sort the inequalities by whether they are measured, and by what they hold."""
    roles = _InequalityRoles()
    for inequality in inequalities:
        leaves = flow.reader.read(inequality.expr)
        is_known = not (flow.states_in(leaves) or leaves.opaque or flow.uncertain_in(leaves))
        holds_input = not input_keys.isdisjoint(leaves.variables)
        if not is_known:
            roles.limits.append(inequality)
        elif id(inequality) in flow.output_of:
            roles.limits.append(inequality)
            roles.maybe_exact.append(inequality)
        elif holds_input:
            roles.on_inputs.append(inequality)
        if is_known and not holds_input:
            roles.constant.append(inequality)
    return roles


def _refuse_broken(constant: Sequence[Any]) -> None:
    """Raise a ValueError if one of these constraints, which hold no free variable, is violated.

    Such constraints take no part in the optimization, but a plain solve fails on a broken one.
    """
    if broken := [constraint for constraint in constant if _is_broken(constraint)]:
        raise ValueError(
            f"{listing(broken)}: broken by the values of fixed Vars and Params alone, whatever the inputs. "
            "Correct those values, unfix a variable or deactivate the constraint."
        )


def _is_broken(constraint: Any) -> bool:
    """Return whether the present values violate a constraint. One that calls an external function passes."""
    if LeafReader().read(constraint.expr).functions:  # Pyomo may be unable to load them
        return False
    lower, body, upper = constraint.to_bounded_expression()
    smallest_side = min(abs(pyo.value(side)) for side in constraint.expr.args if side is not None)
    tolerance = FEASIBILITY_TOLERANCE * max(1, smallest_side)
    return any(sign * pyo.value(body - bound) > tolerance for sign, bound in sides(lower, upper))


def _bounded_limits(flow: InformationFlow) -> list[Any]:
    """Return the Vars whose bounds are limits of the plant.

    Every state block along a stream repeats the same bounds, and one limit does for all of them. So of the Vars that
    are the same output in the same units and have the same constant bounds, only the first is kept.
    """
    unique: dict[Any, Any] = {}
    for var in (var for var in flow.bounded_by_plant() if has_sides(var, var.lower, var.upper)):
        has_constant_bounds = not LeafReader().read(var.lower, var.upper).parameters
        if id(var) in flow.output_of and has_constant_bounds:
            conversion = flow.conversion_of.get(id(var))
            scale = conversion and (str(conversion.slope), str(conversion.intercept))
            unique.setdefault((flow.output_of[id(var)], scale, var.bounds), var)
        else:
            unique.setdefault(id(var), var)
    return list(unique.values())


def _sides_of(variables: Sequence[Any]) -> set[tuple[str, int]]:
    """Return `(name, sign)` for each finite bound of these Vars."""
    return {(var.name, sign) for var in variables for sign, _ in sides(var.lower, var.upper)}


def _soft_bounds(
    flow: InformationFlow, bounded: Sequence[Any], traces: Mapping[str, Trace]
) -> dict[str, bool]:
    """Return `Structure.soft_bounds`, given the Vars whose bounds are limits and the trace of each by its name."""
    soft = {}
    for var in bounded:
        trace = traces[var.name]
        inexact = set(flow.square.state_numbers(map(id, trace.uncorrected))) - flow.exact
        # A constant state is not measured either, but is as good as a coefficient.
        if inexact or trace.has_coefficients:
            soft[var.name] = not inexact <= flow.constant
    return soft


def _estimated_through(
    flow: InformationFlow, unreached: Mapping[str, Sequence[Any]], uncertain: Sequence[Ranged]
) -> dict[str, list[str]]:
    """Return `Structure.estimated_through`, given the unreached components of each function by its name."""
    if not (unreached and uncertain):
        return {}
    behind_outputs = flow.upstream_keys([expression_of(output) for output in flow.outputs])
    through: dict[str, list[str]] = {}
    for parameter in (item.component for item in uncertain if id(item.component) in behind_outputs):
        moved = flow.moved_by(parameter)
        for name, components in unreached.items():
            if not moved.isdisjoint(map(id, components)):
                through.setdefault(name, []).append(parameter.name)
    return through


def _shared_constants(flow: InformationFlow, functions: Sequence[Any]) -> list[str]:
    """Return the names of the mutable Params and fixed Vars that move both an output and one of these expressions.

    It is meant for outputs that bear on the cost and the limits in no other way, so it raises a ValueError if there
    are none.
    """
    behind_outputs = flow.upstream_keys([expression_of(output) for output in flow.outputs])
    keys = (behind_outputs & flow.upstream_keys(functions)) - flow.given - flow.square.index.keys()
    if not keys:
        raise ValueError(
            f"The outputs {listing(flow.outputs)} {NOT_REACHED}, so no measurement could "
            "correct anything. Write the objective and limits in terms of them, or measure what they use."
        )
    leaves = flow.square.leaves
    return [constant.name for key, constant in (leaves.parameters | leaves.variables).items() if key in keys]


def _has_units(leaves: Leaves) -> bool:
    """Return whether the expressions with these leaves hold a unit, or a Var or Param that has units."""
    if leaves.has_units:
        return True
    components = [*leaves.variables.values(), *leaves.parameters.values()]
    return any(component.parent_component().get_units() is not None for component in components)
