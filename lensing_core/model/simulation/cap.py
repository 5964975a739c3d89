"""Gaussian fields on the sphere, made only where a patch needs them.

The patch is put at the pole. A cap of radius θ there needs few rings, and no harmonic with
m > ℓ sin θ. So a draw costs a small part of a full sky's, and yet has every long mode.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lensing_core.model.spectra.theory import BB, EE, TE, TT
from lensing_core.sky import scattered
from lensing_core.sky.grid import Array, divide

RINGS_PER_NYQUIST = 1.15  # room for the modes that fading adds
FADING_RINGS = 20
NEGLIGIBLE_VARIANCE = 1e-5


@dataclass(frozen=True, eq=False)
class CapField:
    """Real components on a cap, as Fourier series in θ and the azimuth, one for each `counts`."""

    cap: "Cap"
    series: list[Array]
    counts: list[int]  # of the components in each series: its real part, or both parts

    def at(self, local: Array) -> Array:
        """Return `[component, ...]` at directions `[3, ...]`, where the third axis is the pole."""
        x, y, z = local.reshape(3, -1)
        ring = np.arctan2(np.hypot(x, y), z) / self.cap.ring_spacing - 0.5
        where = np.stack([np.pi * ring / self.cap.rings, np.arctan2(y, x)], axis=1)
        out = []
        for modes, count in zip(self.series, self.counts, strict=True):
            values = scattered.evaluate(modes, where)
            out += [values.real, values.imag][:count]
        return np.reshape(out, (-1, *local.shape[1:]))


@dataclass(frozen=True)
class Cap:
    """The sky within `radius` radians of the pole, up to the multipole `ell_max`.

    Vectors and polarization refer to the axes of the pole, carried outwards along the meridians.
    """

    radius: float
    ell_max: int

    @property
    def ring_spacing(self) -> float:
        return math.pi / (RINGS_PER_NYQUIST * self.ell_max)

    @cached_property
    def rings(self) -> int:
        from scipy.fft import next_fast_len

        return next_fast_len(math.ceil(self.radius / self.ring_spacing) + FADING_RINGS)

    @cached_property
    def _m_max(self) -> int:
        """Past its turning point a harmonic dies away as an Airy function, of width m^(1/3)."""
        turning = self.ell_max * math.sin(min(self.radius, math.pi / 2))
        return min(self.ell_max, math.ceil(turning + 4 * turning ** (1 / 3) + 4))

    @cached_property
    def _azimuths(self) -> Array:
        from scipy.fft import next_fast_len

        count = 2 * next_fast_len(self._m_max + 4)  # turning to the pole's axes adds the spin to m
        return 2 * np.pi * np.arange(count) / count

    def just_enough_for(self, spectra: Array) -> "Cap":
        """Return the cap without the multipoles at which `spectra` `[TT EE BB TE, ℓ]` have died."""
        variance = np.cumsum(np.arange(spectra.shape[1]) * spectra[:TE], axis=1)
        needed = np.sum(variance < (1 - NEGLIGIBLE_VARIANCE) * variance[:, -1:], axis=1).max()
        return Cap(self.radius, int(np.clip(needed, min(100, self.ell_max), self.ell_max)))

    def _white(self, rng: np.random.Generator) -> Array:
        """Harmonic coefficients `[m, ℓ]` of unit variance. Those with ℓ < m are never read."""
        shape = (self._m_max + 1, self.ell_max + 1, 2)
        white = rng.standard_normal(shape, np.float32).view(np.complex64)[..., 0]
        white[0] = white[0].real
        white[1:] *= np.float32(0.5**0.5)
        return white

    def _amplitude(self, spectrum: Array) -> Array:
        """The spectrum as a factor for each ℓ of the coefficients."""
        ell = np.arange(self.ell_max + 1)
        return np.interp(ell, np.arange(len(spectrum)), spectrum, right=0).astype(np.float32)

    def _series(self, coefficients: list[Array], spin: int) -> Array:
        """Synthesize a field on the rings, and continue it through the pole onto a torus."""
        from ducc0.sht import synthesis

        length, rings = len(self._azimuths), np.arange(self.rings)
        maps = synthesis(
            alm=np.reshape(coefficients, (len(coefficients), -1)),
            theta=np.minimum((rings + 0.5) * self.ring_spacing, np.pi),
            nphi=np.full(self.rings, length, np.uint64),
            phi0=np.zeros(self.rings),
            ringstart=(rings * length).astype(np.uint64),
            mstart=(np.arange(self._m_max + 1) * (self.ell_max + 1)).astype(np.uint64),
            lmax=self.ell_max,
            mmax=self._m_max,
            spin=spin,
            mode="GRAD_ONLY" if spin and len(coefficients) == 1 else "STANDARD",
        ).reshape(-1, self.rings, length)
        values = (maps[0] + (1j * maps[1] if spin else 0j)) * np.exp(1j * spin * self._azimuths)
        values *= scattered.soft_edge((self.rings - 0.5 - rings) / FADING_RINGS)[:, None]
        beyond_the_pole = np.roll(values[::-1], length // 2, axis=1)
        return scattered.series_of(np.concatenate([values, beyond_the_pole]))

    def draw_deflection(self, potential: Array, rng: np.random.Generator) -> CapField:
        """Return the x and y components of ∇φ in radians, for the spectrum `potential` of φ."""
        ell = np.arange(len(potential))
        gradient = self._white(rng) * self._amplitude(np.sqrt(ell * (ell + 1.0) * potential))
        return CapField(self, [self._series([gradient], spin=1)], [2])

    def draw_cmb(self, spectra: Array, fields: str, rng: np.random.Generator) -> CapField:
        """Return the Stokes components `fields`, for `spectra` `[TT EE BB TE, ℓ]`."""
        series, counts = [], []
        e_root = np.sqrt(spectra[EE]) * (fields != "T")
        white_e = self._white(rng)
        if "T" in fields:
            from_e = divide(spectra[TE], e_root)
            own = np.sqrt(np.maximum(spectra[TT] - from_e**2, 0))
            t = white_e * self._amplitude(from_e) + self._white(rng) * self._amplitude(own)
            series.append(self._series([t], spin=0))
            counts.append(1)
        if "Q" in fields:
            e = white_e * self._amplitude(e_root)
            b = self._white(rng) * self._amplitude(np.sqrt(spectra[BB]))
            # COSMO's Q is positive along y, not along the x axis that the series refers to.
            series.append(-self._series([e, b], spin=2))
            counts.append(2)
        return CapField(self, series, counts)
