"""Forecasts, against closed forms and against the flat sky's own sums."""

import json

import healpy
import numpy as np
import pytest

import lensing_core as lc
from lensing_core.infer.forecast.lensing import FEW_NODES, NODES, LensingForecast
from lensing_core.infer.muse.limit import limit_on_r
from lensing_core.sky.grid import ARCMIN
from lensing_core.solve.information import fisher_information

THEORY, ELL = lc.Theory.planck2015(), np.arange(30, 300)
PLAIN = {"fields": "QU", "instrument": {"noise_uk_arcmin": 3, "beam_fwhm_arcmin": 10}}


def information(noise, left=1.0):
    """On r, of the whole sky."""
    power = 2 * (noise * ARCMIN) ** 2 * np.exp((ELL * 10 * ARCMIN) ** 2 / (8 * np.log(2)))
    share = THEORY.tensor[2, ELL] / (left * THEORY.after_lensing[2, ELL] + power)
    return np.sum((ELL + 0.5) * share**2)


def test_an_even_sky_has_its_closed_form(tmp_path, cli):
    settings = PLAIN | {"forecast": {"sky_fraction": 0.1}, "data": {"file": "not there.fits"}}
    (config := tmp_path / "plan.yaml").write_text(json.dumps(settings))
    assert "σ(r) without delensing" in cli("forecast", config, "--out", tmp_path / "new")
    found = json.loads((tmp_path / "new/forecast.json").read_text())
    assert found["sigma_r_no_delensing"] == pytest.approx((0.1 * information(3)) ** -0.5, 0.01)
    delensed = (0.1 * information(3, found["lensing_left"])) ** -0.5
    # The closed form has one share of lensing left for all ℓ.
    assert found["sigma_r"] == pytest.approx(delensed, 0.05) and 0.5 < found["lensing_left"] < 0.8
    assert (tmp_path / "new/forecast.png").stat().st_size > 10_000


def test_uneven_depth_and_a_mask_count(tmp_path):
    z = healpy.pix2vec(16, np.arange(3072))[2]
    healpy.write_map(tmp_path / "hits.fits", np.where(z > 0.5, 9.0, 1.0) * (z > 0), coord="C")
    healpy.write_map(tmp_path / "mask.fits", 1.0 * (z > 0.5), coord="C")
    instrument = PLAIN["instrument"] | {"hits_file": tmp_path / "hits.fits"}
    settings = PLAIN | {"instrument": instrument, "use": ["large_scales"]}
    deep, shallow = np.mean(z > 0.5), np.mean((z > 0) & (z <= 0.5))
    mean = (9 * deep + shallow) / (deep + shallow)
    parts = deep * information(3 * (mean / 9) ** 0.5), shallow * information(3 * mean**0.5)
    found = lc.forecast(settings)
    assert found.sigma_r == pytest.approx(sum(parts) ** -0.5, 0.04) and found.lensing_left == 1
    masked = lc.forecast(settings | {"mask": {"file": tmp_path / "mask.fits"}})
    assert masked.sigma_r == pytest.approx(parts[0] ** -0.5, 0.01)


def test_the_sums_over_triangles_give_lensings_bb_and_the_noise_of_phi():
    forecast, low = LensingForecast(THEORY), (FEW_NODES > 25) & (FEW_NODES < 800)
    expected = np.interp(FEW_NODES, np.arange(3000), THEORY.after_lensing[2, :3000])
    assert np.allclose(forecast.lensing_bb()[low], expected[low], rtol=0.06, atol=0)
    grid, noise = lc.Grid((256, 256), 3), 30.0  # at which iterating gains nothing
    setup = lc.Model(grid, "QU", lc.Instrument(noise_uk_arcmin=noise, ell_max=2500)).setup
    flat = fisher_information(setup, setup.covariances.lensed) / grid.pixel**2
    precision = (NODES < 2500) / (2 * (noise * ARCMIN) ** 2)
    ours = np.interp(
        grid.ell[0], NODES, forecast.iterated(precision, precision).precision / NODES**4
    )
    assert np.allclose((ours * grid.ell[0] ** 4)[4:20], flat[0, 4:20], rtol=0.1)


def test_channels_and_a_tracer_have_their_worth(tmp_path):
    ell = np.arange(2, 1500.0)
    kappa = ell**4 / 4 * THEORY.potential[2:1500]
    np.savetxt(tmp_path / "tracer.txt", np.transpose([ell, kappa / 0.7**2, kappa]))
    settings = PLAIN | {
        "instrument": {"noise_uk_arcmin": 10, "beam_fwhm_arcmin": 10},
        "forecast": {"sky_fraction": 0.1},
        "channels": {f"f{ghz}": {"frequency_ghz": ghz} for ghz in (95, 150, 280)},
        "foregrounds": {"dust": {}},
        "tracer": {"spectra_file": tmp_path / "tracer.txt"},
        "parameters": {"fit": ["A_dust", "beta_dust", "A_phi"]},
    }
    found = lc.forecast(settings)
    without = lc.forecast({key: value for key, value in settings.items() if key != "tracer"})
    assert list(found.sigma) == ["r", "A_dust", "beta_dust"]
    assert found.sigma_r_without["tracer"] == pytest.approx(without.sigma_r, 1e-3)
    assert min(found.sigma_r_without.values()) > found.sigma_r
    # The tracer knows 0.7² of φ's power, but the noise of E keeps some of that from the template.
    assert without.lensing_left > 0.8
    assert 1 - 0.7**2 < found.lensing_left / without.lensing_left < 0.65


def test_no_area_and_twin_parameters_are_refused():
    with pytest.raises(lc.InputError, match="needs an area"):
        lc.forecast(PLAIN)
    settings = PLAIN | {"forecast": {"sky_fraction": 0.1}, "foregrounds": {"dust": {}}}
    settings |= {"frequency_ghz": 150, "large_scales": {"fit": ["r", "A_dust", "beta_dust"]}}
    with pytest.raises(lc.InputError, match="cannot tell A_dust, beta_dust from"):
        lc.forecast(settings)


@pytest.mark.parametrize("sigmas", [0, 3])
def test_the_limit_of_a_patch_covers_the_truth_on_gaussian_modes(sigmas):
    ell, rng = np.arange(30, 400), np.random.default_rng(0)
    tensor, noise, modes = (
        THEORY.tensor[2, ell],
        THEORY.after_lensing[2, ell],
        0.004 * (2 * ell + 1),
    )

    def error(r):
        return np.sum(modes / 2 * (tensor / (noise + r * tensor)) ** 2) ** -0.5

    truth, covered = sigmas * error(0), []
    for power in (noise + truth * tensor) * rng.chisquare(modes, (200, len(ell))) / modes:
        r = 0.0
        for _ in range(8):
            at = max(r, 0)
            total = noise + at * tensor
            r = at + error(at) ** 2 * np.sum(modes / 2 * tensor * (power - total) / total**2)
        covered.append(limit_on_r(r, error(at), at, THEORY, 0.004, 30)["upper_limit"] > truth)
    assert np.mean(covered) > 0.92 and (not sigmas or np.mean(covered) <= 0.99)
