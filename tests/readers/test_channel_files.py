"""Bandpasses, tracers, units and depths, as teams keep them."""

import healpy
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from lensing_core import Bandpass, Dust, InputError, Theory
from lensing_core.analyses import analyses_for
from lensing_core.campaign.run import Run
from lensing_core.config.loading import load_config
from lensing_core.model.channels.tracer import kappa_spectrum
from lensing_core.readers.conversions import conversions_of
from lensing_core.readers.maps.counts import tracer_blanks
from lensing_core.readers.problem import Problem
from lensing_core.readers.tables.bandpasses import read_bandpass
from lensing_core.readers.tables.beams import read_curve
from lensing_core.readers.tables.tracer_spectra import read_tracer_spectra
from lensing_core.readers.units import Conversions, temperature_power
from tests.readers.footprints import disc, tiled_config
from tests.readers.skies import write_fits
from tests.support import write_config

GHZ = np.linspace(300.0, 410.0, 45)
RESPONSE = np.exp(-(((GHZ - 355) / 40) ** 4))
OTHER, ROWS = np.exp(-(((GHZ - 320) / 10) ** 2)), np.arange(len(GHZ))
LIGHT = 29.9792458


def text(header, *columns, mark=" "):
    rows = (mark.join(f"{value:.10g}" for value in row) for row in zip(*columns, strict=True))
    return "\n".join(filter(None, [header, *rows]))


def band_in(folder, content, choice=""):
    if content:
        (folder / "band.dat").write_text(content)
    return read_bandpass(load_config(write_config(folder, bandpass_file=f"band.dat{choice}")))


def assert_is_the_band(found):
    assert Dust().factor(found) == pytest.approx(Dust().factor(Bandpass(GHZ, RESPONSE)), rel=1e-6)


@pytest.mark.parametrize(
    ("content", "choice"),
    [
        (text("# wavenumber transmission", GHZ / LIGHT, RESPONSE), ""),
        (text("# nu[cm^-1] T", GHZ / LIGHT, RESPONSE), ""),
        (text("# The 353 GHz band. Column 1 is in 1/cm.", GHZ / LIGHT, RESPONSE), ""),
        (text("frequency_Hz,weight", 1e9 * GHZ, RESPONSE, mark=","), ""),
        (text("freq;gain\nMHz;", 1e3 * GHZ, RESPONSE, mark=";"), ""),
        (text("# wavelength (um)  response", 1e4 * LIGHT / GHZ, RESPONSE), ""),
        (text("# GHz response[dB]", GHZ, 10 * np.log10(RESPONSE)), ""),
        (text("# error response nu", OTHER, RESPONSE, GHZ), ""),
        (text(",nu,response", ROWS, GHZ, RESPONSE, mark=","), ""),
        (text("# nu f320 f353", GHZ, OTHER, RESPONSE), "[f353]"),
        (text("# band f320 f353", GHZ, OTHER, RESPONSE), "[f353]"),
        (text("", GHZ, OTHER, RESPONSE), "[3]"),
        (text("", ROWS, GHZ, RESPONSE), "[2,3]"),
        (text("", *np.transpose([GHZ, RESPONSE])), ""),
    ],
    ids=range(14),
)
def test_a_bandpass_that_can_mean_one_thing_is_read(tmp_path, content, choice):
    assert_is_the_band(band_in(tmp_path, content, choice))


@pytest.mark.parametrize("form", ["fits", "ascii.ipac", "ascii.ecsv"])
def test_a_bandpass_in_a_table_of_astropy(tmp_path, form):
    table = Table([GHZ / LIGHT, RESPONSE, OTHER], names=["NU", "TRANSMISSION", "UNCERTAINTY"])
    table["NU"].unit = "1/cm"
    table.write(tmp_path / "band.dat", format=form)
    assert_is_the_band(band_in(tmp_path, None))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text("# nu f320 f353", GHZ, OTHER, RESPONSE), r"response.*band.dat\[f320\]"),
        (text("", ROWS, GHZ, RESPONSE), "number the rows"),
        (text("# wavelength response", 10 * LIGHT / GHZ, RESPONSE), "unit of 'wavelength'"),
        (text("", 1e3 * GHZ, RESPONSE), "State its unit"),
        (text("", GHZ, RESPONSE - 0.3), "negative"),
        (text("", np.tile(GHZ, 2), np.r_[OTHER, RESPONSE]), "several bands"),
        (text("297.5 0.0x", GHZ, RESPONSE), "line 1"),
        (text("# GHz response\n29?.5 0.01", GHZ, RESPONSE), "line 2"),
    ],
    ids=range(8),
)
def test_any_other_is_refused_with_its_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"band.dat.*{cause}"):
        band_in(tmp_path, content)


