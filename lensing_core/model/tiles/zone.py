"""One tile's part of Gaussian fields on the sphere, which are the same for every tile.

The pole is the middle of the survey. Each tile draws the same harmonic coefficients, but only for
the orders m that reach it, and sums them only on the rings that cross it. So its cost has a bound
that does not depend on the size of the survey.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.model.simulation.cap import FADING_RINGS, RINGS_PER_NYQUIST, Cap, Places
from lensing_core.model.simulation.harmonics import negligible_order
from lensing_core.model.tiles.hashing import STRIDE, gaussian_pairs, random_offset
from lensing_core.model.tiles.tile import Tile
from lensing_core.sky import scattered
from lensing_core.sky.grid import Array
from lensing_core.sky.pixels import dying_order

ROW_STRIDE = 2**20  # between the keys of two orders m
ORDERS_TOGETHER = 4  # whose random numbers stay in the cache while they are made


def _in_the_survey(tile: Tile, local: Array) -> Places:
    """The places of directions on the tile's axes. Series refer to the direction of growing θ."""
    rotation = tile.survey.axes @ tile.plane.axes.T
    x, y, z = np.tensordot(rotation, local, 1)
    sine, azimuth = np.sqrt(x * x + y * y), np.arctan2(y, x)
    rough = azimuth.astype(np.float32)  # of which sines are much faster
    away = np.tensordot(rotation.T, [z * np.cos(rough), z * np.sin(rough), -sine], 1)
    turn = np.empty(z.shape, np.complex64)
    turn.real, turn.imag = away[:2] - local[:2] * (away[2] / (1 + local[2]))  # on `carried_axes`
    return Places(np.arctan2(sine, z), azimuth, turn)


def _wrapped(angle: Array) -> Array:
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


def _faded(count: int) -> Array:
    depth = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    return scattered.soft_edge(depth / FADING_RINGS).astype(np.float32)


@dataclass(frozen=True)
class Zone(Cap):
    """The sky from `nearest` to `radius` of the pole, within `half_width` of an `azimuth`."""

    tile: Tile
    nearest: float
    azimuth: float
    half_width: float

    negligible_variance = 3e-3  # which ends tensor modes near `TENSOR_ELL_MAX`

    @classmethod
    def around(cls, tile: Tile, local: Array, reach: float, ell_max: int) -> "Zone":
        """Return the zone that holds all within `reach` of the directions `local` of a tile."""
        theta, azimuth, _ = _in_the_survey(tile, local)
        middle = float(_in_the_survey(tile, np.array([[0.0], [0.0], [1.0]])).azimuth[0])
        nearest, farthest = max(theta.min() - reach, 0.0), min(theta.max() + reach, math.pi)
        half_width = math.pi
        if (least_sine := min(math.sin(nearest), math.sin(farthest))) > reach:
            half_width = np.abs(_wrapped(azimuth - middle)).max() + reach / least_sine
        return cls(farthest, ell_max, tile, nearest, middle, half_width)

    @cached_property
    def _rings_between_the_poles(self) -> int:
        return math.ceil(RINGS_PER_NYQUIST * self.ell_max)

    @property
    def ring_spacing(self) -> float:
        return math.pi / self._rings_between_the_poles

    @cached_property
    def _ring_numbers(self) -> Array:
        """Ring j lies at θ = (j + ½) × the spacing. They may run on through a pole."""
        from scipy.fft import next_fast_len

        first = math.floor(self.nearest / self.ring_spacing) - FADING_RINGS - 1
        last = math.ceil(self.radius / self.ring_spacing) + FADING_RINGS
        return first + np.arange(next_fast_len(last - first + 1))

    @cached_property
    def _rings_on_the_sphere(self) -> tuple[Array, Array, Array]:
        """Their numbers; which of those each ring is; and whether it lies beyond a pole."""
        count = self._rings_between_the_poles
        numbers = self._ring_numbers % (2 * count)
        is_beyond = numbers >= count
        mirrored = np.where(is_beyond, 2 * count - 1 - numbers, numbers)
        return *np.unique(mirrored, return_inverse=True), is_beyond

    @cached_property
    def theta(self) -> Array:
        return (self._rings_on_the_sphere[0] + 0.5) * self.ring_spacing

    @property
    def _widest(self) -> float:
        """θ of its widest ring."""
        return min(max(math.pi / 2, self.nearest), self.radius)

    @cached_property
    def _m_max(self) -> int:
        return dying_order(self.ell_max, self._widest)

    @cached_property
    def _columns(self) -> tuple[int, Array]:
        """The number of points on a whole ring, and those of them that are needed."""
        from scipy.fft import next_fast_len

        count = next_fast_len(math.ceil(2 * RINGS_PER_NYQUIST * (self._m_max + 2)))
        per_radian = count / (2 * math.pi)
        needed = next_fast_len(2 * (math.ceil(self.half_width * per_radian) + FADING_RINGS + 2))
        needed = min(needed, count)
        return count, round(self.azimuth * per_radian) - needed // 2 + np.arange(needed)

    def _white(self, rng: np.random.Generator) -> Array:
        """Each follows from its ℓ and m alone. Those that do not reach the zone stay zero."""
        offset, ell = random_offset(rng.spawn(1)[0]), np.arange(self.ell_max + 1)
        reached = np.minimum(ell, negligible_order(ell * math.sin(self._widest)))
        white = np.zeros((self._m_max + 1, len(ell)), np.complex64)
        by_ell = STRIDE * ell.astype(np.uint64) + offset
        by_order = STRIDE * (ROW_STRIDE * np.arange(len(white), dtype=np.uint64)[:, None])
        for m in range(0, len(white), ORDERS_TOGETHER):
            rows, first = slice(m, m + ORDERS_TOGETHER), np.searchsorted(reached, m)
            numbers = gaussian_pairs(by_order[rows] + by_ell[first:])
            np.multiply(numbers, np.float32(0.5**0.5), out=white[rows, first:])
        white[0] = white[0].real * 2**0.5
        return white

    def _series(self, gradient: Array, curl: Array | None, spin: int) -> Array:
        from scipy.fft import fft2, ifft

        (count, columns), m = self._columns, np.arange(self._m_max + 1)
        _, each, is_beyond = self._rings_on_the_sphere
        sums = self._on_rings(gradient, curl, spin)[..., each]
        sums[..., is_beyond] *= (-1.0) ** (m[:, None] + spin)
        modes = np.zeros((len(each), count), np.complex64)
        modes[:, -m], modes[:, m] = sums[1].T, sums[0].T
        values = ifft(modes, norm="forward")[:, columns % count] * _faded(len(each))[:, None]
        return fft2(
            values * _faded(len(columns)) if len(columns) < count else values, norm="forward"
        )

    def places(self, local: Array) -> Places:
        found = _in_the_survey(self.tile, local)
        return found._replace(azimuth=self.azimuth + _wrapped(found.azimuth - self.azimuth))

    def phases(self, places: Places) -> Array:
        (count, columns), rings = self._columns, self._ring_numbers
        ring = places.theta / self.ring_spacing - 0.5 - rings[0]
        column = places.azimuth * (count / (2 * np.pi)) - columns[0]
        return 2 * np.pi * np.stack([ring / len(rings), column / len(columns)], axis=-1)
