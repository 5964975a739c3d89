"""The derivatives of φ that drive the flow, and the number of steps that they call for."""

import math
from functools import cached_property, lru_cache
from itertools import chain, count

import numpy as np

from lensing_core.errors import InputError
from lensing_core.lensing.kernels import stages
from lensing_core.lensing.kernels.engine import Engine, engine
from lensing_core.sky import checks
from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid

STABILITY_LIMIT = 2.8  # RK4's reach along the imaginary axis
ACCURATE_PHASE = 1.5  # per step; beyond it, RK4 visibly damps the smallest scales
DEFAULT_STEPS = 7
LEAST_STRETCH = 0.1  # the steps needed grow as its inverse


@lru_cache(4)
def _symbols(grid: Grid, dtype: np.dtype) -> Array:
    x, y = np.broadcast_arrays(*grid.derivative_symbols)
    symbols = [1j * x / grid.pixel, 1j * y / grid.pixel, -x * x, -x * y, -y * y]
    return np.array(symbols, dtype)


def phi_derivatives(grid: Grid, phi_modes: Array, threads: int = 1) -> Array:
    """Maps of (∂x, ∂y, ∂xx, ∂xy, ∂yy) φ, with lengths in pixels."""
    return to_maps(grid, _symbols(grid, phi_modes.dtype) * phi_modes, threads)


def phi_derivatives_adjoint(grid: Grid, maps: Array, threads: int = 1) -> Array:
    """The transpose of `phi_derivatives`, or of its first two maps."""
    modes = to_modes(grid, maps, threads)
    modes *= _symbols(grid, modes.dtype)[: len(modes)]
    return modes[2:].sum(axis=0) - modes[:2].sum(axis=0)


class Deflection:
    """φ as the flow sees it, on a `grid` and so many `threads`. `phi_modes` set the precision."""

    def __init__(self, grid: Grid, phi_modes: Array, threads: int = 1) -> None:
        self.grid, self.threads, self.dtype = grid, threads, phi_modes.real.dtype
        self._modes = phi_modes

    @cached_property
    def derivatives(self) -> Array:
        return phi_derivatives(self.grid, self._modes, self.threads)

    @staticmethod
    def of_map(grid: Grid, phi: Array, threads: int = 1) -> "Deflection":
        checks.instance(grid, Grid, "grid")
        phi, threads = checks.real_array(phi, "φ"), checks.thread_count(threads)
        if phi.shape != grid.shape:
            raise InputError(f"φ has shape {phi.shape}, but the grid has {grid.shape}.")
        if not np.isfinite(phi).all():
            raise InputError("φ must be real and finite.")
        return _MapDeflection(grid, phi, threads)

    def in_strips(self, integrator: Engine) -> Array:
        return integrator.cut(self.derivatives)

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        return stages.extremes(self.derivatives.reshape(5, -1))

    @property
    def stretch(self) -> float:
        """The smallest eigenvalue of M_t. At zero the flow meets a caustic and is undefined."""
        return self._extremes[1]

    @property
    def folding(self) -> bool:
        """Whether a fit has run towards a caustic, as on data that the model cannot explain."""
        return self.stretch < LEAST_STRETCH

    @property
    def phase(self) -> float:
        """The most radians by which the flow can turn a mode of the grid."""
        return math.pi * self._extremes[0]

    def stable_steps(self) -> int:
        return max(1, math.ceil(self.phase / STABILITY_LIMIT))

    def _rung(self, least: int) -> int:
        """2, 3, 5, 7, 10, 14, 20, …: so few choices that nearby φ get the same operator."""
        ladder = chain((2, 3), (round(DEFAULT_STEPS * 2 ** (rung / 2)) for rung in count(-1)))
        return next(n for n in ladder if n >= max(least, self.phase / ACCURATE_PHASE))

    def rough_steps(self) -> int:
        return self._rung(2)

    def accurate_steps(self) -> int:
        return self._rung(DEFAULT_STEPS)


class _MapDeflection(Deflection):
    """A map in float64 needs no 2-D transforms: the flow's own derivatives are exact enough."""

    def __init__(self, grid: Grid, phi: Array, threads: int) -> None:
        self.grid, self.threads, self.dtype = grid, threads, np.dtype(float)
        self._engine = engine(grid.shape, 1, self.dtype, 1)
        self._strips = self._engine.two_derivatives(np.divide(phi, grid.pixel**2, dtype=float))

    @cached_property
    def derivatives(self) -> Array:
        return self._engine.joined(self._strips)

    def in_strips(self, integrator: Engine) -> Array:
        return self._strips if integrator.dtype == self.dtype else super().in_strips(integrator)

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        return stages.extremes(self._strips.reshape(5, -1))
