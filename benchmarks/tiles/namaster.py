"""The share of lensing's B power that the exported template removes, by NaMaster.

    python namaster.py EXPORTED LENSING_BB.npy

It does not import the package, so it may run in another Python environment.
"""

import sys
from pathlib import Path

import healpy
import numpy as np
import pymaster

EDGES = np.array([2, 30, 60, 100, 150, 220, 300, 400, 500, 601])
HIGHEST = 300  # below it, the beam is within 1.2% of one
# E that the mask turns into B is in both maps, and cancels in the difference of their spectra.
# Purifying takes it out instead, but with so many holes that fails below ℓ = 100.
LOWEST = {False: 30, True: 100}


def apodized(mask: np.ndarray) -> np.ndarray:
    smooth = pymaster.mask_apodization(1.0 * (healpy.ud_grade(mask, 512) == 1), 1.0, "C2")
    pixels, out = np.flatnonzero(mask), np.zeros(len(mask))
    out[pixels] = healpy.get_interp_val(smooth, *healpy.pix2ang(healpy.get_nside(mask), pixels))
    return out


def compare(window: np.ndarray, maps: list[np.ndarray], lensing: np.ndarray, purify: bool) -> None:
    """Print the fall in BB from the first of the `maps` to the second, over that of `lensing`."""
    bands = pymaster.NmtBin.from_edges(EDGES[:-1], EDGES[1:])
    options = {"purify_b": purify, "n_iter": 0, "n_iter_mask": 0, "lmax": 600, "lmax_mask": 600}
    fields = [pymaster.NmtField(window, own, **options) for own in maps]
    workspace = pymaster.NmtWorkspace.from_fields(fields[0], fields[0], bands)
    coupled = [pymaster.compute_coupled_cell(own, own) for own in fields]
    before, after = (workspace.decouple_cell(own)[3] for own in coupled)
    counted = (EDGES[:-1] >= LOWEST[purify]) & (EDGES[1:] <= HIGHEST)
    modes = np.diff(EDGES**2) * counted * np.mean(window**2) ** 2 / np.mean(window**4)
    expected = modes @ bands.bin_cell(lensing[:601])
    share = modes @ (before - after) / expected
    # The template scatters by itself, and against all that is left, leaked E included.
    template, left = share * expected / modes.sum(), bands.bin_cell(coupled[1][3])
    error = np.sqrt(modes @ (2 * template**2 + 4 * template * left / np.mean(window**2))) / expected
    print(
        f"NaMaster, {LOWEST[purify]} ≤ ℓ < {HIGHEST}{', purified' * purify}: the template removes "
        f"{share:.3f} ± {error:.3f} of the lensing B power."
    )


def main() -> None:
    exported, lensing = Path(sys.argv[1]), np.load(sys.argv[2])
    seen = healpy.read_map(exported / "mask.fits") > 0
    after, template = (
        np.where(seen, healpy.read_map(exported / f"{name}.fits", (0, 1)), 0.0)
        for name in ("delensed", "b_template")
    )
    window = apodized(1.0 * seen)
    for purify in (False, True):
        compare(window, [after + template, after], lensing, purify)


if __name__ == "__main__":
    main()
