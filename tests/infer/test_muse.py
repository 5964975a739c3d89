from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from lensing_core import InputError, Theory, maximize, simulate
from lensing_core.infer.muse import NoDelensing, ScoreTable, combine, response_step, score_datasets
from tests.support import make_model


@pytest.mark.slow
def test_without_lensing_it_is_the_exact_gaussian_likelihood():
    planck = Theory.planck2015()
    theory = Theory(planck.unlensed, 0 * planck.potential, planck.tensor, planck.unlensed)
    model = make_model((45, 45), pixel=20.0, theory=theory, noise_uk_arcmin=4)
    grid, data = np.array([0, 0.05, 0.1]), simulate(model).data
    models = [replace(model, r=r) for r in grid]
    scores = np.full((2, len(grid), 100), np.nan)
    for i, at in enumerate(models):
        for k in range(100):
            base, *pair = (maximize(at, d).r_score for d in score_datasets(at, 1, k))
            scores[:, i, k] = base, np.mean(pair or np.nan)
    data_scores = np.array([maximize(at, data).r_score for at in models])
    assert data_scores == pytest.approx([NoDelensing(at).score(data) for at in models], rel=1e-3)
    found = ScoreTable(grid, *scores).posterior(data_scores)

    ly, lx = np.meshgrid(*2 * [2 * np.pi * np.fft.fftfreq(45, model.grid.pixel)], indexing="ij")
    modes = -np.fft.fft2(data, norm="ortho") * model.grid.pixel
    c, s = np.cos(2 * np.arctan2(ly, lx)), np.sin(2 * np.arctan2(ly, lx))
    power = np.abs([c * modes[0] + s * modes[1], c * modes[1] - s * modes[0]]) ** 2
    scalar, tensor = (
        np.array([np.interp(np.hypot(lx, ly), np.arange(len(row)), row) for row in table[1:3]])
        for table in (theory.unlensed, theory.tensor)
    )

    def total(r):
        return scalar + r * tensor + 2 * np.radians(4 / 60) ** 2

    best = brentq(lambda r: np.sum(tensor * (power - total(r)) / total(r) ** 2), 0, 1)
    sigma = (np.sum((tensor / total(best)) ** 2) / 2) ** -0.5
    assert found.position == "on"
    assert abs(found.estimate - best) < 3 * found.monte_carlo_error < sigma / 2
    assert found.sigma == pytest.approx(sigma, rel=3 / np.sqrt(2 * 100))
    exact = np.array([-np.sum(power / total(r) + np.log(total(r))) / 2 for r in found.r])
    assert np.abs(np.exp(exact - exact.max()) - np.exp(found.log_posterior)).max() < 0.2


def linear_table(sigma=0.01):
    """Scores of a Gaussian measurement of r."""
    grid, noise = np.array([0, 0.05, 0.1]), np.random.default_rng(0).standard_normal(400)
    scores = np.tile((noise - noise.mean()) / noise.std(ddof=1) / sigma, (3, 1))
    steps = np.array([response_step(r) for r in grid])[:, None]
    return grid, scores, scores + steps / sigma**2


@pytest.mark.parametrize(
    ("value", "position", "limit"),
    [(0.0, "on", 0.0196), (-0.01, "below", 0.0141), (0.06, "on", None), (0.2, "above", None)],
)
def test_limits_and_roots_off_the_grid(value, position, limit):
    grid, scores, raised = linear_table()
    found = ScoreTable(grid, scores, raised).posterior((value + 1e-9 - grid) / 0.01**2)
    assert (found.estimate, found.sigma) == pytest.approx((value, 0.01), abs=1e-6)
    assert found.monte_carlo_error == pytest.approx(0.01 / 20, rel=0.5)
    assert found.position == position
    assert found.upper_limit == (limit and pytest.approx(limit, rel=0.02))


def test_scores_that_say_nothing_are_refused():
    grid, scores, _ = linear_table()
    with pytest.raises(InputError, match="too little"):
        ScoreTable(grid, scores, scores)


def test_patches_that_share_simulations_share_their_error():
    grid, scores, raised = linear_table()
    shared, values = ScoreTable(grid, scores, raised), np.linspace(0.035, 0.065, 100)
    found = combine([(shared, (value - grid) / 0.01**2) for value in values])
    assert found.posterior.estimate == pytest.approx(0.05)
    assert found.statistical_sigma == pytest.approx(0.01 / 10)
    assert found.posterior.monte_carlo_error == pytest.approx(0.01 / 20, rel=0.05)
    assert found.posterior.sigma == pytest.approx(np.hypot(0.01 / 10, 0.01 / 20), rel=0.02)
    assert found.pulls == pytest.approx((values - 0.05) / 0.01) and found.p_value > 0.5
    apart = combine([(shared, (value - grid) / 0.01**2) for value in (0.01, 0.09)])
    assert apart.p_value < 1e-6


def test_patches_are_weighted_by_their_depth():
    grid, *deep = linear_table(0.01)
    _, *shallow = linear_table(0.02)
    patches = [
        (ScoreTable(grid, *deep), (0.03 - grid) / 0.01**2),
        (ScoreTable(grid, *shallow), (0.08 - grid) / 0.02**2),
    ]
    assert combine(patches).posterior.estimate == pytest.approx((4 * 0.03 + 0.08) / 5)
