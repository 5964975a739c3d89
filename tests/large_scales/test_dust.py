"""Dust of many colours: moments, the faintest part of the sky, and the variants of r."""

from pathlib import Path

import healpy
import numpy as np
import pytest

import lensing_core as lc
from benchmarks.large_scales.runs import mocks_of, second_stage
from lensing_core import store
from lensing_core.analyses import analyses_for
from lensing_core.campaign.run import Run
from lensing_core.config.loading import load_config
from lensing_core.extend import Component
from lensing_core.infer.large_scales.brightness import Brightness
from lensing_core.model.parameters.foregrounds import MOMENTS
from lensing_core.model.sphere.channel import Depth
from lensing_core.readers.foregrounds import foregrounds_of
from lensing_core.sky.pixels import Rings
from tests.campaign.runs import work
from tests.large_scales import skies
from tests.large_scales.skies import TRUE_R, config_in

GHZ = {95: 4.0, 150: 4.0, 220: 12.0, 353: 120.0}  # with the noise of each
DUST = lc.Dust(amplitude=30, alpha=0)
FIT = ["r", "A_dust", "beta_dust"]
LONGITUDE = (healpy.pix2ang(skies.NSIDE, skies.PIXELS)[1] + np.pi) % (2 * np.pi) - np.pi


def save_sky(stem, seed, rms=0.0, where=1.0):
    """To first order, a β that varies adds an independent field like the dust."""
    cmb = healpy.alm2map(skies.modes(seed), skies.NSIDE)[1:, skies.PIXELS]
    dust, moment = (where * skies.of_dust(2 * seed + k, DUST) for k in range(2))
    for ghz in GHZ:
        seen = DUST.factor(lc.Bandpass(ghz)) * (dust + rms * np.log(ghz / 353) * moment)
        noise = skies.noise(1000 * seed + ghz, GHZ[ghz])
        skies.save(stem.with_name(f"{stem.name}_{ghz}.fits"), cmb + seen + noise)


def dusty_config(folder, dust=None, **stage):
    channels = {
        f"f{g}": {
            "frequency_ghz": g,
            "data": {"file": f"data_{g}.fits"},
            "instrument": {"noise_uk_arcmin": noise},
        }
        for g, noise in GHZ.items()
    }
    return config_in(
        folder,
        use=["large_scales"],
        channels=channels,
        foregrounds={"dust": {"amplitude": DUST.amplitude, "alpha": DUST.alpha} | (dust or {})},
        large_scales={"fit": FIT, "ell_min": 6, "simulations": 32, "iterations": 4} | stage,
    )


def patterns_in(folder):
    return {f"f{ghz}": f"{folder}/mocks/*_{ghz}.fits" for ghz in GHZ}


def test_a_moment_takes_up_a_varying_index_and_the_variants_notice_its_lack(tmp_path):
    save_sky(tmp_path / "data", 0, rms=0.12)
    for k in range(1, 9):
        save_sky(tmp_path / f"mocks/a{k}", k)
        save_sky(tmp_path / f"mocks/b{k}", k, rms=0.12)
    config, out, patterns = dusty_config(tmp_path), tmp_path / "out", patterns_in(tmp_path)
    plain = mocks_of(config, out, patterns)
    solves = {path: path.stat().st_mtime_ns for path in out.glob("large_scales/solves/*")}
    changes = ["large_scales.fit=[r, A_dust, beta_dust, beta_variance_dust]"]
    changes += ["large_scales.ell_max=30", "large_scales.priors={beta_dust: [1.59, 0.11]}"]
    fitted = mocks_of(config, out, patterns, *changes)
    assert solves and solves == {path: path.stat().st_mtime_ns for path in solves}

    def shift(found):
        even, varying = np.reshape(found["mock_estimates"], (2, 8, -1))[..., 0]
        return np.mean(varying - even) / np.median(np.array(found["mock_sigmas"])[:8, 0])

    assert abs(shift(fitted)) < 0.3 and abs(shift(plain)) > 1
    variances = np.reshape(fitted["mock_estimates"], (2, 8, -1))[..., 3]
    assert variances[0].max() < variances[1].min()
    assert variances[1].mean() == pytest.approx(0.12**2, rel=0.25)
    assert not plain["variants"]["passed"] and fitted["variants"]["passed"]
    assert sum(p <= 0.01 for p in plain["mock_variants_p_values"][:8]) <= 1
    assert plain["held_fixed"]["beta_variance_dust"] == 0
    assert fitted["variants"]["each"]["without moments"]["pull"] is None
    with_moments = plain["variants"]["each"]["with moments"]
    assert abs(with_moments["r"] - fitted["estimate"][0]) < 0.7 * fitted["sigma"][0]


