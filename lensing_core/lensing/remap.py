"""Lensing by interpolation: f(x + ∇φ), at a cost that does not grow with the deflection.

It agrees with LenseFlow but for modes near the Nyquist frequency, which it aliases and the flow
reflects. The solvers use it to find their way, and LenseFlow for their answers.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
import pyfftw

from lensing_core.compute.fft.transform import Transform
from lensing_core.compute.threads import in_parallel, per_thread, useful_threads
from lensing_core.lensing.deflection import Deflection, phi_derivatives_adjoint
from lensing_core.lensing.flow import Flow, PullBack
from lensing_core.lensing.kernels import splines
from lensing_core.sky.fourier import complex_type, to_maps, to_modes
from lensing_core.sky.grid import Array


@lru_cache(4)
def _upsampling(shape: tuple[int, int], dtype: np.dtype) -> Transform:
    """From the modes of one map to its spline's nodes. A Nyquist mode is shared between ±k."""
    ny, nx = shape
    rows, columns = np.arange(-(ny // 2), ny // 2 + 1), np.arange(nx // 2 + 1)
    along_y = np.where(2 * np.abs(rows) == ny, 0.5, 1) / splines.transfer(ny)[rows]
    along_x = np.where(2 * columns == nx, 0.5, 1) / splines.transfer(nx)[columns]
    factors = 2 * np.outer(along_y, along_x)[None]
    return Transform((2 * ny, 2 * nx), dtype, factors=factors, mixing=np.eye(1), rows=rows)


class _FineGrid:
    """Holds the nodes of the spline of one map."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype) -> None:
        ny, nx = self.shape = shape
        stride = (-(-(2 * nx + splines.LANES) // 16) | 1) * 16
        self.nodes = pyfftw.zeros_aligned((2 * ny + splines.ORDER, stride), dtype, n=64)
        self._transform = _upsampling(shape, dtype)

    def fill(self, modes: Array) -> None:
        self._transform.to_maps(modes[None], out=self.nodes[None])
        splines.repeat_edges(self.nodes, *self.shape)

    def drain(self, modes: Array) -> None:
        """The transpose of `fill`."""
        ny, nx = self.shape
        splines.fold_edges(self.nodes, ny, nx)
        modes[...] = 0
        self._transform.add_to_modes(self.nodes[None], modes[None])
        if nx % 2 == 0:
            modes[:, -1] += modes[-np.arange(ny), -1].conj()


@per_thread(keep=2)
def _fine_grids(shape: tuple[int, int], dtype: np.dtype, threads: int) -> list[_FineGrid]:
    return [_FineGrid(shape, dtype) for _ in range(threads)]


class Remap:
    """Lensing by a `deflection`, through interpolation, in place of a `Flow`.

    `adjoint` is exact; the inverses hold below the Nyquist frequency.
    """

    steps = math.inf  # it is what the flow tends to, away from the Nyquist frequency

    def __init__(self, deflection: Deflection) -> None:
        self.deflection, self.grid, self.dtype = deflection, deflection.grid, deflection.dtype
        threads = min(3, useful_threads(deflection.threads, self.grid.size))
        self._team = _fine_grids(self.grid.shape, self.dtype, threads)
        shift = deflection.derivatives[:2]
        self._points = np.empty(self.grid.shape, np.intp), np.empty_like(shift)
        splines.locate(shift, self._team[0].nodes.shape[1], *self._points)

    @cached_property
    def _determinant(self) -> Array:
        xx, xy, yy = self.deflection.derivatives[2:]
        return (1 + xx) * (1 + yy) - xy * xy

    def rough(self, refinement: int = 0) -> "Remap":
        return self

    def _each(self, work: Callable[[_FineGrid, int], None], components: int) -> None:
        def share(first: int) -> None:
            for c in range(first, components, len(self._team)):
                work(self._team[first], c)

        in_parallel(share, [(i,) for i in range(min(components, len(self._team)))])

    def of_modes(self, modes: Array, slopes: Array | None = None) -> Array:
        out = np.empty((len(modes), *self.grid.shape), self.dtype)

        def work(fine: _FineGrid, c: int) -> None:
            fine.fill(modes[c])
            splines.read(fine.nodes, *self._points, out[c])
            if slopes is not None:
                splines.read_slopes(fine.nodes, *self._points, slopes[c])

        self._each(work, len(modes))
        return out

    def adjoint_modes(self, maps: Array) -> Array:
        maps = np.ascontiguousarray(maps, self.dtype)
        out = np.empty((len(maps), *self.grid.ell.shape), complex_type(self.dtype))

        def work(fine: _FineGrid, c: int) -> None:
            fine.nodes[...] = 0
            splines.spread(fine.nodes, *self._points, maps[c])
            fine.drain(out[c])

        self._each(work, len(maps))
        return out

    def apply(self, maps: Array, inverse: bool = False) -> Array:
        if inverse:
            return self.adjoint(self._determinant * maps)
        return self.of_modes(to_modes(self.grid, maps, self.deflection.threads))

    def adjoint(self, maps: Array, inverse: bool = False) -> Array:
        if inverse:
            return self._determinant * self.apply(maps)
        return to_maps(self.grid, self.adjoint_modes(maps), self.deflection.threads)

    def linearize_modes(self, modes: Array) -> tuple[Array, PullBack]:
        threads = self.deflection.threads
        slopes = np.empty((len(modes), 2, *self.grid.shape), self.dtype)

        def pull_back(cotangent: Array) -> tuple[Array, Array]:
            gradient = np.einsum("cyx,ciyx->iyx", cotangent, slopes)
            return self.adjoint(cotangent), phi_derivatives_adjoint(self.grid, gradient, threads)

        return self.of_modes(modes, slopes), pull_back


Lensing = Flow | Remap


class LinearLensing(Protocol):
    """What the Wiener filter's iterations need of a lensing operator."""

    dtype: np.dtype

    @property
    def steps(self) -> float:
        """With none, it is the identity."""

    def of_modes(self, modes: Array) -> Array: ...

    def adjoint_modes(self, maps: Array) -> Array: ...

    def apply(self, maps: Array, inverse: bool = False) -> Array: ...

    def adjoint(self, maps: Array, inverse: bool = False) -> Array: ...


def lensing(deflection: Deflection, steps: float) -> Lensing:
    """Return the flow of a `deflection` in so many `steps`, or for `Remap.steps` the `Remap`."""
    return Remap(deflection) if steps == Remap.steps else Flow(deflection, int(steps))


def remap(operator: Lensing) -> Remap:
    """Return the interpolation for the φ of a lensing `operator`."""
    return operator if isinstance(operator, Remap) else Remap(operator.deflection)
