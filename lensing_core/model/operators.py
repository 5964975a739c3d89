"""Linear operators. Each thing that an instrument does to the sky is one, and they compose."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from lensing_core.sky.grid import Array


class Operator(ABC):
    """A linear operator. To add one, subclass this and write `apply` and `adjoint`.

    `a @ b` is the operator that applies b and then a, and `a.T` is the transpose of a.
    """

    @abstractmethod
    def apply(self, values: Array) -> Array:
        """Return the operator applied to `values`, which it must leave as they are."""

    @abstractmethod
    def adjoint(self, values: Array) -> Array:
        """Return its transpose applied to `values`."""

    def approximation(self, grid: Any) -> Array | float:
        """Return about the factor on the amplitude of each mode of a `grid`, such as `grid.ell`.

        Preconditioners use it, so a poor one makes a fit slower, and not wrong.
        """
        return 1.0

    def astype(self, dtype: np.dtype) -> "Operator":
        """Return the same operator, with any tables in the precision `dtype`."""
        return self

    def add_to(self, out: Array, values: Array) -> Array:
        """Add `apply(values)` to `out`, and return that."""
        out += self.apply(values)
        return out

    def add_adjoint_to(self, out: Array, values: Array) -> Array:
        """Add `adjoint(values)` to `out`, and return that."""
        out += self.adjoint(values)
        return out

    @property
    def T(self) -> "Operator":
        return Transposed(self)

    def __matmul__(self, other: "Operator") -> "Operator":
        return Chain(self, other)


class Symmetric(Operator):
    """An operator that is its own transpose."""

    def adjoint(self, values: Array) -> Array:
        return self.apply(values)


class Transposed(Operator):
    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    def apply(self, values: Array) -> Array:
        return self._operator.adjoint(values)

    def adjoint(self, values: Array) -> Array:
        return self._operator.apply(values)

    def add_to(self, out: Array, values: Array) -> Array:
        return self._operator.add_adjoint_to(out, values)


class Chain(Operator):
    """The product of some `factors`. As in an equation, the last one is applied first."""

    def __init__(self, *factors: Operator) -> None:
        self.factors = factors

    def apply(self, values: Array) -> Array:
        for factor in reversed(self.factors):
            values = factor.apply(values)
        return values

    def adjoint(self, values: Array) -> Array:
        for factor in self.factors:
            values = factor.adjoint(values)
        return values

    def approximation(self, grid: Any) -> Array | float:
        product: Array | float = 1.0
        for factor in self.factors:
            product = product * factor.approximation(grid)
        return product

    def astype(self, dtype: np.dtype) -> "Chain":
        return Chain(*(factor.astype(dtype) for factor in self.factors))

    def add_to(self, out: Array, values: Array) -> Array:
        return self.factors[0].add_to(out, Chain(*self.factors[1:]).apply(values))

    def add_adjoint_to(self, out: Array, values: Array) -> Array:
        return self.factors[-1].add_adjoint_to(out, Chain(*self.factors[:-1]).adjoint(values))


class Mixing(Operator):
    """Sums of components, by a `matrix` `[result, component]` that is the same for every mode."""

    def __init__(self, matrix: Array) -> None:
        self._matrix, self._is_identity = matrix, np.array_equal(matrix, np.eye(len(matrix)))

    def apply(self, values: Array) -> Array:
        return values if self._is_identity else np.tensordot(self._matrix, values, 1)

    def adjoint(self, values: Array) -> Array:
        return values if self._is_identity else np.tensordot(self._matrix.T, values, 1)
