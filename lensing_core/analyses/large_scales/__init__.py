"""`large_scales`: r and the foregrounds on the sphere, after the tiles' template is subtracted."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from lensing_core.analyses import estimates
from lensing_core.analyses.large_scales import channels, planning, summary, templates, verdicts
from lensing_core.analyses.large_scales.request import request_of
from lensing_core.analyses.large_scales.summary import BAND_POWERS, SUMMARY
from lensing_core.analyses.withholding import blinded, shown_summary
from lensing_core.campaign.blinding import Disclosure
from lensing_core.campaign.findings import Answer, Plate, Verdict
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.tasks import Planner
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.model.parameters.catalogue import R
from lensing_core.readers.sphere.survey import checked_readers
from lensing_core.report.numbers import percent

WORDS = estimates.Words("large_scales", "Large scales", "Large scales, null test")


def _scope(found: dict[str, Any]) -> str:
    scope = f"from {found['ell_min']:g} ≤ ℓ < {found['ell_max']:g} on the sphere"
    if found["faintest"]:
        scope += f", in the faintest {percent(found['faintest'])} of the footprint"
    if not found["template"]:
        return f"{scope}, without delensing"
    return f"{scope}, with {percent(found['template']['share_left'])} of the lensing B power left"


class LargeScales(Analysis):
    def disclosure(self, config: Config) -> Disclosure:
        return Disclosure(True, None, blinded)

    def check(self, run: Run) -> None:
        if not all(patch.place for patch in run.patches):
            raise InputError(
                f"large_scales: {run.first_problem().footprint.path} has no place on the sphere, "
                "so its template has none. Give a map with sky coordinates."
            )
        frame = run.patches[0].place["frame"] if run.patches else ""
        if not all(run.is_current(channels.path_of(n)) for n in run.config.serving("large_scales")):
            for _ in checked_readers(run.config, run.memory_share, frame):
                pass

    def plan(self, planner: Planner) -> None:
        request_of(planner.config)  # whose errors come before any file is opened
        needs = channels.plan(planner)
        if planner.patches:
            needs.append(templates.plan(planner, needs))
        summary.plan(planner, planning.plan(planner, needs))

    def answers(self, run: Run) -> list[Answer]:
        if not run.is_current(SUMMARY):
            return []
        found = shown_summary(run, SUMMARY)
        answer = estimates.answers(found, run.config).get(R.name)
        return [replace(answer, note=f"{_scope(found)}; {answer.note}", rank=-1)] if answer else []

    def verdicts(self, run: Run) -> Iterator[Verdict]:
        found = shown_summary(run, SUMMARY)
        yield from WORDS.verdicts(found)
        yield from verdicts.verdicts(found)

    def headlines(self, run: Run) -> list[str]:
        if not run.is_current(SUMMARY):
            return []
        found = shown_summary(run, SUMMARY)
        troubles = [verdict.text for verdict in verdicts.verdicts(found) if not verdict.good]
        return [*WORDS.headlines(found, run.config), *verdicts.details(found), *troubles]

    def plates(self, run: Run) -> Iterator[Plate]:
        from lensing_core.analyses.large_scales import figures

        found = shown_summary(run, SUMMARY)
        if not run.is_blind:
            yield figures.spectrum_plate(found)
            yield figures.maps_plate(run)
        if found.get("variants", {}).get("each"):
            yield figures.variants_plate(found)
        if found["noise"]:
            yield figures.noise_plate(found["noise"])
        if "mock_estimates" in found:
            yield figures.mocks_plate(found)
        for plate in estimates.plates(run, found, BAND_POWERS):
            yield replace(
                plate, name=f"large_scales_{plate.name}", title=f"{plate.title}, large scales"
            )
