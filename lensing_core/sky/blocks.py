"""Operators that are diagonal in Fourier space: one small real matrix `[i, j, y, x]` per mode.

Covariances in the T, E, B basis are diagonal but for TE, which only three components have.
"""

import numpy as np

from lensing_core.sky.grid import Array, Grid, divide


def diagonal(entries: Array) -> Array:
    out = np.zeros((len(entries), *entries.shape))
    for i, entry in enumerate(entries):
        out[i, i] = entry
    return out


def diagonal_of(matrix: Array) -> Array:
    return np.stack([matrix[i, i] for i in range(len(matrix))])


def transpose(matrix: Array) -> Array:
    return np.ascontiguousarray(matrix.swapaxes(0, 1))


def product(first: Array, *others: Array) -> Array:
    for other in others:
        first = np.einsum("ijyx,jkyx->ikyx", first, other)
    return first


def _te_determinant(covariance: Array) -> Array:
    return np.maximum(covariance[0, 0] * covariance[1, 1] - covariance[0, 1] ** 2, 0)


def inverse(covariance: Array) -> Array:
    """The inverse, and zero for modes of zero variance."""
    out = diagonal(divide(1.0, diagonal_of(covariance)))
    if len(covariance) == 3:
        (tt, te), (_, ee) = covariance[:2, :2]
        adjugate = np.array([[ee, -te], [-te, tt]])
        out[:2, :2] = np.where(te != 0, divide(adjugate, _te_determinant(covariance)), out[:2, :2])
    return out


def root(covariance: Array) -> Array:
    """The symmetric square root."""
    out = diagonal(np.sqrt(diagonal_of(covariance)))
    if len(covariance) == 3:
        shift = np.sqrt(_te_determinant(covariance))
        norm = np.sqrt(covariance[0, 0] + covariance[1, 1] + 2 * shift)
        out[:2, :2] = divide(covariance[:2, :2] + diagonal(np.stack([shift, shift])), norm)
    return out


def log_determinant(grid: Grid, covariance: Array, modes: Array) -> float:
    """ln det over the chosen `modes` `[i, y, x]`; −∞ if one of them has no variance."""
    pivots = diagonal_of(covariance)
    if len(covariance) == 3:
        pivots[1] -= divide(covariance[0, 1] ** 2, covariance[0, 0])
    if np.any(pivots[modes] <= 0):
        return -np.inf
    return float(np.sum(grid.multiplicity * np.log(np.where(modes, pivots, 1.0))))


def stokes_rotation(grid: Grid, components: int) -> Array:
    """The rotation from (T, E, B) to (T, Q, U): Q + iU = −(E + iB) exp(2iϑ)."""
    out = diagonal(np.ones((components, *grid.ell.shape)))
    if components > 1:
        cos, sin = np.cos(grid.spin_angle), np.sin(grid.spin_angle)
        out[-2:, -2:] = [[-cos, sin], [-sin, -cos]]
    return out
