"""Unitary real transforms between maps and modes, and arithmetic on modes."""

from typing import Any

import numpy as np
import pyfftw

from lensing_core.sky.compiled import Kernel
from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.threads import in_parallel, per_thread, useful_threads
from lensing_core.sky.wisdom import planning


class _Transform:
    """Plans and buffers for one map at a time."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype) -> None:
        self.map = pyfftw.empty_aligned(shape, dtype)
        self.modes = pyfftw.empty_aligned((shape[0], shape[1] // 2 + 1), complex_type(dtype))
        self.scale = float(self.map.size**-0.5)
        options = {"axes": (0, 1), "flags": ("FFTW_MEASURE",), "planning_timelimit": 5}
        with planning():
            self._forward = pyfftw.FFTW(self.map, self.modes, **options)
            self._backward = pyfftw.FFTW(self.modes, self.map, direction="FFTW_BACKWARD", **options)

    def forward(self, maps: Array, out: Array) -> None:
        for source, target in zip(maps, out, strict=True):
            np.multiply(source, self.scale, out=self.map)
            self._forward.execute()
            target[...] = self.modes

    def backward(self, modes: Array, out: Array) -> None:
        for source, target in zip(modes, out, strict=True):
            self.modes[...] = source
            self._backward.execute()
            np.multiply(self.map, self.scale, out=target)


@per_thread(keep=24)
def _transforms(shape: tuple[int, int], dtype: np.dtype, threads: int) -> list[_Transform]:
    return [_Transform(shape, dtype) for _ in range(threads)]


def _apply(direction: Any, grid: Grid, source: Array, out: Array, threads: int) -> Array:
    sources, targets = (a.reshape(-1, *a.shape[-2:]) for a in (source, out))
    team = _transforms(grid.shape, out.real.dtype, useful_threads(threads, grid.size))
    n = min(len(team), len(sources))
    in_parallel(direction, [(team[i], sources[i::n], targets[i::n]) for i in range(n)])
    return out


def complex_type(dtype: Any) -> np.dtype:
    """complex64 for single precision, and complex128 for all else."""
    return np.dtype(np.complex64 if dtype in (np.float32, np.complex64) else np.complex128)


def to_modes(grid: Grid, maps: Array, threads: int = 1) -> Array:
    """Transform the last two axes, keeping the precision."""
    out = np.empty(maps.shape[:-2] + grid.ell.shape, complex_type(maps.dtype))
    return _apply(_Transform.forward, grid, maps, out, threads)


def to_maps(grid: Grid, modes: Array, threads: int = 1) -> Array:
    """The inverse of `to_modes`."""
    out = np.empty(modes.shape[:-2] + grid.shape, modes.real.dtype)
    return _apply(_Transform.backward, grid, modes, out, threads)


def filtered(grid: Grid, maps: Array, factor: Array) -> Array:
    """Multiply the maps' modes by `factor`."""
    return to_maps(grid, factor * to_modes(grid, maps))


@Kernel
def _dot(a: Array, b: Array, has_nyquist: bool) -> float:
    total = 0.0
    last = a.shape[1] - 1
    for y in range(a.shape[0]):
        row = 0.0
        for x in range(a.shape[1]):
            row += np.float64(a[y, x]) * b[y, x]
        total += 2 * row - np.float64(a[y, 0]) * b[y, 0] - np.float64(a[y, 1]) * b[y, 1]
        if has_nyquist:
            total -= np.float64(a[y, last]) * b[y, last]
            total -= np.float64(a[y, last - 1]) * b[y, last - 1]
    return total


def dot(grid: Grid, a: Array, b: Array) -> float:
    """The inner product of the maps that these modes stand for, summed in float64."""
    dtype = complex_type(np.result_type(a, b))
    rows = [np.ascontiguousarray(v, dtype).reshape(-1, v.shape[-1]) for v in (a, b)]
    return _dot(*(v.view(v.real.dtype) for v in rows), grid.shape[1] % 2 == 0)


@Kernel
def _mix(modes: Array, matrix: Array, out: Array) -> None:
    for y in range(modes.shape[1]):
        for i in range(out.shape[0]):
            for x in range(matrix.shape[3]):
                out[i, y, 2 * x] = matrix[i, 0, y, x] * modes[0, y, 2 * x]
                out[i, y, 2 * x + 1] = matrix[i, 0, y, x] * modes[0, y, 2 * x + 1]
            for j in range(1, modes.shape[0]):
                for x in range(matrix.shape[3]):
                    out[i, y, 2 * x] += matrix[i, j, y, x] * modes[j, y, 2 * x]
                    out[i, y, 2 * x + 1] += matrix[i, j, y, x] * modes[j, y, 2 * x + 1]


def mix(matrix: Array, modes: Array) -> Array:
    """Apply a real matrix `[i, j, y, x]` to the components of each mode `[j, y, x]`."""
    real = modes.real.dtype
    out = np.empty((len(matrix), *modes.shape[1:]), modes.dtype)
    _mix(np.ascontiguousarray(modes).view(real), np.ascontiguousarray(matrix, real), out.view(real))
    return out