@pytest.mark.slow
def test_a_large_variance_in_the_config_nulls_the_moment_and_brings_no_bias(tmp_path):
    save_sky(tmp_path / "data", 0, rms=0.12)
    found = second_stage(dusty_config(tmp_path, {"beta_variance": 3}), tmp_path / "out")
    assert found["names"] == [*FIT, "beta_variance_dust"]
    assert abs(found["estimate"][0] - TRUE_R) < 3 * found["sigma"][0]


def added_to(path, maps):
    skies.save(path, maps + healpy.read_map(path, (0, 1), partial=True)[:, skies.PIXELS])


def test_the_brightness_finds_the_faint_side_and_leaves_the_noise_out():
    pixels = Rings.healpix(64).with_pixels(healpy.query_disc(64, (1, 0, 0), 0.7))
    (_, y, z), rng = pixels.directions, np.random.default_rng(0)
    noise = np.where(z > 0, 2.0, 0.3)
    maps = np.hypot(np.exp(3 * y), noise) * rng.standard_normal((2, 1, len(y)))
    depth = Depth(pixels, np.tile(noise**-2, (2, 1, 1)))
    brightness = Brightness.of(depth, maps)
    kept = brightness.faintest(depth, 0.6)
    assert kept.mean() == pytest.approx(0.6, abs=0.02) and np.mean(kept == (y < 0.11)) > 0.9
    assert np.mean(np.abs(brightness.fainter_half(depth) - (y < 0))) < 0.12


def test_faintest_keeps_its_share_and_a_bad_bright_part_fails_the_variants(tmp_path):
    save_sky(tmp_path / "data", 0, where=np.exp(LONGITUDE))
    for ghz in GHZ:  # a further foreground, in the bright part alone and with the CMB's colour
        added_to(tmp_path / f"data_{ghz}.fits", LONGITUDE.clip(0) * skies.of_dust(9, lc.Dust(0.2)))
    stage = {"simulations": 16, "iterations": 1}
    whole = second_stage(dusty_config(tmp_path, **stage), tmp_path / "whole")
    each = whole["variants"]["each"]
    assert not whole["variants"]["passed"] and each["from the fainter half"]["pull"] < -3
    assert each["from the brighter half"]["r"] > 2 * each["from the fainter half"]["r"]
    path = "large_scales/channels/f150.h5"
    run = Run(load_config(dusty_config(tmp_path, faintest=0.5)), tmp_path / "whole", analyses_for)
    assert not run.is_current(Path(path)) and not run.perform(Path(path))
    kept = store.read(run.folder / path)["weights"][0, 0] > 0
    assert kept.mean() == pytest.approx(0.5, abs=0.05) and LONGITUDE[kept].mean() < -0.2


@pytest.mark.slow
def test_a_bad_channel_is_found_by_leaving_it_out(tmp_path):
    save_sky(tmp_path / "data", 0)
    added_to(tmp_path / "data_150.fits", skies.of_dust(99, lc.Dust(0.02)))
    found = second_stage(dusty_config(tmp_path, leave_out=True, iterations=1), tmp_path / "out")
    each = found["variants"]["each"]
    assert {f"without f{ghz}" for ghz in GHZ} < set(each) and each["without f150"]["pull"] < -4
    assert abs(each["without f150"]["r"] - TRUE_R) < 3 * each["without f150"]["sigma"]


