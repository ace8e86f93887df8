"""The target problem (Vaccari et al., 2020, eq. 10): the model at steady state, with the `ma` block on it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from pyomo_ma.errors import SolveError
from pyomo_ma.mpc.dae import range_of
from pyomo_ma.mpc.sampled import Sampled, Variables, substitution
from pyomo_ma.nlp.compiled import bounds_of
from pyomo_ma.nlp.expressions import Substitution
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.step import Step, solve_step
from pyomo_ma.problem.start import new_problem
from pyomo_ma.transformation import DirectionalTransformation


class Target:
    """A Pyomo model of its own in two parts: the dynamics at rest, and one instant that reads them.

    The block corrects the instant alone, so the horizon can repeat it at every sample as it stands.

    Attributes:
        inputs, instant, state: Vars of that model. The state is f(x, u); x is that plus `jump`.
        jump: The Params B_d d.
        rows: The residuals of the instant.
        lower, upper: The bounds of `Sampled.per_point` that do not move to the corrected outputs.
        nominal: The optimum without corrections.
    """

    def __init__(
        self, sampled: Sampled, z: Array, start: Array, jumps: bool, options: Mapping[str, Any]
    ) -> None:
        self.sampled, self.jumps = sampled, jumps
        self.model = m = pyo.ConcreteModel("the target problem")
        inner, instant = sampled.parts(z)
        self.inputs = [
            self._add(name, pyo.Var(bounds=range_of(item), initialize=value))
            for (name, item), value in zip(sampled.dae.inputs.items(), start.tolist())
        ]
        copies = self._add_dynamics(inner[-len(sampled.per_point) :])
        outputs = self._add_instant(instant)
        try:
            DirectionalTransformation().apply_to(
                m,
                inputs=self.inputs,
                outputs=outputs,
                uncertain=[(jump, -1.0, 1.0) for jump in self.jump] if jumps else None,
                trust_region=None,
                solver_options=options,
            )
            self._bound(copies)
            problem = new_problem(m, dict(zip(m.ma.center, start)))
        except (ValueError, SolveError) as error:
            raise type(error)(
                f"The model's steady state cannot be optimized: {error} The inputs must determine one steady state, "
                "so put an integrating state, such as a level, under its own control loop in the model."
            ) from error
        position = {id(column): j for j, column in enumerate(problem.layout.columns)}
        self._last_point = np.array([position[id(var)] for var in copies[-len(sampled.per_point) :]])
        self.at_start = problem.anchor
        self.nominal = solve_step(problem, problem.no_modifiers(start), math.inf).point
        self.problem = problem.with_anchor(self.nominal).with_function_scales()

    def _add(self, name: str, component: Any) -> Any:
        """Under the user's name where it is free, so that messages about this model make sense."""
        while name == "ma" or hasattr(self.model, name):
            name += "_"
        self.model.add_component(name, component)
        return component

    def _add_dynamics(self, values: Array) -> list[Any]:
        sampled, dae = self.sampled, self.sampled.dae
        block = self._add("dynamics", pyo.Block())
        block.jump = pyo.Param(range(len(dae.states)), mutable=True, initialize=0.0, within=pyo.Reals)
        self.jump = list(block.jump.values())
        points = sampled.points if self.jumps else 1
        copies = Variables(block).new(points * len(values))
        for var, value in zip(copies, np.tile(values, points).tolist()):
            var.set_value(value)
        self.state = sampled.end_of(copies)
        self._now = [state + jump for state, jump in zip(self.state, self.jump)]
        if self.jumps:
            rows = sampled.interval_rows(self._now, self.inputs, copies)
        else:  # x = f(x, u) where the derivatives vanish
            originals, at_rest = [*sampled.per_point, *dae.slopes], [*copies, *[0.0] * len(dae.slopes)]
            rows = list(map(Substitution(substitution(dae, self.inputs, originals, at_rest)), dae.equations))
        block.equations = pyo.Constraint(range(len(rows)), rule=lambda _, i: (rows[i], 0.0))
        return copies

    def _add_instant(self, values: Array) -> list[Any]:
        sampled, dae = self.sampled, self.sampled.dae
        given = {id(item.component): (name, range_of(item)) for name, item in dae.outputs.items()}
        for name, (low, high) in given.values():
            if low is not None and high is not None and not low < high:
                raise ValueError(f"outputs: {name} has the bounds {low} and {high}. Give low < high.")
        self.instant = []
        for var, value in zip(sampled.instant, values.tolist()):
            name, bounds = given.get(id(var)) or (dae.timeline.name(var), var.bounds)
            self.instant.append(self._add(name, pyo.Var(bounds=bounds)))
            self.instant[-1].set_value(value, skip_validation=True)
        replacements = substitution(dae, self.inputs, sampled.instant, self.instant)
        expressions = [output for output in dae.measured if output.ctype is pyo.Expression]
        replacements |= {
            id(output): self._add(given[id(output)][0], pyo.Expression()) for output in expressions
        }
        copy = Substitution(replacements)
        for output in expressions:
            replacements[id(output)].set_value(copy(output.expr))
            name, (low, high) = given[id(output)]
            if (low, high) != (None, None):
                self._add(name, pyo.Constraint(expr=(low, replacements[id(output)], high)))
        for inequality in dae.inequalities:
            self._add(dae.timeline.name(inequality), pyo.Constraint(expr=copy(inequality.expr)))
        self.rows = sampled.instant_rows(copy, self._now)
        self._add("instant", pyo.Constraint(range(len(self.rows)), rule=lambda _, i: (self.rows[i], 0.0)))
        self._add("stage_cost", pyo.Objective(expr=copy(dae.cost)))
        return [replacements[id(output)] for output in dae.measured]

    def _bound(self, copies: list[Any]) -> None:
        sampled = self.sampled
        released = {id(var) for var in self.model.ma.declaration.structure.released}
        moved = {id(original) for original, var in zip(sampled.instant, self.instant) if id(var) in released}
        self.lower, self.upper = bounds_of(sampled.per_point)
        free = [id(var) in moved for var in sampled.per_point]
        self.lower[free], self.upper[free] = -np.inf, np.inf
        for k, var in enumerate(copies):
            var.bounds = float(self.lower[k % len(free)]), float(self.upper[k % len(free)])

    def at(self, inputs: Array, jump: Array | None = None) -> Point:
        """The steady state of these inputs."""
        return self.problem.at(inputs, jump if self.jumps else None)

    def solve(self, modifiers: Modifiers, jump: Array) -> Step:
        return solve_step(self.problem, modifiers, math.inf, self.at(modifiers.center, jump))

    def values(self, point: Point) -> Array:
        """Of `Sampled.per_point`."""
        return point.z[self._last_point]

    def state_at(self, point: Point) -> Array:
        return self.values(point)[: len(self.state)] + (point.parameters if self.jumps else 0.0)

    def gradients(self, point: Point) -> Array:
        """Of the outputs by the inputs."""
        return point.outputs_by_free[:, : len(self.inputs)]

    def excess(self, inputs: Array, modifiers: Modifiers, jump: Array) -> float:
        """How far the corrected steady state of these inputs is beyond the limits, relative to their sizes."""
        problem = self.problem
        try:
            values = problem.evaluate(self.at(inputs, jump), modifiers)[0]
        except SolveError:
            return math.inf
        known, normals = problem.region.constraints(inputs)
        known = known / (np.linalg.norm(normals * problem.region.span, axis=1) + 1e-300)
        return float(
            np.maximum(np.concatenate([(values / problem.function_scales)[1:], known]) - 1e-6, 0.0).sum()
        )
