"""Plots of a campaign, a study and a model's directions. Each returns a Matplotlib `Figure`."""

from pyomo_ma.plots.course import disturbances, gain, mismatch, predictions
from pyomo_ma.plots.gradients import derivatives, step_errors
from pyomo_ma.plots.rehearsal import rehearsal
from pyomo_ma.plots.runs import convergence, path
from pyomo_ma.plots.settling import observed
from pyomo_ma.plots.spectra import directions, spectrum

__all__ = [
    "convergence",
    "derivatives",
    "directions",
    "disturbances",
    "gain",
    "mismatch",
    "observed",
    "path",
    "predictions",
    "rehearsal",
    "spectrum",
    "step_errors",
]
