"""Beams, noise curves and images of the ℓ plane, as teams keep them."""

import numpy as np
import pytest
from astropy.io import fits

from lensing_core import InputError, simulate
from lensing_core.config.loading import load_config
from lensing_core.readers.problem import Problem
from tests.readers.skies import write_fits
from tests.support import make_model, relative, write_config

ELL, ARCMIN = np.arange(2.0, 3200), np.pi / 10800
BEAM = np.exp(-((ELL * 3 * ARCMIN) ** 2) / (16 * np.log(2)))
NOISE, BAND = (2 * ARCMIN) ** 2 * (1 + 50 / ELL), ELL * (ELL + 1) / (2 * np.pi)
THETA = np.linspace(0, 12, 200)
PROFILE = np.exp(-4 * np.log(2) * (THETA / 3) ** 2)


@pytest.fixture
def load(tmp_path):
    def load(header, columns, **instrument):
        np.savetxt(tmp_path / "t.txt", np.transpose(columns), header=header)
        config = write_config(tmp_path, fields="TQU", instrument={"ell_max": 3000} | instrument)
        return Problem(load_config(config))

    return load


@pytest.fixture
def beam(load):
    return lambda *table: load(*table, noise_uk_arcmin=1, beam_file="t.txt")


@pytest.fixture
def noise(load):
    files = {"temperature": "t.txt", "polarization": "t.txt", "deconvolved": False}
    return lambda *table: load(*table, noise_table=files)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        *(
            (f"ell {name}", [ELL, BEAM**2])
            for name in (
                "B_ell^2",
                "Bl**2",
                "b_l²",
                "B2",
                "W_l",
                r"$B_\ell^{2}$",
                "beam_squared",
                "B(l)^2",
            )
        ),
        ("B_ell ell", [BEAM, ELL]),
        ("ell B^2", [ELL, BEAM**2, 0 * ELL]),
        ("l runs from 2 up", [ELL, BEAM]),
        ("l error B(l)", [ELL, 0 * ELL, BEAM]),
        ("multipole, beam [dB]", [ELL, 10 * np.log10(BEAM)]),
        ("theta_arcsec response", [60 * THETA, 7 * PROFILE]),
        ("r [deg]  b(r)", [THETA / 60, PROFILE]),
        ("theta(rad) beam[dB]", [THETA * ARCMIN, 10 * np.log10(PROFILE)]),
        ("", [ELL, np.where(ELL < 3100, BEAM, np.nan), np.nan * ELL]),
    ],
)
def test_a_beam_in_any_form(beam, header, columns):
    assert beam(header, columns).model.instrument.beam[2:3000] == pytest.approx(
        BEAM[:2998], rel=1e-3
    )


def test_a_header_gives_t_and_polarization_their_own_columns(beam, noise):
    instrument = beam("ell B_E B_T", [ELL, BEAM**2, BEAM]).model.instrument
    assert [instrument.of(name).beam[1002] for name in "TQ"] == pytest.approx(
        [BEAM[1000], BEAM[1000] ** 2]
    )
    for header in ("ell NlTT NlPP", "L N_T N_pol", "l TT EE"):
        spectra = noise(header, [ELL, NOISE, 3 * NOISE]).model.instrument.noise_spectra
        assert spectra[:, 1002] == pytest.approx([NOISE[1000], 3 * NOISE[1000]], rel=1e-9)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        *((f"ell {name}", [ELL, NOISE * BAND]) for name in ("D_ell", "Dl", "l(l+1)N_l/2pi")),
        ("ell N_ell[K^2]", [ELL, NOISE * 1e-12]),
        ("ell N_l (mK²)", [ELL, NOISE * 1e-6]),
        ("units = K^2", [ELL, NOISE * 1e-12]),
        ("ell depth [uK-arcmin]", [ELL, np.sqrt(NOISE) / ARCMIN]),
        ("ell Nl_uK2_arcmin2", [ELL, NOISE / ARCMIN**2]),
        ("ell sqrt(N_l)", [ELL, np.sqrt(NOISE)]),
        ("N_ell ell", [NOISE, ELL]),
        ("", [ELL, np.where((ELL > 20) & (ELL < 3100), NOISE, 0)]),
    ],
)
def test_a_noise_curve_in_any_form(noise, header, columns):
    found = noise(header, columns).model.instrument.noise_spectra
    assert found[1, 30:3000] == pytest.approx(NOISE[28:2998], rel=1e-6, abs=0)


