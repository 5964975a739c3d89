"""`parameters`: a joint estimate of parameters and band powers, and its null tests."""

from collections.abc import Iterator

from lensing_core.analyses import estimates
from lensing_core.analyses.parameters import rounds, splits, summary
from lensing_core.analyses.parameters.summary import BAND_POWERS, SUMMARY
from lensing_core.analyses.scores import explain_older_scores
from lensing_core.analyses.withholding import blinded, shown_summary
from lensing_core.campaign.blinding import Disclosure
from lensing_core.campaign.findings import Answer, Plate, Verdict
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.tasks import Planner
from lensing_core.config.schema import Config
from lensing_core.infer.muse.visibility import check_request
from lensing_core.model.parameters.catalogue import R

WORDS = estimates.Words("parameters", "Joint estimate", "Null test")


class JointParameters(Analysis):
    def disclosure(self, config: Config) -> Disclosure:
        return Disclosure(True, None, blinded)

    def check(self, run: Run) -> None:
        problem = run.first_problem()
        check_request(rounds.request_of(run.config), problem.checked(with_data=False).setup)
        splits.check(problem)
        explain_older_scores(run, "parameters/round_0")

    def plan(self, planner: Planner) -> None:
        summary.plan(planner, rounds.plan(planner), splits.plan(planner))

    def answers(self, run: Run) -> list[Answer]:
        if not run.is_current(SUMMARY):
            return []
        found = estimates.answers(shown_summary(run, SUMMARY), run.config)
        return [found[R.name]] if R.name in found else []

    def verdicts(self, run: Run) -> Iterator[Verdict]:
        return WORDS.verdicts(shown_summary(run, SUMMARY))

    def plates(self, run: Run) -> Iterator[Plate]:
        return estimates.plates(run, shown_summary(run, SUMMARY), BAND_POWERS)

    def headlines(self, run: Run) -> list[str]:
        return (
            WORDS.headlines(shown_summary(run, SUMMARY), run.config)
            if run.is_current(SUMMARY)
            else []
        )
