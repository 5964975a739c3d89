"""Analyses, parameters and foregrounds from outside the package, in the modules of `plugins`."""

import ast
import inspect
import sys
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.util import resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

from lensing_core.config.schema import Config
from lensing_core.errors import InputError

LISTS = ("ANALYSES", "PARAMETERS", "FOREGROUNDS")


def _imported(name: str) -> ModuleType:
    try:
        module = import_module(name)
    except ImportError as error:
        raise InputError(
            f"plugins: cannot import {name} ({error}). Install it, or put it on the PYTHONPATH."
        ) from None
    if not any(hasattr(module, listed) for listed in LISTS):
        raise InputError(
            f"plugins: {name} has neither a list ANALYSES nor PARAMETERS nor FOREGROUNDS."
        )
    return module


def offered(config: Config, list_name: str, kind: type) -> list[Any]:
    """Return the entries of the lists `list_name` of a `config`'s plugins, each a `kind`."""
    entries = []
    for name in config.plugins:
        for entry in getattr(_imported(name), list_name, ()):
            if not isinstance(entry, kind):
                raise InputError(
                    f"plugins: {name}.{list_name} holds {entry!r}, which is no instance of "
                    f"{kind.__name__}."
                )
            entries.append(entry)
    return entries


def _imports_of(source: Path, package: str) -> set[str]:
    """The names of all modules that a file of this `package` imports, even inside a function."""
    names = set()
    with suppress(OSError, SyntaxError, ValueError, ImportError):
        for node in ast.walk(ast.parse(source.read_bytes())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), package)
                names |= {base, *(f"{base}.{alias.name}" for alias in node.names)}
    return names


@cache
def _sources_of(name: str) -> frozenset[Path]:
    """The files of a module, and of the user's other modules that it imports.

    Those are the ones in its own package, or beside it. A library that is installed is not.
    """
    top = name.partition(".")[0]
    if not (file := getattr(sys.modules[name], "__file__", None)):
        return frozenset()
    root = Path(file).parents[name.count(".") + (Path(file).stem == "__init__")]
    is_installed = root.name in ("site-packages", "dist-packages")
    found, waiting = set(), [name]
    while waiting:
        path = root.joinpath(*(current := waiting.pop()).split("."))
        is_package = (path / "__init__.py").is_file()
        source = path / "__init__.py" if is_package else path.with_suffix(".py")
        package = current.partition(".")[0]
        is_foreign = package == "lensing_core" or (is_installed and package != top)
        if source.is_file() and source not in found and not is_foreign:
            found.add(source)
            waiting += _imports_of(source, current if is_package else current.rpartition(".")[0])
    return frozenset(found)


def code_of(entry: object, config: Config) -> list[Path]:
    """Return the source files of an `entry` of a `config`'s plugins, that of its class first.

    Ours have none.
    """
    listing = [
        name
        for name in config.plugins
        if any(entry is one for key in LISTS for one in getattr(_imported(name), key, ()))
    ]
    if not listing:
        return []
    of_its_class = inspect.getsourcefile(type(entry))
    first = [Path(of_its_class)] if of_its_class else []
    others = {path for name in listing for path in _sources_of(name)}
    return first + sorted(others - set(first))
