"""A few simulations that take the data's path, and the test for lensing that they calibrate."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from lensing_core import store
from lensing_core.analyses.fits import MAXIMIZE, data_needs, shared_options
from lensing_core.analyses.template_fits import TEMPLATE_FITS, TemplateFits
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.solver import search_of
from lensing_core.campaign.tasks import Batch, Effort, Planner
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.infer import detection, efficiency
from lensing_core.model.data import Data
from lensing_core.model.simulation.skies import skies
from lensing_core.model.streams import Stream, generator
from lensing_core.sky.grid import Array
from lensing_core.solve.field.wiener import WienerFilter
from lensing_core.store.results import Content

KAPPA_BANDS = Path("kappa_bands.h5")  # in the folder of each patch
USUAL_SIMULATIONS = (4, 2)  # of a small footprint, and of one whose many modes make up for it
SMALL_FOOTPRINT = 4  # in sets of simulations, of which a large patch counts as several
PIXELS_PER_SET = 256**2


def simulation_paths(config: Config, patches: Sequence[Patch], patch: Patch) -> list[Path]:
    """Return the files of the simulations that stand for one `patch` among all `patches`."""
    leaders = (one for one in patches if one.leader == one.number)
    sets = sum(max(1, leader.grid.size / PIXELS_PER_SET) for leader in leaders)
    count = config.delensing.simulations or USUAL_SIMULATIONS[sets >= SMALL_FOOTPRINT]
    return [patches[patch.leader].folder / f"comparisons/{k:05d}.h5" for k in range(count)]


def _filtered_pair(worker: Worker, data: Data) -> Array:
    setup, dtype = worker.setup, search_of(worker.config.maximizer).dtype
    build = partial(WienerFilter, setup, setup.covariances.lensed, worker.threads)
    return detection.filtered_pair(worker.keep("lensed filter", None, build), data, dtype)


def _noise_number(patch: Patch, index: int) -> int:
    """The survey may have supplied fewer maps of noise than there are simulations here."""
    return index % len(patch.keys.supplied) if patch.keys.supplied else index


def _simulation(path: Path, index: int, worker: Worker) -> Content:
    setup, rng = worker.setup, generator(worker.config.seed, Stream.COMPARISON, index)
    data = skies(setup, rng, _noise_number(worker.patch, index)).data(rng)
    arrays, fits = {"filtered": _filtered_pair(worker, data)}, TemplateFits(worker, path)
    if setup.fields != "T":
        before, after = fits.before_and_after(data)[2:]
        spectra = efficiency.b_spectra(setup, before, after)
        arrays |= {f"spectra/{name}": spectra[name] for name in ("before", "after", "weight")}
    return Content("comparison simulation", arrays, {"seconds": sum(f.seconds for f in fits.done)})


def _kappa_bands(simulations: Sequence[Path], worker: Worker) -> Content:
    pairs = [store.read(worker.folder / path)["filtered"] for path in simulations]
    found = detection.kappa_bands(worker.setup, _filtered_pair(worker, worker.data()[0]), pairs)
    return Content("kappa bands", vars(found), {"simulations": len(pairs)})


def plan(planner: Planner) -> None:
    config, options = planner.config, shared_options(planner.config, "lbfgs")
    for patch in planner.patches:
        paths = simulation_paths(config, planner.patches, patch)
        has_b, maps = config.fields != "T", len(config.fields)
        effort = Effort(fits=has_b * TEMPLATE_FITS, filters=1 + has_b, skies=1, maps=maps)
        for index, path in enumerate(paths if patch.leader == patch.number else ()):
            planner.add(
                MAXIMIZE,
                path,
                partial(_simulation, path, index),
                depends=[patch.keys.draws(numbers=[_noise_number(patch, index)]), options],
                effort=effort,
                patch=patch,
                batch=Batch("main"),
            )
        planner.add(
            MAXIMIZE,
            patch.folder / KAPPA_BANDS,
            partial(_kappa_bands, paths),
            needs=[*data_needs(patch, None), *paths],
            effort=Effort(filters=2),
            patch=patch,
            batch=Batch("main"),
        )
