"""r from a ground-based survey's kind of map, and with the survey's own noise simulations.

    python -m benchmarks.bias.survey FOLDER

The sky is that of `benchmarks.bias.real_sky`. Its patches are taken at the pixels of a flat map by
ducc0, without our projection, and their noise is drawn here, without our simulations.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import healpy
import numpy as np
from scipy import stats

from benchmarks.bias.real_sky import HEADER, centres, row, run
from benchmarks.common import full_sky
from lensing_core import Grid, Instrument, Model, fill_in, maximize
from lensing_core.sky import sphere
from lensing_core.sky.grid import ARCMIN, Array
from lensing_core.sky.padding import pad

R, SIDE, PIXEL_ARCMIN, PATCHES, SIMULATIONS = 0.01, 64, 6.0, 32, 16
GRID = Grid((SIDE, SIDE), PIXEL_ARCMIN)
LEVEL, KNEE, STRIPES_UK = 1.0, 300, 10.0
WIDE_ELL = 2 * np.pi * np.fft.fftfreq(3 * SIDE, PIXEL_ARCMIN * ARCMIN)
OPTICS = {"beam_fwhm_arcmin": 8, "ell_max": 1500}


def hits() -> Array:
    """Return a depth whose noise level varies by a factor of five across the patch."""
    y, x = np.indices(GRID.shape) / (SIDE - 1)
    values = 25 ** (0.6 * x + 0.4 * np.sin(np.pi * y) ** 2)
    return values / values.mean()


def noise(rng: np.random.Generator, knee: float) -> Array:
    """Return Q and U with 1/f noise at an even depth, cut from a wider map."""
    ell = np.hypot(WIDE_ELL[:, None], WIDE_ELL)
    ell[0, 0] = np.inf
    white = np.fft.fft2(rng.standard_normal((2, *ell.shape)))
    wide = np.fft.ifft2(white * np.sqrt(1 + (knee / ell) ** 3)).real
    return wide[:, :SIDE, :SIDE] * np.sqrt(2) * LEVEL / PIXEL_ARCMIN


def ground_noise(rng: np.random.Generator) -> Array:
    """Return noise with the uneven depth and the knee, and in each row a stripe with |ℓx| < 120."""
    white = np.fft.fft(rng.standard_normal((2, SIDE, len(WIDE_ELL))))
    stripes = np.fft.ifft(white * (np.abs(WIDE_ELL) < 120)).real[..., :SIDE]
    return noise(rng, KNEE) / np.sqrt(hits()) + STRIPES_UK * stripes / stripes.std()


def sky_patches(folder: Path) -> Array:
    """Return Q and U `[patch, component, y, x]` of the smoothed sky, which are kept in `folder`."""
    import ducc0

    if (path := folder / "survey-sky.npy").exists():
        return np.load(path)
    sky = full_sky.lensed_sky(R, 3000, seed=3)
    beam = healpy.gauss_beam(OPTICS["beam_fwhm_arcmin"] * ARCMIN, 3000)
    alm = np.array(
        [healpy.almxfl(part, beam * (np.arange(3001) < 1800)) for part in sky.lensed[1:]]
    )
    points = sphere.pixel_centres(GRID)
    planes = [sphere.Plane(*np.radians(list(c.values()))) for c in centres(SIDE / 10, PATCHES)]
    longitude, latitude = sphere.angles_of(np.stack([p.directions(points) for p in planes], axis=1))
    where = np.stack([np.pi / 2 - latitude.ravel(), longitude.ravel() % (2 * np.pi)], axis=1)
    maps = ducc0.sht.synthesis_general(alm=alm, spin=2, lmax=3000, loc=where, epsilon=1e-7)
    on_meridians = maps.reshape(2, PATCHES, SIDE, SIDE).swapaxes(0, 1)
    pairs = zip(on_meridians, planes, strict=True)
    np.save(path, [sphere.turned(patch, plane.north(points)) for patch, plane in pairs])
    return np.load(path)


def saved(folder: Path, name: str, maps: list[Array]) -> list[str]:
    paths = [folder / f"{name}-{k:03d}.npy" for k in range(len(maps))]
    for path, values in zip(paths, maps, strict=True):
        np.save(path, values)
    return [path.name for path in paths]


def config_of(files: list[str], **instrument: Any) -> dict[str, Any]:
    return {
        "grid": {"shape": [SIDE, SIDE], "pixel_arcmin": PIXEL_ARCMIN},
        "fields": "QU",
        "theory": {"r": R},
        "instrument": {"noise_uk_arcmin": LEVEL, **OPTICS, **instrument},
        "data": {"file": files},
        "r_grid": [0, 0.05],
        "r_posterior": {"simulations": SIMULATIONS},
        "workflow": {"job_seconds": 200},
    }


def ranks(out: Path) -> str:
    summary = json.loads((out / "ensemble/summary.json").read_text())
    patches = [patch["chi2"] for patch in summary["patches"]]
    z = np.array([patch["z_in_ensemble"] for patch in summary["patches"]])
    return (
        f"χ² of the patches among the simulations: mean {z.mean():+.2f}σ, "
        f"scatter {z.std(ddof=1):.2f}; "
        f"Kolmogorov–Smirnov p = {stats.ks_2samp(patches, summary['chi2']).pvalue:.2g}; "
        f"validation {'passed' if summary['passed'] else summary['failed_on']}"
    )


def cost(patches: Array, rng: np.random.Generator) -> str:
    """Return the time of a fit with the survey's instrument, over one with white noise."""
    grid = Grid((96, 96), PIXEL_ARCMIN)
    mask, seconds = pad(np.ones(GRID.shape), grid.shape), np.zeros(2)
    plain: dict[str, Any] = {"noise_uk_arcmin": LEVEL, **OPTICS}
    real = Instrument(**plain, hits=pad(hits(), grid.shape), ell_knee=KNEE, ell_x_min=200)
    for patch in patches[:6]:
        noises = noise(rng, 0), ground_noise(rng)
        for i, instrument in enumerate((Instrument(**plain), real)):
            model = Model(grid, "QU", instrument, r=R, mask=mask, cut_out=True)
            fit = maximize(model, fill_in(model, pad(patch + noises[i], grid.shape)))
            assert fit.converged
            seconds[i] += fit.seconds / 6
    white, ground = seconds
    return f"A fit over one with white noise: {ground:.2f} / {white:.2f} s = {ground / white:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cores", type=int, default=2)
    arguments = parser.parse_args()
    folder, cores = arguments.folder.absolute(), arguments.cores
    folder.mkdir(parents=True, exist_ok=True)
    sky, rng = sky_patches(folder), np.random.default_rng(4)
    np.save(folder / "hits.npy", hits())
    print(cost(sky, np.random.default_rng(5)), HEADER, sep="\n", flush=True)

    uneven = [p + ground_noise(rng) for p in sky]
    config = config_of(
        saved(folder, "ground", uneven), hits_file="hits.npy", ell_knee=KNEE, ell_x_min=200
    )
    # These patches share their simulations, whose error would hide a bias if they were fewer.
    config["r_posterior"] = {"simulations": 3 * SIMULATIONS}
    config |= {"ensemble": {"size": SIMULATIONS}, "r_grid": [0, 0.3]}
    ground = run(folder, "ground", config, cores)
    print(row("Depth, knee and stripes", R, ground), flush=True)

    # The config says that the noise is white, and it has a knee. A few patches show that.
    config = config_of(saved(folder, "understated", [p + noise(rng, 150) for p in sky[:8]]))
    saved(folder, "noise", [noise(rng, 150) for _ in range(SIMULATIONS)])
    print(
        row("Understated noise, our simulations", R, run(folder, "ours", config, cores)), flush=True
    )
    config["simulations"] = {"noise_files": "noise-*.npy"}
    print(row("The same, with the survey's noise", R, run(folder, "theirs", config, cores)))
    print(ranks(ground))


if __name__ == "__main__":
    main()
