"""The Gaussian priors, as changes of variable to white noise.

The solvers work on u = C_f^(−1/2) f and x = C_φ^(−1/2) φ, in modes. A mode of zero variance then
stays at zero, and nothing is ever divided by it.
"""

from typing import Literal

import numpy as np

from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.remap import LinearLensing
from lensing_core.model.flat.covariances import colouring
from lensing_core.sky import blocks
from lensing_core.sky.fourier import complex_type, to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.sky.mixing import Mixer

Operation = Literal["forward", "adjoint", "inverse", "inverse adjoint"]


class FieldPrior:
    """S, which takes white T, E, B modes u to Stokes maps f of the T, E, B `covariance`.

    The first `lensed_maps` are the CMB's. Any others are foregrounds, which lensing leaves alone.
    The maps lie on a `grid`, and are transformed on so many `threads`.
    """

    def __init__(self, grid: Grid, covariance: Array, lensed_maps: int, threads: int) -> None:
        self.grid, self.covariance, self.threads = grid, covariance, threads
        self._lensed_maps = lensed_maps
        self._matrices: dict[tuple[Operation, np.dtype], Mixer] = {}

    def _matrix(self, operation: Operation, dtype: np.dtype) -> Mixer:
        if (operation, dtype) not in self._matrices:
            if operation == "adjoint":
                found = self._matrix("forward", dtype).transposed
            elif operation == "inverse adjoint":
                found = self._matrix("inverse", dtype).transposed
            else:
                matrix = colouring(self.grid, self.covariance)
                if operation == "inverse":
                    matrix = blocks.product(
                        blocks.inverse(self.covariance), blocks.transpose(matrix)
                    )
                found = Mixer(matrix, dtype, self.threads)
            self._matrices[operation, dtype] = found
        return self._matrices[operation, dtype]

    def _mix(self, operation: Operation, modes: Array) -> Array:
        return self._matrix(operation, modes.real.dtype)(modes)

    def zero(self, dtype: np.dtype) -> Array:
        """Return u = 0."""
        return np.zeros(self.covariance.shape[1:], complex_type(dtype))

    def colour(self, white: Array) -> Array:
        """Return f = S u."""
        return to_maps(self.grid, self._mix("forward", white), self.threads)

    def whiten(self, maps: Array) -> Array:
        """Return u = S⁻¹ f."""
        return self.whiten_modes(to_modes(self.grid, maps, self.threads))

    def whiten_modes(self, modes: Array) -> Array:
        """Return u = S⁻¹ f, from the modes of f."""
        return self._mix("inverse", modes)

    def whiten_adjoint(self, white: Array) -> Array:
        """Return S^−† u, which for u = S⁻¹ f is C_f⁻¹ f."""
        return to_maps(self.grid, self._mix("inverse adjoint", white), self.threads)

    def modes(self, white: Array) -> tuple[Array, Array]:
        """Return the modes of S u: those of the CMB, and those of the foregrounds."""
        modes, count = self._mix("forward", white), self._lensed_maps
        return modes[:count], modes[count:].copy()

    def cmb(self, white: Array) -> Array:
        """Return the maps of the CMB's part of S u."""
        return to_maps(self.grid, self.modes(white)[0], self.threads)

    def sky(self, flow: LinearLensing, white: Array) -> Array:
        """Return the modes of L S u."""
        modes, count = self._mix("forward", white), self._lensed_maps
        if flow.steps:
            modes[:count] = to_modes(self.grid, flow.of_modes(modes[:count]), self.threads)
        return modes

    def sky_adjoint(self, flow: LinearLensing, modes: Array, plus: Array) -> Array:
        """Return S† L† applied to the `modes`, `plus` some others."""
        cmb = modes[: self._lensed_maps]
        if flow.steps:
            cmb = flow.adjoint_modes(to_maps(self.grid, cmb, self.threads))
        return self._matrix("adjoint", flow.dtype)(cmb, plus, rest=modes)


class PhiPrior:
    """Between white modes x and the map φ = C_φ^(1/2) x, for a `variance` C_φ on a `grid`.

    Its deflections use so many `threads`.
    """

    def __init__(self, grid: Grid, variance: Array, threads: int) -> None:
        self._grid, self._threads = grid, threads
        self.root = np.sqrt(variance)
        self.inverse_root = divide(1.0, self.root)

    def colour(self, x: Array) -> Array:
        return to_maps(self._grid, self.root * x)

    def whiten(self, phi: Array) -> Array:
        return self.inverse_root * to_modes(self._grid, phi)

    def deflection(self, x: Array, dtype: np.dtype) -> Deflection:
        return Deflection(self._grid, (self.root * x).astype(complex_type(dtype)), self._threads)
