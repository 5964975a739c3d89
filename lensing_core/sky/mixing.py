"""A small real matrix for each mode, applied to its components."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from lensing_core.compute.compiled import Kernel
from lensing_core.compute.fft.lines import on_three_lines
from lensing_core.compute.lanes import VECTOR_BYTES, Memory
from lensing_core.compute.threads import useful_threads
from lensing_core.sky.grid import Array

MODES_TOGETHER = 16384  # of each component: few enough for the cache, and many enough to stream


@on_three_lines
def _add_product(out: Memory, factors: Memory, modes: Memory) -> None:
    """One line of modes has half a line of real factors."""
    factor, w = factors.load(0), out.width
    for start in (0, w):
        twice = factor.picked(factor, [(start + i) // 2 for i in range(w)])
        out.store(out.load(start) + twice * modes.load(start), start)


@Kernel
def _mix(
    modes: Array,
    rest: Array,
    plus: Array,
    entries: Array,
    places: Array,
    out: Array,
    first: int,
    last: int,
) -> None:
    """Each row of `places` has i, j, and the number of their entry. Modes are pairs of reals."""
    w = VECTOR_BYTES // modes.itemsize
    for start in range(first, last, MODES_TOGETHER):
        stop = min(start + MODES_TOGETHER, last)
        whole = stop - (stop - start) % w
        for i in range(len(out)):
            block = out[i, 2 * start : 2 * stop]
            if len(plus):
                added = plus[i, 2 * start : 2 * stop]
                for at in range(block.size):
                    block[at] = added[at]
            else:
                for at in range(block.size):
                    block[at] = 0
            for e in range(len(places)):
                if places[e, 0] != i:
                    continue
                target, factors, j = out[i], entries[places[e, 2]], places[e, 1]
                source = modes[j] if j < len(modes) else rest[j]
                for at in range(start, whole, w):
                    _add_product(target, 2 * at, factors, at, source, 2 * at)
                for at in range(2 * whole, 2 * stop):
                    target[at] += factors[at // 2] * source[at]


class Mixer:
    """A real `matrix` `[i, j, y, x]` for the components of each mode, kept in a `dtype`.

    Of one that `is_symmetric`, only half is read. It works on so many `threads`.
    """

    def __init__(
        self, matrix: Array, dtype: Any, threads: int = 1, is_symmetric: bool = False
    ) -> None:
        self._shape, self._threads = matrix.shape, useful_threads(threads, 2 * matrix[0, 0].size)
        used = matrix.any(axis=(2, 3))
        kept = np.triu(used) if is_symmetric else used
        numbers = np.cumsum(kept).reshape(kept.shape) - 1
        numbers = np.where(kept, numbers, numbers.T) if is_symmetric else numbers
        self._places = np.ascontiguousarray(np.column_stack([*np.nonzero(used), numbers[used]]))
        self._entries = np.ascontiguousarray(matrix[kept], dtype).reshape(-1, matrix[0, 0].size)

    @cached_property
    def transposed(self) -> "Mixer":
        """That of the transposed matrix. The two share their memory."""
        other = copy(self)
        other._shape = self._shape[1], self._shape[0], *self._shape[2:]
        other._places = np.ascontiguousarray(self._places[:, [1, 0, 2]])
        return other

    def __call__(self, modes: Array, plus: Array | None = None, rest: Array | None = None) -> Array:
        """Return its product with the `modes` `[j, y, x]`, `plus` any others.

        Components beyond the last of the `modes` are taken from the `rest`.
        """
        out = np.empty((self._shape[0], *self._shape[2:]), modes.dtype)
        rest = modes if rest is None else rest
        fits = modes.shape[1:] == rest.shape[1:] == out.shape[1:] and len(rest) >= self._shape[1]
        if not fits or (plus is not None and plus.shape != out.shape):
            raise ValueError(f"Modes {modes.shape} do not fit a matrix {self._shape}.")
        count = self._entries.shape[1]
        *given, target = (
            np.ascontiguousarray(array, out.dtype).reshape(-1, count).view(out.real.dtype)
            for array in (modes, rest, out[:0] if plus is None else plus, out)
        )
        entries = self._entries.astype(target.dtype, copy=False)
        _mix.by_rows(self._threads, count, *given, entries, self._places, target)
        return out


def mix(matrix: Array, modes: Array, threads: int = 1) -> Array:
    """Apply a real `matrix` `[i, j, y, x]` to `modes` `[j, y, x]`, once, on so many `threads`."""
    return Mixer(matrix, modes.real.dtype, threads)(modes)
