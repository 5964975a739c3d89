"""An observed map in our units and convention, and the maps that go with it."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lensing_core.errors import InputError
from lensing_core.files import store
from lensing_core.files.config import Config
from lensing_core.files.geometry import Geometry
from lensing_core.files.images import Image, file_kind, read_image
from lensing_core.sky.grid import ARCMIN, Array, Grid

log = logging.getLogger(__name__)
PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3} | dict.fromkeys(
    ["u", "µ", "μ", "mu", "micro"], 1.0
)
BY_COUNT = {1: "T", 2: "QU", 3: "TQU"}


@dataclass(frozen=True, eq=False)
class Observation:
    """`maps` is `[component, y, x]` in µK, COSMO. A simulation has the `mask` it was made with."""

    path: Path
    maps: Array
    grid: Grid
    geometry: Geometry
    simulated_mask: Array | None = None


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


def _planes_for(image: Image, fields: str, default: str | None = None) -> list[int]:
    labels = (
        image.labels if all(image.labels) else list(default or BY_COUNT.get(len(image.maps), ""))
    )
    if any(own and own != label for own, label in zip(image.labels, labels, strict=False)):
        raise InputError(f"{image.path}: only some of its components are labelled. Label all.")
    if any(labels.count(name) != 1 for name in fields):
        held = ", ".join(labels) or f"{len(image.maps)} planes"
        raise InputError(f"{image.path} holds {held}, but fields is {fields}.")
    return [labels.index(name) for name in fields]


def _scale(image: Image, plane: int, stated: str | None) -> float:
    own = image.units[plane].strip()
    if stated:
        return microkelvins(stated, "data.units")
    return microkelvins(own, f"{image.path}: BUNIT") if own else 1.0


def _converted(image: Image, config: Config) -> Array:
    planes, section, path = _planes_for(image, config.fields), config.data, image.path
    maps = np.stack([image.maps[i] * _scale(image, i, section.units) for i in planes])
    units = sorted({image.units[i].strip() for i in planes})
    assume = log.warning if image.geometry.header else log.info  # a bare array has our conventions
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


def _read_simulation(path: Path, config: Config) -> Observation:
    record = store.read(path, ("simulation", "data"), ["data", "mask"])
    maps, fields = record["data"], record.attributes["fields"]
    image = Image(path, maps, list(fields), [""] * len(fields))
    grid = _grid(path, config, maps.shape[-2:], record.attributes["pixel_arcmin"])
    return Observation(
        path, maps[_planes_for(image, config.fields)], grid, Geometry(), record["mask"]
    )


def read_observation(path: Path, config: Config) -> Observation:
    kind = file_kind(path)
    if kind == "hdf5":
        return _read_simulation(path, config)
    image = read_image(path)
    grid = _grid(path, config, image.maps.shape[-2:], image.geometry.pixel_arcmin)
    if kind == "fits" and not image.geometry.header:
        log.warning(f"{path} has no WCS: assuming that x grows with right ascension.")
    maps = _converted(image, config)
    if not np.isfinite(maps).all(axis=0).any():
        raise InputError(f"{path} has no pixel with data: all are NaN or UNSEEN.")
    return Observation(path, maps, grid, image.geometry)


def read_companion(path: Path, key: str, grid: Grid, geometry: Geometry) -> Image:
    """A mask or noise map, pixel for pixel on the data's grid, with zero for NaN."""
    image = read_image(path)
    maps, own = np.nan_to_num(image.maps), image.geometry
    if not own.header and file_kind(path) == "fits":
        maps = geometry.from_file(maps)
    elif not own.header and (geometry.flip_x or geometry.flip_y or geometry.swapped):
        log.warning(
            f"{path} is a bare array, so its x is taken to grow with right ascension and its y "
            "with declination. The map's FITS array runs otherwise: if they share a layout, save "
            "it as FITS."
        )
    if maps.shape[-2:] != grid.shape:
        raise InputError(
            f"{key}: {path} has shape {maps.shape[-2:]}, but the map has {grid.shape}."
        )
    if own.pixel_arcmin and abs(own.pixel_arcmin / grid.pixel_arcmin - 1) > 2e-3:
        raise InputError(f"{key}: {path} has pixels of {own.pixel_arcmin:.5g}′, unlike the map.")
    if own.header and geometry.header:
        apart = np.linalg.norm(own.corners(grid.shape) - geometry.corners(grid.shape), axis=1).max()
        if apart > grid.pixel / 2:
            raise InputError(f"{key}: {path} lies {apart / ARCMIN:.3g}′ from the map on the sky.")
    return Image(path, maps, image.labels, image.units)


def read_mask(path: Path, grid: Grid, geometry: Geometry) -> Array:
    maps = read_companion(path, "mask.file", grid, geometry).maps
    if not (maps == maps[0]).all():
        raise InputError(f"mask.file: {path} holds different masks, but one must serve all fields.")
    if maps.min() < -0.01 or not 0 < maps.max() <= 1.05:
        raise InputError(
            f"mask.file: {path} runs from {maps.min():.3g} to {maps.max():.3g}, but a mask is 0 "
            "where there are no data and 1 where there are."
        )
    return np.clip(maps[0], 0, 1)


def _weight_scale(image: Image, plane: int, config: Config) -> float:
    unit = image.units[plane].strip()
    if not unit:
        unit = config.data.units or "uK"
        log.warning(f"{image.path} states no units: assuming {unit}⁻².")
    elif match := re.fullmatch(
        r"1?\s*/\s*(.+?)(?:\^|\*\*)?[2²]|(.+?)(?:\^|\*\*)?[({]?(?:-2|⁻²)[)}]?", unit
    ):
        unit = match[1] or match[2]
    else:
        raise InputError(
            f"{image.path}: BUNIT is {unit!r}, but an inverse variance is in K^-2, say."
        )
    return microkelvins(unit, f"{image.path}: the unit") ** -2


def read_weights(config: Config, grid: Grid, geometry: Geometry) -> Array | None:
    """The inverse variance in µK⁻², `[component, y, x]`, if the noise is per pixel."""
    section, fields = config.instrument, config.fields
    if not (path := section.hits_file or section.inverse_variance_file):
        return None
    key = "instrument.hits_file" if section.hits_file else "instrument.inverse_variance_file"
    image = read_companion(path, key, grid, geometry)
    if image.maps.min() < 0 or not image.maps.any():
        raise InputError(
            f"{key}: {path} must be positive where there are data, and never negative."
        )
    single = len(image.maps) == 1
    planes = [0] * len(fields) if single else _planes_for(image, fields)
    halves = np.array([1 if name == "T" else 0.5 for name in fields])[:, None, None]
    weights = image.maps[planes]
    if section.hits_file and section.noise_uk_arcmin:
        per_pixel = (grid.pixel_arcmin / section.noise_uk_arcmin) ** 2
        return halves * per_pixel * weights / weights[weights > 0].mean()
    scales = {plane: _weight_scale(image, plane, config) for plane in set(planes)}
    weights = weights * np.array([scales[plane] for plane in planes])[:, None, None]
    return halves * weights if single else weights
