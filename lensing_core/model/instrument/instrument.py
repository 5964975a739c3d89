"""The instrument as a user describes it: its beam, its noise and the modes that it keeps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.beam import Beam
from lensing_core.model.instrument.filters import FourierImage, PixelWindow
from lensing_core.model.instrument.noise import Noise, PixelNoise, SpectralNoise
from lensing_core.model.operators import Operator
from lensing_core.sky import checks
from lensing_core.sky.grid import ARCMIN, Array, Grid, divide
from lensing_core.sky.multipoles import EllAxis

CUTS = ("ell_min", "ell_max", "ell_x_min")
BEAMS = ("beam_fwhm_arcmin", "beam")
SEPARATE = (*BEAMS, *CUTS, "transfer_function", "ell_knee", "alpha_knee", "noise_image")


def _check_table(values: Any, name: str, rows: tuple[int, ...], form: str) -> None:
    if values is None:
        return
    table = checks.real_array(values, name)
    if not table.ndim or table.shape[:-1] != rows or not table.size or not np.isfinite(table).all():
        raise InputError(f"{name} must be {form}, finite and from ℓ = 0.")


@dataclass(frozen=True, eq=False, kw_only=True)
class Instrument:
    """The beam, the noise, and the modes that are used.

    The noise is one of `noise_uk_arcmin`, `noise_spectra` and `noise_image`, with or without
    `hits`; or it is `inverse_variance`. Where it is white and no mode is cut, the likelihood of an
    uneven depth W is exact. Otherwise the noise is stationary in √W × the map, which are the data.

    Parameters
    ----------
    noise_uk_arcmin
        σ, in N_ℓ = σ² (1 + (ℓknee / ℓ)^α) for T. Q and U have twice that power.
    ell_knee, alpha_knee
        ℓknee and α; without a knee, the noise is white. They go with `inverse_variance` too.
    noise_spectra
        N_ℓ of the map as observed, `[T and P, ℓ]` in µK² from ℓ = 0, and zero where unknown.
    noise_image
        N in µK² as a `FourierImage`, for T and P alike. Modes of zero or infinite N are not used.
    hits
        The relative weight of each pixel, shaped as `inverse_variance`, but with `[y, x]` for all
        components. The noise is as stated where this is 1.
    inverse_variance
        Of each pixel in µK⁻²: `[component, y, x]`; matrices `[i, j, y, x]`; or `[y, x]` for T, of
        which Q and U get half.
    beam_fwhm_arcmin
        The width of a Gaussian beam.
    beam
        In place of that, a table of B_ℓ from ℓ = 0.
    transfer_function
        A further factor on the amplitude of the sky: a table in ℓ from 0, or a `FourierImage`.
    pixel_window
        Whether the pixels average the sky, which smooths it too.
    ell_min, ell_max
        The modes with `ell_min` ≤ ℓ < `ell_max` are used.
    ell_x_min
        The modes with |ℓx| below this are not, and stripes of such modes are removed from each row.
    polarization
        What differs for Q and U, as a dict of any of: the beam, `transfer_function`, the knee, the
        cuts and `noise_image`.
    beam_scale
        A factor on the width of every beam.
    polarization_gain
        A factor on the sky's Q and U.
    polarization_angle_deg
        α, which turns the sky's Q + iU into (Q + iU) exp(2iα).
    effects
        `Operator`s of your own on the maps `[component, y, x]` of the sky. They act in this order,
        after the beam and before the noise and the mask.
    """

    noise_uk_arcmin: float | None = None
    ell_knee: float | None = None
    alpha_knee: float = 3.0
    noise_spectra: Array | None = None
    noise_image: FourierImage | None = None
    hits: Array | None = None
    inverse_variance: Array | None = None
    beam_fwhm_arcmin: float | None = None
    beam: Array | None = None
    transfer_function: Array | FourierImage | None = None
    pixel_window: bool | PixelWindow = False
    ell_min: float = 0.0
    ell_max: float | None = None
    ell_x_min: float = 0.0
    polarization: Mapping[str, Any] | None = None
    beam_scale: float = 1.0
    polarization_gain: float = 1.0
    polarization_angle_deg: float = 0.0
    effects: Sequence[Operator] = ()

    def __post_init__(self) -> None:
        kinds = (self.noise_uk_arcmin, self.noise_spectra, self.noise_image, self.inverse_variance)
        if sum(kind is not None for kind in kinds) != 1:
            raise InputError(
                "Give one of noise_uk_arcmin, noise_spectra, noise_image and inverse_variance."
            )
        for name in ("noise_uk_arcmin", "alpha_knee", "beam_scale", "polarization_gain"):
            if getattr(self, name) is not None:
                checks.positive(getattr(self, name), name)
        for name in ("ell_knee", "beam_fwhm_arcmin", *CUTS):
            if getattr(self, name) is not None:
                checks.not_negative(getattr(self, name), name)
        checks.finite(self.polarization_angle_deg, "polarization_angle_deg")
        _check_table(self.beam, "beam", (), "one row of B_ℓ")
        _check_table(self.noise_spectra, "noise_spectra", (2,), "two rows of N_ℓ, for T and P")
        if not isinstance(self.transfer_function, FourierImage):
            _check_table(self.transfer_function, "transfer_function", (), "a FourierImage or a row")
        if self.noise_image is not None:
            checks.instance(self.noise_image, FourierImage, "noise_image")
        if self.beam is not None and self.beam_fwhm_arcmin is not None:
            raise InputError("Give beam or beam_fwhm_arcmin, not both.")
        if self.ell_knee and (self.noise_spectra is not None or self.noise_image):
            raise InputError("ell_knee goes with noise_uk_arcmin or inverse_variance only.")
        if self.hits is not None and self.inverse_variance is not None:
            raise InputError("Give hits or inverse_variance, not both.")
        for effect in self.effects:
            checks.instance(effect, Operator, "Each of effects")
        _ = self._of_polarization

    @cached_property
    def _of_polarization(self) -> "Instrument":
        if not self.polarization:
            return self
        checks.instance(self.polarization, Mapping, "polarization")
        if unknown := [name for name in self.polarization if name not in SEPARATE]:
            raise InputError(f"polarization cannot have {unknown[0]}, only {', '.join(SEPARATE)}.")
        has_own_beam = any(name in self.polarization for name in BEAMS)
        changes: dict[str, Any] = dict.fromkeys(BEAMS if has_own_beam else ())
        return replace(self, **changes | dict(self.polarization), polarization=None)

    def of(self, component: str) -> "Instrument":
        """Return the instrument as it is for "T", "Q" or "U"."""
        return self if component == "T" else self._of_polarization

    def beam_at(self, ell: Array) -> Array:
        if self.beam is not None:
            return np.interp(ell, np.arange(len(self.beam)), self.beam)
        return np.exp(-((ell * (self.beam_fwhm_arcmin or 0) * ARCMIN) ** 2) / (16 * np.log(2)))

    def transfer(self, grid: Grid, pixel_arcmin: float | None = None) -> Array:
        """B for each mode, with the window of the map's pixels, which by default are the grid's."""
        out = self.beam_at(self.beam_scale * grid.ell)
        function, window = self.transfer_function, self.pixel_window
        if isinstance(function, FourierImage):
            out = out * function.on(grid)
        elif function is not None:
            out = out * np.interp(grid.ell, np.arange(len(function)), function)
        if not window:
            return out
        if not isinstance(window, PixelWindow):
            side = pixel_arcmin or grid.pixel_arcmin
            window = PixelWindow(side, side)
        return out * window.on(grid)

    def beam_on(self, grid: Grid, fields: str, pixel_arcmin: float | None = None) -> Beam:
        """Return B for the modes of a `grid`: each of the `fields`' `transfer`, gain and angle."""
        gains = np.array([1.0 if name == "T" else self.polarization_gain for name in fields])
        each = np.stack([self.of(name).transfer(grid, pixel_arcmin) for name in fields])
        return Beam(gains[:, None, None] * each, math.radians(self.polarization_angle_deg))

    def is_white(self, fields: str) -> bool:
        """Whether the noise of each pixel is independent, and every mode is used."""
        if self.noise_spectra is not None or self.noise_image:
            return False
        return not any(getattr(self.of(c), name) for c in fields for name in ("ell_knee", *CUTS))

    def noise(self, grid: Grid, fields: str, mask: Array | None) -> Noise:
        """Return the noise of these fields on a grid, under a mask."""
        weights = None
        if self.hits is not None or self.inverse_variance is not None:
            weights = self.pixel_weights(grid, fields)
        if weights is not None and self.is_white(fields):
            root = np.array([self._white_variance(grid, name) ** -0.5 for name in fields])
            scale = np.outer(root, root) if pixelwise.is_matrix(weights) else root**2
            weights = weights * scale[..., None, None]
            return PixelNoise(grid, weights if mask is None else weights * (mask > 0))
        ell_x_min = [self.of(name).ell_x_min for name in fields]
        return SpectralNoise(grid, self.noise_variance(grid, fields), mask, weights, ell_x_min)

    def _white_variance(self, grid: Grid, component: str) -> float:
        """Of a pixel whose weight is one."""
        if self.noise_uk_arcmin is None:
            return 1.0
        return (self.noise_uk_arcmin / grid.pixel_arcmin) ** 2 * (1 if component == "T" else 2)

    def white_noise(self, fields: str) -> Array:
        """Return N_ℓ of the white part of each of the `fields`, or the least of `noise_spectra`."""
        if self.noise_spectra is None:
            return np.array([self._white_variance(EllAxis(1), name) for name in fields])
        rows = np.asarray(self.noise_spectra)[[int(name != "T") for name in fields]]
        return np.min(rows, axis=1, where=rows > 0, initial=np.inf)

    def _variance(self, grid: Grid, component: str, shift: float) -> Array:
        if self.noise_spectra is not None:
            row = np.asarray(self.noise_spectra)[int(component != "T")]
            power, known = grid.on_modes(row, shift), grid.on_modes(row > 0, shift)
            return power * (known == 1) / grid.pixel**2
        if image := self.noise_image:
            return image.on(grid, (image.values > 0) & (image.values < np.inf)) / grid.pixel**2
        excess = divide(self.ell_knee or 0, np.maximum(grid.ell + shift, 0)) ** self.alpha_knee
        return self._white_variance(grid, component) * (1 + excess)

    def _kept(self, grid: Grid) -> Array:
        ell, ell_x = (v * (1 + 1e-12) for v in (grid.ell, grid.ell_x))  # on a cut, despite rounding
        in_range = (ell >= self.ell_min) & (ell < (self.ell_max or math.inf))
        return in_range & (ell_x >= self.ell_x_min)

    def noise_variance(
        self, grid: Grid, fields: str, cut: bool = True, on_the_sphere: bool = False
    ) -> Array:
        """The variance of each mode `[component, y, x]` where the weight is one.

        It is zero where unknown and, with `cut`, for the modes that are not used. Noise
        `on_the_sphere` has its multipole ℓ at the wavenumber ℓ + ½, which matters for a steep knee.
        """
        shift = -on_the_sphere / 2
        each = [self.of(name)._variance(grid, name, shift) for name in fields]
        out = np.stack(each) * (grid.ell + shift > 0)
        return out * [self.of(name)._kept(grid) for name in fields] if cut else out

    def pixel_weights(self, grid: Grid, fields: str) -> Array:
        """The inverse variance or the hits of each pixel: `[component, y, x]`, or matrices."""
        name = "inverse_variance" if self.hits is None else "hits"
        weights, count = checks.real_array(getattr(self, name), name).astype(float), len(fields)
        if weights.ndim == 2:
            share = 0.5 if self.hits is None else 1.0
            weights = np.stack([weights if c == "T" else share * weights for c in fields])
        if weights.shape not in ((count, *grid.shape), (count, count, *grid.shape)):
            raise InputError(
                f"{name} has shape {weights.shape}, which does not fit {fields} on a grid of shape "
                f"{grid.shape}."
            )
        if not np.isfinite(weights).all() or pixelwise.diagonal(weights).min() < 0:
            raise InputError(f"{name} must be finite and not negative.")
        if pixelwise.is_matrix(weights) and not np.allclose(weights, weights.swapaxes(0, 1)):
            raise InputError(f"The matrices of {name} must be symmetric.")
        return pixelwise.regular(weights)
