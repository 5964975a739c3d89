"""Handing a planned run to Snakemake."""

import errno
import fcntl
import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lensing_core.campaign import layout
from lensing_core.compute.cache import cache_folder
from lensing_core.config.loading import bundled
from lensing_core.errors import InputError
from lensing_core.store.fingerprints import digest

DEFAULT_JOBS = 100


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder, through `exec` too. Unlike Snakemake's lock, this one dies with us."""
    path = folder / layout.STATE / "lock"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("a")
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None
    with file:
        os.set_inheritable(file.fileno(), True)
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno == errno.EWOULDBLOCK:  # without locks, renames still keep files whole
                raise InputError(f"Another delens is at work in {folder}.") from None
        yield


def find_profile(name: str) -> str:
    shipped = {path.name: path for path in (bundled() / "workflow/profiles").iterdir()}
    if Path(name).is_dir():
        return str(Path(name).resolve())
    homes = (os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config", "/etc/xdg")
    own = [path for home in homes if (path := Path(home, "snakemake", name)).is_dir()]
    if not own and name not in shipped:
        raise InputError(
            f"--profile {name} is not a folder, one of your Snakemake profiles, or one of ours "
            f"({', '.join(shipped)})."
        )
    return str(own[0] if own else shipped[name])


def _plainly_named(folder: Path) -> Path:
    """Executors paste their folder into shell commands. An awkward name gets a stand-in."""
    if re.fullmatch(r"[\w/.+-]+", str(folder), re.ASCII):
        return folder
    stand_in = cache_folder() / "runs" / digest(str(folder))
    try:
        stand_in.mkdir(parents=True, exist_ok=True)
        for name in (layout.STATE, layout.LOGS):
            (folder / name).mkdir(exist_ok=True)
            with suppress(FileExistsError):
                (stand_in / name).symlink_to(folder / name)
    except OSError as error:
        raise InputError(
            f"Cannot write to {stand_in}: {error.strerror}. Choose a plainer name for --out."
        ) from None
    return stand_in


def snakemake(
    folder: Path, cores: int | None, jobs: int | None, profile: str | None, cluster: str | None
) -> int:
    """Run the plan, and return Snakemake's exit status."""
    command = [sys.executable, "-m", "snakemake", "--snakefile", str(bundled() / "Snakefile")]
    command += ["--nolock", "--rerun-incomplete", "--keep-going", "--scheduler", "greedy"]
    folder = folder.resolve()
    if profile:
        command += ["--profile", profile]
    if cluster:
        command += ["--executor", "cluster-generic", "--cluster-generic-submit-cmd", cluster]
        command += ["--latency-wait", "60"]
        jobs = jobs or DEFAULT_JOBS
    if profile or cluster:
        command += ["--jobs", str(jobs)] * bool(jobs) + ["--local-cores", str(cores or 1)]
        folder = _plainly_named(folder)
    else:
        command += ["--cores", str(cores or jobs or usable_cores()), "--quiet", "rules", "host"]
    return subprocess.run(command, cwd=folder).returncode


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1
