"""Simulated skies behind one set of lenses: periodic ones, and cut-outs of the sphere.

Both kinds make the same things, so that no estimator asks which it has: a `simulation`, `data`
alone, those with their tensor modes `apart`, `noise_alone`, and what is
`added_by` more power in the unlensed sky.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from lensing_core.errors import InputError, NumericalError
from lensing_core.lensing.flow import LenseFlow
from lensing_core.model.channels.foregrounds import Foregrounds
from lensing_core.model.data import Data
from lensing_core.model.flat.covariances import colouring
from lensing_core.model.flat.crop import Crop
from lensing_core.model.flat.observation import prepare
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.setup import AddedSky
from lensing_core.model.simulation.backdrop import backdrop_for
from lensing_core.model.simulation.cap import CapField
from lensing_core.model.simulation.foregrounds import on_a_grid, on_the_sphere
from lensing_core.model.simulation.observer import Observer
from lensing_core.model.sky import Sky
from lensing_core.model.spectra.theory import BB
from lensing_core.model.streams import Stream, beside
from lensing_core.model.tiles.observer import TileObserver
from lensing_core.sky import scattered, sphere
from lensing_core.sky.fields import convergence, potential
from lensing_core.sky.fourier import filtered, to_maps, to_modes
from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.mixing import mix
from lensing_core.sky.padding import crop

TENSOR_ELL_MAX = 1300  # where tensor modes of r = 1 have 1% of the power of lensing's B

Noises = Sequence[Array | None]  # of each channel's patch before masking; None where it is drawn


@dataclass(frozen=True, eq=False)
class Truth:
    """What lies behind simulated data. Its attributes are those of a `Simulation`."""

    phi: Array
    unlensed: Array
    lensed: Array
    foregrounds: dict[str, Array]


def gaussian_map(grid: Grid, variance: Array, rng: np.random.Generator) -> Array:
    """Return a periodic map `[y, x]` on a `grid`, from `rng`, whose modes have a `variance`."""
    return filtered(grid, rng.standard_normal(grid.shape), np.sqrt(variance))


def _coloured(grid: Grid, white: Array, covariance: Array) -> Array:
    return to_maps(grid, mix(colouring(grid, covariance), to_modes(grid, white)))


def draw_field(grid: Grid, covariance: Array, rng: np.random.Generator) -> Array:
    """Return periodic Stokes maps on a `grid`, drawn from `rng`, with this T, E, B `covariance`."""
    return _coloured(grid, rng.standard_normal((len(covariance), *grid.shape)), covariance)


def _tensors_own_b(sky: Sky) -> bool:
    """Whether the random numbers of B serve tensor modes alone, and so can go to them."""
    return sky.fields != "T" and not sky.theory.unlensed[BB].any()


def _more_of(sky: Sky, added: Foregrounds, maps: Array) -> Array:
    """The maps of a sky that holds nothing but these `maps` of some of its foregrounds."""
    given, black = added.by_name(maps), np.zeros((len(sky.fields), *maps.shape[1:]))
    each = (given.get(component.name, black[:2]) for component in sky.foregrounds.components)
    return np.concatenate([black, *each])


def _differ_in_colour(first: FlatSetup, second: FlatSetup) -> bool:
    """Whether the two have all in common but for how their foregrounds scale with frequency."""
    ours, theirs = first.sky, second.sky
    is_shared = first.channels is second.channels and first.tracer is second.tracer
    same_cmb = ours.theory is theirs.theory and ours.r == theirs.r
    return is_shared and same_cmb and ours.foregrounds.has_the_maps_of(theirs.foregrounds)


class _Skies(ABC):
    """Makes a sky, and then observes it. `setup` says how."""

    def __init__(self, setup: FlatSetup) -> None:
        self._setup = setup
        self._latest: tuple[Array, np.random.Generator] | None = None  # a sky, and its noise

    @abstractmethod
    def _new_sky(self, rng: np.random.Generator) -> Array:
        """The lensed CMB, and then each foreground."""

    @abstractmethod
    def _observe(self, setup: FlatSetup, sky: Array, rng: np.random.Generator) -> Data: ...

    def data(self, rng: np.random.Generator) -> Data:
        sky = self._new_sky(rng)
        if self._setup.sky.foregrounds.components:
            self._latest = sky, deepcopy(rng)
        return self._observe(self._setup, sky, rng)

    def recoloured(self, setup: FlatSetup) -> Data | None:
        """Return the latest `data` for another `setup`, or None if more than its SEDs differ."""
        if not (self._latest and _differ_in_colour(self._setup, setup)):
            return None
        sky, rng = self._latest
        return self._observe(setup, sky, deepcopy(rng))


class PeriodicSkies(_Skies):
    """Draws from the `setup` itself, lensed by `phi` or else by a φ from `rng`.

    `noises` are any that the survey has supplied.
    """

    def __init__(
        self,
        setup: FlatSetup,
        rng: np.random.Generator,
        phi: Array | None = None,
        noises: Noises = (),
    ) -> None:
        super().__init__(setup)
        self._grid, self._model = setup.grid, setup.sky
        self._noises = noises or [None] * len(setup.channels)
        self._phi = gaussian_map(setup.grid, setup.covariances.phi, rng) if phi is None else phi
        try:
            self._flow = LenseFlow(setup.grid, self._phi)
        except InputError:
            raise NumericalError(
                "A simulated φ folds the sky, where LenseFlow is undefined. Its spectrum is too "
                "strong for pixels this small."
            ) from None

    def _draw(self, rng: np.random.Generator) -> Array:
        return draw_field(self._grid, self._setup.covariances.field, rng)

    def _sky(self, unlensed: Array, rng: np.random.Generator) -> Array:
        foregrounds = on_a_grid(self._model.foregrounds, self._grid, rng)
        return np.concatenate([self._flow.lense(unlensed), foregrounds])

    def _new_sky(self, rng: np.random.Generator) -> Array:
        return self._sky(self._draw(rng), rng)

    def _observe(self, setup: FlatSetup, sky: Array, rng: np.random.Generator) -> Data:
        return setup.data_of([*self._with_noise(setup, sky, rng), *self._traced(rng)])

    def simulation(self, rng: np.random.Generator) -> tuple[Data, Truth]:
        sky = self._sky(unlensed := self._draw(rng), rng)
        lensed, foregrounds = np.split(sky, [len(unlensed)])
        truth = Truth(self._phi, unlensed, lensed, self._model.foregrounds.by_name(foregrounds))
        return self._observe(self._setup, sky, rng), truth

    def _with_noise(self, setup: FlatSetup, sky: Array, rng: np.random.Generator) -> list[Array]:
        each = []
        for channel, seen, noise in zip(setup.channels, setup.seen(sky), self._noises, strict=True):
            seen = channel.crop.maps_down(seen)
            if noise is None:
                each.append(channel.signal(seen) + channel.noise.draw(rng))
            else:
                signal = channel.optics.apply(to_modes(channel.grid, seen))
                each.append(prepare(channel, crop(signal, noise.shape[1:]) + noise, rng))
        return each

    def _traced(self, rng: np.random.Generator) -> list[Array]:
        """The tracer's map, if any. In its holes, the noise is that which filled in the data."""
        channel, first = self._setup.traced, self._setup.origin.traced
        if not (channel and first):
            return []
        noise, fill = (one.noise.draw(beside(rng, Stream.TRACER)) for one in (channel, first))
        kappa = convergence(channel.grid, self._phi)[None]
        return [channel.signal(kappa) + fill + channel.masked(noise - fill)]

    def apart(self, rng: np.random.Generator, other: np.random.Generator) -> tuple[Data, Data]:
        """Return `data` at r = 0, and what tensor modes add at r = 1. Their T and E use `other`."""
        grid, covariances = self._grid, self._setup.covariances
        shape = (len(self._model.fields), *grid.shape)
        white, tensor_white = rng.standard_normal(shape), other.standard_normal(shape)
        if _tensors_own_b(self._model):
            tensor_white[-1] = white[-1]
        scalar = _coloured(grid, white, covariances.of_cmb(self._model.theory.unlensed))
        tensor = _coloured(grid, tensor_white, covariances.tensor)
        data = self._observe(self._setup, self._sky(scalar, rng), rng)
        return data, self._setup.signal(self._flow.lense(tensor))

    def noise_alone(self, rng: np.random.Generator) -> Data:
        """Return the data of a black sky."""
        black = np.zeros((len(self._model.fields), *self._grid.shape))
        return self._setup.data_of(self._with_noise(self._setup, black, rng))

    def added_by(self, added: AddedSky, rng: np.random.Generator) -> Data:
        """Return what an `added` sky adds to the data."""
        if isinstance(added, Foregrounds):
            return self._setup.signal(
                _more_of(self._model, added, on_a_grid(added, self._grid, rng))
            )
        cmb = draw_field(self._grid, self._setup.covariances.of_cmb(added), rng)
        return self._setup.signal(self._flow.lense(cmb))


