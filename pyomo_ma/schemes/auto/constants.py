"""The constants behind the default scheme's decisions, each with its reason.

Those of the estimate are in `pyomo_ma.estimation.constants`. Numerical tolerances stand beside the code that uses them.
"""

# The safe step.
BACK_OFF = 2.6  # standard deviations of each limit: a risk of 0.5 %
BACK_OFF_SHARES = (1.0, 0.5, 0.0)  # tried in turn: caution must not keep the plant outside its limits
# So many times a limit's present excess is not backed off from, since a cautious return would overshoot.
RETURN_TOLERANCE = 3.0
WITHIN_DOUBT = 0.1  # of a limit's standard deviation: a smaller excess is not worth moving the plant for
NEGLIGIBLE = 0.1  # of the cost's noise: a smaller gain is not worth moving the plant for
NEGLIGIBLE_RANGE = (1e-9, 1e-4)  # in scales of the cost: above the searches' rounding, below any real gain

# The trust region.
USUAL_RADIUS = 0.25  # in ranges: the default trust region, and how far away a better point is looked for
WIDEST_RADIUS = 0.5  # in ranges, where none is declared: the prior is made for the centre's neighbourhood
SHARPEST_CUT = 0.2  # of the reduced radius, after a broken limit whose reading may have been wild
LEAST_RADIUS = 1e-4  # of the declared one: above the searches' rounding
AS_FAR = 0.99  # of a step counts as all of it, since set points are read back rounded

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
PRICED_ROOM = (
    0.1  # in ranges: so far inside an active limit, its multiplier still tells what the room is worth
)
