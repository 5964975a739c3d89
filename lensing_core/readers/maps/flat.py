"""An observed map in our units and convention."""

import json
import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lensing_core import store
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.instrument import PixelWindow
from lensing_core.readers.maps.images import Described, Image, file_kind, read_image
from lensing_core.sky import seams, sphere
from lensing_core.sky.grid import Array, Grid
from lensing_core.store.geometry import Geometry

log = logging.getLogger(__name__)
PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3} | dict.fromkeys(
    ["u", "µ", "μ", "mu", "micro"], 1.0
)
BY_COUNT = {1: "T", 2: "QU", 3: "TQU"}
NOTICEABLE_TURN_DEG = 1.0


@dataclass(frozen=True, eq=False)
class FlatMap:
    """`maps` is `[component, y, x]` in µK, COSMO, with Q and U on the pixel axes."""

    path: Path
    maps: Array
    grid: Grid
    geometry: Geometry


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
    window: PixelWindow | None


def microkelvins(unit: str, source: str) -> float:
    """How many µK one `unit` is."""
    plain = re.sub(r"[\s_{}$\\()\[\]-]", "", unit).lower()
    match = re.fullmatch(r"(.*?)k(?:elvin)?(?:cmb|thermo(?:dynamic)?)?,?(?:thermodynamic)?", plain)
    if not match or match[1] not in PREFIXES:
        raise InputError(
            f"{source} is {unit!r}, which is not a CMB temperature unit (K, mK, uK, K_CMB, …). "
            "Convert the map, or state the true unit as data.units."
        )
    return PREFIXES[match[1]]


def planes_for(image: Described, fields: str) -> list[int]:
    """Return which planes of a file hold the components `fields`."""
    labels = image.labels if all(image.labels) else list(BY_COUNT.get(len(image.labels), ""))
    if any(own and own != label for own, label in zip(image.labels, labels, strict=False)):
        raise InputError(f"{image.path}: only some of its components are labelled. Label all.")
    if any(labels.count(name) != 1 for name in fields):
        held = ", ".join(labels) or f"{len(image.labels)} planes"
        raise InputError(f"{image.path} holds {held}, but fields is {fields}.")
    return [labels.index(name) for name in fields]


def _scale(image: Described, plane: int, stated: str | None) -> float:
    own = image.units[plane].strip()
    if stated:
        return microkelvins(stated, "data.units")
    return microkelvins(own, f"{image.path}: BUNIT") if own else 1.0


def converted(image: Described, values: Array, config: Config, has_header: bool) -> Array:
    """Return the config's fields in µK and COSMO, from the `values` `[plane, ...]` of a file."""
    planes, section, path = planes_for(image, config.fields), config.data, image.path
    maps = np.stack([values[i] * _scale(image, i, section.units) for i in planes])
    units = sorted({image.units[i].strip() for i in planes})
    assume = log.warning if has_header else log.info  # a bare array has our conventions
    if not section.units and "" in units:
        assume(f"{path} states no units: assuming µK. Set data.units if that is wrong.")
    elif section.units and units not in ([""], [section.units]):
        log.warning(f"{path} says {', '.join(units)}; using data.units = {section.units}.")
    if config.fields == "T":
        return maps
    convention = section.polarization or image.convention
    if not convention:
        assume(f"{path} states no POLCCONV: assuming COSMO. Set data.polarization if IAU.")
    elif convention not in ("COSMO", "IAU"):
        raise InputError(f"{path}: POLCCONV is {convention}. Set data.polarization: COSMO or IAU.")
    elif image.convention not in ("", convention):
        log.warning(f"{path} says {image.convention}; using data.polarization = {convention}.")
    maps[-1] *= -1 if convention == "IAU" else 1
    return maps


def _grid(path: Path, config: Config, shape: tuple[int, int], pixel: float | None) -> Grid:
    section = config.grid
    if section is None:
        if pixel is None:
            raise InputError(f"{path} has no sky coordinates, so the config needs a grid section.")
        return Grid(shape, pixel)
    if section.shape != shape:
        raise InputError(
            f"{path} has shape {list(shape)}, but grid.shape is {list(section.shape)}."
        )
    if pixel and abs(pixel / section.pixel_arcmin - 1) > 2e-3:
        raise InputError(
            f"{path} has pixels of {pixel:.5g}′, but grid.pixel_arcmin is {section.pixel_arcmin:g}."
        )
    return Grid(shape, section.pixel_arcmin)


def read_stored_data(path: Path, config: Config) -> StoredData:
    """Read a file from `delens simulate`, or the `data.h5` of a run."""
    record = store.read(path, ("simulation", "data"), ["data", "mask"])
    found, data, mask = record.attributes, record["data"], record["mask"]
    described = Image(path, data, list(found["fields"]), [""] * len(data))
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
        window=PixelWindow(**json.loads(found["pixel_window"]))
        if "pixel_window" in found
        else None,
    )


def _on_pixel_axes(image: Image, maps: Array, config: Config) -> Array:
    """Turn Q and U from the meridians, if that is what they refer to."""
    axes = config.data.polarization_axes or image.polarization_axes
    geometry, shape = image.geometry, maps.shape[-2:]
    if config.fields == "T" or axes == "pixels":
        return maps
    if axes not in ("", "meridians"):
        raise InputError(f"{image.path}: POLAXES is {axes!r}. Set data.polarization_axes.")
    if not geometry.header:
        if axes:
            raise InputError(f"{image.path} has no WCS, so its meridians are unknown.")
        return maps
    plane = geometry.plane(shape)
    points = plane.points(geometry.directions(shape))
    north = plane.north(points) - sphere.axes_angle(points)
    if axes:
        return sphere.turned(maps, north)
    if (turn := np.degrees(np.abs(north).max())) > NOTICEABLE_TURN_DEG:
        log.warning(
            f"{image.path}: north turns by {turn:.1f}° towards the corners. Q and U are taken to "
            "refer to the pixel axes. Set data.polarization_axes to pixels or meridians."
        )
    return maps


def read_flat_map(path: Path, config: Config) -> FlatMap:
    """Read a FITS or `.npy` map that is one flat patch."""
    image = read_image(path)
    geometry = image.geometry
    grid = _grid(path, config, image.maps.shape[-2:], geometry.pixel_arcmin)
    if file_kind(path) == "fits" and not geometry.header:
        log.warning(f"{path} has no WCS: assuming that x grows with right ascension.")
    maps = converted(image, image.maps, config, has_header=bool(geometry.header))
    if not np.isfinite(maps).all(axis=0).any():
        raise InputError(f"{path} has no pixel with data: all are NaN or UNSEEN.")
    return FlatMap(path, _on_pixel_axes(image, maps, config), grid, geometry)
