"""Simulated skies behind one set of lenses: periodic ones, and cut-outs of the sphere.

Both kinds make the same things, so that no estimator asks which it has: a `simulation`, `data`
alone, those with their tensor modes `apart`, `noise_alone`, and the
`response` of the data to more power in the unlensed sky.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.errors import InputError, NumericalError
from lensing_core.lensing.flow import LenseFlow
from lensing_core.model.cut_out import CutOut
from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.noise import SpectralNoise, continued_in_ell
from lensing_core.model.model import Model
from lensing_core.model.observation import prepare
from lensing_core.model.simulation.cap import Cap, CapField
from lensing_core.model.spectra.theory import BB, covariance
from lensing_core.sky import scattered, sphere
from lensing_core.sky.fields import potential
from lensing_core.sky.fourier import filtered, mix, to_maps, to_modes
from lensing_core.sky.grid import ARCMIN, Array, Grid
from lensing_core.sky.padding import crop, pad

LENSING_REACH = 1500  # lensing brings the modes up to this much higher in ℓ into the data
FADING_PIXELS = 12  # of the canvas, over which it fades out so as to be periodic
BEAM_REACH = 4.0  # in σ of the beam
LARGEST_DEFLECTION = 15 * ARCMIN
NOISE_BOX = 2  # noise is cut from a box this many times as wide, for the long modes of 1/f


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data, and the truth behind them.

    Attributes
    ----------
    data
        `[component, y, x]` in µK, ready for `maximize`.
    phi
        The lensing potential, `[y, x]` in rad². For a cut-out, whose own φ is not periodic, it is
        the periodic one that has the true κ on the patch.
    unlensed, lensed
        The sky without beam and noise, `[component, y, x]` in µK; zero in a cut-out's padding.
    """

    data: Array
    phi: Array
    unlensed: Array
    lensed: Array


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


class PeriodicSkies:
    """Draws from the model itself, lensed by `phi` or else by a φ from `rng`.

    `noise` is that of the patch before masking; left out, it is drawn too.
    """

    def __init__(
        self,
        model: Model,
        rng: np.random.Generator,
        phi: Array | None = None,
        noise: Array | None = None,
    ) -> None:
        self._model, self._noise = model, noise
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
        if self._noise is None:
            data = model.signal(lensed) + model.noise.draw(rng)
        else:
            smoothed = model.response.smoothed(lensed)
            data = prepare(model, crop(smoothed, self._noise.shape[1:]) + self._noise, rng)
        return Simulation(data, self._phi, unlensed, lensed)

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
        if self._noise is None:
            return self._model.noise.draw(rng)
        return prepare(self._model, self._noise, rng)

    def response(self, spectra: Array, rng: np.random.Generator) -> Array:
        """Return what a further sky with these `spectra` `[TT EE BB TE, ℓ]` adds to the data."""
        model = self._model
        added = draw_field(model, rng, covariance(model.grid, model.fields, spectra))
        return model.signal(self._flow.lense(added))


