import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lensing_core.solve.line_search import Trial, lowest


def search(function, gradient, probes, reach=np.inf):
    def attempt(move):
        return Trial(move, function(move), move) if np.abs(move).max() < reach else None

    return lowest(attempt, lambda move: float(gradient @ move), probes)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(0.5, 20), st.floats(0.5, 20), st.floats(-0.6, 0.6))
def test_the_minimum_of_a_quadratic_is_found_in_a_plane(first, second, coupling):
    hessian, pull = np.array([[1, coupling], [coupling, 1]]), np.array([first, -second])
    found = search(lambda m: m @ hessian @ m - 2 * pull @ m, -2 * pull, 0.05 * np.eye(2))
    assert found.move == pytest.approx(np.linalg.solve(hessian, pull), abs=1e-6)


def test_a_step_that_only_turns_phases_is_not_taken_to_be_stiff():
    """|exp(10 i m)|² does not change, but its linearization would stop the search at m = 0.01."""
    found = search(
        lambda m: abs(np.exp(10j * m[0])) ** 2 + (m[0] - 1) ** 2 - 2,
        np.array([-2.0]),
        [np.array([0.05])],
    )
    assert found.move[0] == pytest.approx(1)


def test_the_search_stays_within_reach_and_never_goes_uphill():
    slope, probes = np.array([-2.0]), [np.array([0.05])]
    assert 0.2 < search(lambda m: (m[0] - 1) ** 2 - 1, slope, probes, reach=0.4).move[0] < 0.4
    assert search(lambda m: 1.0, slope, probes) is None
