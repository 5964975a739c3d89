"""The kernel of a 2-D transform between real maps and some of their modes.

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
from lensing_core.compute.fft.lines import copy_line, give, take, tangle, transpose_tile, untangle
from lensing_core.compute.fft.plans import call, strip_plans
from lensing_core.compute.helpers import helper
from lensing_core.compute.lanes import LINE_BYTES, VECTOR_BYTES

COLUMNS_UP, ROWS, FILTER, ROWS_AGAIN, COLUMNS_DOWN = STAGES = 1, 2, 4, 8, 16
# The ways, as sums of their stages.
TO_MAPS, TO_MODES = COLUMNS_UP + ROWS, ROWS + COLUMNS_DOWN
WEIGHTED, FILTERED = TO_MAPS | TO_MODES, sum(STAGES)
STRIPS_TOGETHER = 10  # so that a row of modes is not visited for just one line
SCRATCH_ROWS = 4  # of each thread: a strip, a tile, and two for FFTW


class Axis(NamedTuple):
    """`places` has the line at which a transform leaves each mode. `plans` may be empty."""

    places: Array
    twiddles: Array
    plans: Array


class Selection(NamedTuple):
    """Map c has the modes `factors[c]` × Σ_k `scales[c, k]` × modes[`sources[c, k]`].

    Only the first `columns` count. Row i of the factors is that of the mode number `rows[i]`, which
    may be negative. They are lines, `[map, row, strip × line]`. One map or row stands for all.
    """

    rows: Array
    columns: int
    factors: Array
    sources: Array
    scales: Array


class Job(NamedTuple):
    """What one call does. It takes these `stages` of a `way`."""

    way: int
    stages: int
    first_map: int
    last_map: int
    thread: int
    threads: int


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
def _turn(strip: Array, along: Axis, scratch: Array, is_up: bool) -> None:
    """Transform a strip in place: up from its modes, or down to them."""
    if along.plans.size:
        _by_fftw(strip, along, scratch, is_up)
    elif is_up:
        butterflies.up(strip, along.places.size, along.twiddles)
    else:
        butterflies.down(strip, along.places.size, along.twiddles)


@helper
def _multiply(strip: Array, factors: Array) -> None:
    for i in range(factors.size):
        strip[i] *= factors[i]


@helper
def _clear(values: Array, count: int) -> None:
    for i in range(count):
        values[i] = 0


@helper
def _copy(source: Array, target: Array, count: int) -> None:
    if count == LINE_BYTES // source.itemsize:
        copy_line(source, 0, target, 0)
    else:
        for i in range(count):
            target[i] = source[i]


@helper
def _from_map(values: Array, top: int, count: int, nx: int, scratch: Array) -> None:
    """Transpose `count` rows of a map, from `top` on, into the strip."""
    line, strip, tile = LINE_BYTES // values.itemsize, scratch[0], scratch[1]
    stride = values.shape[1]
    if count < line or nx % line:
        _clear(tile, line * line)
    for left in range(0, nx, line):
        if count == line and left + line <= nx:
            transpose_tile(values, top * stride + left, stride, strip, left * line, line)
            continue
        for row in range(count):
            _copy(values[top + row, left:], tile[row * line :], min(line, nx - left))
        transpose_tile(tile, 0, line, strip, left * line, line)


@helper
def _to_map(values: Array, top: int, count: int, nx: int, scratch: Array) -> None:
    """The reverse of `_from_map`."""
    line, strip, tile = LINE_BYTES // values.itemsize, scratch[0], scratch[1]
    stride = values.shape[1]
    for left in range(0, nx, line):
        if count == line and left + line <= nx:
            transpose_tile(strip, left * line, line, values, top * stride + left, stride)
            continue
        transpose_tile(strip, left * line, line, tile, 0, line)
        for row in range(count):
            _copy(tile[row * line :], values[top + row, left:], min(line, nx - left))


@helper
def _rows_down(middle: Array, top: int, columns: int, x: Axis, scratch: Array) -> None:
    """Transform the strip, and put its first `columns` into the rows of `middle` from `top` on."""
    line, strip, tile = LINE_BYTES // middle.itemsize, scratch[0], scratch[1]
    _turn(strip, x, scratch, False)
    for first in range(0, columns, line // 2):
        if first + line // 2 > columns:
            _clear(tile, line * line)
        for k in range(first, min(first + line // 2, columns)):
            here, opposite = x.places[k] * line, x.places[-k] * line
            untangle(strip, here, strip, opposite, tile, (k - first) * line)
        transpose_tile(tile, 0, line, middle[2 * first // line], top * line, line)


@helper
def _rows_up(middle: Array, top: int, columns: int, x: Axis, scratch: Array) -> None:
    """The reverse of `_rows_down`."""
    line, nx, strip, tile = LINE_BYTES // middle.itemsize, x.places.size, scratch[0], scratch[1]
    if columns <= nx // 2:
        _clear(strip, nx * line)
    for first in range(0, columns, line // 2):
        transpose_tile(middle[2 * first // line], top * line, line, tile, 0, line)
        for k in range(first, min(first + line // 2, columns)):
            if k == 0 or 2 * k == nx:  # such a mode of a real row is real
                _clear(tile[(k - first + line // 2) * line :], line)
            here, opposite = x.places[k] * line, x.places[-k] * line
            tangle(strip, here, strip, opposite, tile, (k - first) * line)
    _turn(strip, x, scratch, True)


@helper
def _exchange(
    modes: Array,
    c: int,
    chosen: Selection,
    middle: Array,
    first: int,
    last: int,
    y: Axis,
    is_taking: bool,
) -> None:
    """Add the modes of map `c` to the strips of `middle` from the `first` on, or the reverse."""
    line, factors = LINE_BYTES // modes.itemsize, chosen.factors[min(c, len(chosen.factors) - 1)]
    whole = min(last, modes.shape[2] // line)  # past the last column, the factors are zero
    sources, scales, w = chosen.sources[c], chosen.scales[c], line // 2
    for i in range(chosen.rows.size):
        row = chosen.rows[i] + (modes.shape[1] if chosen.rows[i] < 0 else 0)
        at, factor = y.places[chosen.rows[i]] * line, factors[min(i, len(factors) - 1)]
        for s in range(first, whole):
            start = row * modes.shape[2] + s * line
            if is_taking:
                take(middle[s], at, factor, s * line, modes, start, sources, scales)
            else:
                give(middle[s], at, factor, s * line, modes, start, sources, scales)
        for k in range(chosen.columns - whole * w if whole < last else 0):  # a part of a line
            for j in range(sources.size):
                strip, numbers, left = middle[whole], modes[sources[j], row], whole * line
                real, imaginary = scales[j] * factor[left + k], scales[j] * factor[left + w + k]
                if is_taking:
                    a, b = numbers[left + 2 * k], numbers[left + 2 * k + 1]
                    strip[at + k] += a * real - b * imaginary
                    strip[at + w + k] += a * imaginary + b * real
                else:
                    a, b = strip[at + k], strip[at + w + k]
                    numbers[left + 2 * k] += a * real + b * imaginary
                    numbers[left + 2 * k + 1] += b * real - a * imaginary


@helper
def _along_y(
    modes: Array,
    c: int,
    chosen: Selection,
    middle: Array,
    y: Axis,
    scratch: Array,
    job: Job,
    is_up: bool,
) -> None:
    """From the modes up to this thread's strips of `middle`, or down from those."""
    strips = chosen.factors.shape[2] * modes.itemsize // LINE_BYTES
    together = min(STRIPS_TOGETHER, (strips + job.threads - 1) // job.threads)
    for first in range(job.thread * together, strips, job.threads * together):
        last = min(first + together, strips)
        for s in range(first, last):
            if is_up:
                _clear(middle[s], middle.shape[1])
            else:
                _turn(middle[s], y, scratch, False)
        _exchange(modes, c, chosen, middle, first, last, y, is_up)
        for s in range(first, last if is_up else first):
            _turn(middle[s], y, scratch, True)


@helper
def _along_x(
    maps: Array,
    c: int,
    columns: tuple[int, int],
    middle: Array,
    ny: int,
    x: Axis,
    scratch: Array,
    job: Job,
) -> None:
    """Take this thread's rows up from so many `columns` of `middle`, and down to so many."""
    line, nx = LINE_BYTES // maps.itemsize, x.places.size
    for top in range(job.thread * line, ny, job.threads * line):
        if job.way == TO_MODES:
            _from_map(maps[c], top, min(line, ny - top), nx, scratch)
        else:
            _rows_up(middle, top, columns[0], x, scratch)
        if job.way == TO_MAPS:
            _to_map(maps[c], top, min(line, ny - top), nx, scratch)
            continue
        if job.way != TO_MODES:
            _multiply(scratch[0], maps[min(c, len(maps) - 1), top // line])
        _rows_down(middle, top, columns[1], x, scratch)


@Kernel
def transform(
    maps: Array,
    strip_filter: Array,
    source: Array,
    taken: Selection,
    target: Array,
    given: Selection,
    y: Axis,
    x: Axis,
    middle: Array,
    all_scratch: Array,
    job: Job,
) -> None:
    """Go up from the `source` to the `maps`, or down from those to the `target`, or both.

    Modes are pairs of reals, and the target is added to. The maps may be larger than the axes.
    On the way both up and down, they are weights, `[map, group of rows, x × line]`. The way
    `FILTERED` passes those twice, and in between the `strip_filter`, `[map, strip, y × line]`.
    """
    scratch, ny, between = all_scratch[job.thread], y.places.size, given.columns
    if job.way == FILTERED:
        per_strip = LINE_BYTES // maps.itemsize // 2
        between = min(strip_filter.shape[1] * per_strip, x.places.size // 2 + 1)
    for c in range(job.first_map, job.last_map):
        if job.stages & COLUMNS_UP:
            _along_y(source, c, taken, middle, y, scratch, job, True)
        if job.stages & ROWS:
            _along_x(maps, c, (taken.columns, between), middle, ny, x, scratch, job)
        if job.stages & FILTER:
            for s in range(job.thread, strip_filter.shape[1], job.threads):
                _turn(middle[s], y, scratch, False)
                _multiply(middle[s], strip_filter[min(c, len(strip_filter) - 1), s])
                _turn(middle[s], y, scratch, True)
        if job.stages & ROWS_AGAIN:
            _along_x(maps, c, (between, given.columns), middle, ny, x, scratch, job)
        if job.stages & COLUMNS_DOWN:
            _along_y(target, c, given, middle, y, scratch, job, False)
