import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.common.textbook import textbook_lense
from lensing_core import Grid, InputError, LenseFlow, PowerLens, simulate
from lensing_core.compute.fft import plans
from lensing_core.lensing.kernels import strips
from lensing_core.lensing.kernels.engine import Engine
from tests.support import SHAPES, dense, make_model, relative


def sky(shape, fields="QU", pixel=3.0, index=0):
    model = make_model(shape, fields, pixel)
    truth = simulate(model, index=index)
    return model.grid, truth.phi, truth.unlensed


@pytest.mark.parametrize("shape", [*SHAPES, (37, 53), (2, 3), (32, 64), (128, 9)])
@pytest.mark.parametrize("fields", ["T", "QU", "TQU"])
def test_lensing_matches_the_textbook(shape, fields):
    grid, phi, f = sky(shape, fields)
    assert relative(LenseFlow(grid, phi, 7).lense(f), textbook_lense(f, phi, 3.0)) < 1e-12


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-14), ("float32", 1e-6)])
@pytest.mark.parametrize("length", [*2 ** np.arange(4, 13), 20, 24, 28, 35, 60, 300, 360, 960])
def test_derivatives_of_every_length_match_numpy(length, dtype, error):
    noise = np.random.default_rng(length).standard_normal((2, 19, length))
    k = 2j * np.pi * np.fft.rfftfreq(length)
    expected = np.fft.irfft(k * np.fft.rfft(noise), length)  # which drops the Nyquist mode
    turned = noise.swapaxes(1, 2)
    wide = Engine((19, int(length)), 2, np.dtype(dtype), 1).derivatives(noise, noise)
    tall = Engine((int(length), 19), 2, np.dtype(dtype), 1).derivatives(turned, turned)
    assert relative(wide[0], expected) < error
    assert relative(tall[1], expected.swapaxes(1, 2)) < error


@given(st.sampled_from(SHAPES), st.integers(1, 9), st.integers(0, 99))
def test_adjoints_are_exact(shape, steps, seed):
    grid, phi, _ = sky(shape, index=seed)
    flow = LenseFlow(grid, phi, steps)
    a, b = np.random.default_rng(seed).standard_normal((2, 2, *shape))
    scale = np.linalg.norm(a) * np.linalg.norm(b)
    assert abs(np.sum(a * flow.lense(b)) - np.sum(b * flow.adjoint(a))) < 1e-12 * scale
    assert abs(np.sum(a * flow.inverse(b)) - np.sum(b * flow.inverse_adjoint(a))) < 1e-12 * scale


@pytest.mark.parametrize("shape", SHAPES)
def test_inverse_and_determinant_converge_with_the_steps(shape):
    grid, phi, f = sky(shape, "T")
    errors = []
    for steps in (2, 4, 8):
        flow = LenseFlow(grid, phi, steps)
        errors.append(
            [
                relative(flow.inverse(flow.lense(f)), f),
                relative(flow.inverse_adjoint(flow.adjoint(f)), f),
                abs(np.linalg.slogdet(dense(flow.lense, shape))[1]),
            ]
        )
    errors = np.array(errors)
    assert np.all(errors[1:] < errors[:-1] / 14)
    assert np.all(errors[-1] < 1e-3)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("operator", "gradient"), [("lense", "phi_gradient"), ("inverse", "inverse_phi_gradient")]
)
def test_phi_gradients_match_finite_differences(shape, operator, gradient):
    grid, phi, f = sky(shape)
    _, change, g = sky(shape, index=1)
    up, down = (
        np.sum(g * getattr(LenseFlow(grid, phi + h * change, 5), operator)(f))
        for h in (1e-5, -1e-5)
    )
    exact = np.sum(getattr(LenseFlow(grid, phi, 5), gradient)(f, g) * change)
    assert exact == pytest.approx((up - down) / 2e-5, rel=1e-6)


@pytest.mark.parametrize("make", [LenseFlow, lambda grid, phi: PowerLens(grid, phi, 9)])
def test_a_wave_is_read_off_at_the_deflected_position(make):
    grid = Grid((33, 40), 2.0)
    y, x = np.indices(grid.shape) * grid.pixel
    ky, kx = 2 * np.pi / (np.array(grid.shape) * grid.pixel)
    size = 0.8 * grid.pixel / kx
    phi = size * np.sin(kx * x + ky * y)
    slope = size * np.cos(kx * x + ky * y)
    expected = np.cos(2 * kx * (x + kx * slope) - ky * (y + ky * slope))
    assert np.abs(make(grid, phi).lense(np.cos(2 * kx * x - ky * y)) - expected).max() < 1e-6


@given(st.sampled_from(SHAPES), st.integers(0, 7))
def test_powerlens_adjoint(shape, order):
    grid, phi, _ = sky(shape)
    a, b = np.random.default_rng(order).standard_normal((2, 2, *shape))
    series = PowerLens(grid, phi, order)
    assert np.sum(a * series.lense(b)) == pytest.approx(np.sum(b * series.adjoint(a)), abs=1e-10)


def test_the_step_count_follows_phi_and_stays_stable():
    grid, phi, f = sky((96, 96), "T", pixel=0.5)
    phi = phi + 2e-6 * np.sin(2 * np.pi * np.arange(96) / 96)
    flow = LenseFlow(grid, phi)
    assert flow.steps > 7
    assert relative(flow.lense(f), LenseFlow(grid, phi, 4 * flow.steps).lense(f)) < 1e-3


def test_threads_and_float32_change_nothing():
    grid, phi, f = sky((256, 270))
    one, two = LenseFlow(grid, phi), LenseFlow(grid, phi, threads=2)
    assert relative(two.lense(f), one.lense(f)) < 1e-14
    assert relative(two.phi_gradient(f, f), one.phi_gradient(f, f)) < 1e-12
    assert relative(LenseFlow(grid, phi, precision="float32").lense(f), one.lense(f)) < 1e-6


def test_lensing_works_where_fftw_hides_its_symbols(monkeypatch):
    def hidden(source, target):
        raise AttributeError

    monkeypatch.setattr(plans, "_c_plans", hidden)
    monkeypatch.setattr(strips, "strip_plans", plans.strip_plans.__wrapped__)
    grid, phi, f = sky((11, 14))
    assert relative(LenseFlow(grid, phi, 7).lense(f), textbook_lense(f, phi, 3.0)) < 1e-12
    assert plans._python_plans


def test_bad_arguments_are_refused_and_leave_no_trace():
    grid, phi, f = sky((15, 21))
    flow = LenseFlow(grid, phi)
    before = flow.lense(f)
    for call, cause in [
        (lambda: LenseFlow(grid, 1e3 * phi), "folds"),
        (lambda: LenseFlow(grid, phi.T), "shape"),
        (lambda: LenseFlow(grid, phi, 0), "steps"),
        (lambda: flow.lense(f[:, 1:]), "shape"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
    flow.lense(f * np.nan)
    assert np.array_equal(flow.lense(f), before)
