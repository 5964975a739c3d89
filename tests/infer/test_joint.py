from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from benchmarks.fits.null_tests import observed, statistics_of
from lensing_core import NumericalError, Theory, estimate_parameters, simulate
from lensing_core.infer.estimator.band_powers import BandPowers
from lensing_core.infer.estimator.iteration import Round, conclude
from lensing_core.infer.estimator.newton import newton_step
from lensing_core.infer.estimator.ranks import null_tests
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.estimator.scores import Group, Measurement
from lensing_core.infer.muse.windows import sensitivity_of
from tests.support import DenseModel, make_model

PLANCK = Theory.planck2015()
UNLENSED = Theory(PLANCK.unlensed, 1e-8 * PLANCK.potential, PLANCK.tensor, PLANCK.unlensed)


def test_without_lensing_it_is_the_exact_gaussian_likelihood():
    model = make_model((33, 33), pixel=20.0, theory=UNLENSED, r=0.02, noise_uk_arcmin=3)
    data, edges, count = 1.15 * simulate(replace(model, r=0.08)).data, [0, 250, 900], 120
    found = estimate_parameters(model, data, ["r"], bands={"EE": edges}, simulations=count)

    ly, lx = np.meshgrid(*2 * [2 * np.pi * np.fft.fftfreq(33, model.grid.pixel)], indexing="ij")
    ell, modes = np.hypot(lx, ly), -np.fft.fft2(data, norm="ortho") * model.grid.pixel
    c, s = np.cos(2 * np.arctan2(ly, lx)), np.sin(2 * np.arctan2(ly, lx))
    power = np.abs([c * modes[0] + s * modes[1], c * modes[1] - s * modes[0]]) ** 2
    scalar, tensor = (
        np.array([np.interp(ell, np.arange(len(row)), row) for row in table[1:3]])
        for table in (UNLENSED.unlensed, UNLENSED.tensor)
    )
    shapes = np.array([tensor, scalar * (ell < 250), scalar * (ell >= 250)])

    def total(values):
        return np.tensordot(values, shapes, 1) + 2 * np.radians(3 / 60) ** 2

    def slopes(values):
        return np.sum(shapes * (power - total(values)) / total(values) ** 2, axis=(1, 2, 3))

    best = optimize.fsolve(slopes, [0.1, 1.3, 1.3])
    weighted = (shapes / total(best)).reshape(3, -1)
    sigma = np.sqrt(np.diag(np.linalg.inv(weighted @ weighted.T / 2)))
    assert found.converged and found.names == ["r", "EE_0", "EE_1"]
    assert np.all(np.abs(found.estimate - best) < 3 * found.monte_carlo_error)
    assert np.all(found.monte_carlo_error < 0.15 * sigma)
    assert found.sigma == pytest.approx(sigma, rel=3 / np.sqrt(2 * count))


def linear_group(response, truth, patches=1, count=200):
    """Scores H θ + noise, where the simulations' noise has exactly zero mean and unit variance."""
    noise = np.random.default_rng(0).standard_normal((count, len(response)))
    noise -= noise.mean(axis=0)
    noise = noise @ np.linalg.inv(np.linalg.cholesky(np.cov(noise.T))).T
    data, simulations = [Measurement(response @ truth)] * patches, list(map(Measurement, noise))
    return Group(data, simulations, given_responses=np.array([response] * 4))


def test_a_step_is_the_gaussian_posterior_of_a_linear_problem():
    response, truth = np.array([[10.0, 6], [2, 8]]), np.array([0.3, -0.1])
    request = Request.of(["r", "A_phi"], {}, {"A_phi": [0.2, 0.05]}, 200)
    step = newton_step(request, np.zeros(2), [linear_group(response, truth)])
    precision = response.T @ response + np.diag([0, 400])
    assert np.allclose(step.covariance, np.linalg.inv(precision))
    assert np.allclose(precision @ step.estimate, response.T @ response @ truth + [0, 80])


def test_a_spectral_index_moves_in_short_steps_and_the_rest_follow():
    request, response = (
        Request.of(["A_dust", "beta_dust"], {}, {}, 200),
        np.array([[1, -5], [0, 30.0]]),
    )
    group, start = linear_group(response, np.array([15, -1.0])), np.array([10, 1.7])
    found = conclude(request, Round(200, 200, True, start), [group], 1)
    assert found["estimate"] == pytest.approx([25, 0.7]) and not found["finished"]
    assert found["next"] == pytest.approx([25 + 5 * 0.8, 1.5])


