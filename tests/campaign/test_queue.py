"""The driver's view of its jobs, without Snakemake and with a clock that the tests set."""

import os
import time
from dataclasses import asdict

import pytest

from lensing_core import store
from lensing_core.campaign.jobs.queue import Queue
from lensing_core.campaign.jobs.scheduler import Scheduler, job_id, located_command
from lensing_core.campaign.jobs.tickets import Heartbeat
from tests.campaign.processes import idle_slurm, lines, script


class Cluster:
    def __init__(self, folder, monkeypatch):
        self.folder, self.ahead, now = folder, 0.0, time.monotonic
        monkeypatch.setattr(time, "monotonic", lambda: now() + self.ahead)
        monkeypatch.setenv("PATH", idle_slurm(folder)["PATH"])
        store.write_json(folder / "state/jobs/fit/1.json", {"runtime": 10, "mem_mb": 100})
        (folder / "state/live").mkdir()

    def submit(self, command, **commands):
        scheduler = Scheduler((str(self.folder),), **commands)
        self.queue = Queue(self.folder, self.folder, scheduler, dict(os.environ))
        (self.folder / "state/live/fit.1.request").write_text(f"# properties = {{}}\n{command}\n")
        return self.after(0)

    def heartbeat(self, **values):
        (attempt,) = self.queue.attempts.values()
        store.write_json(
            attempt.ticket.path("beat"), {"beat": asdict(Heartbeat("far", 1, **values))}
        )
        return self.after(0)

    def slurm_says(self, state, reason="None", folder=None, only_with=""):
        """The stand-in prints what --format asks for, if its arguments hold `only_with`."""
        row = f"s/%i/101/; s/%T/{state}/; s/%r/{reason}/; s/%P/main/; s,%Z,{folder or self.folder},"
        listing = f'echo "$*" | grep -e "{only_with}" | sed "s/.*--format=//; {row}"'
        script(self.folder / "bin/squeue", listing)

    def after(self, seconds):
        self.ahead += seconds
        return [outcome for _, outcome in self.queue.poll()]

    def more(self):
        path = self.folder / "state/live/fit.1.more"
        return (
            [store.read_json(path)[key] for key in ("runtime", "mem_mb")] if path.exists() else None
        )


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    return Cluster(tmp_path, monkeypatch)


def test_a_silent_job_on_another_node_is_lost_within_two_minutes(cluster):
    cluster.submit("echo 5; true")
    assert (
        cluster.heartbeat()
        == cluster.after(60)
        == cluster.heartbeat(done=1)
        == cluster.after(60)
        == []
    )
    assert cluster.after(20) == ["lost"] and cluster.more() == [20, 150]
    assert lines(cluster.folder / "state/live/fit.1.status") == ["failed"]


@pytest.mark.parametrize(("state", "more"), [("TIMEOUT", [20, 100]), ("OUT_OF_MEMORY", [10, 200])])
def test_a_retry_gets_more_of_what_ran_out(cluster, state, more):
    cluster.submit("sbatch")
    cluster.heartbeat()
    cluster.slurm_says(state)
    assert cluster.after(20) == ["lost"] and cluster.more() == more


def test_a_long_wait_is_no_loss_but_a_request_that_can_never_start_is(cluster):
    cluster.submit("sbatch")
    assert cluster.after(10**5) == [] and len(lines(cluster.folder / "submitted")) == 1
    cluster.slurm_says("PENDING", "PartitionTimeLimit")
    assert cluster.after(11) == ["refused"] and lines(cluster.folder / "cancelled") == ["101"]


@pytest.mark.parametrize("reason", ["InvalidAccount", "InvalidQOS", "QOSGrpCpuLimit"])
def test_a_reason_that_may_clear_is_shown_but_cancels_nothing(cluster, caplog, reason):
    cluster.submit("sbatch")
    cluster.slurm_says("PENDING", reason)
    assert cluster.after(11) == [] and reason not in caplog.text
    for seconds, times in ((60, 1), (60, 1), (200, 2)):
        assert cluster.after(seconds) == [] and caplog.text.count(reason) == times