def test_a_band_with_upright_edges_and_one_that_may_be_in_wavenumbers(tmp_path, caplog):
    assert band_in(tmp_path, "100 0\n100 1\n140 1\n140 0").centre_ghz == pytest.approx(120)
    band_in(tmp_path, text("", GHZ / LIGHT, RESPONSE))
    assert "If it is in 1/cm" in caplog.text


def test_row_numbers_are_not_taken_for_the_multipoles_of_a_beam(tmp_path):
    ell = np.arange(0, 4000, 2)
    beam = np.exp(-((ell / 900) ** 2))
    (tmp_path / "beam.csv").write_text(text(",ell,B_ell", ell // 2, ell, beam, mark=","))
    assert read_curve(tmp_path / "beam.csv", 3000, True).values[900] == pytest.approx(np.exp(-1))


L = np.arange(2.0, 3001)
KAPPA = kappa_spectrum(Theory.planck2015(), 3001)[2:]
TOTAL, CROSS, D_ELL = 9 * KAPPA + 1e-7, 3 * KAPPA, L * (L + 1) / (2 * np.pi)


def traced_by(folder, content, choice="", **tracer):
    (folder / "spectra.txt").write_text(content)
    return load_config(
        write_config(folder, tracer={"spectra_file": f"spectra.txt{choice}"} | tracer)
    )


@pytest.mark.parametrize(
    ("content", "choice"),
    [
        (text("# L cross total", L, CROSS, TOTAL), ""),
        (text("# ell cl_II err_II cl_kI err_kI", L, TOTAL, 0 * L, CROSS, 0 * L), ""),
        (text("l,C_kg,C_gg,C_kk", L, CROSS, TOTAL, KAPPA, mark=","), ""),
        (text("# L Dl_II Dl_kI", L, D_ELL * TOTAL, D_ELL * CROSS), ""),
        (text("# L auto cl_phiI", L, TOTAL, CROSS / (np.pi * D_ELL)), ""),
        (text("# L a b c", L, KAPPA, CROSS, TOTAL), "[c,b]"),
        (text("", CROSS, L, TOTAL), "[2,3,1]"),
    ],
    ids=range(7),
)
def test_the_spectra_of_a_tracer_are_found_by_name(tmp_path, content, choice):
    found = read_tracer_spectra(traced_by(tmp_path, content, choice).tracer)
    assert np.allclose([found.total[2:], found.cross[2:]], [TOTAL, CROSS], rtol=1e-8, atol=0)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text("# L a b c", L, KAPPA, CROSS, TOTAL), "cannot tell which"),
        (text("# L nlkk nlkk+clkk", L, KAPPA, 2 * KAPPA), "cannot tell which"),
        (text("", L, KAPPA, 2 * KAPPA), "noise plus signal"),
    ],
    ids=range(3),
)
def test_other_tables_of_a_tracer_are_refused(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"spectra.txt.*{cause}"):
        Problem(traced_by(tmp_path, content)).checked()


@given(st.floats(0.2, 8), st.booleans(), st.integers(0, 99))
def test_an_empty_pixel_is_a_measurement_and_an_empty_region_is_not(mean, as_contrast, seed):
    counts, points = np.random.default_rng(seed).poisson(mean, (64, 64)), np.indices((64, 64))
    values = np.where(points[1] < 20, 0, counts / mean - 1 if as_contrast else counts).ravel()
    blank = tracer_blanks(values * 1.0, points.reshape(2, -1), values == 0).reshape(64, 64)
    assert blank[:, :20].mean() > 0.99 and not blank[:, 28:].any()


