"""Simulated skies behind one set of lenses: periodic ones, and cut-outs of the sphere.

Both kinds make the same things, so that no estimator asks which it has: a `simulation`, `data`
alone, those with their tensor modes `apart`, `noise_alone`, and what is
`added_by` more power in the unlensed sky.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lensing_core.errors import InputError, NumericalError
from lensing_core.lensing.flow import LenseFlow
from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.model.model import Model
from lensing_core.model.observation import prepare
from lensing_core.model.simulation.cap import Cap, CapField
from lensing_core.model.simulation.foregrounds import on_a_canvas, on_a_grid
from lensing_core.model.simulation.observer import Observer, canvas_for
from lensing_core.model.spectra.theory import BB, covariance
from lensing_core.model.streams import Stream, beside
from lensing_core.model.tiles.observer import TileObserver
from lensing_core.model.tiles.zone import Zone
from lensing_core.sky import scattered, sphere
from lensing_core.sky.fields import convergence, potential
from lensing_core.sky.fourier import filtered, to_maps, to_modes
from lensing_core.sky.grid import ARCMIN, Array, Grid
from lensing_core.sky.mixing import mix
from lensing_core.sky.padding import crop

LENSING_REACH = 1500  # lensing brings the modes up to this much higher in ℓ into the data
TENSOR_ELL_MAX = 1300  # where tensor modes of r = 1 have 1% of the power of lensing's B
LARGEST_DEFLECTION = 15 * ARCMIN

Noises = Sequence[Array | None]  # of each channel's patch before masking; None where it is drawn


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data, and the truth behind them.

    Attributes
    ----------
    data
        `[component, y, x]` in µK, ready for `maximize`. With channels, `Model.by_channel` takes
        them apart.
    phi
        The lensing potential, `[y, x]` in rad². For a cut-out, whose own φ is not periodic, it is
        the periodic one that has the true κ on the patch.
    unlensed, lensed
        The sky without beam and noise, `[component, y, x]` in µK; zero in a cut-out's padding.
    foregrounds
        Q and U of "dust" and "synchrotron" at their pivot frequencies, if the model has them.
    """

    data: Array
    phi: Array
    unlensed: Array
    lensed: Array
    foregrounds: dict[str, Array] = field(default_factory=dict)


def gaussian_map(grid: Grid, variance: Array, rng: np.random.Generator) -> Array:
    """Return a periodic map `[y, x]` whose modes have this variance."""
    return filtered(grid, rng.standard_normal(grid.shape), np.sqrt(variance))


def _white_maps(model: Model, rng: np.random.Generator) -> Array:
    return rng.standard_normal((len(model.fields), *model.grid.shape))


def _coloured(model: Model, white: Array, covariance: Array) -> Array:
    return to_maps(model.grid, mix(model.colouring(covariance), to_modes(model.grid, white)))


def draw_field(model: Model, rng: np.random.Generator, covariance: Array | None = None) -> Array:
    """Return periodic Stokes maps with this T, E, B covariance; by default, the model's C_f."""
    covariance = model.field_covariance if covariance is None else covariance
    return _coloured(model, _white_maps(model, rng), covariance)


def _tensors_own_b(model: Model) -> bool:
    """Whether the random numbers of B serve tensor modes alone, and so can go to them."""
    return model.fields != "T" and not model.theory.unlensed[BB].any()


def _more_of(model: Model, added: Foregrounds, maps: Array) -> Array:
    """The sky that holds nothing but these `maps` of some of the model's foregrounds."""
    own, black = added.by_name(maps), np.zeros((len(model.fields), *maps.shape[1:]))
    each = (own.get(one.name, black[:2]) for one in model.foregrounds.components)
    return np.concatenate([black, *each])


