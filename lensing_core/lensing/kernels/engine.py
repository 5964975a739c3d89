"""RK4 on the compiled kernels: the buffers, the threads and the order of the steps."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from lensing_core.compute.claims import new_claims
from lensing_core.compute.compiled import Kernel
from lensing_core.compute.threads import in_parallel, per_thread, useful_threads
from lensing_core.lensing.kernels import stages, strips
from lensing_core.sky.grid import Array


class Engine:
    """Integrates flows of `components` maps. Not for use by two callers at once."""

    def __init__(
        self, shape: tuple[int, int], components: int, dtype: np.dtype, threads: int
    ) -> None:
        self.shape, self.components, self.dtype = shape, components, dtype
        width = strips.LINE_BYTES // dtype.itemsize
        rows, columns = (-(-n // width) for n in shape)
        self._length, self._pieces = rows * width**2, 4 * (rows + columns)
        # An odd number of tiles per strip: power-of-two strides evict each other from the cache.
        self._stored = (columns, (rows | 1) * width**2)
        self._y, self._x = (strips.axis(n, dtype) for n in shape)
        self._no_tape = np.empty((0,) * 5, dtype)
        self._work = self.zeros(4, components)
        room = (stages.SCRATCH_ROWS, (max(rows, columns) | 1) * width**2)
        self._scratch = [strips.aligned(room, dtype) for _ in range(threads)]

    def zeros(self, *leading: int) -> Array:
        return strips.aligned((*leading, *self._stored), self.dtype)

    def cut(self, maps: Array, out: Array | None = None) -> Array:
        out = self.zeros(len(maps)) if out is None else out
        maps = np.require(maps, self.dtype, ["C", "A", "W", "E"])
        strips.exchange.by_rows(len(self._scratch), self.shape[0], out, maps, True)
        return out

    def joined(self, stored: Array) -> Array:
        maps = np.empty((len(stored), *self.shape), self.dtype)
        strips.exchange.by_rows(len(self._scratch), self.shape[0], stored, maps, False)
        return maps

    def _run(self, kernel: Kernel, *arguments: Any) -> None:
        shared = (*arguments, self._length, new_claims(self._pieces))
        if len(self._scratch) == 1:
            kernel(*shared, 0.0, self._scratch[0])
            return
        calls = [
            (*shared, i / len(self._scratch), scratch) for i, scratch in enumerate(self._scratch)
        ]
        in_parallel(kernel.variant(*calls[0]), calls)

    def _advect_step(self, work: Array, phi: Array, t: float, h: float, tape: Array) -> None:
        self._run(stages.step, work, phi, tape, False, t, h, self._x, self._y)

    def _transport_step(self, phi: Array, t: float, h: float, tape: Array) -> None:
        self._run(stages.step, self._work, phi, tape, True, t, h, self._x, self._y)

    def _start_transport(self, phi: Array, maps: Array, t: float) -> None:
        self.cut(maps, self._work[0])
        self._transport_step(phi, t, 0.0, self._no_tape)

    def _result(self) -> Array:
        result = self.joined(self._work[0])
        if not np.isfinite(result[:, 0, 0]).all():
            self._clear()
        return result

    def _clear(self) -> None:
        """NaN and overflow reach the padding, from where they would spoil later calls."""
        self.__dict__.pop("_replay", None)
        for array in (self._work, *self._scratch):
            array[...] = 0

    def advect(self, phi: Array, maps: Array, times: Array, states: Array | None = None) -> Array:
        """Integrate ḟ = p · ∇f through `times`. `states[i]` receives the state before step i."""
        self.cut(maps, self._work[0])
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
            work[0] = states[step]
            self._advect_step(work, phi, t, end - t, tape)
            tape[0, 2] = self._work[0]
            self._transport_step(phi, end, t - end, tape)
            self._run(stages.pull_back, tape, phi, gradient, t, end - t)
        return self._result(), self.joined(gradient)

    def _differentiate(self, source: Array, target: Array, by_x: bool) -> Array:
        strips.differentiate(source, target, by_x, self._x, self._y, self._scratch[0])
        return target

    def derivatives(self, for_x: Array, for_y: Array) -> Array:
        """∂x of the first maps and ∂y of the second, per pixel, as `[2, component, y, x]`."""
        pairs = ((self.cut(for_x), True), (self.cut(for_y), False))
        return np.stack([self.joined(self._differentiate(a, a, by_x)) for a, by_x in pairs])

    def two_derivatives(self, phi: Array) -> Array:
        """(∂x, ∂y, ∂xx, ∂xy, ∂yy) of one map, in strips."""
        out = self.zeros(5)
        self.cut(phi[None], out[4:])
        for source, target in ((4, 0), (4, 1), (0, 2), (1, 3), (1, 4)):
            self._differentiate(out[source, None], out[target, None], target in (0, 2, 3))
        return out


@per_thread(keep=6)
def engine(shape: tuple[int, int], components: int, dtype: np.dtype, threads: int) -> Engine:
    return Engine(shape, components, dtype, useful_threads(threads, shape[0] * shape[1]))
