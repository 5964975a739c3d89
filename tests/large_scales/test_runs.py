"""Whole runs of the second stage, on skies that healpy and lenspyx have made."""

import healpy
import numpy as np
import pytest
import sacc

from benchmarks.common.full_sky import healpix_maps, lensed_sky
from benchmarks.large_scales.both_stages import Survey
from benchmarks.large_scales.runs import mocks_of, second_stage, write_pixels
from lensing_core import Bandpass, Dust, Theory, store
from lensing_core.analyses.large_scales.verdicts import verdicts
from lensing_core.config.loading import load_config
from lensing_core.infer.estimator.band_powers import BandPowers
from lensing_core.infer.large_scales.fisher import Expansion
from lensing_core.infer.large_scales.forms import Forms, applied, unpacked
from lensing_core.infer.large_scales.scores import Scorer
from lensing_core.infer.large_scales.small_scales import Reduction
from lensing_core.model.parameters.catalogue import R
from lensing_core.readers.sphere.channel import SphereChannelReader
from lensing_core.readers.sphere.survey import sphere_setup
from lensing_core.sky.multipoles import Multipoles
from lensing_core.solve import cg
from tests.campaign.runs import report, summary, work
from tests.large_scales import skies
from tests.large_scales.skies import TRUE_R, config_in
from tests.support import correlation, delens

ALONE = {"use": ["large_scales"]}
MATRIX = {"observation_matrix": {"file": "matrix.npz", "ordering": "ring"}}


@pytest.mark.parametrize("is_filtered", [False, True])
def test_r_is_unbiased_and_its_error_is_its_scatter(tmp_path, is_filtered):
    through = skies.save_matrix(tmp_path / "matrix.npz") if is_filtered else lambda maps: maps
    skies.save(tmp_path / "sky.fits", through(skies.observed(0)))
    for k in range(1, 49):
        skies.save(tmp_path / f"skies/{k:02d}.fits", through(skies.observed(k, r=2 * TRUE_R)))
    stage = {"simulations": 48}
    instrument, theory = MATRIX if is_filtered else {}, {"r": 2 * TRUE_R}
    config = config_in(tmp_path, large_scales=stage, instrument=instrument, theory=theory, **ALONE)
    found = mocks_of(config, tmp_path / "out", {"": f"{tmp_path}/skies/*"})
    values, sigma = np.array(found["mock_estimates"]), np.median(found["mock_sigmas"])
    assert sigma < TRUE_R and abs(values.mean() - 2 * TRUE_R) < 3 * sigma * (2 / 48) ** 0.5
    assert 0.6 < values.std() / sigma < 1.5


def test_the_small_scales_of_a_fine_map_are_taken_off(tmp_path):
    """The same noise and large scales, with and without the sky beyond, under a mask with holes."""
    nside, top, rng = 512, 1200, np.random.default_rng(0)
    pixels = healpy.query_disc(nside, (0, 0, 1), np.radians(6))
    for hole in rng.choice(pixels, 12):
        pixels = np.setdiff1d(pixels, healpy.query_disc(nside, healpy.pix2vec(nside, hole), 0.003))
    modes, noise = skies.modes(0, r=0, fwhm=3, top=top), rng.normal(0, 0.2, (2, 1, len(pixels)))
    whole = healpix_maps(modes, nside)[1:, None, pixels] + noise
    write_pixels(tmp_path / "sky.fits", nside, pixels, whole[:, 0])
    changes = {"instrument": {"beam_fwhm_arcmin": 3, "noise_uk_arcmin": 1}, "theory": {"r": 0}}
    stage = {"ell_min": 30, "ell_max": 300}
    config = load_config(config_in(tmp_path, large_scales=stage, **changes, **ALONE))
    reader, theory = SphereChannelReader("", config), Theory.planck2015()
    reduction = Reduction(sphere_setup(config, theory, [reader.channel(None)]), reader.maps.limit)
    assert len(reduction.channel.depth.pixels.areas) < len(pixels) / 2
    scorer = Scorer(sphere_setup(config, theory, [reduction.channel]))
    ours = modes[None, 1:, None] * np.where(healpy.Alm.getlm(top)[1], 2**0.5, 1)
    without = scorer.filter.weighted(reduction.multipoles.taken_from(Multipoles(top, top), ours))[0]
    datasets = [
        without + reduction.of_noise(noise[None]),
        reduction.of_data(whole[None])[0],
        reduction.of_noise(whole[None]),
    ]
    slopes = Expansion(scorer.setup, [R]).at(np.zeros(1))[1]
    forms = Forms(scorer.setup, 30, 300).scores(slopes)
    powers = scorer.measure(np.concatenate(datasets))["power"][:, 0]
    expected, taken_off, left_in = applied(forms, unpacked(powers))[:, 0]
    sigma = applied(forms, unpacked(scorer.responses(slopes, rng, 2)["power"][0, 0, 0]))[0] ** 0.5
    assert abs(taken_off - expected) < 0.5 * sigma and left_in - expected > 5 * sigma


