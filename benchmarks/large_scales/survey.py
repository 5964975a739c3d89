"""The Simons Observatory's six bands and hits, on skies that healpy and PySM have made."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import healpy
import numpy as np
from scipy.linalg import hadamard

from benchmarks.common.full_sky import gaussian, healpix_maps
from benchmarks.large_scales.runs import write_config, write_pixels
from lensing_core import Bandpass, Dust, Synchrotron, Theory
from lensing_core.extend import Component
from lensing_core.sky.grid import ARCMIN, Array

NSIDE, TOP = 128, 383
BANDS = {  # GHz: FWHM in ′, the noise in Q in µK′, the knee and its slope
    27: (91, 33, 15, 2.4),
    39: (63, 22, 15, 2.4),
    93: (30, 2.5, 25, 2.5),
    145: (17, 2.8, 25, 3),
    225: (11, 5.5, 35, 3),
    280: (9, 14, 40, 3),
}
DUST, SYNCHROTRON = Dust(28, -0.16, 1.54), Synchrotron(1.6, -0.93, -3.0)
ONE_INDEX = [
    "r",
    "A_lens",
    "A_dust",
    "alpha_dust",
    "beta_dust",
    "A_sync",
    "alpha_sync",
    "beta_sync",
]
MOMENTS = ["beta_variance_dust", "beta_variance_sync"]
SPLITS = 4
Foregrounds = Mapping[int, Array]  # E and B by GHz


def _drawn(spectra: Array, rng: np.random.Generator) -> Array:
    return np.array([gaussian(spectrum, TOP, rng) for spectrum in spectra])


def _maps(eb: Array, nside: int = NSIDE) -> Array:
    return healpix_maps(np.concatenate([0 * eb[:1], eb]), nside)[1:]


def _modes(maps: Array) -> Array:
    return np.array(healpy.map2alm_spin(maps, 2, TOP))


def _in_each_band(each: Mapping[Component, Array]) -> Foregrounds:
    factors = {ghz: [one.factor(Bandpass(ghz)) for one in each] for ghz in BANDS}
    return {ghz: np.tensordot(factors[ghz], list(each.values()), 1) for ghz in BANDS}


def gaussian_foregrounds(number: int) -> Foregrounds:
    rng = np.random.default_rng([35, number])
    return _in_each_band({one: _drawn(one.spectra[1:3], rng) for one in (DUST, SYNCHROTRON)})


class PySM:
    """Its d1s1 sky in a folder of `samples`, and two skies that follow from that."""

    def __init__(self, samples: Path) -> None:
        names = {ghz: f"map_d1s1_equ_{ghz:03d}ghz_r7_uKcmb_qu.fits" for ghz in BANDS}
        self._maps = {g: healpy.read_map(samples / n, (0, 1), float) for g, n in names.items()}
        self.d1s1: Foregrounds = {ghz: _modes(maps) for ghz, maps in self._maps.items()}
        ends = [[one.factor(Bandpass(ghz)) for one in (DUST, SYNCHROTRON)] for ghz in (27, 280)]
        at_the_ends = [self._maps[27], self._maps[280]]
        self._dust, self._synchrotron = np.tensordot(np.linalg.inv(ends), at_the_ends, 1)

    def fixed_indices(self) -> Foregrounds:
        """Return the twin that is the same at the lowest and the highest band."""
        each = {DUST: _modes(self._dust), SYNCHROTRON: _modes(self._synchrotron)}
        return _in_each_band(each)

    def varying(self, rms: float, draw: int) -> Foregrounds:
        """Return d1s1 with a β_dust that varies by this `rms` more, as ℓ^−2.4, in this `draw`."""
        ell = np.arange(TOP + 1)
        spectrum = (ell >= 2) * np.maximum(ell, 1.0) ** -2.4
        spectrum *= rms**2 * 4 * np.pi / np.sum((2 * ell + 1) * spectrum)
        index = healpy.alm2map(gaussian(spectrum, TOP, np.random.default_rng([36, draw])), NSIDE)
        changes = {g: DUST.factor(Bandpass(g)) * ((g / DUST.pivot_ghz) ** index - 1) for g in BANDS}
        return {g: self.d1s1[g] + _modes(change * self._dust) for g, change in changes.items()}


@dataclass(frozen=True, eq=False)
class Survey:
    """With the hits in some `samples`. The noise of its `bands` holds at `stated_at` hits.

    `signs` multiply the noise of each split.
    """

    samples: Path
    bands: Mapping[int, tuple[float, float, float, float]] = field(default_factory=lambda: BANDS)
    stated_at: float | None = None
    signs: tuple[int, ...] = (1,) * SPLITS

    @cached_property
    def hits(self) -> Array:
        return healpy.read_map(self.samples / "nhits_SAT_r7.FITS", dtype=float)

    @cached_property
    def pixels(self) -> Array:
        return np.flatnonzero(self.hits > 0.02 * self.hits.max())

    @property
    def _depth(self) -> Array:
        return self.hits / (self.stated_at or 10 * self.hits.mean())

    def noisier(self, level: float, knee: float) -> Self:
        """Return it with these factors on each `level` and `knee`."""
        bands = {g: (b[0], level * b[1], knee * b[2], b[3]) for g, b in self.bands.items()}
        return replace(self, bands=bands)

    def _splits(self, ghz: int, number: int, count: int) -> Array:
        """The noise of each of `count`, from the same random numbers in any survey."""
        (_, level, knee, slope), ell = self.bands[ghz], np.arange(TOP + 1)
        slow = (level * ARCMIN) ** 2 * (knee / np.maximum(ell, 1)) ** slope * (ell >= 2)
        rng, sigma = np.random.default_rng([ghz, number]), level / healpy.nside2resol(NSIDE, True)
        white = sigma * rng.standard_normal((SPLITS, 2, len(self.pixels)))
        parts = [_maps(_drawn(np.array([slow] * 2), rng))[:, self.pixels] for _ in range(count)]
        signs = hadamard(SPLITS)[:count, :count]  # their mean is the first part, at any count
        signs = signs * np.array(self.signs)[:count, None]
        return np.tensordot(signs, white[:count] + parts, 1) / np.sqrt(self._depth[self.pixels])

    def write(self, stem: Path, number: int, foregrounds: Foregrounds, split: bool = False) -> None:
        """Save sky `number` with these `foregrounds`: each band whole, or if `split` its splits."""
        cmb = _drawn(Theory.planck2015().after_lensing[1:3], np.random.default_rng([34, number]))
        for ghz, (fwhm, *_) in self.bands.items():
            name = f"{stem}_f{ghz}"
            if Path(f"{name}_{SPLITS - 1}.fits" if split else f"{name}.fits").exists():
                continue
            beam = healpy.gauss_beam(fwhm * ARCMIN, TOP)
            seen = np.array([healpy.almxfl(row, beam) for row in cmb + foregrounds[ghz]])
            splits = _maps(seen)[:, self.pixels] + self._splits(ghz, number, SPLITS if split else 1)
            files = {f"{name}_{k}": maps for k, maps in enumerate(splits)}
            for path, maps in files.items() if split else [(name, splits[0])]:
                write_pixels(Path(f"{path}.fits"), NSIDE, self.pixels, maps)

    def patterns(self, stems: str, split: bool = False) -> dict[str, Any]:
        """Return by channel the `mocks` that are saved under this pattern of `stems`."""
        if not split:
            return {f"f{ghz}": f"{stems}_f{ghz}.fits" for ghz in self.bands}
        each = {g: [f"{stems}_f{g}_{k}.fits" for k in range(SPLITS)] for g in self.bands}
        return {f"f{ghz}": {"splits": files} for ghz, files in each.items()}

    def config(self, stem: Path, split: bool = False, **stage: Any) -> Path:
        """Save that of the data under this `stem`, with these settings of the second `stage`."""
        in_t = np.sqrt(1 / self._depth[self.hits > 0].mean() / 2)  # at the mean hits, as a config's
        data = self.patterns(str(stem), split)
        channels = {
            f"f{ghz}": {
                "frequency_ghz": ghz,
                "data": data[f"f{ghz}"] if split else {"file": data[f"f{ghz}"]},
                "instrument": {
                    "beam_fwhm_arcmin": fwhm,
                    "noise_uk_arcmin": level * in_t,
                    "ell_knee": knee,
                    "alpha_knee": slope,
                },
            }
            for ghz, (fwhm, level, knee, slope) in self.bands.items()
        }
        depth = {"hits_file": self.samples / "nhits_SAT_r7.FITS", "depth_frame": "equatorial"}
        settings = {
            "fields": "QU",
            "use": ["large_scales"],
            "instrument": depth | {"pixel_window": False},
            "channels": channels,
            "foregrounds": {
                one.name: {"amplitude": one.amplitude, "alpha": one.alpha, "beta": one.beta}
                for one in (DUST, SYNCHROTRON)
            },
            "large_scales": {"fit": ONE_INDEX} | stage,
        }
        return write_config(stem.with_suffix(".yaml"), settings)
