"""The fit that makes a lensing B template, for the tasks of any analysis."""

from pathlib import Path

from lensing_core.analyses.fits import shared_options
from lensing_core.campaign.solver import search_of
from lensing_core.campaign.worker import Worker
from lensing_core.infer import efficiency
from lensing_core.infer.delensing import Delensed, delensed_data
from lensing_core.model.data import Data
from lensing_core.model.parameters.catalogue import A_PHI, A_TRACER
from lensing_core.model.parameters.foregrounds import MOMENTS
from lensing_core.sky.grid import Array
from lensing_core.solve.result import Maximum
from lensing_core.store.results import Content

KIND = "template"
TEMPLATE_FITS = 3.0  # the cost of one, in fits for inference on r: the scores of φ settle later


class TemplateFits:
    """The fits of the task that makes `path`. They leave B free up to `least_free`, or more.

    They leave the foregrounds' moments out, which hardly touch the scales that give φ.
    """

    def __init__(self, worker: Worker, path: Path, least_free: float = 0.0) -> None:
        self._worker, self._path, self._least_free = worker, path, least_free
        self.done: list[Maximum] = []

    def fit(self, data: Data, with_tracer: bool = True) -> tuple[Maximum, Delensed]:
        worker, setup = self._worker, self._worker.setup
        free = efficiency.free_b(setup.grid, self._least_free)
        values = free | {MOMENTS: 0.0} | ({} if with_tracer else {A_TRACER: 0.0})
        target = worker.folder / self._path.with_suffix(f".{len(self.done)}")
        options = shared_options(worker.config, "lbfgs")
        found = worker.solver_at(values).maximize(target, data, options, scored=[A_PHI])
        self.done.append(found)
        return found, delensed_data(setup, data, found.phi, found.unlensed, found.foregrounds)

    def before_and_after(self, data: Data) -> tuple[Maximum, Delensed, Array, Array]:
        """Return what `fit` does, and the data's B before and after delensing."""
        found, delensed = self.fit(data)
        setup, dtype = self._worker.setup, search_of(self._worker.config.maximizer).dtype
        maps = efficiency.before_and_after(setup, data, found.phi, delensed.b_template, dtype)
        return found, delensed, *maps

    def content(self, arrays: dict[str, Array], **further: float) -> Content:
        numbers = further | {
            "converged": all(found.converged for found in self.done),
            "seconds": sum(found.seconds for found in self.done),
            "free_below": max(efficiency.free_below(self._worker.setup.grid), self._least_free),
        }
        return Content(KIND, arrays, numbers)
