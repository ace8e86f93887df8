"""The user's own Python files, read where a study starts and run as they are on every worker.

A worker's disk may lack them or hold other versions, and a worker that outlives a study remembers what it imported.
"""

from __future__ import annotations

import dis
import importlib.util
import site
import sys
import sysconfig
import tokenize
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, PathFinder
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

FILE_PREFIX = "_pyomo_ma_"  # of the module that a `file.py:name` becomes
# Never sent, even from a checkout: a second import would make a second set of Pyomo's classes and plugins.
_FRAMEWORKS = {"pyomo_ma", "pyomo", "idaes", "watertap", "dask", "distributed"}


@dataclass(frozen=True)
class Source:
    """`path` and `folders` are those of the sender. Only a package has `folders`, and it may have no `path`."""

    path: str | None
    text: str
    folders: list[str] | None = None

    def compiled(self) -> CodeType:
        return compile(self.text, self.path or "<package>", "exec", dont_inherit=True)


@dataclass
class Sources:
    """Local modules by name, and the files of `file.py:name` by path. It is also their finder and loader."""

    modules: dict[str, Source] = field(default_factory=dict)
    files: dict[str, Source] = field(default_factory=dict)

    def add_file(self, path: str) -> None:
        """With what it imports. Modules beside it that are loaded count too, since their names may be computed."""
        real = Path(path).resolve()
        self.files[path] = Source(str(real), _text(real))
        self.add_modules(imports_of(self.files[path].compiled()))
        self.add_modules(name for name in list(sys.modules) if _lies_in(real.parent, name))

    def add_modules(self, names: Iterable[str]) -> None:
        """Those that are local, with their packages and with what they import."""
        for name in names:
            parent = name.rpartition(".")[0]
            if name in self.modules:
                continue
            self.add_modules([parent] if parent else [])
            if parent and parent not in self.modules:
                continue
            spec = _find(name, self.modules[parent].folders if parent else None)
            if spec is None or not _is_local(spec):
                continue
            folders = spec.submodule_search_locations
            with suppress(OSError, SyntaxError, UnicodeError):  # it could not be imported here either
                text = _text(spec.origin) if spec.origin else ""
                self.modules[name] = Source(spec.origin, text, None if folders is None else list(folders))
                self.add_modules(imports_of(self.modules[name].compiled(), spec.parent or ""))

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if (source := self.modules.get(name)) is None:
            return None
        spec = ModuleSpec(name, self, origin=source.path)  # type: ignore[arg-type]
        spec.submodule_search_locations = source.folders
        spec.has_location = source.path is not None
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        exec(self.modules[module.__name__].compiled(), vars(module))

    def import_file(self, path: Path) -> ModuleType:
        """In place of `files.import_file`."""
        source = next(source for name, source in self.files.items() if Path(name) == path)
        module = ModuleType(f"{FILE_PREFIX}{path.stem}_sent")
        module.__file__ = source.path
        sys.modules[module.__name__] = module
        folder = Path(source.path or path).parent
        if folder.is_dir() and str(folder) not in sys.path:  # for compiled modules, which are not sent
            sys.path.append(str(folder))
        exec(source.compiled(), vars(module))
        return module

    @contextmanager
    def installed(self, loaded: dict[str, ModuleType]) -> Iterator[None]:
        """Make imports find these modules, and hide the process's own for a while.

        Args:
            loaded: The modules that have been run from these sources so far. It is brought up to date.
        """
        hidden = {name: sys.modules.pop(name) for name in self.modules if name in sys.modules}
        sys.modules.update(loaded)
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path[:] = [finder for finder in sys.meta_path if finder is not self]
            loaded.update({name: sys.modules.pop(name) for name in self.modules if name in sys.modules})
            sys.modules.update(hidden)


def imports_of(code: CodeType, package: str = "") -> Iterator[str]:
    """What may be a module among the names that this code imports, also inside its functions."""
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for level, members, step in zip(steps, steps[1:], steps[2:]):
        if step.opname == "IMPORT_NAME":
            with suppress(ImportError):  # a relative import outside a package
                name = importlib.util.resolve_name("." * level.argval + step.argval, package)
                yield name
                yield from (f"{name}.{member}" for member in members.argval or ())
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from imports_of(constant, package)


def forget_imports(kept: Collection[str]) -> None:
    """Drop the local modules that are not among those `kept`, so that the next import reads their files again."""
    new = [name for name in list(sys.modules) if name.partition(".")[0] not in kept]
    for name in [name for name in new if (spec := _find(name)) and _is_local(spec)]:
        del sys.modules[name]


def _text(path: str | Path) -> str:
    with tokenize.open(path) as file:
        return file.read()


def _find(name: str, folders: list[str] | None = None) -> ModuleSpec | None:
    """Where an import would find a module, without running it or its package."""
    if name in sys.modules:
        spec = getattr(sys.modules[name], "__spec__", None)
        return spec if isinstance(spec, ModuleSpec) and spec.name == name else None
    if "." not in name:
        return importlib.util.find_spec(name)
    try:
        return PathFinder.find_spec(name, folders) if folders else None
    except KeyError:  # a folder without __init__.py, in a package that has not been imported
        spec = ModuleSpec(name, None)
        spec.submodule_search_locations = [
            str(Path(folder, name.rpartition(".")[2])) for folder in folders or ()
        ]
        return spec


@cache
def _installation() -> list[Path]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    # Windows lists the prefix too.
    return [Path(folder).resolve() for folder in folders if folder != sys.prefix]


def _is_local(spec: ModuleSpec) -> bool:
    """Whether it is Python source that no installer has put in place."""
    top = spec.name.partition(".")[0]
    if top in _FRAMEWORKS or top == "__main__" or top.startswith(FILE_PREFIX):
        return False
    if spec.origin and not spec.origin.endswith(".py"):
        return False
    places = [spec.origin] if spec.origin else list(spec.submodule_search_locations or ())
    folders = {folder for place in places for folder in Path(place).resolve().parents}
    installed = any(folder.name in ("site-packages", "dist-packages") for folder in folders)
    if not places or installed or not folders.isdisjoint(_installation()):
        return False
    tops = [path for place in map(Path, places) for path in (place, *place.parents) if path.stem == top]
    return not any(map(_is_library, tops))


@cache
def _is_library(top: Path) -> bool:
    """Return whether a top-level module or package is a library, although it lies outside site-packages.

    It is one if an installer's record beside it lists it, as after `pip install --target`. A package with compiled
    modules is one too, since those cannot be sent and many refuse a second import.
    """
    for record in top.parent.glob("*.dist-info/RECORD"):
        with suppress(OSError):
            lines = record.read_text(encoding="utf-8", errors="replace").splitlines()
            if any(line.startswith((f"{top.name}/", f"{top.name},")) for line in lines):
                return True
    return (top / "__init__.py").is_file() and any(top.rglob(f"*{EXTENSION_SUFFIXES[0]}"))


def _lies_in(folder: Path, name: str) -> bool:
    spec = _find(name)
    return bool(spec and spec.origin and spec.origin.startswith(str(folder / name.partition(".")[0])))
