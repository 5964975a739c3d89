"""The fit for inference: no mean field, lensing by interpolation, and a stop on the scores."""

from dataclasses import replace

import numpy as np
import pytest

from lensing_core import InputError, delense, maximize, simulate, store, to_teb
from lensing_core.infer.efficiency import free_b
from lensing_core.infer.muse.scores import Scorer, fitter
from lensing_core.lensing.flow import LenseFlow
from lensing_core.model.flat.mean_field import determinant_slope
from lensing_core.model.parameters.catalogue import R, bands_between
from lensing_core.sky.fourier import dot, filtered, to_modes
from lensing_core.solve.maximize import run_search, starting_at
from lensing_core.solve.profile import Profile
from lensing_core.solve.search import Search
from tests.campaign.runs import summary, work
from tests.support import DenseModel, band, correlation, dense, make_model, write_config


def kappa(model, phi):
    return filtered(model.grid, phi, model.grid.ell**2 / 2)


@pytest.mark.parametrize("fields", ["T", "QU"])
def test_the_closed_form_is_the_slope_of_the_dense_determinant(fields):
    """It is exact where the weight varies slowly, so the depth here is one long wave."""
    wave = np.cos(2 * np.pi * np.arange(105) / 105) * np.ones((7, 1))
    model = make_model(
        (7, 105), fields, 6.0, inverse_variance=np.exp(2 * wave), beam_fwhm_arcmin=20
    )
    phi, matrices = 1e-7 * wave, DenseModel(model)
    weight, prior = matrices.response.T @ matrices.weight @ matrices.response, matrices.prior

    def log_determinant(phi):
        flow = dense(LenseFlow(model.grid, phi).lense, matrices.shape)
        return np.linalg.slogdet(np.eye(len(flow)) + weight @ flow @ prior @ flow.T)[1]

    exact = (log_determinant(phi) - log_determinant(-phi)) / 2
    found = 2 * dot(model.grid, determinant_slope(model.setup), to_modes(model.grid, phi))
    assert found == pytest.approx(exact, rel=0.15)


def test_a_jump_in_the_spectrum_does_not_drive_the_fit_away():
    """Far more B power below some ℓ can only lower χ², if the mean field is still held off."""
    model = make_model((64, 64), border=0.6)
    data, options = simulate(model).data, {"mean_field": "remove", "lensing": "interpolation"}
    plain, free = (maximize(own, data, **options) for own in (model, model.at(free_b(model.grid))))
    assert free.z < plain.z + 1
    slopes = [determinant_slope(own.setup) for own in (model, model.at(free_b(model.grid)))]
    assert np.linalg.norm(slopes[1] - slopes[0]) < 0.1 * np.linalg.norm(slopes[0])


def test_the_options_remove_the_mean_field_and_keep_the_rest():
    model = make_model((48, 48), border=0.4)
    sky, inside = simulate(model), model.window == 1
    joint = maximize(model, sky.data)
    interpolated = maximize(model, sky.data, lensing="interpolation")
    removed = maximize(model, sky.data, mean_field="remove", lensing="interpolation")
    assert joint.steps > 0 == removed.steps and removed.converged and interpolated.converged
    maps = [kappa(model, one.phi)[inside] for one in (sky, joint, interpolated, removed)]
    assert correlation(maps[1], maps[2]) > 0.98
    assert abs(np.mean(maps[3] - maps[0])) < abs(np.mean(maps[1] - maps[0])) / 2
    with pytest.raises(InputError, match="mean_field is 'keep' or 'remove'"):
        maximize(model, sky.data, mean_field="drop")


def test_its_scores_are_those_of_a_tight_fit_within_a_small_part_of_their_scatter():
    model = make_model((48, 48), border=0.4)
    profile, parameters = Profile(model.setup), [R, *bands_between("phi", [30, 600, 1500])]
    tight = Search(tolerance=0.01, mean_field="remove", lensing="interpolation")

    def fit_tightly(data):
        return run_search(profile, profile.posterior(data), replace(tight), starting_at(profile))

    skies = [simulate(model, index=index).data for index in range(8)]
    usual, exact = (
        np.array(
            [
                Scorer(model.setup, parameters, fit).of_data(model.setup.split(d), False).scores
                for d in skies
            ]
        )
        for fit in (fitter(profile, parameters), fit_tightly)
    )
    assert np.all(np.std(usual - exact, axis=0) < 0.2 * np.std(exact, axis=0))


def test_the_validation_stays_on_the_joint_maximum_and_unsettled_fits_are_named(tmp_path):
    settings = {
        "mask": {"border_deg": 0.2},
        "maximizer": {"mean_field": "remove", "lensing": "interpolation"},
        "ensemble": {"size": 2},
    }
    assert work(write_config(tmp_path, size=24, **settings), tmp_path / "out")[1] == 0
    assert store.read(tmp_path / "out/maximum.h5").attributes["steps"] == 0
    assert store.read(tmp_path / "out/ensemble/joint/00000.h5").attributes["steps"] > 0

    settings = {
        "maximizer": {"iterations": 1},
        "parameters": {"fit": ["r"], "simulations": 4, "iterations": 1},
    }
    work(write_config(tmp_path, size=24, **settings), tmp_path / "short")
    assert len(summary(tmp_path / "short", "parameters")["not_converged"]) == 5


@pytest.mark.parametrize("border", [0, 0.6])
def test_the_template_leaves_the_datas_own_large_scale_b_alone(border):
    """B that is added to the data must not come back in the template, as it does in a plain fit."""
    instrument = {"noise_uk_arcmin": 1, "beam_fwhm_arcmin": 6, "ell_max": 1700}
    model = make_model((64, 64), pixel=6, border=border, r=0.001, **instrument)
    grid, data = model.grid, simulate(model, seed=1).data
    white = band(np.random.default_rng(1).normal(size=grid.shape), 6, 80, 260)
    b = 0.1 * white / white.std()
    ell_y, ell_x = np.meshgrid(*[np.fft.fftfreq(64)] * 2, indexing="ij")
    angle, modes = 2 * np.arctan2(ell_y, ell_x), np.fft.fft2(b)
    added = np.fft.ifft2([-np.sin(angle) * modes, np.cos(angle) * modes]).real
    b = to_teb(grid, added)[-1] * model.window

    def share_taken(prior):
        templates = []
        for maps in (data, data + model.signal(added)):
            found = maximize(prior, maps, tolerance=0.01)
            templates.append(delense(model, maps, found.phi, found.unlensed).b_template)
        return np.sum((templates[1] - templates[0]) * b) / np.sum(b * b)

    assert abs(share_taken(model.at(free_b(grid)))) < 0.015
    assert share_taken(model) > 0.5
