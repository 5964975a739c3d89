"""Bayesian delensing of the CMB on the flat sky.

The names in `__all__` are the public interface. They load on first use, so that `delens` starts fast.
"""

from importlib import import_module

from lensing_core.version import __version__ as __version__

_HOMES = {
    "Grid": "sky.grid",
    "InputError": "errors",
    "LenseFlow": "lensing.flow",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
