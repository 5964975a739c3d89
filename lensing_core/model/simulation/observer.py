"""One channel's observation of a simulated cut-out, in the pixels that the user's map has."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.cut_out import CutOut
from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.noise import SpectralNoise, continued_in_ell
from lensing_core.model.model import Model
from lensing_core.model.observation import prepare
from lensing_core.sky import scattered, sphere
from lensing_core.sky.grid import ARCMIN, Array, Grid
from lensing_core.sky.padding import crop, pad

FADING_PIXELS = 12  # of the canvas, over which it fades out so as to be periodic
BEAM_REACH = 4.0  # in σ of the beam
NOISE_BOX = 2  # noise is cut from a box this many times as wide, for the long modes of 1/f


def pixels_of(model: Model) -> CutOut:
    return model.cut_out if isinstance(model.cut_out, CutOut) else CutOut.plain(model.grid)


def _reach(model: Model, points: Array, ell_max: int) -> Array:
    """How far from the middle a channel sees the sky at these `points`, along x and y."""
    instrument, ell = model.only_instrument(), np.arange(ell_max, dtype=float)
    beams = [instrument.of(name).beam_at(ell) for name in model.fields]
    sigma = 1 / min(np.count_nonzero(beam >= math.exp(-0.5) * beam.max()) for beam in beams)
    margin = BEAM_REACH * sigma + 2 * model.grid.pixel + FADING_PIXELS * (math.pi / ell_max)
    return np.abs(points).reshape(2, -1).max(axis=1) + margin


def _canvas_around(reaches: Sequence[Array], ell_max: int) -> Grid:
    from scipy.fft import next_fast_len

    pixel, (half_x, half_y) = math.pi / ell_max, np.max(reaches, axis=0)
    ny, nx = (next_fast_len(math.ceil(2 * half / pixel)) for half in (half_y, half_x))
    return Grid((ny, nx), pixel / ARCMIN)


def _passes_the_hemisphere(canvas: Grid) -> bool:
    return sphere.corner_distance(canvas) > math.sqrt(2)


def canvas_for(channels: Sequence[Model], ell_max: int) -> Grid:
    """Return a flat grid that resolves `ell_max`, and holds all that these channels see."""
    canvas = _canvas_around([_reach(m, pixels_of(m).points, ell_max) for m in channels], ell_max)
    if channels[0].tile and _passes_the_hemisphere(canvas):
        # A coarse map is projected from far around a tile, which samples only its own pixels.
        reaches = [_reach(m, pixels_of(m).centres, ell_max) for m in channels]
        canvas = _canvas_around(reaches, ell_max)
    if _passes_the_hemisphere(canvas):
        raise InputError("The map is too wide to be a flat patch of the sky: check the grid.")
    return canvas


class Observer:
    """Takes maps on a `canvas` to the data of a `model` of one channel.

    `noise` is that of the patch before masking; left out, it is drawn.
    """

    def __init__(self, model: Model, canvas: Grid, noise: Array | None = None) -> None:
        self._model, self._canvas, self._noise = model, canvas, noise
        self._pixels = pixels_of(model)
        points = sphere.pixel_centres(canvas)
        self.fade = scattered.soft_frame(canvas, points, FADING_PIXELS * canvas.pixel)

    def _smoothed_at(self, maps: Array, transfer: Array, points: Array) -> Array:
        """Maps on the canvas, multiplied by `transfer` in Fourier space, at these points."""
        from scipy.fft import irfft2, rfft2  # our own transforms would plan for this one shape

        smoothed = irfft2(transfer * rfft2(self.fade * maps), self._canvas.shape)
        return scattered.sample(self._canvas, smoothed, points)

    @cached_property
    def _on_the_patch(self) -> Array:
        """True for the modes of the canvas that the patch's pixels resolve."""
        canvas, nyquist = self._canvas, self._model.grid.nyquist
        return (np.abs(canvas.ell_y) < nyquist) & (canvas.ell_x < nyquist)

    def _seen_at(self, lensed: Array, points: Array, kept: Array | bool = True) -> Array:
        """The sky after the instrument, at these points, from the modes that are `kept`."""
        instrument, pixels = self._model.only_instrument(), self._pixels
        transfer = instrument.transfers(self._canvas, self._model.fields, pixels.patch.pixel_arcmin)
        if pixels.projection:
            kept = kept & (self._canvas.ell < pixels.projection.ell_limit)
        if angle := instrument.polarization_angle:
            lensed = sphere.turned(lensed, angle)
        return self._smoothed_at(lensed, transfer * kept, points)

    def _signal(self, lensed: Array) -> Array:
        """The values of the user's pixels. Pixels that average the sky also alias it."""
        aliases = self._pixels.projection or self._model.only_instrument().pixel_window
        return self._seen_at(lensed, self._pixels.points, True if aliases else self._on_the_patch)

    def _to_patch(self, values: Array) -> Array:
        """Maps of the patch, from what `_signal` gives."""
        return self._pixels.to_patch(values)

    def _black(self) -> Array:
        return np.zeros((len(self._model.fields), *self._pixels.points.shape[1:]))

    def _stationary_noise(self, rng: np.random.Generator) -> Array:
        """In the user's pixels, and with every mode that they hold, since the cuts come later."""
        from scipy.fft import irfft2, rfft2

        model, pixels = self._model, self._pixels
        extent = np.ptp(pixels.points.reshape(2, -1), axis=1)[::-1] / pixels.patch.pixel + 1
        ny, nx = (NOISE_BOX * math.ceil(length) + 1 for length in extent)
        box = Grid((ny, nx), pixels.patch.pixel_arcmin)
        known = model.only_instrument().noise_variance(
            box, model.fields, cut=False, on_the_sphere=True
        )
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

    def patch(self, sky: Array, rng: np.random.Generator) -> Array:
        """Return the maps of the patch before masking, with their noise."""
        return self._patch_with_noise(self._signal(sky), rng)

    def data(self, sky: Array, rng: np.random.Generator) -> Array:
        return prepare(self._model, self.patch(sky, rng), rng)

    def added_by(self, sky: Array) -> Array:
        """Return what a further sky adds to the data."""
        return prepare(self._model, self._to_patch(self._signal(sky)), None)

    def noise_alone(self, rng: np.random.Generator) -> Array:
        return prepare(self._model, self._patch_with_noise(self._black(), rng), rng)

    def truth(self, maps: Array, transfer: Array | float = 1.0) -> Array:
        """Return maps of the canvas, times a `transfer`, on the model's grid and without a beam."""
        values = self._smoothed_at(maps, transfer * self._on_the_patch, self._pixels.centres)
        return pad(self._pixels.on_pixel_axes(values), self._model.grid.shape)
