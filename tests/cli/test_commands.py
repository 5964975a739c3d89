import json
import os
import pty
import resource
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest
from astropy.io import fits

from lensing_core import store
from lensing_core.config import limits
from tests.support import DELENS, delens, write_config


@pytest.fixture
def made(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_config(tmp_path, mask={"border_deg": 0.2, "holes": 1})
    cli("simulate", "run.yaml", "--index", 3, "--out", "sim.h5")


def test_simulate_maximize_export(cli, made):
    assert "iteration 1: χ²" in cli(
        "maximize", "run.yaml", "sim.h5", "--out", "map.h5", "--threads", 2
    )
    with h5py.File("sim.h5") as sim, h5py.File("map.h5") as found:
        assert all(
            name in sim for name in ("data", "mask", "truth/phi", "truth/unlensed", "truth/lensed")
        )
        assert {"chi2", "chi2_cooling", "cg_steps", "gradient_power"} <= set(found["history"])
        assert found.attrs["converged"] and found.attrs["seconds"] > 0
        assert found.attrs["chi2"] == pytest.approx(
            sum(found.attrs[f"chi2_{n}"] for n in ("data", "f", "phi"))
        )
        for file in (sim, found):
            assert json.loads(file.attrs["config"])["mask"]["holes"] == 1
            assert (file.attrs["format_version"], file.attrs["polarization_convention"]) == (
                1,
                "COSMO",
            )
        cli("export", "map.h5", "--out", "out")
        for name in ("phi", "unlensed", "lensed", "b_template", "delensed_b"):
            assert np.array_equal(fits.getdata(f"out/{name}.fits"), found[name])
    header = fits.getheader("out/lensed.fits")
    assert (header["BUNIT"], header["POLCCONV"], header["CDELT1"], header["CRVAL3"]) == (
        "uK",
        "COSMO",
        0.05,
        2,
    )
    cli("maximize", "run.yaml", "out/lensed.fits", "--out", "again.h5", "--set", "grid=null")


def test_the_options_of_the_maximizer(cli, made):
    def fit(*changes):
        cli(
            "maximize",
            "run.yaml",
            "sim.h5",
            "--out",
            "x.h5",
            *(f"--set=maximizer.{c}" for c in changes),
        )
        with h5py.File("x.h5") as file:
            return dict(file.attrs, trace=file["history/chi2"][()])

    plain = fit()
    os.replace("x.h5", "first.h5")  # noqa: PTH105
    cli("export", "first.h5", "--out", ".")
    for start in ("first.h5", "phi.fits"):
        assert fit(f"start={start}")["trace"][0] == pytest.approx(plain["chi2"], abs=2)
    assert fit("start=sim.h5")["chi2"] == pytest.approx(plain["chi2"], abs=0.5)
    tight = fit("tolerance=1e-4", "precision=float64", "steps=11")
    assert (
        tight["steps"] == 11
        and tight["chi2_gap"] < 1e-4
        and len(tight["trace"]) > len(plain["trace"])
    )
    assert not fit("iterations=1")["converged"]


def test_cooling_weights_belong_to_their_mask(cli, made):
    method = ["--set", "maximizer={method: coordinate, iterations: 8, psi: false}"]
    cli("calibrate", "run.yaml", "--out", "cooling.h5", *method)
    cli("maximize", "run.yaml", "sim.h5", "--out", "a.h5", "--cooling", "cooling.h5", *method)
    cli("maximize", "run.yaml", "sim.h5", "--out", "b.h5", *method)
    with h5py.File("a.h5") as a, h5py.File("b.h5") as b:
        assert len(a["history/chi2"]) == 8 and a.attrs["chi2"] == pytest.approx(
            b.attrs["chi2"], abs=0.5
        )
    cli("calibrate", "run.yaml", "--out", "other.h5", *method, "--set", "mask=null")
    assert "another grid, mask" in cli(
        "maximize",
        "run.yaml",
        "sim.h5",
        "--out",
        "c.h5",
        "--cooling",
        "other.h5",
        *method,
        status=2,
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("maximize run.yaml sim.h5 --out sim.h5", "never overwritten"),
        ("simulate run.yaml --out run.yaml", "never overwritten"),
        ("maximize run.yaml sim.h5 --out x.h5 --set grid.shape=[32,30]", "grid.shape is [32, 30]"),
        ("maximize run.yaml sim.h5 --out x.h5 --set fields=TQU", "fields is TQU"),
        ("maximize run.yaml missing.h5 --out x.h5", "missing.h5: No such file"),
        ("maximize run.yaml cut.h5 --out x.h5", "cut short"),
        ("maximize run.yaml sim.h5 --out sim.h5/x.h5", "not a writable folder"),
        ("maximize run.yaml sim.h5 --out x.h5 --cooling sim.h5", "Algorithm 1"),
        ("simulate run.yaml --index -1 --out x.h5", "whole number"),
        ("simulate dmeo --out x.h5", "nor a preset"),
        ("export sim.h5 --out x", "not a maximum"),
        ("status .", "not the folder of a run"),
        ("ensemble run.yaml --out x", "has no ensemble"),
        ("run run.yaml --out x --profile nothing", "--profile nothing"),
        ("run run.yaml --out x --set mask.border_deg=9", "leaves nothing"),
    ],
)
def test_bad_input_is_refused_and_loses_nothing(cli, made, tmp_path, arguments, cause):
    (tmp_path / "cut.h5").write_bytes((tmp_path / "sim.h5").read_bytes()[:5000])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert cause in cli(*arguments.split(), status=2)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_grid_beyond_the_memory_is_refused_with_an_estimate(cli, made, monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 8 * 2**30)
    assert "GiB of memory" in cli(
        "simulate", "run.yaml", "--out", "x.h5", "--set", "grid.shape=[8192,8192]", status=2
    )


