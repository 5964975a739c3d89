"""Unitary real transforms in two dimensions, which also crop, pad, filter and mix the modes."""

import math
from typing import Any

import numpy as np
import pyfftw

from lensing_core.compute.arrays import Array
from lensing_core.compute.compiled import Kernel
from lensing_core.compute.fft import planes
from lensing_core.compute.lanes import LINE_BYTES
from lensing_core.compute.threads import in_parallel, per_thread, useful_threads


def mode_numbers(length: int) -> Array:
    """Return 0, 1, 2, …, −2, −1: the number of the mode in each row."""
    return (np.arange(length) + length // 2) % length - length // 2


class _Workspace:
    """All transforms of one thread work in the same memory, which so stays in the cache."""

    def __init__(self) -> None:
        self._bytes = np.zeros(0, np.uint8)
        self._views: dict[Any, tuple[Array, Array]] = {}

    def arrays(
        self, middle: tuple[int, ...], scratch: tuple[int, ...], dtype: np.dtype
    ) -> tuple[Array, Array]:
        """Return two arrays of these shapes, which overlap those of all other calls."""
        if (key := (middle, scratch, dtype)) not in self._views:
            split, count = math.prod(middle), math.prod(middle) + math.prod(scratch)
            if self._bytes.size < count * dtype.itemsize:
                self._bytes = pyfftw.zeros_aligned(count * dtype.itemsize, np.uint8, n=LINE_BYTES)
                self._views.clear()
            both = self._bytes[: count * dtype.itemsize].view(dtype)
            self._views[key] = both[:split].reshape(middle), both[split:].reshape(scratch)
        return self._views[key]


_workspace = per_thread(keep=1)(_Workspace)


def _as_lines(factors: Array, dtype: np.dtype) -> Array:
    w = LINE_BYTES // dtype.itemsize // 2
    padded = np.pad(factors, ((0, 0), (0, 0), (0, -factors.shape[2] % w)))
    groups = padded.reshape(*factors.shape[:2], -1, w)
    lines = np.concatenate([groups.real, groups.imag], axis=3, dtype=dtype)
    return np.ascontiguousarray(lines.reshape(*factors.shape[:2], -1))


class Transform:
    """Between maps of a `shape`, and the modes `[component, y, x]` of this or any other grid.

    Parameters
    ----------
    shape, dtype
        Of the maps.
    factors
        `[map, row, column]`, real or complex, by which the modes are multiplied on their way to the
        maps. One map, or one row, stands for all. Later columns are left out.
    mixing
        `[map, component]`: the sum of the components that each map is made of.
    rows
        The number of the mode in each row of the factors; left out, the `mode_numbers` of the maps.
    threads
        How many to use.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        dtype: Any,
        factors: Array,
        mixing: Array,
        rows: Array | None = None,
        threads: int = 1,
    ) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._complex = np.promote_types(dtype, np.complex64)
        rows = mode_numbers(shape[0]) if rows is None else rows
        columns = 1 + int(np.max(np.flatnonzero(factors.any(axis=(0, 1))), initial=0))
        if factors.shape[1] > 1 and (used := factors.any(axis=(0, 2))).any():
            rows, factors = rows[used], factors[:, used]
        lines = _as_lines(factors[..., :columns] / math.sqrt(math.prod(shape)), self.dtype)
        self._chosen = planes.Selection(rows, columns, lines, np.array(mixing, dtype, order="C"))
        self._axes = [planes.axis(length, self.dtype) for length in shape]
        self._least_rows = max(rows.max() + 1, -rows.min())
        self._threads = useful_threads(threads, math.prod(shape))
        line = LINE_BYTES // self.dtype.itemsize
        ny, nx = (line * (math.ceil(length / line) + 1) for length in shape)
        self._middle = lines.shape[2] // line, (ny | 1) * line  # odd, lest all share a cache set
        self._scratch = self._threads, planes.SCRATCH_ROWS, max(ny, nx) * line

    def _run(self, kernel: Kernel, maps: Array, modes: Array, halves: tuple[int, int]) -> None:
        chosen, threads = self._chosen, self._threads
        if (
            (len(maps), len(modes)) != chosen.mixing.shape
            or maps.shape[1] < self.shape[0]
            or maps.shape[2] < self.shape[1]
            or modes.shape[1] < self._least_rows
            or modes.shape[2] < chosen.columns
        ):
            raise ValueError(f"Maps {maps.shape} and modes {modes.shape} do not fit the transform.")
        space = _workspace().arrays(self._middle, self._scratch, self.dtype)
        shared = maps, modes.view(self.dtype), chosen, *self._axes, *space
        if threads == 1:
            kernel(*shared, (0, len(maps), sum(halves), 0, 1))
            return
        for c in range(len(maps)):
            for half in halves:
                calls = [(*shared, (c, c + 1, half, thread, threads)) for thread in range(threads)]
                in_parallel(kernel.variant(*calls[0]), calls)

    def to_maps(self, modes: Array, out: Array | None = None) -> Array:
        """Return the maps. If they go to a contiguous array `out`, that may be larger."""
        if out is None:
            out = np.empty((len(self._chosen.mixing), *self.shape), self.dtype)
        self._run(
            planes.backward, out, _plain(modes, self._complex), (planes.ALONG_Y, planes.ALONG_X)
        )
        return out

    def add_to_modes(self, maps: Array, modes: Array) -> Array:
        """Add the transpose of `to_maps` to these contiguous `modes`, and return them."""
        self._run(planes.forward, _plain(maps, self.dtype), modes, (planes.ALONG_X, planes.ALONG_Y))
        return modes


def _plain(values: Array, dtype: np.dtype) -> Array:
    """As the kernels were compiled for."""
    if values.dtype == dtype and values.flags.carray:
        return values
    return np.array(values, dtype, order="C")
