"""Both stages together, on parts of a sky that lenspyx has lensed.

    python -m benchmarks.large_scales.both_stages FOLDER [bias] [tensors]

Each part is a cap with holes and an uneven depth, turned rigidly onto the pole. A second channel
serves lensing, on two thirds of it. FOLDER is that of `benchmarks.tiles.deep`, which has the sky.
"""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ducc0
import healpy
import numpy as np

from benchmarks.common.footprints import TRUE_R, deep_truth
from benchmarks.common.full_sky import gaussian
from benchmarks.large_scales.runs import mocks_of, write_config, write_pixels
from lensing_core import Theory
from lensing_core.sky import sphere
from lensing_core.sky.grid import ARCMIN, Array

POLE = sphere.Plane.at_degrees(0, 90)
BEAM_ARCMIN, HOLE_ARCMIN, HOLES_PER_DEG2 = 3.0, 12.0, 0.05
ADDED_R = 0.1


@dataclass(frozen=True)
class Survey:
    """So many `parts` of this radius. The lensing channel has twice the `nside` of the other."""

    parts: int = 96
    radius_deg: float = 8.5
    nside: int = 512
    simulations: int = 200
    whole_simulations: int = 24

    def _channel(self, name: str) -> tuple[int, Array, Array]:
        """Its nside, its pixels, and their noise in T in µK′, which varies by 4×."""
        nside, radius = self.nside * (2 if name == "lensing" else 1), np.radians(self.radius_deg)
        pixels = healpy.query_disc(nside, (0, 0, 1), radius)
        x, y = POLE.points(np.array(healpy.pix2vec(nside, pixels))) / radius
        kept = x < 0.265 if name == "lensing" else np.ones(len(x), bool)  # two thirds of a disc
        count = round(HOLES_PER_DEG2 * 4 * self.radius_deg**2)
        for hole in np.random.default_rng(0).uniform(-1, 1, (count, 2)):
            kept &= np.hypot(x - hole[0], y - hole[1]) * radius > HOLE_ARCMIN * ARCMIN
        return nside, pixels[kept], 2.0 ** y[kept]

    def _planes(self) -> list[sphere.Plane]:
        """Their centres lie on a spiral that covers the sphere."""
        number = np.arange(self.parts)
        latitudes = np.arcsin(1 - 2 * (number + 0.5) / self.parts)
        planes = list(map(sphere.Plane, number * np.pi * (3 - 5**0.5) % (2 * np.pi), latitudes))
        centres = np.array([plane.axes[2] for plane in planes])
        nearest = np.arccos(np.max(centres @ centres.T - 2 * np.eye(self.parts)))
        assert nearest > 2 * np.radians(self.radius_deg), "the parts would overlap"
        return planes

    def _cut_out(self, eb: Array, nside: int, pixels: Array) -> Array:
        """`[part, Q and U, pixel]` of a sky with these E and B, up to the ℓ that pixels hold."""
        known = healpy.Alm.getlmax(eb.shape[1])
        top = min(known, round(2.9 * nside))
        beam = healpy.gauss_beam(BEAM_ARCMIN * ARCMIN, top)
        seen = [healpy.almxfl(healpy.resize_alm(row, known, known, top, top), beam) for row in eb]
        points = POLE.points(np.array(healpy.pix2vec(nside, pixels)))
        planes = self._planes()
        longitude, latitude = sphere.angles_of(np.hstack([p.directions(points) for p in planes]))
        places = np.stack([np.pi / 2 - latitude, longitude % (2 * np.pi)], axis=1)
        q, u = ducc0.sht.synthesis_general(
            alm=np.array(seen, np.complex64), spin=2, lmax=top, loc=places, epsilon=1e-5
        ).reshape(2, self.parts, -1)
        turn = np.array([plane.north(points) for plane in planes]) - POLE.north(points)
        stokes = (q + 1j * u) * np.exp(2j * turn)
        return np.stack([stokes.real, stokes.imag], axis=1)

    def write_maps(self, folder: Path, kind: str, eb: Array) -> None:
        """Save each part of a sky, always with the same noise."""
        for number, name in enumerate(("wide", "lensing")):
            nside, pixels, levels = self._channel(name)
            sigma = 2**0.5 * levels / healpy.nside2resol(nside, arcmin=True)
            weights = np.zeros(12 * nside**2, np.float32)
            weights[pixels] = 2 / sigma**2
            healpy.write_map(
                folder / f"{name}-weights.fits",
                weights,
                coord="C",
                column_units="uK^-2",
                overwrite=True,
                partial=False,
            )
            rng = np.random.default_rng(number)
            for k, stokes in enumerate(self._cut_out(eb, nside, pixels)):
                maps = stokes + sigma * rng.standard_normal(stokes.shape)
                write_pixels(folder / f"{kind}/{name}_{k:03d}.fits", nside, pixels, maps)
                if not (k or (folder / f"{name}.fits").exists()):  # which stands for the data
                    write_pixels(folder / f"{name}.fits", nside, pixels, -maps)

    def write_config(self, folder: Path, r: float) -> Path:
        channels: dict[str, Any] = {
            name: {
                "use": [use],
                "data": {"file": f"{name}.fits"},
                "instrument": {"inverse_variance_file": f"{name}-weights.fits"},
            }
            for name, use in (("wide", "large_scales"), ("lensing", "lensing"))
        }
        channels["lensing"]["data"]["patches"] = "auto"
        channels["lensing"]["grid"] = {"pixel_arcmin": 3072 / self.nside}
        channels["lensing"]["instrument"]["ell_max"] = round(3.3 * self.nside)
        counts = {"simulations": self.simulations, "whole_simulations": self.whole_simulations}
        settings = {
            "fields": "QU",
            "theory": {"r": r},
            "instrument": {"beam_fwhm_arcmin": BEAM_ARCMIN, "pixel_window": False},
            "channels": channels,
            "large_scales": counts | {"iterations": 1},
        }
        return write_config(folder / "run.yaml", settings)

    def estimates(
        self, folder: Path, kind: str, eb: Array | None, r: float, *changes: str
    ) -> tuple[Array, dict[str, Any]]:
        """Return r from each part of a sky, and the summary of the run that calibrates them.

        Without E and B, the maps of this `kind` are there already.
        """
        folder.mkdir(parents=True, exist_ok=True)
        if eb is not None:
            self.write_maps(folder, kind, eb)
        patterns = {name: f"{folder}/{kind}/{name}_*.fits" for name in ("wide", "lensing")}
        found = mocks_of(self.write_config(folder, r), folder / "run", patterns, *changes)
        return np.array(found["mock_estimates"])[:, 0], found

    def standard_error(self, values: Array, found: dict[str, Any]) -> float:
        """Return that of the mean of `values`, with that of the simulations which they share."""
        shared = 1 / self.simulations + found["whole_simulations_share"][0]
        return float(np.sqrt(values.var(ddof=1) / len(values) + shared * sigma_of(found) ** 2))


