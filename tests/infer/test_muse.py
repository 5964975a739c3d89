from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from lensing_core import InputError, Theory, to_teb
from lensing_core.infer.estimator.grid import GridEstimate
from lensing_core.infer.estimator.scores import Group, Measurement
from lensing_core.infer.muse.scores import NoDelensing, Scorer, fitter
from lensing_core.infer.muse.simulations import InMemory, Simulated
from lensing_core.model.parameters.catalogue import R
from lensing_core.model.simulation.draws import draw
from lensing_core.solve.profile import Profile
from tests.support import correlation, make_model, relative


@pytest.mark.slow
def test_without_lensing_it_is_the_exact_gaussian_likelihood():
    planck = Theory.planck2015()
    theory = Theory(planck.unlensed, 0 * planck.potential, planck.tensor, planck.unlensed)
    model = make_model((45, 45), pixel=20.0, theory=theory, noise_uk_arcmin=4)
    grid, data = np.array([0, 0.05, 0.1]), draw(model.setup, 1, 0)[0]
    groups, cache = [], InMemory()
    for at in (replace(model, r=r) for r in grid):
        scorer = Scorer(at.setup, [R], fitter(Profile(at.setup), [R]))
        of_data = scorer.of_data(data)
        assert of_data.scores == pytest.approx(
            NoDelensing(at.setup, [R]).of_data(data).scores, rel=1e-3
        )
        skies = [scorer.of_simulation(Simulated(at.setup, 1, k, cache), k < 50) for k in range(100)]
        groups.append([Group([of_data], skies)])
    found = GridEstimate(grid, groups).posterior

    ly, lx = np.meshgrid(*2 * [2 * np.pi * np.fft.fftfreq(45, model.grid.pixel)], indexing="ij")
    modes = -np.fft.fft2(data[""], norm="ortho") * model.grid.pixel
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


GRID = np.array([0, 0.05, 0.1])


def linear(values, sigma=0.01, first=0, response=1):
    """The scores at each r of patches whose Gaussian measurements of r are these `values`."""
    noise = np.random.default_rng(0).standard_normal((400, 1))
    simulations = (noise - noise.mean()) / noise.std(ddof=1) / sigma
    responses, patches = np.full((200, 1, 1), response / sigma**2), first + np.arange(len(values))
    skies = list(map(Measurement, simulations))
    each = (list(map(Measurement, np.c_[values - r] / sigma**2)) for r in GRID)
    return [[Group(data, skies, patches, responses)] for data in each]


@pytest.mark.parametrize(
    ("value", "position", "limit"),
    [(0.0, "on", 0.0196), (-0.01, "below", 0.0141), (0.06, "on", None), (0.2, "above", None)],
)
def test_limits_and_roots_off_the_grid(value, position, limit):
    found = GridEstimate(GRID, linear([value + 1e-9])).posterior
    assert (found.estimate, found.sigma) == pytest.approx((value, 0.01), abs=1e-6)
    assert found.monte_carlo_error == pytest.approx(0.01 / 20, rel=0.5)
    assert found.position == position
    assert found.upper_limit == (limit and pytest.approx(limit, rel=0.02))


def test_scores_that_say_nothing_are_refused():
    with pytest.raises(InputError, match="too little"):
        GridEstimate(GRID, linear([0.0], response=0))


def test_patches_that_share_simulations_share_their_error():
    values = np.linspace(0.035, 0.065, 100)
    found = GridEstimate(GRID, linear(values))
    assert found.posterior.estimate == pytest.approx(0.05)
    assert found.agreement.statistical_sigma == pytest.approx(0.01 / 10)
    assert found.posterior.monte_carlo_error == pytest.approx(0.01 / 20, rel=0.05)
    assert found.posterior.sigma == pytest.approx(np.hypot(0.01 / 10, 0.01 / 20), rel=0.02)
    assert found.agreement.pulls == pytest.approx((values - 0.05) / 0.01)
    assert found.agreement.p_value > 0.5
    assert GridEstimate(GRID, linear([0.01, 0.09])).agreement.p_value < 1e-6


def test_patches_are_weighted_by_their_depth():
    pairs = zip(linear([0.03]), linear([0.08], sigma=0.02, first=1), strict=True)
    found = GridEstimate(GRID, [deep + shallow for deep, shallow in pairs])
    assert found.posterior.estimate == pytest.approx((4 * 0.03 + 0.08) / 5)


@pytest.mark.parametrize("cut_out", [False, True])
@pytest.mark.parametrize("fields", ["T", "QU"])
def test_a_sky_is_made_once_for_every_r(cut_out, fields, monkeypatch):
    """At r = 0 it is the sky made whole. Above, its tensor B modes are still that sky's."""
    planck = Theory.planck2015()
    theory = replace(planck, tensor=planck.tensor * [[1], [0], [1], [0]])  # E is drawn anew
    model = make_model((24, 24), fields, 12.0, border=0.5, r=0, theory=theory)
    model = replace(model, cut_out=cut_out)
    cache, loud = InMemory(), replace(model, r=0.1)
    at_zero = Simulated(model.setup, 1, 0, cache).data[""]
    assert relative(at_zero, Simulated(model.setup, 1, 0).data[""]) < 1e-6
    whole = Simulated(loud.setup, 1, 0).data[""]
    monkeypatch.setattr("lensing_core.infer.muse.simulations.skies", None)
    added = Simulated(loud.setup, 1, 0, cache).data[""] - at_zero
    assert Simulated(replace(model, r=0.4).setup, 1, 0, cache).data[""] - at_zero == pytest.approx(
        2 * added
    )
    if fields == "QU":
        assert correlation(*(to_teb(model.grid, d)[1] for d in (added, whole - at_zero))) > 0.99
