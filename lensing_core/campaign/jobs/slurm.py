"""All that Slurm can say of a job, and what a run does about it.

The words are those of `job_state_string`, `slurm_errno.c` and `job_state_reason.c` in Slurm's
source. Only a job's own failure spends one of its tries.
"""

import math
import re
from enum import Enum, auto


class Action(Enum):
    """What to do about a job."""

    WAIT = auto()  # it is in the queue, perhaps for a second time
    WATCH = auto()  # it runs, and should show signs of life
    WAIT_IN_SILENCE = auto()  # it is frozen, or is being cleared away, and can show none
    ASK_THE_JOB = auto()  # it has left the queue, and only it knows whether it did its work
    RESUBMIT = auto()  # it has done nothing wrong, however often that happens
    RESUBMIT_WARILY = auto()  # the same, but someone or something may want it gone
    RETRY = auto()  # this and the next three spend a try
    RETRY_WITH_MORE_TIME = auto()
    RETRY_WITH_MORE_MEMORY = auto()
    RETRY_AS_AT_FIRST = auto()  # the queue will not take what it asks for
    SUBMIT_LATER = auto()
    SUBMIT_LATER_WARILY = auto()  # the refusal may also be for good


# By what is said: a job's state, its reason for waiting, or the error of sbatch. In each, the first
# pattern that is found counts, and the last stands for all that a later Slurm may add.
ACTIONS = {
    "state": {
        "^(PENDING|CONFIGURING|EXPEDITING)$": Action.WAIT,
        "^(REQUEUED|REQUEUE_FED|REQUEUE_HOLD|RESV_DEL_HOLD|SPECIAL_EXIT)$": Action.WAIT,
        "^(RUNNING|RESIZING|SIGNALING)$": Action.WATCH,
        "^(SUSPENDED|STOPPED|COMPLETING|STAGE_OUT)$": Action.WAIT_IN_SILENCE,
        "^REVOKED$": Action.WATCH,  # another cluster of the federation runs it
        "^COMPLETED$": Action.ASK_THE_JOB,
        "^PREEMPTED$": Action.RESUBMIT,
        "^(NODE_FAIL|BOOT_FAIL|CANCELLED)$": Action.RESUBMIT_WARILY,
        "^FAILED$": Action.RETRY,
        "^TIMEOUT$": Action.RETRY_WITH_MORE_TIME,
        "^OUT_OF_MEMORY$": Action.RETRY_WITH_MORE_MEMORY,
        "^DEADLINE$": Action.RETRY_AS_AT_FIRST,
        "": Action.WATCH,
    },
    "reason": {
        r"Partition(TimeLimit|Config)|MaxWallDuration|Max\w+PerJob": Action.RETRY_AS_AT_FIRST,
        "": Action.WAIT,  # many may clear or not, so the run shows the reason
    },
    "error": {
        # Too many jobs are in the queue.
        r"(Max|Grp)SubmitJob|MaxJobCount|job queue full": Action.SUBMIT_LATER,
        # The controller restarts, is overloaded, or has handed over to its backup.
        r"Unable to contact slurm controller|standby mode|Rate limit exceeded": Action.SUBMIT_LATER,
        r"Socket timed out|Zero Bytes were|Connection (timed out|refused|reset|rejected|forced)": (
            Action.SUBMIT_LATER
        ),
        r"Communication \w+ failure|Message (send|receive) failure|missing socket": (
            Action.SUBMIT_LATER
        ),
        r"temporarily (unable|unavailable|disabled)|try again later": Action.SUBMIT_LATER,
        # The machine is busy, or closed for a while.
        r"nodes are busy|ports are in use|Licenses currently unavailable": Action.SUBMIT_LATER,
        r"submissions disabled|presently disabled|maintenance reservation": Action.SUBMIT_LATER,
        # These pass on most clusters, but are also what a wrong setting gives.
        r"not available now|not usable now|(node|partition) not available|in DOWN state": (
            Action.SUBMIT_LATER_WARILY
        ),
        r"authentication (error|credential)|I/O error writing script|Slurm internal error": (
            Action.SUBMIT_LATER_WARILY
        ),
        r"Unexpected message received|Incompatible versions": Action.SUBMIT_LATER_WARILY,
        # A limit on one job's size or time is named before the line on the policy.
        r"\b(QOS|Assoc)(Max|Min|Grp)\w+|\bMax\w+Per(Account|User)": Action.RETRY_AS_AT_FIRST,
        r"violates accounting/QOS policy": Action.SUBMIT_LATER_WARILY,
        # An invalid partition, account, QOS, time, memory or option, or no permission.
        "": Action.RETRY_AS_AT_FIRST,
    },
}
MOST_RESUBMISSIONS = {Action.RESUBMIT: math.inf, Action.RESUBMIT_WARILY: 10}  # of one job
LONGEST_WAIT_SECONDS = {Action.SUBMIT_LATER: math.inf, Action.SUBMIT_LATER_WARILY: 3600.0}
UNDER_WAY = (Action.WAIT, Action.WATCH, Action.WAIT_IN_SILENCE)


def action_for(kind: str, said: str) -> Action:
    """Return the action for what Slurm has `said`, which is of this `kind` in `ACTIONS`."""
    return next(action for words, action in ACTIONS[kind].items() if re.search(words, said))
