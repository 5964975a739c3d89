"""Vector arithmetic for kernels, written straight into LLVM's intermediate code.

Numba vectorizes simple loops by itself, but neither butterflies nor transposes. LLVM maps these
vectors to whatever registers the processor has.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

VECTOR_BYTES = 32
LINE_BYTES = 2 * VECTOR_BYTES  # of the cache
_FLAGS = ("contract", "nsz")  # fused multiply-adds, but no reordering of sums


@dataclass(frozen=True)
class Lanes:
    """One vector of reals in the code that is being generated."""

    builder: Any
    value: Any

    @classmethod
    def filled(cls, builder: Any, scalar: Any, width: int) -> "Lanes":
        empty = ir.Constant(ir.VectorType(scalar.type, 1), None)
        single = cls(builder, builder.insert_element(empty, scalar, ir.IntType(32)(0)))
        return single.picked(single, [0] * width)

    def constant(self, values: Iterable[float]) -> "Lanes":
        """A vector of the same type."""
        return Lanes(self.builder, ir.Constant(self.value.type, list(map(float, values))))

    def _with(self, operation: Any, other: "Lanes | float") -> "Lanes":
        other = other if isinstance(other, Lanes) else self.constant([other] * len(self))
        return Lanes(self.builder, operation(self.value, other.value, flags=_FLAGS))

    def __len__(self) -> int:
        return self.value.type.count

    def __add__(self, other: "Lanes") -> "Lanes":
        return self._with(self.builder.fadd, other)

    def __sub__(self, other: "Lanes") -> "Lanes":
        return self._with(self.builder.fsub, other)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._with(self.builder.fmul, other)

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.value, flags=_FLAGS))

    def where_equal(self, first: "Lanes", second: "Lanes", otherwise: "Lanes") -> "Lanes":
        """This vector's lanes where those of two others are equal."""
        is_equal = self.builder.fcmp_ordered("==", first.value, second.value)
        return Lanes(self.builder, self.builder.select(is_equal, self.value, otherwise.value))

    def picked(self, other: "Lanes", lanes: list[int]) -> "Lanes":
        """The given lanes of this vector followed by `other`."""
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
        return Lanes(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))

    def total(self) -> Any:
        """The sum of the lanes, as a scalar."""
        if not (half := len(self) // 2):
            return self.builder.extract_element(self.value, ir.IntType(32)(0))
        low, high = (self.picked(self, list(range(a, a + half))) for a in (0, half))
        return (low + high).total()


class Memory:
    """A contiguous array, from element `start` on. Nothing checks the bounds.

    An index is `offset + count × stride`, of which only the stride is a run-time value. `context`
    and `builder` are Numba's, `kind` is the type of the `array`, and lines lie a `stride` apart.
    """

    def __init__(
        self, context: Any, builder: Any, kind: Any, array: Any, start: Any, stride: Any = None
    ) -> None:
        self._builder, self._stride, self._bytes = builder, stride, kind.dtype.bitwidth // 8
        self._first = builder.gep(context.make_array(kind)(context, builder, array).data, [start])
        self.width = VECTOR_BYTES // self._bytes
        self._element = context.get_data_type(kind.dtype)

    def _address(self, offset: int, count: int, width: int) -> Any:
        builder, index = self._builder, ir.IntType(64)
        pointer = builder.gep(self._first, [index(offset)])
        if count:
            pointer = builder.gep(pointer, [builder.mul(self._stride, index(count))])
        return builder.bitcast(pointer, ir.VectorType(self._element, width).as_pointer())

    def load(self, offset: int, count: int = 0, width: int = 0) -> Lanes:
        address = self._address(offset, count, width or self.width)
        return Lanes(self._builder, self._builder.load(address, align=self._bytes))

    def store(self, lanes: Lanes, offset: int, count: int = 0) -> None:
        address = self._address(offset, count, len(lanes))
        self._builder.store(lanes.value, address, align=self._bytes)

    def prefetch(self, offset: int) -> None:
        """Start this element's line on its way into the cache."""
        builder, word = self._builder, ir.IntType(32)
        address = builder.bitcast(self._address(offset, 0, 1), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, word(0), word(3), word(1)])  # to be read, kept, and data

    def repeated(self, offset: int, width: int = 0) -> Lanes:
        """One element in every lane."""
        single = self.load(offset, width=1)
        return single.picked(single, [0] * (width or self.width))


def transposed(rows: list[Lanes]) -> list[Lanes]:
    """Transpose a square by swapping ever smaller blocks across its diagonal."""
    rows, n = list(rows), len(rows)
    for size in (n >> level for level in range(1, n.bit_length())):
        upper = [n + j - size if j & size else j for j in range(n)]
        lower = [n + j if j & size else j + size for j in range(n)]
        for i in (i for i in range(n) if not i & size):
            a, b = rows[i], rows[i + size]
            rows[i], rows[i + size] = a.picked(b, upper), a.picked(b, lower)
    return rows
