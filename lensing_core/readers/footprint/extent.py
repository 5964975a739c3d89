"""Where a survey has data, on cells that are coarse enough to hold a whole sky."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from lensing_core.compute.bars import with_progress
from lensing_core.config.channels import naming
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.readers.formats.healpix_columns import Purpose
from lensing_core.readers.formats.recall import OF_A_PATCH
from lensing_core.readers.formats.wide import SkyImage, frame_in_use, open_wide, reframed
from lensing_core.readers.maps.ancillary import KEYS
from lensing_core.readers.maps.components import converted
from lensing_core.sky.grid import Array

log = logging.getLogger(__name__)
NSIDE = 256
CELL_DEG2 = 360**2 / math.pi / (12 * NSIDE**2)
LEAST_ISLAND_DEG2 = 2.0  # a smaller one has no B modes that can be told from E


@cache
def _healpix() -> Any:
    from ducc0.healpix import Healpix_Base

    return Healpix_Base(NSIDE, "RING")


@cache
def _centres() -> Array:
    return _healpix().pix2vec(np.arange(12 * NSIDE**2))


def _directions(cells: Array) -> Array:
    return _centres().take(cells, axis=0).T


def _neighbours(cells: Array) -> Array:
    place = np.full(12 * NSIDE**2 + 1, -1, np.int32)  # the last serves a missing neighbour
    place[cells] = np.arange(len(cells))
    return place[_healpix().neighbors(cells)]


@dataclass(frozen=True, eq=False)
class Extent:
    """Directions `[3, cell]` in the map's frame: of the cells to `fit`, and of those `left` out.

    Both run from north to south. `neighbours` are `[cell, 8]`, and −1 where none is to be fitted.
    """

    fit: Array
    left: Array
    neighbours: Array


def allowed_by(path: Path, purpose: Purpose, config: Config, places: Array, frame: str) -> Array:
    """Return True for the directions `places` in a `frame` where a mask or a depth is positive.

    That lies at `path`, and has this `purpose` in a channel's `config`.
    """
    is_mask = purpose == "mask"
    configured = config.mask.frame if is_mask else config.instrument.depth_frame
    with open_wide(path, purpose, config.fields) as wide:
        its_frame = frame_in_use(
            wide, configured, "mask.frame" if is_mask else "instrument.depth_frame"
        )
        positive = wide.values_at(reframed(places, frame, its_frame)) > 0
    return np.asarray(positive.all(axis=0) if is_mask else positive.any(axis=0))


def _allowed_cells(path: Path, purpose: Purpose, config: Config, cells: Array, frame: str) -> Array:
    return cells[allowed_by(path, purpose, config, _directions(cells), frame)]


def _cells_of(config: Config, frame: str = "") -> Array:
    """The cells at whose centres one channel has data. Without a map, they are in this `frame`."""
    path, cells = config.data.file, np.arange(12 * NSIDE**2)
    if isinstance(path, Path):
        with open_wide(path, "map", config.fields) as wide:
            if isinstance(wide, SkyImage):
                wide.require_car()
            frame = frame_in_use(wide, config.data.frame, "data.frame")
            values = wide.values_at(_directions(cells))
            maps = converted(wide.contents, values, config, has_header=True)
        if not len(cells := cells[np.isfinite(maps).all(axis=0)]):
            raise InputError(
                f"data.file: the footprint is empty: {path} is blank or zero all over."
            )
    ancillary: dict[Purpose, Path | None] = {
        "mask": config.mask.file,
        "hits": config.instrument.hits_file,
        "weights": config.instrument.inverse_variance_file,
    }
    for purpose, file in ancillary.items():
        if file:
            key = file, purpose, frame, config.mask.frame, config.instrument.depth_frame
            find = partial(_allowed_cells, file, purpose, config, cells, frame)
            cells = OF_A_PATCH.once((*key, cells.tobytes()), find)
        if not len(cells):
            raise InputError(
                f"{KEYS[purpose]}: {file} misses the map: it is zero wherever {path} has data. "
                "Check the coordinate frames of both."
            )
    return cells


def near_the_data(config: Config, frame: str) -> tuple[Callable[[Array], Array], Array]:
    """Return what tells the directions that may have data, and their range in colatitude.

    They are for a `config` with one channel, in this `frame`.
    """
    cells, is_near = _cells_of(config, frame), np.zeros(12 * NSIDE**2 + 1, bool)
    is_near[cells] = is_near[_healpix().neighbors(cells)] = True  # the last, for a missing one
    theta, margin = _healpix().pix2ang(cells)[:, 0], 2.5 * math.radians(CELL_DEG2**0.5)

    def test(directions: Array) -> Array:
        return is_near[_healpix().vec2pix(np.ascontiguousarray(directions.T))]

    return test, np.array([theta.min() - margin, theta.max() + margin])


def _is_large_enough(neighbours: Array) -> Array:
    """True for the cells of islands that have some area, and are three cells wide somewhere."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    ends = np.where(neighbours >= 0, neighbours, np.arange(len(neighbours))[:, None]).ravel()
    links = csr_array((np.ones(len(ends), bool), ends, np.arange(0, len(ends) + 1, 8)))
    island = connected_components(links, connection="strong")[1]
    has_interior = np.bincount(island, (neighbours >= 0).all(axis=1)) > 0
    return (has_interior & (np.bincount(island) * CELL_DEG2 >= LEAST_ISLAND_DEG2))[island]


@OF_A_PATCH.kept()
def extent_of(config: Config) -> Extent:
    """Return the sky that all channels of a `config` have, less slivers and small islands."""
    counts, channels = np.zeros(12 * NSIDE**2, int), list(config.each_channel().items())
    for name, channel in with_progress("Finding each channel's footprint", channels):
        with naming(name):
            counts[_cells_of(channel)] += 1
    if not len(shared := np.flatnonzero(counts == len(channels))):
        raise InputError("channels: the footprint is empty, since no sky is in all of them.")
    neighbours = _neighbours(shared)
    if not len(kept := shared[_is_large_enough(neighbours)]):
        raise InputError(
            f"data.patches: the footprint, {len(shared) * CELL_DEG2:.2g} deg², has only slivers "
            f"and islands under {LEAST_ISLAND_DEG2:g} deg², which are too small to fit."
        )
    counts[kept] = 0
    neighbours = neighbours if len(kept) == len(shared) else _neighbours(kept)
    return Extent(_directions(kept), _directions(np.flatnonzero(counts)), neighbours)
