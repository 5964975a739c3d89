"""`delens _job`: one job of a run, which needs nothing of what plans or launches them."""

import logging
import shutil
from argparse import Namespace

from lensing_core.analyses import analyses_for
from lensing_core.campaign import layout
from lensing_core.campaign.jobs import lock
from lensing_core.campaign.jobs.job import folder_of, name_of, run_job
from lensing_core.campaign.jobs.plan import REPORT_RULE
from lensing_core.campaign.jobs.tickets import Ticket, beating
from lensing_core.campaign.run import Run, runs_of
from lensing_core.campaign.state import recall

log = logging.getLogger(__name__)


def finish(runs: dict[str, Run], cores: int = 1) -> None:
    """Write the report of finished `runs` on so many `cores`, and clear their scratch files."""
    from lensing_core.report.page import write_report

    write_report(runs, cores)
    for part in runs.values():
        shutil.rmtree(part.folder / layout.SKIES, ignore_errors=True)


def job(arguments: Namespace) -> int:
    file, folder = arguments.file, folder_of(arguments.file)
    ticket = Ticket(folder, arguments.ticket) if arguments.ticket else Ticket(folder)
    if lock.is_cancelled(folder):
        log.error("The run has been cancelled.")
        return 1
    if not arguments.ticket:
        ticket.lease(name_of(file))
    with beating(ticket) as heartbeat:
        if file.parent.name == REPORT_RULE.name:
            finish(runs_of(recall(folder), folder, analyses_for), arguments.threads or 1)
        elif run_job(
            file, arguments.threads, analyses_for, lambda n: setattr(heartbeat, "done", n)
        ):
            return 1
        file.with_suffix(".done").touch()
    return 0
