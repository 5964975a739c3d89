"""Gaussian fields on the sphere, made only where a patch needs them.

The patch is put at the pole. A cap of radius θ there needs few rings, and no harmonic with
m > ℓ sin θ. So a draw costs a small part of a full sky's, and yet has every long mode.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from lensing_core.model.simulation.harmonics import Harmonics, Nodes
from lensing_core.model.spectra.theory import BB, EE, TE, TT
from lensing_core.sky import scattered
from lensing_core.sky.grid import Array, divide
from lensing_core.sky.pixels import dying_order

RINGS_PER_NYQUIST = 1.15  # room for the modes that fading adds
FADING_RINGS = 20

WhiteSky = dict[
    str, Array
]  # coefficients `[m, ℓ]` of unit variance: "E", and "T" and "B" if needed


class Places(NamedTuple):
    """Directions as a cap sees them, for any number of its fields.

    `theta` is their distance from its pole. `turn` is exp(iα), for the angle α from the patch's
    axes to those that the cap's series refer to.
    """

    theta: Array
    azimuth: Array
    turn: Array | float = 1.0


@dataclass(frozen=True, eq=False)
class CapField:
    """Fields on a cap, as Fourier series in θ and the azimuth, one for each of the `spins`."""

    cap: "Cap"
    series: list[Array]
    spins: list[int]

    def at(self, places: Places) -> Array:
        """Return `[component, ...]` at some `places`, on the axes of the patch's centre."""
        out, where = [], self.cap.phases(places).reshape(-1, 2)
        for series, spin in zip(self.series, self.spins, strict=True):
            values = scattered.evaluate(series, where).reshape(places.theta.shape)
            for _ in range(spin):
                values *= places.turn
            out += [values.real, values.imag] if spin else [values.real]
        return np.array(out, float)


