"""Real-time optimization by modifier adaptation. Importing this registers the transformation `ma.directional`.

The public names are imported on first use, so that commands which only read a store start quickly.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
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


def _offer_bundled_solver() -> None:
    """Put the bundled solver in both of Pyomo's factories, without the second that its import takes."""

    def on_first_use(factory: Any, name: str) -> Any:
        def load(**options: Any) -> Any:
            import_module("pyomo_ma.nlp.external")  # which registers the real classes under these names
            return factory.get_class(name)(**options)

        return load

    doc = "The POUNCE interior-point NLP solver"
    if "pounce" not in SolverFactory:
        SolverFactory.register("pounce", doc)(on_first_use(SolverFactory, "pounce"))
    if "pounce" not in NewSolverFactory:
        register = NewSolverFactory.register("pounce", legacy_name="pounce_v2", doc=doc)
        register(on_first_use(NewSolverFactory, "pounce"), on_first_use(SolverFactory, "pounce_v2"))


_offer_bundled_solver()
register_moved_modules()
