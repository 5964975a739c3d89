"""`delens check`, on skies that pixell has lensed."""

import healpy
import numpy as np
import pytest

from benchmarks.common.footprints import write_mask
from benchmarks.common.full_sky import write_healpix
from lensing_core import Theory
from tests.readers.footprints import disc, tiled_config
from tests.readers.skies import pixell_sky, write_fits
from tests.support import write_config

CAUSES = {
    "unit": "unit is likely",
    "sign": "sign is likely",
    "beam": "beam is likely",
    "noise": "level is likely",
}


def survey(folder, k=0):
    """Twenty correct inputs, which differ in sky, size, fields, depth, knee, mask and cuts."""
    rng, side = np.random.default_rng(k), (96, 64, 80)[k % 3]
    y, x = rng.integers(0, 128 - side, 2)
    sky = np.array(pixell_sky(128, seed=2 * (k % 2))[0])[:, y : y + side, x : x + side]
    level, knee = (2, 1, 5, 10)[k % 4], 300 * (k % 5 == 3)
    ell = np.maximum(7200 * np.hypot(*np.meshgrid(*2 * [np.fft.fftfreq(128)])), 1)
    noise = np.fft.ifft2(
        np.fft.fft2(rng.standard_normal((3, 128, 128))) * np.sqrt(1 + (knee / ell) ** 3) * (ell > 1)
    )
    hits = np.outer(np.ones(side), np.linspace(0.4, 1.6, side)) if k % 4 == 1 else 1
    maps = sky + noise.real[:, :side, :side] * level / 3 * np.sqrt([[[1]], [[2]], [[2]]]) / np.sqrt(
        hits
    )
    write_fits(folder / "m.fits", maps, BUNIT="uK", POLCCONV="COSMO")
    instrument = {
        "noise_uk_arcmin": level,
        "ell_knee": knee,
        "beam_fwhm_arcmin": 3,
        "ell_max": 3000,
    }
    if k % 4 == 1:
        instrument["hits_file"] = str(write_fits(folder / "h.fits", hits))
    return write_config(
        folder,
        grid=None,
        fields=("TQU", "QU", "QU", "T", "TQU", "QU", "QU")[k % 7],
        theory={"r": 0},
        instrument=instrument | {"ell_x_min": 200 * (k % 6 == 5)},
        mask={"border_deg": 0.3 * (k % 2), "holes": k % 4},
        data={"file": "m.fits"},
    )


@pytest.mark.parametrize("k", range(20))
def test_no_alarm_on_correct_input(tmp_path, cli, monkeypatch, k):
    if k:
        monkeypatch.setattr("lensing_core.cli.check.draw_channel", lambda *arguments: None)
    printed = cli("check", survey(tmp_path, k), "--out", tmp_path / "look.png")
    assert "warning" not in printed and "spectra agree" in printed
    assert k or ((tmp_path / "look.png").exists() and "2 µK′" in printed and "a cut-out" in printed)


@pytest.mark.parametrize(
    ("change", "cause", "detail"),
    [
        ("data.units=nK", "unit", "probably in mK"),
        ("data.polarization=IAU", "sign", "U reversed"),
        ("instrument.beam_fwhm_arcmin=5", "beam", "not 5′"),
        ("instrument.beam_fwhm_arcmin=1.4", "beam", "not 1.4′"),
        ("instrument.noise_uk_arcmin=1.4", "noise", "it is 1."),
        ("instrument.noise_uk_arcmin=4", "noise", "0.5"),
    ],
)
def test_a_planted_mistake_is_named_and_no_other(tmp_path, cli, monkeypatch, change, cause, detail):
    monkeypatch.setattr("lensing_core.cli.check.draw_channel", lambda *arguments: None)
    printed = cli("check", survey(tmp_path), "--set", change, "--out", tmp_path)
    assert [name for name, words in CAUSES.items() if words in printed] == [cause], printed
    assert detail in printed


def apodized_survey(folder, level):
    """A sky from healpy on three tiles, under a mask that is nearly all taper."""
    rng, nside = np.random.default_rng(0), 128
    centre = healpy.ang2vec(30, -40, lonlat=True)
    distance = np.degrees(np.arccos(centre @ healpy.pix2vec(nside, np.arange(12 * nside**2))))
    np.random.seed(0)  # noqa: NPY002  (healpy draws from it)
    spectra = list(Theory.planck2015().after_lensing[:, :301])
    sky = np.array(healpy.synfast(spectra, nside, new=True, fwhm=np.radians(0.5)))
    sky += rng.normal(0, level * np.sqrt(2) / healpy.nside2resol(nside, True), sky.shape)
    write_healpix(folder / "sky.fits", sky)
    write_mask(folder / "mask.fits", np.clip(1 - distance / 17, 0, 1) ** 0.5)
    write_mask(folder / "hits.fits", np.ones(len(distance)))
    instrument = {"noise_uk_arcmin": 30, "beam_fwhm_arcmin": 30, "ell_max": 290}
    return write_config(
        folder,
        grid={"pixel_arcmin": 30},
        theory={"r": 0},
        instrument=instrument | {"pixel_window": False, "hits_file": "hits.fits"},
        mask={"file": "mask.fits"},
        data={"file": "sky.fits", "patches": "auto"},
    )


def test_an_apodized_footprint_gets_one_summary_and_no_false_alarm(tmp_path, cli):
    config = apodized_survey(tmp_path, level=30)
    brief, verbose = (
        cli("check", config, "--out", tmp_path, *more) for more in ([], ["--verbose"])
    )
    assert "warning" not in brief and "spectra agree" in brief and "has a taper" in brief
    assert brief.count("Q and U: 42.4 µK′") == 1 and len(brief.splitlines()) < 20
    assert "Tile 1" in verbose and verbose.count("Q and U: 42.4 µK′") > 2


def test_the_same_alarm_in_many_tiles_is_one_line(tmp_path, cli):
    printed = cli("check", apodized_survey(tmp_path, level=60), "--out", tmp_path)
    (line,) = (line for line in printed.splitlines() if "level is likely wrong" in line)
    assert line.startswith("warning: tile 0, 1")


def test_a_footprint_far_below_its_stated_noise_does_not_agree(tmp_path, cli):
    config = tiled_config(tmp_path, disc(30, -40, 4))
    for level in (100, 1e5):
        printed = cli(
            "check", config, "--out", tmp_path, f"--set=instrument.noise_uk_arcmin={level}"
        )
        assert "times the power of the model" in printed and "spectra agree" not in printed


def test_tiles_of_a_coarse_map_can_be_simulated(tmp_path, cli):
    """They are projected from half a hemisphere, and nothing is left of a small island."""
    seen = disc(30, -40, 11.4, nside=32)
    seen[healpy.ang2pix(32, 200, 10, lonlat=True)] = True
    noise = np.random.default_rng(0).normal(size=(3, len(seen))) * 500 / 110
    healpy.write_map(tmp_path / "sky.fits", np.where(seen, noise, healpy.UNSEEN), dtype=float)
    config = write_config(
        tmp_path,
        grid={"pixel_arcmin": 110},
        instrument={"noise_uk_arcmin": 500, "ell_max": 64},
        data={"file": "sky.fits", "patches": "auto", "units": "uK"},
    )
    printed = cli("check", config, "--out", tmp_path)
    assert "spectra agree" in printed and "Left out" in printed and "Tiling: 1 tile " in printed
