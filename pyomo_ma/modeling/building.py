"""Add the `ma` block to a model, and remove it again.

With inputs u and centre c, the block adds these modifier terms to each modified function f:

    zeroth_order[f] + sum_j first_order[f, j] * (u[j] - c[j]) + extra[f]

The option `formulation` decides which functions those are:
    "output": The outputs. The cost and the limits are evaluated at the corrected outputs.
    "standard": The cost and the limits.
    "lagrangian": The cost and the limits, but only the cost has first-order modifiers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from numbers import Real
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ma.modeling.block import Declaration, DirectionalBlock, trust_region_inequality
from pyomo_ma.modeling.consistency import bounded_expression, bounds_with_units, is_unitless, units_of
from pyomo_ma.modeling.declaration import Ranged, expression_of
from pyomo_ma.modeling.equations import active
from pyomo_ma.modeling.set_points import SetPoint, restore_parameters
from pyomo_ma.modeling.structure import Structure
from pyomo_ma.modeling.units import labels_of
from pyomo_ma.nlp.expressions import LeafReader, Substitution, is_same, plus
from pyomo_ma.nlp.pyomo_private import given_bounds, set_given_bounds


def build_block(
    model: Any,
    structure: Structure,
    inputs: Sequence[Ranged],
    options: dict[str, Any],
    find_spectrum: Callable[[Any], Any],
) -> Any:
    """Add the block `ma` to the model, and return it. If anything fails, the model is left as it was.

    The block has no `basis`, `null_space` or active set yet, since choosing them may take a solver.

    Args:
        model: The model, or the sub-block, that is being transformed.
        structure: The result of analysing that model.
        inputs: The input Vars with the bounds to give them, in the order of `structure.inputs`.
        options: The transformation's options, as `options.resolved` returns them.
        find_spectrum: A function that takes the block and returns its `Spectrum`. It is only stored here.
    """
    block = DirectionalBlock()
    model.add_component("ma", block)
    declaration = Declaration(structure, options, find_spectrum, span=np.zeros(len(inputs)))
    block.declaration = declaration
    with ExitStack() as undo:
        undo.callback(remove_block, block)
        declaration.cached_labels = labels_of(structure, options)
        _add_set_points(block, [var for var in structure.inputs if isinstance(var, SetPoint)])
        _free_inputs(declaration, inputs)
        _ModifiedProblem(block).add_components()
        _release_bounds(declaration)  # only now, because the block's limits are written from these bounds
        _deactivate_originals(declaration)
        _record_result(model, block)
        block.set_centered(False)
        undo.pop_all()
    return block


def remove_block(block: Any) -> None:
    """Delete the `ma` block from its model, and undo the changes that the transformation made to the model.

    A bound that the user has set since the transformation is kept.
    """
    declaration = block.declaration
    bounds_as_left = {id(var): bounds for var, bounds in declaration.bounds}
    for var, domain, original, fixed in reversed(declaration.edits):
        present = given_bounds(var)
        as_left = bounds_as_left.get(id(var), present)  # not yet recorded if building the block has failed
        lower, upper = map(_restored_bound, original, as_left, present)
        set_given_bounds(var, lower, upper)
        var.domain = domain
        var.fixed = fixed
    for component in declaration.deactivated:
        component.activate()
    restore_parameters(declaration.rewritten)
    block.parent_block().del_component(block)


def take_back_edited_bounds(declaration: Declaration) -> dict[str, tuple[Any, Any]]:
    """Give the inputs the bounds that the transformation left. Return those that the user had set since, by name."""
    inputs, edited = set(map(id, declaration.structure.inputs)), {}
    for var, as_left in declaration.bounds:
        if id(var) in inputs and not all(map(is_same, given_bounds(var), as_left)):
            edited[var.name] = given_bounds(var)
            set_given_bounds(var, *as_left)
    return edited


def corrected_in_place(block: Any) -> dict[int, Any]:
    """Return what takes the place of each output and alias in the `ma` block's corrected outputs, keyed by `id`."""
    structure = block.declaration.structure
    corrected = list(block.corrected.values())
    replacements = {id(output): var for output, var in zip(structure.outputs, corrected)}
    replacements |= {id(alias): corrected[k] for alias, k in structure.aliases}
    for conversion in structure.conversions:
        output = replacements[id(conversion.alias)]
        magnitude = conversion.slope * (output / units_of(output, structure)) + conversion.intercept
        replacements[id(conversion.alias)] = magnitude * units_of(conversion.alias, structure)
    return replacements


