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
COUNTED = slice(1, 6)  # 30 ≤ ℓ < 300, where the beam is within 1.2% of one


def apodized(mask: np.ndarray) -> np.ndarray:
    smooth = pymaster.mask_apodization(1.0 * (healpy.ud_grade(mask, 512) == 1), 1.0, "C2")
    pixels, out = np.flatnonzero(mask), np.zeros(len(mask))
    out[pixels] = healpy.get_interp_val(smooth, *healpy.pix2ang(healpy.get_nside(mask), pixels))
    return out


def main() -> None:
    exported, lensing = Path(sys.argv[1]), np.load(sys.argv[2])
    seen = healpy.read_map(exported / "mask.fits") > 0
    after, template = (
        np.where(seen, healpy.read_map(exported / f"{name}.fits", (0, 1)), 0.0)
        for name in ("delensed", "b_template")
    )
    window, bands = apodized(1.0 * seen), pymaster.NmtBin.from_edges(EDGES[:-1], EDGES[1:])
    options = {"purify_b": True, "n_iter": 0, "n_iter_mask": 0, "lmax": 600, "lmax_mask": 600}
    fields = [pymaster.NmtField(window, maps, **options) for maps in (after + template, after)]
    workspace = pymaster.NmtWorkspace.from_fields(fields[0], fields[0], bands)
    spectra = [workspace.decouple_cell(pymaster.compute_coupled_cell(f, f))[3] for f in fields]
    modes = np.diff(EDGES**2)[COUNTED]
    before, left, expected = (
        np.average(power[COUNTED], weights=modes)
        for power in (*spectra, bands.bin_cell(lensing[:601]))
    )
    error = np.sqrt(2 / (modes.sum() * np.mean(window**2) ** 2 / np.mean(window**4)))
    print(
        f"NaMaster: BB falls from {before:.3g} to {left:.3g} µK², which is "
        f"{(before - left) / expected:.3f} ± {error:.3f} of lensing's {expected:.3g}."
    )


if __name__ == "__main__":
    main()
