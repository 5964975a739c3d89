"""One channel's observation of a simulated tile. Where tiles overlap, they get the same noise.

The sky is sampled at the tile's pixels, which gives what projecting the user's pixels would, at a
small part of the cost. White noise belongs to the user's pixels: it follows from a hash of each
pixel's place on the sphere, so any tile can make that of its own pixels alone.
"""

from functools import lru_cache

import numpy as np

from lensing_core.model.cut_out import CutOut
from lensing_core.model.instrument import pixelwise
from lensing_core.model.instrument.instrument import Instrument
from lensing_core.model.instrument.noise import SpectralNoise, continued_in_ell
from lensing_core.model.simulation.observer import NOISE_BOX, Observer
from lensing_core.model.tiles.hashing import gaussian_pairs, hashed, random_offset
from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.padding import crop, fast_length, pad

PLACES_PER_UNIT = 1e6 * np.pi  # along each axis: far finer than a pixel, far coarser than rounding


def _places(pixels: CutOut) -> tuple[Array, Array]:
    """A number for each of the user's pixels, and what turns its Q + iU to the tile's axes."""
    assert pixels.tile
    plane, keys = pixels.tile.plane, np.zeros(pixels.points.shape[1], np.uint64)
    for along in np.rint(PLACES_PER_UNIT * plane.directions(pixels.points)).astype(np.int64):
        keys = hashed(keys + along.view(np.uint64))
    return keys, np.exp(2j * plane.north(pixels.points)).astype(np.complex64)


@lru_cache(4)
def _fast_box(patch: Grid) -> Grid:
    ny, nx = (fast_length(NOISE_BOX * length, 2) for length in patch.shape)
    return Grid((ny, nx), patch.pixel_arcmin)


@lru_cache(8)
def _noise_root(instrument: Instrument, box: Grid, fields: str, ell_limit: float) -> Array:
    known = instrument.noise_variance(box, fields, cut=False, on_the_sphere=True)
    variance = continued_in_ell(box, known)
    return np.sqrt(variance * (box.ell < ell_limit)).astype(np.float32)


class TileObserver(Observer):
    def _signal(self, lensed: Array) -> Array:
        return self._seen_at(lensed, self._pixels.centres, aliases=False)

    def _to_patch(self, values: Array) -> Array:
        return values

    def _black(self) -> Array:
        return np.zeros((len(self._channel.fields), *self._pixels.patch.shape))

    def _shared_white(self, rng: np.random.Generator) -> Array:
        """`[component, pixel]` of unit variance, in the user's pixels."""
        pixels, shared = self._pixels, rng.spawn(1)[0]
        if "places" not in pixels.kept:
            pixels.kept["places"] = _places(pixels)
        (keys, turn), rows = pixels.kept["places"], []
        if "T" in self._channel.fields:
            rows.append(gaussian_pairs(keys + random_offset(shared)).real)
        if "Q" in self._channel.fields:
            polarized = turn * gaussian_pairs(keys + random_offset(shared))
            rows += [polarized.real, polarized.imag]
        return np.array(rows)

    def _coloured(self, white: Array, rng: np.random.Generator) -> Array:
        """Stationary noise. Beyond the tile, 1/f noise takes the tile's own random numbers."""
        from scipy.fft import irfft2, rfft2

        channel, pixels, box = self._channel, self._pixels, _fast_box(self._pixels.patch)
        assert pixels.projection
        root = _noise_root(channel.instrument, box, channel.fields, pixels.projection.ell_limit)
        wider = rng.standard_normal((len(white), *box.shape), np.float32)
        crop(wider, pixels.patch.shape)[:] = white
        return crop(irfft2(root * rfft2(wider), box.shape), pixels.patch.shape)

    def _patch_with_noise(self, signal: Array, rng: np.random.Generator) -> Array:
        if self._noise is not None:
            return signal + self._noise
        noise, pixels, white = self._channel.noise, self._pixels, self._shared_white(rng)
        assert pixels.projection
        if pixels.pixel_noise is not None and not isinstance(noise, SpectralNoise):
            in_pixels = pixelwise.times(pixels.pixel_noise, white[:, None])[:, 0]
            return signal + pixels.projection.of_noise(in_pixels)
        white = pixels.projection.of_noise(
            white * pixels.patch.pixel / np.sqrt(pixels.projection.areas)
        )
        stationary = self._coloured(white, rng) if isinstance(noise, SpectralNoise) else white
        drawn = noise.at_its_depth(pad(stationary, self._channel.grid.shape))
        return signal + crop(drawn, pixels.patch.shape)
