"""`data.patches: auto` covers any footprint once, and refuses what it cannot cover."""

from collections import namedtuple

import healpy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.common.footprints import ragged_mask, write_mask
from lensing_core.config.loading import load_config
from lensing_core.errors import InputError
from lensing_core.model.tiles.tile import Core
from lensing_core.readers.footprint.tiling import tiling_of
from lensing_core.sky.grid import Grid
from lensing_core.sky.projection import Projection
from lensing_core.sky.sphere import Plane, directions_of
from lensing_core.store.geometry import patch_geometry, wcs_of
from tests.readers.footprints import NSIDE, disc, tiled_config

LATITUDE = healpy.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)[1]
FOOTPRINTS = {
    "across 0°": lambda: ragged_mask(NSIDE, 1500, (0, -60)) > 0,
    "across 180°": lambda: disc(180, 5, 20),
    "over a pole": lambda: disc(40, -82, 24),
    "a ring": lambda: np.abs(LATITUDE - 60) < 4,
    "far apart": lambda: disc(10, 30, 6) | disc(200, 31, 7) | disc(100, -50, 14),
}


def assert_covers(tiling, inside):
    """Each pixel lies in one core, and all data within 1.7° of that lie on its tile."""
    directions = np.array(healpy.pix2vec(NSIDE, np.flatnonzero(inside)))
    counts = 0
    for tile in tiling.tiles:
        own = Core(*tile.core_deg).holds(directions)
        near = (directions[:, own].T @ directions).max(axis=0) > np.cos(np.radians(1.7))
        points = Plane.at_degrees(tile.ra_deg, tile.dec_deg).points(directions[:, near])
        assert np.all(2 * np.degrees(np.abs(points)).max(axis=1)[::-1] < tile.sides_deg)
        assert max(tile.sides_deg) <= 26
        counts = counts + own
    assert np.all(counts == 1)


@pytest.mark.parametrize("name", FOOTPRINTS)
def test_the_cores_partition_a_footprint(tmp_path, name):
    inside = FOOTPRINTS[name]()
    tiling = tiling_of(load_config(tiled_config(tmp_path, inside)))
    assert_covers(tiling, inside)
    assert len(tiling.tiles) > 2 and tiling.left_out_deg2 == 0


@settings(max_examples=6)
@given(st.floats(0, 360), st.floats(-90, 90), st.floats(3, 18))
def test_a_disc_anywhere_is_covered(tmp_path, longitude, latitude, radius):
    inside = disc(longitude, latitude, radius)
    assert_covers(tiling_of(load_config(tiled_config(tmp_path, inside))), inside)


def test_a_galactic_mask_cuts_an_equatorial_map(tmp_path):
    to_galactic = healpy.Rotator(coord="CG")
    mask = disc(*to_galactic(30, -40, lonlat=True), 5)
    healpy.write_map(tmp_path / "mask.fits", mask, coord="G", dtype=np.float32)
    config = tiled_config(tmp_path, disc(30, -40, 40), mask={"file": "mask.fits"})
    (tile,) = tiling_of(load_config(config)).tiles
    assert (tile.ra_deg, tile.dec_deg) == pytest.approx((30, -40), abs=0.4)


def test_the_area_of_a_small_island_is_reported(tmp_path, cli):
    island = disc(120, 0, 0.6)
    config = tiled_config(tmp_path, disc(30, -40, 4) | island)
    assert tiling_of(load_config(config)).left_out_deg2 == pytest.approx(
        island.sum() * healpy.nside2pixarea(NSIDE, True)
    )
    assert "Left out: " in cli("run", config, "--out", tmp_path / "out", "--dry-run")


@pytest.mark.parametrize(
    ("radius", "changes", "cause"),
    [
        (0, [], "the footprint is empty"),
        (0.6, [], "too small to fit"),
        (5, ["mask.file=elsewhere.fits"], "elsewhere.fits misses the map"),
        (5, ["grid.shape=[6, 6]"], "allows tiles of only"),
        (90, ["grid.shape=[9, 9]"], "needs more than 1000 tiles"),
        (5, ["grid.pixel_arcmin=0.02"], "grid"),
    ],
)
def test_what_cannot_be_tiled_is_refused(tmp_path, cli, radius, changes, cause):
    config = tiled_config(tmp_path, disc(30, -40, radius))
    write_mask(tmp_path / "elsewhere.fits", disc(200, 40, 5))
    options = [word for change in changes for word in ("--set", change)]
    assert cause in cli("run", config, "--out", tmp_path / "out", *options, status=2)
    assert not list(tmp_path.glob("out/**/*.h5"))


def test_a_footprint_that_overflows_the_disk_is_refused(tmp_path, cli, monkeypatch):
    full = namedtuple("usage", "total used free")(10**6, 10**6, 1000)
    monkeypatch.setattr("shutil.disk_usage", lambda path: full)
    config = tiled_config(tmp_path, disc(30, -40, 5))
    assert "disk" in cli("run", config, "--out", tmp_path / "out", status=2)


def test_the_limit_holds_for_the_real_count_of_tiles(tmp_path, monkeypatch):
    """A thin ring has the area of three tiles, and needs many more."""
    config = load_config(tiled_config(tmp_path, FOOTPRINTS["a ring"]()))
    count = len(tiling_of(config).tiles)
    monkeypatch.setattr("lensing_core.readers.footprint.tiling.MOST_PATCHES", count - 1)
    with pytest.raises(InputError, match=f"more than {count - 1} tiles"):
        tiling_of(config)


def test_a_plan_projects_one_tile_of_several_and_shows_its_progress(tmp_path, cli, monkeypatch):
    projected, project = [], Projection.__call__
    monkeypatch.setattr(Projection, "__call__", lambda *a: projected.append(1) or project(*a))
    monkeypatch.setattr("lensing_core.compute.bars.QUIET_SECONDS", 0)
    config = tiled_config(tmp_path, FOOTPRINTS["far apart"]())
    assert "Reading tiles: 0 of " in cli("run", config, "--out", tmp_path / "out", "--dry-run")
    assert len(projected) == 1


@settings(max_examples=20)
@given(st.floats(0, 360), st.floats(-90, 90) | st.sampled_from([-90, 0, 90]))
def test_the_pixels_of_a_patch_lie_where_its_wcs_says(longitude, latitude):
    geometry = patch_geometry(Grid((6, 8), 150), longitude, latitude, "galactic")
    y, x = np.indices((6, 8))
    world = wcs_of(geometry.header).wcs_pix2world(7 - x, y, 0)
    assert np.allclose(geometry.directions((6, 8)), directions_of(*np.radians(world)), atol=1e-7)
