"""The bias of r, from lenspyx's skies and ours on the same random numbers.

    python -m benchmarks.bias.paired_bias FOLDER

MUSE is biased by as much as the mean score of real skies differs from that of our simulations.
Here lenspyx lenses a full sky, which gets its beam and 1/f noise on the sphere. For each
patch, our simulation is given the same unlensed sky, deflection and white noise, and does the
rest in its own way. Most of the scatter then cancels in the difference of the two scores. Taking
only the signal, or only the noise, from the sphere shows where a bias comes from.

That leaves out how we draw a Gaussian field on a cap, which the tests compare with ducc0's sum.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ducc0
import healpy
import lenspyx
import numpy as np

from benchmarks.bias.real_sky import centres
from benchmarks.common.full_sky import INSTRUMENT, gaussian
from lensing_core import Grid, Instrument, Model, Theory, make_mask
from lensing_core.infer.muse.scores import fitter
from lensing_core.model.cut_out import CutOut
from lensing_core.model.flat.observation import prepare
from lensing_core.model.parameters.catalogue import R
from lensing_core.model.simulation.observer import NOISE_BOX
from lensing_core.model.simulation.skies import CurvedSkies
from lensing_core.sky import padding, sphere
from lensing_core.sky.grid import ARCMIN, Array
from lensing_core.solve.profile import Profile

TRUE_R = 0.01
SIZES = {128: (144, 40), 256: (300, 24)}  # the padded side, and the number of patches
SKY_ELL_MAX = 4800  # beyond that of our simulations, so that their cut counts too
# The side that the signal comes from, and that of the noise: 0 is lenspyx's.
FROM_THE_SPHERE = {"both": (0, 0), "the signal": (0, 1), "the noise": (1, 0)}
MAP_ELL_MAX = 3550  # below the Nyquist frequency


@dataclass(frozen=True, eq=False)
class Place:
    """One patch: its model, our simulator for it, and its plane."""

    model: Model
    ours: CurvedSkies
    plane: sphere.Plane

    @property
    def patch(self) -> Grid:
        assert isinstance(self.model.cut_out, CutOut)
        return self.model.cut_out.patch


def places() -> list[Place]:
    found = []
    for size, (padded, count) in SIZES.items():
        patch, grid = Grid((size, size), 3), Grid((padded, padded), 3)
        mask = padding.pad(make_mask(patch, border_deg=0.5), grid.shape)
        instrument = Instrument(**INSTRUMENT)  # type: ignore[arg-type]
        model = Model(grid, "QU", instrument, r=TRUE_R, mask=mask, cut_out=CutOut.plain(patch))
        for centre in centres(size / 20, count):
            plane = sphere.Plane(*np.radians([centre["ra_deg"], centre["dec_deg"]]))
            ours = CurvedSkies(model.setup, np.random.default_rng(0), phi=np.zeros(grid.shape))
            found.append(Place(model, ours, plane))
    return found


def on_planes(
    alm: Array, spin: int, ell_max: int, every: Sequence[Place], points: Sequence[Array]
) -> list[Array]:
    """Return a field at the `points` of each place, on the axes of its plane."""
    pairs = list(zip(every, points, strict=True))
    directions = np.hstack([place.plane.directions(own).reshape(3, -1) for place, own in pairs])
    longitude, latitude = sphere.angles_of(directions)
    known = healpy.Alm.getlmax(alm.shape[1])
    cut = np.array([healpy.resize_alm(row, known, known, ell_max, ell_max) for row in alm])
    values = ducc0.sht.synthesis_general(
        alm=cut.astype(np.complex64),
        spin=spin,
        lmax=ell_max,
        loc=np.stack([np.pi / 2 - latitude, longitude % (2 * np.pi)], axis=1),
        epsilon=1e-5,
        mode="GRAD_ONLY" if len(alm) == 1 else "STANDARD",
    )
    parts, out = np.split(values, np.cumsum([own[0].size for own in points])[:-1], axis=1), []
    for (place, own), part in zip(pairs, parts, strict=True):
        first, second = part.reshape(own.shape)
        on_meridians = first + 1j * second if spin == 2 else second - 1j * first  # south and east
        turned = on_meridians * np.exp(1j * spin * place.plane.north(own))
        out.append(np.array([turned.real, turned.imag]))
    return out


def signal_on_the_sphere(eb: Array, deflection: Array) -> Array:
    """Return E and B after lenspyx's lensing and the beam."""
    geometry = "gl", {"lmax": SKY_ELL_MAX}
    maps = lenspyx.alm2lenmap_spin(eb, deflection, 2, geometry, epsilon=1e-5, nthreads=1)
    rings = lenspyx.get_geom(geometry)
    lensed = rings.adjoint_synthesis(np.array(maps), 2, MAP_ELL_MAX, MAP_ELL_MAX, 1)
    beam = healpy.gauss_beam(INSTRUMENT["beam_fwhm_arcmin"] * ARCMIN, MAP_ELL_MAX)
    return np.array([healpy.almxfl(sky, beam) for sky in lensed])