@dataclass(frozen=True)
class Cap:
    """The sky within `radius` radians of the pole, up to the multipole `ell_max`.

    Vectors and polarization refer to the axes of the pole, carried outwards along the meridians.
    """

    radius: float
    ell_max: int

    negligible_variance: ClassVar[float] = 1e-5

    @property
    def ring_spacing(self) -> float:
        return math.pi / (RINGS_PER_NYQUIST * self.ell_max)

    @cached_property
    def rings(self) -> int:
        from scipy.fft import next_fast_len

        return next_fast_len(math.ceil(self.radius / self.ring_spacing) + FADING_RINGS)

    @cached_property
    def _m_max(self) -> int:
        return dying_order(self.ell_max, min(self.radius, math.pi / 2))

    @cached_property
    def theta(self) -> Array:
        return np.minimum((np.arange(self.rings) + 0.5) * self.ring_spacing, np.pi - 1e-6)

    def just_enough_for(self, spectra: Array) -> "Cap":
        """Return the cap without the multipoles at which `spectra` `[TT EE BB TE, ℓ]` have died."""
        variance = np.cumsum(np.arange(spectra.shape[1]) * spectra[:TE], axis=1)
        needed = np.sum(variance < (1 - self.negligible_variance) * variance[:, -1:], axis=1).max()
        return self.up_to(int(np.clip(needed, min(100, self.ell_max), self.ell_max)))

    def up_to(self, ell_max: int) -> "Cap":
        """Return the same part of the sky, with another highest multipole."""
        return replace(self, ell_max=ell_max)

    def places(self, local: Array) -> Places:
        """Return those of the directions `local`, `[3, ...]` on the patch's axes."""
        x, y, z = local
        return Places(np.arctan2(np.sqrt(x * x + y * y), z), np.arctan2(y, x))

    def phases(self, places: Places) -> Array:
        """Return `[..., 2]`: where `places` lie in the periods of a series."""
        ring = places.theta / self.ring_spacing - 0.5
        return np.stack([np.pi * ring / self.rings, places.azimuth], axis=-1)

    def _at_each_ell(self, table: Array) -> Array:
        return np.interp(np.arange(self.ell_max + 1), np.arange(len(table)), table, right=0)

    def _white(self, rng: np.random.Generator) -> Array:
        """Harmonic coefficients `[m, ℓ]` of unit variance. Those with ℓ < m are never read."""
        shape = (self._m_max + 1, self.ell_max + 1, 2)
        white = rng.standard_normal(shape, np.float32).view(np.complex64)[..., 0]
        white[0] = white[0].real
        white[1:] *= np.float32(0.5**0.5)
        return white

    def _gathered(self, white: Array, amplitude: Array) -> Array:
        """`[m, node]` for white coefficients, which may be a larger cap's, times a table in ℓ."""
        return _nodes(self).gathered(white[: self._m_max + 1], self._at_each_ell(amplitude))

    def _on_rings(self, gradient: Array, curl: Array | None, spin: int) -> Array:
        """`[sign of m, |m|, ring]`: the Fourier coefficients along each ring."""
        sign = -1 if spin else 1  # HEALPix's convention
        sums = _harmonics_at(self.up_to(0))(self, spin).sums(gradient, curl)
        sums[0] *= sign * (-1) ** spin
        sums[1] *= sign
        return sums

    def _series(self, gradient: Array, curl: Array | None, spin: int) -> Array:
        """Synthesize a field on the rings, and continue it through the pole onto a torus."""
        from scipy.fft import fft, next_fast_len

        m = np.arange(self._m_max + 1)
        positive, negative = self._on_rings(gradient, curl, spin)
        modes = np.zeros((self.rings, 2 * next_fast_len(self._m_max + 4)), np.complex64)
        modes[:, spin - m] = negative.T  # turning to the pole's axes adds the spin to m
        modes[:, spin + m] = positive.T
        depth = (self.rings - 0.5 - np.arange(self.rings)) / FADING_RINGS
        modes *= scattered.soft_edge(depth)[:, None]
        beyond_the_pole = modes[::-1].copy()
        beyond_the_pole[:, 1::2] *= -1
        series = fft(np.concatenate([modes, beyond_the_pole]), axis=0, norm="forward")
        series[self.rings] = 0  # a Nyquist mode has no one sign
        return series

    def draw_deflection(self, potential: Array, rng: np.random.Generator) -> CapField:
        """Return the x and y components of ∇φ in radians, for the spectrum `potential` of φ."""
        ell = np.arange(len(potential))
        gradient = self._gathered(self._white(rng), np.sqrt(ell * (ell + 1.0) * potential))
        return CapField(self, [self._series(gradient, None, spin=1)], [1])

    def draw_white(self, fields: str, rng: np.random.Generator) -> WhiteSky:
        """Return the random numbers of a sky with the Stokes components `fields`."""
        return {name: self._white(rng) for name in {"T": "ET", "QU": "EB", "TQU": "ETB"}[fields]}

    def cmb(self, spectra: Array, white: WhiteSky) -> CapField:
        """Return the Stokes components of a `white` sky, for `spectra` `[TT EE BB TE, ℓ]`."""
        series, spins = [], []
        e_root = np.sqrt(spectra[EE]) * ("B" in white)
        if "T" in white:
            from_e = divide(spectra[TE], e_root)
            uncorrelated = np.sqrt(np.maximum(spectra[TT] - from_e**2, 0))
            t = self._gathered(white["E"], from_e) + self._gathered(white["T"], uncorrelated)
            series.append(self._series(t, None, spin=0))
            spins.append(0)
        if "B" in white:
            e = self._gathered(white["E"], e_root)
            b = self._gathered(white["B"], np.sqrt(spectra[BB])) if spectra[BB].any() else None
            # COSMO's Q is positive along y, not along the x axis that the series refers to.
            series.append(-self._series(e, b, spin=2))
            spins.append(2)
        return CapField(self, series, spins)

    def draw_cmb(self, spectra: Array, fields: str, rng: np.random.Generator) -> CapField:
        """Return the Stokes components `fields`, for `spectra` `[TT EE BB TE, ℓ]`."""
        return self.cmb(spectra, self.draw_white(fields, rng))


@lru_cache(4)
def _nodes(cap: Cap) -> Nodes:
    return Nodes(cap.ell_max, cap.theta[-1])


@lru_cache(1)
def _harmonics_at(place: Cap) -> Callable[[Cap, int], Harmonics]:
    """Those of only one `place` are kept: each takes some 100 MB for a wide tile."""
    return lru_cache(12)(lambda cap, spin: Harmonics(_nodes(cap), cap.theta, spin))
