"""What every run does: the theory, the data of each patch, and their joint maximum."""

from collections.abc import Iterator
from dataclasses import replace

from lensing_core.analyses.comparisons.outcome import are_done, kappa_bands_of
from lensing_core.analyses.fits import MAXIMIZE, MAXIMUM, Fit, fit_verdicts
from lensing_core.campaign import layout
from lensing_core.campaign.blinding import Disclosure
from lensing_core.campaign.findings import Plate, Verdict
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.readers.released_keys import corrections_to_theory
from lensing_core.readers.tables.theory import load_theory
from lensing_core.readers.tracer import missed
from lensing_core.report.caveats import caveats_on_t
from lensing_core.store import results
from lensing_core.store.fingerprints import theory_fingerprint
from lensing_core.store.results import Content

SPECTRA = Rule("spectra", "The theory spectra in use.", "light")
SIMULATE = Rule("simulate", "The main data: simulation 0, or a map with its fill-in.", "light")


def _spectra(worker: Worker) -> Content:
    has_patches = bool(worker.config.all_channels)
    return results.of_theory(worker.problem.theory if has_patches else load_theory(worker.config))


def _data(worker: Worker) -> Content:
    if worker.config.is_observed:
        return Content("data", results.arrays_of_data(worker.setup, worker.problem.data), {})
    data, truth = worker.data(0)
    assert truth
    return results.of_simulation(worker.setup, data, truth, 0)


class TheorySpectra(Analysis):
    def plan(self, planner: Planner) -> None:
        config = planner.config
        planner.add(
            SPECTRA,
            layout.SPECTRA,
            _spectra,
            depends=[theory_fingerprint(config), *corrections_to_theory(config)],
            effort=Effort(seconds=60, memory=2e9) if config.theory.camb else Effort(seconds=1),
        )


class MainFit(Analysis):
    def disclosure(self, config: Config) -> Disclosure:
        return Disclosure(words=True, plates=("footprint", "patches", "foregrounds", "seds"))

    def plan(self, planner: Planner) -> None:
        config = planner.config
        for patch in planner.patches:
            planner.add(
                SIMULATE,
                patch.folder / layout.DATA,
                _data,
                depends=[patch.keys.data],
                effort=Effort(filters=1, skies=1, maps=2 + 3 * len(config.fields)),
                patch=patch,
                batch=Batch("data"),
            )
            fit = Fit(patch.folder / MAXIMUM, config.theory.r, config.maximizer)
            fit.plan(planner, patch, MAXIMIZE, Batch("main"))

    def check(self, run: Run) -> None:
        if run.config.tracer and not any(patch.has_tracer for patch in run.patches):
            raise missed(run.config.tracer)

    def verdicts(self, run: Run) -> list[Verdict]:
        verdicts = fit_verdicts(run, MAXIMUM)
        return verdicts + [Verdict("Foregrounds", None, text) for text in caveats_on_t(run.config)]

    def headlines(self, run: Run) -> list[str]:
        if not all(run.is_current(patch.folder / MAXIMUM) for patch in run.patches):
            return []
        name = "Joint maximum" if run.config.maximizer.mean_field == "keep" else "Main fit"
        area = sum(patch.area_deg2 for patch in run.patches)
        tiles = [f"{area:,.0f} deg² in {run.tiling.describe()}"] if run.tiling else []
        return [*tiles, f"{name}: {fit_verdicts(run, MAXIMUM)[0].text}", *caveats_on_t(run.config)]

    def plates(self, run: Run) -> Iterator[Plate]:
        from lensing_core.analyses.main_fit import places, tiles

        if run.tiling:
            yield tiles.footprint_plate(run)
        if len(run.patches) == 1:
            yield from self._plates_of_the_first_patch(run)
            return
        if not run.tiling and all(patch.place for patch in run.patches):
            yield places.places_plate(run.patches)
        for plate in self._plates_of_the_first_patch(run):
            yield replace(plate, title=f"{plate.title}, {'tile' if run.tiling else 'patch'} 0")

    def _plates_of_the_first_patch(self, run: Run) -> Iterator[Plate]:
        from lensing_core.analyses.main_fit import curves, foregrounds, maps

        config, folder = run.config, run.patches[0].folder
        data, maximum = run.read(folder / layout.DATA), run.read(folder / MAXIMUM)
        yield maps.data_plate(data)
        yield from maps.reconstruction_plates(data, maximum)
        if config.foregrounds:
            yield foregrounds.components_plate(run.config, data, maximum)
            yield foregrounds.seds_plate(config)
        of_kappa = kappa_bands_of(run) if are_done(run) else None
        yield curves.spectra_plate(run.theory(), config.theory.r, data, maximum, of_kappa)
        if "other_method" not in config.also:  # which draws both methods together
            yield curves.trace_plate([maximum])
            yield curves.gradient_plate([maximum])
