"""The speed targets, as ratios from one run: `python -m benchmarks.speed [--peer-python PATH]`.

Run it on an idle machine. The 1024² and the masked 512² maxima take most of the time; `--skip`
leaves them out. `benchmarks.convergence` shows that the maxima timed here are converged.
"""

import argparse
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pyfftw

from benchmarks.textbook import textbook_lense
from benchmarks.timing import CASES, SINGLE_THREADED, paper_model, race, row, seconds
from lensing_core import LenseFlow, Posterior, maximize, simulate, wiener_filter
from lensing_core.config.loading import load_config
from lensing_core.readers.problem import Problem
from lensing_core.sky.blocks import diagonal_of

REFERENCE = Path(__file__).resolve().parents[2] / "shared/reference"
TARGETS = {"128² QU": 25, "128² QU masked": 90, "512² TQU": 100, "512² TQU masked": 700}
DELENS = Path(sys.executable).with_name("delens")


def bare_ffts(size: int) -> Callable[[], None]:
    """7 steps × 4 stages × 2 axes, there and back, on Q + iU as contiguous rows."""
    maps, modes = (pyfftw.zeros_aligned((size, size), complex) for _ in range(2))
    forward = pyfftw.FFTW(maps, modes, axes=(1,))
    backward = pyfftw.FFTW(modes, maps, axes=(1,), direction="FFTW_BACKWARD")
    maps[...] = 0

    def transform() -> None:
        for _ in range(56):
            forward.execute()
            backward.execute()

    return transform


def lensing(size: int) -> None:
    model = paper_model(size, "QU")
    sky = simulate(model)
    one, two = (LenseFlow(model.grid, sky.phi, 7, threads=n) for n in (1, 2))
    t = race(
        {
            "us": lambda: one.lense(sky.unlensed),
            "ffts": bare_ffts(size),
            "two": lambda: two.lense(sky.unlensed),
        },
        21,
    )
    row(
        f"One QU lensing, {size}² / its FFTs",
        f"{1e3 * t['us']:.1f} / {1e3 * t['ffts']:.1f} ms",
        t["us"] / t["ffts"],
        1.8,
        True,
    )
    if size == 512:
        row(
            "The same, one thread / two",
            f"{1e3 * t['us']:.1f} / {1e3 * t['two']:.1f} ms",
            t["us"] / t["two"],
            1.6,
            False,
        )
        return
    t = race(
        {
            "us": lambda: LenseFlow(model.grid, sky.phi, 7).lense(sky.unlensed),
            "textbook": lambda: textbook_lense(sky.unlensed, sky.phi, 3.0),
        },
        11,
    )
    measured = f"{1e3 * t['textbook']:.1f} / {1e3 * t['us']:.1f} ms"
    row("Textbook / us, 256², set-up included", measured, t["textbook"] / t["us"], 5, False)


def timed_maximum(
    case: tuple[int, str, float, int], threads: int = 1
) -> tuple[float, float, float]:
    """Seconds for the maximum and for one textbook lensing, and the peak memory in GiB."""
    model, times, units = paper_model(*case), [], []
    for index in range(5 if case[0] == 128 else 1):
        sky = simulate(model, index=index)
        found = maximize(model, sky.data, threads=threads)
        assert found.converged
        times.append(found.seconds)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        units += [seconds(lambda s=sky: textbook_lense(s.unlensed, s.phi, 3.0)) for _ in range(3)]  # type: ignore[misc]
    return float(np.median(times)), float(np.median(units)), memory


