"""The three ways to submit, on the one-node Slurm that .ci/slurm sets up."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from lensing_core.campaign.jobs.queue import Queue
from lensing_core.campaign.jobs.scheduler import Scheduler
from tests.campaign.processes import finished, script, started, wait_for, waiting_plugin
from tests.campaign.runs import AWKWARD, SMALL, summary
from tests.large_scales import skies
from tests.support import BIN, ROOT, delens, write_config

pytestmark = pytest.mark.xdist_group("slurm")
CONF, STATE = Path("/etc/slurm/slurm.conf"), Path("/var/tmp/lensing-core-slurm")
SBATCH = "sbatch --parsable -c {threads} --mem {resources.mem_mb} -t {resources.runtime}"
NOBODY = 65534


def output(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout


def every_job():
    rows = map(str.split, output("squeue", "-ht", "all", "-o", "%i %T %l").splitlines())
    return {one: (state, limit) for one, state, limit in rows}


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
        while output("sinfo", "-hp", "test", "-o", "%t").strip() != "idle":
            assert time.monotonic() < deadline, "the test cluster did not start"
            time.sleep(0.5)
        yield lambda: output("squeue", "-ht", "completed", "-o", "%i").split()


def queued(out, rule):
    """The id and state of that rule's job in the queue, if it has one."""
    for lease in out.glob("state/live/*.permit"):
        with suppress(OSError, ValueError):
            terms = json.loads(lease.read_text())
            if terms["job"].startswith(rule) and terms["ids"]:
                return terms["ids"][0], output("squeue", "-hj", terms["ids"][0], "-o", "%T").strip()
    return None, None


@pytest.mark.parametrize(
    "way", [("--profile", "slurm"), pytest.param(("--cluster", SBATCH), marks=pytest.mark.slow)]
)
def test_a_run_finishes_although_three_jobs_are_lost(slurm, tmp_path, way):
    """The node has two cores, so of three jobs that wait for a file, one stays in the queue."""
    out, names, known = tmp_path / AWKWARD, ["one", "two", "three"], set(every_job())
    config = write_config(tmp_path, size=12, plugins=["waiting"], workflow={"partition": "test"})
    with started("run", config, "--out", out, *way, cwd=waiting_plugin(tmp_path, names)) as process:
        wait_for(lambda: len(list(out.glob("*.began"))) == 2)
        running = [name for name in names if (out / f"{name}.began").exists()]
        (pending,) = set(names) - set(running)
        wait_for(lambda: queued(out, pending)[1] == "PENDING")
        ids = {name: queued(out, name)[0] for name in names}
        output("scancel", ids[pending])
        os.kill(int((out / f"{running[0]}.began").read_text()), signal.SIGKILL)
        output("scontrol", "update", f"JobId={ids[running[1]]}", "EndTime=now+1")
        wait_for(lambda: every_job()[ids[running[1]]][0] == "TIMEOUT", 120)
        (out / "go").touch()
        printed = finished(process)
    assert (out / "report.html").exists() and "TIMEOUT" in printed and "CANCELLED" in printed
    ours = {one: found for one, found in every_job().items() if one not in known}
    assert Counter(state for state, _ in ours.values()) == {
        "COMPLETED": 7,
        "CANCELLED": 1,
        "FAILED": 1,
        "TIMEOUT": 1,
    }
    assert Counter(ours.values())["COMPLETED", "20:00"] == 2  # twice the time of their first try


def test_a_job_that_is_suspended_and_requeued_spends_no_try(slurm, tmp_path):
    """The driver's patience with a silent job is cut to a few seconds, and it has only one try."""
    impatient = (
        "import sys; from lensing_core.campaign.jobs import attempts, launch, queue; "
        "attempts.SILENT_SECONDS = 6; queue.ASKING_SECONDS = 1; launch.TRIES = 1; "
        "from lensing_core.cli.main import main; sys.exit(main())"
    )
    out, known = tmp_path / "out", set(every_job())
    config = write_config(tmp_path, size=12, plugins=["waiting"], delensing={"simulations": 0})
    arguments, folder = (
        ("run", config, "--out", out, "--profile", "slurm"),
        waiting_plugin(tmp_path, ["one"]),
    )
    with started(*arguments, cwd=folder, command=[sys.executable, "-c", impatient]) as process:
        wait_for((out / "one.began").exists)
        job, first = queued(out, "one")[0], (out / "one.began").read_text()
        output("scontrol", "suspend", job)
        time.sleep(12)
        assert every_job()[job][0] == "SUSPENDED"
        output("scontrol", "resume", job)
        output("scontrol", "update", f"JobId={job}", "Requeue=1")
        output("scontrol", "requeue", job)
        wait_for(lambda: "requeued" in process.printed.read_text(), 60)
        time.sleep(2)  # Slurm fails any job that restarts in the second of its requeue
        output("scontrol", "update", f"JobId={job}", "StartTime=now")
        wait_for(lambda: (out / "one.began").read_text() not in ("", first))
        (out / "go").touch()
        printed = finished(process)
    assert "SUSPENDED" in printed and "tried again" not in printed
    ours = {one: found for one, found in every_job().items() if one not in known}
    assert {state for state, _ in ours.values()} == {"COMPLETED"} and ours[job][1] == "10:00"


