"""The rows of `benchmarks.speed` that the JAX peer can do: it takes no mask in pixels."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common.timing import line, race
from lensing_core import LenseFlow, Posterior, maximize, wiener_filter
from lensing_core.config.loading import load_config
from lensing_core.readers.problem import Problem
from lensing_core.sky.blocks import diagonal_of

REFERENCE = Path(__file__).resolve().parents[3] / "shared/reference"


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
    pair = {"theirs": float(peer["lensing_seconds"]), "ours": ours}
    line("Peer / us, one QU lensing, 256²", (pair,), "theirs", "ours", "≥ 2")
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
            work = f"Peer ({step} steps, Δχ² = {gap:.1f}) / us, the reference to Δχ² = 1"
            line(work, ({"theirs": theirs, "ours": ours},), "theirs", "ours", "≥ 10")
            break
    print(f"| Cold start of the peer: compilation | {peer['compile_seconds']:.3g} s | | | |")
