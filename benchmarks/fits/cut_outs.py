"""Single patches of a lenspyx sky through `delens maximize`: convergence, κ, and leakage into B.

    python -m benchmarks.fits.cut_outs FOLDER

FOLDER is that of `benchmarks.bias.real_sky`.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import healpy
import numpy as np
import yaml
from astropy.io import fits
from astropy.wcs import WCS

from benchmarks.common.full_sky import INSTRUMENT, survey
from lensing_core import Grid, Model, make_mask, store
from lensing_core.config.loading import load_config
from lensing_core.lensing.flow import no_lensing
from lensing_core.model.data import Data
from lensing_core.model.simulation.draws import draw
from lensing_core.readers.problem import Problem
from lensing_core.sky.bands import Bands
from lensing_core.sky.grid import Array
from lensing_core.solve.field.wiener import WienerFilter

CASES = [("healpix", 128, -55, 20), ("car", 128, -55, 20), ("healpix", 512, -30, 5)]
B_EDGES = np.array([20, 150, 400])


def kappa_correlation(exported: Path, true_kappa: Array) -> float:
    """Return the correlation with the truth over 100 < L < 600, a degree clear of the edges."""
    found, header = fits.getdata(exported, header=True)
    y, x = np.indices(found.shape)
    true = healpy.get_interp_val(true_kappa, *WCS(header).wcs_pix2world(x, y, 0), lonlat=True)
    grid = Grid(found.shape, 3)
    window = make_mask(grid, border_deg=0.5, taper_arcmin=30)
    first, second = (k - np.average(k, weights=window) for k in (found.astype(float), true))
    return float(Bands(grid, np.array([100, 600])).correlation(first, second, window)[0])


def b_power(model: Model, datasets: list[Data]) -> Array:
    """Return the large-scale B power `[dataset, band]` that E modes and edges cannot explain."""
    wiener, bands = WienerFilter(model.setup, model.lensed_covariance), Bands(model.grid, B_EDGES)
    flow = no_lensing(model.grid, np.dtype(np.float32))
    modes = [wiener.solve(wiener.posterior(data), flow, 0.1).u[-1] for data in datasets]
    return np.array([bands.mode_power(b, b) for b in modes])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.absolute()
    sky = survey(folder, 0.01, seed=1)
    true_kappa = healpy.read_map(sky / "kappa.fits")
    print(
        "| Map | Pixels | Declination | Converged | χ² − dof | κ correlation "
        "| B power / simulations', ℓ < 150 | 150 < ℓ < 400 |\n" + "|---" * 8 + "|"
    )
    for kind, size, declination, simulations in CASES:
        path = folder / f"{kind}-{size}.yaml"
        settings = {
            "grid": {"shape": [size, size], "pixel_arcmin": 3},
            "fields": "QU",
            "theory": {"r": 0.01},
            "instrument": INSTRUMENT | {"pixel_window": False},
            "mask": {"border_deg": 0.5},
            "data": {
                "file": str(sky / f"{kind}.fits"),
                "patches": [{"ra_deg": 30, "dec_deg": declination}],
            },
        }
        path.write_text(yaml.safe_dump(settings))
        result, maps = path.with_suffix(".h5"), path.with_suffix("")
        for command in (
            ["maximize", path, sky / f"{kind}.fits", f"--out={result}"],
            ["export", result, f"--out={maps}"],
        ):
            subprocess.run(
                [sys.executable, "-m", "lensing_core", *map(str, command)],
                check=True,
                capture_output=True,
            )
        fit, problem = store.read(result, names=()).attributes, Problem(load_config(path))
        ours = [draw(problem.setup, 1, k)[0] for k in range(simulations)]
        data, *powers = b_power(problem.model, [problem.data, *ours])
        ratios = data / np.mean(powers, axis=0)
        errors = (
            np.std(powers, axis=0, ddof=1) / np.mean(powers, axis=0) * np.sqrt(1 + 1 / simulations)
        )
        z = (fit["chi2"] - fit["dof"]) / np.sqrt(2 * fit["dof"])
        print(
            f"| {kind} | {size}² | {declination}° | {fit['converged']} | {z:+.1f}σ | "
            f"{kappa_correlation(maps / 'kappa.fits', true_kappa):.3f} | "
            + " | ".join(f"{r:.2f} ± {e:.2f}" for r, e in zip(ratios, errors, strict=True))
            + " |",
            flush=True,
        )


if __name__ == "__main__":
    main()
