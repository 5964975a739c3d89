"""The three ways to submit, on the one-node Slurm that .ci/slurm sets up."""

import os
import shutil
import subprocess
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.campaign.runs import AWKWARD, BIN, SMALL, summary
from tests.support import ROOT, delens, write_config

pytestmark = pytest.mark.xdist_group("slurm")
CONF, STATE = Path("/etc/slurm/slurm.conf"), Path("/var/tmp/lensing-core-slurm")
SBATCH = "sbatch --parsable -c {threads} --mem {resources.mem_mb} -t {resources.runtime}"


def output(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


@pytest.fixture(scope="module")
def slurm():
    ours = CONF.exists() and "ClusterName=lensing-core-test\n" in CONF.read_text()
    if not ours or os.geteuid() or "SLURM_CONF" in os.environ:
        pytest.skip(
            "the test cluster is not set up: run .ci/run as root on a machine without Slurm"
        )
    STATE.mkdir(exist_ok=True)
    (STATE / "key").write_bytes(os.urandom(64))
    (STATE / "key").chmod(0o600)
    munge = [
        f"--{name}={STATE / file}"
        for name, file in {
            "key-file": "key",
            "socket": "munge.socket",
            "pid-file": "munge.pid",
            "seed-file": "seed",
        }.items()
    ]
    with ExitStack() as stack:
        for command in (
            ["munged", "-Ff", *munge],
            ["slurmctld", "-Dc"],
            ["slurmd", "-DcN", "localhost"],
        ):
            command[0] = shutil.which(command[0], path=f"{os.environ['PATH']}:/usr/sbin")
            daemon = stack.enter_context(
                subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            )
            stack.callback(daemon.terminate)
            time.sleep(0.5)
        deadline = time.monotonic() + 60
        while output("sinfo", "-ho", "%t").strip() != "idle":
            assert time.monotonic() < deadline, "the test cluster did not start"
            time.sleep(0.5)
        yield lambda: output("squeue", "-ht", "completed", "-o", "%i").split()


@pytest.mark.parametrize("way", [("--profile", "slurm"), ("--cluster", SBATCH)])
def test_delens_submits(slurm, tmp_path, monkeypatch, way, expected_chi2):
    before, out = slurm(), tmp_path / AWKWARD
    config = write_config(tmp_path, **SMALL | {"ensemble": {"size": 5, "batch": 4}})
    delens("run", config, "--out", out, *way, "--jobs", 4)
    assert summary(out)["chi2"] == expected_chi2 and (out / "report.html").exists()
    assert len(slurm()) >= len(before) + 4


def test_snakemake_7_submits(slurm, tmp_path, expected_chi2):
    if not (snakemake := os.environ.get("SNAKEMAKE7")):
        pytest.skip("SNAKEMAKE7 does not name a Snakemake 7.32; .ci/run installs one")
    before, config = slurm(), write_config(tmp_path, **SMALL)
    command = [
        snakemake,
        "-s",
        ROOT / "Snakefile",
        "--cluster",
        SBATCH,
        "--jobs",
        "4",
        "--configfile",
        config,
    ]
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    subprocess.run(
        [*command, "--config", "out=done"], cwd=tmp_path, env=environment, check=True, timeout=600
    )
    assert summary(tmp_path / "done")["chi2"] == expected_chi2
    assert len(slurm()) >= len(before) + 4
