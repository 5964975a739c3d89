"""Bayesian delensing of the CMB on the flat sky.

The names in `__all__` are the public interface. They load on first use, for a fast start.
"""

from importlib import import_module
from typing import Any

from lensing_core.version import __version__ as __version__

_HOMES = {
    "Cooling": "estimate.cooling",
    "Grid": "sky.grid",
    "InputError": "errors",
    "Instrument": "model.instrument",
    "Jacobian": "lensing.jacobian",
    "LenseFlow": "lensing.flow",
    "Maximum": "estimate.result",
    "Model": "model.model",
    "Posterior": "model.posterior",
    "PowerLens": "lensing.powerlens",
    "Simulation": "model.skies",
    "Theory": "model.theory",
    "calibrate": "estimate.maximize",
    "convergence": "sky.fields",
    "delense": "estimate.delensing",
    "fill_in": "model.observation",
    "make_mask": "model.mask",
    "maximize": "estimate.maximize",
    "maximize_marginal": "estimate.marginal",
    "quadratic_estimate": "estimate.quadratic",
    "simulate": "model.simulation",
    "to_teb": "sky.fields",
    "wiener_filter": "estimate.wiener",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
