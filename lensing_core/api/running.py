"""Doing a run, and ending its blindness."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from lensing_core import store
from lensing_core.analyses import analyses_for
from lensing_core.api.cache import use_a_writable_cache
from lensing_core.api.results import Results
from lensing_core.campaign import costs, layout
from lensing_core.campaign.jobs import launch, lock
from lensing_core.campaign.run import Run, checked_runs, runs_of
from lensing_core.campaign.state import recall
from lensing_core.config.loading import load_config
from lensing_core.config.schema import Config
from lensing_core.errors import InputError, RunError
from lensing_core.sky import checks

log = logging.getLogger(__name__)


def report_what_there_is(runs: dict[str, Run]) -> None:
    """Write the report of `runs` that have failed."""
    from lensing_core.report.page import write_report

    with suppress(InputError):  # as on a full disk, whose error has been given
        write_report(runs)


def warn_of_replacements(runs: dict[str, Run]) -> None:
    """Warn if these `runs` would replace finished results."""
    if warning := costs.replacement_warning(runs):
        log.warning(warning)


def carry_out(
    config: Config, folder: Path, way: launch.Way, verbose: bool = False
) -> dict[str, Run]:
    """Do all that a `config` asks for in a `folder`, with its jobs sent this `way`.

    Return the finished runs. If `verbose`, all that Snakemake prints is shown.
    """
    from lensing_core.campaign.jobs.supervisor import Supervisor

    runs = checked_runs(config, folder, analyses_for, way.on_cluster)
    way.check()
    with lock.locked(folder):
        warn_of_replacements(runs)
        supervisor = Supervisor(config, runs, way, verbose)
        if (status := supervisor.run()) == 1:
            report_what_there_is(runs)
            causes = "; ".join(f"{job} {cause}" for job, cause in supervisor.failures.items())
            raise RunError(f"The run has failed: {causes}. Its logs are in {folder / layout.LOGS}.")
    if status:
        raise RunError("The run was stopped. The same call carries on from here.", status)
    used = f"Done, in {supervisor.core_seconds / 3600:.3g} core-hours."
    log.info(used if supervisor.passes else "All is up to date.")
    return runs


def run(
    config: str | Path | Mapping[str, Any],
    out: str | Path,
    *,
    cores: int | None = None,
    jobs: int | None = None,
    profile: str | None = None,
    cluster: str | None = None,
    changes: Sequence[str] = (),
) -> Results:
    """Do all that a config asks for, as `delens run` does, and return the results.

    Bad input raises an `InputError`, and a job that fails a `RunError`. A verdict that fails is a
    result like any other.

    Parameters
    ----------
    config
        A YAML file, the name of a preset, or the settings themselves. Paths among those are
        relative to the working folder.
    out
        The folder of the run. What it holds of the same settings is reused.
    cores, jobs
        How many to use on this machine, and to have in a cluster's queue at once.
    profile, cluster
        "slurm" or a Snakemake profile; or else the command that submits a job.
    changes
        As after `--set`, such as "theory.r=0.01".
    """
    for name, count in (("cores", cores), ("jobs", jobs)):
        checks.whole(1 if count is None else count, name)
    if profile and cluster:
        raise InputError("Give a profile or a cluster command, not both.")
    use_a_writable_cache()
    carry_out(load_config(config, changes), Path(out), launch.Way.of(cores, jobs, profile, cluster))
    return Results(Path(out))


def unblind(folder: Path, force: bool = False) -> dict[str, Run]:
    """Show all that the run in a `folder` has withheld, and return its runs.

    It must be finished, and have passed unless one uses `force`.
    """
    from lensing_core.report.findings import Findings
    from lensing_core.report.page import write_report

    runs = runs_of(recall(folder), folder, analyses_for)
    if not (runs[""].is_blind or (folder / layout.BLIND).exists()):
        raise InputError(f"The run in {folder} is not blind.")
    with lock.locked(folder):
        found = {name: Findings.of(one) for name, one in runs.items()}
        if runs[""].is_blind:
            if missing := [line for part in found.values() for line in part.missing]:
                raise InputError(f"The run in {folder} is unfinished. It lacks {missing[0]}")
            failed = [one.subject for part in found.values() for one in part.failures]
            if failed and not force:
                raise InputError(
                    f"The verdict of {folder} has failed: {'; '.join(failed)}. Mend that while the "
                    "run is blind, or unblind it all the same with --force."
                )
            tally = " ".join(f"{name}: " * bool(name) + part.tally for name, part in found.items())
            date = datetime.now(UTC).isoformat(timespec="seconds")
            record = {"date": date, "verdict": tally, "failed": failed, "forced": bool(failed)}
            store.write_json(folder / layout.UNBLINDED, record)
        for one in runs.values():
            one.reseal()
        write_report(runs)
    return runs
