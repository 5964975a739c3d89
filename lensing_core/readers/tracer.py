"""A tracer of κ on one patch: its spectra, its map and its mask."""

import math
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lensing_core.config.schema import TracerSection
from lensing_core.errors import InputError
from lensing_core.infer.comparison import LEAST_MODES, Spectrometer
from lensing_core.model.channels.tracer import Tracer, check_tracer
from lensing_core.model.cut_out import CutOut
from lensing_core.model.model import Model
from lensing_core.model.spectra.theory import Theory
from lensing_core.readers.footprint.base import Footprint
from lensing_core.readers.formats.wide import SkyImage, open_wide, reframed
from lensing_core.readers.maps.blanks import filler
from lensing_core.readers.maps.companions import Companions
from lensing_core.readers.maps.cutting import radius_of
from lensing_core.readers.tables.binary import read_table
from lensing_core.readers.tables.text import by_multipole
from lensing_core.sky.grid import Array
from lensing_core.sky.padding import pad
from lensing_core.sky.projection import Projection, box_around
from lensing_core.sky.sphere import Plane

LEAST_SHARE = 0.02  # of a patch's data. A tracer that covers less is left out there.
POWER_FACTOR = 2.5  # between the map's power and its file's, in most bands; D_L gives far more
BAND_FACTOR = 10.0  # and in any one


def read_spectra(section: TracerSection) -> Tracer:
    """Return the tracer that the file of spectra describes. Its rows may be sparse in L."""
    path, span = section.spectra_file, (section.ell_min or 0, section.ell_max or np.inf)
    table = read_table(path)[0].without_text()
    if len(table.columns) < 3:
        raise InputError(f"{path} needs three columns: L, the map's total C_L, and its C_L with κ.")
    ell, total, cross = by_multipole(table, used=(0, 1, 2), span=span)[:3]
    low, high = max(section.ell_min or ell[0], 2), section.ell_max or ell[-1]
    if ell[0] > low or ell[-1] < high - 1 or low >= high:
        raise InputError(
            f"{path} runs from L = {ell[0]:g} to {ell[-1]:g}, but the tracer is used from {low:g} "
            f"to {high:g}. Extend it, or change tracer.ell_min and tracer.ell_max."
        )
    if len(faults := ell[(total <= 0) & (ell >= low) & (ell < high)]):
        raise InputError(f"{path}: the total spectrum is not positive at L = {faults[0]:g}.")
    every = np.arange(math.floor(ell[-1]) + 1)
    rows = (np.interp(every, ell, row, left=0) for row in (np.maximum(total, 0), cross))
    return Tracer(*rows, ell_min=low, ell_max=high)