@pytest.mark.parametrize("printed", ["101;far", "Submitted batch job 101 on cluster far"])
def test_a_job_on_another_cluster_is_asked_about_and_cancelled_there(cluster, printed):
    script(cluster.folder / "bin/sbatch", f'echo "{printed}"')
    cluster.submit("sbatch")
    cluster.slurm_says("PENDING", only_with="--clusters=far")
    assert cluster.after(30) == []
    cluster.slurm_says("PENDING", "PartitionTimeLimit", only_with="--clusters=far")
    assert cluster.after(11) == ["refused"]
    assert lines(cluster.folder / "cancelled") == ["--clusters=far 101"]


def test_a_wrappers_id_is_never_taken_for_anothers_job(cluster):
    cluster.slurm_says("CANCELLED", folder="/elsewhere")
    cluster.submit("echo 101; true")
    assert cluster.after(30) == [] and cluster.heartbeat(state="stopped") == ["stopped"]
    assert not (cluster.folder / "cancelled").exists()


def test_a_job_that_cannot_be_asked_about_gets_ever_rarer_spares(cluster):
    cluster.submit(f"echo 5; echo >>{cluster.folder}/copies")
    for seconds, copies in ((80, 1), (20, 2), (170, 2), (20, 3)):
        assert cluster.after(seconds) == [] and len(lines(cluster.folder / "copies")) == copies


def test_the_users_own_status_and_cancel_commands(cluster):
    cancel = f"echo >>{cluster.folder}/ended"
    status = str(script(cluster.folder / "status", f'grep -qx "$1" {cluster.folder}/alive'))
    (cluster.folder / "alive").write_text("5.pbs\n")
    cluster.submit("echo 5.pbs; true", status_command=status, cancel_command=cancel)
    assert cluster.after(500) == []
    (cluster.folder / "alive").write_text("")
    assert cluster.after(20) == ["lost"] and lines(cluster.folder / "ended") == ["5.pbs"]


def test_a_failed_submission_is_reported(cluster):
    assert cluster.submit("false") == ["refused"]


@pytest.mark.parametrize(
    "printed",
    [
        "12",
        "Submitted batch job 12",
        "Job <12> is submitted.",
        'Your job 12 ("x") is',
    ],
)
def test_ids_as_schedulers_print_them(printed):
    assert job_id(printed) == "12"


def test_files_in_a_submit_command_get_their_full_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("sbatch", "submit.py"):
        (tmp_path / name).touch()
    assert located_command("python submit.py -o {log}") == f"python {tmp_path}/submit.py -o {{log}}"
    assert located_command("sbatch -J 'a b'") == "sbatch -J 'a b'"


def submissions(cluster):
    return len(lines(cluster.folder / "submitted"))


def has_spent_a_try(cluster):
    return (cluster.folder / "state/live/fit.1.status").exists() or cluster.more() is not None


def every_job_is(cluster, state):
    rows = f'for n in $(seq 101 130); do echo "$n|{state}|None|main|$PWD"; done'
    script(cluster.folder / "bin/squeue", rows)


