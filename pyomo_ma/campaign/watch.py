"""Watch a trial while the plant settles: end it if it heads over a limit, or once waiting teaches less than a move."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_ma.campaign.batches import WIDTH
from pyomo_ma.campaign.explanation import status_of
from pyomo_ma.campaign.storage.ledger import Ledger
from pyomo_ma.campaign.storage.shown import HEADING_OVER
from pyomo_ma.campaign.strict import limit_names, moved_notes
from pyomo_ma.campaign.trend import Stretch, future, posteriors_of, window
from pyomo_ma.errors import SolveError
from pyomo_ma.estimation.constants import TOLERATED
from pyomo_ma.estimation.context import Context
from pyomo_ma.estimation.lags import LagPosterior
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.problem import Problem
from pyomo_ma.problem.solve.grid import on_grid
from pyomo_ma.problem.status import Status
from pyomo_ma.schemes.base import Proposal

# Times are in settling times.
AHEAD = (WIDTH, 2 * WIDTH, 3 * WIDTH, 0.5, 1.0)  # the forecasts
WAIT = 2  # of them are what is learned by waiting a little longer. The limits are watched in the others
SHORTEST_WAIT = 0.25  # before which a dead time may still hide the response
# One move in a trend is followed for so long, or an inverse response could pass for a small gain.
FOLLOWED = 0.6
LONGEST_WAIT = 1.0  # by which the plant has settled
# Standard deviations by which a forecast must exceed a limit that is not strict. A false alarm costs little.
ALARM = 1.0
TRANSIENT_BACK_OFF = 2.0  # standard deviations by which a move's transient is expected to keep a strict limit
# The shares of a move that are tried until it does. The last is made anyway, since only a move shows the lags.
SHARES = (0.5, 0.25, 0.125)

ENOUGH = "a move teaches more"
SETTLED = "settled"


def reason_to_end(
    context: Context, ledger: Ledger, own: Stretch, elapsed: float, may_hurry: bool
) -> str | None:
    """Return why the pending trial should end now, or None if it should go on.

    Args:
        context: The campaign now.
        ledger: Its events.
        own: The trial's trend so far.
        elapsed: For how many settling times the plant has been at its set points.
        may_hurry: Whether the scheme can use a run that has not settled.
    """
    problem, status = context.problem, status_of(ledger.asked[own.trial])
    if elapsed < WIDTH or (elapsed < SHORTEST_WAIT and not problem.limits):
        return None
    ahead = future(own.batches[-1], own.coordinates, AHEAD, ledger.trend["settling"])
    stretches = window(problem, ledger, context.runs, [replace(own, batches=[*own.batches, *ahead])])
    posteriors = posteriors_of(problem, ledger, stretches, forecasts=len(ahead))

    # The way back from beyond a limit gets time to show, or one alarm would set off the next.
    was_alarm = len(stretches) > 1 and "alarm" in ledger.results[stretches[-2].trial]
    with suppress(SolveError):
        is_over, is_rising = _course(problem, own, posteriors)
        if status == Status.RETURNING and elapsed < LONGEST_WAIT:
            is_over &= is_rising
        if is_over.any() and (elapsed >= SHORTEST_WAIT or not was_alarm):
            return f"{HEADING_OVER} {limit_names(problem, is_over)}"
    if elapsed >= LONGEST_WAIT and own.is_measured.any():
        return SETTLED
    # A plant that is held needs no new trial, unless a disturbance may move.
    is_held = status == Status.RETURNING or (status == Status.CONVERGED and not problem.disturbances)
    if is_held or not may_hurry or elapsed < _shortest_wait(stretches, ledger) or not own.is_measured.any():
        return None
    return None if _is_worth_waiting(list(posteriors.values()), elapsed) else ENOUGH


def _course(problem: Problem, own: Stretch, posteriors: Mapping[int, LagPosterior]) -> tuple[Array, Array]:
    """Return whether each limit is forecast to be exceeded, and whether its excess is forecast to rise."""
    means, deviations = _limits_ahead(problem, own, posteriors)
    excess = np.where(
        problem.is_strict,
        means - problem.overshoot,
        means - ALARM * deviations - TOLERATED * problem.limit_scales,
    )
    return np.asarray((excess[WAIT:] > problem.tolerances).any(axis=0)), means[-1] > means[0]


def _shortest_wait(stretches: Sequence[Stretch], ledger: Ledger) -> float:
    """Return for how long the last of these stretches must be observed. The first has no move to show."""
    lengths = [stretch.batches[-1].last - stretch.batches[0].first for stretch in stretches[1:-1]]
    is_known = max(lengths, default=0.0) >= (FOLLOWED - WIDTH) * ledger.trend["settling"]
    return SHORTEST_WAIT if is_known or len(stretches) == 1 else FOLLOWED


def _is_worth_waiting(posteriors: Sequence[LagPosterior], elapsed: float) -> bool:
    """Return whether the next batches would teach faster than the trial has done on average, as a new one would.

    That is Charnov's (1976) marginal value rule. What is taught is the fall in the logarithm of the variance with which
    the change from the last run's steady state is known, summed over the outputs.
    """
    so_far = by_waiting = 0.0
    for posterior in posteriors:
        design = posterior.design
        if len(design.sites) < 2:
            return False  # the first run has no change to show
        before = design.seen[design.times[design.seen] < design.times[design.seen[-1]] - elapsed + WIDTH / 2]
        longer = np.append(design.seen, np.flatnonzero(design.counts == 0)[:WAIT])
        with suppress(np.linalg.LinAlgError, ValueError):
            covariances = [posterior.steady_covariance(points)[-2:, -2:] for points in (before, None, longer)]
            logs = np.log([max(np.trace(each) - 2 * each[0, 1], 1e-300) for each in covariances])
            so_far += logs[0] - logs[1]
            by_waiting += logs[1] - logs[2]
    return by_waiting / (WAIT * WIDTH) > so_far / elapsed


def _limits_ahead(
    problem: Problem, stretch: Stretch, posteriors: Mapping[int, LagPosterior]
) -> tuple[Array, Array]:
    """Return the forecasts of the limits, and their standard deviations; shape (forecasts, limits).

    A limit that rests on no output with samples has NaN. Raises SolveError if the model has no solution there.
    """
    inputs, disturbances = np.split(stretch.coordinates, [len(problem.inputs)])
    problem = problem.with_conditions(dict(zip(problem.disturbances, disturbances)))
    point = problem.at(inputs)
    outputs = np.tile(point.outputs, (len(AHEAD), 1))
    deviations = np.zeros(outputs.shape)
    for output, posterior in posteriors.items():
        outputs[:, output], deviations[:, output] = posterior.forecast()
    effects = point.uncorrected.by_offsets[1:]
    limits = np.array([problem.measured_values(point, row)[1:] for row in outputs])
    is_seen = effects[:, list(posteriors)].any(axis=1)
    return np.where(is_seen, limits, np.nan), np.sqrt(deviations**2 @ effects.T**2)


def within_transients(context: Context, ledger: Ledger, proposal: Proposal) -> Proposal:
    """Return the proposal, shortened if the plant would cross a strict limit on its way there.

    An inverse response or an overshoot can do that although both steady states keep the limit. A move is not shortened
    for a limit that staying would endanger as much.
    """
    problem = context.problem
    stretches = window(problem, ledger, context.runs) if problem.is_strict.any() else []
    if not stretches or proposal.forced:
        return proposal
    last = stretches[-1].batches[-1]
    origin = stretches[-1].coordinates[: len(problem.inputs)]

    def peaks(inputs: Array) -> Array:
        coordinates = np.append(inputs, problem.condition_values[: len(problem.disturbances)])
        ahead = future(last, coordinates, AHEAD, ledger.trend["settling"])
        move = Stretch.simulated(problem, ledger.next_trial, ahead, coordinates)
        posteriors = posteriors_of(problem, ledger, [*stretches, move], forecasts=len(ahead))
        means, deviations = _limits_ahead(problem, move, posteriors)
        return (means + TRANSIENT_BACK_OFF * deviations).max(axis=0)

    with suppress(SolveError):
        allowed = np.fmax(problem.overshoot, peaks(origin)) + problem.tolerances
        safe = proposal
        for share in SHARES:
            names = limit_names(problem, problem.is_strict & (peaks(safe.inputs) > allowed))
            if not names or (shorter := shortened(problem, proposal, origin, share, names)) is None:
                break
            safe = shorter
        return safe
    return proposal


def shortened(
    problem: Problem, proposal: Proposal, origin: Array, share: float, limits: str
) -> Proposal | None:
    """Return this share of the move from `origin`, noted as moved for these limits, or None if it cannot be set."""
    inputs = problem.region.project(origin + share * (proposal.inputs - origin))
    if inputs is None or (gridded := on_grid(problem, inputs)) is None:
        return None
    return replace(proposal, inputs=gridded, notes=moved_notes(proposal, limits))
