"""Some pixels of the sphere, and ducc0's harmonic transforms between them and modes.

Maps are `[component, 1, pixel]`. Q and U refer to the meridians, in the COSMO convention.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from lensing_core.sky.grid import Array
from lensing_core.sky.sphere import angles_of, directions_of

SCATTERED_ACCURACY = {"f": 2e-6, "d": 1e-10}
PIXELS_TOGETHER = 2**20


def reach_in_m(ell: Array | int, sine: float) -> Array:
    """Return the highest m at each `ell` that reaches a colatitude with this `sine`."""
    turning = ell * sine
    return np.ceil(turning + 4 * turning ** (1 / 3) + 4)


def dying_order(ell: int, theta: float) -> int:
    """Return the highest m at `ell` that reaches `theta`. Higher ones have died away."""
    return min(ell, int(reach_in_m(ell, math.sin(theta))))


class SpherePixels(ABC):
    """Pixels with their `areas` in steradians. The transforms take ducc0's own arguments."""

    areas: Array

    @abstractmethod
    def angles(self, part: slice = slice(None)) -> tuple[Array, Array]:
        """Return the colatitude and the longitude of a `part` of the pixels."""

    @abstractmethod
    def synthesis(self, alm: Array, **layout: Any) -> Array:
        """Return maps `[component, pixel]`."""

    @abstractmethod
    def adjoint(self, maps: Array, alm: Array, **layout: Any) -> None:
        """Write the transpose of `synthesis` into `alm`."""

    @property
    def directions(self) -> Array:
        """`[3, pixel]`."""
        theta, longitude = self.angles()
        return directions_of(longitude, np.pi / 2 - theta)

    @cached_property
    def widest(self) -> float:
        """The colatitude, counted from the nearer pole, of the pixel nearest to the equator."""
        return float(np.pi / 2 - np.abs(self.angles()[0] - np.pi / 2).min())


@dataclass(frozen=True, eq=False)
class Points(SpherePixels):
    """Pixels at any colatitudes and longitudes, `places` `[pixel, 2]`. They are slower."""

    places: Array
    areas: Array

    @classmethod
    def at(cls, directions: Array, area: float = 0.0) -> Self:
        """Return pixels of one `area` in these `directions` `[3, pixel]`."""
        longitude, latitude = angles_of(directions)
        places = np.stack([np.pi / 2 - latitude, longitude % (2 * np.pi)], axis=1)
        return cls(places, np.full(len(places), area))

    def angles(self, part: slice = slice(None)) -> tuple[Array, Array]:
        return self.places[part, 0], self.places[part, 1]

    def synthesis(self, alm: Array, **layout: Any) -> Array:
        from ducc0.sht import synthesis_general

        accuracy = SCATTERED_ACCURACY[alm.real.dtype.char]
        return synthesis_general(alm=alm, loc=self.places, epsilon=accuracy, **layout)

    def adjoint(self, maps: Array, alm: Array, **layout: Any) -> None:
        from ducc0.sht import adjoint_synthesis_general

        accuracy = SCATTERED_ACCURACY[maps.dtype.char]
        adjoint_synthesis_general(map=maps, alm=alm, loc=self.places, epsilon=accuracy, **layout)


