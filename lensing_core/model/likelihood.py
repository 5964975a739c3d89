"""The data term of χ², as a function of the sky: the lensed field, and then any foregrounds."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from lensing_core.model.channels.sight import Sight, sights_of
from lensing_core.model.channels.tracer import TRACER
from lensing_core.model.model import Model
from lensing_core.model.observation import plane_images
from lensing_core.sky.fourier import complex_type, dot, to_maps, to_modes
from lensing_core.sky.grid import Array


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
        self._count, self._sights = len(model.fields), sights_of(model, dtype, threads)
        pairs = zip(self._sights, model.by_channel(data).values(), strict=False)  # not a tracer's
        self._data = [sight.modes_of(maps) for sight, maps in pairs]
        self._ignored = [plane.astype(complex_type(dtype)) for plane in ignored]

    def _weigh(self, sight: Sight, modes: Array) -> Array:
        weighted = sight.weigh(modes)
        for plane in self._ignored:
            weighted -= dot(sight.grid, plane, modes) * plane
        return weighted

    def _residuals(self, sky: Array) -> Iterator[tuple[float, Array]]:
        """Yield each channel's χ², and its N⁻¹ (d − R s)."""
        for sight, data in zip(self._sights, self._data, strict=True):
            residual = data - sight.apply(sky)
            weighted = self._weigh(sight, residual)
            yield dot(sight.grid, residual, weighted), weighted

    def _black(self, sky: Array) -> Array:
        return np.zeros(sky.shape, complex_type(self._dtype))

    def _summed(self, sky: Array, weighted: Iterable[Array]) -> Array:
        out = self._black(sky)
        for sight, own in zip(self._sights, weighted, strict=True):
            sight.add_adjoint(own, out)
        return out

    def precision(self, sky: Array) -> Array:
        """Return the modes R† N⁻¹ R s."""
        if self._ignored:
            return self._summed(sky, (self._weigh(own, own.apply(sky)) for own in self._sights))
        out = self._black(sky)
        for sight in self._sights:
            sight.add_precision(sky, out)
        return out

    def chi2(self, sky: Array) -> float:
        """Return the data term alone."""
        return sum(chi2 for chi2, _ in self._residuals(sky))

    def evaluate(self, sky: Array) -> tuple[float, Array]:
        """Return the data term, and its *pull* R† N⁻¹ (d − R s), which is −½ its gradient."""
        chi2, weighted = zip(*self._residuals(sky), strict=True)
        return sum(chi2), self._summed(sky, weighted)

    def weighted_residuals(self, sky: Array) -> list[Array]:
        """Return the modes N⁻¹ (d − R s) of each channel."""
        return [weighted for _, weighted in self._residuals(sky)]

    def pulls(self, sky: Array) -> list[Array]:
        """Return the pull of each channel on what it sees, which is its pull on the CMB."""
        pairs = zip(self._sights, self.weighted_residuals(sky), strict=True)
        return [
            own.add_adjoint(modes, self._black(sky))[: self._count].copy() for own, modes in pairs
        ]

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
