from dataclasses import replace

import numpy as np
import pytest

from lensing_core import maximize, simulate, store
from lensing_core.analyses.ensemble.statistics import collect_members
from lensing_core.analyses.ensemble.validation import Members, validate
from lensing_core.campaign.collect import dask_client
from lensing_core.config.sections import WorkflowSection
from lensing_core.infer.measures import at_truth
from lensing_core.model.simulation.draws import draw
from lensing_core.readers.sanity import fit_warning
from lensing_core.solve.profile import Profile
from tests.campaign.runs import summary, work
from tests.readers.skies import write_fits
from tests.support import PAPER, make_model, write_config


def members(chi2_at_truth, dof, **changes):
    """An ensemble in which nothing but χ² at the true φ can be wrong."""
    ones = np.ones(len(chi2_at_truth))
    sound = Members(chi2_at_truth, dof, ones, 0 * ones, chi2_at_truth, dof, np.zeros(1))
    return replace(sound, **changes)


@pytest.mark.parametrize(("level", "passes"), [(1.0, True), (0.95, False), (1.05, False)])
def test_noise_that_is_misstated_by_five_percent_fails(level, passes):
    true = make_model((24, 24), "TQU", border=0.1)
    stated = Profile(
        make_model((24, 24), "TQU", border=0.1, **PAPER | {"noise_uk_arcmin": level}).setup
    )
    found = [at_truth(stated, *draw(true.setup, 1, k)) for k in range(40)]
    verdict = validate(members(np.array([point.chi2 for point in found]), found[0].dof))
    assert verdict["passed"] == passes and all(point.converged for point in found)


@pytest.mark.parametrize(
    ("maximizer", "cause"), [({"iterations": 2}, "3 of 3"), ({"tolerance": 300}, "continuing")]
)
def test_an_ensemble_that_stops_early_fails(tmp_path, maximizer, cause):
    config = write_config(
        tmp_path, mask={"border_deg": 0.2}, ensemble={"size": 3}, maximizer=maximizer
    )
    assert work(config, tmp_path)[1] == 0
    assert not summary(tmp_path)["passed"] and cause in " ".join(summary(tmp_path)["failed_on"])


def test_it_passes_true_chi2_draws_whatever_the_offset_and_fails_wrong_ones():
    dof = 18000
    draws = np.random.default_rng(0).chisquare(dof, (100, 500))
    assert np.mean([validate(members(row, dof))["passed"] for row in draws]) > 0.97
    assert not validate(members(dof + 1.3 * (draws[0] - dof), dof))["passed"]
    assert not validate(members(draws[0] - 140, dof))["passed"]
    offset = validate(
        members(draws[0], dof, chi2=draws[0] - 140, overlaps=np.full(500, -280 * 499))
    )
    assert offset["passed"] and offset["predicted_offset"] == pytest.approx(-140)
    assert validate(members(draws[0], dof, chi2=draws[0] - 140))["passed"]


def test_a_mask_does_not_excuse_a_noise_level_that_is_set_too_high():
    true = make_model((128, 128), border=0.5)
    data = simulate(true).data
    assert fit_warning(true.setup, maximize(true, data)) is None
    stated = make_model((128, 128), border=0.5, **PAPER | {"noise_uk_arcmin": 1.07})
    fit = maximize(stated, data)
    assert fit.chi2 > 0.9 * fit.dof and "set too high" in fit_warning(stated.setup, fit)


def test_the_tree_gives_the_sums_and_offset_of_a_direct_loop(tmp_path):
    import psutil

    phi, gradient = np.random.default_rng(0).standard_normal((2, 260, 3, 3)) + 1
    paths, checks = ([tmp_path / f"{kind}{k}.h5" for k in range(260)] for kind in "mc")
    for k in range(260):
        store.write(paths[k], "maximum", {"phi": phi[k]}, {"chi2": k})
        store.write(checks[k], "truth check", {"gradient": gradient[k]}, {"chi2": -k})
    with dask_client(WorkflowSection(), threads=2) as client:
        found = collect_members(client, paths, checks)
        listening = [c.laddr.ip for c in psutil.Process().net_connections() if c.status == "LISTEN"]
    assert set(listening) == {"127.0.0.1"}
    assert found["chi2"].tolist() == (-found["chi2_at_truth"]).tolist() == list(range(260))
    assert np.allclose(found["phi"], phi.mean(axis=0))
    pairs = np.einsum("iyx,jyx->ij", gradient, phi)[~np.eye(260, dtype=bool)]
    verdict = validate(members(found["chi2"], 100, overlaps=found["overlaps"]))
    assert verdict["predicted_offset"] == pytest.approx(pairs.mean())


def test_data_whose_noise_is_misstated_fail_on_their_rank(tmp_path):
    np.save(tmp_path / "map.npy", simulate(make_model(**PAPER | {"noise_uk_arcmin": 1.4})).data)
    config = write_config(tmp_path, data={"file": "map.npy"}, ensemble={"size": 10})
    assert work(config, tmp_path / "out")[1] == 0
    assert [cause[:20] for cause in summary(tmp_path / "out")["failed_on"]] == [
        "the rank of the data"
    ]


@pytest.mark.slow
def test_observed_data_in_an_ensemble_with_non_uniform_noise(tmp_path):
    y, x = np.indices((48, 48))
    hits = (1 + 9 * x / 47) * (np.minimum(np.minimum(x, 47 - x), np.minimum(y, 47 - y)) > 4)
    model = make_model(
        (48, 48), inverse_variance=2.25 * hits / hits[hits > 0].mean(), beam_fwhm_arcmin=3
    )
    write_fits(tmp_path / "map.fits", simulate(model, seed=9).data[..., ::-1])
    write_fits(tmp_path / "hits.fits", hits[:, ::-1])
    config = write_config(
        tmp_path,
        grid=None,
        data={"file": "map.fits"},
        ensemble={"size": 20},
        r_grid=[0.01, 0.05],
        instrument={"noise_uk_arcmin": 2, "hits_file": "hits.fits", "beam_fwhm_arcmin": 3},
    )
    assert work(config, tmp_path / "out")[1] == 0
    found = summary(tmp_path / "out")
    assert found["passed"] and found["dof"] == 2 * (38**2 - 1) and found["predicted_offset"] < 0
    assert abs(found["data"]["z_in_ensemble"]) < 3.5
    assert summary(tmp_path / "out", "r_slice")["chi2"][1] == pytest.approx(
        found["data"]["chi2"], abs=0.5
    )
    write_fits(tmp_path / "map.fits", simulate(model, seed=10).data[..., ::-1])
    assert not any("joint" in name for name in work(config, tmp_path / "out")[0])
