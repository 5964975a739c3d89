"""Runs with channels and foregrounds, from their configs to their reports."""

import numpy as np
import pytest
import sacc
from astropy.io import fits

from lensing_core import Bandpass, InputError, Theory, simulate, store
from lensing_core.config.loading import load_config
from lensing_core.infer.estimator.band_powers import BandPowers
from lensing_core.readers.problem import Problem
from lensing_core.readers.units import microkelvins
from tests.campaign.runs import report, summary, work
from tests.support import correlation, write_config

CHANNELS = {
    "low": {
        "frequency_ghz": 95,
        "grid": {"shape": [12, 12], "pixel_arcmin": 24},
        "instrument": {"beam_fwhm_arcmin": 50, "ell_max": 400},
    },
    "middle": {"bandpass_file": "band.txt"},
    "high": {"frequency_ghz": 220, "instrument": {"noise_uk_arcmin": 4}},
}
SETTINGS = {
    "grid": {"shape": [24, 24], "pixel_arcmin": 12},
    "instrument": {"noise_uk_arcmin": 2, "beam_fwhm_arcmin": 15, "ell_max": 800},
    "mask": {"border_deg": 0.4},
    "channels": CHANNELS,
    "foregrounds": {"dust": {"amplitude": 28}, "synchrotron": {}},
}


def config_in(folder, **changes):
    (folder / "band.txt").write_text("# GHz response\n130 0\n140 1\n160 1\n170 0\n")
    return write_config(folder, **SETTINGS | changes)


def observed_in(folder, mocks=0, **changes):
    """A config whose channels are files, cut from a wider sky."""
    wider = ["grid.shape=[48, 48]", "channels.low.grid.shape=[24, 24]", "mask=null"]
    model = Problem(load_config(config_in(folder), wider)).model
    for index in range(1 + mocks):
        for name, maps in model.by_channel(simulate(model, index=index).data).items():
            side = maps.shape[-1] // 2
            np.save(folder / f"{name}{index}.npy", maps[:, :side, :side])
    channels = {name: own | {"data": {"file": f"{name}0.npy"}} for name, own in CHANNELS.items()}
    for name in channels if mocks else ():
        channels[name]["simulations"] = {"files": f"{name}[1-9].npy"}
    return config_in(folder, **{"channels": channels} | changes)


def test_a_simulated_run_has_every_result_and_figure(tmp_path, cli):
    parameters = {
        "fit": ["A_dust", "polarization_angle_deg.high"],
        "bands": {"BB": [30, 200]},
        "simulations": 8,
        "iterations": 1,
    }
    grid = {"r_grid": [0.05, 0.2], "r_posterior": {"simulations": 4}}
    config = config_in(tmp_path, parameters=parameters, ensemble={"size": 3}, **grid)
    out = tmp_path / "out"
    assert work(config, out)[1] == 0
    truth, maximum = store.read(out / "data.h5"), store.read(out / "maximum.h5")
    inside = truth["mask"] == 1
    assert correlation(truth["truth/dust"][:, inside], maximum["dust"][:, inside]) > 0.8
    assert truth["channels/low"].shape == (2, 12, 12)
    found = summary(out, "parameters")
    assert np.all(
        np.abs(np.subtract(found["estimate"], found["theory"])) < 5 * np.array(found["sigma"])
    )
    assert summary(out)["size"] == 3 and summary(out, "r_posterior")["sigma"] > 0

    bands = BandPowers(**store.read(out / "parameters/band_powers.h5").arrays)
    ell = np.arange(bands.theory.shape[1])
    flat = np.where(
        (ell >= 30) & (ell < 200), 0.3 * bands.theory[0], 0.05 * Theory.planck2015().tensor[2, ell]
    )
    assert bands.predicted({"BB": flat}) == pytest.approx([0.3], abs=1e-4)
    published = sacc.Sacc.load_fits(str(out / "parameters/band_powers.fits"))
    assert published.get_data_types() == ["cl_bb"]
    assert published.metadata["estimate_A_dust"] == pytest.approx(found["estimate"][0])
    page = report(out)
    assert "The foregrounds against frequency" in page and "B spectra between channels" in page
    cli("export", out, "--out", tmp_path / "maps")
    assert np.array_equal(fits.getdata(tmp_path / "maps/dust.fits"), maximum["dust"])
    assert work(config, out) == (set(), 0)
    assert (
        "maximum.h5"
        in work(
            config,
            out,
            "foregrounds.dust.beta=1.5",
            "parameters=null",
            "r_posterior=null",
            "r_grid=[]",
            "ensemble=null",
        )[0]
    )


def test_maps_of_several_resolutions_are_checked_and_fitted_with_their_mocks(tmp_path, cli):
    config = observed_in(tmp_path, mocks=4, parameters={"fit": ["r"], "simulations": 4})
    printed = cli("check", config, "--out", tmp_path / "check.png")
    assert "Channel low" in printed and "frequency: 150 GHz" in printed and "agree" in printed
    assert (tmp_path / "check.png").exists() and (tmp_path / "check-high.png").exists()
    assert work(config, tmp_path / "out")[1] == 0
    fit = store.read(tmp_path / "out/maximum.h5").attributes
    assert abs(fit["chi2"] - fit["dof"]) < 4 * np.sqrt(2 * fit["dof"])
    found = summary(tmp_path / "out", "parameters")
    assert found["mocks"] and not found["caveats"]


