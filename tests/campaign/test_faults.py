"""What goes wrong on real clusters."""

import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from lensing_core import InputError
from lensing_core.campaign.jobs.mpi import launched_ranks
from tests.campaign.processes import (
    finished,
    idle_slurm,
    lines,
    script,
    started,
    wait_for,
    waiting_plugin,
)
from tests.support import BIN, ROOT, delens, write_config

PATIENCE = float(os.environ.get("TEST_PATIENCE", 120))  # in seconds
RUN = ("run", "run.yaml", "--out", "out")
HELD_BACK = """
import time
from pathlib import Path
from lensing_core.extend import Run

def perform(run, *arguments, usual=Run.perform):
    while Path("dask.json").exists():
        time.sleep(0.1)
    return usual(run, *arguments)

Run.perform, ANALYSES = perform, []
"""


@pytest.fixture(autouse=True)
def config(tmp_path):
    return write_config(tmp_path, size=12)


def test_a_job_killed_at_its_time_limit_is_retried_with_more(tmp_path):
    """The job is killed while it waits for a file. The stand-in does not start its second try."""
    write_config(tmp_path, size=12, plugins=["waiting"])
    submit = script(
        tmp_path / "submit.sh",
        f'[ "$1" != idle ] || echo "$1 $2" >>{tmp_path}/asked\n'
        f'[ "$1" = spectra ] || [ "$1 $(wc -l <{tmp_path}/asked)" = "idle 1" ] &&\n'
        '    sh "$3" >/dev/null 2>&1 &\necho $$',
    )
    command = f"{submit} {{rule}} {{resources.runtime}}"
    with started(*RUN, "--cluster", command, cwd=waiting_plugin(tmp_path, ["idle"])) as process:
        wait_for(lambda: lines(tmp_path / "out/idle.began"), PATIENCE)
        os.kill(int(lines(tmp_path / "out/idle.began")[0]), signal.SIGKILL)
        wait_for(lambda: len(lines(tmp_path / "asked")) > 1, PATIENCE)
        (rule, first), (again, second) = map(str.split, lines(tmp_path / "asked"))
        assert again == rule and int(second) == 2 * int(first)
        process.terminate()
        assert "was lost" in finished(process, 143, PATIENCE)


@pytest.mark.parametrize(
    "way",
    ["Ctrl-C", pytest.param("SIGTERM", marks=pytest.mark.slow), "cancel", "cancel after SIGKILL"],
)
def test_stopping_takes_our_jobs_out_of_the_queue_and_no_others(tmp_path, cli, way):
    path = idle_slurm(tmp_path)
    with started(*RUN, "--cluster", "sbatch", cwd=tmp_path, **path) as process:
        wait_for(lambda: lines(tmp_path / "submitted"), PATIENCE)
        if way == "Ctrl-C":
            os.killpg(process.pid, signal.SIGINT)
        elif way == "SIGTERM":
            process.terminate()
        else:
            if "SIGKILL" in way:
                wait_for(lambda: any("101" in p.read_text() for p in tmp_path.rglob("*.permit")))
                children = psutil.Process(process.pid).children()
                process.kill()
                wait_for(
                    lambda: (
                        not psutil.wait_procs(children, 0)[1] or children[0].status() == "zombie"
                    )
                )
            assert "is stopped" in delens("cancel", tmp_path / "out", env=os.environ | path)
        assert process.wait(PATIENCE) != 0
    assert lines(tmp_path / "cancelled") == ["101"]
    assert "Nothing was running" in cli("cancel", tmp_path / "out")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_mpi_ranks_stop_and_save_their_checkpoints(tmp_path, number):
    """Each fit would take minutes."""
    maximizer = {"tolerance": 1e-12, "steps": 300, "precision": "float64"}
    workflow = {"checkpoint_seconds": 0}
    write_config(tmp_path, ensemble={"size": 200}, maximizer=maximizer, workflow=workflow)
    command = [BIN / "mpiexec", "-n", "3", BIN / "python", "-m", "lensing_core"]
    with started("ensemble", *RUN[1:], cwd=tmp_path, command=command) as process:
        wait_for(lambda: list(tmp_path.glob("out/ensemble/joint/*.checkpoint")))
        process.send_signal(number)
        process.wait(PATIENCE / 2)
    assert "Stopped" in process.printed.read_text() and not list(tmp_path.rglob("*.failed.json"))
    assert list(tmp_path.glob("out/ensemble/joint/*.checkpoint"))


