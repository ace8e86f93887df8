"""The constants behind the default scheme's decisions, each with its reason.

Those of the estimate are in `pyomo_ma.estimation.constants`. Numerical tolerances stand beside the code that uses them.
"""

# The safe step.
BACK_OFF = 2.6  # standard deviations of each limit: a risk of 0.5 %
STRICT_BACK_OFF = 3.7  # those of a limit that has an `overshoot`: a risk of 0.01 %
STEEPENING = 0.4  # of a limit's rise above its tangent is in doubt: the plant may steepen twice as fast
# These shares of the back-off are tried in turn, since caution must not keep the plant outside its limits.
BACK_OFF_SHARES = (1.0, 0.7, 0.4, 0.0)
# So many times a limit's present excess is not backed off from, since a cautious return would overshoot.
RETURN_TOLERANCE = 3.0
WITHIN_DOUBT = 0.1  # of a limit's standard deviation: a smaller excess is not worth moving the plant for
NEGLIGIBLE = 0.1  # of the cost's noise: a smaller gain is not worth moving the plant for
NEGLIGIBLE_RANGE = (1e-9, 1e-4)  # in scales of the cost: above the searches' rounding, below any real gain

# The trust region.
USUAL_RADIUS = 0.25  # in ranges: the default trust region, and how far away a better point is looked for
WIDEST_RADIUS = 0.5  # in ranges, where none is declared: the prior is made for the centre's neighbourhood
GRID_POINTS = 50  # that the search for a detour simulates: about as many as the rest of an ask

# Failures. After k of them, a run may fail with a chance of (1 + runs since the last) / TRIP_FACTOR^k.
TRIP_FACTOR = 5.0  # so each wait for the next failure is more than twice as long as the one before
MOST_TRIPS = 5  # that count in k, so that a wall which has gone is found out within some hundred runs
BOLDEST = 0.5  # the most that the chance may be: a bisection
LEAST_BOLD = (
    0.04  # a smaller chance is not taken at all: the step that it buys is too short to be worth a trip
)

# Experiments.
DOUBT = 0.15  # the chance that the most probable amplitudes are too small,
DOUBT_FACTOR = 3.0  # by this factor: about one prior standard deviation
PATIENCE = 2.0  # runs' worth of regret that an experiment's gain is weighed against, besides its own loss
HORIZON = 20.0  # the runs over which what an experiment teaches is expected to pay
LEAST_GAIN = 0.1  # of a negligible gain: what an experiment must teach even if it costs nothing
OVERSTEP = 2e-3  # in scales or radii: the error of a candidate that is interpolated, and not simulated
DIRECTIONS = 4  # the most promising ones that experiments are compared in, along the limits and off them
LENGTHS = (1.0, 0.5, 0.25, 0.12, 0.05, 0.015)  # of those experiments, as shares of a ray
SLOPE_LENGTH = 0.25  # of a ray: the step over which the uncertainty of a slope is judged
ACTIVE = 2e-3  # in ranges: the distance within which a constraint counts as active
TRIED = 3  # candidates that are moved to where they could be run, until one still pays there
PROMISES = 3.0  # experiments' worth of trust that a campaign starts with
BEST_FIND = 5.0  # times its promise is the most that one experiment counts for, so that one find excuses few
LIKENESS = 0.125  # in ranges: how far a candidate is moved rather than lose all of its uncertainty
# Of the noise. If a run's difference from the best point is in less doubt than this, its result is already known.
KNOWN = 0.5
