"""The cheaper lensing that CG works with. The Wiener filter checks its result with the full one."""

import numpy as np

from lensing_core.lensing.flow import Flow
from lensing_core.lensing.remap import Lensing, LinearLensing, remap
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.sky.grid import Array
from lensing_core.solve.tuning import FILTERING


class TemperatureByFlow:
    """Lenses T by the `flow`, and Q and U by interpolation.

    The two differ near the Nyquist frequency. T is so precisely measured there that CG would
    follow the difference.
    """

    def __init__(self, flow: Flow) -> None:
        self.dtype, self.steps = flow.dtype, flow.steps
        self._flow, self._remap = flow, remap(flow)

    def of_modes(self, modes: Array) -> Array:
        return np.concatenate([self._flow.of_modes(modes[:1]), self._remap.of_modes(modes[1:])])

    def adjoint_modes(self, maps: Array) -> Array:
        parts = self._flow.adjoint_modes(maps[:1]), self._remap.adjoint_modes(maps[1:])
        return np.concatenate(parts)

    def apply(self, maps: Array, inverse: bool = False) -> Array:
        parts = self._flow.apply(maps[:1], inverse), self._remap.apply(maps[1:], inverse)
        return np.concatenate(parts)

    def adjoint(self, maps: Array, inverse: bool = False) -> Array:
        parts = self._flow.adjoint(maps[:1], inverse), self._remap.adjoint(maps[1:], inverse)
        return np.concatenate(parts)


def carrier(setup: FlatSetup, flow: Lensing) -> LinearLensing:
    """Return the lensing by which a field is carried to the next φ."""
    if setup.is_uniform or "T" not in setup.fields or not isinstance(flow, Flow):
        return remap(flow)
    return flow if setup.fields == "T" else TemperatureByFlow(flow)


def approximation(setup: FlatSetup, flow: Lensing, refinement: int) -> LinearLensing:
    """Return the cheapest at a `refinement` of 0, and in the end the `flow` itself.

    A mask's mean field calls for many RK4 steps, so interpolation is tried first under a mask.
    """
    if not flow.deflection.phase and not refinement:
        return Flow(flow.deflection, steps=0)
    if setup.is_uniform or setup.fields == "T" or not isinstance(flow, Flow):
        return flow.rough(refinement)
    rough = flow.rough(max(refinement - 1, 0))
    if refinement or rough.steps < FILTERING.remap_steps:
        return rough
    return TemperatureByFlow(rough) if "T" in setup.fields else remap(flow)
