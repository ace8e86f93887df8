"""The finite-horizon problem (Vaccari et al., 2020, eq. 11), compiled once."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.mpc.sampled import LAG, Linear, Variables
from pyomo_ma.mpc.target import Target
from pyomo_ma.nlp.compiled import Compiled, Submatrix
from pyomo_ma.nlp.expressions import Substitution
from pyomo_ma.nlp.program import Program, minimize
from pyomo_ma.nlp.sqp import refine
from pyomo_ma.nlp.square import SquareSystem
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.point import Point

# Exact penalties on slacks, in units of the cost's size. They change nothing while the problem is feasible.
# When it is not, the terminal state gives way before the limits do.
TERMINAL_PENALTY, LIMIT_PENALTY = 1e2, 1e4
LIMIT_TOLERANCE, TERMINAL_TOLERANCE = 1e-5, 1e-3  # smaller slacks are not reported
REACHABLE = 1e-4  # of the best reachable direction


@dataclass(frozen=True)
class Plan:
    """`stages` has one row of variables per sample. `unmet` lists what had to give way, which `cost` includes."""

    stages: Array
    inputs: Array
    outputs: Array
    unmet: list[str]
    cost: float


def reachable_directions(linear: Linear, state_size: Array, span: Array, length: int) -> Array:
    """Orthonormal rows, in scaled states, along which the inputs can move the final state.

    The other rows of eq. 11g follow from conservation laws or are beyond the inputs' reach. They would make
    the problem degenerate or infeasible.
    """
    blocks = [linear.B * span]
    for _ in range(length - 1):
        blocks.append(linear.A @ blocks[-1])
    scaled = [block / state_size[:, None] for block in blocks]
    # Unstable modes grow, and would hide the others.
    limit = np.linalg.norm(scaled[0]) or 1.0
    left, singular, _ = np.linalg.svd(
        np.hstack([block / np.maximum(1.0, np.linalg.norm(block) / limit) for block in scaled]),
        full_matrices=False,
    )
    return left[:, singular > REACHABLE * singular[0]].T


def typical_sizes(target: Target) -> tuple[Array, Array, Array]:
    """Of the variables of a point, those of an instant and the outputs: the most seen around the optimum."""
    sampled, best, dae = target.sampled, target.nominal, target.sampled.dae
    seen: list[list[Array]] = [[], [], []]
    steps = np.diag(np.where(best.inputs > (dae.low + dae.high) / 2, -0.25, 0.25) * (dae.high - dae.low))
    for step in [0 * steps[0], *steps]:
        with suppress(SolveError):
            point = target.at(best.inputs + step)
            state = target.state_at(point)
            z = sampled.advance(sampled.guess(target.values(point)), state, best.inputs)[1]
            outputs, z = sampled.observe(z, state, best.inputs)
            inner, instant = sampled.parts(z)
            for found, values in zip(seen, [inner.reshape(sampled.points, -1), instant, outputs]):
                found.append(np.abs(np.atleast_2d(values)).max(axis=0))
    inner, instant, outputs = (np.where(size > 1e-9, size, 1.0) for size in (np.max(s, axis=0) for s in seen))
    return inner, instant, outputs


class Horizon:
    """The target's instant and one interval for each sample, a penalty on moves, and the terminal constraint."""

    def __init__(
        self,
        target: Target,
        linear: Linear,
        length: int,
        move_penalty: Array | None,
        options: Mapping[str, Any],
    ) -> None:
        self.target, self.length, self._options = target, length, {"tol": 1e-8, "max_iter": 300, **options}
        dae, problem = target.sampled.dae, target.problem
        span = dae.high - dae.low
        point_size, instant_size, self.output_size = typical_sizes(target)
        self.state_size = point_size[: len(dae.states)]
        self._terminal = reachable_directions(linear, self.state_size, span, length) / self.state_size
        # By default a move over an input's whole range costs as much as the steady-state cost varies.
        self.move_penalty = problem.function_scales[0] / span**2 if move_penalty is None else move_penalty
        # A state is worth more the longer it lasts, so the penalties grow with the slowest time constant.
        lasting = 1 / np.clip(1 - np.abs(np.linalg.eigvals(linear.A)).max(), 0.01, 1.0)
        # What has a slack in each stage.
        self._soft = [str(limit) for limit in problem.limits]
        self._soft += [
            f"the limit on the rate of {dae.state_names[i]}" for i, _, _ in dae.state_rates.sides()
        ]
        self._compile()

        layout, points, slacks = problem.layout, target.sampled.points, len(self._soft)
        carried = np.abs(target.nominal.z[layout.twins])
        size = [
            span,
            np.tile(point_size, points),
            instant_size,
            self.output_size,
            np.where(carried > 1e-9, carried, 1),
        ]
        free = np.full(len(instant_size) + len(self.output_size) + len(carried), np.inf)
        lower = [dae.low, np.tile(target.lower, points), -free, np.zeros(slacks)]
        upper = [dae.high, np.tile(target.upper, points), free, np.full(slacks, np.inf)]

        def over_horizon(parts: list[Array], terminal: float) -> Array:
            return np.concatenate(
                [np.tile(np.concatenate(parts), length), np.full(self._gaps.size, terminal)]
            )

        self._weights = weights = np.zeros(self._compiled.n_rows)
        weights[self._rows["cost"]] = 1 / problem.function_scales[0]
        weights[self._rows["penalty"]] = lasting
        equal = [*self._rows["interval"].flat, *self._rows["instant"].flat, *self._rows["terminal"].flat]
        limits, known = self._rows["limits"], self._rows["known"]
        imposed = [*limits[0][self._moved_at_once()], *limits[1:].flat]
        imposed += [*self._rows["rates"].flat, *self._rows["moves"].flat]
        rows = np.array([*equal, *imposed, *known.flat], dtype=int)
        known_lower = [0.0 if sign == 0 else -np.inf for _, sign in layout.known] * length
        self._program = Program(
            np.concatenate([self._stages.ravel(), self._gaps.ravel()]),
            over_horizon(lower, 0.0),
            over_horizon(upper, np.inf),
            over_horizon([*size, np.ones(slacks)], 1.0),
            rows,
            np.concatenate([np.zeros(len(equal)), np.full(len(imposed), -np.inf), known_lower]),
            np.zeros(len(rows)),
            weights=weights,
        )
        # The same without slacks. Its solution also solves the first if no multiplier exceeds its penalty.
        soft = self._program
        kept = ~np.isin(soft.columns, [*self._stages[:, self._slacks].flat, *self._gaps.flat])
        self._hard = replace(
            soft, **{k: getattr(soft, k)[kept] for k in ("columns", "lower", "upper", "size")}
        )
        self._free = np.isin(self._hard.columns, self._stages[:, self._inputs])
        penalized = [
            np.isin(rows, self._rows["terminal"]),
            np.isin(rows, [*limits.flat, *self._rows["rates"].flat]),
        ]
        self._penalties = lasting * np.select(penalized, [TERMINAL_PENALTY, LIMIT_PENALTY], np.inf)

    def _compile(self) -> None:
        target, sampled, problem = self.target, self.target.sampled, self.target.problem
        layout, make, n = problem.layout, Variables(), len(target.state)
        state, jump, goal, before = make.new(n), make.new(n), make.new(n), make.new(len(target.inputs))
        self._state, self._jump, self._goal, self._before = map(make.index, (state, jump, goal, before))
        (factor,) = make.new(1)
        self._factor = make.index([factor])
        origin = make.new(len(before))  # `before`, but within the bounds, which come before the rate limits
        self._origin = make.index(origin)
        corrected = [layout.columns[j] for j in [*layout.corrected, *layout.carried]]
        instant = [
            *target.rows,
            *(layout.rows[i] for i in [*layout.correction_rows, *layout.accounting_rows]),
        ]
        widths = [len(before), sampled.points * len(sampled.per_point), len(target.instant), len(corrected)]
        ends = np.cumsum([*widths, len(self._soft)])
        self._inputs, self._inner, self._instant, outputs, self._slacks = np.split(
            np.arange(ends[-1]), ends[:-1]
        )
        self._outputs, self._carried = np.split(outputs, [len(layout.corrected)])

        rows: dict[str, list[list[Any]]] = {
            k: [] for k in ("interval", "instant", "cost", "limits", "rates", "moves", "known", "penalty")
        }
        stages = []
        for _ in range(self.length):
            inputs, inner, now, outputs_now, slacks = map(make.new, [*widths, len(self._soft)])
            stages.append(make.index([*inputs, *inner, *now, *outputs_now, *slacks]))
            originals = [*target.inputs, *target.instant, *corrected, *target.state, *target.jump]
            copies = [*inputs, *now, *outputs_now, *state, *[0.0] * n]
            copy = Substitution(dict(zip(map(id, originals), copies)) | layout.added_terms)
            cost, *limits = (copy(layout.rows[i]) for i in layout.function_rows)
            moves = sum(
                w * (new - old) ** 2 for w, new, old in zip(self.move_penalty.tolist(), inputs, before)
            )
            rows["interval"].append(sampled.interval_rows(state, inputs, inner))
            rows["instant"].append(list(map(copy, instant)))
            rows["cost"].append([cost + factor * moves])
            rows["limits"].append(
                [g / size - s for g, size, s in zip(limits, problem.function_scales[1:].tolist(), slacks)]
            )
            rows["rates"].append(self._rate_rows(state, inner, slacks[len(limits) :]))
            rows["moves"].append(self._move_rows(origin, inputs))
            origin = inputs
            rows["known"].append([copy(layout.rows[i]) for i in layout.input_constraint_rows])
            rows["penalty"].append([LIMIT_PENALTY * sum(slacks)])
            state, before = sampled.end_of(inner), inputs
            state = [x + shift for x, shift in zip(state, jump)] if target.jumps else state

        over, under = make.new(len(self._terminal)), make.new(len(self._terminal))
        distances = [sum(w * (x - g) for w, x, g in zip(row, state, goal)) for row in self._terminal.tolist()]
        rows["terminal"] = [[distance - a + b for distance, a, b in zip(distances, over, under)]]
        rows["penalty"].append([TERMINAL_PENALTY * sum([*over, *under])])
        self._stages, self._gaps = np.array(stages), np.array([make.index(over), make.index(under)])

        modifiers = [
            layout.columns[j] for j in [*layout.center, *layout.zeroth_order, *layout.first_order.flat]
        ]
        self._modifiers = len(make.items) + np.arange(len(modifiers))
        flat: list[Any] = []
        self._rows = {}
        for name, groups in rows.items():
            first = len(flat)
            flat += [row for group in groups for row in group]
            self._rows[name] = np.arange(first, len(flat)).reshape(len(groups), len(groups[0]))
        self._compiled = Compiled([*make.items, *modifiers], flat)

    def _rate_rows(self, state: list[Any], inner: list[Any], slacks: list[Any]) -> list[Any]:
        """The limits on the states' rates, each at every node of the interval in turn."""
        sampled = self.target.sampled
        nodes = sampled.slopes(state, inner) if slacks else []
        rows = []
        for (i, sign, rate), slack in zip(sampled.dae.state_rates.sides(), slacks):
            size = rate or float(self.state_size[i]) / sampled.sample_time
            rows += [(sign * slopes[i] - rate) / size - slack for slopes in nodes]
        return rows

    def _move_rows(self, before: list[Any], inputs: list[Any]) -> list[Any]:
        """The limits on the inputs' rates. They need no slacks, since holding the inputs keeps them."""
        sampled = self.target.sampled
        span = (sampled.dae.high - sampled.dae.low).tolist()
        return [
            (sign * (inputs[j] - before[j]) - rate * sampled.sample_time) / span[j]
            for j, sign, rate in sampled.dae.input_rates.sides()
        ]

    def _moved_at_once(self) -> Array:
        """The limits that the inputs move directly. For the others it is too late at the first sample."""
        target, first = self.target, self._stages[0]
        best, state = target.nominal, target.state_at(target.nominal)
        z, unmodified = np.zeros(self._compiled.n_columns), target.problem.no_modifiers(best.inputs)
        z[self._state], z[first] = state, self._simulate(state, best, unmodified, 0 * state, 1)[0]
        unknowns = first[np.concatenate([self._instant, self._outputs, self._carried])]
        system, jacobian = (
            SquareSystem(self._compiled, self._rows["instant"][0], unknowns),
            self._compiled.jacobian(z),
        )
        tangents = system.tangents(z, first[self._inputs], jacobian, system.factor(z, jacobian))
        slopes = (
            Submatrix(self._compiled, self._rows["limits"][0], np.arange(len(z))).matrix(jacobian) @ tangents
        )
        return np.linalg.norm(slopes * target.problem.region.span, axis=1) > (
            10 * LAG if target.sampled.lag else 1e-9
        )

    def _simulate(self, state: Array, goal: Point, modifiers: Modifiers, jump: Array, length: int) -> Array:
        """The stages that follow if the target's inputs are held."""
        sampled, layout = self.target.sampled, self.target.problem.layout
        z, stages = sampled.guess(self.target.values(goal)), []
        for _ in range(length):
            outputs, z = sampled.observe(z, state, goal.inputs)
            state, z = sampled.advance(z, state, goal.inputs)
            state = state + jump
            rest = [outputs + modifiers.at(goal.inputs), goal.z[layout.twins], np.zeros(len(self._slacks))]
            stages.append(np.concatenate([goal.inputs, *sampled.parts(z), *rest]))
        return np.array(stages)

    def solve(
        self,
        state: Array,
        before: Array,
        goal: Point,
        modifiers: Modifiers,
        jump: Array,
        guess: Array | None,
        factor: float,
    ) -> Plan:
        """From `state`, after the inputs `before`. Raises SolveError if there is no answer.

        `guess` is the stages to start from, and `factor` multiplies the move penalty.
        """
        z = np.zeros(self._compiled.n_columns)
        z[self._state], z[self._jump], z[self._before], z[self._factor] = state, jump, before, factor
        dae = self.target.sampled.dae
        z[self._origin] = np.clip(before, dae.low, dae.high)
        z[self._goal] = at_goal = self.target.state_at(goal)
        z[self._modifiers] = np.concatenate(
            [modifiers.center, modifiers.zeroth_order, modifiers.first_order.ravel()]
        )

        def afresh() -> Plan:
            try:
                held = self._simulate(state, goal, modifiers, jump, self.length)
            except SolveError:  # an unstable model runs away
                held = np.tile(self._simulate(at_goal, goal, modifiers, jump, 1), (self.length, 1))
            try:
                return self._solve_from(z, held)
            except SolveError:
                if (plan := self._solve_beyond_bounds(z, held)) is None:
                    raise
                return plan

        plans = []
        if guess is not None and guess.shape == self._stages.shape:
            with suppress(SolveError):
                plans.append(self._solve_from(z, guess))
        if not plans:
            return afresh()
        # Infeasibility may be local: a plan made for one wild measurement would otherwise be handed on for good.
        if plans[0].unmet:
            with suppress(SolveError):
                plans.append(afresh())
        return min(plans, key=lambda plan: plan.cost)

    def _with_slacks(self, z: Array, program: Program) -> Array:
        slacks, values = self._stages[:, self._slacks], self._compiled.values(z)
        gaps = values[self._rows["terminal"][0]]
        n_rates = len(self._soft) - len(self.target.problem.limits)
        by_node = np.split(values[self._rows["rates"]], n_rates, axis=1) if n_rates else []
        excess = np.column_stack([values[self._rows["limits"]], *(rows.max(axis=1) for rows in by_node)])
        z[slacks] = np.maximum(excess, 0.0)
        z[self._gaps] = np.maximum([gaps, -gaps], 0.0)
        solution = minimize(self._compiled, program, z, self._options)
        if not solution.solved:
            raise SolveError(solution.status)
        return solution.z

    def _solve_from(self, z: Array, guess: Array) -> Plan:
        self._start_at(z, guess)
        near = refine(self._compiled, self._hard, z, self._free)
        exact = near[0] if near and (np.abs(near[1]) <= self._penalties).all() else None
        return self._plan(self._with_slacks(z, self._program) if exact is None else exact)

    def _solve_beyond_bounds(self, z: Array, held: Array) -> Plan | None:
        """Bounds on unmeasured variables have no slacks, and a state that is beyond one cannot be back at once.

        They are widened to the path on which the target's inputs bring it back. None if that path keeps them.
        """
        self._start_at(z, held)
        program, sampled = self._program, self.target.sampled
        path, margin = z[program.columns], LIMIT_TOLERANCE * program.size
        below, above = path < program.lower, path > program.upper
        beyond = (below | above)[: held.size].reshape(held.shape)[:, self._inner]
        if not beyond.any():
            return None
        lower, upper = (
            np.where(below, path - margin, program.lower),
            np.where(above, path + margin, program.upper),
        )
        plan = self._plan(self._with_slacks(z, replace(program, lower=lower, upper=upper)))
        broken = np.flatnonzero(beyond.reshape(-1, len(sampled.per_point)).any(axis=0))
        names = [sampled.dae.timeline.name(sampled.per_point[j]) for j in broken]
        return replace(plan, unmet=[*(f"the bounds of {name}" for name in names), *plan.unmet])

    def _start_at(self, z: Array, guess: Array) -> None:
        z[self._stages], z[self._stages[:, self._slacks]], z[self._gaps] = guess, 0.0, 0.0

    def _plan(self, z: Array) -> Plan:
        slacks, dae = self._stages[:, self._slacks], self.target.sampled.dae
        stages = z[self._stages]
        exceeded = z[slacks].max(axis=0) > LIMIT_TOLERANCE
        unmet = [name for name, broken in zip(self._soft, exceeded) if broken]
        unmet += ["the terminal constraint"] if (z[self._gaps] > TERMINAL_TOLERANCE).any() else []
        inputs, cost = (
            np.clip(stages[:, self._inputs], dae.low, dae.high),
            self._weights @ self._compiled.values(z),
        )
        return Plan(stages, inputs, stages[:, self._outputs], unmet, float(cost))
