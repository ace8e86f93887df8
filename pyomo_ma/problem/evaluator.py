"""Simulate the compiled model under given conditions."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.modeling.block import block_of
from pyomo_ma.modeling.edits import refuse_edits
from pyomo_ma.nlp.external import borrowed
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.compiled_model import CompiledModel, compile_model
from pyomo_ma.problem.effort import Effort
from pyomo_ma.problem.layout import Limit, VariableBounds, limits_of
from pyomo_ma.problem.point import Point, point_at
from pyomo_ma.problem.solve.region import Region

AnyEvaluator = TypeVar("AnyEvaluator", bound="Evaluator")

MET = 1e-5  # of a limit's scale: a smaller excess is the last digits of a search
# A share of the Hessian over whole ranges: about what a step from an optimum changes the cost by.
CURVATURE_SHARE = 0.1
LEAST_SCALE = 1e-4  # of a function's own value, for one that is flat
# Of a state's mantissa that a repeatable simulation starts from. Two solutions differ only far beyond these.
GUESS_BITS = 20
MOST_KEPT = 1000  # repeatable simulations: several windows' worth, with the runs that advice looks at


@dataclass(frozen=True, eq=False, repr=False)
class Evaluator(CompiledModel):
    """A compiled model under fixed conditions. Each `with_` method returns a copy that shares the compiled equations.

    Attributes:
        condition_values: The values of the `conditions` at which the model is simulated.
        calibrated: The values of the parameters at which it is simulated, or None for the nominal ones.
        bounds: The bounds of the variables under those conditions.
        region: The admissible inputs under those conditions.
        function_scales: How much the cost and each limit change over one range of the inputs; shape (1 + limits,).
            They are ones until they are measured.
        given_anchor: The `anchor`, or None while it is the solution nearest to the model's own values.
        effort: The allowance of work that the searches on this object share, if any.
        last_simulation: A cache of one result of `at`, keyed on all that it depends on.
        kept_outputs: A cache of the results of `outputs_at`, likewise.
    """

    condition_values: Array
    calibrated: Array | None
    bounds: VariableBounds
    region: Region
    function_scales: Array
    given_anchor: Point | None
    effort: Effort | None
    last_simulation: dict[tuple[Point, bytes, bool], Point]
    kept_outputs: dict[bytes, tuple[Array, Array]]

    @staticmethod
    def of(model: Any) -> Evaluator:
        """Compile a transformed Pyomo model, under the conditions that it has now."""
        block = block_of(model)
        refuse_edits(block)
        return Evaluator.of_compiled(compile_model(block))

    @staticmethod
    def of_compiled(compiled: CompiledModel) -> Evaluator:
        """Return the evaluator under the conditions that the model was compiled with."""
        layout = compiled.layout
        values = layout.blank[layout.disturbances]
        return Evaluator(
            **vars(compiled),
            condition_values=values,
            calibrated=None,
            bounds=layout.bounds_at(values),
            region=Region.of(compiled.declaration, layout.disturbed),
            function_scales=np.ones(1 + len(compiled.limits)),
            given_anchor=None,
            effort=None,
            last_simulation={},
            kept_outputs={},
        )

    @cached_property
    def anchor(self) -> Point:
        """The solution from which every simulation starts, so that no result depends on what was computed before."""
        return self.given_anchor or self.from_guess()

    @property
    def parameter_values(self) -> Array:
        """The values of the parameters at which the model is simulated."""
        return self.nominal if self.calibrated is None else self.calibrated

    @property
    def limit_scales(self) -> Array:
        """What counts as large for each limit: its bound, or its change over a range of the inputs if that is less."""
        bounds = np.array([abs(limit.bound) or np.inf for limit in self.limits])
        return np.minimum(bounds, self.function_scales[1:])

    @property
    def value_scales(self) -> Array:
        """The cost's function scale, followed by the `limit_scales`; shape (1 + limits,)."""
        return np.append(self.function_scales[0], self.limit_scales)

    @property
    def conditions_by_name(self) -> dict[str, float]:
        """The `condition_values`, in the form that `with_conditions` takes."""
        return dict(zip(self.conditions, self.condition_values.tolist()))

    @property
    def tolerances(self) -> Array:
        """The excess up to which each limit counts as met."""
        return MET * self.limit_scales

    def limits_now(self) -> list[Limit]:
        """Return the `limits` with the bounds that they have under these conditions."""
        if not self.layout.has_disturbed_limits:
            return self.limits
        with borrowed(self.layout.disturbed, self.condition_values):
            return limits_of(self.block)

    def with_conditions(self: AnyEvaluator, values: Mapping[str, float]) -> AnyEvaluator:
        """Return the model under these conditions, by name. The others, and the Pyomo model, keep their values."""
        new = np.array([values.get(name, old) for name, old in zip(self.conditions, self.condition_values)])
        if np.array_equal(new, self.condition_values):
            return self
        bounds = self.layout.bounds_at(new) if self.layout.has_disturbed_bounds else self.bounds
        return self.with_bounds(bounds, new)

    def with_parameters(self: AnyEvaluator, values: Array, inputs: Array) -> AnyEvaluator:
        """Return the model at other values of its parameters, anchored at these inputs. The Params keep theirs.

        Raises SolveError if it has no solution there.
        """
        moved = replace(self, calibrated=values)
        return moved.with_anchor(moved.at(inputs))

    def with_bounds(self: AnyEvaluator, bounds: VariableBounds, condition_values: Array) -> AnyEvaluator:
        """Return the model with these bounds of its variables, which hold under these conditions."""
        inputs = self.layout.inputs
        region = replace(
            self.region,
            condition_values=condition_values,
            low=bounds.lower[inputs],
            high=bounds.upper[inputs],
        )
        return replace(
            self, condition_values=condition_values, bounds=bounds, region=region, last_simulation={}
        )

    def with_anchor(self: AnyEvaluator, point: Point, always: bool = False) -> AnyEvaluator:
        """Return the model with its simulations starting from `point`.

        Unless it is `always` to be taken, a point that is unphysical is passed over, since every path would start so.
        """
        is_physical = not point.is_washed_out and self.bounds.physical.hold(point.z[self.layout.states])
        return replace(self, given_anchor=point) if always or is_physical or not self.given_anchor else self

    def with_bounded_effort(self: AnyEvaluator) -> AnyEvaluator:
        """Return the model with one allowance of work for all its searches. An allowance that it has is kept."""
        if self.effort is not None:
            return self
        # With the cache, the work that is counted would depend on earlier calls.
        return replace(self, effort=Effort(self.region.span), last_simulation={})

    def with_function_scales(self: AnyEvaluator, point: Point | None = None) -> AnyEvaluator:
        """Return the model with its `function_scales` measured at a point, by default the anchor."""
        point = point or self.anchor
        span, n = self.region.span, len(self.inputs)
        try:
            raw = point.uncorrected
            cost_alone = np.eye(len(raw.values))[0]
            hessian = self.hessian(point, self.no_modifiers(point.inputs), cost_alone)[:n, :n]
        except SolveError:
            return replace(self, function_scales=np.ones(1 + len(self.limits)))
        scales = np.linalg.norm(raw.by_inputs * span, axis=1)
        # At an optimum the cost has no slope, so its curvature counts too.
        scales[0] = max(scales[0], CURVATURE_SHARE * np.linalg.norm(hessian * np.outer(span, span)))
        scales = np.maximum(scales, LEAST_SCALE * np.abs(raw.values))
        return replace(self, function_scales=np.where(np.isfinite(scales) & (scales > 0), scales, 1.0))

    def guess(self) -> Array:
        """Return the vector z with the Pyomo model's own values, these conditions, and all modifiers zero."""
        return self.layout.guess(self.condition_values, self.bounds)

    def from_guess(self, variables: Array | None = None) -> Point:
        """Solve the model from a guess for the inputs and then the states, by default the Pyomo model's values."""
        z = self.guess()
        if variables is not None:
            z[: len(variables)] = variables
        physical = self.bounds.physical
        return point_at(
            self.layout, self.layout.model.from_guess(z, physical.lower, physical.upper), self.bounds
        )

    def at(
        self,
        inputs: Array,
        parameters: Array | None = None,
        near: Point | None = None,
        thorough: bool = False,
    ) -> Point:
        """Simulate the uncorrected model. Raises SolveError if it has no solution.

        Args:
            inputs: The set points, in the model's units.
            parameters: The values of the uncertain parameters, by default the `parameter_values`.
            near: A solution to start from in place of the anchor. The simulation is then a step of a search: it keeps
                to that solution's branch, and gives up early.
            thorough: Whether to try as hard from `near` as from the anchor.
        """
        layout = self.layout
        thorough = thorough or near is None
        if near is None or near.is_washed_out:
            near = self.anchor
        target = near.z.copy()
        target[layout.inputs] = inputs
        target[layout.parameters] = self.parameter_values if parameters is None else parameters
        target[layout.disturbances] = self.condition_values
        if np.array_equal(target, near.z):
            return near
        key = (near, target.tobytes(), thorough)
        if key not in self.last_simulation:
            point = self._simulate(near, target, thorough)
            self.last_simulation.clear()
            self.last_simulation[key] = point
        return self.last_simulation[key]

    def outputs_at(self, inputs: Array, condition_values: Array) -> tuple[Array, Array]:
        """Return the outputs at a run's set points and conditions, and their slopes by the parameters in rows.

        The result is kept, and a campaign that is resumed must find the same to the last digit although its anchor
        is another. So the solution is rounded, and then solved again from there. Raises SolveError.
        """
        key = inputs.tobytes() + condition_values.tobytes() + self.parameter_values.tobytes()
        if key not in self.kept_outputs:
            point = self.with_conditions(dict(zip(self.conditions, condition_values))).at(inputs)
            if not self.simulator:  # whose guess does not depend on the anchor
                guess, states = point.z.copy(), self.layout.states
                mantissas, exponents = np.frexp(guess[states])
                guess[states] = np.ldexp(np.round(mantissas * 2**GUESS_BITS), exponents - GUESS_BITS)
                with suppress(SolveError):
                    point = point_at(self.layout, self.layout.model.newton(guess), self.bounds)
            if not np.isfinite(np.column_stack([point.outputs, point.outputs_by_free])).all():
                raise SolveError("an output or its slope is not defined")
            if len(self.kept_outputs) >= MOST_KEPT:
                self.kept_outputs.clear()
            self.kept_outputs[key] = point.outputs, point.outputs_by_free[:, len(inputs) :]
        return self.kept_outputs[key]

    def _simulate(self, near: Point, target: Array, thorough: bool) -> Point:
        """Solve for the states that go with the inputs, parameters and conditions in the vector `target`."""
        layout, bounds = self.layout, self.bounds
        if self.simulator:
            with suppress(SolveError):
                return point_at(layout, self.simulator.solve(target), bounds)
        if thorough:
            z = layout.model.reach(near.z, target, lambda: near.factor, bounds.declared, bounds.physical)
        else:
            z = (self.effort or Effort(self.region.span)).follow(near, target, bounds.declared)
        if layout.model.died_out(near.z, z).any():
            return Point(layout, z, is_washed_out=True)
        return point_at(layout, z, bounds)
