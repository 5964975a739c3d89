"""Runs as processes of their own, and stand-ins for a scheduler. It imports nothing of ours."""

import os
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil

from tests.support import DELENS

WAITING = """
import os, signal, time
from functools import partial
from pathlib import Path
from lensing_core.extend import Analysis, Content, Rule

def wait(name, worker):
    if name == "doomed":
        os.kill(os.getpid(), signal.SIGKILL)
    (worker.folder / f"{name}.began").write_text(str(os.getpid()))
    while not (worker.folder / "go").exists():
        time.sleep(0.1)
    return Content.summary({})

class Waiting(Analysis):
    def plan(self, planner):
        for name in NAMES:
            planner.add(Rule(name, "It waits."), Path(f"{name}.json"), partial(wait, name))

ANALYSES = [Waiting()]
"""


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def waiting_plugin(folder, names):
    """Write the module `waiting`, whose tasks wait for a file `go`. Return its folder."""
    (folder / "waiting.py").write_text(f"{WAITING}\nNAMES = {names!r}\n")
    return folder


def script(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def idle_slurm(folder, listed=True):
    """Commands that take jobs and never start them. Job 7 is another run's. Return the PATH."""
    script(
        folder / "bin/sbatch",
        f'echo "$SBATCH_ACCOUNT $SBATCH_QOS $*" >>{folder}/submitted\n'
        f"echo $((100 + $(wc -l <{folder}/submitted)))",
    )
    ours = '; echo "101|PENDING|Priority|main|$PWD"' * listed
    script(folder / "bin/squeue", f'echo "7|PENDING|Priority|main|/elsewhere"{ours}')
    script(folder / "bin/scancel", f'echo "$*" >>{folder}/cancelled')
    return {"PATH": f"{folder / 'bin'}:{os.environ['PATH']}"}


@contextmanager
def started(*arguments, cwd, command=DELENS, **variables):
    """Start it with `cwd` on Python's path. Whatever is left of it is killed at the end."""
    paths = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(cwd)]))
    with (cwd / "printed").open("w") as printed:
        process = subprocess.Popen(
            [*command, *map(str, arguments)],
            cwd=cwd,
            env=os.environ | {"PYTHONPATH": paths} | variables,
            stdin=subprocess.DEVNULL,
            stdout=printed,
            stderr=printed,
            start_new_session=True,
        )
    process.printed = cwd / "printed"
    try:
        yield process
    finally:
        with suppress(psutil.Error, ProcessLookupError):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        print(process.printed.read_text())


def finished(process, status=0, seconds=400):
    assert process.wait(seconds) == status
    return process.printed.read_text()
