"""The footprint that a config's data call for."""

from lensing_core.config.limits import Cost, check_memory
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.readers.footprint.base import Footprint
from lensing_core.readers.footprint.flat import FlatFootprint, StoredFootprint
from lensing_core.readers.footprint.projected import ProjectedFootprint
from lensing_core.readers.formats.files import file_kind
from lensing_core.readers.maps.cutting import cut_patch
from lensing_core.readers.maps.flat import read_flat_map, read_stored_data
from lensing_core.sky.grid import Grid
from lensing_core.store.geometry import Geometry


def read_footprint(config: Config, memory_share: float = 1.0) -> Footprint:
    """Return the footprint of a config with one patch, if `memory_share` of its fit has room."""

    def check_room(grid: Grid) -> None:
        check_memory(grid, config.fields, memory_share * Cost.of(grid, config.fields, False).memory)

    path, patches = config.data.only_file(), config.data.placed
    if config.grid:
        check_room(config.grid.as_grid())
    if path and file_kind(path) == "hdf5":
        return StoredFootprint(config, read_stored_data(path, config))
    if path and patches:
        return ProjectedFootprint(config, cut_patch(path, patches[0], config))
    if path:
        flat = read_flat_map(path, config)
        check_room(flat.grid)
        return FlatFootprint(config, flat)
    if patches:
        raise InputError("data.patches needs data.file, the HEALPix or CAR map to cut them from.")
    if not config.grid:
        raise InputError("grid is missing. Give it, or a FITS map as data.file.")
    return Footprint(config, config.grid.as_grid(), Geometry())