def test_a_newer_format_is_refused(cli, made):
    with h5py.File("sim.h5", "r+") as file:
        file.attrs["format_version"] = store.FORMAT_VERSION + 1
    assert "Upgrade" in cli("maximize", "run.yaml", "sim.h5", "--out", "x.h5", status=2)


def test_a_full_disk_keeps_the_old_file(made, tmp_path):
    before = sorted(tmp_path.iterdir()), (tmp_path / "sim.h5").read_bytes()
    printed = delens(
        "simulate",
        "run.yaml",
        "--out",
        "sim.h5",
        status=2,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000)),
    )
    assert "Cannot write sim.h5" in printed and "Traceback" not in printed
    assert (sorted(tmp_path.iterdir()), (tmp_path / "sim.h5").read_bytes()) == before


@pytest.mark.parametrize(
    ("method", "stop", "interval"),
    [
        ("lbfgs", signal.SIGTERM, 1000),
        ("lbfgs", signal.SIGKILL, 0),
        ("coordinate", signal.SIGKILL, 0),
    ],
)
def test_a_killed_maximization_resumes(tmp_path, monkeypatch, method, stop, interval):
    monkeypatch.chdir(tmp_path)
    # All runs get the same FFT plans: other ones round differently, which Algorithm 1 amplifies.
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    maximizer = {"method": method, "iterations": 40}
    write_config(
        tmp_path,
        size=96,
        mask={"border_deg": 0.4},
        maximizer=maximizer,
        workflow={"checkpoint_seconds": interval},
    )
    delens("simulate", "run.yaml", "--out", "sim.h5")
    command = ["maximize", "run.yaml", "sim.h5"]
    if method == "coordinate":
        delens("calibrate", "run.yaml", "--out", "cooling.h5")
        command += ["--cooling", "cooling.h5"]
    with subprocess.Popen(
        [*DELENS, *command, "--out", "map.h5"], stderr=subprocess.PIPE, text=True
    ) as process:
        next(line for line in process.stderr if "iteration 3:" in line)
        process.send_signal(stop)
        assert "Traceback" not in process.stderr.read()
    assert not (tmp_path / "map.h5").exists()
    printed = delens(*command, "--out", "map.h5")
    assert "Resuming after" in printed and "iteration 2:" not in printed
    delens(*command, "--out", "whole.h5")
    with h5py.File("map.h5") as resumed, h5py.File("whole.h5") as whole:
        assert resumed.attrs["chi2"] == pytest.approx(whole.attrs["chi2"], abs=0.5)
    assert not list(tmp_path.glob("*.checkpoint"))


def test_a_terminal_gets_a_progress_bar(made):
    reader, terminal = pty.openpty()
    import termios

    termios.tcsetwinsize(terminal, (24, 100))
    subprocess.run(
        [*DELENS, "maximize", "run.yaml", "sim.h5", "--out", "x.h5"],
        stderr=terminal,
        check=True,
        env=os.environ | {"TERM": "xterm"},
    )
    shown = os.read(reader, 65536).decode(errors="replace")
    assert "━" in shown and "iteration 1" not in shown


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "lensing_core", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "maximize" in done.stdout and "_job" not in done.stdout
    assert "argparse" in done.stderr and "numpy" not in done.stderr
