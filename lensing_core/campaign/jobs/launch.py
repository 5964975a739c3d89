"""Handing a planned run to Snakemake."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from lensing_core.campaign import layout
from lensing_core.campaign.jobs import queue
from lensing_core.campaign.jobs.scheduler import SBATCH, located_command, slurm_environment
from lensing_core.compute.cache import cache_folder
from lensing_core.config.loading import bundled
from lensing_core.config.sections import WorkflowSection
from lensing_core.errors import InputError
from lensing_core.store.fingerprints import digest

DEFAULT_JOBS = 100
TRIES = 4
SNAKEMAKE_LOG = layout.LOGS / "snakemake.log"


def _users_profile(name: str) -> Path | None:
    """Return None for our own `slurm`. A folder counts only if it holds a profile."""
    config_home = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")  # noqa: PTH111
    for folder in (
        Path(name),
        *(Path(home, "snakemake", name) for home in (config_home, "/etc/xdg")),
    ):
        if any(folder.glob("config*.yaml")) or any(folder.glob("profile*.yaml")):
            return folder.resolve()
    if name != "slurm":
        raise InputError(
            f"--profile {name} is not a folder with a config.yaml, one of your Snakemake "
            "profiles, or one of ours (slurm)."
        )
    return None


@dataclass(frozen=True)
class Way:
    """Where jobs run: here, by a submit `command`, or by the user's Snakemake `profile`."""

    cores: int | None = None
    jobs: int | None = None
    command: str | None = None
    profile: Path | None = None

    @classmethod
    def of(
        cls, cores: int | None, jobs: int | None, profile: str | None, cluster: str | None
    ) -> "Way":
        if cluster:
            return cls(cores, jobs, command=located_command(cluster))
        if profile and not (found := _users_profile(profile)):
            return cls(cores, jobs, command=SBATCH)
        return cls(cores, jobs, profile=found if profile else None)

    @property
    def on_cluster(self) -> bool:
        return bool(self.command or self.profile)

    def check(self) -> None:
        if self.command == SBATCH and not shutil.which("sbatch"):
            raise InputError("--profile slurm needs sbatch, which is not on the PATH.")

    def options(self) -> list[str]:
        """Return Snakemake's."""
        if not self.on_cluster:
            return ["--cores", str(self.cores or self.jobs or usable_cores())]
        options = ["--local-cores", str(self.cores or 1)]
        if self.profile:
            return [
                *options,
                "--profile",
                str(self.profile),
                *["--jobs", str(self.jobs)] * bool(self.jobs),
            ]
        return [
            *options,
            f"--jobs={self.jobs or DEFAULT_JOBS}",
            "--executor=cluster-generic",
            f"--cluster-generic-submit-cmd={queue.request_command(self.command or '')}",
            f"--cluster-generic-status-cmd={queue.STATUS_COMMAND}",
            "--seconds-between-status-checks=2",
            "--max-status-checks-per-second=200",
            "--latency-wait=60",
        ]


def plainly_named(folder: Path) -> Path:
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


def environment(section: WorkflowSection) -> dict[str, str]:
    """Return that of Snakemake and of submit commands. Only --profile chooses a profile."""
    variables = {name: value for name, value in os.environ.items() if name != "SNAKEMAKE_PROFILE"}
    if paths := variables.get("PYTHONPATH"):  # jobs start in another folder
        variables["PYTHONPATH"] = os.pathsep.join(
            str(Path(p).absolute()) for p in paths.split(os.pathsep)
        )
    return variables | slurm_environment(section)


def start_snakemake(folder: Path, way: Way, variables: dict[str, str]) -> subprocess.Popen[bytes]:
    """It has a session of its own, so Ctrl-C reaches us alone. It ends if its input closes."""
    shutil.rmtree(folder / ".snakemake/incomplete", ignore_errors=True)  # the plan knows better
    command = [sys.executable, "-m", "snakemake", "--snakefile", str(bundled() / "Snakefile")]
    command += ["--nolock", "--rerun-incomplete", "--keep-going", "--scheduler=greedy"]
    command += [f"--retries={TRIES - 1}", "--drop-metadata", *way.options()]
    (folder / layout.LOGS).mkdir(exist_ok=True)
    with (folder / SNAKEMAKE_LOG).open("ab") as log:
        return subprocess.Popen(
            command,
            cwd=folder,
            env=variables | {"DELENS_SUPERVISES": "1"},
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )


def usable_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1