def test_a_tracer_that_was_masked_before(tmp_path):
    rng, edge = np.random.default_rng(0), np.minimum(np.arange(32), np.arange(32)[::-1])
    mask = np.outer(*2 * [np.sin(np.pi / 2 * np.clip(edge / 8, 0, 1)) ** 2])
    kappa = 5 + rng.normal(size=(32, 32))
    maps = {
        "map": rng.normal(size=(2, 32, 32)),
        "mask": mask,
        "plain": kappa,
        "masked": mask * kappa,
    }
    for name, values in maps.items():
        write_fits(tmp_path / f"{name}.fits", values)
    np.savetxt(tmp_path / "spectra.txt", [[ell, 7.6e-7, 1e-9] for ell in (2, 1000, 4000)])

    def data(**tracer):
        tracer |= {"mask_file": "mask.fits", "spectra_file": "spectra.txt"}
        config = write_config(tmp_path, data={"file": "map.fits", "periodic": True}, tracer=tracer)
        return Problem(load_config(config)).data.as_array()

    with pytest.raises(InputError, match=r"masked.fits.*tracer.already_masked"):
        data(file="masked.fits")
    assert data(file="masked.fits", already_masked=True) == pytest.approx(
        data(file="plain.fits"), abs=0.03
    )


@pytest.mark.parametrize(
    ("unit", "size", "power"),
    [
        ("1.0 1 / K2", 1e6, -2),
        ("1 / K2", 1e6, -2),
        ("1e-06 K", 1, 1),
        ("10^12 K^-2", 1, -2),
        ("uK_RJ^-2", 3, -2),
        ("mK^2_RJ", 3e3, 2),
        ("(MJy/sr)^-2", 5e6, -2),
        ("Jy^2/sr", 5, 2),
    ],
)
def test_powers_of_units(unit, size, power):
    assert temperature_power(unit, "", Conversions(3, 5)) == (pytest.approx(size), power, "")


def noise_of(folder, unit, value, **settings):
    """The variance of Q in a pixel, as read from a map of the depth that holds this `value`."""
    write_fits(folder / "depth.fits", np.full((2, 32, 32), value), BUNIT=unit)
    instrument = {"inverse_variance_file": "depth.fits"} | settings.pop("instrument", {})
    config = load_config(write_config(folder, instrument=instrument, **settings))
    return 1 / Problem(config).footprint.weights.on_patch[0].mean()


@pytest.mark.parametrize(("unit", "value"), [("K^2", 4e-12), ("uK^2", 4), ("K^2", 0.25e12)])
def test_a_squared_unit_is_of_covariances_or_of_weights_as_the_level_allows(tmp_path, unit, value):
    assert noise_of(tmp_path, unit, value) == pytest.approx(4)


def test_a_depth_that_could_be_either_needs_its_key(tmp_path):
    with pytest.raises(InputError, match=r"depth.fits.*instrument.depth_kind"):
        noise_of(tmp_path, "mK^2", 2.0)
    for kind, variance in (("covariance", 2e6), ("weights", 0.5e6)):
        found = noise_of(tmp_path, "mK^2", 2.0, instrument={"depth_kind": kind})
        assert found == pytest.approx(variance)


def test_a_depth_and_a_noise_curve_in_rayleigh_jeans_units(tmp_path):
    size = Bandpass(280).kelvins_per_rj_kelvin
    assert noise_of(tmp_path, "uK_RJ^-2", 1.0, frequency_ghz=280) == pytest.approx(size**2)
    (tmp_path / "noise.txt").write_text(text("# ell N_ell[uK_RJ^2]", L, 1e-7 + 0 * L))
    table = {"noise_table": {"polarization": "noise.txt", "deconvolved": False}, "ell_max": 3000}
    problem = Problem(load_config(write_config(tmp_path, instrument=table, frequency_ghz=280)))
    assert problem.model.instrument.noise_spectra[1, 500] == pytest.approx(1e-7 * size**2)


def test_plancks_convention_and_which_one_was_used(tmp_path, shared, cli):
    write_fits(
        tmp_path / "map.fits", np.random.default_rng(0).normal(0, 3e-4, (2, 32, 32)), BUNIT="MJy/sr"
    )
    band = str(shared / "samples/bandpasses/bandpass_P353.txt")
    path = write_config(tmp_path, bandpass_file=band, data={"file": "map.fits"})
    # Planck publishes its factors for all detectors of the band, which differ a little from these.
    for convention, mjy, rj, within in (
        ("planck", 287.45, 13.32, 6e-3),
        ("flat", 285.3, 14.07, 5e-4),
    ):
        change = f"data.unit_convention={convention}"
        found = conversions_of(load_config(path, [change]))
        assert 1 / found.kelvins_per_mjy == pytest.approx(mjy, rel=within)
        assert found.kelvins_per_rj_kelvin == pytest.approx(rj, rel=within)
        said = cli("check", path, "--set", change, "--out", tmp_path)
        assert ("by Planck's convention" in said) == (convention == "planck")


