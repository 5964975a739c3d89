"""The kernels of a 2-D transform between real maps and some of their modes.

Along x, a tile's worth of rows is transposed into a strip, where two real rows make one complex
column. Along y, the columns lie in strips already: those of `middle`, `[strip, y × line]`. Columns
that hold no mode are skipped.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lensing_core.compute.arrays import Array
from lensing_core.compute.compiled import Kernel
from lensing_core.compute.fft import butterflies
from lensing_core.compute.fft.lines import give, take, tangle, transpose_tile, untangle
from lensing_core.compute.fft.plans import call, strip_plans
from lensing_core.compute.helpers import helper
from lensing_core.compute.lanes import LINE_BYTES, VECTOR_BYTES

ALONG_X, ALONG_Y = 1, 2  # the halves of a transform, as bits
STRIPS_TOGETHER = 4  # so that a row of modes is not visited for just one line
SCRATCH_ROWS = 4  # of each thread: a strip, a tile, and two for FFTW


class Axis(NamedTuple):
    """`places` has the line at which a transform leaves each mode. `plans` may be empty."""

    places: Array
    twiddles: Array
    plans: Array


class Selection(NamedTuple):
    """Map c has the modes `factors[c]` × Σ_j `mixing[c, j]` × modes[j], in the first `columns`.

    Row i of the factors is that of the mode number `rows[i]`, which may be negative. They are
    lines, `[map, row, strip × line]`. One map, or one row, stands for all.
    """

    rows: Array
    columns: int
    factors: Array
    mixing: Array


@lru_cache(64)
def axis(length: int, dtype: np.dtype) -> Axis:
    if not butterflies.suits(length):
        plans = strip_plans(length, LINE_BYTES // dtype.itemsize, dtype)
        return Axis(np.arange(length), np.zeros(0, dtype), plans)
    places = np.argsort(butterflies.mode_order(length))
    return Axis(places, butterflies.twiddles(length).astype(dtype), np.zeros(0, np.intp))


@helper
def _by_fftw(strip: Array, along: Axis, scratch: Array, is_backward: bool) -> None:
    """Swapping the real and imaginary parts turns its forward plan into a backward one."""
    w, length = VECTOR_BYTES // strip.itemsize, along.places.size
    real, imaginary = (w, 0) if is_backward else (0, w)
    values, modes = scratch[2], scratch[3]
    for at in range(0, 2 * w * length, 2 * w):
        for i in range(w):
            values[at + 2 * i] = strip[at + real + i]
            values[at + 2 * i + 1] = strip[at + imaginary + i]
    call(along.plans[0], along.plans[1], values.ctypes.data, modes.ctypes.data)
    for k in range(length):
        for i in range(w):
            strip[2 * w * k + real + i] = modes[2 * (i * length + k)]
            strip[2 * w * k + imaginary + i] = modes[2 * (i * length + k) + 1]


@helper
def _down(strip: Array, along: Axis, scratch: Array) -> None:
    if along.plans.size:
        _by_fftw(strip, along, scratch, False)
    else:
        butterflies.down(strip, along.places.size, along.twiddles)


@helper
def _up(strip: Array, along: Axis, scratch: Array) -> None:
    if along.plans.size:
        _by_fftw(strip, along, scratch, True)
    else:
        butterflies.up(strip, along.places.size, along.twiddles)


@helper
def _clear(values: Array, count: int) -> None:
    for i in range(count):
        values[i] = 0


@helper
def _rows_down(
    values: Array, top: int, middle: Array, columns: int, y: Axis, x: Axis, scratch: Array
) -> None:
    """Transform the rows of a map from `top` on, as many as a line holds, into `middle`."""
    line, nx, strip, tile = LINE_BYTES // values.itemsize, x.places.size, scratch[0], scratch[1]
    w, stride, count = line // 2, values.shape[1], min(line, y.places.size - top)
    whole = nx - nx % line if count == line else 0
    for left in range(0, whole, line):
        transpose_tile(values, top * stride + left, stride, strip, left * line, line)
    if count < line:
        _clear(strip, nx * line)
    for row in range(count):
        for left in range(whole, nx):
            strip[left * line + row] = values[top + row, left]
    _down(strip, x, scratch)
    for s in range(middle.shape[0]):
        if (s + 1) * w > columns:
            _clear(tile, line * line)
        for k in range(s * w, min((s + 1) * w, columns)):
            here, opposite = x.places[k] * line, x.places[-k] * line
            untangle(strip, here, strip, opposite, tile, (k - s * w) * line)
        transpose_tile(tile, 0, line, middle[s], top * line, line)


@helper
def _rows_up(
    values: Array, top: int, middle: Array, columns: int, y: Axis, x: Axis, scratch: Array
) -> None:
    """The reverse of `_rows_down`."""
    line, nx, strip, tile = LINE_BYTES // values.itemsize, x.places.size, scratch[0], scratch[1]
    w, stride, count = line // 2, values.shape[1], min(line, y.places.size - top)
    if columns <= nx // 2:
        _clear(strip, nx * line)
    for s in range(middle.shape[0]):
        transpose_tile(middle[s], top * line, line, tile, 0, line)
        for k in range(s * w, min((s + 1) * w, columns)):
            if k == 0 or 2 * k == nx:  # such a mode of a real row is real
                _clear(tile[(k - s * w + w) * line :], line)
            here, opposite = x.places[k] * line, x.places[-k] * line
            tangle(strip, here, strip, opposite, tile, (k - s * w) * line)
    _up(strip, x, scratch)
    whole = nx - nx % line if count == line else 0
    for left in range(0, whole, line):
        transpose_tile(strip, left * line, line, values, top * stride + left, stride)
    for row in range(count):
        for left in range(whole, nx):
            values[top + row, left] = strip[left * line + row]


@helper
def _exchange(
    modes: Array, c: int, chosen: Selection, middle: Array, first: int, y: Axis, is_taking: bool
) -> None:
    """Add the modes of map `c` to the strips of `middle` from the `first` on, or the reverse."""
    line, factors = LINE_BYTES // modes.itemsize, chosen.factors[min(c, len(chosen.factors) - 1)]
    last = min(first + STRIPS_TOGETHER, len(middle))
    whole = min(last, 2 * chosen.columns // line)
    for j in range(len(modes)):
        scale = chosen.mixing[c, j]
        if scale == 0:
            continue
        for i in range(chosen.rows.size):
            row, factor = modes[j, chosen.rows[i]], factors[min(i, len(factors) - 1)]
            at = y.places[chosen.rows[i]] * line
            for s in range(first, whole):
                if is_taking:
                    take(middle[s], at, row, s * line, factor, s * line, scale)
                else:
                    give(middle[s], at, row, s * line, factor, s * line, scale)
            for k in range(chosen.columns - whole * line // 2 if whole < last else 0):
                strip, left, w = middle[whole], whole * line, line // 2
                real, imaginary = scale * factor[left + k], scale * factor[left + w + k]
                if is_taking:
                    a, b = row[left + 2 * k], row[left + 2 * k + 1]
                    strip[at + k] += a * real - b * imaginary
                    strip[at + w + k] += a * imaginary + b * real
                else:
                    a, b = strip[at + k], strip[at + w + k]
                    row[left + 2 * k] += a * real + b * imaginary
                    row[left + 2 * k + 1] += b * real - a * imaginary


@Kernel
def forward(
    maps: Array,
    modes: Array,
    chosen: Selection,
    y: Axis,
    x: Axis,
    middle: Array,
    scratch: Array,
    job: tuple[int, int, int, int, int],
) -> None:
    """Add to the `modes`, which are pairs of reals. This is the transpose of `backward`.

    The `job` is a range of maps, the halves to do, the number of this thread, and that of threads.
    """
    first_map, last_map, halves, thread, threads = job
    line = LINE_BYTES // maps.itemsize
    for c in range(first_map, last_map):
        if halves & ALONG_X:
            for top in range(thread * line, y.places.size, threads * line):
                _rows_down(maps[c], top, middle, chosen.columns, y, x, scratch[thread])
        if halves & ALONG_Y:
            for first in range(thread * STRIPS_TOGETHER, len(middle), threads * STRIPS_TOGETHER):
                for s in range(first, min(first + STRIPS_TOGETHER, len(middle))):
                    _down(middle[s], y, scratch[thread])
                _exchange(modes, c, chosen, middle, first, y, False)


@Kernel
def backward(
    maps: Array,
    modes: Array,
    chosen: Selection,
    y: Axis,
    x: Axis,
    middle: Array,
    scratch: Array,
    job: tuple[int, int, int, int, int],
) -> None:
    """Fill the `maps`, which may have more rows and columns than the axes. See `forward`."""
    first_map, last_map, halves, thread, threads = job
    line = LINE_BYTES // maps.itemsize
    for c in range(first_map, last_map):
        if halves & ALONG_Y:
            for first in range(thread * STRIPS_TOGETHER, len(middle), threads * STRIPS_TOGETHER):
                for s in range(first, min(first + STRIPS_TOGETHER, len(middle))):
                    _clear(middle[s], middle.shape[1])
                _exchange(modes, c, chosen, middle, first, y, True)
                for s in range(first, min(first + STRIPS_TOGETHER, len(middle))):
                    _up(middle[s], y, scratch[thread])
        if halves & ALONG_X:
            for top in range(thread * line, y.places.size, threads * line):
                _rows_up(maps[c], top, middle, chosen.columns, y, x, scratch[thread])
