"""Lensing by interpolation: f(x + ∇φ), at a cost that does not grow with the deflection.

It agrees with LenseFlow but for modes near the Nyquist frequency, which it aliases and the flow
reflects. The solvers use it to find their way, and LenseFlow for their answers.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
import pyfftw

from lensing_core.compute.threads import in_parallel, per_thread, useful_threads
from lensing_core.compute.wisdom import planning
from lensing_core.lensing.deflection import Deflection, phi_derivatives_adjoint
from lensing_core.lensing.flow import Flow, PullBack
from lensing_core.lensing.kernels import splines
from lensing_core.sky.fourier import complex_type, to_maps, to_modes
from lensing_core.sky.grid import Array


class _FineGrid:
    """Between the modes of one map and its spline's nodes. The transforms skip the zeros."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype) -> None:
        ny, nx = self.shape = shape
        half, stride = nx // 2 + 1, (-(-(2 * nx + splines.LANES) // 16) | 1) * 16
        self.nodes = pyfftw.zeros_aligned((2 * ny + splines.ORDER, stride), dtype, n=64)
        self._columns = pyfftw.zeros_aligned((2 * ny, half), complex_type(dtype), n=64)
        self._rows = pyfftw.zeros_aligned((2 * ny, nx + 1), complex_type(dtype), n=64)
        inner, low = self.nodes[: 2 * ny, : 2 * nx], self._rows[:, :half]
        backward = {"direction": "FFTW_BACKWARD"}
        with planning():
            self._up = (
                pyfftw.FFTW(self._columns, low, (0,), **backward),
                pyfftw.FFTW(self._rows, inner, (1,), **backward),
            )
            self._down = pyfftw.FFTW(inner, self._rows, (1,)), pyfftw.FFTW(low, self._columns, (0,))
        self.nodes[...] = 0
        factor = 1 / np.outer(splines.transfer(ny), splines.transfer(nx)[:half])
        if ny % 2 == 0:
            factor[ny // 2] /= 2  # a Nyquist mode is shared between +k and −k
        self._down_factor = (factor / np.sqrt(ny * nx)).astype(dtype)
        self._up_factor = self._down_factor.copy()
        if nx % 2 == 0:
            self._up_factor[:, -1] /= 2

    def fill(self, modes: Array) -> None:
        ny, columns, factor = self.shape[0], self._columns, self._up_factor
        upper, lower = ny // 2 + 1, ny - ny // 2  # where ky ≥ 0 ends, and where ky < 0 starts
        np.multiply(modes[:upper], factor[:upper], out=columns[:upper])
        np.multiply(modes[lower:], factor[lower:], out=columns[ny + lower :])
        columns[upper : ny + lower] = 0
        self._rows[:, columns.shape[1] :] = 0
        for plan in self._up:
            plan.execute()
        splines.repeat_edges(self.nodes, *self.shape)

    def drain(self, modes: Array) -> None:
        """The transpose of `fill`."""
        ny, nx = self.shape
        upper, lower = ny // 2 + 1, ny - ny // 2
        splines.fold_edges(self.nodes, ny, nx)
        for plan in self._down:
            plan.execute()
        modes[:upper], modes[upper:] = self._columns[:upper], 0
        modes[lower:] += self._columns[ny + lower :]
        modes *= self._down_factor
        if nx % 2 == 0:
            modes[:, -1] = (modes[:, -1] + modes[-np.arange(ny), -1].conj()) / 2


@per_thread(keep=2)
def _fine_grids(shape: tuple[int, int], dtype: np.dtype, threads: int) -> list[_FineGrid]:
    return [_FineGrid(shape, dtype) for _ in range(threads)]


class Remap:
    """Stands in for a `Flow`. `adjoint` is exact; the inverses hold below the Nyquist frequency."""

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

    def linearize(self, maps: Array) -> tuple[Array, PullBack]:
        threads = self.deflection.threads
        slopes = np.empty((len(maps), 2, *self.grid.shape), self.dtype)

        def pull_back(cotangent: Array) -> tuple[Array, Array]:
            gradient = np.einsum("cyx,ciyx->iyx", cotangent, slopes)
            return self.adjoint(cotangent), phi_derivatives_adjoint(self.grid, gradient, threads)

        return self.of_modes(to_modes(self.grid, maps, threads), slopes), pull_back


Lensing = Flow | Remap


class LinearLensing(Protocol):
    """What the Wiener filter's iterations need of a lensing operator."""

    dtype: np.dtype

    def of_modes(self, modes: Array) -> Array: ...

    def adjoint_modes(self, maps: Array) -> Array: ...

    def apply(self, maps: Array, inverse: bool = False) -> Array: ...

    def adjoint(self, maps: Array, inverse: bool = False) -> Array: ...


def lensing(deflection: Deflection, steps: float) -> Lensing:
    return Remap(deflection) if steps == Remap.steps else Flow(deflection, int(steps))


def remap(operator: Lensing) -> Remap:
    """Return the interpolation for the same φ."""
    return operator if isinstance(operator, Remap) else Remap(operator.deflection)
