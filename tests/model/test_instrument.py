"""Each part of a real survey's response and noise, against matrices built from its definition."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, sqrtm

from lensing_core import (
    FourierImage,
    Grid,
    InputError,
    Instrument,
    Model,
    fill_in,
    make_mask,
    maximize,
    maximize_marginal,
    quadratic_estimate,
    simulate,
    wiener_filter,
)
from lensing_core.model.flat.observation import without_long_modes
from lensing_core.model.likelihood import Likelihood
from lensing_core.sky.fourier import dot, to_maps, to_modes
from tests.support import DenseModel, dense, make_model, relative

SHAPE, PIXEL = (9, 13), 6.0
RNG = np.random.default_rng(0)
LY, LX = np.meshgrid(*(21600 / PIXEL * np.fft.fftfreq(n) for n in SHAPE), indexing="ij")
ELL = np.hypot(LX, LY)
HITS = RNG.uniform(0.4, 2, SHAPE)
MASK = make_mask(Grid(SHAPE, PIXEL), border_deg=0.1, taper_arcmin=12)
TRANSFER = 1 - 0.7 * np.exp(-(((LX + 0.3 * LY) / 600) ** 2))
NOISE = 2e-7 * (1 + (500 / np.hypot(LX, 100)) ** 2)
WHITE = {"noise_uk_arcmin": 2, "beam_fwhm_arcmin": 4}


def matrices(shape, rng=RNG):
    mixing = np.eye(3)[..., None, None] + 0.3 * rng.standard_normal((3, 3, *shape))
    return 9 * np.einsum("ikyx,jkyx->ijyx", mixing, mixing) + np.eye(3)[..., None, None]


MATRICES = matrices(SHAPE)


def fourier(factor):
    return dense(lambda m: np.fft.ifft2(factor * np.fft.fft2(m)).real, SHAPE)


def per_pixel(blocks):
    return np.block([[np.diag(entry.ravel()) for entry in row] for row in blocks])


def gaussian(fwhm):
    return np.exp(-((ELL * np.radians(fwhm / 60)) ** 2) / (16 * np.log(2)))


def stripe_filter(cut, weight):
    x = np.arange(SHAPE[1])
    waves = [
        2 * np.pi * k * x / SHAPE[1] for k in range(1, 7) if k * 21600 / PIXEL / SHAPE[1] < cut
    ]
    shapes = np.transpose([x**0, x, *np.cos(waves), *np.sin(waves)])
    rows = [shapes @ np.linalg.pinv(np.sqrt(w)[:, None] * shapes) * np.sqrt(w) for w in weight]
    return np.eye(weight.size) - block_diag(*rows)


def stationary(variances, beams, root=None, stripes=None):
    """R and N⁻¹. The variances are infinite for modes that are not used."""
    factor = per_pixel(np.eye(3)[..., None, None] * MASK if root is None else MASK * root)
    factor = factor if stripes is None else factor @ block_diag(*stripes)
    weights = [fourier(np.where(ELL > 0, 1 / v, 0)) for v in variances]
    return factor @ block_diag(*map(fourier, beams)), block_diag(*weights)


def knee(ell_knee, kept=True, level=(2 / PIXEL) ** 2):
    return np.where(kept, level * (1 + (ell_knee / np.maximum(ELL, 1)) ** 3), np.inf)


def exact(weights):
    """R and N⁻¹ for independent pixels, with each component's offset marginalized."""
    w, offsets = per_pixel(weights * (MASK > 0)), np.kron(np.eye(3), np.ones((MASK.size, 1)))
    w = w - w @ offsets @ np.linalg.solve(offsets.T @ w @ offsets, offsets.T @ w)
    return block_diag(*3 * [fourier(gaussian(4))]), w


