"""Unitary real transforms between maps and modes, and arithmetic on modes."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pyfftw

from lensing_core.compute.compiled import Kernel
from lensing_core.compute.threads import in_parallel, per_thread, shares, useful_threads
from lensing_core.compute.wisdom import planning
from lensing_core.sky.grid import Array, Grid


class _Transform:
    """Plans and buffers for one map at a time. Threads share out its rows, and then its columns."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype, threads: int) -> None:
        self._map = pyfftw.empty_aligned(shape, dtype)
        self._modes = pyfftw.empty_aligned((shape[0], shape[1] // 2 + 1), complex_type(dtype))
        self._scale = dtype.type(self._map.size**-0.5)
        rows, columns = (shares(n, threads) for n in self._modes.shape)
        with planning():
            self._rows = [(r, *_plans(self._map[r], self._modes[r], 1)) for r in rows]
            self._columns = [(c, *_plans(self._modes[:, c], self._modes[:, c], 0)) for c in columns]

    def forward(self, source: Array, target: Array) -> None:
        def first(rows: slice, plan: pyfftw.FFTW, _: pyfftw.FFTW) -> None:
            np.multiply(source[rows], self._scale, out=self._map[rows])
            plan.execute()

        def second(columns: slice, plan: pyfftw.FFTW, _: pyfftw.FFTW) -> None:
            plan.execute()
            target[:, columns] = self._modes[:, columns]

        in_parallel(first, self._rows)
        in_parallel(second, self._columns)

    def backward(self, source: Array, target: Array) -> None:
        def first(columns: slice, _: pyfftw.FFTW, plan: pyfftw.FFTW) -> None:
            self._modes[:, columns] = source[:, columns]
            plan.execute()

        def second(rows: slice, _: pyfftw.FFTW, plan: pyfftw.FFTW) -> None:
            plan.execute()
            np.multiply(self._map[rows], self._scale, out=target[rows])

        in_parallel(first, self._columns)
        in_parallel(second, self._rows)


def _plans(values: Array, modes: Array, axis: int) -> tuple[pyfftw.FFTW, pyfftw.FFTW]:
    options = {"axes": (axis,), "flags": ("FFTW_MEASURE",), "planning_timelimit": 3}
    forward = pyfftw.FFTW(values, modes, **options)
    return forward, pyfftw.FFTW(modes, values, direction="FFTW_BACKWARD", **options)


@per_thread(keep=24)
def _transform(shape: tuple[int, int], dtype: np.dtype, threads: int) -> _Transform:
    return _Transform(shape, dtype, threads)


def _apply(direction: Any, grid: Grid, source: Array, out: Array, threads: int) -> Array:
    transform = _transform(grid.shape, out.real.dtype, useful_threads(threads, grid.size))
    if out.ndim == 2:
        direction(transform, source, out)
        return out
    sources, targets = source.reshape(-1, *source.shape[-2:]), out.reshape(-1, *out.shape[-2:])
    for i in range(len(targets)):
        direction(transform, sources[i], targets[i])
    return out


@cache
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


def _real_rows(modes: Array, dtype: np.dtype) -> Array:
    rows = np.ascontiguousarray(modes, dtype).reshape(-1, modes.shape[-1])
    return rows.view(rows.real.dtype)


def dot(grid: Grid, a: Array, b: Array) -> float:
    """The inner product of the maps that these modes stand for, summed in float64."""
    dtype = complex_type(np.promote_types(a.dtype, b.dtype))
    return _dot(_real_rows(a, dtype), _real_rows(b, dtype), grid.shape[1] % 2 == 0)


@Kernel
def _mix(modes: Array, matrix: Array, used: Array, out: Array, first: int, last: int) -> None:
    for y in range(first, last):
        for i in range(out.shape[0]):
            for x in range(out.shape[2]):
                out[i, y, x] = 0
            for j in range(modes.shape[0]):
                if used[i, j]:
                    for x in range(matrix.shape[3]):
                        out[i, y, 2 * x] += matrix[i, j, y, x] * modes[j, y, 2 * x]
                        out[i, y, 2 * x + 1] += matrix[i, j, y, x] * modes[j, y, 2 * x + 1]


def mix(matrix: Array, modes: Array, threads: int = 1, used: Array | None = None) -> Array:
    """Apply a real matrix `[i, j, y, x]` to the components of each mode `[j, y, x]`.

    It saves time to say which entries are `used` `[i, j]`, if many are zero for every mode.
    """
    real, used = modes.real.dtype, np.ones(matrix.shape[:2], bool) if used is None else used
    out = np.empty((len(matrix), *modes.shape[1:]), modes.dtype)
    arrays = np.ascontiguousarray(modes).view(real), np.ascontiguousarray(matrix, real), used
    _mix.by_rows(useful_threads(threads, 2 * out[0].size), out.shape[1], *arrays, out.view(real))
    return out


def mixer(matrix: Array, dtype: Any, threads: int = 1) -> Callable[[Array], Array]:
    """Return `mix` for one matrix that is applied many times, mostly in the precision `dtype`."""
    used = np.ascontiguousarray(matrix.any(axis=(2, 3)))
    return partial(mix, np.ascontiguousarray(matrix, dtype), threads=threads, used=used)
