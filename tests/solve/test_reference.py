"""Against CMBLensing.jl, the code of the paper's authors."""

import h5py
import numpy as np

from lensing_core import LenseFlow, convergence, wiener_filter
from lensing_core.config.loading import load_config
from lensing_core.readers.problem import Problem
from tests.support import band, relative


def test_operators(shared):
    folder = shared / "reference"
    model = Problem(load_config(folder / "config.yaml")).model
    phi, f, data = (
        np.load(folder / f"{name}.npy") for name in ("phi_true", "unlensed_true", "data")
    )
    flow = LenseFlow(model.grid, phi, steps=7)
    for name, ours in {
        "lensed_true": flow.lense(f),
        "adjoint_of_unlensed_true": flow.adjoint(f),
        "wiener_at_true_phi": wiener_filter(model, data, phi, steps=7),
    }.items():
        theirs = np.load(folder / f"{name}.npy")
        assert relative(band(ours, 2.5, 0, 3000), band(theirs, 2.5, 0, 3000)) < 1e-3, name


def test_maximum(shared, cli, tmp_path):
    folder = shared / "reference"
    cli("maximize", folder / "config.yaml", folder / "data.npy", "--out", tmp_path / "map.h5")
    grid = Problem(load_config(folder / "config.yaml")).grid
    with h5py.File(tmp_path / "map.h5") as file:
        phis = file["phi"][()], np.load(folder / "phi_map.npy")
        assert file.attrs["converged"] and file.attrs["dof"] == 49632
        assert abs(file.attrs["chi2"] - 49630) < 2
    assert relative(*(band(convergence(grid, phi), 2.5, 50, 2000) for phi in phis)) < 0.01
