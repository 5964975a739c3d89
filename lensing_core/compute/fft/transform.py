"""Unitary real transforms in two dimensions, which also crop, pad, filter and mix the modes."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyfftw

from lensing_core.compute.arrays import Array
from lensing_core.compute.fft import planes
from lensing_core.compute.lanes import LINE_BYTES
from lensing_core.compute.threads import in_parallel, per_thread, useful_threads

Sizes = tuple[tuple[int, ...], tuple[int, ...], np.dtype]  # of `middle`, and of the scratch space


def mode_numbers(length: int) -> Array:
    """Return 0, 1, 2, …, −2, −1: the number of the mode in each row, for this `length`."""
    return (np.arange(length) + length // 2) % length - length // 2


def without_repeats(tables: Array) -> Array:
    """Return the first of the `tables` alone if all are the same, as Q's and U's often are."""
    return tables[:1] if np.all(tables == tables[:1]) else tables


class _Workspace:
    """All transforms of one thread work in the same memory, which so stays in the cache."""

    def __init__(self) -> None:
        self._bytes = np.zeros(0, np.uint8)
        self._views: dict[Any, tuple[Array, Array]] = {}

    def arrays(self, sizes: Sizes) -> tuple[Array, Array]:
        """Return two arrays of these shapes, which overlap those of all other calls."""
        if not (views := self._views.get(sizes)):
            middle, scratch, dtype = sizes
            split, count = math.prod(middle), math.prod(middle) + math.prod(scratch)
            if self._bytes.size < count * dtype.itemsize:
                self._bytes = pyfftw.zeros_aligned(count * dtype.itemsize, np.uint8, n=LINE_BYTES)
                self._views.clear()
            both = self._bytes[: count * dtype.itemsize].view(dtype)
            views = self._views[sizes] = both[:split].reshape(middle), both[split:].reshape(scratch)
        return views


_workspace = per_thread(keep=1)(_Workspace)


def _used_columns(factors: Array) -> int:
    return 1 + int(np.max(np.flatnonzero(factors.any(axis=(0, 1))), initial=0))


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
        *,
        factors: Array,
        mixing: Array,
        rows: Array | None = None,
        threads: int = 1,
    ) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._complex = np.promote_types(dtype, np.complex64)
        rows = mode_numbers(shape[0]) if rows is None else rows
        factors = without_repeats(factors)
        columns = _used_columns(factors)
        if factors.shape[1] > 1 and (used := factors.any(axis=(0, 2))).any():
            rows, factors = rows[used], factors[:, used]
        lines = _as_lines(factors[..., :columns] / math.sqrt(math.prod(shape)), self.dtype)
        terms = np.count_nonzero(mixing, axis=1).max(initial=0)
        sources = np.argsort(mixing == 0, axis=1, kind="stable")[:, :terms].copy()
        scales = np.take_along_axis(mixing, sources, axis=1).astype(dtype)
        self._chosen = planes.Selection(rows, columns, lines, sources, scales)
        self._axes = [planes.axis(length, self.dtype) for length in shape]
        least_rows = int(max(rows.max() + 1, -rows.min()))
        self._form = _Form(shape, self.dtype, np.shape(mixing), least_rows, columns)
        self._threads = useful_threads(threads, math.prod(shape))
        self._no_filter = np.zeros((0, 0, 0), dtype)
        self._ways: dict[Any, _Way] = {}

    def to_maps(self, modes: Array, out: Array | None = None) -> Array:
        """Return the maps. If they go to a contiguous array `out`, that may be larger."""
        if out is None:
            out = np.empty((len(self._chosen.sources), *self.shape), self.dtype)
        modes = _plain(modes, self._complex)
        self._run(planes.TO_MAPS, _Arrays(source=modes, maps=out, target=modes), back=self)
        return out

    def add_to_modes(self, maps: Array, modes: Array) -> Array:
        """Add the transpose of `to_maps` to these contiguous `modes`, and return them."""
        arrays = _Arrays(source=modes, maps=_plain(maps, self.dtype), target=modes)
        self._run(planes.TO_MODES, arrays, back=self)
        return modes

    def as_weights(self, maps: Array) -> Array:
        """Return `[map, y, x]` in the order that `add_weighted` needs. One map stands for all."""
        line = LINE_BYTES // self.dtype.itemsize
        padded = np.pad(maps, ((0, 0), (0, -self.shape[0] % line), (0, 0)))
        groups = padded.reshape(len(maps), -1, line, self.shape[1]).swapaxes(2, 3)
        return _plain(groups.reshape(*groups.shape[:2], -1), self.dtype)

    def as_maps(self, weights: Array) -> Array:
        """The inverse of `as_weights`."""
        groups = weights.reshape(*weights.shape[:2], self.shape[1], -1).swapaxes(2, 3)
        return groups.reshape(len(weights), -1, self.shape[1])[:, : self.shape[0]]

    def add_weighted(self, modes: Array, weights: Array, back: "Transform", out: Array) -> Array:
        """Return `back.add_to_modes(weights × to_maps(modes), out)`, without storing the maps."""
        weights, modes = _plain(weights, self.dtype), _plain(modes, self._complex)
        self._run(planes.WEIGHTED, _Arrays(source=modes, maps=weights, target=out), back=back)
        return out

    def as_filter(self, factors: Array) -> Array:
        """Return real factors `[map, y, x]` on the maps' own modes, as `add_filtered` needs."""
        columns = _used_columns(factors)
        by_place = factors[:, np.argsort(self._axes[0].places), :columns] / math.prod(self.shape)
        lines = _as_lines((1 + 1j) * by_place, self.dtype)
        strips = lines.reshape(*lines.shape[:2], -1, LINE_BYTES // self.dtype.itemsize)
        return _plain(strips.swapaxes(1, 2).reshape(len(lines), strips.shape[2], -1), self.dtype)

    def add_filtered(self, modes: Array, weights: Array, factors: Array, out: Array) -> Array:
        """Return `add_to_modes(weights × F(weights × to_maps(modes)), out)`, for a filter F."""
        weights, modes = _plain(weights, self.dtype), _plain(modes, self._complex)
        arrays = _Arrays(source=modes, maps=weights, target=out, filter=_plain(factors, self.dtype))
        self._run(planes.FILTERED, arrays, back=self)
        return out

    def _run(self, way: int, arrays: "_Arrays", back: "Transform") -> None:
        source, maps, target, factors = arrays
        factors = self._no_filter if factors is None else factors
        assert maps.dtype == self.dtype and maps.flags.carray
        assert target.dtype == self._complex and target.flags.carray
        key = way, maps.shape, factors.shape, source.shape, back._form, target.shape
        if not (known := self._ways.get(key)):
            known = self._ways[key] = self._checked_way(way, arrays._replace(filter=factors), back)
        sizes, steps = known
        modes = source.view(self.dtype), self._chosen, target.view(self.dtype), back._chosen
        shared = maps, factors, *modes, *self._axes, *_workspace().arrays(sizes)
        kernel = planes.transform.unchecked(*shared, steps[0][0])
        if self._threads == 1:
            kernel(*shared, steps[0][0])
            return
        for jobs in steps:
            in_parallel(kernel, [(*shared, job) for job in jobs])

    def _checked_way(self, way: int, arrays: "_Arrays", back: "Transform") -> "_Way":
        """The kernel itself would go out of bounds."""
        source, maps, target, factors = arrays
        line, count = LINE_BYTES // self.dtype.itemsize, len(self._chosen.sources)
        ny, nx = (line * math.ceil(length / line) for length in self.shape)
        if way in (planes.WEIGHTED, planes.FILTERED):
            fits = maps.shape[1:] == (ny // line, self.shape[1] * line) and len(maps) in (1, count)
        else:
            fits = len(maps) == count and all(np.greater_equal(maps.shape[1:], self.shape))
        if way == planes.FILTERED:
            fits &= factors.shape[2] == self.shape[0] * line and len(factors) in (1, count)
        for form, modes in ((self._form, source), (back._form, target)):
            fits &= form[:3] == (self.shape, self.dtype, (count, len(modes)))
            fits &= modes.shape[1] >= form.rows and modes.shape[2] >= form.columns
        if not fits:
            raise ValueError(
                f"Maps {maps.shape} and modes {source.shape} do not fit the transform."
            )
        strips = max(side._chosen.factors.shape[2] for side in (self, back)) // line
        strips = max(strips, factors.shape[1])
        middle = strips, (ny + 1) * line  # an odd length, lest all strips share a set of the cache
        scratch = self._threads, planes.SCRATCH_ROWS, max(ny, nx) * line
        return _Way((middle, scratch, self.dtype), _steps(way, count, self._threads))


class _Arrays(NamedTuple):
    """Of one call: the modes that it reads and adds to, its maps or weights, and any filter."""

    source: Array
    maps: Array
    target: Array
    filter: Any = None


class _Form(NamedTuple):
    """All of a transform that decides which arrays fit it."""

    shape: tuple[int, int]
    dtype: np.dtype
    mixing: tuple[int, ...]
    rows: int
    columns: int


class _Way(NamedTuple):
    """The `sizes` of a workspace, and the `steps`, each of which has a job for each thread."""

    sizes: Sizes
    steps: list[list[planes.Job]]


def _steps(way: int, count: int, threads: int) -> list[list[planes.Job]]:
    """Threads must wait for each other after each stage of each of the `count` maps."""
    if threads == 1:
        return [[planes.Job(way, way, 0, count, 0, 1)]]
    return [
        [planes.Job(way, stage, c, c + 1, thread, threads) for thread in range(threads)]
        for c in range(count)
        for stage in planes.STAGES
        if stage & way
    ]


def _plain(values: Array, dtype: np.dtype) -> Array:
    """As the kernels were compiled for."""
    if values.dtype == dtype and values.flags.carray:
        return values
    return np.array(values, dtype, order="C")
