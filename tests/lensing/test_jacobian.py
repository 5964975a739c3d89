import numpy as np
import pytest

from lensing_core import Jacobian, LenseFlow, simulate
from tests.support import SHAPES, make_model, relative


@pytest.fixture(params=SHAPES[:3])
def case(request):
    model = make_model(request.param, "TQU")
    return model.grid, *((s.unlensed, s.phi) for s in (simulate(model, index=k) for k in range(3)))


def test_the_jacobian_matches_finite_differences(case):
    grid, (f, phi), (df, dphi), _ = case
    up, down = (LenseFlow(grid, phi + h * dphi, 7).lense(f + h * df) for h in (1e-5, -1e-5))
    field, potential = Jacobian(grid, f, phi, 7).apply(df, dphi)
    assert relative(field, (up - down) / 2e-5) < 1e-7
    assert np.array_equal(potential, dphi)


@pytest.mark.parametrize(
    ("forward", "backward"), [("apply", "adjoint"), ("inverse", "inverse_adjoint")]
)
def test_adjoint_identities(case, forward, backward):
    grid, point, a, (g, psi) = case
    jacobian, b = Jacobian(grid, *point), (g, psi * 1e15)
    left = sum(np.sum(u * v) for u, v in zip(b, getattr(jacobian, forward)(*a), strict=True))
    right = sum(np.sum(u * v) for u, v in zip(a, getattr(jacobian, backward)(*b), strict=True))
    assert left == pytest.approx(right, rel=1e-10)


def test_the_inverse_undoes_it(case):
    grid, point, change, _ = case
    jacobian = Jacobian(grid, *point, steps=20)
    assert relative(jacobian.inverse(*jacobian.apply(*change))[0], change[0]) < 1e-6