@dataclass(frozen=True, eq=False)
class Rings(SpherePixels):
    """Pixels on circles of latitude, as HEALPix and CAR have them.

    Attributes
    ----------
    theta, counts, first_longitudes, ring_areas
        Of each ring: its colatitude, its pixels around the whole circle, where the first of those
        lies, and the area of each.
    numbers
        The pixels that are meant, counted along all rings in turn.
    """

    theta: Array
    counts: Array
    first_longitudes: Array
    ring_areas: Array
    numbers: Array

    @classmethod
    def healpix(cls, nside: int) -> Self:
        """Return the rings of this `nside`, with no pixel chosen yet."""
        from ducc0.healpix import Healpix_Base

        rings = Healpix_Base(nside, "RING").sht_info()
        areas = np.full(len(rings["theta"]), np.pi / (3 * nside**2))
        return cls(
            rings["theta"], rings["nphi"].astype(int), rings["phi0"], areas, np.zeros(0, int)
        )

    @classmethod
    def for_products(cls, ell_max: int, oversampling: float) -> Self:
        """Return Gauss and Legendre's rings, with all their pixels.

        They integrate a product of two fields up to `ell_max` times the `oversampling`.
        """
        from ducc0.misc import GL_thetas, GL_weights
        from scipy.fft import next_fast_len

        reach = math.ceil(oversampling * ell_max)
        theta = GL_thetas(reach + 1)
        counts = np.array([next_fast_len(2 * dying_order(reach, t) + 1, True) for t in theta])
        areas = GL_weights(reach + 1, 1) / counts
        return cls(theta, counts, np.zeros(len(theta)), areas, np.arange(counts.sum()))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> Self:
        """Return those that gave some of these `arrays` by `as_arrays`."""
        return cls(*(arrays[f"pixels/{field.name}"] for field in fields(cls)))

    def as_arrays(self) -> dict[str, Array]:
        """Return all that defines them, for a file."""
        return {f"pixels/{field.name}": getattr(self, field.name) for field in fields(self)}

    @cached_property
    def starts(self) -> Array:
        """The number of each ring's first pixel."""
        return np.cumsum(self.counts) - self.counts

    def rings_of(self, numbers: Array) -> Array:
        """Return the ring of each pixel with these `numbers`."""
        return np.searchsorted(self.starts, numbers, side="right") - 1

    @property
    def areas(self) -> Array:  # type: ignore[override]
        return self.ring_areas[self.rings_of(self.numbers)]

    def angles(self, part: slice = slice(None)) -> tuple[Array, Array]:
        rings = self.rings_of(self.numbers[part])
        along = (self.numbers[part] - self.starts[rings]) / self.counts[rings]
        return self.theta[rings], self.first_longitudes[rings] + 2 * np.pi * along

    def with_pixels(self, numbers: Array) -> Self:
        """Return the pixels with these `numbers`, without the rings that hold none of them."""
        rings = self.rings_of(numbers)
        is_kept = np.bincount(rings, minlength=len(self.theta)) > 0
        skipped = np.cumsum(self.counts * ~is_kept)
        return replace(
            self,
            theta=self.theta[is_kept],
            counts=self.counts[is_kept],
            first_longitudes=self.first_longitudes[is_kept],
            ring_areas=self.ring_areas[is_kept],
            numbers=numbers - skipped[rings],
        )

    def shared_out(self, pixels: SpherePixels, amounts: Array) -> Array:
        """Return `[row, pixel]` of all our rings: `amounts` `[row, pixel]` of finer `pixels`.

        Each goes to our four nearest pixels, the more the nearer they are.
        """
        out = np.zeros((len(amounts), self.counts.sum()))
        for first in range(0, amounts.shape[1], PIXELS_TOGETHER):
            part = slice(first, first + PIXELS_TOGETHER)
            theta, longitude = pixels.angles(part)
            for ring, of_ring in _two_nearest(np.interp(theta, self.theta, range(len(self.theta)))):
                ring = np.minimum(ring, len(self.theta) - 1)
                turns = (longitude - self.first_longitudes[ring]) / (2 * np.pi)
                for column, share in _two_nearest(turns * self.counts[ring]):
                    numbers = self.starts[ring] + column % self.counts[ring]
                    for row, values in zip(out, amounts[:, part], strict=True):
                        row += np.bincount(numbers, of_ring * share * values, len(row))
        return out

    @cached_property
    def _layout(self) -> dict[str, Array]:
        whole = {"nphi": self.counts.astype(np.uint64), "ringstart": self.starts.astype(np.uint64)}
        return {"theta": self.theta, "phi0": self.first_longitudes, **whole}

    def synthesis(self, alm: Array, **layout: Any) -> Array:
        from ducc0.sht import synthesis

        return np.take(synthesis(alm=alm, **self._layout, **layout), self.numbers, axis=1)

    def adjoint(self, maps: Array, alm: Array, **layout: Any) -> None:
        from ducc0.sht import adjoint_synthesis

        whole = np.zeros((len(maps), self.counts.sum()), maps.dtype)
        for row, values in zip(whole, maps, strict=True):
            row[self.numbers] = values
        adjoint_synthesis(map=whole, alm=alm, **self._layout, **layout)


def _two_nearest(places: Array) -> tuple[tuple[Array, Array], ...]:
    """The whole numbers below and above each place, each with its share."""
    below = np.floor(places)
    return (below.astype(int), 1 + below - places), (below.astype(int) + 1, places - below)
