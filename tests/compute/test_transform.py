"""Transforms that crop, pad, filter, mix and weigh, against NumPy's plain ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lensing_core.compute.fft.transform import Transform, mode_numbers
from tests.support import relative

# Every radix, every length of piece, partial tiles, and lengths that are left to FFTW.
LENGTHS = st.sampled_from([4, 6, 7, 9, 16, 20, 22, 32, 45, 50, 64, 72])


def complex_normal(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0]


class Case:
    """Two maps of a `shape`, from three components on a grid of another."""

    def __init__(self, shape, other, dtype, rng, threads=1):
        self.shape, self.modes = shape, complex_normal(rng, 3, other[0], other[1] // 2 + 1)
        ny, nx = np.minimum(shape, other)
        self.rows, self.columns = mode_numbers(ny), rng.integers(1, nx // 2 + 2)
        self.factors = complex_normal(rng, 2, ny, self.columns)
        self.factors[:, rng.integers(ny)] = 0
        self.mixing = rng.standard_normal((2, 3)) * [[1, 0, 1], [1, 1, 0]]
        self.transform = Transform(
            shape, dtype, factors=self.factors, mixing=self.mixing, rows=self.rows, threads=threads
        )
        self.zeros = np.zeros(self.modes.shape, np.promote_types(dtype, np.complex64))

    def maps(self):
        own = np.zeros((2, self.shape[0], self.shape[1] // 2 + 1), complex)
        mixed = np.tensordot(self.mixing, self.modes, 1)[:, self.rows, : self.columns]
        own[:, self.rows, : self.columns] = self.factors * mixed
        return np.fft.irfft2(own, self.shape, norm="ortho")

    def modes_of(self, maps):
        out, own = np.zeros_like(self.modes), np.fft.rfft2(maps, norm="ortho")
        chosen = self.factors.conj() * own[:, self.rows, : self.columns]
        out[:, self.rows, : self.columns] = np.tensordot(self.mixing.T, chosen, 1)
        return out


def check(shape, other, dtype, seed, threads=1):
    rng, tolerance = np.random.default_rng(seed), 20 * np.finfo(dtype).eps
    first, second = (Case(shape, other, dtype, rng, threads) for _ in range(2))
    transform, maps = first.transform, rng.standard_normal((2, *shape))
    assert relative(transform.to_maps(first.modes), first.maps()) < tolerance
    found = transform.add_to_modes(maps, first.zeros + 1)
    assert relative(found, first.modes_of(maps) + 1) < tolerance
    weights = transform.as_weights(maps)
    assert np.array_equal(transform.as_maps(weights), maps.astype(dtype))
    found = transform.add_weighted(first.modes, weights, second.transform, second.zeros)
    assert relative(found, second.modes_of(maps * first.maps())) < tolerance
    factors = np.abs(np.fft.rfft2(rng.standard_normal((rng.integers(1, 3), *shape))))
    factors[..., rng.integers(1, factors.shape[2] + 1) :] = 0
    between = np.fft.irfft2(factors * np.fft.rfft2(maps * first.maps()), shape)
    found = transform.add_filtered(first.modes, weights, transform.as_filter(factors), first.zeros)
    assert relative(found, first.modes_of(maps * between)) < tolerance


@given(
    st.tuples(LENGTHS, LENGTHS),
    st.tuples(LENGTHS, LENGTHS),
    st.sampled_from([np.float32, np.float64]),
    st.integers(0, 99),
)
def test_every_way_matches_numpy(shape, other, dtype, seed):
    check(shape, other, dtype, seed)


@pytest.mark.parametrize("shape", [(270, 400), (259, 385)])
def test_threads_share_out_every_way(shape):
    check(shape, (300, 360), np.float32, seed=0, threads=3)


def test_arrays_that_do_not_fit_are_refused():
    case = Case((16, 20), (16, 20), np.float64, np.random.default_rng(0))
    for modes in (case.modes[:2], case.modes[:, :4], case.modes[:, :, :0]):
        with pytest.raises(ValueError, match="do not fit"):
            case.transform.to_maps(modes)
    with pytest.raises(ValueError, match="do not fit"):
        case.transform.add_to_modes(np.ones((2, 16, 19)), case.zeros)
