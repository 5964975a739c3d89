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

    def modulation(self, multipoles: Multipoles, dtype: np.dtype, threads: int = 1) -> Operator:
        """Return what multiplies a field of B by the root of that share.

        It is for modes of these `multipoles`, and works in `dtype` on so many `threads`.
        """
        synthesis = Synthesis(
            multipoles, self.pixels, min(self.cut - 1, multipoles.ell_max), threads
        )
        change = self.pixels.areas * (np.sqrt(self.share) - 1)
        return _OnePlus(Weighted(synthesis, Weighting(change[None, None].astype(dtype))))


@dataclass(frozen=True, eq=False)
class _OnePlus(Symmetric):
    change: Operator

    def apply(self, values: Array) -> Array:
        return values + self.change.apply(values)
