"""Operators compose, and the solvers' fast form of a channel is its plain composition."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lensing_core import Channel, Dust, Foregrounds, Grid, Instrument, Model, make_mask
from lensing_core.model.flat.crop import Crop
from lensing_core.model.operators import Chain, Mixing
from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.solve.cg import conjugate_gradient
from tests.support import relative

GRID, COARSE = Grid((20, 24), 6), Grid((10, 12), 12)
HITS = np.random.default_rng(0).uniform(0.5, 2, GRID.shape)
MATRICES = (np.eye(3) + 0.2)[..., None, None] * HITS
KINDS = {
    "a beam alone": ({}, False),
    "a mask": ({}, True),
    "an uneven depth": ({"hits": HITS}, True),
    "matrices": ({"hits": MATRICES}, True),
    "stripes": ({"ell_x_min": 200}, True),
    "white noise": ({"hits": HITS, "ell_max": None}, True),
}


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, 4), min_size=2, max_size=5), st.integers(0, 99))
def test_a_chain_is_the_product_of_its_matrices(sizes, seed):
    rng = np.random.default_rng(seed)
    matrices = [rng.normal(size=shape) for shape in pairwise(sizes)]
    chain, product = (
        Chain(*map(Mixing, matrices)),
        np.linalg.multi_dot([*matrices, np.eye(sizes[-1])]),
    )
    x, y = rng.normal(size=sizes[-1]), rng.normal(size=sizes[0])
    assert np.allclose(chain.add_to(y.copy(), x), y + product @ x)
    assert np.allclose(chain.T.add_to(x.copy(), y), x + product.T @ y)
    assert np.allclose((chain.T @ chain).adjoint(x), product.T @ product @ x)


@pytest.mark.parametrize("kind", [*KINDS, "larger pixels"])
def test_the_fast_form_is_the_plain_composition(kind):
    changes, is_masked = KINDS.get(kind, ({}, True))
    grid = GRID if kind in KINDS else COARSE
    optics = {"beam_fwhm_arcmin": 8, "polarization_angle_deg": 3, "ell_max": 1700}
    mask = make_mask(grid, border_deg=0.3) if is_masked else None
    channel = Channel(Instrument(noise_uk_arcmin=2, **optics | changes), 220, grid=grid, mask=mask)
    setup = Model(GRID, "TQU", {"a": channel}, foregrounds=Foregrounds(Dust())).setup
    (channel,), (term,) = setup.channels, setup.data_terms(np.dtype(float), 1)
    plain = channel.response @ channel.crop @ Mixing(setup.mixings[0])
    sky = to_modes(GRID, np.random.default_rng(1).normal(size=(5, *GRID.shape)))
    weight = channel.noise.weight(Crop(grid, grid), np.dtype(float), 1)
    weighted = weight.apply(to_modes(grid, plain.apply(sky)))
    assert relative(term.weight.apply(term.response.apply(sky)), weighted) < 1e-12
    expected = plain.adjoint(to_maps(grid, weighted))
    assert relative(term.precision.apply(sky), expected) < 1e-12


def test_each_solve_of_a_batch_is_the_dense_one_and_is_as_it_would_be_alone():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(30, 30))
    matrix, sizes = np.eye(30) + root @ root.T, []
    right_sides = [scale * rng.normal(size=(1, 30)).astype(complex) for scale in (1, 1e-3, 0, 30)]

    def operator(vectors):
        sizes.append(len(vectors))
        return [(x @ matrix, 2 * x) for x in vectors]

    def solve(batch):
        options = {"preconditioner": np.copy, "tolerance": 1e-14, "patience": 3}
        return conjugate_gradient(operator, batch, dot=lambda a, b: np.vdot(a, b).real, **options)

    for b, found in zip(right_sides, solve(right_sides), strict=True):
        assert found.converged and np.allclose(found.x, np.linalg.solve(matrix, b[0]), atol=1e-6)
        assert np.array_equal(found.x, solve([b])[0].x)
        assert np.allclose(found.by_product, 2 * found.x)
    assert sizes[0] == 3
