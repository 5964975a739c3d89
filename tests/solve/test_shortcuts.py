"""What makes masked fits cheap must not change where they end."""

import numpy as np
import pytest

from lensing_core import simulate
from lensing_core.lensing.flow import Flow
from lensing_core.sky.fourier import dot, to_maps, to_modes
from lensing_core.solve.field.approximations import TemperatureByFlow, approximation, carrier
from lensing_core.solve.field.wiener import Accuracy
from lensing_core.solve.profile import Profile
from tests.support import make_model

DOUBLE = np.dtype(float)


def flow_of(profile, phi):
    return Flow(profile.phi_prior.deflection(profile.phi_prior.whiten(phi), DOUBLE), 7)


def test_the_mixed_approximation_has_an_exact_adjoint():
    model = make_model((24, 30), "TQU")
    operator = TemperatureByFlow(flow_of(Profile(model.setup), simulate(model).phi))
    f, g = np.random.default_rng(1).normal(size=(2, 3, 24, 30))
    modes = to_modes(model.grid, f)
    assert np.sum(g * operator.of_modes(modes)) == pytest.approx(
        dot(model.grid, modes, operator.adjoint_modes(g)), rel=1e-10
    )


@pytest.mark.parametrize("fields", ["T", "QU", "TQU"])
def test_refining_the_approximation_ends_at_the_flow_itself(fields):
    model = make_model((48, 48), fields, border=0.3)
    flow = flow_of(Profile(model.setup), simulate(model).phi)
    assert approximation(model.setup, flow, 0) is not flow
    assert approximation(model.setup, flow, 8) is flow


def test_the_mean_of_a_carried_temperature_stays_in_the_holes(monkeypatch):
    model = make_model((64, 64), "TQU", border=0.4)
    sky, profile = simulate(model), Profile(model.setup)
    wiener, posterior = profile.wiener, profile.posterior(model.setup.split(sky.data))
    old, new = flow_of(profile, 0.5 * sky.phi), flow_of(profile, sky.phi)
    u = wiener.improve(posterior, old, wiener.prior.zero(DOUBLE), Accuracy(1.0)).u

    def offset():
        carried = wiener.carry(u, carrier(model.setup, old), carrier(model.setup, new))
        change = to_maps(model.grid, wiener.prior.sky(new, carried) - wiener.prior.sky(old, u))
        return abs(np.average(change[0], weights=model.window))

    kept = offset()
    monkeypatch.setattr(wiener.preconditioner.holes, "without_mean", lambda modes: modes)
    assert kept < offset() / 10
