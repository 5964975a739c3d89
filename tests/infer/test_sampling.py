from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.bias import calibration
from lensing_core import Grid, LenseFlow, Theory, sample, simulate
from lensing_core.infer.sampling.chain import WARM_UP, Sampler
from lensing_core.infer.sampling.density import Density, Vector
from lensing_core.infer.sampling.diagnostics import diagnose, model_warnings
from lensing_core.infer.sampling.ranges import Ranges, limits_of
from lensing_core.infer.sampling.volume import log_volume
from lensing_core.model.flat.observation import plane_images
from lensing_core.model.parameters.catalogue import PARAMETERS
from lensing_core.sky.fourier import to_modes
from tests.support import DenseModel, dense, make_model

PLANCK = Theory.planck2015()
UNLENSED = Theory(PLANCK.unlensed, 1e-8 * PLANCK.potential, PLANCK.tensor, PLANCK.unlensed)


def started(model, parameters=PARAMETERS[:2], data=None, **options):
    data = simulate(model).data if data is None else data
    sampler = Sampler(
        model.setup, model.setup.split(data), parameters, limits_of(parameters, {}, ""), **options
    )
    return sampler, sampler.start(0, np.zeros(model.grid.shape))


@pytest.mark.parametrize(("fields", "count"), [("TQU", 5), ("T", 2)])
def test_the_gradient_is_that_of_the_energy(fields, count):
    hits = np.linspace(0.5, 2, 20) * np.ones((16, 1))
    instrument = {"noise_uk_arcmin": 2, "beam_fwhm_arcmin": 5, "hits": hits, "ell_x_min": 300}
    model = make_model((16, 20), fields, pixel=5.0, border=0.15, **instrument)
    sampler, chain = started(model, PARAMETERS[:count], precision="float64")
    point, steps, velocity = chain.walker.point, chain.walker.flow_steps, chain.walker.velocity
    for direction in [velocity, *(Vector(0 * velocity.modes, e) for e in np.eye(count))]:
        low, high = (
            sampler.density.at(point.position.plus(nudge, direction), steps).energy
            for nudge in (-1e-4, 1e-4)
        )
        slope = point.gradient.dot(model.grid, direction)
        assert slope == pytest.approx((high - low) / 2e-4, rel=1e-4, abs=1e-4)


def test_the_flows_determinant_is_that_of_its_matrix():
    grid, (y, x) = Grid((28, 32), 3), np.indices((28, 32))
    phi = 4 * grid.pixel**2 * (np.cos(2 * np.pi * x / 32) + np.sin(2 * np.pi * y / 28))
    exact = np.linalg.slogdet(dense(LenseFlow(grid, phi, steps=5).inverse, grid.shape))[1]
    found = log_volume(grid, to_modes(grid, phi), 5)[0]
    assert exact < -0.05 and found == pytest.approx(exact, rel=0.25)


def test_a_cut_outs_planes_do_not_matter():
    model = replace(make_model((16, 20), pixel=8.0, border=0.3), cut_out=True)
    data = simulate(replace(model, cut_out=False)).data
    first, chain = started(model, data=data, precision="float64")
    second, _ = started(
        model, data=data + 3 * plane_images(model.setup.channels[0]).sum(1), precision="float64"
    )
    point, steps = chain.walker.point, chain.walker.flow_steps
    assert second.density.at(point.position, steps).energy == pytest.approx(point.energy, abs=1e-6)
    assert first.density.at(point.position, steps).energy == point.energy


def exact_posterior(model, data, grid):
    """The mean and σ of r, from dense matrices."""
    matrices = DenseModel(model)
    weight = matrices.response.T @ matrices.weight @ matrices.response
    pull = matrices.response.T @ matrices.weight @ data.ravel()
    scalar, tensor = (matrices.covariance(s) for s in (PLANCK.unlensed, PLANCK.tensor))
    base = np.linalg.inv(np.eye(len(pull)) + weight @ scalar)
    sizes, axes = np.linalg.eigh(tensor)
    root = axes * np.sqrt(np.maximum(sizes, 0))
    gains, modes = np.linalg.eigh(root.T @ base @ weight @ root)
    seen, total = modes.T @ root.T @ base @ pull, 1 + np.outer(grid, gains)
    log = np.sum(grid[:, None] * seen**2 / total - np.log(total), axis=1) / 2
    mean = np.average(grid, weights=np.exp(log - log.max()))
    return mean, np.sqrt(np.average((grid - mean) ** 2, weights=np.exp(log - log.max())))


