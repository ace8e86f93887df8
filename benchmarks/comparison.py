"""The figures of the scoreboard, and the test of whether one has changed by more than chance.

Some campaigns are chaotic: a change in the last digits of a start changes their scores as much as another seed does. So
two equally good versions of the library do not agree exactly, and a difference has to be judged against its noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

BETTER, SAME, WORSE = "better", "same", "WORSE"

# The chance that one figure is wrongly called worse. The scoreboard's figures, about 125, share a risk of 5 %.
FALSE_ALARM = 0.05 / 125
RESAMPLES = 2000  # this gives the bootstrap's standard deviation to about 2 %
# The degrees of freedom of an assumed scatter. It decides in a row of one to three campaigns, and fades in a large one.
ASSUMED_FREEDOM = 4

STUCK = 0.1  # a campaign that ends with a larger gap has not made 90 % of the possible gain


@dataclass(frozen=True)
class Figure:
    """One number that sums up the campaigns of a row. Less is always better.

    A few campaigns cannot show their own scatter. So each figure brings an assumption: between two equally good
    versions, its value for a single campaign differs with a standard deviation of `relative_scatter` times the
    reference's figure, plus `absolute_scatter`.

    Attributes:
        name: What the table calls it.
        score: The name of the campaigns' score from which it is computed.
        statistic: A function that reduces the last axis of an array of scores, and passes over NaN.
        relative_scatter: The part of the assumed scatter that grows with the figure.
        absolute_scatter: The part of it that remains when the figure is zero, in the score's unit.
        is_count: Whether the figure counts campaigns, and so grows with their number.
    """

    name: str
    score: str
    statistic: Callable
    relative_scatter: float = 0.0
    absolute_scatter: float = 0.0
    is_count: bool = False

    def of(self, scores):
        """Return the figure for one score per campaign. A campaign that raised has NaN, and is counted elsewhere."""
        return math.nan if np.isnan(scores).all() else float(self.statistic(scores))


def median(scores):
    """Return the median of the finished campaigns' scores."""
    return np.nanmedian(scores, axis=-1)


def mean(scores):
    """Return the mean of the finished campaigns' scores."""
    return np.nanmean(scores, axis=-1)


def ninetieth_percentile(scores):
    """Return the 90th percentile of the finished campaigns' scores."""
    return np.nanquantile(scores, 0.9, axis=-1)


def largest(scores):
    """Return the largest of the finished campaigns' scores."""
    return np.nanmax(scores, axis=-1)


def count_above(name, score, threshold):
    """Return the figure that counts the campaigns whose score exceeds the threshold."""
    # Chance is assumed to carry one campaign in ten across the threshold, which is a standard deviation of 0.3.
    return Figure(name, score, lambda scores: (scores > threshold).sum(axis=-1), 0.0, 0.3, is_count=True)


# The assumed scatters are round numbers near the differences between two seeds of the bundled cases.
RUNS_TO_90 = Figure("runs to 90 %, median", "runs_to_90", median, 0.2, 1.0)
REGRET = Figure("regret, median", "regret", median, 0.15)
HIGH_REGRET = Figure("regret, 90th percentile", "regret", ninetieth_percentile, 0.3)
MEAN_REGRET = Figure("regret, mean", "regret", mean, 0.3)
VIOLATIONS = Figure("violations, mean", "violations", mean, 0.15, 0.5)
FINAL_GAP = Figure("final gap, median", "final_gap", median, 0.5, 0.01)
LOSS = Figure("loss in %, median", "loss", median, 0.3, 0.02)
MEAN_GAP = Figure("mean gap in %, median", "mean_gap", median, 0.3, 0.02)
WORST_MEAN_GAP = Figure("mean gap in %, worst plant", "mean_gap", largest, 1.0)
RUNS_OVER = Figure("% of runs over a limit, mean", "over", mean, 0.3, 1.25)
CONTROL_LOSS = Figure("final loss in %", "control_loss", mean, 0.25, 0.005)

ENDED_STUCK = count_above(f"ended with a gap above {STUCK}", "final_gap", STUCK)
SURPRISED = count_above("had a false surprise", "surprises", 0)
OVER_A_LIMIT = [count_above(f"over a limit by {cut} %", "excess", cut / 100) for cut in (1, 5, 25)]


@dataclass(frozen=True)
class Comparison:
    """A figure's value today and in the reference.

    Attributes:
        today: The figure of the code under test. It is NaN if all its campaigns raised.
        reference: The figure that it is compared with, which can be NaN likewise.
        noise: The standard deviation that chance gives their difference.
        freedom: The degrees of freedom of that estimate.
    """

    today: float
    reference: float
    noise: float
    freedom: float = math.inf

    @property
    def margin(self):
        """Return the difference that chance exceeds with the probability `FALSE_ALARM`, by Student's distribution."""
        return self.noise * stats.t.isf(FALSE_ALARM, self.freedom)

    @property
    def verdict(self):
        """Return BETTER, SAME or WORSE. A figure that is NaN is worse than any number."""
        today, reference = np.nan_to_num([self.today, self.reference], nan=math.inf, posinf=math.inf)
        if today > reference + self.margin:
            return WORSE
        return BETTER if today < reference - self.margin else SAME


def compare(figure, today, reference):
    """Compare a figure between two arrays of scores, in which the same place holds the same plant and seed.

    The noise combines two estimates as a moderated t test does. The paired bootstrap has one degree of
    freedom less than there are pairs, and the figure's assumed scatter has `ASSUMED_FREEDOM`.
    """
    now, before = figure.of(today), figure.of(reference)
    both_finished = ~np.isnan(today) & ~np.isnan(reference)
    pairs = int(both_finished.sum())
    if not pairs:
        return Comparison(now, before, 0.0)

    picks = np.random.default_rng(0).integers(pairs, size=(RESAMPLES, pairs))
    differences = figure.statistic(today[both_finished][picks]) - figure.statistic(
        reference[both_finished][picks]
    )
    scatter = figure.relative_scatter * before + figure.absolute_scatter
    assumed_variance = scatter**2 * pairs if figure.is_count else scatter**2 / pairs
    # A bootstrap's variance is too small by (pairs - 1) / pairs, so `pairs` is the right weight for it.
    weighted_sum = pairs * differences.var() + ASSUMED_FREEDOM * assumed_variance
    freedom = pairs - 1 + ASSUMED_FREEDOM
    return Comparison(now, before, math.sqrt(weighted_sum / freedom), freedom)


def compare_errors(today, reference, expected):
    """Compare two counts of campaigns that raised, as Poisson variables whose mean is `expected`.

    Where the reference never raises, `expected` is 0, and a single error is worse.
    """
    return Comparison(today, reference, math.sqrt(2 * expected))
