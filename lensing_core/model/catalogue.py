"""The parameters that the package knows. To add one, write its class and list it below."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from lensing_core.model.model import Model
from lensing_core.model.parameters import Parameter, R
from lensing_core.model.spectra.theory import EE, TE, TT
from lensing_core.sky.grid import Array

SPECTRA = ("phi", "EE", "TT")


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


def bands_between(spectrum: str, edges: Array) -> list[Band]:
    """Return the bands `phi_0`, `phi_1`, … or the like, between these edges."""
    pairs = enumerate(pairwise(edges))
    return [Band(f"{spectrum}_{k}", spectrum, float(low), float(high)) for k, (low, high) in pairs]


@dataclass(frozen=True)
class InstrumentSetting(Parameter):
    """The attribute `name` of the `Instrument`."""

    name: str
    default: float
    step: float
    lowest: float
    highest: float

    def apply(self, model: Model, value: float) -> Model:
        change: dict[str, Any] = {self.name: value}
        return model.with_same_noise(instrument=replace(model.instrument, **change))

    def value_in(self, model: Model) -> float:
        return getattr(model.instrument, self.name)


A_PHI = Band("A_phi", "phi")
ANGLE = InstrumentSetting("polarization_angle_deg", default=0.0, step=0.1, lowest=-45, highest=45)
GAIN = InstrumentSetting("polarization_gain", default=1.0, step=0.05, lowest=0.25, highest=4)
BEAM_SCALE = InstrumentSetting("beam_scale", default=1.0, step=0.1, lowest=0.25, highest=2)
PARAMETERS = (R, A_PHI, ANGLE, GAIN, BEAM_SCALE)
