"""The footprint that a config's data call for."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lensing_core.config.limits import Cost
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.readers.footprint.base import Footprint
from lensing_core.readers.footprint.flat import FlatFootprint, StoredFootprint
from lensing_core.readers.footprint.projected import ProjectedFootprint
from lensing_core.readers.formats.files import file_kind
from lensing_core.readers.maps.components import Reading
from lensing_core.readers.maps.cutting import cut_patch
from lensing_core.readers.maps.flat import read_flat_map, read_stored_data
from lensing_core.readers.splits import check_alike
from lensing_core.sky.grid import Array, Grid
from lensing_core.store.geometry import Geometry


def _mean(paths: Sequence[Path], maps: Sequence[Array], readings: Sequence[Reading]) -> Array:
    """That of some splits, or else the one map. It is blank where any split is."""
    if len(maps) == 1:
        return maps[0]
    check_alike(paths, maps, [reading.microkelvins for reading in readings])
    return np.mean(maps, axis=0)


def read_footprint(config: Config, memory_share: float = 1.0) -> Footprint:
    """Return the footprint of a config with one patch, if `memory_share` of its fit has room."""

    def check_room(grid: Grid) -> None:
        Cost.of(config, grid, masked=False).checked(config.fields, grid, memory_share)

    path, patches = config.data.only_file(), config.data.placed
    paths = config.data.coadded or [*filter(None, [path])]
    if config.grid:
        check_room(config.grid.as_grid())
    if path and file_kind(path) == "hdf5":
        return StoredFootprint(config, read_stored_data(path, config))
    if path and patches:
        cuttings = [cut_patch(one, patches[0], config) for one in paths]
        mean = _mean(paths, [one.values for one in cuttings], [one.reading for one in cuttings])
        return ProjectedFootprint(config, replace(cuttings[0], values=mean))
    if path:
        flats = [read_flat_map(one, config) for one in paths]
        check_room(flats[0].grid)
        mean = _mean(paths, [one.maps for one in flats], [one.reading for one in flats])
        return FlatFootprint(config, replace(flats[0], maps=mean))
    if patches:
        raise InputError("data.patches needs data.file, the HEALPix or CAR map to cut them from.")
    if not config.grid:
        raise InputError("grid is missing. Give it, or a FITS map as data.file.")
    return Footprint(config, config.grid.as_grid(), Geometry())
