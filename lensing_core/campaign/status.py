"""How far a run has come, and what went wrong."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.campaign.analysis import Catalogue
from lensing_core.campaign.collect import attributes_of
from lensing_core.campaign.jobs.plan import JOBS, report_fingerprint
from lensing_core.campaign.run import Run, recall, runs_of
from lensing_core.campaign.tasks import Task
from lensing_core.store.checkpoint import checkpoint_path
from lensing_core.store.fingerprints import stored_fingerprint


def _trouble(run: Run, task: Task, root: Path) -> str | None:
    path = run.folder / task.path
    if stored_fingerprint(marker := layout.failure(path)) == task.fingerprint:
        failure = store.read_json(marker)
        log = f"\n    log: {root / failure['log']}" if failure["log"] else ""
        return f"FAILED {task.path}: {failure['cause']}{log}"
    if path.exists() and stored_fingerprint(path) is None:
        return f"{task.path} is cut short or damaged, and will be redone."
    if checkpoint_path(path).exists():
        return f"{task.path} is under way, or will resume from its checkpoint."
    return None


def _lines(run: Run, root: Path) -> Iterator[str]:
    wanted, missing = run.wanted(), run.missing()
    left = Counter(task.rule.name for task in missing)
    for rule, count in Counter(task.rule.name for task in wanted).items():
        yield f"{rule:<10} {count - left[rule]:>6} of {count} done"
    yield from filter(None, (_trouble(run, task, root) for task in missing))
    for path in sorted({task.path for task in wanted} - {task.path for task in missing}):
        if path.suffix == ".h5":
            found = attributes_of(run.folder / path)
            if found.get("converged") is False:
                yield f"{path} did not converge."
    for analysis in run.analyses:
        yield from analysis.headlines(run)


def status(folder: Path, catalogue: Catalogue) -> Iterator[str]:
    runs = runs_of(recall(folder), folder, catalogue)
    for name, run in runs.items():
        yield f"part {name}" if name else str(folder)
        yield from (f"  {line}" for line in _lines(run, folder))
    plan = folder / layout.STATE / "plan.json"
    for job in store.read_json(plan)["jobs"] if plan.exists() else ():
        log = folder / layout.LOGS / f"{job}.log"
        started = log.exists() and log.stat().st_mtime > plan.stat().st_mtime
        if started and not (folder / JOBS / f"{job}.done").exists():
            yield f"Running, stopped or failed: {log}"
    if stored_fingerprint(folder / layout.REPORT) == report_fingerprint(runs):
        yield f"Report: {folder / layout.REPORT}"
    else:
        yield "There is no report of these settings yet."
