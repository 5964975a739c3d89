"""The plugin that docs/architecture.md shows, run from outside the package as a user would."""

import os
from dataclasses import replace

import numpy as np
import pytest
import yaml

from lensing_core import Posterior, maximize, simulate, store
from lensing_core.model.parameters.catalogue import BEAM_SCALE, R
from tests.campaign.runs import report, summary, work
from tests.support import correlation, delens, make_model, relative, write_config
from tests.test_docs import blocks


def test_an_analysis_and_a_parameter_in_one_module(tmp_path):
    (tmp_path / "my_plugin.py").write_text("\n".join(blocks("architecture.md", "python")[:2]))
    model = make_model((48, 48))
    np.save(tmp_path / "louder.npy", 1.1 * simulate(model, seed=5).data)
    config = write_config(
        tmp_path,
        size=48,
        data={"file": "louder.npy"},
        plugins=["my_plugin"],
        parameters={"fit": ["A_cmb"], "simulations": 10, "iterations": 1},
    )
    out, env = tmp_path / "out", os.environ | {"PYTHONPATH": str(tmp_path)}
    printed = delens("run", config, "--out", out, env=env)
    assert "map_rms: 1 done" in printed and "A_cmb = " in printed
    assert summary(out, "rms")["rms"] == pytest.approx(store.read(out / "data.h5")["data"].std())
    found = summary(out, "parameters")
    assert found["names"] == ["A_cmb"] and np.shape(found["covariance"]) == (1, 1)
    assert found["sigma"][0] == pytest.approx(np.sqrt(2 / 1200), rel=0.5)  # E modes with signal
    assert abs(found["estimate"][0] - 1.1**2) < 3 * found["sigma"][0] < 1.1**2 - 1
    page = (out / "report.html").read_text()
    assert f"{summary(out, 'rms')['rms']:.3g} µK" in page and "A_cmb = " in page
    assert (out / "figures/pixel_values.png").exists() and (out / "figures/parameters.png").exists()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("plugins=[no_such_module]", "cannot import no_such_module"),
        ("plugins=[json]", "neither a list ANALYSES"),
        ("plugins=[../x.py]", "plugins"),
        ("parameters={fit: [rr]}", "rr is not one of r"),
        ("parameters={fit: [r], simulations: 2}", "at least 3 more"),
    ],
)
def test_what_cannot_be_found_is_refused(tmp_path, cli, change, cause):
    assert cause in cli(
        "run", write_config(tmp_path), "--out", tmp_path / "x", "--set", change, status=2
    )


def test_a_foreground_in_one_module(tmp_path, cli, monkeypatch):
    (tmp_path / "my_foreground.py").write_text(blocks("architecture.md", "python")[2])
    monkeypatch.syspath_prepend(tmp_path)
    channels = {f"f{ghz}": {"frequency_ghz": ghz} for ghz in (30, 150)}
    config = write_config(
        tmp_path,
        grid={"shape": [24, 24], "pixel_arcmin": 10},
        instrument={"noise_uk_arcmin": 2, "beam_fwhm_arcmin": 10},
        channels=channels,
        **yaml.safe_load(blocks("architecture.md", "yaml")[0]),
    )
    out = tmp_path / "out"
    assert work(config, out, "parameters.simulations=10", "parameters.iterations=1")[1] == 0
    data, found = store.read(out / "data.h5"), store.read(out / "maximum.h5")["spinning_dust"]
    assert correlation(found, data["truth/spinning_dust"]) > 0.95
    # At its pivot, the channel sees it whole; at 150 GHz, all but nothing of it.
    assert correlation(found, data["channels/f30"] - data["channels/f150"]) > 0.9
    fitted = summary(out, "parameters")
    assert fitted["names"] == ["r", "A_spinning_dust"]
    assert abs(fitted["estimate"][1] - 0.5) < 3 * fitted["sigma"][1] < 0.5
    assert "The foregrounds" in report(out)
    cli("export", out, "--out", tmp_path / "maps")
    assert (tmp_path / "maps/spinning_dust.fits").exists()
    assert "no plugin lists a spinning_dust" in cli(
        "check", config, "--set", "plugins=[]", status=2
    )


@pytest.mark.parametrize("cut_out", [False, True])
def test_an_instrumental_effect_in_one_module(cut_out):
    exec(blocks("architecture.md", "python")[3], module := {})
    lag, optics = module["Lag"](0.3), {"beam_fwhm_arcmin": 6, "ell_max": 1700}

    def model_with(effects, noise):
        model = make_model((32, 32), pixel=6.0, border=0.3, noise_uk_arcmin=noise, **optics)
        instrument = replace(model.instrument, effects=effects)
        return replace(model, instrument=instrument, cut_out=cut_out)

    # A simulation is the plain one after the lag, where the mask is even.
    plain, lagging = (simulate(model_with(effects, 1e-6)).data for effects in ([], [lag]))
    inner = np.s_[:, 8:-8, 8:-8]
    assert relative(lagging[inner], lag.apply(plain)[inner]) < 0.2 * relative(lagging, plain)

    # A fit finds the sky only if it knows of the lag.
    model = model_with([lag], 0.5)
    sky = simulate(model)
    data, fit = sky.data, maximize(model, sky.data, tolerance=1e-4, precision="float64")
    unaware = maximize(model_with([], 0.5), data)
    errors = [np.std(np.diff(found.lensed - sky.lensed)[inner]) for found in (fit, unaware)]
    assert fit.converged and errors[0] < errors[1] / 2

    # Its scores are the slopes of χ².
    for parameter in (R, BEAM_SCALE):
        value = parameter.value_of(model.setup)
        low, high = (
            Posterior(model.at({parameter: value + step}), data, steps=fit.steps)
            .terms(fit.unlensed, fit.phi)
            .chi2
            for step in (-1e-5, 1e-5)
        )
        assert fit.slopes.score(parameter) == pytest.approx((low - high) / 4e-5, rel=0.02)
