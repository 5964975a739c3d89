"""The term of χ² that holds off the mean field of a mask, in closed form.

The marginal posterior of φ has the term ln det(R L C L† R† + N), which the joint one lacks. Where φ
stretches the sky by a = ∇∇φ, the data see the covariance C − (tr a) C − a_ij ℓ_i ∂C/∂ℓ_j. So to
first order,

    δ ln det = Σ_x c_ij(w(x)) ∂_i ∂_j φ(x),
    c_ij(w) = −(1 / N_pix) Σ_modes tr[(1 + w P C)⁻¹ w P (δ_ij C + ℓ_i ∂C/∂ℓ_j)],

where P is the data's precision and w the weight of each pixel. Without stripes, that is a multiple
of κ. With an even weight it vanishes, since κ has no mean.
"""

from typing import Any

import numpy as np

from lensing_core.model.flat.setup import FlatSetup
from lensing_core.sky.fourier import to_modes
from lensing_core.sky.grid import Array, divide

WEIGHTS = 12  # at which c is computed. It is smooth in ln w.
LEAST_WEIGHT = 1e-6  # of the largest
MODES_PER_SIDE = 200  # more would change nothing, so of a wider map only some are summed


def _signal_to_noise(setup: FlatSetup, some: Any, shift: float) -> Array:
    """The eigenvalues `[y, x, component]` of P C in `some` modes, with C taken at ℓ + `shift`."""
    ell, root = np.arange(setup.sky.cmb.spectra.shape[1]), np.sqrt(setup.data_precision[some])
    tables = [np.interp(ell + shift, ell, row, right=0) for row in setup.sky.cmb.spectra]
    signal = setup.covariances.of_cmb(np.array(tables))[some]
    return np.linalg.eigvalsh(np.moveaxis(root[:, None] * signal * root, (0, 1), (2, 3))).clip(0)


def _coefficients(setup: FlatSetup, weights: Array) -> Array:
    """c `[xx, xy and yy, weight]`."""
    grid = setup.grid
    strides = [max(1, n // MODES_PER_SIDE) for n in grid.shape]
    some: Any = ..., *(slice(stride // 2, None, stride) for stride in strides)
    # A slope is taken across the spacing of the modes, so that no jump in C falls between them.
    step = min(strides) * grid.fundamental
    here, above, below = (_signal_to_noise(setup, some, s) for s in (0, step / 2, -step / 2))
    x, y = (divide(along, grid.ell)[some] for along in (grid.ell_x, grid.ell_y))
    share = grid.multiplicity[some] / grid.multiplicity[some].sum()
    out = []
    for weight in weights:
        even = share * np.sum(weight * here / (1 + weight * here), axis=-1)
        # The term in ∂C/∂ℓ is the slope of ln det(1 + w P C), which stays finite where C jumps.
        change = np.log1p(weight * above) - np.log1p(weight * below)
        along = share * grid.ell[some] * np.sum(change, axis=-1) / step
        out.append(
            [np.sum(even + x * x * along), np.sum(x * y * along), np.sum(even + y * y * along)]
        )
    return -np.transpose(out)


def determinant_slope(setup: FlatSetup) -> Array:
    """Return the modes of half the gradient of that term by φ, for a `setup`."""
    grid, coverage = setup.grid, setup.coverage
    weights = coverage.max() * np.geomspace(LEAST_WEIGHT, 1, WEIGHTS)
    place = np.log(np.maximum(coverage, weights[0]))
    maps = [np.interp(place, np.log(weights), row) for row in _coefficients(setup, weights)]
    xx, xy, yy = to_modes(grid, np.array(maps) * (coverage > weights[0]))
    x, y = grid.derivative_symbols
    return -(x * x * xx + 2 * x * y * xy + y * y * yy) / 2
