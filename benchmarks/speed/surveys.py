"""What comes before the fits of a survey, and a whole run with six bands, beside the release.

The six bands are the Simons Observatory's, in pixels of 30′. The map for pixels of 1′ is white
noise, since planning does not depend on the sky.
"""

import subprocess
import time
from functools import cached_property
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, ClassVar

import healpy
import numpy as np
import psutil
import yaml

from benchmarks.common.footprints import ragged_mask, write_mask
from benchmarks.common.full_sky import write_healpix
from benchmarks.common.release import CHECKOUT, environment_for, measure
from benchmarks.common.timing import DELENS, delens, foreseen_seconds, line
from benchmarks.large_scales.deep import deep_config
from benchmarks.large_scales.runs import write_config
from benchmarks.large_scales.survey import NSIDE, Survey, gaussian_foregrounds
from benchmarks.tiles import deep

SAMPLES = CHECKOUT.parent / "shared/samples/so"
FINE_NSIDE, FINE_NOISE_UK = 2048, 10.0
AREAS_DEG2 = 750, 1500, 4000
FIT = {"fit": ["r", "A_dust", "beta_dust", "A_sync"], "simulations": 30}


class Surveys:
    """Writes its maps and runs into a `folder`. The `release` is a tree of source code."""

    _compiled: ClassVar[set[Path]] = set()

    def __init__(self, folder: Path, release: Path) -> None:
        self._folder, self._release = folder / "surveys", release
        self._folder.mkdir(exist_ok=True)

    def six_bands(self, area_deg2: float | None = None) -> Path:
        """Return the config of the whole footprint, or of a disc of this area within it."""
        survey, stem = Survey(SAMPLES), self._folder / "six"
        survey.write(stem, 0, gaussian_foregrounds(0))
        settings = yaml.safe_load(survey.config(stem).read_text())
        del settings["use"], settings["large_scales"]
        settings["instrument"]["ell_max"] = 300
        settings |= {"grid": {"pixel_arcmin": 30}, "data": {"patches": "auto"}, "parameters": FIT}
        if area_deg2:
            middle = healpy.pix2vec(NSIDE, survey.hits.argmax())
            mask = np.zeros(len(survey.hits))
            mask[healpy.query_disc(NSIDE, middle, np.radians(np.sqrt(area_deg2 / np.pi)))] = 1
            write_mask(path := self._folder / "disc.fits", mask)
            settings["mask"] = {"file": path}
        return write_config(self._folder / f"six-{area_deg2 or 'whole'}.yaml", settings)

    @cached_property
    def _fine_map(self) -> Path:
        if not (path := self._folder / "fine.fits").exists():
            shape = 3, 12 * FINE_NSIDE**2
            noise = np.random.default_rng(37).standard_normal(shape, np.float32)
            write_healpix(path, FINE_NOISE_UK * noise)
        return path

    def fine(self, area_deg2: float | None = None) -> Path:
        """Return the config of one channel in pixels of 1′, on this area or on the full sky."""
        instrument = {"noise_uk_arcmin": 5, "beam_fwhm_arcmin": 1.5, "ell_max": 4000}
        settings: dict[str, Any] = {"fields": "QU", "grid": {"pixel_arcmin": 1}}
        settings |= {"instrument": instrument, "data": {"file": self._fine_map, "patches": "auto"}}
        if area_deg2:
            if not (path := self._folder / f"mask-{area_deg2}.fits").exists():
                write_mask(path, ragged_mask(FINE_NSIDE, area_deg2))
            settings["mask"] = {"file": path}
        return write_config(self._folder / f"fine-{area_deg2 or 'whole'}.yaml", settings)

    def _beside_the_release(self, work: str, target: str, *words: object) -> None:
        ours, theirs = (
            delens(*words, f"--out={mkdtemp(dir=self._folder)}/out", environment=environment)[0]
            for environment in map(environment_for, (CHECKOUT, self._release))
        )
        seconds = {"ours": ours, "theirs": theirs}
        line(f"{work} / the release's", (seconds,), "ours", "theirs", target)

    def _compile(self) -> None:
        """A short run of each tree, after which its kernels are cached."""
        changes = "--set=parameters={fit: [r], simulations: 8, iterations: 1}"
        for tree in (CHECKOUT, self._release):
            words = "run", self.six_bands(350), changes, f"--out={mkdtemp(dir=self._folder)}/out"
            if tree not in self._compiled:
                delens(*words, "--cores=1", environment=environment_for(tree))
                self._compiled.add(tree)

    def _full_sky(self) -> None:
        """It is stopped when it has read some tiles, since no later one takes more memory."""
        command = *DELENS, "run", self.fine(), f"--out={self._folder}/full", "--dry-run"
        began, environment, times = time.perf_counter(), environment_for(CHECKOUT), []
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as run:
            for said in run.stderr or ():
                times += [time.perf_counter() - began] * (" of " in said)
                status = Path(f"/proc/{run.pid}/status").read_text()
                if "Reading tiles" in said and " 0 of " not in said:
                    break
            for process in (*psutil.Process(run.pid).children(recursive=True), run):
                process.kill()
        found = {"seconds": times[0], "GiB": int(status.split("VmHWM:")[1].split()[0]) / 2**20}
        line("Full sky: seconds to the first progress", (found,), "seconds", "", "≤ 10")
        line("Its peak memory in GiB", (found,), "GiB", "", "≤ 2")

    def planning(self) -> None:
        config = self.six_bands()
        self._compile()
        self._beside_the_release("`--dry-run`, six bands", "≤ 0.2", "run", config, "--dry-run")
        self._beside_the_release("`delens check`, six bands", "≤ 0.3", "check", config)
        words = "run", self.fine(1000), "--dry-run"
        self._beside_the_release("`--dry-run`, 1,000 deg² at 1′", "≤ 0.2", *words)
        self._full_sky()

    def _foreseen(self, work: str, config: Path) -> None:
        words = "run", config, f"--out={mkdtemp(dir=self._folder)}/out"
        foreseen = foreseen_seconds(delens(*words, "--dry-run")[1])
        measured = delens(*words, "--cores=1")[0]
        off = {"factor": max(foreseen / measured, measured / foreseen)}
        work = f"`--dry-run` foresees {foreseen:.0f} s of {measured:.0f} for {work}: a factor of"
        line(work, (off,), "factor", "", "≤ 1.5")

    def forecasts(self) -> None:
        if not (example := self._folder / "example").exists():
            delens("example", example)
        self._foreseen("the example", example / "survey.yaml")
        self._foreseen("both stages on the deep footprint", deep_config(self._folder))

    def whole_run(self) -> None:
        words = "run", self.six_bands(350), "--cores=1"
        self._compile()
        self._beside_the_release("`parameters`, six bands on 350 deg²", "≤ 0.6", *words)

    def areas(self) -> None:
        """The scores of simulations, in core-seconds for each 1,000 deg² of the deep sky."""
        parameters = {"fit": ["r"], "simulations": 100, "iterations": 1}
        trees = CHECKOUT, self._release
        for area in AREAS_DEG2:
            config = str(deep.write_config(self._folder, "area", area, parameters=parameters))
            for tree in trees * (area == AREAS_DEG2[0]):
                measure(tree, "speed.tiles", config, 1)  # which compiles the kernels
            both = [measure(tree, "speed.tiles", config, None) for tree in trees]
            for part, work in (("second", "one simulation"), ("whole", "two, with all set-up")):
                ours, theirs = (1000 * found[part] / area for found in both)
                work = f"{area} deg², {both[0]['tiles']} tiles: {work} / the release's"
                line(work, ({"ours": ours, "theirs": theirs},), "ours", "theirs", "≤ 1.1")

    def maps(self) -> None:
        """The deep footprint's maps. The release has no test of lensing, with its simulations."""
        config = deep.write_config(self._folder, "maps", deep.AREA_DEG2)

        def run_and_export(tree: Path, *changes: str) -> float:
            out, environment = f"{mkdtemp(dir=self._folder)}/out", environment_for(tree)
            run = "run", config, f"--out={out}", "--cores=1", *changes
            export = "export", out, f"--out={out}/maps"
            return sum(delens(*words, environment=environment)[0] for words in (run, export))

        self._compile()
        found = {
            "alike": run_and_export(CHECKOUT, "--set=delensing.simulations=0"),
            "theirs": run_and_export(self._release),
            "tested": run_and_export(CHECKOUT),
        }
        line("The deep footprint's maps / the release's", (found,), "alike", "theirs", "≤ 1.1")
        line("With the test of lensing / the release's", (found,), "tested", "theirs", "≤ 1.1")
