"""The oversampled grid on which a simulated sky is laid, before any channel observes it."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from lensing_core.errors import InputError
from lensing_core.model.flat.channel import FlatChannel
from lensing_core.model.simulation.cap import Cap, Places
from lensing_core.model.simulation.observer import pixels_of
from lensing_core.model.tiles.tile import Tile
from lensing_core.model.tiles.zone import Zone
from lensing_core.sky import scattered, sphere
from lensing_core.sky.grid import ARCMIN, Array, Grid

LENSING_REACH = 1500  # lensing brings the modes up to this much higher in ℓ into the data
LARGEST_DEFLECTION = 15 * ARCMIN
FADING_PIXELS = 12  # over which the grid fades out so as to be periodic
BEAM_REACH = 4.0  # in σ of the beam


class Backdrop:
    """A flat `grid` that resolves `ell_max`, on the sphere: at the pole, or as some `tile`.

    Attributes
    ----------
    directions
        Of its pixels, `[3, y, x]`.
    cap
        The part of the sphere that their light can come from.
    """

    def __init__(self, grid: Grid, ell_max: int, tile: Tile | None) -> None:
        self.grid, points = grid, sphere.pixel_centres(grid)
        self.directions = sphere.unflatten(points)
        self._fade = scattered.soft_frame(grid, points, FADING_PIXELS * grid.pixel)
        radius = 2 * math.asin(sphere.corner_distance(grid) / 2)
        self.cap = Cap(radius + LARGEST_DEFLECTION, ell_max)
        if tile:
            self.cap = Zone.around(tile, self.directions, LARGEST_DEFLECTION, ell_max)

    @cached_property
    def pixels(self) -> Places:
        return self.cap.places(self.directions)

    def deflected(self, deflection: Array) -> Array:
        """Return where each pixel's light comes from, for a `deflection` `[x and y, y, x]`.

        Its path also turns Q and U against the axes, by under 2e-4 rad at 20°.
        """
        here = self.directions
        outwards = (deflection * here[:2]).sum(axis=0)
        along_the_axes = here[:2] * (1 - outwards / (1 + here[2])) + deflection
        return np.concatenate([along_the_axes, [here[2] - outwards]])

    def modes(self, maps: Array) -> Array:
        """Return the Fourier coefficients of `maps`, which fade out towards the edge."""
        from scipy.fft import rfft2  # our own transforms would plan for this one shape

        return rfft2(self._fade * maps, norm="forward")


_remembered = lru_cache(1)(Backdrop)


def _margin(channel: FlatChannel, ell_max: int) -> float:
    """How far beyond its pixels a channel sees the sky."""
    instrument, ell = channel.instrument, np.arange(ell_max, dtype=float)
    beams = [instrument.of(name).beam_at(ell) for name in channel.fields]
    sigma = 1 / min(np.count_nonzero(beam >= math.exp(-0.5) * beam.max()) for beam in beams)
    return BEAM_REACH * sigma + 2 * channel.grid.pixel + FADING_PIXELS * (math.pi / ell_max)


def _grid_around(channels: Sequence[FlatChannel], points: Sequence[Array], ell_max: int) -> Grid:
    """One that holds all that each channel sees at its own `points`."""
    from scipy.fft import next_fast_len

    reaches = [
        np.abs(own).reshape(2, -1).max(axis=1) + _margin(channel, ell_max)
        for channel, own in zip(channels, points, strict=True)
    ]
    pixel, (half_x, half_y) = math.pi / ell_max, np.max(reaches, axis=0)
    ny, nx = (next_fast_len(math.ceil(2 * half / pixel)) for half in (half_y, half_x))
    return Grid((ny, nx), pixel / ARCMIN)


def _passes_the_hemisphere(grid: Grid) -> bool:
    return sphere.corner_distance(grid) > math.sqrt(2)


def backdrop_for(channels: Sequence[FlatChannel], highest_ell: float) -> Backdrop:
    """Return one that holds all that these `channels` see, up to their `highest_ell`."""
    ell_max, tile = math.ceil(highest_ell) + LENSING_REACH, channels[0].tile
    grid = _grid_around(channels, [pixels_of(channel).points for channel in channels], ell_max)
    if tile and _passes_the_hemisphere(grid):
        # A coarse map is projected from far around a tile, which samples only its own pixels.
        grid = _grid_around(channels, [pixels_of(channel).centres for channel in channels], ell_max)
    if _passes_the_hemisphere(grid):
        raise InputError("The map is too wide to be a flat patch of the sky: check the grid.")
    return _remembered(grid, ell_max, tile)