def test_leaving_one_of_two_channels_out_gives_the_other_alone(tmp_path):
    for name, seed in (("a", 1), ("b", 2)):
        skies.save(tmp_path / f"{name}.fits", skies.observed(0) + skies.noise(seed))
    each = {name: {"data": {"file": f"{name}.fits"}} for name in "ab"}
    settings = {"use": ["large_scales"], "instrument": {"noise_uk_arcmin": 32**0.5}}
    config = config_in(tmp_path, channels=each, large_scales={"leave_out": True}, **settings)
    variant = second_stage(config, tmp_path / "both")["variants"]["each"]["without b"]
    alone = second_stage(config_in(tmp_path, channels={"a": each["a"]}, **settings), tmp_path / "a")
    assert abs(variant["r"] - alone["estimate"][0]) < 0.6 * alone["sigma"][0]


@pytest.mark.parametrize("section", ["large_scales", "parameters"])
def test_moments_without_a_colour_of_their_own_are_refused(tmp_path, section):
    (config := tmp_path / "run.yaml").write_text(
        f"fields: QU\nuse: [{'lensing' if section == 'parameters' else section}]\n"
        "grid: {shape: [32, 32], pixel_arcmin: 20}\ninstrument: {noise_uk_arcmin: 2}\n"
        "channels: {a: {frequency_ghz: 95}, b: {frequency_ghz: 220}}\nforegrounds: {dust: {}}\n"
        f"{section}: {{fit: [r, A_dust, beta_variance_dust]}}"
    )
    with pytest.raises(lc.InputError, match="cannot tell beta_variance_dust from the CMB"):
        work(config, tmp_path / "out")


def test_the_moment_of_any_component_is_the_derivative_of_its_sed():
    class Grey(Component):
        name, pivot_ghz = "grey", 100.0

        def radiance(self, ghz):
            return ghz ** (self.beta**2)

    grey, band = Grey(2.0, -0.5, 1.5, beta_variance=0.01, ee_over_bb=3), lc.Bandpass(200)
    moment = lc.Foregrounds(others=[grey]).components[1]
    assert moment.factor(band) == pytest.approx(grey.factor(band) * 3 * np.log(2), rel=1e-4)
    assert np.allclose(moment.spectra, 0.01 * grey.spectra)
    assert np.allclose(grey.spectra[1], 3 * grey.spectra[2])


def test_the_temperature_and_the_ratio_of_ee_are_settings(tmp_path):
    save_sky(tmp_path / "data", 0)
    config = load_config(dusty_config(tmp_path, {"temperature_k": 10, "ee_over_bb": 1.5}))
    dust, x = foregrounds_of(config).dust, 0.04799243 * np.array([150, 353])
    colder = np.expm1(x / 19.6) / np.expm1(x / 10)
    ratio = dust.factor(lc.Bandpass(150)) / DUST.factor(lc.Bandpass(150))
    assert ratio == pytest.approx(colder[0] / colder[1]) and dust.ee_over_bb == 1.5


def test_a_moment_is_fitted_on_a_patch_too():
    grid = lc.Grid((32, 32), 16)
    instrument = lc.Instrument(noise_uk_arcmin=2, beam_fwhm_arcmin=30, ell_max=600)
    channels = {f"f{ghz}": lc.Channel(instrument, ghz) for ghz in GHZ}
    model, varying = (
        lc.Model(grid, "QU", channels, r=0.05, foregrounds=lc.Foregrounds(dust))
        for dust in (lc.Dust(300), lc.Dust(300, beta_variance=0.04))
    )
    data, fit = lc.simulate(varying).data, ["r", "beta_variance_dust"]
    found = lc.estimate_parameters(model, data, fit, simulations=8, iterations=2)
    assert np.all(np.abs(found.estimate - [0.05, 0.04]) < 3.5 * found.sigma)
    assert found.sigma[1] < 0.012
    assert len(varying.setup.at({MOMENTS: 0.0}).sky.components) == 2
