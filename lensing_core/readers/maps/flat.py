"""An observed map in our units and convention."""

import json
import logging
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.config.choices import choice_in, file_of
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.instrument.filters import PixelWindow
from lensing_core.readers.formats.files import file_kind
from lensing_core.readers.formats.images import Contents, Image, read_image
from lensing_core.readers.maps.components import Reading, converted, planes_for
from lensing_core.sky import seams, sphere
from lensing_core.sky.grid import Array, Grid
from lensing_core.store.geometry import Geometry

log = logging.getLogger(__name__)
NOTICEABLE_TURN_DEG = 1.0


@dataclass(frozen=True, eq=False)
class FlatMap:
    """`maps` is `[component, y, x]` in µK, COSMO, with Q and U on the pixel axes.

    `north` is the angle by which Q and U were turned from the meridians, if they were.
    """

    path: Path
    maps: Array
    grid: Grid
    geometry: Geometry
    reading: Reading
    north: Array | None


@dataclass(frozen=True, eq=False)
class StoredData:
    """A simulation, or a run's data. `data` and `mask` lie on `grid`, which is `patch`, padded."""

    path: Path
    data: Array
    mask: Array
    grid: Grid
    patch: Grid
    geometry: Geometry
    is_cut_out: bool
    is_weighted: bool
    window: PixelWindow | None


def _grid(path: Path, config: Config, shape: tuple[int, int], pixel: float | None) -> Grid:
    section = config.grid
    if section is None:
        if pixel is None:
            raise InputError(f"{path} has no sky coordinates, so the config needs a grid section.")
        return Grid(shape, pixel)
    if section.shape and section.shape != shape:
        raise InputError(
            f"{path} has shape {list(shape)}, but grid.shape is {list(section.shape)}."
        )
    if pixel and abs(pixel / section.pixel_arcmin - 1) > 2e-3:
        raise InputError(
            f"{path} has pixels of {pixel:.5g}′, but grid.pixel_arcmin is {section.pixel_arcmin:g}."
        )
    return Grid(shape, section.pixel_arcmin)


def _refuse_foreign_hdf5(path: Path) -> None:
    import h5py

    if choice_in(path):
        raise InputError(f"{path}: parts can be chosen of FITS, .npy and text files, not of HDF5.")
    with suppress(OSError), file_of(path).open("rb") as handle, h5py.File(handle) as file:
        if "format_version" not in file.attrs:
            raise InputError(
                f"{path} is an HDF5 file that delens did not write, such as pixell's. Save the map "
                "as FITS, as enmap.write_map does for a name that ends in .fits."
            )


def read_stored_data(path: Path, config: Config) -> StoredData:
    """Read a file from `delens simulate`, or the `data.h5` of a run."""
    _refuse_foreign_hdf5(path)
    record = store.read(path, ("simulation", "data"), ["data", "mask", "channels/"])
    each = list(record.group("channels").values()) or [record["data"]]
    if len(each) > 1:
        raise InputError(f"{path} holds {len(each)} maps, but data.file takes one.")
    found, data, mask = record.attributes, each[0], record["mask"]
    described = Contents.bare(path, list(found["fields"]))
    ny, nx = (int(n) for n in found.get("patch_shape", mask.shape))
    names_the_padded_grid = config.grid and config.grid.shape == mask.shape
    shape = mask.shape if names_the_padded_grid else (ny, nx)
    pixel = _grid(path, config, shape, found["pixel_arcmin"]).pixel_arcmin
    grid = Grid(mask.shape, pixel)
    # Files without `cut_out` had their edges masked or padded if the map was not periodic.
    has_edges = found["kind"] == "data" and seams.gap_arcmin(grid, mask > 0) > 0
    return StoredData(
        path=path,
        data=data[planes_for(described, config.fields)],
        mask=mask,
        grid=grid,
        patch=Grid((ny, nx), pixel),
        geometry=Geometry(**json.loads(found.get("geometry", "{}"))),
        is_cut_out=bool(found.get("cut_out", has_edges)),
        is_weighted=bool(found.get("weighted")),
        window=PixelWindow(**json.loads(found["pixel_window"]))
        if "pixel_window" in found
        else None,
    )


def _north(image: Image, config: Config) -> Array | None:
    """The angle that turns Q and U from the meridians, if that is what they refer to."""
    axes = config.data.polarization_axes or image.polarization_axes
    path, geometry, shape = image.contents.path, image.geometry, image.maps.shape[-2:]
    if config.fields == "T" or axes == "pixels":
        return None
    if axes not in ("", "meridians"):
        raise InputError(f"{path}: POLAXES is {axes!r}. Set data.polarization_axes.")
    if not geometry.header:
        if axes:
            raise InputError(f"{path} has no WCS, so its meridians are unknown.")
        return None
    north = geometry.north(shape)
    if axes:
        return north
    if (turn := np.degrees(np.abs(north).max())) > NOTICEABLE_TURN_DEG:
        log.warning(
            f"{path}: north turns by {turn:.1f}° towards the corners. Q and U are taken to "
            "refer to the pixel axes. Set data.polarization_axes to pixels or meridians."
        )
    return None


def read_flat_map(path: Path, config: Config) -> FlatMap:
    """Read a FITS or `.npy` map that is one flat patch."""
    image = read_image(path)
    geometry = image.geometry
    grid = _grid(path, config, image.maps.shape[-2:], geometry.pixel_arcmin)
    if config.data.frame and geometry.header and config.data.frame != geometry.frame:
        raise InputError(f"data.frame is {config.data.frame}, but the WCS of {path} is not.")
    if file_kind(path) == "fits" and not geometry.header:
        log.warning(f"{path} has no WCS: assuming that x grows with right ascension.")
    maps = converted(image.contents, image.maps, config, has_header=bool(geometry.header))
    if not np.isfinite(maps).all(axis=0).any():
        raise InputError(f"{path} has no pixel with data: all are blank.")
    north = _north(image, config)
    return FlatMap(
        path=path,
        maps=maps if north is None else sphere.turned(maps, north),
        grid=grid,
        geometry=geometry,
        reading=Reading.of(image.contents, config),
        north=north,
    )