class PeriodicSkies:
    """Draws from the model itself, lensed by `phi` or else by a φ from `rng`."""

    def __init__(
        self, model: Model, rng: np.random.Generator, phi: Array | None = None, noises: Noises = ()
    ) -> None:
        self._model, self._noises = model, noises or [None] * len(model.views)
        self._phi = gaussian_map(model.grid, model.phi_variance, rng) if phi is None else phi
        try:
            self._flow = LenseFlow(model.grid, self._phi)
        except InputError:
            raise NumericalError(
                "A simulated φ folds the sky, where LenseFlow is undefined. Its spectrum is too "
                "strong for pixels this small."
            ) from None

    def simulation(self, rng: np.random.Generator) -> Simulation:
        return self._observed(draw_field(self._model, rng), rng)

    def _observed(self, unlensed: Array, rng: np.random.Generator) -> Simulation:
        model, lensed = self._model, self._flow.lense(unlensed)
        foregrounds = on_a_grid(model.foregrounds, model.grid, rng)
        data = self._data_of(np.concatenate([lensed, foregrounds]), rng)
        return Simulation(data, self._phi, unlensed, lensed, model.foregrounds.by_name(foregrounds))

    def _data_of(self, sky: Array, rng: np.random.Generator, is_lit: bool = True) -> Array:
        each = []
        for view, noise in zip(self._model.views, self._noises, strict=True):
            own, seen = view.model, view.maps_of(sky)
            if noise is None:
                each.append(own.signal(seen) + own.noise.draw(rng))
            else:
                patch = crop(own.response.smoothed(seen), noise.shape[1:]) + noise
                each.append(prepare(own, patch, rng))
        return self._model.packed([*each, *self._traced(rng)] if is_lit else each)

    def _traced(self, rng: np.random.Generator) -> list[Array]:
        """The tracer's map, if any. In its holes, the noise is that which filled in the data."""
        own, first = self._model.traced, self._model.origin.traced
        if not (own and first):
            return []
        noise, fill = (one.noise.draw(beside(rng, Stream.TRACER)) for one in (own, first))
        kappa = convergence(own.grid, self._phi)[None]
        return [own.signal(kappa) + fill + own.masked(noise - fill)]

    def data(self, rng: np.random.Generator) -> Array:
        return self.simulation(rng).data

    def apart(self, rng: np.random.Generator, own: np.random.Generator) -> tuple[Array, Array]:
        """Return `data` at r = 0, and what tensor modes add at r = 1. Their T and E use `own`."""
        model = self._model
        white, tensor_white = _white_maps(model, rng), _white_maps(model, own)
        if _tensors_own_b(model):
            tensor_white[-1] = white[-1]
        scalar = _coloured(
            model, white, covariance(model.grid, model.fields, model.theory.unlensed)
        )
        tensor = _coloured(model, tensor_white, model.tensor_covariance)
        return self._observed(scalar, rng).data, model.signal(self._flow.lense(tensor))

    def noise_alone(self, rng: np.random.Generator) -> Array:
        """Return the data of a black sky."""
        return self._data_of(
            np.zeros((len(self._model.fields), *self._model.grid.shape)), rng, is_lit=False
        )

    def added_by(self, spectra: Array | Foregrounds, rng: np.random.Generator) -> Array:
        """Return what a further sky adds to the data: a CMB of `[TT EE BB TE, ℓ]`, or others."""
        model = self._model
        if isinstance(spectra, Foregrounds):
            return model.signal(_more_of(model, spectra, on_a_grid(spectra, model.grid, rng)))
        added = draw_field(model, rng, covariance(model.grid, model.fields, spectra))
        return model.signal(self._flow.lense(added))


