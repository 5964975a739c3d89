"""A footprint of a lenspyx sky, from `patches: auto` to r and to maps on the input's pixels."""

import shutil

import healpy
import numpy as np
import pytest
from pixell import enmap

from benchmarks.common import full_sky
from benchmarks.common.footprints import write_mask
from lensing_core import Theory
from tests.campaign.runs import report, summary, work
from tests.readers.footprints import disc
from tests.readers.survey import NSIDE
from tests.support import assert_follows, band, correlation, relative, write_config

pytestmark = pytest.mark.xdist_group("lenspyx")
FOOTPRINT = disc(356, -62, 3.6, NSIDE) | disc(6, -61, 3.6, NSIDE)


def config_for(folder, sky, file, **settings):
    return write_config(
        folder,
        grid={"pixel_arcmin": 10, "shape": [60, 60]},
        theory={"r": sky.r},
        instrument=sky.instrument,
        data={"file": str(file), "patches": "auto"},
        **settings,
    )


@pytest.fixture(scope="module")
def finished(lenspyx_sky, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiles")
    write_mask(folder / "mask.fits", FOOTPRINT)
    parameters = {"fit": ["r"], "simulations": 8, "iterations": 1}
    config = config_for(
        folder, lenspyx_sky, lenspyx_sky.path, mask={"file": "mask.fits"}, parameters=parameters
    )
    assert work(config, folder / "run")[1] == 0
    return folder / "run"


def large_scale_b(stokes):
    """Of a map that is zero outside the footprint."""
    b = healpy.map2alm_spin(stokes * FOOTPRINT, 2, 500)[1]
    return healpy.alm2map(healpy.almxfl(b, np.arange(501) > 40), NSIDE)[FOOTPRINT]


def test_one_summary_for_the_footprint(finished, lenspyx_sky):
    found = summary(finished, "parameters")
    area = FOOTPRINT.sum() * healpy.nside2pixarea(NSIDE, True)
    assert found["tiles"] > 1 and found["area_deg2"] == pytest.approx(area, rel=0.15)
    assert abs(found["estimate"][0] - lenspyx_sky.r) < 3 * found["sigma"][0] < 0.15
    assert "tiles" in found["null_tests"] and found["not_converged"] == []
    page = report(finished)
    assert all(words in page for words in ("The footprint", "How the tiles agree", "tiles keep ℓ"))


def test_one_r_for_the_footprint(lenspyx_sky, tmp_path):
    """So strong a signal that neither zero nor the first guess could pass for it."""
    extra, ell_max = 1.0, healpy.Alm.getlmax(lenspyx_sky.teb.shape[1])
    rng, beam = np.random.default_rng(2), healpy.gauss_beam(np.radians(12 / 60), 600)
    tensors = np.zeros_like(lenspyx_sky.teb)
    for row in (1, 2):
        spectrum = np.zeros(ell_max + 1)
        spectrum[:601] = extra * Theory.planck2015().tensor[row, :601] * beam**2
        tensors[row] = full_sky.gaussian(spectrum, ell_max, rng)
    maps = healpy.read_map(lenspyx_sky.path, None) + full_sky.healpix_maps(tensors, NSIDE)
    full_sky.write_healpix(tmp_path / "sky.fits", np.where(FOOTPRINT, maps, healpy.UNSEEN))
    parameters = {"fit": ["r"], "simulations": 8}
    config = config_for(
        tmp_path, lenspyx_sky, "sky.fits", parameters=parameters, delensing={"simulations": 0}
    )
    guess = 0.2
    assert work(config, tmp_path / "run", f"theory.r={guess}")[1] == 0
    found, true = summary(tmp_path / "run", "parameters"), lenspyx_sky.r + extra
    assert found["tiles"] > 1
    assert abs(found["estimate"][0] - true) < 3 * found["sigma"][0] < true - guess


def test_the_stitched_maps_follow_the_truth(finished, lenspyx_sky, tmp_path, cli):
    cli("export", finished, "--out", tmp_path)
    kappa, header = healpy.read_map(tmp_path / "kappa.fits", h=True)
    seen = healpy.read_map(tmp_path / "mask.fits") > 0
    assert dict(header)["COORDSYS"] == "C" and not kappa[~seen].any()
    assert not seen[~FOOTPRINT].any() and seen[FOOTPRINT].mean() > 0.85
    assert_follows(kappa[seen], lenspyx_sky.kappa[seen])
    template, delensed = (
        healpy.read_map(tmp_path / f"{name}.fits", (0, 1)) for name in ("b_template", "delensed")
    )
    only_b = full_sky.healpix_maps(lenspyx_sky.teb * [[0], [0], [1]], NSIDE)[1:]
    assert_follows(large_scale_b(template), large_scale_b(only_b))
    removed, beam = healpy.read_map(lenspyx_sky.path, (1, 2)) - delensed, np.radians(12 / 60)
    smoothed = healpy.smoothing([0 * kappa, *template], beam, iter=0)[1:]
    assert relative(removed[:, seen], smoothed[:, seen]) < 0.15


def test_a_missing_tile_is_never_dropped_in_silence(finished, tmp_path, cli):
    run = shutil.copytree(finished, tmp_path / "run")
    (run / "patches/001/template.h5").unlink()
    assert "patches/001/template.h5" in cli("export", run, "--out", tmp_path / "maps", status=2)
    assert not list(tmp_path.glob("maps/*.fits"))


def test_car_maps_and_their_mocks_come_back_on_their_own_pixels(lenspyx_sky, tmp_path, cli):
    latitudes, columns = np.radians(np.arange(-500, -450) / 8), 2880
    maps = full_sky.car_maps(lenspyx_sky.teb, latitudes, columns)[..., 200:0:-1]
    wcs = enmap.wcsutils.explicit(
        ctype=["RA---CAR", "DEC--CAR"], crval=[0, 0], cdelt=[-0.125, 0.125], crpix=[201, 501]
    )
    areas, cards = np.radians(0.125) ** 2 * np.cos(latitudes)[:, None], {"BUNIT": "uK"}
    for seed, name in enumerate(("sky", "mock0")):
        noisy = maps + full_sky.white_noise(2, areas, maps.shape[1:], seed)
        enmap.write_map(str(tmp_path / f"{name}.fits"), enmap.enmap(noisy, wcs), extra=cards)
    mocks = {"simulations": {"files": "mock*.fits"}, "mock_maps": 1}
    config = config_for(tmp_path, lenspyx_sky, "sky.fits", **mocks)
    assert work(config, tmp_path / "run")[1] == 0
    cli("export", tmp_path / "run", "--out", tmp_path / "maps")
    kappa, template, of_the_mock = (
        enmap.read_map(str(tmp_path / f"maps/{name}.fits"))
        for name in ("kappa", "b_template", "mocks/00000/b_template")
    )
    assert template.shape == (2, 50, 200)
    assert np.allclose(template.posmap(), enmap.posmap((50, 200), wcs))
    latitude, longitude = np.degrees(kappa.posmap())
    true = healpy.get_interp_val(lenspyx_sky.kappa, longitude, latitude, lonlat=True)
    assert_follows(kappa, true)
    only_b = full_sky.car_maps(lenspyx_sky.teb * [[0], [0], [1]], latitudes, columns)
    # Above ℓ = 300 the template has fitted the data's own B, and so holds some of their noise.
    assert_follows(*(band(maps, 7.5, 0, 200) for maps in (template, only_b[1:, :, 200:0:-1])))
    assert 0.5 < correlation(template, of_the_mock) < 0.999  # the same sky, in other noise
