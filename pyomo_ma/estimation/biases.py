"""Find the meters whose bias keeps the balances from closing.

An *event* is a bias that sets in at one meter from one run on. A *hypothesis* is a few events, and is weighed by its
marginal likelihood. This is a Bayesian form of the likelihood ratio test of Narasimhan and Mah (1987). A meter that is
repaired has a second event, which cancels its first. A meter that is dead or frozen has *failed*, and its readings
say nothing. Runs are in the order of time, and values in the model's units.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from pyomo_ma.estimation.run import Run
from pyomo_ma.numerics.arrays import Array
from pyomo_ma.problem.balances import Balances

# The prior standard deviations of the three parts of a bias.
GAIN_ERROR = 0.05  # of the reading: a meter's span is seldom further off
ZERO_ERROR = 0.02  # of its usual reading
CREEP = 4e-4  # of the reading in each run: a few per cent in a hundred runs, as a plant ages
EVENT_ODDS = 7.0  # in log density: chance raises a false alarm less than once in a thousand
ANNOUNCED_ODDS = 1.0  # likewise, for an event at a reading that has surprised the estimate
RIVAL_ODDS = 5.0  # likewise: another meter is ruled out at odds of 150 to one
WILD_ODDS = 10.0  # likewise: the most that a run which may be wild says for or against a failure
MODEL_ERROR = 0.3  # of a meter's usual value: how well the model knows what a failed meter should read
MOST_EVENTS = 3  # any more could explain every imbalance of a small network
BEAM = 4  # hypotheses that are extended by a further event, so that a doubt between two meters is kept
PARALLEL = 0.999  # the cosine above which two meters enter the balances alike, and cannot be told apart

Event = tuple[int, int]  # the meter, and the first run that has its bias


@dataclass(frozen=True)
class Imbalances:
    """How far some runs are from closing the balances.

    Attributes:
        residuals: The imbalances, whitened by the noise; shape (runs, relations).
        by_meters: Their slopes by each reading; shape (runs, relations, meters).
        counts: Which runs are borne out by the one before or after; shape (runs,). Any other may hold a wild value.
        readings: The measured values, or the latest that count in a run that does not; shape (runs, meters).
        mismatch: The measured values less the model's; shape (runs, meters).
        usual: The usual size of what each meter measures; shape (meters,).
        noise: The standard deviation of each meter's latest reading; shape (meters,).
        announced: The events that would begin with a reading which was a surprise.
    """

    residuals: Array
    by_meters: Array
    counts: Array
    readings: Array
    mismatch: Array
    usual: Array
    noise: Array
    announced: Sequence[Event]

    @cached_property
    def counted(self) -> Imbalances:
        """The same, with zeros for the runs that do not count."""
        counts = self.counts[:, None]
        return replace(self, residuals=counts * self.residuals, by_meters=counts[:, None] * self.by_meters)

    @cached_property
    def information(self) -> Array:
        """The Fisher information of constant biases; shape (meters, meters)."""
        return np.einsum("kri,krj->ij", self.by_meters, self.by_meters)

    def alike(self, meter: int) -> list[int]:
        """Return the meters that enter the balances as this one does, itself among them."""
        lengths = np.sqrt(np.diag(self.information))
        return np.flatnonzero(np.abs(self.information[meter]) > PARALLEL * lengths[meter] * lengths).tolist()


@dataclass(frozen=True)
class Biases:
    """By how much each meter reads too high.

    Attributes:
        by_run: The expected bias; shape (runs, meters).
        covariance: That of the bias in the latest run; shape (meters, meters).
        resolution: The standard deviation to which the balances show a meter's bias, if the others are right. It is
            infinite for a meter that is in none of them.
        suspects: The meters that may be biased now. It is empty while the balances close.
        is_singled_out: Whether each of them is, and not just one or another.
        log_odds: Those of the best hypothesis against no bias at all.
    """

    by_run: Array
    covariance: Array
    resolution: Array
    suspects: list[int]
    is_singled_out: bool
    log_odds: float


@dataclass(frozen=True)
class BalanceCheck:
    """What some balances say about the meters.

    Attributes:
        balances: The balances.
        runs: The runs that were looked at, in the order of time.
        biases: The meters' biases in those runs.
        corrections: What has to be added to the values for the balances to close; shape (runs, outputs).
        readings: Each meter's latest believable value; shape (outputs,).
        failed: The meter whose readings now say nothing, or those that it may be.
    """

    balances: Balances
    runs: Sequence[Run]
    biases: Biases
    corrections: Array
    readings: Array
    failed: Sequence[int] = ()


@dataclass(frozen=True)
class _Hypothesis:
    """Some events, fitted to the imbalances. `by_run` and `covariance` are as in `Biases`."""

    events: Sequence[Event]
    log_odds: float  # against no bias at all
    by_run: Array
    covariance: Array

    def biased(self, noise: Array) -> set[int]:
        """Return the meters whose bias is now larger than their noise."""
        return set(np.flatnonzero(np.abs(self.by_run[-1]) > noise).tolist())


def biases_of(imbalances: Imbalances) -> Biases:
    """Return the meters' biases, averaged over the hypotheses that a beam search meets."""
    imbalances = imbalances.counted
    runs, meters = imbalances.readings.shape
    lengths = np.sqrt(np.diag(imbalances.information))
    tied = np.flatnonzero(lengths).tolist()
    hypotheses = [_Hypothesis((), 0.0, np.zeros((runs, meters)), np.zeros((meters, meters)))]
    beam = list(hypotheses)
    for _ in range(MOST_EVENTS):
        extended = {}
        for parent in beam:
            onsets = _likeliest_onsets(imbalances, parent)
            further = [*((meter, onsets[meter]) for meter in tied), *imbalances.announced]
            for events in {frozenset([*parent.events, event]) for event in further}:
                if len(events) > len(parent.events):
                    extended[events] = _fitted(imbalances, sorted(events))
        best_so_far = max(hypothesis.log_odds for hypothesis in hypotheses)
        ranked = sorted(extended.values(), key=lambda hypothesis: (-hypothesis.log_odds, hypothesis.events))
        hypotheses += ranked
        beam = [hypothesis for hypothesis in ranked[:BEAM] if hypothesis.log_odds > best_so_far]

    chances = softmax([hypothesis.log_odds for hypothesis in hypotheses])
    by_run = np.tensordot(chances, [hypothesis.by_run for hypothesis in hypotheses], 1)
    spreads = np.array([hypothesis.by_run[-1] for hypothesis in hypotheses]) - by_run[-1]
    covariance = np.tensordot(chances, [hypothesis.covariance for hypothesis in hypotheses], 1)
    covariance += spreads.T * chances @ spreads

    best = hypotheses[np.argmax(chances)]
    named = best.biased(imbalances.noise)
    suspects = set(named)
    for rival in hypotheses:
        if named and len(rival.events) == len(best.events) and rival.log_odds > best.log_odds - RIVAL_ODDS:
            suspects |= rival.biased(imbalances.noise)
    suspects = suspects.union(*map(imbalances.alike, suspects))
    resolution = np.divide(1.0, lengths, out=np.full(meters, np.inf), where=lengths > 0)
    return Biases(by_run, covariance, resolution, sorted(suspects), suspects == named, best.log_odds)