def _restored_bound(original: Any, as_left: Any, present: Any) -> Any:
    """Return the original bound, unless the user has changed the one that the transformation left."""
    return original if is_same(present, as_left) else present


def _add_set_points(block: Any, variables: Sequence[SetPoint]) -> None:
    """Attach the Vars that stand for Params to the block, where `set_point[name]` finds them."""
    if variables:
        block.for_parameters = pyo.Block()
        for k, var in enumerate(variables):
            block.for_parameters.add_component(f"set_point_{k}", var)
        block.set_point = pyo.Reference({var.name: var for var in variables})


def _record_before_edit(declaration: Declaration, var: Any) -> None:
    """Record the Var's domain, its bounds and whether it is fixed, so that `remove_block` can put them back."""
    declaration.edits.append((var, var.domain, given_bounds(var), var.fixed))


def _free_inputs(declaration: Declaration, inputs: Sequence[Ranged]) -> None:
    """Unfix the inputs, give them their declared bounds, and record the width of each range."""
    for j, item in enumerate(inputs):
        var = item.component
        _record_before_edit(declaration, var)
        var.unfix()
        if item.low is not None:
            var.lower = item.low
        if item.high is not None:
            var.upper = item.high
        declaration.span[j] = var.ub - var.lb


def _release_bounds(declaration: Declaration) -> None:
    """Remove the bounds that apply to a corrected value, so that the model's raw value may pass them."""
    for var in declaration.structure.released:
        _record_before_edit(declaration, var)
        var.domain = pyo.Reals
        var.bounds = (None, None)


def _deactivate_originals(declaration: Declaration) -> None:
    """Deactivate the user's objective and the inequalities that the block has modified versions of."""
    structure = declaration.structure
    for original in [structure.objective, *structure.limits]:
        if original.ctype in (pyo.Objective, pyo.Constraint):
            declaration.deactivated.append(original)
            original.deactivate()


def _record_result(model: Any, block: Any) -> None:
    """Record the model as the transformation leaves it, so that the user's later edits can be recognized."""
    declaration = block.declaration
    declaration.bounds = [(var, given_bounds(var)) for var, *_ in declaration.edits]
    declaration.active = [c for c in active(model, pyo.Constraint) if c.parent_block() is not block]
    named_expressions = [e for e in active(model, pyo.Expression) if e.parent_block() is not block]
    watched = [
        *declaration.active,
        *declaration.deactivated,
        *named_expressions,
        block.objective,
        *block.limits.values(),
    ]
    declaration.written = [(component, component.expr) for component in watched]


