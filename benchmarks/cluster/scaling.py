"""Throughput on two cores, and the collector's memory: `python -m benchmarks.cluster.scaling`."""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common.timing import row
from lensing_core.analyses.ensemble import member_path
from lensing_core.analyses.ensemble.statistics import collect_members
from lensing_core.campaign.collect import dask_client
from lensing_core.config.sections import WorkflowSection


def members_per_second(folder: Path, cores: int, size: int) -> float:
    """Through `delens run`, from the start of the ensemble's first job to its last maximum."""
    settings = [f"--set=ensemble={{size: {size}, batch: {size // 2}}}", f"--cores={cores}"]
    command = [sys.executable, "-m", "lensing_core", "run", "ensemble", f"--out={folder}"]
    subprocess.run([*command, "--set=ensemble=null"], check=True, capture_output=True)
    subprocess.run([*command, *settings], check=True, capture_output=True)
    began = min(path.stat().st_mtime for path in folder.glob("state/jobs/ensemble/*.json"))
    return size / (max((folder / member_path(k)).stat().st_mtime for k in range(size)) - began)


def peak_memory(paths: list[Path], checks: list[Path]) -> float:
    """In MiB, of the process that holds the client, the scheduler and the worker."""
    with dask_client(WorkflowSection()) as client:
        assert len(collect_members(client, paths, checks)["chi2"]) == len(paths)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=300, help="of the ensemble that is timed")
    size = parser.parse_args().size
    print("| Work | Measured | Ratio | Target | |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        one, two = (members_per_second(folder / str(cores), cores, size) for cores in (1, 2))
        row(
            "Throughput, two cores / one",
            f"{two:.2f} / {one:.2f} maxima per s",
            two / one,
            1.8,
            False,
        )
        paths = [folder / f"{k}.h5" for k in range(5000)]
        checks = [folder / f"check-{k}.h5" for k in range(5000)]
        for k, (path, check) in enumerate(zip(paths, checks, strict=True)):
            os.link(folder / "1" / member_path(k % size), path)
            os.link(folder / "1" / member_path(k % size, "at_truth"), check)
        peaks = []
        for count in (500, 5000):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                peaks.append(pool.apply(peak_memory, (paths[:count], checks[:count])))
        measured = f"{peaks[1]:.0f} / {peaks[0]:.0f} MiB"
        row("Collector's memory, 5,000 files / 500", measured, peaks[1] / peaks[0], 1.2, True)


if __name__ == "__main__":
    main()
