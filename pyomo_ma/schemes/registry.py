"""The built-in schemes by name, and schemes as plain data for the store."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyomo_ma.schemes.auto import scheme as auto
from pyomo_ma.schemes.base import Preset
from pyomo_ma.schemes.fitting import model_adaptation, two_step
from pyomo_ma.schemes.gp import scheme as gaussian_process
from pyomo_ma.schemes.gradients import finite_difference, past_points
from pyomo_ma.schemes.modifier import dual
from pyomo_ma.schemes.modifier import scheme as modifier_adaptation

MODULES = (
    auto,
    modifier_adaptation,
    finite_difference,
    past_points,
    dual,
    gaussian_process,
    model_adaptation,
    two_step,
)


def presets() -> dict[str, Preset]:
    return {name: preset for module in MODULES for name, preset in getattr(module, "PRESETS", {}).items()}


def find_preset(name: str) -> Preset:
    if name not in presets():
        raise ValueError(f"There is no scheme named {name!r}. Choose from {', '.join(presets())}.")
    return presets()[name]


def options_under(
    preset: Preset, name: Any, declared: Mapping[str, Any], given: Mapping[str, Any], active_set: Any = None
) -> dict[str, Any]:
    """Return the options of the transformation under a preset. Raises ValueError if they lack what it needs.

    Args:
        preset: What the scheme's `name` stands for.
        name: That name, for messages.
        declared: The options that come with the model.
        given: Settings that overrule all others.
        active_set: The one for a preset that needs it, if that is not the declared one.
    """
    defaults = {option: value for option, value in preset.defaults.items() if declared.get(option) is None}
    options = {**declared, **defaults, **preset.options}
    if preset.known_active_set:
        options["active_set"] = list(active_set or ()) or declared.get("active_set")
        if not (options["active_set"] or given.get("active_set")):
            raise ValueError(f"The scheme {name} needs a known active set. Declare an `active_set`.")
    options |= given
    by_preset = "directions" not in given and declared.get("directions") is None
    if by_preset and options.get("directions") == "auto" and not options.get("uncertain"):
        raise ValueError(
            f"The scheme {name} takes its directions from the uncertain parameters, and none is declared. "
            "Add `uncertain` to the options, or set directions=None for all directions."
        )
    return options


def _settings_of(scheme: Any) -> dict[str, Any]:
    if not dataclasses.is_dataclass(scheme) or isinstance(scheme, type):
        return {}
    return {field.name: getattr(scheme, field.name) for field in dataclasses.fields(scheme) if field.init}


def setting_names(scheme: Any) -> list[str]:
    """A scheme's fields, and those of its parts, such as the `step` of its `gradient`."""
    own = _settings_of(scheme)
    return [*own, *(name for part in own.values() for name in setting_names(part))]


def configured(scheme: Any, settings: Mapping[str, Any]) -> Any:
    """A copy of `scheme` with those `settings` that it or its parts have, or itself if there are none."""
    if settings.keys().isdisjoint(setting_names(scheme)):
        return scheme
    own = _settings_of(scheme)
    rest = {name: value for name, value in settings.items() if name not in own}
    changes = {name: configured(settings.get(name, value), rest) for name, value in own.items()}
    return dataclasses.replace(scheme, **changes)


def describe(value: Any) -> Any:
    """A scheme or one of its settings as JSON data. What is not plain data is known by its name alone."""
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist()
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [describe(item) for item in value]
    fields = (
        dataclasses.fields(value) if dataclasses.is_dataclass(value) and not isinstance(value, type) else ()
    )
    settings = {field.name: describe(getattr(value, field.name)) for field in fields}
    return {"class": getattr(value, "__name__", type(value).__name__), "settings": settings}


def _is_description(data: Any) -> bool:
    return isinstance(data, dict) and set(data) == {"class", "settings"}


def matches(stored: Any, given: Any) -> bool:
    """Whether two descriptions agree. A setting that is newer than the stored one is not compared."""
    if not (_is_description(stored) and _is_description(given)):
        return bool(stored == given)
    shared = stored["settings"].keys() & given["settings"].keys()
    return stored["class"] == given["class"] and all(
        matches(stored["settings"][k], given["settings"][k]) for k in shared
    )


def spelled(data: Any) -> str:
    """A description as the call that makes it."""
    if not _is_description(data):
        return repr(data)
    return f"{data['class']}({', '.join(f'{key}={spelled(item)}' for key, item in data['settings'].items())})"


def rebuild(data: Any) -> Any:
    """A built-in scheme from its description. Nothing that a file names is ever imported."""
    if not _is_description(data):
        return data
    for module in MODULES:
        found = getattr(module, data["class"], None)
        if isinstance(found, type) and (hasattr(found, "propose") or hasattr(found, "probe")):
            return found(**{name: rebuild(item) for name, item in data["settings"].items()})
    raise ValueError(f"The campaign was made with a scheme of your own, {spelled(data)}. Pass it again.")
