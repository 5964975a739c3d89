from dataclasses import replace

import numpy as np
import pytest

from lensing_core import Posterior, maximize, simulate
from lensing_core.model.parameters import Parameter, R
from tests.support import make_model


class LensingAmplitude(Parameter):
    name = "lensing"

    def apply(self, model, value):
        return replace(
            model, theory=replace(model.theory, potential=value * model.theory.potential)
        )


class BeamWidth(Parameter):
    name = "beam"

    def apply(self, model, value):
        width = value * model.instrument.beam_fwhm_arcmin
        return replace(model, instrument=replace(model.instrument, beam_fwhm_arcmin=width))


class PlainR(Parameter):
    name, default = "plain r", 0.05

    def apply(self, model, value):
        return replace(model, r=value)


@pytest.mark.parametrize("parameter", [R, PlainR(), LensingAmplitude(), BeamWidth()])
def test_a_score_is_the_slope_of_chi2_at_the_maximum(parameter):
    model = make_model((20, 24), "TQU", pixel=6.0, border=0.2)
    data = simulate(model).data
    fit = maximize(model, data, tolerance=1e-5, precision="float64")
    value, step = parameter.value_in(model), 1e-5
    low, high = (
        Posterior(model.at({parameter: value + sign * step}), data, steps=fit.steps)
        .terms(fit.unlensed, fit.phi)
        .chi2
        for sign in (-1, 1)
    )
    assert parameter.score(model, fit.slopes) == pytest.approx((low - high) / (4 * step), rel=0.02)


def test_moves_are_absolute_and_leave_the_model_alone():
    model, amplitude = make_model(), LensingAmplitude()
    moved = model.at({amplitude: 2}).at({R: 0.2}).at({amplitude: 3})
    assert np.allclose(moved.phi_variance, 3 * model.phi_variance, atol=0) and moved.r == 0.2
    assert (amplitude.value_in(moved), amplitude.value_in(model), model.r) == (3, 1, 0.05)
    assert model.at({R: 0.05}) is model
