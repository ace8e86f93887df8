"""Find a case by name, and set it up for a scheme."""

from __future__ import annotations

import hashlib
import importlib
import importlib.util
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from pyomo_ma.cases.case import Case
from pyomo_ma.logs import working
from pyomo_ma.modeling.block import DirectionalBlockData
from pyomo_ma.schemes.base import Preset
from pyomo_ma.schemes.registry import configured, find_preset, setting_names
from pyomo_ma.transformation import DEFAULTS

BUNDLED = {
    "williams-otto": "williams_otto:case",
    "williams-otto-idaes": "williams_otto_idaes:case",
    "williams-otto-reactor": "williams_otto_reactor:case",
    "williams-otto-dynamic": "williams_otto_dynamic:case",
    "williams-otto-living": "williams_otto_living:case",
    "williams-otto-settling": "williams_otto_settling:case",
    "evaporator": "evaporator:case",
    "quadratic": "quadratic:case",
    "photobioreactor": "photobioreactor:case",
    "kite": "kite:case",
    "penicillin": "penicillin:case",
    "penicillin-inadequate": "penicillin:inadequate_case",
}


@working("building the model")
def load_case(name: str, importer: Callable[[Path], Any] | None = None) -> Any:
    """A bundled case, or what the function in `file.py:function` returns. A bare model is a case with no plant."""
    if name in BUNDLED:
        module, _, function = BUNDLED[name].partition(":")
        return getattr(importlib.import_module(f"pyomo_ma.models.{module}"), function)()
    file, _, function = name.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(
            f"There is no case named {name!r}. Give file.py:function, or one of {', '.join(BUNDLED)}."
        )
    make = getattr((importer or import_file)(Path(file)), function, None)
    if not callable(make):
        raise ValueError(f"{file} has no function named {function!r}. It should return a pyomo_ma.Case.")
    case = make()
    if hasattr(case, "component_data_objects"):
        return Case(case)
    if not hasattr(case, "model"):
        raise ValueError(
            f"{name} must return a pyomo_ma.Case or a transformed model, not {type(case).__name__}."
        )
    return case


def import_file(path: Path) -> Any:
    """Run a user's file as a module. It can import the files beside it, as a script could."""
    if not path.is_file():
        raise ValueError(f"There is no file {path}. Check the path.")
    path = path.resolve()
    name = f"_pyomo_ma_{path.stem}_{hashlib.sha256(bytes(path)).hexdigest()[:8]}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    spec.loader.exec_module(module)
    return module


@dataclass(frozen=True)
class Setup:
    """The arguments of a campaign on a case."""

    model: Any
    scheme: Any
    start: Mapping[str, float] | None
    noise: Mapping[str, float] | float | None


def scaled_noise(case: Case, factor: float) -> Mapping[str, float] | float | None:
    if not 0 <= factor < float("inf"):
        raise ValueError(f"noise is a multiple of the case's noise, at least 0, not {factor!r}.")
    if case.noise is None and factor not in (0, 1):
        raise ValueError(
            f"noise={factor:g} is a multiple of the case's noise, and this case has none. Give the Case a `noise`."
        )
    if isinstance(case.noise, Mapping):
        return {name: factor * level for name, level in case.noise.items()}
    return (0.0 if factor == 0 else None) if case.noise is None else factor * case.noise


class UnknownSetting(ValueError):
    """Neither the scheme nor the transformation has a setting of that name."""


def configure(
    case: Case, scheme: Any, settings: Mapping[str, Any], noise: float
) -> tuple[Preset, dict[str, Any]]:
    """The preset with its scheme set up, and the settings that are options of the transformation.

    The case's settings go in first, so that a `gradient` of the user's keeps its own `step`.
    """
    preset, by_case = Preset(scheme), dict[str, Any]()
    if isinstance(scheme, str):
        preset = find_preset(scheme)
        by_case = dict(case.settings(scheme, bool(case.noise and noise))) if case.settings else {}
    ready = configured(configured(preset.scheme, by_case), settings)
    own = setting_names(ready)
    if both := [name for name in settings if name in own and name in DEFAULTS]:
        raise ValueError(
            f"{both[0]} is both a field of the scheme and an option of the transformation. Rename the field, "
            "or give a scheme object for each value."
        )
    if unknown := [str(name) for name in settings if name not in own and name not in DEFAULTS]:
        raise UnknownSetting(
            f"There is no setting {', '.join(unknown)} for this scheme. It has {', '.join([*own, *DEFAULTS])}."
        )
    options = {name: value for name, value in {**by_case, **settings}.items() if name in DEFAULTS}
    return replace(preset, scheme=ready), options


def prepare(
    case: Case, scheme: Any = None, settings: Mapping[str, Any] | None = None, noise: float = 1.0
) -> Setup:
    """A transformed copy of the case's model, and the scheme to run on it.

    Args:
        scheme: A preset's name, a scheme object, or None for the campaign's default.
        settings: Transformation options and fields of the scheme. They overrule the preset and the case.
        noise: A multiple of the case's noise.
    """
    if not isinstance(case, Case):
        raise ValueError("This case is for a controller and not for a campaign. Use it with `pyomo-ma run`.")
    levels = scaled_noise(case, noise)
    preset, given = configure(case, scheme, settings or {}, noise)

    model, declared = case.model, dict(case.options)
    if isinstance(model.component("ma"), DirectionalBlockData):
        declared = {**model.ma.declaration.options, **declared}
    options = {
        **declared,
        **{k: v for k, v in preset.defaults.items() if declared.get(k) is None},
        **preset.options,
    }
    if preset.known_active_set:
        options["active_set"] = list(case.active_set or ()) or declared.get("active_set")
        if not (options["active_set"] or given.get("active_set")):
            raise ValueError(f"The scheme {scheme} needs a known active set. Give the case an `active_set`.")
    options |= given
    by_preset = "directions" not in given and declared.get("directions") is None
    if by_preset and options.get("directions") == "auto" and options.get("uncertain") is None:
        raise ValueError(
            f"The scheme {scheme} takes its directions from the uncertain parameters, and the case has none. "
            "Add `uncertain` to its options, or set directions=None for all directions."
        )
    return Setup(_transformed(model, options), preset.scheme, case.start, levels)


def _transformed(model: Any, options: Mapping[str, Any]) -> Any:
    transformation = pyo.TransformationFactory("ma.directional")
    if not isinstance(model.component("ma"), DirectionalBlockData):
        return transformation.create_using(model, **options)
    memo: dict[Any, Any] = {}
    copy = model.clone(memo=memo)

    def copied(spec: Any) -> Any:
        return type(spec)(map(copied, spec)) if isinstance(spec, (list, tuple)) else memo.get(id(spec), spec)

    transformation.apply_to(copy, reverse=True)
    transformation.apply_to(copy, **{name: copied(spec) for name, spec in options.items()})
    return copy
