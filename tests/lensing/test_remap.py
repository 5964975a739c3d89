import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensing_core import Grid, LenseFlow, simulate
from lensing_core.lensing.deflection import Deflection
from lensing_core.lensing.remap import Remap
from lensing_core.sky.fourier import filtered, to_maps, to_modes
from tests.support import SHAPES, make_model, relative


def remap(grid, phi, threads=1):
    return Remap(Deflection.of_map(grid, phi, threads))


@pytest.mark.parametrize("pixels", [0.8, 50])
def test_a_wave_is_read_off_however_far_it_is_deflected(pixels):
    grid = Grid((33, 40), 2.0)
    y, x = np.indices(grid.shape) * grid.pixel
    ky, kx = 2 * np.pi / (np.array(grid.shape) * grid.pixel)
    size = pixels * grid.pixel / kx
    slope = size * np.cos(kx * x + ky * y)
    expected = np.cos(2 * kx * (x + kx * slope) - ky * (y + ky * slope))
    found = remap(grid, size * np.sin(kx * x + ky * y)).apply(np.cos(2 * kx * x - ky * y)[None])
    assert np.abs(found[0] - expected).max() < 1e-8


@given(st.sampled_from([*SHAPES, (1, 6), (2, 3), (5, 1)]), st.integers(0, 99))
def test_the_adjoint_is_exact_and_no_deflection_changes_little(shape, seed):
    grid, rng = Grid(shape, 3.0), np.random.default_rng(seed)
    a, b = rng.standard_normal((2, 2, *shape))
    operator = remap(grid, 1e-6 * rng.standard_normal(shape))
    assert np.sum(a * operator.apply(b)) == pytest.approx(
        np.sum(b * operator.adjoint(a)), abs=1e-11
    )
    assert relative(remap(grid, np.zeros(shape)).apply(a), a) < 3e-3


@pytest.mark.parametrize("shape", SHAPES)
def test_the_phi_gradient_matches_finite_differences(shape):
    model = make_model(shape)
    grid, sky, other = model.grid, simulate(model), simulate(model, index=1)
    up, down = (
        np.sum(other.unlensed * remap(grid, sky.phi + h * other.phi).apply(sky.unlensed))
        for h in (1e-5, -1e-5)
    )
    modes = remap(grid, sky.phi).linearize_modes(to_modes(grid, sky.unlensed))[1](other.unlensed)[1]
    assert np.sum(to_maps(grid, modes) * other.phi) == pytest.approx((up - down) / 2e-5, rel=1e-6)


def test_it_is_lenseflow_on_smooth_maps_with_any_threads():
    model = make_model((256, 270), "TQU")
    grid, sky = model.grid, simulate(model)
    f, phi = (filtered(grid, maps, grid.ell < 700) for maps in (sky.unlensed, sky.phi))
    flow, operator = LenseFlow(grid, phi, 20), remap(grid, phi, threads=2)
    assert relative(operator.apply(f), flow.lense(f)) < 1e-5
    assert relative(operator.adjoint(f), flow.adjoint(f)) < 1e-3
    assert relative(operator.apply(f, inverse=True), flow.inverse(f)) < 1e-3
    assert relative(operator.adjoint(f, inverse=True), flow.inverse_adjoint(f)) < 1e-3