class CurvedSkies:
    """Skies on the sphere, lensed by moving each point, and observed as the user's map was.

    The lensed sky is first laid on a *canvas*: a flat grid that is finer and a little wider than
    the map, where each channel's beam is applied.
    """

    def __init__(
        self, model: Model, rng: np.random.Generator, phi: Array | None = None, noises: Noises = ()
    ) -> None:
        self._model, channels = model, [view.model for view in model.views]
        ell_max = math.ceil(model.highest_ell) + LENSING_REACH
        self._canvas = canvas_for(channels, ell_max)
        observer = TileObserver if model.tile else Observer
        self._observers = [
            observer(own, self._canvas, noise)
            for own, noise in zip(channels, noises or [None] * len(channels), strict=True)
        ]
        points = sphere.pixel_centres(self._canvas)
        corner = sphere.corner_distance(self._canvas)
        self._seen_at = sphere.unflatten(points)
        self._cap = Cap(2 * math.asin(corner / 2) + LARGEST_DEFLECTION, ell_max)
        if model.tile:
            self._cap = Zone.around(model.tile, self._seen_at, LARGEST_DEFLECTION, ell_max)
            model.tile.own_stream(rng)
        if phi is None:
            self._deflect(self._cap.draw_deflection(model.theory.potential, rng).at(self._seen_at))
        else:
            gradient = [filtered(model.grid, phi, 1j * k) for k in model.grid.derivative_symbols]
            self._deflect(scattered.sample(model.grid, np.stack(gradient), points))

    def _deflect(self, deflection: Array) -> None:
        """The light's path also turns Q and U against the axes, by under 2e-4 rad at 20°."""
        step = np.einsum("ayx,aiyx->iyx", deflection, sphere.carried_axes(self._seen_at))
        self._deflection, self._came_from = deflection, self._seen_at + step

    def _foregrounds(self, which: Foregrounds, rng: np.random.Generator) -> Array:
        return on_a_canvas(which, self._canvas, self._cap, self._seen_at, rng)

    def _observe(self, sky: Array, rng: np.random.Generator) -> Array:
        pairs = zip(self._model.views, self._observers, strict=True)
        each = [own.data(view.sum_of(sky), rng) for view, own in pairs]
        return self._model.packed([*each, *self._traced(rng)])

    def _traced(self, rng: np.random.Generator) -> list[Array]:
        """The tracer's map, if any. It is filled in as the data were."""
        from scipy.fft import irfft2, rfft2

        own, first, canvas = self._model.traced, self._model.origin.traced, self._canvas
        if not (own and first):
            return []
        rng = beside(rng, Stream.TRACER)
        if own.tile:
            own.tile.own_stream(rng)
        observer = type(self._observers[0])(own, canvas)
        (x, y), (ell_x, ell_y) = rfft2(observer.fade * self._deflection), canvas.derivative_symbols
        kappa = irfft2(-0.5j * (ell_x * x + ell_y * y), canvas.shape)
        return [prepare(first, observer.patch(kappa[None], rng), rng)]

    def _data_of(self, sky: Array) -> Array:
        pairs = zip(self._model.views, self._observers, strict=True)
        return self._model.packed([own.added_by(view.sum_of(sky)) for view, own in pairs])

    def _draw(self, rng: np.random.Generator) -> CapField:
        return self._cap.draw_cmb(self._model.unlensed_spectra, self._model.fields, rng)

    def _sky(self, cmb: CapField, rng: np.random.Generator) -> Array:
        foregrounds = self._foregrounds(self._model.foregrounds, rng)
        return np.concatenate([cmb.at(self._came_from), foregrounds])

    def _on_the_grid(self) -> Observer:
        """That of a channel on the model's own grid, to show the truth as that would see it."""
        model = self._model
        for view, observer in zip(model.views, self._observers, strict=True):
            if view.crop.is_identity:
                return observer
        return Observer(model, self._canvas)

    def simulation(self, rng: np.random.Generator) -> Simulation:
        model, cmb, truth = self._model, self._draw(rng), self._on_the_grid().truth
        sky = self._sky(cmb, rng)
        lensed, foregrounds = np.split(sky, [len(model.fields)])
        kappa = sum(
            truth(component[None], -0.5j * k)[0]
            for component, k in zip(self._deflection, self._canvas.derivative_symbols, strict=True)
        )
        by_name = model.foregrounds.by_name(foregrounds)
        return Simulation(
            data=self._observe(sky, rng),
            phi=potential(model.grid, np.asarray(kappa)),
            unlensed=truth(cmb.at(self._seen_at)),
            lensed=truth(lensed),
            foregrounds={name: truth(maps) for name, maps in by_name.items()},
        )

    def data(self, rng: np.random.Generator) -> Array:
        return self._observe(self._sky(self._draw(rng), rng), rng)

    def apart(self, rng: np.random.Generator, own: np.random.Generator) -> tuple[Array, Array]:
        """Return `data` at r = 0, and what tensor modes add at r = 1. Their T and E use `own`."""
        fields, theory = self._model.fields, self._model.theory
        white = self._cap.draw_white(fields, rng)
        cap = self._cap.up_to(min(self._cap.ell_max, TENSOR_ELL_MAX))
        tensor_white = cap.draw_white(fields, own)
        if _tensors_own_b(self._model):
            tensor_white["B"] = white["B"]
        scalar = self._sky(self._cap.cmb(theory.unlensed, white), rng)
        tensor = cap.cmb(theory.tensor, tensor_white).at(self._came_from)
        return self._observe(scalar, rng), self._data_of(tensor)

    def noise_alone(self, rng: np.random.Generator) -> Array:
        """Return the data of a black sky."""
        return self._model.packed([own.noise_alone(rng) for own in self._observers])

    def added_by(self, spectra: Array | Foregrounds, rng: np.random.Generator) -> Array:
        """Return what a further sky adds to the data: a CMB of `[TT EE BB TE, ℓ]`, or others."""
        if isinstance(spectra, Foregrounds):
            return self._data_of(_more_of(self._model, spectra, self._foregrounds(spectra, rng)))
        cmb = self._cap.just_enough_for(spectra).draw_cmb(spectra, self._model.fields, rng)
        return self._data_of(cmb.at(self._came_from))


def skies(
    model: Model, rng: np.random.Generator, index: int, phi: Array | None = None
) -> PeriodicSkies | CurvedSkies:
    """Return skies like the model's data, lensed by `phi` `[y, x]` or else by a φ from `rng`.

    If the survey has supplied noise, they get number `index` of it.
    """
    supplied = (view.model.supplied for view in model.views)
    noises = [own.maps(index) if own and not own.has_sky else None for own in supplied]
    return (CurvedSkies if model.cut_out else PeriodicSkies)(model, rng, phi, noises)
