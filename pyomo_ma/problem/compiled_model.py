"""The transformed model, compiled: its names, and its corrected cost and limits at a point that has been solved."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_ma.labels import Labels
from pyomo_ma.logs import working
from pyomo_ma.modeling.block import named
from pyomo_ma.modeling.declaration import Ranged
from pyomo_ma.modeling.naming import Named
from pyomo_ma.nlp.pyomo_private import stored_value
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.balances import Balances, balances_of
from pyomo_ma.problem.layout import Layout, Limit
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.point import Functions, Point
from pyomo_ma.problem.simulator import Simulator
from pyomo_ma.problem.waivers import always_waived


@dataclass(frozen=True, eq=False, repr=False)
class CompiledModel:
    """A transformed model at the prices and bounds that it was compiled with. Arrays follow the order of the names.

    The *cost* is the objective times `sense`, so it is always minimized. A limit's *value* is its excess, which is at
    most 0 when the limit is met. "Cost and limits" is one array with the cost first.

    Attributes:
        block: The Pyomo block `ma`.
        root: The whole Pyomo model. It is kept alive here, since a block holds its parents only weakly.
        layout: The compiled equations.
        inputs: The names of the set points.
        outputs: The names of what the plant measures.
        disturbances: The names of the declared disturbances.
        conditions: The disturbances, followed by the names of the `undeclared` constants.
        parameters: The names of the uncertain parameters, declared or `implied`.
        modified: The names of what the modifiers correct: the outputs if `on_outputs`, or else the cost and limits.
        on_outputs: Whether the modifiers correct the outputs.
        undeclared: The Params and fixed Vars that have changed during a campaign, and so count as conditions.
        implied: The constants that are taken for uncertain although the user has declared none.
        disturbance_span: The width of each disturbance's declared range.
        parameter_low: The lower end of each parameter's range.
        parameter_high: The upper end.
        revision: Digests of the Params and bounds, and of the equations, joined by a hyphen. What was computed
            under another revision is out of date.
        simulator: The user's own simulation, if there is one.
        signs: How a change in each modified quantity shows in the cost and limits, unless `on_outputs`;
            shape (1 + limits, modified).
        balances: The relations among the outputs that follow from the declared balances, if there are any.
        plain_sums: Those that follow from the model's other plain sums.
        waived: Which limits are held against the uncorrected model alone, as waivers.py explains; shape (limits,).
        overshoot: How far beyond each limit a run may go, and NaN where the user has not said; shape (limits,).
    """

    block: Any
    root: Any
    layout: Layout
    inputs: list[str]
    outputs: list[str]
    disturbances: list[str]
    conditions: list[str]
    parameters: list[str]
    modified: list[str]
    on_outputs: bool
    undeclared: Sequence[Any]
    implied: Sequence[Ranged]
    disturbance_span: Array
    parameter_low: Array
    parameter_high: Array
    revision: str
    simulator: Simulator | None
    signs: Array
    balances: Balances | None
    plain_sums: Balances | None
    waived: Array
    overshoot: Array

    @property
    def declaration(self) -> Any:
        """What the block remembers about the transformation."""
        return self.block.declaration

    @property
    def options(self) -> dict[str, Any]:
        """The options of the transformation."""
        return self.declaration.options

    @property
    def labels(self) -> Labels:
        """The names and units in which the user gives and gets each quantity. All else here is in the model's."""
        return self.declaration.labels

    def named(self, names: Sequence[str]) -> Named:
        """Return the quantities of these names, such as the `inputs`, as the user gives and gets them."""
        return named(self.block, names)

    @property
    def limits(self) -> list[Limit]:
        """One entry for each side of each plant limit."""
        return self.layout.limits

    @property
    def is_strict(self) -> Array:
        """Which limits have an `overshoot`; shape (limits,)."""
        return ~np.isnan(self.overshoot)

    @property
    def sense(self) -> int:
        """It is 1 if the objective is minimized, and -1 if it is maximized."""
        return self.layout.sense

    @property
    def nominal(self) -> Array:
        """The model's own values of the parameters."""
        return self.layout.blank[self.layout.parameters]

    @property
    def parameter_half_ranges(self) -> Array:
        """Half the width of each parameter's range."""
        return (self.parameter_high - self.parameter_low) / 2

    @property
    def parameter_deviations(self) -> Array:
        """Each parameter's root mean square distance from its nominal value, if it is uniform over its range."""
        middle = (self.parameter_low + self.parameter_high) / 2
        return np.hypot(self.parameter_half_ranges / np.sqrt(3), middle - self.nominal)

    @property
    def held(self) -> list[tuple[str, int]]:
        """The declared active set, as (name, side), where the side is -1 for lower and 1 for upper."""
        return [(source.name, sign) for source, sign in self.declaration.held]

    @property
    def conditions_on_model(self) -> dict[str, float]:
        """The values that the conditions have on the Pyomo model now."""
        return {name: float(stored_value(c)) for name, c in zip(self.conditions, self.layout.disturbed)}

    def parameters_from(self, named: Mapping[str, float]) -> Array:
        """Return values of the parameters as an array. One that is not named has its nominal value."""
        return np.array([named.get(name, nominal) for name, nominal in zip(self.parameters, self.nominal)])

    def no_modifiers(self, center: Array) -> Modifiers:
        """Return the modifiers around `center` that leave the model as it is."""
        return Modifiers(center, np.zeros(len(self.modified)), np.zeros((len(self.modified), len(center))))

    def corrected(self, point: Point, offsets: Array) -> Functions:
        """Return the cost and limits at a point when `offsets` are added to the `modified` quantities."""
        if not self.on_outputs:
            raw = point.functions(point.outputs)
            return Functions(raw.values + self.signs @ offsets, raw.by_inputs, raw.by_parameters, self.signs)
        functions = point.functions(point.outputs + offsets)
        if self.waived.any():
            raw, rows = point.uncorrected, 1 + np.flatnonzero(self.waived)
            functions.values[rows], functions.by_inputs[rows] = raw.values[rows], raw.by_inputs[rows]
            functions.by_parameters[rows] = functions.by_offsets[rows] = 0.0
        return functions

    def measured_values(self, point: Point, outputs: Array) -> Array:
        """Return the cost and limits with the plant's `outputs` in place of the model's; shape (1 + limits,)."""
        values = point.values(outputs)
        if not self.waived.any():
            return values
        return np.where(np.append(False, self.waived), point.uncorrected.values, values)

    def evaluate(self, point: Point, modifiers: Modifiers) -> tuple[Array, Array]:
        """Return the modified cost and limits, shape (1 + limits,), and their gradients by the inputs, in rows."""
        functions = self.corrected(point, modifiers.at(point.inputs))
        values = functions.values.copy()
        gradients = functions.by_inputs + functions.by_offsets @ modifiers.first_order
        if modifiers.curvature is not None:
            step = point.inputs - modifiers.center
            values[0] += step @ modifiers.curvature @ step / 2
            gradients[0] += modifiers.curvature @ step
        return values, gradients

    def predicted_change(
        self, start: Point, end: Point, modifiers: Modifiers, at_end: Modifiers | None = None
    ) -> float:
        """Return the change in the modified cost. A correction that is not linear gives its value `at_end` too."""
        return float(self.evaluate(end, at_end or modifiers)[0][0] - self.evaluate(start, modifiers)[0][0])

    def to_modified(self, changes: Array) -> Array:
        """Convert changes in the cost and limits, in rows, to changes in the objective and the limits' bodies."""
        return (self.signs / np.abs(self.signs).sum(axis=0)).T @ changes

    def modified_values(self, point: Point) -> Array:
        """Return the uncorrected model's values of the `modified` quantities, up to a constant for each limit."""
        return point.outputs if self.on_outputs else self.to_modified(point.values(point.outputs))

    def mismatch(self, point: Point, outputs: Array) -> Array:
        """Return plant minus model in the `modified` quantities, from the plant's `outputs` at that point."""
        if self.on_outputs:
            return outputs - point.outputs
        return self.to_modified(self.measured_values(point, outputs) - point.values(point.outputs))

    def model_gradients(self, point: Point) -> Array:
        """Return the slopes of the uncorrected `modified` quantities; shape (modified, inputs + parameters)."""
        if self.on_outputs:
            return point.outputs_by_free
        raw = point.uncorrected
        return self.to_modified(np.hstack([raw.by_inputs, raw.by_parameters]))

    def rebased(self, modifiers: Modifiers, old: Point, new: Point) -> Modifiers:
        """Return the modifiers that give the model `new` the value and slope at the centre that these give `old`.

        The two points are the model at that centre, with different values of its parameters.
        """
        slopes = (self.model_gradients(old) - self.model_gradients(new))[:, : len(self.inputs)]
        if self.on_outputs:
            offsets = old.outputs - new.outputs
        else:
            offsets = self.to_modified(old.values(old.outputs) - new.values(new.outputs))
        return Modifiers(modifiers.center, modifiers.zeroth_order + offsets, modifiers.first_order + slopes)

    def embed(self, point: Point, modifiers: Modifiers) -> Array:
        """Return the vector z of all the layout's columns for the modified problem at a point."""
        layout = self.layout
        z = point.measured(point.outputs + modifiers.at(point.inputs) if self.on_outputs else point.outputs)
        z[layout.center] = modifiers.center
        z[layout.zeroth_order] = modifiers.zeroth_order
        z[layout.first_order] = modifiers.first_order[: len(layout.first_order)]
        return z

    def hessian(
        self, point: Point, modifiers: Modifiers, weights: Array, input_weights: Array | None = None
    ) -> Array:
        """Return the exact Hessian of a weighted sum of the modified cost and limits, with the states eliminated.

        Args:
            point: Where it is taken.
            modifiers: The correction of the model.
            weights: One for the cost and one for each limit.
            input_weights: One for each constraint on the inputs alone. By default those are left out.

        Returns:
            A square array with a row for each input and then for each parameter, in the model's units.
        """
        layout = self.layout
        all_weights = np.zeros(layout.compiled.n_rows)
        all_weights[layout.function_rows] = weights
        all_weights[layout.input_constraint_rows] = 0.0 if input_weights is None else input_weights
        hessian = layout.whole.reduced_hessian(self.embed(point, modifiers), all_weights, layout.free)
        if modifiers.curvature is not None:
            n = len(self.inputs)
            hessian[:n, :n] += weights[0] * modifiers.curvature
        return hessian


