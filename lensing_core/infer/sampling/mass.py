"""The inverse mass matrix: an approximate posterior covariance, which knows where the mask is."""

import numpy as np

from lensing_core.infer.sampling.density import Density, Vector
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.sky.fourier import complex_type, to_modes
from lensing_core.sky.grid import Array, divide
from lensing_core.solve.field.frames import PhiFrames
from lensing_core.solve.field.preconditioner import FieldPreconditioner


class InverseMass:
    """The field's part is the Wiener filter's preconditioner. x has unit variance where there are
    data, and Gaussian blobs add the rest in masked pixels. `speeds` are the parameters' own σ.
    """

    def __init__(self, density: Density, stiffest: FlatSetup, y: Array) -> None:
        self._grid, self._dtype = density.grid, complex_type(density.dtype)
        self._field = FieldPreconditioner(stiffest, stiffest.covariances.field, density.threads)
        self._frames = None
        if not (setup := density.setup).is_uniform:
            scale = density.phi_scale(y)
            variance = divide(scale**2, 1 - scale**2 * density.data_information)
            self._frames = PhiFrames(self._grid, variance, density.data_information, setup.coverage)
            self._to_x = divide(1.0, scale).astype(np.float32)

    def apply(self, gradient: Vector, speeds: Array) -> Vector:
        modes = gradient.modes.copy()
        modes[:-1] = self._field.without_lensing(gradient.modes[:-1])
        if self._frames:
            modes[-1] += self._to_x * self._frames.apply(self._to_x * modes[-1])
        return Vector(modes, speeds**2 * gradient.scalars)

    def draw(self, rng: np.random.Generator, speeds: Array) -> Vector:
        """Return a velocity whose covariance is `apply`."""
        x = to_modes(self._grid, rng.standard_normal(self._grid.shape, np.float32))
        if self._frames:
            x += self._to_x * self._frames.draw(rng)
        modes = np.concatenate([self._field.draw(rng), x[None]], dtype=self._dtype)
        return Vector(modes, speeds * rng.standard_normal(len(speeds)))