@pytest.fixture(scope="module")
def dusty(tmp_path_factory):
    """Three bands of one sky, of which the second is turned by 3°."""
    folder, cmb = tmp_path_factory.mktemp("dusty"), skies.modes(0)
    rng, dust = np.random.default_rng(5), Dust(amplitude=0.2)
    beam = healpy.gauss_beam(np.radians(skies.FWHM / 60), skies.TOP)
    of_dust = np.array(
        [healpy.almxfl(skies.gaussian(c, skies.TOP, rng), beam) for c in dust.spectra[:3]]
    )
    channels = {}
    for ghz in (95, 150, 280):
        q, u = healpy.alm2map(cmb + dust.factor(Bandpass(ghz)) * of_dust, skies.NSIDE)[
            1:, skies.PIXELS
        ]
        turned = (q + 1j * u) * np.exp(2j * np.radians(3 * (ghz == 150)))
        skies.save(folder / f"{ghz}.fits", np.array([turned.real, turned.imag]) + skies.noise(ghz))
        channels[f"f{ghz}"] = {"frequency_ghz": ghz, "data": {"file": f"{ghz}.fits"}}
    stage = {"fit": ["r", "A_dust", "beta_dust", "polarization_angle_deg.f150"], "ell_min": 8}
    foregrounds = {"dust": {"amplitude": 0.15, "beta": 1.5}}
    config_in(folder, channels=channels, foregrounds=foregrounds, large_scales=stage, **ALONE)
    return folder, cmb


@pytest.mark.xdist_group("dusty sphere")
def test_a_run_from_the_command_line(dusty):
    folder, cmb = dusty
    config, out = folder / "run.yaml", folder / "out"
    said = delens("check", config, "--out", folder / "check")
    assert "Large scales, channel f280" in said and "warning" not in said
    assert "large_scales" in delens("run", config, "--out", out, "--dry-run")
    said = delens("run", config, "--out", out)
    assert "without delensing" in said and "Only about" in said
    assert set(summary(out, "large_scales")["null_tests"]) == {"EB", "foregrounds"}
    page = (out / "report.html").read_text()
    assert (
        page.index("<strong>r = ") < page.index("Cleaned BB") < page.index("The cleaned map of B")
    )
    delens("export", out, "--out", folder / "maps")
    cleaned = healpy.read_map(folder / "maps/cleaned_b.fits")
    truth = healpy.alm2map(healpy.almxfl(cmb[2], np.arange(32) >= 8), healpy.get_nside(cleaned))
    assert correlation(cleaned[cleaned != 0], truth[cleaned != 0]) > 0.6
    assert work(config, out) == (set(), 0)


@pytest.mark.xdist_group("dusty sphere")
def test_the_rounds_find_r_the_dust_and_an_angle(dusty, tmp_path):
    found = second_stage(dusty[0] / "run.yaml", tmp_path, "large_scales.iterations=6")
    errors = np.subtract(found["estimate"], [TRUE_R, 0.2, 1.59, 3])
    assert found["converged"] and np.all(np.abs(errors) < 3.5 * np.array(found["sigma"]))
    assert found["sigma"][3] < 0.8


@pytest.mark.xdist_group("dusty sphere")
def test_an_angle_and_dust_that_are_not_fitted_fail_the_null_tests(dusty, tmp_path):
    changes = [
        "large_scales.fit=[r]",
        "large_scales.iterations=1",
        "foregrounds.dust.amplitude=0.01",
    ]
    tests = second_stage(dusty[0] / "run.yaml", tmp_path, *changes)["null_tests"]
    assert not tests["foregrounds"]["passed"]
    maps = skies.observed(0)
    turned = (maps[0] + 1j * maps[1]) * np.exp(2j * np.radians(20))
    skies.save(tmp_path / "sky.fits", np.array([turned.real, turned.imag]))
    tests = second_stage(config_in(tmp_path, **ALONE), tmp_path / "turned")["null_tests"]
    assert not tests["EB"]["passed"]