def test_plancks_convention_is_that_of_a_source_with_a_constant_power_per_octave(tmp_path):
    from astropy import constants, units

    (tmp_path / "band.txt").write_text(text("", GHZ, RESPONSE))
    path = write_config(tmp_path, bandpass_file="band.txt", data={"unit_convention": "planck"})
    equivalence = units.thermodynamic_temperature(GHZ * units.GHz, 2.7255 * units.K)
    of_the_cmb = (1 * units.K).to_value(units.MJy / units.sr, equivalence)
    kelvins = np.trapezoid(RESPONSE * 353 / GHZ, GHZ) / np.trapezoid(RESPONSE * of_the_cmb, GHZ)
    rayleigh_jeans = 2 * constants.k_B * units.K * (353 * units.GHz / constants.c) ** 2
    found = conversions_of(load_config(path))
    assert found.kelvins_per_mjy == pytest.approx(kelvins)
    assert found.kelvins_per_rj_kelvin == pytest.approx(kelvins * rayleigh_jeans.to_value("MJy"))


def test_plancks_convention_for_another_band_needs_its_frequency(tmp_path):
    (tmp_path / "band.txt").write_text("279.9 1\n280.1 1\n")
    path = write_config(tmp_path, bandpass_file="band.txt", data={"unit_convention": "planck"})
    with pytest.raises(InputError, match=r"band.txt.*data.nominal_ghz"):
        conversions_of(load_config(path))
    found = conversions_of(load_config(path, ["data.nominal_ghz=280"]))
    assert found.kelvins_per_mjy == pytest.approx(Bandpass(280).kelvins_per_mjy, rel=1e-5)


def patch_of(folder, file, **instrument):
    instrument = {"ell_max": 70} | (instrument or {"noise_uk_arcmin": 100})
    data = {"file": file, "patches": [{"ra_deg": 30, "dec_deg": -40}]}
    grid = {"shape": [12, 12], "pixel_arcmin": 120}
    return Problem(load_config(write_config(folder, grid=grid, data=data, instrument=instrument)))


def test_units_that_are_numbered_from_0_as_toast_does(tmp_path):
    maps = np.random.default_rng(0).normal(size=(3, 12 * 32**2))
    weights = np.array([2, 0, 0, 1, 0, 1.0])[:, None] * np.ones(maps.shape[1])
    for name, values, unit, size in (
        ("map", maps, "K", 1e-6),
        ("ivar", weights, "1.0 1 / K2", 1e12),
    ):
        healpy.write_map(tmp_path / f"{name}.fits", values, dtype=float)
        healpy.write_map(path := tmp_path / f"toast_{name}.fits", size * values, dtype=float)
        with fits.open(path, "update") as hdus:
            hdus[1].header.update({f"TUNIT{number}": unit for number in range(len(values))})
    plain, toast = (
        patch_of(tmp_path, f"{prefix}map.fits", inverse_variance_file=f"{prefix}ivar.fits")
        for prefix in ("", "toast_")
    )
    assert toast.footprint.maps == pytest.approx(plain.footprint.maps)
    assert toast.footprint.weights.on_patch == pytest.approx(plain.footprint.weights.on_patch)


def test_two_of_six_columns_that_healpy_has_named_as_weights(tmp_path):
    maps = np.random.default_rng(0).normal(size=(6, 12 * 32**2))
    healpy.write_map(tmp_path / "six.fits", maps, dtype=float)
    healpy.write_map(tmp_path / "three.fits", maps[1:4], dtype=float)
    chosen, plain = (patch_of(tmp_path, name) for name in ("six.fits[1][3,4]", "three.fits"))
    assert np.array_equal(chosen.footprint.maps, plain.footprint.maps)


def test_the_level_of_a_map_is_judged_over_its_whole_footprint(tmp_path):
    """The tile of a distant island has next to no power, as a nearly empty one has."""
    island = disc(120, -10, 2.5)
    path = tiled_config(tmp_path, disc(30, -40, 5) | island)
    maps = healpy.read_map(tmp_path / "sky.fits", None)
    maps[:, island] = 1e-4 * np.random.default_rng(0).normal(size=(3, island.sum()))
    healpy.write_map(tmp_path / "sky.fits", maps, overwrite=True, dtype=float)
    assert len(Run(load_config(path), tmp_path, analyses_for).patches) == 2
    with pytest.raises(InputError, match="times the power of the model"):
        Run(load_config(path, ["data.units=nK"]), tmp_path, analyses_for)
