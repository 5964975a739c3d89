from dataclasses import replace

import numpy as np
import pytest

from lensing_core import InputError, Posterior, Theory, calibrate, convergence, maximize, simulate
from tests.support import band, correlation, make_model


@pytest.mark.parametrize(("border", "holes", "limit"), [(0, 0, 0.5), (0.5, 6, 1.5)])
def test_algorithm_1_ends_near_the_maximum(border, holes, limit):
    model = make_model((128, 128), border=border, holes=holes)
    data, cooling = simulate(model).data, calibrate(model)
    best, found = maximize(model, data), maximize(model, data, method="coordinate", cooling=cooling)
    assert best.converged
    assert 0 < found.z - best.z < limit
    assert len(found.history["chi2"]) == 50
    assert (
        found.history["chi2_cooling"][-1]
        == found.history["chi2"][-1]
        == pytest.approx(found.chi2, abs=0.1)
    )
    assert np.all(cooling.weights[0] == 0) and np.all(cooling.weights[-1] == 1)
    assert np.all(np.diff(cooling.weights, axis=0) >= -1e-12)


@pytest.mark.parametrize(
    "settings",
    [
        {"shape": (128, 128), "fields": "TQU", "border": 0.5, "holes": 6},
        {"shape": (128, 128), "pixel": 1.0},
        {"shape": (45, 61), "fields": "T", "border": 0.2, "holes": 1},
        {"shape": (61, 48), "r": 0, "border": 0.2},
    ],
)
def test_converged_means_converged(settings):
    model = make_model(**settings)
    sky = simulate(model)
    found = maximize(model, sky.data)
    tight = maximize(model, sky.data, start=found.phi, tolerance=0.005, precision="float64")
    assert found.converged and tight.converged
    assert -0.05 < found.chi2 - tight.chi2 < 0.5
    assert maximize(model, sky.data, start=sky.phi).chi2 == pytest.approx(found.chi2, abs=0.5)


def test_the_maximum_is_stationary_and_follows_the_truth():
    model = make_model((64, 64))
    sky = simulate(model)
    found = maximize(model, sky.data, tolerance=1e-4, steps=9)
    posterior = Posterior(model, sky.data, steps=9)
    terms = posterior.terms(found.unlensed, found.phi)
    assert found.steps == 9
    assert (terms.chi2_data, terms.chi2_f, terms.chi2_phi) == pytest.approx(
        (found.chi2_data, found.chi2_f, found.chi2_phi)
    )
    other = simulate(model, index=1)
    for h in (-1e-3, 1e-3):
        assert posterior.terms(found.unlensed, found.phi + h * other.phi).chi2 > found.chi2
        assert posterior.terms(found.unlensed + h * other.unlensed, found.phi).chi2 > found.chi2
    assert (
        correlation(
            *(band(convergence(model.grid, phi), 3, 100, 600) for phi in (sky.phi, found.phi))
        )
        > 0.85
    )


def test_the_score_is_the_slope_of_chi2_in_r():
    model = make_model((48, 48))
    data = simulate(model).data
    low, middle, high = (
        maximize(replace(model, r=r), data, tolerance=1e-5, precision="float64")
        for r in (0.045, 0.05, 0.055)
    )
    assert middle.r_score == pytest.approx((low.chi2 - high.chi2) / 0.02, rel=0.02)


@pytest.mark.parametrize("method", ["lbfgs", "coordinate"])
def test_a_run_that_is_cut_short_says_so(method):
    model = make_model((64, 64), border=0.2)
    assert not maximize(model, simulate(model).data, method=method, iterations=2).converged


def test_algorithm_1_takes_a_start_and_can_do_without_psi():
    model = make_model((48, 48), border=0.3)
    sky, cooling = simulate(model), calibrate(model, iterations=6)
    plain, warm, bare = (
        maximize(model, sky.data, method="coordinate", cooling=cooling, **options)
        for options in ({}, {"start": sky.phi}, {"psi": False})
    )
    assert warm.history["chi2"][0] < plain.history["chi2"][0]
    assert bare.history["chi2"][0] == plain.history["chi2"][0]
    assert bare.history["chi2_cooling"][1] != plain.history["chi2_cooling"][1]


@pytest.mark.parametrize("method", ["lbfgs", "coordinate"])
def test_without_lensing_phi_stays_zero(method):
    planck = Theory.planck2015()
    model = make_model(
        border=0.2,
        theory=Theory(planck.unlensed, 0 * planck.potential, planck.tensor, planck.unlensed),
    )
    found = maximize(model, simulate(model).data, method=method, iterations=5)
    assert found.converged and abs(found.z) < 4 and not found.phi.any()


def test_bad_arguments_are_refused():
    model = make_model()
    data = simulate(model).data
    for maps, options, cause in [
        (data[:1], {}, "components"),
        (data * np.nan, {}, "not finite"),
        (data, {"method": "newton"}, "method"),
        (data, {"tolerance": 0}, "positive"),
    ]:
        with pytest.raises(InputError, match=cause):
            maximize(model, maps, **options)


def test_data_that_no_lensing_explains_end_the_search_soon():
    model = make_model()
    found = maximize(model, simulate(model).data * [[[3]], [[-3]]])
    assert not found.converged and found.z > 20
    assert len(found.history["chi2"]) < 60
