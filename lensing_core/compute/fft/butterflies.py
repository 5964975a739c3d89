"""Fourier transforms along a strip whose length is 2^a 3^b 5^c, and its spectral derivative.

A strip is a row of *lines*, each of which holds the real parts of some columns and then their
imaginary parts. They fill vectors without shuffles. Passes of radix 5, 3 and 4 go *down* to short
pieces, and leave the modes out of order; the same passes lead back *up*. A derivative needs no
order, so each piece is transformed, multiplied by ik and transformed back in one go. FFTW has no
plan of this kind, and takes two or three times as long.
"""

import cmath
import math
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np
from numba import types
from numba.core.cgutils import for_range
from numba.extending import intrinsic

from lensing_core.compute.arrays import Array
from lensing_core.compute.helpers import helper
from lensing_core.compute.lanes import VECTOR_BYTES, Lanes, Memory

Complex = tuple[Lanes, Lanes]
_TWIDDLES = 4  # per butterfly, at most


@helper
def _radix(length: int) -> int:
    """That of the pass which splits this length; 0 for a piece."""
    return 5 if length % 5 == 0 else 3 if length % 3 == 0 else 4 if length > 16 else 0


def suits(length: int) -> bool:
    return 30**20 % length == 0


def can_differentiate(length: int) -> bool:
    """Return whether `differentiate` works on lines of this `length`."""
    return suits(length) and length > 16 and length % 4 == 0


