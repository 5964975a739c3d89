"""From the pixels of a map of the sphere to those of a flat patch, through harmonic space.

Interpolation would smooth the signal, and picking pixels would alias the noise. So we fit the
patch's Fourier modes to the map's pixels, in a box a little larger than the patch. Each mode of the
signal then keeps its amplitude, and white noise stays white, at its level in µK′.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.sky import scattered
from lensing_core.sky.grid import Array, Grid
from lensing_core.sky.padding import crop

FRAME_PIXELS = 16  # over which the map fades out around the patch, so that the box is periodic
REFINEMENTS = 4  # of the sum over pixels, which is inexact where HEALPix's faces meet
FILL_ROUNDS = 20  # each carries the slope at the rim of a hole a little further in
FILL_SMOOTHNESS = 0.6  # the fill keeps the modes below this part of the highest ℓ
RIM_PIXELS = 1.5  # pixels this near to a blank one depend on the fill, and are masked


def resolved_pixel(patch: Grid, ell_limit: float) -> float:
    """Return the side in radians of the patch's pixels or the map's, whichever are larger."""
    return max(patch.pixel, math.pi / ell_limit)


def box_around(patch: Grid, ell_limit: float) -> Grid:
    """Return the grid whose pixels of the map the projection needs.

    Its sides are odd, and so have no Nyquist mode, which would lose its noise. It is for a `patch`,
    and a map that resolves modes up to `ell_limit`.
    """
    margin = math.ceil((FRAME_PIXELS + 1) * resolved_pixel(patch, ell_limit) / patch.pixel)
    ny, nx = ((n + 2 * margin) | 1 for n in patch.shape)
    return Grid((ny, nx), patch.pixel_arcmin)


@dataclass(frozen=True, eq=False)
class Projection:
    """The projection of one map onto one patch. It is linear.

    Attributes
    ----------
    patch
        The grid to project onto.
    points
        `[x and y, pixel]`: the centres of all the map's pixels within `box_around(patch)`.
    areas
        Of those pixels, in steradians.
    blank
        True for those that hold no data.
    ell_limit
        The highest ℓ that the map's pixels resolve in every direction.
    """

    patch: Grid
    points: Array
    areas: Array
    blank: Array
    ell_limit: float

    def __call__(self, values: Array) -> Array:
        """Return maps `[component, y, x]` from `[component, pixel]`, on the plane's axes."""
        values = np.where(self.blank, 0.0, values)
        return scattered.in_pairs(self._project, values)

    def of_noise(self, values: Array) -> Array:
        """The same for noise in all pixels, which needs no fill, fading or refinement."""
        from scipy.fft import ifft2

        def project(pair: Array) -> Array:
            return crop(
                ifft2(self._modes(pair.astype(np.complex64)), norm="forward"), self.patch.shape
            )

        return scattered.in_pairs(project, values)

    @cached_property
    def usable(self) -> Array:
        """`[y, x]`: true for the pixels of the patch that are clear of blank ones."""
        reach = RIM_PIXELS * resolved_pixel(self.patch, self.ell_limit) / self.patch.pixel
        (ny, nx), frame = self.patch.shape, math.ceil(reach + 0.5)
        x, y = self.points[:, self.blank] / self.patch.pixel + [[(nx - 1) / 2], [(ny - 1) / 2]]
        is_near = (np.minimum(x, y) > -reach) & (x < nx - 1 + reach) & (y < ny - 1 + reach)
        x, y, width = x[is_near], y[is_near], nx + 4 * frame
        # Each blank pixel rules out a stretch of each row. Its ends are marked, and summed up.
        ends = np.zeros((ny + 4 * frame) * width, int)
        for step in range(-frame, frame + 1):
            row = np.rint(y) + step
            room = reach**2 - (row - y) ** 2
            start, half = (row[room > 0] + 2 * frame) * width + 2 * frame, np.sqrt(room[room > 0])
            first, beyond = np.floor(x[room > 0] - half) + 1, np.ceil(x[room > 0] + half)
            ends += np.bincount((start + first).astype(int), minlength=len(ends))
            ends -= np.bincount((start + beyond).astype(int), minlength=len(ends))
        blanks_nearby = np.cumsum(ends).reshape(-1, width)
        return blanks_nearby[2 * frame : 2 * frame + ny, 2 * frame : 2 * frame + nx] == 0

    @cached_property
    def _box(self) -> Grid:
        return box_around(self.patch, self.ell_limit)

    @cached_property
    def _ell(self) -> Array:
        y, x = (2 * np.pi * np.fft.fftfreq(n, self._box.pixel) for n in self._box.shape)
        return np.hypot(y[:, None], x)

    @cached_property
    def _phases(self) -> Array:
        """Shifted by half a pixel where need be, so that the box's pixels are the patch's."""
        shift = np.array([n % 2 == 0 for n in self.patch.shape[::-1]]) * self.patch.pixel / 2
        return scattered.phases(self._box, self.points - shift[:, None])

    @cached_property
    def _fade(self) -> Array:
        width = FRAME_PIXELS * resolved_pixel(self.patch, self.ell_limit)
        return scattered.soft_frame(self._box, self.points, width)

    @cached_property
    def _nearest_data(self) -> Array:
        """For each blank pixel, the number of the nearest one with data."""
        from scipy.spatial import KDTree

        known = np.flatnonzero(~self.blank)
        tree = KDTree(self.points[:, known].T, balanced_tree=False)
        return known[tree.query(self.points[:, self.blank].T, eps=0.1)[1]]

    @cached_property
    def _weights(self) -> Array:
        return self.areas / (self._box.size * self._box.pixel**2)

    def _modes(self, values: Array) -> Array:
        """The Fourier integral, as a sum over the pixels."""
        weighted = (self._weights * values).astype(values.dtype)
        modes = scattered.gather(weighted, self._phases, self._box.shape)
        return modes * (self._ell < self.ell_limit)

    def _filled(self, values: Array) -> Array:
        """The faded map, continued smoothly through its blank pixels: a sharp rim would ring."""
        faded = self._fade * values
        if not self.blank.any():
            return faded
        known = self._modes(faded)
        fill = self._fade[self.blank] * values[self._nearest_data]
        smooth_ell = FILL_SMOOTHNESS * math.pi / resolved_pixel(self.patch, self.ell_limit)
        low_pass = np.exp(-((self._ell / smooth_ell) ** 6))
        known, kept = low_pass * known, low_pass * (self._ell < self.ell_limit)
        holes = scattered.Points(self._phases[self.blank], self._box.shape)
        weights = self._weights[self.blank]
        for _ in range(FILL_ROUNDS):
            fill = holes.evaluate(known + kept * holes.gather(weights * fill))
        faded[self.blank] = fill
        return faded

    def _project(self, values: Array) -> Array:
        from scipy.fft import ifft2

        values = self._filled(values)
        modes = self._modes(values)
        for _ in range(REFINEMENTS):
            correction = self._modes(values - scattered.evaluate(modes, self._phases))
            modes += correction
            if np.linalg.norm(correction) < 100 * scattered.ACCURACY * np.linalg.norm(modes):
                break
        return crop(ifft2(modes, norm="forward"), self.patch.shape)
