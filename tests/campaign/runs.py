"""Helpers for tests of whole runs."""

import json

from lensing_core.analyses import analyses_for
from lensing_core.campaign.jobs.job import run_job
from lensing_core.campaign.jobs.plan import make_plan
from lensing_core.campaign.run import checked_runs, runs_of
from lensing_core.campaign.state import recall
from lensing_core.config.loading import load_config
from lensing_core.report.page import write_report

SMALL = {"mask": {"border_deg": 0.2}, "ensemble": {"size": 5}}
AWKWARD = 'it\'s a "$HOME" `dir`; µ'


def work(config_path, folder, *changes):
    """Plan a run and do its jobs here, but for the report. Return the files made, and failures."""
    config = load_config(config_path, changes)
    made, failures = [], 0
    plan = make_plan(config, checked_runs(config, folder, analyses_for, False), False)
    for name in list(plan)[:-1]:
        job = folder / f"state/jobs/{name}.json"
        made += json.loads(job.read_text())["tasks"]
        failures += run_job(job, 1, analyses_for)
    return set(made), failures


def report(folder):
    """Write the report of a finished run, and return its text."""
    write_report(runs_of(recall(folder), folder, analyses_for))
    return (folder / "report.html").read_text()


def summary(folder, name="ensemble"):
    def refuse(constant):
        raise ValueError(f"{constant} is not JSON")

    return json.loads((folder / name / "summary.json").read_text(), parse_constant=refuse)
