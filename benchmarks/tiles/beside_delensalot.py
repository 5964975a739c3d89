"""κ of the deep footprint by delensalot, to set beside the step `maps` of `benchmarks.tiles.deep`.

    python -m benchmarks.tiles.beside_delensalot FOLDER PYTHON [--iterations N]

PYTHON must be able to import delensalot and plancklens.
"""

import argparse
import subprocess
from pathlib import Path

import healpy
import numpy as np

from benchmarks.common.footprints import NSIDE, deep_sky
from benchmarks.common.full_sky import healpix_maps
from benchmarks.common.timing import SINGLE_THREADED
from benchmarks.tiles.deep import AREA_DEG2, write_config
from benchmarks.tiles.kappa import KappaTest
from lensing_core import Theory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("python")
    parser.add_argument("--iterations", type=int, default=10)
    arguments = parser.parse_args()
    folder, theory = arguments.folder.absolute(), Theory.planck2015()
    write_config(folder, "maps", AREA_DEG2)  # and its mask
    mask, out = folder / f"mask-{AREA_DEG2}.fits", folder / "delensalot"
    if not (out / f"{arguments.iterations}.npz").exists():
        out.mkdir()  # a resumed fit would not be timed whole
        tables = {"lensed": theory.after_lensing, "unlensed": theory.unlensed}
        np.savez(out / "spectra.npz", potential=theory.potential, allow_pickle=False, **tables)
        command = [arguments.python, "-u", Path(__file__).with_name("delensalot_fit.py")]
        command += [deep_sky(folder) / "sky.fits", mask, out, str(arguments.iterations)]
        with (out / "log").open("w") as log:
            subprocess.run(command, check=True, stdout=log, env=SINGLE_THREADED)
    test = KappaTest(folder, healpy.read_map(mask))
    print("| Iteration | CPU seconds so far | κ's correlation |\n|---|---|---|")
    for number in range(arguments.iterations + 1):
        found = np.load(out / f"{number}.npz")
        correlation = test.correlation(healpix_maps(found["kappa"][None], NSIDE)[0])
        print(f"| {number} | {found['seconds']:.0f} | {correlation:.4f} |", flush=True)


if __name__ == "__main__":
    main()
