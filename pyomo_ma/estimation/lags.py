"""The steady states behind one output's trend. docs/settling.md gives the model and its reasons.

The output is a Hammerstein system, y = sum over l of L_l (a_l z + g_l) + noise. Here z are the runs' steady states,
L_l is the response of lag l, and the shares a_l sum to 1. The Gaussian processes g_l sum to 0, and let the dynamics
depend on the move. The product of a and z is linearized at their latest estimates, as in a Gauss-Newton step.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_matrix

from pyomo_ma.estimation import constants
from pyomo_ma.estimation.responses import Trend, step_responses
from pyomo_ma.numerics.arrays import Array

JITTER = 1e-11  # relative, on the diagonal, so that a trend without noise can be factorized
FLAT = 10.0  # in scales: a prior that is so wide says nothing
NEGLIGIBLE = 1e-10  # of a covariance's largest eigenvalue: directions with less are left out of its root
DOUBTS = np.array([doubt for _, doubt in constants.LAGS.values()])  # the shares' prior standard deviations
# Their covariance, given that their sum is 1.
SHARE_PRIOR = np.diag(DOUBTS**2) - np.outer(DOUBTS**2, DOUBTS**2) / (DOUBTS @ DOUBTS)


@dataclass(frozen=True)
class Lags:
    """What has been learned of one output's dynamics and noise. It is handed on from run to run.

    Attributes:
        shares: The share of a step that passes through each of the `LAGS`. One below 0 is an inverse response or an
            overshoot.
        factors: The variance of each part of the covariance, as a multiple of its usual one.
    """

    shares: Sequence[float] = tuple(share for share, _ in constants.LAGS.values())
    factors: Sequence[float] = (1.0,) * (
        len(constants.STEADY_PARTS) + len(constants.TREND_NOISE) + len(constants.LAGS) + 1
    )


@dataclass(frozen=True, eq=False)
class Design:
    """One output's trend, merged into points, with all that does not depend on what is learned.

    Attributes:
        times: The points' times, in settling times; shape (points,).
        values: Their means, in the model's units.
        counts: Their numbers of samples. A point that has none is one to forecast.
        by_runs: Each lag's response to each run's steady state; shape (lags, points, runs).
        by_departures: That to the coordinates' departures from their run; shape (lags, points, coordinates).
        at_start: What each lag has kept of its state at the trend's beginning; shape (lags, points).
        sites: The runs' coordinates from those of the latest; shape (runs, coordinates).
        run_times: The middle of each run.
        model: The model's output in each run.
        is_cut: Whether the trend may begin in the middle of a transient.
    """

    times: Array
    values: Array
    counts: Array
    by_runs: Array
    by_departures: Array
    at_start: Array
    sites: Array
    run_times: Array
    model: Array
    is_cut: bool

    @staticmethod
    def of(trend: Trend, output: int, forecasts: int = 0) -> Design | None:
        """Return an output's design, or None if it has no sample. The last `forecasts` batches are to come."""
        counts = trend.believed_counts(output, believes_latest=forecasts > 0)
        if not counts.any():
            return None
        weights = counts.astype(float)
        weights[len(weights) - forecasts :] = 1.0
        used = np.flatnonzero(weights)
        points = np.unique(trend.groups[used], return_inverse=True)[1]
        shares = weights[used] / np.bincount(points, weights[used])[points]
        merging = csr_matrix((shares, (points, used)), shape=(points[-1] + 1, len(weights)))
        times = merging @ trend.times
        by_runs, by_departures = (np.array([merging @ lag for lag in each]) for each in trend.responses)
        owned = np.eye(len(trend.sites))[trend.owners]
        return Design(
            times=times,
            values=merging @ np.where(counts > 0, trend.values[:, output], 0.0),
            counts=np.bincount(points, counts[used]),
            by_runs=by_runs,
            by_departures=by_departures,
            at_start=1 - step_responses(times - trend.firsts[0]),
            sites=trend.sites - trend.sites[-1],
            run_times=trend.times @ owned / np.maximum(owned.sum(axis=0), 1),
            model=trend.model[:, output],
            is_cut=trend.is_cut,
        )

    @cached_property
    def seen(self) -> Array:
        """The places of the points that have samples."""
        return np.flatnonzero(self.counts)

    @cached_property
    def noise(self) -> float:
        """A first guess at the noise of one point, from the differences between neighbours."""
        values = self.values[self.seen]
        differences = np.abs(np.diff(values, min(len(values) - 1, 2))) if len(values) > 1 else np.zeros(1)
        least = constants.LEAST_TREND_NOISE * (
            np.std(values) + constants.LEAST_TREND_NOISE * np.abs(values).max()
        )
        if len(values) > 1 and np.median(np.diff(self.times[self.seen])) > constants.SPARSE:
            differences = constants.SPARSE_NOISE * differences
        # Second differences of white noise have a median size of 1.65 standard deviations.
        return float(max(np.median(differences) / 1.65, least, 1e-100))

    @cached_property
    def scale(self) -> float:
        """The output's change over one range, as far as the trend and the model show it."""
        spread = self.sites.var(axis=0).sum() + constants.LEAST_SPREAD**2
        return float(np.sqrt((max(self.values[self.seen].var(), self.model.var()) + self.noise**2) / spread))

    @cached_property
    def unrest(self) -> float:
        """How far the output may be from its steady state where the trend begins, in the model's units."""
        extent = max(np.ptp(self.values[self.seen]), np.ptp(self.model))
        return constants.UNRESTED * self.scale + constants.CUT_UNRESTED * extent * self.is_cut

    @cached_property
    def steady_parts(self) -> Array:
        """The mismatch's usual covariance from each of the `STEADY_PARTS`; shape (parts, runs, runs)."""
        x, change, ages = self.sites, self.model - self.model[-1], self.run_times.max() - self.run_times
        distances = ((x[:, None] - x) ** 2).sum(axis=2)
        parts = {
            "gain": np.outer(change, change),
            "slope": self.scale**2 * x @ x.T,
            "smooth": self.scale**2 * np.exp(-distances / (2 * constants.ADDITIVE_LENGTH**2)),
            "walk": self.noise**2 * np.minimum.outer(ages, ages),
        }
        return np.array([amplitude**2 * parts[name] for name, amplitude in constants.STEADY_PARTS.items()])

    @cached_property
    def unlike_moves(self) -> Array:
        """A root of the covariance with which the dynamics differ from move to move; shape (runs, its rank)."""
        variances, directions = np.linalg.eigh(self.steady_parts[:-1].sum(axis=0))
        is_kept = variances > NEGLIGIBLE * variances[-1]
        return constants.UNLIKE_MOVES * directions[:, is_kept] * np.sqrt(variances[is_kept])

    @cached_property
    def noise_parts(self) -> Array:
        """The usual covariance of the points from each part of the `TREND_NOISE`; shape (parts, points, points)."""
        apart = np.abs(self.times[:, None] - self.times)
        usual_count = np.median(self.counts[self.seen])
        white = np.diag(np.where(self.counts > 0, usual_count / np.maximum(self.counts, 1), 0.0))
        shapes = [np.exp(-((apart / time) ** 2) / 2) if time else white for time in constants.TREND_NOISE]
        return self.noise**2 * np.square(list(constants.TREND_NOISE.values()))[:, None, None] * shapes