ROOT_HITS = np.eye(3)[..., None, None] * np.sqrt(HITS)
ROOT_MATRICES = np.moveaxis(
    [[sqrtm(m).real for m in row] for row in np.moveaxis(MATRICES, (0, 1), (2, 3))], (0, 1), (2, 3)
)
PLAIN, BEAMS = [knee(0), 2 * knee(0), 2 * knee(0)], 3 * [gaussian(4)]
CASES = {
    "hits with a knee and cuts": (
        WHITE | {"hits": HITS, "ell_knee": 400, "ell_min": 300, "ell_max": 1500},
        lambda: stationary(
            [f * knee(400, (ELL >= 300) & (ELL < 1500)) for f in (1, 2, 2)], BEAMS, ROOT_HITS
        ),
    ),
    "hits with a table": (
        {"noise_spectra": np.outer([1e-7, 3e-7], 1 + np.arange(3000) / 900), "hits": HITS},
        lambda: stationary(
            [n * (1 + ELL / 900) / np.radians(0.1) ** 2 for n in (1e-7, 3e-7, 3e-7)],
            3 * [1],
            ROOT_HITS,
        ),
    ),
    "a noise image": (
        {"noise_image": FourierImage(NOISE, PIXEL)},
        lambda: stationary(3 * [NOISE / np.radians(0.1) ** 2], 3 * [1]),
    ),
    "a transfer image": (
        WHITE | {"transfer_function": FourierImage(TRANSFER, PIXEL)},
        lambda: stationary(PLAIN, 3 * [gaussian(4) * TRANSFER]),
    ),
    "a transfer table": (
        WHITE | {"transfer_function": np.arange(3000) / 3000},
        lambda: stationary(PLAIN, 3 * [gaussian(4) * ELL / 3000]),
    ),
    "stripes under an uneven depth": (
        WHITE | {"ell_x_min": 300, "hits": HITS},
        lambda: stationary(
            [f * knee(0, np.abs(LX) >= 300) for f in (1, 2, 2)],
            BEAMS,
            ROOT_HITS,
            3 * [stripe_filter(300, MASK**2 * HITS)],
        ),
    ),
    "other settings for polarization": (
        WHITE
        | {
            "ell_knee": 900,
            "ell_max": 1200,
            "polarization": {"ell_knee": 100, "ell_max": None, "beam_fwhm_arcmin": 7},
        },
        lambda: stationary(
            [knee(900, ELL < 1200), 2 * knee(100), 2 * knee(100)],
            [gaussian(4), gaussian(7), gaussian(7)],
        ),
    ),
    "weight matrices": (
        {"inverse_variance": MATRICES, "beam_fwhm_arcmin": 4},
        lambda: exact(MATRICES),
    ),
    "weight matrices with a knee": (
        {"inverse_variance": MATRICES, "ell_knee": 400},
        lambda: stationary(3 * [knee(400, level=1)], 3 * [1], ROOT_MATRICES),
    ),
}


def model_of(case):
    return Model(Grid(SHAPE, PIXEL), "TQU", Instrument(**CASES[case][0]), r=0.05, mask=MASK)


@pytest.mark.parametrize("case", CASES)
def test_the_precision_and_the_wiener_filter_equal_dense_ones(case):
    model, (response, weight) = model_of(case), CASES[case][1]()
    precision, zero = response.T @ weight @ response, np.zeros(SHAPE)
    terms = model.setup.data_terms(np.dtype(float), 1)
    likelihood = Likelihood(terms, [np.zeros((3, *SHAPE))], np.dtype(float))

    def gradient(maps):
        return to_maps(model.grid, likelihood.evaluate(to_modes(model.grid, maps))[1])

    ours = -dense(gradient, (3, *SHAPE))
    assert relative(ours, precision) < 1e-6
    assert model.dof == np.linalg.matrix_rank(weight, hermitian=True)
    sky, prior = simulate(model).unlensed, DenseModel(make_model(SHAPE, "TQU", PIXEL)).prior
    expected = np.linalg.solve(
        np.eye(len(prior)) + prior @ precision, prior @ precision @ sky.ravel()
    )
    found = wiener_filter(model, model.signal(sky), zero, tolerance=1e-9)
    assert relative(found.ravel(), expected) < 1e-4


@pytest.mark.parametrize("case", CASES)
def test_drawn_noise_has_the_degrees_of_freedom(case):
    model = model_of(case)
    draws = (to_modes(model.grid, model.noise.draw(np.random.default_rng(k))) for k in range(100))
    chi2 = np.mean([dot(model.grid, modes, model.noise.weigh(modes)) for modes in draws])
    assert abs(chi2 - model.dof) < 4 * np.sqrt(2 * model.dof / 100)


