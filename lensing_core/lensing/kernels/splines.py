"""Quintic B-splines on a periodic grid twice as fine as the map, read at deflected pixels.

The fine grid has `ORDER` more rows and `LANES` more columns, which repeat its first ones. `shift`
holds the deflection (x, y) in pixels.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from lensing_core.compute.compiled import Kernel
from lensing_core.compute.lanes import Lanes, Memory
from lensing_core.sky.grid import Array

ORDER, LANES = 6, 8
_REACH = ORDER // 2 - 1  # nodes before the one at or below a point


def transfer(length: int) -> Array:
    """The factor by which the spline damps each mode of the map, along one axis."""
    return np.sinc(np.fft.fftfreq(length) / 2) ** ORDER


def _polynomials() -> Array:
    """`[power, node]`: the weights of the nodes around a point, in its fractional position."""
    table = np.zeros((ORDER, LANES))
    for node in range(ORDER):
        for j in range(ORDER - node):
            term = np.polynomial.polynomial.polypow([ORDER - 1 - node - j, 1], ORDER - 1)
            table[:, node] += (-1) ** j * math.comb(ORDER, j) * term
    return table / math.factorial(ORDER - 1)


def _weights(builder: Any, fraction: Any, slope: bool = False) -> Lanes:
    table = np.polynomial.polynomial.polyder(_polynomials()) if slope else _polynomials()
    t = Lanes.filled(builder, fraction, LANES)
    out = t.constant(table[-1])
    for row in table[-2::-1]:
        out = out * t + t.constant(row)
    return out


def _reader(slope_x: bool, slope_y: bool) -> Any:
    def typed(context: Any, fine: Any, at: Any, stride: Any, x: Any, y: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            nodes = Memory(context, builder, fine, *given[:3])
            wx, wy = _weights(builder, given[3], slope_x), _weights(builder, given[4], slope_y)
            rows = [nodes.load(0, j, LANES) * wy.picked(wy, [j] * LANES) for j in range(ORDER)]
            return (sum(rows[1:], rows[0]) * wx).total()

        return fine.dtype(fine, types.intp, types.intp, fine.dtype, fine.dtype), generate

    return intrinsic(typed)


_value, _slope_x, _slope_y = _reader(False, False), _reader(True, False), _reader(False, True)


@intrinsic
def _add(context: Any, fine: Any, at: Any, stride: Any, x: Any, y: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        nodes, wy = Memory(context, builder, fine, *given[:3]), _weights(builder, given[4])
        row = _weights(builder, given[3]) * Lanes.filled(builder, given[5], LANES)
        for j in range(ORDER):
            nodes.store(nodes.load(0, j, LANES) + row * wy.picked(wy, [j] * LANES), 0, j)

    return types.void(fine, types.intp, types.intp, *[fine.dtype] * 3), generate


@Kernel
def locate(shift: Array, stride: int, places: Array, fractions: Array) -> None:
    """For each pixel, the flat index of its first node, and its fractional position (x, y)."""
    ny, nx = places.shape
    for y in range(ny):
        for x in range(nx):
            dx, dy = 2 * shift[0, y, x], 2 * shift[1, y, x]
            left, low = math.floor(dx), math.floor(dy)
            fractions[0, y, x], fractions[1, y, x] = dx - left, dy - low
            row, column = 2 * y + low - _REACH, 2 * x + left - _REACH
            if not (0 <= row < 2 * ny and 0 <= column < 2 * nx):
                row, column = row % (2 * ny), column % (2 * nx)
            places[y, x] = row * stride + column


@Kernel
def read(fine: Array, places: Array, fractions: Array, out: Array) -> None:
    for y in range(len(places)):
        at, fx, fy, row = places[y], fractions[0, y], fractions[1, y], out[y]
        for x in range(row.size):
            row[x] = _value(fine, at[x], fine.shape[1], fx[x], fy[x])


@Kernel
def read_slopes(fine: Array, places: Array, fractions: Array, out: Array) -> None:
    """`out` receives the derivatives of `read` with respect to the shift (x, y)."""
    for y in range(len(places)):
        at, fx, fy = places[y], fractions[0, y], fractions[1, y]
        for x in range(at.size):
            out[0, y, x] = 2 * _slope_x(fine, at[x], fine.shape[1], fx[x], fy[x])
            out[1, y, x] = 2 * _slope_y(fine, at[x], fine.shape[1], fx[x], fy[x])


@Kernel
def spread(fine: Array, places: Array, fractions: Array, values: Array) -> None:
    """Add the transpose of `read`. Pixels in turn lie apart, lest each wait for the last's sums."""
    for y in range(len(places)):
        at, fx, fy, row = places[y], fractions[0, y], fractions[1, y], values[y]
        for start in range(5):
            for x in range(start, row.size, 5):
                _add(fine, at[x], fine.shape[1], fx[x], fy[x], row[x])


@Kernel
def repeat_edges(fine: Array, ny: int, nx: int) -> None:
    for y in range(2 * ny):
        for x in range(LANES):
            fine[y, 2 * nx + x] = fine[y, x]
    for y in range(ORDER):
        for x in range(fine.shape[1]):
            fine[2 * ny + y, x] = fine[y, x]


@Kernel
def fold_edges(fine: Array, ny: int, nx: int) -> None:
    """The transpose of `repeat_edges`."""
    for y in range(ORDER - 1, -1, -1):
        for x in range(fine.shape[1]):
            fine[y, x] += fine[2 * ny + y, x]
    for y in range(2 * ny):
        for x in range(LANES - 1, -1, -1):
            fine[y, x] += fine[y, 2 * nx + x]


@Kernel
def spread_linearly(values: Array, shift: Array, out: Array) -> None:
    """Move each of the `values` by its shift, and add it to the four nearest pixels of `out`."""
    ny, nx = values.shape
    for y in range(ny):
        for x in range(nx):
            dx, dy = math.floor(shift[0, y, x]), math.floor(shift[1, y, x])
            to_right, upwards = shift[0, y, x] - dx, shift[1, y, x] - dy
            left, low = (x + dx) % nx, (y + dy) % ny
            right, high = left + 1 if left + 1 < nx else 0, low + 1 if low + 1 < ny else 0
            out[low, left] += values[y, x] * (1 - upwards) * (1 - to_right)
            out[low, right] += values[y, x] * (1 - upwards) * to_right
            out[high, left] += values[y, x] * upwards * (1 - to_right)
            out[high, right] += values[y, x] * upwards * to_right
