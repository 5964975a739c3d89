"""The speed targets, beside the first release and the JAX peer, as ratios from one run.

    python -m benchmarks.speed [GROUP …] [--peer-python PATH]

Run it from the checkout, on an idle machine. The release comes from git, and the two take turns.
`benchmarks.convergence` shows that the maxima timed here are converged.
"""

import argparse
import io
import json
import subprocess
import sys
import tarfile
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.against_peer import REFERENCE, against_peer
from benchmarks.timing import SINGLE_THREADED
from benchmarks.workloads import Measured

CHECKOUT = Path(__file__).resolve().parents[1]
RELEASE = "87ecdef"
Pair = tuple[Measured, Measured]  # ours, and the release's


def line(work: str, pair: tuple[Measured, ...], over: str, under: str, target: str) -> None:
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


def beside(first: Pair, second: Pair) -> Pair:
    """Return the first, with the seconds of the second as "other"."""
    return first[0] | {"other": second[0]["seconds"]}, first[1] | {"other": second[1]["seconds"]}


class Rows:
    """Each method in `GROUPS` measures and prints some rows."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._release = folder, folder / "release"
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=CHECKOUT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            wanted = [member for member in tar if not member.name.startswith("benchmarks")]
            tar.extractall(self._release, wanted, filter="data")

    def _run(self, tree: Path, name: str, *arguments: object) -> Measured:
        command = [sys.executable, "-P", "-m", "benchmarks.workloads", name]
        environment = SINGLE_THREADED | {"PYTHONPATH": f"{tree}:{CHECKOUT}"}
        printed = subprocess.check_output([*command, *map(json.dumps, arguments)], env=environment)
        return json.loads(printed)

    def _both(self, name: str, *arguments: object, rounds: int = 1) -> Pair:
        """Return the medians of so many `rounds`."""
        trees = CHECKOUT, self._release
        found = [[self._run(tree, name, *arguments) for tree in trees] for _ in range(rounds)]
        ours, theirs = (
            {key: float(np.median([one[key] for one in own])) for key in own[0]}
            for own in zip(*found, strict=True)
        )
        return ours, theirs

    def _maximum(self, case: str, target: str, rounds: int = 1) -> Pair:
        pair = self._both("maximum", case, rounds=rounds)
        change = pair[0]["chi2"] - pair[1]["chi2"]
        work = f"Maximum, {case} (Δχ² = {change:+.2f}) / textbook lensing"
        line(work, pair, "seconds", "textbook", target)
        return pair

    def lensing(self) -> None:
        small, large = (self._both("lensing", size, rounds=3) for size in (256, 512))
        line("One QU lensing, 256² / its FFTs", small, "seconds", "ffts", "≤ 1.8")
        line("Textbook / us, 256², set-up included", small, "textbook", "with set-up", "≥ 5")
        line("One QU lensing, 512² / its FFTs", large, "seconds", "ffts", "≤ 1.8")
        line("The same, one thread / two", large, "seconds", "two threads", "≥ 1.6")

    def start(self) -> None:
        pair = self._both("start_up")
        line("`delens --help` / `import numpy`", pair, "help", "numpy", "≤ 2")
        line("`delens maximize` at 128², cold / warm", pair, "cold", "warm", "≤ 3")

    def small(self) -> None:
        self._maximum("128² QU", "≤ 25", rounds=3)
        ours, theirs = self._maximum("128² QU masked", "≤ 20", rounds=3)
        either = (ours | {"release": theirs["seconds"]},)
        line("Or instead: the same / the release's", either, "seconds", "release", "≤ 0.5")

    def repeated(self) -> None:
        work = "A further member of a masked 256² TQU batch / a lone fit"
        line(work, self._both("batch"), "seconds", "lone", "≤ 0.6")
        line(
            "A refit, 128² QU masked / a fresh fit",
            self._both("refit"),
            "seconds",
            "fresh",
            "≤ 0.3",
        )
        for size in (128, 256, 512):
            ours = (self._run(CHECKOUT, "real_sky", size),)
            line(f"Making a {size}² QU cut-out / fitting it", ours, "seconds", "fit", "≤ 0.25")

    def unmasked(self) -> None:
        one = self._maximum("512² TQU", "≤ 100")
        two = self._both("maximum", "512² TQU", 2)
        line("The same, one thread / two", beside(one, two), "seconds", "other", "≥ 1.6")
        large = self._both("maximum", "1024² TQU")
        line("Maximum, 1024² TQU / 512² TQU", beside(large, one), "seconds", "other", "≤ 6")
        line("Its peak memory in GiB", large, "GiB", "", "≤ 2.5")

    def masked(self) -> None:
        self._maximum("512² TQU masked", "≤ 150")

    def huge(self) -> None:
        """The release had no cut-outs."""

        def fit(size: int, threads: int) -> Measured:
            return self._run(CHECKOUT, "cut_out", size, str(self._folder), threads)

        for size in (512, 2048):
            fit(size, 0)
        small, large = fit(512, 1), fit(2048, 1)
        work = f"A 2048² QU cut-out ({large['steps']} RK4 steps, χ² at {large['z']:+.1f}σ)"
        pair = (large | {"other": small["seconds"]},)
        line(f"{work} / 512² ({small['steps']} steps)", pair, "seconds", "other", "≤ 25")
        line("Its peak memory in GiB", pair, "GiB", "", "≤ 8")
        pair = (large | {"other": fit(2048, 2)["seconds"]},)
        line("The same, one thread / two", pair, "seconds", "other", "≥ 1.7")


GROUPS = ("lensing", "start", "small", "repeated", "unmasked", "masked", "huge", "peer")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=GROUPS, help=", ".join(GROUPS))
    parser.add_argument("--peer-python", help="a Python that can import cmb_lensing")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    print(f"| Work | Today | Release {RELEASE} | Target | |\n" + "|---" * 5 + "|")
    python = arguments.peer_python or (find_spec("cmb_lensing") and sys.executable)
    with tempfile.TemporaryDirectory() as folder:
        rows = Rows(Path(folder))
        for group in arguments.groups:
            if group != "peer":
                getattr(rows, group)()
            elif python and REFERENCE.is_dir():
                against_peer(python)
            else:
                print(
                    "| The peer is left out: it needs cmb_lensing and ../shared/reference | | | | |"
                )
            sys.stdout.flush()


if __name__ == "__main__":
    main()
