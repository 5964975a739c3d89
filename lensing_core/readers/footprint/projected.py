"""The footprint of a patch of a HEALPix or CAR map."""

import logging
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lensing_core.config.schema import Config
from lensing_core.config.sections import TileSection
from lensing_core.errors import InputError
from lensing_core.model.cut_out import CutOut
from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.model.tiles.tile import Core, Tile
from lensing_core.readers.footprint.base import Footprint
from lensing_core.readers.maps.ancillary import AncillaryMaps
from lensing_core.readers.maps.cutting import Cutting, cut_patch, name_of
from lensing_core.readers.maps.depth import MapConventions
from lensing_core.sky.grid import Array
from lensing_core.sky.projection import Projection
from lensing_core.sky.sphere import Plane, pixel_centres

log = logging.getLogger(__name__)
LEAST_TAPERED = 0.2  # of the pixels with data. A sharp mask has fewer between 0 and 1.
LEAST_COVERAGE = 0.5  # of the pixels of a patch that the user's masks keep


def tile_of(section: TileSection) -> Tile:
    """Return the tile that a config's `section` describes."""
    plane = Plane.at_degrees(section.ra_deg, section.dec_deg)
    return Tile(
        section.number, plane, Core(*section.core_deg), Plane.at_degrees(*section.survey_deg)
    )


class ProjectedFootprint(Footprint):
    """Of a patch of a HEALPix or CAR map."""

    def __init__(self, config: Config, cutting: Cutting) -> None:
        super().__init__(config, cutting.grid, cutting.geometry)
        self.path, self._cutting = cutting.path, cutting
        self.cutting = cutting

    @cached_property
    def _ancillary(self) -> AncillaryMaps:
        return AncillaryMaps(self.config, self.patch, self.geometry, self._cutting)

    def _conventions(self) -> MapConventions:
        cutting, reading = self._cutting, self._cutting.reading
        north = cutting.plane.north(pixel_centres(self.patch))
        return MapConventions(reading.microkelvins, reading.convention, north, cutting.north[None])

    @property
    def assumptions(self) -> tuple[str, ...]:
        return self._cutting.reading.assumptions

    def _read_another(self, path: Path) -> Array:
        other = cut_patch(path, self.config.data.placed[0], self.config)
        if other.points.shape != self._cutting.points.shape or other.window != self._cutting.window:
            raise InputError(f"{path} does not have the pixels of {self.path}.")
        if missing := np.count_nonzero(
            ~np.isfinite(other.values.sum(axis=0)) & ~self._projection.blank
        ):
            raise InputError(f"{path} is blank in {missing} pixels where {self.path} has data.")
        return self.cut_out.to_patch(other.values)

    @cached_property
    def _unobserved(self) -> Projection:
        """The projection with only those pixels blank that the survey has no data for."""
        cutting = self._cutting
        blank = ~np.isfinite(cutting.values.sum(axis=0))
        if self.weights and self.weights.in_cutting is not None:
            blank |= pixelwise.diagonal(self.weights.in_cutting).min(axis=0)[0] <= 0
        return Projection(self.patch, cutting.points, cutting.areas, blank, cutting.ell_limit)

    @cached_property
    def _projection(self) -> Projection:
        """Masked pixels are blanked too, or a bright source would ring beyond its hole."""
        if not self._file_mask or self._file_mask.in_cutting is None:
            return self._unobserved
        blank = self._unobserved.blank | (self._file_mask.in_cutting <= 0)
        return replace(self._unobserved, blank=blank)

    def _explain_a_taper(self) -> None:
        mask = self.configured_mask
        tapered = np.count_nonzero((mask > 0.05) & (mask < 0.95))
        if self.weights and tapered > LEAST_TAPERED * np.count_nonzero(mask):
            log.info(
                "The mask has a taper, which weighs the edges down once more beside the depth, and "
                "fills them in with noise. χ² is then 1σ to 2σ above that under a sharp mask, "
                "whose edges hide that much. Judge it by the simulation's, in the verdict."
            )

    def _known(self) -> Array:
        self._explain_a_taper()
        if self.config.tile:  # it is meant to reach beyond the footprint
            return self._projection.usable
        coverage = self._unobserved.usable[self.configured_mask > 0].mean()
        name = name_of(self.config.data.placed[0])
        if coverage < LEAST_COVERAGE:
            raise InputError(
                f"data.patches: {name} is mostly blank: {self.path} covers {coverage:.0%} of it. "
                "Move it, shrink the grid, or give the survey's outline as mask.file."
            )
        if coverage < 1:
            log.info(f"Masking {1 - coverage:.1%} of {name}, where {self.path} is blank.")
        return self._projection.usable

    @property
    def is_cut_out(self) -> bool:
        return True

    @cached_property
    def cut_out(self) -> CutOut:
        noise = None
        if self.weights and self.weights.in_cutting is not None:
            weights = self.weights.in_cutting * self._cutting.areas / self.patch.pixel**2
            noise = pixelwise.power(weights, -0.5)
        tile = tile_of(section) if (section := self.config.tile) else None
        return CutOut(self.patch, pixel_centres(self.patch), self._projection, noise, tile)

    @property
    def pixel_window(self) -> bool | PixelWindow:
        return self.config.instrument.pixel_window is not False and self._cutting.window

    @cached_property
    def maps(self) -> Array:
        return self.cut_out.to_patch(self._cutting.values)
