"""`r_posterior`: the marginal posterior of r, for each patch and for all together."""

from collections.abc import Iterator
from functools import partial

from lensing_core.analyses.r_posterior import points, summary
from lensing_core.analyses.r_posterior.summary import SUMMARY, describe_r
from lensing_core.analyses.scores import explain_older_scores
from lensing_core.campaign.analysis import Analysis, Plate, Verdict
from lensing_core.campaign.run import Run
from lensing_core.campaign.tasks import Planner
from lensing_core.config.schema import Config
from lensing_core.report.caveats import caveat_verdicts, caveats_on_r

AGREEMENT_LEVEL = 1e-3


class PosteriorOfR(Analysis):
    def is_wanted(self, config: Config) -> bool:
        return config.r_posterior is not None

    def check(self, run: Run) -> None:
        explain_older_scores(run, points.folder_at(run.config.r_grid[0]))

    def plan(self, planner: Planner) -> None:
        action = partial(summary.summarize, planner.patches)
        planner.collect(
            SUMMARY,
            action,
            points.plan(planner),
            depends=["with patches", *caveats_on_r(planner.config)],
        )

    def verdicts(self, run: Run) -> Iterator[Verdict]:
        found = run.summary(SUMMARY)
        left = len(found["not_converged"])
        text = f"{describe_r(found)}." + f" {left} fits did not converge." * bool(left)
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
        yield figures.posterior_plate(found)
        if len(found["patches"]) > 1:
            yield figures.patches_plate(found)

    def headlines(self, run: Run) -> list[str]:
        if not run.is_current(SUMMARY):
            return []
        found = run.summary(SUMMARY)
        return [f"From the grid, {describe_r(found)}.", *found.get("caveats", ())]
