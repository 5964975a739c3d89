"""The speed targets, beside the latest release and the JAX peer, as ratios from one run.

    python -m benchmarks.speed [GROUP …] [--folder FOLDER] [--sampled CASE …] [--peer-python PATH]

Run it from the checkout, on an idle machine. The release comes from git, and the two take turns.
Its whole runs take hours, so FOLDER keeps their times, and the benchmark can be resumed.
`benchmarks.fits.convergence` shows that the fits timed here are converged.
"""

import argparse
import sys
import tempfile
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.common.estimates import SAMPLED, WHOLE_RUNS
from benchmarks.common.release import CHECKOUT, RELEASE, measure, measure_once, release_tree
from benchmarks.common.timing import line
from benchmarks.speed import second_stage
from benchmarks.speed.against_peer import REFERENCE, against_peer
from benchmarks.speed.surveys import Surveys
from benchmarks.speed.workloads import Measured

Pair = tuple[Measured, Measured]  # ours, and the release's


def beside(first: Pair, second: Pair) -> Pair:
    """Return the first, with the seconds of the second as "other"."""
    return first[0] | {"other": second[0]["seconds"]}, first[1] | {"other": second[1]["seconds"]}


class Rows:
    """Each method in `GROUPS` measures and prints some rows."""

    def __init__(self, folder: Path, sampled: Sequence[str]) -> None:
        self._folder, self._release, self._sampled = folder, release_tree(folder), sampled

    def _run(self, tree: Path, name: str, *arguments: object) -> Measured:
        return measure(tree, "speed.workloads", name, *arguments)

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
        either = (pair[0] | {"release": pair[1]["seconds"]},)
        line("The same / the release's", either, "seconds", "release", "≤ 1.1")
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
        either = (pair[0] | {"release": pair[1]["cold"]},)
        line("The cold start / the release's", either, "cold", "release", "≤ 1.1")

    def small(self) -> None:
        self._maximum("128² QU", "≤ 25", rounds=3)
        self._maximum("128² QU masked", "≤ 20", rounds=3)

    def whole(self) -> None:
        for case in WHOLE_RUNS:
            name = case + SAMPLED * (case in self._sampled)
            theirs = measure_once(self._folder, "common.estimates", name)
            ours = measure(CHECKOUT, "common.estimates", name) | {"release": theirs["seconds"]}
            rounds = f"{ours.get('rounds', 2)} and {theirs.get('rounds', 2)} rounds"
            target = "≤ 1.1"
            line(
                f"A whole run, {name} / the release's ({rounds})",
                (ours,),
                "seconds",
                "release",
                target,
            )
            if "forecast" in ours:
                off = {
                    "factor": max(
                        ours["forecast"] / ours["seconds"], ours["seconds"] / ours["forecast"]
                    )
                }
                line(
                    f"`--dry-run` ({ours['forecast']:.0f} s) is off by", (off,), "factor", "", "≤ 2"
                )
            sys.stdout.flush()

    def inference(self) -> None:
        ours = (self._run(CHECKOUT, "inference", "512² TQU masked"),)
        line(
            "A fit for inference, 512² TQU masked / textbook lensing",
            ours,
            "seconds",
            "textbook",
            "≤ 40",
        )

    def skies(self) -> None:
        for size in (128, 256, 512):
            ours = (self._run(CHECKOUT, "real_sky", size),)
            line(
                f"Making a {size}² QU cut-out / its joint maximum", ours, "seconds", "fit", "≤ 0.25"
            )

    def unmasked(self) -> None:
        one = self._maximum("512² TQU", "≤ 100")
        two = self._both("maximum", "512² TQU", 2, rounds=3)
        line("The same, one thread / two", beside(one, two), "seconds", "other", "≥ 1.6")
        either = (two[0] | {"release": two[1]["seconds"]},)
        line("Two threads / the release's", either, "seconds", "release", "≤ 1.1")
        large = self._both("maximum", "1024² TQU")
        line("Maximum, 1024² TQU / 512² TQU", beside(large, one), "seconds", "other", "≤ 6")
        line("Its peak memory in GiB", large, "GiB", "", "≤ 2.5")

    def masked(self) -> None:
        self._maximum("512² TQU masked", "≤ 150")

    def huge(self) -> None:
        """The fit for inference, on cut-outs of 1′ pixels."""
        fits = []
        for size in (512, 1024, 2048):
            self._run(CHECKOUT, "cut_out", size, str(self._folder), False)
            fits.append(self._run(CHECKOUT, "cut_out", size, str(self._folder), True))
            if fits[1:]:
                ours = (fits[-1] | {"other": fits[-2]["seconds"]},)
                line(
                    f"A fit for inference, masked QU, {size}² / {size // 2}²",
                    ours,
                    "seconds",
                    "other",
                    "≤ 5",
                )
        line("Its peak memory in GiB", (fits[-1],), "GiB", "", "≤ 6")

    def planning(self) -> None:
        Surveys(self._folder, self._release).planning()

    def survey(self) -> None:
        Surveys(self._folder, self._release).whole_run()

    def forecasts(self) -> None:
        Surveys(self._folder, self._release).forecasts()

    def areas(self) -> None:
        Surveys(self._folder, self._release).areas()

    def maps(self) -> None:
        Surveys(self._folder, self._release).maps()

    def sphere(self) -> None:
        second_stage.rows()


GROUPS = (
    "lensing",
    "start",
    "small",
    "skies",
    "unmasked",
    "masked",
    "whole",
    "inference",
    "huge",
    "planning",
    "survey",
    "forecasts",
    "areas",
    "maps",
    "sphere",
    "peer",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=GROUPS, help=", ".join(GROUPS))
    parser.add_argument("--peer-python", help="a Python that can import cmb_lensing")
    parser.add_argument("--folder", type=Path, help="to keep the release and its whole runs in")
    parser.add_argument(
        "--sampled",
        nargs="+",
        default=(),
        choices=WHOLE_RUNS,
        metavar="CASE",
        help="whole runs to estimate from one task of each kind, where they would take too long",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    print(f"| Work | Today | Release {RELEASE} | Target | |\n" + "|---" * 5 + "|")
    python = arguments.peer_python or (find_spec("cmb_lensing") and sys.executable)
    with tempfile.TemporaryDirectory() as folder:
        rows = Rows((arguments.folder or Path(folder)).absolute(), arguments.sampled)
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
