import numpy as np
import pytest

from lensing_core import Grid, Theory
from lensing_core.infer import studies


def test_the_dense_determinant_of_a_known_operator():
    scale = np.arange(1.0, 36).reshape(5, 7)
    found = studies.log_determinant(Grid((5, 7), 1), lambda maps: np.roll(maps * scale, 1, -1))
    assert found == pytest.approx(np.log(scale).sum())


def test_only_powerlens_has_a_determinant_that_matters():
    terms = studies.determinant_study(Theory.planck2015(), 16, 8, 1)
    assert terms["prior"].mean() == pytest.approx(255, rel=0.3)
    assert terms["powerlens"].std() > 0.5 > 1e3 * terms["lenseflow"].std()


def test_both_operators_err_alike_on_pixels():
    maps = studies.pixelization_study(Theory.planck2015(), 16, 1)
    flow, series = maps["lenseflow_error"], maps["powerlens_error"]
    assert np.std(flow - series) < flow.std() < maps["lensing"].std() / 2


def test_only_the_marginal_toy_posterior_finds_r():
    toy = studies.toy_study(1)
    assert toy["r"][toy["marginal"].argmin()] == pytest.approx(1, abs=0.15)
    assert (toy["joint"].argmin(), toy["joint_scaled"].argmin()) == (len(toy["r"]) - 1, 0)
