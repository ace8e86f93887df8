"""Choose the active set and the probing directions that the block starts with."""

from __future__ import annotations

import logging
from contextlib import suppress
from typing import Any

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.modeling.block import hold, set_basis
from pyomo_ma.modeling.declaration import read_active_set
from pyomo_ma.problem.active_set import free_moves, probing_basis
from pyomo_ma.problem.directions import spectrum_at_optimum
from pyomo_ma.problem.evaluator import Evaluator
from pyomo_ma.problem.point import Point
from pyomo_ma.problem.solve.optimum import anchored_at_optimum

logger = logging.getLogger(__name__)


def choose_bases(block: Any) -> None:
    """Fill in the active set and the directions of a new `ma` block, as its options ask.

    This sets the block's Params `null_space`, the moves that keep the active set and the equalities on the inputs,
    and `basis`, the directions in which the plant's gradient is measured. The model is only optimized if they depend
    on its optimum.
    """
    declaration = block.declaration
    options, structure = declaration.options, declaration.structure
    choice = options["directions"]
    by_spectrum = _is_by_spectrum(choice)
    if not by_spectrum:  # the choice is 0 for no direction, None for all, or the user's own matrix
        declaration.directions = np.zeros((len(structure.inputs), 0)) if isinstance(choice, int) else choice
    null_space = basis = np.eye(len(structure.inputs))
    if by_spectrum or options["active_set"] or any(c.equality for c in structure.input_constraints):
        problem = anchored_at_optimum(Evaluator.of(block.parent_block()))
        optimum = problem.anchor
        declaration.optimum = optimum.z[: len(structure.inputs) + len(structure.states)]
        for source, side in read_active_set(block.parent_block(), options["active_set"]):
            hold(block, source, _held_sign(problem, optimum, source, side))
        if by_spectrum:
            declaration.spectrum = spectrum_at_optimum(problem, optimum)
            declaration.directions = declaration.spectrum.dominant(choice)
        null_space = free_moves(problem, optimum.inputs)
        basis = probing_basis(problem, null_space)
        if declaration.directions is not None and basis.shape[1] < declaration.directions.shape[1]:
            logger.warning(
                "Only %d of the %d directions remain along the active set and the equalities on the inputs.",
                basis.shape[1],
                declaration.directions.shape[1],
            )
    elif declaration.directions is not None:
        basis = declaration.directions
    set_basis(block, "basis", basis)
    set_basis(block, "null_space", null_space)


def follow_spectrum(block: Any) -> None:
    """Compute the `ma` block's spectrum again, and its directions if they were chosen from the spectrum.

    This is needed when the inputs' ranges have changed. If the model cannot be solved, both stay as they are.
    """
    declaration = block.declaration
    choice = declaration.options["directions"]
    with suppress(SolveError):
        problem = anchored_at_optimum(Evaluator.of(block.parent_block()))
        declaration.spectrum = spectrum_at_optimum(problem, problem.anchor)
        if _is_by_spectrum(choice) and declaration.spectrum.rank:
            declaration.directions = declaration.spectrum.dominant(choice)


def _is_by_spectrum(choice: Any) -> bool:
    """Return whether the option `directions` asks for dominant directions, by a positive count or by "auto"."""
    return isinstance(choice, (int, str)) and choice != 0


def _held_sign(problem: Evaluator, optimum: Point, source: Any, side: str | None) -> int:
    """Return which side of a member of the active set is held: -1 for the lower, or 1 for the upper.

    Args:
        problem: The model.
        optimum: Its optimum.
        source: The inequality, input or bounded measured Var that the user has named.
        side: "lower", "upper", or None for the side that is nearer at the optimum.
    """
    structure, region = problem.declaration.structure, problem.region
    values = optimum.values(optimum.outputs)[1:]
    # Each side that the source has, by sign, with a value that is 0 on that side and negative inside.
    gaps = {limit.sign: value for limit, value in zip(problem.limits, values) if limit.name == source.name}
    if source.name in problem.inputs:
        j = problem.inputs.index(source.name)
        gaps = {-1: region.low[j] - optimum.inputs[j], 1: optimum.inputs[j] - region.high[j]}
    elif any(source is c for c in structure.input_constraints) and not source.equality:
        values = region.constraints(optimum.inputs)[0]
        gaps = {sign: value for (name, sign), value in zip(region.keys, values) if name == source.name}
    if side is not None:
        named_sign = 1 if side == "upper" else -1
        gaps = {sign: gap for sign, gap in gaps.items() if sign == named_sign}
    if not gaps:
        raise ValueError(
            f"active_set: {source.name} is not an active inequality, an input or a bounded measured Var"
            + (f" with {'an' if side == 'upper' else 'a'} {side} bound" if side else "")
            + ". Name one of those."
        )
    return max(gaps, key=lambda sign: gaps[sign])
