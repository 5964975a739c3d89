"""A Cobaya chain with CAMB on our likelihood, for a simulation whose A_s is not the config's.

python -m benchmarks.bias.cobaya_run FOLDER
"""

import argparse
from pathlib import Path
from typing import Any

import cobaya
import numpy as np

from benchmarks.bias.real_sky import run
from lensing_core import Grid, Instrument, Model, simulate
from lensing_core.model.spectra.boltzmann import PLANCK_2015, camb_theory

TRUE_A_S = 2.4e-9  # the config's theory has 2.10e-9
SIZE, PIXEL_ARCMIN, ELL_MAX = 96, 6, 2600
INSTRUMENT: dict[str, Any] = {"noise_uk_arcmin": 2, "beam_fwhm_arcmin": 5, "ell_max": 1500}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cores", type=int, default=2)
    arguments = parser.parse_args()
    (folder := arguments.folder.absolute()).mkdir(parents=True, exist_ok=True)
    if not (folder / "map.npy").exists():
        theory = camb_theory(ELL_MAX, 1, **PLANCK_2015 | {"As": TRUE_A_S})
        grid = Grid((SIZE, SIZE), PIXEL_ARCMIN)
        model = Model(grid, "QU", Instrument(**INSTRUMENT), theory=theory)
        np.save(folder / "map.npy", simulate(model, seed=2).data)
    config = {
        "grid": {"shape": [SIZE, SIZE], "pixel_arcmin": PIXEL_ARCMIN},
        "fields": "QU",
        "instrument": INSTRUMENT,
        "data": {"file": "map.npy"},
        "parameters": {
            "bands": {"phi": [0, 300, 2000], "EE": [0, 600, 1100, 2000]},
            "simulations": 60,
        },
        "workflow": {"job_seconds": 120},
    }
    out = run(folder, "bands", config, arguments.cores)
    free = {"prior": {"min": 1e-9, "max": 4e-9}, "ref": PLANCK_2015["As"], "proposal": 1e-10}
    _, sampler = cobaya.run(
        {
            "likelihood": {"lensing_core.cobaya.BandPowers": {"run": str(out)}},
            "theory": {"camb": None},
            "params": PLANCK_2015 | {"As": free},
            "sampler": {"mcmc": {"max_samples": 80, "burn_in": 10, "seed": 1}},
            "debug": 30,
        }
    )
    chain = sampler.products()["sample"]
    mean = np.average(chain["As"], weights=chain["weight"])
    sigma = np.sqrt(np.average((chain["As"] - mean) ** 2, weights=chain["weight"]))
    print(
        f"10⁹ A_s = {1e9 * mean:.3f} ± {1e9 * sigma:.3f}, from {len(chain)} samples. That is "
        f"{(mean - TRUE_A_S) / sigma:+.1f}σ from the input, {1e9 * TRUE_A_S:.2f}, and "
        f"{(mean - PLANCK_2015['As']) / sigma:+.1f}σ from the config's theory."
    )


if __name__ == "__main__":
    main()
