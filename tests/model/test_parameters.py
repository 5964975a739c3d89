from dataclasses import replace

import numpy as np
import pytest

from lensing_core import Posterior, maximize, simulate
from lensing_core.extend import Parameter
from lensing_core.model.parameters.catalogue import A_PHI, ANGLE, BEAM_SCALE, GAIN, R, bands_between
from tests.support import make_model, relative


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


def test_every_score_is_the_slope_of_chi2_at_the_maximum():
    model = make_model((20, 24), "TQU", pixel=6.0, border=0.2).at({ANGLE: 0.7, GAIN: 1.1})
    data = simulate(model).data
    fit = maximize(model, data, tolerance=1e-5, precision="float64")
    # The tests of channels have the parameters of the foregrounds, and the bands of BB.
    bands = [band for name in ("phi", "EE", "TT") for band in bands_between(name, [100, 700, 1500])]
    for parameter in (
        R,
        A_PHI,
        ANGLE,
        GAIN,
        BEAM_SCALE,
        *bands,
        PlainR(),
        LensingAmplitude(),
        BeamWidth(),
    ):
        value, step = parameter.value_of(model.setup), 1e-5
        low, high = (
            Posterior(model.at({parameter: value + sign * step}), data, steps=fit.steps)
            .terms(fit.unlensed, fit.phi)
            .chi2
            for sign in (-1, 1)
        )
        slope = (low - high) / (4 * step)
        assert parameter.score_from(fit.slopes) == pytest.approx(slope, rel=0.02), parameter.name
    assert parameter.score(model, fit.slopes) == pytest.approx(slope, rel=0.02)  # as a user asks


@pytest.mark.parametrize("cut_out", [False, True])
def test_angle_gain_and_beam_act_on_simulated_skies_as_defined(cut_out):
    quiet = make_model((16, 16), "TQU", pixel=10.0, noise_uk_arcmin=1e-6, beam_fwhm_arcmin=20)
    model = replace(quiet, cut_out=cut_out)
    t, q, u = simulate(model).data
    found = simulate(model.at({ANGLE: 3, GAIN: 1.2})).data
    assert (
        relative(found[1] + 1j * found[2], 1.2 * (q + 1j * u) * np.exp(2j * np.radians(3))) < 1e-4
    )
    assert relative(found[0], t) < 1e-6
    wider = replace(model.instrument, beam_fwhm_arcmin=22)
    assert np.allclose(model.at({BEAM_SCALE: 1.1}).beam, replace(model, instrument=wider).beam)
    assert 1e-3 < relative(simulate(model.at({BEAM_SCALE: 1.1})).data[0], t) < 0.1  # the same sky


def test_moves_are_absolute_and_leave_the_model_alone():
    model, amplitude = make_model(), LensingAmplitude()
    moved = model.at({amplitude: 2}).at({R: 0.2}).at({amplitude: 3})
    assert np.allclose(moved.phi_variance, 3 * model.phi_variance, atol=0) and moved.r == 0.2
    assert (amplitude.value_in(moved), amplitude.value_in(model), model.r) == (3, 1, 0.05)
    assert model.at({R: 0.05}) is model
