"""Unitary real transforms between maps and modes, and arithmetic on modes."""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np

from lensing_core.compute.compiled import Kernel
from lensing_core.compute.fft.transform import Transform
from lensing_core.sky.grid import Array, Grid


@lru_cache(256)
def _transform(shape: tuple[int, int], dtype: np.dtype, count: int, threads: int) -> Transform:
    every_mode = np.ones((1, 1, shape[1] // 2 + 1))
    return Transform(shape, dtype, factors=every_mode, mixing=np.eye(count), threads=threads)


@cache
def complex_type(dtype: Any) -> np.dtype:
    """Return complex64 for a `dtype` of single precision, and complex128 for all else."""
    return np.dtype(np.complex64 if dtype in (np.float32, np.complex64) else np.complex128)


def to_modes(grid: Grid, maps: Array, threads: int = 1) -> Array:
    """Return the modes of `maps` `[..., y, x]` on a `grid`, in their precision, on `threads`."""
    out = np.zeros(maps.shape[:-2] + grid.ell.shape, complex_type(maps.dtype))
    each = out.reshape(-1, *grid.ell.shape)
    transform = _transform(grid.shape, out.real.dtype, len(each), threads)
    transform.add_to_modes(maps.reshape(len(each), *grid.shape), each)
    return out


def to_maps(grid: Grid, modes: Array, threads: int = 1) -> Array:
    """Return the maps on a `grid` that have these `modes`, on so many `threads`."""
    each = modes.reshape(math.prod(modes.shape[:-2]), *grid.ell.shape)
    maps = _transform(grid.shape, modes.real.dtype, len(each), threads).to_maps(each)
    return maps.reshape(modes.shape[:-2] + grid.shape)


def filtered(grid: Grid, maps: Array, factor: Array) -> Array:
    """Return `maps` on a `grid` with their modes multiplied by `factor`."""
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
    """Return the inner product of the maps on a `grid` with the modes `a` and `b`, in float64."""
    dtype = complex_type(np.promote_types(a.dtype, b.dtype))
    return _dot(_real_rows(a, dtype), _real_rows(b, dtype), grid.shape[1] % 2 == 0)


@Kernel
def _add_scaled(out: Array, other: Array, factor: float) -> float:
    scale, squares = out.dtype.type(factor), out.dtype.type(0)
    for i in range(out.size):
        out[i] += scale * other[i]
        squares += out[i] * out[i]
    return squares


def add_scaled(out: Array, other: Array, factor: float) -> float:
    """Add `factor` × the `other` to the contiguous modes `out`.

    Return a bound on their new `dot` with themselves, which costs nothing and is nearly that.
    """
    assert out.flags.carray and out.shape == other.shape
    target, source = (_real_rows(modes, out.dtype).ravel() for modes in (out, other))
    return 2 * _add_scaled(target, source, float(factor))
