# `delens` validates the config and batches the results that are missing into jobs. The rules only
# look those jobs up, so Snakemake may be of another version, in another environment, than `delens`.

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import yaml

CLUSTER_FLAGS = ("--cluster", "--executor", "-e", "--profile", "--slurm", "--drmaa")


def find_delens():
    if IS_SUPERVISED:
        return [sys.executable, "-m", "lensing_core"]
    if shutil.which("delens", path=os.path.dirname(sys.executable)):
        return [os.path.join(os.path.dirname(sys.executable), "delens")]
    if shutil.which("delens"):
        return [shutil.which("delens")]
    if importlib.util.find_spec("lensing_core"):
        return [sys.executable, "-m", "lensing_core"]
    sys.exit("error: delens is not on the PATH. Install lensing-core, or activate its environment.")


def make_plan(source, folder):
    """`delens` reads the first config file itself. Further files and --config change it."""
    original = yaml.safe_load(Path(source).read_bytes())
    changes = {k: v for k, v in config.items() if k != "out" and original.get(k) != v}
    command = [*DELENS, "_plan", str(source), f"--out={folder}"]
    command += [f"--set={key}={json.dumps(value, ensure_ascii=False)}" for key, value in changes.items()]
    if any(argument.split("=")[0] in CLUSTER_FLAGS for argument in sys.argv):
        command.append("--on-cluster")
    if status := subprocess.run(command).returncode:
        sys.stderr.flush()
        os._exit(status)  # Snakemake would bury the message under a traceback


def read(path):
    return json.loads(Path(path).read_text())


def marks_of(jobs):
    """The files that say that these jobs are done."""
    return [f"state/jobs/{name}.done" for name in jobs]


@cache
def the_plan():
    return read("state/plan.json")


def targets():
    """The jobs that each target waits for. Its name may start with the folder of the run."""
    planned = {} if IN_JOB or IS_SUPERVISED else the_plan().get("targets", {})
    in_full = {os.path.join(FOLDER, name): jobs for name, jobs in planned.items()}
    return planned | {name: jobs for name, jobs in in_full.items() if name in sys.argv}


def kinds_of_job():
    descriptions = sorted(Path("state/jobs").glob("*/description.txt"))
    return {path.parent.name: path.read_text(encoding="utf-8") for path in descriptions}


def job_of(rule, wildcards):
    return read(f"state/jobs/{rule}/{wildcards.job}.json")


def earlier_jobs(rule):
    return lambda wildcards: marks_of(job_of(rule, wildcards)["needs"])


def threads_of(rule):
    return lambda wildcards: job_of(rule, wildcards)["threads"]


def request(rule, key):
    """A job that has run out of time or memory asks for more, as `delens run` has noted."""

    def look_up(wildcards, attempt):
        more = Path(f"state/live/{rule}.{wildcards.job}.more")
        return (read(more) if attempt > 1 and more.exists() else job_of(rule, wildcards))[key]

    return look_up


def resources_of(rule):
    """Memory and time as the plan estimates them, and any account and partition."""
    estimated = {key: request(rule, key) for key in ("mem_mb", "runtime")}
    return estimated | the_plan().get("resources", {})


def show_status():
    if not IS_SUPERVISED:
        subprocess.run([*DELENS, "status", str(Path("state").resolve().parent)])


DELENS = find_delens()
RUN_JOB = "exec {DELENS:q} _job state/jobs/{rule}/{wildcards.job}.json --threads {threads} >>{log} 2>&1"
FOLDER = "."
if not IS_SUPERVISED and (workflow.configfiles or not Path("state/plan.json").exists()):
    SOURCE = [*workflow.configfiles, Path(workflow.basedir, "config/demo.yaml")][0]
    if not workflow.overwrite_workdir:
        FOLDER = str(config.get("out", f"results/{Path(SOURCE).stem}"))
    if not IN_JOB:
        LOCK = take_the_lock(FOLDER)
        make_plan(SOURCE, FOLDER)
elif not (IS_SUPERVISED or IN_JOB):
    LOCK = take_the_lock(FOLDER)
