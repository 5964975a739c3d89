import numpy as np
import pytest

from lensing_core import LenseFlow, Posterior, simulate
from tests.support import DenseModel, make_model, relative

BOTH = pytest.mark.parametrize("parametrization", ["unlensed", "lensed"])


def case(parametrization, shape, fields="TQU"):
    model = make_model(shape, fields, pixel=6.0, border=0.15, r=0.2)
    skies = [simulate(model, index=k) for k in range(3)]
    posterior = Posterior(model, skies[0].data, parametrization=parametrization, steps=7)
    return (
        posterior,
        (getattr(skies[0], parametrization), skies[0].phi),
        *((s.unlensed, s.phi) for s in skies[1:]),
    )


def moved(point, change, h):
    return [a + h * b for a, b in zip(point, change, strict=True)]


def inner(a, b):
    return sum(np.sum(u * v) for u, v in zip(a, b, strict=True))


def test_terms_and_determinant_match_dense_matrices():
    model = make_model((9, 11), "TQU", pixel=10.0, border=0.2, r=0.2)
    sky, matrices = simulate(model), DenseModel(model)
    terms = Posterior(model, sky.data).terms(sky.unlensed, sky.phi)
    residual = sky.data.ravel() - matrices.response @ sky.lensed.ravel()
    assert terms.chi2_data == pytest.approx(residual @ matrices.weight @ residual, rel=1e-9)
    potential = np.interp(
        matrices.ell, np.arange(len(model.theory.potential)), model.theory.potential
    )
    logdet = 0
    for found, covariance, maps, zero_modes in (
        (terms.chi2_f, matrices.prior, sky.unlensed, 3),
        (terms.chi2_phi, matrices.filter(potential / model.grid.pixel**2), sky.phi, 1),
    ):
        values, vectors = (a[..., zero_modes:] for a in np.linalg.eigh(covariance))
        assert found == pytest.approx(np.sum((maps.ravel() @ vectors) ** 2 / values), rel=1e-5)
        logdet += np.log(values).sum()
    assert terms.logdet == pytest.approx(logdet, abs=1e-3)
    assert make_model(r=0).log_determinant() == -np.inf


def test_the_parametrizations_agree():
    model = make_model((15, 18), pixel=6.0, r=0.2)
    sky = simulate(model)
    lensed = LenseFlow(model.grid, sky.phi, 20).lense(sky.unlensed)
    first = Posterior(model, sky.data, steps=20).terms(sky.unlensed, sky.phi)
    second = Posterior(model, sky.data, parametrization="lensed", steps=20).terms(lensed, sky.phi)
    assert second.total == pytest.approx(first.total, abs=1e-3)


@BOTH
@pytest.mark.parametrize("shape", [(12, 12), (9, 14)])
def test_derivatives_match_finite_differences(parametrization, shape):
    posterior, point, a, b = case(parametrization, shape)
    for change in ((a[0], 0 * a[1]), (0 * a[0], a[1])):
        up, down = (moved(point, change, h) for h in (1e-5, -1e-5))
        slope = (posterior.terms(*up).chi2 - posterior.terms(*down).chi2) / 2e-5
        assert inner(posterior.gradient(*point), change) == pytest.approx(slope, rel=1e-6)
        product = posterior.hessian_product(*point, *change)
        for exact, high, low in zip(
            product, posterior.gradient(*up), posterior.gradient(*down), strict=True
        ):
            assert relative(exact, (high - low) / 2e-5) < 1e-6
    left, right = (
        inner(b, posterior.hessian_product(*point, *a)),
        inner(a, posterior.hessian_product(*point, *b)),
    )
    assert left == pytest.approx(right, rel=1e-9)
