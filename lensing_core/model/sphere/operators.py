"""The operators of the sphere. Each acts on a batch: `[batch, component, 1, mode or pixel]`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev

from lensing_core.compute.sparse import SparseMatrix
from lensing_core.model.operators import Operator, Symmetric
from lensing_core.sky.fourier import complex_type
from lensing_core.sky.grid import Array
from lensing_core.sky.multipoles import Multipoles
from lensing_core.sky.pixels import SpherePixels, dying_order


@dataclass(frozen=True, eq=False)
class Synthesis(Operator):
    """Y: from the modes up to `ell_max` among these `multipoles`, to maps on some `pixels`.

    One component is a scalar, two are E and B, and three are T, E and B.
    """

    multipoles: Multipoles
    pixels: SpherePixels
    ell_max: int
    threads: int = 1

    def _by_spin(self, components: int) -> Iterator[tuple[slice, dict[str, Any]]]:
        m_max = min(self.multipoles.m_max, dying_order(self.ell_max, self.pixels.widest))
        starts = self.multipoles.starts[: m_max + 1].astype(np.uint64)
        layout = {"lmax": self.ell_max, "mmax": m_max, "mstart": starts, "nthreads": self.threads}
        if components % 2:
            yield slice(1), layout | {"spin": 0}
        if components > 1:
            yield slice(-2, None), layout | {"spin": 2}

    def apply(self, values: Array) -> Array:
        maps = [
            self.pixels.synthesis(self.multipoles.rescaled(modes[rows, 0].copy()), **layout)
            for modes in values
            for rows, layout in self._by_spin(len(modes))
        ]
        return np.concatenate(maps).reshape(*values.shape[:-1], -1)

    def adjoint(self, values: Array) -> Array:
        out = np.zeros((*values.shape[:-1], len(self.multipoles.ell)), complex_type(values.dtype))
        for maps, modes in zip(values, out, strict=True):
            for rows, layout in self._by_spin(len(maps)):
                self.pixels.adjoint(maps[rows, 0], modes[rows, 0], **layout)
        out[..., self.multipoles.ell_max + 1 :] *= 2**0.5
        return out


@dataclass(frozen=True, eq=False)
class Filtering(Operator):
    """R: what a map-maker's filter does to maps, by its observation `matrix`."""

    matrix: SparseMatrix

    def apply(self, values: Array) -> Array:
        return self.matrix.times(values)

    def adjoint(self, values: Array) -> Array:
        return self.matrix.times(values, transposed=True)


@dataclass(frozen=True, eq=False)
class Polynomial(Symmetric):
    """A Chebyshev `series` in a symmetric `operator`, summed by Clenshaw's recurrence."""

    series: Chebyshev
    operator: Operator

    def apply(self, values: Array) -> Array:
        offset, scale = map(float, self.series.mapparms())
        first, *middle, last = map(float, self.series.coef)

        def mapped(vectors: Array) -> Array:
            return offset * vectors + scale * self.operator.apply(vectors)

        this, before = last * values, np.zeros_like(values)
        for coefficient in reversed(middle):
            this, before = coefficient * values + 2 * mapped(this) - before, this
        return first * values + mapped(this) - before
