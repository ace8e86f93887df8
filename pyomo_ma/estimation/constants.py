"""The constants that shape the estimate of the plant, each with its reason.

Inputs and disturbances are in ranges. A quantity's *scale* is its change over one range according to the model.
Time is in usual intervals between runs. So one set of values serves every plant.
Numerical tolerances stand beside the code that uses them.
"""

# The prior. Each part of the kernel has a log-normal amplitude with this median, in scales.
STATIC_PARTS = {
    "offset": 1.0,  # a model's level can be wrong by as much as it responds
    "gain": 0.25,  # its response is right to about a quarter
    "slope": 0.2,  # every slope is in doubt, also by an input that the model ignores
    "shift": 0.06,  # in ranges: how far the model's peaks lie from the plant's
    "parameters": 0.4,  # in half ranges: a parameter error that shows in one output alone
    "additive": 0.1,  # curvature in single inputs
    "smooth": 0.15,  # curvature in the relevant inputs together
}
CHANGE_PARTS = {
    "drift": 2e-4,  # per interval: a plant ages by a few per cent in a hundred runs
    "slope_drift": 2e-4,  # its slopes may age faster than its level
    "walk": 7e-5,  # per root interval: disturbances that nobody measures, which soon show if they are larger
    "jump": 0.3,  # at a step change
}
SINGLE_SLOPE = 0.4  # of `slope`: each slope has an amplitude of its own on top of that
SHARED_PARAMETERS = 0.5  # in half ranges: the parameter error that all outputs share
SHARED_DRIFT = 1e-3  # the same per interval: a plant that fouls or deactivates changes a parameter
UNKNOWN_NOISE = 5e-3  # in scales, where the user gives none: a plant's meters are seldom much better
LEAST_NOISE = 3e-7  # in scales: the rounding of a simulation

# The standard deviations of those amplitudes' logarithms.
SPREAD = 1.0  # each part on its own
STATIC_SPREAD = 0.5  # the static parts together: a model that is poor in one way is poor in others
WIDE_SPREAD = 2.0  # the ageing parts together, an unknown noise, a single slope: each is absent or dominant
TOLD_NOISE_SPREAD = 0.15  # the noise that the user gives is nearly right
POOLING = 0.3  # the share of an output's prior variance that it has in common with the other outputs
LEARNING_STEPS = 3  # per ask. The amplitudes carry over, so they need not converge each time
WARM_UP = 3  # asks' worth of learning that bring the amplitudes from the prior to near their mode

# The kernel's shape.
ADDITIVE_LENGTH = 0.4  # in ranges: a bend or two over a range
SMOOTH_LENGTH = 0.7  # in relevance-weighted ranges
TREND_LIFE = 100.0  # intervals, after which a drift's rate has changed by as much as itself
REACH = (0.2, 0.5)  # in ranges, least and most: two steps, within which curvature makes an input relevant
FEWEST_DIRECTIONS = 4  # that a step is taken to spread over, or curvature would rule a problem with one input
IRRELEVANT_SHARE = 0.1  # of the relevance, spread evenly, since the model may miss an effect altogether
LEAST_SCALE = 0.02  # of the cost's or a limit's scale, for an output to which the model gives no response
LARGEST_SCALE = 3.0  # times a limited output's bound or value: no model that is worth using errs by more

# Errors that multiply.
ALIKE = 1.5  # within this ratio of an output's values, an error that multiplies is like one that adds
KNEE = 0.1  # of an output's usual value: above it an error may multiply, and below it noise adds
LOG_ODDS = 1.0  # by which the evidence must favour an error that multiplies

# Calibration.
# The static parts are scaled by each of these in turn, and all are alike in their prior chance. The first is a model
# whose structure is as wrong as the amplitudes allow, and the last is one that differs by its parameters alone.
STRUCTURAL_SHARES = (1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4, 1e-5)
SETTLED = 0.5  # standard deviations: so near the estimate, one point is as good to linearize at as another
# Standard deviations per scale of structural error, if that is more than SETTLED: the parameters then mend little.
SETTLED_PER_SCALE = 10.0
RANGE_REFUTED = 5.0  # standard deviations by which the runs must point beyond a declared range to overrule it
# A step in the parameters is taken if the outputs change as predicted, to within this share of that change.
LINEAR_ENOUGH = 0.5
MOST_HALVINGS = 5  # of a step that errs more
# Gauss-Newton steps in one estimate. The parameters carry over, so they need not settle each time.
MOST_ROUNDS = 6
RESIMULATED = 8  # runs that may be simulated anew for each new result: a part of an ask's own work
# It is more where an unmeasured limit depends on the parameters, which no Gaussian process follows.
RESIMULATED_FOR_UNMEASURED = 24
MOST_TELLING = 12  # outputs that are modelled only for what they tell about the parameters

# Time.
INTERVALS = 200  # the latest ones set the usual interval: enough to span several nights and weekends
OUT_OF_ORDER = 10.0  # usual intervals by which a believed time may contradict the order of the runs

# Outliers and limits.
SURPRISE = 5.0  # standard deviations. Chance gives that once in a million runs
# The same once the amplitudes have adapted to an early value of known noise. A repeat is cheaper than a misled step.
IMPLAUSIBLE = 2.0
EARLY = 8  # runs among which a wild value may pass for a steep slope
DEAD = 2.0  # standard deviations from which a first reading of exactly 0 is likelier to be a dead sensor's
AT_HOME = 3.0  # standard deviations within which a wild value counts again: less, so that no verdict flickers
# In scales: a surprise that is so far off, and has the wrong sign, is a code for a failed sensor.
IMPOSSIBLE = 30.0
NOTICEABLE = 0.003  # in scales: a smaller error does no harm, however sure the prediction
JUMP_EVIDENCE = 2.5  # in log density: odds of twelve to one, at which a step change outlasts a correction
WORTH_REPEATING = 0.2  # of a limit's change over a range: a smaller error in a first run misleads no step
TOLERATED = 0.008  # of a limit's scale: an excess, or an uncertainty, that is too small to act on

