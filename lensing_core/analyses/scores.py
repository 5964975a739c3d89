"""The scores of one dataset as a task and as a file, for every analysis that uses MUSE."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path

from lensing_core import store
from lensing_core.analyses.fits import shared_options
from lensing_core.campaign import layout
from lensing_core.campaign.patches import Patch
from lensing_core.campaign.run import Run
from lensing_core.campaign.solver import Solver
from lensing_core.campaign.worker import Worker
from lensing_core.config.schema import Config
from lensing_core.errors import InputError
from lensing_core.infer.estimator.scores import Group, Measurement
from lensing_core.infer.estimator.tiles import over_all_tiles
from lensing_core.infer.muse.scores import Scorer
from lensing_core.infer.muse.simulations import Parts, SkyCache
from lensing_core.model.data import Data
from lensing_core.model.parameters.base import BaseParameter
from lensing_core.sky.grid import Array
from lensing_core.solve.result import Maximum
from lensing_core.store import revisions
from lensing_core.store.fingerprints import digest
from lensing_core.store.results import Content

log = logging.getLogger(__name__)
KIND = "scores"
FITS_FOR_A_RESPONSE = 2  # to r


def kind_of_fit(config: Config) -> str:
    """Return what the attributes and the fingerprint of a score say of how it was made."""
    kind = revisions.SCORES_OF_TILES if config.is_tiled else revisions.SCORES
    return kind + revisions.SCORES_WITH_FOREGROUNDS * bool(config.foregrounds)


def path_of(patch: Patch, folder: str, index: int | None) -> Path:
    """Return the file of simulation `index`, or of the patch's data."""
    return patch.folder / folder / ("data.h5" if index is None else f"{index:05d}.h5")


def datasets(patches: Sequence[Patch], simulations: int) -> Iterator[tuple[Patch, int | None]]:
    """Yield the data of each patch, and the simulations of those that have their own."""
    for patch in patches:
        indices = range(simulations if patch.leader == patch.number else 0)
        yield from ((patch, index) for index in (None, *indices))


def scorer_for(
    worker: Worker, solver: Solver, parameters: Sequence[BaseParameter], path: Path
) -> Scorer:
    """Return the scorer of the task that makes `path`. Its fits keep checkpoints beside that."""
    options, fits = shared_options(worker.config, "lbfgs"), count()

    def fit(data: Data) -> Maximum:
        target = worker.folder / path.with_suffix(f".{next(fits)}")
        return solver.maximize(target, data, options, scored=parameters)

    return Scorer(solver.profile.setup, parameters, fit)


def _kept_on_disk(
    worker: Worker, index: int, may_respond: bool, make: Callable[[], Parts]
) -> Parts:
    key = digest(worker.patch.keys.draws(0.0, [index]), index, may_respond)
    path = worker.folder / layout.SKIES / f"{key}.h5"
    with suppress(InputError):
        return store.read(path, ["sky"]).arrays
    parts = make()
    with suppress(InputError):  # it can be made again
        store.write(path, "sky", parts, {})
    return parts


def sky_cache_for(worker: Worker) -> SkyCache:
    """Return what keeps the skies of a patch until its run has finished."""
    return partial(_kept_on_disk, worker)


def arrays_of(found: Measurement, prefix: str = "") -> dict[str, Array]:
    arrays = {"scores": found.scores} | {f"nulls/{name}": v for name, v in found.nulls.items()}
    if found.response is not None:
        arrays["response"] = found.response
    return {prefix + name: values for name, values in arrays.items()}


def content_of(found: Measurement, config: Config) -> Content:
    attributes = {"converged": found.converged, "seconds": found.seconds}
    return Content(KIND, arrays_of(found), attributes | {"fit": kind_of_fit(config)})


def _read(path: Path, prefix: str) -> Measurement:
    record = store.read(path, [KIND])
    return Measurement(
        scores=record[f"{prefix}scores"],
        response=record.arrays.get(f"{prefix}response"),
        nulls=record.group(f"{prefix}nulls"),
        converged=record.attributes["converged"],
        seconds=record.attributes["seconds"],
    )


def gather(
    root: Path, patches: Sequence[Patch], folder: str, simulations: int, prefix: str = ""
) -> tuple[list[Group], list[str]]:
    """Return the measurements in `folder`, by set of simulations, and those not converged.

    Tiles have one such set, summed over all of them.
    """
    paths = {(p.number, k): path_of(p, folder, k) for p, k in datasets(patches, simulations)}
    found = {key: _read(root / path, prefix) for key, path in paths.items()}
    not_converged = [str(paths[key]) for key, one in found.items() if not one.converged]
    if patches[0].config.is_tiled:
        skies = [[found[p.number, k] for p in patches] for k in (None, *range(simulations))]
        return [over_all_tiles(skies)], not_converged
    groups = []
    for leader in sorted({patch.leader for patch in patches}):
        numbers = [patch.number for patch in patches if patch.leader == leader]
        data = [found[number, None] for number in numbers]
        groups.append(Group(data, [found[leader, k] for k in range(simulations)], numbers))
    return groups, not_converged


def footprint_of(patches: Sequence[Patch]) -> dict[str, float]:
    """Return what the summary of a run with tiles says of them."""
    if not patches[0].config.is_tiled:
        return {}
    return {"area_deg2": sum(patch.area_deg2 for patch in patches), "tiles": len(patches)}


def explain_older_scores(run: Run, folder: str) -> None:
    """Say why the scores in `folder` are redone, if an older kind of fit made them."""
    for index in (None, 0):
        with suppress(InputError):
            path = run.folder / path_of(run.patches[0], folder, index)
            if store.read(path, names=()).attributes.get("fit") != kind_of_fit(run.config):
                log.warning(
                    f"The scores in {path.parents[1]} are from an older kind of fit. They are all "
                    "redone by today's, since a mix of the two would be biased."
                )
                return
