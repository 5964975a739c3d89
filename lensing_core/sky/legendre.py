"""Kernels that sum over ℓ with stored harmonics, for eight sets of modes side by side.

A *line* holds one complex number of each set, and fills a vector register. A *piece* of a table
holds `[ℓ, ring]` for one m, one sign of m, and a block of eight rings.
"""

import math
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lensing_core.compute.arrays import Array
from lensing_core.compute.compiled import Kernel
from lensing_core.compute.helpers import helper
from lensing_core.compute.lanes import Lanes, Memory

SIDE_BY_SIDE = 8  # sets of modes
LINE = 2 * SIDE_BY_SIDE  # real numbers
BLOCK = 8  # rings, which is enough sums at once to keep the processor busy
AHEAD = 1024  # entries of the table that are on their way into the cache
NEGLIGIBLE = 1e-12  # smaller harmonics become zero, since subnormal numbers are slow


@helper
def _first_harmonic(m: int, n: int, theta: float) -> float:
    """Wigner's d_mn at its lowest ℓ."""
    a, b = abs(m - n), abs(m + n)
    size = (math.lgamma(a + b + 1.0) - math.lgamma(a + 1.0) - math.lgamma(b + 1.0)) / 2
    size += a * math.log(math.sin(theta / 2) + 1e-300) + b * math.log(math.cos(theta / 2) + 1e-300)
    return (-1.0 if m > n and a % 2 else 1.0) * math.exp(size)


@Kernel
def tabulate(
    table: Array, places: Array, lowest: Array, theta: Array, spin: int, top: int, work: Array
) -> None:
    """Fill a `table` with the harmonics of this `spin` up to ℓ = `top`, at each `theta`.

    Piece `[m, sign, block]` starts at its entry of `places`, with ℓ = `lowest[m, block]`. `work` is
    `[3, ring]`. The scale is that of `Multipoles`, with half of m = 0 under each sign.
    """
    before, now, cosines = work[0], work[1], work[2]
    for m in range(len(places)):
        for sign in range(2):
            n, first = spin if sign else -spin, max(m, spin)
            for ring in range(len(theta)):
                before[ring], now[ring] = 0.0, _first_harmonic(m, n, theta[ring])
                cosines[ring] = math.cos(theta[ring])
            for ell in range(first, top + 1):
                scale = math.sqrt((2 * ell + 1) / (4 * math.pi) / (2 if m else 4))
                for block in range(places.shape[2]):
                    if ell >= lowest[m, block]:
                        at = places[m, sign, block] + BLOCK * (ell - lowest[m, block])
                        for k in range(BLOCK):
                            value = scale * now[BLOCK * block + k]
                            table[at + k] = value if abs(value) > NEGLIGIBLE else 0.0
                above = math.sqrt(((ell + 1.0) ** 2 - m * m) * ((ell + 1.0) ** 2 - n * n))
                below = math.sqrt((1.0 * ell * ell - m * m) * (1.0 * ell * ell - n * n))
                rise, divisor = (2 * ell + 1) * (ell + 1) / above, max(ell, 1)
                shift, fall = m * n / (divisor * (ell + 1)), (ell + 1) * below / (divisor * above)
                for ring in range(len(theta)):
                    following = rise * (cosines[ring] - shift) * now[ring] - fall * before[ring]
                    before[ring], now[ring] = now[ring], following


Rows = Callable[[Any], tuple[Memory, Memory]]  # a piece's row, and the line of modes, at one ℓ


