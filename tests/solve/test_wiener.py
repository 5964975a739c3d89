import numpy as np
import pytest

from benchmarks.common.textbook import textbook_lense
from lensing_core import simulate, wiener_filter
from lensing_core.lensing.flow import Flow, no_lensing
from lensing_core.sky.fourier import to_modes
from lensing_core.solve.field.wiener import Accuracy
from lensing_core.solve.profile import Profile
from tests.support import PAPER, DenseModel, dense, make_model, relative


@pytest.mark.parametrize("noise", ["stationary", "per pixel"])
@pytest.mark.parametrize(("fields", "r"), [("T", 0.05), ("QU", 0.05), ("QU", 0), ("TQU", 0.05)])
def test_the_wiener_filter_equals_a_dense_solve(fields, r, noise):
    shape = (13, 15)
    weights = np.random.default_rng(1).uniform(1, 10, shape)
    instrument = (
        PAPER if noise == "stationary" else {"inverse_variance": weights, "beam_fwhm_arcmin": 3}
    )
    model = make_model(shape, fields, pixel=4.0, border=0.1, holes=1, r=r, **instrument)
    sky, matrices = simulate(model), DenseModel(model)
    lensing = dense(lambda m: textbook_lense(m, sky.phi, 4.0), shape)
    response = matrices.response @ np.kron(np.eye(len(fields)), lensing)
    values, vectors = np.linalg.eigh(matrices.prior)
    root = vectors * np.sqrt(np.maximum(values, 0))
    pull = (response @ root).T @ matrices.weight
    expected = root @ np.linalg.solve(
        np.eye(len(root)) + pull @ response @ root, pull @ sky.data.ravel()
    )
    found = wiener_filter(model, sky.data, sky.phi, tolerance=1e-10, steps=7)
    assert relative(found.ravel(), expected) < 1e-5


def test_a_solve_that_fits_the_errors_of_its_rough_flow_is_redone(monkeypatch):
    model = make_model((32, 32), "T", border=0.2)
    sky, profile, double = simulate(model), Profile(model.setup), np.dtype(float)
    x, posterior = profile.phi_prior.whiten(sky.phi), profile.posterior(model.setup.split(sky.data))
    flow, wiener = Flow(profile.phi_prior.deflection(x, double), 7), profile.wiener
    best = wiener.solve(posterior, flow, 1e-3)
    start = best.u + 0.3 * to_modes(model.grid, np.random.default_rng(1).normal(size=(1, 32, 32)))
    assert wiener.improve(posterior, flow, start, Accuracy(0.01)).refinement == 0
    wrong = Flow(profile.phi_prior.deflection(-x, double), 7)
    monkeypatch.setattr(flow, "rough", lambda refinement: flow if refinement else wrong)
    redone = wiener.improve(posterior, flow, start, Accuracy(0.01))
    assert redone.refinement == 1
    assert redone.chi2 == pytest.approx(best.chi2, abs=0.1)


def test_masked_temperature_takes_few_steps():
    """With a Fourier-diagonal preconditioner it takes thousands."""
    model = make_model((128, 128), "TQU", border=0.5, holes=6)
    single = np.dtype(np.float32)
    wiener = Profile(model.setup).wiener
    posterior, start = (
        wiener.posterior(model.setup.split(simulate(model).data)),
        wiener.prior.zero(single),
    )
    found = wiener.improve(posterior, no_lensing(model.grid, single), start, Accuracy(0.1))
    assert found.converged and found.steps < 110
