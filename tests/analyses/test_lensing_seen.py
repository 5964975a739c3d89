"""Whether lensing is seen, and what B is expected, on skies that we did not simulate."""

import numpy as np
import pytest

from lensing_core import Theory
from lensing_core.analyses import analyses_for
from lensing_core.analyses.comparisons.outcome import Detection, expected_b, kappa_bands_of
from lensing_core.analyses.delensing.outcome import Outcome
from lensing_core.campaign.run import Run
from lensing_core.config.loading import load_config
from lensing_core.infer import detection
from lensing_core.model.datasets import simulate
from lensing_core.solve.field.wiener import WienerFilter
from tests.campaign.runs import report, work
from tests.readers.skies import pixell_sky, write_fits
from tests.support import make_model, write_config

WHITE = {"noise_uk_arcmin": 1, "beam_fwhm_arcmin": 3, "ell_max": 3000}


def noise(side, seed):
    return np.random.default_rng([seed, 1]).normal(0, np.sqrt(2) / 3, (2, side, side))


def gaussian_sky(side, seed):
    """Periodic Q and U with the lensed spectra, but no lensing, as `WHITE` sees them."""
    rng, k = np.random.default_rng(seed), 7200 * np.fft.fftfreq(side)
    ell, angle = np.hypot(k[:, None], k), 2 * np.arctan2(k[:, None], k)
    beam = np.exp(-((ell * np.radians(3 / 60)) ** 2) / (16 * np.log(2)))
    e, b = (
        np.fft.fft2(rng.normal(size=ell.shape)) * np.sqrt(np.interp(ell, np.arange(len(c)), c))
        for c in Theory.planck2015().after_lensing[1:3]
    )
    both = np.fft.ifft2(-(e + 1j * b) * np.exp(1j * angle) * beam) / np.radians(3 / 60)
    return np.array([both.real, both.imag]) + noise(side, seed)


def finished(folder, **settings):
    config = write_config(folder, **{"instrument": WHITE, "theory": {"r": 0}} | settings)
    assert work(config, folder / "out")[1] == 0
    return Run(load_config(config), folder / "out", analyses_for)


def observed(folder, maps, periodic):
    write_fits(folder / "map.fits", maps, BUNIT="uK", POLCCONV="COSMO")
    return finished(folder, grid=None, data={"file": "map.fits", "periodic": periodic})


def test_without_lensing_the_significance_is_a_unit_normal():
    model = make_model((64, 64), r=0, **WHITE)
    wiener, rng = WienerFilter(model.setup, model.lensed_covariance), np.random.default_rng(0)

    def filtered(data):
        return detection.filtered_pair(
            wiener, model.setup.split(model.setup.channels[0].masked(data)), np.dtype("f4")
        )

    lensed = np.array([filtered(simulate(model, index=k).data) for k in range(30)])
    each = (
        detection.kappa_bands(
            model.setup, filtered(gaussian_sky(64, k)), rng.permutation(lensed)[:4]
        )
        for k in range(60)
    )
    found = [detection.significance(bands)[0] for bands in each]
    assert abs(np.mean(found)) < 0.5 and 0.7 < np.std(found) < 1.3


def test_a_sky_without_lensing_fails_the_verdict_and_claims_no_delensing(tmp_path):
    assert Detection.of(observed(tmp_path, gaussian_sky(64, 0)[..., ::-1], periodic=True)).is_absent
    page = report(tmp_path / "out")
    assert "These data cannot delens" in page and "B power is removed" not in page
    assert 'class="bad">Check</th><td><strong>Lensing' in page


def test_a_sky_that_pixell_has_lensed_shows_the_lensing_that_it_should(tmp_path):
    run = observed(
        tmp_path, np.array(pixell_sky(128, seed=0)[0])[1:] + noise(128, 0), periodic=False
    )
    found, bands = Detection.of(run), kappa_bands_of(run)
    assert found.expected > 10 and found.found / found.expected == pytest.approx(1, abs=0.3)
    assert (bands.noise < bands.theory)[(bands.ell > 100) & (bands.ell < 300)].all()


def test_noisy_data_are_said_to_be_unable_to_delens(tmp_path):
    finished(tmp_path, instrument=WHITE | {"noise_uk_arcmin": 200})
    page = report(tmp_path / "out").partition("<img")[0]
    assert "These data cannot delens" in page and "not seen" in page and "-0%" not in page


def test_the_expected_b_allows_for_what_the_foregrounds_take_with_them(tmp_path):
    channels = {name: {"frequency_ghz": ghz} for name, ghz in (("low", 150), ("high", 170))}
    channels["high"]["instrument"] = {"noise_uk_arcmin": 3}
    grid, dust = {"shape": [64, 64], "pixel_arcmin": 6}, {"dust": {"amplitude": 200}}
    run = finished(
        tmp_path,
        grid=grid,
        channels=channels,
        foregrounds=dust,
        instrument=WHITE | {"ell_max": 1500},
    )
    sums = Outcome(run).summed("spectra")
    used = sums["weight"] > 10
    for name in ("before", "after"):
        mean, scatter = (values[used] for values in expected_b(run, name))
        pulls = (sums[name][used] / sums["weight"][used] - mean) / scatter
        assert 0.3 < np.sqrt(np.mean(pulls**2)) < 2
    mean, scatter = (values[used] for values in expected_b(run, "before"))
    plain = (sums["noise"] + sums["lensing"])[used] / sums["weight"][used]
    assert ((plain - mean) / scatter).max() > 4  # so the sum of the two would not do


def test_a_patch_too_small_for_any_band_of_kappa_still_gets_its_report(tmp_path):
    config = write_config(tmp_path, size=16, mask={"border_deg": 0.1})
    assert work(config, tmp_path / "out")[1] == 0
    page = report(tmp_path / "out")
    assert "not seen in the CMB" in page and "Is there lensing?" not in page
