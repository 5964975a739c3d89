"""The instrument: its beam, its noise and the modes that it keeps."""

import math
from dataclasses import dataclass

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.noise import Noise, PixelNoise, SpectralNoise
from lensing_core.sky import checks
from lensing_core.sky.grid import ARCMIN, Array, Grid, divide

# HEALPix's pixels are rhombi of many shapes. On average they smooth as a disc of this diameter
# does, in units of the side of a square of their area.
HEALPIX_DIAMETER = 1.192


@dataclass(frozen=True)
class PixelWindow:
    """The smoothing by pixels that average the sky: rectangles, or HEALPix's of that area."""

    height_arcmin: float
    width_arcmin: float
    healpix: bool = False

    def on(self, grid: Grid) -> Array:
        """Return the window for each mode of the grid."""
        y = grid.ell_y * self.height_arcmin * ARCMIN
        x = grid.ell_x * self.width_arcmin * ARCMIN
        if not self.healpix:
            return np.sinc(x / (2 * np.pi)) * np.sinc(y / (2 * np.pi))
        from scipy.special import j1

        radius = np.maximum(np.hypot(x, y) * HEALPIX_DIAMETER / 2, 1e-12)
        return 2 * j1(radius) / radius


def _is_table(values: Array, name: str, rows: tuple[int, ...]) -> bool:
    table = checks.real_array(values, name)
    return (
        table.ndim > 0
        and table.shape[:-1] == rows
        and table.size > 0
        and bool(np.isfinite(table).all())
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Instrument:
    """The beam, the noise, and the modes that are used. Give exactly one kind of noise.

    Parameters
    ----------
    noise_uk_arcmin
        σ, in N_ℓ = σ² (1 + (ℓknee / ℓ)^α) for T. Q and U have twice that power.
    ell_knee, alpha_knee
        ℓknee and α; without a knee, the noise is white.
    noise_spectra
        N_ℓ of the map as observed, `[T and P, ℓ]` in µK² from ℓ = 0, and zero where unknown.
    inverse_variance
        Of each pixel in µK⁻²: `[component, y, x]`, or `[y, x]` for T, of which Q and U get half.
    beam_fwhm_arcmin
        The width of a Gaussian beam.
    beam
        In place of that, a table of B_ℓ from ℓ = 0.
    pixel_window
        Whether the pixels average the sky, which smooths it too.
    ell_min, ell_max
        The modes with `ell_min` ≤ ℓ < `ell_max` are used.
    """

    noise_uk_arcmin: float | None = None
    ell_knee: float | None = None
    alpha_knee: float = 3.0
    noise_spectra: Array | None = None
    inverse_variance: Array | None = None
    beam_fwhm_arcmin: float | None = None
    beam: Array | None = None
    pixel_window: bool | PixelWindow = False
    ell_min: float = 0.0
    ell_max: float | None = None

    def __post_init__(self) -> None:
        kinds = (self.noise_uk_arcmin, self.noise_spectra, self.inverse_variance)
        if sum(kind is not None for kind in kinds) != 1:
            raise InputError("Give one of noise_uk_arcmin, noise_spectra and inverse_variance.")
        for name in ("noise_uk_arcmin", "alpha_knee"):
            if getattr(self, name) is not None:
                checks.positive(getattr(self, name), name)
        for name in ("ell_knee", "beam_fwhm_arcmin", "ell_min", "ell_max"):
            if getattr(self, name) is not None:
                checks.not_negative(getattr(self, name), name)
        if self.beam is not None and not _is_table(self.beam, "beam", ()):
            raise InputError("beam must be one finite row of B_ℓ, from ℓ = 0.")
        if self.noise_spectra is not None and not _is_table(
            self.noise_spectra, "noise_spectra", (2,)
        ):
            raise InputError("noise_spectra must be two finite rows of N_ℓ, for T and for Q and U.")
        if self.beam is not None and self.beam_fwhm_arcmin is not None:
            raise InputError("Give beam or beam_fwhm_arcmin, not both.")
        if self.ell_knee and self.noise_uk_arcmin is None:
            raise InputError("ell_knee goes with noise_uk_arcmin only.")
        if self.inverse_variance is not None and (self.ell_min or self.ell_max):
            raise InputError("Per-pixel noise uses every mode: leave out ell_min and ell_max.")

    def beam_at(self, ell: Array) -> Array:
        if self.beam is not None:
            return np.interp(ell, np.arange(len(self.beam)), self.beam)
        return np.exp(-((ell * (self.beam_fwhm_arcmin or 0) * ARCMIN) ** 2) / (16 * np.log(2)))

    def transfer(self, grid: Grid, pixel_arcmin: float | None = None) -> Array:
        """B for each mode, with the window of the map's pixels, which by default are the grid's."""
        beam, window = self.beam_at(grid.ell), self.pixel_window
        if not window:
            return beam
        if not isinstance(window, PixelWindow):
            side = pixel_arcmin or grid.pixel_arcmin
            window = PixelWindow(side, side)
        return beam * window.on(grid)

    def noise(self, grid: Grid, fields: str, mask: Array | None) -> Noise:
        """Return the noise of these fields on a grid, under a mask."""
        if self.inverse_variance is None:
            return SpectralNoise(grid, self.noise_variance(grid, fields), mask)
        weights = self.pixel_weights(grid, fields)
        return PixelNoise(grid, weights if mask is None else weights * (mask > 0))

    def noise_variance(self, grid: Grid, fields: str) -> Array:
        """The variance of each mode `[component, y, x]`; zero for those that are not kept."""
        if self.noise_spectra is not None:
            known = [grid.on_modes(row > 0) == 1 for row in np.asarray(self.noise_spectra)]
            t, p = np.array([grid.variance(row) for row in self.noise_spectra]) * known
        else:
            assert self.noise_uk_arcmin is not None
            excess = divide(self.ell_knee, grid.ell) ** self.alpha_knee if self.ell_knee else 0
            t = (self.noise_uk_arcmin / grid.pixel_arcmin) ** 2 * (1 + excess)
            p = 2 * t
        ell = grid.ell * (1 + 1e-12)  # a mode that lies on a cut must not depend on rounding
        kept = (ell > 0) & (ell >= self.ell_min) & (ell < (self.ell_max or math.inf))
        return np.stack([kept * (t if name == "T" else p) for name in fields])

    def pixel_weights(self, grid: Grid, fields: str) -> Array:
        """The inverse variance of each pixel, `[component, y, x]`."""
        weights = checks.real_array(self.inverse_variance, "inverse_variance").astype(float)
        if weights.ndim == 2:
            weights = np.stack([weights if name == "T" else weights / 2 for name in fields])
        if weights.shape != (len(fields), *grid.shape):
            raise InputError(
                f"inverse_variance has shape {weights.shape}, which does not fit {fields} on a "
                f"grid of shape {grid.shape}."
            )
        if not np.isfinite(weights).all() or weights.min() < 0:
            raise InputError("inverse_variance must be finite and not negative.")
        return weights
