"""The parameters that the package knows. To add one, write its class and list it below."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from lensing_core.model.parameters.base import AnySetup, BaseParameter
from lensing_core.model.parameters.foregrounds import (
    FOREGROUND_PARAMETERS,
    BetaVariance,
    ForegroundSetting,
)
from lensing_core.model.setup import Setup
from lensing_core.model.spectra.theory import BB, EE, TE, TT
from lensing_core.sky.grid import Array

SPECTRA = ("phi", "EE", "TT", "BB")
LEAST_R_STEP = 0.02  # by which the true r is raised, to measure the score's response


class TensorToScalarRatio(BaseParameter):
    """r, in C_f = unlensed + r × tensor."""

    name = "r"
    default = 0.0

    def move(self, setup: AnySetup, value: float) -> AnySetup:
        return setup.with_sky(r=value)

    def value_of(self, setup: Setup) -> float:
        return setup.sky.r

    def added_sky(self, setup: Setup) -> tuple[float, Array]:
        r, tensor = setup.sky.r, setup.sky.theory.tensor
        step = max(r, LEAST_R_STEP, setup.least_step(tensor, r))
        return step, step * tensor


@dataclass(frozen=True)
class Band(BaseParameter):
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

    def move(self, setup: AnySetup, value: float) -> AnySetup:
        theory = setup.sky.theory
        if self.spectrum == "phi":
            factor = np.where(self.covers(len(theory.potential)), value, 1.0)
            return setup.with_sky(theory=replace(theory, potential=factor * theory.potential))
        spectra, inside = theory.unlensed.copy(), self.covers(theory.unlensed.shape[1])
        spectra[EE if self.spectrum == "EE" else TT, inside] *= value
        spectra[TE, inside] *= np.sqrt(value)
        return setup.with_sky(theory=replace(theory, unlensed=spectra))


def unit_band_power(length: int) -> Array:
    """Return the table of C_ℓ, of this `length`, whose D_ℓ is 1."""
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

    def value_of(self, setup: Setup) -> float:
        if self in setup.moves:
            return setup.moves[self]
        power = setup.sky.cmb.spectra[BB]
        unit = self._unit(len(power))[BB]
        return float(np.mean(power[unit > 0] / unit[unit > 0])) if unit.any() else 0.0

    def move(self, setup: AnySetup, value: float) -> AnySetup:
        unlensed, tensor = setup.sky.theory.unlensed.copy(), setup.sky.theory.tensor.copy()
        for table in (unlensed, tensor):
            table[BB, self.covers(table.shape[1])] = 0
        unlensed += value * self._unit(unlensed.shape[1])
        return setup.with_sky(theory=replace(setup.sky.theory, unlensed=unlensed, tensor=tensor))

    def added_sky(self, setup: Setup) -> tuple[float, Array]:
        unit, value = self._unit(setup.sky.theory.unlensed.shape[1]), self.value_of(setup)
        step = max(value, setup.least_step(unit, value))
        return step, step * unit


def bands_between(spectrum: str, edges: Array) -> list[Band]:
    """Return the bands `phi_0`, `phi_1`, … or those of another `spectrum`, between `edges`."""
    kind, pairs = FlatBand if spectrum == "BB" else Band, enumerate(pairwise(edges))
    return [kind(f"{spectrum}_{k}", spectrum, float(low), float(high)) for k, (low, high) in pairs]


@dataclass(frozen=True)
class InstrumentSetting(BaseParameter):
    """An attribute of the `Instrument`: of every channel, or as `attribute.channel` of one."""

    name: str
    default: float
    step: float
    lowest: float
    highest: float

    def move(self, setup: AnySetup, value: float) -> AnySetup:
        return setup.with_instruments(self.channel, **{self.attribute: value})

    @property
    def attribute(self) -> str:
        return self.name.partition(".")[0]

    @property
    def channel(self) -> str | None:
        return self.name.partition(".")[2] or None

    def value_of(self, setup: Setup) -> float:
        channel = next(c for c in setup.channels if self.channel in (None, c.name))
        return getattr(channel.instrument, self.attribute)


@dataclass(frozen=True)
class TracerAmplitude(BaseParameter):
    """A factor on the tracer's cross-spectrum with κ."""

    name = "A_tracer"
    step = 0.05
    highest = 3.0

    def move(self, setup: AnySetup, value: float) -> AnySetup:
        if not setup.tracer:
            return setup
        return replace(setup, tracer=replace(setup.tracer, amplitude=value))

    def value_of(self, setup: Setup) -> float:
        return setup.tracer.amplitude if setup.tracer else self.default


R = TensorToScalarRatio()
A_TRACER = TracerAmplitude()
A_PHI = Band("A_phi", "phi")
ANGLE = InstrumentSetting("polarization_angle_deg", default=0.0, step=0.1, lowest=-45, highest=45)
GAIN = InstrumentSetting("polarization_gain", default=1.0, step=0.05, lowest=0.25, highest=4)
BEAM_SCALE = InstrumentSetting("beam_scale", default=1.0, step=0.1, lowest=0.25, highest=2)
PARAMETERS = (R, A_PHI, ANGLE, GAIN, BEAM_SCALE, *FOREGROUND_PARAMETERS, A_TRACER)


def of_channels(names: Iterable[str]) -> list[BaseParameter]:
    """Return the instrument's parameters for each channel of these `names` alone."""
    shared = (ANGLE, GAIN, BEAM_SCALE)
    return [replace(p, name=f"{p.name}.{name}") for name in names for p in shared]


def is_built_in(parameter: BaseParameter) -> bool:
    """Return whether a `parameter` is one of ours, and not a plugin's."""
    kinds = (Band, FlatBand, InstrumentSetting, ForegroundSetting, BetaVariance)
    return parameter in PARAMETERS or type(parameter) in kinds