# Caution: the amplitudes by which risk is judged.
LEAST_SHARE = 0.8  # of a static amplitude's prior median: the runs so far say little about new directions
# Beyond so many runs for each coordinate, they have covered all directions, and that share falls with their square.
RUNS_PER_COORDINATE = 1.5
# With n degrees of freedom, the 0.5 % quantile of t is about exp(this / n) times the Gaussian one.
STUDENT = 2.3
UNSEEN_NOISE = 5.0  # the most that an unknown noise is raised by, before any run has been repeated
USUAL_MISS = 1.5  # standard deviations toward a limit. A run that misses by more raises the caution
MOST_CAUTION = 4.0  # a larger miss is a surprise, which the amplitudes themselves learn from
CAUTION_KEPT = 0.7  # of its logarithm, from one run to the next: half of it is gone after two runs

# Where the plant fails.
# The prior probability, per range, of a wall on one input, on one output, in any direction, or around a failed run.
WALL_KINDS = {"input": 0.4, "output": 0.3, "oblique": 0.2, "nearness": 0.05}
CHANCE_FAILURES = 0.5  # a plant is presumed to fail by chance so many times
CHANCE_RUNS = 10.0  # in so many runs, or more often if it has done so amid good runs
# The failures that a surprise beyond a limit counts for, since wild values are rarer than those.
SET_ASIDE_WEIGHT = 1.7
VOID = 0.01  # in ranges: a second failure in a row voids the earlier runs within twice this distance
FAILURES_LAST = 1000  # runs, after which the plant may have changed too much for a failure to tell
MOST_FAILURES = 24  # the latest that are explained: far more than it takes to find a wall

# Bounds on the work of an ask.
WINDOW = 50  # the runs that are learned from,
WINDOW_PER_COORDINATE = 3  # with so many more for each input or disturbance,
MOST_COORDINATES = 20  # of which so many count
NEWEST = 8  # runs that always stay in the window, so that a change shows
MOST_JUDGED = 8  # runs that one ask tests for a surprise; more new ones are taken for an import
MOST_CHANGES = 9  # step changes that are remembered; the window seldom reaches back over more
RECENT = 64  # runs for which an outlier or an experiment still bears on a decision
MOST_PARAMETERS = 6  # combinations of them; each costs one more factorization per simulation

# The trend of a plant that does not rest. Times are in settling times here.
# The mean delay of each lag, with the usual share of a step that passes through it and that share's standard deviation.
# The first two make a dead time or an inverse response, and the last two are the tails of a recycle.
LAGS = {
    0.02: (0.1, 0.25),
    0.05: (0.15, 0.25),
    0.1: (0.2, 0.25),
    0.2: (0.25, 0.25),
    0.4: (0.2, 0.25),
    0.8: (0.08, 0.15),
    2.0: (0.02, 0.08),
    8.0: (0.0, 0.05),
}
# The usual amplitudes of the steady states' mismatch while the lags are learned. The walk's is in noises per root time.
STEADY_PARTS = {"gain": 0.5, "slope": 0.5, "smooth": 0.2, "walk": 0.1}
# The lags differ from move to move by this share of that mismatch, times a share's standard deviation.
UNLIKE_MOVES = 0.5
UNRESTED = 0.05  # in scales: how far from rest the plant may be where the trend begins
CUT_UNRESTED = 2.0  # of its extent, if it is cut from a longer one: its first steady state may lie anywhere
# The usual amplitude of the noise with each correlation time, in first guesses. A time of 0 is white noise.
TREND_NOISE = {0.0: 1.0, 0.07: 0.5, 0.2: 0.3, 0.8: 0.3}
REAL_FROM = 0.2  # noise with so long a correlation time is the plant's own wandering, and not a sensor's
LATELY = 4.0  # the time over which that wandering is averaged: about one period of the slowest
# This share of it is backed off from as from an error. That is twice its root mean square, above a sine's peak.
WANDERING = 0.75
LEAST_TREND_NOISE = 1e-3  # of a trend's spread: the lags are never more exact than that
LEAST_SPREAD = 0.03  # in ranges: moves that are smaller tell nothing of an output's scale
USUAL_WEIGHT = 0.3  # degrees of freedom with which each variance is drawn toward its usual value
LAG_STEPS = 4  # of learning at the end of each run. The lags carry over, so they need not converge each time
STILL = 1e-6  # in ranges: a smaller change of a set point is its rounding
SINGLE_BATCHES = 48  # the newest are not merged. Twice as many before them are merged in pairs, and so on
FEWEST_BATCHES = 8  # among which a spike can be told from a response
USUAL_CHANGE = 0.7  # the quantile of the changes between batches that spikes are measured by,
SPIKE = 6.0  # and the multiple of it from which a batch is one
BURST = 10.0  # times an output's usual distance from its median: no move takes it so far
NEARLY_ALL = (
    0.9  # of the output's level is the least that a burst jumps by, and of its peak the least that it holds
)
LONGEST_BURST = 12  # batches, which is a settling time. One that still goes on then is taken for real
# Neighbours that are so far apart differ by the moves between them, so only this share of that is taken for noise.
SPARSE, SPARSE_NOISE = 0.4, 0.05
