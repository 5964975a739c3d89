"""The data term of χ², as a function of the lensed field."""

import numpy as np

from lensing_core.model.model import Model
from lensing_core.sky.fourier import complex_type, dot, to_modes
from lensing_core.sky.grid import Array


class Likelihood:
    """(d − R f̃)† N⁻¹ (d − R f̃), computed in `dtype`."""

    def __init__(self, model: Model, data: Array, dtype: np.dtype, threads: int) -> None:
        self._grid, self._noise, self._threads = model.grid, model.noise, threads
        self._response = model.response.computing_in(dtype, threads)
        self._data = to_modes(model.grid, data).astype(complex_type(dtype))

    def precision(self, lensed: Array) -> Array:
        """Return the maps R† N⁻¹ R f̃."""
        weighted = self._noise.weigh(self._response.apply(lensed), self._threads)
        return self._response.adjoint(weighted)

    def evaluate(self, lensed: Array) -> tuple[float, Array]:
        """Return the data term, and its *pull* R† N⁻¹ (d − R f̃), which is −½ its gradient."""
        residual = self._data - self._response.apply(lensed)
        weighted = self._noise.weigh(residual, self._threads)
        return dot(self._grid, residual, weighted), self._response.adjoint(weighted)
