"""NaMaster's purified BB between all bands of some skies, for `beside_namaster`.

    python purified.py GIVEN.npz FOUND.npz

It does not import the package, so it may run in another Python environment.
"""

import sys
import time
from itertools import combinations_with_replacement

import healpy
import numpy as np
import pymaster

SMOOTHING_DEG = 1.0  # of the hits, since purifying takes two derivatives of the window


def window_of(hits: np.ndarray, pixels: np.ndarray, taper_deg: float) -> np.ndarray:
    """Return the inverse variance, which falls to zero towards the edge of the `pixels`."""
    inside = np.zeros(len(hits))
    inside[pixels] = 1
    smooth = healpy.smoothing(hits, fwhm=np.radians(SMOOTHING_DEG))
    return pymaster.mask_apodization(inside, taper_deg, "C1") * np.maximum(smooth / smooth.max(), 0)


def main() -> None:
    given = np.load(sys.argv[1])
    edges = given["edges"]
    window = window_of(given["hits"], given["pixels"], float(given["taper_deg"]))
    bands, workspace = pymaster.NmtBin.from_edges(edges[:-1], edges[1:]), None
    spectra, seconds = [], []
    for files in given["files"]:
        maps = [healpy.read_map(file, (0, 1), float) for file in files]
        maps = [np.where(own == healpy.UNSEEN, 0, own) for own in maps]
        began = time.process_time()
        # Each iteration of the transforms would add to NaMaster's time.
        fields = [pymaster.NmtField(window, own, purify_b=True, n_iter=0) for own in maps]
        workspace = workspace or pymaster.NmtWorkspace.from_fields(fields[0], fields[0], bands)
        pairs = combinations_with_replacement(fields, 2)
        coupled = (pymaster.compute_coupled_cell(*pair) for pair in pairs)
        spectra.append([workspace.decouple_cell(own)[3] for own in coupled])
        seconds.append(time.process_time() - began)
    assert workspace
    windows = workspace.get_bandpower_windows()[3, :, 3]
    np.savez(sys.argv[2], spectra=spectra, windows=windows, seconds=np.median(seconds))


if __name__ == "__main__":
    main()
