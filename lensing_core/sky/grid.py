"""The periodic pixel grid and the geometry of its Fourier modes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lensing_core.compute.arrays import Array as Array
from lensing_core.errors import InputError

ARCMIN = math.pi / 10800


def _is_positive(value: Any) -> bool:
    is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "fiu"
    return is_number and bool(0 < value < math.inf)


@dataclass(frozen=True)
class Grid:
    """A periodic patch of square pixels. Its modes are laid out as by `rfft2`.

    Parameters
    ----------
    shape
        The number of pixels, (ny, nx).
    pixel_arcmin
        The side of a pixel.
    """

    shape: tuple[int, int]
    pixel_arcmin: float

    def __post_init__(self) -> None:
        sides = np.asarray(self.shape if np.iterable(self.shape) else (), object)
        if sides.shape != (2,) or not all(_is_positive(n) and n == int(n) for n in sides):
            raise InputError(f"A grid's shape is two positive integers, not {self.shape}.")
        if not _is_positive(self.pixel_arcmin):
            raise InputError(f"pixel_arcmin must be positive, not {self.pixel_arcmin!r}.")
        object.__setattr__(self, "shape", (int(self.shape[0]), int(self.shape[1])))

    @property
    def pixel(self) -> float:
        """The side of a pixel in radians."""
        return self.pixel_arcmin * ARCMIN

    @property
    def size(self) -> int:
        """The number of pixels."""
        return self.shape[0] * self.shape[1]

    @property
    def nyquist(self) -> float:
        """The highest ℓ along an axis."""
        return math.pi / self.pixel

    @property
    def fundamental(self) -> float:
        """The lowest ℓ above zero."""
        return 2 * self.nyquist / max(self.shape)

    @cached_property
    def ell_y(self) -> Array:
        """ℓy of each row of modes, `[ny, 1]`."""
        return 2 * np.pi * np.fft.fftfreq(self.shape[0], self.pixel)[:, None]

    @cached_property
    def ell_x(self) -> Array:
        """ℓx of each column of modes, `[1, nx // 2 + 1]`."""
        return 2 * np.pi * np.fft.rfftfreq(self.shape[1], self.pixel)[None, :]

    @cached_property
    def ell(self) -> Array:
        """ℓ of each mode, `[ny, nx // 2 + 1]`."""
        return np.hypot(self.ell_x, self.ell_y)

    @cached_property
    def derivative_symbols(self) -> tuple[Array, Array]:
        """(ℓx, ℓy) as derivatives use them: zero at the Nyquist mode."""
        ny, nx = self.shape
        ell_x = wavenumbers(nx)[None, : nx // 2 + 1] / self.pixel
        return ell_x, wavenumbers(ny)[:, None] / self.pixel

    @cached_property
    def multiplicity(self) -> Array:
        """How many real degrees of freedom each stored mode stands for: 1 or 2."""
        count = np.full(self.ell.shape, 2.0)
        count[:, 0] = 1
        if self.shape[1] % 2 == 0:
            count[:, -1] = 1
        return count

    @cached_property
    def spin_angle(self) -> Array:
        """2ϑ, with ϑ = atan2(ℓy, ℓx)."""
        angle = 2 * np.arctan2(self.ell_y, self.ell_x)
        if self.shape[1] % 2 == 0:
            # (Nyquist, ±ℓy) are each other's conjugates, so E and B are real only if they agree.
            angle[:, -1] = np.abs(angle[:, -1])
        return angle

    def on_modes(self, spectrum: Array, shift: float = 0.0) -> Array:
        """Interpolate a table with one entry per integer ℓ from 0, at ℓ + `shift`; zero past it."""
        return np.interp(self.ell + shift, np.arange(len(spectrum)), spectrum, right=0.0)

    def variance(self, spectrum: Array) -> Array:
        """The variance of each unitary mode of a field with power spectrum C_ℓ; zero at ℓ = 0."""
        return np.where(self.ell > 0, self.on_modes(spectrum), 0.0) / self.pixel**2


def wavenumbers(n: int) -> Array:
    """Return the radians per pixel of each mode of `n` pixels.

    The Nyquist entry is zero, which keeps ∇ real and antisymmetric.
    """
    k = 2 * np.pi * np.fft.fftfreq(n)
    if n % 2 == 0:
        k[n // 2] = 0
    return k


def divide(numerator: Array | float, denominator: Array) -> Array:
    """Return `numerator` / `denominator`, and zero where the denominator is zero."""
    out = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(numerator, denominator, out=out, where=denominator != 0)
