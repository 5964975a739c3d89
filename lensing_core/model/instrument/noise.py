"""The noise covariance N: stationary but for an uneven depth, or independent in each pixel."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lensing_core.compute.fft.transform import without_repeats
from lensing_core.model.flat.crop import Crop
from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.stripes import Stripes
from lensing_core.model.operators import Operator, Symmetric
from lensing_core.sky.fourier import complex_type, to_maps, to_modes
from lensing_core.sky.grid import Array, Grid, divide


class Noise(ABC):
    """All that solvers and simulations ask of the noise, whatever its kind.

    Attributes
    ----------
    dof
        The number of real modes or pixels that count.
    mode_weight
        A Fourier-diagonal approximation of N⁻¹ where there are data, `[component, y, x]`.
    coverage
        `[y, x]`: the weight of each pixel relative to that; None if all have it in full.
    weighting
        The operators that make a map data of this noise, if any. They are part of the response.
    pixel_weight
        The weights of a least-squares fit to the data's pixels.
    sees_offset
        Whether a constant added to the sky changes χ².
    """

    dof: int
    mode_weight: Array
    coverage: Array | None
    weighting: Sequence[Operator]
    pixel_weight: Array
    sees_offset: bool
    _grid: Grid

    @abstractmethod
    def weight(self, crop: Crop, dtype: np.dtype, threads: int) -> Operator:
        """Return N⁻¹ for the modes that a `crop` leaves, in `dtype` and on so many `threads`."""

    def weigh(self, modes: Array, threads: int = 1) -> Array:
        """Return N⁻¹ applied to `modes`, in their precision."""
        return self.weight(Crop(self._grid, self._grid), modes.real.dtype, threads).apply(modes)

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array:
        """Return maps of noise, as the data have it."""

    @abstractmethod
    def at_its_depth(self, stationary: Array) -> Array:
        """Return the noise of a map, given maps of stationary noise for pixels of unit weight."""

    @abstractmethod
    def restrict(self, maps: Array) -> Array:
        """Return the maps without what the likelihood ignores."""

    @abstractmethod
    def filling(self, rng: np.random.Generator) -> Array:
        """Return the noise that masking takes out of an observed map, drawn anew."""

    def draw_without_filling(self, rng: np.random.Generator) -> Array:
        """Return maps of the noise that masking leaves."""
        return self.draw(rng)


def continued_in_ell(grid: Grid, variance: Array) -> Array:
    """Return the variance with each mode of zero filled in from those of like ℓ."""
    out = variance.copy()
    for row in out:
        known = row > 0
        order = np.argsort(grid.ell[known])
        row[~known] = np.interp(grid.ell[~known], grid.ell[known][order], row[known][order])
    return out


def _typical(weights: Array) -> Array:
    """The weight of the pixels that matter, `[component, 1, 1]`: its mean, weighted by itself."""
    diagonal = pixelwise.diagonal(weights)
    return divide(
        (diagonal**2).sum(axis=(1, 2), keepdims=True), diagonal.sum(axis=(1, 2), keepdims=True)
    )


class ModeWeights(Symmetric):
    """Multiplies modes by a real `table`, in `dtype`."""

    def __init__(self, table: Array, dtype: np.dtype) -> None:
        self.table, self._complex = table, complex_type(dtype)
        self._twice = table.astype(dtype).repeat(2, -1)  # for the real and the imaginary part

    def apply(self, values: Array) -> Array:
        pairs = np.ascontiguousarray(values, self._complex).view(self._twice.dtype)
        return (self._twice * pairs).view(self._complex)


class SpectralNoise(Noise):
    """Noise that is stationary in √W × the map, where W are the `weights` of the pixels, if any.

    `variance` is that of each mode where W = 1, and zero for those that are not used. The `mask`
    multiplies the signal only, which the paper's fill-in arranges for observed maps. W is scaled
    so that the data keep their units where the depth is typical.
    """

    def __init__(
        self,
        grid: Grid,
        variance: Array,
        mask: Array | None,
        weights: Array | None = None,
        ell_x_min: Sequence[float] = (),
    ) -> None:
        self._grid, self._mask, self._kept = grid, mask, variance > 0
        self._root_weights: Array | None = None
        self._scale = np.ones((len(variance), 1, 1))
        factor, self.coverage = mask, None if mask is None else mask**2
        if weights is not None:
            self._mask = (1.0 if mask is None else mask) * (pixelwise.diagonal(weights).min(0) > 0)
            weights = weights * (self._mask > 0)
            self._scale = pixelwise.power(_typical(weights), -0.5)
            if pixelwise.is_matrix(weights):
                self._scale[:] = self._scale.mean()  # one scale keeps the factor symmetric
            self._root_weights = pixelwise.power(weights, 0.5)
            factor = self._mask * self._scale * self._root_weights
            self.coverage = self._mask**2 * (self._scale**2 * pixelwise.diagonal(weights)).mean(0)
        self._variance = variance * self._scale**2
        self.dof = int(np.sum(self._kept * grid.multiplicity))
        self.mode_weight = divide(1.0, self._variance)
        self.weighting = [] if factor is None else [pixelwise.Weighting(factor)]
        if self.coverage is not None and any(ell_x_min):
            self.weighting = [*self.weighting, Stripes(grid, ell_x_min, self.coverage)]
        self.pixel_weight = np.ones((len(variance), 1, 1))
        self.sees_offset = factor is not None and not any(ell_x_min[:1])

    @property
    def is_even(self) -> bool:
        return self._root_weights is None

    @cached_property
    def _uncut_variance(self) -> Array:
        return continued_in_ell(self._grid, self._variance)

    def at_its_depth(self, stationary: Array) -> Array:
        if self._root_weights is None:
            return stationary
        return pixelwise.times(pixelwise.power(self._root_weights, -1), stationary)

    def _with_variance(self, variance: Array, rng: np.random.Generator) -> Array:
        white = rng.standard_normal((len(variance), *self._grid.shape))
        return to_maps(self._grid, np.sqrt(variance) * to_modes(self._grid, white))

    def weight(self, crop: Crop, dtype: np.dtype, threads: int) -> Operator:
        table = without_repeats(crop.table_down(self.mode_weight))
        return ModeWeights(table * crop.fine.size / crop.coarse.size, dtype)

    def draw(self, rng: np.random.Generator) -> Array:
        return self._with_variance(self._variance, rng)

    def restrict(self, maps: Array) -> Array:
        return to_maps(self._grid, self._kept * to_modes(self._grid, maps))

    def filling(self, rng: np.random.Generator) -> Array:
        """√(1 − M²) n′. The draw has every mode, since the mask moves power across the cuts."""
        if self._mask is None:
            return np.zeros((len(self._variance), *self._grid.shape))
        return np.sqrt(1 - self._mask**2) * self._with_variance(self._uncut_variance, rng)

    def draw_without_filling(self, rng: np.random.Generator) -> Array:
        if self._mask is None:
            return self.draw(rng)
        return self.restrict(self._mask * self._with_variance(self._uncut_variance, rng))


class _PixelWeights(Symmetric):
    """N⁻¹ of modes on a `grid`, for these `weights` of the pixels and an unknown offset."""

    def __init__(self, grid: Grid, weights: Array, threads: int) -> None:
        self._grid, self._weights, self._threads = grid, weights, threads
        self._offset_variance = pixelwise.power(weights.sum(axis=(-2, -1), keepdims=True), -1)

    def apply(self, values: Array) -> Array:
        maps = to_maps(self._grid, values, self._threads)
        total = pixelwise.times(self._weights, maps).sum(axis=(1, 2), keepdims=True)
        offset = pixelwise.times(self._offset_variance, total)
        weighted = pixelwise.times(self._weights, maps - offset)
        return to_modes(self._grid, weighted.astype(maps.dtype), self._threads)


class PixelNoise(Noise):
    """Independent noise in each pixel, of inverse variance `weights`, which is zero in holes.

    Each component's offset is marginalized, which is this likelihood's way to leave out ℓ = 0.
    """

    weighting = ()
    sees_offset = False

    def __init__(self, grid: Grid, weights: Array) -> None:
        self._grid, self._weights = grid, weights
        self.pixel_weight = diagonal = pixelwise.diagonal(weights)
        self.dof = int(np.sum(np.maximum(np.count_nonzero(diagonal, axis=(1, 2)) - 1, 0)))
        self.mode_weight = _typical(weights) * (grid.ell > 0)
        self.coverage = divide(diagonal, _typical(weights)).mean(axis=0)

    def weight(self, crop: Crop, dtype: np.dtype, threads: int) -> Operator:
        return _PixelWeights(self._grid, self._weights, threads)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.at_its_depth(rng.standard_normal(self.pixel_weight.shape))

    def at_its_depth(self, stationary: Array) -> Array:
        return pixelwise.times(pixelwise.power(self._weights, -0.5), stationary)

    def restrict(self, maps: Array) -> Array:
        return np.where(self.pixel_weight > 0, maps, 0.0)

    def filling(self, rng: np.random.Generator) -> Array:
        """Nothing: holes carry no weight."""
        return np.zeros(self.pixel_weight.shape)