def test_shared_simulations_leave_an_error_that_more_patches_do_not_lessen():
    request = Request.of(["r", "A_phi"], {}, {}, 200)
    step = newton_step(request, np.zeros(2), [linear_group(10 * np.eye(2), np.ones(2), 400)])
    assert np.allclose(step.estimate, 1) and np.allclose(step.sigma, 0.1 / 20)
    assert np.allclose(step.monte_carlo_error, 0.1 / np.sqrt(200))


def test_parameters_that_the_scores_cannot_tell_apart_are_named():
    request = Request.of(["r", "A_phi", "beam_scale"], {}, {}, 200)
    response = np.array([[1.0, 0, 0], [0, 2, 4], [0, 1, 2]])
    with pytest.raises(NumericalError, match="to A_phi, beam_scale on"):
        newton_step(request, np.zeros(3), [linear_group(response, np.ones(3))])


@pytest.mark.parametrize(("border", "sigmas"), [(0, 0.005), (0.7, 0.1)])
def test_windows_predict_the_response_of_the_dense_likelihood(border, sigmas):
    """Without a mask they are exact, and with one approximate."""
    model = make_model((21, 21), pixel=14.0, border=border, theory=UNLENSED, noise_uk_arcmin=10)
    bands = Request.of([], {"EE": [100, 350, 600]}, {}, 10).bands
    dense, ell = DenseModel(model), np.arange(PLANCK.unlensed.shape[1])
    weight = dense.response.T @ dense.weight @ dense.response
    inverse = np.linalg.solve(np.eye(len(weight)) + weight @ dense.prior, weight)

    def seen(factor):
        return inverse @ dense.covariance(PLANCK.unlensed * [[0], [1], [0], [0]] * factor)

    change = 0.2 * np.sin(ell / 90)
    own = [seen(band.covers(len(ell))) for band in bands]
    fisher = [[np.sum(a * b.T) for b in own] for a in own]
    exact = np.linalg.solve(fisher, [np.sum(a * seen(change).T) for a in own])
    windows = sensitivity_of(model.setup, bands).windows(bands)
    sigma = np.sqrt(2 * np.diag(np.linalg.inv(fisher)))
    assert np.abs(exact / sigma).max() > 0.5
    assert np.abs((windows @ change[: windows.shape[1]] - exact) / sigma).max() < sigmas


def test_the_likelihood_of_a_band_of_like_modes_is_exact():
    modes, measured, noise, count = 40, 1.3, 0.5, 10**9
    bands = BandPowers(
        spectrum=np.array([1]),
        edges=np.array([[0, 2]]),
        amplitude=np.array([measured]),
        covariance=np.array([[2 * (1.1 + noise) ** 2 / modes]]),
        evaluated_at=np.array([1.1]),
        noise=np.array([noise]),
        windows=np.array([[0.25, 0.75]]),
        theory=np.array([[2.0, 3.0]]),
        simulations=np.array(count),
    )
    amplitudes = np.array([measured, 0.5, 1.0, 2.5])
    found = [bands.log_likelihood({"EE": a * bands.theory[0]}) for a in amplitudes]
    exact = stats.chi2(modes, scale=(amplitudes + noise) / modes).logpdf(measured + noise)
    assert found == pytest.approx(exact - exact[0], abs=1e-6)


@pytest.mark.parametrize("patches", [1, 30])
def test_clean_data_rank_evenly_even_if_they_share_few_simulations(patches, monkeypatch):
    monkeypatch.setattr("lensing_core.infer.estimator.ranks.RELABELLINGS", 99)
    rng = np.random.default_rng(0)

    def p_value():
        rows = [
            Measurement(row, nulls={"x": row})
            for row in rng.exponential([1, 10, 100], (patches + 19, 3))
        ]
        return null_tests([Group(rows[:patches], rows[patches:], range(patches))], 1)["x"][
            "p_value"
        ]

    found = np.array([p_value() for _ in range(200)])
    assert stats.binomtest(int(np.sum(found <= 0.2)), len(found), 0.2).pvalue > 1e-3


@pytest.mark.slow
def test_each_null_test_finds_its_fault():
    model = make_model((32, 32), "TQU", pixel=5.0, noise_uk_arcmin=1, ell_max=1600)
    statistics = statistics_of(model)
    simulations = [statistics(*observed(model, k, "none")) for k in range(1, 13)]
    for fault, names in {
        "curl": ["curl"],
        "angle of 2°": ["EB", "TB"],
        "gains 20% apart": ["split_lensing"],
    }.items():
        tests = null_tests([Group([statistics(*observed(model, 0, fault))], simulations)], 1)
        assert not any(tests[name]["passed"] for name in names), fault