def sigma_of(found: dict[str, Any]) -> float:
    """Return the median of the σ(r) that the mocks of a summary have been given."""
    return float(np.median(found["mock_sigmas"]))


def with_tensors(eb: Array, r: float) -> Array:
    top, rng = healpy.Alm.getlmax(eb.shape[1]), np.random.default_rng(34)
    return eb + [gaussian(r * spectrum, top, rng) for spectrum in Theory.planck2015().tensor[1:3]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("steps", nargs="*", default=["bias", "tensors"])
    arguments = parser.parse_args()
    survey, folder = Survey(), arguments.folder.absolute()
    eb = deep_truth(folder, 3000).lensed[1:]
    values, found = survey.estimates(folder / "parts", "plain", eb, TRUE_R)
    sigma, error = sigma_of(found), survey.standard_error(values, found)
    print(
        f"{found['template']['share_left']:.2f} of the lensing B is left, and σ(r) = {sigma:.5f}."
    )
    print(f"r = {values.mean():.5f} ± {error:.5f} in the mean, for a true {TRUE_R}.")
    print(f"The scatter is {values.std(ddof=1) / sigma:.2f} σ.", flush=True)
    change = "large_scales.fit=[r, A_lens]"
    free = survey.estimates(folder / "parts", "plain", None, TRUE_R, change)[1]["mock_estimates"]
    mean, error = np.mean(free, axis=0)[1], np.std(free, axis=0)[1] / survey.parts**0.5
    print(f"If it is free, A_lens = {mean:.3f} ± {error:.3f} in the mean.", flush=True)
    if "tensors" in arguments.steps:
        raised = survey.estimates(folder / "parts", "tensors", with_tensors(eb, ADDED_R), TRUE_R)[0]
        gains = (raised - values) / ADDED_R
        error = gains.std(ddof=1) / len(gains) ** 0.5
        print(f"Tensor modes raise r by {gains.mean():.3f} ± {error:.3f} times their amount.")


if __name__ == "__main__":
    main()
