"""R and N⁻¹ of one channel for the solvers: in modes, on a grid no finer than it needs."""

import math
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from lensing_core.compute.fft.transform import Transform, mode_numbers, without_repeats
from lensing_core.model.channels.crop import Crop
from lensing_core.model.channels.views import View
from lensing_core.model.instrument.noise import SpectralNoise
from lensing_core.model.instrument.response import Weighting
from lensing_core.model.model import Model
from lensing_core.sky.fourier import complex_type, to_modes
from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.padding import fast_length
from lensing_core.sky.sphere import turned

FAINT_BEAM = 0.05  # of its peak. What a mask brings back from beyond moves χ² by 1e-3, or 0.1 in T.
COARSE_SHARE = 0.8  # of the side: a grid that is any finer would save too little


def _grid_for(model: Model) -> Grid:
    """The coarsest on which a channel's response is the same as on its own.

    The mask brings modes from as far as the beam reaches into the range of the data. None of their
    aliases may fall there.
    """
    grid, weighting = model.grid, model.noise.weighting
    if not isinstance(model.noise, SpectralNoise) or (weighting and any(weighting.stripes)):
        return grid
    beam = np.abs(model.response.transfer).max(axis=0)
    reach = grid.ell[beam > FAINT_BEAM * beam.max()].max() if weighting else 0.0
    share = (model.highest_ell + max(reach, 2 * grid.fundamental)) / grid.nyquist
    ny, nx = (min(n, fast_length(math.ceil(share * n), 2)) for n in grid.shape)
    return Grid((ny, nx), grid.pixel_arcmin * grid.shape[1] / nx) if share < COARSE_SHARE else grid


class Sight:
    """How a `view` sees the modes of the sky, in the precision `dtype`. Its data are on `grid`."""

    def __init__(self, view: View, dtype: np.dtype, threads: int) -> None:
        model, self._complex, self._threads = view.model, complex_type(dtype), threads
        self.grid = _grid_for(model) if view.name else model.grid
        self._crop = Crop(view.crop.fine, self.grid, view.crop.offset)
        self._coarser = coarser = Crop(model.grid, self.grid)
        response, weight = model.response, coarser.table_down(model.noise.mode_weight)
        self._noise, self._weight, weighting = model.noise, None, response.weighting
        if not coarser.is_identity:
            weighting = weighting and Weighting(coarser.maps_down(weighting.factor))
        weight = without_repeats(weight) * model.grid.size / self.grid.size
        if isinstance(model.noise, SpectralNoise):  # twice, for the real and the imaginary part
            self._weight = weight.astype(dtype).repeat(2, -1)
        self._weighting = weighting and weighting.astype(dtype)
        self._transfer = coarser.table_down(response.transfer).astype(dtype)
        self._mixing = turned(view.mixing, response.angle).astype(dtype)
        self._factors = self._filter = None
        if weighting:
            self._of_sky = self._crop.transform(self._transfer, self._mixing, dtype, threads)
            rows = mode_numbers(len(weight[0]))[weight.any(axis=(0, 2))]
            columns = np.reshape(weight.any(axis=(0, 1)), (1, 1, -1)).astype(dtype)
            each = np.eye(len(model.fields))
            self._of_data = Transform(self.grid.shape, dtype, columns, each, rows, threads)
            if weighting.is_a_product:
                maps = weighting.factor.reshape(-1, *self.grid.shape)
                self._factors = self._of_sky.as_weights(without_repeats(maps))
                if self._weight is not None:
                    self._filter = self._of_sky.as_filter(weight)

    def modes_of(self, maps: Array) -> Array:
        """Return the modes of the channel's data."""
        return self._coarser.down(to_modes(self._coarser.fine, maps)).astype(self._complex)

    def weigh(self, modes: Array) -> Array:
        """Return N⁻¹ applied to modes of the data."""
        if self._weight is None:
            return self._noise.weigh(modes, self._threads)
        pairs = np.ascontiguousarray(modes, self._complex).view(self._weight.dtype)
        return (self._weight * pairs).view(self._complex)

    def apply(self, sky: Array) -> Array:
        """Return the modes of R `sky`. Those that have no weight may be left out."""
        if not self._weighting:
            return self._transfer * _mixed(self._mixing, self._crop.down(sky))
        out = np.zeros(self._transfer.shape, self._complex)
        if self._factors is not None:
            return self._of_sky.add_weighted(sky, self._factors, self._of_data, out)
        return self._of_data.add_to_modes(self._weighting.apply(self._of_sky.to_maps(sky)), out)

    def add_adjoint(self, modes: Array, sky: Array) -> Array:
        """Add R† applied to modes of the data to the `sky`, and return that."""
        if not self._weighting:
            sky += self._crop.down_adjoint(_mixed(self._mixing.T, self._transfer * modes))
            return sky
        if self._factors is not None:
            return self._of_data.add_weighted(modes, self._factors, self._of_sky, sky)
        return self._of_sky.add_to_modes(self._weighting.adjoint(self._of_data.to_maps(modes)), sky)

    def add_precision(self, sky: Array, out: Array) -> Array:
        """Add R† N⁻¹ R `sky` to the modes `out`, and return those."""
        if self._factors is None or self._filter is None:
            return self.add_adjoint(self.weigh(self.apply(sky)), out)
        return self._of_sky.add_filtered(sky, self._factors, self._filter, out)


def _mixed(matrix: Array, modes: Array) -> Array:
    is_identity = np.array_equal(matrix, np.eye(len(modes)))
    return modes if is_identity else np.tensordot(matrix, modes, 1)


# Those of a model go when it does.
_SIGHTS: "WeakKeyDictionary[Model, dict[tuple[np.dtype, int], list[Sight]]]" = WeakKeyDictionary()


def sights_of(model: Model, dtype: np.dtype, threads: int) -> Sequence[Sight]:
    """Return that of each channel. All datasets of a model share them."""
    known = _SIGHTS.setdefault(model, {})
    if (dtype, threads) not in known:
        known[dtype, threads] = [Sight(view, dtype, threads) for view in model.views]
    return known[dtype, threads]
