"""The template fits: of the data, of a simulation whose truth is known, and of the user's mocks."""

from functools import partial
from pathlib import Path

from lensing_core.analyses.fits import (
    MAXIMIZE,
    MAXIMUM,
    SIMULATED_Z,
    TEMPLATE,
    Fit,
    data_needs,
    shared_options,
)
from lensing_core.analyses.template_fits import TEMPLATE_FITS, TemplateFits
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.infer import efficiency
from lensing_core.infer.delensing import Delensed
from lensing_core.model.channels.tracer import TRACER
from lensing_core.model.data import Data
from lensing_core.model.flat.setup import FlatSetup
from lensing_core.model.simulation.draws import draw
from lensing_core.model.simulation.skies import Truth
from lensing_core.sky.fields import convergence
from lensing_core.sky.grid import Array
from lensing_core.solve.result import Maximum
from lensing_core.store.results import Content

MOCKS = Rule("mocks", "The maps of a batch of the survey's own mocks.")


def mock_folder(patch: Patch, index: int) -> Path:
    return patch.folder / f"mocks/{index:05d}"


def _maps(setup: FlatSetup, found: Maximum, delensed: Delensed) -> dict[str, Array]:
    return found.foregrounds | {"b_template": delensed.b_template, "mask": setup.window}


def _of_a_mock(path: Path, index: int, worker: Worker) -> Content:
    fits = TemplateFits(worker, path)
    return fits.content(_maps(worker.setup, *fits.fit(worker.data(index)[0])))


def _against_kappa(setup: FlatSetup, group: str, tracer: Array, phi: Array) -> dict[str, Array]:
    sums = efficiency.tracer_against_kappa(setup, tracer, phi)
    return {f"{group}/{name}": values for name, values in sums.items()}


def _without_the_tracer(
    setup: FlatSetup, fits: TemplateFits, data: Data, simulated: Data, truth: Truth | None
) -> dict[str, Array]:
    """What shows the tracer's worth: fits without it, of the data and of any simulation."""
    alone, delensed = fits.fit(data, with_tracer=False)
    arrays = _against_kappa(setup, "tracer", data[TRACER], alone.phi)
    if not (truth and setup.traced):
        return arrays
    if simulated is not data:
        alone, delensed = fits.fit(simulated, with_tracer=False)
    noiseless = setup.traced.signal(convergence(setup.grid, truth.phi)[None])
    arrays |= _against_kappa(setup, "true_tracer", noiseless, alone.phi)
    return arrays | {"without_tracer": efficiency.lensing_left(setup, truth, delensed.b_template)}


def _of_the_data(path: Path, worker: Worker) -> Content:
    """Observed data have no truth, so the share that is removed is measured on a simulation."""
    setup, fits, (data, truth) = worker.setup, TemplateFits(worker, path), worker.data()
    found, delensed, before, after = fits.before_and_after(data)
    arrays = _maps(setup, found, delensed) | {"observed_b": before, "delensed_b": after}
    arrays |= {f"spectra/{k}": v for k, v in efficiency.b_spectra(setup, before, after).items()}
    arrays["precision"] = efficiency.b_precision(setup)
    numbers, simulated = {}, data
    if not truth and worker.patch.leader == worker.patch.number:
        simulated, truth = draw(setup, worker.config.seed, 0)
        found, delensed = fits.fit(simulated)
        numbers[SIMULATED_Z] = found.z
    if truth:
        arrays["lensing_left"] = efficiency.lensing_left(setup, truth, delensed.b_template)
    if setup.traced:
        arrays |= _without_the_tracer(setup, fits, data, simulated, truth)
    elif truth and setup.tracer:  # which misses this patch
        arrays["without_tracer"] = arrays["lensing_left"]
    return fits.content(arrays, **numbers)


def plan(planner: Planner) -> None:
    config, options = planner.config, shared_options(planner.config, "lbfgs")
    for patch in planner.patches:
        path = patch.folder / TEMPLATE
        simulates = config.is_observed and patch.leader == patch.number
        fits = (1 + simulates) * (1 + patch.has_tracer)
        planner.add(
            MAXIMIZE,
            path,
            partial(_of_the_data, path),
            depends=[patch.keys.draws(numbers=[0]), options, simulates],
            needs=data_needs(patch, None),
            effort=Effort(fits=fits * TEMPLATE_FITS, skies=simulates, maps=4),
            patch=patch,
            batch=Batch("main"),
        )
        for index in range(config.mock_maps):
            folder, batch = mock_folder(patch, index), Batch("mocks")
            main = config.maximizer.model_copy(update={"start": None})
            Fit(folder / MAXIMUM, config.theory.r, main, index).plan(planner, patch, MOCKS, batch)
            planner.add(
                MOCKS,
                folder / TEMPLATE,
                partial(_of_a_mock, folder / TEMPLATE, index),
                depends=[patch.keys.draws(numbers=[index]), options],
                effort=Effort(fits=TEMPLATE_FITS, maps=4),
                patch=patch,
                batch=batch,
            )
