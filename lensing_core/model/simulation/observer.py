"""One channel's observation of a simulated cut-out, in the pixels that the user's map has."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lensing_core.compute.fft.transform import mode_numbers
from lensing_core.model.cut_out import CutOut
from lensing_core.model.flat.channel import FlatChannel
from lensing_core.model.flat.observation import prepare
from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.beam import Beam
from lensing_core.model.instrument.instrument import Instrument
from lensing_core.model.instrument.noise import SpectralNoise, continued_in_ell
from lensing_core.sky import scattered
from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.padding import crop, pad

NOISE_BOX = 2  # noise is cut from a box this many times as wide, for the long modes of 1/f


def pixels_of(channel: FlatChannel) -> CutOut:
    return channel.cut_out if isinstance(channel.cut_out, CutOut) else CutOut.plain(channel.grid)


class _Optics(NamedTuple):
    """A `beam` on the `rows` and the first columns of some modes, which make maps of a `shape`."""

    beam: Beam
    rows: Array
    shape: tuple[int, int]

    @classmethod
    def within(cls, fine: Grid, beam: Beam, kept: Array) -> "_Optics":
        """Return the `beam` on a `fine` grid, cut down to the modes that are `kept`."""
        from scipy.fft import next_fast_len

        rows, columns = np.nonzero(kept)
        highest = np.abs(mode_numbers(fine.shape[0])[rows]).max(), columns.max()
        ny, nx = np.minimum([next_fast_len(2 * int(n) + 1) for n in highest], fine.shape)
        transfer = (beam.transfer * kept)[:, mode_numbers(ny), : nx // 2 + 1]
        return cls(replace(beam, transfer=transfer), mode_numbers(ny), (ny, nx))

    def at(self, modes: Array, where: Array) -> Array:
        """Return `[component, point]` of what it makes of the `modes`, at these phases."""
        from scipy.fft import irfft2  # our own transforms would plan for this one shape

        seen = self.beam.apply(modes[:, self.rows, : self.shape[1] // 2 + 1])
        return scattered.at_phases(irfft2(seen, self.shape, norm="forward"), where)


def _resolved(fine: Grid, nyquist: float) -> Array:
    return (np.abs(fine.ell_y) < nyquist) & (fine.ell_x < nyquist)


@lru_cache(12)
def _optics(
    instrument: Instrument, fields: str, fine: Grid, pixel: float, nyquist: float, limit: float
) -> _Optics:
    """For pixels of this size in arcminutes, and the modes below `nyquist` and a `limit` in ℓ."""
    kept = _resolved(fine, nyquist) & (fine.ell < limit)
    return _Optics.within(fine, instrument.beam_on(fine, fields, pixel), kept)


class Observer:
    """Takes a sky to the data of one `channel`. Skies are `Backdrop.modes` on a `fine` grid.

    `noise` is that of the patch before masking; left out, it is drawn.
    """

    def __init__(self, channel: FlatChannel, fine: Grid, noise: Array | None = None) -> None:
        self._channel, self._fine, self._noise = channel, fine, noise
        self._pixels = pixels_of(channel)

    def _through(self, optics: _Optics, sky: Array, points: Array) -> Array:
        values = optics.at(sky, scattered.phases(self._fine, points))
        return values.reshape(len(sky), *points.shape[1:])

    def _seen_at(self, sky: Array, points: Array, aliases: bool) -> Array:
        """After the instrument. Without `aliases`, only what the patch's pixels resolve."""
        channel, pixels = self._channel, self._pixels
        optics = _optics(
            channel.instrument,
            channel.fields,
            self._fine,
            pixels.patch.pixel_arcmin,
            math.inf if aliases else channel.grid.nyquist,
            pixels.projection.ell_limit if pixels.projection else math.inf,
        )
        return self._through(optics, sky, points)

    def _signal(self, lensed: Array) -> Array:
        """The values of the user's pixels. Pixels that average the sky also alias it."""
        aliases = bool(self._pixels.projection or self._channel.instrument.pixel_window)
        return self._seen_at(lensed, self._pixels.points, aliases)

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

    def truth(self, sky: Array) -> Array:
        """Return the maps of a `sky` on the channel's grid, with no beam."""
        kept = _resolved(self._fine, self._channel.grid.nyquist)
        optics = _Optics.within(self._fine, Beam(np.ones((len(sky), 1, 1))), kept)
        values = self._through(optics, sky, self._pixels.centres)
        return pad(self._pixels.on_pixel_axes(values), self._channel.grid.shape)
