"""The normalization of quadratic estimators of φ, and with it their noise N_φ."""

import numpy as np

from lensing_core.model.flat.setup import FlatSetup
from lensing_core.sky import blocks
from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid


def normalization(grid: Grid, left: Array, right: Array, covariance: Array) -> Array:
    """Return R(L), where −∇ · [(left f̃) · ∇(right f̃)] has the mean R φ.

    All three are matrices in the T, E, B basis; `covariance` is that of f. The sum over pairs of
    modes is a convolution, and is done as products of correlation functions. They lie on a `grid`.
    """
    rotation = blocks.stokes_rotation(grid, len(left))
    ell = grid.derivative_symbols

    def in_stokes(*matrices: Array) -> Array:
        return blocks.product(rotation, *matrices, blocks.transpose(rotation))

    def correlation(modes: Array) -> Array:
        return to_maps(grid, modes.astype(complex))

    plain_left, plain_right = in_stokes(left), in_stokes(right)
    left_c, right_c = in_stokes(left, covariance), in_stokes(right, covariance)
    sums = np.zeros((3, *grid.shape))
    for a, b in np.ndindex(left.shape[:2]):
        even = correlation(plain_left[a, b])
        odd_left = [correlation(1j * k * left_c[a, b]) for k in ell]
        odd_right = [correlation(1j * k * plain_right[a, b]) for k in ell]
        sums[0] += even * correlation(ell[0] ** 2 * right_c[a, b]) - odd_left[0] * odd_right[0]
        sums[2] += even * correlation(ell[1] ** 2 * right_c[a, b]) - odd_left[1] * odd_right[1]
        sums[1] += 2 * even * correlation(ell[0] * ell[1] * right_c[a, b])
        sums[1] -= odd_left[0] * odd_right[1] + odd_left[1] * odd_right[0]
    xx, xy, yy = to_modes(grid, sums).real / np.sqrt(grid.size)
    return np.maximum(ell[0] ** 2 * xx + ell[0] * ell[1] * xy + ell[1] ** 2 * yy, 0)


def inverse_variance_filter(setup: FlatSetup, covariance: Array) -> Array:
    """Return (C + N / B²)⁻¹ of a `setup` without its mask, for a `covariance` C."""
    root = np.sqrt(setup.data_precision)
    identity = blocks.diagonal(np.ones_like(root))
    return root[:, None] * blocks.inverse(identity + root[:, None] * covariance * root) * root


def information_under(grid: Grid, weight: Array, covariance: Array) -> Array:
    """Return 1 / N_φ of the best quadratic estimator on a `grid`.

    Its inverse-variance filter is `weight`, and the sky has this `covariance`.
    """
    return normalization(grid, weight, blocks.product(covariance, weight), covariance)


def fisher_information(setup: FlatSetup, covariance: Array) -> Array:
    """Return 1 / N_φ of a `setup`'s data, for a sky of this `covariance`."""
    return information_under(setup.grid, inverse_variance_filter(setup, covariance), covariance)
