"""How several patches relate: whether they overlap, and whether they are observed alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.cut_out import CutOut
from lensing_core.model.flat.channel import FlatChannel
from lensing_core.readers.footprint.base import Footprint
from lensing_core.readers.formats.wide import reframed
from lensing_core.readers.maps.cutting import name_of
from lensing_core.sky.grid import Array, Grid
from lensing_core.store.fingerprints import digest
from lensing_core.store.geometry import Geometry

SAME_PIXEL = 0.7  # in pixels. Overlapping grids have centres this near, and abutting ones do not.
SAME_NOISE = 1e-3  # relative, as for the mask
SAME_BEAM = 0.01  # the window of a CAR map's pixels changes a little with declination


@dataclass(frozen=True, eq=False)
class Territory:
    """The sky that a patch uses. `content` is the hash of its file, if it has that to itself."""

    name: str
    content: str | None
    patch: Grid
    geometry: Geometry
    observed: Array

    @classmethod
    def of(cls, footprint: Footprint) -> "Territory":
        patches = footprint.config.data.placed
        return cls(
            name=name_of(patches[0]) if patches else str(footprint.path),
            content=None if patches else digest(footprint.path),
            patch=footprint.patch,
            geometry=footprint.geometry,
            observed=footprint.observed,
        )

    def _equatorial(self, directions: Array) -> Array:
        return reframed(directions, self.geometry.frame, "equatorial")

    def circle(self) -> tuple[Array, float]:
        """Return the centre of a circle around the patch, and its radius in radians."""
        corners = self._equatorial(self.geometry.corners(self.patch.shape))
        centre = corners.sum(axis=1) / np.linalg.norm(corners.sum(axis=1))
        return centre, float(np.arccos(np.clip(centre @ corners, -1, 1)).max())

    def pixels(self) -> Array:
        """Return the directions `[pixel, 3]` of its observed pixels."""
        return self._equatorial(self.geometry.directions(self.patch.shape)[:, self.observed]).T


def _shared_fraction(first: Territory, second: Territory) -> float:
    from scipy.spatial import KDTree

    reach = SAME_PIXEL * first.patch.pixel
    distances = KDTree(first.pixels()).query(second.pixels(), distance_upper_bound=reach)[0]
    return float(np.isfinite(distances).mean())


def refuse_overlaps(territories: Sequence[Territory]) -> None:
    """Refuse `territories` that share any sky: their estimates would not be independent."""
    circles = {t: t.circle() for t in territories if t.geometry.header}
    for first, second in combinations(territories, 2):
        if first.content and first.content == second.content:
            raise InputError(
                f"data.file: {first.name} and {second.name} overlap: they are one map."
            )
        if first not in circles or second not in circles:
            continue
        (centre, radius), (other_centre, other_radius) = circles[first], circles[second]
        if centre @ other_centre < np.cos(radius + other_radius):
            continue
        if shared := _shared_fraction(first, second):
            raise InputError(
                f"{'data.file' if first.content else 'data.patches'}: {first.name} and "
                f"{second.name} overlap, in {100 * shared:.2g}% of the pixels. They would count "
                "the same sky twice. Move them apart, or mask the overlap."
            )


@dataclass(frozen=True, eq=False)
class Likeness:
    """All that sets one patch's simulations apart from another's of the same config."""

    grid: Grid
    cut_out: CutOut | None
    maps: tuple[Array, ...]
    beam: Array

    @classmethod
    def of(cls, channel: FlatChannel) -> "Likeness":
        pixels = channel.cut_out if isinstance(channel.cut_out, CutOut) else None
        return cls(
            grid=channel.grid,
            cut_out=pixels and CutOut(pixels.patch, pixels.centres),
            maps=(
                channel.window,
                channel.coverage,
                channel.noise.mode_weight,
                channel.noise.pixel_weight,
            ),
            beam=channel.beam.transfer * (channel.noise.mode_weight > 0),
        )

    def resembles(self, other: "Likeness") -> bool:
        """Return whether these simulations can stand in for those of `other`."""
        if self.grid != other.grid or (self.cut_out is None) != (other.cut_out is None):
            return False
        if self.cut_out and other.cut_out and not self.cut_out.resembles(other.cut_out):
            return False
        pairs = zip(self.maps, other.maps, strict=True)
        same_maps = all(np.allclose(a, b, rtol=SAME_NOISE) for a, b in pairs)
        return same_maps and np.allclose(self.beam, other.beam, rtol=SAME_BEAM)
