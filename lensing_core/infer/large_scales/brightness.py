"""Where the dust is faint and where it is bright, from the data of the dustiest channel."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lensing_core.model.instrument import pixelwise
from lensing_core.model.sphere.channel import Depth
from lensing_core.model.sphere.operators import Synthesis
from lensing_core.sky.grid import Array, divide
from lensing_core.sky.multipoles import Multipoles
from lensing_core.sky.pixels import Rings, SpherePixels

NSIDE, ELL_MAX = 64, 128
SMOOTHING_DEG = 5.0  # FWHM
LEAST_COVER = 0.02  # of the smoothed footprint. Further out, the dust is not known.
SOFT_EDGE = 0.1  # the share of the footprint over which one half gives way to the other


@dataclass(frozen=True, eq=False)
class Brightness:
    """For each HEALPix pixel in rings: the `rank`, or share of the footprint that is fainter."""

    rank: Array

    @classmethod
    def of(cls, depth: Depth, maps: Array) -> Self:
        """Return that of Q² + U² of some `maps` with this `depth`, less their white noise."""
        weights = pixelwise.diagonal(depth.weights)[-2:, 0]
        power = np.sum(maps[-2:, 0] ** 2 - divide(1.0, weights), axis=0)
        density = weights[-1] / depth.pixels.areas
        areas = depth.pixels.areas * (density > 0)
        counts = areas * np.minimum(density / np.median(density[density > 0]), 1)
        cells = Rings.healpix(NSIDE).with_pixels(np.arange(12 * NSIDE**2))
        *amounts, area = cells.shared_out(depth.pixels, np.array([counts * power, counts, areas]))
        multipoles = Multipoles(ELL_MAX, ELL_MAX)
        blur = np.exp(-((multipoles.ell * np.radians(SMOOTHING_DEG)) ** 2) / (16 * np.log(2)))
        synthesis = Synthesis(multipoles, cells, ELL_MAX)
        modes = blur * synthesis.adjoint(np.array([*amounts, area])[:, None, None])
        total, count, cover = synthesis.apply(modes)[:, 0, 0]
        order = np.argsort(np.where(cover > LEAST_COVER, divide(total, count), np.inf))
        rank = np.empty(len(order))
        rank[order] = np.cumsum(area[order]) / area.sum()
        return cls(rank)

    def at(self, pixels: SpherePixels) -> Array:
        """Return the rank of some `pixels`."""
        from ducc0.healpix import Healpix_Base

        theta, longitude = pixels.angles()
        places = np.stack([theta, longitude % (2 * np.pi)], axis=1)
        return self.rank[Healpix_Base(NSIDE, "RING").ang2pix(places)]

    def faintest(self, depth: Depth, share: float) -> Array:
        """Return True for the pixels of a `depth` that lie in the faintest `share`."""
        return self.at(depth.pixels) <= share + 1e-9

    def fainter_half(self, depth: Depth) -> Array:
        """Return 1 in the fainter half of the pixels of a `depth` that have data, and else 0."""
        rank, has_data = self.at(depth.pixels), pixelwise.diagonal(depth.weights)[-1, 0] > 0
        low, high = np.quantile(rank[has_data], [0.5 - SOFT_EDGE / 2, 0.5 + SOFT_EDGE / 2])
        return np.clip((high - rank) / (high - low + 1e-9), 0, 1)
