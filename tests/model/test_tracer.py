"""The tracer's χ² against dense matrices, and its gradient and score against differences."""

from dataclasses import replace

import numpy as np
import pytest

import lensing_core as lc
from lensing_core.model.channels.tracer import kappa_spectrum
from lensing_core.model.parameters.catalogue import A_PHI, A_TRACER
from tests.support import DenseModel, band, correlation, make_model

ELL = np.arange(2501)
KAPPA = kappa_spectrum(lc.Theory.planck2015(), len(ELL))
GAIN = 3e4  # its unit is its own


def tracer_of(rho=0.7, **options):
    return lc.Tracer(GAIN**2 * KAPPA / rho**2, GAIN * KAPPA, ell_min=60, ell_max=2000, **options)


@pytest.fixture(scope="module")
def tiny():
    plain = make_model((15, 17), pixel=5, border=0.1)
    mask = plain.mask * (np.arange(17) > 4)
    model = replace(plain, tracer=tracer_of(mask=mask))
    return plain, model, lc.simulate(model, seed=2)


def test_its_chi2_is_that_of_dense_matrices(tiny):
    plain, model, sky = tiny
    maps, dense = model.by_channel(sky.data), DenseModel(plain)
    assert np.array_equal(maps["main"], lc.simulate(plain, seed=2).data)
    kappa = dense.filter(dense.ell**2 / 2 * (dense.ell < 2500)) @ sky.phi.ravel()
    residual = maps["tracer"].ravel() - GAIN * model.tracer.mask.ravel() * kappa
    noise = np.interp(dense.ell, ELL, GAIN**2 * KAPPA * (1 / 0.7**2 - 1)) / plain.grid.pixel**2
    kept = (dense.ell >= 60) & (dense.ell < 2000)
    expected = residual @ dense.filter(kept / np.where(kept, noise, 1)) @ residual
    with_it, without = (
        lc.Posterior(*own).terms(sky.unlensed, sky.phi).chi2
        for own in ((model, sky.data), (plain, maps["main"]))
    )
    assert with_it - without == pytest.approx(expected, rel=1e-6)
    assert model.dof == plain.dof + kept.sum()


def test_gradient_and_hessian_agree_with_differences(tiny):
    _, model, sky = tiny
    posterior, f = lc.Posterior(model, sky.data, steps=7), sky.unlensed
    step = 1e-4 * lc.simulate(model, seed=3).phi
    above, below = (posterior.terms(f, sky.phi + s * step).chi2 for s in (1, -1))
    slope = np.sum(posterior.gradient(f, sky.phi)[1] * step)
    assert slope == pytest.approx((above - below) / 2, rel=1e-5)
    above, below = (posterior.gradient(f, sky.phi + s * step)[1] for s in (1, -1))
    found = posterior.hessian_product(f, sky.phi, 0 * f, step)[1]
    assert np.sum(found * step) == pytest.approx(np.sum((above - below) / 2 * step), rel=1e-5)


@pytest.mark.parametrize("parameter", [A_TRACER, A_PHI], ids=lambda own: own.name)
@pytest.mark.parametrize("is_masked", [True, False])
def test_the_score_is_the_slope_of_the_least_chi2(tiny, parameter, is_masked):
    """But for the fill-in's part, which the score leaves out, and which is worked out here."""
    model = tiny[1] if is_masked else replace(tiny[1], tracer=tracer_of(mask=np.ones((15, 17))))
    data, dense = lc.simulate(model, seed=2).data, DenseModel(tiny[0])
    options = {"tolerance": 1e-7, "precision": "float64", "steps": 7}
    found = lc.maximize(model, data, **options)
    ends = [model.at({parameter: 1 + s * 1e-3}) for s in (1, -1)]
    above, below = (lc.maximize(end, data, start=found.phi, **options).chi2 for end in ends)
    ell, mask = dense.ell, model.tracer.mask.ravel()
    kept, area = (ell >= 60) & (ell < 2000), model.grid.pixel**2
    shared = np.interp(ell, ELL, GAIN**2 * KAPPA) / area
    change = kept * shared * (-2 if parameter is A_TRACER else 1)
    kappa = dense.filter(ell**2 / 2 * (ell < 2500)) @ found.phi.ravel()
    residual = model.by_channel(data)["tracer"].ravel() - GAIN * mask * kappa
    weight = kept / np.where(kept, shared * (1 / 0.7**2 - 1), 1)
    rooted = dense.filter(np.sqrt(np.abs(change)) * weight) @ residual
    of_the_fill = np.sign(change.sum()) * np.sum((1 - mask) * rooted**2) / 2
    score = parameter.score_from(found.slopes)
    assert score + of_the_fill == pytest.approx(-(above - below) / 4e-3, rel=2e-3, abs=2e-2)


def test_it_sharpens_kappa_in_noisy_data():
    plain = make_model((64, 64), pixel=6, noise_uk_arcmin=6, beam_fwhm_arcmin=3, ell_max=1700)
    found = []
    for model in (plain, replace(plain, tracer=tracer_of())):
        sky = lc.simulate(model)
        fit = lc.maximize(model, sky.data)
        assert fit.converged and abs(fit.z) < 3
        kappas = (lc.convergence(model.grid, own.phi) for own in (sky, fit))
        found.append(correlation(*(band(kappa, 6, 100, 600) for kappa in kappas)))
    assert found[0] < 0.65 and found[1] > 0.72


def test_impossible_tracers_are_refused():
    with pytest.raises(lc.InputError, match=r"correlation of 1\.2"):
        replace(make_model(), tracer=tracer_of(rho=1.2))
    with pytest.raises(lc.InputError, match="equally long"):
        lc.Tracer(KAPPA, KAPPA[:-1])
    model = replace(make_model(), tracer=tracer_of())
    with pytest.raises(lc.InputError, match="main, tracer"):
        lc.maximize(model, np.zeros((2, 32, 32)))
    with pytest.raises(lc.InputError, match="A_tracer needs a tracer"):
        lc.estimate_parameters(make_model(), lc.simulate(make_model()).data, ["A_tracer"])