def likeliest_failure(imbalances: Imbalances, biases: Biases) -> tuple[int, slice] | None:
    """Return a meter and the runs in which it has failed, if that explains the imbalances better than the `biases`.

    In those runs, we put the model's value in place of the reading, and allow for the `MODEL_ERROR`.
    """
    effects = MODEL_ERROR * imbalances.usual * imbalances.by_meters
    left = imbalances.residuals[:, :, None] - imbalances.by_meters * imbalances.mismatch[:, None]
    precisions = 1 + (effects**2).sum(axis=1)
    misfits = (left**2).sum(axis=1) - (effects * left).sum(axis=1) ** 2 / precisions
    log_odds = ((imbalances.residuals**2).sum(axis=1, keepdims=True) - misfits - np.log(precisions)) / 2
    if_wild = np.clip(np.minimum(log_odds, WILD_ODDS - misfits / 2), -WILD_ODDS, None)
    log_odds = np.where(imbalances.counts[:, None], log_odds, if_wild)
    # The best stretch that ends at each run begins where the running sum was lowest. Of equals, the latest end counts.
    sums = np.vstack([np.zeros(len(imbalances.usual)), log_odds.cumsum(axis=0)])
    stretches = sums - np.minimum.accumulate(sums)
    meter = int(np.argmax(stretches.max(axis=0)))
    end = len(sums) - 1 - int(np.argmax(stretches[::-1, meter]))
    if stretches[end, meter] - EVENT_ODDS - 2 * np.log(len(sums)) < biases.log_odds:
        return None
    return meter, slice(int(np.argmin(sums[:end, meter])), end)


def _likeliest_onsets(imbalances: Imbalances, parent: _Hypothesis) -> list[int]:
    """Return, for each meter, the run from which a further error in its gain would explain most."""
    unexplained = imbalances.residuals - np.einsum("kri,ki->kr", imbalances.by_meters, parent.by_run)
    effects = GAIN_ERROR * imbalances.by_meters * imbalances.readings[:, None]
    # These are sums from each run to the last.
    scores = np.einsum("kri,kr->ki", effects, unexplained)[::-1].cumsum(axis=0)[::-1]
    precisions = 1 + (effects**2).sum(axis=1)[::-1].cumsum(axis=0)[::-1]
    log_odds = (scores**2 / precisions - np.log(precisions)) / 2
    log_odds[1:] -= np.log(len(log_odds))
    return np.argmax(log_odds, axis=0).tolist()


def _fitted(imbalances: Imbalances, events: Sequence[Event]) -> _Hypothesis:
    """Fit the three parts of each event's bias, by Bayesian linear regression."""
    runs, meters = imbalances.readings.shape
    shapes: Array = np.zeros((runs, meters, len(events), 3))
    for k, (meter, onset) in enumerate(events):
        readings = imbalances.readings[onset:, meter]
        shapes[onset:, meter, k, 0] = GAIN_ERROR * readings
        shapes[onset:, meter, k, 1] = ZERO_ERROR * imbalances.usual[meter]
        shapes[onset:, meter, k, 2] = CREEP * readings * np.arange(len(readings))
    shapes = shapes.reshape(runs, meters, -1)
    design = np.concatenate(imbalances.by_meters @ shapes)
    precision = design.T @ design + np.eye(design.shape[1])
    scores = design.T @ imbalances.residuals.ravel()
    sizes = np.linalg.solve(precision, scores)
    against = sum(_odds_against(imbalances, event) for event in events)
    log_odds = (scores @ sizes - np.linalg.slogdet(precision)[1]) / 2 - against
    return _Hypothesis(
        events, log_odds, shapes @ sizes, shapes[-1] @ np.linalg.solve(precision, shapes[-1].T)
    )


def _odds_against(imbalances: Imbalances, event: Event) -> float:
    """Return the prior log odds against an event. A bias is as likely to be there from the start as to set in later."""
    if event in imbalances.announced:
        return ANNOUNCED_ODDS
    return EVENT_ODDS + (event[1] > 0) * np.log(len(imbalances.readings))