class LagPrior:
    """The covariance of one output's trend under its `Lags`, without the doubt about the shares themselves.

    Args:
        design: The trend.
        lags: The shares and the variances.

    Attributes:
        response: The points' response to each run's steady state; shape (points, runs).
        others: Each lag's response, less the whole one. It is a transient that dies away; shape (lags, points, runs).
        of_steady: The covariance of the steady states; shape (runs, runs).
        noise_factors: The factors of the design's `noise_parts`.
        errors: The covariance of the points, if the steady states were known; shape (points, points).
        covariance: Their covariance as it is.
    """

    def __init__(self, design: Design, lags: Lags) -> None:
        self.design, self.lags = design, lags
        shares = np.array(lags.shares)
        sizes = [len(constants.STEADY_PARTS), len(constants.TREND_NOISE), len(constants.LAGS)]
        steady_factors, self.noise_factors, move_factors, departure_factor = np.split(
            np.array(lags.factors), np.cumsum(sizes)
        )
        self.response = np.tensordot(shares, design.by_runs, 1)
        self.others = design.by_runs - self.response
        self.of_steady = np.tensordot(steady_factors, design.steady_parts, 1) + (FLAT * design.scale) ** 2

        # The errors are kept as roots R of their covariances R R', which spares a matrix for each of them.
        self._by_move = DOUBTS[:, None, None] * (self.others @ design.unlike_moves)
        self._by_departure = design.scale * np.hstack(
            [np.tensordot(shares, design.by_departures, 1), *(DOUBTS[:, None, None] * design.by_departures)]
        )
        unrested = design.unrest * np.hypot(shares, DOUBTS) * design.at_start.T
        by_move = np.sqrt(move_factors)[:, None, None] * self._by_move
        root = np.hstack([*by_move, np.sqrt(departure_factor) * self._by_departure, unrested])
        self.errors = np.tensordot(self.noise_factors, design.noise_parts, 1) + root @ root.T
        self.covariance = self.errors + self.response @ self.of_steady @ self.response.T

    def products(self, matrix: Array) -> Array:
        """Return the trace of a symmetric matrix times each part's usual covariance, in the order of the factors."""
        steady = np.tensordot(self.design.steady_parts, self.response.T @ matrix @ self.response, 2)
        noise = np.tensordot(self.design.noise_parts, matrix, 2)
        of_roots = [np.vdot(root, matrix @ root) for root in (*self._by_move, self._by_departure)]
        return np.concatenate([steady, noise, of_roots])


