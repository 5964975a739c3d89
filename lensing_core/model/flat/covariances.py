"""The covariances of a sky's modes on a flat grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.model.sky import Sky
from lensing_core.model.spectra.theory import covariance
from lensing_core.sky import blocks
from lensing_core.sky.grid import Array, Grid


def colouring(grid: Grid, teb_covariance: Array) -> Array:
    """Return the matrix that turns white modes of a `grid` into Stokes modes of this covariance."""
    rotation = blocks.stokes_rotation(grid, len(teb_covariance))
    return blocks.product(rotation, blocks.root(teb_covariance))


@dataclass(frozen=True, eq=False)
class Covariances:
    """Of a `sky` on a `grid`. All but that of φ are `[i, j, y, x]`, in the basis of T, E and B."""

    sky: Sky
    grid: Grid

    def of_cmb(self, spectra: Array) -> Array:
        """Return that of a CMB with these `spectra` `[TT EE BB TE, ℓ]`."""
        return covariance(self.grid, self.sky.fields, spectra)

    @cached_property
    def tensor(self) -> Array:
        """∂C_f/∂r."""
        return self.of_cmb(self.sky.theory.tensor)

    @cached_property
    def field(self) -> Array:
        """C_f, of the unlensed CMB."""
        return self.of_cmb(self.sky.theory.unlensed) + self.sky.r * self.tensor

    @cached_property
    def lensed(self) -> Array:
        return self.of_cmb(self.sky.theory.after_lensing) + self.sky.r * self.tensor

    @cached_property
    def foregrounds(self) -> Array:
        return self.sky.foregrounds.covariance(self.grid)

    @cached_property
    def phi(self) -> Array:
        """C_φ, `[y, x]`."""
        return self.grid.variance(self.sky.theory.potential)

    def log_determinant(self) -> float:
        """ln det C_f + ln det C_φ, over the modes that have variance at r > 0; −∞ at r = 0."""
        free, phi = blocks.diagonal_of(self.field + self.tensor) > 0, self.phi[np.newaxis]
        field_term = blocks.log_determinant(self.grid, self.field, free)
        return field_term + blocks.log_determinant(self.grid, phi[None], phi > 0)
