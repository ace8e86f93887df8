"""Simulated plants."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from numbers import Real
from operator import attrgetter
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ma.errors import SolveError, TrialFailed
from pyomo_ma.labels import Label
from pyomo_ma.modeling import declaration as read
from pyomo_ma.modeling.equations import active_by_id, read_equations, refuse_unsupported
from pyomo_ma.modeling.naming import Named, named_entries, spelling_of
from pyomo_ma.modeling.structure import find_inequalities, find_objective
from pyomo_ma.modeling.units import declared_labels, may_be_fraction, read_units
from pyomo_ma.nlp.branch import Bounds
from pyomo_ma.nlp.compiled import Compiled, bounds_of, guess_for
from pyomo_ma.nlp.expressions import is_same, residual
from pyomo_ma.nlp.square import SquareSystem
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.validation import by_name, is_finite, listing

logger = logging.getLogger(__name__)


class Noise:
    """Seeded Gaussian noise: `{name: standard deviation}`, or one fraction of every true value."""

    def __init__(self, levels: Mapping[str, float] | float | None, seed: int) -> None:
        self.levels = by_name(levels, "noise") if hasattr(levels, "items") else levels or 0.0
        for level in self.levels.values() if isinstance(self.levels, dict) else [self.levels]:
            if not (isinstance(level, Real) and 0 <= float(level) < math.inf):
                raise ValueError(
                    f"noise: a standard deviation must be a number of at least 0, not {level!r}."
                )
        self._random = np.random.default_rng(seed)

    def deviations(self, values: Mapping[str, float]) -> dict[str, float]:
        if not isinstance(self.levels, dict):
            return {name: self.levels * abs(value) for name, value in values.items()}
        if unknown := [name for name in self.levels if name not in values]:
            raise ValueError(f"noise: {listing(unknown)} is not an output. They are {listing(values)}.")
        return {name: self.levels.get(name, 0.0) for name in values}

    def add(self, values: Mapping[str, float]) -> dict[str, float]:
        deviations, draws = self.deviations(values), self._random.standard_normal(len(values))
        return {
            name: float(value + deviations[name] * draw) for (name, value), draw in zip(values.items(), draws)
        }


def noise_on(sensors: Named, levels: Mapping[str, float] | float | None, seed: int) -> Noise:
    """Return the noise that a user gives for some sensors. It has the user's names and the model's units."""
    noise = Noise(sensors.keyed("noise", levels, may_share=True), seed)
    deviations = noise.deviations(dict.fromkeys(sensors.keys, 0.0))  # which refuses unknown names
    if isinstance(noise.levels, dict) and noise.levels:
        noise.levels = dict(zip(sensors.keys, sensors.changes.read("noise", deviations).tolist()))
    return noise


class ModelPlant:
    """A plant made of a second Pyomo model: call it with `{input name: value}` to get `{output name: value}`.

    Only the model's equalities are solved: a plant can break its limits. The model is not changed, and a
    change to its Params, fixed Vars, equalities or Expressions shows in the next run.

    Args:
        model: The plant's equations.
        inputs: Vars or mutable Params, spelled as for the transformation. By default, the names in the first call.
        outputs: As for the transformation, and by default the objective and each inequality. A mapping
            `{name: component}` gives them the names that the campaign's model uses; so may `inputs`.
        units: The unit in which each input and output is given and returned, as for the transformation.
        noise: `{output name: standard deviation}`, or one fraction of every true value.
        seed: Of the noise.
    """

    def __init__(
        self,
        model: Any,
        inputs: Any = None,
        outputs: Any = None,
        *,
        units: Any = None,
        noise: Mapping[str, float] | float | None = None,
        seed: int = 0,
    ) -> None:
        refuse_unsupported(model)
        self._model, self._units = model, units
        self._root = model.model()  # a block holds its parents only weakly
        if outputs is None:
            outputs = [find_objective(model), *find_inequalities(model)]
        self._outputs = _named(model, outputs, "outputs")
        for output in self._outputs.values():
            read.require_measurable(output)
        self._inputs: dict[str, Any] = {}
        self._sensors = self._labelled(self._outputs)
        self._noise = noise_on(self._sensors, noise, seed)
        self._system: SquareSystem | None = None
        if inputs is not None:
            self._declare(inputs)

    @property
    def is_noisy(self) -> bool:
        return bool(self._noise.levels)

    def _labelled(self, quantities: Mapping[str, Any]) -> Named:
        """Return some inputs or outputs, given by their names, with the units that the user has given for them."""
        given = read.pairs_of(self._units, "units", "quantity", "unit")
        labels = []
        for name, data in quantities.items():
            alone = Named(self._model, [data.name], [Label(name, name)])
            units = [(data, unit) for key, unit in given if alone.meant_by(spelling_of(key))]
            units = read_units(self._model, units)
            labels.append(declared_labels({name: data}, units, self._may_be_fraction)[data.name])
        return Named(self._model, [data.name for data in quantities.values()], labels)

    @staticmethod
    def _may_be_fraction(data: Any) -> bool:
        # An input's range is known only to the campaign's declaration, which checks it.
        return may_be_fraction(data, ends=[1.0])

    def _declare(self, inputs: Any) -> None:
        self._read(_named(self._model, inputs, "inputs"))
        self._set_points = self._labelled(self._inputs)
        keys = [spelling_of(key) for key, _ in read.pairs_of(self._units, "units", "quantity", "unit")]
        if unused := [
            key for key in keys if not (self._set_points.meant_by(key) or self._sensors.meant_by(key))
        ]:
            logger.warning(
                "units: %s is no input or output of this plant, and is passed over.", listing(unused)
            )

    def _read(self, inputs: dict[str, Any]) -> None:
        rows = [read.expression_of(output) for output in self._outputs.values()]
        self._square = read_equations(self._model, list(inputs.values()), rows)
        self._inputs, self._rows, self._system = inputs, rows, None
        self._read_from = self._structure()

    def _structure(self) -> list[Any]:
        """Objects of which one at least is replaced when the equations are edited."""
        leaves = self._square.leaves
        written = [
            *active_by_id(self._model, (pyo.Constraint, pyo.Objective)).values(),
            *leaves.named.values(),
        ]
        return [*map(attrgetter("expr"), written), *map(attrgetter("fixed"), leaves.variables.values())]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_system": None}  # compiled code does not pickle

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle. One of an earlier release has no units."""
        vars(self).update(state)
        if "_units" not in state:
            self._units = None
            self._set_points, self._sensors = self._labelled(self._inputs), self._labelled(self._outputs)

    def _constants(self) -> list[float]:
        leaves, inputs = self._square.leaves, {id(var) for var in self._inputs.values()}
        fixed = [var for var in leaves.variables.values() if var.fixed]
        return [c.value for c in [*leaves.parameters.values(), *fixed] if id(c) not in inputs]

    def _compile(self, inputs: Array) -> SquareSystem:
        """Every run starts from one reference solution, so that it does not depend on the runs before it."""
        square, n = self._square, len(inputs)
        columns = [*self._inputs.values(), *square.states]
        compiled = Compiled(columns, [*map(residual, square.equations), *self._rows])
        system = SquareSystem(compiled, np.arange(len(square.states)), np.arange(n, len(columns)))
        lower, upper = bounds_of(square.states)
        self._bounds = Bounds(lower, upper)
        guess = guess_for(columns)
        try:
            self._reference = system.from_guess(guess, lower, upper)
        except SolveError:
            self._reference = system.from_guess(np.concatenate([inputs, guess[n:]]), lower, upper)
        self._compiled_for = self._constants()
        return system

    def __call__(self, inputs: Mapping[str, float]) -> dict[str, float]:
        if not self._inputs:
            self._declare({name: name for name in map(spelling_of, inputs.keys())})
        elif len(now := self._structure()) != len(self._read_from) or not all(
            map(is_same, now, self._read_from)
        ):
            self._read(self._inputs)
        inputs = self._set_points.keyed("inputs", inputs)
        if set(inputs) != set(self._inputs):
            raise ValueError(f"This plant's inputs are {listing(self._inputs)}, not {listing(inputs)}.")
        for name, value in inputs.items():
            if not is_finite(value):
                raise ValueError(f"The input {name} must be a finite number, not {value!r}.")
        values = self._set_points.read("inputs", inputs)
        try:
            if self._system is None or self._compiled_for != self._constants():
                self._system = self._compile(values)
            target = np.concatenate([values, self._reference[len(values) :]])
            z = self._system.reach(self._reference, target, None, self._bounds, self._bounds)
        except SolveError as error:
            raise TrialFailed(f"the simulated plant has no solution at these inputs: {error}") from error
        outputs = self._system.compiled.values(z)[len(self._system.rows) :]
        if undefined := [name for name, value in zip(self._outputs, outputs) if not np.isfinite(value)]:
            raise TrialFailed(f"the simulated plant's {listing(undefined)} is undefined at these inputs")
        return self._sensors.shown(list(self._noise.add(dict(zip(self._outputs, outputs))).values()))


def _named(model: Any, spec: Any, option: str) -> dict[str, Any]:
    """Return the components that are given as "inputs" or "outputs", by the names that the plant has for them."""
    names = None
    if isinstance(spec, Mapping):
        names = named_entries(model, spec, option)
        spec = list(names.values())
    if option == "outputs":
        found = read.measured(model, spec)
    else:
        found = [item.component for item in read.read_set_points(model, spec)]
    return dict(zip(names or [data.name for data in found], found))
