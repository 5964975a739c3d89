"""PowerLens: lensing by the Taylor series of f(x + ∇φ)."""

from collections.abc import Iterator
from math import factorial

import numpy as np

from lensing_core.errors import InputError
from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.flow import as_components
from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid


class PowerLens:
    """Σ (∂xφ)ᵃ (∂yφ)ᵇ ∂xᵃ ∂yᵇ f / (a! b!) over a + b ≤ `order`. Its determinant is not one."""

    def __init__(self, grid: Grid, phi: Array, order: int = 7) -> None:
        if order < 0 or order != int(order):
            raise InputError(f"order must be a whole number, not {order}.")
        self.grid, self.order = grid, int(order)
        self._shift = Deflection.of_map(grid, phi).derivatives[:2]

    def _terms(self) -> Iterator[tuple[Array, Array]]:
        """Each term's coefficient map and derivative, with lengths in pixels."""
        kx, ky = (1j * ell * self.grid.pixel for ell in self.grid.derivative_symbols)
        along_x = np.ones(self.grid.shape)
        for a in range(self.order + 1):
            coefficient = along_x
            for b in range(self.order + 1 - a):
                yield coefficient / float(factorial(a) * factorial(b)), kx**a * ky**b
                coefficient = coefficient * self._shift[1]
            along_x = along_x * self._shift[0]

    def lense(self, f: Array) -> Array:
        modes = to_modes(self.grid, as_components(self.grid, f).astype(float))
        terms = (c * to_maps(self.grid, derivative * modes) for c, derivative in self._terms())
        return sum(terms, np.zeros(1)).reshape(np.shape(f))

    def adjoint(self, f: Array) -> Array:
        maps = as_components(self.grid, f)
        terms = (
            derivative.conj() * to_modes(self.grid, c * maps) for c, derivative in self._terms()
        )
        return to_maps(self.grid, sum(terms, np.zeros(1))).reshape(np.shape(f))
