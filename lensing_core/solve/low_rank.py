"""The exact inverse of 1 + K†K, where K has so few rows that its range fits in memory."""

from collections.abc import Callable

import numpy as np

from lensing_core.sky.grid import Array
from lensing_core.solve.cg import Preconditioner

TOGETHER = 32  # vectors in one product
SPARE = 10  # random vectors beyond the rank, which make sure that they span the range


def inverse_of_one_plus(
    change: Callable[[Array], Array], shape: tuple[int, ...], rank: int
) -> Preconditioner:
    """Return what inverts 1 + `change`, which acts on a batch of complex modes of this `shape`.

    That is symmetric, works in float64, and has at most this `rank`.
    """
    from scipy.linalg import qr

    def changed(rows: Array) -> Array:
        modes = np.ascontiguousarray(rows).view(complex).reshape(-1, *shape)
        return change(modes).reshape(len(rows), -1).view(float)

    size = 2 * int(np.prod(shape))
    basis = np.random.default_rng(0).standard_normal((min(rank + SPARE, size), size))
    batches = [slice(first, first + TOGETHER) for first in range(0, len(basis), TOGETHER)]
    for batch in batches:
        basis[batch] = changed(basis[batch])
    basis = qr(basis.T, mode="economic", overwrite_a=True)[0].T
    inside = np.concatenate([changed(basis[batch]) @ basis.T for batch in batches])
    sizes, axes = np.linalg.eigh((inside + inside.T) / 2)
    lessening = (axes * (sizes / (1 + sizes))) @ axes.T

    def inverse(modes: Array) -> Array:
        taken = lessening @ (basis @ modes.ravel().view(float)) @ basis
        return modes - taken.view(complex).reshape(shape)

    return inverse