def test_dust_that_is_not_fitted_fails_the_test_and_t_is_said_to_have_no_model(tmp_path, cli):
    parameters = {"fit": ["r"], "simulations": 9, "iterations": 1}
    config = observed_in(tmp_path, parameters=parameters, foregrounds=None)
    work(config, tmp_path / "out")
    found = summary(tmp_path / "out", "parameters")
    assert not found["null_tests"]["foregrounds"]["passed"] and found["caveats"]

    one_map = config_in(tmp_path, channels=None, frequency_ghz=150, fields="TQU")
    assert work(one_map, tmp_path / "one")[1] == 0
    assert "T has no model of foregrounds" in cli("status", tmp_path / "one")


def test_a_channel_is_laid_over_the_top_level(tmp_path):
    (tmp_path / "beam.txt").touch()
    changes = ["channels.high.instrument.beam_file=beam.txt", "channels.high.mask.border_deg=null"]
    each = load_config(config_in(tmp_path), changes).each_channel()
    assert [own.instrument.beam_fwhm_arcmin for own in each.values()] == [None, 50, 15]
    assert [own.mask.border_deg for own in each.values()] == [0, 0.4, 0.4]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("channels.low.frequency_ghz=null", "but low has neither"),
        ("channels.middle.bandpass_file=hertz.txt", "hertz.txt: The band lies at 1.5e.11"),
        ("channels.middle.bandpass_file=empty.txt", "empty.txt: The bandpass is empty"),
        ("channels.high.data.file=middle0.npy", "have the same map"),
        ("channels.high.data=null", "only one of"),
        ("channels.high.instrument.bean=3", "channels.high.instrument.bean is not a setting"),
        ("channels.low.grid.pixel_arcmin=23.71", "whole number"),
        ("sampling.chains=2", "sampling takes one map"),
        ("also=[quadratic]", "also: quadratic takes one map"),
        ("fields=T", "foregrounds are polarized"),
        ("parameters.fit=[beam_scale.mid]", "beam_scale.mid is not one of"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, change, cause):
    (tmp_path / "hertz.txt").write_text("1.4e11 1\n1.5e11 1\n1.6e11 1\n")
    (tmp_path / "empty.txt").write_text("140 0\n150 0\n160 0\n")
    with pytest.raises(InputError, match=cause):
        work(observed_in(tmp_path), tmp_path / "out", change)
    assert not list(tmp_path.glob("out/*.h5"))


@pytest.mark.parametrize("unit", ["uK_RJ", "mK_RJ", "MJy/sr", "Jy sr-1", "mJy/sr"])
def test_units_that_need_a_frequency_are_converted_as_astropy_does(unit):
    from astropy import units

    at, bandpass = 220 * units.GHz, Bandpass(220)
    if "RJ" in unit:
        kelvin = 1 * units.Unit(unit.removesuffix("_RJ"))
        intensity = kelvin.to(units.Jy / units.sr, units.brightness_temperature(at))
    else:
        intensity = 1 * units.Unit(unit)
    exact = intensity.to(units.uK, units.thermodynamic_temperature(at, 2.7255 * units.K))
    assert microkelvins(unit, "the unit", bandpass) == pytest.approx(exact.value, rel=1e-6)
    with pytest.raises(InputError, match="give frequency_ghz or bandpass_file"):
        microkelvins(unit, "the unit")


def test_cut_outs_of_a_dusty_lenspyx_sky_give_the_truth_from_a_wrong_start(tmp_path):
    pytest.importorskip("lenspyx")
    from benchmarks.bias.dusty_sky import CASES, estimate, write_config, write_survey

    sky = CASES["dusty"] | {"beta_dust": 1.7, "A_sync": 1.5}  # as the config has them
    channels = write_survey(tmp_path, sky, 256, 1)
    settings = {"fit": ["r", "A_dust"], "simulations": 10, "iterations": 2}
    found = estimate(write_config(tmp_path, channels, 256, 16, 8, **settings))
    truth = np.array([sky[name] for name in found["names"]])
    error = np.hypot(found["sigma"], found["monte_carlo_error"])
    assert np.all(np.abs(found["estimate"] - truth) < 3 * error)
    assert abs(found["theory"][1] - truth[1]) > 3 * error[1]


def test_a_wrong_guess_of_the_dust_moves_to_the_truth(tmp_path):
    parameters = {"fit": ["A_dust"], "simulations": 8, "iterations": 2}
    guess = {"dust": {"amplitude": 10}, "synchrotron": {}}
    work(observed_in(tmp_path, parameters=parameters, foregrounds=guess), tmp_path / "out")
    found = summary(tmp_path / "out", "parameters")
    assert abs(found["estimate"][0] - 28) < 3 * found["sigma"][0] < 28 - 10
