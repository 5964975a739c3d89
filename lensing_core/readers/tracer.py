"""A tracer of κ on one patch: its spectra, its map and its mask."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.config.sections import TracerSection
from lensing_core.errors import InputError
from lensing_core.infer.comparison import LEAST_MODES, Spectrometer
from lensing_core.model.channels.tracer import Tracer
from lensing_core.model.cut_out import CutOut
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.spectra.theory import Theory
from lensing_core.readers.footprint.base import Footprint
from lensing_core.readers.formats.wide import SkyImage, open_wide, reframed
from lensing_core.readers.maps.ancillary import AncillaryMaps
from lensing_core.readers.maps.counts import tracer_blanks
from lensing_core.readers.maps.cutting import radius_of
from lensing_core.readers.sanity import looks_masked
from lensing_core.readers.tables.tracer_spectra import check_tracer_spectra, read_tracer_spectra
from lensing_core.sky.grid import Array, divide
from lensing_core.sky.padding import pad
from lensing_core.sky.projection import Projection, box_around
from lensing_core.sky.sphere import Plane

LEAST_SHARE = 0.02  # of a patch's data. A tracer that covers less is left out there.
POWER_FACTOR = 2.5  # between the map's power and its file's, in most bands; D_L gives far more
BAND_FACTOR = 10.0  # and in any one


class TracerReader:
    """Reads the tracer of a config onto the patch of its `footprint`."""

    def __init__(self, footprint: Footprint, section: TracerSection) -> None:
        self._footprint, self.section = footprint, section
        self._ancillary = AncillaryMaps(
            footprint.config, footprint.patch, footprint.geometry, of_tracer=True
        )

    def _projected(self, path: Path) -> tuple[Array, Projection]:
        """The values of a map of the sphere around the patch, and what takes them onto it."""
        patch, geometry = self._footprint.patch, self._footprint.geometry
        with open_wide(path, "map", "T") as wide:
            if isinstance(wide, SkyImage) and not wide.is_car:
                raise InputError(f"tracer.file: {path} must have the data's pixels, or be CAR.")
            frame = self._ancillary.frame_of(wide, "map")
            centre = geometry.plane(patch.shape).axes[2][:, None]
            plane = Plane.facing(reframed(centre, geometry.frame, frame)[:, 0])
            limit = wide.ell_limit(plane, radius_of(patch))
            box = box_around(patch, limit)
            near = wide.pixels_near(plane, radius_of(box))
            directions = reframed(near, frame, geometry.frame)
            points = geometry.offsets(patch.shape, directions) * patch.pixel
            inside = np.all(np.abs(points[::-1].T) < np.array(box.shape) * box.pixel / 2, axis=1)
            values, areas = wide.values_at(near[:, inside]), wide.areas_at(near[:, inside])
        if len(values) > 1:
            raise InputError(
                f"tracer.file: {path} holds {len(values)} maps. {wide.contents.choices}"
            )
        blank = tracer_blanks(values[0], points[:, inside], np.zeros(inside.sum(), bool))
        if self._has_a_wide_mask:  # what that hides must not ring beyond its holes
            mask = self._wide_mask_at(directions[:, inside])
            blank |= ~(mask > 0)
            values = divide(values, mask) if self.section.already_masked else values
        return np.where(blank, np.nan, values), Projection(
            patch, points[:, inside], areas, blank, limit
        )

    @cached_property
    def _has_a_wide_mask(self) -> bool:
        path = self.section.mask_file
        return bool(path and self._ancillary.has_other_pixels(path, "mask"))

    def _wide_mask_at(self, directions: Array) -> Array:
        assert self.section.mask_file
        with open_wide(self.section.mask_file, "mask", "T") as wide:
            frames = self._footprint.geometry.frame, self._ancillary.frame_of(wide, "mask")
            return np.nan_to_num(wide.values_at(reframed(directions, *frames))).min(axis=0)

    @cached_property
    def _own_mask(self) -> Array:
        path = self.section.mask_file
        return self._ancillary.mask(path).on_patch if path else np.ones(self._footprint.patch.shape)

    @cached_property
    def _read(self) -> tuple[Array, Projection | None]:
        """Its values, with NaN where blank; and unless they are on the patch, their projection."""
        path, footprint = self.section.file, self._footprint
        assert isinstance(path, Path)
        projection = None
        if self._ancillary.has_other_pixels(path, "map"):
            if not footprint.geometry.header:
                raise InputError(f"tracer.file: {path} is on the sphere, but the data have no WCS.")
            values, projection = self._projected(path)
        else:
            values = self._ancillary.read(path, "map").on_patch[:, 0]
            if len(values) > 1:
                raise InputError(f"tracer.file: {path} holds {len(values)} maps. Choose one.")
            row, places = values.ravel(), np.indices(values.shape[1:]).reshape(2, -1)
            blank = tracer_blanks(row, places, are_suspect=row == 0)
            values = np.where(blank.reshape(values.shape), np.nan, values)
        return values, projection

    @cached_property
    def mask(self) -> Array:
        """`[y, x]` on the patch. It is used only where the CMB has data."""
        mask = self._footprint.mask * self._footprint.observed
        whole = mask.sum()
        if self.section.file:
            values, projection = self._read
            mask = mask * (projection.usable if projection else np.isfinite(values[0]))
        mask = mask * self._own_mask
        return mask * (mask.sum() > LEAST_SHARE * whole)

    @property
    def maps(self) -> Array:
        """`[1, y, x]` before masking, less its mean."""
        values, projection = self._read
        stated, mask, mean = self.section.already_masked, self._own_mask, np.nanmean(values)
        maps = projection(values - mean) if projection else np.nan_to_num(values - mean)
        if stated is None and looks_masked(maps + mean, mask * (self.mask > 0)):
            raise InputError(
                f"tracer.file: {self.section.file} seems to have been multiplied by its mask "
                "already, which would then count twice. Give the map before masking, or set "
                "tracer.already_masked to true or false."
            )
        if not stated or (projection and self._has_a_wide_mask):  # which is divided out by now
            return maps
        maps = divide(maps + mean, mask)
        return maps - maps[0, self.mask > 0].mean()

    @property
    def ell_limit(self) -> float | None:
        """The highest L that its pixels resolve, if they are not the patch's."""
        projection = self._read[1] if self.section.file else None
        return projection.ell_limit if projection else None

    def as_read(self) -> list[Any]:
        """Return what its files say of the model."""
        found = [read_tracer_spectra(self.section), self.mask, self.ell_limit]
        cut_out = self._cut_out()
        if cut_out and (pixels := cut_out.projection):
            found += [pixels.points, pixels.blank]
        return found

    def _cut_out(self) -> CutOut | None:
        """Tiles share its noise through its own pixels. Elsewhere it is simulated on the patch."""
        if not (of_the_data := self._footprint.cut_out):
            return None
        projection = self._read[1] if of_the_data.tile else None
        return CutOut(of_the_data.patch, of_the_data.centres, projection, tile=of_the_data.tile)

    def tracer(self, theory: Theory) -> Tracer:
        section, found = self.section, read_tracer_spectra(self.section)
        if limit := self.ell_limit:
            if (section.ell_max or 0) > limit:
                raise InputError(
                    f"tracer.file: {section.file} resolves only L < {limit:.0f}. Lower "
                    "tracer.ell_max."
                )
            found = replace(found, ell_max=min(found.ell_max or np.inf, limit))
        check_tracer_spectra(section.spectra_file, found, theory)
        mask = pad(self.mask, self._footprint.grid.shape)
        return replace(found, mask=mask, cut_out=self._cut_out())

    def check_level(self, setup: FlatSetup, data: Array) -> None:
        """Refuse `data`, which have no fill-in, whose power is far from the file's."""
        found, expected, judged = band_powers(setup, data)[1:]
        if not judged.any():
            return
        ratios = found[judged] / expected[judged]
        usual, worst = np.median(ratios), ratios[np.abs(np.log(ratios + 1e-300)).argmax()]
        for ratio, factor in ((usual, POWER_FACTOR), (worst, BAND_FACTOR)):
            if not 1 / factor < ratio < factor:
                raise InputError(
                    f"tracer.file: {self.section.file} has {ratio:.2g} times the power that "
                    f"{self.section.spectra_file} gives it. That file must hold plain C_L, not "
                    "D_L, in the map's own unit and with its noise."
                )


def missed(section: TracerSection) -> InputError:
    """Return the error for the tracer of this `section`, which no patch has."""
    files = section.file if isinstance(section.file, tuple) else [section.file]
    names = ", ".join(map(str, filter(None, [*files, section.mask_file])))
    return InputError(
        f"tracer: {names} misses the footprint: it is blank or masked wherever there are data. "
        "Check the coordinate frames."
    )


def band_powers(setup: FlatSetup, data: Array) -> tuple[Array, Array, Array, Array]:
    """Return L, the power of the tracer's `data`, the file's, and which bands have many modes.

    The `setup` has the tracer.
    """
    assert setup.tracer and setup.traced
    spectrometer, grid = Spectrometer(setup.traced), setup.grid
    kept = setup.traced.noise.mode_weight[0] > 0
    bands = spectrometer.bands
    share = bands.average(kept)
    expected = bands.average(kept * grid.on_modes(setup.tracer.total)) / np.maximum(share, 1e-30)
    found = spectrometer(data)[0] / spectrometer.power_left
    return bands.ell, found, expected, spectrometer.modes[0] > LEAST_MODES
