"""The class of the `ma` block, and the functions that read or adjust a block once it is built.

The block holds the modified problem as Pyomo components. building.py adds it to a model and removes it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, declare_custom_block

from pyomo_ma.labels import Labels
from pyomo_ma.modeling.consistency import bounded_expression
from pyomo_ma.modeling.naming import Named
from pyomo_ma.modeling.set_points import Rewritten
from pyomo_ma.modeling.structure import Structure
from pyomo_ma.modeling.units import labels_of
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.validation import is_finite, listing

if TYPE_CHECKING:
    import pandas as pd

    DirectionalBlock: Any  # `declare_custom_block` adds this class to the module at run time


@dataclass
class Declaration:
    """What the block remembers about the transformation that made it.

    It serves to solve the model, to notice later edits to the model, and to reverse the transformation.

    Attributes:
        structure: The role of each of the model's components.
        options: The transformation's options by name, as `options.resolved` and `read_structure` leave them.
        find_spectrum: A function that takes the block and returns its `Spectrum`. It is passed in because it
            needs a solver, which this package does not have.
        span: Each input's upper bound minus its lower bound, in the input's units. Shape (n_inputs,).
        edits: `(Var, domain, (lower, upper), fixed)` for each Var that the transformation changed, as it was
            before the change.
        bounds: `(Var, (lower, upper))` for the same Vars, as the transformation left them.
        deactivated: The user's objective and inequalities that the block's modified ones replace.
        active: The user's constraints that stay active.
        written: `(component, expression)` for each constraint, objective and named Expression that must not be
            rewritten, with the expression that it had at the end of the transformation.
        rewritten: The components in which a Var has taken the place of a Param that is an input.
        held: The active set, as `(inequality or Var, sign)`. The sign is -1 for the lower side and 1 for the
            upper.
        directions: The directions in which to measure the plant's gradient, in scaled inputs and before they are
            projected along the active set. Shape (n_inputs, n_directions), or None for all directions.
        spectrum: The model's `Spectrum`, or None until it is computed.
        optimum: The inputs followed by the states at the model's optimum, or None if the transformation did not
            need to find it. Shape (n_inputs + n_states,).
        overruled: The user's own values of those options that a named scheme has set otherwise.
        cached_labels: The `labels`, or None until they are needed.
    """

    structure: Structure
    options: dict[str, Any]
    find_spectrum: Callable[[Any], Any]
    span: Array
    edits: list[tuple[Any, Any, Any, bool]] = field(default_factory=list)
    bounds: list[tuple[Any, Any]] = field(default_factory=list)
    deactivated: list[Any] = field(default_factory=list)
    active: list[Any] = field(default_factory=list)
    written: list[tuple[Any, Any]] = field(default_factory=list)
    rewritten: Rewritten = field(default_factory=list)
    held: list[tuple[Any, int]] = field(default_factory=list)
    directions: Array | None = None
    spectrum: Any = None
    optimum: Array | None = None
    overruled: dict[str, Any] = field(default_factory=dict)
    cached_labels: Labels | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle, which lacks the last two fields if an earlier release made it."""
        vars(self).update({"overruled": {}, "cached_labels": None} | state)

    @property
    def own_options(self) -> dict[str, Any]:
        """The options as the user has declared them."""
        return self.options | self.overruled

    @property
    def labels(self) -> Labels:
        """The names and units in which the user gives and gets each quantity."""
        self.cached_labels = self.cached_labels or labels_of(self.structure, self.options)
        return self.cached_labels

    @property
    def resolution(self) -> Array:
        """Each input's grid step in the model's units, or 0 for an input without a grid. Shape (n_inputs,)."""
        steps = {component.name: step for component, step in self.options["resolution"]}
        names = [var.name for var in self.structure.inputs]
        return np.array([self.labels[name].of_changes.in_model(steps.get(name, 0.0)) for name in names])

    @property
    def grid_origin(self) -> Array:
        """The value of each input that the user knows as 0, from which its grid counts. Shape (n_inputs,)."""
        return np.array([self.labels[var.name].in_model(0.0) for var in self.structure.inputs])

    @property
    def unit(self) -> Array:
        """The change of each input that counts as a step of length one. Shape (n_inputs,).

        A scaled input is the input divided by this.
        """
        return self.span if self.options["scale_inputs"] else np.ones(len(self.span))


