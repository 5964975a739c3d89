"""End to end, on skies that an independent code has lensed."""

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from tests.readers.skies import pixell_sky
from tests.support import band, correlation, write_config

enmap = pytest.importorskip("pixell.enmap")
NOISE = 2 / 3 * np.sqrt([1, 2, 2])[:, None, None]  # per pixel, at 2 µK′


def fit(cli, config, path):
    printed = cli("maximize", config, path, "--out", path.with_suffix(".h5"))
    cli("export", path.with_suffix(".h5"), "--out", path.with_suffix(""))
    with h5py.File(path.with_suffix(".h5")) as file:
        return dict(file.attrs), fits.getdata(path.with_suffix("") / "kappa.fits"), printed


def test_a_sky_from_pixell_in_every_convention(cli, tmp_path):
    sky, kappa = pixell_sky(128)
    sky = sky + NOISE * np.random.default_rng(0).standard_normal(sky.shape)
    instrument = {"noise_uk_arcmin": 2, "beam_fwhm_arcmin": 3, "ell_max": 3000}
    config = write_config(tmp_path, grid=None, fields="TQU", theory={"r": 0}, instrument=instrument)

    def saved(name, maps, **cards):
        enmap.write_map(str(tmp_path / f"{name}.fits"), maps, extra=cards)
        return fit(cli, config, tmp_path / f"{name}.fits")

    plain, found, printed = saved("plain", sky)
    assert plain["converged"] and abs(plain["chi2"] - plain["dof"]) < 3.5 * np.sqrt(
        2 * plain["dof"]
    )
    assert correlation(band(found, 3, 100, 600), band(kappa, 3, 100, 600)) > 0.8
    assert "assuming µK" in printed and "assuming COSMO" in printed and "periodic" not in printed
    flipped = sky * np.array([1, 1, -1])[:, None, None]
    for attributes, other, _ in (
        saved("iau", flipped, POLCCONV="iau"),
        saved("kelvin", sky * 1e-6, BUNIT="K_CMB"),
        saved("mirrored", sky[..., ::-1]),
    ):
        assert attributes["chi2"] == pytest.approx(plain["chi2"], abs=1)
        assert max(correlation(other, found), correlation(other[:, ::-1], found)) > 0.999
    exported = WCS(fits.getheader(tmp_path / "mirrored/kappa.fits"))
    assert np.allclose(
        exported.wcs_pix2world([[3, 7]], 0), sky[..., ::-1].wcs.wcs_pix2world([[3, 7]], 0)
    )
    assert correlation(other[:, ::-1], found) > 0.999

    enmap.write_map(str(tmp_path / "wrong.fits"), flipped)
    printed = cli(
        "maximize",
        config,
        tmp_path / "wrong.fits",
        "--out",
        tmp_path / "wrong.h5",
        "--set",
        "maximizer.iterations=3",
    )
    assert "polarization convention" in printed


@pytest.mark.parametrize("fields", ["QU", "TQU"])
def test_a_cut_out_with_a_hits_map_and_holes(cli, tmp_path, fields):
    sky, kappa = (maps[..., 20:100, 30:102] for maps in pixell_sky(128))
    y, x = np.indices(kappa.shape)
    hits = 1 + 9 * x / x.max()
    sky = sky + NOISE * np.sqrt(hits.mean() / hits) * np.random.default_rng(1).standard_normal(
        sky.shape
    )
    holes = (np.hypot(y - 20, x - 30) < 3) | (np.hypot(y - 55, x - 50) < 2)
    sky[:, holes] = np.nan
    enmap.write_map(str(tmp_path / "patch.fits"), sky)
    enmap.write_map(str(tmp_path / "hits.fits"), enmap.enmap(hits, sky.wcs))
    instrument = {"noise_uk_arcmin": 2, "hits_file": "hits.fits", "beam_fwhm_arcmin": 3}
    config = write_config(
        tmp_path, grid=None, fields=fields, theory={"r": 0}, instrument=instrument
    )
    attributes, found, printed = fit(cli, config, tmp_path / "patch.fits")
    assert "not periodic" in printed and "NaN" in printed
    assert attributes["converged"] and attributes["dof"] == len(fields) * (np.sum(~holes) - 1)
    assert "Likely causes" not in printed
    inside = np.s_[6:-6, 6:-6]  # the rim of the mask has a mean field
    rho = correlation(*(band(np.array(k)[inside], 3, 100, 600) for k in (found, kappa)))
    assert rho > 0.8
    assert np.array_equal(fits.getdata(tmp_path / "patch/mask.fits") == 0, holes)