class _ModifiedProblem:
    """Writes the modified problem into an empty block. Its dicts are keyed by the names of the user's components.

    Attributes:
        inputs: The input Vars.
        outputs: The model's uncorrected expression for each output.
        limits: `(lower, body, upper)` for each limit.
        bodies: The uncorrected expression of the cost, and the uncorrected body of each limit.
        modifies_outputs: Whether the modifiers are added to the outputs, and not to the cost and the limits.
        modified: The functions that get modifiers, which are either `outputs` or `bodies`.
        with_first_order: The names of those modified functions that get first-order modifiers.
        units: The units of each input, output and modified function, or 1 where it has none.
    """

    def __init__(self, block: Any) -> None:
        structure = block.declaration.structure
        formulation = block.declaration.options["formulation"]
        cost_name = structure.objective.name
        self.block = block
        self.structure = structure
        self.inputs = {var.name: var for var in structure.inputs}
        self.outputs = {output.name: expression_of(output) for output in structure.outputs}
        self.limits = {limit.name: bounded_expression(limit, structure) for limit in structure.limits}
        self.bodies = {cost_name: structure.objective.expr}
        self.bodies |= {name: body for name, (_, body, _) in self.limits.items()}
        self.modifies_outputs = formulation == "output"
        self.modified = self.outputs if self.modifies_outputs else self.bodies
        self.with_first_order = [cost_name] if formulation == "lagrangian" else list(self.modified)
        quantities = self.inputs | self.outputs | self.modified
        self.units = {name: units_of(quantity, structure) for name, quantity in quantities.items()}

    def add_components(self) -> None:
        """Add the modifiers, the corrected variables with their equations, and the problem written in them."""
        block = self.block
        block.with_units = pyo.Block()  # for `_add_indexed`
        self._add_modifiers()
        self._add_corrected_variables()
        self._add_corrections()
        self._initialize_carried()
        replacements = self._replacements()
        substitute = Substitution(replacements)
        self._add_accounting(substitute)
        self._add_objective_and_limits(replacements, substitute)
        block.held = pyo.Constraint(pyo.Any)
        block.trust_region = pyo.Constraint(expr=trust_region_inequality(block))

    def _add_modifiers(self) -> None:
        """Add the Params and Expressions that a scheme sets, and the step from the centre that they multiply."""
        block = self.block
        units = self.units
        _add_indexed(block, "center", {name: units[name] for name in self.inputs}, _zero_param)
        _add_indexed(block, "zeroth_order", {name: units[name] for name in self.modified}, _zero_param)
        _add_indexed(block, "first_order", self._slope_units(), _zero_param)
        radius = block.declaration.options["trust_region"] or math.inf
        block.radius = pyo.Param(mutable=True, initialize=radius)
        # `step`, `extra` and `curvature` are plain numbers, so that schemes can write terms without units.
        steps = {name: (var - block.center[name]) / units[name] for name, var in self.inputs.items()}
        block.step = pyo.Expression(list(self.inputs), initialize=steps)
        block.extra = pyo.Expression(list(self.modified), initialize=0.0)
        block.curvature = pyo.Expression(initialize=0.0)

    def _slope_units(self) -> dict[tuple[str, str], Any]:
        """Return the units of each first-order modifier, keyed by the names of its function and its input."""
        slope_units = {}
        for name in self.with_first_order:
            for input_name in self.inputs:
                units = self.units[name]
                if not is_unitless(self.units[input_name]):
                    units = units / self.units[input_name]
                slope_units[name, input_name] = units
        return slope_units

    def _modifier_terms(self, name: str) -> Any:
        """Return the sum of the terms that are added to the modified function of this name."""
        block = self.block
        linear_terms = []
        if name in self.with_first_order:
            for input_name, var in self.inputs.items():
                linear_terms.append(block.first_order[name, input_name] * (var - block.center[input_name]))
        return block.zeroth_order[name] + sum(linear_terms) + self.units[name] * block.extra[name]

    def _add_corrected_variables(self) -> None:
        """Add the Vars `corrected` and `carried`, and start each corrected output at the model's value."""
        block = self.block
        structure = self.structure
        _add_indexed(block, "corrected", {name: self.units[name] for name in self.outputs}, pyo.Var)
        carried_units = {var.name: units_of(var, structure) for var in structure.carried}
        _add_indexed(block, "carried", carried_units, pyo.Var)
        for name, raw in self.outputs.items():
            block.corrected[name].set_value(_starting_value(raw), skip_validation=True)

    def _add_corrections(self) -> None:
        """Add the equalities that define each corrected output as the model's value plus its modifiers, if any."""
        block = self.block
        block.correction = pyo.Constraint(list(self.outputs))
        for name, raw in self.outputs.items():
            value = plus(raw, self._modifier_terms(name)) if self.modifies_outputs else raw
            block.correction[name] = block.corrected[name] == value

    def _initialize_carried(self) -> None:
        """Give each Var in `carried` the value of the model's Var, and its bounds unless those are limits."""
        released = {id(var) for var in self.structure.released}
        for var in self.structure.carried:
            counterpart = self.block.carried[var.name]
            counterpart.set_value(var.value, skip_validation=True)
            if id(var) not in released:
                counterpart.bounds = bounds_with_units(var, self.structure)

    def _replacements(self) -> dict[int, Any]:
        """Return what takes the place of each output, alias and carried Var in the block, keyed by `id`."""
        replacements = corrected_in_place(self.block)
        for var in self.structure.carried:
            replacements[id(var)] = self.block.carried[var.name]
        return replacements

    def _add_accounting(self, substitute: Substitution) -> None:
        """Add a copy of each carried Var's equation, written in the corrected and carried Vars."""
        block = self.block
        block.accounting = pyo.Constraint(list(block.carried))
        for var, equation in zip(self.structure.carried, self.structure.accounting):
            block.accounting[var.name] = substitute(equation.expr)

    def _add_objective_and_limits(self, replacements: Mapping[int, Any], substitute: Substitution) -> None:
        """Add the cost and the limits, written in the corrected and carried Vars and with their modifiers, if any."""
        block = self.block
        objective = self.structure.objective

        def modified_body(original: Any) -> Any:
            if id(original) in replacements:  # it is itself measured or carried
                body = replacements[id(original)]
            else:
                body = substitute(self.bodies[original.name])
            return body if self.modifies_outputs else plus(body, self._modifier_terms(original.name))

        curvature_term = units_of(self.bodies[objective.name], self.structure) * block.curvature
        cost = plus(modified_body(objective), curvature_term)
        block.objective = pyo.Objective(expr=cost, sense=objective.sense)
        block.limits = pyo.Constraint(list(self.limits))
        for limit in self.structure.limits:
            lower, _, upper = self.limits[limit.name]
            block.limits[limit.name] = (lower, modified_body(limit), upper)