@declare_custom_block(name="DirectionalBlock")
class DirectionalBlockData(BlockData):
    """The block that `ma.directional` adds. See `DirectionalTransformation` for its components.

    Attributes:
        declaration: What the block remembers about the transformation that made it.
        is_centered: Whether a centre is set, so that the trust region and the active set apply.
    """

    declaration: Declaration
    is_centered: bool

    def update(
        self,
        *,
        center: Mapping[str, float] | None = None,
        zeroth_order: Mapping[str, float] | None = None,
        first_order: Mapping[tuple[str, str], float] | None = None,
        radius: float | None = None,
    ) -> None:
        """Set the modifiers, for a loop of your own. What is not given keeps its value.

        The names may be your own or the model's. All values are in the model's units.

        Args:
            center: `{input name: value}` for every input: the point where the modifiers were measured. Setting
                it turns on the trust region, and holds the constraints of `active_set` at their bounds.
            zeroth_order: `{name: plant - model}` at the centre, in the model's units.
            first_order: `{(name, input name): d(plant - model)/d(input)}`, in the model's units.
            radius: The radius of the trust region, in scaled inputs. `math.inf` turns it off.

        Raises:
            ValueError: If a name is unknown, a value is invalid or the centre is missing. Nothing is set then.
        """
        center, zeroth_order, first_order = map(self._by_model_names, (center, zeroth_order, first_order))
        changes = [(self.center, center), (self.zeroth_order, zeroth_order), (self.first_order, first_order)]
        for param, values in changes:
            _require_finite_entries(param, values or {})
        if center is not None and (missing := [name for name in self.center if name not in center]):
            raise ValueError(f"center needs a value for every input; {listing(missing)} missing.")
        if radius is not None and not radius > 0:
            raise ValueError(f"radius must be positive, not {radius!r}.")
        has_center = self.is_centered or center is not None
        if not has_center and any((first_order or {}).values()):
            raise ValueError(
                "First-order modifiers need the point where they were measured. Give `center` too."
            )

        for param, values in changes:
            for key, value in (values or {}).items():
                param[key].set_value(float(value))
        if radius is not None:
            self.radius.set_value(float(radius))
        self.set_centered(has_center)

    def _by_model_names(self, values: Mapping[Any, float] | None) -> dict[Any, float] | None:
        """Return the values with the model's names in their keys, in place of any of the user's own."""
        own = {label.key: name for name, label in self.declaration.labels.entries.items()}

        def renamed(key: Any) -> Any:
            return tuple(map(renamed, key)) if isinstance(key, tuple) else own.get(key, key)

        return None if values is None else {renamed(key): value for key, value in values.items()}

    def spectrum(self) -> pd.DataFrame:
        """Return a table of the directions in the inputs, with one row for each.

        The columns are the direction's singular value, its eigenvalue (the square of that), its share of the sum
        of the eigenvalues, and its entry for each input.
        """
        return self.declaration.find_spectrum(self).table()

    def parameter_spectrum(self) -> pd.DataFrame:
        """Return a table of the influential combinations of the uncertain parameters, with one row for each.

        The columns are those of `spectrum`, with an entry for each parameter in place of the inputs. Each
        parameter's range is scaled to [-1, 1].
        """
        return self.declaration.find_spectrum(self).parameter_table()

    def set_centered(self, centered: bool) -> None:
        """Turn the trust region and the equalities of the active set on or off.

        A trust region of infinite radius stays off. A limit is off while its equality is on.
        """
        self.is_centered = centered
        _set_active(self.trust_region, centered and math.isfinite(self.radius.value))
        for name, equality in self.held.items():
            _set_active(equality, centered)
            if name in self.limits:
                _set_active(self.limits[name], not centered)


def _require_finite_entries(param: Any, values: Mapping[Any, float]) -> None:
    """Raise a ValueError unless each key of `values` is an index of `param`, and each value is finite."""
    for key, value in values.items():
        if key not in param:
            raise ValueError(f"{param.local_name} has no entry {key!r}. It has {listing(param.keys())}.")
        if not is_finite(value):
            raise ValueError(f"{param.local_name}[{key!r}] must be a finite number, not {value!r}.")


