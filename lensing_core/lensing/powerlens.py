"""PowerLens: lensing by the Taylor series of f(x + ∇φ)."""

from collections.abc import Iterator
from math import factorial

import numpy as np

from lensing_core.lensing.deflection import Deflection
from lensing_core.sky.checks import as_components, whole
from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid


class PowerLens:
    """Σ (∂xφ)ᵃ (∂yφ)ᵇ ∂xᵃ ∂yᵇ f / (a! b!) over a + b ≤ `order`. Its determinant is not one.

    Parameters
    ----------
    grid
        The patch that the maps lie on.
    phi
        The lensing potential, `[y, x]` in rad².
    order
        The highest power of the deflection.
    """

    def __init__(self, grid: Grid, phi: Array, order: int = 7) -> None:
        self.grid, self.order = grid, whole(order, "order", 0)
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
        """Return the lensed map, in the shape of `f`.

        Parameters
        ----------
        f
            A real map, `[y, x]` or `[component, y, x]`, in any unit.
        """
        modes = to_modes(self.grid, as_components(self.grid, f).astype(float))
        terms = (c * to_maps(self.grid, derivative * modes) for c, derivative in self._terms())
        return sum(terms, np.zeros(1)).reshape(np.shape(f))

    def adjoint(self, f: Array) -> Array:
        """Return the exact transpose of `lense` applied to `f`, in its shape.

        Parameters
        ----------
        f
            A real map, `[y, x]` or `[component, y, x]`, in any unit.
        """
        maps = as_components(self.grid, f)
        terms = (
            derivative.conj() * to_modes(self.grid, c * maps) for c, derivative in self._terms()
        )
        return to_maps(self.grid, sum(terms, np.zeros(1))).reshape(np.shape(f))
