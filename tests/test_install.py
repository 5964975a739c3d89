"""The package works away from its checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, delens


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from_an_installed_package(tmp_path, source):
    pip = [sys.executable, "-m", "pip", "-q"]
    options = ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", *options, "-w", tmp_path, ROOT], check=True)
        origin = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists() and shutil.which("git"):
        origin = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    site = tmp_path / "site packages"
    subprocess.run([*pip, "install", *options, "--target", site, origin], check=True)
    changes = ["--set", "grid.shape=[32,32]"] if source == "wheel" else ["--dry-run"]
    delens(
        "run",
        "demo",
        "--out",
        "out",
        *changes,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
    )
    assert (site / "lensing_core/bundled/workflow/mpi.sbatch").exists()
    if source == "git":  # it installs the same files, and compiling them once is enough
        return
    compiled = site.glob("lensing_core/lensing/kernels/__pycache__/*.nbi")
    assert list(compiled), "the jobs did not run the installed copy"
    assert 'class="bad"' not in (tmp_path / "out/report.html").read_text()
    assert (tmp_path / "out/figures/reconstruction.png").exists()
