"""Find a case by name, and set it up for a scheme."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from pyomo_ma.cases.case import Case
from pyomo_ma.logs import captured, working
from pyomo_ma.modeling import declaration as read
from pyomo_ma.modeling.block import DirectionalBlockData
from pyomo_ma.modeling.naming import entries, names_in, respelled, with_names
from pyomo_ma.modeling.overshoot import read_overshoot
from pyomo_ma.schemes.base import Preset
from pyomo_ma.schemes.files import import_file
from pyomo_ma.schemes.registry import configured, find_preset, options_under, setting_names
from pyomo_ma.transformation import DEFAULTS, transform_again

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


@dataclass(frozen=True)
class Setup:
    """The arguments of a campaign on a case.

    Attributes:
        with_outputs: If `outputs` is a setting, the function that gives the transformed model for other outputs.
    """

    model: Any
    scheme: Any
    start: Mapping[str, float] | None
    noise: Mapping[str, float] | float | None
    with_outputs: Callable[[tuple[str, ...]], Any] | None = None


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
        declared = {**model.ma.declaration.own_options, **declared}
    options = options_under(preset, scheme, declared, given, case.active_set)
    if "outputs" not in given:
        return Setup(_transformed(model, options), preset.scheme, case.start, levels)

    # The set may use the case's names, and the case's units may be for outputs that the set lacks.
    names = names_in(model, declared) | names_in(model, options)
    options |= {
        option: respelled(model, names, options.get(option))
        for option in ("units", "overshoot", "active_set")
    }
    options["outputs"] = with_names(model, names, given["outputs"])
    options["overshoot"] = _without_lost_limits(model, options, declared.get("outputs"))

    @cache
    def with_outputs(spellings: tuple[str, ...]) -> Any:
        plain = {"outputs": with_names(model, names, spellings), "directions": None, "active_set": None}
        return _transformed(model, options | plain)

    return Setup(_transformed(model, options), preset.scheme, case.start, levels, with_outputs)


def _without_lost_limits(model: Any, options: Mapping[str, Any], all_outputs: Any) -> list[Any]:
    """Return the entries of `overshoot`, less those for Vars that are no longer measured, and so are no limits."""

    def variables(outputs: Any) -> set[int]:
        found = read.measured(model, respelled(model, {}, entries(outputs or [])))
        return {id(data) for data in found if data.ctype is pyo.Var}

    lost = variables(all_outputs) - variables(options["outputs"])
    return [
        entry
        for entry in read_overshoot(model, options["overshoot"])
        if not lost.issuperset(map(id, entry[0]))
    ]


def copy_of(model: Any, memo: dict[Any, Any] | None = None) -> Any:
    """Return a clone of a model. A sub-block is cloned within its whole model, so that all names stay the same."""
    memo = {} if memo is None else memo
    with captured("pyomo.core"):  # it complains of each Set that it cannot copy, which no equation needs
        root = model.model().clone(memo=memo)
    copy = memo[id(model)]
    if copy is not root:
        copy.kept_alive = [root]  # a block holds its parents only weakly
    return copy


def _transformed(model: Any, options: Mapping[str, Any]) -> Any:
    """Return a copy of a model, transformed or not, to which the transformation has been applied with these options."""
    if not isinstance(model.component("ma"), DirectionalBlockData):
        return pyo.TransformationFactory("ma.directional").create_using(model, **options)
    memo: dict[Any, Any] = {}
    copy = copy_of(model, memo)

    def copied(spec: Any) -> Any:
        if isinstance(spec, dict):
            return {name: copied(item) for name, item in spec.items()}
        return type(spec)(map(copied, spec)) if isinstance(spec, (list, tuple)) else memo.get(id(spec), spec)

    transform_again(copy, copied(dict(options)))
    return copy
