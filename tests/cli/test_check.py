"""`delens check`, on skies that pixell has lensed."""

import numpy as np
import pytest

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
        monkeypatch.setattr("lensing_core.cli.check._draw", lambda *arguments: None)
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
    monkeypatch.setattr("lensing_core.cli.check._draw", lambda *arguments: None)
    printed = cli("check", survey(tmp_path), "--set", change, "--out", tmp_path)
    assert [name for name, words in CAUSES.items() if words in printed] == [cause], printed
    assert detail in printed