def test_a_submit_command_is_found_in_the_current_folder(tmp_path):
    script(tmp_path / "submit.sh", f'echo "$1" >>{tmp_path}/submitted; echo "job 5"')
    with started(*RUN, "--cluster", "./submit.sh {rule}", cwd=tmp_path):
        wait_for(lambda: lines(tmp_path / "submitted") == ["spectra"], PATIENCE)


def test_a_profile_in_the_environment_is_not_used(tmp_path):
    submit = script(tmp_path / "submit.sh", f"touch {tmp_path}/submitted")
    profile = f"executor: cluster-generic\njobs: 5\ncluster-generic-submit-cmd: {submit}\n"
    (tmp_path / "config.yaml").write_text(profile)
    with started(*RUN, "--cores", "1", cwd=tmp_path, SNAKEMAKE_PROFILE=str(tmp_path)):
        wait_for(lambda: (tmp_path / "submitted").exists() or list(tmp_path.glob("out/*.h5")))
    assert not (tmp_path / "submitted").exists()


@pytest.mark.parametrize("content", [None, ""])
def test_a_useless_scheduler_file_is_refused(tmp_path, content):
    if content is not None:
        (tmp_path / "dask.json").write_text(content)
    write_config(
        tmp_path, size=12, ensemble={"size": 1}, workflow={"dask_scheduler_file": "dask.json"}
    )
    with started("ensemble", *RUN[1:], cwd=tmp_path) as process:
        assert "dask_scheduler_file" in finished(process, 2, PATIENCE)


def test_a_scheduler_file_that_goes_missing_is_an_error(tmp_path):
    """Dask's scheduler removes its file when it ends. The summary is held back until then."""
    (file := tmp_path / "dask.json").write_text('{"address": "tcp://127.0.0.1:1"}')
    workflow = {"dask_scheduler_file": "dask.json"}
    write_config(tmp_path, size=12, ensemble={"size": 2}, workflow=workflow, plugins=["waiting"])
    (tmp_path / "waiting.py").write_text(HELD_BACK)
    with started("ensemble", *RUN[1:], cwd=tmp_path) as process:
        wait_for(lambda: (tmp_path / "out/state/config.json").exists())
        file.unlink()
        assert "dask_scheduler_file: cannot use" in finished(process, 1, PATIENCE)


def test_a_folder_named_slurm_does_not_hide_the_profile(tmp_path):
    (tmp_path / "slurm").mkdir()
    with started(*RUN, "--profile", "slurm", cwd=tmp_path, **idle_slurm(tmp_path)) as process:
        wait_for(lambda: lines(tmp_path / "submitted") or process.poll() is not None, PATIENCE)
    assert lines(tmp_path / "submitted")


def test_a_job_that_squeue_has_forgotten_is_retried(tmp_path):
    """The config's requests reach sbatch too."""
    workflow = {"account": 1234, "qos": "long", "runtime_minutes": 7, "memory_mb": 900}
    write_config(tmp_path, size=12, workflow=workflow)
    path = idle_slurm(tmp_path, listed=False)
    with started(*RUN, "--profile", "slurm", cwd=tmp_path, **path):
        wait_for(lambda: len(lines(tmp_path / "submitted")) > 1, PATIENCE)
    for line in lines(tmp_path / "submitted"):
        assert line.startswith("1234 long") and "--mem 900 --time 7" in line


