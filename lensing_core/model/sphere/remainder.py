"""The lensing B that a template leaves: a spectrum, times a map of its amplitude."""

from dataclasses import dataclass

import numpy as np

from lensing_core.model.instrument.pixelwise import Weighting
from lensing_core.model.operators import Operator, Symmetric
from lensing_core.model.sphere.operators import Synthesis, Weighted
from lensing_core.sky.grid import Array
from lensing_core.sky.multipoles import Multipoles
from lensing_core.sky.pixels import Rings


@dataclass(frozen=True, eq=False)
class Remainder:
    """Below the template's `cut` in ℓ, lensing's B has a `share` of its power in some `pixels`.

    Everywhere else, and above the cut, all of it is left. `typical` is the share where the data
    have most of their weight.
    """

    cut: int
    pixels: Rings
    share: Array
    typical: float

    def _times(self, factor: Array, multipoles: Multipoles, threads: int) -> Operator:
        top = min(self.cut - 1, multipoles.ell_max)
        weights = (self.pixels.areas * factor).astype(np.float32)[None, None]
        return Weighted(Synthesis(multipoles, self.pixels, top, threads), Weighting(weights))

    def modulation(self, multipoles: Multipoles, threads: int = 1) -> Operator:
        """Return what multiplies a field of B by the root of that share.

        It is for modes of these `multipoles`, and works on so many `threads`.
        """
        return _OnePlus(self._times(np.sqrt(self.share) - 1, multipoles, threads))

    def removal(self, multipoles: Multipoles) -> Operator:
        """Return the same on these `multipoles` for the share that the template has removed."""
        return self._times(np.sqrt(np.maximum(1 - self.share, 0)), multipoles, 1)


@dataclass(frozen=True, eq=False)
class _OnePlus(Symmetric):
    change: Operator

    def apply(self, values: Array) -> Array:
        return values + self.change.apply(values)
