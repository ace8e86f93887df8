"""Digests of what a campaign's result depends on, so that a resumed study takes up nothing stale."""

from __future__ import annotations

import copy
import hashlib
import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import PurePath
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_ma.cases.case import Case
from pyomo_ma.cases.catalog import configure, prepare
from pyomo_ma.modeling.block import named
from pyomo_ma.schemes.auto import Auto
from pyomo_ma.schemes.files import load_scheme
from pyomo_ma.schemes.registry import describe
from pyomo_ma.studies.code_digest import library_digest, own_code
from pyomo_ma.studies.plan import Variant

SAME_OUTPUT = 1e-4  # relative: well above a solver's tolerance, which another processor may use up
FIRST_VERSION = "0.1.0"  # the releases of this number put it in their fingerprints, in place of the code


def of_case(case: Case) -> str:
    declared: list[Any] = [case.options, case.noise, case.start, case.optimum, case.active_set]
    if case.schedule or case.laboratory:
        declared += [case.schedule, case.laboratory, _first_conditions(case)]
    if case.dynamics:
        declared += [case.settling, _transient(case)]
    return _digest([FIRST_VERSION, _model(case.model), declared, _behaviour(case)])


def of_variant(variant: Variant, case_digest: str) -> list[str]:
    """Return the fingerprints under which a stored result is still valid. New results get the first.

    The published schemes propose the trials that they did in version 0.1.0, as tests/released checks. So the results
    that it stored for them stay valid, while those of the default scheme and of the user's own do not.
    """
    scheme = load_scheme(variant.scheme)
    preset, options = configure(variant.loaded, scheme, variant.settings, variant.row["noise"])
    without_code = _digest([case_digest, (preset, options)])
    code = own_code(preset.scheme)
    with_code = _digest([without_code, library_digest(), code])
    has_own_code = any(isinstance(item, CodeType) for item in code)
    is_published = not (has_own_code or isinstance(preset.scheme, Auto))
    return [with_code, without_code] if is_published else [with_code]


def _digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(_plain(data), sort_keys=True).encode()).hexdigest()


def _plain(value: Any, depth: int = 15) -> Any:
    """Components by name, and objects by their attributes and, if they are the user's, their code."""
    if depth == 0:
        return None
    if hasattr(value, "parent_block"):
        return value.name
    if isinstance(value, (pd.DataFrame, pd.Series)):
        return value.to_csv()
    if isinstance(value, (set, frozenset)):
        return sorted(str(_plain(item, depth - 1)) for item in value)
    if isinstance(value, (range, PurePath)):
        return str(value)
    if isinstance(value, partial):
        return _plain([value.func, value.args, value.keywords], depth - 1)
    if isinstance(value, Mapping):
        return {str(key): _plain(item, depth - 1) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [_plain(item, depth - 1) for item in value]
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, _plain(value.co_consts, depth - 1)]
    if hasattr(value, "__code__"):
        return _plain(value.__code__, depth)
    if hasattr(value, "propose") or hasattr(value, "estimate") or hasattr(value, "__dataclass_fields__"):
        own = [kind for kind in type(value).__mro__ if not kind.__module__.startswith("pyomo_ma.")]
        methods = [
            f for kind in own for name, f in vars(kind).items() if hasattr(f, "__code__") and name[:2] != "__"
        ]
        return [describe(value), _plain([getattr(value, "__dict__", {}), methods], depth - 1)]
    return describe(value)


def _model(model: Any) -> list[Any]:
    def each(kind: Any, **options: Any) -> Any:
        return model.component_data_objects(kind, **options)

    return [
        [(c.name, str(c.expr)) for c in each(pyo.Constraint, active=True)],
        [(c.name, str(c.expr), int(c.sense)) for c in each(pyo.Objective, active=True)],
        [(v.name, v.lb, v.ub, v.value if v.fixed else None) for v in each(pyo.Var)],
        [(p.name, str(p.extract_values())) for p in model.component_objects(pyo.Param)],
    ]


def _behaviour(case: Case) -> list[Any]:
    """The declaration, and the plant's outputs at one point: a function is known by what it returns."""
    found: list[Any] = []
    with suppress(Exception):  # the campaigns will report it
        if (block := case.model.component("ma")) is not None:
            found.append(block.declaration.options)
        found.append({name: f"{value:.8g}" for name, value in _response(case, _test_point(case)).items()})
    return found


def _transient(case: Case) -> list[Any]:
    """Return the dynamic plant's outputs on its way from the start to the test point."""
    assert case.dynamics and case.settling
    with suppress(Exception):  # the campaigns will report it
        point = _test_point(case) | _first_conditions(case)
        step = case.dynamics(point | dict(case.start or {}))
        return [[f"{value:.8g}" for value in step(point, case.settling / 10).values()] for _ in range(3)]
    return []


def _test_point(case: Case) -> dict[str, float]:
    block = prepare(case, None, {"directions": None, "active_set": None}).model.ma
    set_points = named(block, block.center)
    start = set_points.keyed("start", case.start or {}, may_share=True)
    point = []
    for var, label in zip(block.declaration.structure.inputs, set_points.labels):
        usual = label.in_model(start[label.key]) if label.key in start else var.value
        middle = (var.lb + var.ub) / 2
        usual = middle if usual is None else float(np.clip(usual, var.lb, var.ub))
        point.append(usual + 0.01 * (middle - usual))  # off the bounds, where terms tend to vanish
    return set_points.shown(point)


def _first_conditions(case: Case) -> dict[str, float]:
    return dict(case.schedule(case.runs, np.random.default_rng(0))[0]) if case.schedule else {}


def _response(case: Case, point: Mapping[str, float]) -> dict[str, float]:
    plant: Any = case.plant
    with suppress(Exception):
        plant = copy.deepcopy(plant)
    return {name: float(value) for name, value in plant({**point, **_first_conditions(case)}).items()}


@dataclass(frozen=True)
class Witness:
    """A plant's outputs at one point. They show what cannot be sent to a worker: data files and installed packages."""

    point: dict[str, float]
    outputs: dict[str, float]

    @classmethod
    def of(cls, case: Case) -> Witness | None:
        """None if the plant fails there, or does not repeat itself."""
        with suppress(Exception):
            point = _test_point(case)
            witness = cls(point, _response(case, point))
            if witness.outputs == _response(case, point):
                return witness
        return None

    def require_same(self, case: Case) -> None:
        found = _response(case, self.point)
        for name, value in self.outputs.items():
            if not math.isclose(found[name], value, rel_tol=SAME_OUTPUT, abs_tol=SAME_OUTPUT**2):
                raise ValueError(
                    f"The plant gives {name} = {found[name]:.6g} on this worker, and {value:.6g} where the study was "
                    "started. Give both the same data files and packages, and restart Python if you have edited a "
                    "module since you imported it."
                )
