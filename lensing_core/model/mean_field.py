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

from lensing_core.model.model import Model
from lensing_core.model.spectra.theory import covariance
from lensing_core.sky import blocks
from lensing_core.sky.fourier import to_modes
from lensing_core.sky.grid import Array, divide

WEIGHTS = 12  # at which c is computed. It is smooth in ln w.
LEAST_WEIGHT = 1e-6  # of the largest
MODES_PER_SIDE = 200  # more would change nothing, so of a wider map only some are summed


def _coefficients(model: Model, weights: Array) -> Array:
    """c `[xx, xy and yy, weight]`."""
    grid, spectra = model.grid, model.unlensed_spectra
    strides = (max(1, n // MODES_PER_SIDE) for n in grid.shape)
    some: Any = ..., *(slice(stride // 2, None, stride) for stride in strides)
    # ℓ dC/dℓ is a difference of two covariances, since it is no covariance itself.
    change = 1e-3 * np.arange(spectra.shape[1]) * np.gradient(spectra, axis=1)
    above, below = (covariance(grid, model.fields, spectra + s * change)[some] for s in (1, -1))
    signal, slope = (above + below) / 2, (above - below) / 2e-3
    x, y = (divide(along, grid.ell)[some] for along in (grid.ell_x, grid.ell_y))
    share = grid.multiplicity[some] / grid.multiplicity[some].sum()
    out = []
    for weight in weights:
        root = np.sqrt(weight * model.data_precision[some])
        identity = blocks.diagonal(np.ones_like(root))
        filtered = root[:, None] * blocks.inverse(identity + root[:, None] * signal * root) * root
        even, along = (share * np.einsum("ijyx,jiyx->yx", filtered, c) for c in (signal, slope))
        out.append(
            [np.sum(even + x * x * along), np.sum(x * y * along), np.sum(even + y * y * along)]
        )
    return -np.transpose(out)


def determinant_slope(model: Model) -> Array:
    """Return the modes of half the gradient of that term by φ."""
    grid, coverage = model.grid, model.coverage
    weights = coverage.max() * np.geomspace(LEAST_WEIGHT, 1, WEIGHTS)
    place = np.log(np.maximum(coverage, weights[0]))
    maps = [np.interp(place, np.log(weights), row) for row in _coefficients(model, weights)]
    xx, xy, yy = to_modes(grid, np.array(maps) * (coverage > weights[0]))
    x, y = grid.derivative_symbols
    return -(x * x * xx + 2 * x * y * xy + y * y * yy) / 2
