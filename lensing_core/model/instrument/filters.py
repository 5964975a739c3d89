"""Functions of ℓy and ℓx: the window of a map's pixels, and images of the ℓ plane."""

from dataclasses import dataclass

import numpy as np

from lensing_core.errors import InputError
from lensing_core.sky import checks
from lensing_core.sky.grid import ARCMIN, Array, Grid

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


@dataclass(frozen=True, eq=False)
class FourierImage:
    """A function of ℓy and ℓx, such as a transfer function or a noise spectrum.

    Parameters
    ----------
    values
        `[y, x]` in the order of `numpy.fft.fft2`, with ℓ = 0 first. The shape need not be the
        map's: it is interpolated, and continued beyond its edges.
    pixel_arcmin
        The pixels of the map whose transform has this layout: one side, or those along y and x.
    """

    values: Array
    pixel_arcmin: float | tuple[float, float]

    def __post_init__(self) -> None:
        values = checks.real_array(self.values, "values").astype(float)
        if values.ndim != 2 or min(values.shape) < 2:
            raise InputError(f"values must be an image [y, x], but has shape {values.shape}.")
        for side in np.ravel(self.pixel_arcmin):
            checks.positive(side, "pixel_arcmin")
        object.__setattr__(self, "values", values)

    def _positions(self, ell_y: Array, ell_x: Array) -> list[Array]:
        """Where modes lie in the image, once ℓ = 0 is shifted to its middle."""
        sides = np.broadcast_to(self.pixel_arcmin, 2) * ARCMIN
        axes = zip(np.broadcast_arrays(ell_y, ell_x), self.values.shape, sides, strict=True)
        return [ell * n * side / (2 * np.pi) + n // 2 for ell, n, side in axes]

    def on(self, grid: Grid, known: Array | None = None) -> Array:
        """Return the value at each mode of a grid, made even in ℓ as a real map's must be.

        Modes are zero unless the nearest entry is `known`, which by default all finite ones are.
        """
        from scipy.ndimage import distance_transform_edt, map_coordinates

        known = np.fft.fftshift(np.isfinite(self.values) if known is None else known)
        nearest = distance_transform_edt(~known, return_distances=False, return_indices=True)
        values = np.fft.fftshift(self.values)[tuple(nearest)]
        out, usable = np.zeros(grid.ell.shape), np.full(grid.ell.shape, known.any())
        for sign in (1, -1):
            where = self._positions(sign * grid.ell_y, sign * grid.ell_x)
            out += map_coordinates(values, where, order=1, mode="nearest") / 2
            usable &= map_coordinates(known, where, order=0, mode="nearest")
        if grid.shape[1] % 2 == 0:  # in the last column, ℓy and −ℓy are one real mode
            mirrored = -np.arange(grid.shape[0])
            out[:, -1] = (out[:, -1] + out[mirrored, -1]) / 2
            usable[:, -1] &= usable[mirrored, -1]
        return np.where(usable, out, 0.0)
