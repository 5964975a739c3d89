"""Band windows: how each band's estimate responds to the true spectrum at each ℓ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lensing_core.model.parameters.catalogue import A_PHI, Band, unit_band_power
from lensing_core.model.spectra.theory import EE, TT, Theory
from lensing_core.sky.grid import Array, divide


def spectrum_of(theory: Theory, name: str) -> Array:
    """Return the table of "phi", "EE" or "TT"; for "BB", that whose D_ℓ is 1."""
    if name == "BB":
        return unit_band_power(theory.unlensed.shape[1])
    return theory.potential if name == "phi" else theory.unlensed[EE if name == "EE" else TT]


def coverage_of(bands: Sequence[Band], length: int) -> Array:
    """Return True `[band, ℓ]` inside each band. `A_phi` has what the other bands of φ leave."""
    inside = np.array([band.covers(length) for band in bands])
    for row, band in zip(inside, bands, strict=True):
        if band == A_PHI:
            others = [other.spectrum == "phi" and other != A_PHI for other in bands]
            row &= ~inside[others].any(axis=0)
    return inside


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Of one patch, and additive over patches.

    Attributes
    ----------
    fisher
        `[band, ℓ]`: between each band's amplitude and that of its spectrum at each ℓ.
    moments
        `[2, band]`: the sums of g² and of g³, which give the band's noise over its signal.
    """

    fisher: Array
    moments: Array

    def windows(self, bands: Sequence[Band]) -> Array:
        """Return `[band, ℓ]`. Each sums to one over its band, and to zero over any other."""
        inside = coverage_of(bands, self.fisher.shape[1])
        is_alike = np.array([[a.spectrum == b.spectrum for b in bands] for a in bands])
        between = is_alike * (self.fisher @ inside.T)
        scale = divide(1.0, np.diag(between))[:, None]
        return np.linalg.pinv(scale * between) @ (scale * self.fisher)

    def noise_of(self, amplitudes: Array) -> Array:
        """Return for each band n, such that its σ grows as its amplitude + n.

        The `amplitudes` are those of the model that this is the sensitivity of.
        """
        return np.maximum(divide(self.moments[0], self.moments[1]) - amplitudes, 0)
