"""Maps as LenseFlow stores them, and their derivatives.

A map is cut into strips of columns, one cache line wide, each of which is contiguous:
`[strip, y × width]`, padded with zeros to whole square tiles. ∂y stays within a strip. For ∂x, one
row of tiles is transposed into a strip of its own. A derivative is a real operator, so two real
columns go through one complex transform. Lengths are in pixels.
"""

from typing import Any, NamedTuple

import numpy as np
import pyfftw
from numba import types
from numba.extending import intrinsic

from lensing_core.compute.compiled import Kernel
from lensing_core.compute.fft import butterflies
from lensing_core.compute.fft.lines import copy_line, transpose_tile
from lensing_core.compute.fft.plans import call, strip_plans
from lensing_core.compute.helpers import helper
from lensing_core.compute.lanes import LINE_BYTES, VECTOR_BYTES, Memory
from lensing_core.sky.grid import Array, wavenumbers

TILES_AHEAD = 3  # the tiles of a row lie pages apart, where the processor does not look ahead


class Axis(NamedTuple):
    """What a derivative along one axis needs. `k` includes the transform's 1/n."""

    k: Array
    twiddles: Array
    plans: Array  # empty where `butterflies` serve


def axis(length: int, dtype: np.dtype) -> Axis:
    k = (wavenumbers(length) / length).astype(dtype)
    if not butterflies.can_differentiate(length):
        return Axis(k, k[:0], strip_plans(length, LINE_BYTES // dtype.itemsize, dtype))
    twiddles = butterflies.twiddles(length).astype(dtype)
    return Axis(k[butterflies.mode_order(length)], twiddles, np.zeros(0, np.intp))


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return pyfftw.zeros_aligned(shape, dtype, n=LINE_BYTES)


@Kernel
def exchange(strips: Array, maps: Array, to_strips: bool, first: int, last: int) -> None:
    """Copy these rows of maps `[component, y, x]` into strips, or back."""
    width = LINE_BYTES // strips.itemsize
    whole, rest = divmod(maps.shape[2], width)
    for c in range(maps.shape[0]):
        for y in range(first, last):
            row = maps[c, y]
            for s in range(whole):
                if to_strips:
                    copy_line(row, s * width, strips[c, s], y * width)
                else:
                    copy_line(strips[c, s], y * width, row, s * width)
            for x in range(rest):
                if to_strips:
                    strips[c, whole, y * width + x] = row[whole * width + x]
                else:
                    row[whole * width + x] = strips[c, whole, y * width + x]


@helper
def along(source: Array, target: Array, axis: Axis, modes: Array) -> None:
    """target = the derivative of one strip, along its length. `modes` is scratch space."""
    k, plans = axis.k, axis.plans
    if not plans.size:
        butterflies.differentiate(source, target, k, axis.twiddles)
        return
    call(plans[0], plans[1], source.ctypes.data, modes.ctypes.data)
    for r in range(VECTOR_BYTES // modes.itemsize):
        row = modes[2 * r * k.size :]
        for i in range(k.size):
            real, imaginary = row[2 * i], row[2 * i + 1]
            row[2 * i] = -k[i] * imaginary
            row[2 * i + 1] = k[i] * real
    call(plans[0], plans[2], modes.ctypes.data, target.ctypes.data)


@intrinsic
def _prefetch_tile(context: Any, source: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        tile = Memory(context, builder, source, given[0], given[1])
        for line in range(2 * tile.width):
            tile.prefetch(2 * tile.width * line)

    return types.void(source, types.intp), generate


@helper
def across(source: Array, target: Array, row: int, axis: Axis, scratch: Array) -> None:
    """target = ∂x source, for one row of tiles of all components. It takes two rows of scratch."""
    line, strip, last = LINE_BYTES // source.itemsize, scratch[0], source.shape[1] - 1
    tile = line * line
    for c in range(source.shape[0]):
        for s in range(source.shape[1]):
            _prefetch_tile(source[c, min(s + TILES_AHEAD, last)], row * tile)
            transpose_tile(source[c, s], row * tile, line, strip, s * tile, line)
        along(strip, strip, axis, scratch[1])
        for s in range(source.shape[1]):
            _prefetch_tile(target[c, min(s + TILES_AHEAD, last)], row * tile)
            transpose_tile(strip, s * tile, line, target[c, s], row * tile, line)


@Kernel
def differentiate(
    source: Array, target: Array, by_x: bool, x: Axis, y: Axis, scratch: Array
) -> None:
    """target = ∂x source, or ∂y source."""
    if by_x:
        for row in range(-(-y.k.size * source.itemsize // LINE_BYTES)):
            across(source, target, row, x, scratch)
        return
    for c in range(source.shape[0]):
        for s in range(source.shape[1]):
            along(source[c, s], target[c, s], y, scratch[1])