class LagPosterior:
    """The steady states of one output, given its trend and its `Lags`. It does not change once it is made.

    Args:
        prior: The trend, and its covariance under those lags.
        around: The steady states at which the product is linearized.

    Attributes:
        steady: The expected steady states, in the model's units; shape (runs,).
    """

    def __init__(self, prior: LagPrior, around: Array) -> None:
        design, lags, response = prior.design, prior.lags, prior.response
        self.design, self.lags, self._prior = design, lags, prior
        self._by_shares = (prior.others @ around).T
        self._of_shares = self._by_shares @ SHARE_PRIOR @ self._by_shares.T
        self._covariance = prior.covariance + self._of_shares

        seen = design.seen
        self._transient = self._by_shares @ np.subtract(Lags().shares, lags.shares)
        prior_mean = design.model + np.mean((design.values - response @ design.model)[seen])
        self._expected = response @ prior_mean + self._transient
        self._solve = _solver(self._covariance[seen][:, seen])
        self._alpha = self._solve((design.values - self._expected)[seen])
        self.steady = prior_mean + prior.of_steady @ (self._alpha @ response[seen])

    def learned(self) -> Lags:
        """Return the lags after a Gauss-Newton step in the shares, and MacKay's (1992) update of the variances."""
        seen, factors = self.design.seen, np.array(self.lags.factors)
        chosen = np.eye(len(self._covariance))[seen]
        alpha = self._alpha @ chosen
        found = factors * self._prior.products(np.outer(alpha, alpha))
        expected = factors * self._prior.products(chosen.T @ self._solve(chosen))
        factors = (factors * found + constants.USUAL_WEIGHT) / (expected + constants.USUAL_WEIGHT)
        shares = Lags().shares + SHARE_PRIOR @ self._by_shares[seen].T @ self._alpha
        return Lags(((shares + self.lags.shares) / 2).tolist(), factors.tolist())

    def steady_covariance(self, points: Array | None = None) -> Array:
        """Return the covariance of the steady states, or what it would be if just these `points` had samples."""
        design, prior = self.design, self._prior
        if points is None:
            points, solve = design.seen, self._solve
        else:
            white = prior.noise_factors[0] * design.noise_parts[0].diagonal()
            noise = np.where(design.counts > 0, 0.0, np.median(white[design.seen]))
            solve = _solver((self._covariance + np.diag(noise))[points][:, points])
        with_steady = prior.response[points] @ prior.of_steady
        return prior.of_steady - with_steady.T @ solve(with_steady)

    @cached_property
    def likelihood(self) -> tuple[Array, Array]:
        """The trend as one reading of all steady states: its difference from `steady`, and its errors' covariance.

        It owes nothing to the steady states' prior, so the estimate of the plant can apply its own.
        """
        design, seen, response = self.design, self.design.seen, self._prior.response
        errors = self._prior.errors + self._of_shares
        weighted = _solver(errors[seen][:, seen])(response[seen]).T
        residuals = (design.values - self._transient - response @ self.steady)[seen]
        flat = np.eye(len(self.steady)) / (design.scale) ** 2
        covariance = _inverse(weighted @ response[seen] + flat)
        return covariance @ weighted @ residuals, covariance

    @property
    def own_deviations(self) -> Array:
        """The steady states' standard deviations, each at least what its own samples alone would leave.

        With these, the runs may be taken as independent without counting any sample many times.
        """
        alone = 1 / np.diag(_inverse(self.likelihood[1]))
        return np.sqrt(np.maximum(np.diag(self.steady_covariance()), alone))

    def forecast(self) -> tuple[Array, Array]:
        """Return the expected output at the points that have no samples, and its standard deviations without noise."""
        ahead, seen = np.flatnonzero(self.design.counts == 0), self.design.seen
        cross = self._covariance[np.ix_(ahead, seen)]
        variances = self._covariance.diagonal()[ahead] - (self._solve(cross.T).T * cross).sum(axis=1)
        return self._expected[ahead] + cross @ self._alpha, np.sqrt(np.maximum(variances, 0.0))

    @property
    def fluctuation(self) -> float:
        """The root mean square of the slow noise of late, which is taken for the plant's own wandering."""
        design, seen = self.design, self.design.seen
        is_slow = np.array(list(constants.TREND_NOISE)) >= constants.REAL_FROM
        slow = np.tensordot(self._prior.noise_factors * is_slow, design.noise_parts, 1)
        wandering = slow[np.ix_(seen, seen)] @ self._alpha
        weights = design.counts[seen] * np.exp(
            (design.times[seen] - design.times[seen].max()) / constants.LATELY
        )
        return float(np.sqrt(np.average(wandering**2, weights=weights)))


def fitted(design: Design, lags: Lags, steps: int = 0) -> LagPosterior:
    """Return the posterior after so many steps of learning from these `lags`."""
    prior = LagPrior(design, lags)
    posterior = LagPosterior(prior, LagPosterior(prior, design.model).steady)
    for _ in range(steps):
        posterior = LagPosterior(LagPrior(design, posterior.learned()), posterior.steady)
    return posterior


def _solver(covariance: Array) -> Callable[[Array], Array]:
    """Return the function that multiplies by the inverse of a covariance matrix, which may be nearly singular."""
    jittered = covariance + JITTER * np.diag(np.diag(covariance))
    return partial(cho_solve, cho_factor(jittered, check_finite=False), check_finite=False)


def _inverse(covariance: Array) -> Array:
    """Return the inverse of such a matrix."""
    return _solver(covariance)(np.eye(len(covariance)))