def test_snakemake_7_submits(slurm, tmp_path):
    if not (snakemake := os.environ.get("SNAKEMAKE7")):
        pytest.skip("SNAKEMAKE7 does not name a Snakemake 7.32; .ci/run installs one")
    before, config = slurm(), write_config(tmp_path, size=12)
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
    assert (tmp_path / "done/report.html").exists()
    assert len(slurm()) >= len(before) + 4


def test_the_batch_script_does_a_whole_run_in_one_allocation(slurm, tmp_path, expected_chi2):
    script, config = ROOT / "workflow/mpi.sbatch", write_config(tmp_path, **SMALL)
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}", "HYDRA_BOOTSTRAP": "fork"}
    command = ["sbatch", "--parsable", "--ntasks=2", script, config, tmp_path / "out"]
    job = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()
    wait_for(lambda: every_job()[job][0] in ("COMPLETED", "FAILED"))
    assert "Report: " in (tmp_path / f"slurm-{job}.out").read_text()
    assert every_job()[job][0] == "COMPLETED" and summary(tmp_path / "out")["chi2"] == expected_chi2


class OrdinaryUser:
    """A driver whose Slurm commands all run as `nobody`, with a clock that the test sets."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.ahead, now = folder, 0.0, time.monotonic
        for name in ("sbatch", "squeue", "scancel"):
            as_nobody = f"setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups"
            script(folder / "bin" / name, f'exec {as_nobody} {shutil.which(name)} "$@"')
        monkeypatch.setenv("PATH", f"{folder / 'bin'}:{os.environ['PATH']}")
        monkeypatch.setenv("LOGNAME", "nobody")
        monkeypatch.setattr(os, "getuid", lambda: NOBODY)
        monkeypatch.setattr(time, "monotonic", lambda: now() + self.ahead)
        (folder / "state/live").mkdir(parents=True)
        self.queue = Queue(folder, folder, Scheduler((str(folder),)), dict(os.environ))

    def submit(self, options):
        """Return the id of a job that cannot start yet."""
        request = f"# properties = {{}}\nsbatch --parsable -o /dev/null {options}\n"
        (self.folder / "state/live/fit.1.request").write_text(request)
        assert self.after(0) == []
        self.queue.submitter.hear(60)
        return next(iter(self.queue.attempts.values())).ids[0]

    def after(self, seconds):
        self.ahead += seconds
        return [outcome for _, outcome in self.queue.poll()]


def reason_of(job):
    return output("/usr/bin/squeue", "-hj", job, "-o", "%r").strip()


@pytest.fixture
def user(slurm, monkeypatch):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield OrdinaryUser(Path(folder), monkeypatch)
        monkeypatch.undo()
    output("scancel", f"--user={NOBODY}")
    output("scontrol", "update", "PartitionName=test", "State=UP")


@pytest.mark.parametrize(
    ("partition", "variable"), [("hidden", "UNUSED"), ("test", "SQUEUE_PARTITION")]
)
def test_an_ordinary_users_live_job_is_not_lost(user, monkeypatch, caplog, partition, variable):
    job = user.submit(f"--hold -p {partition}")
    monkeypatch.setenv(variable, "short")
    assert user.after(70) == [] and "JobHeldUser" in caplog.text
    monkeypatch.setenv("SCANCEL_PARTITION", "short")
    Scheduler(()).cancel([job], [job])
    assert "JobState=CANCELLED" in output("scontrol", "show", "job", job)


def test_a_job_too_long_for_one_partition_may_wait_for_another(user):
    output("scontrol", "update", "PartitionName=test", "State=DOWN")
    job = user.submit("-t 5 -p test,short")
    wait_for(lambda: reason_of(job) == "PartitionTimeLimit", 60)
    assert user.after(11) == []


def test_a_job_too_long_for_its_only_partition_is_refused(user):
    job = user.submit("-t 5 -p short")
    wait_for(lambda: reason_of(job) == "PartitionTimeLimit", 60)
    assert user.after(11) == ["refused"]


@pytest.mark.slow
def test_the_second_stage_is_the_same_on_slurm_and_under_mpi(slurm, tmp_path):
    skies.save(tmp_path / "sky.fits", skies.save_matrix(tmp_path / "matrix.npz")(skies.observed(0)))
    matrix = {"observation_matrix": {"file": "matrix.npz", "ordering": "ring"}}
    config = skies.config_in(tmp_path, instrument=matrix, large_scales={"iterations": 2})
    delens("run", config, "--out", tmp_path / "slurm", "--profile", "slurm")
    delens("run", config, "--out", tmp_path / "mpi", "--mpi", prefix=[BIN / "mpiexec", "-n", "3"])
    first, second = (summary(tmp_path / way, "large_scales") for way in ("slurm", "mpi"))
    assert len(first["steps"]) == 2 and first["estimate"] == pytest.approx(second["estimate"])
