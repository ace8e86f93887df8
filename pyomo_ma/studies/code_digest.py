"""Describe the code that a campaign runs, so that a study's fingerprint changes when that code does."""

from __future__ import annotations

import dis
import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property, partial
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

PACKAGE = Path(__file__).parents[1]
# Code in these folders belongs to Python or to installed libraries. It is too much to follow.
LIBRARY_FOLDERS = tuple(sysconfig.get_path(kind) + os.sep for kind in ("stdlib", "purelib", "platlib"))
VALUES = (bool, int, float, str, np.ndarray, np.generic, set, frozenset)
WRAPPERS = (staticmethod, classmethod, property, cached_property, partial, MethodType)


@cache
def library_digest() -> str:
    """Return a digest of this package's source. A scheme's trials also depend on the estimate and the guard."""
    digest = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def own_code(scheme: Any) -> list[Any]:
    """Return the code objects of the user's that a scheme can reach, and the values that it can reach.

    Whole files would be simpler to compare, but then a script that only asks for more seeds would run all again.
    """
    home = type(scheme).__module__
    found: list[Any] = []
    seen: dict[int, Any] = {}
    waiting = [scheme]
    while waiting:
        item = waiting.pop()
        if isinstance(item, (*VALUES, CodeType)):
            found.append(item)
        elif id(item) not in seen:
            seen[id(item)] = item
            waiting += _parts(item, home)
    return found


def _is_own(module: str, home: str) -> bool:
    """Return whether a module is the user's: it is not installed, or it is in the package of the scheme's `home`."""
    package = module.partition(".")[0]
    if package == "pyomo_ma" or package in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package == home.partition(".")[0] or not file.startswith(LIBRARY_FOLDERS)


def _parts(item: Any, home: str) -> list[Any]:
    """Return the objects to which one object leads. One that belongs to a library leads only to what it wraps."""
    if isinstance(item, FunctionType) and _is_own(item.__globals__.get("__name__", ""), home):
        return list(_references(item))
    if isinstance(item, WRAPPERS):
        return [getattr(item, name, None) for name in ("__func__", "fget", "func", "args", "keywords")]
    if isinstance(item, Mapping):
        return [*item, *item.values()]
    if isinstance(item, (list, tuple)):
        return list(item)
    if isinstance(item, type):
        return [
            member
            for kind in item.__mro__
            for name, member in vars(kind).items()
            if isinstance(member, FunctionType) or (name[:2] != "__" and _is_own(kind.__module__, home))
        ]
    attributes = getattr(item, "__dict__", {})
    if hasattr(type(item), "__dataclass_fields__") or _is_own(type(item).__module__, home):
        return [type(item), *attributes.values()]
    return [attributes.get("__wrapped__")]


def _references(function: FunctionType) -> Iterator[Any]:
    """Yield a function's code and defaults, the values of the outer names that it uses, and what it imports."""
    codes = _with_inner(function.__code__)
    names = sorted({name for code in codes for name in code.co_names})
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    modules = [vars(value) for value in values if isinstance(value, ModuleType)]
    values += [module[name] for module in modules for name in names if name in module]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the name is not bound yet
            values.append(cell.cell_contents)
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    # A list that the function appends to is a log of its calls, and no setting.
    yield from (value for value in values if not (isinstance(value, list) and "append" in names))
    for step in (
        step for code in codes for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"
    ):
        with suppress(ImportError, ValueError, OSError):
            file = getattr(find_spec(step.argval), "origin", None) or ""
            if not file.startswith((*LIBRARY_FOLDERS, f"{PACKAGE}{os.sep}")):
                yield hashlib.sha256(Path(file).read_bytes()).hexdigest()


def _with_inner(code: CodeType) -> list[CodeType]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [code, *(each for constant in inner for each in _with_inner(constant))]
