"""r names its pivot."""

import numpy as np
import pytest
import sacc

from lensing_core.config.loading import load_config
from lensing_core.readers.tables.theory import load_theory
from tests.campaign.runs import report, summary, work
from tests.support import write_config

NO_COMPARISONS = {"delensing": {"simulations": 0}}


def tensor_b(*changes):
    return load_theory(load_config("demo", changes)).tensor[2, 30:200]


def test_the_embedded_tensors_at_cambs_pivot_are_cambs(shared):
    ell, _, _, power, _ = np.loadtxt(shared / "samples/camb/fiducial_tensCls.dat").T
    of_camb = np.interp(np.arange(30, 200), ell, 2 * np.pi * power / (ell * (ell + 1)))
    assert np.mean(tensor_b("theory.tensor_pivot=0.05") / of_camb) == pytest.approx(1, abs=0.02)
    assert np.mean(tensor_b() / tensor_b("theory.tensor_pivot=0.05")) == pytest.approx(
        1.118, abs=1e-3
    )


def test_cambs_tensors_are_rescaled_by_its_own_tilt(monkeypatch):
    camb = pytest.importorskip("camb")
    embedded = load_theory(load_config("demo"))
    monkeypatch.setattr("lensing_core.readers.tables.theory._computed", lambda section: embedded)
    powers = []
    for pivot in (0.002, 0.05):
        parameters = camb.CAMBparams()
        parameters.InitPower.set_params(ns=0.9, r=1, nt=0, pivot_scalar=0.05, pivot_tensor=pivot)
        powers.append(parameters.tensor_power(0.01))
    found = tensor_b("theory.camb.ns=0.9", "theory.tensor_pivot=0.05") / tensor_b()
    assert found == pytest.approx(powers[1] / powers[0])


def test_every_output_with_r_states_it(tmp_path, cli):
    fit = {"fit": ["r"], "bands": {"EE": [400, 2000]}, "simulations": 8, "iterations": 1}
    work_on_r = {"parameters": fit, "r_grid": [0.02, 0.1], "r_posterior": {"simulations": 4}}
    theory = {"r": 0.05, "tensor_pivot": 0.05}
    work(write_config(tmp_path, size=24, theory=theory, **work_on_r, **NO_COMPARISONS), tmp_path)
    stated = [summary(tmp_path, name) for name in ("parameters", "r_posterior", "r_slice")]
    stated.append(sacc.Sacc.load_fits(f"{tmp_path}/parameters/band_powers.fits").metadata)
    assert [(found["tensor_pivot"], found["n_t"]) for found in stated] == 4 * [(0.05, 0)]
    with_r = [line for line in cli("status", tmp_path).splitlines() if line.startswith("  r = ")]
    assert len(with_r) == 2 and all("pivot 0.05 / Mpc, with n_t = 0" in line for line in with_r)
    assert report(tmp_path).count("pivot 0.05 / Mpc") >= 3


def test_beside_a_file_it_only_states_what_that_holds(tmp_path, cli):
    tensor, ell = load_theory(load_config("demo")).tensor[:, :3000], np.arange(3000)
    np.savetxt(tmp_path / "tensor.txt", np.vstack([ell, tensor]).T, header="L TT EE BB TE")
    theory = {"r": 0.05, "tensor": "tensor.txt", "tensor_r": 1}
    fit = {"fit": ["r"], "simulations": 6, "iterations": 1}
    config = write_config(tmp_path, size=16, theory=theory, parameters=fit, **NO_COMPARISONS)
    work(config, tmp_path)
    assert summary(tmp_path, "parameters")["tensor_pivot"] is None
    assert "at an unknown pivot" in cli("status", tmp_path)
    assert work(config, tmp_path, "theory.tensor_pivot=0.01") == ({"parameters/summary.json"}, 0)
    assert summary(tmp_path, "parameters")["tensor_pivot"] == 0.01
