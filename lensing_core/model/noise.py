"""The noise covariance N: diagonal in modes, or diagonal in pixels."""

from abc import ABC, abstractmethod

import numpy as np

from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide


class Noise(ABC):
    """All that solvers and simulations ask of the noise, whatever its kind.

    Attributes
    ----------
    dof
        The number of real modes or pixels that count.
    mode_weight
        A Fourier-diagonal stand-in for N⁻¹ where there are data, `[component, y, x]`.
    coverage
        `[y, x]`: the weight of each pixel relative to that stand-in; None if all have it in full.
    pixel_factor
        What the signal is multiplied by in the data, if anything. It is part of the response.
    pixel_weight
        The weights of a least-squares fit to the data's pixels.
    sees_offset
        Whether a constant added to the sky changes χ².
    """

    dof: int
    mode_weight: Array
    coverage: Array | None
    pixel_factor: Array | None
    pixel_weight: Array
    sees_offset: bool

    @abstractmethod
    def weigh(self, modes: Array, threads: int = 1) -> Array:
        """Return N⁻¹ applied to modes, in their precision."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """Return maps of noise, as the data have it."""

    @abstractmethod
    def restrict(self, maps: Array) -> Array:
        """Return the maps without what the likelihood ignores."""

    @abstractmethod
    def filling(self, rng: np.random.Generator) -> Array:
        """Return the noise that masking takes out of an observed map, drawn anew."""


class SpectralNoise(Noise):
    """Stationary noise of this `variance` in each kept mode, and zero in the others.

    The `mask` multiplies the signal only, which the paper's fill-in arranges for observed maps.
    """

    def __init__(self, grid: Grid, variance: Array, mask: Array | None) -> None:
        self._grid, self._variance, self._mask = grid, variance, mask
        self._kept = variance > 0
        self.dof = int(np.sum(self._kept * grid.multiplicity))
        self.mode_weight = divide(1.0, variance)
        self.coverage = None if mask is None else mask**2
        self.pixel_factor = mask
        self.pixel_weight = np.ones((len(variance), 1, 1))
        self.sees_offset = mask is not None
        self._weights = {np.dtype(t): self.mode_weight.astype(t) for t in (np.float32, np.float64)}

    @property
    def everywhere(self) -> Array:
        """The variance, continued in ℓ to the modes that are not kept."""
        ell, variance = self._grid.ell, self._variance.copy()
        for row, kept in zip(variance, self._kept, strict=True):
            order = np.argsort(ell[kept])
            row[~kept] = np.interp(ell[~kept], ell[kept][order], row[kept][order])
        return variance

    def _with_variance(self, variance: Array, rng: np.random.Generator) -> Array:
        white = rng.standard_normal((len(variance), *self._grid.shape))
        return to_maps(self._grid, np.sqrt(variance) * to_modes(self._grid, white))

    def weigh(self, modes: Array, threads: int = 1) -> Array:
        return self._weights[modes.real.dtype] * modes

    def draw(self, rng: np.random.Generator) -> Array:
        return self._with_variance(self._variance, rng)

    def restrict(self, maps: Array) -> Array:
        return to_maps(self._grid, self._kept * to_modes(self._grid, maps))

    def filling(self, rng: np.random.Generator) -> Array:
        """√(1 − M²) n′. The draw has every mode, since the mask moves power across the cuts."""
        if self._mask is None:
            return np.zeros((len(self._variance), *self._grid.shape))
        return np.sqrt(1 - self._mask**2) * self._with_variance(self.everywhere, rng)


class PixelNoise(Noise):
    """Independent noise in each pixel, of inverse variance `weights`, which is zero in holes.

    Each component's offset is marginalized, which is this likelihood's way to leave out ℓ = 0.
    """

    pixel_factor = None
    sees_offset = False

    def __init__(self, grid: Grid, weights: Array) -> None:
        self._grid, self.pixel_weight = grid, weights
        self._total = weights.sum(axis=(1, 2), keepdims=True)
        observed = np.count_nonzero(weights, axis=(1, 2))
        typical = divide((weights**2).sum(axis=(1, 2), keepdims=True), self._total)
        self.dof = int(np.sum(np.maximum(observed - 1, 0)))
        self.mode_weight = typical * (grid.ell > 0)
        self.coverage = divide(weights, typical).mean(axis=0)

    def weigh(self, modes: Array, threads: int = 1) -> Array:
        maps, weights = to_maps(self._grid, modes, threads), self.pixel_weight
        offset = divide((weights * maps).sum(axis=(1, 2), keepdims=True), self._total)
        return to_modes(self._grid, (weights * (maps - offset)).astype(maps.dtype), threads)

    def draw(self, rng: np.random.Generator) -> Array:
        rms = np.sqrt(divide(1.0, self.pixel_weight))
        return rms * rng.standard_normal(rms.shape)

    def restrict(self, maps: Array) -> Array:
        return np.where(self.pixel_weight > 0, maps, 0.0)

    def filling(self, rng: np.random.Generator) -> Array:
        """Nothing: holes carry no weight."""
        return np.zeros(self.pixel_weight.shape)