def noise_on_the_sphere(white: Array) -> Array:
    """Return its E and B."""
    ell = np.arange(MAP_ELL_MAX + 1)
    knee = (INSTRUMENT["ell_knee"] / np.maximum(ell, 1)) ** 3
    noise = INSTRUMENT["noise_uk_arcmin"] * ARCMIN * np.sqrt(2 * (1 + knee)) * (ell >= 2)
    return np.array([healpy.almxfl(own, noise) for own in white])


class GivenNumbers:
    """Stands in for a random generator, and returns these `numbers`."""

    def __init__(self, numbers: Array) -> None:
        self._numbers = numbers

    def standard_normal(self, shape: tuple[int, ...]) -> Array:
        return padding.crop(self._numbers, shape[1:])


def make_pairs(every: Sequence[Place]) -> list[Array]:
    """Return for each place the maps `[lenspyx's and ours, signal and noise, component, y, x]`."""
    theory, rng, ell = Theory.planck2015(), np.random.default_rng(1), np.arange(SKY_ELL_MAX + 1)
    spectra = theory.unlensed + TRUE_R * theory.tensor
    eb = np.array([gaussian(row, SKY_ELL_MAX, rng) for row in spectra[1:3]])
    deflection = gaussian(ell * (ell + 1) * theory.potential[ell], SKY_ELL_MAX, rng)
    white = np.array([gaussian(1.0 * (ell >= 2), MAP_ELL_MAX, rng) for _ in "EB"])
    observed = signal_on_the_sphere(eb, deflection), noise_on_the_sphere(white)
    pixels = [sphere.pixel_centres(place.patch) for place in every]
    theirs = zip(*(on_planes(own, 2, MAP_ELL_MAX, every, pixels) for own in observed), strict=True)

    backdrops = [place.ours._backdrop for place in every]
    ell_max = backdrops[0].cap.ell_max
    seen_at = [sphere.flatten(backdrop.directions) for backdrop in backdrops]
    deflections = on_planes(deflection[None], 1, ell_max, every, seen_at)
    sources = [one.deflected(own) for one, own in zip(backdrops, deflections, strict=True)]
    came_from = [own / np.linalg.norm(own, axis=0) for own in sources]
    lensed = on_planes(eb, 2, ell_max, every, [sphere.flatten(own) for own in came_from])
    # The noise's box is odd and the patch even, so the box lies half a pixel aside.
    boxes = [Grid((NOISE_BOX * p.patch.shape[0] + 5,) * 2, 3) for p in every]
    noises = on_planes(
        white, 2, MAP_ELL_MAX, every, [sphere.pixel_centres(b) + b.pixel / 2 for b in boxes]
    )
    pairs = []
    for place, their_map, sky, noise in zip(every, theirs, lensed, noises, strict=True):
        numbers: Any = GivenNumbers(noise * place.patch.pixel)
        observer, modes = place.ours._observers[0], place.ours._backdrop.modes(sky)
        our_noise = observer.patch(0 * modes, numbers)
        ours = observer.patch(modes, numbers) - our_noise, our_noise
        pairs.append(
            np.array([list(map(CutOut.plain(place.patch).on_pixel_axes, their_map)), ours])
        )
    return pairs


def score(profile: Profile, maps: Array, seed: int) -> float:
    prepared = prepare(profile.setup.channels[0], maps, np.random.default_rng(seed))
    found = fitter(profile, [R])(profile.setup.data_of([prepared]))
    assert found.converged
    return found.r_score


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="keeps the maps, so that they are made once")
    path, every = parser.parse_args().folder / "pairs.npz", places()
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, *make_pairs(every))
    pairs = list(np.load(path).values())
    print("| Patch | Pairs | From the sphere | Bias of r / σ |\n|---|---|---|---|")
    for size in SIZES:
        own = [k for k, place in enumerate(every) if place.patch.shape[0] == size]
        profile = Profile(every[own[0]].model.setup)
        ours = np.array([score(profile, pairs[k][1].sum(axis=0), k) for k in own])
        for name, (signal, noise) in FROM_THE_SPHERE.items():
            theirs = [score(profile, pairs[k][signal, 0] + pairs[k][noise, 1], k) for k in own]
            bias = (theirs - ours) / ours.std(ddof=1)
            error = bias.std(ddof=1) / np.sqrt(len(bias))
            print(
                f"| {size}² | {len(own)} | {name} | {bias.mean():+.3f} ± {error:.3f} |", flush=True
            )


if __name__ == "__main__":
    main()