def _set_active(component: Any, is_active: bool) -> None:
    if is_active:
        component.activate()
    else:
        component.deactivate()


def block_of(model: Any) -> Any:
    """Return the `ma` block of a model, or raise a ValueError if the model has not been transformed."""
    block = model.component("ma") if hasattr(model, "component") else None
    if not isinstance(block, DirectionalBlockData):
        raise ValueError(
            'The model has not been transformed. Call TransformationFactory("ma.directional").apply_to(model, '
            "inputs=...) first, and pass the block that it was applied to."
        )
    return block


def named(block: Any, model_names: Iterable[str]) -> Named:
    """Return some quantities of the model that has this `ma` block, as the user gives and gets them."""
    return Named.of(block.parent_block(), block.declaration.labels, list(model_names))


def original_bounds(declaration: Declaration) -> Iterator[tuple[Any, tuple[float, float]]]:
    """Yield `(Var, (lower, upper))` for each Var that the transformation changed, with the bounds it had before.

    Each bound is a number: the tighter of the Var's own bound and the end of its domain, or infinite if it had
    neither. A bound in a mutable Param is taken at the Param's present value.
    """
    for var, domain, (lower, upper), _ in declaration.edits:
        domain_lower, domain_upper = domain.bounds()
        lows = [pyo.value(end) for end in (lower, domain_lower) if end is not None]
        highs = [pyo.value(end) for end in (upper, domain_upper) if end is not None]
        yield var, (max(lows, default=-math.inf), min(highs, default=math.inf))


def follow_ranges(block: Any, inputs: Sequence[Any]) -> None:
    """Update `declaration.span` and the trust region from the present bounds of some inputs.

    Args:
        block: The `ma` block.
        inputs: The input Vars whose bounds are read. The other inputs keep the range that they had. So does an
            input whose bounds are equal, since steps are divided by the range.
    """
    declaration = block.declaration
    widths = {id(var): var.ub - var.lb for var in inputs}
    span = [widths.get(id(var)) or old for var, old in zip(declaration.structure.inputs, declaration.span)]
    if not np.array_equal(span, declaration.span):
        declaration.span = np.array(span, dtype=float)
        block.trust_region.set_value(trust_region_inequality(block))


def trust_region_inequality(block: Any) -> Any:
    """Return the inequality that keeps the step from the centre, in scaled inputs, within the block's radius."""
    steps_and_scales = zip(block.step.values(), block.declaration.unit)
    squared_length = sum((step / float(scale)) ** 2 for step, scale in steps_and_scales)
    return squared_length <= block.radius**2


def hold(block: Any, source: Any, sign: int) -> None:
    """Add one side of an inequality, or one bound of a Var, to the active set.

    The new equality in `block.held` is inactive until a centre is set.

    Args:
        block: The `ma` block.
        source: The user's inequality, input or bounded Var. If it is a limit, its corrected value is held.
        sign: -1 to hold the lower side, or 1 to hold the upper.
    """
    declaration = block.declaration
    # A Param that is an input has no bounds. They are on the Var of the same name that stands for it.
    source = next((var for var in declaration.structure.inputs if var.name == source.name), source)
    limit = block.limits[source.name] if source.name in block.limits else source
    lower, body, upper = bounded_expression(limit, declaration.structure)
    bound = upper if sign > 0 else lower
    block.held[source.name] = body == bound
    block.held[source.name].deactivate()
    declaration.held.append((source, sign))


def set_basis(block: Any, name: str, columns: Array) -> None:
    """Store a matrix in the block, as a mutable Param indexed by input name and column number.

    The Param is made anew if the number of columns has changed, as it may from one iterate to the next.

    Args:
        block: The `ma` block.
        name: The name of the Param, "basis" or "null_space".
        columns: Orthonormal directions in scaled inputs. Shape (n_inputs, n_directions).
    """
    input_names = list(block.center)
    values = {}
    for input_name, row in zip(input_names, columns.tolist()):
        for j, value in enumerate(row):
            values[input_name, j] = value
    param = block.component(name)
    if param is not None and len(param) == len(values):
        param.store_values(values)
        return
    block.del_component(name)
    param = pyo.Param(input_names, range(columns.shape[1]), mutable=True, initialize=values)
    block.add_component(name, param)
