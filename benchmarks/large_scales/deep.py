"""Both stages on the deep footprint, as it is and with a cubic taken off each ring.

    python -m benchmarks.large_scales.deep FOLDER [r] [sigma] [cubic] [memory]

FOLDER is that of `benchmarks.tiles.deep`, whose step `r` times `parameters` on the same map.
"""

import argparse
import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import healpy
import numpy as np
from scipy import sparse

from benchmarks.common.footprints import (
    INSTRUMENT,
    NSIDE,
    TRUE_R,
    deep_sky,
    deep_truth,
    ragged_mask,
    write_mask,
)
from benchmarks.common.full_sky import healpix_maps
from benchmarks.common.timing import delens
from benchmarks.large_scales.runs import second_stage, write_config, write_pixels
from benchmarks.tiles import fisher
from benchmarks.tiles.deep import AREA_DEG2
from lensing_core.sky.grid import ARCMIN, Array

STAGE = {"ell_min": fisher.LOWEST_ELL, "simulations": 100}
MANY_SIMULATIONS = 320
MEMORY_AREA_DEG2, MEMORY_NSIDE = 2900, 512  # which give 2 × 10⁸ entries


def _settings(r: float, channels: dict[str, Any]) -> dict[str, Any]:
    instrument = INSTRUMENT | {"pixel_window": False}
    shared = {"fields": "QU", "theory": {"r": r}, "instrument": instrument}
    return shared | {"channels": channels, "large_scales": STAGE}


def _deep_channel(folder: Path) -> dict[str, Any]:
    if not (mask := folder / f"mask-{AREA_DEG2}.fits").exists():
        write_mask(mask, ragged_mask(NSIDE, AREA_DEG2))
    return {
        "grid": {"pixel_arcmin": 4},
        "instrument": {"ell_max": 2600},
        "mask": {"file": mask},
        "data": {"file": deep_sky(folder) / "sky.fits", "patches": "auto"},
    }


def cubic_off_each_ring(nside: int, pixels: Array) -> sparse.csr_array:
    """Return the observation matrix for Q and U in RING order, of a scan over these `pixels`."""
    theta, longitude = healpy.pix2ang(nside, pixels)
    values, columns, lengths = [], [], np.zeros(12 * nside**2, np.int64)
    for ring in np.split(np.arange(len(pixels)), np.flatnonzero(np.diff(theta)) + 1):
        along = (longitude[ring] + np.pi) % (2 * np.pi) - np.pi
        cubics = np.linalg.qr(np.vander(along - along.mean(), 4))[0]
        values.append((np.eye(len(ring)) - cubics @ cubics.T).astype(np.float32).ravel())
        columns.append(np.tile(pixels[ring].astype(np.int32), len(ring)))
        lengths[pixels[ring]] = len(ring)
    of_u = [each + np.int32(len(lengths)) for each in columns]
    starts = np.append(0, np.cumsum(np.tile(lengths, 2))).astype(np.int32)
    parts = np.concatenate(values + values), np.concatenate(columns + of_u), starts
    return sparse.csr_array(parts, shape=(2 * len(lengths),) * 2)


def _filtered_channel(folder: Path, nside: int, area_deg2: float) -> dict[str, Any]:
    """The deep sky up to the ℓ that these pixels hold, with a noise of its own."""
    pixels, top = np.flatnonzero(ragged_mask(nside, area_deg2)), round(2.9 * nside)
    beam = healpy.gauss_beam(INSTRUMENT["beam_fwhm_arcmin"] * ARCMIN, top)
    teb = np.array([healpy.almxfl(row, beam) for row in deep_truth(folder, top).lensed])
    sigma = 2**0.5 * INSTRUMENT["noise_uk_arcmin"] / healpy.nside2resol(nside, arcmin=True)
    maps = healpix_maps(teb, nside)[1:]
    maps[:, pixels] += sigma * np.random.default_rng(34).standard_normal((2, len(pixels)))
    matrix, path = cubic_off_each_ring(nside, pixels), folder / f"cubic-{nside}.fits"
    write_pixels(path, nside, pixels, (matrix @ maps.ravel()).reshape(2, -1)[:, pixels])
    sparse.save_npz(path.with_suffix(".npz"), matrix, compressed=False)
    print(f"The matrix has {matrix.nnz:.3g} entries, and {8 * matrix.nnz / 2**30:.2f} GiB.")
    stated = {"file": path.with_suffix(".npz"), "ordering": "ring"}
    return {"data": {"file": path}, "instrument": {"observation_matrix": stated}}


