"""`sampling`: chains of f, φ and parameters from the full posterior."""

import logging
from collections.abc import Iterator
from typing import Any

from lensing_core.analyses.sampling import segments, summary
from lensing_core.analyses.sampling.summary import NO_MOCKS, POSTERIOR_MAPS, SUMMARY
from lensing_core.campaign.findings import Answer, Plate, Verdict
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.tasks import Planner
from lensing_core.config.schema import Config
from lensing_core.infer.muse.visibility import check_visible
from lensing_core.report.caveats import caveat_verdicts
from lensing_core.report.held import held_in_words
from lensing_core.report.numbers import with_error
from lensing_core.report.pivot import pivot_in_words

log = logging.getLogger(__name__)


def _estimates(found: dict[str, Any], config: Config) -> dict[str, Answer]:
    out = {}
    for name in found["names"]:
        statistics = found[name]
        low, high = statistics["interval_68"]
        note = f"68% in {low:.3g} to {high:.3g}"
        if name == "r":
            note = f"{pivot_in_words(config)}; {note}; r < {statistics['upper_limit']:.2g} at 95%"
            note += f"; {held_in_words(config, found)}"
        out[name] = Answer(
            f"Sampled {name} = {with_error(statistics['mean'], statistics['sd'])}", note
        )
    return out


def _verdicts(found: dict[str, Any]) -> Iterator[Verdict]:
    work = f"{found['gradients']:,} gradients"
    if found["converged"]:
        least = min(found[name]["ess"] for name in found["names"])
        most = max(found[name]["r_hat"] for name in found["names"])
        text = f"The chains converged in {work}: {least:.0f} effective samples, and R̂ ≤ {most:.3f}."
        yield Verdict("Sampling", True, text)
    else:
        text = f"The chains have NOT converged in {work}. Raise sampling.max_gradients to go on."
        yield Verdict("Sampling", False, text)
    for text in found["warnings"]:
        yield Verdict("Sampling", None if text == NO_MOCKS else False, text)


class Sampling(Analysis):
    def check(self, run: Run) -> None:
        check_visible(
            segments.sampled(run.config), run.first_problem().checked().setup, segments.KEY
        )
        if run.config.simulations:
            log.warning(NO_MOCKS)

    def plan(self, planner: Planner) -> None:
        summary.plan(planner, segments.Segments.of(planner))

    def answers(self, run: Run) -> list[Answer]:
        found = _estimates(run.summary(SUMMARY), run.config) if run.is_current(SUMMARY) else {}
        return [found["r"]] if "r" in found else []

    def verdicts(self, run: Run) -> Iterator[Verdict]:
        found = run.summary(SUMMARY)
        yield from _verdicts(found)
        yield from caveat_verdicts(found)

    def plates(self, run: Run) -> Iterator[Plate]:
        from lensing_core.analyses.sampling import figures

        found, chains = run.summary(SUMMARY), summary.read_chains(run.folder)
        if "r" in chains:
            yield figures.r_plate(run, chains["r"])
        yield figures.traces_plate(chains, found)
        if len(chains) > 1:
            yield figures.corner_plate(chains, found)
        yield figures.maps_plate(run.read(POSTERIOR_MAPS))

    def headlines(self, run: Run) -> list[str]:
        if not run.is_current(SUMMARY):
            return []
        found = run.summary(SUMMARY)
        texts = [verdict.text for verdict in _verdicts(found)]
        estimates = _estimates(found, run.config)
        others = [answer.sentence for name, answer in estimates.items() if name != "r"]
        return [*others, *found.get("caveats", ()), *texts]
