"""The determinant of LenseFlow in a finite number of steps.

The exact flow keeps volumes. An RK4 step that turns a mode by the angle a shrinks it by a⁶ / 144,
and a = k · ∇φ / steps. Over all modes and pixels that can add up to several units of ln det, which
a sampler that changes variables by the flow must not ignore.
"""

from functools import lru_cache

import numpy as np

from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, wavenumbers

# In pixels. A varying deflection moves modes across the Nyquist frequency, and shrinks them less.
# This is fitted to dense determinants of 24² to 48² maps, which it matches to about 25%.
SMOOTHING = 0.45


@lru_cache(2)
def _symbols(grid: Grid, dtype: np.dtype) -> Array:
    """From φ to its smoothed gradient, in pixels."""
    factor = 1j / grid.pixel / (1 + SMOOTHING * grid.ell * grid.pixel)
    return np.array([factor * k for k in grid.derivative_symbols], dtype)


def _moments(length: int) -> list[float]:
    """The means of k², k⁴ and k⁶."""
    return [float(np.mean(wavenumbers(length) ** power)) for power in (2, 4, 6)]


def log_volume(grid: Grid, phi_modes: Array, steps: int, threads: int = 1) -> tuple[float, Array]:
    """Return ln det of one map's flow, forwards or backwards, and its gradient as φ's modes."""
    symbols = _symbols(grid, phi_modes.dtype)
    x, y = to_maps(grid, symbols * phi_modes, threads)
    (y2, y4, y6), (x2, x4, x6) = map(_moments, grid.shape)
    xx, yy = x * x, y * y
    # The mean of (k · ∇φ)⁶ over k is a cubic in xx and yy. These are its two derivatives.
    by_xx = 3 * x6 * xx * xx + 30 * x4 * y2 * xx * yy + 15 * x2 * y4 * yy * yy
    by_yy = 3 * y6 * yy * yy + 30 * x2 * y4 * xx * yy + 15 * x4 * y2 * xx * xx
    factor = -1 / (144 * steps**5)
    total = factor * np.sum(xx * by_xx + yy * by_yy, dtype=float) / 3
    gradient = 2 * factor * np.stack([x * by_xx, y * by_yy])
    return float(total), -np.sum(symbols * to_modes(grid, gradient, threads), axis=0)
