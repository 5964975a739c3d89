"""The data term of χ², as a function of the lensed field."""

import numpy as np

from lensing_core.model.model import Model
from lensing_core.sky.fourier import complex_type, dot, to_maps, to_modes
from lensing_core.sky.grid import Array


class Likelihood:
    """|d − R f̃|² weighted by N⁻¹, where R is beam and mask. It computes in `dtype`."""

    def __init__(self, model: Model, data: Array, dtype: np.dtype, threads: int = 1) -> None:
        self.model, self.grid, self.dtype, self.threads = model, model.grid, dtype, threads
        self._data = to_modes(self.grid, data).astype(complex_type(dtype))
        self._beam = model.beam.astype(dtype)
        self._mask = None if model.noise.mask is None else model.noise.mask.astype(dtype)

    def _masked(self, modes: Array) -> Array:
        if self._mask is None:
            return modes
        maps = to_maps(self.grid, modes, self.threads)
        maps *= self._mask
        return to_modes(self.grid, maps, self.threads)

    def _respond(self, lensed: Array) -> Array:
        modes = to_modes(self.grid, np.asarray(lensed, self.dtype), self.threads)
        modes *= self._beam
        return self._masked(modes)

    def _back_project(self, weighted: Array) -> Array:
        return to_maps(self.grid, self._beam * self._masked(weighted), self.threads)

    def precision(self, lensed: Array) -> Array:
        """R† N⁻¹ R f̃, map to map."""
        return self._back_project(self.model.noise.weigh(self._respond(lensed), self.threads))

    def evaluate(self, lensed: Array) -> tuple[float, Array]:
        """The data term, and the map R† N⁻¹ (d − R f̃), which is −½ its gradient."""
        residual = self._data - self._respond(lensed)
        weighted = self.model.noise.weigh(residual, self.threads)
        return dot(self.grid, residual, weighted), self._back_project(weighted)
