"""The data term of χ², as a function of the lensed field."""

from collections.abc import Sequence

import numpy as np

from lensing_core.model.model import Model
from lensing_core.model.observation import plane_responses
from lensing_core.sky.fourier import complex_type, dot, to_modes
from lensing_core.sky.grid import Array


def planes_to_ignore(model: Model) -> Sequence[Array]:
    """Return modes t for which N⁻¹ − Σ t t† is blind to the planes that a cut-out has lost."""
    if not model.cut_out:
        return ()
    grid, alone = model.grid, np.eye(len(model.fields))[..., None, None]
    responses = to_modes(grid, plane_responses(model)).swapaxes(0, 1)
    planes = [one * response for response in responses for one in alone]
    weighted = np.array([model.noise.weigh(plane) for plane in planes])
    norms, axes = np.linalg.eigh([[dot(grid, a, b) for b in weighted] for a in planes])
    distinct = norms > 1e-10 * norms[-1]
    return list(np.tensordot(axes[:, distinct].T / np.sqrt(norms[distinct, None]), weighted, 1))


class Likelihood:
    """(d − R f̃)† N⁻¹ (d − R f̃), computed in `dtype`, and marginalized over any `ignored` planes."""

    def __init__(
        self,
        model: Model,
        data: Array,
        dtype: np.dtype,
        threads: int,
        ignored: Sequence[Array] = (),
    ) -> None:
        self._grid, self._noise, self._threads = model.grid, model.noise, threads
        self._response = model.response.computing_in(dtype, threads)
        self._data = to_modes(model.grid, data).astype(complex_type(dtype))
        self._ignored = [plane.astype(complex_type(dtype)) for plane in ignored]

    def _weigh(self, modes: Array) -> Array:
        weighted = self._noise.weigh(modes, self._threads)
        for plane in self._ignored:
            weighted -= dot(self._grid, plane, modes) * plane
        return weighted

    def precision(self, lensed: Array) -> Array:
        """Return the maps R† N⁻¹ R f̃."""
        return self._response.adjoint(self._weigh(self._response.apply(lensed)))

    def chi2(self, lensed: Array) -> float:
        """Return the data term alone."""
        residual = self._data - self._response.apply(lensed)
        return dot(self._grid, residual, self._weigh(residual))

    def evaluate(self, lensed: Array) -> tuple[float, Array]:
        """Return the data term, and its *pull* R† N⁻¹ (d − R f̃), which is −½ its gradient."""
        residual = self._data - self._response.apply(lensed)
        weighted = self._weigh(residual)
        return dot(self._grid, residual, weighted), self._response.adjoint(weighted)
