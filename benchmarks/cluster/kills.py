"""Kill a run at random moments, and compare what it ends with to an unbroken run.

    python -m benchmarks.cluster.kills FOLDER [--kills 100] [--small-disk FOLDER]

The victims are the driver, a job, or an MPI rank. `--small-disk` names an empty file system of a
few megabytes, which is filled up during one more run.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import yaml

from benchmarks.common.full_sky import INSTRUMENT

DELENS = [sys.executable, "-m", "lensing_core"]
MPIEXEC = [str(Path(sys.executable).with_name("mpiexec")), "-n", "2"]
CONFIG = {
    "grid": {"shape": [32, 32], "pixel_arcmin": 4},
    "fields": "QU",
    "theory": {"r": 0.05},
    "instrument": INSTRUMENT | {"ell_max": 2200},
    "mask": {"border_deg": 0.2},
    "ensemble": {"size": 130, "batch": 10},
    "r_grid": [0, 0.1],
    "parameters": {"fit": ["A_phi"], "simulations": 12},
    "sampling": {"chains": 2, "effective_samples": 10, "segment_gradients": 600},
    "workflow": {"checkpoint_seconds": 0.2},
}
LONGEST_WAIT = 0.8  # in seconds, from when a victim is at work
KILLS_PER_DRIVER = 3  # of its jobs. A fourth could use up a job's tries.


def results(out: Path) -> dict[Path, int]:
    """The time of each finished result. A chain's state is no result: each save replaces it."""
    paths = [*out.rglob("*.h5"), *out.glob("*/summary.json")]
    return {path: path.stat().st_mtime_ns for path in paths if path.name != "state.h5"}


class Torment:
    def __init__(self, config: Path, out: Path, rng: random.Random) -> None:
        self.command, self.out = [*DELENS, "run", str(config), f"--out={out}"], out
        self.rng, self.kills = rng, Counter[str]()
        self.seen: dict[Path, int] = {}

    def check(self) -> None:
        now = results(self.out)
        changed = [path for path, made in self.seen.items() if now.get(path) != made]
        assert not changed, f"lost or redone: {changed}"
        self.seen = now

    def wait(self, process: subprocess.Popen[bytes]) -> bool:
        """Wait for a random moment; most come once work is under way. Return if it still runs."""
        began, is_early = time.time(), self.rng.random() < 0.15
        while process.poll() is None and not is_early and not self._written_since(began):
            time.sleep(0.1)
        time.sleep(self.rng.uniform(0, 4 if is_early else LONGEST_WAIT))
        return process.poll() is None

    def _written_since(self, moment: float) -> bool:
        with suppress(OSError):
            folders = [
                path
                for path, _, _ in os.walk(self.out)
                if "/state" not in path and ".snakemake" not in path and "/logs" not in path
            ]
            return any(Path(folder).stat().st_mtime > moment for folder in folders)
        return False

    def kill(self, victim: str, process: subprocess.Popen[bytes], word: str) -> None:
        with suppress(psutil.Error, IndexError):
            family = psutil.Process(process.pid).children(recursive=True)
            if victim == "driver":
                process.kill()
            else:
                own = [one for one in family if word in one.cmdline() and "python" in one.name()]
                self.rng.choice(own).kill()
            self.kills[victim] += 1

    def one_life(self) -> bool:
        """Start the run, and kill until it is dead. Return whether it finished first."""
        with_mpi = self.rng.random() < 0.45
        command = [*MPIEXEC, *self.command, "--mpi"] if with_mpi else [*self.command, "--cores=1"]
        with (self.out.parent / "killed.log").open("a") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log)
        for victim in ["rank"] if with_mpi else [*["job"] * KILLS_PER_DRIVER, "driver"]:
            if self.wait(process):
                self.kill(victim, process, "--mpi" if with_mpi else "_job")
        status = process.wait()
        self.check()
        return status == 0


def differences(first: object, second: object, key: str = "") -> list[float]:
    """The relative difference of each number in two summaries, but for their timings."""
    if isinstance(first, dict) and isinstance(second, dict):
        assert first.keys() == second.keys(), key
        names = [name for name in first if name != "seconds"]
        return [d for name in names for d in differences(first[name], second[name], name)]
    if isinstance(first, list) and isinstance(second, list):
        return [d for pair in zip(first, second, strict=True) for d in differences(*pair, key)]
    if isinstance(first, float) and isinstance(second, float):
        return [abs(first - second) / (abs(first) or 1)]
    assert first == second, key
    return []


def compare(whole: Path, broken: Path) -> None:
    for path in sorted(whole.glob("*/summary.json")):
        first, second = (
            json.loads((out / path.relative_to(whole)).read_text()) for out in (whole, broken)
        )
        found = np.array(differences(first, second))
        print(
            f"{path.parent.name}: {np.sum(found > 0)} of {len(found)} numbers differ, "
            f"by at most {found.max():.1g}."
        )


def fill_the_disk(config: Path, disk: Path) -> None:
    command = [*DELENS, "run", str(config), f"--out={disk / 'out'}", "--cores=1"]
    command += [
        "--set=ensemble.size=12",
        *(f"--set={k}=null" for k in ("parameters", "sampling", "r_grid")),
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while not list(disk.glob("out/ensemble/joint/*.h5")):
            time.sleep(0.05)
        with suppress(OSError), (disk / "filler").open("wb", buffering=0) as filler:
            while True:
                filler.write(bytes(4096))
        print(process.communicate()[1], f"A full disk: status {process.returncode}.")
    before = results(disk / "out")
    (disk / "filler").unlink()
    status = subprocess.run(command, capture_output=True).returncode
    kept = before.items() <= results(disk / "out").items()
    print(f"With room again: status {status}; the {len(before)} earlier results are kept: {kept}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new one")
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--small-disk", type=Path)
    arguments = parser.parse_args()
    (folder := arguments.folder.absolute()).mkdir(parents=True)
    (config := folder / "run.yaml").write_text(yaml.safe_dump(CONFIG))
    if arguments.small_disk:
        fill_the_disk(config, arguments.small_disk)
    if not arguments.kills:
        return
    whole = [*DELENS, "run", str(config), f"--out={folder / 'whole'}", "--mpi"]
    subprocess.run(whole, check=True, capture_output=True)
    rng, left = random.Random(arguments.seed), arguments.kills
    while left > 0:  # a run may finish in spite of us
        torment = Torment(config, folder / f"broken-{left}", rng)
        while torment.kills.total() < left and not torment.one_life():
            pass
        subprocess.run([*torment.command, "--cores=1"], check=True, capture_output=True)
        torment.check()
        print(
            f"Killed {dict(torment.kills)}. None of {len(torment.seen)} results was lost or redone."
        )
        compare(folder / "whole", torment.out)
        left -= torment.kills.total()


if __name__ == "__main__":
    main()