class CurvedSkies:
    """Skies on the sphere, lensed by moving each point, and observed as the user's map was.

    The lensed sky is first laid on a *canvas*: a flat grid that is finer and a little wider than
    the map, where the beam is applied.
    """

    def __init__(
        self,
        model: Model,
        rng: np.random.Generator,
        phi: Array | None = None,
        noise: Array | None = None,
    ) -> None:
        self._model, self._noise = model, noise
        self._pixels = (
            model.cut_out if isinstance(model.cut_out, CutOut) else CutOut.plain(model.grid)
        )
        highest = model.grid.ell[model.noise.mode_weight.any(axis=0)].max()
        ell_max = math.ceil(highest) + LENSING_REACH
        self._canvas = self._canvas_for(ell_max)
        points = sphere.pixel_centres(self._canvas)
        if (corner := np.hypot(*points).max()) > math.sqrt(2):
            raise InputError("The map is too wide to be a flat patch of the sky: check the grid.")
        self._cap = Cap(2 * math.asin(corner / 2) + LARGEST_DEFLECTION, ell_max)
        self._fade = scattered.soft_frame(self._canvas, points, FADING_PIXELS * self._canvas.pixel)
        self._seen_at = sphere.unflatten(points)
        if phi is None:
            self._deflect(self._cap.draw_deflection(model.theory.potential, rng).at(self._seen_at))
        else:
            gradient = [filtered(model.grid, phi, 1j * k) for k in model.grid.derivative_symbols]
            self._deflect(scattered.sample(model.grid, np.stack(gradient), points))

    def _deflect(self, deflection: Array) -> None:
        """The light's path also turns Q and U against the axes, by under 2e-4 rad at 20°."""
        step = np.einsum("ayx,aiyx->iyx", deflection, sphere.carried_axes(self._seen_at))
        self._deflection, self._came_from = deflection, self._seen_at + step

    def _canvas_for(self, ell_max: int) -> Grid:
        from scipy.fft import next_fast_len

        pixel = math.pi / ell_max
        instrument, ell = self._model.instrument, np.arange(ell_max, dtype=float)
        beams = [instrument.of(name).beam_at(ell) for name in self._model.fields]
        sigma = 1 / min(np.count_nonzero(beam >= math.exp(-0.5) * beam.max()) for beam in beams)
        margin = BEAM_REACH * sigma + 2 * self._model.grid.pixel + FADING_PIXELS * pixel
        half_x, half_y = np.abs(self._pixels.points).reshape(2, -1).max(axis=1) + margin
        ny, nx = (next_fast_len(math.ceil(2 * half / pixel)) for half in (half_y, half_x))
        return Grid((ny, nx), pixel / ARCMIN)

    def _smoothed_at(self, maps: Array, transfer: Array, points: Array) -> Array:
        """Maps on the canvas, multiplied by `transfer` in Fourier space, at these points."""
        from scipy.fft import irfft2, rfft2  # our own transforms would plan for this one shape

        smoothed = irfft2(transfer * rfft2(self._fade * maps), self._canvas.shape)
        return scattered.sample(self._canvas, smoothed, points)

    @cached_property
    def _on_the_patch(self) -> Array:
        """True for the modes of the canvas that the patch's pixels resolve."""
        canvas, nyquist = self._canvas, self._model.grid.nyquist
        return (np.abs(canvas.ell_y) < nyquist) & (canvas.ell_x < nyquist)

    def _signal(self, lensed: Array) -> Array:
        """The values of the user's pixels. Pixels that average the sky also alias it."""
        instrument, pixels = self._model.instrument, self._pixels
        transfer = instrument.transfers(self._canvas, self._model.fields, pixels.patch.pixel_arcmin)
        if pixels.projection:
            transfer = transfer * (self._canvas.ell < pixels.projection.ell_limit)
        elif not instrument.pixel_window:
            transfer = transfer * self._on_the_patch
        if angle := instrument.polarization_angle:
            lensed = sphere.turned(lensed, angle)
        return self._smoothed_at(lensed, transfer, pixels.points)

    def _stationary_noise(self, rng: np.random.Generator) -> Array:
        """In the user's pixels, and with every mode that they hold, since the cuts come later."""
        from scipy.fft import irfft2, rfft2

        model, pixels = self._model, self._pixels
        extent = np.ptp(pixels.points.reshape(2, -1), axis=1)[::-1] / pixels.patch.pixel + 1
        ny, nx = (NOISE_BOX * math.ceil(length) + 1 for length in extent)
        box = Grid((ny, nx), pixels.patch.pixel_arcmin)
        known = model.instrument.noise_variance(box, model.fields, cut=False)
        variance = continued_in_ell(box, known)
        if pixels.projection:
            variance = variance * (box.ell < pixels.projection.ell_limit)
        white = rng.standard_normal((len(variance), *box.shape))
        noise = irfft2(np.sqrt(variance) * rfft2(white), box.shape)
        if pixels.projection:
            return scattered.sample(box, noise, pixels.points)
        return crop(noise, pixels.patch.shape)

    def _patch_with_noise(self, signal: Array, rng: np.random.Generator) -> Array:
        """Noise is added in the user's pixels, so that the projection acts on it too."""
        noise, pixels, shape = self._model.noise, self._pixels, self._pixels.patch.shape
        if self._noise is not None:
            return pixels.to_patch(signal) + self._noise
        if not isinstance(noise, SpectralNoise):
            if pixels.pixel_noise is None:
                return pixels.to_patch(signal) + crop(noise.draw(rng), shape)
            white = rng.standard_normal(signal.shape)[:, None]
            return pixels.to_patch(signal + pixelwise.times(pixels.pixel_noise, white)[:, 0])
        stationary = self._stationary_noise(rng)
        if pixels.projection and noise.is_even:
            return pixels.to_patch(signal + stationary)
        stationary = pixels.to_patch(stationary) if pixels.projection else stationary
        uneven = noise.at_its_depth(pad(stationary, self._model.grid.shape))
        return pixels.to_patch(signal) + crop(uneven, shape)

    def _observe(self, lensed: Array, rng: np.random.Generator) -> Array:
        return prepare(self._model, self._patch_with_noise(self._signal(lensed), rng), rng)

    def _draw(self, rng: np.random.Generator) -> CapField:
        return self._cap.draw_cmb(self._model.unlensed_spectra, self._model.fields, rng)

    def _truth(self, maps: Array, transfer: Array | float = 1.0) -> Array:
        values = self._smoothed_at(maps, transfer * self._on_the_patch, self._pixels.centres)
        return pad(self._pixels.on_pixel_axes(values), self._model.grid.shape)

    def simulation(self, rng: np.random.Generator) -> Simulation:
        sky = self._draw(rng)
        lensed = sky.at(self._came_from)
        kappa = sum(
            self._truth(component[None], -0.5j * k)[0]
            for component, k in zip(self._deflection, self._canvas.derivative_symbols, strict=True)
        )
        return Simulation(
            data=self._observe(lensed, rng),
            phi=potential(self._model.grid, np.asarray(kappa)),
            unlensed=self._truth(sky.at(self._seen_at)),
            lensed=self._truth(lensed),
        )

    def data(self, rng: np.random.Generator) -> Array:
        return self._observe(self._draw(rng).at(self._came_from), rng)

    def apart(self, rng: np.random.Generator, own: np.random.Generator) -> tuple[Array, Array]:
        """Return `data` at r = 0, and what tensor modes add at r = 1. Their T and E use `own`."""
        fields, theory = self._model.fields, self._model.theory
        white, cap = self._cap.draw_white(fields, rng), self._cap.just_enough_for(theory.tensor)
        tensor_white = cap.draw_white(fields, own)
        if _tensors_own_b(self._model):
            tensor_white["B"] = white["B"]
        scalar = self._cap.cmb(theory.unlensed, white).at(self._came_from)
        return self._observe(scalar, rng), self._added_by(cap.cmb(theory.tensor, tensor_white))

    def _added_by(self, sky: CapField) -> Array:
        signal = self._signal(sky.at(self._came_from))
        return prepare(self._model, self._pixels.to_patch(signal), None)

    def noise_alone(self, rng: np.random.Generator) -> Array:
        """Return the data of a black sky."""
        black = np.zeros((len(self._model.fields), *self._pixels.points.shape[1:]))
        return prepare(self._model, self._patch_with_noise(black, rng), rng)

    def response(self, spectra: Array, rng: np.random.Generator) -> Array:
        """Return what a further sky with these `spectra` `[TT EE BB TE, ℓ]` adds to the data."""
        cap = self._cap.just_enough_for(spectra)
        return self._added_by(cap.draw_cmb(spectra, self._model.fields, rng))


def skies(
    model: Model, rng: np.random.Generator, index: int, phi: Array | None = None
) -> PeriodicSkies | CurvedSkies:
    """Return skies like the model's data, lensed by `phi` `[y, x]` or else by a φ from `rng`.

    If the survey has supplied noise, they get number `index` of it.
    """
    supplied = model.supplied
    noise = supplied.maps(index) if supplied and not supplied.has_sky else None
    return (CurvedSkies if model.cut_out else PeriodicSkies)(model, rng, phi, noise)
