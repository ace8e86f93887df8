"""Make each proposal of a scheme safe before it goes to the plant."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_ma.errors import SolveError
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.disturbances import may_force
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.solve.grid import on_grid
from pyomo_ma.problem.solve.step import scaled_functions
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.base import Proposal, Run, operating_run

logger = logging.getLogger(__name__)


def hold(
    problem: Problem, center: Run | None, cause: object, status: Status = Status.SOLVE_FAILED
) -> Proposal:
    """Log that no step could be computed, and return a proposal to stay at the last good point.

    Args:
        problem: The model under today's conditions. The point is moved into its admissible inputs if need be.
        center: The run to stay at. Without one, or if no admissible point is found near it, the start is taken.
        cause: What went wrong, for the warning and the note "cause".
        status: The trial's status.

    Raises:
        SolveError: If no admissible point is found near the start either.
    """
    logger.warning("No step could be computed (%s). Holding the last good point.", cause)
    inputs = problem.start if center is None else center.inputs
    for candidate in (inputs, problem.start):
        if (admissible := problem.region.project(candidate)) is not None:
            gridded = on_grid(problem, admissible)
            held = admissible if gridded is None else gridded
            return Proposal(held, center=center, notes={"status": status, "cause": str(cause)})
    raise SolveError(
        "No set points meet the bounds and the constraints on the inputs. Check them for conflicts."
    )


def made_safe(problem: Problem, runs: Sequence[Run], proposal: Any) -> Proposal:
    """Return the proposal moved within the bounds, the constraints on the inputs and the trust region, and on the grid.

    The result has the centre and the radius that were applied. If no such point is found, it is that of `hold`.

    Args:
        problem: The model under today's conditions.
        runs: The runs that the scheme was given.
        proposal: What the scheme returned. Anything but a well-formed Proposal raises ValueError.
    """
    if not isinstance(proposal, Proposal) or np.shape(proposal.inputs) != (len(problem.inputs),):
        raise ValueError(
            f"A scheme must return a Proposal with an array of {len(problem.inputs)} inputs, not {proposal!r}."
        )
    if proposal.kind not in ("operate", "probe"):
        raise ValueError(f'The kind of a Proposal is "operate" or "probe", not {proposal.kind!r}.')
    center = proposal.center or operating_run(runs)
    if center is not None and not any(center is run for run in reversed(runs)):
        raise ValueError("The center of a Proposal must be one of the runs so far.")
    inputs = np.array(proposal.inputs, dtype=float)
    if not np.isfinite(inputs).all():
        return hold(problem, center, "the scheme proposed values that are not finite")

    region = problem.region
    # Only a real disturbance can force a longer move. Rate limits are the plant's own, and hold all the same.
    is_forced = (
        proposal.forced and center is not None and may_force(problem, center.conditions, center.inputs)
    )
    radius = proposal.radius if is_forced else min(region.radius, proposal.radius)
    # New bounds, or an operator, can leave the centre outside. The way back in comes before the trust region.
    around = region.project(problem.start if center is None else center.inputs)
    safe = None if around is None else region.project(inputs, around, radius)
    if around is None or safe is None:
        return hold(problem, center, "no admissible point was found near the scheme's proposal")
    if region.resolution.any():
        safe = _on_grid(problem, proposal, safe, center, around, max(radius, region.radius))
        radius = max(radius, region.distance(safe, around))  # a scheme's own radius may be less than one step
    return replace(proposal, inputs=safe, center=center, radius=radius, forced=is_forced)


def _on_grid(
    problem: Problem, proposal: Proposal, inputs: Array, center: Run | None, around: Array, radius: float
) -> Array:
    """Return the admissible `inputs` moved onto the grid, or as they are, with a warning, if no grid point will do.

    The point keeps the limits as the proposal's modifiers correct them. A step without modifiers gets the mismatch at
    its centre as a constant correction. A probe without them must move whatever the limits are, so it is only rounded.
    `around` and `radius` give the trust region.
    """
    modifiers = proposal.modifiers
    if modifiers is None and proposal.kind == "operate":
        modifiers = problem.no_modifiers(inputs)
        if center is not None:
            modifiers = replace(modifiers, zeroth_order=np.nan_to_num(center.mismatch))
    # The first trial has no run to keep near to.
    problem = proposal.calibrated or problem
    limits = scaled_functions(problem, modifiers) if modifiers and problem.limits else None
    found = on_grid(problem, inputs, limits, around, np.inf if center is None else radius)
    if found is None:
        logger.warning(
            "No point of the grid near the trial meets the constraints on the inputs, so it lies off the grid. "
            "Check `resolution` against those constraints."
        )
    return inputs if found is None else found
