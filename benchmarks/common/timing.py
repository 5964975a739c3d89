"""What the benchmarks share: the paper's model, and timing on a noisy machine."""

import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping

from lensing_core import Grid, Instrument, Model, make_mask

# Not imported from the package, where it is private: this module also runs on the release.
PAPER_INSTRUMENT = Instrument(noise_uk_arcmin=1, ell_knee=100, beam_fwhm_arcmin=3, ell_max=3000)
# Without bytecode, each process would spend seconds on compiling Python.
SINGLE_THREADED = os.environ | {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONDONTWRITEBYTECODE": "",
}
DELENS = sys.executable, "-P", "-m", "lensing_core"
CASES = {
    "128² QU": (128, "QU", 0.0, 0),
    "128² QU masked": (128, "QU", 0.5, 6),
    "256² TQU masked": (256, "TQU", 1.0, 25),
    "512² TQU": (512, "TQU", 0.0, 0),
    "512² TQU masked": (512, "TQU", 2.0, 100),
    "1024² TQU": (1024, "TQU", 0.0, 0),
}


def paper_model(size: int, fields: str, border_deg: float = 0, holes: int = 0) -> Model:
    grid = Grid((size, size), 3.0)
    mask = make_mask(grid, border_deg=border_deg, holes=holes)
    return Model(grid, fields, PAPER_INSTRUMENT, r=0.05, mask=mask)


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def with_cpu_seconds(
    *command: object, environment: Mapping[str, str] | None = None
) -> tuple[float, str]:
    """Run a command. Return the CPU seconds of all its processes, and what it printed."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    if done.returncode:
        raise SystemExit(done.stderr)
    return sum(after[:2]) - sum(before[:2]), done.stdout


def delens(*arguments: object, environment: Mapping[str, str] | None = None) -> tuple[float, str]:
    return with_cpu_seconds(*DELENS, *arguments, environment=environment)


def foreseen_seconds(printed: str) -> float:
    """Return the core-seconds in what a dry run has `printed`."""
    return 3600 * float(printed.partition(" core-hours on")[0].split()[-1])


def race(rivals: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """The median time of each. They take turns, so that a slow spell hits all alike."""
    times = [[seconds(work) for work in rivals.values()] for _ in range(1 + rounds)][1:]
    return {name: sorted(row[i] for row in times)[rounds // 2] for i, name in enumerate(rivals)}


def row(work: str, measured: str, ratio: float, target: float, at_most: bool) -> None:
    met = ratio <= target if at_most else ratio >= target
    goal = f"{'≤' if at_most else '≥'} {target:g}"
    print(
        f"| {work} | {measured} | {ratio:.3g} | {goal} | {'met' if met else 'MISSED'} |", flush=True
    )


def line(work: str, pair: tuple[dict[str, float], ...], over: str, under: str, target: str) -> None:
    """Print the ratio of two measurements, or `over` alone. `target` is like "≤ 2"."""
    ratios = [own[over] / own.get(under, 1) for own in pair]
    cells = [
        f"{own[over]:.3g} / {own[under]:.3g} s = {ratio:.3g}" if under else f"{ratio:.3g}"
        for own, ratio in zip(pair, ratios, strict=True)
    ]
    limit = float(target[1:])
    is_met = ratios[0] <= limit if target[0] == "≤" else ratios[0] >= limit
    theirs = cells[1] if cells[1:] else "not run"
    print(f"| {work} | {cells[0]} | {theirs} | {target} | {'met' if is_met else 'MISSED'} |")
