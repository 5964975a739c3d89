"""A model of the profile's Hessian in x = C_φ^(−1/2) φ, from which L-BFGS starts."""

from functools import cached_property

import numpy as np

from lensing_core.model.flat.priors import PhiPrior
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.sky.fourier import dot, to_modes
from lensing_core.sky.grid import Array, divide
from lensing_core.solve.field.frames import PhiFrames
from lensing_core.solve.information import fisher_information
from lensing_core.solve.tuning import CURVATURE


class ModelledCurvature:
    """(Cφ⁻¹ + N_φ⁻¹)⁻¹ where there are data, and more nearly Cφ in masked pixels."""

    def __init__(self, setup: FlatSetup, prior: PhiPrior) -> None:
        self._setup, self._grid, self._prior = setup, setup.grid, prior
        self._whiten = prior.inverse_root.astype(np.float32)
        self.first_scale = CURVATURE.first_scale if setup.is_uniform else CURVATURE.masked_scale

    @cached_property
    def information(self) -> Array:
        """1 / N_φ from unlensed spectra, since near the maximum the lensing is undone."""
        setup = self._setup
        return fisher_information(setup, setup.covariances.field) + setup.tracer_precision

    @cached_property
    def diagonal(self) -> Array:
        """Of the Hessian. A mask frees the modes that are about as long as the map."""
        return self._stiffened_by(CURVATURE.stiffening)

    def _stiffened_by(self, factor: float) -> Array:
        from_data = self._setup.covariances.phi * self.information
        if self._setup.is_uniform:
            return 1 + from_data
        ell, freed = self._grid.ell, CURVATURE.freed_modes * self._grid.fundamental
        return 1 + factor * from_data * divide(ell**2, ell**2 + freed**2)

    def gain(self, gradient: Array) -> float:
        """Return the χ² that is to be gained where this is the gradient.

        `inverse` would give too little under a mask: it is stiffened, to keep steps safe.
        """
        step = gradient / self._stiffened_by(1.0)
        if not self._setup.is_uniform:
            step += self._in_holes(gradient)
        return dot(self._grid, gradient, step)

    @cached_property
    def _frames(self) -> PhiFrames:
        variance, coverage = self._setup.covariances.phi, self._setup.coverage
        precision = CURVATURE.blob_stiffening * self.information
        return PhiFrames(self._grid, variance, precision, coverage)

    def _in_holes(self, gradient: Array) -> Array:
        return self._whiten * self._frames.apply(self._whiten * gradient)

    def _without_mean_field(self, gradient: Array) -> Array:
        return gradient / self.diagonal + self._in_holes(gradient)

    @cached_property
    def _force(self) -> Array:
        """What makes the mean field: its product with x is the mean κ where there are data."""
        return self._prior.root * self._grid.ell**2 * to_modes(self._grid, self._setup.coverage)

    @cached_property
    def has_mean_field(self) -> bool:
        is_uneven = not self._setup.is_uniform and np.ptp(self._setup.coverage) > 0
        return bool(is_uneven and self._force.any())

    @cached_property
    def mean_field(self) -> Array:
        """The shape of a mask's mean field in x, scaled to unit curvature."""
        shape = self._without_mean_field(self._force)
        return shape / np.sqrt(dot(self._grid, shape, self._force))

    def mean_field_in(self, x: Array) -> float:
        """Return the multiple of `mean_field` that has the same mean κ where there are data."""
        return dot(self._grid, self._force, x) / dot(self._grid, self._force, self.mean_field)

    def inverse(self, gradient: Array, boost: float = 0.0) -> Array:
        """Apply the inverse. `boost` adds that many times its part along the mask's mean field."""
        if self._setup.is_uniform:
            return gradient / self.diagonal
        out = self._without_mean_field(gradient)
        if boost and self.has_mean_field:
            out += boost * dot(self._grid, self.mean_field, gradient) * self.mean_field
        return out
