"""The example's sky, lensed on the sphere by ducc0 alone: none of our simulations' code is used."""

from collections.abc import Mapping

import numpy as np

from lensing_core.example import design
from lensing_core.model.channels.tracer import kappa_spectrum
from lensing_core.model.spectra.boltzmann import PLANCK_2015
from lensing_core.model.spectra.theory import BB, EE, Theory, tensor_power_at
from lensing_core.sky.grid import Array
from lensing_core.sky.sphere import angles_of, turned

UNLENSED_ELL_MAX = 2600  # lensing makes large-scale B of E modes up to here
ACCURACY = 1e-5


def _ell(ell_max: int) -> Array:
    """The ℓ of each harmonic coefficient, in the usual order."""
    return np.concatenate([np.arange(m, ell_max + 1) for m in range(ell_max + 1)])


def _gaussian(spectra: Array, ell_max: int, rng: np.random.Generator) -> Array:
    """Harmonic coefficients `[field, coefficient]` for `spectra` `[field, ℓ]`."""
    ell = _ell(ell_max)
    white = rng.standard_normal((len(spectra), 2 * len(ell)), np.float32).view(np.complex64)
    white[:, : ell_max + 1] = np.sqrt(2) * white[:, : ell_max + 1].real
    return white * np.sqrt(spectra[:, : ell_max + 1] / 2).astype(np.float32)[:, ell]


def _up_to(coefficients: Array, ell_max: int) -> Array:
    ell = _ell(UNLENSED_ELL_MAX)
    return coefficients[:, ell <= ell_max]


def _at(coefficients: Array, spin: int, ell_max: int, directions: Array, threads: int) -> Array:
    from ducc0.sht import synthesis_general

    longitude, latitude = angles_of(directions)
    where = np.stack([np.pi / 2 - latitude, longitude % (2 * np.pi)], axis=1)
    return synthesis_general(
        alm=coefficients.astype(np.complex64),
        spin=spin,
        lmax=ell_max,
        loc=where,
        epsilon=ACCURACY,
        nthreads=threads,
        mode="GRAD_ONLY" if spin and len(coefficients) == 1 else "STANDARD",
    )


class _Belt:
    """Rings that cover the footprint with room to spare, on which products of fields are exact."""

    def __init__(self, count: int, threads: int) -> None:
        spacing, middle = 2 * np.pi / count, np.pi / 2 - design.CENTRE.latitude
        reach = np.radians(design.HALF_HEIGHT_DEG + 6)
        theta = np.arange(middle - reach, middle + reach, spacing)
        numbers = np.arange(len(theta), dtype=np.uint64)
        self.rings = {
            "theta": theta,
            "nphi": np.full_like(numbers, count),
            "phi0": np.zeros(len(theta)),
            "ringstart": numbers * np.uint64(count),
            "nthreads": threads,
        }
        inside = np.clip((reach - np.abs(theta - middle)) / np.radians(2), 0, 1)
        fade = np.sin(np.pi / 2 * inside) ** 2
        self._weights = np.repeat(fade * np.sin(theta) * spacing**2, count)

    def e_and_b(self, maps: Array) -> Array:
        """Return them up to `design.ELL_MAX`, for these `maps` of Q and U."""
        from ducc0.sht import adjoint_synthesis

        weighted = self._weights * maps
        return adjoint_synthesis(map=weighted, spin=2, lmax=design.ELL_MAX, **self.rings)


def _lensed(unlensed: Array, phi: Array, threads: int) -> Array:
    from ducc0.misc import get_deflected_angles
    from ducc0.sht import synthesis, synthesis_general

    top, ell = UNLENSED_ELL_MAX, _ell(UNLENSED_ELL_MAX)
    belt, gradient = _Belt(top + design.ELL_MAX + 60, threads), phi * np.sqrt(ell * (ell + 1.0))
    deflection = synthesis(alm=gradient, spin=1, lmax=top, mode="GRAD_ONLY", **belt.rings)
    angles = get_deflected_angles(deflect=deflection.T, calc_rotation=True, **belt.rings)
    maps = synthesis_general(
        alm=unlensed, spin=2, lmax=top, loc=angles[:, :2], epsilon=ACCURACY, nthreads=threads
    )
    return belt.e_and_b(turned(maps, angles[:, 2]))


def _dust_by_band(rng: np.random.Generator, threads: int) -> dict[design.Band, Array]:
    """Its E and B, with an index that varies over the sky."""
    from ducc0.sht import synthesis

    top, (low, high), dust = design.ELL_MAX, design.BETA_RANGE, design.FOREGROUNDS.sources[0]
    belt, ell = _Belt(2 * top + high, threads), np.arange(top + 1)
    power = (ell >= low) * (ell < high) * np.maximum(ell, 1.0) ** design.BETA_SLOPE
    power *= 4 * np.pi * design.BETA_VARIANCE / np.sum((2 * ell + 1) * power)
    index = synthesis(alm=_gaussian(power[None], top, rng), spin=0, lmax=top, **belt.rings)
    modes = _gaussian(dust.spectra[[EE, BB]], top, rng)
    maps = synthesis(alm=modes, spin=2, lmax=top, **belt.rings)
    return {
        band: dust.factor(band.bandpass) * belt.e_and_b(maps * (band.ghz / dust.pivot_ghz) ** index)
        for band in (design.LARGE, *design.SMALL)
    }


def tracer_spectra() -> Array:
    """Return `[L, total and cross, row]` of the tracer, in MJy/sr."""
    ell = np.arange(design.ELL_MAX + 1)
    cross = design.TRACER_GAIN * kappa_spectrum(Theory.planck2015(), len(ell))
    return np.array([ell, design.TRACER_GAIN * cross / design.TRACER_CORRELATION**2, cross])


def sky_maps(
    directions: Mapping[int, Array], rng: np.random.Generator, threads: int
) -> dict[str, Array]:
    """Return by name Q and U of each band without noise, the "tracer", and the true "kappa".

    `directions` are those of the pixels at each nside. It draws from `rng`, and uses `threads`.
    """
    theory, top = Theory.planck2015(), design.ELL_MAX
    tensor = theory.tensor * tensor_power_at(design.TENSOR_PIVOT, PLANCK_2015["ns"])
    spectra = (theory.unlensed + design.TRUE_R * tensor)[[EE, BB]]
    phi = _gaussian(theory.potential[None], UNLENSED_ELL_MAX, rng)
    cmb = _lensed(_gaussian(spectra, UNLENSED_ELL_MAX, rng), phi, threads)
    synchrotron, ell, out = design.FOREGROUNDS.sources[1], _ell(top), {}
    of_synchrotron = _gaussian(synchrotron.spectra[[EE, BB]], top, rng)
    for band, dust in _dust_by_band(rng, threads).items():
        seen = band.beam(ell) * (cmb + dust + synchrotron.factor(band.bandpass) * of_synchrotron)
        out[band.name] = _at(seen, 2, top, directions[band.nside], threads)
    kappa = _up_to(phi, top) * ell * (ell + 1) / 2
    _, total, cross = tracer_spectra()
    tracer = design.TRACER_GAIN * kappa + _gaussian(
        total[None] - design.TRACER_GAIN * cross, top, rng
    )
    scalars, fine = {"tracer": tracer, "kappa": kappa}, directions[design.LARGE.nside]
    return out | {
        name: _at(harmonics, 0, top, fine, threads) for name, harmonics in scalars.items()
    }
