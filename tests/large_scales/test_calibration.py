"""Solves at one point must give the simulations' statistics far from it."""

from dataclasses import replace

import numpy as np
import pytest

from lensing_core import Bandpass, Dust, Foregrounds, Instrument, Theory
from lensing_core.analyses.large_scales import WORDS
from lensing_core.infer.estimator.request import Request
from lensing_core.infer.large_scales.calibration import Calibration, Solves, fit
from lensing_core.infer.large_scales.fisher import EvenSky, Expansion
from lensing_core.infer.large_scales.forms import Forms, applied
from lensing_core.model.parameters.catalogue import R
from lensing_core.model.parameters.moments import parameters_of
from lensing_core.model.sky import Sky
from lensing_core.model.sphere.channel import Depth, SphereChannel
from lensing_core.model.sphere.setup import A_LENS, SphereSetup
from lensing_core.sky.pixels import Rings
from tests.support import relative

TOP = 95
PASSED = 0.25  # the share of the even sky's power that a filter leaves


def four_bands():
    depth = Depth(Rings.healpix(32).with_pixels(np.arange(6000)), np.full((2, 1, 6000), 1e3))
    optics = Instrument(noise_uk_arcmin=3, beam_fwhm_arcmin=70)
    channels = [
        SphereChannel(f"f{ghz}", "QU", optics, Bandpass(ghz), depth, TOP)
        for ghz in (95, 150, 220, 350)
    ]
    theory, dust = Theory.planck2015(), Dust(9, -1.1, 1.6, beta_variance=0.01)
    lensing = theory.after_lensing - theory.unlensed
    sky = Sky("QU", theory, 0.01, Foregrounds(dust))
    return SphereSetup(sky, channels, lensing=lensing, ell_min=20, ell_max=80)


@pytest.mark.parametrize("variance", [0.0, 0.01, 0.05])
def test_a_filter_takes_the_same_share_of_each_response_far_from_the_anchor(variance):
    """With fainter dust, what the filter takes at the anchor is more than the moment's all."""
    setup = four_bands()
    expansion = Expansion(setup, [R, A_LENS, *parameters_of(setup.sky.foregrounds)])
    anchor, even = expansion.stated, EvenSky(setup)
    covariance, derivatives = expansion.at(anchor)
    forms = Forms(setup, setup.ell_min, setup.ell_max).scores(derivatives)
    responses = np.array([PASSED * even.responses(derivatives)] * 2)
    solves = Solves(expansion, anchor, even, np.zeros((2, *covariance.shape)), None, responses)

    changes = {"A_dust": 6.0, "alpha_dust": -0.8, "beta_variance_dust": variance}
    each = zip(expansion.parameters, anchor, strict=True)
    values = np.array([changes.get(parameter.name, value) for parameter, value in each])
    found = Calibration(solves, forms).at(values)

    moved, slopes = expansion.at(values)
    of_a_change = PASSED * even.responses(forms)
    response, shift = applied(of_a_change, slopes).T, applied(of_a_change, moved - covariance)
    assert np.diag(found.responses[0]) == pytest.approx(np.diag(response), rel=0.25)
    sigma = np.sqrt(np.diag(even.scatter(forms, moved)))  # some shifts are near zero
    assert relative(found.simulated[0] / sigma, shift / sigma) < 0.1


@pytest.mark.parametrize("distance", [0.0, 0.05])
def test_the_error_of_the_responses_grows_with_the_distance_from_the_anchor(distance):
    """Two draws lie 10% to either side of the truth, so their mean has an error of 10%."""
    setup = four_bands()
    expansion, even = Expansion(setup, [R, A_LENS]), EvenSky(setup)
    covariance, derivatives = expansion.at(expansion.stated)
    forms = Forms(setup, setup.ell_min, setup.ell_max).scores(derivatives)
    response = even.responses(derivatives)
    simulations = np.zeros((20, *covariance.shape))  # they have no scatter of their own
    solves = Solves(expansion, expansion.stated, even, simulations)
    solves = replace(solves, responses=np.array([0.9 * response, 1.1 * response]))
    prediction = Calibration(solves, forms).at(expansion.stated + np.array([distance, 0]))
    group = prediction.group(np.zeros(2), [0])
    error_of_r = np.sqrt(group.scatter[0, 0]) / group.responses[:, 0, 0].mean()
    assert error_of_r == pytest.approx(0.1 * distance, abs=1e-6)


@pytest.mark.parametrize("error, is_open", [(0.001, False), (0.02, True)])
def test_a_sigma_that_the_simulations_do_not_measure_leaves_a_check_open(error, is_open):
    found = {"names": ["r"], "sigma": [0.01], "sigma_error": [error], "simulations": 100}
    found |= {"steps": [1, 0], "one_step": False, "converged": True, "not_converged": []}
    verdicts = WORDS.verdicts(found | {"null_tests": {}})
    assert any(one.good is None and "priors" in one.text for one in verdicts) == is_open


def test_the_estimate_of_a_variance_may_be_negative():
    setup = four_bands()
    (variance,) = (p for p in parameters_of(setup.sky.foregrounds) if "variance" in p.name)
    expansion, even = Expansion(setup, [A_LENS, variance]), EvenSky(setup)
    covariance, derivatives = expansion.at(expansion.stated)
    forms = Forms(setup, setup.ell_min, setup.ell_max).scores(derivatives)
    solves = Solves(expansion, expansion.stated, even, np.zeros((2, *covariance.shape)))
    power = -0.015 * even.responses(derivatives)[1]  # from the anchor's 0.01
    found = fit(Request([A_LENS, variance], {}, 20), Calibration(solves, forms), power)
    assert found.step.estimate[1] == pytest.approx(-0.005, rel=0.01)