def deep_config(folder: Path) -> Path:
    """Return that of both stages. Its sky and its mask are kept in the `folder`."""
    return write_config(folder / "sphere.yaml", _settings(0.01, {"deep": _deep_channel(folder)}))


def r_of_the_footprint(folder: Path, cores: int) -> None:
    config, out = deep_config(folder), folder / "sphere"
    print(delens("run", config, f"--out={out}", "--dry-run")[1], flush=True)
    seconds, said = delens("run", config, f"--out={out}", f"--cores={cores}")
    found = json.loads((out / "large_scales/summary.json").read_text())
    print(said, f"{seconds:.0f} core-seconds, in {len(found['steps'])} rounds.")
    print(f"r = {found['estimate'][0]:.5f} ± {found['sigma'][0]:.5f}, for a true {TRUE_R}.")
    _beside_the_limit(found)


def _beside_the_limit(found: dict[str, Any]) -> None:
    limit = fisher.sigma_r(AREA_DEG2, found["evaluated_at"][0], **INSTRUMENT)
    ratio, error = (found[key][0] / limit for key in ("sigma", "sigma_error"))
    print(f"σ(r) = {found['sigma'][0]:.5f} is {ratio:.2f} ± {error:.2f} times the Fisher limit.")


def sigma(folder: Path) -> None:
    """The same run with more simulations, which measure σ better."""
    change = f"large_scales.simulations={MANY_SIMULATIONS}"
    _beside_the_limit(second_stage(folder / "sphere.yaml", folder / "sphere", change))


def cubic(folder: Path) -> None:
    """It reuses the templates of the plain run, and both have the same simulated skies."""
    plain = second_stage(folder / "sphere.yaml", folder / "sphere", "large_scales.simulations=64")
    channels = {"deep": _deep_channel(folder) | {"use": ["lensing"]}}
    channels["filtered"] = _filtered_channel(folder, 256, AREA_DEG2)
    settings = _settings(0.01, channels) | {"large_scales": STAGE | {"simulations": 64}}
    if not (out := folder / "sphere-cubic").exists():
        shutil.copytree(folder / "sphere", out)
    found = second_stage(write_config(folder / "sphere-cubic.yaml", settings), out)
    print(f"With the cubic, r = {found['estimate'][0]:.5f} ± {found['sigma'][0]:.5f}.")
    ratios = [
        one["sigma"][0] / fisher.sigma_r(AREA_DEG2, one["evaluated_at"][0], **INSTRUMENT)
        for one in (found, plain)
    ]
    print(f"At the same r, that σ is {ratios[0] / ratios[1]:.2f} times that without it.")


def memory(folder: Path) -> None:
    """The jobs that read the matrix and that solve a batch of simulations, each in a process."""
    channels = {"filtered": _filtered_channel(folder, MEMORY_NSIDE, MEMORY_AREA_DEG2)}
    settings = _settings(TRUE_R, channels) | {"large_scales": STAGE | {"iterations": 1}}
    config = write_config(folder / "memory.yaml", settings)
    program = (
        "import sys; from pathlib import Path; from lensing_core.analyses import analyses_for;"
        "from lensing_core.campaign.run import Run;"
        "from lensing_core.config.loading import load_config;"
        "run = Run(load_config(sys.argv[1]), Path(sys.argv[2]), analyses_for);"
        "assert not run.perform(Path(sys.argv[3]));"
        "print(next(l for l in open('/proc/self/status') if 'VmHWM' in l).split()[1])"
    )
    shutil.rmtree(out := folder / "memory", ignore_errors=True)
    for path in (
        "spectra.h5",
        "large_scales/channels/filtered.h5",
        "large_scales/solves/00000.h5",
    ):
        peak = subprocess.check_output([sys.executable, "-c", program, config, out, path])
        print(f"{path}: a peak of {int(peak) / 2**20:.2f} GiB.", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("steps", nargs="*", default=["r", "sigma", "cubic", "memory"])
    parser.add_argument("--cores", type=int, default=2)
    arguments = parser.parse_args()
    (folder := arguments.folder.absolute()).mkdir(parents=True, exist_ok=True)
    if "r" in arguments.steps:
        r_of_the_footprint(folder, arguments.cores)
    if "sigma" in arguments.steps:
        sigma(folder)
    if "cubic" in arguments.steps:
        cubic(folder)
    if "memory" in arguments.steps:
        memory(folder)


if __name__ == "__main__":
    main()
