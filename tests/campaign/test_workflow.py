import os
import pkgutil
import re
import signal
import subprocess
import sys
from importlib import import_module

import pytest

from lensing_core import analyses
from lensing_core.campaign.jobs.plan import REPORT_RULE
from lensing_core.campaign.tasks import COLLECT, Rule
from tests.campaign.processes import wait_for
from tests.campaign.runs import AWKWARD, SMALL, summary
from tests.support import BIN, DELENS, ROOT, delens, write_config


@pytest.mark.slow
def test_a_killed_workflow_finishes_without_redoing_a_maximum(tmp_path, expected_chi2):
    out = tmp_path / AWKWARD
    config = write_config(
        tmp_path, f"{AWKWARD}.yaml", **SMALL | {"ensemble": {"size": 5, "batch": 3}}
    )
    command = ["run", config, "--out", out, "--cores", "1"]
    with subprocess.Popen(
        [*DELENS, *command], start_new_session=True, stderr=subprocess.DEVNULL
    ) as process:
        try:
            wait_for(lambda: (out / "state/plan.json").exists())
            assert "Another delens" in delens(*command, status=2)
            wait_for(lambda: list(out.glob("ensemble/joint/*.h5")))
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    finished = {path: path.stat().st_mtime_ns for path in out.rglob("*.h5")}
    assert not (out / "ensemble/summary.json").exists()
    delens(*command)
    assert summary(out)["chi2"] == expected_chi2
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    assert "up to date" in delens(*command)


@pytest.mark.slow
def test_plain_snakemake_is_the_same_workflow(tmp_path, expected_chi2):
    config = write_config(tmp_path, mask=SMALL["mask"])
    command = [
        BIN / "snakemake",
        "-s",
        ROOT / "Snakefile",
        "--cores",
        "2",
        "--configfile",
        config.name,
    ]
    subprocess.run([*command, "--config", "ensemble={size: 5}"], cwd=tmp_path, check=True)
    assert summary(tmp_path / "results/run")["chi2"] == expected_chi2
    assert "up to date" in delens(
        "run", config, "--out", tmp_path / "results/run", "--set", "ensemble.size=5"
    )
    done = subprocess.run(
        [*command, "--config", "seeed=1"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 2 and "Did you mean seed" in done.stderr


@pytest.mark.parametrize("ranks", [0, 3])
def test_the_ensemble_with_and_without_mpi(tmp_path, ranks, expected_chi2):
    prefix = [BIN / "mpiexec", "-n", str(ranks)] if ranks else []
    if ranks and not prefix[0].exists():
        pytest.skip("the mpich wheel is not installed")
    config = write_config(tmp_path, **SMALL)
    printed = delens("ensemble", config, "--out", tmp_path / AWKWARD, prefix=prefix)
    assert summary(tmp_path / AWKWARD)["chi2"] == expected_chi2
    assert printed.count("degrees of freedom") == 5
    assert (
        delens(
            "ensemble", config, "--out", tmp_path, "--set", "x=1", prefix=prefix, status=2
        ).count("x is not")
        == 1
    )


@pytest.mark.slow
def test_a_scheduler_started_by_dask_mpi_does_the_collecting(tmp_path, cli, expected_chi2):
    pytest.importorskip("dask_mpi")
    from distributed import Client

    file, out = tmp_path / "scheduler.json", tmp_path / "out"
    options = [
        "--scheduler-file",
        file,
        "--interface",
        "lo",
        "--dashboard-address",
        "127.0.0.1:0",
        "--worker-class",
        "distributed.Worker",
    ]
    command = [BIN / "mpiexec", "-n", "2", sys.executable, "-m", "dask_mpi.cli", *options]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL) as cluster:
        try:
            wait_for(lambda: file.exists() and file.stat().st_size, 60)
            with Client(scheduler_file=str(file), set_as_default=False) as client:
                client.wait_for_workers(1, 60)
                config, done = write_config(tmp_path, **SMALL), 0
                for setting in (
                    f"dask_scheduler_file={file}",
                    f"dask_scheduler={client.scheduler.address}",
                ):
                    (out / "ensemble/statistics.h5").unlink(missing_ok=True)
                    cli("ensemble", config, "--out", out, "--set", f"workflow.{setting}")
                    counts = client.run(lambda dask_worker: dask_worker.state.executed_count)
                    assert sum(counts.values()) > done
                    done = sum(counts.values())
        finally:
            cluster.terminate()
    assert summary(out)["chi2"] == expected_chi2


def snakemake(config, *arguments):
    command = [BIN / "snakemake", *arguments, "-s", ROOT / "Snakefile", "--cores", "1"]
    done = subprocess.run(
        [*command, "--configfile", config], cwd=config.parent, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_a_result_can_be_asked_for_by_its_name(tmp_path):
    config = write_config(tmp_path, size=12, ensemble={"size": 2}, delensing={"simulations": 0})
    maximum = tmp_path / "results/run/maximum.h5"
    snakemake(config, "maximum.h5")
    made = maximum.stat().st_mtime_ns
    assert not maximum.with_name("ensemble").exists()
    assert "rule maximize:" not in snakemake(config, "results/run/maximum.h5")
    planned = snakemake(config, "ensemble/summary.json", "--dry-run")
    assert "rule collect:" in planned and "rule report:" not in planned
    assert "rule report:" in snakemake(config, "report.html", "--dry-run")
    assert "rule maximize:" in snakemake(config, "maximum.h5", "-n", "--config", "seed=5")
    assert maximum.stat().st_mtime_ns == made


def test_every_rule_of_ours_is_written_out_with_its_purpose():
    modules = pkgutil.walk_packages(analyses.__path__, "lensing_core.analyses.")
    values = [value for found in modules for value in vars(import_module(found.name)).values()]
    ours = {r.name: r.description for r in [*values, COLLECT, REPORT_RULE] if isinstance(r, Rule)}
    text = "".join(path.read_text() for path in (ROOT / "workflow/rules").glob("*.smk"))
    assert dict(re.findall(r'^rule (\w+):\n    """(.*)"""', text, re.MULTILINE)) == ours
