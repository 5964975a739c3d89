"""The data term of χ², as a function of the sky: the lensed field, and then any foregrounds."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from lensing_core.model.channels.crop import Crop
from lensing_core.model.channels.tracer import TRACER
from lensing_core.model.channels.views import View
from lensing_core.model.instrument.noise import SpectralNoise
from lensing_core.model.instrument.response import Response, Weighting
from lensing_core.model.model import Model
from lensing_core.model.observation import plane_images
from lensing_core.sky.fourier import complex_type, dot, to_maps, to_modes
from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.padding import fast_length

FAINT_BEAM = 1e-3  # of its peak. What a beam lets through beyond that does not count.
COARSE_SHARE = 0.8  # of the side: a grid that is any finer would save too little


def planes_to_ignore(model: Model) -> Sequence[Array]:
    """Return modes t for which N⁻¹ − Σ t t† is blind to the planes that a cut-out has lost."""
    if not model.cut_out:
        return ()
    grid, alone = model.grid, np.eye(len(model.fields))[..., None, None]
    images = to_modes(grid, plane_images(model)).swapaxes(0, 1)
    planes = [one * image for image in images for one in alone]
    weighted = np.array([model.noise.weigh(plane) for plane in planes])
    norms, axes = np.linalg.eigh([[dot(grid, a, b) for b in weighted] for a in planes])
    distinct = norms > 1e-10 * norms[-1]
    return list(np.tensordot(axes[:, distinct].T / np.sqrt(norms[distinct, None]), weighted, 1))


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
    share = (max(reach, model.highest_ell + reach / 2) + 2 * grid.fundamental) / grid.nyquist
    ny, nx = (min(n, fast_length(math.ceil(share * n), 2)) for n in grid.shape)
    return Grid((ny, nx), grid.pixel_arcmin * grid.shape[1] / nx) if share < COARSE_SHARE else grid


class _Term:
    """That of one channel, in modes on a grid that is no finer than it needs."""

    def __init__(
        self, view: View, data: Array, dtype: np.dtype, threads: int, ignored: Sequence[Array]
    ) -> None:
        model, self.view, self._threads = view.model, view, threads
        self._grid = _grid_for(model) if view.name else model.grid
        self._crop, response = Crop(view.crop.fine, self._grid, view.crop.offset), model.response
        coarser = Crop(model.grid, self._grid)
        self._noise, self._weight = model.noise, None
        if not coarser.is_identity:
            weighting = response.weighting
            weighting = weighting and Weighting(coarser.maps_down(weighting.factor))
            transfer = coarser.table_down(response.transfer)
            response = Response(self._grid, transfer, weighting, response.angle)
            weight = coarser.table_down(model.noise.mode_weight) * model.grid.size / self._grid.size
            self._weight = weight.astype(dtype)
        self._response = response.computing_in(dtype, threads)
        self._data = coarser.down(to_modes(model.grid, data)).astype(complex_type(dtype))
        self._ignored = [plane.astype(complex_type(dtype)) for plane in ignored]

    def _weigh(self, modes: Array) -> Array:
        if self._weight is not None:
            return self._weight * modes
        weighted = self._noise.weigh(modes, self._threads)
        for plane in self._ignored:
            weighted -= dot(self._grid, plane, modes) * plane
        return weighted

    def _signal(self, sky: Array) -> Array:
        return self._response.apply(self._crop.down(self.view.sum_of(sky)))

    def pull(self, weighted: Array) -> Array:
        """R† applied to weighted data, as modes of the sky's grid."""
        return self._crop.down_adjoint(self._response.adjoint(weighted))

    def weighted_signal(self, sky: Array) -> Array:
        return self._weigh(self._signal(sky))

    def residual(self, sky: Array) -> tuple[float, Array]:
        """Its χ², and N⁻¹ (d − R sky)."""
        residual = self._data - self._signal(sky)
        weighted = self._weigh(residual)
        return dot(self._grid, residual, weighted), weighted


class Likelihood:
    """Σ (d − R s)† N⁻¹ (d − R s) over the channels, for the modes s of the sky.

    It is computed in `dtype`, and marginalized over any `ignored` planes of a lone channel.
    """

    def __init__(
        self,
        model: Model,
        data: Array,
        dtype: np.dtype,
        threads: int,
        ignored: Sequence[Array] = (),
    ) -> None:
        self._grid, self._threads, self._dtype = model.grid, threads, dtype
        self._terms = [
            _Term(view, maps, dtype, threads, ignored)
            for view, maps in zip(model.views, model.by_channel(data).values(), strict=False)
        ]

    def _summed(self, sky: Array, weighted: Iterable[Array]) -> Array:
        out = np.zeros_like(sky)
        for term, own in zip(self._terms, weighted, strict=True):
            term.view.add_to_sky(term.pull(own), out)
        return out

    def precision(self, sky: Array) -> Array:
        """Return the modes R† N⁻¹ R s."""
        return self._summed(sky, (term.weighted_signal(sky) for term in self._terms))

    def chi2(self, sky: Array) -> float:
        """Return the data term alone."""
        return sum(term.residual(sky)[0] for term in self._terms)

    def evaluate(self, sky: Array) -> tuple[float, Array]:
        """Return the data term, and its *pull* R† N⁻¹ (d − R s), which is −½ its gradient."""
        chi2, weighted = zip(*(term.residual(sky) for term in self._terms), strict=True)
        return sum(chi2), self._summed(sky, weighted)

    def weighted_residuals(self, sky: Array) -> list[Array]:
        """Return the modes N⁻¹ (d − R s) of each channel."""
        return [term.residual(sky)[1] for term in self._terms]

    def pulls(self, sky: Array) -> list[Array]:
        """Return the pull of each channel on what it sees."""
        return [term.pull(term.residual(sky)[1]) for term in self._terms]

    def modes_of(self, maps: Array) -> Array:
        """Return the modes of a sky, in the precision of this likelihood."""
        return to_modes(self._grid, np.asarray(maps, self._dtype), self._threads)

    def evaluate_maps(self, maps: Array) -> tuple[float, Array]:
        """`evaluate`, from maps and to maps."""
        chi2, pull = self.evaluate(self.modes_of(maps))
        return chi2, to_maps(self._grid, pull, self._threads)


class TracerLikelihood:
    """The tracer's term of χ², as a function of the modes of φ. Without a tracer, it is zero."""

    def __init__(self, model: Model, data: Array, threads: int) -> None:
        self._to_kappa, self._own = model.grid.ell**2 / 2, None
        if model.traced:
            maps = model.by_channel(data)[TRACER]
            self._own = Likelihood(model.traced, maps, np.dtype(float), threads)

    def evaluate(self, phi: Array) -> tuple[float, Array | float]:
        """Return the term, and the modes of its pull on φ, which is −½ its gradient."""
        if not self._own:
            return 0.0, 0.0
        chi2, pull = self._own.evaluate((self._to_kappa * phi)[None])
        return chi2, (self._to_kappa * pull[0]).astype(phi.dtype)

    def precision(self, phi: Array) -> Array | float:
        """Return half its Hessian, applied to the modes."""
        if not self._own:
            return 0.0
        return self._to_kappa * self._own.precision((self._to_kappa * phi)[None])[0]

    def weighted_residual(self, phi: Array) -> Array:
        """Return the modes N⁻¹ (I − R κ), `[1, y, x]`."""
        assert self._own
        return self._own.weighted_residuals((self._to_kappa * phi)[None])[0]
