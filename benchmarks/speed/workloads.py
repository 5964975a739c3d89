"""The work that `benchmarks.speed` times: `python -m benchmarks.speed.workloads '"NAME"' [JSON …]`.

Each prints its measurements as JSON. Most also run on the latest release, so they
keep to the public interface where they can.
"""

import json
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyfftw

from benchmarks.common.textbook import textbook_lense
from benchmarks.common.timing import (
    CASES,
    PAPER_INSTRUMENT,
    SINGLE_THREADED,
    paper_model,
    race,
    seconds,
)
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


def _cut_out_model(size: int, pixel_arcmin: float) -> Model:
    grid = Grid((size, size), pixel_arcmin)
    holes = round(HOLES_PER_SQUARE_DEGREE * (size * pixel_arcmin / 60) ** 2)
    mask = make_mask(grid, border_deg=1, holes=holes)
    return Model(grid, "QU", PAPER_INSTRUMENT, r=0.05, mask=mask, cut_out=True)


def real_sky(size: int) -> Measured:
    """Making the data of a simulation, as the estimators do, and fitting them."""
    from lensing_core.infer.muse.simulations import simulated

    model = _cut_out_model(size, 3)
    data = simulate(model).data
    setup: Any = getattr(model, "setup", model)  # the release simulates from the model
    making = race({"making": lambda: simulated(setup, 1, 1)}, 3)["making"]
    return {"seconds": making, "fit": _converged(maximize(model, data)).seconds}


def _for_inference(model: Model, data: np.ndarray) -> Maximum:
    from lensing_core.infer.muse.scores import fitter
    from lensing_core.model.parameters.catalogue import R
    from lensing_core.solve.profile import Profile

    return _converged(fitter(Profile(model.setup), [R])(model.setup.split(data)))


def inference(case: str) -> Measured:
    """The fit for inference on r."""
    model = paper_model(*CASES[case])
    sky = simulate(model)
    unit = race({"unit": lambda: textbook_lense(sky.unlensed, sky.phi, 3.0)}, 3)["unit"]
    return {"seconds": _for_inference(model, sky.data).seconds, "textbook": unit}


def cut_out(size: int, folder: str, is_made: bool) -> Measured:
    """Make a cut-out of 1′ pixels, or else fit it. Apart, the fit's memory is its own."""
    model, path = _cut_out_model(size, 1), Path(folder, f"{size}.npy")
    if not is_made:
        np.save(path, simulate(model).data)
        return {}
    return {"seconds": _for_inference(model, np.load(path)).seconds, "GiB": _peak_gib()}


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
    name, *arguments = map(json.loads, sys.argv[1:])
    print(json.dumps(globals()[name](*arguments)))
