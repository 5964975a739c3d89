"""The two kinds of noise covariance: diagonal in modes, or diagonal in pixels."""

import numpy as np

from lensing_core.sky.fourier import to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide


class SpectralNoise:
    """Stationary noise over the kept modes. A pixel mask multiplies the signal only."""

    def __init__(self, grid: Grid, variance: Array, mask: Array | None) -> None:
        self.grid, self.variance, self.mask = grid, variance, mask
        self.kept = variance > 0
        self.mode_weight = divide(1.0, variance)
        self.coverage = None if mask is None else mask**2
        self.pixel_weight = np.ones((len(variance), 1, 1))
        self.dof = int(np.sum(self.kept * grid.multiplicity))
        self._weights = {np.dtype(t): self.mode_weight.astype(t) for t in (np.float32, np.float64)}

    def weigh(self, modes: Array, threads: int = 1) -> Array:
        """N⁻¹, which is zero outside the kept modes."""
        return self._weights[modes.real.dtype] * modes

    def draw(self, rng: np.random.Generator) -> Array:
        white = rng.standard_normal((len(self.variance), *self.grid.shape))
        return to_maps(self.grid, np.sqrt(self.variance) * to_modes(self.grid, white))

    def restrict(self, maps: Array) -> Array:
        """Remove what the likelihood ignores."""
        return to_maps(self.grid, self.kept * to_modes(self.grid, maps))

    @property
    def everywhere(self) -> Array:
        """The variance, continued in ℓ to the modes that are not kept."""
        ell, variance = self.grid.ell, self.variance.copy()
        for row, kept in zip(variance, self.kept, strict=True):
            order = np.argsort(ell[kept])
            row[~kept] = np.interp(ell[~kept], ell[kept][order], row[kept][order])
        return variance

    def fill_in(self, observed: Array, rng: np.random.Generator) -> Array:
        """d = K (M d_obs + √(1 − M²) n′): the noise that the mask removes is drawn anew."""
        if self.mask is None:
            return self.restrict(observed)
        # The draw has every mode, since the mask moves power across the cuts of K.
        fresh = SpectralNoise(self.grid, self.everywhere, None).draw(rng)
        return self.restrict(self.mask * observed + np.sqrt(1 - self.mask**2) * fresh)


class PixelNoise:
    """Independent noise in each pixel, with zero weight in holes.

    Each component's offset is marginalized, which is this likelihood's way to leave out ℓ = 0.
    """

    mask = None  # holes act through the weights

    def __init__(self, grid: Grid, weights: Array) -> None:
        self.grid, self.weights = grid, weights
        self.pixel_weight = weights
        self._total = weights.sum(axis=(1, 2), keepdims=True)
        seen = np.count_nonzero(weights, axis=(1, 2), keepdims=True)
        typical = divide((weights**2).sum(axis=(1, 2), keepdims=True), self._total)
        self.mode_weight = typical * (grid.ell > 0)
        self.coverage: Array | None = divide(weights, typical).mean(axis=0)
        self.dof = int(np.sum(np.maximum(seen - 1, 0)))

    def weigh(self, modes: Array, threads: int = 1) -> Array:
        maps = to_maps(self.grid, modes, threads)
        offset = divide((self.weights * maps).sum(axis=(1, 2), keepdims=True), self._total)
        return to_modes(self.grid, (self.weights * (maps - offset)).astype(maps.dtype), threads)

    def draw(self, rng: np.random.Generator) -> Array:
        return rng.standard_normal(self.weights.shape) * np.sqrt(divide(1.0, self.weights))

    def restrict(self, maps: Array) -> Array:
        return np.where(self.weights > 0, maps, 0.0)

    def fill_in(self, observed: Array, rng: np.random.Generator) -> Array:
        """Nothing is filled in: holes carry no weight."""
        return self.restrict(observed)
