"""The parameters that the package knows. To add one, write its class and list it below."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from lensing_core.model.channels.parameters import FOREGROUND_PARAMETERS, ForegroundSetting
from lensing_core.model.model import Model
from lensing_core.model.parameters import Parameter, R, probing_step, share_of
from lensing_core.model.spectra.theory import BB, EE, TE, TT
from lensing_core.sky.grid import Array

SPECTRA = ("phi", "EE", "TT", "BB")


@dataclass(frozen=True)
class Band(Parameter):
    """A factor on the spectrum of φ, or on unlensed scalar EE or TT, for `low` ≤ ℓ < `high`.

    TE follows as √(TT EE), which keeps the correlation of T and E, and so C_f positive.
    """

    name: str
    spectrum: str
    low: float = 0.0
    high: float = np.inf

    step = 0.25
    lowest = 0.05  # without any power, a maximum says nothing about the band
    highest = 4.0  # a much stronger φ would fold the sky

    def covers(self, length: int) -> Array:
        """Return True for the entries of a table in ℓ that are in the band."""
        ell = np.arange(length)
        return (ell >= self.low) & (ell < self.high)

    def apply(self, model: Model, value: float) -> Model:
        theory = model.theory
        if self.spectrum == "phi":
            factor = np.where(self.covers(len(theory.potential)), value, 1.0)
            return model.with_same_noise(
                theory=replace(theory, potential=factor * theory.potential)
            )
        spectra, inside = theory.unlensed.copy(), self.covers(theory.unlensed.shape[1])
        spectra[EE if self.spectrum == "EE" else TT, inside] *= value
        spectra[TE, inside] *= np.sqrt(value)
        return model.with_same_noise(theory=replace(theory, unlensed=spectra))


def unit_band_power(length: int) -> Array:
    """Return the table of C_ℓ whose D_ℓ is 1."""
    ell = np.arange(length)
    return 2 * np.pi * (ell > 1) / np.maximum(ell * (ell + 1), 1)


@dataclass(frozen=True)
class FlatBand(Band):
    """The D_ℓ of the CMB's unlensed B in µK², flat for `low` ≤ ℓ < `high`, and tensors included."""

    step = 1e-3
    lowest = 0.0
    highest = np.inf

    def _unit(self, length: int) -> Array:
        spectra = np.zeros((4, length))
        spectra[BB] = unit_band_power(length) * self.covers(length)
        return spectra

    def value_in(self, model: Model) -> float:
        if self in model.moves:
            return model.moves[self]
        power = model.unlensed_spectra[BB]
        unit = self._unit(len(power))[BB]
        return float(np.mean(power[unit > 0] / unit[unit > 0])) if unit.any() else 0.0

    def apply(self, model: Model, value: float) -> Model:
        unlensed, tensor = model.theory.unlensed.copy(), model.theory.tensor.copy()
        for table in (unlensed, tensor):
            table[BB, self.covers(table.shape[1])] = 0
        unlensed += value * self._unit(unlensed.shape[1])
        return model.with_same_noise(theory=replace(model.theory, unlensed=unlensed, tensor=tensor))

    def added_power(self, model: Model) -> tuple[float, Array]:
        unit = self._unit(model.theory.unlensed.shape[1])
        step = max(self.value_in(model), probing_step(model, share_of(model, unit)))
        return step, step * unit


def bands_between(spectrum: str, edges: Array) -> list[Band]:
    """Return the bands `phi_0`, `phi_1`, … or the like, between these edges."""
    kind, pairs = FlatBand if spectrum == "BB" else Band, enumerate(pairwise(edges))
    return [kind(f"{spectrum}_{k}", spectrum, float(low), float(high)) for k, (low, high) in pairs]


@dataclass(frozen=True)
class InstrumentSetting(Parameter):
    """An attribute of the `Instrument`: of every channel, or as `attribute.channel` of one."""

    name: str
    default: float
    step: float
    lowest: float
    highest: float

    def apply(self, model: Model, value: float) -> Model:
        return model.with_instruments(self.channel, **{self.attribute: value})

    @property
    def attribute(self) -> str:
        return self.name.partition(".")[0]

    @property
    def channel(self) -> str | None:
        return self.name.partition(".")[2] or None

    def value_in(self, model: Model) -> float:
        view = next(view for view in model.views if self.channel in (None, view.name))
        return getattr(view.model.instrument, self.attribute)


@dataclass(frozen=True)
class TracerAmplitude(Parameter):
    """A factor on the tracer's cross-spectrum with κ."""

    name = "A_tracer"
    step = 0.05
    highest = 3.0

    def apply(self, model: Model, value: float) -> Model:
        if not model.tracer:
            return model
        return model.with_same_noise(tracer=replace(model.tracer, amplitude=value))

    def value_in(self, model: Model) -> float:
        return model.tracer.amplitude if model.tracer else self.default


A_TRACER = TracerAmplitude()
A_PHI = Band("A_phi", "phi")
ANGLE = InstrumentSetting("polarization_angle_deg", default=0.0, step=0.1, lowest=-45, highest=45)
GAIN = InstrumentSetting("polarization_gain", default=1.0, step=0.05, lowest=0.25, highest=4)
BEAM_SCALE = InstrumentSetting("beam_scale", default=1.0, step=0.1, lowest=0.25, highest=2)
PARAMETERS = (R, A_PHI, ANGLE, GAIN, BEAM_SCALE, *FOREGROUND_PARAMETERS, A_TRACER)


def of_channels(names: Iterable[str]) -> list[Parameter]:
    """Return the instrument's parameters for each of these channels alone."""
    shared = (ANGLE, GAIN, BEAM_SCALE)
    return [replace(own, name=f"{own.name}.{name}") for name in names for own in shared]


def is_built_in(parameter: Parameter) -> bool:
    kinds = (Band, FlatBand, InstrumentSetting, ForegroundSetting)
    return parameter in PARAMETERS or type(parameter) in kinds
