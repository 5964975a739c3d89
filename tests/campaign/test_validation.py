import numpy as np
import pytest

from lensing_core import maximize, simulate
from lensing_core.campaign.collect import dask_client
from lensing_core.campaign.summaries import collect_members
from lensing_core.campaign.validation import validate
from lensing_core.files import store
from lensing_core.files.config import WorkflowSection
from tests.campaign.runs import summary, work
from tests.files.skies import write_fits
from tests.support import PAPER, make_model, write_config


def ensemble(model, fitted=None, count=12, **options):
    fits = [
        maximize(fitted or model, simulate(model, index=k).data, **options) for k in range(count)
    ]
    return np.array([fit.chi2 for fit in fits]), np.array([fit.converged for fit in fits])


def test_it_fails_on_an_early_stop_and_on_the_wrong_noise():
    model, none = make_model((48, 48)), np.zeros(12)
    chi2, converged = ensemble(model)
    assert validate(chi2, model.dof, converged, none)["passed"]
    chi2, converged = ensemble(model, iterations=1)
    assert validate(chi2, model.dof, converged, none)["not_converged"].tolist() == list(range(12))
    assert not validate(chi2, model.dof, none + 1, none)["passed"]  # by χ² alone
    for level in (0.9, 1.1):
        chi2, converged = ensemble(
            model, make_model((48, 48), **PAPER | {"noise_uk_arcmin": level})
        )
        assert converged.all() and not validate(chi2, model.dof, converged, none)["passed"]


def test_it_passes_true_chi2_draws_and_fails_a_wrong_scatter():
    rng, dof, ones = np.random.default_rng(0), 18000, np.ones(500)
    draws = rng.chisquare(dof, (100, 500))
    assert np.mean([validate(row, dof, ones, 0 * ones)["passed"] for row in draws]) > 0.97
    assert not validate(dof + 1.3 * (draws[0] - dof), dof, ones, 0 * ones)["passed"]
    assert not validate(draws[0] - 140, dof, ones, 0 * ones)["passed"]
    assert validate(draws[0] - 140, dof, ones, -140 * 2 * 499 * ones)["passed"]


def test_the_tree_gives_the_sums_and_offset_of_a_direct_loop(tmp_path):
    import psutil

    phi, gradient = np.random.default_rng(0).standard_normal((2, 260, 3, 3)) + 1
    paths = [tmp_path / f"{k}.h5" for k in range(260)]
    for k, path in enumerate(paths):
        store.write(path, "maximum", {"phi": phi[k], "gradient_at_truth": gradient[k]}, {"chi2": k})
    with dask_client(WorkflowSection(), threads=2) as client:
        found = collect_members(client, paths)
        listening = [c.laddr.ip for c in psutil.Process().net_connections() if c.status == "LISTEN"]
    assert set(listening) == {"127.0.0.1"}
    assert found["chi2"].tolist() == list(range(260)) and np.allclose(
        found["phi"], phi.mean(axis=0)
    )
    pairs = np.einsum("iyx,jyx->ij", gradient, phi)[~np.eye(260, dtype=bool)]
    offset = validate(found["chi2"], 100, np.ones(260), found["overlaps"])["predicted_offset"]
    assert offset == pytest.approx(pairs.mean())


def test_observed_data_in_an_ensemble_of_50_with_non_uniform_noise(tmp_path):
    y, x = np.indices((48, 48))
    hits = (1 + 9 * x / 47) * (np.minimum(np.minimum(x, 47 - x), np.minimum(y, 47 - y)) > 4)
    model = make_model(
        (48, 48), inverse_variance=2.25 * hits / hits[hits > 0].mean(), beam_fwhm_arcmin=3
    )
    write_fits(tmp_path / "map.fits", simulate(model, seed=9).data[..., ::-1])
    write_fits(tmp_path / "hits.fits", hits[:, ::-1])
    config = write_config(
        tmp_path, grid=None, data={"file": "map.fits"}, ensemble={"size": 50}, r_grid=[0.01, 0.05],
        instrument={"noise_uk_arcmin": 2, "hits_file": "hits.fits", "beam_fwhm_arcmin": 3},
    )  # fmt: skip
    assert work(config, tmp_path / "out")[1] == 0
    found = summary(tmp_path / "out")
    assert found["passed"] and found["dof"] == 2 * (38**2 - 1) and found["predicted_offset"] < 0
    assert abs(found["data"]["z_in_ensemble"]) < 3.5
    assert summary(tmp_path / "out", "r_slice")["chi2"][1] == pytest.approx(
        found["data"]["chi2"], abs=0.5
    )
    write_fits(tmp_path / "map.fits", simulate(model, seed=10).data[..., ::-1])
    assert not any("joint" in name for name in work(config, tmp_path / "out")[0])