@working("compiling the model")
def compile_model(
    block: Any, undeclared: Sequence[Any] = (), implied: Sequence[Ranged] = ()
) -> CompiledModel:
    """Compile the block as it is now. `CompiledModel` explains the `undeclared` and `implied` constants."""
    structure = block.declaration.structure
    options = block.declaration.options
    layout = Layout(block, undeclared, [item.component for item in implied])
    uncertain = [*structure.uncertain, *implied]
    modified = list(block.zeroth_order)
    on_outputs = options["formulation"] == "output"
    signs = np.zeros((1 + len(layout.limits), len(modified)))
    if not on_outputs:
        signs[0, 0] = layout.sense
        for row, limit in enumerate(layout.limits, 1):
            signs[row, modified.index(limit.name)] = limit.sign
    values_digest = hashlib.sha256(np.array(layout.values, dtype=float).tobytes()).hexdigest()[:16]
    balances, plain_sums = balances_of(layout)
    # Each run records the slopes of balances that are not linear, so it is out of date under others.
    balances_digest = balances.digest if balances and balances.constant is None else ""
    overshoot = {
        data.name: block.declaration.labels[data.name].of_changes.in_model(amount)
        for members, amount in options.get("overshoot", [])  # an earlier release's pickle has none
        for data in members
    }
    return CompiledModel(
        block=block,
        root=block.model(),
        layout=layout,
        inputs=list(block.center),
        outputs=list(block.corrected),
        disturbances=[item.component.name for item in structure.disturbances],
        conditions=[component.name for component in layout.disturbed],
        parameters=[item.component.name for item in uncertain],
        modified=modified,
        on_outputs=on_outputs,
        undeclared=undeclared,
        implied=implied,
        disturbance_span=np.array([item.high - item.low for item in structure.disturbances], dtype=float),
        parameter_low=np.array([item.low for item in uncertain], dtype=float),
        parameter_high=np.array([item.high for item in uncertain], dtype=float),
        revision=f"{values_digest}-{layout.compiled.digest}{balances_digest}",
        simulator=Simulator(layout, options["simulator"]) if options["simulator"] else None,
        signs=signs,
        balances=balances,
        plain_sums=plain_sums,
        waived=always_waived(structure, layout.limits),
        overshoot=np.array([overshoot.get(limit.name, np.nan) for limit in layout.limits]),
    )
