"""From the config of one channel and its files, to that channel on the sphere."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lensing_core.compute.sparse import SparseMatrix
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.infer.large_scales.small_scales import HIGHEST_ELL
from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.filters import FourierImage, PixelWindow
from lensing_core.model.instrument.instrument import Instrument
from lensing_core.model.sphere.channel import Depth, SphereChannel
from lensing_core.readers.footprint.base import Footprint
from lensing_core.readers.formats.wide import open_wide
from lensing_core.readers.instrument import InstrumentReader
from lensing_core.readers.maps.components import planes_for
from lensing_core.readers.sphere.maps import SkyMaps, WideMaps, sky_maps, source_of
from lensing_core.readers.sphere.matrix import MatrixFile, MatrixOnMap, mapped
from lensing_core.readers.splits import check_alike
from lensing_core.readers.tables.bandpasses import read_bandpass
from lensing_core.sky.grid import ARCMIN, Array, Grid
from lensing_core.sky.pixels import SpherePixels
from lensing_core.store.fingerprints import digest
from lensing_core.store.geometry import Geometry

LEAST_OVERLAP = 0.9  # of the map's pixels, that must have a row in its matrix


def matrix_file_of(config: Config) -> MatrixFile | None:
    """Return the observation matrix of a channel's `config`, if it has one."""
    section = config.instrument.observation_matrix
    return MatrixFile(section.file, section.ordering) if section else None


def instrument_of(config: Config, limit: int, window: PixelWindow | bool) -> Instrument:
    """Return that of a channel's `config`, whose pixels have this `window` and `limit` in ℓ.

    Its noise is that of an even depth. With an inverse variance, only its shape in ℓ means
    anything.
    """
    section = config.instrument
    level = None if section.noise_table else section.noise_uk_arcmin or 1.0
    even = config.changed(
        "instrument", hits_file=None, inverse_variance_file=None, noise_uk_arcmin=level
    ).changed("mask", file=None, holes=0, border_deg=0.0)
    nominal = Footprint(even, Grid((2, 2), np.pi / min(limit, HIGHEST_ELL) / ARCMIN), Geometry())
    found = replace(InstrumentReader(nominal).instrument, pixel_window=window)
    for optics in (found, found.of("Q")):
        if (
            optics.noise_image
            or optics.ell_x_min
            or isinstance(optics.transfer_function, FourierImage)
        ):
            raise InputError(
                "large_scales cannot take ell_x_min or an image of the ℓ plane, which describe a "
                "flat patch. Give the filter as instrument.observation_matrix, or set the "
                "channel's use to [lensing]."
            )
    return found


@dataclass(frozen=True, eq=False)
class MatrixPlaces:
    """The indices `[component, pixel]` of a channel's pixels in its matrix, and the sign of U."""

    indices: Array
    u_sign: int

    def matrix(self, config: Config, weights: Array, folder: Path) -> SparseMatrix:
        """Return that of a `config` for pixels with these `weights`, kept inside a `folder`."""
        file, has_data = matrix_file_of(config), pixelwise.diagonal(weights)[-1, 0] > 0
        assert file
        name = digest(file.path, self.indices, has_data, self.u_sign)
        return mapped(file, self.indices, has_data, self.u_sign, folder / name)