class TracerReader:
    """Reads the tracer of a config onto the patch of its `footprint`."""

    def __init__(self, footprint: Footprint, section: TracerSection) -> None:
        self._footprint, self.section = footprint, section
        self._companions = Companions(
            footprint.config, footprint.patch, footprint.geometry, of_tracer=True
        )

    def _projected(self, path: Path) -> tuple[Array, Projection]:
        """The values of a map of the sphere around the patch, and what takes them onto it."""
        patch, geometry = self._footprint.patch, self._footprint.geometry
        with open_wide(path, "map", "T") as wide:
            if isinstance(wide, SkyImage) and not wide.is_car:
                raise InputError(f"tracer.file: {path} must have the data's pixels, or be CAR.")
            frame = self._companions.frame_of(wide, "map")
            centre = geometry.plane(patch.shape).axes[2][:, None]
            plane = Plane.facing(reframed(centre, geometry.frame, frame)[:, 0])
            limit = wide.ell_limit(plane, radius_of(patch))
            box = box_around(patch, limit)
            own = wide.pixels_near(plane, radius_of(box))
            directions = reframed(own, frame, geometry.frame)
            points = geometry.offsets(patch.shape, directions) * patch.pixel
            inside = np.all(np.abs(points[::-1].T) < np.array(box.shape) * box.pixel / 2, axis=1)
            values, areas = wide.values_at(own[:, inside]), wide.areas_at(own[:, inside])
        if len(values) > 1:
            raise InputError(
                f"tracer.file: {path} holds {len(values)} maps. {wide.contents.choices}"
            )
        blank = ~np.isfinite(values[0]) | filler(values[0])
        if mask_file := self.section.mask_file:
            blank |= self._masked(mask_file, directions[:, inside])
        return np.where(blank, np.nan, values), Projection(
            patch, points[:, inside], areas, blank, limit
        )

    def _masked(self, path: Path, directions: Array) -> Array:
        """True where a mask of the sphere is zero. What it hides must not ring beyond its holes."""
        if not self._companions.has_other_pixels(path, "mask"):
            return np.zeros(directions.shape[1], bool)
        with open_wide(path, "mask", "T") as wide:
            frames = self._footprint.geometry.frame, self._companions.frame_of(wide, "mask")
            return ~np.asarray((wide.values_at(reframed(directions, *frames)) > 0).all(axis=0))

    @cached_property
    def _read(self) -> tuple[Array, Projection | None]:
        """Its values, with NaN where blank; and unless they are on the patch, their projection."""
        path, footprint = self.section.file, self._footprint
        assert isinstance(path, Path)
        projection = None
        if self._companions.has_other_pixels(path, "map"):
            if not footprint.geometry.header:
                raise InputError(f"tracer.file: {path} is on the sphere, but the data have no WCS.")
            values, projection = self._projected(path)
        else:
            values = self._companions.read(path, "map").on_patch[:, 0]
            if len(values) > 1:
                raise InputError(f"tracer.file: {path} holds {len(values)} maps. Choose one.")
            values = np.where(filler(values[0]) | (values == 0), np.nan, values)
        return values, projection

    @cached_property
    def mask(self) -> Array:
        """`[y, x]` on the patch. It is used only where the CMB has data."""
        mask = self._footprint.mask * self._footprint.observed
        whole = mask.sum()
        if self.section.file:
            values, projection = self._read
            mask = mask * (projection.usable if projection else np.isfinite(values[0]))
        if self.section.mask_file:
            mask = mask * self._companions.mask(self.section.mask_file).on_patch
        return mask * (mask.sum() > LEAST_SHARE * whole)

    @property
    def maps(self) -> Array:
        """`[1, y, x]` before masking, less its mean."""
        values, projection = self._read
        values = values - np.nanmean(values)
        return projection(values) if projection else np.nan_to_num(values)

    @property
    def ell_limit(self) -> float | None:
        """The highest L that its pixels resolve, if they are not the patch's."""
        projection = self._read[1] if self.section.file else None
        return projection.ell_limit if projection else None

    def _cut_out(self) -> CutOut | None:
        """Tiles share its noise through its own pixels. Elsewhere it is simulated on the patch."""
        if not (own := self._footprint.cut_out):
            return None
        projection = self._read[1] if own.tile else None
        return CutOut(own.patch, own.centres, projection, tile=own.tile)

    def tracer(self, theory: Theory) -> Tracer:
        section, found = self.section, read_spectra(self.section)
        if limit := self.ell_limit:
            if (section.ell_max or 0) > limit:
                raise InputError(
                    f"tracer.file: {section.file} resolves only L < {limit:.0f}. Lower "
                    "tracer.ell_max."
                )
            found = replace(found, ell_max=min(found.ell_max or np.inf, limit))
        try:
            check_tracer(found, theory)
        except InputError as error:
            raise InputError(f"{section.spectra_file}: {error}") from None
        mask = pad(self.mask, self._footprint.grid.shape)
        return replace(found, mask=mask, cut_out=self._cut_out())

    def check_level(self, model: Model, data: Array) -> None:
        """Refuse `data`, which have no fill-in, whose power is far from the file's."""
        found, expected, judged = band_powers(model, data)[1:]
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
    """Return the error for a tracer that no patch has."""
    files = section.file if isinstance(section.file, tuple) else [section.file]
    names = ", ".join(map(str, filter(None, [*files, section.mask_file])))
    return InputError(
        f"tracer: {names} misses the footprint: it is blank or masked wherever there are data. "
        "Check the coordinate frames."
    )


def band_powers(model: Model, data: Array) -> tuple[Array, Array, Array, Array]:
    """Return L, the power of the tracer's `data`, the file's, and which bands have many modes."""
    assert model.tracer and model.traced
    spectrometer, grid = Spectrometer(model.traced), model.grid
    kept = model.traced.noise.mode_weight[0] > 0
    bands = spectrometer.bands
    share = bands.average(kept)
    expected = bands.average(kept * grid.on_modes(model.tracer.total)) / np.maximum(share, 1e-30)
    return bands.ell, spectrometer(data)[0], expected, spectrometer.modes[0] > LEAST_MODES