@pytest.mark.parametrize("state", ["PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "CANCELLED"])
@pytest.mark.parametrize("last_word", ["running", "stopped"])
def test_a_job_that_slurm_ends_goes_back_without_spending_a_try(cluster, state, last_word):
    cluster.submit("sbatch")
    for count in range(2, 8):
        every_job_is(cluster, "RUNNING")
        assert cluster.heartbeat(state=last_word) == []
        every_job_is(cluster, state)
        assert cluster.after(20) == ["interrupted"] and submissions(cluster) == count
    assert not has_spent_a_try(cluster)


def test_a_job_that_is_cancelled_again_and_again_is_given_up(cluster):
    cluster.submit("sbatch")
    every_job_is(cluster, "CANCELLED")
    assert [cluster.after(20) for _ in range(11)] == 10 * [["interrupted"]] + [["lost"]]


@pytest.mark.parametrize("state", ["SUSPENDED", "STOPPED", "COMPLETING"])
def test_a_frozen_job_is_not_lost(cluster, state):
    cluster.submit("sbatch")
    cluster.heartbeat()
    cluster.slurm_says(state)
    assert cluster.after(100) == cluster.after(10**5) == []
    cluster.slurm_says("RUNNING")
    assert cluster.after(20) == [] and cluster.heartbeat(state="finished") == ["finished"]
    assert not (cluster.folder / "cancelled").exists()


def test_the_schedulers_word_comes_before_a_missing_beat_but_not_for_ever(cluster, caplog):
    cluster.submit("sbatch")
    cluster.heartbeat()
    cluster.slurm_says("RUNNING")
    assert cluster.after(200) == [] and "is silent" in caplog.text
    assert cluster.after(800) + cluster.after(10) == ["lost"]


@pytest.mark.parametrize("last_word", ["running", "stopped"])
def test_a_requeued_job_keeps_its_place_and_its_tries(cluster, last_word):
    cluster.submit("sbatch")
    cluster.slurm_says("RUNNING")
    cluster.after(11), cluster.heartbeat(state=last_word)
    cluster.slurm_says("PENDING", "BeginTime")
    assert cluster.after(20) == cluster.after(1000) == [] and submissions(cluster) == 1
    assert not list(cluster.folder.glob("state/live/*.beat")) and not has_spent_a_try(cluster)
    assert cluster.heartbeat(state="finished") == ["finished"]


POLICY = "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"


def refusing(cluster, *errors):
    """Make sbatch fail so until the file `room` exists."""
    said = "".join(f'echo "sbatch: error: {error}" >&2; ' for error in errors)
    taking = (cluster.folder / "bin/sbatch").read_text()
    refusal = f"echo >>{cluster.folder}/asked; {said}exit 1"
    script(
        cluster.folder / "bin/sbatch", f"[ -e {cluster.folder}/room ] || {{ {refusal}; }}\n{taking}"
    )


@pytest.mark.parametrize(
    "errors",
    [
        ("AssocMaxSubmitJobLimit", POLICY),
        ("QOSMaxSubmitJobPerUserLimit", POLICY),
        ("Unable to contact slurm controller (connect failure)",),
        ("Socket timed out on send/recv operation",),
    ],
)
def test_a_refusal_that_clears_is_waited_out_ever_more_slowly(cluster, caplog, errors):
    refusing(cluster, *errors)
    assert cluster.submit("sbatch") == [] and errors[0] in caplog.text
    assert not any(cluster.after(1) for _ in range(300))
    assert 5 < len(lines(cluster.folder / "asked")) < 12 and cluster.after(10**5) == []
    (cluster.folder / "room").touch()
    assert cluster.after(200) == [] and submissions(cluster) == 1 and not has_spent_a_try(cluster)
    assert "spare" not in caplog.text


@pytest.mark.parametrize(
    ("errors", "seconds"),
    [
        (("QOSMaxWallDurationPerJobLimit", POLICY), 0),
        (("Invalid partition name specified",), 0),
        (("Required partition not available (inactive or drain)",), 4000),
    ],
)
def test_one_that_does_not_clear_ends_the_job(cluster, errors, seconds):
    refusing(cluster, *errors)
    outcomes = cluster.submit("sbatch")
    assert outcomes == ["refused"] * (not seconds)
    assert outcomes + cluster.after(seconds) == ["refused"]


def test_a_failing_squeue_shows_its_error_and_loses_no_job(cluster, caplog):
    cluster.submit("sbatch")
    script(cluster.folder / "bin/squeue", "echo 'slurm_load_jobs error: Zero Bytes' >&2; exit 1")
    assert cluster.after(100) == [] and "squeue fails: slurm_load_jobs error" in caplog.text
    assert "status_command" not in caplog.text


def test_a_hanging_squeue_gives_way_to_a_stop(cluster):
    script(cluster.folder / "bin/squeue", f"touch {cluster.folder}/began; sleep 600")
    scheduler = Scheduler((), is_stopped=(cluster.folder / "began").exists)
    assert scheduler.standings(["101"], ["101"]) == {} and not scheduler.trouble  # no time-out
