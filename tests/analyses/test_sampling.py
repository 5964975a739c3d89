"""Chains as workflow jobs."""

import shutil

import numpy as np
import pytest
from astropy.io import fits

from lensing_core import simulate, store
from lensing_core.infer.sampling.chain import Sampler
from lensing_core.infer.sampling.diagnostics import arviz
from tests.campaign.runs import report, summary, work
from tests.support import make_model, write_config

pytestmark = pytest.mark.xdist_group("sampling")
GRID = {"shape": [12, 12], "pixel_arcmin": 20}
SAMPLING = {
    "chains": 2,
    "effective_samples": 8,
    "segment_gradients": 500,
    "max_gradients": 4000,
    "ranges": {"r": [0, 1]},
}


def config_in(folder, **settings):
    return write_config(folder, grid=GRID, **{"sampling": SAMPLING} | settings)


def draws(out):
    return arviz().from_netcdf(out / "sampling/chains.nc").posterior["r"].to_numpy()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sampling")
    assert work(config_in(folder, r_grid=[0, 0.1]), folder / "out")[1] == 0
    return folder / "out"


def test_the_results_the_report_and_the_export(finished, cli, tmp_path):
    found = summary(finished, "sampling")
    assert found["converged"] and found["r"]["ess"] >= 8 and found["gradients"] >= 900
    assert draws(finished).mean() == pytest.approx(found["r"]["mean"]) and draws(finished).max() < 1
    assert found["r"]["interval_68"][1] < found["r"]["upper_limit"] < found["r"]["interval_95"][1]
    assert "at 95%" in report(finished) and "chains converged" in cli("status", finished)
    for name in ("sampled_r", "sampling_traces", "sampling_corner", "posterior_maps"):
        assert (finished / f"figures/{name}.png").exists()
    cli("export", finished, "--out", tmp_path)
    maps = store.read(finished / "sampling/maps.h5")
    for name in ("kappa_mean", "kappa_sd", "unlensed_b_mean", "unlensed_b_samples"):
        assert np.array_equal(fits.getdata(tmp_path / f"{name}.fits"), maps[name])


def test_more_samples_extend_the_chains_up_to_the_cap(finished, tmp_path, cli):
    out, before = shutil.copytree(finished, tmp_path / "out"), draws(finished)
    cap = summary(out, "sampling")["gradients"] + 700
    changes = ["sampling.effective_samples=5000", f"sampling.max_gradients={cap}"]
    first = (out / "sampling/chain_0/0000.h5").stat().st_mtime_ns
    assert work(finished.parent / "run.yaml", out, *changes)[1] == 0
    found, longer = summary(out, "sampling"), draws(out)
    assert longer.shape[1] > before.shape[1] and np.array_equal(
        longer[:, : before.shape[1]], before
    )
    assert (out / "sampling/chain_0/0000.h5").stat().st_mtime_ns == first
    assert not found["converged"] and found["gradients"] == pytest.approx(cap, abs=12)
    assert "have NOT converged" in cli("status", out)
    assert len(store.read(out / "sampling/maps.h5")["kappa_samples"]) <= 8


def test_a_stopped_chain_resumes_to_the_same_samples(finished, tmp_path, monkeypatch):
    advance, calls = Sampler.advance, []

    def stopped_twice(sampler, chain):
        advance(sampler, chain)
        calls.append(chain.number)
        if len(calls) in (9, 60):  # in the warm-up, and after it
            raise SystemExit(143)

    monkeypatch.setattr(Sampler, "advance", stopped_twice)
    config = config_in(tmp_path, r_grid=[0, 0.1])
    for _ in range(2):
        with pytest.raises(SystemExit):
            work(config, tmp_path / "out")
    work(config, tmp_path / "out")
    assert np.array_equal(draws(tmp_path / "out"), draws(finished))
    moves = [store.read(p).attributes["moves"] for p in finished.glob("sampling/*/state.h5")]
    assert len(calls) == sum(moves) + 2


def test_it_says_that_it_cannot_use_mocks(tmp_path, caplog):
    model = make_model((12, 12), pixel=20.0)
    for k, name in enumerate(["map", "mock"]):
        np.save(tmp_path / f"{name}.npy", simulate(model, index=k).data)
    sampling = {"parameters": [], "chains": 2, "max_gradients": 1, "method": "hmc"}
    settings = {"data": {"file": "map.npy"}, "simulations": {"files": "mock*.npy"}}
    assert work(config_in(tmp_path, sampling=sampling, **settings), tmp_path / "out")[1] == 0
    found = summary(tmp_path / "out", "sampling")
    assert "cannot use the mocks" in caplog.text and "cannot use the mocks" in found["warnings"][-1]
    assert found["names"] == ["kappa_rms"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("sampling.parameters=[s]", "sampling.parameters: s is not one of r"),
        ("sampling.ranges={r: [-1, 1]}", "sampling.ranges.r must be two rising values from 0"),
        ("sampling.ranges={beam_scale: [1, 2]}", "beam_scale is not sampled"),
        ("sampling.chains=1", "sampling.chains"),
    ],
)
def test_bad_settings_are_refused(tmp_path, cli, change, cause):
    assert cause in cli("run", config_in(tmp_path), "--out", tmp_path, "--set", change, status=2)
