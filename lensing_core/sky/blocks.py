"""Operators that are diagonal in Fourier space: one small real matrix `[i, j, y, x]` per mode.

Most entries are zero for every mode. So a symmetric matrix is taken apart into groups of components
that nothing else is coupled to: T with E, say, or the B modes of the CMB, dust and synchrotron.
"""

from collections.abc import Callable

import numpy as np

from lensing_core.sky.grid import Array, Grid, divide


def diagonal(entries: Array) -> Array:
    """Return the matrix that has these `entries` `[i, y, x]` on its diagonal."""
    out = np.zeros((len(entries), *entries.shape))
    for i, entry in enumerate(entries):
        out[i, i] = entry
    return out


def diagonal_of(matrix: Array) -> Array:
    """Return the diagonal `[i, y, x]` of a `matrix`."""
    return np.stack([matrix[i, i] for i in range(len(matrix))])


def joined(first: Array, second: Array) -> Array:
    """Return the matrix that has the `first` and the `second` on its diagonal."""
    if not len(second):
        return first
    split, count = len(first), len(first) + len(second)
    out = np.zeros((count, count, *first.shape[2:]))
    out[:split, :split], out[split:, split:] = first, second
    return out


def transpose(matrix: Array) -> Array:
    """Return the transpose of a `matrix`, as a contiguous array."""
    return np.ascontiguousarray(matrix.swapaxes(0, 1))


def product(first: Array, *others: Array) -> Array:
    """Return the product of the `first` matrix and the `others`, from left to right."""
    for other in others:
        modes = np.broadcast_shapes(first.shape[2:], other.shape[2:])
        out = np.zeros((len(first), other.shape[1], *modes), np.result_type(first, other))
        pairs = np.expand_dims(first.any(axis=(2, 3)), 2) & other.any(axis=(2, 3))
        for i, j, k in zip(*np.nonzero(pairs), strict=True):
            out[i, k] += first[i, j] * other[j, k]
        first = out
    return first


def _groups(matrix: Array) -> list[Array]:
    """The indices of each set of components that are coupled, directly or through others."""
    coupled = matrix.any(axis=(2, 3)) | np.eye(len(matrix), dtype=bool)
    reached = np.linalg.matrix_power(coupled | coupled.T, len(matrix))
    return [np.flatnonzero(row) for row in np.unique(reached, axis=0)]


def _by_groups(function: Callable[[Array], Array], matrix: Array) -> Array:
    out = np.zeros(matrix.shape)
    for group in _groups(matrix):
        out[np.ix_(group, group)] = function(matrix[np.ix_(group, group)])
    return out


def _determinant_of_two(covariance: Array) -> Array:
    return np.maximum(covariance[0, 0] * covariance[1, 1] - covariance[0, 1] ** 2, 0)


def _eliminated(covariance: Array) -> tuple[Array, Array]:
    """The inverse by Gauss and Jordan, and the pivots. One that is zero leaves zeros."""
    out, pivots = covariance.astype(float), np.zeros(covariance.shape[1:])
    for k in range(len(out)):
        pivots[k] = out[k, k]
        scale, column = divide(1.0, np.maximum(pivots[k], 0)), out[:, k].copy()
        out[:, k], out[k, k] = 0, 1
        row = out[k] * scale
        out -= column[:, None] * row
        out[k] = row
    return out, pivots


def inverse(covariance: Array) -> Array:
    """Return the inverse of a `covariance`, and zero for modes of zero variance."""
    return _by_groups(lambda group: _eliminated(group)[0], covariance)


def _root(covariance: Array) -> Array:
    if len(covariance) == 1:
        return np.sqrt(covariance)
    if len(covariance) == 2:
        shift = np.sqrt(_determinant_of_two(covariance))
        norm = np.sqrt(covariance[0, 0] + covariance[1, 1] + 2 * shift)
        return divide(covariance + diagonal(np.stack([shift, shift])), norm)
    sizes, axes = np.linalg.eigh(covariance.transpose(2, 3, 0, 1))
    return np.einsum("yxik,yxk,yxjk->ijyx", axes, np.sqrt(np.maximum(sizes, 0)), axes)


def root(covariance: Array) -> Array:
    """Return the symmetric square root of a `covariance`."""
    return _by_groups(_root, covariance)


def _axes(matrix: Array) -> Array:
    return np.linalg.eigh(matrix.transpose(2, 3, 0, 1))[1].transpose(2, 3, 0, 1)


def axes(matrix: Array) -> Array:
    """Return the eigenvectors of a symmetric `matrix`, as columns."""
    return _by_groups(_axes, matrix)


def log_determinant(grid: Grid, covariance: Array, modes: Array) -> float:
    """Return ln det of a `covariance` on a `grid`, over the chosen `modes` `[i, y, x]`.

    It is −∞ if one of them has no variance.
    """
    pivots = _eliminated(covariance)[1]
    if np.any(pivots[modes] <= 0):
        return -np.inf
    return float(np.sum(grid.multiplicity * np.log(np.where(modes, pivots, 1.0))))


def stokes_rotation(grid: Grid, components: int) -> Array:
    """The rotation from T and pairs (E, B) to T and pairs (Q, U): Q + iU = −(E + iB) exp(2iϑ).

    It is for the modes of a `grid`. An even number of `components` has no T.
    """
    out = diagonal(np.ones((components, *grid.ell.shape)))
    cos, sin = np.cos(grid.spin_angle), np.sin(grid.spin_angle)
    for first in range(components % 2, components, 2):
        out[first : first + 2, first : first + 2] = [[-cos, sin], [-sin, -cos]]
    return out
