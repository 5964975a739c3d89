"""One channel's observation of a simulated cut-out, in the pixels that the user's map has."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.cut_out import CutOut
from lensing_core.model.flat.channel import FlatChannel
from lensing_core.model.flat.observation import prepare
from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.beam import Beam
from lensing_core.model.instrument.noise import SpectralNoise, continued_in_ell
from lensing_core.sky import scattered, sphere
from lensing_core.sky.grid import ARCMIN, Array, Grid
from lensing_core.sky.padding import crop, pad

FADING_PIXELS = 12  # of the oversampled grid, over which it fades out so as to be periodic
BEAM_REACH = 4.0  # in σ of the beam
NOISE_BOX = 2  # noise is cut from a box this many times as wide, for the long modes of 1/f


def pixels_of(channel: FlatChannel) -> CutOut:
    return channel.cut_out if isinstance(channel.cut_out, CutOut) else CutOut.plain(channel.grid)


def _reach(channel: FlatChannel, points: Array, ell_max: int) -> Array:
    """How far from the middle a channel sees the sky at these `points`, along x and y."""
    instrument, ell = channel.instrument, np.arange(ell_max, dtype=float)
    beams = [instrument.of(name).beam_at(ell) for name in channel.fields]
    sigma = 1 / min(np.count_nonzero(beam >= math.exp(-0.5) * beam.max()) for beam in beams)
    margin = BEAM_REACH * sigma + 2 * channel.grid.pixel + FADING_PIXELS * (math.pi / ell_max)
    return np.abs(points).reshape(2, -1).max(axis=1) + margin


def _grid_around(reaches: Sequence[Array], ell_max: int) -> Grid:
    from scipy.fft import next_fast_len

    pixel, (half_x, half_y) = math.pi / ell_max, np.max(reaches, axis=0)
    ny, nx = (next_fast_len(math.ceil(2 * half / pixel)) for half in (half_y, half_x))
    return Grid((ny, nx), pixel / ARCMIN)


def _passes_the_hemisphere(fine: Grid) -> bool:
    return sphere.corner_distance(fine) > math.sqrt(2)


def oversampled_grid(channels: Sequence[FlatChannel], ell_max: int) -> Grid:
    """Return a flat grid that resolves `ell_max`, and holds all that these channels see."""
    fine = _grid_around([_reach(m, pixels_of(m).points, ell_max) for m in channels], ell_max)
    if channels[0].tile and _passes_the_hemisphere(fine):
        # A coarse map is projected from far around a tile, which samples only its own pixels.
        reaches = [_reach(m, pixels_of(m).centres, ell_max) for m in channels]
        fine = _grid_around(reaches, ell_max)
    if _passes_the_hemisphere(fine):
        raise InputError("The map is too wide to be a flat patch of the sky: check the grid.")
    return fine


class Observer:
    """Takes maps on an oversampled grid, `fine`, to the data of one `channel`.

    `noise` is that of the patch before masking; left out, it is drawn.
    """

    def __init__(self, channel: FlatChannel, fine: Grid, noise: Array | None = None) -> None:
        self._channel, self._fine, self._noise = channel, fine, noise
        self._pixels = pixels_of(channel)
        points = sphere.pixel_centres(fine)
        self.fade = scattered.soft_frame(fine, points, FADING_PIXELS * fine.pixel)

    def _smoothed_at(self, maps: Array, beam: Beam, points: Array) -> Array:
        """Maps on the oversampled grid, seen through a `beam`, at these points."""
        from scipy.fft import irfft2, rfft2  # our own transforms would plan for this one shape

        smoothed = irfft2(beam.apply(rfft2(self.fade * maps)), self._fine.shape)
        return scattered.sample(self._fine, smoothed, points)

    @cached_property
    def _on_the_patch(self) -> Array:
        """True for the modes of the oversampled grid that the patch's pixels resolve."""
        fine, nyquist = self._fine, self._channel.grid.nyquist
        return (np.abs(fine.ell_y) < nyquist) & (fine.ell_x < nyquist)

    def _seen_at(self, lensed: Array, points: Array, kept: Array | bool = True) -> Array:
        """The sky after the instrument, at these points, from the modes that are `kept`."""
        instrument, pixels = self._channel.instrument, self._pixels
        beam = instrument.beam_on(self._fine, self._channel.fields, pixels.patch.pixel_arcmin)
        if pixels.projection:
            kept = kept & (self._fine.ell < pixels.projection.ell_limit)
        return self._smoothed_at(lensed, replace(beam, transfer=beam.transfer * kept), points)

    def _signal(self, lensed: Array) -> Array:
        """The values of the user's pixels. Pixels that average the sky also alias it."""
        aliases = self._pixels.projection or self._channel.instrument.pixel_window
        return self._seen_at(lensed, self._pixels.points, True if aliases else self._on_the_patch)

    def _to_patch(self, values: Array) -> Array:
        """Maps of the patch, from what `_signal` gives."""
        return self._pixels.to_patch(values)

    def _changed_by_effects(self, signal: Array) -> Array | float:
        """What the instrument's further effects add to the maps of the patch."""
        if not self._channel.instrument.effects:
            return 0.0
        maps = pad(self._to_patch(signal), self._channel.grid.shape)
        return crop(self._channel.effects.apply(maps) - maps, self._pixels.patch.shape)

    def _black(self) -> Array:
        return np.zeros((len(self._channel.fields), *self._pixels.points.shape[1:]))

    def _stationary_noise(self, rng: np.random.Generator) -> Array:
        """In the user's pixels, and with every mode that they hold, since the cuts come later."""
        from scipy.fft import irfft2, rfft2

        channel, pixels = self._channel, self._pixels
        extent = np.ptp(pixels.points.reshape(2, -1), axis=1)[::-1] / pixels.patch.pixel + 1
        ny, nx = (NOISE_BOX * math.ceil(length) + 1 for length in extent)
        box = Grid((ny, nx), pixels.patch.pixel_arcmin)
        known = channel.instrument.noise_variance(
            box, channel.fields, cut=False, on_the_sphere=True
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
        noise, pixels, shape = self._channel.noise, self._pixels, self._pixels.patch.shape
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
        uneven = noise.at_its_depth(pad(stationary, self._channel.grid.shape))
        return pixels.to_patch(signal) + crop(uneven, shape)

    def patch(self, sky: Array, rng: np.random.Generator) -> Array:
        """Return the maps of the patch before masking, with their noise."""
        signal = self._signal(sky)
        return self._patch_with_noise(signal, rng) + self._changed_by_effects(signal)

    def data(self, sky: Array, rng: np.random.Generator) -> Array:
        return prepare(self._channel, self.patch(sky, rng), rng)

    def added_by(self, sky: Array) -> Array:
        """Return what a further sky adds to the data."""
        signal = self._signal(sky)
        maps = self._to_patch(signal) + self._changed_by_effects(signal)
        return prepare(self._channel, maps, None)

    def noise_alone(self, rng: np.random.Generator) -> Array:
        return prepare(self._channel, self._patch_with_noise(self._black(), rng), rng)

    def truth(self, maps: Array, transfer: Array | float = 1.0) -> Array:
        """Return oversampled `maps`, times a `transfer`, on the channel's grid, with no beam."""
        each = np.broadcast_to(transfer * self._on_the_patch, (len(maps), *self._fine.ell.shape))
        values = self._smoothed_at(maps, Beam(each), self._pixels.centres)
        return pad(self._pixels.on_pixel_axes(values), self._channel.grid.shape)
