"""The lensing B template on the sphere, and what it leaves.

Each tile gives its B at the pixels of one grid that lie in its core. A template is cut below the
ℓ to which its fit left B free: above that, it holds much of the data's own B.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.model.instrument import pixelwise
from lensing_core.model.spectra.theory import EE, Theory
from lensing_core.model.sphere.channel import Depth
from lensing_core.model.sphere.operators import Synthesis
from lensing_core.model.sphere.remainder import Remainder
from lensing_core.sky.grid import Array, Grid, divide
from lensing_core.sky.multipoles import Multipoles
from lensing_core.sky.pixels import Rings

OVERSAMPLING = 1.5
MARGIN_FUNDAMENTALS = 1.5  # a flat mode mixes the multipoles within about so many of its own
SMOOTHING_DEG = 2.5  # FWHM of the map of what is left, which ten simulations then give to 10%
LOWEST_ELL = 30  # of the modes from which that map is made
SHARES = (0.01, 2.0)


def cut_for(free_below: float, grids: Sequence[Grid]) -> int:
    """Return the ℓ at which the templates of some `grids` end, if B was `free_below` an ℓ."""
    margin = MARGIN_FUNDAMENTALS * max(grid.fundamental for grid in grids)
    return round(max(free_below - margin, free_below / 2))


def share_from_above(theory: Theory, ell: float) -> float:
    """Return the share of a `theory`'s large-scale lensing B that E and φ above an `ell` make."""
    length = min(len(theory.potential), theory.unlensed.shape[1])
    each = np.arange(length) ** 5.0 * theory.potential[:length] * theory.unlensed[EE, :length]
    return float(divide(each[math.ceil(ell) :].sum(), each.sum()))


@dataclass(frozen=True)
class Stitching:
    """The grid on which templates with this `cut` in ℓ are joined."""

    cut: int

    @cached_property
    def multipoles(self) -> Multipoles:
        return Multipoles(self.cut - 1, self.cut - 1)

    @cached_property
    def rings(self) -> Rings:
        return Rings.for_products(self.cut, OVERSAMPLING)

    @cached_property
    def _synthesis(self) -> Synthesis:
        return Synthesis(self.multipoles, self.rings, self.cut - 1)

    def joined(self, pieces: Sequence[tuple[Array, Array]]) -> Array:
        """Return the map of some `pieces`, each of which is pixel numbers and their values."""
        out = np.zeros(len(self.rings.numbers))
        for numbers, values in pieces:
            out[numbers] = values
        return out

    def modes(self, values: Array) -> Array:
        """Return the modes `[1, 1, mode]` below the cut, of a map with these `values`."""
        amounts = (self.rings.areas * values).astype(np.float32)
        return self._synthesis.adjoint(amounts[None, None, None])[0]

    def _filtered(self, values: Array, factor: Array) -> Array:
        modes = self.modes(values) * self.multipoles.on_modes(factor)
        return self._synthesis.apply(modes[None]).ravel()

    def share_left(self, truths: Sequence[Array], templates: Sequence[Array]) -> Array:
        """Return the map of the share of the `truths`' power that their `templates` leave."""
        ell = np.arange(self.cut)
        smooth = np.exp(-((ell * np.radians(SMOOTHING_DEG)) ** 2) / (16 * np.log(2)))
        residuals = [truth - template for truth, template in zip(truths, templates, strict=True)]
        after, before = (
            self._filtered(
                np.sum([self._filtered(m, ell >= LOWEST_ELL) ** 2 for m in maps], 0), smooth
            )
            for maps in (residuals, truths)
        )
        return np.clip(divide(after, before), *SHARES)

    def remainder(self, numbers: Array, share: Array, depth: Depth) -> Remainder:
        """Return that with a `share` at the pixels of these `numbers`, for data of this `depth`."""
        weights = self.rings.shared_out(depth.pixels, pixelwise.diagonal(depth.weights)[-1])[0]
        typical = 1 + weights[numbers] @ (share - 1) / weights.sum()
        return Remainder(self.cut, self.rings.with_pixels(numbers), share, float(typical))
