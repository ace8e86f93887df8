"""Load a user's Python file, and a scheme from one."""

from __future__ import annotations

import hashlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any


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


def load_scheme(scheme: Any, importer: Callable[[Path], Any] = import_file) -> Any:
    """What `file.py:name` stands for: a scheme, or a class or function that makes one. Others pass through."""
    if not (isinstance(scheme, str) and is_file(scheme)):
        return scheme
    file, _, name = scheme.rpartition(":")
    found = getattr(importer(Path(file)), name, None)
    if isinstance(found, type) or (callable(found) and not hasattr(found, "propose")):
        try:
            inspect.signature(found).bind()
        except TypeError as error:
            raise ValueError(
                f"{name} in {file} cannot be called without arguments ({error}). Give them defaults, or name a "
                "scheme object."
            ) from None
        found = found()
    if not hasattr(found, "propose"):
        raise ValueError(f"{file} has no scheme named {name!r}. A scheme has a method `propose`.")
    return found


def is_file(name: str) -> bool:
    """Return whether a name has the form `file.py:member`."""
    return name.rpartition(":")[0].endswith(".py")
