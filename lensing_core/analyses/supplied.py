"""`simulations`: the spectra of a survey's own simulations, beside the data's and the model's."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from lensing_core.analyses.fits import data_needs
from lensing_core.campaign.findings import Plate, Verdict
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.infer.comparison import (
    LEAST_MODES,
    MODEL_ERROR,
    NAMES,
    Spectrometer,
    expectation,
)
from lensing_core.sky.grid import Array, divide
from lensing_core.store import Record
from lensing_core.store.results import Content

COMPARE = Rule("compare", "Spectra of the data, the survey's own simulations and the model.")
SPECTRA = Path("simulations/spectra.h5")  # in the folder of each patch
MOST_COMPARED = 10
LEVEL = 1e-4  # the bands are taken to be Gaussian and independent, which they are only roughly


def _spectra(count: int, worker: Worker) -> Content:
    setup, spectrometer = worker.setup, Spectrometer(worker.setup.channels[0])
    arrays = {"ell": spectrometer.bands.ell, "modes": spectrometer.modes}
    arrays["data"] = spectrometer(worker.data()[0][""])
    if count:
        supplied = np.mean([spectrometer(worker.data(k)[0][""]) for k in range(count)], axis=0)
        arrays["model"] = expectation(setup.covariances, spectrometer, worker.config.seed).total
        arrays |= {"supplied": supplied, "error": spectrometer.errors(supplied)}
    return Content("comparison", arrays, {"count": count})


def _agree(found: Array, leader: Record, variance_share: float, level: float) -> bool:
    """Whether band powers agree with the simulations'. `variance_share` is of one map's."""
    from scipy import stats

    judged = (leader["modes"] > LEAST_MODES) & (leader["error"] > 0)
    error = np.hypot(np.sqrt(variance_share) * leader["error"], MODEL_ERROR * leader["supplied"])
    chi2 = np.sum(divide(found - leader["supplied"], error)[judged] ** 2)
    return not judged.any() or bool(stats.chi2(judged.sum()).sf(chi2) > level)


class SuppliedSimulations(Analysis):
    def is_wanted(self, config: Config) -> bool:
        return not config.channels and config.simulations is not None

    def plan(self, planner: Planner) -> None:
        for patch in planner.patches:
            count = min(MOST_COMPARED, len(patch.keys.supplied)) * (patch in planner.leaders)
            planner.add(
                COMPARE,
                patch.folder / SPECTRA,
                partial(_spectra, count),
                depends=[patch.keys.draws(numbers=range(count))],
                needs=data_needs(patch, None),
                effort=Effort(filters=1, skies=count),
                patch=patch,
                batch=Batch("spectra"),
            )

    def verdicts(self, run: Run) -> Iterator[Verdict]:
        records = [run.read(patch.folder / SPECTRA) for patch in run.patches]
        unlike_data, unlike_model, level = [], False, LEVEL / len(records)
        for patch, record in zip(run.patches, records, strict=True):
            leader = records[patch.leader]
            share = 1 / leader.attributes["count"]
            if not _agree(record["data"], leader, 1 + share, level):
                unlike_data.append(str(patch.number))
            unlike_model |= not _agree(leader["model"], leader, 2 * share, level)
        which = f" in patch {', '.join(unlike_data)}" if len(records) > 1 else ""
        if unlike_data:
            text = f"Their spectra differ from the data's{which}, so what they calibrate is biased."
            yield Verdict("Your simulations", False, text)
        elif unlike_model:
            text = (
                "Their spectra agree with the data's, but not with the config's model. They "
                "correct for that, but the fit is less precise than it could be."
            )
            yield Verdict("Your simulations", None, text)
        else:
            yield Verdict(
                "Your simulations", True, "Their spectra agree with the data's and the model's."
            )

    def plates(self, run: Run) -> Iterator[Plate]:
        from lensing_core.report.drawing import panels
        from lensing_core.report.spectra import draw_spectra

        found, names = run.read(run.patches[0].folder / SPECTRA), NAMES[run.config.fields]
        figure, (axes,) = panels(len(names), width=3.8)
        curves = {"model": found["model"], "your simulations": found["supplied"]}
        draw_spectra(axes, names, found["ell"], (found["data"], found["error"]), curves)
        caption = (
            "Band powers of the data as they are fitted, and the mean of "
            f"{found.attributes['count']} of your simulations. They include the beam, the "
            "noise and what the edges leak. The points should follow your simulations' curve; "
            "where they do not, those cannot calibrate the data."
        )
        yield Plate("simulations", "Your simulations' spectra", caption, figure)
