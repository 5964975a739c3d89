"""Maps and weights with fillers, blemishes, and the layouts of other libraries."""

import numpy as np
import pytest
from astropy.io import fits

from lensing_core import Grid, InputError, make_mask, simulate
from lensing_core.config.loading import load_config
from lensing_core.readers.problem import Problem
from tests.model.test_instrument import matrices
from tests.readers.skies import header, write_fits
from tests.support import make_model, write_config

SKY = simulate(make_model((32, 36), "TQU")).data
WEIGHTS = matrices((32, 36), np.random.default_rng(1))
STRIP = np.indices((32, 36))[1] > 29
EASTWARD = {"steps": (0.05, 0.05), "POLCCONV": "COSMO"}
PAIRS = {"TT": (0, 0), "TQ": (0, 1), "TU": (0, 2), "QQ": (1, 1), "QU": (1, 2), "UU": (2, 2)}


@pytest.fixture
def load(tmp_path):
    def load(maps=None, *changes, unit="uK", **settings):
        if maps is not None:
            write_fits(tmp_path / "m.fits", maps, BUNIT=unit, **EASTWARD)
        base = {"grid": None, "fields": "TQU", "data": {"file": "m.fits"}}
        return Problem(load_config(write_config(tmp_path, **base | settings), changes))

    return load


@pytest.mark.parametrize(
    ("filler", "unit"),
    [(0, "uK"), (-999, "uK"), (1e10, "uK"), (np.inf, "uK"), (-1.6375e24, "K"), (-9999, "K")],
)
def test_any_filler_is_blank(load, filler, unit):
    problem = load(np.where(STRIP, filler, SKY * (1e-6 if unit == "K" else 1)), unit=unit)
    assert np.array_equal(problem.footprint.observed, ~STRIP)
    assert np.allclose(problem.data.as_array(), load(np.where(STRIP, np.nan, SKY)).data.as_array())


def test_one_wild_pixel_is_masked_and_a_rounded_map_keeps_its_zeros(load):
    maps = SKY.copy()
    maps[1, 7, 9] = 3e7
    assert np.argwhere(~load(maps).footprint.observed).tolist() == [[7, 9]]
    assert load(np.rint(SKY[1:] / 3).astype("i2"), fields="QU").footprint.observed.all()
    with pytest.raises(InputError, match="no CMB map can hold"):
        load(SKY, unit="K")


def test_a_map_that_has_its_mask_already(tmp_path, load):
    mask = make_mask(Grid((32, 36), 3), border_deg=0.1, taper_arcmin=20)
    np.save(tmp_path / "mask.npy", mask)
    settings = {"mask": {"file": "mask.npy"}}
    right = load(SKY, "data.periodic=false", **settings).data[""]
    with pytest.raises(InputError, match="already"):
        load(SKY * mask, **settings).checked()
    assert np.allclose(load(SKY * mask, "data.already_masked=true", **settings).data[""], right)
    assert not np.allclose(
        load(SKY * mask, "data.already_masked=false", **settings).data[""], right
    )


@pytest.mark.parametrize("weighted", [False, True])
def test_the_layout_of_spt3g_software(tmp_path, load, weighted):
    """Millikelvins, IAU, an HDU for each component, and the weights after them."""
    sign = np.array([1, 1, -1])[:, None, None]
    maps, weights = 1e-3 * SKY * sign, 1e6 * WEIGHTS * sign * sign[:, None]
    maps = np.einsum("ijyx,jyx->iyx", weights, maps) if weighted else maps
    cards = {"steps": (0.05, 0.05), "UNITS": "Tcmb", "POLCCONV": "IAU", "WEIGHTED": weighted}
    hdus = [
        *(
            fits.ImageHDU(maps[i], header((32, 36), POLTYPE="TQU"[i], FLATPOL=True, **cards))
            for i in (2, 0, 1)
        ),
        *(
            fits.ImageHDU(weights[at], header((32, 36), WTYPE=name, ISWEIGHT=True, **cards))
            for name, at in PAIRS.items()
        ),
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "m.fits")
    footprint = load(instrument={"inverse_variance_file": "m.fits"}).footprint
    assert np.allclose(footprint.maps, SKY) and np.allclose(footprint.weights.on_patch, WEIGHTS)


def test_weight_matrices_as_pixell_and_sotodlib_save_them(tmp_path, load):
    covariance = np.linalg.inv(np.moveaxis(WEIGHTS, (0, 1), (2, 3)))
    of_polarization = np.moveaxis(np.linalg.inv(covariance[..., 1:, 1:]), (2, 3), (0, 1))
    for unit in ("K^-2", "K^2", "K", ""):
        write_fits(
            tmp_path / "w.fits",
            1e12 * WEIGHTS,
            BUNIT=unit,
            steps=(0.05, 0.05),
            CRPIX1=18.5,
            CRPIX2=16.5,
        )
        found = load(
            1e-6 * SKY, unit="K", fields="QU", instrument={"inverse_variance_file": "w.fits"}
        )
        assert np.allclose(found.footprint.weights.on_patch, of_polarization), unit
    with pytest.raises(InputError, match="weighted map"):
        load(SKY, unit="K^-1")


def test_weights_without_a_unit_and_variances_are_told_by_their_size(tmp_path, load):
    instrument = {"inverse_variance_file": "w.fits"}
    write_fits(tmp_path / "w.fits", np.full((32, 36), 2.0), **EASTWARD)
    assert np.allclose(
        load(1e-6 * SKY, unit="K", instrument=instrument).footprint.weights.on_patch[0], 2
    )
    write_fits(tmp_path / "w.fits", np.full((32, 36), 1e-12), BUNIT="K^2", **EASTWARD)
    assert np.allclose(load(SKY, instrument=instrument).footprint.weights.on_patch[0], 1)
    write_fits(tmp_path / "w.fits", np.full((32, 36), 1e-12), **EASTWARD)
    with pytest.raises(InputError, match="noise level of"):
        load(SKY, instrument=instrument)


def test_blemishes_of_the_depth_matter_only_where_there_are_data(tmp_path, load):
    write_fits(tmp_path / "h.fits", np.where(STRIP, -1.0, 4), **EASTWARD)
    instrument = {"noise_uk_arcmin": 3, "hits_file": "h.fits", "ell_knee": 100}
    weights = load(np.where(STRIP, np.nan, SKY), instrument=instrument).footprint.weights
    assert np.allclose(weights.on_patch[0], ~STRIP)
    with pytest.raises(InputError, match="never be negative"):
        load(SKY, instrument=instrument)


def test_stored_data_of_an_uneven_depth_are_not_weighted_twice(tmp_path, cli):
    np.save(tmp_path / "hits.npy", np.outer(np.ones(32), np.linspace(1, 5, 32)))
    instrument = {"noise_uk_arcmin": 3, "hits_file": "hits.npy", "ell_knee": 100}
    config = write_config(tmp_path, instrument=instrument)
    cli("simulate", config, "--out", tmp_path / "sim.h5")
    problem = Problem(load_config(config, [f"data.file={tmp_path / 'sim.h5'}"]))
    assert np.allclose(problem.data.as_array(), simulate(problem.model).data)
