"""Analyses, parameters and foregrounds from outside the package, in the modules of `plugins`."""

from importlib import import_module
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
    """Return the entries of the plugins' lists of this name, each of which must be a `kind`."""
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
