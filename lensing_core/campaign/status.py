"""How far a run has come, and what went wrong."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

from lensing_core import store
from lensing_core.campaign import layout
from lensing_core.campaign.blinding import root_of
from lensing_core.campaign.findings import what_there_is
from lensing_core.campaign.jobs.attempts import Attempt
from lensing_core.campaign.jobs.plan import report_fingerprint, undecided
from lensing_core.campaign.jobs.tickets import Ticket
from lensing_core.campaign.run import Catalogue, Run, runs_of
from lensing_core.campaign.state import recall
from lensing_core.campaign.tasks import Task
from lensing_core.store.checkpoint import checkpoint_path
from lensing_core.store.fingerprints import stored_fingerprint

MOST_LINES = 20  # of one kind


def _trouble(run: Run, task: Task, root: Path) -> str | None:
    path = run.folder / task.path
    if stored_fingerprint(marker := layout.failure(path)) == task.fingerprint:
        failure = store.read_json(marker)
        log = f"\n    log: {root / failure['log']}" if failure["log"] else ""
        return f"FAILED {task.path}: {failure['cause']}{log}"
    if path.exists() and run.stored_fingerprint(task.path) is None:
        return f"{task.path} is cut short or damaged, and will be redone."
    if checkpoint_path(path).exists():
        return f"{task.path} is under way, or will resume from its checkpoint."
    return None


def troubles(run: Run, missing: list[Task], root: Path) -> list[str]:
    """Return a line on each of a `run`'s `missing` tasks that has failed or is damaged.

    Paths are given from the `root`. Only tasks that have left some file are looked into.
    """

    @cache
    def names_in(folder: str) -> set[str]:
        with suppress(OSError):
            found = os.listdir(run.folder / folder)  # noqa: PTH208
            return {name.removesuffix(".checkpoint").removesuffix(".failed.json") for name in found}
        return set()

    begun = (
        task for task in missing if task.path.name in names_in(str(task.path).rpartition("/")[0])
    )
    return _first_few(list(filter(None, (_trouble(run, task, root) for task in begun))))


def _first_few(lines: list[str]) -> list[str]:
    more = len(lines) - MOST_LINES
    return [*lines[:MOST_LINES], f"… and {more:,} more."] if more > 0 else lines


def unconverged(run: Run, missing: list[Task]) -> list[str]:
    """Return a line for each finished fit that did not converge."""
    left = {task.path for task in missing}
    paths = (
        task.path for task in run.wanted() if task.path not in left and task.path.suffix == ".h5"
    )
    entries = ((path, run.ledger.entry(path)) for path in paths)
    lines = [f"{path} did not converge." for path, one in entries if one and one.converged is False]
    return _first_few(lines)


def only_one_of(missing: list[Task], rule: str) -> str:
    """Return words that name the result of a `rule` which is missing, if it is just one."""
    paths = [task.path for task in missing if task.rule.name == rule and task.is_likely]
    return f": {paths[0]} is missing or out of date" if len(paths) == 1 else ""


def _lines(run: Run, root: Path) -> Iterator[str]:
    missing = run.unfinished()
    later = undecided(missing)
    unlikely = Counter(t.rule.name for t in missing if not t.is_likely and t.path in later)
    left = Counter(task.rule.name for task in missing)
    for rule, count in Counter(task.rule.name for task in run.wanted()).items():
        done = f"{count - left[rule]:>6} of {count - unlikely[rule]} done"
        yield f"{rule:<10} {done}{only_one_of(missing, rule)}"
    yield from troubles(run, missing, root)
    yield from unconverged(run, missing)
    lacking: list[str] = []
    for analysis in map(run.shown, run.analyses):
        answers = what_there_is(partial(analysis.answers, run), lacking)
        yield from (answer.sentence for answer in answers)
        yield from what_there_is(partial(analysis.headlines, run), lacking)
    yield from lacking


def state_of_blinding(run: Run) -> list[str]:
    """Return a line if a `run` is blind, or has been."""
    if run.is_blind:
        return ["This run is blind: r, A_lens and BB are withheld until `delens unblind`."]
    if not (path := root_of(run.folder) / layout.UNBLINDED).exists():
        return []
    record = store.read_json(path)
    return [f"Unblinded on {record['date']}. The verdict then was: {record['verdict']}"]


def _jobs(folder: Path) -> list[str]:
    lines = []
    for attempt in map(Attempt.of, Ticket.all_in(folder)):
        attempt.listen()
        state = attempt.outcome() or ("running" if attempt.heartbeat else "queued")
        if state != "finished":
            lines.append(f"Job {state}: {folder / layout.LOGS / attempt.job}.log")
    return _first_few(sorted(lines))


def status(folder: Path, catalogue: Catalogue) -> Iterator[str]:
    """Yield the lines of `delens status` for a `folder`, whose analyses are in the `catalogue`."""
    runs = runs_of(recall(folder), folder, catalogue)
    for name, run in runs.items():
        yield f"part {name}" if name else str(folder)
        yield from (f"  {line}" for line in _lines(run, folder))
    yield from state_of_blinding(runs[""])
    yield from _jobs(folder)
    if stored_fingerprint(folder / layout.REPORT) == report_fingerprint(runs):
        yield f"Report: {folder / layout.REPORT}"
    else:
        yield "There is no report of these settings yet."
