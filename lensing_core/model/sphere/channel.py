"""One channel on its own pixels of the sphere."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lensing_core.compute.sparse import SparseMatrix
from lensing_core.model.instrument import pixelwise
from lensing_core.model.setup import BaseChannel
from lensing_core.sky.grid import Array, divide
from lensing_core.sky.multipoles import EllAxis
from lensing_core.sky.pixels import Rings, SpherePixels
from lensing_core.sky.sphere import turned

COARSE_OVERSAMPLING = 1.5
ROUNDING = 1e-9
LEAST_SAVING = 3  # coarse pixels replace a map's own if those are so many times as many


@dataclass(frozen=True, eq=False)
class Depth:
    """Where a channel has data, and their white noise.

    Attributes
    ----------
    pixels
        With a `matrix`, they include those that it reads without having data there.
    weights
        Inverse variances before any filter, in µK⁻², as `pixelwise` has them.
    matrix
        The observation matrix on those pixels, if the map was filtered.
    """

    pixels: SpherePixels
    weights: Array
    matrix: SparseMatrix | None = None

    @cached_property
    def precision(self) -> Array:
        """1 / N_ℓ of each component, in the mean over the pixels by their weight."""
        weights = pixelwise.diagonal(self.weights)[:, 0]
        return np.sum(weights**2 / self.pixels.areas, axis=1) / weights.sum(axis=1)

    @cached_property
    def sky_fraction(self) -> float:
        """That which would give the same total weight at that `precision`."""
        return float(pixelwise.diagonal(self.weights)[-1].sum() / self.precision[-1] / (4 * np.pi))

    def coarse(self, ell_max: int) -> Self:
        """Return about the same weights on pixels that just hold `ell_max`, if that saves work."""
        rings = Rings.for_products(ell_max, COARSE_OVERSAMPLING)
        is_fine = LEAST_SAVING * self.pixels.areas.mean() < np.median(rings.ring_areas)
        if self.matrix or (isinstance(self.pixels, Rings) and not is_fine):
            return self
        weights = rings.shared_out(self.pixels, self.weights.reshape(-1, self.weights.shape[-1]))
        numbers = np.flatnonzero(weights[0] > 0)
        weights = weights[:, numbers].reshape(*self.weights.shape[:-1], -1)
        return replace(self, pixels=rings.with_pixels(numbers), weights=weights)


def deepest(depths: Iterable[Depth]) -> Depth:
    """Return the one of these `depths` that has the least noise."""
    return max(depths, key=lambda depth: depth.precision[-1])


@dataclass(frozen=True, eq=False)
class SphereChannel(BaseChannel):
    """A channel with this `depth`, whose model holds the sky up to `ell_max`.

    Its `fields` are "QU", or "TQU" where its filter leaks T. Only the shape of its instrument's
    noise counts, since the depth has the level. Where splits have measured the 1/f noise, that is
    `excess_factor` times its `excess_shape`.
    """

    depth: Depth
    ell_max: int
    excess_factor: float | None = None

    def turn(self) -> Array:
        """Return the matrix by which its angle turns T, E and B."""
        return turned(np.eye(len(self.fields)), np.radians(self.instrument.polarization_angle_deg))

    def response(self, axis: EllAxis) -> Array:
        """Return `[i, j, 1, ℓ]` on an `axis`: its beam and its angle."""
        transfer = self.instrument.beam_on(axis, self.fields).transfer * (axis.ell <= self.ell_max)
        return transfer[:, None] * self.turn()[..., None, None]

    def _stated_excess(self, axis: EllAxis) -> Array:
        noise = self.instrument.noise_variance(axis, self.fields, cut=False)
        white = self.instrument.white_noise(self.fields)[:, None, None]
        return np.maximum(divide(noise, white) - 1, 0) * (axis.ell >= 2)

    def excess_shape(self, axis: EllAxis) -> Array:
        """Return the instrument's `excess_noise` on an `axis`, or if it has none a power law."""
        stated = self._stated_excess(axis)
        if stated[-1].max() > ROUNDING:
            return stated
        power_law = divide(1.0, axis.ell) ** self.instrument.of("Q").alpha_knee
        return np.broadcast_to(power_law * (axis.ell >= 2), stated.shape)

    def excess_noise(self, axis: EllAxis) -> Array:
        """Return `[component, 1, ℓ]` on an `axis`: the noise beyond the white, over the white."""
        if self.excess_factor is None:
            return self._stated_excess(axis) * (axis.ell <= self.ell_max)
        return self.excess_factor * self.excess_shape(axis) * (axis.ell <= self.ell_max)

    def with_weights_times(self, factor: Array | float) -> Self:
        """Return it with its weights times a `factor`, which may be one for each pixel."""
        return replace(self, depth=replace(self.depth, weights=factor * self.depth.weights))
