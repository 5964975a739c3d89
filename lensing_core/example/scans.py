"""The filter of the example's small telescopes, which scan along circles of declination."""

from typing import Any

import numpy as np

from lensing_core.example import design
from lensing_core.sky.grid import Array
from lensing_core.sky.sphere import angles_of


def observation_matrix(pixels: Array, directions: Array, hits: Array, count: int) -> Any:
    """Return the sparse matrix that takes a polynomial off each scan, by least squares.

    It is for Q and U of `count` pixels in rings. Of those, the footprint has these `pixels`, which
    lie in these `directions` and have these `hits`.
    """
    from scipy import sparse

    longitude, latitude = angles_of(directions)
    along, blocks = (longitude - design.CENTRE.longitude + np.pi) % (2 * np.pi) - np.pi, []
    for scan in np.split(np.arange(len(pixels)), np.flatnonzero(np.diff(latitude.round(9))) + 1):
        root = np.sqrt(hits[scan])
        powers = np.vander(along[scan] - along[scan].mean(), design.SCAN_ORDER + 1)
        fitted = np.linalg.qr(root[:, None] * powers)[0]
        blocks.append(np.eye(len(scan)) - fitted @ fitted.T * root / root[:, None])
    within = sparse.block_diag(blocks, "coo", np.float32)
    of_q = sparse.coo_array((within.data, (pixels[within.row], pixels[within.col])), (count, count))
    return sparse.block_diag([of_q, of_q], "csr")
