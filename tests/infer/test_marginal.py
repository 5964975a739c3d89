import numpy as np
import pytest

from benchmarks.common.textbook import textbook_lense
from lensing_core import convergence, maximize, maximize_marginal, simulate
from lensing_core.infer.marginal import determinant_gradient
from lensing_core.sky.fourier import dot
from lensing_core.solve.profile import Profile
from tests.support import DenseModel, dense, make_model


@pytest.mark.slow
def test_the_simulated_determinant_gradient_matches_the_dense_one():
    model = make_model((13, 15), pixel=4.0, border=0.12)
    profile, matrices, phi = Profile(model.setup), DenseModel(model), simulate(model).phi
    prior = matrices.prior

    def log_determinant(at):
        response = matrices.response @ np.kron(
            np.eye(2), dense(lambda m: textbook_lense(m, at, 4.0), at.shape)
        )
        return np.linalg.slogdet(
            np.eye(len(prior)) + matrices.weight @ response @ prior @ response.T
        )[1]

    x = profile.phi_prior.whiten(phi)
    batches = [
        determinant_gradient(profile, x, np.random.default_rng(k).spawn(30), np.dtype(float))[0]
        for k in range(10)
    ]
    inside = profile.phi_prior.colour(
        profile.curvature.inverse(batches.pop())
    )  # a direction with a large slope
    for change, significance in ((inside, 10), (phi, 0), (simulate(model, index=1).phi, 0)):
        exact = (log_determinant(phi + 1e-4 * change) - log_determinant(phi - 1e-4 * change)) / 2e-4
        slopes = [2 * dot(model.grid, batch, profile.phi_prior.whiten(change)) for batch in batches]
        error = np.std(slopes, ddof=1) / 3
        assert abs(np.mean(slopes) - exact) < 4 * error
        assert abs(exact) > significance * error


def test_the_marginal_maximum_has_no_mean_field():
    model = make_model((48, 48), border=0.3)
    means = []
    for index in range(6):
        sky = simulate(model, index=index)
        marginal = maximize_marginal(model, sky.data, simulations=8, seed=index)
        assert marginal.converged
        phis = (maximize(model, sky.data).phi, marginal.phi)
        means.append(
            [np.average(convergence(model.grid, phi), weights=model.window) for phi in phis]
        )
    joint, marginal = np.mean(means, axis=0)
    assert abs(marginal) < abs(joint) / 5


def test_the_skew_moves_the_marginal_maximum_towards_the_joint_one(monkeypatch):
    """The determinant alone overshoots the truth, by a small part of the joint mean field."""
    model = make_model((64, 64), border=0.3)
    data = simulate(model).data

    def mean_kappa(found):
        return np.average(convergence(model.grid, found.phi), weights=model.window)

    monkeypatch.setattr("lensing_core.infer.marginal.SIMULATIONS_PER_SKEW", 1)
    joint, corrected = maximize(model, data), maximize_marginal(model, data, simulations=30)
    monkeypatch.setattr("lensing_core.infer.marginal._skew", lambda *arguments: 0.0)
    peak = mean_kappa(maximize_marginal(model, data, simulations=30))
    assert 0.03 < (mean_kappa(corrected) - peak) / (mean_kappa(joint) - peak) < 0.4
