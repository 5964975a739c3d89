"""The operators of the sphere. Each acts on a batch: `[batch, component, 1, mode or pixel]`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev

from lensing_core.compute.sparse import SparseMatrix
from lensing_core.model.instrument.pixelwise import Weighting, is_matrix
from lensing_core.model.operators import Operator, Symmetric
from lensing_core.sky.fourier import complex_type
from lensing_core.sky.grid import Array
from lensing_core.sky.harmonic_table import HarmonicTable
from lensing_core.sky.legendre import SIDE_BY_SIDE
from lensing_core.sky.multipoles import Multipoles
from lensing_core.sky.pixels import Rings, SpherePixels, dying_order

LEAST_SIDE_BY_SIDE = 2  # for fewer sets of modes, a table is no faster than ducc0


@dataclass(frozen=True, eq=False)
class Synthesis(Operator):
    """Y: from the modes up to `ell_max` among these `multipoles`, to maps on some `pixels`.

    One component is a scalar, two are E and B, and three are T, E and B.
    """

    multipoles: Multipoles
    pixels: SpherePixels
    ell_max: int
    threads: int = 1

    @cached_property
    def m_max(self) -> int:
        return min(self.multipoles.m_max, dying_order(self.ell_max, self.pixels.widest))

    def _by_spin(self, components: int) -> Iterator[tuple[slice, dict[str, Any]]]:
        m_max = self.m_max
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
class Weighted(Symmetric):
    """Y† X Y, for a `synthesis` Y and an operator X `on_maps`. A solver spends its time here.

    So it takes a table of the harmonics where that fits, which is four times as fast.
    """

    synthesis: Synthesis
    on_maps: Operator
    _tables: dict[int, HarmonicTable | None] = field(default_factory=dict, init=False)

    def _table_for(self, values: Array) -> HarmonicTable | None:
        y, spin = self.synthesis, 2 * (values.shape[1] - 1)
        if values.dtype != np.complex64 or spin > 2 or not isinstance(y.pixels, Rings):
            return None
        if len(values) < LEAST_SIDE_BY_SIDE and spin not in self._tables:
            return None
        if spin not in self._tables:
            self._tables[spin] = HarmonicTable.shared(y.pixels, y.ell_max, y.m_max, spin)
        return self._tables[spin]

    @cached_property
    def _places(self) -> Array:
        assert isinstance(self.synthesis.pixels, Rings)
        return HarmonicTable.places_of(self.synthesis.pixels)

    @cached_property
    def _plain_weights(self) -> Array | None:
        """On whole rings, if X is one weight for each pixel."""
        if not isinstance(self.on_maps, Weighting) or is_matrix(factor := self.on_maps.factor):
            return None
        out = np.zeros(self._places.max() + 1, np.float32)
        out[self._places] = factor[0, 0]
        return out[:, None] if np.array_equal(factor[0], factor[-1]) else None

    def _in_place(self, maps: Array, sets: int, components: int) -> None:
        """Apply X to the `maps` of a table."""
        stokes = maps.view(np.float32)
        if (weights := self._plain_weights) is not None:
            stokes[: len(weights)] *= weights
            stokes[len(weights) :] = 0
            return
        stokes = stokes.reshape(len(maps), -1, 2)[:, :sets, :components]
        ours = self.on_maps.apply(stokes[self._places].transpose(1, 2, 0)[:, :, None])
        maps[:] = 0
        stokes[self._places] = ours[:, :, 0].transpose(2, 0, 1)

    def apply(self, values: Array) -> Array:
        if not (table := self._table_for(values)):
            return self.synthesis.adjoint(self.on_maps.apply(self.synthesis.apply(values)))
        components, starts = values.shape[1], self.synthesis.multipoles.starts
        given = (values if components == 2 else np.hstack([values, 0 * values]))[:, :, 0]
        out = np.zeros(given.shape, np.complex64)
        for first in range(0, len(given), SIDE_BY_SIDE):
            sets = slice(first, first + SIDE_BY_SIDE)
            maps = table.synthesis(np.ascontiguousarray(given[sets]), starts)
            self._in_place(maps, len(out[sets]), components)
            table.adjoint(maps, out[sets], starts)
        return out[:, :components, None]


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