def test_a_dry_run_of_snakemake_cannot_replace_a_running_plan(tmp_path):
    with started(*RUN, "--cluster", "sbatch", cwd=tmp_path, **idle_slurm(tmp_path)):
        wait_for(lambda: lines(tmp_path / "submitted"), PATIENCE)
        plan = (tmp_path / "out/state/plan.json").read_text()
        (other := tmp_path / "other").mkdir()
        settings = [
            "--configfile",
            tmp_path / "run.yaml",
            "--config",
            "seed=2",
            f"out={tmp_path}/out",
        ]
        command = [BIN / "snakemake", "-s", ROOT / "Snakefile", "-n"]
        with started(*settings, cwd=other, command=command) as process:
            process.wait(PATIENCE)
        assert (tmp_path / "out/state/plan.json").read_text() == plan
        assert "Another delens" in process.printed.read_text()


def test_a_run_needs_no_cache(tmp_path):
    (tmp_path / "a file").touch()
    cache = {"XDG_CACHE_HOME": str(tmp_path / "a file/cache"), "TMPDIR": str(tmp_path)}
    with started(*RUN, cwd=tmp_path, **cache) as process:
        wait_for(lambda: (tmp_path / "out/spectra.h5").exists() or process.poll() is not None)
    assert (tmp_path / "out/spectra.h5").exists()


def test_the_product_of_the_sizes_is_bounded(tmp_path):
    many = {"r_grid": list(range(50)), "r_posterior": {"simulations": 30_000}}
    write_config(tmp_path, parts={"a": many, "b": many})
    with started(*RUN, cwd=tmp_path) as process:
        assert "about 3,000,206 results" in finished(process, 2, PATIENCE / 2)


def test_after_a_few_tries_all_else_is_finished_and_the_log_named(tmp_path):
    write_config(tmp_path, size=12, plugins=["waiting"])
    with started(*RUN, "--cores", "1", cwd=waiting_plugin(tmp_path, ["doomed"])) as process:
        printed = finished(process, 1)
    (log,) = tmp_path.glob("out/logs/doomed/*.log")
    assert f"tries: 4. Log: {log.relative_to(tmp_path)}" in printed
    assert (
        printed.count("tried again") == 1 and "Traceback" not in printed and "jobid" not in printed
    )
    assert (tmp_path / "out/maximum.h5").exists()


@pytest.mark.parametrize("driver", ["delens", "snakemake"])
def test_sigterm_stops_local_jobs_and_frees_the_lock(tmp_path, cli, driver):
    write_config(tmp_path, size=12, plugins=["waiting"])
    plain = [BIN / "snakemake", "-s", ROOT / "Snakefile", "--configfile", "run.yaml"]
    arguments = RUN if driver == "delens" else ("--config", "out=out")
    options = {} if driver == "delens" else {"command": plain}
    folder = waiting_plugin(tmp_path, ["idle"])
    with started(*arguments, "--cores", "2", cwd=folder, **options) as process:
        wait_for(lambda: lines(tmp_path / "out/idle.began"))
        job = psutil.Process(int(lines(tmp_path / "out/idle.began")[0]))
        process.terminate()
        assert process.wait(PATIENCE) != 0
        assert not job.is_running() or job.status() == psutil.STATUS_ZOMBIE
    assert "Nothing was running" in cli("cancel", tmp_path / "out")


def test_ranks_are_counted_by_mpi_where_the_launcher_gives_no_size():
    count = "from lensing_core.campaign.jobs.mpi import launched_ranks; print(launched_ranks())"
    python = [BIN / "python", "-c", count]
    launcher = [BIN / "mpiexec", "-pmi-port", "-localhost", "127.0.0.1", "-n", "2"]
    printed = subprocess.check_output([*launcher, *python], text=True, timeout=PATIENCE)
    assert printed.replace("\n", "") == "22"


@pytest.mark.parametrize(("rank", "size", "ranks"), [("0", 1, 1), ("4", 5, 5), ("4", 1, None)])
def test_a_pmix_rank_alone_says_nothing_of_the_size(monkeypatch, rank, size, ranks):
    world = SimpleNamespace(COMM_WORLD=SimpleNamespace(size=size))
    monkeypatch.setitem(sys.modules, "mpi4py", SimpleNamespace(MPI=world))
    monkeypatch.setenv("PMIX_RANK", rank)
    if ranks:
        assert launched_ranks() == ranks
    else:
        with pytest.raises(InputError, match="cannot see each other"):
            launched_ranks()
