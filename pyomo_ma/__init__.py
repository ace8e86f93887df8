"""Real-time optimization by modifier adaptation. Importing this registers the transformation `ma.directional`.

The public names are imported on first use, so that commands which only read a store start quickly.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from pyomo.opt import SolverFactory

import pyomo_ma.transformation  # noqa: F401
from pyomo_ma.old_pickles import register_moved_modules

if TYPE_CHECKING:
    from pyomo_ma import plots
    from pyomo_ma.campaign.campaign import Campaign
    from pyomo_ma.campaign.check import check
    from pyomo_ma.campaign.step_size import step_sizes
    from pyomo_ma.campaign.trial import Trial
    from pyomo_ma.cases.case import Case
    from pyomo_ma.errors import SolveError, StoreError, TrialFailed
    from pyomo_ma.mpc import BroydenUpdates, EconomicMPC
    from pyomo_ma.nlp.idaes_solver import use_bundled_solver
    from pyomo_ma.plants.simulated import ModelPlant
    from pyomo_ma.reporting.report import report
    from pyomo_ma.schemes.auto.scheme import Auto
    from pyomo_ma.schemes.base import Proposal
    from pyomo_ma.schemes.fitting.model_adaptation import ModelAdaptation
    from pyomo_ma.schemes.fitting.two_step import TwoStep
    from pyomo_ma.schemes.gp.scheme import GaussianProcess
    from pyomo_ma.schemes.gradients.finite_difference import FiniteDifference
    from pyomo_ma.schemes.gradients.past_points import Broyden, PastPoints, WeightedBroyden
    from pyomo_ma.schemes.modifier.dual import DualModifierAdaptation
    from pyomo_ma.schemes.modifier.scheme import ModifierAdaptation
    from pyomo_ma.studies.rehearsal import rehearse
    from pyomo_ma.studies.runner import study

_HOMES = {
    "check": "campaign.check",
    "Trial": "campaign.trial",
    "Campaign": "campaign.campaign",
    "SolveError": "errors",
    "StoreError": "errors",
    "TrialFailed": "errors",
    "BroydenUpdates": "mpc",
    "EconomicMPC": "mpc",
    "use_bundled_solver": "nlp.idaes_solver",
    "ModelPlant": "plants.simulated",
    "Auto": "schemes.auto.scheme",
    "Proposal": "schemes.base",
    "DualModifierAdaptation": "schemes.modifier.dual",
    "FiniteDifference": "schemes.gradients.finite_difference",
    "GaussianProcess": "schemes.gp.scheme",
    "ModelAdaptation": "schemes.fitting.model_adaptation",
    "ModifierAdaptation": "schemes.modifier.scheme",
    "Broyden": "schemes.gradients.past_points",
    "PastPoints": "schemes.gradients.past_points",
    "WeightedBroyden": "schemes.gradients.past_points",
    "TwoStep": "schemes.fitting.two_step",
    "Case": "cases.case",
    "rehearse": "studies.rehearsal",
    "report": "reporting.report",
    "study": "studies.runner",
    "step_sizes": "campaign.step_size",
}

__all__ = [
    "Auto",
    "Broyden",
    "BroydenUpdates",
    "Campaign",
    "Case",
    "DualModifierAdaptation",
    "EconomicMPC",
    "FiniteDifference",
    "GaussianProcess",
    "ModelAdaptation",
    "ModelPlant",
    "ModifierAdaptation",
    "PastPoints",
    "Proposal",
    "SolveError",
    "StoreError",
    "Trial",
    "TrialFailed",
    "TwoStep",
    "WeightedBroyden",
    "check",
    "plots",
    "rehearse",
    "report",
    "step_sizes",
    "study",
    "use_bundled_solver",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name.isidentifier() and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _register_on_first_use(name: str) -> None:
    """Offer the bundled solver to Pyomo without the second that its import takes."""

    def load(**options: Any) -> Any:
        import_module("pyomo_ma.nlp.external")  # which registers the real class under this name
        return SolverFactory.get_class(name)(**options)

    if name not in SolverFactory:
        SolverFactory.register(name, "The POUNCE interior-point NLP solver")(load)


_register_on_first_use("pounce")
_register_on_first_use("pounce_v2")
register_moved_modules()
