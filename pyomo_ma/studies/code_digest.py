"""Describe the code that a campaign runs, so that a study's fingerprint changes when that code does."""

from __future__ import annotations

import hashlib
import inspect
import os
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

PACKAGE = Path(__file__).parents[1]
# Code in these folders belongs to this package, to Python or to installed libraries. It is too much to follow.
LIBRARY_FOLDERS = [PACKAGE, *map(sysconfig.get_path, ("stdlib", "purelib", "platlib"))]
CONSTANTS = (bool, int, float, str, tuple)


@cache
def library_digest() -> str:
    """Return a digest of this package's source. A scheme's trials also depend on the estimate and the guard."""
    digest = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def own_code(scheme: Any) -> list[Any]:
    """Return the user's code that a scheme can reach, with the constants that this code names.

    That is the methods of the scheme and of its parts, and all the functions and classes that those refer to.
    """
    found: list[Any] = []
    seen: dict[int, Any] = {}
    waiting = [scheme]
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, FunctionType) and not _is_library(item):
            references = list(_references(item, scheme))
            found += [item.__code__, *(value for value in references if isinstance(value, CONSTANTS))]
            waiting += references
        else:
            waiting += _members(item)
    return found


def _is_library(function: FunctionType) -> bool:
    file = function.__code__.co_filename
    is_generated = file == "<string>" and function.__name__.startswith("__")  # as by `dataclass`
    is_installed = any(file.startswith(f"{folder}{os.sep}") for folder in LIBRARY_FOLDERS)
    return is_generated or is_installed or file.startswith("<frozen")


def _members(item: Any) -> list[Any]:
    """Return the objects through which something other than the user's function leads to more code."""
    if isinstance(item, type):
        return [member for kind in item.__mro__ for member in vars(kind).values()]
    if isinstance(item, (staticmethod, classmethod, property, partial)) or inspect.ismethod(item):
        return [getattr(item, name) for name in ("__func__", "fget", "func") if hasattr(item, name)]
    if hasattr(type(item), "propose") or hasattr(type(item), "__dataclass_fields__"):
        return [type(item), *getattr(item, "__dict__", {}).values()]
    return [item.__wrapped__] if "__wrapped__" in getattr(item, "__dict__", ()) else []


def _references(function: FunctionType, scheme: Any) -> Iterator[Any]:
    """Yield a function's defaults, and the values of the outer names that it uses, also as `module.name`.

    A name may also be a constant of the scheme's class, which a method reads as `self.name`.
    """
    names = sorted(_names(function.__code__))
    yield from (inspect.getattr_static(type(scheme), name, None) for name in names if name[:2] != "__")
    yield from function.__defaults__ or ()
    yield from (function.__kwdefaults__ or {}).values()
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the name is not bound yet
            yield cell.cell_contents
    for value in (function.__globals__[name] for name in names if name in function.__globals__):
        yield value
        if isinstance(value, ModuleType):
            yield from (vars(value)[name] for name in names if name in vars(value))


def _names(code: CodeType) -> set[str]:
    inner = [_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*inner)
