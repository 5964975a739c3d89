"""How far from the maximum the solvers say they are, under a mask, against how far they are."""

import numpy as np
import pytest

from lensing_core import maximize, simulate
from lensing_core.infer.marginal import determinant_gradient
from lensing_core.model.simulation.draws import draw
from lensing_core.sky.fourier import dot
from lensing_core.solve.lbfgs.optimizer import Lbfgs
from lensing_core.solve.maximize import starting_at
from lensing_core.solve.profile import Profile
from lensing_core.solve.search import Search
from tests.support import make_model

MODEL = make_model((64, 64), border=0.8, holes=2)


@pytest.mark.parametrize("iterations", [2, 12])
def test_algorithm_1_knows_its_distance_from_the_maximum(iterations):
    data = simulate(MODEL).data
    found = maximize(MODEL, data, method="coordinate", iterations=iterations)
    gap, sigma = found.chi2 - maximize(MODEL, data).chi2, np.sqrt(2 * MODEL.dof)
    assert found.chi2_gap == pytest.approx(gap, abs=0.03 * sigma)
    assert found.converged == (gap < sigma)


def test_the_marginal_search_knows_how_far_a_gradient_moves_the_maximum():
    profile, data = Profile(MODEL.setup), draw(MODEL.setup, 1, 0)[0]
    gradients, maxima, start = [], [], starting_at(profile)
    for seed in (1, 2):
        draws = (np.random.default_rng([seed, k]) for k in range(10))
        gradients.append(determinant_gradient(profile, start.x, draws, np.dtype("f4"))[0])
        search = Lbfgs(
            profile, profile.posterior(data), Search(tolerance=0.02), start, gradients[-1]
        )
        search.run()
        maxima.append(search.state.point.x)
    change = gradients[0] - gradients[1]
    moved = dot(MODEL.grid, change, maxima[1] - maxima[0])
    assert profile.curvature.gain(change) == pytest.approx(moved, rel=0.15)