def mode_order(length: int) -> Array:
    """Return which mode the passes leave at each position, for this `length`."""
    if not (radix := _radix(length)):
        return np.arange(length)
    return np.concatenate([r + radix * mode_order(length // radix) for r in range(radix)])


def twiddles(length: int) -> Array:
    """Return exp(−2πi r j / n) for r = 1, 2, …, as real pairs, for this `length`.

    A pass has its rows at n / radix + j.
    """
    table = np.zeros((length, _TWIDDLES), complex)
    while radix := _radix(length):
        gap = length // radix
        angles = np.outer(np.arange(gap), 1 + np.arange(_TWIDDLES)) * (2 * np.pi / length)
        table[gap : 2 * gap], length = np.exp(-1j * angles), gap
    return table.view(float).ravel()


def _times(z: Complex, real: Lanes | float, imaginary: Lanes | float) -> Complex:
    return z[0] * real - z[1] * imaginary, z[0] * imaginary + z[1] * real


def _turned(z: Complex, j: int, n: int) -> Complex:
    """z exp(−2πi j / n)."""
    if 4 * j % n:
        factor = cmath.exp(-2j * cmath.pi * j / n)
        return _times(z, factor.real, factor.imag)
    return _turned((z[1], -z[0]), j - n // 4, n) if j else z


def _odd_transform(values: list[Complex]) -> list[Complex]:
    """Opposite values share their cosine and sine, and so do opposite modes."""
    n, first = len(values), values[0]
    pairs = [(values[j], values[n - j]) for j in range(1, (n + 1) // 2)]
    sums = [[a[part] + b[part] for a, b in pairs] for part in (0, 1)]
    differences = [[a[part] - b[part] for a, b in pairs] for part in (0, 1)]
    out = [(sum(sums[0], first[0]), sum(sums[1], first[1]))] * n
    for m in range(1, (n + 1) // 2):
        angles = [2 * cmath.pi * m * (j + 1) / n for j in range(len(pairs))]
        even = [sum(map(mul, sums[part], map(math.cos, angles)), first[part]) for part in (0, 1)]
        odd = [reduce(add, map(mul, row, map(math.sin, angles))) for row in differences]
        out[m] = even[0] + odd[1], even[1] - odd[0]
        out[n - m] = even[0] - odd[1], even[1] + odd[0]
    return out


def _transform(values: list[Complex]) -> list[Complex]:
    """The discrete Fourier transform of a few values, unrolled."""
    n = len(values)
    if n % 2:
        return _odd_transform(values)
    if n > 4:
        parts = [_transform(values[r::4]) for r in range(4)]
        rows = [
            _transform([_turned(parts[r][j], r * j, n) for r in range(4)]) for j in range(n // 4)
        ]
        return [row[q] for q in range(4) for row in rows]
    odd = [_turned(z, j, n) for j, z in enumerate(_transform(values[1::2]))]
    pairs = list(zip(_transform(values[::2]), odd, strict=True))
    sums = [(a[0] + b[0], a[1] + b[1]) for a, b in pairs]
    return sums + [(a[0] - b[0], a[1] - b[1]) for a, b in pairs]


def _pass(radix: int, down: bool) -> Any:
    """The `gap` butterflies that split, or join, the `radix × gap` lines from line `at` on.

    Swapping the real and imaginary parts turns a forward transform into a backward one.
    """

    def typed(context: Any, source: Any, target: Any, at: Any, gap: Any, table: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
            index, width = given[2].type, 8 * VECTOR_BYTES // source.dtype.bitwidth
            stride = builder.mul(given[3], index(2 * width))
            with for_range(builder, given[3]) as loop:
                start = builder.mul(builder.add(given[2], loop.index), index(2 * width))
                row = builder.mul(builder.add(given[3], loop.index), index(2 * _TWIDDLES))
                _butterfly(
                    Memory(context, builder, source, given[0], start, stride),
                    Memory(context, builder, target, given[1], start, stride),
                    Memory(context, builder, table, given[4], row),
                    radix,
                    down,
                )

        return types.void(source, target, types.intp, types.intp, table), generate

    return intrinsic(typed)


def _butterfly(read: Memory, write: Memory, factors: Memory, radix: int, down: bool) -> None:
    parts = (0, read.width) if down else (read.width, 0)
    values = [(read.load(parts[0], r), read.load(parts[1], r)) for r in range(radix)]
    values = _transform(values) if down else values
    for r in range(1, radix):
        values[r] = _times(values[r], factors.repeated(2 * r - 2), factors.repeated(2 * r - 1))
    for r, value in enumerate(values if down else _transform(values)):
        write.store(value[0], parts[0], r)
        write.store(value[1], parts[1], r)


def _piece(length: int) -> Any:
    def typed(context: Any, strip: Any, at: Any, k: Any, first: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
            lines = Memory(context, builder, strip, given[0], given[1])
            factors, w = Memory(context, builder, k, given[2], given[3]), lines.width
            modes = _transform(
                [(lines.load(2 * w * j), lines.load(2 * w * j + w)) for j in range(length)]
            )
            swapped = [
                (z[0] * factors.repeated(j), -z[1] * factors.repeated(j))
                for j, z in enumerate(modes)
            ]
            for j, (imaginary, real) in enumerate(_transform(swapped)):
                lines.store(real, 2 * w * j)
                lines.store(imaginary, 2 * w * j + w)

        return types.void(strip, types.intp, k, types.intp), generate

    return intrinsic(typed)


def _end_piece(length: int) -> Any:
    """Transform `length` lines in place. `real` is where in a line the real parts begin."""

    def typed(context: Any, strip: Any, at: Any, real: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
            width = 8 * VECTOR_BYTES // strip.dtype.bitwidth
            starts = given[2], builder.sub(given[2].type(width), given[2])
            parts = [
                Memory(context, builder, strip, given[0], builder.add(given[1], start))
                for start in starts
            ]
            places = range(0, 2 * width * length, 2 * width)
            values = [(parts[0].load(place), parts[1].load(place)) for place in places]
            for place, value in zip(places, _transform(values), strict=True):
                parts[0].store(value[0], place)
                parts[1].store(value[1], place)

        return types.void(strip, types.intp, types.intp), generate

    return intrinsic(typed)


_end_2, _end_4, _end_8, _end_16 = map(_end_piece, (2, 4, 8, 16))
_down_3, _down_4, _down_5 = (_pass(radix, True) for radix in (3, 4, 5))
_up_3, _up_4, _up_5 = (_pass(radix, False) for radix in (3, 4, 5))
_piece_4, _piece_8, _piece_16 = map(_piece, (4, 8, 16))


@helper
def _split(source: Array, target: Array, first: int, last: int, n: int, table: Array) -> int:
    """One pass down on each `n` lines from `first` to `last`. Return the length of the parts."""
    radix = _radix(n)
    gap = n // radix
    while first < last:
        if radix == 4:
            _down_4(source, target, first, gap, table)
        elif radix == 3:
            _down_3(source, target, first, gap, table)
        else:
            _down_5(source, target, first, gap, table)
        first += n
    return gap


@helper
def _join(strip: Array, first: int, last: int, gap: int, table: Array) -> int:
    """One pass up on parts of `gap` lines. Return the joined length."""
    parts = (last - first) // gap
    radix = 4 if parts % 4 == 0 else 3 if parts % 3 == 0 else 5
    while first < last:
        if radix == 4:
            _up_4(strip, strip, first, gap, table)
        elif radix == 3:
            _up_3(strip, strip, first, gap, table)
        else:
            _up_5(strip, strip, first, gap, table)
        first += radix * gap
    return radix * gap


@helper
def differentiate(source: Array, target: Array, k: Array, table: Array) -> None:
    """Write the derivative of a `source` strip to `target`, with the `table` of twiddles.

    The first half of a line is the real part. `k` is in `mode_order`, and includes the 1/n.
    """
    line = 2 * VECTOR_BYTES // source.itemsize
    part = _split(source, target, 0, k.size, k.size, table)
    for first in range(0, k.size, part):  # one part at a time stays in the fastest cache
        n, last = part, first + part
        while _radix(n):
            n = _split(target, target, first, last, n, table)
        for at in range(first, last, n):
            if n == 16:
                _piece_16(target, at * line, k, at)
            elif n == 8:
                _piece_8(target, at * line, k, at)
            else:
                _piece_4(target, at * line, k, at)
        while n < part:
            n = _join(target, first, last, n, table)
    _join(target, 0, k.size, part, table)


@helper
def _ends(strip: Array, length: int, n: int, real: int) -> None:
    """Transform each piece of `n` lines. One of a single line is done."""
    line = 2 * VECTOR_BYTES // strip.itemsize
    for start in range(0, length * line if n > 1 else 0, n * line):
        if n == 16:
            _end_16(strip, start, real)
        elif n == 8:
            _end_8(strip, start, real)
        elif n == 4:
            _end_4(strip, start, real)
        else:
            _end_2(strip, start, real)


@helper
def down(strip: Array, length: int, table: Array) -> None:
    """The forward transform, in place. It leaves the modes in `mode_order`."""
    n = length
    while _radix(n):
        n = _split(strip, strip, 0, length, n, table)
    _ends(strip, length, n, 0)


@helper
def up(strip: Array, length: int, table: Array) -> None:
    """The backward transform, in place, of modes in `mode_order`."""
    n = length
    while _radix(n):
        n //= _radix(n)
    _ends(strip, length, n, VECTOR_BYTES // strip.itemsize)
    while n < length:
        n = _join(strip, 0, length, n, table)