@given(
    st.integers(4, 14), st.integers(6, 17), st.sampled_from("fd"), st.booleans(), st.integers(0, 99)
)
def test_the_response_has_its_adjoint_on_any_shape(ny, nx, precision, mixing, seed):
    rng, grid = np.random.default_rng(seed), Grid((ny, nx), PIXEL)
    instrument = Instrument(
        inverse_variance=matrices(grid.shape, rng) if mixing else rng.uniform(1, 5, grid.shape),
        transfer_function=FourierImage(rng.uniform(0.5, 1, (7, 10)), PIXEL),
        ell_x_min=400,
        polarization={"ell_x_min": 200, "beam_fwhm_arcmin": 9},
    )
    model = Model(
        grid,
        "TQU",
        instrument,
        mask=rng.uniform(size=grid.shape) * (rng.uniform(size=grid.shape) > 0.2),
    )
    response = model.setup.data_terms(np.dtype(precision), 1)[0].response
    f, g = rng.standard_normal((2, 3, ny, nx)).astype(precision)
    forward, backward = (
        dot(grid, to_modes(grid, g), response.apply(to_modes(grid, f))),
        dot(grid, to_modes(grid, f), response.adjoint(to_modes(grid, g))),
    )
    assert forward == pytest.approx(backward, abs=1e-3 if precision == "f" else 1e-10)


def ground_model(**more):
    hits = np.outer(np.ones(32), np.linspace(0.3, 1.7, 32))
    optics = {"noise_uk_arcmin": 2, "beam_fwhm_arcmin": 8, "ell_max": 1300, "ell_knee": 300}
    return make_model((32, 32), pixel=8.0, border=0.6, hits=hits, **optics | more)


def test_stripes_vanish_from_a_masked_map_that_is_not_periodic():
    model, rng = ground_model(ell_x_min=200), np.random.default_rng(0)
    sky = simulate(make_model((64, 64), pixel=8.0, noise_uk_arcmin=2, beam_fwhm_arcmin=8)).data[
        :, :32, :32
    ]
    x = np.arange(32) * model.grid.pixel
    stripes = sum(5 * np.cos(ell * x + rng.uniform(0, 7, (2, 32, 1))) for ell in (0, 37, 110, 150))

    def added_chi2(model):
        modes = to_modes(model.grid, fill_in(model, sky + stripes) - fill_in(model, sky))
        return dot(model.grid, modes, model.noise.weigh(modes))

    # Stripes close to the cut leave a little. Here they are 20 times the noise of a pixel.
    assert added_chi2(model) < min(np.sqrt(2 * model.dof), 1e-4 * added_chi2(ground_model()))


@pytest.mark.parametrize("cut", [{"ell_x_min": 200}, {"ell_min": 400}])
def test_planes_that_a_cut_removes_take_no_sky_with_them(cut):
    model = ground_model(**cut)
    data = simulate(model).data
    changed = to_modes(
        model.grid, data - without_long_modes(replace(model, cut_out=True).setup.channels[0], data)
    )
    assert dot(model.grid, changed, model.noise.weigh(changed)) < 1e-6


def test_every_estimator_takes_the_instrument():
    model = ground_model(ell_x_min=200, transfer_function=FourierImage(np.full((4, 4), 0.9), 8.0))
    sky = simulate(model)
    best = maximize(model, sky.data)
    assert best.converged and abs(best.z) < 4
    assert maximize(model, sky.data, method="coordinate", iterations=10).chi2 < best.chi2 + 40
    assert maximize_marginal(model, sky.data, simulations=4).converged
    assert np.isfinite(quadratic_estimate(model, sky.data, simulations=3)["EB"].phi).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (WHITE | {"polarization": {"noise_uk_arcmin": 3}}, "cannot have noise_uk_arcmin"),
        (WHITE | {"transfer_function": TRANSFER}, "FourierImage"),
        ({"noise_image": NOISE}, "FourierImage"),
        ({"inverse_variance": HITS, "hits": HITS}, "not both"),
        ({"inverse_variance": np.triu(np.ones((3, 3)))[..., None, None] * HITS}, "symmetric"),
    ],
)
def test_instruments_that_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Model(Grid(SHAPE, PIXEL), "TQU", Instrument(**arguments))
