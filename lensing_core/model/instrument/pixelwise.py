"""Weights that act on each pixel alone.

They are `[component, y, x]`, or symmetric matrices `[i, j, y, x]` that mix the components.
"""

from dataclasses import dataclass

import numpy as np

from lensing_core.model.operators import Symmetric
from lensing_core.sky.grid import Array

LEAST_EIGENVALUE = 1e-6  # of the largest. Below it, a pixel cannot tell its components apart.


def is_matrix(weights: Array) -> bool:
    """Return whether the `weights` mix the components."""
    return weights.ndim == 4


def diagonal(weights: Array) -> Array:
    """Return each component's own part of the `weights`, `[component, y, x]`."""
    return np.einsum("iiyx->iyx", weights) if is_matrix(weights) else weights


def times(weights: Array, maps: Array) -> Array:
    """Return `maps` `[..., component, y, x]` multiplied by the `weights`."""
    if is_matrix(weights):
        return np.einsum("ijyx,...jyx->...iyx", weights, maps)
    return weights * maps


def power(weights: Array, exponent: float) -> Array:
    """Return the `weights` to this `exponent`, and zero where they are zero."""
    if not is_matrix(weights):
        return np.power(weights, exponent, out=np.zeros(weights.shape), where=weights > 0)
    values, vectors = np.linalg.eigh(np.moveaxis(weights, (0, 1), (2, 3)))
    return np.einsum("yxik,yxk,yxjk->ijyx", vectors, power(values, exponent), vectors)


def regular(weights: Array) -> Array:
    """Return the weights with zero for each pixel whose matrix is singular, or not positive."""
    if not is_matrix(weights):
        return weights
    values = np.linalg.eigvalsh(np.moveaxis(weights, (0, 1), (2, 3)))
    return weights * (values[..., 0] > LEAST_EIGENVALUE * values[..., -1])


@dataclass(frozen=True, eq=False)
class Weighting(Symmetric):
    """M, which multiplies maps by a `factor`: the mask, times the root of any uneven depth."""

    factor: Array

    def apply(self, values: Array) -> Array:
        return times(self.factor, values)

    def astype(self, dtype: np.dtype) -> "Weighting":
        return Weighting(self.factor.astype(dtype))
