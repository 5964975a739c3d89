"""`r_posterior`: the marginal posterior of r, for each patch and for all together."""

from collections.abc import Iterator
from functools import partial

from lensing_core.analyses.r_posterior import points, summary
from lensing_core.analyses.r_posterior.summary import SUMMARY, answer_on_r
from lensing_core.analyses.scores import explain_older_scores
from lensing_core.campaign.findings import Answer, Plate, Verdict
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.tasks import Planner
from lensing_core.report.caveats import caveat_verdicts, caveats_on_r
from lensing_core.report.pivot import definition_of_r
from lensing_core.store import revisions

AGREEMENT_LEVEL = 1e-3


class PosteriorOfR(Analysis):
    def check(self, run: Run) -> None:
        explain_older_scores(run, points.folder_at(run.config.r_grid[0]))

    def plan(self, planner: Planner) -> None:
        action = partial(summary.summarize, planner.patches)
        planner.collect(
            SUMMARY,
            action,
            points.plan(planner),
            depends=[revisions.POSTERIOR_OF_R, *caveats_on_r(planner.config)],
        )
        planner.label(SUMMARY, definition_of_r(planner.config))

    def verdicts(self, run: Run) -> Iterator[Verdict]:
        found = run.summary(SUMMARY)
        left = len(found["not_converged"])
        text = f"{left} fits did not converge." if left else "Every fit has converged."
        yield Verdict("Posterior of r", not left, text)
        yield from caveat_verdicts(found)
        if (p := found.get("agreement_p_value")) is not None:
            good = p >= AGREEMENT_LEVEL
            text = (
                f"The {len(found['patches'])} patches {'agree' if good else 'do not agree'} on r: "
                f"the chance of a larger scatter is {p:.2g}."
            )
            yield Verdict("Agreement of the patches", good, text)

    def plates(self, run: Run) -> Iterator[Plate]:
        from lensing_core.analyses.r_posterior import figures

        found = run.summary(SUMMARY)
        yield figures.posterior_plate(found, run.config)
        if len(found["patches"]) > 1:
            yield figures.patches_plate(found)

    def headlines(self, run: Run) -> list[str]:
        if not run.is_current(SUMMARY):
            return []
        return run.summary(SUMMARY).get("caveats", [])

    def answers(self, run: Run) -> Iterator[Answer]:
        if not run.is_current(SUMMARY):
            return
        found = run.summary(SUMMARY)
        yield answer_on_r(found, run.config)
        if plain := found["no_delensing"]:
            gain = plain["sigma"] / found["sigma"]
            claim = f"shrinks σ(r) by a factor of {gain:.2g}" if gain > 1.05 else "gains nothing"
            note = f"without it, σ(r) is {plain['sigma']:.2g} on the same simulations"
            yield Answer(f"Delensing {claim}", note, rank=2)
