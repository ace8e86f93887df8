"""Read a pyomo.dae model at one instant, as g(dx/dt, x, z, u) = 0. Nothing here changes the model."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.numvalue import NumericValue
from pyomo.dae import DerivativeVar
from pyomo.network import Arc

from pyomo_ma.errors import SolveError
from pyomo_ma.modeling import declaration as read
from pyomo_ma.modeling.equations import active, incidence_matrix
from pyomo_ma.mpc.limits import LimitReader, RateLimit, Rates
from pyomo_ma.mpc.timeline import Timeline
from pyomo_ma.nlp.compiled import Compiled, bounds_of, guess_for
from pyomo_ma.nlp.expressions import LeafReader, residual
from pyomo_ma.nlp.square import SquareSystem
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.validation import listing

logger = logging.getLogger(__name__)


class DAE:
    """The user's own components at one time point, sorted by their role.

    Attributes:
        inputs, outputs: `{name: Ranged}`.
        states, slopes, algebraic: The Vars x, dx/dt and z.
        equations: The residuals g.
        inequalities: Constraints that hold at all times.
        input_rates, state_rates: The limits on their changes per unit of time.
    """

    def __init__(self, model: Any, time: Any, inputs: Any, outputs: Any, cost: Any) -> None:
        if arcs := active(model, Arc):
            raise ValueError(f'{listing(arcs)}: expand the Arcs first, with "network.expand_arcs".')
        self.model, self.timeline = model, Timeline(model, time)
        self.inputs, self.outputs = self._named(inputs, "inputs"), self._named(outputs, "outputs")
        self.set_points = [item.component for item in self.inputs.values()]
        read.read_inputs(model, [(item.component, item.low, item.high) for item in self.inputs.values()])
        self.measured = read.read_outputs(
            model, [i.component for i in self.outputs.values()], self.set_points
        )
        if wrong := [output for output in self.measured if output.ctype in (pyo.Objective, pyo.Constraint)]:
            raise ValueError(f"outputs: {listing(wrong)} must be a Var or a named Expression.")
        if both := [name for name in self.inputs if name in self.outputs]:
            raise ValueError(f"{listing(both)} names both an input and an output. Rename one of them.")
        self.cost = self._read_cost(cost)
        self._reader, self._is_input = LeafReader(), {id(var) for var in self.set_points}
        self._limits = LimitReader(self.timeline, self.set_points)
        constraints = active(model, pyo.Constraint)
        inequalities = [constraint for constraint in constraints if not constraint.equality]
        rates = {id(inequality): self._limits.rates_in(inequality) for inequality in inequalities}
        ignored = self._read_constraints([c for c in constraints if not rates.get(id(c))])
        self._sort_variables()
        ignored += self._read_rates([limit for limits in rates.values() for limit in limits])
        self._require_constant([c for c in inequalities if not rates[id(c)]])
        self._limit_constants = self._limits.constants(inequalities)
        if ignored:
            logger.warning("The controller ignores %s, which hold(s) at single times only.", listing(ignored))
        self.low, self.high = np.array([range_of(item) for item in self.inputs.values()], dtype=float).T

    def _named(self, spec: Any, option: str) -> dict[str, read.Ranged]:
        def current(entry: Any) -> list[read.Ranged]:
            found = read.read_ranged(self.model, entry, option)
            found = [item for item in found if self.timeline.of(item.component) in (None, self.timeline.now)]
            if not found:
                raise ValueError(f"{option}: name components over all times, as in m.flow or m.c[:, 'A'].")
            return found

        if not isinstance(spec, Mapping):
            entries = read.entries_of(spec)
            items = [item for entry in entries for item in current(entry)] if entries else current([])
            read.refuse_repeats([item.component for item in items], option)
            return {self.timeline.name(item.component): item for item in items}
        found = {str(name): current(entry) for name, entry in spec.items()}
        if several := [name for name, items in found.items() if len(items) != 1]:
            raise ValueError(f"{option}: {listing(several)} must stand for one quantity over time.")
        return {name: items[0] for name, items in found.items()}

    def _read_cost(self, cost: Any) -> Any:
        if callable(cost) and not isinstance(cost, (ComponentBase, IndexedComponent_slice, NumericValue)):
            return cost(self.timeline.now)
        found = list(self._named([cost], "cost").values())
        if len(found) != 1 or found[0].component.ctype in (pyo.Objective, pyo.Constraint):
            raise ValueError("cost must be one Expression or Var indexed by time, or a function of time.")
        return found[0].component

    def _times(self, expression: Any) -> set[float | None]:
        """The times of the variables in it. None stands for those that have none."""
        return {self.timeline.of(var) for var in self._reader.read(expression).variables.values()}

    def _read_constraints(self, constraints: Sequence[Any]) -> list[Any]:
        """Returns those that are ignored."""
        timeline, model = self.timeline, self.model
        derivatives = [v for v in model.component_objects((pyo.Var, DerivativeVar)) if timeline.is_slope(v)]
        self._all_slopes = [slope for derivative in derivatives for slope in derivative.values()]
        discretization = {id(v.parent_block().component(v.local_name + "_disc_eq")) for v in derivatives}
        self._slope_order = {id(v): k for k, v in enumerate(derivatives)}
        current, self._initial, ignored = [], [], []
        for constraint in constraints:
            when = timeline.of(constraint)
            if (
                when not in (None, timeline.first, timeline.now)
                or id(constraint.parent_component()) in discretization
            ):
                continue
            times = self._times(constraint.expr) - {None}
            if when != timeline.now and times <= {timeline.first} and constraint.equality:
                self._initial.append(constraint)
            if when == timeline.first or (when is None and times == {timeline.first}):
                continue
            if times <= {when}:
                current.append(constraint)
            elif constraint.equality and self._on_inputs_alone(constraint):
                continue  # it keeps the inputs piecewise constant, as the controller does anyway
            elif when is None:
                ignored.append(constraint)
            else:
                raise ValueError(
                    f"{constraint.name} links different time points. Write it with a DerivativeVar, or deactivate it."
                )
        self.equations = [residual(constraint) for constraint in current if constraint.equality]
        self.inequalities = [constraint for constraint in current if not constraint.equality]
        return ignored

    def _read_rates(self, in_constraints: Sequence[RateLimit]) -> list[Any]:
        """Returns the constraints that are ignored."""
        in_bounds = [limit for slope in self._all_slopes for limit in self._limits.rates_in_bounds(slope)]
        fixed = {self.timeline.name(v.parent_component().get_state_var()[v.index()]) for v in self.still}
        limits = [limit for limit in [*in_bounds, *in_constraints] if limit.variable not in fixed]
        rates, ignored = self._limits.rates(limits, [*self.set_points, *self.states])
        n_inputs = len(self.set_points)
        self.input_rates = Rates(rates.low[:n_inputs], rates.high[:n_inputs])
        self.state_rates = Rates(rates.low[n_inputs:], rates.high[n_inputs:])
        return ignored

    def _require_constant(self, inequalities: Sequence[Any]) -> None:
        timeline = self.timeline
        variables = [*self.set_points, *self.states, *self.algebraic]
        signs = {id(var): [-1, 1] for var in variables}
        # An end that is given replaces the bound.
        for item in [*self.inputs.values(), *self.outputs.values()]:
            signs[id(item.component)] = [
                sign for sign, end in [(-1, item.low), (1, item.high)] if end is None
            ]
        timed = [c for c in inequalities if timeline.of(c) not in (None, timeline.first)]
        self._limits.require_constant(timed, [(var, signs[id(var)]) for var in variables])
        self._bounded = [*self._all_slopes, *(later for var in variables for later in timeline.later(var))]

    def _on_inputs_alone(self, constraint: Any) -> bool:
        keys = {self.timeline.key(var) for var in self.set_points}
        return all(
            self.timeline.key(var) in keys for var in self._reader.read(constraint.expr).variables.values()
        )

    def _sort_variables(self) -> None:
        if not self._times(self.cost) <= {None, self.timeline.now}:
            raise ValueError("cost must depend on one time point only: it is the cost of one sample.")
        self.functions = [self.cost, *self.measured, *(constraint.expr for constraint in self.inequalities)]
        leaves = self._reader.read(*self.equations, *self.functions)
        variables = [var for key, var in leaves.variables.items() if key not in self._is_input]
        self._constants = [*leaves.parameters.values(), *(var for var in variables if var.fixed)]
        free = [var for var in variables if not var.fixed]
        if discrete := [var for var in [*free, *self.set_points] if not var.is_continuous()]:
            raise ValueError(f"{listing(discrete)}: integer variables are not supported. Fix or relax them.")
        if unset := [constant for constant in self._constants if constant.value is None]:
            raise ValueError(f"{listing(unset)}: fixed without a value. Give the value to fix().")

        self.states, self.slopes, self.still = [], [], []
        slopes = [var for var in free if id(var.parent_component()) in self._slope_order]
        place = {
            id(v): k
            for c in {id(s.parent_component()): s.parent_component() for s in slopes}.values()
            for k, v in enumerate(c.values())
        }
        for slope in sorted(
            slopes, key=lambda v: (self._slope_order[id(v.parent_component())], place[id(v)])
        ):
            state = slope.parent_component().get_state_var()[slope.index()]
            if len(slope.parent_component().get_continuousset_list()) > 1 or id(state) in self._is_input:
                raise ValueError(
                    f"{slope.name} is a higher derivative or that of an input. Add a state, so that only first "
                    "derivatives of states remain."
                )
            if state.fixed:
                self.still.append(slope)
            else:
                self.states.append(state)
                self.slopes.append(slope)
        if not self.states:
            raise ValueError(
                f"No active equation holds a derivative by {self.timeline.set.name}: the model is static."
            )
        taken = {id(var) for var in [*self.states, *slopes]}
        self.algebraic = [var for var in free if id(var) not in taken]
        self.state_names = [self.timeline.name(state) for state in self.states]
        if surplus := len(self.states) + len(self.algebraic) - len(self.equations):
            raise ValueError(
                f"With the inputs set, the model has {surplus} degree(s) of freedom at each time, and must have 0. "
                + (
                    f"Fix variables at all times or add them to `inputs`, among {listing(self.algebraic, 20)}."
                    if surplus > 0
                    else "Name fewer inputs, or unfix a variable."
                )
            )

    def incidence(self, expression: Any, position: Mapping[int, int]) -> list[int]:
        return [position[key] for key in self._reader.read(expression).variables if key in position]

    def values(self) -> list[Any]:
        """What the user may change between two samples: Params, fixed Vars and bounds."""
        ranges = [range_of(item) for item in [*self.inputs.values(), *self.outputs.values()]]
        constants = [constant.value for constant in [*self._constants, *self._limit_constants]]
        return [*constants, *ranges, *(var.bounds for var in self._bounded)]

    def warn_of_schedules(self) -> None:
        timed = [constant for constant in self._constants if self.timeline.of(constant) is not None]
        varying = [
            c
            for c in timed
            if len({pyo.value(v, exception=False) for v in self.timeline.series(c).values()}) > 1
        ]
        if varying:
            logger.warning(
                "%s: varies over time, but the controller takes this value for all.", listing(varying)
            )

    def initial_inputs(self) -> Array:
        given = [self.timeline.initial(var).value for var in self.set_points]
        values = np.array(given, dtype=float)
        return np.clip(np.where(np.isfinite(values), values, (self.low + self.high) / 2), self.low, self.high)

    def initial_state(self, inputs: Array) -> Array:
        """What the initial conditions determine, and otherwise the states' values, or NaN."""
        from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn

        states = [self.timeline.initial(state) for state in self.states]
        found = {id(state): np.nan if state.value is None else state.value for state in states}
        given = {id(self.timeline.initial(var)): float(value) for var, value in zip(self.set_points, inputs)}
        rows = [residual(constraint) for constraint in self._initial]
        free = [v for key, v in self._reader.read(*rows).variables.items() if not (v.fixed or key in given)]
        position = {id(var): j for j, var in enumerate(free)}
        if any(id(state) in position for state in states):
            graph = incidence_matrix([self.incidence(row, position) for row in rows], len(free))
            by_row, by_column = dulmage_mendelsohn(graph.tocoo())
            rows = [rows[i] for i in by_row.square + by_row.overconstrained]
            free = [free[j] for j in by_column.square + by_column.overconstrained]
            with suppress(SolveError):
                found |= _solved(rows, free, given) if free else {}
        return np.array([found[id(state)] for state in states], dtype=float)


def _solved(rows: Sequence[Any], free: Sequence[Any], given: Mapping[int, float]) -> dict[int, float]:
    everything = np.arange(len(free))
    system = SquareSystem(Compiled(free, rows, given), everything, everything)
    return dict(zip(map(id, free), system.from_guess(guess_for(free), *bounds_of(free))))


def range_of(item: read.Ranged) -> tuple[float | None, float | None]:
    """The range that was given, and where an end was not, the Var's own bound."""
    data = item.component
    if data.ctype is pyo.Expression:
        low, high = (None if end is None else pyo.value(end) for end in (item.low, item.high))
    else:
        low = data.lb if item.low is None else read.number(item.low, data)
        high = data.ub if item.high is None else read.number(item.high, data)
    return low, high
