"""The vector operations on the lines of a strip that a transform of real maps needs.

A line holds w real parts and then w imaginary ones, and a *tile* is 2 w lines. Places are counted
in reals from the start of a contiguous array, and nothing checks them.
"""

from collections.abc import Callable, Iterator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lensing_core.compute.lanes import Lanes, Memory, transposed


@intrinsic
def copy_line(context: Any, source: Any, start: Any, target: Any, at: Any) -> Any:
    """Copy one line from `source[start]` to `target[at]`. Numba supplies the `context`."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        read = Memory(context, builder, source, given[0], given[1])
        line = read.load(0, width=2 * read.width)
        Memory(context, builder, target, given[2], given[3]).store(line, 0)

    return types.void(source, types.intp, target, types.intp), generate


@intrinsic
def transpose_tile(
    context: Any, source: Any, start: Any, stride: Any, target: Any, at: Any, target_stride: Any
) -> Any:
    """Transpose the square of 2 w rows at `source[start]`, which lie a `stride` apart.

    It goes to `target[at]`, with its rows a `target_stride` apart. Numba supplies the `context`.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        read = Memory(context, builder, source, *given[:3])
        write, w = Memory(context, builder, target, *given[3:]), read.width
        for top, left in ((0, 0), (0, w), (w, 0), (w, w)):
            for i, row in enumerate(transposed([read.load(left, top + i) for i in range(w)])):
                write.store(row, top, left + i)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), generate


def on_three_lines(work: Callable[[Memory, Memory, Memory], None]) -> Any:
    """Return an operation that does this `work` on three places, each an array and an index."""

    def typed(context: Any, a: Any, i: Any, b: Any, j: Any, c: Any, k: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
            work(
                *(
                    Memory(context, builder, array_type, *given[2 * n : 2 * n + 2])
                    for n, array_type in enumerate((a, b, c))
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


Term = tuple[Memory, Lanes]  # w complex numbers of one component, and their scale


def _on_modes(work: Callable[[Memory, Memory, Iterator[Term]], None]) -> Any:
    """Return an operation on a line, a line of factors, and a sum of components of the `modes`.

    Term k of that is `scales[k]` times the numbers at `start` in the component `sources[k]`.
    """

    def typed(
        context: Any,
        strip: Any,
        i: Any,
        factors: Any,
        j: Any,
        modes: Any,
        start: Any,
        sources: Any,
        scales: Any,
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
            def terms() -> Iterator[Term]:
                """What is done with its one item becomes the body of a loop."""
                numbers = context.make_array(sources)(context, builder, given[6])
                shape = context.make_array(modes)(context, builder, given[4]).shape
                size = builder.mul(*cgutils.unpack_tuple(builder, shape)[1:])
                with cgutils.for_range(builder, numbers.nitems) as loop:
                    source = builder.load(builder.gep(numbers.data, [loop.index]))
                    first = builder.add(given[5], builder.mul(source, size))
                    scale = Memory(context, builder, scales, given[7], loop.index).repeated(0)
                    yield Memory(context, builder, modes, given[4], first), scale

            line = Memory(context, builder, strip, *given[:2])
            work(line, Memory(context, builder, factors, *given[2:4]), terms())

        index = types.intp
        return types.void(strip, index, factors, index, modes, index, sources, scales), generate

    return intrinsic(typed)


@_on_modes
def take(line: Memory, factors: Memory, terms: Iterator[Term]) -> None:
    """Add the sum of the terms, times the factors, to the line."""
    (real, imaginary), (a, b), w = _parts(line), _parts(factors), line.width
    builder, zero = real.builder, real.constant([0] * w).value
    totals = [cgutils.alloca_once_value(builder, zero) for _ in range(2)]
    for numbers, scale in terms:
        for total, half in zip(totals, _parts(numbers), strict=True):
            builder.store((Lanes(builder, builder.load(total)) + scale * half).value, total)
    first, second = (Lanes(builder, builder.load(total)) for total in totals)
    x, y = (first.picked(second, list(range(part, 2 * w, 2))) for part in (0, 1))
    line.store(real + x * a - y * b, 0)
    line.store(imaginary + x * b + y * a, w)


@_on_modes
def give(line: Memory, factors: Memory, terms: Iterator[Term]) -> None:
    """Add the line, times the conjugates of the factors, to each of the terms."""
    (x, y), (a, b), w = _parts(line), _parts(factors), line.width
    real, imaginary = x * a + y * b, y * a - x * b
    halves = {
        start: real.picked(imaginary, [(start + i) // 2 + i % 2 * w for i in range(w)])
        for start in (0, w)
    }
    for numbers, scale in terms:
        for start, pairs in halves.items():
            numbers.store(numbers.load(start) + scale * pairs, start)
