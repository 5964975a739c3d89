"""The vector operations on the lines of a strip that a transform of real maps needs.

A line holds w real parts and then w imaginary ones, and a *tile* is 2 w lines. Places are counted
in reals from the start of a contiguous array, and nothing checks them.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic

from lensing_core.compute.lanes import Lanes, Memory, transposed


@intrinsic
def copy_line(context: Any, source: Any, start: Any, target: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        read = Memory(context, builder, source, given[0], given[1])
        line = read.load(0, width=2 * read.width)
        Memory(context, builder, target, given[2], given[3]).store(line, 0)

    return types.void(source, types.intp, target, types.intp), generate


@intrinsic
def transpose_tile(
    context: Any, source: Any, start: Any, stride: Any, target: Any, at: Any, target_stride: Any
) -> Any:
    """Transpose the square of 2 w rows that lie a `stride` apart."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        read = Memory(context, builder, source, *given[:3])
        write, w = Memory(context, builder, target, *given[3:]), read.width
        for top, left in ((0, 0), (0, w), (w, 0), (w, w)):
            for i, row in enumerate(transposed([read.load(left, top + i) for i in range(w)])):
                write.store(row, top, left + i)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), generate


def on_three_lines(work: Callable[[Memory, Memory, Memory], None]) -> Any:
    """Return an operation on three places, each of which is given as an array and an index."""

    def typed(context: Any, a: Any, i: Any, b: Any, j: Any, c: Any, k: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
            work(
                *(
                    Memory(context, builder, own, *given[2 * n : 2 * n + 2])
                    for n, own in enumerate((a, b, c))
                )
            )

        return types.void(a, types.intp, b, types.intp, c, types.intp), generate

    return intrinsic(typed)


def _parts(line: Memory, offset: int = 0) -> tuple[Lanes, Lanes]:
    return line.load(offset), line.load(offset + line.width)


@on_three_lines
def untangle(mode: Memory, opposite: Memory, tile: Memory) -> None:
    """From modes ±k of a + ib, write mode k of a and b: the real parts, and w lines on the rest."""
    (x, y), (u, v), w = _parts(mode), _parts(opposite), mode.width
    for offset, twice in ((0, x + u), (w, y + v), (2 * w * w, y - v), (2 * w * w + w, u - x)):
        tile.store(twice * 0.5, offset)


@on_three_lines
def tangle(mode: Memory, opposite: Memory, tile: Memory) -> None:
    """The reverse of `untangle`."""
    w = mode.width
    (a_real, b_real), (a_imaginary, b_imaginary) = _parts(tile), _parts(tile, 2 * w * w)
    opposite.store(a_real + b_imaginary, 0)
    opposite.store(b_real - a_imaginary, w)
    mode.store(a_real - b_imaginary, 0)
    mode.store(b_real + a_imaginary, w)


def _on_modes(work: Callable[[Memory, Memory, tuple[Lanes, Lanes]], None]) -> Any:
    """Return an operation on a line, w complex numbers, and a line of factors times `scale`."""

    def typed(
        context: Any, strip: Any, i: Any, modes: Any, j: Any, factors: Any, k: Any, scale: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
            line, numbers, factor = (
                Memory(context, builder, own, *given[2 * n : 2 * n + 2])
                for n, own in enumerate((strip, modes, factors))
            )
            (real, imaginary), times = _parts(factor), Lanes.filled(builder, given[6], line.width)
            work(line, numbers, (real * times, imaginary * times))

        return types.void(
            strip, types.intp, modes, types.intp, factors, types.intp, strip.dtype
        ), generate

    return intrinsic(typed)


@_on_modes
def take(line: Memory, numbers: Memory, factor: tuple[Lanes, Lanes]) -> None:
    """Add the numbers, times the factors, to the line."""
    (first, second), (real, imaginary), w = _parts(numbers), _parts(line), line.width
    x, y = (first.picked(second, list(range(part, 2 * w, 2))) for part in (0, 1))
    line.store(real + x * factor[0] - y * factor[1], 0)
    line.store(imaginary + x * factor[1] + y * factor[0], w)


@_on_modes
def give(line: Memory, numbers: Memory, factor: tuple[Lanes, Lanes]) -> None:
    """Add the line, times the conjugates of the factors, to the numbers."""
    (x, y), w = _parts(line), line.width
    real, imaginary = x * factor[0] + y * factor[1], y * factor[0] - x * factor[1]
    for start in (0, w):
        pairs = real.picked(imaginary, [(start + i) // 2 + i % 2 * w for i in range(w)])
        numbers.store(numbers.load(start) + pairs, start)
