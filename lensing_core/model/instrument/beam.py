"""B: what the optics do to the modes of the sky."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lensing_core.model.operators import Mixing, Operator
from lensing_core.sky.grid import Array, divide
from lensing_core.sky.sphere import turned


@dataclass(frozen=True, eq=False)
class Beam(Operator):
    """From modes `[component, ...]` to modes.

    Attributes
    ----------
    transfer
        The factor on each component and mode: the beam, with any other filter of the sky.
    angle
        By which it also turns the polarization, in radians.
    """

    transfer: Array
    angle: float = 0.0

    @cached_property
    def _turn(self) -> Operator:
        turn = turned(np.eye(len(self.transfer)), self.angle)
        return Mixing(turn.astype(self.transfer.real.dtype))

    def apply(self, values: Array) -> Array:
        return self.transfer * self._turn.apply(values)

    def adjoint(self, values: Array) -> Array:
        return self._turn.adjoint(self.transfer * values)

    def approximation(self, grid: Any) -> Array:
        return self.transfer

    def relative_to(self, other: "Beam") -> Array:
        """Return the matrix G of each mode, `[i, j, y, x]`, for which this is `other` after G."""
        turn = turned(np.eye(len(self.transfer)), self.angle - other.angle)
        return turn[..., None, None] * divide(self.transfer, other.transfer)