def apart(name: str, threads: int = 1) -> tuple[float, float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(timed_maximum, (CASES[name], threads))


def against_textbook(name: str, time: float, unit: float) -> None:
    measured = f"{time:.3g} / {unit:.3g} s"
    row(f"Maximum, {name} / textbook lensing", measured, time / unit, TARGETS[name], True)


def threads_and_size(with_large: bool) -> None:
    """Medians of three rounds, in which the rivals take turns."""
    rivals = [("512² TQU", 1), ("512² TQU", 2), ("1024² TQU", 1)][: 2 + with_large]
    rounds = [[apart(*rival) for rival in rivals] for _ in range(3)]
    (one, unit, _), (two, _, _), *rest = np.median(rounds, axis=0)
    against_textbook("512² TQU", one, unit)
    row("The same, one thread / two", f"{one:.3g} / {two:.3g} s", one / two, 1.6, False)
    for large, _, memory in rest:
        row("Maximum, 1024² TQU / 512² TQU", f"{large:.3g} / {one:.3g} s", large / one, 6, True)
        row("Its peak memory in GiB", "", memory, 2.5, True)


def maxima(skipped: list[str]) -> None:
    for name in (name for name in TARGETS if name not in skipped):
        if name == "512² TQU":
            threads_and_size("1024² TQU" not in skipped)
        else:
            against_textbook(name, *apart(name)[:2])


def against_peer(python: str) -> None:
    model = Problem(load_config(REFERENCE / "config.yaml")).model
    data, phi, f = (np.load(REFERENCE / f"{n}.npy") for n in ("data", "phi_true", "unlensed_true"))
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])  # the peer's process inherits this
    with tempfile.TemporaryDirectory() as folder:
        ell = np.maximum(model.grid.ell, model.grid.fundamental)
        noise = 2 * (3 / 2.5) ** 2 * (1 + (100 / ell) ** 3) * (model.grid.ell > 0)
        np.savez(
            f"{folder}/in.npz",
            data=data,
            phi=phi,
            unlensed=f,
            beam=model.beam,
            noise=np.array([noise, noise]),
            potential=model.phi_variance,
            signal=diagonal_of(model.field_covariance),
            lensed=diagonal_of(model.lensed_covariance),
        )
        script = Path(__file__).with_name("peer.py")
        subprocess.run([python, script, f"{folder}/in.npz", f"{folder}/out.npz"], check=True)
        peer = dict(np.load(f"{folder}/out.npz"))
    ours = race({"us": lambda: LenseFlow(model.grid, phi, 7).lense(f)}, 11)["us"]
    assert np.std(peer["lensed_q"] - LenseFlow(model.grid, phi, 7).lense(f)[0]) < 0.01 * f.std()
    theirs = float(peer["lensing_seconds"])
    row(
        "Peer / us, one QU lensing, 256²",
        f"{1e3 * theirs:.1f} / {1e3 * ours:.1f} ms",
        theirs / ours,
        2,
        False,
    )
    best = maximize(model, data, tolerance=0.005, precision="float64").chi2
    fits = [maximize(model, data, tolerance=1) for _ in range(3)]
    assert fits[0].chi2 < best + 1
    ours = float(np.median([fit.seconds for fit in fits]))
    os.sched_setaffinity(0, cores)
    for step, (theirs, at) in enumerate(zip(peer["seconds"], peer["phis"], strict=True)):
        gap = (
            Posterior(model, data).terms(wiener_filter(model, data, at, tolerance=0.01), at).chi2
            - best
        )
        if gap < 1 or step == len(peer["seconds"]) - 1:
            measured = f"{theirs:.3g} s ({step} steps, Δχ² = {gap:.1f}) / {ours:.3g} s"
            row("Peer / us, the reference to Δχ² = 1", measured, theirs / ours, 10, False)
            break
    print(f"| Cold start of the peer: compilation | {peer['compile_seconds']:.3g} s | | | |")


def start_up() -> None:
    def command(*words: object, **variables: str) -> Callable[[], object]:
        line, environment = list(map(str, words)), SINGLE_THREADED | variables
        return lambda: subprocess.run(line, env=environment, check=True, capture_output=True)

    t = race(
        {"help": command(DELENS, "--help"), "numpy": command(sys.executable, "-c", "import numpy")},
        11,
    )
    measured = f"{1e3 * t['help']:.0f} / {1e3 * t['numpy']:.0f} ms"
    row("`delens --help` / `import numpy`", measured, t["help"] / t["numpy"], 2, True)
    with tempfile.TemporaryDirectory() as folder:
        command(DELENS, "simulate", "demo", "--out", f"{folder}/sim.h5")()
        fit = command(
            DELENS,
            "maximize",
            "demo",
            f"{folder}/sim.h5",
            "--out",
            f"{folder}/map.h5",
            XDG_CACHE_HOME=folder,
            NUMBA_CACHE_DIR=folder,
        )
        print(
            f"| `delens maximize`, cold and warm | {seconds(fit):.1f}, {seconds(fit):.1f} s | | | |"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skip", nargs="+", default=[], choices=CASES, help="maxima to leave out")
    parser.add_argument("--peer-python", help="a Python that can import cmb_lensing")
    arguments = parser.parse_args()
    print("| Work | Measured | Ratio | Target | |\n|---|---|---|---|---|")
    lensing(256)
    lensing(512)
    python = arguments.peer_python or (find_spec("cmb_lensing") and sys.executable)
    if python and REFERENCE.is_dir():
        against_peer(python)
    else:
        print("| The peer is left out: it needs cmb_lensing and ../shared/reference | | | | |")
    start_up()
    maxima(arguments.skip)


if __name__ == "__main__":
    main()
