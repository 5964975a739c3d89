"""A deep, ragged 1,500 deg² of a lenspyx sky, run as a user would.

    python -m benchmarks.tiles.deep FOLDER [r] [maps] [--namaster-python PYTHON]

FOLDER keeps the sky (2 GB) and the runs. Give each step an empty place there if it is to be timed.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import healpy
import numpy as np
import yaml

from benchmarks.common.footprints import (
    INSTRUMENT,
    NSIDE,
    TRUE_R,
    deep_sky,
    ragged_mask,
    write_mask,
)
from benchmarks.common.timing import delens, with_cpu_seconds
from benchmarks.tiles import fisher
from benchmarks.tiles.kappa import HIGH, LOW, KappaTest
from lensing_core import Theory
from lensing_core.analyses import analyses_for
from lensing_core.analyses.delensing.outcome import Outcome
from lensing_core.campaign.run import Run
from lensing_core.config.loading import load_config
from lensing_core.model.tiles.tile import Core

AREA_DEG2 = 1500


def write_config(folder: Path, name: str, area_deg2: int, **sections: Any) -> Path:
    if not (mask := folder / f"mask-{area_deg2}.fits").exists():
        write_mask(mask, ragged_mask(NSIDE, area_deg2))
    config = {
        "grid": {"pixel_arcmin": 4},
        "fields": "QU",
        "theory": {"r": 0.01},
        "instrument": INSTRUMENT | {"ell_max": 2600, "pixel_window": False},
        "mask": {"file": mask.name},
        "data": {"file": str(deep_sky(folder) / "sky.fits"), "patches": "auto"},
    }
    (path := folder / f"{name}.yaml").write_text(yaml.safe_dump(config | sections))
    return path


def r_of_the_footprint(folder: Path, cores: int) -> None:
    config = write_config(folder, "r", AREA_DEG2, parameters={"fit": ["r"], "simulations": 100})
    print(delens("run", config, f"--out={folder}/r", "--dry-run")[1], flush=True)
    seconds, said = delens("run", config, f"--out={folder}/r", f"--cores={cores}")
    found = json.loads((folder / "r/parameters/summary.json").read_text())
    sigma, limit = found["sigma"][0], fisher.sigma_r(AREA_DEG2, TRUE_R, **INSTRUMENT)
    print(said, f"{seconds / 3600:.2f} core-hours, in {len(found['steps'])} rounds.")
    print(f"r = {found['estimate'][0]:.5f} ± {sigma:.5f}, for a true {TRUE_R}.")
    print(f"σ(r) is {sigma / limit:.2f} times the Fisher limit, {limit:.5f}.")


def maps(folder: Path, cores: int, namaster_python: str) -> None:
    config, out = write_config(folder, "maps", AREA_DEG2), folder / "maps"
    fitting = delens("run", config, f"--out={out}", f"--cores={cores}")[0]
    exporting = delens("export", out, f"--out={out}/maps")[0]
    print(f"The run takes {fitting:.0f} core-seconds, and the export {exporting:.0f}.")
    run = Run(load_config(config), out, analyses_for)
    assert run.tiling
    test = KappaTest(folder, healpy.read_map(folder / f"mask-{AREA_DEG2}.fits"))
    kappa = np.maximum(healpy.read_map(out / "maps/kappa.fits"), -1) * (test.mask > 0)
    best = fisher.kappa_correlation(LOW, HIGH, **INSTRUMENT)
    print(f"κ correlates at {test.correlation(kappa):.3f} with the truth; {best:.3f} is forecast.")
    ratio, error = test.seams(kappa, [Core(*tile.core_deg) for tile in run.tiling.tiles])
    print(f"Its rms error on the seams is {ratio:.3f} ± {error:.3f} times that inside the cores.")
    print(f"The report says that {Outcome(run).removed():.3f} of the lensing B is removed.")
    np.save(folder / "lensing_bb.npy", Theory.planck2015().after_lensing[2])
    script = Path(__file__).with_name("namaster.py")
    print(with_cpu_seconds(namaster_python, script, out / "maps", folder / "lensing_bb.npy")[1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("steps", nargs="*", default=["r", "maps"])
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--namaster-python", default=sys.executable, help="one that has pymaster")
    arguments = parser.parse_args()
    folder = arguments.folder.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    if "r" in arguments.steps:
        r_of_the_footprint(folder, arguments.cores)
    if "maps" in arguments.steps:
        maps(folder, arguments.cores, arguments.namaster_python)


if __name__ == "__main__":
    main()