def test_bands_reach_sacc_and_cobaya(tmp_path):
    from lensing_core.cobaya import _file_in

    stage = {"bands": {"BB": [2, 12, 22, 32]}, "fit": ["A_lens"], "priors": {"A_lens": [1, 0.1]}}
    out = tmp_path / "out"
    assert work(config_in(tmp_path, large_scales=stage, **ALONE), out)[1] == 0
    assert "Band powers, large scales" in report(out)
    bands = BandPowers(**store.read(_file_in(out)).arrays)
    truth = TRUE_R * Theory.planck2015().tensor[2]
    assert np.all(
        np.abs(bands.predicted({"BB": truth}) - bands.amplitude)
        < 3.5 * np.diag(bands.covariance) ** 0.5
    )
    assert bands.log_likelihood({"BB": truth}) > bands.log_likelihood({"BB": 0 * truth}) + 3
    assert np.all((bands.ell > bands.edges[:, 0]) & (bands.ell < bands.edges[:, 1]))
    assert len(sacc.Sacc.load_fits(str(out / "large_scales/band_powers.fits")).mean) == 3


def test_supplied_noise_is_taken_off_in_place_of_the_configs(tmp_path):
    level, real = 4.0, 16.0
    skies.save(
        tmp_path / "sky.fits", skies.observed(0) + skies.noise(99, (real**2 - level**2) ** 0.5)
    )
    for k in range(16):
        skies.save(tmp_path / f"noise/{k:02d}.fits", skies.noise(k + 1, real))
    config = config_in(tmp_path, **ALONE)
    wrong = second_stage(config, tmp_path / "out")
    right = second_stage(config, tmp_path / "out", f"simulations.noise_files={tmp_path}/noise/*")
    assert abs(right["estimate"][0] - TRUE_R) < 3 * right["sigma"][0]
    assert wrong["estimate"][0] > TRUE_R + 5 * wrong["sigma"][0]


def test_a_wrong_unit_is_noticed(tmp_path, cli):
    skies.save(tmp_path / "sky.fits", 0.3 * skies.observed(0))
    config = config_in(tmp_path, **ALONE)
    assert "See the warnings above" in cli("check", config, "--out", tmp_path)
    assert work(config, tmp_path / "out")[1] == 0
    assert "any filter, and do not trust r" in cli("status", tmp_path / "out")


def test_a_solve_that_does_not_converge_fails_the_verdict(tmp_path, cli, monkeypatch):
    monkeypatch.setattr(cg, "FILTERING", type(cg.FILTERING)(most_steps=3))
    assert work(config_in(tmp_path, **ALONE), tmp_path / "out")[1] == 0
    said = cli("report", tmp_path / "out")
    assert "fits did not converge" in said and "Verdict. FAILED" in said


def test_the_preset_in_miniature(tmp_path):
    smaller = [
        "grid.shape=[12, 24]",
        "grid.pixel_arcmin=240",
        "large_scales.ell_max=40",
        "large_scales.ell_min=8",
    ]
    assert (
        work(
            "sphere", tmp_path, *smaller, "large_scales.iterations=1", "large_scales.simulations=10"
        )[1]
        == 0
    )
    found = summary(tmp_path, "large_scales")
    assert np.all(
        np.abs(np.subtract(found["estimate"], found["theory"])) < 4 * np.array(found["sigma"])
    )


def test_both_stages_on_parts_of_a_lenspyx_sky(tmp_path):
    survey = Survey(parts=8, radius_deg=4, nside=512, simulations=12, whole_simulations=3)
    eb = lensed_sky(0.003, 2600, seed=34).lensed[1:]
    values, found = survey.estimates(tmp_path, "plain", eb, 0.003)
    assert 0.4 < found["template"]["share_left"] < 0.9
    assert abs(values.mean() - 0.003) < 3 * survey.standard_error(values, found)


@pytest.mark.parametrize(
    "names, ell_max, is_warned",
    [
        (["r"], 300, False),
        (["r", "A_lens"], 300, True),
        (["BB_0"], 300, True),
        (["BB_0"], 240, False),
    ],
)
def test_what_the_end_of_the_template_would_bias_gets_a_warning(names, ell_max, is_warned):
    found = {"level": [1, 0.1], "aliasing": [], "template": {"ell_max": 274}}
    subjects = [one.subject for one in verdicts(found | {"names": names, "ell_max": ell_max})]
    assert ("Large scales, template" in subjects) == is_warned
