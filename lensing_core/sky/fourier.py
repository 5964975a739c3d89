"""Unitary real transforms between maps and modes, and arithmetic on modes."""

import math
from copy import copy
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from lensing_core.compute.compiled import Kernel
from lensing_core.compute.fft.lines import on_three_lines
from lensing_core.compute.fft.transform import Transform
from lensing_core.compute.lanes import VECTOR_BYTES, Memory
from lensing_core.compute.threads import useful_threads
from lensing_core.sky.grid import Array, Grid

MODES_TOGETHER = 256  # of each component, while they stay in the fastest cache


@lru_cache(256)
def _transform(shape: tuple[int, int], dtype: np.dtype, count: int, threads: int) -> Transform:
    return Transform(shape, dtype, np.ones((1, 1, shape[1] // 2 + 1)), np.eye(count), None, threads)


@cache
def complex_type(dtype: Any) -> np.dtype:
    """complex64 for single precision, and complex128 for all else."""
    return np.dtype(np.complex64 if dtype in (np.float32, np.complex64) else np.complex128)


def to_modes(grid: Grid, maps: Array, threads: int = 1) -> Array:
    """Transform the last two axes, keeping the precision."""
    out = np.zeros(maps.shape[:-2] + grid.ell.shape, complex_type(maps.dtype))
    each = out.reshape(-1, *grid.ell.shape)
    transform = _transform(grid.shape, out.real.dtype, len(each), threads)
    transform.add_to_modes(maps.reshape(len(each), *grid.shape), each)
    return out


def to_maps(grid: Grid, modes: Array, threads: int = 1) -> Array:
    """The inverse of `to_modes`."""
    each = modes.reshape(math.prod(modes.shape[:-2]), *grid.ell.shape)
    maps = _transform(grid.shape, modes.real.dtype, len(each), threads).to_maps(each)
    return maps.reshape(modes.shape[:-2] + grid.shape)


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
def _combine(out: Array, kept: float, other: Array, added: float) -> None:
    first, second = out.dtype.type(kept), out.dtype.type(added)
    for i in range(out.size):
        out[i] = first * out[i] + second * other[i]


def combine(out: Array, kept: float, other: Array, added: float) -> None:
    """Set the contiguous modes `out` to `kept` × themselves + `added` × the `other`."""
    flat = (_real_rows(own, out.dtype).ravel() for own in (out, other))
    _combine(next(flat), float(kept), next(flat), float(added))


@on_three_lines
def _add_product(out: Memory, factors: Memory, modes: Memory) -> None:
    """One line of modes has half a line of real factors."""
    factor, w = factors.load(0), out.width
    for start in (0, w):
        twice = factor.picked(factor, [(start + i) // 2 for i in range(w)])
        out.store(out.load(start) + twice * modes.load(start), start)


@Kernel
def _mix(modes: Array, entries: Array, places: Array, out: Array, first: int, last: int) -> None:
    w = VECTOR_BYTES // modes.itemsize
    for start in range(first, last, MODES_TOGETHER):
        stop = min(start + MODES_TOGETHER, last)
        whole = stop - (stop - start) % w
        for e in range(len(places)):
            target, factors, source = out[places[e, 0]], entries[e], modes[places[e, 1]]
            for at in range(start, whole, w):
                _add_product(target, 2 * at, factors, at, source, 2 * at)
            for at in range(2 * whole, 2 * stop):
                target[at] += factors[at // 2] * source[at]


class Mixer:
    """A real `matrix` `[i, j, y, x]` for the components of each mode, kept in a `dtype`."""

    def __init__(self, matrix: Array, dtype: Any, threads: int = 1) -> None:
        self._shape, self._threads = matrix.shape, useful_threads(threads, 2 * matrix[0, 0].size)
        used = matrix.any(axis=(2, 3))
        self._places = np.ascontiguousarray(np.argwhere(used))
        self._entries = np.ascontiguousarray(matrix[used], dtype).reshape(-1, matrix[0, 0].size)

    @cached_property
    def transposed(self) -> "Mixer":
        """That of the transposed matrix. The two share their memory."""
        other = copy(self)
        other._shape = self._shape[1], self._shape[0], *self._shape[2:]
        other._places = self._places[:, ::-1].copy()
        return other

    def __call__(self, modes: Array, out: Array | None = None) -> Array:
        """Return its product with the modes `[j, y, x]`, added to any contiguous array `out`."""
        if out is None:
            out = np.zeros((self._shape[0], *self._shape[2:]), modes.dtype)
        if modes.shape[1:] != self._shape[2:] or len(modes) < self._shape[1]:
            raise ValueError(f"Modes {modes.shape} do not fit a matrix {self._shape}.")
        source, target = (_real_rows(own, out.dtype).reshape(len(own), -1) for own in (modes, out))
        entries = self._entries.astype(target.dtype, copy=False)
        _mix.by_rows(self._threads, entries.shape[1], source, entries, self._places, target)
        return out


def mix(matrix: Array, modes: Array, threads: int = 1) -> Array:
    """Apply a real matrix `[i, j, y, x]` to the components of each mode `[j, y, x]`, once."""
    return Mixer(matrix, modes.real.dtype, threads)(modes)
