"""Bayesian delensing of the CMB on the flat sky.

The names in `__all__` are the public interface. They load on first use, for a fast start.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lensing_core.version import __version__ as __version__

if TYPE_CHECKING:
    from lensing_core.errors import InputError as InputError
    from lensing_core.errors import NumericalError as NumericalError
    from lensing_core.infer.delensing import delense as delense
    from lensing_core.infer.marginal import maximize_marginal as maximize_marginal
    from lensing_core.infer.muse.estimate import ParameterEstimate as ParameterEstimate
    from lensing_core.infer.muse.estimate import estimate_parameters as estimate_parameters
    from lensing_core.infer.quadratic import quadratic_estimate as quadratic_estimate
    from lensing_core.infer.sampling.sample import Samples as Samples
    from lensing_core.infer.sampling.sample import sample as sample
    from lensing_core.lensing.flow import LenseFlow as LenseFlow
    from lensing_core.lensing.jacobian import Jacobian as Jacobian
    from lensing_core.lensing.powerlens import PowerLens as PowerLens
    from lensing_core.model.channels.bandpass import Bandpass as Bandpass
    from lensing_core.model.channels.channel import Channel as Channel
    from lensing_core.model.channels.foregrounds import Dust as Dust
    from lensing_core.model.channels.foregrounds import Foregrounds as Foregrounds
    from lensing_core.model.channels.foregrounds import Synchrotron as Synchrotron
    from lensing_core.model.channels.tracer import Tracer as Tracer
    from lensing_core.model.datasets import Simulation as Simulation
    from lensing_core.model.datasets import fill_in as fill_in
    from lensing_core.model.datasets import simulate as simulate
    from lensing_core.model.instrument.filters import FourierImage as FourierImage
    from lensing_core.model.instrument.instrument import Instrument as Instrument
    from lensing_core.model.mask import make_mask as make_mask
    from lensing_core.model.model import Model as Model
    from lensing_core.model.posterior import Posterior as Posterior
    from lensing_core.model.spectra.theory import Theory as Theory
    from lensing_core.sky.fields import convergence as convergence
    from lensing_core.sky.fields import to_teb as to_teb
    from lensing_core.sky.grid import Grid as Grid
    from lensing_core.solve.cooling import Cooling as Cooling
    from lensing_core.solve.field.wiener import wiener_filter as wiener_filter
    from lensing_core.solve.maximize import calibrate as calibrate
    from lensing_core.solve.maximize import maximize as maximize
    from lensing_core.solve.result import Maximum as Maximum

_HOMES = {
    "Bandpass": "model.channels.bandpass",
    "Channel": "model.channels.channel",
    "Cooling": "solve.cooling",
    "Dust": "model.channels.foregrounds",
    "Foregrounds": "model.channels.foregrounds",
    "FourierImage": "model.instrument.filters",
    "Grid": "sky.grid",
    "InputError": "errors",
    "Instrument": "model.instrument.instrument",
    "Jacobian": "lensing.jacobian",
    "LenseFlow": "lensing.flow",
    "Maximum": "solve.result",
    "Model": "model.model",
    "NumericalError": "errors",
    "ParameterEstimate": "infer.muse.estimate",
    "Posterior": "model.posterior",
    "PowerLens": "lensing.powerlens",
    "Samples": "infer.sampling.sample",
    "Simulation": "model.datasets",
    "Synchrotron": "model.channels.foregrounds",
    "Theory": "model.spectra.theory",
    "Tracer": "model.channels.tracer",
    "calibrate": "solve.maximize",
    "convergence": "sky.fields",
    "delense": "infer.delensing",
    "estimate_parameters": "infer.muse.estimate",
    "fill_in": "model.datasets",
    "make_mask": "model.mask",
    "maximize": "solve.maximize",
    "maximize_marginal": "infer.marginal",
    "quadratic_estimate": "infer.quadratic",
    "sample": "infer.sampling.sample",
    "simulate": "model.datasets",
    "to_teb": "sky.fields",
    "wiener_filter": "solve.field.wiener",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