def _add_indexed(block: Any, name: str, units: Mapping[Any, Any], make: Callable[..., Any]) -> None:
    """Add an indexed component whose members each have their own units.

    Pyomo gives all members of a component the same units. So if any member has units, each becomes a scalar
    component of `block.with_units`, and the indexed component is a Reference to those.

    Args:
        block: The `ma` block.
        name: The name of the new component.
        units: The units of each member, or 1 where it has none, keyed by the member's index.
        make: The constructor. It is called with a list of indices, or with the keyword `units` for a scalar.
    """
    if all(map(is_unitless, units.values())):
        block.add_component(name, make(list(units)))
        return
    members = {}
    for k, (index, member_units) in enumerate(units.items()):
        members[index] = make(units=None if is_unitless(member_units) else member_units)
        block.with_units.add_component(f"{name}_{k}", members[index])
    block.add_component(name, pyo.Reference(members))


def _zero_param(*index: Any, **units: Any) -> Any:
    """Return a mutable real Param that starts at zero."""
    return pyo.Param(*index, mutable=True, initialize=0.0, within=pyo.Reals, **units)


def _starting_value(expression: Any) -> float | None:
    """Return the present value of an expression, or None if it has no real value.

    The result is also None if the expression calls an external function, since Pyomo may be unable to load it.
    """
    if LeafReader().read(expression).functions:
        return None
    try:
        value = pyo.value(expression, exception=False)
    except (ArithmeticError, ValueError):
        return None
    return value if isinstance(value, Real) else None  # type: ignore[return-value]
