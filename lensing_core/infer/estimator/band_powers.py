"""Band powers as they are published, and their likelihood for any theory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lensing_core.infer.estimator.request import Request
from lensing_core.model.parameters.catalogue import A_PHI, SPECTRA, Band, unit_band_power
from lensing_core.model.spectra.theory import BB, EE, TT, Theory
from lensing_core.sky.grid import Array, divide

LEAST_POWER = 0.1  # signal and noise over the theory's. Below it, a band is taken for Gaussian.
NEGLIGIBLE_WINDOW = 1e-4  # of a window's sum, at its upper end


def spectrum_of(theory: Theory, name: str) -> Array:
    """Return the table of "phi", "EE" or "TT"; for "BB", that whose D_ℓ is 1."""
    if name == "BB":
        return unit_band_power(theory.unlensed.shape[1])
    return theory.potential if name == "phi" else theory.unlensed[EE if name == "EE" else TT]


def coverage_of(bands: Sequence[Band], length: int) -> Array:
    """Return True `[band, ℓ]` inside each of the `bands`, for a table of this `length`.

    `A_phi` has what the other bands of φ leave.
    """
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


def _to_length(table: Array, length: int) -> Array:
    return np.pad(table[:length], (0, max(0, length - len(table))))


@dataclass(frozen=True, eq=False)
class BandPowers:
    """Amplitudes of the `theory` in bands, marginalized over all other parameters.

    Attributes
    ----------
    spectrum, edges
        Each band's place in ("phi", "EE", "TT", "BB"), and its lowest and highest ℓ.
    amplitude
        With `A_phi`, a band of φ is the product of the two, and `A_phi` is the band of all other L.
        The theory of BB has a D_ℓ of 1 µK², so that its amplitudes are D_ℓ.
    covariance
        It includes the Monte Carlo error, and was measured at the amplitudes `evaluated_at`.
    noise
        Each band's, in units of its theory.
    windows, theory
        `[band, ℓ]`: a true C gives on average the amplitude 1 + Σ window (C / theory − 1).
    simulations
        How many gave the covariance.
    offset
        To be added to that amplitude. It is for BB, whose `theory` holds inside its bands only.
    """

    spectrum: Array
    edges: Array
    amplitude: Array
    covariance: Array
    evaluated_at: Array
    noise: Array
    windows: Array
    theory: Array
    simulations: Array
    offset: Array | float = 0.0

    @classmethod
    def of(
        cls,
        request: Request,
        summary: Mapping[str, Any],
        sensitivity: Sensitivity,
        theory: Theory,
        r: float,
    ) -> "BandPowers":
        """Return those of a `request`, from its last round's `summary`.

        `sensitivity` is that of all the data, and `theory` and `r` are the config's.
        """
        bands, parameters = request.bands, request.parameters
        # True where a parameter is a factor of a band's amplitude.
        is_factor = np.array(
            [[p == b or (p == A_PHI and b.spectrum == "phi") for p in parameters] for b in bands]
        )
        values = np.array(summary["evaluated_at"])
        evaluated_at = np.prod(np.where(is_factor, values, 1.0), axis=1)
        is_other = is_factor[:, None] & ~np.eye(len(values), dtype=bool)
        jacobian = is_factor * np.prod(np.where(is_other, values, 1.0), axis=2)
        covariance = np.add(summary["covariance"], summary["monte_carlo_covariance"])
        windows = sensitivity.windows(bands)
        above = np.cumsum(np.abs(windows[:, ::-1]), axis=1).max(axis=0)
        length = int(np.count_nonzero(above > NEGLIGIBLE_WINDOW))
        tables = np.array([_to_length(spectrum_of(theory, b.spectrum), length) for b in bands])
        is_b = np.array([band.spectrum == "BB" for band in bands])
        outside = ~np.any([bands[k].covers(length) for k in np.flatnonzero(is_b)], axis=0)
        assumed = _to_length(theory.unlensed[BB], length) + r * _to_length(
            theory.tensor[BB], length
        )
        offset = np.sum(windows[:, :length] * outside * divide(tables - assumed, tables), axis=1)
        return cls(
            spectrum=np.array([SPECTRA.index(band.spectrum) for band in bands]),
            edges=np.array([(band.low, band.high) for band in bands]),
            amplitude=evaluated_at + jacobian @ (summary["estimate"] - values),
            covariance=jacobian @ covariance @ jacobian.T,
            evaluated_at=evaluated_at,
            noise=sensitivity.noise_of(
                np.array(summary["theory"])[[parameters.index(b) for b in bands]]
            ),
            windows=windows[:, :length],
            theory=tables,
            offset=is_b * offset,
            simulations=np.array(request.simulations),
        )

    @property
    def spectra(self) -> list[str]:
        """The name of each band's spectrum."""
        return [SPECTRA[k] for k in self.spectrum]

    @property
    def ell(self) -> Array:
        """The mean ℓ of each window."""
        weights = np.maximum(self.windows, 0)
        return weights @ np.arange(weights.shape[1]) / weights.sum(axis=1)

    def predicted(self, spectra: Mapping[str, Array]) -> Array:
        """Return the amplitudes that these tables of plain C_ℓ, by name, give on average."""
        tables = np.array(
            [_to_length(spectra[name], self.theory.shape[1]) for name in self.spectra]
        )
        return (
            1
            + self.offset
            + np.sum(self.windows * divide(tables - self.theory, self.theory), axis=1)
        )

    @cached_property
    def _precision(self) -> Array:
        """The inverse of a measured covariance is too large on average (Hartlap et al. 2007)."""
        count = int(self.simulations)
        return (count - len(self.amplitude) - 2) / (count - 1) * np.linalg.inv(self.covariance)

    def log_likelihood(self, spectra: Mapping[str, Array]) -> float:
        """Return ln L, up to a constant.

        A band that scatters low has a small error, so a Gaussian would favour low theories. The
        residuals are those of Hamimeche & Lewis (2008), which are exact for a band of like modes.
        """
        predicted = self.predicted(spectra)
        measured, expected = self.amplitude + self.noise, predicted + self.noise
        usual = np.where(np.array(self.spectra) == "BB", self.evaluated_at, 1) + self.noise
        is_positive = np.minimum(measured, expected) > LEAST_POWER * usual
        x = np.where(is_positive, divide(measured, expected), 1.0)
        reshaped = np.sign(x - 1) * np.sqrt(2 * np.maximum(x - np.log(x) - 1, 0))
        residual = np.where(
            is_positive, reshaped * (self.evaluated_at + self.noise), self.amplitude - predicted
        )
        return float(-residual @ self._precision @ residual / 2)
