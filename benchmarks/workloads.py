"""The work that `benchmarks.speed` times: `python -m benchmarks.workloads NAME [JSON …]`.

Each prints its measurements as JSON. All but the cut-outs also run on the first release, so they
keep to the public interface where they can.
"""

import json
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pyfftw

from benchmarks.textbook import textbook_lense
from benchmarks.timing import CASES, PAPER_INSTRUMENT, SINGLE_THREADED, paper_model, race, seconds
from lensing_core import Grid, LenseFlow, Maximum, Model, make_mask, maximize, simulate

Measured = dict[str, float]
SKIES = 5  # of a 128² case, of which the median counts
HOLES_PER_SQUARE_DEGREE = 0.15  # as in the paper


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


def lensing(size: int) -> Measured:
    model = paper_model(size, "QU")
    sky = simulate(model)
    one, two = (LenseFlow(model.grid, sky.phi, 7, threads=n) for n in (1, 2))
    rivals: dict[str, Callable[[], object]] = {
        "seconds": lambda: one.lense(sky.unlensed),
        "ffts": bare_ffts(size),
        "two threads": lambda: two.lense(sky.unlensed),
        "with set-up": lambda: LenseFlow(model.grid, sky.phi, 7).lense(sky.unlensed),
        "textbook": lambda: textbook_lense(sky.unlensed, sky.phi, 3.0),
    }
    return race(rivals, 15)


def _peak_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _converged(found: Maximum) -> Maximum:
    assert found.converged
    return found


def maximum(case: str, threads: int = 1) -> Measured:
    model, rows = paper_model(*CASES[case]), []
    for index in range(SKIES if CASES[case][0] == 128 else 1):
        sky = simulate(model, index=index)
        found = _converged(maximize(model, sky.data, threads=threads))
        memory = _peak_gib()
        unit = race({"unit": lambda s=sky: textbook_lense(s.unlensed, s.phi, 3.0)}, 3)  # type: ignore[misc]
        rows.append((found.seconds, unit["unit"], memory, found.chi2))
    return dict(zip(("seconds", "textbook", "GiB", "chi2"), np.median(rows, axis=0), strict=True))


def batch() -> Measured:
    """The same map alone, and after another that has made the set-up which a job's fits share."""
    model, module = paper_model(*CASES["256² TQU masked"]), sys.modules[maximize.__module__]
    first, second = (simulate(model, index=index).data for index in range(2))
    with mock.patch.object(module, "Profile", cache(module.Profile)):
        maximize(model, first, iterations=2)
        further = _converged(maximize(model, second))
    return {"seconds": further.seconds, "lone": _converged(maximize(model, second)).seconds}


def _refitted(model: Model, data: np.ndarray, earlier: Maximum) -> Maximum:
    """As the joint estimate does it. The first release could start from φ alone."""
    try:
        from lensing_core.solve.maximize import Profile, Search, run_search, starting_at
    except ImportError:
        return maximize(model, data, start=earlier.phi)
    search, profile = Search(), Profile(model)
    start = starting_at(profile, earlier.phi, earlier.unlensed)
    return run_search(profile, profile.posterior(data), search, start)


def refit() -> Measured:
    """r and A_phi each move by about half of their σ."""
    model, rows = paper_model(*CASES["128² QU masked"]), []
    theory = replace(model.theory, potential=1.03 * model.theory.potential)
    moved = Model(model.grid, "QU", PAPER_INSTRUMENT, theory=theory, r=0.065, mask=model.mask)
    for index in range(SKIES):
        data = simulate(model, index=index).data
        again = _converged(_refitted(moved, data, maximize(model, data)))
        fresh = _converged(maximize(moved, data))
        assert abs(again.chi2 - fresh.chi2) < 1
        rows.append((again.seconds, fresh.seconds))
    return dict(zip(("seconds", "fresh"), np.median(rows, axis=0), strict=True))


def _cut_out_model(size: int, pixel_arcmin: float) -> Model:
    grid = Grid((size, size), pixel_arcmin)
    holes = round(HOLES_PER_SQUARE_DEGREE * (size * pixel_arcmin / 60) ** 2)
    mask = make_mask(grid, border_deg=1, holes=holes)
    return Model(grid, "QU", PAPER_INSTRUMENT, r=0.05, mask=mask, cut_out=True)


def real_sky(size: int) -> Measured:
    """Making the data of a simulation, as the estimators do, and fitting them."""
    from lensing_core.infer.joint.scores import simulated

    model = _cut_out_model(size, 3)
    data = simulated(model, 1, 0)
    making = race({"making": lambda: simulated(model, 1, 1)}, 3)["making"]
    return {"seconds": making, "fit": _converged(maximize(model, data)).seconds}


def cut_out(size: int, folder: str, threads: int = 0) -> Measured:
    """Fit a cut-out of 1′ pixels. Without `threads`, make it, so that no fit counts that memory."""
    model, path = _cut_out_model(size, 1), Path(folder, f"{size}.npy")
    if not threads:
        np.save(path, simulate(model).data)
        return {}
    found = _converged(maximize(model, np.load(path), threads=threads))
    return {"seconds": found.seconds, "GiB": _peak_gib(), "z": found.z, "steps": found.steps}


def start_up() -> Measured:
    def python(*words: str, **variables: str) -> Callable[[], object]:
        line, environment = [sys.executable, "-P", *words], SINGLE_THREADED | variables
        return lambda: subprocess.run(line, env=environment, check=True, capture_output=True)

    delens = "-m", "lensing_core"
    found = race({"help": python(*delens, "--help"), "numpy": python("-c", "import numpy")}, 11)
    with tempfile.TemporaryDirectory() as folder:
        python(*delens, "simulate", "demo", f"--out={folder}/sim.h5")()
        words = "maximize", "demo", f"{folder}/sim.h5", f"--out={folder}/map.h5"
        fit = python(*delens, *words, XDG_CACHE_HOME=folder, NUMBA_CACHE_DIR=folder)
        return found | {"cold": seconds(fit)} | race({"warm": fit}, 3)


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    print(json.dumps(globals()[name](*map(json.loads, arguments))))