class CurvedSkies(_Skies):
    """Skies on the sphere, lensed by moving each point, and observed as the user's map was.

    Each component is laid once on a `Backdrop`, which is finer and a little wider than the map,
    and each channel sees a sum of their modes. The `setup` has the channels. φ is `phi`, or else
    from `rng`. `noises` are any that the survey has supplied.
    """

    def __init__(
        self,
        setup: FlatSetup,
        rng: np.random.Generator,
        phi: Array | None = None,
        noises: Noises = (),
    ) -> None:
        super().__init__(setup)
        channels = setup.channels
        self._backdrop = backdrop_for(channels, setup.highest_ell)
        self._fine, self._cap = self._backdrop.grid, self._backdrop.cap
        observer = TileObserver if setup.tile else Observer
        self._observers = [
            observer(channel, self._fine, noise)
            for channel, noise in zip(channels, noises or [None] * len(channels), strict=True)
        ]
        if setup.tile:
            setup.tile.own_stream(rng)
        if phi is None:
            deflection = self._cap.draw_deflection(setup.sky.theory.potential, rng)
            self._deflect(deflection.at(self._backdrop.pixels))
        else:
            gradient = [filtered(setup.grid, phi, 1j * k) for k in setup.grid.derivative_symbols]
            points = sphere.pixel_centres(self._fine)
            self._deflect(scattered.sample(setup.grid, np.stack(gradient), points))

    def _deflect(self, deflection: Array) -> None:
        self._deflection = deflection
        self._came_from = self._cap.places(self._backdrop.deflected(deflection))

    def _kappa(self) -> Array:
        """Its modes, as a sky with one component."""
        (x, y), (ell_x, ell_y) = (
            self._backdrop.modes(self._deflection),
            self._fine.derivative_symbols,
        )
        return -0.5j * (ell_x * x + ell_y * y)[None]

    def _lensed(self, cmb: CapField) -> Array:
        return self._backdrop.modes(cmb.at(self._came_from))

    def _foregrounds(self, which: Foregrounds, rng: np.random.Generator) -> Array:
        maps = on_the_sphere(which, self._fine, self._cap, self._backdrop.pixels, rng)
        return self._backdrop.modes(maps)

    def _observe(self, setup: FlatSetup, sky: Array, rng: np.random.Generator) -> Data:
        pairs = zip(self._observers, setup.seen(sky), strict=True)
        each = [observer.data(seen, rng) for observer, seen in pairs]
        return setup.data_of([*each, *self._traced(rng)])

    def _traced(self, rng: np.random.Generator) -> list[Array]:
        """The tracer's map, if any. It is filled in as the data were."""
        from scipy.fft import irfft2

        channel, first = self._setup.traced, self._setup.origin.traced
        if not (channel and first):
            return []
        rng = beside(rng, Stream.TRACER)
        if channel.tile:
            channel.tile.own_stream(rng)
        observer = type(self._observers[0])(channel, self._fine)
        # The fade has a divergence of its own, which a second fade takes away.
        kappa = self._backdrop.modes(irfft2(self._kappa(), self._fine.shape, norm="forward"))
        return [prepare(first, observer.patch(kappa, rng), rng)]

    def _data_of(self, sky: Array) -> Data:
        pairs = zip(self._observers, self._setup.seen(sky), strict=True)
        return self._setup.data_of([observer.added_by(seen) for observer, seen in pairs])

    def _draw(self, rng: np.random.Generator) -> CapField:
        return self._cap.draw_cmb(self._setup.sky.cmb.spectra, self._setup.fields, rng)

    def _sky(self, cmb: CapField, rng: np.random.Generator) -> Array:
        foregrounds = self._foregrounds(self._setup.sky.foregrounds, rng)
        return np.concatenate([self._lensed(cmb), foregrounds])

    def _new_sky(self, rng: np.random.Generator) -> Array:
        return self._sky(self._draw(rng), rng)

    def _on_the_grid(self) -> Observer:
        """That of a channel on the sky's own grid, to show the truth as that would see it."""
        setup = self._setup
        for channel, observer in zip(setup.channels, self._observers, strict=True):
            if channel.crop.is_identity:
                return observer
        whole = Crop(setup.grid, setup.grid)
        return Observer(replace(setup.channels[0], crop=whole, cut_out=setup.cut_out), self._fine)

    def simulation(self, rng: np.random.Generator) -> tuple[Data, Truth]:
        setup, cmb, truth = self._setup, self._draw(rng), self._on_the_grid().truth
        sky = self._sky(cmb, rng)
        lensed, foregrounds = np.split(sky, [len(setup.fields)])
        by_name = setup.sky.foregrounds.by_name(foregrounds)
        return self._observe(setup, sky, rng), Truth(
            phi=potential(setup.grid, truth(self._kappa())[0]),
            unlensed=truth(self._backdrop.modes(cmb.at(self._backdrop.pixels))),
            lensed=truth(lensed),
            foregrounds={name: truth(maps) for name, maps in by_name.items()},
        )

    def apart(self, rng: np.random.Generator, other: np.random.Generator) -> tuple[Data, Data]:
        """Return `data` at r = 0, and what tensor modes add at r = 1. Their T and E use `other`."""
        fields, theory = self._setup.fields, self._setup.sky.theory
        white = self._cap.draw_white(fields, rng)
        cap = self._cap.up_to(min(self._cap.ell_max, TENSOR_ELL_MAX))
        tensor_white = cap.draw_white(fields, other)
        if _tensors_own_b(self._setup.sky):
            tensor_white["B"] = white["B"]
        scalar = self._sky(self._cap.cmb(theory.unlensed, white), rng)
        tensor = self._lensed(cap.cmb(theory.tensor, tensor_white))
        return self._observe(self._setup, scalar, rng), self._data_of(tensor)

    def noise_alone(self, rng: np.random.Generator) -> Data:
        """Return the data of a black sky."""
        return self._setup.data_of([observer.noise_alone(rng) for observer in self._observers])

    def added_by(self, added: AddedSky, rng: np.random.Generator) -> Data:
        """Return what an `added` sky adds to the data."""
        if isinstance(added, Foregrounds):
            return self._data_of(_more_of(self._setup.sky, added, self._foregrounds(added, rng)))
        cmb = self._cap.just_enough_for(added).draw_cmb(added, self._setup.fields, rng)
        return self._data_of(self._lensed(cmb))


def skies(
    setup: FlatSetup, rng: np.random.Generator, index: int, phi: Array | None = None
) -> PeriodicSkies | CurvedSkies:
    """Return skies like a `setup`'s data, lensed by `phi` `[y, x]` or else by a φ from `rng`.

    If the survey has supplied noise, they get number `index` of it.
    """
    supplied = (channel.supplied for channel in setup.channels)
    noises = [files.maps(index) if files and not files.has_sky else None for files in supplied]
    return (CurvedSkies if setup.cut_out else PeriodicSkies)(setup, rng, phi, noises)