class SphereChannelReader:
    """Reads and checks the channel of this `name`, whose `config` has it alone.

    Attributes
    ----------
    maps
        What its files hold, unless they are given.
    places
        With an observation matrix: where its pixels lie in that.
    """

    def __init__(self, name: str, config: Config, maps: SkyMaps | None = None) -> None:
        self._name, self._matrix = name, self._matrix_on_the_map(config)
        fields = "TQU" if self._matrix and self._matrix.leaks_t else "QU"
        self.config = config.model_copy(update={"fields": fields})
        self.maps: SkyMaps = maps or sky_maps(self.config)
        self.instrument = instrument_of(self.config, self.maps.limit, self.maps.window)
        self.pixels: SpherePixels = self.maps.pixels
        self.places: MatrixPlaces | None = None
        self._sources: Array | None = None
        if self._matrix:
            self._take_the_pixels_of(self._matrix)

    def _matrix_on_the_map(self, config: Config) -> MatrixOnMap | None:
        if not (file := matrix_file_of(config)):
            return None
        path, purpose = source_of(config)
        if not path:
            raise file.fault("needs a HEALPix map beside it, as data.file or as the depth")
        with open_wide(path, purpose, "TQU") as wide:
            if not hasattr(wide, "nside"):
                raise file.fault(f"does not fit {path}, which is no HEALPix map")
            found = MatrixOnMap(file, path, wide.nside)
            try:
                if found.leaks_t and purpose == "map":
                    planes_for(wide.contents, "TQU")
            except InputError:
                raise file.fault(
                    f"leaks T into Q and U, but {path} has no I to go with it"
                ) from None
        return found

    def _take_the_pixels_of(self, matrix: MatrixOnMap) -> None:
        """They are those with data and those that it reads, in the order of its rows."""
        maps = self.maps
        assert isinstance(maps, WideMaps)
        has_row = matrix.written[maps.numbers]
        if has_row.mean() < LEAST_OVERLAP:
            raise matrix.file.fault(
                f"has rows for only {has_row.mean():.0%} of the map's pixels. If it is that map's, "
                f"its ordering is not {matrix.file.ordering}"
            )
        numbers = np.union1d(maps.numbers[has_row], np.flatnonzero(matrix.read))
        numbers = numbers[matrix.in_its_order(numbers)]
        sources = np.full(maps.rings.counts.sum(), -1)
        sources[maps.numbers[has_row]] = np.flatnonzero(has_row)
        self._sources, self.pixels = sources[numbers], maps.rings.with_pixels(numbers)
        self.places = MatrixPlaces(matrix.places(numbers), -1 if maps.convention == "IAU" else 1)

    def _on_its_pixels(self, values: Array) -> Array:
        if self._sources is None:
            return values
        return np.where(self._sources >= 0, values[..., self._sources], 0)

    @cached_property
    def weights(self) -> Array:
        """The inverse variances of its white noise."""
        given, areas = self.maps.weights, self.maps.pixels.areas
        if given is not None and not self.config.instrument.noise_table:
            return self._on_its_pixels(given)
        even = 1 / self.instrument.white_noise(self.config.fields)[:, None, None]
        if given is None:
            return self._on_its_pixels(even * areas)
        scale = np.sqrt(even[:, None] * even) if pixelwise.is_matrix(given) else even
        return self._on_its_pixels(scale * given * areas.mean())

    def read(self, path: Path) -> Array:
        """Return the maps of its data, or of a simulation like them, from the file at `path`."""
        return self._on_its_pixels(self.maps.read(path))

    def read_all(self, paths: Sequence[Path]) -> Array:
        """Return a batch of maps from these `paths`: one map, or its splits."""
        each = [self.read(path) for path in paths]
        if len(each) > 1:
            check_alike(paths, each, [self.maps.unit_of(path) for path in paths])
        return np.array(each)

    @property
    def data_files(self) -> tuple[Path, ...]:
        """Its splits, or else its one map, or none if the data are simulated."""
        section = self.config.data
        return section.splits or ((section.file,) if isinstance(section.file, Path) else ())

    def channel(self, folder: Path | None) -> SphereChannel:
        """Return it on its own pixels. Any matrix is kept in a `folder`, or else left out."""
        matrix = None
        if self.places and folder:
            matrix = self.places.matrix(self.config, self.weights, folder)
        depth, bandpass = Depth(self.pixels, self.weights, matrix), read_bandpass(self.config)
        fields, limit = self.config.fields, min(self.maps.limit, HIGHEST_ELL)
        return SphereChannel(self._name, fields, self.instrument, bandpass, depth, limit)
