"""RK4 on the compiled kernels: the buffers, the threads and the order of the stages."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pyfftw

from lensing_core.lensing import kernels
from lensing_core.lensing.rows import BLOCK, row_buffers, row_plans
from lensing_core.sky.compiled import Kernel
from lensing_core.sky.grid import Array, wavenumbers
from lensing_core.sky.threads import in_parallel, per_thread, useful_threads

STAGE_TIMES = (0.0, 0.5, 0.5, 1.0)
SPAN = 2 * BLOCK  # real rows or columns per block


def _shares(blocks: int, threads: int) -> list[tuple[int, int]]:
    return list(pairwise(blocks * i // threads for i in range(threads + 1)))


class Engine:
    """Integrates flows of `components` maps. Not for use by two callers at once."""

    def __init__(
        self, shape: tuple[int, int], components: int, dtype: np.dtype, threads: int
    ) -> None:
        self.shape, self.components, self.dtype = shape, components, dtype
        ny, nx = shape
        row_blocks, column_blocks = -(-ny // SPAN), -(-nx // SPAN)
        # An odd number of blocks per row: power-of-two strides evict each other from the cache.
        self._padded = (row_blocks * SPAN, (column_blocks | 1) * SPAN)
        self._pair = np.dtype(np.complex128 if dtype == np.float64 else np.uint64)
        self._no_tape = np.empty((0, 0, 0, 0), dtype)
        self._work = self.zeros(4, components)
        kx, ky = ((wavenumbers(n) / n).astype(dtype) for n in (nx, ny))
        self._by_rows = [
            (np.zeros((4, SPAN * self._padded[1]), dtype), row_buffers(nx, dtype),
             row_plans(nx, dtype), kx, *share)
            for share in _shares(row_blocks, threads)
        ]  # fmt: skip
        self._by_columns = []
        for share in _shares(column_blocks, threads):
            buffers = row_buffers(ny, dtype)
            packed = buffers[0].view(self._pair)
            self._by_columns.append((buffers, packed, row_plans(ny, dtype), ky, *share))

    def zeros(self, *leading: int) -> Array:
        size = self._padded[0] * self._padded[1]
        return pyfftw.zeros_aligned((*leading, size), self.dtype, n=64)

    def pixels(self, flat: Array) -> Array:
        """A view of padded maps without their padding."""
        return flat.reshape(*flat.shape[:-1], *self._padded)[..., : self.shape[0], : self.shape[1]]

    def pad(self, maps: Array) -> Array:
        flat = self.zeros(len(maps))
        self.pixels(flat)[...] = maps
        return flat

    def _pairs(self, flat: Array) -> Array:
        return flat.reshape(-1, *self._padded).view(self._pair)

    def _run(self, kernel: Kernel, shares: list[Any], *arguments: Any) -> None:
        calls = [arguments + share for share in shares]
        in_parallel(kernel.variant(*calls[0]), calls)

    def _load(self, work: Array, maps: Array) -> None:
        self.pixels(work[0])[...] = maps
        work[2] = work[0]

    def _advect_step(self, work: Array, phi: Array, t: float, h: float, tape: Array) -> None:
        argument, dy = self._pairs(work[2]), self._pairs(work[3])
        for stage, fraction in enumerate(STAGE_TIMES):
            self._run(kernels.along_y, self._by_columns, argument, dy)
            self._run(kernels.advect, self._by_rows, work, phi, tape, stage, t + fraction * h, h)

    def _transport_step(self, phi: Array, t: float, h: float, tape: Array) -> None:
        work, flux = self._work, self._pairs(self._work[3])
        for stage, fraction in enumerate((*STAGE_TIMES[1:], 1.0)):
            self._run(kernels.along_y, self._by_columns, flux, flux)
            self._run(kernels.transport, self._by_rows, work, phi, tape, stage, t + fraction * h, h)

    def _start_transport(self, phi: Array, maps: Array, t: float) -> None:
        self.pixels(self._work[0])[...] = maps
        self._run(kernels.transport, self._by_rows, self._work, phi, self._no_tape, -1, t, 0.0)

    def _result(self) -> Array:
        result = self.pixels(self._work[0]).copy()
        if not np.isfinite(result[:, 0, 0]).all():
            self._clear()
        return result

    def _clear(self) -> None:
        """NaN and overflow reach the padding, from where they would spoil later calls."""
        self._work[...] = 0
        self.__dict__.pop("_replay", None)
        for share in self._by_rows:
            share[0][...] = 0

    def advect(self, phi: Array, maps: Array, times: Array, states: Array | None = None) -> Array:
        """Integrate ḟ = p · ∇f through `times`. `states[i]` receives the state before step i."""
        self._load(self._work, maps)
        for step, (t, end) in enumerate(pairwise(times.tolist())):
            if states is not None:
                states[step] = self._work[0]
            self._advect_step(self._work, phi, t, end - t, self._no_tape)
        return self._result()

    def transport(self, phi: Array, maps: Array, times: Array) -> Array:
        """Integrate ḟ = ∇ · (p f): the exact transpose of `advect` through the reversed times."""
        self._start_transport(phi, maps, float(times[0]))
        for t, end in pairwise(times.tolist()):
            self._transport_step(phi, t, end - t, self._no_tape)
        return self._result()

    @cached_property
    def _replay(self) -> tuple[Array, Array]:
        return self.zeros(4, self.components), self.zeros(4, 3, self.components)

    def pull_back(
        self, phi: Array, states: Array, times: Array, cotangent: Array
    ) -> tuple[Array, Array]:
        """The gradients of cotangent · advect(…) with respect to the maps and to `phi`.

        Each step is replayed from its stored state, so memory holds the stages of one step only.
        """
        work, tape = self._replay
        gradient = self.zeros(5)
        self._start_transport(phi, cotangent, float(times[-1]))
        for step, (t, end) in reversed(list(enumerate(pairwise(times.tolist())))):
            work[0] = work[2] = states[step]
            self._advect_step(work, phi, t, end - t, tape)
            tape[0, 2] = self._work[0]
            self._transport_step(phi, end, t - end, tape)
            self._run(kernels.pull_back, self._by_rows, tape, phi, gradient, t, end - t)
        return self._result(), self.pixels(gradient)

    def derivatives(self, for_x: Array, for_y: Array) -> Array:
        """∂x of the first maps and ∂y of the second, per pixel, as `[2, component, y, x]`."""
        work = self.zeros(2, self.components)
        self.pixels(work)[0], self.pixels(work)[1] = for_x, for_y
        self._run(kernels.along_x, self._by_rows, work[0], work[0])
        self._run(kernels.along_y, self._by_columns, self._pairs(work[1]), self._pairs(work[1]))
        return self.pixels(work)


@per_thread(keep=4)
def engine(shape: tuple[int, int], components: int, dtype: np.dtype, threads: int) -> Engine:
    return Engine(shape, components, dtype, useful_threads(threads, shape[0] * shape[1]))
