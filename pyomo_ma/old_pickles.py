"""Load pickles that name a class by the module in which an earlier release had it."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that is gone, and the module that has its classes today. Both lie in `pyomo_ma`.
MOVED = {
    "campaign.ledger": "campaign.trial",
    "schemes.dual": "schemes.modifier.dual",
    "schemes.finite_difference": "schemes.gradients.finite_difference",
    "schemes.gaussian_process": "schemes.gp.scheme",
    "schemes.model_adaptation": "schemes.fitting.model_adaptation",
    "schemes.modifier_adaptation": "schemes.modifier.scheme",
    "schemes.past_points": "schemes.gradients.past_points",
    "schemes.two_step": "schemes.fitting.two_step",
    "transform": "modeling",
    "transform.block": "modeling.block",
    "transform.declaration": "modeling.declaration",
    "transform.directions": "problem.directions",
    "transform.plugin": "transformation",
    "transform.structure": "modeling.structure",
}


class _MovedModules(MetaPathFinder, Loader):
    """Imports an old module as an empty one, which looks up each name in the module of today."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        is_moved = name.startswith("pyomo_ma.") and name.removeprefix("pyomo_ma.") in MOVED
        return ModuleSpec(name, self, is_package=True) if is_moved else None

    def exec_module(self, module: ModuleType) -> None:
        today = import_module(f"pyomo_ma.{MOVED[module.__name__.removeprefix('pyomo_ma.')]}")
        vars(module)["__getattr__"] = today.__getattribute__
        if module.__name__ == "pyomo_ma.transform.block":
            vars(module)["ScalarDirectionalBlock"] = _first_block_class()


def register_moved_modules() -> None:
    """Make the old module paths importable. The finder comes last, so it never hides a real module."""
    sys.meta_path.append(_MovedModules())


@cache
def _first_block_class() -> type:
    """Return a class that loads the first release's block, and then turns it into today's."""
    today: Any = vars(import_module("pyomo_ma.modeling.block"))["ScalarDirectionalBlock"]

    class FirstBlock(today):
        def __setstate__(self, state: Any) -> None:
            super().__setstate__(state)
            _upgrade(self.__dict__)
            object.__setattr__(self, "__class__", today)

    return FirstBlock


def _upgrade(block: dict[str, Any]) -> None:
    """Rename the attributes of the first release's block, and add those that it lacked."""
    from pyomo_ma.problem.directions import spectrum_of

    block["is_centered"] = block.pop("_centered")
    declaration = block["declaration"] = block.pop("_declaration")
    declaration.edits = [
        (var, domain, (lower, upper), fixed) for var, domain, lower, upper, fixed in declaration.edits
    ]
    declaration.bounds = [(var, (lower, upper)) for var, lower, upper in declaration.bounds]
    declaration.rewritten = []
    declaration.find_spectrum = spectrum_of
    declaration.options |= {"disturbances": [], "resolution": []}
    declaration.structure.disturbances = []
    declaration.structure.inferred = []
