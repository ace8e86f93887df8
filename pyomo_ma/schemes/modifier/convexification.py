"""A second-order term that makes the modified problem convex, and at least as curved as the plant.

Francois and Bonvin (2013) show that a convex model is adequate. To converge it must also be more than about
half as curved as the plant, so the term learns from how the plant's gradient changes between iterates.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.modifiers import Modifiers
from pyomo_ma.problem.optimality import KKTReport, kkt_report, lagrangian_hessian
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.solve.region import Evaluation
from pyomo_ma.problem.solve.step import Step, solve_step
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.base import State
from pyomo_ma.schemes.gradients.errors import is_noisy
from pyomo_ma.schemes.gradients.finite_difference import SMALLEST_STEP, steps_from_noise

NEAR = 0.01  # in ranges: a filtered or noisy iterate lies this close to the constraints that hold it
MIRRORED = 0.1  # of a negative eigenvalue is kept as a positive one, until the plant's is known
FORGET = 0.7  # what remains of the learnt curvature after a step that was too short to measure it


def secant(
    problem: Problem, point: Point, modifiers: Modifiers, found: KKTReport, state: State
) -> tuple[Array, Array] | None:
    """The move since the last call, and the change in the gradient of the plant's Lagrangian, both in ranges."""
    span, gradients = problem.region.span, _functions(problem, point, modifiers)[1]
    last = state.get("last")
    state["last"] = {"inputs": point.inputs, "gradients": gradients, "revision": problem.revision}
    if last is None or last["revision"] != problem.revision:  # new prices change the gradient, too
        return None
    weights = np.append(found.weights, found.known_multipliers)
    return (point.inputs - last["inputs"]) / span, weights @ (gradients - last["gradients"]) * span


def is_measurable(problem: Problem, modifiers: Modifiers, move: Array) -> bool:
    """Whether the gradient changes by more over `move` (in ranges) than its estimate errs."""
    length = float(np.linalg.norm(move))
    if length < SMALLEST_STEP / 2:
        return False
    if not is_noisy(problem):
        return True
    direction = move / length * problem.region.span
    return bool(length > 1.5 * steps_from_noise(problem, modifiers, direction[None], False)[0])


def convex_step(
    problem: Problem, point: Point, measured: Modifiers, modifiers: Modifiers, state: State
) -> tuple[Step, Modifiers]:
    """The step from `point`, and `modifiers` with the term. `measured` holds the slopes of the limits too.

    The term has no value or slope at the centre, so it leaves the fixed points where they are.
    """
    span = problem.region.span
    found = kkt_report(problem, point, measured, NEAR)
    term, wanted = _at_center(problem, point, measured, found, state)
    value, slope = _lagrangian(problem, point, measured, found)
    for _ in range(4):
        modifiers = replace(modifiers, curvature=term / np.outer(span, span))
        step = solve_step(problem, modifiers, problem.region.radius, point)
        move = (step.inputs - point.inputs) / span
        if step.status != Status.OPTIMAL or np.linalg.norm(move) < 10 * SMALLEST_STEP:
            break
        # A model that is convex at the centre can fall away beyond it, and draw the step to the trust region's edge.
        rise = _lagrangian(problem, step.point, measured, found)[0] - value - slope @ move
        lack = move @ wanted @ move - (2 * rise + move @ term @ move)
        if lack < 0.5 * move @ wanted @ move + 1e-9 * problem.function_scales[0]:
            break
        term = term + lack * np.outer(move, move) / (move @ move) ** 2
    return step, modifiers


def added_curvature(problem: Problem, modifiers: Modifiers) -> float:
    """The term's largest eigenvalue, in scaled inputs."""
    unit = problem.region.unit
    return float(np.linalg.eigvalsh(modifiers.curvature * np.outer(unit, unit))[-1])


def _lagrangian(
    problem: Problem, point: Point, modifiers: Modifiers, found: KKTReport
) -> tuple[float, Array]:
    """Its value, and its gradient in ranges."""
    values, gradients = _functions(problem, point, modifiers)
    weights = np.append(found.weights, found.known_multipliers)
    return float(weights @ values), weights @ gradients * problem.region.span


def _functions(problem: Problem, point: Point, modifiers: Modifiers) -> Evaluation:
    """The modified cost and limits, then the constraints on the inputs."""
    layout, (values, gradients) = problem.layout, problem.evaluate(point, modifiers)
    if not layout.known:
        return values, gradients
    known = layout.compiled.values(point.z)[layout.input_constraint_rows]
    return np.append(values, known), np.vstack([gradients, layout.known_by_inputs.dense(point.jacobian)])


def _at_center(
    problem: Problem, point: Point, modifiers: Modifiers, found: KKTReport, state: State
) -> tuple[Array, Array]:
    """The term, and the Hessian that it gives the Lagrangian along the binding constraints, both in ranges.

    Across those constraints curvature does not matter, and none is added.
    """
    size = problem.function_scales[0]
    hessian, tangent = lagrangian_hessian(problem, point, modifiers, found), found.tangent
    pair = secant(problem, point, modifiers, found, state)
    if not tangent.shape[1]:
        return np.zeros_like(hessian), np.zeros_like(hessian)
    reduced = tangent.T @ hessian @ tangent
    values, vectors = np.linalg.eigh(reduced)
    convex = vectors * np.maximum(np.maximum(values, -MIRRORED * values), 1e-6 * size) @ vectors.T

    learnt = tangent.T @ np.array(state.get("learnt", np.zeros_like(hessian))) @ tangent
    if pair is not None:
        move, change = pair
        along = tangent.T @ move
        change = tangent.T @ (change - hessian @ (move - tangent @ along))
        slope = tangent.T @ found.reduced_gradient
        if along @ along > 0.25 * move @ move and is_measurable(problem, modifiers, tangent @ along):
            if "learnt" not in state:  # until more is known, what one direction lacks they all do
                learnt += max(along @ (change - convex @ along) / (along @ along), 0.0) * np.eye(len(along))
            values, vectors = np.linalg.eigh(_bfgs(convex + learnt, along, change) - convex)
            most = 100 * max(size, np.linalg.norm(convex, 2))  # so that one wild measurement cannot stall it
            learnt = vectors * np.clip(values, 0.0, most) @ vectors.T
            state["learnt"] = tangent @ learnt @ tangent.T
        elif "learnt" in state and slope @ (slope - change) > 0:  # creeping, not turning back
            state["learnt"], learnt = FORGET * np.array(state["learnt"]), FORGET * learnt

    return tangent @ (convex + learnt - reduced) @ tangent.T, tangent @ (convex + learnt) @ tangent.T


def _bfgs(hessian: Array, move: Array, change: Array) -> Array:
    """With Powell's damping, which keeps it positive definite where the plant is not convex."""
    expected = hessian @ move
    model, plant = move @ expected, move @ change
    if plant < 0.2 * model:
        change = expected + 0.8 * model / (model - plant) * (change - expected)
    return hessian - np.outer(expected, expected) / model + np.outer(change, change) / (move @ change)