@pytest.mark.parametrize(("method", "samples"), [("langevin", 100), ("hmc", 40)])
def test_without_lensing_it_is_the_exact_gaussian_likelihood(method, samples):
    """`benchmarks/bias/calibration.py` has the same, to 0.1σ."""
    model = make_model((15, 15), pixel=30.0, border=0.6, theory=UNLENSED, noise_uk_arcmin=5)
    data = simulate(model).data
    found = sample(model, data, ["r"], chains=2, effective_samples=samples, method=method)
    mean, sigma = exact_posterior(model, data, np.linspace(0, 2, 2001))
    own = found.summary["r"]
    assert found.converged and own["ess"] >= samples and found.rejected == 0
    assert own["mean"] == pytest.approx(mean, abs=3 * sigma / np.sqrt(own["ess"]))
    assert own["sd"] == pytest.approx(sigma, rel=3 / np.sqrt(own["ess"]))
    assert found.maps["unlensed_b_samples"].shape[1:] == found.maps["kappa_sd"].shape == (15, 15)


def test_the_calibration_notices_a_missing_determinant():
    """The whole test, over a hundred datasets, is `benchmarks/bias/calibration.py`."""
    model = calibration.small_model()
    right = calibration.ranks_of(model, 1, 30)[0]
    with calibration.without_determinant():
        assert calibration.ranks_of(model, 1, 30)[0] < right - 0.25


def test_a_bad_step_is_rejected_counted_and_never_stored(monkeypatch):
    sampler, chain = started(make_model((12, 12), "T", pixel=8.0), [])
    point, steps = chain.walker.point, chain.walker.flow_steps
    for factor in (100, np.nan):
        assert sampler.density.at(point.position.times(factor), steps) is None
    chain.moves = WARM_UP
    monkeypatch.setattr(Density, "at", lambda *_: None)
    for _ in range(5):
        sampler.advance(chain)
    assert chain.walker.point is point and chain.walker.rejected == 10
    found = diagnose(["kappa_rms"], 2 * [chain.record.rows], 10)
    assert not found["converged"] and "20 steps reached a caustic" in found["warnings"][-1]


def test_coarse_pixels_on_a_real_sky_get_a_warning():
    coarse, fine = (make_model((8, 8), pixel=pixel) for pixel in (10.0, 3.0))
    assert "ℓ < 1080" in model_warnings(replace(coarse, cut_out=True).setup)[0]
    assert model_warnings(coarse.setup) == model_warnings(replace(fine, cut_out=True).setup) == []


def test_chains_that_disagree_have_not_converged():
    rows = np.zeros((2, 500, 3))
    rows[..., 2] = np.random.default_rng(0).standard_normal((2, 500))
    assert diagnose(["r"], rows, 400)["converged"]
    rows[1, :, 2] += 1
    found = diagnose(["r"], rows, 400)
    assert not found["converged"] and "chains disagree on r" in found["warnings"][-1]


@given(st.floats(-15, 15), st.floats(0.01, 3), st.sampled_from([0.5, 4.0, np.inf]))
def test_a_coordinate_has_the_density_of_a_flat_prior(y, scale, high):
    ranges, pair = Ranges(np.array([0.2]), np.array([high]), np.array([scale])), np.array([y, 0.3])
    slopes = (ranges.values(pair + 1e-3) - ranges.values(pair - 1e-3)) / 2e-3
    assert np.log(slopes[0] / slopes[1]) == pytest.approx(
        -np.diff(ranges.log_slope(pair))[0], abs=1e-3
    )
    assert ranges.coordinates(ranges.values(pair)) == pytest.approx(pair, abs=1e-5)
