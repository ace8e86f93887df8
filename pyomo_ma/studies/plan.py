"""From the arguments of a study to its list of campaigns. Mistakes are caught here, before any work."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from numbers import Real
from typing import Any

from pyomo_ma.cases.case import Case
from pyomo_ma.cases.catalog import BUNDLED, UnknownSetting, configure, load_case, scaled_noise
from pyomo_ma.schemes.files import is_file, load_scheme
from pyomo_ma.schemes.registry import describe, setting_names, spelled
from pyomo_ma.validation import require_count

_OWN = ("noise", "runs")  # settings of the study itself


@dataclass(frozen=True, eq=False)
class Variant:
    """A case, a scheme and settings: a campaign but for its seed.

    Attributes:
        row: What names it in the study's table.
        case, scheme: Names where the user gave names, since those cost nothing to send to a worker.
        loaded: The case itself.
        changes: Fields that a worker replaces in the case that it has loaded by its name.
    """

    row: dict[str, Any]
    case: Case | str
    scheme: Any
    settings: dict[str, Any]
    loaded: Case
    changes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def files(self) -> list[str]:
        """Those of a case or scheme that is given as `file.py:name`."""
        names = [name for name in (self.case, self.scheme) if isinstance(name, str) and is_file(name)]
        return [name.rpartition(":")[0] for name in names]


def read_seeds(seeds: Any) -> list[int]:
    if not isinstance(seeds, Iterable):
        require_count("seeds", seeds)
        return list(range(seeds))
    seeds = list(seeds)
    for seed in seeds:
        require_count("Each seed", seed, 0)
    if not seeds or len(set(seeds)) < len(seeds):
        raise ValueError(f"seeds must be a count or a list of different seeds, not {seeds!r}.")
    return [int(seed) for seed in seeds]


def variants(cases: Any, schemes: Any, settings: Any, runs: int | None, noise: float) -> list[Variant]:
    grid, found = _read_settings(settings), []
    entries = [(label, *_read_scheme(spec)) for label, spec in _labelled("schemes", schemes, _scheme_label)]
    for case_label, spec in _labelled("cases", cases, _case_label):
        case, loaded = _read_case(case_label, spec)
        for (label, scheme, own), varied in itertools.product(entries, grid):
            if both := [name for name in own if name in varied]:
                raise ValueError(
                    f"{both[0]} is set both with the scheme {label} and in `settings`. Drop one."
                )
            given = {"runs": loaded.runs if runs is None else runs, "noise": noise, **own, **varied}
            count, factor = given.pop("runs"), given.pop("noise")
            require_count("runs", count)
            if isinstance(factor, bool) or not isinstance(factor, Real):
                raise ValueError(f"noise is a multiple of the case's noise, such as 0 or 1, not {factor!r}.")
            scaled_noise(loaded, float(factor))
            _require_settings(label, loaded, scheme, {**own, **varied}, float(factor))
            shown = {name: value for name, value in varied.items() if name in given}
            row = {
                "case": case_label,
                "scheme": label,
                "settings": _spelled(shown),
                "noise": float(factor),
                "runs": int(count),
                "varied": {name: _cell(value) for name, value in shown.items()},
            }
            found.append(Variant(row, case, scheme, given, loaded))
    return found


def absolute(name: str) -> str:
    """A worker may have another working directory."""
    file, _, member = name.rpartition(":")
    return f"{os.path.abspath(file)}:{member}" if is_file(name) else name


def _is_pair(spec: Any) -> bool:
    return isinstance(spec, tuple) and len(spec) == 2 and isinstance(spec[1], Mapping)


def _labelled(what: str, given: Any, label: Any) -> list[tuple[str, Any]]:
    if isinstance(given, Mapping):
        items = [(str(name), spec) for name, spec in given.items()]
    else:
        single = isinstance(given, str) or _is_pair(given) or not isinstance(given, Iterable)
        single = single or hasattr(given, "component_data_objects")
        items = [(label(spec), spec) for spec in ([given] if single else given)]
    names = [name for name, _ in items]
    if not items:
        raise ValueError(f"{what} is empty. Give at least one.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two {what} are called {twice[0]!r}. Give {what} as a dict, with a label for each.")
    return items


def _case_label(spec: Any) -> str:
    if isinstance(spec, str):
        return spec
    name = getattr(getattr(spec, "model", None), "local_name", "unknown")
    return "case" if name == "unknown" else name


def _scheme_label(spec: Any) -> str:
    if _is_pair(spec):
        return ", ".join(filter(None, [_scheme_label(spec[0]), _spelled(spec[1])]))
    if isinstance(spec, str):
        return spec
    return _call(spec).removesuffix("()")


def _call(value: Any) -> str:
    """The shortest call that makes it. Labels are keys of the store, so defaults must not show in them."""
    if not is_dataclass(value) or isinstance(value, type):
        return spelled(describe(_by_name(value)))
    changed = []
    for item in fields(value):
        usual = item.default if item.default_factory is MISSING else item.default_factory()
        if item.init and (usual is MISSING or describe(usual) != describe(getattr(value, item.name))):
            changed.append(f"{item.name}={_call(getattr(value, item.name))}")
    return f"{type(value).__name__}({', '.join(changed)})"


def _cell(value: Any) -> Any:
    plain = describe(_by_name(value))
    return plain if plain is None or isinstance(plain, (int, float, str)) else _call(value)


def _by_name(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return [_by_name(item) for item in value]
    return str(value) if hasattr(value, "parent_block") else value


def _spelled(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={_cell(value)}" for name, value in settings.items())


def _read_case(label: str, spec: Any) -> tuple[Case | str, Case]:
    if not isinstance(spec, (str, Case)):
        raise ValueError(
            f'A case is a pyomo_ma.Case, "file.py:function" or one of {", ".join(BUNDLED)}; '
            f"not a {type(spec).__name__}."
        )
    case = load_case(spec) if isinstance(spec, str) else spec
    if not isinstance(case, Case):
        raise ValueError(f"{label} is for a controller and not for a campaign. Use it with `pyomo-ma run`.")
    if case.plant is None:
        raise ValueError(f"{label} has no simulated plant, which a study needs. Give the Case a `plant`.")
    return (absolute(spec) if isinstance(spec, str) else spec), case


def _read_scheme(spec: Any) -> tuple[Any, Mapping[str, Any]]:
    scheme, own = spec if _is_pair(spec) else (spec, {})
    if isinstance(scheme, str):
        return absolute(scheme), own
    if isinstance(scheme, type) or not hasattr(scheme, "propose"):
        raise ValueError(
            f'A scheme is a name such as "may", an object such as ModifierAdaptation(), or a pair of one of those '
            f"and a dict of settings; not {scheme!r}."
        )
    return scheme, own


def _read_settings(settings: Any) -> list[dict[str, Any]]:
    if settings is None:
        return [{}]
    if isinstance(settings, Mapping):
        several = [
            list(values)
            if isinstance(values, Iterable) and not isinstance(values, (str, Mapping))
            else [values]
            for values in settings.values()
        ]
        grid = [dict(zip(settings, values)) for values in itertools.product(*several)]
    elif isinstance(settings, (list, tuple)) and all(isinstance(item, Mapping) for item in settings):
        grid = [dict(item) for item in settings]
    else:
        raise ValueError(f"settings must be a dict of lists of values, or a list of dicts, not {settings!r}.")
    if not grid:
        raise ValueError("settings holds an empty list, so there is nothing to run. Give it a value.")
    names = [_spelled(item) for item in grid]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"settings holds {twice[0] or '{}'} twice. Drop one.")
    return grid


def _require_settings(label: str, case: Case, scheme: Any, settings: Mapping[str, Any], noise: float) -> None:
    """`settings` are all that the user gave, the study's own among them."""
    scheme = load_scheme(scheme)
    if both := [name for name in _OWN if name in settings and name in setting_names(scheme)]:
        raise ValueError(
            f"{both[0]} is both a field of the scheme {label} and a setting of the study. Rename the field, "
            "or give a scheme object for each value."
        )
    try:
        configure(case, scheme, {name: value for name, value in settings.items() if name not in _OWN}, noise)
    except UnknownSetting as error:
        raise ValueError(
            f"{label}: {error} A study also has noise and runs. To set something for one scheme alone, "
            "give that scheme as (scheme, settings)."
        ) from None
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from error