def test_what_cannot_be_understood_is_refused_or_warned_of(beam, noise, caplog):
    for read, table, cause in [
        (beam, ("ell log(B)", [ELL, np.log(BEAM)]), "cannot understand"),
        (beam, ("theta beam", [THETA, PROFILE]), "unit of its angle"),
        (beam, ("", [ELL[100:], 100 * BEAM[100:]]), "peak at"),
        (noise, ("ell N[Jy^2]", [ELL, NOISE]), "not understood"),
        (noise, ("", [ELL, NOISE * BAND / 10]), "D_ell"),
        (noise, ("", [ELL, NOISE * 1e-12]), "State its unit"),
        (noise, ("ell NlTT", [ELL, NOISE]), "no column for polarization"),
        (noise, ("", [ELL, np.where(ELL == 700, -1, NOISE)]), "ℓ = 700"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(*table).checked()
    beam("ell kernel", [ELL, BEAM]).checked()
    beam("", [np.arange(4000), np.exp(-((np.arange(4000) / 100) ** 2))]).checked()
    noise("ell N[K^2]", [ELL, NOISE]).checked()
    assert all(words in caplog.text for words in ("'kernel' is unknown", "radial", "unusual"))


def test_results_that_ignored_a_header_are_redone_and_others_kept(beam):
    assert beam("ell B_ell", [ELL, BEAM]).channels[""]._instrument.readings == []
    assert beam("ell B_ell^2", [ELL, BEAM]).channels[""]._instrument.readings != []


LY, LX = np.meshgrid(*(7200 * np.fft.fftfreq(n) for n in (24, 30)), indexing="ij")


def skewed(ly, lx):
    return 1 - 0.9 * np.exp(-((lx + 0.4 * ly) ** 2 + (ly / 2) ** 2) / 700**2)


@pytest.fixture
def with_map(tmp_path):
    write_fits(tmp_path / "m.fits", simulate(make_model((24, 30), "TQU")).data[..., ::-1])

    def load(**instrument):
        settings = {"grid": None, "fields": "TQU", "data": {"file": "m.fits"}}
        return Problem(load_config(write_config(tmp_path, instrument=instrument, **settings))).model

    return load


def test_a_transfer_image_in_any_layout(tmp_path, with_map):
    np.save(tmp_path / "fft.npy", skewed(LY, LX))
    np.save(tmp_path / "half.npy", skewed(LY, LX)[:, :16])
    np.save(tmp_path / "centred.npy", np.fft.fftshift(skewed(LY, LX)))
    write_fits(tmp_path / "as_the_map.fits", skewed(LY, -LX))  # its x runs the other way
    ly, lx = np.meshgrid(np.arange(-4000, 4001, 20), np.arange(0, 4001, 40), indexing="ij")
    axes = {"CDELT1": 40, "CDELT2": 20, "CRPIX1": 1, "CRPIX2": 201, "CTYPE1": "LX", "CTYPE2": "LY"}
    fits.writeto(tmp_path / "axes.fits", skewed(ly, lx), fits.Header(axes))
    for name in ("fft.npy", "half.npy", "centred.npy", "as_the_map.fits", "axes.fits"):
        layout = "centred" if "centred" in name else None
        model = with_map(noise_uk_arcmin=1, transfer_file=name, fourier_layout=layout)
        assert relative(model.beam[:, :15], skewed(LY, LX)[:, :15]) < 1e-3, name
    with pytest.raises(InputError, match="fourier_layout"):
        with_map(noise_uk_arcmin=1, transfer_file="centred.npy")


def test_a_noise_image_with_a_plane_for_each_and_modes_that_are_not_used(tmp_path, with_map):
    image = np.where(np.abs(LX) < 100, np.inf, 1e-7 / skewed(LY, LX))
    fits.writeto(
        tmp_path / "n.fits", 1e-12 * np.array([image, 3 * image]), fits.Header({"BUNIT": "K^2"})
    )
    weight = with_map(noise_spectrum_file="n.fits").noise.mode_weight[..., :15] / (3 * ARCMIN) ** 2
    assert relative(weight[2], skewed(LY, -LX)[:, :15] * (LX[:, :15] > 0) / 3e-7) < 1e-3
    assert relative(weight[0], 3 * weight[1]) < 1e-9
    np.save(tmp_path / "loud.npy", np.ones((24, 30)))
    with pytest.raises(InputError, match="unlike a plain"):
        with_map(noise_spectrum_file="loud.npy")


def test_the_config_gives_polarization_its_own_settings(tmp_path, with_map):
    np.savetxt(tmp_path / "tf.txt", np.transpose([ELL, 0.8 + 0 * ELL]), header="ell T_ell^2")
    own = {
        "beam_fwhm_arcmin": 5,
        "ell_knee": 0,
        "ell_max": 2000,
        "ell_x_min": 300,
        "transfer_file": "tf.txt",
    }
    model = with_map(
        noise_uk_arcmin=1, beam_fwhm_arcmin=3, ell_knee=900, ell_max=3000, polarization=own
    )
    ell, (t, q, _) = model.grid.ell, model.noise.mode_weight
    assert (
        np.array_equal(q > 0, (ell < 2000) & (model.grid.ell_x >= 300)) and ell[t > 0].max() > 2900
    )
    assert q.max() == pytest.approx(4.5) and t[0, 2] == pytest.approx(9 / (1 + (900 / 480) ** 3))
    beams = np.exp(-((480 * np.array([3, 5]) * ARCMIN) ** 2) / (16 * np.log(2)))
    assert model.setup.channels[0].beam.transfer[:2, 0, 2] == pytest.approx(beams * [1, 0.8**0.5])
