"""`studies`: the paper's side studies, which need no data."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from lensing_core.campaign.blinding import EVERYTHING, Disclosure
from lensing_core.campaign.findings import Plate
from lensing_core.campaign.run import Analysis, Run
from lensing_core.campaign.tasks import Batch, Effort, Planner, Rule
from lensing_core.campaign.worker import Worker
from lensing_core.config.limits import BASE_BYTES
from lensing_core.config.schema import Config
from lensing_core.infer import studies
from lensing_core.store.results import Content

STUDIES = Rule("studies", "The paper's side studies.", "light")


def _path(name: str) -> Path:
    return Path(f"studies/{name}.h5")


def _toy(worker: Worker) -> Content:
    return Content("study", studies.toy_study(worker.config.seed), {})


def _pixelization(size: int, worker: Worker) -> Content:
    maps = studies.pixelization_study(worker.problem.theory, size, worker.config.seed)
    return Content("study", maps, {})


def _determinant(size: int, samples: int, worker: Worker) -> Content:
    terms = studies.determinant_study(worker.problem.theory, size, samples, worker.config.seed)
    return Content("study", terms, {})


class Studies(Analysis):
    def disclosure(self, config: Config) -> Disclosure:
        return EVERYTHING

    def plan(self, planner: Planner) -> None:
        section, seed = planner.config.studies, planner.config.seed
        assert section
        add = partial(planner.add, STUDIES, batch=Batch("studies"))
        add(_path("toy"), _toy, depends=[seed], effort=Effort(seconds=1, memory=BASE_BYTES))
        size, samples = section.pixelization_size, section.determinant_samples
        add(
            _path("pixelization"),
            partial(_pixelization, size),
            depends=[seed, size],
            effort=Effort(seconds=5 + 4e-6 * size**4, memory=BASE_BYTES + 2e5 * size**2),
        )
        for n in section.determinant_sizes:
            add(
                _path(f"determinant_{n}"),
                partial(_determinant, n, samples),
                depends=[seed, samples],
                effort=Effort(seconds=5 + 1e-6 * samples * n**4, memory=2 * BASE_BYTES + 24 * n**4),
            )

    def plates(self, run: Run) -> Iterator[Plate]:
        from lensing_core.analyses.studies import figures

        assert run.config.studies
        yield figures.toy_plate(run.read(_path("toy")))
        yield figures.pixelization_plate(run.read(_path("pixelization")))
        if sizes := run.config.studies.determinant_sizes:
            yield figures.determinant_plate({n: run.read(_path(f"determinant_{n}")) for n in sizes})