def _on_a_piece(work: Callable[[Any, Any, Rows, Memory], None]) -> Any:
    """Return an operation on a piece, on the lines of its `count` ℓ, and on those of its rings."""

    def typed(context: Any, table: Any, i: Any, by_ell: Any, j: Any, count: Any, rings: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
            def rows(index: Any) -> tuple[Memory, Memory]:
                row = builder.add(given[1], builder.mul(index, index.type(BLOCK)))
                line = builder.add(given[3], builder.mul(index, index.type(LINE)))
                return (
                    Memory(context, builder, table, given[0], row),
                    Memory(context, builder, by_ell, given[2], line),
                )

            by_ring = Memory(context, builder, rings, given[5], given[4].type(0))
            work(builder, given[4], rows, by_ring)

        return types.void(table, types.intp, by_ell, types.intp, types.intp, rings), generate

    return intrinsic(typed)


@_on_a_piece
def _sum_over_ell(builder: Any, count: Any, rows: Rows, by_ring: Memory) -> None:
    zero = by_ring.load(0, width=LINE).constant([0] * LINE).value
    totals = [cgutils.alloca_once_value(builder, zero) for _ in range(BLOCK)]
    with cgutils.for_range(builder, count) as loop:
        harmonics, modes = rows(loop.index)
        harmonics.prefetch(AHEAD)
        line = modes.load(0, width=LINE)
        for k, total in enumerate(totals):
            so_far = Lanes(builder, builder.load(total))
            builder.store((so_far + harmonics.repeated(k, LINE) * line).value, total)
    for k, total in enumerate(totals):
        by_ring.store(Lanes(builder, builder.load(total)), k * LINE)


@_on_a_piece
def _add_sum_over_rings(builder: Any, count: Any, rows: Rows, by_ring: Memory) -> None:
    lines = [by_ring.load(k * LINE, width=LINE) for k in range(BLOCK)]
    with cgutils.for_range(builder, count) as loop:
        harmonics, modes = rows(loop.index)
        harmonics.prefetch(AHEAD)
        total = modes.load(0, width=LINE)
        for k, line in enumerate(lines):
            total = total + harmonics.repeated(k, LINE) * line
        modes.store(total, 0)


@intrinsic
def _add_turned(context: Any, out: Any, i: Any, source: Any, j: Any, cos: Any, sin: Any) -> Any:
    """Add the line at `source[j]`, times `cos` + i `sin`, to that at `out[i]`."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        target = Memory(context, builder, out, *given[:2])
        line = Memory(context, builder, source, *given[2:4]).load(0, width=LINE)
        swapped = line.picked(line, [k ^ 1 for k in range(LINE)])
        real, imaginary = (Lanes.filled(builder, part, LINE) for part in given[4:])
        times_i = swapped * line.constant([-1, 1] * SIDE_BY_SIDE)
        target.store(target.load(0, width=LINE) + real * line + imaginary * times_i, 0)

    return types.void(out, types.intp, source, types.intp, out.dtype, out.dtype), generate


@intrinsic
def _prefetch(context: Any, lines: Any, i: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        Memory(context, builder, lines, *given).prefetch(0)

    return types.void(lines, types.intp), generate


@Kernel
def to_rings(
    table: Array,
    places: Array,
    lowest: Array,
    waves: Array,
    phases: Array,
    modes: Array,
    starts: Array,
    by_ell: Array,
    by_ring: Array,
    out: Array,
) -> None:
    """Add the Fourier modes of Q + iU along each ring to the lines of `out`.

    `table`, `places` and `lowest` are as in `tabulate`. For each `[m, sign, ring]`, `waves` has the
    place in `out`, and `phases` the cosine and sine. `modes` are `[set, E and B, real number]`, and
    `starts` their places. `by_ell` `[sign, line of each ℓ]` and `by_ring` are room for the work.
    """
    end = by_ell.shape[1] // LINE
    for m in range(len(places)):
        for k in range(len(modes)):
            e, b = modes[k, 0, 2 * starts[m] :], modes[k, 1, 2 * starts[m] :]
            plus, minus = by_ell[0, 2 * k :], by_ell[1, 2 * k :]
            for ell in range(m, end):
                real, at = 2 * ell, LINE * ell
                plus[at], plus[at + 1] = e[real] - b[real + 1], e[real + 1] + b[real]
                minus[at], minus[at + 1] = e[real] + b[real + 1], b[real] - e[real + 1]
        for sign in range(2):
            for block in range(places.shape[2]):
                first = lowest[m, block]
                if first >= end:
                    continue
                for k in range(BLOCK):
                    _prefetch(out, waves[m, sign, BLOCK * block + k])
                piece = places[m, sign, block]
                _sum_over_ell(table, piece, by_ell[sign], LINE * first, end - first, by_ring)
                for k in range(BLOCK):
                    ring = BLOCK * block + k
                    cos, sin = phases[m, sign, ring, 0], phases[m, sign, ring, 1]
                    _add_turned(out, waves[m, sign, ring], by_ring, LINE * k, cos, sin)


@Kernel
def from_rings(
    table: Array,
    places: Array,
    lowest: Array,
    waves: Array,
    phases: Array,
    modes: Array,
    starts: Array,
    by_ell: Array,
    by_ring: Array,
    given: Array,
) -> None:
    """The transpose of `to_rings`: write the `modes` for the `given` lines.

    `table`, `places`, `lowest`, `waves`, `phases`, `starts`, `by_ell` and `by_ring` are as there.
    """
    end = by_ell.shape[1] // LINE
    for m in range(len(places)):
        for sign in range(2):
            lines = by_ell[sign]
            for at in range(LINE * m, len(lines)):
                lines[at] = 0
            for block in range(places.shape[2]):
                first = lowest[m, block]
                if first >= end:
                    continue
                for at in range(BLOCK * LINE):
                    by_ring[at] = 0
                for k in range(BLOCK):
                    ring = BLOCK * block + k
                    cos, sin = phases[m, sign, ring, 0], phases[m, sign, ring, 1]
                    _add_turned(by_ring, LINE * k, given, waves[m, sign, ring], cos, -sin)
                    _prefetch(given, waves[min(m + 1, len(waves) - 1), sign, ring])
                piece = places[m, sign, block]
                _add_sum_over_rings(table, piece, lines, LINE * first, end - first, by_ring)
        for k in range(len(modes)):
            e, b = modes[k, 0, 2 * starts[m] :], modes[k, 1, 2 * starts[m] :]
            plus, minus = by_ell[0, 2 * k :], by_ell[1, 2 * k :]
            for ell in range(m, end):
                real, at = 2 * ell, LINE * ell
                e[real], e[real + 1] = plus[at] + minus[at], plus[at + 1] - minus[at + 1]
                b[real], b[real + 1] = plus[at + 1] + minus[at + 1], minus[at] - plus[at]
