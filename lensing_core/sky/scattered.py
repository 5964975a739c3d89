"""Periodic maps at points that are not their pixels, by ducc0's non-uniform FFT.

The transforms are complex, so real maps go through them in pairs. Modes are the coefficients of a
Fourier series, `[y, x]` in the order of `fft2`.
"""

from collections.abc import Callable

import numpy as np

from lensing_core.sky.grid import Array, Grid

ACCURACY = 1e-7  # T is 300 times the deepest noise, and is then right to 1e-4 of that noise
SINGLE_ACCURACY = 1e-5  # for modes in single precision, as simulated skies have them
EDGE_SIGMAS = 3.8  # a soft edge is an error function, cut off where 1e-4 of it is left


def soft_edge(depth: Array) -> Array:
    """Return a step from 0 at `depth` = 0 to 1 at `depth` = 1 that has no power on small scales."""
    from scipy.special import erf

    reach = EDGE_SIGMAS / np.sqrt(2)
    return (1 + erf(reach * (2 * np.clip(depth, 0, 1) - 1)) / erf(reach)) / 2


def soft_frame(grid: Grid, points: Array, width: float) -> Array:
    """Return a weight for points that falls to zero over the grid's outermost `width` radians."""
    half_y, half_x = np.array(grid.shape) * grid.pixel / 2
    along_x = soft_edge((half_x - np.abs(points[0])) / width)
    return along_x * soft_edge((half_y - np.abs(points[1])) / width)


def in_pairs(operator: Callable[[Array], Array], maps: Array) -> Array:
    """Apply a real linear operator to each component, two at a time as one complex array."""
    out = []
    for first in range(0, len(maps), 2):
        pair = maps[first : first + 2]
        result = operator(pair[0] + (1j * pair[1] if len(pair) == 2 else 0j))
        out += [result.real, result.imag][: len(pair)]
    return np.stack(out)


def series_of(values: Array) -> Array:
    """Return the modes of a complex map. A Nyquist mode has no one sign, and is dropped."""
    from scipy.fft import fft2

    modes = fft2(values, norm="forward")
    if modes.shape[0] % 2 == 0:
        modes[modes.shape[0] // 2] = 0
    if modes.shape[1] % 2 == 0:
        modes[:, modes.shape[1] // 2] = 0
    return modes


def phases(grid: Grid, points: Array) -> Array:
    """Return points `[x and y, ...]` as rows of (y, x), where a period is 2π from pixel zero."""
    lengths = np.array(grid.shape)
    in_pixels = points[::-1].reshape(2, -1).T / grid.pixel + (lengths - 1) / 2
    return np.ascontiguousarray(2 * np.pi * in_pixels / lengths)


def evaluate(modes: Array, where: Array) -> Array:
    """Return the sum of the Fourier series with these `modes` at `where`, from `phases`."""
    from ducc0.nufft import u2nu

    accuracy = SINGLE_ACCURACY if modes.dtype == np.complex64 else ACCURACY
    return u2nu(grid=modes, coord=where, forward=False, epsilon=accuracy, fft_order=True)


def gather(values: Array, where: Array, shape: tuple[int, int]) -> Array:
    """The adjoint of `evaluate`."""
    from ducc0.nufft import nu2u

    accuracy = SINGLE_ACCURACY if values.dtype == np.complex64 else ACCURACY
    out = np.empty(shape, values.dtype)
    return nu2u(points=values, coord=where, forward=True, epsilon=accuracy, fft_order=True, out=out)


class Points:
    """`evaluate` and `gather` in double precision, planned for many calls with the same places.

    Those are `where`, from `phases`, and the modes have this `shape`.
    """

    def __init__(self, where: Array, shape: tuple[int, int]) -> None:
        from ducc0.nufft import plan

        self._plan = plan(
            nu2u=True, coord=where, grid_shape=shape, epsilon=ACCURACY, nthreads=1, fft_order=True
        )

    def evaluate(self, modes: Array) -> Array:
        return self._plan.u2nu(grid=modes, forward=False)

    def gather(self, values: Array) -> Array:
        return self._plan.nu2u(points=values, forward=True)


def at_phases(maps: Array, where: Array) -> Array:
    """Return `[component, point]` of periodic `maps`, at `where`, from `phases`."""
    return in_pairs(lambda pair: evaluate(series_of(pair), where), maps)


def sample(grid: Grid, maps: Array, points: Array) -> Array:
    """Return `[component, ...]` of periodic `maps` on a `grid`, at `points` `[x and y, ...]`."""
    values = at_phases(maps, phases(grid, points))
    return values.reshape(len(maps), *points.shape[1:])
